"""When a train's advice is thought over, and by which method."""

import math
from dataclasses import dataclass, replace

from ato_advisor.advisory.choosing import departure, midrun, options
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.forecasting.forecaster import Forecaster, Outlook
from ato_advisor.advisory.forecasting.rest_of_run import predict
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.states import Evidence, State
from ato_advisor.advisory.tracking.tracker import Update
from ato_advisor.advisory.tracking.train import UNDER_WAY_MPS, Train
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.phases import BRAKING, COASTING
from ato_advisor.motion.profiles import MIN_MODE_S
from ato_advisor.planning.dayplan import LATENESS_SHARE
from protocols.messages import Takes

RETRY_S = 3.0  # after there was no advice to give
_QUIET_S = 4.0  # after advice, the train is left to take it up
_IGNORED_QUIET_S = 15.0
_LOOK_AHEAD_EVERY_S = 3.0
_EASED_REVIEW_S = 6.0
_STANDING_REVIEW_S = 10.0  # between stations, where the arrival slips with every second
_LATE_S, _EARLY_S = 1.0, 1.5  # an arrival that drifts by more than these is thought over
_NOT_WORTH_A_BURST_S = 3.0
_UNSURE = 0.005  # of the time to go: a long coast is not predicted to the second
_LAST_CORRECTION_S = 20.0  # before the arrival
_REVIEWS_BEFORE_ARRIVAL_S = (65.0, 40.0)  # before the softest braking would begin, and before the hardest
_SHUNT_M = 250.0
_STOPPING = frozenset((Evidence.STOPS, Evidence.STOPS_AGAIN, Evidence.NEVER_LEFT))


@dataclass(slots=True)
class _Agenda:
    decision: Decision | None = None
    drift_s: float = 0.0  # of its arrival, which was thought over and accepted
    table: PriceTable | None = None
    decided_s: float = -math.inf
    review_s: float = -math.inf  # when to think again though nothing has changed
    clearance_s: float = -math.inf  # when to look at the train ahead again
    doubted: bool = False
    takes: Takes = "phases"
    newcomer: bool = False  # a first report is always answered
    unsettled: bool = False  # an order calls for new advice at once


def _platform_review_s(situation: Situation, decision: Decision) -> float:
    """Just before the train could first leave, and just before it is told to, the others' moves are best known."""
    now_s, ready = situation.now_s, situation.train.ready_s is not None
    depart_s = decision.movement.start_s - decision.start_lag_s
    if situation.hold_s is not None:
        return now_s + 30.0
    by_level = situation.habits.takes == "levels"
    if not (situation.coordinating or by_level):
        return max(depart_s, now_s) + 20.0
    if now_s < situation.soonest_s - 4:
        return situation.soonest_s - 2
    if depart_s > now_s + 5:
        return depart_s - 2
    if ready:
        return max(depart_s, now_s) + 2 + 2 * decision.start_lag_s
    if depart_s > now_s + 1:
        return depart_s
    return now_s + (15.0 if decision.punctual and not by_level else 2.0)


def _next_review_s(situation: Situation, decision: Decision, arrive_s: float) -> float:
    train, now_s = situation.train, situation.now_s
    if decision.eased and not (train.at_platform and situation.hold_s is not None):
        return now_s + _EASED_REVIEW_S
    if train.at_platform:
        return _platform_review_s(situation, decision)
    if train.speed_mps == 0:
        return now_s + _STANDING_REVIEW_S
    # Where the price of power never changes, there is nothing to look at again.
    return (
        _running_review_s(arrive_s, now_s) if situation.coordinating and not situation.basis.pricer.blind else math.inf
    )


def _running_review_s(arrive_s: float, now_s: float) -> float:
    reviews_s = [arrive_s - before_s for before_s in _REVIEWS_BEFORE_ARRIVAL_S]
    return min((review_s for review_s in reviews_s if review_s > now_s + _QUIET_S), default=math.inf)


def _restart_s(situation: Situation) -> float:
    """Outside a platform: not before the train was due to leave the last one, or is wanted at its first."""
    train = situation.train
    if train.stop > 0:
        return max(situation.now_s, train.duty.departure_s(train.stop - 1))
    return max(situation.now_s, situation.planned_s - 1.5 * situation.course.coarse_fastest.time_s)


def _dear_for_a_second_or_two(situation: Situation, new: Decision | None, going: Movement) -> bool:
    """Whether a coasting train would have to pull hard, late in its run, to win back very little."""
    if new is None or going.arrive_s > situation.planned_s + _NOT_WORTH_A_BURST_S:
        return False
    usual_w = situation.basis.plan.day.prices.late_w / LATENESS_SHARE
    return new.movement.profile.run.energy_j("wheel") > 2 * usual_w * (going.arrive_s - new.movement.arrive_s)


class Coordinator:
    def __init__(self) -> None:
        self._agendas: dict[str, _Agenda] = {}

    def forget(self, train_id: str) -> None:
        self._agendas.pop(train_id, None)

    def decision(self, train_id: str) -> Decision | None:
        own = self._agendas.get(train_id)
        return own.decision if own else None

    def unsettle(self, train_id: str) -> None:
        self._agendas[train_id].unsettled = True

    def forget_prices(self) -> None:
        for own in self._agendas.values():
            own.table = None

    def power_prices(
        self,
        forecaster: Forecaster,
        train: Train,
        now_s: float,
        from_s: int,
        path_m: Floats,
        age_s: float,
    ) -> PriceTable:
        """A recent table is reused."""
        own = self._agendas[train.id]
        old = own.table
        if (
            old is None
            or now_s - old.made_s > age_s
            or not 0 <= from_s - old.from_s <= old.watts.shape[1] - len(path_m) + 3
        ):
            old = own.table = forecaster.prices(train, from_s, path_m, now_s)
        return old

    def note(self, update: Update, takes: Takes) -> None:
        """Takes in an arrival, a readiness or a departure."""
        train, evidence, own = update.train, update.evidence, self._agendas.get(update.train.id)
        stopped = bool(evidence) and not _STOPPING.isdisjoint(evidence)
        if own is None or update.afresh or stopped or (own.doubted, own.takes) != (bool(train.doubt), takes):
            self._agendas[train.id] = _Agenda(doubted=bool(train.doubt), takes=takes, newcomer=own is None)
        elif not evidence:
            return
        elif Evidence.MOVES_OFF in evidence or Evidence.MOVES_ON in evidence:
            own.review_s = (
                _running_review_s(own.decision.movement.arrive_s, train.time_s) if own.decision else -math.inf
            )
            own.decided_s, own.clearance_s = -math.inf, train.time_s + 2  # it may have left late
        elif Evidence.STAYS_STOPPED in evidence or (
            Evidence.GETS_READY in evidence and train.time_s > train.duty.departure_s(train.stop) - 4
        ):
            own.review_s = -math.inf

    def is_due(self, train: Train, outlook: Outlook, left_m: float, now_s: float) -> bool:
        """Whether a report needs thought. Most do not, so this is cheap."""
        own = self._agendas[train.id]
        if train.state is State.LEAVING and (
            train.speed_mps < UNDER_WAY_MPS or now_s < train.duty.departure_s(train.stop - 1)
        ):
            return False  # it may only be drawing up to the mark
        if own.takes != "phases" and not train.at_platform:
            if own.decision is None:
                return own.newcomer or own.unsettled
            return own.decision.target != train.target or (own.unsettled and own.decision.provisional)
        if train.noisy and train.speed_mps:
            return own.unsettled and own.decision is not None
        if train.stop == 0 and left_m < _SHUNT_M and not (own.newcomer or train.at_platform):
            return False  # a shunt to a trip's first platform gains nothing from advice
        if own.decision is None:
            return own.unsettled or now_s >= own.review_s
        moved_on = own.decision.target != train.target
        return own.unsettled or outlook.strayed or moved_on or now_s >= min(own.review_s, own.clearance_s)

    def think(self, situation: Situation, outlook: Outlook) -> Decision | None:
        """It may be the decision that the train has. None if there is none to give. May raise `NoRunError`."""
        own = self._agendas[situation.train.id]
        if not situation.train.at_platform:
            return self._running(own, situation, outlook)
        if self._blocked(own, situation, outlook) or own.unsettled or situation.now_s >= own.review_s:
            decision = departure.decide(replace(situation, old=None) if own.unsettled else situation)
            if decision is not None and decision is own.decision:
                own.review_s = _next_review_s(situation, decision, decision.movement.arrive_s)
            return decision
        return own.decision

    def settle(self, situation: Situation, decision: Decision | None) -> None:
        """What became of its thought: the decision that went out, or none."""
        own, now_s = self._agendas[situation.train.id], situation.now_s
        own.decision, own.drift_s, own.decided_s = decision, 0.0, now_s
        own.unsettled = own.newcomer = False
        own.review_s = _next_review_s(situation, decision, decision.movement.arrive_s) if decision else now_s + RETRY_S

    @staticmethod
    def _blocked(own: _Agenda, situation: Situation, outlook: Outlook) -> bool:
        if situation.now_s < own.clearance_s:
            return False
        own.clearance_s = situation.now_s + (_LOOK_AHEAD_EVERY_S if situation.leader else 10 * _LOOK_AHEAD_EVERY_S)
        if own.decision and own.decision.provisional:
            return False
        return outlook.expected is not None and not situation.is_clear(outlook.expected)

    def _running(self, own: _Agenda, situation: Situation, outlook: Outlook) -> Decision | None:
        train, now_s, old = situation.train, situation.now_s, own.decision
        left_m = situation.course.end_m - train.distance_m
        start_s = train.time_s if train.speed_mps else _restart_s(situation)
        if own.takes != "phases":
            return options.under_way(situation, start_s)
        if old is None or own.unsettled or old.target != train.target:
            return midrun.punctual(situation, start_s)
        if train.suspect:
            own.clearance_s = now_s + 1
            return old
        if train.speed_mps == 0:
            fresh = own.decided_s >= train.since_s and now_s < own.review_s
            return old if fresh and not self._blocked(own, situation, outlook) else midrun.punctual(situation, start_s)
        braking_in = train.speed_mps**2 > left_m * situation.course.train.decel_mps2 or left_m < 15
        if outlook.lost and not braking_in and now_s - own.decided_s >= _QUIET_S:
            return midrun.punctual(situation, start_s)
        if self._blocked(own, situation, outlook):
            return midrun.punctual(situation, start_s)
        return self._corrected(own, situation, old, outlook.expected or old.movement)

    @staticmethod
    def _corrected(own: _Agenda, situation: Situation, old: Decision, going: Movement) -> Decision | None:
        train, now_s, follows = situation.train, situation.now_s, situation.habits.follows
        mode, since_m = old.mode_at(train.distance_m)
        aim_s = old.movement.arrive_s + own.drift_s
        drift_s, to_go_s = going.arrive_s - aim_s, going.arrive_s - now_s
        noise_s = 2 * (train.noise_mps * to_go_s + train.noise_m) / max(train.speed_mps, 5.0)
        drifted = drift_s > _LATE_S + _UNSURE * to_go_s + noise_s or (
            drift_s < -_EARLY_S - noise_s and mode not in (COASTING, BRAKING)
        )
        due = now_s >= own.review_s and (old.eased or situation.coordinating)
        if now_s >= own.review_s and not due:
            own.review_s = math.inf
        if to_go_s < _LAST_CORRECTION_S and not old.eased:
            own.review_s = math.inf
            return old
        if not (due or drifted):
            return old
        quiet_s = _QUIET_S if follows else _IGNORED_QUIET_S
        settling = train.distance_m - since_m < MIN_MODE_S * train.speed_mps or now_s - own.decided_s < quiet_s
        if settling or (train.speed_mps < UNDER_WAY_MPS and not old.eased):
            own.clearance_s = min(own.clearance_s, now_s + 1)  # looks again soon
            return old
        if old.eased or not situation.coordinating or not follows:
            new = midrun.punctual(situation, train.time_s)
            same = new is not None and abs(new.movement.arrive_s - going.arrive_s) < (2.0 if old.eased else 0.7)
            same = same or (mode == COASTING and not old.eased and _dear_for_a_second_or_two(situation, new, going))
            if not same or not follows or (old.eased and not situation.is_clear(going)):
                return new
        else:
            going = predict(situation.basis, train, situation.habits, old) or going
            new = midrun.priced(situation, old, aim_s, going, wide=due and not drifted)
            if new is not old:
                return new
        own.drift_s = going.arrive_s - old.movement.arrive_s
        own.review_s = _next_review_s(situation, old, going.arrive_s)
        return old
