"""A third-party simulator in plain paho: one train on guangzhou-7, from its first platform to its second.

ato-advisor serve guangzhou-7 --broker mqtt://127.0.0.1:1883 --clock messages
python examples/paho_simulator.py 1883
"""

import json
import queue
import sys

import paho.mqtt.client as mqtt

ROOT = f"ato/v1/{sys.argv[2] if len(sys.argv) > 2 else 'guangzhou-7'}/"
inbox = {"advice": queue.Queue(), "synced": queue.Queue()}
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = lambda _client, _data, message: inbox[message.topic.split("/")[-1]].put(json.loads(message.payload))
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe([(ROOT + "train/T1/advice", 1), (ROOT + "sim/synced", 0)])
client.loop_start()

time_s, position_m, speed_mps, advice = 1_767_585_600.0, 0.0, 0.0, {}
for seq in range(600):
    report = {"train_id": "T1", "seq": seq, "time_s": time_s, "direction": "up", "ready": True}
    report |= {"position_m": position_m, "speed_mps": speed_mps, "advice_seq": advice.get("seq")}
    client.publish(ROOT + "train/T1/position", json.dumps(report))
    client.publish(ROOT + "sim/sync", json.dumps({"id": seq, "time_s": time_s, "reports": 1}))  # keeps in step
    for _ in range(inbox["synced"].get(timeout=30)["advice"]):  # after the first report, only when the advice changes
        advice = inbox["advice"].get(timeout=30)
        print(advice["reason"])
    for _ in range(20):  # a crude train: it steers for the speed at the end of the phase that it is in
        phase = next((p for p in advice["phases"] if p["until_m"] > position_m + 0.05), None)
        if phase and time_s >= (advice["depart_s"] or 0):
            accel_mps2 = (phase["speed_mps"] ** 2 - speed_mps**2) / (2 * (phase["until_m"] - position_m))
            speed_mps = max(speed_mps + 0.05 * min(max(accel_mps2, -1.2), 1.0), 0.02)
            position_m += 0.05 * speed_mps
        time_s += 0.05
    if phase is None:
        break
print(f"Stopped at {advice['next_station']}, {position_m:.1f} m, {time_s - advice['arrive_s']:+.1f} s from the advice")
client.disconnect()
