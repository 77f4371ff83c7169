"""Two daemons, an ATS that sends again until it is answered, and faults at random.

The invariant: whatever was answered "accepted" binds the advice that a train takes as current, until it ends or is
lifted. Advice that a train takes after the answer has to obey at once, and so has what it had before, unless a fault
came between the command and its answer. That is then to be replaced as the train reports.

python -m tests.support.chaos SEED COMMANDS FAULTS [default|shipped]  runs a longer one.
"""

import contextlib
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from ato_advisor.loading.line import load_line
from ato_advisor.service.settings import Address
from sim_harness.links.brokers import local_broker
from sim_harness.links.processes import free_port
from tests.support.clock import SteppedClock
from tests.support.disk import fill_disk_of, free_disk_of
from tests.support.lines import SMALL, write_line
from tests.support.ordering import LEVEL, Witness
from tests.support.relay import Relay
from tests.support.shipped import daemon_credentials, make_credentials, shipped_broker, with_certificate
from tests.support.wire import Peer, daemon, get, log_lines

FAULTS = (
    *("kill", "kill standby", "kill both", "kill all", "freeze", "freeze standby"),
    *("cut", "silence", "uplink", "uplink trains", "broker", "disk", "edit", "clone"),
    *("step", "step alone", "leap", "leap alone"),
)


class Node:
    """A daemon on a machine of its own: with its own disk, clock and link to the broker."""

    def __init__(self, folder, line_file, link, options=(), store=False):
        folder.mkdir()
        self.folder, self.link, self.http, self._stack = folder, link, free_port(), contextlib.ExitStack()
        self.line_file = line_file
        self.clock, self.log, self.frozen = SteppedClock(folder / "clock"), folder / "log", False
        url = link.address._replace(tls=bool(options)).url
        self._command = line_file, url, self.log, "--http", self.http, *options, *("--store", folder / "p.db") * store

    def start(self, *more):
        program = "env", f"XDG_STATE_HOME={self.folder}", *self.clock.program
        self.frozen, self.process = False, self._stack.enter_context(daemon(*self._command, *more, program=program))

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)  # with its optimiser, which would go on writing for a moment
        self._stack.close()

    def freeze(self, frozen):
        self.frozen = frozen
        self.process.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def health(self, path="/healthz"):
        code, text = (0, "") if self.frozen else get(self.http, path)
        return json.loads(text) if code == 200 else None

    def file(self, ending):
        return next(self.folder.rglob(f"*.{ending}"))

    def clone(self, other):
        """As from an image of the other's disk, in which a file keeps its inode."""
        shutil.copy(other.file("orders.json"), self.file("orders.json"))
        client_id, session = other.file("session-0").read_text().split()[0], self.file("session-0")
        session.write_text(f"{client_id} {session.stat().st_ino}\n")


class Site:
    """With `shipped`, the broker of deploy/ and a store each. Without, a bare broker and `serve LINE --broker URL`."""

    def __init__(self, stack, folder, shipped, options=()):
        self.folder, self._shipped, self._address = folder, shipped, Address("127.0.0.1", free_port())
        self.clock, self.substations, self._steps = SteppedClock(folder / "clock"), ["S1", "S2", "S3"], 0
        self._hour = (datetime.now(ZoneInfo(SMALL["timezone"])).hour + 8) % 24  # no trip runs while this does
        self.line_file, self._running, setup = self._write_line(), stack.enter_context(contextlib.ExitStack()), None
        if shipped:
            make_credentials(folder / "ours")
            setup = with_certificate(SimpleNamespace(folder=folder), "ats")
        self.restart_broker()
        credentials = daemon_credentials(folder) if shipped else ()
        self.nodes = [
            Node(folder / name, self.line_file, stack.enter_context(Relay(self._address)), credentials, shipped)
            for name in "ab"
        ]
        self._options, self._newcomer = options, lambda: Peer(self._address, setup=setup)
        for node in self.nodes:
            node.start(*options)
            stack.callback(node.kill)
        self.ats = Witness(stack.enter_context(self._newcomer()), self.clock)

    def _write_line(self):
        rows = [row | {"id": name} for row, name in zip(SMALL["supply"]["substations"], self.substations, strict=True)]
        periods = [{"from": f"{self._hour:02}:00", "to": f"{self._hour:02}:06", "headway_s": 300}]
        return write_line(self.folder, supply__substations=rows, service__periods=periods, **LEVEL)

    def restart_broker(self):
        self._running.close()
        port = self._address.port
        self._running.enter_context(
            shipped_broker(self.folder, port) if self._shipped else local_broker("mosquitto", port)
        )

    def is_settled(self):
        return sorted((node.health("/readyz") or {}).get("role", "") for node in self.nodes) == ["active", "standby"]

    def status_is_true(self):
        """What a newcomer reads: the daemon that advises, or that none does."""
        with self._newcomer() as newcomer:
            status = newcomer.poll("status", 0.3) or {"state": "offline"}
        active = [
            h for node in self.nodes if (h := node.health()) and h["role"] == "active" and h["state"] != "offline"
        ]
        if status["state"] in ("online", "degraded"):
            return [health["issuer"] for health in active] == [status["issuer"]]
        return not active

    def status_untrue_s(self, is_over):
        """How long from now the status is last found untrue."""
        from_s, last_s = time.monotonic(), 0.0

        def is_true_for_good():
            nonlocal last_s
            if not self.status_is_true():
                last_s = time.monotonic() - from_s
                return False
            return is_over is None or is_over()

        self.ats.until(is_true_for_good, 60)
        return round(last_s, 1)

    def lists_all(self):
        """An order for a substation that has been renamed is suspended."""
        return self.ats.lists_all(but=[("substations", name) for name in {"S3", "S3b"} - set(self.substations)])

    @contextlib.contextmanager
    def fault(self, name):
        """It holds for the length of the block, and is then mended. One that ends by itself gives a test for that."""
        active, standby = sorted(self.nodes, key=lambda node: (node.health() or {}).get("role", "standby"))
        kind, _, whom = name.partition(" ")
        hit = {"": [active], "alone": [active], "standby": [standby]}.get(whom, self.nodes)
        yield from getattr(self, f"_{kind}")(hit, whom)

    def _kill(self, hit, whom):
        for node in hit:
            node.kill()
        if whom == "all":
            self.restart_broker()
        yield
        for node in hit:
            node.start(*self._options)

    def _freeze(self, hit, _):
        hit[0].freeze(True)
        yield
        self.ats.wait(2.0)
        hit[0].freeze(False)

    def _cut(self, hit, _):
        hit[0].link.cut_near_end()
        yield

    def _silence(self, hit, _):
        hit[0].link.silence()
        before = len(log_lines(hit[0].log, "connected"))
        yield lambda: len(log_lines(hit[0].log, "connected")) > before

    def _uplink(self, hit, whom):
        """The active daemon's to the broker; or the trains', which still get their advice."""
        if whom == "trains":
            self.ats.reporting = False
            yield
            self.ats.wait(1.0)
            assert not self.ats.breaches(), self.ats.breaches()
            self.ats.reporting = True
            return
        hit[0].link.down = True
        hit[0].link.silence()
        yield
        self.ats.until(lambda: not hit[0].health("/readyz"))
        hit[0].link.down = False

    def _broker(self, *_):
        self.restart_broker()
        yield

    def _disk(self, hit, _):
        fill_disk_of(hit[0].process.pid)
        yield
        self.ats.wait(0.5)
        free_disk_of(hit[0].process.pid)

    def _edit(self, *_):
        taken_up = [len(log_lines(node.log, "line_taken_up")) for node in self.nodes]
        self.substations[2] = "S3b" if self.substations[2] == "S3" else "S3"
        self._write_line()
        yield
        for node, before in zip(self.nodes, taken_up, strict=True):
            self.ats.until(lambda node=node, before=before: len(log_lines(node.log, "line_taken_up")) > before, 300)

    def _clone(self, hit, _):
        (standby,) = set(self.nodes) - set(hit)
        standby.kill()
        standby.clone(hit[0])
        standby.start(*self._options)
        self.ats.until(standby.health, 300)
        yield

    def _step(self, hit, whom):
        """Two minutes back or forward, in turn. One of all the clocks stays, and later daemons start on it."""
        clocks = [hit[0].clock] if whom else [self.clock, *(node.clock for node in self.nodes)]
        by_s, self._steps = 120 if self._steps % 2 and not whom else -120, self._steps + (not whom)
        yield from self._stepped(clocks, by_s, undone=bool(whom))

    def _leap(self, hit, whom):
        """An hour ahead, for a moment."""
        clocks = [hit[0].clock] if whom else [self.clock, *(node.clock for node in self.nodes)]
        yield from self._stepped(clocks, 3600, undone=True)

    def _stepped(self, clocks, by_s, undone):
        for clock in clocks:
            clock.step(by_s)
        yield
        self.ats.wait(1.2)
        for clock in clocks * undone:
            clock.step(-by_s)


def run_chaos(folder, commands, faults, seed, shipped=False, options=()):
    """`faults` are their names, in order. Returns figures on the run."""
    dice, untrue_s, replaced_s = random.Random(seed), {}, 0.0
    when = dict(zip(sorted(dice.sample(range(commands // 10, commands), len(faults))), faults, strict=True))
    with contextlib.ExitStack() as stack:
        site = Site(stack, folder, shipped, options)
        ats, trips, accepted = site.ats, [trip.id for trip in load_line(site.line_file).trips], []
        ats.until(lambda: site.is_settled() and ats.is_advised(), 300)
        for number in range(commands):
            fault = when.get(number)
            command, wanted = ats.draw(dice, f"c{number}", trips, site.substations[: 2 if fault == "edit" else 3])
            if fault == "leap":  # by the ATS's own clock it would be over before it began
                command.pop("until_s", None)
            if before := not fault or dice.random() < 0.5:
                ats.send(command)
            if fault:
                time.sleep(dice.uniform(0, 0.004))
                with site.fault(fault) as is_over:
                    if not before:
                        ats.send(command)
                    untrue_s[fault] = max(untrue_s.get(fault, 0.0), site.status_untrue_s(is_over))
            assert ats.answer_to(command)["accepted"] == wanted, (fault, command, ats.answers[command["id"]])
            if fault:
                answered_s = time.monotonic()
                ats.until(lambda: not ats.breaches(), 30)
                replaced_s = max(replaced_s, round(time.monotonic() - answered_s, 1))
                ats.until(lambda: site.is_settled() and ats.is_advised() and site.status_is_true(), 300)
                ats.until(site.lists_all, 30)
            assert not ats.breaches(), (fault, ats.breaches())
            accepted += [command] * wanted
            if accepted and dice.random() < 0.1:  # an old one, once more
                ats.send(dice.choice(accepted))
        ats.until(site.lists_all, 30)
        # Each disk by itself has all of it.
        stored = [node.file("orders.json") for node in site.nodes]
        ats.until(lambda: all(_stores(json.loads(path.read_text()), ats.orders) for path in stored), 30)
    return {"accepted": len(accepted), "advice": ats.checked, "replaced_s": replaced_s, "status_untrue_s": untrue_s}


def _stores(stored, orders):
    found = {(table, key) for table in ("restrictions", "holds") for key in stored[table]}
    found |= {("substations", name) for name in stored["in_service"]}
    found |= {("skips", (each["train_id"], each["station"])) for each in stored["skips"].values()}
    found |= {(table, each["trip_id"]) for table in ("cancelled", "trips") for each in stored[table].values()}
    return found == orders.keys()


if __name__ == "__main__":
    first_seed, command_count, fault_count = map(int, sys.argv[1:4])
    drawn = (FAULTS * fault_count)[:fault_count]
    with tempfile.TemporaryDirectory() as scratch:
        order = random.Random(first_seed).sample(drawn, fault_count)
        print(run_chaos(Path(scratch), command_count, order, first_seed, shipped=sys.argv[4:] == ["shipped"]))
