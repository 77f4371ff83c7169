"""Puts a feed's trips on the line, with times that the preset train can keep, and names those that had to change."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.formats.line.schema import MAX_RUN_S
from ato_advisor.formats.notes import MUCH, Notes, some
from ato_advisor.loading.gtfs_times import ASSUMED_DWELL_S, fitted
from ato_advisor.railway.calling import one_way_stretches
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, Leg, Trip

_MOVED_MUCH_S = 120.0
_FAR_ABOVE = 1.5  # times the least run time; metros plan 1.05 to 1.25


def on_line(trips: Sequence[FeedTrip], line: Line, notes: Notes) -> dict[str, list[Trip]]:
    """Returns the one-way parts of each trip, by its id. Their times may still be NaN."""
    stretches_of, parts, cut = cache(lambda names: list(one_way_stretches(line, names))), {}, []
    for trip in trips:
        stretches, own = stretches_of(tuple(call.stop for call in trip.calls)), list[Trip]()
        block = trip.block or (trip.id if stretches[1:] else None)
        for calls, stations in stretches:
            times_s = np.array([(call.arrival_s, call.departure_s) for call in trip.calls[calls]]).T
            arrivals, departures = np.where(np.isnan(times_s), times_s[::-1], times_s)
            if np.isfinite(departures).any():
                name = f"{trip.id}/{len(own) + 1}" if own else trip.id
                own.append(Trip(name, stations, tuple(arrivals.tolist()), tuple(departures.tolist()), block))
        parts[trip.id] = own
        cut += [trip.id] * (not own or sum(len(part.legs) for part in own) < len(trip.calls) - 1)
    if split := [name for name, own in parts.items() if own[1:]]:
        notes.append(f"{len(split)} trips that turn back or go round again are split there: {some(split)}.")
    if cut:
        text = f"{len(cut)} trips are cut, or left out, where they run on track that is not modelled: {some(cut)}."
        notes.warn(text, len(cut) > MUCH * len(trips))
    return parts


def once_each(trips: Sequence[Trip]) -> list[Trip]:
    """Drops duplicates.

    Two trips that leave the same platforms at the same times are one train, even if one goes further.
    """
    kept, leaving = set(), set[tuple[int, int, float]]()
    for trip in sorted(trips, key=lambda each: -len(each.stations)):
        own = {(*leg, time_s) for leg, time_s in zip(trip.legs, trip.departure_s, strict=False) if time_s == time_s}
        if not (own and own <= leaving):
            kept.add(trip.id)
            leaving |= own
    return [trip for trip in trips if trip.id in kept]


class Retimed(NamedTuple):
    trip: Trip
    moved_s: float

    @property
    def longest_run_s(self) -> float:
        return max(map(self.trip.run_s, range(len(self.trip.legs))))


def is_rounded(trips: Sequence[Trip]) -> bool:
    return all(time_s % 60 == 0 for trip in trips for time_s in np.nan_to_num(trip.arrival_s + trip.departure_s))


def retimed(trips: Sequence[Trip], minimum_s: dict[Leg, float], rounded: bool) -> list[Retimed]:
    return [Retimed(*fitted(trip, minimum_s, rounded)) for trip in trips]


def outruns(trip: Trip, line: Line, rounded: bool) -> bool:
    """Says whether a trip's mean speed from end to end is above the train's top speed."""
    from_m, to_m = line.marks_m((trip.stations[0], trip.stations[-1]))
    time_s = (trip.arrival_s[-1] - trip.departure_s[0]) % DAY_S + 60 * rounded
    return abs(to_m - from_m) > line.train.max_speed_mps * time_s


def runnable(trips: Sequence[Trip], minimum_s: dict[Leg, float], rounded: bool, notes: Notes) -> dict[str, Trip]:
    """Returns the trips by id, with their times adjusted so that the train can keep them."""
    if no_dwell := sum(not trip.dwell_s(i) > 0 for trip in trips for i in range(1, len(trip.legs))):
        notes.append(f"{no_dwell} calls have no dwell. Up to {ASSUMED_DWELL_S:g} s is taken from the run before each.")
    mended = retimed(trips, minimum_s, rounded)
    if too_long := [each.trip.id for each in mended if each.longest_run_s > MAX_RUN_S]:
        notes.warn(
            f"Left out {len(too_long)} trips with a run of more than the limit of {MAX_RUN_S} s: {some(too_long)}."
        )
    mended = [each for each in mended if each.longest_run_s <= MAX_RUN_S]
    if moved := [each for each in mended if each.moved_s > 0]:
        why = "Times are rounded to the minute, so some" if rounded else "Some"
        most = max(moved, key=lambda each: each.moved_s)
        notes.warn(
            f"{why} runs were too quick for the train. Times in {len(moved)} trips moved, by at most "
            f"{most.moved_s:.0f} s (in {most.trip.id}); first departures did not.",
            most.moved_s > _MOVED_MUCH_S,
        )
    return {trip.id: trip for trip, _ in mended}


def note_slow_runs(trips: Sequence[Trip], minimum_s: Mapping[Leg, float], notes: Notes) -> None:
    ratios = {
        trip.id: sum(map(trip.run_s, range(len(trip.legs)))) / sum(minimum_s[leg] for leg in trip.legs)
        for trip in trips
    }
    if slow := sorted((name for name in ratios if ratios[name] > _FAR_ABOVE), key=lambda name: -ratios[name]):
        notes.warn(
            f"The run times of {len(slow)} of {len(trips)} trips are far above the least, typically "
            f"{np.median([ratios[name] for name in slow]):.1f} times it: {some(slow)}. The line probably has speed "
            "limits, signals or dwells that the feed does not show; until they are put in, the saving means little.",
            len(slow) > MUCH * len(trips),
        )
