"""Finds the feeding section of each place, which lies between two substations, and its nearest substation."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.layout import BRANCH_M, Layout
from ato_advisor.railway.supply import Supply


class Feeding:
    """A line's feeding sections.

    The last extends beyond the last substation, and a route with one substation has one.
    """

    def __init__(self, supply: Supply, layout: Layout) -> None:
        places_m = [substation.position_m for substation in supply.substations]
        self.order = sorted(range(len(places_m)), key=places_m.__getitem__)  # of the substations, along the line
        met = [
            (route, sorted((at_m, i) for i, place_m in enumerate(places_m) for at_m in route.positions_m(place_m)))
            for route in layout.routes
        ]
        met = [(route, own if own[1:] else own * 2) for route, own in met if own]
        pairs = {(a, b) for _, own in met for (_, a), (_, b) in pairwise(own)}
        self.sections = sorted(pairs, key=lambda ends: (places_m[ends[0]], places_m[ends[1]], ends))
        numbers, ranks = {ends: n for n, ends in enumerate(self.sections)}, np.argsort(self.order).tolist()
        middles_m = (route.place_m((a_m + b_m) / 2) for route, own in met for (a_m, _), (b_m, _) in pairwise(own))
        gaps_m = ((n - 0.5) * BRANCH_M for n in range(len(layout.branches) + 1))
        self._edges_m = np.unique([*places_m, *middles_m, *gaps_m, *(m for join in layout.joins for m in join)])
        cells = []
        for place_m in ((self._edges_m[1:] + self._edges_m[:-1]) / 2).tolist():
            found = []
            for own, at_m in ((own, at_m) for route, own in met for at_m in route.positions_m(place_m)):
                after = min(max(bisect_right(own, (at_m, 0)), 1), len(own) - 1)
                (a_m, a), (b_m, b) = own[after - 1 : after + 1]
                off_m, nearest = min((abs(at_m - a_m), a), (abs(at_m - b_m), b))
                found.append((not a_m <= at_m <= b_m, off_m, numbers[a, b], ranks[nearest]))
            cells.append(min(found, default=(0, 0, 0, 0))[2:])
        self._cells = np.array(cells, dtype=np.int64)

    def at(self, place_m: Floats) -> tuple[Ints, Ints]:
        """Returns, for each place, its index in `sections` and the index in `order` of the nearest substation."""
        cells = self._cells[np.searchsorted(self._edges_m[1:-1], place_m, side="right")]
        return cells[:, 0], cells[:, 1]
