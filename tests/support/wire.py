"""A bare paho client, and the real daemon as a process."""

import contextlib
import http.client
import itertools
import json
import queue
import sys
import time

import paho.mqtt.client as paho

from protocols import Advice
from sim_harness.links.processes import child
from tests.support.trains import top_speed_between

RESTRICTION = {"id": "tsr", "kind": "restrict", "from_m": 700, "to_m": 900, "speed_kmh": 25}


class Peer:
    def __init__(self, address, line_id="small", setup=None):
        self.root = f"ato/v1/{line_id}/"
        self.seen = []
        self._incoming, self._syncs = queue.Queue(), itertools.count(1)
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _c, _d, m: self._incoming.put(
            (m.topic.removeprefix(self.root), m.payload, m.retain)
        )
        topics = ("status", "train/+/advice", "ats/result", "ats/orders", "power/forecast")
        self.client.on_connect = lambda client, *_: client.subscribe([(self.root + topic, 1) for topic in topics])
        self.client.reconnect_delay_set(0.1, 0.2)
        if setup:
            setup(self.client)
        self.client.connect(address.host, address.port)
        self.client.loop_start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, body, qos=0, retain=False):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        return self.client.publish(self.root + topic, payload, qos, retain)

    def report(self, train_id, position_m, speed_mps=0.0, seq=1, time_s=None, direction="up", **more):
        body = {"train_id": train_id, "seq": seq, "time_s": time_s or time.time(), "direction": direction}
        self.send(f"train/{train_id}/position", body | {"position_m": position_m, "speed_mps": speed_mps} | more)

    def poll(self, topic, timeout_s, wanted=lambda body: True):
        deadline = time.monotonic() + timeout_s
        with contextlib.suppress(queue.Empty):
            while True:
                name, payload, _ = self._incoming.get(timeout=max(deadline - time.monotonic(), 0))
                body = json.loads(payload)
                self.seen.append((name, body))
                if name == topic and wanted(body):
                    return body
        return None

    def expect(self, topic, wanted=lambda body: True, timeout_s=30):
        body = self.poll(topic, timeout_s, wanted)
        assert body is not None, f"nothing suitable came on {topic}"
        return body

    def status_reaches(self, wanted, timeout_s=120):
        """The status is sent only when it changes, and that may have been while we waited for something else."""
        newest = next((body for topic, body in reversed(self.seen) if topic == "status"), None)
        return newest if newest and wanted(newest) else self.expect("status", wanted, timeout_s)

    def orders_reach(self, wanted, timeout_s=30):
        newest = next((body for topic, body in reversed(self.seen) if topic == "ats/orders"), None)
        return newest if newest and wanted(newest) else self.expect("ats/orders", wanted, timeout_s)

    def expect_state(self, state, timeout_s=300):
        return self.expect("status", lambda status: status["state"] == state, timeout_s)

    def sync(self, time_s, reports=0):
        """Sets a daemon's clock, and returns once all that it sent before its answer has been seen."""
        if (number := next(self._syncs)) == 1:
            self.client.subscribe(self.root + "sim/synced")
        self.send("sim/sync", {"id": number, "time_s": time_s, "reports": reports})
        self.expect("sim/synced", lambda synced: synced["id"] == number)

    def command(self, **body):
        self.send("ats/command", body, qos=1)
        return self.expect("ats/result", lambda result: result["id"] == body.get("id"))


def daemon(line_file, url, log, *arguments, program=(sys.executable, "-m", "ato_advisor")):
    return child([*program, "serve", line_file, "--broker", url, *arguments], log)


def log_lines(log, event=None):
    lines = [json.loads(line) for line in log.read_text().splitlines() if line.startswith("{") and line.endswith("}")]
    return [line for line in lines if event in (None, line["event"])]


def eventually(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def get(port, path):
    """Status and text; 0 while nothing listens."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        try:
            connection.request("GET", path)
            response = connection.getresponse()
        except ConnectionError:
            return 0, ""
        return response.status, response.read().decode()


def metric(port, name):
    return next(float(row.split()[-1]) for row in get(port, "/metrics")[1].splitlines() if row.startswith(f"{name} "))


def advised(peer, name="T", timeout_s=60, wanted=lambda advice: True):
    """Reports from the first platform until advice comes, as a train would."""
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        peer.report(name, 0.0, seq=int(time.time() * 10))
        if body := peer.poll(f"train/{name}/advice", 0.2, wanted):
            assert body["valid_until_s"] > time.time()
            return Advice(**body)
    raise AssertionError("no advice came")


def is_restricted(advice):
    return top_speed_between(advice, (0, 0), 700, 1000) < 7
