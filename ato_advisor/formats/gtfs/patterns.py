"""From the trips' stopping patterns, which station follows which, going up."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

from ato_advisor.formats.gtfs.places import Place
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.railway.timetable import DOWN, UP

_MOST_PATTERNS = 200  # the commonest; rarer ones are fitted to the line that those make

Pattern = tuple[str, ...]
Edge = tuple[str, str]


def _one_way(names: Sequence[str]) -> int:
    """How many of the calls are made before the train turns back, or has been once round."""
    again = next((j for j, name in enumerate(names) if name in names[:j]), None)
    if again is None:
        return len(names)
    first = names.index(names[again])
    laps = again - first > 2 and (first == 0 or again + 1 == len(names) or names[again + 1] != names[first - 1])
    return again + 1 if laps else (first + again) // 2 + 1


def one_way_trips(trips: Iterable[FeedTrip], places: Mapping[str, Place]) -> Iterator[FeedTrip]:
    """With one call at each station, which it names. One that turns back, or goes round again, becomes several."""
    for trip in trips:
        groups = [(name, list(calls)) for name, calls in groupby(trip.calls, key=lambda call: places[call.stop].id)]
        calls = [own[0]._replace(stop=name, departure_s=own[-1].departure_s) for name, own in groups]
        whole, number = _one_way([call.stop for call in calls]) == len(calls), 1
        while len(calls) > 1:
            count = _one_way([call.stop for call in calls])
            name, block = (
                f"{trip.id}/{number}" if number > 1 else trip.id,
                trip.block if whole else trip.block or trip.id,
            )
            yield replace(trip, id=name, block=block, calls=calls[:count], direction=trip.direction * (number == 1))
            calls, number = calls[count - 1 :], number + 1


@dataclass
class Graph:
    after: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    calls: Counter[str] = field(default_factory=Counter)
    starts: Counter[str] = field(default_factory=Counter)  # of trips
    signs: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # in which each station is served
    passed: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # and in which it is run through

    def way(self, first: str, last: str, direct: bool = True) -> list[str] | None:
        """With the fewest stations; those between the two."""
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

    def sign_of(self, pattern: Pattern, direction: str) -> int | None:
        """None while it meets no station that is known."""
        known, stated = [name for name in pattern if name in self.calls], DOWN if direction == "1" else UP
        hops = [(self._hops(a, b), self._hops(b, a)) for a, b in pairwise(known) if a != b]
        if votes := sum((ahead < back) - (back < ahead) for ahead, back in hops):
            return UP if votes > 0 else DOWN
        if len(known) == 1 and known[0] in (pattern[0], pattern[-1]):  # it may carry the line on from an end
            leaves = UP if known[0] == pattern[0] else DOWN
            if not self.after[known[0]]:
                return leaves
            if all(known[0] not in later for later in self.after.values()):
                return -leaves
        return stated if known or not self.calls else None

    def add(self, pattern: Pattern, sign: int, count: int, runs: dict[Edge, set[int]]) -> None:
        self.starts[pattern[0]] += count
        for name in pattern:
            self.calls[name] += count
            self.signs[name].add(sign)
        for first, last in pairwise(pattern[::sign]):
            self.after[first].add(last)
            runs[first, last].add(sign)


def station_graph(trips: Iterable[FeedTrip]) -> Graph:
    """Direction 0 of the busiest pattern is up. A run that skips stations is no track of its own."""
    counts = Counter((tuple(call.stop for call in trip.calls), trip.direction) for trip in trips)
    waiting = sorted(counts.most_common(_MOST_PATTERNS), key=lambda item: -item[1] * (len(item[0][0]) - 1))
    graph = Graph()
    runs: dict[Edge, set[int]] = defaultdict(set)
    while waiting:
        # Those that share most with what is known are the surest.
        item = max(waiting, key=lambda each: min(sum(name in graph.calls for name in set(each[0][0])), 2))
        waiting.remove(item)
        if sign := graph.sign_of(*item[0]):
            graph.add(item[0][0], sign, item[1], runs)
    for (first, last), signs in runs.items():
        if (skipped := graph.way(first, last, direct=False)) is not None:
            graph.after[first].remove(last)
            for name in skipped:
                graph.passed[name] |= signs
    return graph
