"""The line as a control room draws it: stations evenly spaced, and each branch in a lane beside the trunk.

An x is in station spacings, and rises going up. The layout is a longest-path layering of the stations and junctions.
"""

from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import BRANCH_M, branch_of
from ato_advisor.railway.line import Line

_JUNCTION_STEP = 0.25  # from where a branch parts from another, to where it is in its own lane


class Lane(NamedTuple):
    """One branch. Between two of its knots, x is in proportion to the place."""

    id: str
    row: int  # 0 is the main line's. Branches that do not overlap share one
    places_m: list[float]
    xs: list[float]


def _xs(line: Line, knots_m: list[list[float]]) -> dict[float, float]:
    stations_m = {station.place_m() for station in line.stops.distinct}
    before: dict[float, dict[float, float]] = {place_m: {} for own in knots_m for place_m in own}
    for a_m, b_m in (pair for own in knots_m for pair in pairwise(own)):
        before[b_m][a_m] = 1.0 if {a_m, b_m} <= stations_m else 0.5
    for from_m, to_m in line.layout.joins:
        before[to_m][from_m] = _JUNCTION_STEP
        try:
            TopologicalSorter(before).prepare()
        except CycleError:  # this join closes a loop, so it leads back to the left
            del before[to_m][from_m]
    xs, after, order = dict[float, float](), defaultdict(list), list(TopologicalSorter(before).static_order())
    for place_m in order:
        xs[place_m] = max((xs[other_m] + gap for other_m, gap in before[place_m].items()), default=0.0)
        for other_m, gap in before[place_m].items():
            after[other_m].append((place_m, gap))
    for place_m in reversed(order):  # a short branch that joins a long one starts further to the right
        xs[place_m] = min((xs[other_m] - gap for other_m, gap in after[place_m]), default=xs[place_m])
    return xs


class Schematic:
    def __init__(self, line: Line) -> None:
        known_m = {station.place_m() for station in line.stops.distinct}.union(*line.layout.joins)
        knots_m = [sorted(m for m in known_m if branch_of(m) == n) for n in range(len(line.layout.branches))]
        by_place, self.lanes = _xs(line, knots_m), list[Lane]()
        for branch, own_m in zip(line.layout.branches, knots_m, strict=True):
            xs = [by_place[place_m] for place_m in own_m]
            taken = {other.row for other in self.lanes if other.xs[0] < xs[-1] + 1 and xs[0] < other.xs[-1] + 1}
            self.lanes.append(Lane(branch.id, next(row for row in count() if row not in taken), own_m, xs))
        self.width = max(by_place.values())

    def row(self, place_m: float) -> int:
        return self.lanes[branch_of(place_m)].row

    def x(self, place_m: float) -> float:
        return float(self.all_x(np.array([place_m]))[0])

    def all_x(self, places_m: Floats) -> Floats:
        branches, xs = (places_m / BRANCH_M).round(), np.zeros(len(places_m))
        for number, lane in enumerate(self.lanes):
            xs[branches == number] = np.interp(places_m[branches == number], lane.places_m, lane.xs)
        return xs.round(4)
