"""The advisor: the one entry point for the daemon, the simulator and replay.

A report passes through the rooms once, in order: track, learn, forecast, choose, guard. Each room owns what it keeps
about a train, and hands the next a value.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.choosing import headways
from ato_advisor.advisory.choosing.coordinator import RETRY_S, Coordinator
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.commands import amend_timetable, answer, with_skips
from ato_advisor.advisory.days import Days
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecasting.demand import DemandMeter
from ato_advisor.advisory.forecasting.forecaster import Forecaster, Outlook
from ato_advisor.advisory.forecasting.paths import HORIZON_S
from ato_advisor.advisory.forecasting.power import Flow, as_message
from ato_advisor.advisory.forecasting.readiness import may_leave_s
from ato_advisor.advisory.forecasting.rest_of_run import predict
from ato_advisor.advisory.guarding.dispatcher import RELEASED, Dispatcher
from ato_advisor.advisory.learning.learner import Habits, Learner
from ato_advisor.advisory.orders import Orders
from ato_advisor.advisory.tracking.neighbours import Neighbour, Neighbours
from ato_advisor.advisory.tracking.roster import Roster
from ato_advisor.advisory.tracking.screening import STALE_S, Reading
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.tracker import Tracker, Update
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.model import Conditions, Fit
from ato_advisor.planning.plan import Plan, line_key
from ato_advisor.railway.line import Line
from protocols import Advice, Command, CommandResult, PositionReport, PowerForecast

Output = Advice | CommandResult | Event

_ON_THE_MARK_M = 0.5  # a train that is so near, or overshooting, is left to stop


class Advisor:
    """It is given the plan of one kind of day, and may be given those of others."""

    def __init__(self, line: Line, *plans: Plan) -> None:
        self.orders = Orders()
        self._ticked_s = -math.inf
        self._begin(line, plans, advising=True)

    @property
    def advising(self) -> bool:
        return self.learner.advising

    def _begin(self, line: Line, plans: Sequence[Plan], advising: bool, taught: Learner | None = None) -> None:
        self.line, self.learner, self.tracker = line, Learner(line, plans[0]), Tracker(Roster(line))
        self.days = Days(self.tracker.roster, plans)
        if taught:
            self.learner.inherit(taught)
        self.learner.advising = advising
        self.meter: DemandMeter = self.meter if taught else DemandMeter()
        amend_timetable(self.orders, self.tracker)
        self.basis = self._basis_for(plans[0])
        self.forecaster = Forecaster(self.basis, self.learner.departures, self.tracker.due_to_start)
        self.coordinator = Coordinator()
        self.dispatcher = Dispatcher(self.basis)

    def _follow_the_plan(self, now_s: float | None = None) -> None:
        if (plan := self.days.in_force(now_s)) is not self.basis.plan:
            self._rebase(plan)

    def on_report(self, report: PositionReport, now_s: float) -> list[Output]:
        reading = self.tracker.screen(report, now_s)
        if isinstance(reading, Event):
            return [reading]
        if self.line.days and self._ticked_s == -math.inf:
            self._follow_the_plan(now_s)
        return self._pass_on(self._track(reading), max(now_s, report.time_s))

    def _track(self, reading: Reading) -> Update:
        self.dispatcher.interlock.see(reading, reading.report.train_id in self.orders.holds)
        update = self.tracker.update(reading)
        return with_skips(self.orders, self.tracker, update) if self.orders.skips else update

    def on_command(self, command: Command, now_s: float, waited_s: float | None = None) -> list[Output]:
        """The answer comes first, then new advice for each train that it concerns. It may have waited `waited_s`."""
        holds = dict(self.orders.holds)
        result, updates = answer(self.orders, self.tracker, command, now_s, waited_s)
        if updates is None:
            return [result]
        changed = {name for name in {*holds, *self.orders.holds} if holds.get(name) != self.orders.holds.get(name)}
        return [result, *self._orders_changed(updates, changed, now_s)]

    def on_tick(self, now_s: float) -> list[Output]:
        """To be called about once a second."""
        if now_s < self._ticked_s - STALE_S:  # a simulator has started again, and should get the same advice again
            self.orders.skips, self.orders.cancelled, self.orders.trips = {}, {}, {}
            self._begin(self.line, list(self.days.plans.values()), self.advising)
        self._ticked_s = now_s
        self._follow_the_plan(now_s)
        outputs: list[Output] = []
        for train in self.tracker.silent(now_s):
            self.forget(train.id)
            if train.on_trip and not self.tracker.at_end(train):
                outputs.append(troubled(Trouble.STALE, train.id))
        held = set(self.orders.holds)
        if self.orders.expire(now_s):
            outputs += self._orders_changed([], held - set(self.orders.holds), now_s)
        for name in self.orders.holds:  # even while its reports are lost or refused
            outputs += self._bind(self.tracker.trains[name], now_s) if name in self.tracker.trains else []
        self.dispatcher.lapse(self.tracker.trains, now_s)
        if self.learner.auxiliaries.extra_w != self.basis.model.conditions.extra_auxiliary_w:
            self._rebase(self.basis.plan)
        self.forecaster.tick(now_s)
        self.meter.tick(self.basis, self.flow, now_s)
        self.learner.tally.tick(self.basis, now_s)
        return outputs

    def adopt(self, plan: Plan) -> None:
        """A newer plan for the same timetable, or another day's. Advice stands until it is next thought over."""
        self.days.file(plan)
        for update in self.tracker.follow_roster():
            self.coordinator.unsettle(update.train.id)
        self._follow_the_plan()

    def take_up(self, line: Line, plans: Sequence[Plan]) -> None:
        """A changed line file. Each train is placed by its last report, and advised afresh at its next."""
        reports, sent = [train.report for train in self.tracker.trains.values()], self.dispatcher
        same_track = len({line_key(replace(each, trips=(), days=())) for each in (line, self.line)}) == 1
        self._begin(line, plans, self.advising, self.learner if same_track else None)
        self.dispatcher.inherit(sent)
        for report in reports:
            if not isinstance(reading := self.tracker.screen(report, report.time_s), Event):
                self._follow(self._track(reading))

    def resume(self, orders: Orders) -> None:
        """Takes up the orders that were in force before a restart, or under another daemon."""
        self.orders = self.orders.merged(orders)
        amend_timetable(self.orders, self.tracker)
        self._rebase(self.basis.plan)
        self.readvise()

    def switch(self, advising: bool) -> None:
        """For a trial. While it is off, trains are followed as before and given nothing but the ATS's holds."""
        self.learner.advising = advising

    def readvise(self) -> None:
        """Each train gets fresh advice at its next report."""
        for name in self.tracker.trains:
            self.coordinator.unsettle(name)
            self.learner.forgive(name)

    def flow(self, now_s: float, seconds: int = HORIZON_S) -> Flow:
        return self.forecaster.flow(now_s, seconds)

    def forecast(self, now_s: float, seconds: int = HORIZON_S) -> PowerForecast:
        return as_message(self.basis, self.flow(now_s, seconds), now_s)

    def forget(self, train_id: str) -> None:
        """The train's next report is taken as its first."""
        for room in (self.tracker, self.learner, self.forecaster, self.coordinator, self.dispatcher):
            room.forget(train_id)

    def conditions(self) -> Conditions:
        """What a plan for this moment has to be made for."""
        return self._conditions(self.learner.fleet)

    def _conditions(self, fleet: Fit) -> Conditions:
        ordered = self.orders.conditions(self.line.layout, fleet)
        return replace(ordered, extra_auxiliary_w=self.learner.auxiliaries.extra_w)

    def present_faults(self, now_s: float) -> list[Event]:
        """Those that last, where an event tells only of their start."""
        trains = self.tracker.trains.values()
        return [
            *(troubled(Trouble.NOT_PAYING, name) for name in self.learner.unpaying(now_s)),
            *self.learner.not_taking(now_s),
            *(troubled(Trouble.UNTRUSTED, train.id, cause=train.doubt) for train in trains if train.doubt),
            *(troubled(Trouble.NOISY, train.id) for train in trains if train.noisy),
            *(troubled(Trouble.STALLED, train.id) for train in trains if train.state is State.STALLED),
        ]

    def _basis_for(self, plan: Plan) -> Basis:
        return Basis(
            self.line,
            plan,
            self._conditions(plan.conditions.fleet),
            self.learner.driving.lessons,
            self.days.policies,
        )

    def _rebase(self, plan: Plan) -> None:
        old, self.basis = self.basis, self._basis_for(plan)
        self.basis.inherit(old)
        self.learner.budget.replan(plan.day.prices)
        self.forecaster.rebase(self.basis, self._ticked_s)
        self.coordinator.forget_prices()
        self.dispatcher.rebase(self.basis)

    def _orders_changed(self, updates: Sequence[Update], holds: set[str], now_s: float) -> list[Output]:
        """`updates` are of trains whose trips or stops changed, and `holds` names those that were held or released."""
        before = set(self.basis.model.conditions.restrictions)
        self._rebase(self.basis.plan)
        restrictions = before ^ set(self.basis.model.conditions.restrictions)
        rerouted = {update.train.id: update for update in updates}
        silent = sorted(holds - {*self.tracker.trains, *self.orders.holds})
        outputs: list[Output] = [*filter(None, (self.dispatcher.withdraw(name, RELEASED, now_s) for name in silent))]
        for name, train in list(self.tracker.trains.items()):
            concerned = name in rerouted or any(
                self.line.concerns(r, train.leg, train.position_m) for r in restrictions
            )
            if name in holds:
                last = self.dispatcher.advice(name)
                self.dispatcher.interlock.order(name, name in self.orders.holds)
                concerned = concerned or not train.under_way or bool(last and last.held)
            if concerned:
                self.coordinator.unsettle(name)
                self.learner.impeded(name)
            # Advice made from an old report would be wrong for a moving train; it gets it at its next.
            if (concerned or name in holds) and (
                name in rerouted or not train.speed_mps or now_s - train.time_s < RETRY_S
            ):
                outputs += self._pass_on(rerouted.get(name) or Update(train, (), (), False), max(now_s, train.time_s))
            elif name in holds:
                outputs += self._bind(train, now_s)
        return outputs

    def _follow(self, update: Update) -> tuple[list[Output], Habits, Outlook]:
        train, hold_s = update.train, self.orders.held_until_s(update.train.id)
        outputs: list[Output] = [*update.events, *self.learner.observe(self.basis, update)]
        habits = self.learner.habits(train)
        self.coordinator.note(update, habits.takes)
        return outputs, habits, self.forecaster.follow(update, habits, self.coordinator.decision(train.id), hold_s)

    def _pass_on(self, update: Update, now_s: float) -> list[Output]:
        train, hold_s = update.train, self.orders.held_until_s(update.train.id)
        outputs, habits, outlook = self._follow(update)
        if hold_s is not None and train.at_platform:
            self.learner.impeded(train.id)
        trusted = not train.doubt or (hold_s is not None and train.at_platform)
        if train.on_trip and trusted and habits.takes != "nothing":
            outputs += self._advise(train, habits, outlook, hold_s, now_s)
        return outputs + self._bind(train, now_s)

    def _bind(self, train: Train, now_s: float) -> list[Output]:
        """Whatever was or was not decided, the advice that the train has must agree with its orders."""
        hold_s = self.orders.held_until_s(train.id)
        advice = None if hold_s is None else self.dispatcher.keep_held(train, hold_s, now_s)
        if advice is None and (advice := self.dispatcher.tidy(train, hold_s is not None, now_s)):
            self.coordinator.unsettle(train.id)
        return [advice] if advice else []

    def _situation(
        self, train: Train, habits: Habits, neighbours: Neighbours, hold_s: float | None, now_s: float
    ) -> Situation:
        old, learner = self.coordinator.decision(train.id), self.learner
        basis, (ahead, behind, merging) = self.basis.of(train.train_type), neighbours
        leaders = [ahead] if ahead and headways.leads(self.line, train, ahead) else []
        leaders, rear_path = self.forecaster.first_through(train, merging, now_s) + leaders, None
        if leaders:
            from_s, rear_m = self.forecaster.rear_path(leaders, train.sign, now_s)
            rear_path = from_s, headways.short_of_dead_sections(train.course(basis, habits.fit), rear_m)
        soonest_s, probably_s = (
            may_leave_s(train, learner.departures, hold_s, old.leave_s if old else None, now_s, quantile)
            if train.at_platform
            else now_s
            for quantile in (0.1, 0.4)
        )
        return Situation(
            basis,
            train,
            habits,
            now_s,
            old,
            hold_s,
            soonest_s,
            probably_s,
            learner.departures.start_lag_s,
            leaders[0].train.id if leaders else None,
            rear_path,
            headways.evening_s(self.tracker.roster, train, ahead, behind),
            # A train without a trip is in no budget, and could never pay off its opening debt.
            learner.budget.planned if train.duty.number is None else learner.budget.prices,
            basis.policy(train.duty.trip, train.duty.number, learner.departures.dwells),
            partial(self.coordinator.power_prices, self.forecaster, train, now_s),
        )

    def _advise(
        self, train: Train, habits: Habits, outlook: Outlook, hold_s: float | None, now_s: float
    ) -> list[Output]:
        left_m = self.line.stop_m(train.duty.trip.stations[train.target], train.sign) - train.distance_m
        if not train.at_platform and (left_m < _ON_THE_MARK_M or self.dispatcher.interlock.must_hold(train, hold_s)):
            return []
        old, due = self.coordinator.decision(train.id), self.coordinator.is_due(train, outlook, left_m, now_s)
        listening = train.at_platform or habits.takes == "phases"
        if not (due or (old and listening and self.dispatcher.owes_repeat(train, now_s))):
            return []
        neighbours = self.tracker.neighbours(train)
        situation = self._situation(train, habits, neighbours, hold_s, now_s)
        settle = partial(self._settle, situation, neighbours.ahead)
        try:
            decision = self.coordinator.think(situation, outlook) if due else old
        except NoRunError as error:
            return settle(None, troubled(Trouble.NO_RUN, train.id, cause=str(error)))
        if decision is None:
            return settle(None, troubled(Trouble.BLOCKED, train.id))
        if decision is not old:
            sent = self.dispatcher.issue(
                train, decision, decision.movement, habits.shares, hold_s, situation.rear_path, now_s
            )
            return settle(decision if isinstance(sent, Advice) else None, sent)
        return self._repeat(situation, decision) if self.dispatcher.owes_repeat(train, now_s) else []

    def _settle(
        self, situation: Situation, ahead: Neighbour | None, decision: Decision | None, output: Output
    ) -> list[Output]:
        train = situation.train
        self.coordinator.settle(situation, decision)
        self.learner.advised(train, decision, situation.now_s)
        self.forecaster.advised(train, situation.habits, decision)
        if ahead and headways.overlaps(train, ahead) and not (train.doubt or ahead.train.doubt):
            return [
                output,
                troubled(
                    Trouble.OVERLAP, train.id, cause=f"with {ahead.train.id}; is `track` or `in_service` missing?"
                ),
            ]
        return [output]

    def _repeat(self, situation: Situation, decision: Decision) -> list[Output]:
        train, habits = situation.train, situation.habits
        self.dispatcher.back_off(train.id)
        movement = decision.movement if train.speed_mps == 0 else predict(self.basis, train, habits, decision)
        if movement is None or not (
            train.at_platform or (habits.follows and train.under_way and not (train.suspect or train.noisy))
        ):
            return []
        sent = self.dispatcher.issue(
            train,
            decision,
            movement,
            habits.shares,
            situation.hold_s,
            situation.rear_path,
            situation.now_s,
            repeats=True,
        )
        if isinstance(sent, Advice):
            return [sent]
        self.coordinator.unsettle(train.id)
        return []
