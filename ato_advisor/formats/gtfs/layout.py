"""Lays the stations out as a main line, which may be a loop, and its branches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate, combinations, pairwise

from ato_advisor.formats.gtfs.patterns import Edge, Graph
from ato_advisor.formats.gtfs.places import IN_LINE, Place, straight_m
from ato_advisor.formats.line.places import MAX_BRANCHES
from ato_advisor.formats.line.stations import MIN_LEG_M
from ato_advisor.railway.layout import BRANCH_M, FOULING_M, MAIN, Branch, Join, Layout, branch_of
from ato_advisor.railway.stations import Station

JUNCTION_M = 200.0  # from the last station that two routes share; assumed, since a feed does not say


class _Plotter:
    def __init__(self, graph: Graph, lengths_m: Mapping[Edge, float], places: Mapping[str, Place]) -> None:
        self.graph, self.lengths_m, self.places = graph, dict(lengths_m), places
        self.at_m: dict[str, float] = {}  # places
        self.branches: list[Branch] = []
        self.joins: list[Join] = []

    def beside(self, name: str, sign: int) -> list[str]:
        """Returns the neighbouring stations in the direction `sign`, the busiest first."""
        found = (edge[::sign][1] for edge in self.lengths_m if edge[::sign][0] == name)
        return sorted(found, key=lambda other: (-self.graph.calls[other], other))

    def _chain(self, first: str, second: str, sign: int) -> tuple[list[str], bool]:
        """Follows the stations up to the next at which tracks meet or part.

        Also says whether it found one, or a terminus.
        """
        chain = [first, second]
        while len(self.beside(chain[-1], -sign)) == 1 and len(onward := self.beside(chain[-1], sign)) < 2:
            if not onward:
                return chain, False
            chain += onward
        return chain, True

    def _along_m(self, chain: Sequence[str], sign: int) -> list[float]:
        return list(
            accumulate((self.lengths_m[(a, b) if sign > 0 else (b, a)] for a, b in pairwise(chain)), initial=0.0)
        )

    def _merged(self, chains: list[list[str]], closed: bool, sign: int) -> list[tuple[float, str]] | None:
        """Merges two chains of stations into one, with distances, if they are really one track.

        Otherwise returns None.
        """
        along_m = [self._along_m(chain, sign) for chain in chains]
        whole_m = (along_m[0][-1] + along_m[1][-1]) / 2
        scaled = [[m * whole_m / own_m[-1] for m in own_m] if closed else own_m for own_m in along_m]
        # Keyed by name, so that a station at which both chains start or end appears once.
        at_m = {name: m for own_m, c in zip(scaled, chains, strict=True) for m, name in zip(own_m, c, strict=True)}
        row = sorted((m, name) for name, m in at_m.items())
        own = [chain[1 : len(chain) - closed] for chain in chains]
        signs = [set().union(*(self.graph.signs[name] for name in names)) for names in own]
        if len(signs[0]) == len(signs[1]) == 1 and signs[0] != signs[1]:
            for names, other in zip(own, signs[::-1], strict=True):
                self.graph.passed |= dict.fromkeys(names, other)
            return row
        apart = all(b[0] - a[0] >= MIN_LEG_M for a, b in pairwise(row))
        in_line = straight_m([name for _, name in row], self.places) < IN_LINE * max(
            straight_m(chain, self.places) for chain in chains
        )
        return row if closed and apart and in_line else None

    def _parallel(self) -> Iterator[tuple[list[list[str]], bool, int]]:
        for name, sign in ((name, sign) for name in sorted(self.graph.calls) for sign in (1, -1)):
            for seconds in combinations(self.beside(name, sign), 2):
                (one, closed), (other, also) = (self._chain(name, second, sign) for second in seconds)
                if closed == also and (one[-1] == other[-1] != name or not closed):
                    yield [one, other], closed, sign

    def merge_one_track(self) -> None:
        """Merges apparent branches that are one track.

        They arise from staggered platforms, a one-way loop at a terminus, or stations that trains take turns to skip.
        """
        for _ in range(len(self.graph.calls)):
            merges = ((chains, sign, self._merged(chains, closed, sign)) for chains, closed, sign in self._parallel())
            chains, sign, row = next((each for each in merges if each[2]), ([], 0, None))
            if row is None:
                return
            for a, b in (edge for chain in chains for edge in pairwise(chain[::sign])):
                del self.lengths_m[a, b]
            self.lengths_m |= {(a, b): abs(b_m - a_m) for (a_m, a), (b_m, b) in pairwise(row[::sign])}

    def _main_line(self) -> list[str]:
        """Returns the path with the most calls.

        A loop starts, and ends again, at the station where most trips start.
        """
        before = {name: self.beside(name, -1) for name in sorted(self.graph.calls)}
        try:
            order = list(TopologicalSorter(before).static_order())
        except CycleError as error:
            ring = list(error.args[1][:-1])
            # Do not start where a branch comes in: a route covers a whole lap from there only if it lies after the
            # start.
            first = ring.index(max(ring, key=lambda name: (len(before[name]) == 1, self.graph.starts[name])))
            return ring[first:] + ring[: first + 1]
        best: dict[str, tuple[int, list[str]]] = {}
        for name in order:
            calls, way = max((best[other] for other in before[name]), default=(0, []))
            best[name] = calls + self.graph.calls[name], [*way, name]
        return max(best.values())[1]

    def lay_main_line(self) -> None:
        names = self._main_line()
        along_m = self._along_m(names, 1)
        self.at_m = dict(reversed(list(zip(names, along_m, strict=True))))
        self.branches = [Branch(MAIN, 0.0, round(along_m[-1], 3)) if names[0] == names[-1] else Branch(MAIN)]
        self.joins = [Join(self.branches[0].high_m, 0.0)] * (names[0] == names[-1])

    def _junction(self, name: str, sign: int, leg_m: float) -> tuple[float, float] | None:
        """Returns a junction's place and its distance from a station, in the direction `sign`.

        Returns None if it does not fit.
        """
        place_m, branch = self.at_m[name], self.branches[branch_of(self.at_m[name])]
        place_m = branch.high_m if sign < 0 and place_m == branch.low_m else place_m
        gaps_m = (sign * (other_m - place_m) for other_m in (*self.at_m.values(), branch.low_m, branch.high_m))
        gap_m = round(min(JUNCTION_M, 0.4 * min([leg_m, *(gap_m for gap_m in gaps_m if gap_m > 0)])))
        return (round(place_m + sign * gap_m, 3), gap_m) if gap_m > FOULING_M else None

    def lay_branch(self, first: str, second: str, sign: int) -> None:
        """Lays a branch from a station that is already placed, in the direction `sign`, through those that are not."""
        names = [first, second]
        while names[-1] not in self.at_m and (
            onward := [n for n in self.beside(names[-1], sign) if n not in names[1:]]
        ):
            names.append(min(onward, key=self.at_m.__contains__))
        along_m, rejoins = self._along_m(names, sign), names[-1] in self.at_m
        start = self._junction(first, sign, along_m[1])
        end = self._junction(names[-1], -sign, along_m[-1] - along_m[-2]) if rejoins else (math.nan, math.nan)
        if start is None or end is None:
            return
        own_m = start[0] + (len(self.branches) - branch_of(start[0])) * BRANCH_M
        places_m = [own_m + sign * (m - start[1]) for m in along_m]
        far_m = round(places_m[-1] - sign * end[1], 3) if rejoins else sign * math.inf
        self.joins += [Join(*(start[0], own_m)[::sign]), *([Join(*(far_m, end[0])[::sign])] if rejoins else [])]
        own = names[1 : len(names) - rejoins]
        self.at_m |= dict(zip(own, places_m[1:], strict=False))
        name = self.places[own[len(own) // 2 if rejoins else -1]].name[:200]
        name += f" {len(self.branches)}" * any(branch.id == name for branch in self.branches)
        self.branches.append(Branch(name, *sorted((own_m, far_m))))

    def lay_branches(self) -> None:
        tried: set[tuple[str, str, int]] = set()
        while len(self.branches) <= MAX_BRANCHES:
            starts = ((a, b, sign) for a in self.at_m for sign in (1, -1) for b in self.beside(a, sign))
            waiting = [each for each in starts if each[1] not in self.at_m and each not in tried]
            if not waiting:
                return
            tried.add(best := max(waiting, key=lambda each: (self.graph.calls[each[1]], each[2])))
            self.lay_branch(*best)


def lay_out(
    graph: Graph, lengths_m: Mapping[Edge, float], places: Mapping[str, Place], dwell_s: float
) -> tuple[list[Station], Layout]:
    """Returns the layout, and the stations in rising order. Their positions are still places (see `railway.layout`)."""
    plotter, stations = _Plotter(graph, lengths_m, places), []
    plotter.merge_one_track()
    plotter.lay_main_line()
    plotter.lay_branches()
    for name, place_m in sorted(plotter.at_m.items(), key=lambda item: item[1]):
        place, signs = places[name], graph.signs[name]
        lat, lon = place.lat_lon if math.isfinite(sum(place.lat_lon)) else (None, None)
        serves = min(signs) if len(signs) == 1 and -min(signs) in graph.passed[name] else 0
        stations.append(Station(name, place.name, round(place_m, 3), dwell_s, None, lat, lon, serves=serves))
    least = 3 if plotter.branches[0].high_m < math.inf else 2
    if any(sum(s.serves != -sign for s in stations if not s.branch) < least for sign in (1, -1)):
        stations = [s if s.branch else replace(s, serves=0) for s in stations]  # a line file needs stops both ways
    return stations, Layout(tuple(plotter.branches), tuple(plotter.joins))
