"""One closed-loop run through a broker."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ato_advisor.formats.line.file import locate
from ato_advisor.planning.plan import Mode, PeakSettings, Plan
from ato_advisor.railway.line import Line
from ato_advisor.service.settings import Address
from ato_advisor.store.plans import obtain_plan
from protocols import Advice
from protocols.messages import PlainReport
from sim_harness.links.mqtt import MqttLink, finds_daemon, own_daemon
from sim_harness.plant.railway import Exchange
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import Progress, Scenario, drive

_FILLING_S = 700


@dataclass(frozen=True)
class Remote:
    """How to reach a daemon, and how to start one if there is none."""

    broker: Address
    line_file: str
    mode: Mode
    peaks: PeakSettings
    store: Path | None = None
    arguments: Sequence[object] = ()  # more for `serve`
    log: Path | None = None
    fresh_broker: bool = False  # the broker has just been started, so there is no daemon to look for


def _peak_arguments(peaks: PeakSettings) -> list[str]:
    values = [f"{name}={watts / 1e3!r}" for name, watts in peaks.substation_w.items()]
    values += [repr(peaks.line_w / 1e3)] if peaks.line_w else []
    return [f"--peak-kw={value}" for value in (values if peaks.enabled else ["off"])]


@contextlib.contextmanager
def reach_daemon(line: Line, remote: Remote) -> Iterator[tuple[MqttLink, Plan | None]]:
    """Connects to a daemon, and starts one if there is none.

    It yields the link and, if the timetable in force may not be the published one, the plan. Planning is deterministic,
    so the plan that is made here is the same as the daemon's.
    """
    with contextlib.ExitStack() as stack:
        link = stack.enter_context(MqttLink(remote.broker, line.id))
        if not remote.fresh_broker and finds_daemon(link, remote.mode):
            yield (
                link,
                obtain_plan(line, remote.mode, remote.peaks, remote.store) if remote.mode == "optimised" else None,
            )
            return
        store = remote.store or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ato-store-")), "plans.db")
        plan = obtain_plan(line, remote.mode, remote.peaks, store)
        arguments = [locate(remote.line_file), "--store", store, "--mode", remote.mode, "--clock", "messages"]
        arguments += ["--takes", line.ato.takes]
        stack.enter_context(
            own_daemon(link, [*arguments, *_peak_arguments(remote.peaks), *remote.arguments], remote.log)
        )
        yield link, plan


def paced(exchange: Exchange, speed: float) -> Exchange:
    """Slows an exchange to `speed` times real time, once the line has had some minutes to fill with trains."""
    steps = itertools.count()
    due_s = 0.0

    def slowly(now_s: float, reports: list[PlainReport]) -> list[Advice]:
        nonlocal due_s
        if next(steps) > _FILLING_S:
            time.sleep(max(due_s - time.monotonic(), 0.0))
        due_s = time.monotonic() + 1 / speed
        return exchange(now_s, reports)

    return slowly


def run_remotely(scenario: Scenario, remote: Remote, progress: Progress | None = None) -> Outcome:
    scenario.trips(None)  # refuses an empty window before anything is started
    with reach_daemon(scenario.line, remote) as (link, plan):
        outcome = drive(scenario.railway(plan), link.exchange, progress)
    outcome.about = scenario.about(plan) | {"mode": remote.mode, "link": "mqtt"}
    return outcome
