"""Two daemons, an ATS that sends again until it is answered, and faults at random.

python -m tests.support.chaos SEED COMMANDS FAULTS  runs a longer one, and prints how soon the status was true again.
"""

import contextlib
import json
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.service.settings import Address
from ato_advisor.store.plans import obtain_plan
from sim_harness.links.brokers import local_broker
from sim_harness.links.processes import free_port
from tests.support.lines import write_line
from tests.support.relay import Relay
from tests.support.wire import Peer, daemon, eventually, get

FAULTS = ("kill", "freeze", "cut", "broker", "kill standby", "silence", "kill both", "freeze standby")
TRAINS = {"T1": (0.0, "up"), "T2": (3700.0, "down")}


class Expected:
    """The orders of a run without faults, by the manual and not by the product's code."""

    def __init__(self, trips):
        self.restrictions, self.holds, self.out, self.skips, self.cancelled = set(), set(), set(), set(), set()
        self._trips = trips

    def draw(self, dice, name):
        """A command, and whether it is to be accepted."""
        train, substation = dice.choice(list(TRAINS)), dice.choice(["S1", "S2", "S3"])
        kind = dice.choices(
            ["restrict", "lift", "hold", "release", "out", "in", "skip", "cancel"], [6, 6, 3, 3, 3, 3, 1, 1]
        )[0]
        if kind == "restrict":
            self.restrictions.add(name)
            return {"kind": kind, "from_m": (at := dice.randrange(100, 3000)), "to_m": at + 200, "speed_kmh": 60}, True
        if kind == "lift":
            which = dice.choice([*sorted(self.restrictions), "none"])
            self.restrictions.discard(which)
            return {"kind": kind, "restriction_id": which}, which != "none"
        if kind in ("hold", "release"):
            accepted = kind == "hold" or train in self.holds
            (self.holds.add if kind == "hold" else self.holds.discard)(train)
            return {"kind": kind, "train_id": train}, accepted
        if kind == "skip":
            self.skips.add((train, station := dice.choice("BC")))
            return {"kind": "skip_stop", "train_id": train, "station": station}, True
        if kind == "cancel":
            self.cancelled.add(trip := dice.choice(self._trips))
            return {"kind": "cancel_trip", "trip_id": trip}, True
        accepted = kind == "in" or len(self.out | {substation}) < 3
        if accepted:
            (self.out.add if kind == "out" else self.out.discard)(substation)
        return {"kind": f"substation_{kind}", "substation": substation}, accepted

    def matches(self, orders):
        return (self.restrictions, self.holds, self.out, self.skips, self.cancelled) == (
            set(orders["restrictions"]),
            set(orders["holds"]),
            set(orders["in_service"]),
            {(each["train_id"], each["station"]) for each in orders["skips"].values()},
            {each["trip_id"] for each in orders["cancelled"].values()},
        )


class Node:
    def __init__(self, folder, line_file, store, link):
        folder.mkdir()
        self.folder, self.link, self.http, self._stack = folder, link, free_port(), contextlib.ExitStack()
        options = "--store", shutil.copy(store, folder), "--http", self.http, "--no-optimiser", "--log-level", "info"
        self._command = line_file, link.address.url, folder / "log", *options
        self.start()

    def start(self):
        self.frozen, self.process = False, self._stack.enter_context(daemon(*self._command))

    def kill(self):
        self.process.kill()
        self._stack.close()

    def freeze(self, frozen):
        self.frozen = frozen
        self.process.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def health(self, path="/healthz"):
        code, text = (0, "") if self.frozen else get(self.http, path)
        return json.loads(text) if code == 200 else None

    def orders(self):
        return json.loads(next(self.folder.glob("*.orders.json")).read_text())


def status_is_true(address, nodes):
    """What a newcomer reads: the daemon that advises, or that none does."""
    with Peer(address) as newcomer:
        status = newcomer.poll("status", 0.3) or {"state": "offline"}
    active = [h for node in nodes if (h := node.health()) and h["role"] == "active" and h["state"] != "offline"]
    if status["state"] in ("online", "degraded"):
        return [health["issuer"] for health in active] == [status["issuer"]]
    return not active


def _report(address, stop):
    with Peer(address) as trains:
        while not stop.wait(0.3):
            for name, (position_m, direction) in TRAINS.items():
                trains.report(name, position_m, seq=int(time.time() * 10), direction=direction)


def _inject(fault, nodes, restart_broker):
    """Returns what mends it."""
    active, standby = sorted(nodes, key=lambda node: node.health()["role"])
    hit = nodes if "both" in fault else [standby if "standby" in fault else active]
    if fault == "broker":
        restart_broker()
    for node in hit:
        {"kill": node.kill, "cut": node.link.cut_near_end, "silence": node.link.silence}.get(fault.split()[0], int)()
        if "freeze" in fault:
            node.freeze(True)
    if "kill" in fault:
        return lambda: [node.start() for node in hit]
    return lambda: [node.freeze(False) for node in hit]


def run_chaos(folder, line, line_file, store, commands, faults, seed):
    """Returns, for each fault, how long after it the status was last found untrue."""
    dice, port, stop = random.Random(seed), free_port(), threading.Event()
    address, expected, untrue_s = Address("127.0.0.1", port), Expected([trip.id for trip in line.trips]), []
    when = dict(
        zip(
            sorted(dice.sample(range(commands - 5), faults)), dice.sample(FAULTS * -(-faults // 8), faults), strict=True
        )
    )
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(contextlib.ExitStack())

        def restart_broker():
            broker.close()
            broker.enter_context(local_broker("mosquitto", port))

        restart_broker()
        nodes = [Node(folder / name, line_file, store, stack.enter_context(Relay(address))) for name in "ab"]
        ats, reporter = stack.enter_context(Peer(address)), threading.Thread(target=_report, args=(address, stop))
        reporter.start()
        for tidy in (*(node.kill for node in nodes), reporter.join, stop.set):
            stack.callback(tidy)
        wanted, sent = {}, []

        def settled():
            return sorted((node.health("/readyz") or {}).get("role", "") for node in nodes) == ["active", "standby"]

        for number in range(commands):
            if number == 0 or number in when:
                eventually(settled, 300)
            body, wanted[f"c{number}"] = expected.draw(dice, f"c{number}")
            body["id"], before = f"c{number}", dice.random() < 0.5
            if before:
                ats.send("ats/command", body, qos=1)
                time.sleep(dice.uniform(0, 0.004))
            if number in when:
                fault_s, mend, last_s = time.monotonic(), _inject(when[number], nodes, restart_broker), 0.0
            if not before:
                ats.send("ats/command", body, qos=1)
            if number in when:
                while (since_s := time.monotonic() - fault_s) < 5.5 or not status_is_true(address, nodes):
                    last_s = last_s if status_is_true(address, nodes) else since_s
                    assert since_s < 60, f"the status stayed untrue after {when[number]}"
                    time.sleep(0.2)
                untrue_s.append((when[number], round(last_s, 1)))
                mend()
            for _ in range(150):
                if ats.poll("ats/result", 2, lambda result, body=body: result["id"] == body["id"]):
                    break
                ats.send("ats/command", body, qos=1)
            else:
                raise AssertionError(f"{body} was never answered")
            sent += [body] * wanted[body["id"]]
            if sent and dice.random() < 0.1:  # an old one, once more
                ats.send("ats/command", dice.choice(sent), qos=1)
        eventually(settled, 300)
        eventually(lambda: all(expected.matches(node.orders()) for node in nodes), 10)
    answered = {(body["id"], body["accepted"]) for topic, body in ats.seen if topic == "ats/result"}
    assert answered == set(wanted.items())
    return untrue_s


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        path, plans = write_line(Path(scratch)), Path(scratch, "plans.db")
        obtain_plan(load_line(path), "coordinated", PeakSettings(), plans)
        first_seed, command_count, fault_count = map(int, sys.argv[1:4])
        print(run_chaos(Path(scratch), load_line(path), path, plans, command_count, fault_count, first_seed))
