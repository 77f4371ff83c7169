"""A series is a period's trips in one direction. They all get the same times, so they move as one trip would."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Ints
from ato_advisor.planning.timetabling.rules import Rules
from ato_advisor.railway.timetable import Timetable

_SAME_HEADWAY = 0.3  # listed trips whose gaps differ by less than this share belong to one period


class Series(NamedTuple):
    trips: list[int]  # indices, by departure
    headway_s: float  # 0 for a single trip


def _by_headway(trips: Timetable, indices: list[int]) -> Iterator[list[int]]:
    """Cuts listed trips into periods, where the gap changes."""
    own, gaps_s = indices[:1], list[float]()
    for before, after in pairwise(indices):
        gap_s = trips[after].departure_s[0] - trips[before].departure_s[0]
        if gaps_s and abs(gap_s - median(gaps_s)) > _SAME_HEADWAY * median(gaps_s):
            yield own
            own, gaps_s = [after], []
        else:
            own, gaps_s = [*own, after], [*gaps_s, gap_s]
    yield own


def series_of(trips: Timetable) -> list[Series]:
    """The longest first."""
    alike = defaultdict(list)
    for i, trip in enumerate(trips):
        times_s = np.round(np.subtract([trip.arrival_s[1:], trip.departure_s[1:]], trip.departure_s[0]))
        alike[trip.period, trip.stations, times_s.tobytes()].append(i)
    parts = [
        part for (period, *_), own in alike.items() for part in (_by_headway(trips, own) if period is None else [own])
    ]
    spans_s = (trips[own[-1]].departure_s[0] - trips[own[0]].departure_s[0] for own in parts)
    found = (Series(own, span_s / max(len(own) - 1, 1)) for own, span_s in zip(parts, spans_s, strict=True))
    return sorted(found, key=lambda series: -len(series.trips))


def folded(rules: Rules, series: Sequence[Series]) -> Rules:
    """The rules of the trips, as those of the series: each stands where one trip did, with its tightest bounds."""
    first = np.cumsum([0, *(rules.first[own[0] + 1] - rules.first[own[0]] for own, _ in series)])
    event: Ints = np.empty(rules.first[-1], dtype=np.int64)
    for n, (own, _) in enumerate(series):
        for index in own:
            event[rules.first[index] : rules.first[index + 1]] = np.arange(first[n], first[n + 1])

    def tightest(bounds: Ints, rows: Ints, count: int) -> Ints:
        low, high = np.full(count, np.iinfo(np.int32).min), np.full(count, np.iinfo(np.int32).max)
        np.maximum.at(low, rows, bounds[:, 0])
        np.minimum.at(high, rows, bounds[:, 1])
        return np.column_stack([low, high])

    ends = np.column_stack([np.repeat(event, np.diff(rules.link_first)), event[rules.links[:, 0]]])
    differ = ends[:, 0] != ends[:, 1]
    pairs, rows = np.unique(ends[differ], axis=0, return_inverse=True)
    links = np.column_stack([pairs[:, 1], tightest(rules.links[differ, 1:], rows.ravel(), len(pairs))])
    any_event = np.unique(event, return_index=True)[1]
    return Rules(
        first,
        rules.time_s[any_event],
        rules.station[any_event],
        tightest(rules.span, event, first[-1]),
        tightest(rules.gap, event, first[-1]),
        np.searchsorted(pairs[:, 0], np.arange(first[-1] + 1)),
        links,
    )


def keeps_links(rules: Rules, offsets: Ints) -> bool:
    apart = np.repeat(offsets, np.diff(rules.link_first)) - offsets[rules.links[:, 0]]
    return bool(((rules.links[:, 1] <= apart) & (apart <= rules.links[:, 2])).all())


class Shifts:
    """How far whole series may move, as a simple temporal network. The last node is the clock, which stays."""

    def __init__(self, rules: Rules) -> None:
        count, series = len(rules.first) - 1, np.repeat(np.arange(len(rules.first) - 1), np.diff(rules.first))
        self._most_s = np.where(np.eye(count + 1), 0.0, np.inf)  # of a row's shift, less a column's
        ends = np.repeat(series, np.diff(rules.link_first)), series[rules.links[:, 0]]
        np.minimum.at(self._most_s, ends, rules.links[:, 2])
        np.minimum.at(self._most_s[:, -1], series, rules.span[:, 1])
        np.minimum.at(self._most_s[-1], series, -rules.span[:, 0])
        for via in range(count + 1):  # Floyd-Warshall, after which any value within the bounds can be completed
            self._most_s = np.minimum(self._most_s, self._most_s[:, [via]] + self._most_s[via])

    def bounds_s(self, own: int, other: int) -> tuple[int, int]:
        """Of one series' shift, less the other's."""
        return -int(self._most_s[other, own]), int(self._most_s[own, other])

    def fix(self, own: int, other: int, apart_s: int) -> None:
        for a, b, most_s in ((own, other, apart_s), (other, own, -apart_s)):
            self._most_s = np.minimum(self._most_s, self._most_s[:, [a]] + most_s + self._most_s[b])

    def least_s(self) -> list[int]:
        """Shifts that keep all the bounds, each in turn as near to none as it can be."""
        before, shifts_s = self._most_s, []
        for own in range(len(before) - 1):
            shifts_s.append(int(np.clip(0, *self.bounds_s(own, -1))))
            self.fix(own, -1, shifts_s[-1])
        self._most_s = before
        return shifts_s
