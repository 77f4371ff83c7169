"""When a train's advice is thought over, and by which method."""

import math

from ato_advisor.advisory.choosing import departure, midrun
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.forecasting.rest_of_run import has_strayed, predict
from ato_advisor.advisory.tracking.train import MOVING_MPS, Decision, Movement, TrainState
from ato_advisor.motion.phases import BRAKING, COASTING
from ato_advisor.motion.profiles import MIN_MODE_S
from ato_advisor.planning.dayplan import LATENESS_SHARE

_QUIET_S = 4.0  # after advice, the train is left to take it up
_IGNORED_QUIET_S = 15.0
_LOOK_AHEAD_EVERY_S = 3.0
_EASED_REVIEW_S = 6.0
_LATE_S, _EARLY_S = 1.0, 1.5  # an arrival that drifts by more than these is thought over
_NOT_WORTH_A_BURST_S = 3.0
_UNSURE = 0.005  # of the time to go: a long coast is not predicted to the second
_LAST_CORRECTION_S = 20.0  # before the arrival
_REVIEWS_BEFORE_ARRIVAL_S = (65.0, 40.0)  # before the softest braking would begin, and before the hardest
_UNDER_WAY_MPS = 2.5  # below it the force is still building up


def _next_platform_review_s(situation: Situation, decision: Decision) -> float:
    """Just before the train could first leave, and just before it is told to, the others' moves are best known."""
    train, now_s, depart_s = situation.train, situation.now_s, decision.movement.start_s
    if train.id in situation.world.orders.holds:
        return now_s + 30.0
    if decision.eased:
        return now_s + _EASED_REVIEW_S
    if not situation.world.coordinating:
        return max(depart_s, now_s) + 20.0
    first_s = situation.world.ready_s(train, now_s, quantile=0.1)
    if now_s < first_s - 4:
        return first_s - 2
    if depart_s > now_s + 5:
        return depart_s - 2
    if depart_s > now_s + 1 or train.ready_s is not None:
        return depart_s + (2 if train.ready_s is not None else 0)
    return now_s + (15.0 if decision.punctual else 2.0)


def _next_running_review_s(situation: Situation, decision: Decision) -> float:
    if decision.eased:
        return situation.now_s + _EASED_REVIEW_S
    reviews_s = [decision.arrive_s - before_s for before_s in _REVIEWS_BEFORE_ARRIVAL_S]
    later_s = [review_s for review_s in reviews_s if review_s > situation.now_s + _QUIET_S]
    return min(later_s) if later_s and situation.world.coordinating else math.inf


def next_review_s(situation: Situation, decision: Decision) -> float:
    if situation.train.at_platform:
        return _next_platform_review_s(situation, decision)
    return _next_running_review_s(situation, decision)


def is_quiet(train: TrainState, now_s: float) -> bool:
    """Whether a report needs no thought. Most do not, so this is cheap."""
    if train.unsettled or now_s >= train.review_s or now_s >= train.clearance_s:
        return False
    return train.at_platform or train.report.speed_mps < _UNDER_WAY_MPS or not has_strayed(train)


def _blocked(situation: Situation) -> bool:
    train = situation.train
    if situation.now_s < train.clearance_s:
        return False
    train.clearance_s = situation.now_s + (_LOOK_AHEAD_EVERY_S if situation.leader else 10 * _LOOK_AHEAD_EVERY_S)
    return train.expected is not None and not situation.is_clear(train.expected)


def _dear_for_a_second_or_two(situation: Situation, new: Decision | None, going: Movement) -> bool:
    """Whether a coasting train would have to pull hard, late in its run, to win back very little."""
    if new is None or going.arrive_s > situation.planned_s + _NOT_WORTH_A_BURST_S:
        return False
    usual_w = situation.world.plan.day.prices.late_w / LATENESS_SHARE
    return new.movement.profile.run.energy_j("wheel") > 2 * usual_w * (going.arrive_s - new.movement.arrive_s)


def _at_platform(situation: Situation) -> Decision | None:
    train = situation.train
    if _blocked(situation) or train.unsettled or situation.now_s >= train.review_s:
        return departure.decide(situation)
    return train.decision


def _running(situation: Situation) -> Decision | None:
    train, now_s, old = situation.train, situation.now_s, situation.train.decision
    report, left_m = train.report, situation.course.end_m - train.distance_m
    start_s = report.time_s if report.speed_mps > MOVING_MPS else now_s
    if left_m < 0.5:
        return old
    if old is None or train.unsettled or old.target != train.target:
        if train.unsettled or old is not None or now_s >= train.review_s:
            return midrun.punctual(situation, start_s)
        train.expected = predict(situation)
        return None
    if has_strayed(train) and (report.speed_mps >= _UNDER_WAY_MPS or now_s - (train.departed_s or 0) > 5):
        going = predict(situation)
        braking_in = report.speed_mps**2 > left_m * situation.course.train.decel_mps2 or left_m < 15
        if going is None and not braking_in and now_s - train.decided_s >= _QUIET_S:
            return midrun.punctual(situation, start_s)
        train.expected = going or train.expected
        situation.outlook.changed(train.id)
    going = train.expected or old.movement
    if _blocked(situation):
        return midrun.punctual(situation, start_s)

    mode, since_m = old.mode_at(train.distance_m)
    drift_s = going.arrive_s - old.arrive_s
    drifted = drift_s > _LATE_S + _UNSURE * (going.arrive_s - now_s) or (
        drift_s < -_EARLY_S and mode not in (COASTING, BRAKING)
    )
    due = now_s >= train.review_s
    if going.arrive_s - now_s < _LAST_CORRECTION_S and not old.eased:
        train.review_s = math.inf
        return old
    if not (due or drifted):
        return old
    quiet_s = _IGNORED_QUIET_S if train.learner.ignores_advice else _QUIET_S
    settling = train.distance_m - since_m < MIN_MODE_S * report.speed_mps or now_s - train.decided_s < quiet_s
    if settling or (report.speed_mps < _UNDER_WAY_MPS and not old.eased):
        train.clearance_s = min(train.clearance_s, now_s + 1)  # looks again soon
        return old
    if old.eased or not situation.world.coordinating or train.learner.ignores_advice:
        new = midrun.punctual(situation, start_s)
        same = new is not None and abs(new.movement.arrive_s - going.arrive_s) < (2.0 if old.eased else 0.7)
        same = same or (mode == COASTING and not old.eased and _dear_for_a_second_or_two(situation, new, going))
        if not same or train.learner.ignores_advice or (old.eased and not situation.is_clear(going)):
            return new
    else:
        going = predict(situation) or going
        new = midrun.priced(situation, old, going, wide=due and not drifted)
        if new is not old:
            return new
    old.drift_s = going.arrive_s - old.movement.arrive_s
    train.review_s = next_review_s(situation, old)
    return old


def think(situation: Situation) -> Decision | None:
    """The train's decision, which may be the one it has. None if there is none to give. May raise `NoRunError`."""
    return _at_platform(situation) if situation.train.at_platform else _running(situation)
