"""What a train's neighbours mean for it."""

import numpy as np

from ato_advisor.advisory.choosing.situation import MARGIN_M
from ato_advisor.advisory.tracking.neighbours import Neighbour
from ato_advisor.advisory.tracking.roster import Roster
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.runs import Course
from ato_advisor.railway.line import Line

_INCIDENT_S = 45.0  # a neighbour this far from its time has disturbed the headways
_LINE_SPEED_MPS = 12.0  # with stops; turns a gap into a headway where there is no timetable
_RUN_UP_M = 75.0  # to gather speed for a dead section


def overlaps(train: Train, ahead: Neighbour) -> bool:
    return (
        ahead.train.sign == train.sign and max(ahead.front_m - ahead.length_m, ahead.common.from_m) <= train.distance_m
    )


def leads(line: Line, train: Train, ahead: Neighbour) -> bool:
    """Whether it is near enough to matter on this leg. One that overlaps ours cannot be believed."""
    if ahead.train.sign != train.sign:  # it comes towards us, from however far
        return True
    reach_m = line.stop_m(train.leg[1], train.sign) + 3 * MARGIN_M + ahead.length_m
    return ahead.front_m < reach_m and not overlaps(train, ahead)


def short_of_dead_sections(course: Course, rear_m: Floats) -> Floats:
    """The rear of the train ahead, brought back wherever waiting behind it would leave ours without power."""
    braked_m = course.start_m + course.start_mps**2 / (2 * course.train.decel_mps2)
    for from_m, to_m in course.way.dead_m.reshape(-1, 2)[::-1].tolist():
        if braked_m < from_m - _RUN_UP_M < course.end_m:
            wait_m = from_m - _RUN_UP_M + MARGIN_M
            rear_m = np.where((rear_m > wait_m) & (rear_m < to_m + 1.5 * MARGIN_M), wait_m, rear_m)
    return rear_m


def evening_s(roster: Roster, train: Train, ahead: Neighbour | None, behind: Neighbour | None) -> float:
    """How late this train should run to sit midway between its neighbours, after an incident."""
    others = [other for other in (ahead, behind) if other and other.train.sign == train.sign and other.train.on_trip]
    if train.duty.number is None:
        off_s = sum(train.distance_m - other.front_m for other in others) / _LINE_SPEED_MPS
        return off_s / 2 if len(others) == 2 and off_s > 2 * _INCIDENT_S else 0.0
    late_s = [
        roster.lateness_s(other.duty, other.stop, other.at_platform, other.distance_m, other.time_s)
        for other, *_ in others
        if other.duty.number is not None
    ]
    return sum(max(each_s, -_INCIDENT_S) for each_s in late_s) / 2 if max(late_s, default=0.0) > _INCIDENT_S else 0.0
