"""Where a train is expected to go from here, for the time and distance chart and for its lateness."""

import math
from typing import NamedTuple

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.motion.drive import DISTANCE_M

_AHEAD_S = 120.0  # as far as the charts look
_EVERY_S = 10
_STOPS = 3

Point = tuple[float, float]  # time and position


class Path(NamedTuple):
    points: list[Point]  # time rises, and the train never goes back
    arrive_s: float | None = None  # at its next call; None if nobody can tell when it will go on
    run: Movement | None = None  # to there, on the clock as it is drawn


def lateness_now_s(advisor: Advisor, train: Train, now_s: float) -> float:
    time_s = train.time_s if train.speed_mps else now_s
    return advisor.tracker.roster.lateness_s(train.duty, train.stop, train.at_platform, train.distance_m, time_s)


def is_kept(advisor: Advisor, train: Train) -> bool:
    """By a hold, where it stands. Any other train that has one runs on to its next platform."""
    advice = advisor.dispatcher.advice(train.id)
    stays = train.at_platform or (not train.speed_mps and (not train.on_trip or bool(advice and advice.held)))
    return train.id in advisor.orders.holds and stays


def _to_target(advisor: Advisor, train: Train, leave_s: float, now_s: float) -> tuple[list[Point], Movement | None]:
    """Times and distances, the last of them its arrival."""
    duty, run = train.duty, advisor.forecaster.expected(train.id)
    mark_m = advisor.line.stop_m(train.leg[1], train.sign)
    if run is None:
        if not train.at_platform:
            return [(max(duty.arrival_s(train.target) + lateness_now_s(advisor, train, now_s), now_s), mark_m)], None
        late_s = max(leave_s - duty.departure_s(train.stop), 0.0)
        leaves = duty.departure_s(train.stop) + late_s, train.distance_m
        return [leaves, (duty.arrival_s(train.target) + late_s, mark_m)], None
    distances_m, points = run.profile.trace[DISTANCE_M], []
    first = max(math.ceil(now_s - run.start_s), 0)
    if not train.speed_mps:  # what is left of its run starts no sooner than it can move
        first = int(distances_m.searchsorted(train.distance_m - 1))
        run = Movement(run.profile, max(run.start_s, leave_s - first))
        points.append((run.start_s + first, train.distance_m))
    points += [(run.start_s + i, distances_m.item(i)) for i in range(first + 1, int(run.profile.time_s), _EVERY_S)]
    return [*points, (max(run.arrive_s, now_s), mark_m)], run


def _onward(advisor: Advisor, train: Train, arrive_s: float, hold_s: float) -> list[Point]:
    """By the timetable's dwells and run times, so that a delay is carried along."""
    duty, trip = train.duty, train.duty.trip
    points: list[Point] = []
    marks = advisor.tracker.roster.platforms(trip)
    for stop in range(train.target, min(train.target + _STOPS, len(trip.stations) - 1)):
        leave_s = arrive_s
        if trip.stations[stop] not in train.skips:
            if hold_s == math.inf:
                return [*points, (arrive_s + _AHEAD_S, marks[stop].mark_m)]
            leave_s = max(arrive_s + trip.dwell_s(stop), duty.departure_s(stop), hold_s)
        arrive_s = leave_s + trip.run_s(stop)
        points += [(leave_s, marks[stop].mark_m), (arrive_s, marks[stop + 1].mark_m)]
    return points


def path_of(advisor: Advisor, train: Train, now_s: float) -> Path:
    hold_s, kept = advisor.orders.held_until_s(train.id) or now_s, is_kept(advisor, train)
    if train.state is State.STALLED or (kept and (hold_s == math.inf or train.doubt or not train.on_trip)):
        return Path([(round(now_s + _AHEAD_S), round(train.position_m))])
    if train.doubt or not train.on_trip:
        return Path([])
    ahead, run = _to_target(advisor, train, max(hold_s, now_s) if kept else now_s, now_s)
    arrive_s = ahead[-1][0]
    points: list[Point] = []
    last_s, reached_m = now_s, train.distance_m
    for time_s, distance_m in ahead + _onward(advisor, train, arrive_s, hold_s):
        if round(time_s) > last_s:
            last_s, reached_m = round(time_s), max(reached_m, distance_m)
            points.append((last_s, round(train.sign * reached_m)))
    return Path(points, arrive_s, run)
