"""Owns each train's decision in force, and knows when that is due a review."""

import math
from dataclasses import dataclass, replace

from ato_advisor.advisory.decide import reviews
from ato_advisor.advisory.decide.choice import choose
from ato_advisor.advisory.decide.reviews import QUIET_S, Review, next_review
from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.decision import Decision, PriceTable, TrainEstimate
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import UNDER_WAY_MPS
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.forecast.expectation import Expectation
from ato_advisor.advisory.forecast.forecaster import Forecaster
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.phases import BRAKING, COASTING
from ato_advisor.motion.profiles import MIN_MODE_S
from ato_advisor.motion.trajectory import Trajectory
from protocols.messages import Takes

RETRY_S = 3.0  # after there was no advice to give
_IGNORED_QUIET_S = 15.0
_IN_HAND_S, _SOONEST_LOOK_S = (30.0, 12.0, 0.0), 3.0  # behind the train ahead
_LATE_S, _EARLY_S = 1.0, 1.5  # by which an arrival has to drift
_UNSURE = 0.005  # of the time to go: a long coast is not predicted to the second
_LAST_CORRECTION_S = 20.0  # before the arrival
_SHUNT_M, _STOPPING_M, _ON_THE_MARK_M = 250.0, 15.0, 0.5
_SOON_S = 4.0
_AFRESH = states.TAKES_TRIP | states.COMES_TO_REST | states.TRUST_CHANGES


@dataclass(slots=True)
class _Agenda:
    takes: Takes
    newcomer: bool  # a first report is always answered
    decision: Decision | None = None
    decided_s: float = -math.inf
    aim_s: float = math.inf  # the arrival that was last accepted
    review: Review = reviews.NO_DECISION
    review_s: float = -math.inf
    look_ahead_s: float = math.inf
    paused_until_s: float = -math.inf
    ordered: bool = False  # an order calls for new advice at once
    table: PriceTable | None = None


def _pause_s(own: _Agenda, train: TrainState, target: Target, estimate: TrainEstimate, now_s: float) -> float:
    """For how long a train between platforms is to be left alone."""
    old, left_m = own.decision, estimate.ato.model.line.stop_m(target.leg[1], train.sign) - train.distance_m
    if train.state == states.LEAVING and (train.speed_mps < UNDER_WAY_MPS or now_s < target.earliest_depart_s):
        return 2.0 if not own.ordered else 0.5  # it may only be drawing up to the mark
    if left_m < _ON_THE_MARK_M or (target.is_shunt and left_m < _SHUNT_M and not own.newcomer):
        return 5.0
    if not estimate.ato.revisable:
        rerouted = (
            old.target.leg[1] != target.leg[1] or (own.ordered and old.provisional)
            if old
            else own.newcomer or own.ordered
        )
        return 0.0 if rerouted else math.inf
    if train.noisy and train.speed_mps:
        return 0.0 if own.ordered and old else 5.0
    return 0.5 if train.suspect and old and not own.ordered else 0.0


def _on_the_way(own: _Agenda, old: Decision, train: TrainState, expected: Expectation, now_s: float) -> Review | None:
    going, settled = expected.trajectory or old.trajectory, now_s - own.decided_s
    if expected.lost and settled >= QUIET_S:
        left_m = old.trajectory.run.grid.item(0, -1) - train.distance_m
        if left_m > _STOPPING_M and train.speed_mps**2 < left_m * old.trajectory.run.train.decel_mps2:
            return reviews.NO_DECISION
    drift_s, to_go_s = going.arrive_s - own.aim_s, going.arrive_s - now_s
    if to_go_s < _LAST_CORRECTION_S and not old.eased:
        own.review_s = math.inf
        return None
    mode, since_m = old.trajectory.mode_at(train.distance_m)
    noise_s = 2 * (train.noise_mps * to_go_s + train.noise_m) / max(train.speed_mps, 5.0)
    drifted = drift_s > _LATE_S + _UNSURE * to_go_s + noise_s or (
        drift_s < -_EARLY_S - noise_s and mode not in (COASTING, BRAKING)
    )
    if not (drifted or now_s >= own.review_s):
        return None
    waits_s = (QUIET_S if expected.estimate.follows else _IGNORED_QUIET_S) - settled
    waits_s = max(
        waits_s,
        MIN_MODE_S - (train.distance_m - since_m) / train.speed_mps,
        train.speed_mps < UNDER_WAY_MPS and not old.eased,
    )
    if waits_s > 0:  # the train has only just been advised, or has only just changed its mode
        own.review, own.review_s = (reviews.DRIFT if now_s < own.review_s else own.review), now_s + waits_s
        return None
    return reviews.DRIFT if drifted else own.review


def _look_ahead(own: _Agenda, situation: Situation, run: Trajectory) -> bool:
    """Whether the run keeps clear of the train ahead. The more time it has in hand, the later it is looked at again."""
    clearance, from_s = situation.clearance, situation.train.time_s
    in_hand_s = next((s for s in _IN_HAND_S if not clearance or clearance.allows(run, from_s, s)), None)
    own.look_ahead_s = situation.now_s + max(in_hand_s or 0.0, _SOONEST_LOOK_S)
    return in_hand_s is not None


class Decider:
    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, self._agendas = forecaster, dict[str, _Agenda]()

    def forget(self, name: str) -> None:
        self._agendas.pop(name, None)

    def decision(self, name: str) -> Decision | None:
        own = self._agendas.get(name)
        return own.decision if own else None

    def order(self, name: str) -> None:
        """Its decision no longer counts."""
        self._agendas[name].ordered = True

    def forget_prices(self) -> None:
        for own in self._agendas.values():
            own.table = None

    def wake_s(self, name: str) -> float:
        own = self._agendas[name]
        return max(-math.inf if own.ordered else min(own.review_s, own.look_ahead_s), own.paused_until_s)

    def note(self, train: TrainState, target: Target | None, estimate: TrainEstimate) -> None:
        """Takes in an arrival, a readiness, a departure or a new target."""
        own, evidence, takes = self._agendas.get(train.id), train.evidence, estimate.ato.takes
        if own is None or evidence & _AFRESH or own.takes != takes or target is None:
            own = self._agendas[train.id] = _Agenda(takes, newcomer=own is None)
        own.paused_until_s = math.inf  # unless it turns out to be advised
        if target is None:
            return
        if own.decision and own.decision.target.times_s != target.times_s:
            comes_due = train.at_platform and own.decision.leave_s >= target.earliest_depart_s
            own.review, own.review_s, own.ordered = reviews.NEW_TARGET, -math.inf, own.ordered or not comes_due
        if evidence & (states.MOVES_OFF | states.MOVES_ON) and (old := own.decision):
            own.review_s, own.review, own.decided_s = *reviews.after_moving_off(old, train.time_s), -math.inf
            if evidence & states.MOVES_ON or abs((train.departed_s or 0.0) - old.trajectory.start_s) > _LATE_S:
                own.look_ahead_s = train.time_s + 2
        elif evidence & states.STAYS_STOPPED or (
            evidence & states.GETS_READY and train.time_s > target.earliest_depart_s - _SOON_S
        ):
            own.review, own.review_s = reviews.READY, -math.inf

    def due(self, train: TrainState, target: Target, expected: Expectation, now_s: float) -> Review | None:
        own = self._agendas[train.id]
        pause_s = 0.0 if train.at_platform else _pause_s(own, train, target, expected.estimate, now_s)
        own.paused_until_s, old = now_s + pause_s if pause_s else -math.inf, own.decision
        if pause_s:
            return None
        if own.ordered or (old and old.target.leg[1] != target.leg[1]):
            return reviews.ORDER
        if old is None:
            early = (
                train.at_platform
                and now_s < max(target.boarded_s(train.arrived_s) - 15, target.earliest_depart_s - 6)
                and train.ready_s is None
            )
            return None if now_s < own.review_s else reviews.EARLY if early else reviews.NO_DECISION
        if train.speed_mps and (review := _on_the_way(own, old, train, expected, now_s)):
            return review
        if not train.speed_mps and (now_s >= own.review_s or own.decided_s < train.since_s):
            return own.review
        return reviews.TRAIN_AHEAD if now_s >= own.look_ahead_s else None

    def review(self, situation: Situation, review: Review, expected: Expectation) -> Decision | None:
        """It may be the decision that the train has. None if there is none to give. May raise `NoRunError`."""
        train, now_s, own, old = situation.train, situation.now_s, self._agendas[situation.train.id], situation.old
        clear = old and (old.provisional or _look_ahead(own, situation, expected.trajectory or old.trajectory))
        if old and clear and review is reviews.TRAIN_AHEAD:
            return old
        if (
            old
            and not situation.estimate.ato.revisable
            and train.reported_mps > 0
            and situation.has_come_due
            and not review.afresh
        ):
            return old  # it may be moving off, and has then fixed what it was told

        def pricing(from_s: int, distance_m: Floats) -> PriceTable:
            table = own.table
            if not (
                table
                and now_s - table.made_s <= review.prices_last_s
                and table.stride_s <= review.stride_s
                and 0 <= from_s - table.from_s <= table.watts.shape[1] - len(distance_m) + 3
            ):
                table = own.table = self._forecaster.prices(train, from_s, distance_m, review.stride_s, now_s)
            return table

        going = None
        if old and train.speed_mps and situation.estimate.follows and not review.afresh:
            going = (
                expected.rest_of_run(train, situation.target, old)
                if expected.trajectory is None or expected.trajectory.start_s != train.time_s
                else expected.trajectory
            )
        decision = choose(
            replace(situation, old=None) if review.afresh and not train.speed_mps else situation,
            review,
            pricing,
            going,
            own.aim_s,
        )
        if decision and old and decision.instruction is old.instruction:
            own.decision, own.aim_s = decision._replace(target=situation.target), (going or old.trajectory).arrive_s
            own.review_s, own.review = next_review(situation, decision)
        return decision

    def settle(self, situation: Situation, decision: Decision | None) -> None:
        """What became of a review that changed the decision: the one that went out, or none."""
        own, now_s = self._agendas[situation.train.id], situation.now_s
        own.decision, own.decided_s, own.ordered, own.newcomer = decision, now_s, False, False
        own.review_s, own.review = (
            next_review(situation, decision) if decision else (now_s + RETRY_S, reviews.NO_DECISION)
        )
        own.aim_s, own.look_ahead_s = decision.trajectory.arrive_s if decision else math.inf, math.inf
        if decision:
            _look_ahead(own, situation, decision.trajectory)
