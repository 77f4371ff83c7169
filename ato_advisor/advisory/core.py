"""The advisor: the one entry point for the daemon, the simulator and replay.

A report passes through the stages once, in order: estimate, regulate, adapt, forecast, decide, guard. Each stage owns
what it keeps about a train, and hands the next a value. Most reports go no further than the first.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from ato_advisor.advisory.decide.decider import RETRY_S
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.health import faults_of, is_overdue
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import MAX_AGE_S, MAX_LEAD_S, MAX_TRAINS, Reading
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecast.demand import DemandMeter
from ato_advisor.advisory.forecast.paths import HORIZON_S
from ato_advisor.advisory.forecast.power import Flow, as_message
from ato_advisor.advisory.guard.dispatcher import RELEASED
from ato_advisor.advisory.regulate.commands import answer
from ato_advisor.advisory.regulate.line_changes import unfit_orders
from ato_advisor.advisory.regulate.orders import OrderKey, Orders, has_run
from ato_advisor.advisory.snapshot import Snapshot, TrainSnapshot
from ato_advisor.advisory.stages import Output, Stages
from ato_advisor.planning.identification import AtoKey, AtoParameters
from ato_advisor.planning.model import Conditions, Model
from ato_advisor.planning.plan import Plan, line_key
from ato_advisor.planning.refresh import Observed
from ato_advisor.railway.line import Line
from protocols import Advice, Command, PowerForecast, Regulate, TrainGone
from protocols.messages import PlainReport, Report

__all__ = ["AdvisoryCore", "Output"]

_ALL_HEARD_S = 7.0  # a train reports at least every 5 s, and the last tick may be a second old


class AdvisoryCore:
    """It is given the plan of one kind of day, and may be given those of others."""

    def __init__(self, line: Line, *plans: Plan) -> None:
        self._stages = Stages(line, plans, Orders())
        self._meter, self._ticked_s = DemandMeter(), -math.inf
        self._unfit: dict[OrderKey, str] = {}
        self._readvised_s = math.inf

    # What goes in.

    def on_report(self, report: Report, now_s: float) -> list[Output]:
        return self.on_reports((report,), now_s)

    def on_reports(self, reports: Iterable[Report], now_s: float) -> list[Output]:
        """The same as one after the other, but quicker."""
        stages, outputs = self._stages, list[Output]()
        if self._ticked_s == -math.inf:
            self._follow_the_plan(now_s)
        slots, on_trip = stages.fleet.slots, stages.fleet.on_trip
        readings: dict[str, Reading] = {}
        rows: list[float] = []
        for report in reports:
            if (name := report.train_id) in readings:
                outputs += self._step(readings, rows, now_s)
            if isinstance(reading := stages.admit(report, on_trip, now_s), Event):
                outputs.append(reading)
                continue
            if math.isnan(reading.gone_m):  # it does not follow from the last
                outputs += self._step(readings, rows, now_s)
                outputs += stages.attend(name, reading, max(now_s, report.time_s))
                continue
            ready, voltage_v, readings[name] = report.ready, report.voltage_v, reading
            rows += (slots[name], report.time_s, reading.gone_m, report.speed_mps)
            rows += (
                math.nan if ready is None else ready,
                math.nan if voltage_v is None else voltage_v,
                reading.notable,
            )
        return outputs + self._step(readings, rows, now_s)

    def _step(self, readings: dict[str, Reading], rows: list[float], now_s: float) -> list[Output]:
        """Takes in a batch, and empties it."""
        outputs: list[Output] = []
        if readings:
            batch, order, i = np.array(rows).reshape(len(readings), -1), list(readings.values()), -1
            while (i := self._stages.fleet.step(batch, i + 1, now_s)) < len(order):
                report = order[i].report
                outputs += self._stages.attend(report.train_id, order[i], max(now_s, report.time_s))
            readings.clear()
            rows.clear()
        return outputs

    def refusal(self, report: Report) -> Event | None:
        """For a report that cannot be true at any time, and so must not set the clock."""
        found = self._stages.screen.plausible(report, self._stages.fleet.on_trip)
        return found if isinstance(found, Event) else None

    def on_command(self, command: Command, now_s: float, waited_s: float | None = None) -> list[Output]:
        """The answer comes first, then new advice for each train that it concerns. It may have waited `waited_s`."""
        holds = dict(self.orders.holds)
        result, changed = answer(self._stages.regulator, command, now_s, waited_s)
        if changed and isinstance(command, TrainGone):
            self.forget(command.train_id)
        if changed and self._unfit:
            self._check_orders(self.line)
        return [result, *(self._orders_changed(holds, now_s) if changed else ())]

    def on_tick(self, now_s: float, sending: bool = True) -> list[Output]:
        """To be called about once a second. Unless its advice is `sending`, no saving is counted."""
        outputs: list[Output] = []
        if now_s < self._ticked_s - MAX_AGE_S - MAX_LEAD_S:  # a step that the caller has not told of
            outputs += self.step_clock(now_s - self._ticked_s, now_s)
        self._ticked_s, stages, silent = now_s, self._stages, self.orders.silent
        self._follow_the_plan(now_s)
        for name in stages.fleet.silent(now_s):
            if cause := self._missed(stages.fleet.state(name)):
                silent[name] = cause
                outputs.append(troubled(Trouble.STALE, name, cause=silent[name]))
            self.forget(name)
        for name in [*(silent.keys() & stages.fleet.slots), *list(silent)[:-MAX_TRAINS]] if silent else ():
            silent.pop(name, None)
        holds = dict(self.orders.holds)
        if self.orders.review(now_s, confirmed=bool(stages.fleet.slots)):
            outputs += self._orders_changed(holds, now_s)
        for name in self.orders.holds:  # even while its reports are lost or refused
            outputs += stages.bind(name, now_s)
        stages.dispatcher.lapse(now_s)
        outputs += stages.regulator.tick(now_s)
        if now_s > self._readvised_s + _ALL_HEARD_S:
            if self.orders.restrictions or self.orders.holds or self.orders.skips:
                outputs += stages.dispatcher.restate(self._readvised_s + 1, now_s)
            self._readvised_s = math.inf
        stages.learner.auxiliaries.sample(self.line, stages.fleet, stages.screen.last.values(), now_s)
        if stages.learner.auxiliaries.extra_w != stages.context.conditions.extra_auxiliary_w:
            stages.rebase(self.plan, now_s)
        stages.forecaster.tick(now_s)
        self._meter.tick(stages.context, self.flow, now_s)
        stages.learner.tally.sent = sending
        stages.learner.tally.tick(stages.context, now_s)
        return outputs

    def _missed(self, train: TrainState) -> str | None:
        """Where a silent train was last heard; None if it may have been switched off, at the end of its trip."""
        ends = train.state == states.APPROACHING and len(list(self._stages.regulator.targets(train))) <= 1
        return f"last heard at {self.line.layout.describe(train.place_m)}" if train.on_trip and not ends else None

    def step_clock(self, step_s: float, now_s: float) -> list[Output]:
        """The clock has leapt by that much, to `now_s`. Each train is advised afresh at its next report."""
        self.orders.step_clock(step_s, now_s)
        self._ticked_s, self._readvised_s, self._meter = now_s, self._readvised_s + step_s, DemandMeter()
        self._rebuild(self.line, list(self.plans.values()), True, step_s)
        self._stages.learner.step_clock()
        self._stages.screen.last.clear()  # whatever its time, a train's next report is not out of order
        self._follow_the_plan(now_s)
        return [troubled(Trouble.CLOCK_STEP, cause=f"by {step_s:+.0f} s")]

    def start_again(self) -> None:
        """For a simulator's new run, which should get the same advice as the last."""
        self.orders.start_again()
        self._stages = Stages(self.line, list(self.plans.values()), self.orders, self.advising)
        self._meter, self._ticked_s, self._readvised_s = DemandMeter(), -math.inf, math.inf
        self._check_orders(self.line)

    def number_after(self, seq: int) -> None:
        """Another daemon, or an earlier one, may have used the numbers up to this."""
        self._stages.dispatcher.used_seq = max(self._stages.dispatcher.used_seq, seq)

    def _check_orders(self, line: Line) -> None:
        """A restriction stays in force even so, wherever it may apply."""
        self._unfit = unfit_orders(self.orders, line)
        self.orders.suspend([key for key in self._unfit if key[0] != "restrictions"])
        self.orders.review(self._ticked_s, confirmed=bool(self.train_ids))

    def _follow_the_plan(self, now_s: float | None = None) -> None:
        if (plan := self._stages.regulator.timetable.plan_in_force(now_s)) is not self.plan:
            self._stages.rebase(plan, self._ticked_s)

    def _orders_changed(self, holds: Mapping[str, object], now_s: float) -> list[Output]:
        """`holds` are those that were in force before."""
        stages, before = self._stages, set(self._stages.context.conditions.restrictions)
        rerouted = stages.regulator.amend(now_s)
        stages.rebase(self.plan, now_s)
        restrictions = before ^ set(stages.context.conditions.restrictions)
        held = {name for name in {*holds, *self.orders.holds} if holds.get(name) != self.orders.holds.get(name)}
        silent = sorted(held - {*stages.fleet.slots, *self.orders.holds})
        outputs: list[Output] = [*filter(None, (stages.dispatcher.withdraw(name, RELEASED, now_s) for name in silent))]
        for name in list(stages.fleet.slots) if restrictions or rerouted or held else ():
            train, last = stages.fleet.state(name), stages.dispatcher.advice(name)
            target = next(stages.regulator.targets(train), None)
            concerned = any(target and self.line.concerns(each, target.leg, train.position_m) for each in restrictions)
            if name in held:
                stages.dispatcher.inhibits[name].order(name in self.orders.holds)
                concerned = (
                    concerned or not train.speed_mps or train.state == states.LEAVING or bool(last and last.held)
                )
            if concerned:
                stages.unsettle(name)
                stages.learner.impeded(name)
            # Advice made from an old report would be wrong for a moving train; it gets it at its next.
            if (concerned or name in held or name in rerouted) and (
                not train.speed_mps or now_s - train.time_s < RETRY_S
            ):
                outputs += stages.attend(name, None, max(now_s, train.time_s))
            elif name in held:
                outputs += stages.bind(name, now_s)
        if restrictions - before:
            withdrawals = stages.dispatcher.recheck(now_s)
            outputs += withdrawals
            for each in withdrawals:
                stages.unsettle(each.train_id)
        return outputs

    def adopt(self, plan: Plan) -> None:
        """A newer plan for the same timetable, or another day's. Advice stands until it is next reviewed."""
        self._stages.regulator.timetable.adopt(plan)
        self._stages.regulator.amend(self._ticked_s)
        self._follow_the_plan()

    def take_up(self, line: Line, plans: Sequence[Plan]) -> None:
        """A changed line file. Each train is placed by its last report, and advised afresh at its next."""
        same_track = len({line_key(replace(each, trips=(), days=())) for each in (line, self.line)}) == 1
        self._meter = self._meter if same_track else DemandMeter()
        self._check_orders(line)
        self._rebuild(line, plans, same_track)

    def _rebuild(self, line: Line, plans: Sequence[Plan], same_track: bool, step_s: float = 0.0) -> None:
        old = self._stages
        stages = self._stages = Stages(line, plans, self.orders, self.advising, old, same_track)
        for last in (inhibit.reading.report for inhibit in old.dispatcher.inhibits.values()):
            report = PlainReport._make(getattr(last, name) for name in PlainReport._fields)
            report = report._replace(time_s=last.time_s + step_s)
            if isinstance(reading := stages.admit(report, old.fleet.on_trip, report.time_s), Reading):
                stages.follow(report.train_id, reading, report.time_s)
                stages.fleet.attended(report.train_id, -math.inf)

    def resume(self, orders: Orders) -> None:
        """Takes up the orders that were in force before a restart, or under another daemon."""
        self.orders.take_in(orders)
        self._check_orders(self.line)
        self._stages.regulator.amend(self._ticked_s)
        self._stages.rebase(self.plan, self._ticked_s)
        self.readvise()

    def switch(self, advising: bool) -> None:
        """For a trial. While it is off, trains are followed as before and given nothing but the ATS's holds."""
        self._stages.regulator.advising = advising
        for name in self._stages.fleet.slots:
            self._stages.fleet.review_now(name)

    def readvise(self) -> None:
        """Each train gets fresh advice at its next report. One that stays silent is still bound by the orders."""
        self._readvised_s = self._ticked_s if self._ticked_s > -math.inf else math.inf
        for name in self._stages.fleet.slots:
            self._stages.unsettle(name)
            self._stages.learner.forgive(name)

    def forget(self, train_id: str) -> None:
        """The train's next report is taken as its first."""
        self._stages.forget(train_id)

    # What comes out.

    @property
    def line(self) -> Line:
        return self._stages.context.line

    @property
    def model(self) -> Model:
        return self._stages.context.model

    @property
    def plan(self) -> Plan:
        """The one in force."""
        return self._stages.context.plan

    @property
    def plans(self) -> Mapping[str, Plan]:
        """By kind of day."""
        return self._stages.regulator.timetable.plans

    @property
    def orders(self) -> Orders:
        return self._stages.regulator.orders

    @property
    def advising(self) -> bool:
        return self._stages.regulator.advising

    @property
    def regulation(self) -> Regulate:
        return self._stages.regulator.regulation

    @property
    def train_ids(self) -> Collection[str]:
        return self._stages.fleet.slots.keys()

    def service_date(self, now_s: float) -> date:
        return self._stages.regulator.timetable.calendar.service_date(now_s)

    def unplanned_days(self, now_s: float) -> list[str]:
        return self._stages.regulator.timetable.unplanned_days(now_s)

    def flow(self, now_s: float, seconds: int = HORIZON_S) -> Flow:
        return self._stages.forecaster.flow(now_s, seconds)

    def forecast(self, now_s: float, seconds: int = HORIZON_S) -> PowerForecast:
        return as_message(self.flow(now_s, seconds), now_s)

    def present_faults(self, now_s: float) -> list[Event]:
        """Those that last, where an event tells only of their start."""
        fleet, silent, orders = self._stages.fleet, self.orders.silent, self.orders.by_key() if self._unfit else {}
        unfit = [
            cause
            for key, cause in self._unfit.items()
            if key in orders and not (key[0] in ("cancelled", "trips") and has_run(orders[key], now_s))
        ]
        trains = [fleet.state(name) for name in fleet.slots]
        overdue = {train.id: cause for train in trains if is_overdue(train, now_s) and (cause := self._missed(train))}
        return [
            *[troubled(Trouble.OFF_TIMETABLE)] * self._stages.regulator.off_timetable,
            *self._stages.learner.faults(now_s),
            *(each for train in trains for each in faults_of(train)),
            *(troubled(Trouble.STALE, name, cause=cause) for name, cause in overdue.items()),
            *(troubled(Trouble.STALE, name, cause=cause) for name, cause in silent.items() if name not in fleet.slots),
            *(troubled(Trouble.ORDER_UNFIT, cause=cause) for cause in unfit),
        ]

    def identified(self) -> dict[AtoKey, AtoParameters]:
        """What is known of the ATO. Any thread may ask."""
        return self._stages.learner.identification.identified.copy()

    def conditions(self) -> Conditions:
        """What a plan for this moment has to be made for."""
        return self._stages.conditions(self._stages.learner.fleet_fit)

    def observed(self, now_s: float) -> Observed:
        """For the background optimiser."""
        stages = self._stages
        arrivals_s = {
            name: own.trajectory.arrive_s for name, own in stages.forecaster.expected.items() if own.trajectory
        }
        progress = stages.regulator.trips.progress(self.plan, arrivals_s, now_s)
        weights = stages.learner.departures.dwells.weights.copy()
        return Observed(self.conditions(), weights, stages.learner.budget.prices, *progress, self.identified())

    def snapshot(self) -> Snapshot:
        fleet, learner = self._stages.fleet, self._stages.learner
        trains, auxiliary_w = {name: fleet.state(name) for name in fleet.slots}, self.model.train.auxiliary_w
        prices = learner.budget.prices, learner.budget.planned
        saving = *learner.tally.estimate, learner.tally.counted_s
        return Snapshot(trains, *prices, learner.departures.start_lag_s, auxiliary_w, *saving)

    def last_advice(self, name: str) -> Advice | None:
        return self._stages.dispatcher.advice(name)

    def train_snapshot(self, name: str, now_s: float) -> TrainSnapshot:
        stages = self._stages
        train, regulator = stages.fleet.state(name), stages.regulator
        return TrainSnapshot(
            train,
            tuple(regulator.targets(train)),
            regulator.trips.working(name).trip.stations[train.stop],
            regulator.trips.lateness_s(train, train.time_s if train.speed_mps else now_s) if train.on_trip else 0.0,
            stages.learner.estimate(stages.context, train),
            stages.decider.decision(name),
            stages.forecaster.expected[name].trajectory,
            stages.dispatcher.advice(name),
        )
