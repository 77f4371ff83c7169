"""How far each event may move, as bounds on the difference between the offsets of two events."""

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel
from ato_advisor.planning.library import Library
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip

_FREE = 10**6
TURNAROUND_MARGIN_S = 15.0  # a repeating timetable that left none would pass every small delay on to the next trip


class Rules(NamedTuple):
    first: Ints  # each trip's first event, and the end
    time_s: Floats  # published
    station: Ints
    span: Ints  # by event: the least and most offset
    gap: Ints  # by event: the least and most of its offset less that of the event before in its trip
    link_first: Ints  # by event: where its links start
    links: Ints  # rows of another trip's event, and the least and most of our offset less that one's


def _inward(low: float, high: float) -> tuple[int, int]:
    """Whole seconds within the bounds. The published timetable is always allowed."""
    return min(math.ceil(low - 1e-9), 0), max(math.floor(high + 1e-9), 0)


def dwell_changes_s(line: Line, trip: Trip, stop: int) -> tuple[int, int]:
    """The least and the most by which a dwell may change. One that is below the least already is not cut."""
    least_s, allowed_s = line.stations[trip.stations[stop]].least_dwell_s, line.timetable.dwell_s
    return _inward(max(-allowed_s, least_s - trip.dwell_s(stop)), allowed_s)


def _turns(line: Line) -> list[tuple[int, int]]:
    """Pairs of trips that one train runs in turn. Without blocks, each terminus keeps the stock that it needs now."""
    trips = line.trips
    blocks, arriving, leaving = defaultdict(list), defaultdict(list), defaultdict(list)
    for i, trip in enumerate(trips):
        if trip.block:
            blocks[trip.block].append(i)
        else:
            arriving[line.stations[trip.stations[-1]].id].append(i)
            leaving[line.stations[trip.stations[0]].id].append(i)
    turns = [turn for block in blocks.values() for turn in pairwise(block)]
    for station, departures in leaving.items():
        arrivals = sorted(arriving[station], key=lambda i: trips[i].arrival_s[-1])
        free_s = [trips[i].arrival_s[-1] + line.min_turnaround_s for i in arrivals]
        back = np.searchsorted(free_s, [trips[i].departure_s[0] for i in departures], side="right")
        stock = max(int((np.arange(1, len(departures) + 1) - back).max()), 0)
        turns += zip(arrivals, departures[stock:], strict=False)
    return turns


def _links(
    line: Line, first: Ints, time_s: list[float], station: list[int], repeating: bool
) -> list[tuple[int, int, int, int]]:
    """Rows of a later event, an earlier one, and the bounds on the difference of their offsets."""
    allowed_s = line.timetable.headway_s
    platforms = defaultdict(list)
    for i, trip in enumerate(line.trips):
        for event in range(first[i], first[i + 1]):
            platforms[trip.sign, line.stations[station[event]].id, (event - first[i]) % 2].append(event)
    links = []
    for events in platforms.values():
        in_order = sorted(events, key=time_s.__getitem__)
        gaps_s = [time_s[after] - time_s[before] for before, after in pairwise(in_order)]
        for n, (before, after) in enumerate(pairwise(in_order)):
            usual_s = gaps_s[max(n - repeating, 0) : n + repeating + 1]
            least_s, most_s = max(min(usual_s) - allowed_s, line.min_headway_s), max(usual_s) + allowed_s
            links.append((after, before, *_inward(least_s - gaps_s[n], most_s - gaps_s[n])))
    for (sign, place, arrives), events in platforms.items():
        # Where trips start or end mid-line, a departure and the next arrival may belong to no common chain.
        others = sorted(platforms.get((sign, place, 1 - arrives), []), key=time_s.__getitem__)
        others_s = [time_s[event] for event in others]
        for event in events:
            for after in others[np.searchsorted(others_s, time_s[event], side="right") :][:2]:
                if not (arrives and after == event + 1 and after not in first):
                    least_s = line.min_headway_s / (1 if arrives else 3)
                    links.append((after, event, *_inward(least_s - time_s[after] + time_s[event], _FREE)))
                    break
    for before, after in _turns(line):
        arrival, departure = int(first[before + 1]) - 1, int(first[after])
        least_s = line.min_turnaround_s + repeating * TURNAROUND_MARGIN_S
        links.append((departure, arrival, *_inward(least_s - time_s[departure] + time_s[arrival], _FREE)))
    return links


def build_rules(line: Line, library: Library, repeating: bool = False) -> Rules:
    """In a `repeating` timetable, the gap where two periods meet may lie anywhere between their headways."""
    allowed = line.timetable
    time_s, span, gap = [], [], []
    station: list[int] = []
    for trip in line.trips:
        for i, leg in enumerate(trip.legs):
            time_s += [trip.departure_s[i], trip.arrival_s[i + 1]]
            station += leg
            span += [_inward(max(-allowed.shift_s, -trip.arrival_s[0]), allowed.shift_s)] * 2
            gap.append(dwell_changes_s(line, trip, i) if i else (-_FREE, _FREE))
            least_s = library.of(trip.train_type)[leg].runs.time_s[0]
            gap.append(_inward(max(-allowed.run_s, least_s - trip.run_s(i)), allowed.run_s))
    first = np.cumsum([0, *(2 * len(trip.legs) for trip in line.trips)])
    links = np.array(_links(line, first, time_s, station, repeating), dtype=np.int64).reshape(-1, 4)
    links = np.vstack([links, links[:, [1, 0, 3, 2]] * [1, 1, -1, -1]])
    trip_of = np.searchsorted(first, links[:, :2], side="right")
    links = links[trip_of[:, 0] != trip_of[:, 1]]
    links = links[np.argsort(links[:, 0], kind="stable")]
    link_first = np.searchsorted(links[:, 0], np.arange(first[-1] + 1))
    return Rules(
        first,
        np.array(time_s, dtype=np.float64),
        np.array(station),
        np.array(span),
        np.array(gap),
        link_first,
        links[:, 1:].copy(),
    )


@inner_kernel
def room(span: Ints, link_first: Ints, links: Ints, offsets: Ints, event: int) -> tuple[int, int]:
    """The least and most offset of an event while the other trips stay as they are."""
    low, high = span[event, 0], span[event, 1]
    for link in range(link_first[event], link_first[event + 1]):
        low = max(low, offsets[links[link, 0]] + links[link, 1])
        high = min(high, offsets[links[link, 0]] + links[link, 2])
    return low, high


def moved(trip: Trip, offsets: Ints) -> Trip:
    """A published trip with its events moved."""
    by_s = offsets.tolist()
    arrivals = [time_s + offset for time_s, offset in zip(trip.arrival_s, [by_s[0], *by_s[1::2]], strict=True)]
    departures = [time_s + offset for time_s, offset in zip(trip.departure_s, [*by_s[::2], by_s[-1]], strict=True)]
    return trip.retimed(arrivals, departures)
