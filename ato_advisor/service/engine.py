"""The advisor's own thread. All computation happens here, so the event loop is never blocked."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import structlog
from pydantic import ValidationError

from ato_advisor.advisory.core import AdvisoryCore, Output
from ato_advisor.advisory.estimate.screening import STALE_S
from ato_advisor.advisory.faults import DEGRADING, Event, Trouble, troubled
from ato_advisor.advisory.forecast.power import as_message
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.service.broker.command_queue import CommandQueue
from ato_advisor.service.broker.gateway import Gateway, Handled, command_id
from ato_advisor.service.broker.inbox import Inbox, Received
from ato_advisor.service.broker.mqtt import Outgoing, outgoing
from ato_advisor.service.broker.presence import Presence
from ato_advisor.service.clock import MessageClock, WallClock
from ato_advisor.service.monitoring.alarms import OF_SENT_ADVICE, Alarms
from ato_advisor.service.monitoring.logs import Throttle
from ato_advisor.service.monitoring.metrics import Metrics
from ato_advisor.service.monitoring.view.frames import Frames
from ato_advisor.service.persistence.order_book import OrderBook
from ato_advisor.service.persistence.orders_file import OrdersFile
from ato_advisor.service.persistence.recorder import Recorder
from ato_advisor.service.persistence.trial import Trial
from ato_advisor.service.settings import ClockSource
from protocols import Advice, CommandResult, PositionReport, Sync, Synced
from protocols import topics as channels

FORECAST_S = 120
_FORECAST_EVERY_WALL_S = 1.0
_IDLE_S = 0.1
_LONG_AGO_S = 5.0  # for a tick: so this is the first report, or the clock has leapt
_SYNC_PATIENCE_WALL_S = 1.0  # for reports that a simulator says it sent, and that may be lost
_ADVICE_KEEPS_WALL_S = 2.0

Job = Callable[["Engine"], None]
_T = TypeVar("_T")
log = structlog.get_logger()


@dataclass(frozen=True)
class EngineLinks:
    """What the engine is connected to."""

    inbox: Inbox
    presence: Presence
    orders_file: OrdersFile
    metrics: Metrics
    recorder: Recorder | None
    frames: Frames | None
    trial: Trial | None = None


class Engine:
    def __init__(self, advisor: AdvisoryCore, clock: ClockSource, wiring: EngineLinks) -> None:
        self.advisor = advisor
        self.alive_wall_s = time.monotonic()
        self._gateway, self._wiring = Gateway(advisor), wiring
        self._topics = self._gateway.topics
        self._clock = MessageClock() if clock == "messages" else WallClock()
        self._highest_seq = self._led_epoch = 0
        self._throttle, self._alarms = Throttle(), Alarms()
        self._stopping = threading.Event()
        self._ticked_s = self._forecast_wall_s = float("-inf")
        self._sync: tuple[Sync, float] | None = None
        self._reports_since_sync = self._advice_since_sync = 0
        self._later: list[Job] = []  # the steps of a forecast, between which reports are answered
        self._commands = CommandQueue(advisor)
        self.orders = OrderBook(advisor, wiring.orders_file, wiring.presence, self._record, numbers=clock == "wall")
        wiring.metrics.advising.set_function(lambda: advisor.advising)
        self._record_plans(advisor.plans.values())

    def now_s(self) -> float | None:
        """None until a simulator has given the time."""
        return self._clock.now_s

    def stop(self) -> None:
        self._stopping.set()
        self._wiring.inbox.put(None)

    def run(self) -> None:
        while not self._stopping.is_set():
            others, reports, shed = self._wiring.inbox.take(0.0 if self._later else _IDLE_S)
            self._guarded(Engine._follow_clock, self)
            for item in others:
                self._guarded(self._on_item, item)
            self._work_commands()
            for message in reports:
                self._guarded(self._on_report, message)
            self._reports_since_sync += len(reports) + shed
            self._wiring.metrics.reports.inc(len(reports))
            if reports and self._wiring.frames:
                self._wiring.frames.heard_wall_s = time.monotonic()
            if shed:
                self.note(troubled(Trouble.SHED), shed)
            self._guarded(self._later.pop(0) if self._later else Engine._housekeep, self)
            self.alive_wall_s = time.monotonic()

    def adopt(self, plan: Plan) -> None:
        self.advisor.adopt(plan)
        self._record_plans([plan])

    def take_up(self, line: Line, plans: Sequence[Plan]) -> None:
        self.advisor.take_up(line, plans)
        if self._wiring.recorder:
            self._wiring.recorder.put(line)
        if self._wiring.frames:
            self._wiring.frames.show(line)
        self._later.clear()
        self._record_plans(plans)

    def readvise(self) -> None:
        """After a takeover or a lost connection, when the trains may not have our advice."""
        self._led_epoch = self._wiring.presence.election.epoch
        self.advisor.readvise()
        self._record("readvise")

    def _follow_clock(self) -> None:
        if not isinstance(clock := self._clock, WallClock):
            return
        was_disputed, step_s = bool(clock.disputed_s), clock.follow()
        if step_s:
            now_s, self._ticked_s = clock.now_s, float("-inf")
            self._later.clear()
            self._record("step", step_s=step_s, now_s=now_s)
            self._emit(self.advisor.step_clock(step_s, now_s))
        if bool(clock.disputed_s) != was_disputed:
            cause = f"the system clock is {clock.disputed_s:+.0f} s off the trains' time"
            self._wiring.presence.report(Trouble.CLOCK_DISPUTED, bool(clock.disputed_s), cause)
            if clock.disputed_s:
                self.note(troubled(Trouble.CLOCK_STEP, cause=f"by {clock.disputed_s:+.0f} s"))

    def _record(self, kind: str, **fields: object) -> None:
        if self._wiring.recorder:
            self._wiring.recorder.put({"kind": kind, **fields})

    def _record_plans(self, plans: Iterable[Plan]) -> None:
        self._show_plan()
        if recorder := self._wiring.recorder:
            for plan in plans:
                recorder.put(plan)

    def _show_plan(self) -> None:
        self._wiring.metrics.plan_version.set(self.advisor.plan.version)
        self._wiring.presence.plan_version = self.advisor.plan.version
        self._wiring.presence.regulation = self.advisor.regulation.by

    def _record_in(self, message: Received, now_s: float | None) -> None:
        if self._wiring.recorder:
            payload = message.payload.decode(errors="surrogateescape")
            waited = {} if message.waited_s is None else {"waited_s": message.waited_s}
            self._record("in", now_s=now_s, topic=message.topic, retained=message.retained, payload=payload, **waited)

    def _record_out(self, messages: Sequence[Outgoing]) -> None:
        for message in messages if self._wiring.recorder else ():
            self._record("out", topic=message.topic, payload=message.payload.decode())

    def _publish(self, messages: Sequence[Outgoing]) -> None:
        if messages:
            self._wiring.presence.publish(messages)
            self._record_out(messages)

    def _guarded(self, handler: Callable[[_T], None], item: _T) -> None:
        """A bug that one message sets off must not stop the advice to every other train."""
        try:
            handler(item)
        except Exception:
            train_id = self._topics.train_of(item.topic) if isinstance(item, Received) else None
            self.advisor.forget(train_id or "")
            self._record("forget", train_id=train_id)
            self.note(troubled(Trouble.INTERNAL, train_id, exc_info=True))

    def _on_item(self, item: object) -> None:
        if callable(item):
            item(self)
        elif isinstance(item, Received) and item.topic == self._topics.command:
            self._commands.put(item, time.monotonic())
        elif isinstance(item, Received) and not item.retained:
            self._record_in(item, None)
            try:
                self._sync = Sync.model_validate_json(item.payload), time.monotonic()
            except ValidationError:
                self.note(troubled(Trouble.MALFORMED, topic=item.topic))

    def _work_commands(self) -> None:
        presence, wall_s = self._wiring.presence, time.monotonic()
        # A command's times are the ATS's, so it cannot be judged until it is known which time that is.
        waits = isinstance(self._clock, WallClock) and self._clock.is_undecided(wall_s)
        for message in () if waits else self._commands.due(presence.duty, presence.connected_s, wall_s):
            self._guarded(self._on_command, message)
        self.orders.flush(self.now_s(), self._highest_seq)

    def _on_command(self, message: Received) -> None:
        result = CommandResult(id=command_id(message.payload), accepted=False, reason=Trouble.INTERNAL.wording)
        try:
            # Until a simulator has given the time, that of the last command is nearer to it than the wall's.
            handled = self._gateway.on_command(message, self.now_s() or self.advisor.orders.changed_s or time.time())
            result = next(output for output in handled.outputs if isinstance(output, CommandResult))
        finally:  # one that is never settled would come again at every connection
            answer = outgoing(self._topics.result, result, channels.RESULT)._replace(then=message.settle)
            self.orders.answer(answer, result.accepted)
        self._record_in(message, handled.now_s)
        self._record_out([answer])
        if result.accepted:
            self._wiring.orders_file.mended()
        if result.accepted or self._throttle.admit("command") is not None:
            log.info("command", **result.model_dump())
        self._emit(handled.outputs)

    def _time_of(self, report: PositionReport) -> float:
        if isinstance(clock := self._clock, MessageClock):
            now_s = clock.hear(report.train_id, report.time_s, time.monotonic())
        else:
            clock.hear(report.train_id, report.time_s, time.monotonic())
            if clock.disputed_s:  # this report may settle it
                self._follow_clock()
            now_s = clock.now_s
        if abs(now_s - self._ticked_s) > _LONG_AGO_S:
            self._follow_trial(now_s)
        return now_s

    def _follow_trial(self, now_s: float) -> None:
        trial, leading = self._wiring.trial, self._wiring.presence.election.active
        if trial and (on := trial.advises(self.advisor, now_s, leading)) != self.advisor.advising:
            self.advisor.switch(on)
            self._record("arm", on=on)
            log.info("trial", advising=on)

    def _on_report(self, message: Received) -> None:
        started_s, handled = time.perf_counter(), Handled(None, [])
        try:
            handled = self._gateway.on_report(message, self._time_of)
        finally:
            self._record_in(message, handled.now_s)
        if handled.outputs:
            self._emit(handled.outputs)
            if isinstance(handled.outputs[0], Advice):
                self._wiring.metrics.deciding.observe(time.perf_counter() - started_s)

    def _housekeep(self) -> None:
        wall_s, sync = time.monotonic(), None
        if isinstance(self._clock, MessageClock) and self._sync:
            if self._reports_since_sync < self._sync[0].reports and wall_s - self._sync[1] < _SYNC_PATIENCE_WALL_S:
                return
            sync, self._sync = self._sync[0], None
            self._clock.synchronise(sync.time_s, wall_s)
        now_s = self.now_s()
        if now_s is not None and abs(now_s - self._ticked_s) >= 1:
            if isinstance(self._clock, MessageClock) and now_s < self._ticked_s - STALE_S:
                self.advisor.start_again()
                self._record("new_run")
            self._ticked_s = now_s
            self._follow_trial(now_s)
            self._record("tick", now_s=now_s)
            sending = self._wiring.presence.election.active
            self._emit(self.advisor.on_tick(now_s, sending))
            self._show_plan()
            if self._wiring.frames:
                self._record("forecast", now_s=now_s)
                self._wiring.frames.remember(self.advisor, self.advisor.flow(now_s, 1), now_s, sending)
        if sync:
            self._publish(
                [outgoing(self._topics.synced, Synced(id=sync.id, advice=self._advice_since_sync), channels.SYNCED)]
            )
            self._reports_since_sync = self._advice_since_sync = 0
        if wall_s - self._forecast_wall_s >= _FORECAST_EVERY_WALL_S:
            self._forecast_wall_s = wall_s
            self._show_faults([*filter(self._applies, self.advisor.present_faults(now_s or 0.0))], wall_s)
            if now_s is not None:
                self._forecast(now_s)

    def _applies(self, event: Event) -> bool:
        return self._wiring.presence.election.active or event.trouble not in OF_SENT_ADVICE

    def _show_faults(self, lasting: Sequence[Event], wall_s: float) -> None:
        degrading = (event.trouble for event in lasting if event.trouble and event.trouble.effect in DEGRADING)
        self._wiring.metrics.measure(self.advisor, lasting)  # first, for whoever reads them on seeing the status
        self._wiring.presence.show(self._alarms.present(lasting, wall_s), frozenset(degrading))

    def _forecast(self, now_s: float) -> None:
        advisor = self.advisor
        self._record("forecast", now_s=now_s)
        flow = self.advisor.flow(now_s, FORECAST_S)

        def publish(_: Engine) -> None:
            forecast = as_message(flow, now_s)
            self._publish([outgoing(self._topics.forecast, forecast, channels.FORECAST, _FORECAST_EVERY_WALL_S)])
            if frames := self._wiring.frames:
                self._later.append(lambda _: frames.draw(advisor, flow, forecast))

        self._later.append(publish)

    def _emit(self, outputs: Sequence[Output]) -> None:
        election = self._wiring.presence.election
        stamp = {"issuer": election.name, "epoch": election.epoch}
        # Until this thread has come to a takeover, the last leader's orders may still be in its inbox.
        caught_up = stamp["epoch"] == self._led_epoch
        advice = [output.model_copy(update=stamp) for output in outputs if isinstance(output, Advice) and caught_up]
        self._publish(
            [
                outgoing(self._topics.advice(each.train_id), each, channels.ADVICE, _ADVICE_KEEPS_WALL_S)
                for each in advice
            ]
        )
        self._highest_seq = max([self._highest_seq, *(each.seq for each in advice)])
        self._advice_since_sync += len(advice) * election.active
        self._wiring.metrics.advice.inc(len(advice))
        for each in advice:
            log.info("advice", sent=election.active, **each.model_dump(exclude={"phases", "valid_until_s", *stamp}))
        for output in outputs:  # a withdrawal follows the fault that caused it, and does not end it
            if isinstance(output, Advice) and output.valid_until_s > output.issued_s + 1:
                self._alarms.advised(output.train_id)
            elif isinstance(output, Event) and self._applies(output):
                self.note(output)

    def note(self, event: Event, times: int = 1) -> None:
        """Counts a fault, shows it and logs it."""
        self._wiring.metrics.troubles.labels(event.kind).inc(times)
        self._alarms.note(event, time.monotonic())
        if (held_back := self._throttle.admit(event.kind)) is not None:
            log.warning(event.kind, train_id=event.train_id, not_logged=held_back, **event.detail)
