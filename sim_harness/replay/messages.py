"""Feeds the daemon's recording to the core, or through a broker, and finds where the advice differs."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ato_advisor.advisory.core import AdvisoryCore, Output
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.keys import KEY_LENGTH
from ato_advisor.planning.plan import PeakSettings, Plan, line_key, plan_key
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP
from ato_advisor.runtime.errors import refuse
from ato_advisor.service.broker.gateway import Gateway
from ato_advisor.service.broker.inbox import Received
from ato_advisor.service.settings import Address
from ato_advisor.store.encoding import has_timetable_of
from ato_advisor.store.plans import PlanStore
from ato_advisor.store.recording import Record, plan_of, read_records
from protocols import Advice, Topics
from sim_harness.links.mqtt import MqttLink
from sim_harness.runs.remote import Remote, reach_daemon

_SHOWN = 200
_STAMPS = ("seq", "issued_s", "plan_version", "issuer", "epoch")  # which a second daemon gives anew
_OFF_MARK_M = 1.0
_UNKEYED = "it is from an earlier release, so only the line's id, timetable and stopping marks are checked against it"


@dataclass
class Differences:
    """Pairs recorded and replayed advice by train and the report that it answers. Holds only what is still unpaired."""

    ignored: tuple[str, ...] = ("issuer", "epoch")
    recorded: int = 0
    replayed: int = 0
    same: int = 0
    differing: int = 0
    inputs: int = 0
    plan_swaps: int = 0
    shown: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    identified: Identified = field(default_factory=dict)  # what the replayed core has learnt of the ATO
    _open: tuple[list[Advice], list[Advice]] = field(default_factory=lambda: ([], []))

    def add(self, advice: Advice, replayed: bool) -> None:
        self.recorded, self.replayed = self.recorded + (not replayed), self.replayed + replayed
        self._open[replayed].append(advice)

    def settle(self) -> None:
        """Once both sides have answered the same inputs."""
        recorded, replayed = self._open
        for old in recorded:
            new = next((a for a in replayed if (a.train_id, a.based_on_seq) == (old.train_id, old.based_on_seq)), None)
            if new is None:
                self._differs(old, "advice", "given", "not given")
                continue
            replayed.remove(new)
            was, now = old.model_dump(exclude_unset=True), new.model_dump()  # an earlier release sent fewer fields
            if key := next(
                (key for key in ("depart_s", "arrive_s", *was) if was[key] != now[key] and key not in self.ignored),
                None,
            ):
                self._differs(old, key, was[key], now[key])
            else:
                self.same += 1
        for new in replayed:
            self._differs(new, "advice", "not given", "given")
        self._open = ([], [])

    def _differs(self, advice: Advice, key: str, was: object, now: object) -> None:
        self.differing += 1
        if len(self.shown) < _SHOWN:
            self.shown.append(
                {"time_s": advice.issued_s, "train_id": advice.train_id, "field": key, "recorded": was, "replayed": now}
            )

    def summary(self) -> dict[str, Any]:
        counts = {
            key: getattr(self, key) for key in ("inputs", "plan_swaps", "recorded", "replayed", "same", "differing")
        }
        return {"format": "ato-replay/1", **counts, "differences": self.shown, "warnings": self.warnings}


def _contradicts(record: Record, line: Line) -> bool:
    """Whether a record shows another timetable, or another stopping mark, than the line has."""
    if record["kind"] == "plan":
        day = record.get("service_day", "")
        return day not in line.timetables or not has_timetable_of(line.of_day(day), record["mode"], record["settings"])
    if record["kind"] != "out" or not Topics(line.id).train_of(record["topic"]):
        return False
    advice = Advice.model_validate_json(record["payload"])
    marks_m = [s.chainage_m(sign) for s in line.stations if s.id == advice.next_station for sign in (UP, DOWN)]
    runs = advice.phases[0].mode == "traction" and advice.phases[-1].mode == "brake"
    return runs and all(abs(mark_m - advice.phases[-1].until_m) > _OFF_MARK_M for mark_m in marks_m)


def _each(path: Path, line: Line, found: Differences, handle: Callable[[Record], None]) -> None:
    topics, last, key, keyed = Topics(line.id), None, line_key(line), True
    for file, number, record in read_records(path, found.warnings):
        try:
            if not keyed and _contradicts(record, line):
                raise refuse(file, f"line {number}", f"was recorded for another line file, of the line {line.id}")
            if record["kind"] == "start":
                keyed = len(record["line_key"]) == KEY_LENGTH  # releases up to c75ec9e wrote another, longer hash
                if record["line"] != line.id or (keyed and record["line_key"] != key):
                    raise refuse(file, "line 1", f"was recorded for another line file, of the line {record['line']}")
                if not keyed and last is None:
                    found.warnings.append(f"{file}: {_UNKEYED}")
                record["carries_on"] = record["follows"] and last == record["number"] - 1
                last = record["number"]
                if not (record["carries_on"] or record["fresh"]):
                    found.warnings.append(f"{file}: what went before is missing, so advice may differ from here on")
            found.inputs += record["kind"] == "in"
            if record["kind"] == "out" and topics.train_of(record["topic"]):
                found.add(Advice.model_validate_json(record["payload"]), replayed=False)
            else:
                handle(record)
        except (KeyError, TypeError, ValueError) as error:
            raise refuse(file, f"line {number}", f"is a damaged record ({error!r:.200})") from None


def _message(record: Record) -> Received:
    payload = record["payload"].encode(errors="surrogateescape")
    return Received(record["topic"], payload, record["retained"], waited_s=record.get("waited_s"))


class _Core:
    def __init__(self, line: Line, found: Differences) -> None:
        self._line, self._found = line, found
        self._gateway: Gateway | None = None
        self._plan: Plan | None = None
        self._opening = True  # a file that does not carry on from the one before

    def handle(self, record: Record) -> None:
        kind, gateway = record["kind"], self._gateway
        if kind == "out":
            return
        self._found.settle()
        outputs: list[Output] = []
        if kind == "start":
            self._gateway = gateway if record["carries_on"] else None
        elif kind == "plan":
            known = gateway.advisor.plans.get(record.get("service_day", "")) if gateway else None
            if known is None or record["version"] != known.version:
                self._take(plan_of(record, self._line, self._plan.library if self._plan else None))
        elif gateway is None:
            raise ValueError("no plan comes before it")
        elif kind == "orders" or (kind == "kept" and self._opening):
            gateway.advisor.resume(Orders.from_json(record["orders"]))
        elif kind == "arm":
            gateway.advisor.switch(bool(record["on"]))
        elif kind == "readvise":
            gateway.advisor.readvise()
        elif kind == "in" and record["now_s"] is not None:
            message, now_s = _message(record), float(record["now_s"])
            is_command = message.topic == gateway.topics.command
            outputs = (
                gateway.on_command(message, now_s) if is_command else gateway.on_report(message, lambda _: now_s)
            ).outputs
        elif kind == "tick":
            outputs = gateway.advisor.on_tick(record["now_s"])
        elif kind == "step":
            outputs = gateway.advisor.step_clock(record["step_s"], record["now_s"])
        elif kind == "new_run":
            gateway.advisor.start_again()
        elif kind == "numbered":
            gateway.advisor.number_after(int(record["seq"]))
        elif kind == "forecast":
            gateway.advisor.flow(record["now_s"], 1)
        elif kind == "forget":
            gateway.advisor.forget(record["train_id"] or "")
        if self._gateway:
            self._found.identified = self._gateway.advisor.identified()
        self._opening = self._gateway is None or (self._opening and kind in ("plan", "arm"))
        for advice in (output for output in outputs if isinstance(output, Advice)):
            self._found.add(advice, replayed=True)

    def _take(self, plan: Plan) -> None:
        self._plan = plan
        if self._gateway is None:
            self._gateway = Gateway(AdvisoryCore(self._line, plan))
        else:
            self._found.plan_swaps += plan.service_day in self._gateway.advisor.plans
            self._gateway.advisor.adopt(plan)


def replay_to_core(path: Path, line: Line) -> Differences:
    found = Differences()
    _each(path, line, found, _Core(line, found).handle)
    if not any("cut off" in warning for warning in found.warnings[-1:]):  # the last answers may be behind the cut
        found.settle()
    return found


@contextlib.contextmanager
def _daemon_for(record: Record, line: Line, line_file: str, broker: Address) -> Iterator[MqttLink]:
    plan = plan_of(record, line, None)
    line = line.of_day(plan.service_day)
    with tempfile.TemporaryDirectory(prefix="ato-replay-") as folder:
        with PlanStore(Path(folder, "plans.db")) as store:
            store.save(line, plan_key(line, plan.mode, PeakSettings()), plan, "recorded")
            store.keep_identified(line, plan.identified)
        remote = Remote(broker, line_file, plan.mode, PeakSettings(), store.path, ["--no-optimiser"])
        with reach_daemon(line, remote) as (link, _):
            yield link


def replay_through(path: Path, line: Line, line_file: str, broker: Address, speed: float | None) -> Differences:
    """Each recorded second goes to the line's daemon, or to one started on the recording's first plan."""
    found = Differences(_STAMPS)
    links: list[MqttLink] = []
    batch: list[Received] = []
    began: list[float] = []  # on the recording's clock and on ours

    def handle(record: Record) -> None:
        if record["kind"] == "plan" and not links:
            links.append(stack.enter_context(_daemon_for(record, line, line_file, broker)))
            versions.add(record["version"])
        elif record["kind"] == "plan" and record["version"] not in versions:
            versions.add(record["version"])
            found.warnings.append(f"plan {record['version']} was swapped in, which a daemon cannot be made to repeat")
        elif record["kind"] == "in" and record["now_s"] is not None:
            batch.append(_message(record))
            times_s[:] = [record["now_s"]]
        elif record["kind"] == "tick" and links:
            began[:] = began or (record["now_s"], time.monotonic())
            time.sleep(max(began[1] + (record["now_s"] - began[0]) / speed - time.monotonic(), 0) if speed else 0)
            send(record["now_s"])

    def send(now_s: float) -> None:
        for advice in links[0].exchange_raw(now_s, batch):
            found.add(advice, replayed=True)
        batch.clear()
        found.settle()

    versions: set[int] = set()
    times_s: list[float] = []
    with contextlib.ExitStack() as stack:
        _each(path, line, found, handle)
        if batch and links:
            send(times_s[-1])
    return found
