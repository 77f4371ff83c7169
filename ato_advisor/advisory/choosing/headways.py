"""What a train's neighbours mean for it."""

from ato_advisor.advisory.choosing.situation import MARGIN_M
from ato_advisor.advisory.tracking.roster import Roster
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.railway.line import Line

_INCIDENT_S = 45.0  # a neighbour this far from its time has disturbed the headways
_LINE_SPEED_MPS = 12.0  # with stops; turns a gap into a headway where there is no timetable


def overlaps(line: Line, train: Train, ahead: Train) -> bool:
    return ahead.sign == train.sign and ahead.distance_m - line.train.length_m <= train.distance_m


def leads(line: Line, train: Train, ahead: Train) -> bool:
    """Whether it is near enough to matter on this leg. One that overlaps ours cannot be believed."""
    if ahead.sign != train.sign:  # it comes towards us, from however far
        return True
    reach_m = line.stop_m(train.leg[1], train.sign) + 3 * MARGIN_M + line.train.length_m
    return ahead.distance_m < reach_m and not overlaps(line, train, ahead)


def evening_s(roster: Roster, train: Train, ahead: Train | None, behind: Train | None) -> float:
    """How late this train should run to sit midway between its neighbours, after an incident."""
    others = [other for other in (ahead, behind) if other and other.sign == train.sign and other.on_trip]
    if train.duty.number is None:
        off_s = sum(train.distance_m - other.distance_m for other in others) / _LINE_SPEED_MPS
        return off_s / 2 if len(others) == 2 and off_s > 2 * _INCIDENT_S else 0.0
    late_s = [
        roster.lateness_s(other.duty, other.stop, other.at_platform, other.distance_m, other.time_s)
        for other in others
        if other.duty.number is not None
    ]
    return sum(max(each_s, -_INCIDENT_S) for each_s in late_s) / 2 if max(late_s, default=0.0) > _INCIDENT_S else 0.0
