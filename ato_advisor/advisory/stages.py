"""The six stages for one line, and the way of one train through them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ato_advisor.advisory.adapt.learner import Learner
from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decide.decider import Decider
from ato_advisor.advisory.decide.reviews import TRAIN_AHEAD
from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.health import NEW_FAULT, faults_of
from ato_advisor.advisory.estimate.neighbours import neighbours_of
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import Reading, Screen
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecast.clearance import clearance_of
from ato_advisor.advisory.forecast.expectation import Expectation
from ato_advisor.advisory.forecast.forecaster import Forecaster
from ato_advisor.advisory.guard.dispatcher import Dispatcher
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.advisory.regulate.regulator import Regulator
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.advisory.regulate.working_timetable import WorkingTimetable
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.model import Conditions, Fit
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import track_of
from protocols import Advice, CommandResult
from protocols.messages import Report

Output = Advice | CommandResult | Event


class Stages:
    def __init__(
        self,
        line: Line,
        plans: Sequence[Plan],
        orders: Orders,
        advising: bool = True,
        old: "Stages | None" = None,
        same_track: bool = False,
    ) -> None:
        """What `old` has sent carries over, and on the same track what it has learnt."""
        timetable = WorkingTimetable(line, plans)
        self.screen, self.fleet = Screen(line, timetable.routes_of), Fleet(len(line.stations))
        self.learner: Learner = Learner(line, plans[0], self.fleet, old.learner if old and same_track else None)
        conditions = replace(
            orders.conditions(line.layout, plans[0].conditions.fleet),
            extra_auxiliary_w=self.learner.auxiliaries.extra_w,
        )
        self.context = PlanningContext(line, plans[0], conditions, self.learner.identification.identified)
        self.regulator = Regulator(timetable, orders, self.fleet, self.context, self.learner.departures.dwells)
        self.regulator.advising = advising
        self.forecaster = Forecaster(self.context, self.fleet, self.regulator, self.learner.departures)
        self.decider = Decider(self.forecaster)
        self.dispatcher: Dispatcher = Dispatcher(self.context, old.dispatcher if old else None)

    def conditions(self, fleet: Fit) -> Conditions:
        ordered = self.regulator.orders.conditions(self.context.line.layout, fleet)
        return replace(ordered, extra_auxiliary_w=self.learner.auxiliaries.extra_w)

    def rebase(self, plan: Plan, now_s: float) -> None:
        """On that plan, and on the orders now in force."""
        old, conditions = self.context, self.conditions(plan.conditions.fleet)
        if plan is not old.plan or conditions != old.conditions:
            self.context = PlanningContext(old.line, plan, conditions, self.learner.identification.identified, old)
            self.learner.budget.replan(plan.day.prices)
            self.regulator.rebase(self.context)
            self.decider.forget_prices()
            self.dispatcher.rebase(self.context)
        self.forecaster.rebase(self.context, now_s)

    def forget(self, name: str) -> None:
        for stage in (
            self.screen,
            self.fleet,
            self.regulator,
            self.learner,
            self.forecaster,
            self.decider,
            self.dispatcher,
        ):
            stage.forget(name)

    def unsettle(self, name: str) -> None:
        """The train gets fresh advice at its next report."""
        if name in self.fleet.slots:
            self.decider.order(name)
            self.fleet.review_now(name)

    def admit(self, report: Report, on_trip: Callable[[str], bool | None], now_s: float) -> Reading | Event:
        """Screens a report and shows it to the guard, which may make it notable."""
        place_m = self.screen.plausible(report, on_trip)
        reading = place_m if isinstance(place_m, Event) else self.screen.admit(report, place_m, now_s)
        if isinstance(reading, Reading) and self.dispatcher.see(
            reading, report.train_id in self.regulator.orders.holds
        ):
            return reading._replace(notable=True)
        return reading

    def follow(self, name: str, reading: Reading | None, now_s: float) -> tuple[TrainState, Expectation, list[Output]]:
        """The first four stages. Without a reading, it is an order that calls for this."""
        context, line = self.context, self.context.line
        if reading:
            if math.isnan(reading.gone_m):
                self.regulator.trips.restart(reading)
            report = reading.report
            train_type = line.type_number(report.train_type) if report.train_type else None
            self.fleet.declare(report, track_of(reading.sign) if report.track is None else report.track, train_type)
        train, target, events = self.regulator.follow(self.fleet.state(name), reading, now_s)
        if train.evidence & NEW_FAULT:
            events += faults_of(train, train.evidence)
        takes = train.declared.takes or line.ato.takes
        events += self.learner.observe(context, train, target, takes, self.decider.decision(name))
        estimate = self.learner.estimate(context, train)
        self.decider.note(train, target, estimate)
        return train, self.forecaster.follow(train, target, estimate, self.decider.decision(name)), [*events]

    def attend(self, name: str, reading: Reading | None, now_s: float) -> list[Output]:
        train, expected, outputs = self.follow(name, reading, now_s)
        target, guard = expected.target, self.dispatcher
        owed = guard.owes_repeat(name, now_s)
        if owed:
            guard.back_off(name, now_s)
        if target and expected.estimate.ato.advised and self._may_be_advised(train, target.held_until_s, now_s):
            outputs += self._advise(train, target, expected, owed, now_s)
        outputs += self._bind(train, target, now_s)
        self.fleet.attended(name, min(self.regulator.trips.match_s(name), self.decider.wake_s(name)))
        return outputs

    def _may_be_advised(self, train: TrainState, held_until_s: float | None, now_s: float) -> bool:
        if held_until_s is None:
            return not train.doubt
        if train.at_platform:  # orders end by the advisor's tick, which a train's own clock may be ahead of
            return now_s < held_until_s
        return not self.dispatcher.inhibits[train.id].must_hold(train)

    def bind(self, name: str, now_s: float) -> list[Output]:
        """For a train that has not just reported."""
        if name not in self.fleet.slots:
            until_s = self.regulator.orders.held_until_s(name)
            advice = self.dispatcher.keep_held(name, None, until_s, now_s) if until_s else None
            return [advice] if advice else []
        train = self.fleet.state(name)
        return self._bind(train, next(self.regulator.targets(train), None), now_s)

    def _bind(self, train: TrainState, target: Target | None, now_s: float) -> list[Output]:
        """Whatever was or was not decided, the advice that the train has must agree with its orders."""
        until_s = self.regulator.orders.held_until_s(train.id)
        advice = None if until_s is None else self.dispatcher.keep_held(train.id, train, until_s, now_s)
        if advice is None and (advice := self.dispatcher.tidy(train, target, until_s is not None, now_s)):
            self.unsettle(train.id)
        return [advice] if advice else []

    def _advise(
        self, train: TrainState, target: Target, expected: Expectation, owed: bool, now_s: float
    ) -> list[Output]:
        estimate, old, review = (
            expected.estimate,
            self.decider.decision(train.id),
            self.decider.due(train, target, expected, now_s),
        )
        moving_soundly = train.speed_mps and train.state != states.LEAVING and not (train.suspect or train.noisy)
        repeats = owed and old and (train.at_platform or (estimate.drives_as.revisable and moving_soundly))
        if not (review or repeats):
            return []
        course, budget = estimate.course(train, target), self.learner.budget
        others = neighbours_of(self.context.line, self.fleet, train, course.end_m)
        if (
            review
            and review is not TRAIN_AHEAD
            and (offset_s := self.regulator.headway_offset_s(train, target, [each[:2] for each in others[:2] if each]))
        ):
            target = target._replace(headway_offset_s=offset_s)
        clearance = clearance_of(self.forecaster.paths, train, course, others, now_s)
        # A train without a trip is in no budget, and could never work off its opening margin.
        prices = budget.planned if target.source == "usual" else budget.prices
        situation = Situation(
            self.context, train, target, estimate, course, clearance, self.learner.departures, prices, old, now_s
        )
        decision: Decision | None = None
        sent: Advice | Event
        try:
            decision = self.decider.review(situation, review, expected) if review else old
            sent = troubled(Trouble.BLOCKED, train.id)
        except NoRunError as error:
            sent = troubled(Trouble.NO_RUN, train.id, cause=str(error))
        if decision and old and decision.instruction is old.instruction:
            return self._repeat(situation, decision, expected) if repeats else []
        if decision:
            sent = self.dispatcher.issue(train, decision, estimate.shares, clearance, now_s)
        decision = decision if isinstance(sent, Advice) else None
        self.decider.settle(situation, decision)
        self.learner.advised(train, decision, now_s)
        self.forecaster.advised(train, decision)
        if (ahead := others.ahead) and ahead.overlaps(train) and not (train.doubt or ahead.train.doubt):
            cause = f"with {ahead.train.id}; is `track` or `in_service` missing?"
            return [sent, troubled(Trouble.OVERLAP, train.id, cause=cause)]
        return [sent]

    def _repeat(self, situation: Situation, decision: Decision, expected: Expectation) -> list[Output]:
        train, target = situation.train, situation.target
        run = expected.rest_of_run(train, target, decision) if train.speed_mps else decision.trajectory
        if run is None:
            return []
        left = decision._replace(instruction=decision.instruction._replace(trajectory=run), target=target)
        sent = self.dispatcher.issue(
            train, left, situation.estimate.shares, situation.clearance, situation.now_s, repeats=True
        )
        if isinstance(sent, Advice):
            return [sent]
        self.unsettle(train.id)
        return []
