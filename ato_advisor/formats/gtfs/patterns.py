"""Works out the order of the stations, going up, from the trips' stopping patterns."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise, starmap

from ato_advisor.formats.gtfs.places import IN_LINE, Place, straight_m
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.railway.timetable import DOWN, UP

_MOST_PATTERNS = 200  # the commonest; rarer ones are fitted to the line that those make

Pattern = tuple[str, ...]
Edge = tuple[str, str]


def by_station(trip: FeedTrip, places: Mapping[str, Place]) -> FeedTrip:
    """Returns the trip with one call at each station, named by the station rather than the platform."""
    groups = [(name, list(calls)) for name, calls in groupby(trip.calls, key=lambda call: places[call.stop].id)]
    return replace(trip, calls=[own[0]._replace(stop=name, departure_s=own[-1].departure_s) for name, own in groups])


def _one_way(names: Sequence[str]) -> int:
    """Counts the calls that are made before the train turns back or starts another lap."""
    seen: dict[str, int] = {}
    for again, name in enumerate(names):
        if (first := seen.get(name)) is not None:
            onward = names[again + 1] if again + 1 < len(names) else None
            if again - first <= 2 or (first > 0 and onward == names[first - 1]):
                return (first + again) // 2 + 1
            if onward in seen:
                return again + 1
        seen[name] = again
    return len(names)


def _one_way_patterns(trip: FeedTrip) -> Iterator[tuple[Pattern, str]]:
    """Splits a trip into one-way patterns, each with its direction. The feed gives only that of the first."""
    names, direction = tuple(call.stop for call in trip.calls), trip.direction
    while len(names) > 1:
        count = _one_way(names)
        yield names[:count], direction
        names, direction = names[count - 1 :], ""


@dataclass
class Graph:
    after: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    calls: Counter[str] = field(default_factory=Counter)
    starts: Counter[str] = field(default_factory=Counter)  # how many trips start at each station
    signs: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # directions in which trains call
    passed: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # those in which they run through

    def way(self, first: str, last: str, direct: bool = True) -> list[str] | None:
        """Returns the stations between two others, on the path that has the fewest."""
        ways = {name: list[str]() for name in sorted(self.after[first]) if direct or name != last}
        waiting = list(ways)
        for name in waiting:
            if name == last:
                return ways[name]
            fresh = sorted(self.after[name] - {first, *ways})
            ways |= {other: [*ways[name], name] for other in fresh}
            waiting += fresh
        return None

    def _hops(self, first: str, last: str) -> float:
        return math.inf if (way := self.way(first, last)) is None else len(way)

    def _leg_sign(self, first: str, last: str) -> int:
        """Returns the direction of a leg, or 0 if no trip has run it yet."""
        return UP if last in self.after[first] else DOWN if first in self.after[last] else 0

    def _shorter_way(self, first: str, last: str) -> int:
        ahead, back = self._hops(first, last), self._hops(last, first)
        return UP if ahead < back else DOWN if back < ahead else 0

    def sign_of(self, pattern: Pattern, direction: str) -> int | None:
        """Returns the direction of a pattern that does not turn back, or None while none of its stations is known."""
        if sign := next(filter(None, starmap(self._leg_sign, pairwise(pattern))), 0):
            return sign
        known, stated = [name for name in pattern if name in self.calls], DOWN if direction == "1" else UP
        if votes := sum(starmap(self._shorter_way, pairwise(known))):
            return UP if votes > 0 else DOWN
        if len(known) == 1 and known[0] in (pattern[0], pattern[-1]):  # it may extend the line from one end
            leaves = UP if known[0] == pattern[0] else DOWN
            if not self.after[known[0]]:
                return leaves
            if all(known[0] not in later for later in self.after.values()):
                return -leaves
        return stated if known or not self.calls else None

    def turns_at(self, pattern: Pattern) -> int | None:
        """Returns the call at which a pattern first reverses, if it runs some known legs up and some down."""
        signs = [(n, sign) for n, leg in enumerate(pairwise(pattern)) if (sign := self._leg_sign(*leg))]
        for (before, sign), (after, other) in pairwise(signs):
            if other != sign:  # new legs between the two belong to the later one if they lead in its direction
                known = [n for n in range(before + 1, after + 1) if pattern[n] in self.calls]
                return next(
                    (a for a, b in pairwise(known) if self._shorter_way(pattern[a], pattern[b]) == other), after
                )
        return None

    def add(self, pattern: Pattern, sign: int, count: int, runs: dict[Edge, set[int]]) -> None:
        self.starts[pattern[0]] += count
        for name in pattern:
            self.calls[name] += count
            self.signs[name].add(sign)
        for first, last in pairwise(pattern[::sign]):
            self.after[first].add(last)
            runs[first, last].add(sign)


def _graph(usual: Iterable[FeedTrip], others: Iterable[FeedTrip]) -> Graph:
    """Builds the graph, in which direction 0 of the usual day's busiest pattern is up.

    A run that skips stations adds no track.
    """
    waiting = []
    for trips in (usual, others):
        counts = Counter(pattern for trip in trips for pattern in _one_way_patterns(trip))
        waiting += sorted(counts.most_common(_MOST_PATTERNS), key=lambda item: -item[1] * (len(item[0][0]) - 1))
    graph = Graph()
    runs: dict[Edge, set[int]] = defaultdict(set)
    while waiting:
        # The patterns that share most with the graph so far are the most certain, so they are added first.
        item = max(waiting, key=lambda each: min(sum(name in graph.calls for name in set(each[0][0])), 2))
        waiting.remove(item)
        (pattern, direction), count = item
        if turn := graph.turns_at(pattern):
            waiting[:0] = [((pattern[: turn + 1], direction), count), ((pattern[turn:], ""), count)]
        elif sign := graph.sign_of(pattern, direction):
            graph.add(pattern, sign, count, runs)
    # Take the shortest skips first, since round a loop two long ones would seem to bypass any leg.
    for first, last in sorted(runs, key=lambda edge: len(graph.way(edge[0], edge[1], direct=False) or ())):
        if (skipped := graph.way(first, last, direct=False)) is not None:
            graph.after[first].remove(last)
            for name in skipped:
                graph.passed[name] |= runs[first, last]
    return graph


def station_graph(usual: Sequence[FeedTrip], others: Sequence[FeedTrip], places: Mapping[str, Place]) -> Graph:
    """Builds the graph of the usual day, and adds the other days' stations.

    A station is left out if it would put a detour into a leg of the usual day, as a replacement bus's stops do.
    """
    own, graph = _graph(usual, ()), _graph(usual, others)
    aside = set()
    for first, last in [(a, b) for a in own.calls for b in own.after[a]]:
        between = graph.way(first, last) or []
        if straight_m([first, *between, last], places) > IN_LINE * straight_m([first, last], places):
            aside |= set(between) - set(own.calls)
    return (
        _graph(usual, (trip for trip in others if aside.isdisjoint(call.stop for call in trip.calls)))
        if aside
        else graph
    )
