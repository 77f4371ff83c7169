"""Finds the trips of a timetable that pass each other. The line has one track each way, so they cannot."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip

_MOST_AHEAD = 5  # trains that one may pass on one leg


class Overtaking(NamedTuple):
    passing: str
    passed: str
    where: str


class _Passage(NamedTuple):
    """A trip's times at a station. Where it does not call, they are interpolated by distance."""

    station: str
    arrival_s: float
    departure_s: float
    calls: bool


def _passages(trip: Trip, line: Line) -> list[_Passage]:
    times_s = dict(zip(trip.stations, zip(trip.arrival_s, trip.departure_s, strict=True), strict=True))
    passages = []
    for i in line.stops.all_between(trip.stations):
        if i in times_s:
            passages.append(_Passage(line.stations[i].id, *times_s[i], True))
        else:
            marks_m = np.repeat([line.stop_m(station, trip.sign) for station in trip.stations], 2)
            time_s = float(np.interp(line.stop_m(i, trip.sign), marks_m, np.ravel(list(times_s.values()))))
            passages.append(_Passage(line.stations[i].id, time_s, time_s, False))
    return passages


def _leads(one: list[_Passage], other: list[_Passage], i: int, j: int) -> Iterator[tuple[str, float, bool]]:
    """Compares two trips along the track that they share around their passages i and j.

    It yields each station, the time by which `one` leads there, and whether both call.
    """
    while i and j and one[i - 1].station == other[j - 1].station:
        i, j = i - 1, j - 1
    for (a, b), (c, d) in zip(pairwise(one[i:]), pairwise(other[j:]), strict=False):
        if b.station != d.station:
            return
        yield a.station, c.departure_s - a.departure_s, a.calls and c.calls
        yield b.station, d.arrival_s - b.arrival_s, b.calls and d.calls


def overtakings(trips: Sequence[Trip], line: Line) -> list[Overtaking]:
    """Lists the overtakings. An interpolated time counts only at the ends of the shared track, since speed varies."""
    passages, leaving = [_passages(trip, line) for trip in trips], defaultdict(list)
    for n, own in enumerate(passages):
        for i, (here, ahead) in enumerate(pairwise(own)):
            onward_s = ahead.departure_s if i + 2 < len(own) else np.inf
            leaving[here.station, ahead.station].append((here.departure_s, ahead.arrival_s, onward_s, n, i))
    suspects = {}
    for runs in map(sorted, leaving.values()):
        for k, second in enumerate(runs):
            for first in runs[max(k - _MOST_AHEAD, 0) : k]:
                if second[1] < first[1] or second[2] < first[2] < np.inf:
                    suspects[first[3], second[3]] = first[4], second[4]
    names, found = {station.id: station.name for station in line.stations}, []
    for (n, m), (i, j) in sorted(suspects.items()):
        leads = list(_leads(passages[n], passages[m], i, j))
        sure = [lead_s for k, (_, lead_s, calls) in enumerate(leads) if calls or k in (0, len(leads) - 1)]
        if any(before_s > 0 > after_s for before_s, after_s in pairwise(lead_s for lead_s in sure if lead_s)):
            a, b = next((a[0], b[0]) for a, b in pairwise(leads) if a[1] >= 0 > b[1])
            where = f"at {names[a]}" if a == b else f"between {names[a]} and {names[b]}"
            found.append(Overtaking(trips[m].id, trips[n].id, where))
    return found
