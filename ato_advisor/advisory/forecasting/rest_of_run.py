"""Keeps a moving train's expected run true to its reports."""

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.forecasting.band import evened
from ato_advisor.advisory.learning.learner import Habits
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.phases import BRAKING, COASTING, CRUISING, PULLING
from ato_advisor.motion.profiles import follow
from ato_advisor.motion.runs import Course
from ato_advisor.motion.way import CEILING
from ato_advisor.planning.lessons import subject_of
from ato_advisor.planning.repertoire import driver_for
from ato_advisor.railway.ato import Preset

_OFF_M, _OFF_MPS = 5.0, 0.25  # and three times the noise
_USUAL_BRAKE = 0.9
_COASTS_EARLY_S = 8.0

Start = tuple[float, float, float]  # time, distance and speed


def limit_at(basis: Basis, train: Train, habits: Habits) -> float:
    way = train.course(basis, habits.fit).way
    return float(way.limit_mps[np.searchsorted(way.limit_from_m, train.distance_m, "right") - 1])


def has_strayed(train: Train, expected: Movement | None) -> bool:
    if expected is None:
        return True
    distance_m, speed_mps = expected.at(train.time_s)
    off_m, off_mps = abs(distance_m - train.distance_m), abs(speed_mps - train.speed_mps)
    return off_m > _OFF_M + 3 * train.noise_m or off_mps > _OFF_MPS + 3 * train.noise_mps


def _own_phases(course: Course, accel_mps2: float, spare_s: float, may_coast: bool) -> Floats:
    """For a train that goes its own way: more of what it is doing, then the usual braking."""
    speed_mps, left_m = course.start_mps, course.end_m - course.start_m
    brake = [BRAKING, course.end_m, 0.0, _USUAL_BRAKE]
    if accel_mps2 < -0.3 and speed_mps**2 / (2 * left_m) > 0.25:
        return np.array([[BRAKING, course.end_m, 0.0, 0.1]])
    if accel_mps2 > 0.1 or speed_mps < 2:
        speed_mps = max(speed_mps + 0.5, left_m / max(spare_s - 8.0 / course.train.decel_mps2, 1.0))
        return np.array([[PULLING, course.end_m - 1, speed_mps, 1.0], brake])
    return np.array(
        [[COASTING if accel_mps2 < -0.015 and may_coast else CRUISING, course.end_m - 1, speed_mps, 0.0], brake]
    )


def predict(basis: Basis, train: Train, habits: Habits, decision: Decision | None) -> Movement | None:
    """The rest of the run from the newest report. None if the train would not reach the platform as it is going."""
    course = train.course(basis, habits.fit)
    if course.end_m - course.start_m < 1:
        return None
    if decision is None or not habits.follows:
        own = course, habits.accel_mps2, train.duty.arrival_s(train.target) - train.time_s
        profile = follow(course, _own_phases(*own, True)) or follow(course, _own_phases(*own, False))
    else:
        profile = follow(course, decision.movement.profile.phases)
    return Movement(profile, train.time_s) if profile else None


def preset_for(basis: Basis, train: Train, habits: Habits, decision: Decision | None, start: Start) -> Preset:
    """What an ATO that takes no phases has made of its advice, or of the timetable, at `start`."""
    takes, (start_s, *place) = habits.drives_by, start
    if takes == "levels" and decision and decision.preset:
        return decision.preset
    course = train.course(basis, habits.fit, (place[0], place[1]))
    due_s = decision.movement.arrive_s if decision and takes != "nothing" else train.duty.arrival_s(train.target)
    own = basis.of(train.train_type)
    style = own.repertoire(takes).style(subject_of(own.model, takes, train.leg), course)
    return driver_for(basis.line, train.leg, course).taking(style, due_s - start_s)


def by_preset(
    basis: Basis, train: Train, habits: Habits, preset: Preset, start: Start, pulling: bool
) -> Movement | None:
    start_s, from_m, speed_mps = start
    course = train.course(basis, habits.fit, (from_m, speed_mps))
    if course.end_m - course.start_m < 1:
        return None
    driver = driver_for(basis.line, train.leg, course)
    if not pulling and driver.mark_m + preset.coast_after_m < from_m + _COASTS_EARLY_S * speed_mps:
        preset = preset._replace(coast_after_m=0.0)
    limit_mps = float(np.sqrt(2 * driver.grid[CEILING].max()))
    return Movement(driver.profile(evened(preset, limit_mps), pulling), start_s)
