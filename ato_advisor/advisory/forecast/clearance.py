"""The way ahead of a train: where the rear of the train in front will be, and whether a run keeps clear of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.estimate.neighbours import Neighbour, Neighbours
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.forecast.paths import Paths
from ato_advisor.kernels.numeric import Floats, inner_kernel
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.runs import Course
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.library import Singles
from ato_advisor.railway.layout import FOULING_M

# Advice keeps this much, and this long at its speed, beyond its braking distance: more than protection insists on.
_MARGIN_M, _MARGIN_S = 45.0, 2.0
_RUN_UP_M = 75.0  # to gather speed for a dead section


@inner_kernel
def _keeps_clear(
    rear_m: Floats, first: int, origin_m: float, gone_m: Singles, speed_mps: Singles, decel_mps2: float
) -> bool:
    """Whether a run that starts at index `first` of the leader's rear could always stop short of it."""
    # A train that starts too close has to do no worse than braking at once.
    committed_m = origin_m + gone_m[0] + speed_mps[0] * (0.6 * speed_mps[0] / decel_mps2 + _MARGIN_S)
    for i in range(min(len(gone_m), len(rear_m) - first)):
        v = speed_mps[i]
        stop_m = origin_m + gone_m[i] + v * (0.5 * v / decel_mps2 + _MARGIN_S)
        if stop_m > committed_m + 0.5 and stop_m + _MARGIN_M > rear_m[max(first + i, 0)]:
            return False
    return True


class Clearance(NamedTuple):
    leader: str
    from_s: int
    rear_m: Floats  # by second: the distance at which the nearest train is in the way
    decel_mps2: float

    def allows_profile(self, start_s: float, origin_m: float, gone_m: Singles, speed_mps: Singles) -> bool:
        return _keeps_clear(
            self.rear_m, math.floor(start_s) - self.from_s, origin_m, gone_m, speed_mps, self.decel_mps2
        )

    def allows(self, run: Trajectory, from_s: float, slip_s: float = 0.0) -> bool:
        """What is left of it at `from_s`, even if the train ahead is `slip_s` later than forecast."""
        past = min(max(int(from_s - run.start_s), 0), run.trace.shape[1] - 1)
        origin_m = run.trace.item(DISTANCE_M, past)
        gone_m, speed_mps = run.trace[DISTANCE_M, past:] - origin_m, run.trace[SPEED_MPS, past:]
        return self.allows_profile(
            run.start_s + past - slip_s, origin_m, gone_m.astype(np.float32), speed_mps.astype(np.float32)
        )


def _first_through(paths: Paths, train: TrainState, merging: Sequence[Neighbour], now_s: float) -> list[Neighbour]:
    """Those that are expected at the junction before it, the last of them first."""

    def passes(own: TrainState, distance_m: float) -> tuple[float, str]:
        from_s, position_m = paths.positions_m(own.id, now_s)
        past = np.flatnonzero(own.sign * position_m >= distance_m)
        return from_s + past.item(0) if len(past) else math.inf, own.id  # the name settles a tie

    times = [(passes(each.train, each.common.from_m - each.common.shift_m), each) for each in merging]
    times = [(at, each) for at, each in times if at[0] < math.inf and at < passes(train, each.common.from_m)]
    return [each for _, each in sorted(times, key=lambda item: item[0], reverse=True)]


def _short_of_dead_sections(course: Course, rear_m: Floats) -> Floats:
    """The rear is brought back wherever waiting behind it would leave our train without power."""
    braked_m = course.start_m + course.start_mps**2 / (2 * course.train.decel_mps2)
    for from_m, to_m in course.way.dead_m.reshape(-1, 2)[::-1].tolist():
        if braked_m < from_m - _RUN_UP_M < course.end_m:
            wait_m = from_m - _RUN_UP_M + _MARGIN_M
            rear_m = np.where((rear_m > wait_m) & (rear_m < to_m + 1.5 * _MARGIN_M), wait_m, rear_m)
    return rear_m


def clearance_of(paths: Paths, train: TrainState, course: Course, others: Neighbours, now_s: float) -> Clearance | None:
    """None if no train is near enough to matter on this leg. One that overlaps ours cannot be believed."""
    leaders, ahead = _first_through(paths, train, others.merging, now_s), others.ahead
    if ahead and not ahead.overlaps(train):
        near = ahead.front_m - ahead.length_m < course.end_m + 3 * _MARGIN_M
        leaders += [ahead] * (near or ahead.train.sign != train.sign)
    if not leaders:
        return None
    positions = [paths.positions_m(each.train.id, now_s) for each in leaders]
    first_s, rear_m = positions[0][0], np.full(len(positions[0][1]), np.inf)
    for (_, _, length_m, common), (from_s, position_m) in zip(leaders, positions, strict=True):
        own_m = train.sign * position_m.take(np.arange(len(rear_m)) + (first_s - from_s), mode="clip")
        own_m += common.shift_m - length_m
        np.minimum(rear_m, np.maximum(own_m, common.from_m - FOULING_M), out=rear_m, where=own_m < common.to_m)
    return Clearance(leaders[0].train.id, first_s, _short_of_dead_sections(course, rear_m), course.train.decel_mps2)
