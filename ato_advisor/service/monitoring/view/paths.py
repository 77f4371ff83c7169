"""Where a train is expected to go from here, for the time and distance chart and for its lateness."""

import math
from typing import NamedTuple

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate.states import STALLED
from ato_advisor.advisory.snapshot import TrainSnapshot
from ato_advisor.motion.drive import DISTANCE_M
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.railway.line import Line

_AHEAD_S = 120.0  # as far as the charts look
_EVERY_S = 10
_STOPS = 3

Point = tuple[float, float]  # time and position


class DrawnPath(NamedTuple):
    points: list[Point]  # time rises, and the train never goes back
    arrive_s: float | None = None  # at its next call; None if nobody can tell when it will go on
    run: Trajectory | None = None  # to there, on the clock as it is drawn


def is_kept(advisor: AdvisoryCore, own: TrainSnapshot) -> bool:
    """By a hold, where it stands. Any other train that has one runs on to its next platform."""
    train, advice = own.state, own.advice
    stays = train.at_platform or (not train.speed_mps and (not train.on_trip or bool(advice and advice.held)))
    return train.id in advisor.orders.holds and stays


def _to_target(line: Line, own: TrainSnapshot, leave_s: float, now_s: float) -> tuple[list[Point], Trajectory | None]:
    """Times and distances, the last of them its arrival."""
    train, target, run = own.state, own.targets[0], own.expected
    mark_m = line.stop_m(target.leg[1], train.sign)
    if run is None:
        if not train.at_platform:
            return [(max(target.arrive_s + own.lateness_s, now_s), mark_m)], None
        late_s = max(leave_s - target.depart_s, 0.0)
        return [(target.depart_s + late_s, train.distance_m), (target.arrive_s + late_s, mark_m)], None
    distances_m, points = run.trace[DISTANCE_M], []
    first = max(math.ceil(now_s - run.start_s), 0)
    if not train.speed_mps:  # what is left of its run starts no sooner than it can move
        first = int(distances_m.searchsorted(train.distance_m - 1))
        run = run.starting(max(run.start_s, leave_s - first))
        points.append((run.start_s + first, train.distance_m))
    points += [(run.start_s + i, distances_m.item(i)) for i in range(first + 1, int(run.time_s), _EVERY_S)]
    return [*points, (max(run.arrive_s, now_s), mark_m)], run


def _onward(line: Line, own: TrainSnapshot, arrive_s: float, hold_s: float) -> list[Point]:
    """By its targets' dwells and run times, so that a delay is carried along."""
    points: list[Point] = []
    for target in own.targets[1 : 1 + _STOPS]:
        from_m, to_m = (line.stop_m(station, own.state.sign) for station in target.leg)
        if hold_s == math.inf:
            return [(arrive_s + _AHEAD_S, from_m)]
        leave_s = max(arrive_s + target.depart_s - target.present_s, target.depart_s, hold_s)
        arrive_s = leave_s + target.arrive_s - target.depart_s
        points += [(leave_s, from_m), (arrive_s, to_m)]
    return points


def path_of(advisor: AdvisoryCore, own: TrainSnapshot, now_s: float) -> DrawnPath:
    train, kept = own.state, is_kept(advisor, own)
    hold_s = advisor.orders.held_until_s(train.id) or now_s
    if train.state == STALLED or (kept and (hold_s == math.inf or train.doubt or not own.targets)):
        return DrawnPath([(round(now_s + _AHEAD_S), round(train.position_m))])
    if train.doubt or not own.targets:
        return DrawnPath([])
    ahead, run = _to_target(advisor.line, own, max(hold_s, now_s) if kept else now_s, now_s)
    arrive_s = ahead[-1][0]
    points: list[Point] = []
    last_s, reached_m = now_s, train.distance_m
    for time_s, distance_m in ahead + _onward(advisor.line, own, arrive_s, hold_s):
        if round(time_s) > last_s:
            last_s, reached_m = round(time_s), max(reached_m, distance_m)
            points.append((last_s, round(train.sign * reached_m)))
    return DrawnPath(points, arrive_s, run)
