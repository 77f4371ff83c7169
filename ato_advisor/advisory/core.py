"""The advisor: the one entry point for the daemon, the simulator and replay."""

import math

from ato_advisor.advisory.choosing import coordinator
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.commands import RejectedError, carry_out
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecasting.paths import HORIZON_S, Outlook
from ato_advisor.advisory.forecasting.power import Flow, as_message, expected_flow
from ato_advisor.advisory.forecasting.rest_of_run import predict
from ato_advisor.advisory.guarding import issuing
from ato_advisor.advisory.guarding.guard import Guard
from ato_advisor.advisory.orders import Orders
from ato_advisor.advisory.tracking.tracker import STALE_S, Step
from ato_advisor.advisory.tracking.train import Decision, Movement, TrainState
from ato_advisor.advisory.world import World
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import track_of
from protocols import Advice, Command, CommandResult, PositionReport, PowerForecast

Output = Advice | CommandResult | Event

_RETRY_S = 3.0  # after there was no advice to give
_REPEAT_S = (2.0, 16.0)  # the first and the longest wait before advice that is not acknowledged is sent again
_RENEW_S = 8.0  # before advice expires
_REMEMBERED_COMMANDS = 1000
_SOC_STEP_S = 5


class Advisor:
    def __init__(self, line: Line, plan: Plan) -> None:
        self._answers: dict[str, tuple[Command, CommandResult]] = {}
        self._soc_s = self._ticked_s = -math.inf
        self._begin(World(line, plan))

    def _begin(self, world: World) -> None:
        self.world, self._outlook = world, Outlook(world)
        self._remodel()

    def on_report(self, report: PositionReport, now_s: float) -> list[Output]:
        world = self.world
        if trouble := world.tracker.screen(report, now_s):
            return [troubled(trouble, report.train_id, seq=report.seq)]
        train, step = world.tracker.update(report, world.fleet)
        if train is None:
            self._outlook.roster_changed()
            return []
        if step is not Step.UNCHANGED:
            self._note(train, step)
        if train.finished:
            return []
        self._learn(train)
        return self._advise(train, max(now_s, report.time_s))

    def on_command(self, command: Command, now_s: float) -> list[Output]:
        """The answer comes first, then new advice for each train that the command concerns."""
        if command.id in self._answers:
            earlier, result = self._answers[command.id]
            if earlier != command:
                result = CommandResult(id=command.id, accepted=False, reason="the id was used for another command")
            return [result]
        try:
            result = CommandResult(id=command.id, accepted=True, reason=carry_out(self.world, command, now_s))
        except RejectedError as error:
            return [CommandResult(id=command.id, accepted=False, reason=str(error))]
        self._answers[command.id] = command, result
        if len(self._answers) > _REMEMBERED_COMMANDS:
            del self._answers[next(iter(self._answers))]
        if train := self.world.tracker.trains.get(getattr(command, "train_id", "")):
            train.unsettled = train.unsettled or train.at_platform or command.kind == "skip_stop"
            train.impeded = True
            self._outlook.changed(train.id)
        return [result, *self._orders_changed(now_s)]

    def on_tick(self, now_s: float) -> list[Output]:
        """To be called about once a second."""
        if now_s < self._ticked_s - STALE_S:  # a simulator has started again, and should get the same advice again
            fresh = World(self.world.line, self.world.plan)
            fresh.orders = self.world.orders
            self._begin(fresh)
        world, self._ticked_s = self.world, now_s
        outputs: list[Output] = []
        for train in world.tracker.drop_silent(now_s):
            self._outlook.roster_changed()
            if not world.tracker.at_end(train):
                outputs.append(troubled(Trouble.STALE, train.id))
        if world.orders.expire(now_s):
            outputs += self._orders_changed(now_s)
        if len(world.soc) and abs(now_s - self._soc_s) >= _SOC_STEP_S:
            world.soc, self._soc_s = self.flow(now_s, _SOC_STEP_S).flows.soc[-1].copy(), now_s
        return outputs

    def adopt(self, plan: Plan) -> None:
        """Swaps in a newer plan for the same timetable. Advice that was given stands until it is next thought over."""
        if plan.day.trips != self.world.plan.day.trips:
            raise ValueError("a plan for another timetable cannot be swapped in while trains run")
        self.world.plan = plan
        self._remodel()

    def resume(self, orders: Orders) -> None:
        """Takes up the orders that were in force before a restart, or under another daemon."""
        self.world.orders = orders
        self._remodel()
        self._outlook.all_changed()
        self.readvise()

    def readvise(self) -> None:
        """Each train gets fresh advice at its next report."""
        for train in self.world.tracker.trains.values():
            train.unsettled = True
            train.learner.forgive()

    def flow(self, now_s: float, seconds: int = HORIZON_S) -> Flow:
        return expected_flow(self.world, self._outlook, now_s, seconds)

    def forecast(self, now_s: float, seconds: int = HORIZON_S) -> PowerForecast:
        return as_message(self.world, self.flow(now_s, seconds), now_s)

    def forget(self, train_id: str | None) -> None:
        """The train's next report is taken as its first."""
        self.world.tracker.trains.pop(train_id or "", None)
        self._outlook.all_changed()

    def _remodel(self) -> None:
        self.world.remodel()
        self._guard = Guard(self.world.line, self.world.model.conditions.restrictions)
        self._outlook.all_ageing(self._ticked_s)

    def _orders_changed(self, now_s: float) -> list[Output]:
        world = self.world
        before = set(world.model.conditions.restrictions)
        self._remodel()
        changed = before ^ set(world.model.conditions.restrictions)
        outputs: list[Output] = []
        for train in list(world.tracker.trains.values()):
            train.quote = None
            if not train.finished:
                ends_m = train.report.position_m, world.line.stations[train.leg[1]].position_m
                if any(world.line.concerns(restriction, train.sign, *ends_m) for restriction in changed):
                    train.unsettled = train.impeded = True
                if train.unsettled and now_s - train.report.time_s < _RETRY_S:  # otherwise at its next report
                    outputs += self._advise(train, max(now_s, train.report.time_s))
        return outputs

    def _note(self, train: TrainState, step: Step) -> None:
        """Books an arrival, a readiness or a departure."""
        world, duty = self.world, train.duty
        self._outlook.changed(train.id)
        if step is Step.NEW:
            self._outlook.roster_changed()
        elif step is Step.ARRIVED:
            profiles = world.plan.library.get((duty.trip.stations[duty.stop - 1], duty.trip.stations[duty.stop]))
            if profiles is not None:
                world.budget.arrived(train, float(profiles.runs.time_s[0]))
            if train.learner.samples:
                world.learn_fleet(train.learner.fit)
            train.learner.stopped()
            train.decision = train.expected = train.quote = train.departed_s = None
            train.review_s, train.impeded = -math.inf, train.id in world.orders.holds
        elif step is Step.READY:
            if train.decision and train.report.time_s > duty.departure_s(duty.stop) - 4:
                train.review_s = -math.inf
        elif step is Step.DEPARTED:
            excess_s = train.excess_dwell_s()
            if excess_s is not None and train.arrived_s is not None:
                world.dwells.observe(track_of(train.sign), duty.trip.stations[duty.stop - 1], excess_s)
            world.budget.departed(train, excess_s)
            if train.expected and train.departed_s is not None:
                train.expected = Movement(train.expected.profile, train.departed_s)
            train.review_s = -math.inf
            if train.decision:
                situation = Situation(world, self._outlook, train, train.report.time_s)
                train.review_s = coordinator.next_review_s(situation, train.decision)
                train.decided_s, train.clearance_s = -math.inf, train.report.time_s + 2  # it may have left late

    def _learn(self, train: TrainState) -> None:
        report, world = train.report, self.world
        if report.mass_t is not None:
            train.learner.weighed(report.mass_t * 1e3 / world.line.mass_kg(train.leg))
        if train.at_platform:
            return
        start = train.learner.span(report.time_s, train.distance_m, report.speed_mps)
        short_of_voltage = report.voltage_v is not None and report.voltage_v < 1.02 * world.line.supply.limits.knee_v
        if start and train.decision and start[0] > train.decided_s + 2 and not short_of_voltage:
            course = world.model.course(train.leg, train.learner.fit, (train.distance_m, report.speed_mps))
            train.learner.learn(course.train, course.way, train.decision.movement.profile.phases, start)

    def _advise(self, train: TrainState, now_s: float) -> list[Output]:
        quiet = train.decision is not None and coordinator.is_quiet(train, now_s)
        if quiet and not self._owes_repeat(train, now_s):
            return []
        situation = Situation(self.world, self._outlook, train, now_s)
        was_due = train.unsettled or now_s >= train.review_s or train.decision is not None
        try:
            decision = train.decision if quiet else coordinator.think(situation)
        except NoRunError as error:
            return self._give_up(train, now_s, troubled(Trouble.NO_RUN, train.id, cause=str(error)))
        if decision is None:
            return self._give_up(train, now_s, troubled(Trouble.BLOCKED, train.id)) if was_due else []
        if decision is not train.decision:
            return self._issue(situation, decision)
        if train.at_platform and now_s >= train.review_s:
            train.review_s = coordinator.next_review_s(situation, decision)
        return self._repeat(situation, decision) if self._owes_repeat(train, now_s) else []

    def _give_up(self, train: TrainState, now_s: float, why: Event) -> list[Output]:
        train.decision = train.expected = None
        train.unsettled, train.impeded = False, True
        train.review_s = now_s + _RETRY_S
        self._outlook.changed(train.id)
        return [why]

    def _issue(self, situation: Situation, decision: Decision) -> list[Output]:
        train, now_s = situation.train, situation.now_s
        advice = issuing.compose(situation, decision, decision.movement)
        if cause := issuing.objection(self._guard, situation, advice, decision.movement):
            return self._give_up(train, now_s, troubled(Trouble.REFUSED, train.id, cause=cause))
        train.decision, train.expected, train.advice = decision, decision.movement, advice
        train.decided_s, train.changed_seq, train.repeat_s = now_s, advice.seq, _REPEAT_S[0]
        train.unsettled, train.impeded = False, train.impeded or decision.eased
        train.review_s = coordinator.next_review_s(situation, decision)
        if train.learner.ignores_advice and not train.at_platform:
            train.expected = predict(situation) or train.expected
        self._outlook.changed(train.id)
        return [advice]

    @staticmethod
    def _owes_repeat(train: TrainState, now_s: float) -> bool:
        """Advice may have been lost, or is about to expire while the train still needs it."""
        advice, following = train.advice, train.report.advice_seq
        if advice is None or now_s - advice.issued_s < train.repeat_s:
            return False
        return following is None or following < train.changed_seq or now_s > advice.valid_until_s - _RENEW_S

    def _repeat(self, situation: Situation, decision: Decision) -> list[Output]:
        train = situation.train
        train.repeat_s = min(2 * train.repeat_s, _REPEAT_S[1])
        movement = decision.movement if train.at_platform else predict(situation)
        if movement is None or (train.learner.ignores_advice and not train.at_platform):
            return []
        advice = issuing.compose(situation, decision, movement)
        if issuing.objection(self._guard, situation, advice, movement):
            train.unsettled = True
            return []
        train.advice = advice
        return [advice]
