"""The conductors of a supply as a graph, and the order in which its equations are solved.

Each track is cut wherever something is connected or changes. The cuts are nodes, of which a substation, post, inverter
or storage unit makes one for both tracks. Trains are connected along the spans between.
"""

import heapq
import math
from collections.abc import Iterable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.layout import BRANCH_M, branch_of
from ato_advisor.railway.supply import Conductor, DeadSection, Supply

LEFT, RIGHT, LINK = range(3)  # of a span: its nodes, or -1 where it is open; and the link between them
OHM_PER_M, SIEMENS = range(2)
FIRST_LINK, FIRST_FILL = range(2)


class Wiring(NamedTuple):
    """The supply's graph. Nodes are numbered in the order of elimination, which keeps the work linear in its size."""

    cut_m: Floats  # rising, between open ends at infinity
    spans: Ints  # by span and track: LEFT, RIGHT and LINK
    conductors: Floats  # likewise: OHM_PER_M, and SIEMENS from end to end
    nodes: Ints  # where each node's links and fills start; a last row ends them
    links: Ints  # the later node of each. One more, which leads nowhere, takes what an open span would add
    fills: Ints  # two links of a node, and the link that takes their place when it is eliminated

    def node_at(self, place_m: float, track: int = 0) -> int:
        """Returns the node at a place, which must be one of the cuts."""
        span = int(np.searchsorted(self.cut_m, place_m))
        return int(max(self.spans[span, track, LEFT], self.spans[span - 1, track, RIGHT]))


class Sets:
    """Disjoint sets of items (union-find)."""

    def __init__(self) -> None:
        self._parents: dict[object, object] = {}

    def find(self, item: object) -> object:
        while (parent := self._parents.setdefault(item, item)) != item:
            self._parents[item] = item = self._parents.setdefault(parent, parent)
        return item

    def unite(self, one: object, other: object) -> None:
        self._parents[self.find(other)] = self.find(one)


def _eliminate(count: int, pairs: Iterable[tuple[int, int]]) -> list[tuple[int, set[int]]]:
    """Orders the nodes by minimum degree, and returns each with the neighbours that it has when it is eliminated."""
    near: list[set[int]] = [set() for _ in range(count)]
    for a, b in pairs:
        near[a].add(b)
        near[b].add(a)
    waiting, order, done = [(len(each), node) for node, each in enumerate(near)], [], set()
    heapq.heapify(waiting)
    while waiting:
        degree, node = heapq.heappop(waiting)
        if node not in done and degree == len(near[node]):
            done.add(node)
            order.append((node, near[node]))
            for other in near[node]:
                near[other] = (near[other] | near[node]) - {node, other}
                heapq.heappush(waiting, (len(near[other]), other))
    return order


def _spans(supply: Supply) -> tuple[list[float], list[list[tuple[int, int, float]]]]:
    """Returns the cuts and, for each span and track, its two nodes and its resistance per metre."""
    ties_m = [
        d.position_m for each in (supply.substations, supply.posts, supply.inverters, supply.storage) for d in each
    ]
    stretches: tuple[Conductor | DeadSection, ...] = (*supply.conductors, *supply.dead_sections)
    cuts_m = {*ties_m, *(m for join in supply.joins for m in join), *(m for s in stretches for m in (s.from_m, s.to_m))}
    cuts_m |= {d.position_m for each in (supply.insulators, supply.fixed_loads) for d in each}
    open_m = {-math.inf, math.inf, *((n - 0.5) * BRANCH_M for n in {branch_of(m) for m in cuts_m} if n > 0)}
    parted = {(d.position_m, track) for d in supply.insulators for track in (0, 1) if d.track in (None, track)}
    sets, cut_m = Sets(), sorted(cuts_m | open_m)
    numbers: dict[object, int] = {}
    for place_m in ties_m:
        sets.unite((place_m, 0, 0), (place_m, 1, 0))
    for (a_m, b_m), track in ((join, track) for join in supply.joins for track in (0, 1)):
        sets.unite((a_m, track, int((a_m, track) in parted)), (b_m, track, 0))

    def node(place_m: float, track: int, side: int) -> int:
        end = place_m, track, side * ((place_m, track) in parted)  # an insulator has a node on each side
        return -1 if place_m in open_m else numbers.setdefault(sets.find(end), len(numbers))

    ohms_per_m = np.tile(supply.track_ohm_per_m, (len(cut_m) - 1, 1))
    for conductor in supply.conductors:
        ohms_per_m[slice(*np.searchsorted(cut_m, (conductor.from_m, conductor.to_m)))] = conductor.ohm_per_m
    for dead in supply.dead_sections:
        tracks = slice(None) if dead.track is None else dead.track
        ohms_per_m[slice(*np.searchsorted(cut_m, (dead.from_m, dead.to_m))), tracks] = math.inf
    return cut_m, [
        [
            (node(a_m, track, 1), node(b_m, track, 0), ohm) if ohm < math.inf else (-1, -1, 0.0)
            for track, ohm in enumerate(own)
        ]
        for (a_m, b_m), own in zip(pairwise(cut_m), ohms_per_m.tolist(), strict=True)
    ]


def build_wiring(supply: Supply) -> Wiring:
    cut_m, found = _spans(supply)
    ends = [(a, b) for span in found for a, b, _ in span]
    order = _eliminate(max(map(max, ends)) + 1, ((a, b) for a, b in ends if a != b and min(a, b) >= 0))
    rank = {node: i for i, (node, _) in enumerate(order)} | {-1: -1}
    later = [sorted(rank[other] for other in near) for _, near in order]
    link = {pair: i for i, pair in enumerate((a, b) for a, near in enumerate(later) for b in near)}
    fills = [[(link[a, b], link[a, c], link[b, c]) for b, c in combinations(near, 2)] for a, near in enumerate(later)]
    spans = [(rank[a], rank[b], link.get((min(rank[a], rank[b]), max(rank[a], rank[b])), len(link))) for a, b in ends]
    conductors = [
        (ohm, 1 / ((b_m - a_m) * ohm) if min(a, b) >= 0 else 0.0)
        for (a_m, b_m), span in zip(pairwise(cut_m), found, strict=True)
        for a, b, ohm in span
    ]
    return Wiring(
        np.array(cut_m, dtype=np.float64),
        np.array(spans, dtype=np.int64).reshape(-1, 2, 3),
        np.array(conductors).reshape(-1, 2, 2),
        np.cumsum([(0, 0), *zip(map(len, later), map(len, fills), strict=True)], axis=0, dtype=np.int64),
        np.array([*(b for _, b in link), 0], dtype=np.int64),
        np.array([fill for own in fills for fill in own], dtype=np.int64).reshape(-1, 3),
    )


def islands(wiring: Wiring) -> Sets:
    """Groups the nodes into the electrical islands that conductors connect."""
    sets = Sets()
    for a, b, _ in wiring.spans.reshape(-1, 3).tolist():
        if min(a, b) >= 0:
            sets.unite(a, b)
    return sets


def unfed_m(supply: Supply, extents_m: Iterable[tuple[float, float]]) -> float | None:
    """Returns a place within `extents_m` that no substation in service feeds, other than a dead section, or None."""
    sets = islands(wiring := build_wiring(supply))
    fed = {sets.find(wiring.node_at(s.position_m)) for s in supply.substations if s.in_service}
    for low_m, high_m in extents_m:
        for (a_m, b_m), nodes in zip(
            pairwise(wiring.cut_m.tolist()), wiring.spans[:, :, :LINK].max(axis=2), strict=True
        ):
            if (
                a_m < high_m
                and b_m > low_m
                and any(node >= 0 and sets.find(node) not in fed for node in nodes.tolist())
            ):
                return (max(a_m, low_m) + min(b_m, high_m)) / 2
    return None
