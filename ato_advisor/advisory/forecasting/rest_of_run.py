"""Keeps a moving train's expected run true to its reports."""

import numpy as np

from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.tracking.train import Movement, TrainState
from ato_advisor.motion.phases import BRAKING, COASTING, CRUISING, PULLING
from ato_advisor.motion.profiles import follow
from ato_advisor.numeric import Floats

_OFF_M, _OFF_MPS = 5.0, 0.25
_USUAL_BRAKE = 0.9


def has_strayed(train: TrainState) -> bool:
    if train.expected is None:
        return True
    distance_m, speed_mps = train.expected.at(train.report.time_s)
    return abs(distance_m - train.distance_m) > _OFF_M or abs(speed_mps - train.report.speed_mps) > _OFF_MPS


def _own_phases(situation: Situation, may_coast: bool) -> Floats:
    """For a train that goes its own way: more of what it is doing, then the usual braking."""
    course, accel_mps2 = situation.course, situation.train.learner.accel_mps2
    speed_mps, left_m = course.start_mps, course.end_m - course.start_m
    brake = [BRAKING, course.end_m, 0.0, _USUAL_BRAKE]
    if accel_mps2 < -0.3 and speed_mps**2 / (2 * left_m) > 0.25:
        return np.array([[BRAKING, course.end_m, 0.0, 0.1]])
    if accel_mps2 > 0.1 or speed_mps < 2:
        spare_s = situation.planned_s - situation.train.report.time_s - 8.0 / course.train.decel_mps2
        speed_mps = max(speed_mps + 0.5, left_m / max(spare_s, 1.0))
        return np.array([[PULLING, course.end_m - 1, speed_mps, 1.0], brake])
    return np.array(
        [[COASTING if accel_mps2 < -0.015 and may_coast else CRUISING, course.end_m - 1, speed_mps, 0.0], brake]
    )


def predict(situation: Situation) -> Movement | None:
    """The rest of the run from the newest report. None if the train would not reach the platform as it is going."""
    train, course = situation.train, situation.course
    if course.end_m - course.start_m < 1:
        return None
    if train.decision is None or train.learner.ignores_advice:
        profile = follow(course, _own_phases(situation, True)) or follow(course, _own_phases(situation, False))
    else:
        profile = follow(course, train.decision.movement.profile.phases)
    return Movement(profile, train.report.time_s) if profile else None
