"""Follows one train along a row of stopping marks: its named state, and when it arrived, was ready and left.

It knows nothing of timetables, directions or tracks; a trip is only the distances of its marks.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ato_advisor.advisory.tracking.odometry import Odometer
from ato_advisor.advisory.tracking.states import TRANSITIONS, Evidence, State
from ato_advisor.planning.model import START_LAG_S
from ato_advisor.railway.train import Train

SHORT_M = 30.0  # a train that stands this far short of the mark is at the platform,
PAST_M = 30.0  # and so is one whose rear is this far past it, as after changing ends
CLEAR_M = 40.0  # from where it stood
STALLED_S = 10.0
_REBERTHED_M = 2.0
_TIMED_WITHIN_S = 6.0  # an event in a longer gap between reports has no known time
_USUAL_BRAKE = 0.9


class Platform(NamedTuple):
    """Where a train's front may be while it stands there."""

    from_m: float
    mark_m: float
    to_m: float


def platforms_at(marks_m: Sequence[float], length_m: float) -> list[Platform]:
    legs_m = [math.inf, *(b - a for a, b in pairwise(marks_m)), math.inf]
    return [
        Platform(mark_m - min(SHORT_M, legs_m[i] / 4), mark_m, mark_m + min(length_m + PAST_M, legs_m[i + 1] / 2))
        for i, mark_m in enumerate(marks_m)
    ]


def locate(platforms: Sequence[Platform], distance_m: float, standing: bool) -> tuple[int, bool] | None:
    """For a train that is first seen: the stop that it stands at or comes to, and whether it stands there."""
    # One that is moving on the mark itself is leaving it.
    stop = bisect_left(platforms, distance_m, key=lambda each: each.to_m if standing else each.mark_m - 0.05)
    return None if stop == len(platforms) else (stop, standing and distance_m >= platforms[stop].from_m)


class Estimator:
    def __init__(self, platforms: Sequence[Platform], stop: int, train: Train, odometer: Odometer) -> None:
        self.state = State.OUT_OF_SERVICE
        self.stop = stop  # where the train stands, or the next that it comes to
        self.arrived_s: float | None = None  # these three are of the last platform; None where it was not seen
        self.ready_s: float | None = None
        self.departed_s: float | None = None
        self._platforms, self._odometer = platforms, odometer
        self._berth: tuple[int, float] | None = None  # the last stop at which it stood, and where
        self._decel_mps2 = _USUAL_BRAKE * train.service_decel_mps2
        force_n = min(train.traction.max_n, train.traction.points[0][1] if train.traction.points else math.inf)
        self._accel_mps2 = min(train.max_accel_mps2, force_n / (train.mass_kg * (1 + train.rotary_allowance)))

    def advance(self, ready: bool | None) -> list[Evidence]:
        """After the odometer has read a report. Returns the evidence that changed the state, in order."""
        found: list[Evidence] = []
        odometer = self._odometer
        if (
            self.state is State.RUNNING
            and not odometer.standing
            and odometer.distance_m < self._platforms[self.stop].from_m
        ):
            return found  # as most reports are
        if ready is False and self.state is State.AT_PLATFORM and odometer.standing:
            self.ready_s = None
        while evidence := next((e for e in TRANSITIONS[self.state] if self._shows(e, ready, found)), None):
            self._note(evidence)
            self.state = TRANSITIONS[self.state][evidence]
            found.append(evidence)
        return found

    def _at_berth(self, stop: int) -> bool:
        """In the platform, and not far on from where it stood there."""
        platform, at_m, berth = self._platforms[stop], self._odometer.distance_m, self._berth
        limit_m = max(berth[1], platform.mark_m) + CLEAR_M if berth and berth[0] == stop else platform.to_m
        return platform.from_m <= at_m <= min(limit_m, platform.to_m + CLEAR_M, self._next_from_m(stop))

    def _next_from_m(self, stop: int) -> float:
        return self._platforms[stop + 1].from_m - 0.01 if stop + 1 < len(self._platforms) else math.inf

    def _shows(self, evidence: Evidence, ready: bool | None, found: list[Evidence]) -> bool:
        odometer, stop = self._odometer, self.stop
        platform, at_m, standing = self._platforms[stop], odometer.distance_m, odometer.standing
        last = stop + 1 == len(self._platforms)
        match evidence:
            case Evidence.REACHES_PLATFORM:
                return at_m >= platform.from_m
            case Evidence.NEVER_LEFT:
                return standing and stop > 0 and self._at_berth(stop - 1)
            case Evidence.STAYS_STOPPED:
                return standing and stop > 0 and odometer.time_s - odometer.since_s >= STALLED_S
            case Evidence.MOVES_OFF:
                return not standing or at_m > platform.to_m + CLEAR_M or at_m > self._next_from_m(stop)
            case Evidence.GETS_READY:
                return bool(ready) and self.ready_s is None
            case Evidence.MOVES_ON:
                return not standing or at_m >= platform.from_m or (stop > 0 and self._at_berth(stop - 1))
            case Evidence.RUNS_THROUGH:
                return at_m > platform.to_m and not last
            case Evidence.FALLS_SHORT:
                return at_m < platform.from_m
            case Evidence.ENDS_TRIP:
                return last and (standing or at_m > platform.to_m)
            case Evidence.STOPS | Evidence.STOPS_AGAIN:
                return standing
            case Evidence.CLEARS_PLATFORM:
                return at_m > self._platforms[stop - 1].mark_m and not self._at_berth(stop - 1)
            case Evidence.GOES_BEYOND:
                return at_m > platform.to_m or not (standing or self._at_berth(stop))
            case Evidence.TAKES_TRIP:
                return not found

    def _note(self, evidence: Evidence) -> None:
        odometer = self._odometer
        before_s, seen = odometer.time_s - odometer.step_s, odometer.since_s == odometer.time_s and odometer.step_s > 0
        match evidence:
            case Evidence.STOPS | Evidence.ENDS_TRIP | Evidence.STOPS_AGAIN | Evidence.NEVER_LEFT:
                self.stop -= evidence in (Evidence.STOPS_AGAIN, Evidence.NEVER_LEFT)
                berth, self._berth = self._berth, (self.stop, odometer.distance_m)
                mark_m = self._platforms[self.stop].mark_m
                # A train that had stopped short, and has now drawn up, arrives again; any other has been there.
                if berth is None or berth[0] != self.stop or berth[1] + _REBERTHED_M < min(self._berth[1], mark_m):
                    stopped_s = min(before_s + odometer.before_mps / self._decel_mps2, odometer.time_s)
                    self.arrived_s, self.ready_s = stopped_s if seen else None, None
            case Evidence.GETS_READY:
                self.ready_s = max(odometer.time_s - min(odometer.step_s, 1.0) / 2, self.arrived_s or -math.inf)
            case Evidence.MOVES_OFF:
                self.stop += 1
                started_s = odometer.time_s - START_LAG_S - odometer.speed_mps / self._accel_mps2
                timed = seen and odometer.step_s <= _TIMED_WITHIN_S and not odometer.standing
                self.departed_s = max(started_s, before_s - 2 * START_LAG_S - 2 * odometer.noise_m) if timed else None
            case Evidence.RUNS_THROUGH:
                self.stop, self.departed_s = self.stop + 1, None
