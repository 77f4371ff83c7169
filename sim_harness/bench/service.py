"""The real daemon through a real broker: latency, throughput and memory."""

import contextlib
import http.client
import json
import math
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from ato_advisor.formats.line.writer import line_text
from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.railway.layout import Layout
from ato_advisor.railway.line import Line
from ato_advisor.railway.stations import Station
from ato_advisor.railway.timetable import DAY_S
from ato_advisor.service.settings import Address
from protocols import Advice, Topics
from protocols.messages import PlainReport
from sim_harness.bench.timing import Figure
from sim_harness.links.brokers import local_broker
from sim_harness.links.mqtt import MqttLink, payload_of
from sim_harness.links.processes import LOOPBACK, child, free_port
from sim_harness.plant.railway import Railway
from sim_harness.runs.remote import Remote, reach_daemon
from sim_harness.runs.runner import Scenario

_RATES = (500, 1000, 1500, 2050, 2500, 3000, 3500, 4000, 5100, 7000)
_VIEWS = 10
_WEEK_REPORT_S = 10


@dataclass(frozen=True)
class _Served:
    broker: Address
    link: MqttLink
    port: int
    folder: Path

    def get(self, path: str) -> bytes:
        with contextlib.closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=30)) as connection:
            connection.request("GET", path)
            return connection.getresponse().read()

    def metric(self, name: str) -> float:
        return next(
            (float(row.split()[-1]) for row in self.get("/metrics").decode().splitlines() if row.startswith(name)),
            math.nan,
        )


@contextlib.contextmanager
def _serving(line: Line, line_file: str, folder: Path) -> Iterator[_Served]:
    port = free_port()
    with local_broker() as broker:
        arguments = ["--http", f"{LOOPBACK}:{port}"]
        remote = Remote(broker.address, line_file, "coordinated", PeakSettings(), None, arguments, folder / "log", True)
        with reach_daemon(line, remote) as (link, _):
            yield _Served(broker.address, link, port, folder)


class _Fleet:
    """Simulated trains that follow advice as it comes, in real time or faster, and time each answer."""

    def __init__(self, served: _Served, railway: Railway) -> None:
        self.railway, self.topics = railway, Topics(railway.line.id)
        self.advice_s: list[float] = []
        self.echo_s: list[float] = []
        self.sent = self.trains = 0
        self._advice: list[Advice] = []
        self._sent_s: dict[tuple[str, int], float] = {}
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _client, _data, message: self._receive(message)
        self.client.connect(served.broker.host, served.broker.port, keepalive=600)
        connection = self.client.socket()
        assert isinstance(connection, socket.socket)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe([(self.topics.all_advice, 1), ("echo/out", 1)])

    def _receive(self, message: MQTTMessage) -> None:
        now_s = time.perf_counter()
        if message.topic == "echo/out":
            self.echo_s.append(now_s - json.loads(message.payload)["sent_s"])
            return
        advice = Advice.model_validate_json(message.payload)
        self._advice.append(advice)
        if (sent_s := self._sent_s.pop((advice.train_id, advice.based_on_seq), None)) is not None:
            self.advice_s.append(now_s - sent_s)

    def second(self, wall_s: float, echo: bool) -> None:
        """One simulated second, whose reports are spread evenly over `wall_s`."""
        started_s = time.perf_counter()

        def exchange(_: float, reports: list[PlainReport]) -> list[Advice]:
            for i, report in enumerate(reports):
                while (wait_s := started_s + wall_s * i / len(reports) - time.perf_counter()) > 0:
                    self.client.loop(wait_s)
                payload = payload_of(report)
                self._sent_s[report.train_id, report.seq] = time.perf_counter()
                self.client.publish(self.topics.position(report.train_id), payload)
                if echo and i % 5 == 0:
                    self.client.publish("echo/in", f'{{"sent_s":{time.perf_counter()},{payload[1:]}')
                self.client.loop(0)
            self.sent, self.trains = self.sent + len(reports), len(reports)
            advice, self._advice = self._advice, []
            return advice

        self.railway.step(exchange)


def _latency(served: _Served, fleet: _Fleet, seconds: int) -> Iterator[Figure]:
    for _ in range(10):  # every train's first report, which is not the steady state
        fleet.second(1.0, echo=False)
    fleet.advice_s.clear()
    with (
        socket.create_connection((LOOPBACK, served.port)) as stalled,
        child([sys.executable, "-c", _VIEWER, served.port, _VIEWS], served.folder / "views"),
    ):
        stalled.sendall(b"GET /view/plotly.js HTTP/1.1\r\nHost: x\r\n\r\n")  # and never reads
        for second in range(seconds):
            if second % 20 == 0:  # keeps the background optimiser at work
                command = {
                    "id": str(second),
                    "kind": "substation_in" if second % 40 else "substation_out",
                    "substation": "S2",
                }
                fleet.client.publish(fleet.topics.command, json.dumps(command))
            fleet.second(1.0, echo=True)
    own_ms, echo_ms = (1e3 * np.percentile(times_s, [50, 99]) for times_s in (fleet.advice_s, fleet.echo_s))
    swaps = served.metric("ato_plan_version") - 1
    note = (
        f"{fleet.trains} trains, {len(fleet.advice_s)} answers, {swaps:.0f} plan swaps, {_VIEWS} views open and "
        "one stalled"
    )
    yield Figure("Report to advice, median", float(own_ms[0]), "ms", note=note)
    yield Figure("Report to advice, p99", float(own_ms[1]), "ms", "<= 50")
    yield Figure("Bare echo, median", float(echo_ms[0]), "ms")
    yield Figure("Bare echo, p99", float(echo_ms[1]), "ms")
    yield Figure("Median, against the echo's", float(own_ms[0] / echo_ms[0]), "times", "<= 4")
    yield Figure("p99, against the echo's", float(own_ms[1] / echo_ms[1]), "times", "<= 2")


_VIEWER = """
import http.client, json, sys, time
connection, since = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1])), 0
while True:
    for _ in range(int(sys.argv[2])):
        connection.request("GET", f"/view/state?since={since}")
        state = json.loads(connection.getresponse().read())
        time.sleep(1 / int(sys.argv[2]))
    since = state["past"][-1][0] - 1 if state["past"] else since
"""


def _throughput(served: _Served, fleet: _Fleet, seconds: float) -> Iterator[Figure]:
    """Time runs faster, so decisions come as much more often as reports do."""
    held, note = 0.0, "it did not saturate"
    for rate in _RATES:
        handled, sent, started_s = served.metric("ato_reports_total"), fleet.sent, time.perf_counter()
        while time.perf_counter() - started_s < seconds and not fleet.railway.done:
            fleet.second(
                max(started_s + (fleet.sent - sent + fleet.trains) / rate - time.perf_counter(), 0.0), echo=False
            )
        took_s = time.perf_counter() - started_s
        time.sleep(0.3)
        handled = served.metric("ato_reports_total") - handled
        if handled < 0.99 * (fleet.sent - sent):
            note = (
                f"at {(fleet.sent - sent) / took_s:.0f} a second it saturates, handling {handled / took_s:.0f} "
                "and shedding the oldest"
            )
            break
        held = handled / took_s
    yield Figure("Reports held, with under 1 % shed", held, "a second", ">= 5000", note)


def bench_service(quick: bool) -> Iterator[Figure]:
    count = 6 if quick else 40
    stations = [Station(f"P{i}", f"P{i}", 1250.0 * i + 200 * (i % 3), 30) for i in range(count)]
    service = '  periods: [{from: "06:00", to: "%s", headway_s: 89}]\n' % ("06:40" if quick else "08:00")
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as name:
        path = Path(name, "long.yaml")
        path.write_text(
            line_text(("long", "Long line", "UTC"), [], stations, Layout(), 1500, 80, service), encoding="utf-8"
        )
        line = load_line(path)
        railway = Scenario(line).railway(None)
        while railway.now_s < line.trips[0].arrival_s[-1]:  # until the line is full
            railway.step(None)
        with (
            _serving(line, str(path), Path(name)) as served,
            child([sys.executable, "-m", "sim_harness.bench.echo", *served.broker[:2]], Path(name, "echo")),
        ):
            fleet = _Fleet(served, railway)
            yield from _latency(served, fleet, 15 if quick else 100)
            yield from _throughput(served, fleet, 0.3 if quick else 6.0)
            yield Figure("The daemon's memory", served.metric("process_resident_memory_bytes") / 1e6, "MB", "<= 500")


def bench_week(quick: bool) -> Iterator[Figure]:
    """The trains of a whole day are replayed day after day, reporting every ten seconds."""
    name = "xian-two-trains" if quick else "guangzhou-7"
    line, day = load_line(name), dict[float, list[PlainReport]]()
    railway = Scenario(line).railway(None)

    def keep(now_s: float, reports: list[PlainReport]) -> list[Advice]:
        if now_s % _WEEK_REPORT_S == 0:
            day[now_s] = reports
        return []

    while not railway.done:
        railway.step(keep)
    memory_mb = []
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder, _serving(line, name, Path(folder)) as served:
        for number in range(7):
            for now_s, reports in day.items():
                later = [
                    r._replace(time_s=r.time_s + number * DAY_S, train_id=f"{r.train_id}.{number}") for r in reports
                ]
                served.link.exchange(now_s + number * DAY_S, later)
            memory_mb.append(served.metric("process_resident_memory_bytes") / 1e6)
    yield Figure(
        "Memory after a week", memory_mb[-1], "MB", "<= 500", "by day: " + ", ".join(f"{mb:.0f}" for mb in memory_mb)
    )
    yield Figure("Growth from day 2 to day 7", memory_mb[-1] - memory_mb[1], "MB", "<= 10")
