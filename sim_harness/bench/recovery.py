"""How soon advice is back after the broker, or the daemon, has been away."""

import contextlib
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.runtime.errors import RunError
from ato_advisor.service.settings import Address
from ato_advisor.store.plans import obtain_plan
from protocols import PositionReport
from sim_harness.bench.timing import Figure
from sim_harness.links.brokers import local_broker
from sim_harness.links.mqtt import MqttLink
from sim_harness.links.processes import child, free_port

_REPORT_EVERY_S = 0.2
_PATIENCE_S = 300.0
_AWAY_S = 5.0  # long enough for the daemon's back-off to be at its longest
_STANDBY_START_S = 10.0


def _until_advised_s(broker: Address, line_id: str, since_s: float) -> float:
    """Returns the time until a train that stands at the first platform, and keeps reporting, gets advice."""
    with MqttLink(broker, line_id) as link:
        while time.monotonic() - since_s < _PATIENCE_S:
            report = PositionReport(train_id="T", seq=0, time_s=time.time(), direction="up", position_m=0, speed_mps=0)
            if link.ask(report, _REPORT_EVERY_S):
                return time.monotonic() - since_s
    raise RunError("advice never came back")


def bench_recovery(quick: bool) -> Iterator[Figure]:
    name, port = "xian-two-trains" if quick else "guangzhou-7", free_port()
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder, contextlib.ExitStack() as stack:
        store, log = Path(folder, "plans.db"), Path(folder, "log")
        obtain_plan(load_line(name), "coordinated", PeakSettings(), store)
        with local_broker(port=port) as broker:
            command = [sys.executable, "-m", "ato_advisor", "serve", name, "--broker", broker.url, "--store", store]
            first = stack.enter_context(child(command, log))
            _until_advised_s(broker.address, name, time.monotonic())
        time.sleep(_AWAY_S)
        address = stack.enter_context(local_broker(port=port)).address
        yield Figure("After the broker's return", _until_advised_s(address, name, time.monotonic()), "s", "<= 5")
        first.kill()
        killed_s = time.monotonic()
        active = stack.enter_context(child(command, log))
        yield Figure(
            "After kill -9 and a restart", _until_advised_s(address, name, killed_s), "s", "<= 10", "on a warm store"
        )
        for title, death in (
            ("By the standby, after kill -9", signal.SIGKILL),
            ("By the standby, after a freeze", signal.SIGSTOP),
        ):
            standby = stack.enter_context(child([*command, "--standby"], log))
            time.sleep(_STANDBY_START_S)
            active.send_signal(death)
            yield Figure(title, _until_advised_s(address, name, time.monotonic()), "s", "<= 3")
            active.kill()
            active = standby
