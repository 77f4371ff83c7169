"""Which days of the year are simulated, and which windows of each.

The day is cut into strata of like traffic, and a window from the middle of each stands for it: stratified sampling.
"""

from collections import Counter, defaultdict
from datetime import date, timedelta
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.line import Line, Season
from ato_advisor.railway.timetable import Timetable

_MOST_KINDS, _SIMULATED_SHARE = 3, 0.92  # of the year's legs. Rarer kinds of day are scaled from these
_SAMPLED_LEGS, _LEAST_LEGS = 1500, 600  # of the year; and of one kind of day
_MOST_STRATA, _ALIKE = 4, 0.07
_SMOOTHING_MIN, _LEAST_STEADY_MIN, _LEAST_WINDOW_MIN = 30, 25, 30


class Sample(NamedTuple):
    """A kind of day, as it is simulated."""

    kind: str
    on: date  # a date of its commonest season
    seasons: tuple[Season | None, ...]  # that one first
    windows_s: tuple[tuple[float, float], ...]
    stratum: Ints  # by minute: the window that stands for it
    dates: dict[date, float]  # those that it stands for, each with its traffic as a share of this kind's


def _legs(trips: Timetable) -> int:
    return sum(len(trip.legs) for trip in trips)


def _longest_run(inside: np.ndarray[tuple[int, ...], np.dtype[np.bool_]]) -> tuple[int, int]:
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    first, end = edges[np.diff(edges).argmax()].tolist()
    return first, end


def _steady_spells(traffic: Floats) -> list[tuple[int, int]]:
    """In minutes: for each of the commonest levels of traffic, the longest spell of it."""
    left, spells = traffic > 0, list[tuple[int, int]]()
    while left.any() and len(spells) < _MOST_STRATA:
        alike = (np.abs(traffic - traffic[left, None]) <= _ALIKE * traffic[left, None]) & left
        level = alike[(alike @ traffic).argmax()]
        first, end = _longest_run(level)
        spells += [(first, end)] * (end - first >= _LEAST_STEADY_MIN)
        left = left & ~level
    return spells


def _headway_s(trips: Timetable, from_s: float, to_s: float) -> float:
    """Of the trips that are least frequent, so that a multiple of it holds whole cycles of the service."""
    leaving_s = defaultdict(list)
    for trip in (trip for trip in trips if from_s <= trip.departure_s[0] < to_s):
        leaving_s[trip.stations].append(trip.departure_s[0])
    return max((median(b - a for a, b in pairwise(own)) for own in leaving_s.values() if len(own) > 2), default=60.0)


def _windows(line: Line, legs: float) -> tuple[tuple[tuple[float, float], ...], Ints]:
    """They hold about that many legs, shared among the strata by their traffic."""
    by_minute = line.traffic_kg(line.trips, 60)
    traffic = np.convolve(by_minute, np.ones(_SMOOTHING_MIN) / _SMOOTHING_MIN, "same")
    if _legs(line.trips) <= _LEAST_LEGS or not (spells := _steady_spells(traffic)):
        return ((-np.inf, np.inf),), np.zeros(len(traffic), dtype=np.int64)
    levels = np.array([traffic[first:end].mean() for first, end in spells])
    stratum, windows_s = np.abs(np.log(np.maximum(traffic, 1.0)[:, None] / levels)).argmin(axis=1), []
    for number, (first, end) in enumerate(spells):
        wanted_min = legs / _legs(line.trips) * by_minute[stratum == number].sum() / levels[number]
        wanted_s = 60 * min(max(wanted_min, _LEAST_WINDOW_MIN), end - first)
        headway_s = max(_headway_s(line.trips, 60 * first, 60 * end), 1.0)
        length_s = max(round(wanted_s / headway_s), 1) * headway_s
        from_s = 60.0 * round((first + end - length_s / 60) / 2)
        windows_s.append((from_s, from_s + length_s))
    return tuple(windows_s), stratum


def samples_of(line: Line, year: int) -> list[Sample]:
    """The commonest kind of day first. There is none if no train runs in that year."""
    first, legs = date(year, 1, 1), {kind: _legs(trips) for kind, trips in line.timetables.items()}
    days = (first + timedelta(later) for later in range((date(year + 1, 1, 1) - first).days))
    kinds = {day: kind for day in days if legs[kind := line.day_on(day)]}
    in_year = Counter({kind: count * legs[kind] for kind, count in Counter(kinds.values()).items()})
    simulated: list[str] = []
    for kind, _ in in_year.most_common(_MOST_KINDS):
        if sum(in_year[each] for each in simulated) < _SIMULATED_SHARE * in_year.total():
            simulated.append(kind)
    nearest = {kind: min(simulated, key=lambda each: (abs(legs[each] - legs[kind]), each != kind)) for kind in in_year}
    samples = []
    for kind in simulated:
        dates = {day: legs[own] / legs[kind] for day, own in kinds.items() if nearest[own] == kind}
        on_own = [day for day in dates if kinds[day] == kind]
        seasons = [season for season, _ in Counter(map(line.season_on, on_own)).most_common()]
        on = next(day for day in on_own if line.season_on(day) == seasons[0])
        windows = _windows(line.of_day(kind), max(_SAMPLED_LEGS * in_year[kind] / in_year.total(), _LEAST_LEGS))
        samples.append(Sample(kind, on, tuple(dict.fromkeys([*seasons, *map(line.season_on, dates)])), *windows, dates))
    return samples
