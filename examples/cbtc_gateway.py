"""What a gateway to a CBTC system does, in plain paho, with one made-up train on the first leg of cbtc-line.yaml.

It reports a track section and an offset, and the target that the ATS has set for the leg. From the advice it uses only
a dwell in whole seconds and a run level, both fixed as the train leaves.

ato-advisor serve examples/cbtc-line.yaml --broker mqtt://127.0.0.1:1883 --clock messages
python examples/cbtc_gateway.py 1883
"""

import json
import math
import queue
import sys
from itertools import pairwise

import paho.mqtt.client as mqtt

ROOT = "ato/v1/cbtc-line/"
SECTIONS = [("T01", -200, 400), ("T02", 400, 900), ("T03", 900, 1500), ("T04", 1500, 2600)]  # as in the line file
PLATFORMS = {"W": 0, "M": 1150, "C": 2300}  # by station id
ATO_KMH = {1: 80, 2: 70, 3: 62, 4: 56}  # this ATO's levels: the speed that it holds
BOARDING_S = 22
DWELL_S, RUN_S = 28, 86  # what this ATS wants, whatever the timetable says

inbox = {"advice": queue.Queue(), "synced": queue.Queue()}
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = lambda _client, _data, message: inbox[message.topic.split("/")[-1]].put(json.loads(message.payload))
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe([(ROOT + "train/T1/advice", 1), (ROOT + "sim/synced", 0)])
client.loop_start()

time_s, position_m, speed_mps, seq, advice = 1_767_596_370.0, 0.0, 0.0, 0, {}  # 06:59:30 UTC


def report(target, ready=None):
    global advice, seq
    section, from_m, _ = next(each for each in SECTIONS if position_m < each[2])
    message = {"train_id": "T1", "seq": (seq := seq + 1), "time_s": time_s, "direction": "up", "ready": ready}
    message |= {"section": section, "offset_m": position_m - from_m, "speed_mps": speed_mps, "target": target}
    client.publish(ROOT + "train/T1/position", json.dumps(message))
    # This train runs faster than real time, so it waits for the daemon. A real gateway just keeps the newest advice.
    client.publish(ROOT + "sim/sync", json.dumps({"id": seq, "time_s": time_s, "reports": 1}))
    # The daemon answers the first report at a platform, and later ones only when the advice changes.
    for _ in range(inbox["synced"].get(timeout=30)["advice"]):
        advice = inbox["advice"].get(timeout=30)


for (here, _), (station, mark_m) in pairwise(PLATFORMS.items()):
    stopped_s, advice = time_s, {}
    target = {"station": here, "depart_s": time_s + DWELL_S, "arrive_s": time_s + DWELL_S + RUN_S}
    while True:
        report(target, ready=time_s - stopped_s >= BOARDING_S)
        # Without `dwell_s`, the advisor did not see the train stop. While `held`, the departure never comes due.
        dwell_s = math.ceil(advice["dwell_s"] or advice["depart_s"] - stopped_s)
        if time_s - stopped_s >= max(dwell_s, BOARDING_S) and not advice["held"]:
            break
        time_s += 1
    level, arrive_s, step = advice["level"], advice["arrive_s"], 0
    while position_m < mark_m:
        speed_mps = min(speed_mps + 0.1 * 0.9, ATO_KMH[level] / 3.6, math.sqrt(2 * 0.9 * (mark_m - position_m)) + 0.02)
        position_m, time_s, step = position_m + 0.1 * speed_mps, time_s + 0.1, step + 1
        if step % 10 == 0:
            report(target)
    speed_mps = 0.0
    print(f"To {station}: dwell {dwell_s} s, level {level}; arrived {time_s - arrive_s:+.1f} s from the advice")
client.disconnect()
