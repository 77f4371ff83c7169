"""The interlocking at a converging junction.

It sets the route for the train that needs it first, and holds the other.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.layout import FOULING_M, branch_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP, track_of
from sim_harness.plant import onboard as ob

_CALLS_S, _CALLS_M = 6.0, 80.0  # a train requests the route this far beyond its braking distance
_ABOUT_TO_LEAVE_S = 2.0


class _Merge(NamedTuple):
    distance_m: float
    junction: tuple[float, int]  # its place, and the direction
    side: int  # the branch by which this way comes


class Junctions:
    def __init__(self, line: Line) -> None:
        self._decel_mps2 = min(own.train.service_decel_mps2 for own in line.fleet)
        self._merges: dict[int, list[_Merge]] = defaultdict(list)  # by way
        self._set_for: dict[tuple[float, int], int] = {}
        for from_m, to_m in line.layout.joins:
            if branch_of(from_m) != branch_of(to_m):  # the earlier branch is the one that goes on
                place_m, sign = min(from_m, to_m), UP if to_m < from_m else DOWN
                for route in line.layout.routes:
                    self._merges[2 * route.number + track_of(sign)] += [
                        _Merge(sign * past_m - 1, (place_m, sign), branch_of(route.place_m(past_m - 2 * sign)))
                        for past_m in route.positions_m(place_m + sign)
                    ]

    def _calls(self, train: list[float], left_m: float, now_s: float) -> bool:
        advised_s = train[ob.ADVISED_LEAVE_S] if train[ob.PHASES] and now_s < train[ob.ADVICE_ENDS_S] else -math.inf
        if train[ob.AT_PLATFORM] and now_s + _ABOUT_TO_LEAVE_S < max(train[ob.MAY_LEAVE_S], advised_s):
            return False
        speed_mps = train[ob.SPEED_MPS]
        return left_m < speed_mps * (0.6 * speed_mps / self._decel_mps2 + _CALLS_S) + _CALLS_M

    def interlock(self, fleet: Floats, rows: Ints, now_s: float) -> None:
        """Sets each train's JUNCTION_M."""
        if not self._merges:
            return
        coming = []
        calls: dict[tuple[float, int], list[tuple[float, int]]] = defaultdict(list)
        for row, train in zip(rows.tolist(), fleet[rows].tolist(), strict=True):
            for merge in self._merges[int(train[ob.WAY])] if not train[ob.OFF_LINE] else ():
                if train[ob.DISTANCE_M] <= merge.distance_m < train[ob.STOP_M]:
                    coming.append((row, merge))
                    left_m = merge.distance_m - train[ob.DISTANCE_M]
                    calls[merge.junction] += [(left_m, merge.side)] * self._calls(train, left_m, now_s)
        self._set_for = {
            junction: was if (was := self._set_for.get(junction, -1)) in (side for _, side in own) else min(own)[1]
            for junction, own in calls.items()
            if own
        }
        fleet[:, ob.JUNCTION_M] = math.inf
        for row, merge in coming:
            if self._set_for.get(merge.junction) != merge.side:
                fleet[row, ob.JUNCTION_M] = min(fleet[row, ob.JUNCTION_M], merge.distance_m - FOULING_M)
