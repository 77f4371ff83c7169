"""The length of each leg. The stop times, the shapes and the coordinates are checked against each other."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.geography import on_plane, project
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.places import Place
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.formats.line.stations import MIN_LEG_M
from ato_advisor.formats.notes import Notes, some
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S
from ato_advisor.runtime.errors import InputError, refuse

_UNITS_M = {"metres": 1.0, "kilometres": 1000.0, "feet": 0.3048, "miles": 1609.344}
_USUAL_DETOUR, _DETOURS = 1.05, (0.9, 1.45)  # track length over the straight line, for a whole route
_LEG_DETOURS, _PLATFORM_M = (0.85, 1.6), 100.0  # the same for one leg, whose ends may be anywhere in their stations
_APART = 1.25  # two measures of one track that differ by more, and by a platform, cannot both be right
_USUAL_SPEED_MPS = 9.5  # including stops; it shows the unit where there are no coordinates
_TOP_SPEED_MPS = 50.0
_OFF_SHAPE_M = 300.0
_SHAPES_TRIED = 12
_SHAPES, _STRAIGHT = "shapes.txt, measured in metres along the shape", "straight lines between the coordinates"

Legs = Sequence[tuple[Place, Place]]


class _Measure(NamedTuple):
    length_m: float
    source: str


def _steps(trips: Sequence[FeedTrip], legs: Legs) -> list[list[tuple[float, float]]]:
    """Returns, for each leg, every run's distance in the feed's unit and its time from departure to departure."""
    given = defaultdict(list)
    for trip in trips:
        for a, b in pairwise(trip.calls):
            given[frozenset((a.stop, b.stop))].append(
                (b.distance - a.distance, (b.departure_s - a.departure_s) % DAY_S)
            )
    return [given[frozenset((a.id, b.id))] for a, b in legs]


def _median(values: Floats | Sequence[float]) -> float:
    known = [value for value in values if 0 < value < math.inf]
    return float(np.median(known)) if known else math.nan


def _from_stop_times(
    trips: Sequence[FeedTrip], legs: Legs, straight_m: Floats, times_s: Floats
) -> Iterator[tuple[int, _Measure]]:
    """Yields a length for each run in the stop times. Each shape, or else each direction, may have its own unit."""
    groups = defaultdict(list)
    for trip in trips:
        groups[trip.shape, trip.direction].append(trip)
    for own in groups.values():
        steps = [[step for step, _ in runs if step > 0] for runs in _steps(own, legs)]
        lengths = np.array([_median(each) for each in steps])
        per_unit_m, how = _USUAL_DETOUR * _median(straight_m / lengths), "the coordinates"
        if not (located := math.isfinite(per_unit_m)):
            per_unit_m, how = _USUAL_SPEED_MPS * _median(times_s / lengths), "the run times alone, so check it"
        if math.isfinite(per_unit_m):
            unit = min(_UNITS_M, key=lambda name: abs(math.log(_UNITS_M[name] / per_unit_m)))
            sound = not located or _DETOURS[0] < _USUAL_DETOUR * _UNITS_M[unit] / per_unit_m < _DETOURS[1]
            source = f"stop_times.txt, whose unit is {unit} to judge by {how}"
            if sound or np.isfinite(lengths).sum() < 3:  # so few legs may all be winding, or misplaced
                yield from (
                    (i, _Measure(step * _UNITS_M[unit], source)) for i, each in enumerate(steps) for step in each
                )


def _from_shapes(feed: Feed, trips: Sequence[FeedTrip], legs: Legs) -> Iterator[tuple[int, _Measure]]:
    """Yields the legs' lengths along each shape, starting with the shape that most trips use."""
    wanted = [name for name, _ in Counter(trip.shape for trip in trips if trip.shape).most_common(_SHAPES_TRIED)]
    points = defaultdict(list)
    columns = ["shape_id", "shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]
    try:
        for row in feed.records("shapes", columns, only=set(wanted), needed=False) if wanted else ():
            points[row["shape_id"]].append([row.number(columns[1]), *map(row.degrees, columns[2:])])
    except InputError as error:  # a shape that lacks some of its points would give wrong lengths
        feed.leave_out("shapes", error)
        return
    for rows in (np.array(sorted(points[name])) for name in wanted if len(points[name]) > 1):
        path = on_plane(rows[:, 1:], rows[0, 1:])
        along_m = np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(path, axis=0).T))])
        at_m, off_m = project(
            on_plane(np.array([place.lat_lon for leg in legs for place in leg]), rows[0, 1:]), path, along_m
        )
        found_m = np.diff(np.where(off_m < _OFF_SHAPE_M, at_m, math.nan))[::2]
        found_m *= np.sign(np.nansum(np.sign(found_m)))
        yield from ((i, _Measure(length_m, _SHAPES)) for i, length_m in enumerate(found_m.tolist()) if length_m > 0)


def _agree(a_m: float, b_m: float) -> bool:
    return max(a_m, b_m) < _APART * min(a_m, b_m) or abs(a_m - b_m) < _PLATFORM_M


def _fits(length_m: float, straight_m: float) -> bool:
    low_m, high_m = _LEG_DETOURS[0] * straight_m - _PLATFORM_M, _LEG_DETOURS[1] * straight_m + _PLATFORM_M
    return not (length_m < low_m or length_m > high_m)


def _in_doubt(measures: Sequence[_Measure], straight_m: float) -> bool:
    lengths_m = [measure.length_m for measure in measures]
    return bool(measures) and not (_agree(min(lengths_m), max(lengths_m)) and _fits(lengths_m[0], straight_m))


def _settled(measures: list[_Measure], straight_m: float, by_time_m: float) -> _Measure | None:
    """Chooses among a leg's measures. If they disagree the coordinates decide, and if none fits those, the run time."""
    measures = [measure for measure in measures if measure.length_m >= MIN_LEG_M]
    straight = [_Measure(straight_m, _STRAIGHT)] * (straight_m >= MIN_LEG_M)

    def nearest(among: list[_Measure], to_m: float) -> _Measure:
        return min(among, key=lambda each: abs(math.log(each.length_m / to_m))) if to_m > 0 else among[0]

    if _in_doubt(measures, straight_m):
        fitting = [measure for measure in measures if straight and _fits(measure.length_m, straight_m)]
        best = nearest(fitting, _USUAL_DETOUR * straight_m) if fitting else nearest(measures + straight, by_time_m)
        measures = [measure for measure in measures if _agree(measure.length_m, best.length_m)]
    if not measures:
        return straight[0] if straight else None
    own_m = [measure.length_m for measure in measures if measure.source != _SHAPES]
    return measures[0]._replace(length_m=_median(own_m)) if own_m else measures[0]


def leg_lengths_m(feed: Feed, trips: Sequence[FeedTrip], legs: Legs, notes: Notes) -> Floats:
    """Returns the length of each leg. The calls of `trips` must name stations, not platforms."""
    straight_m = np.array([a.metres_to(b) for a, b in legs])
    times_s = np.array([_median([time_s for _, time_s in runs]) for runs in _steps(trips, legs)])
    measures: list[list[_Measure]] = [[] for _ in legs]
    for i, measure in _from_stop_times(trips, legs, straight_m, times_s):
        measures[i].append(measure)
    if wanting := {i for i, own in enumerate(measures) if not own or _in_doubt(own, straight_m[i])}:
        for i, measure in _from_shapes(feed, trips, legs):
            measures[i] += [measure] * (i in wanting)
    usual_mps = _median([own[0].length_m if own else m for own, m in zip(measures, straight_m, strict=True)] / times_s)
    chosen, doubts = [], []
    for (a, b), own, line_m, time_s in zip(legs, measures, straight_m.tolist(), times_s.tolist(), strict=True):
        found, place = _settled(own, line_m, usual_mps * time_s), f"{a.name} to {b.name}"
        if found is None:
            cause = f"no distance from {place}: it needs shape_dist_traveled, or coordinates {MIN_LEG_M:g} m apart"
            raise refuse(feed.name, "stops.txt", cause)
        if found.length_m > _TOP_SPEED_MPS * (time_s + 60):
            cause = (
                f"{place} is {found.length_m:,.0f} m by {found.source}, but takes {time_s:.0f} s; is a stop misplaced?"
            )
            raise refuse(feed.name, "stops.txt", cause)
        if _in_doubt(own, line_m):
            said = " or ".join(dict.fromkeys(f"{round(m.length_m, -1):,.0f}" for m in (min(own), max(own))))
            direct = f", and {line_m:,.0f} m in a straight line" * math.isfinite(line_m)
            doubts.append(f"{place} is {said} m in the feed{direct} ({found.length_m:,.0f} m is used)")
        chosen.append(found)
    sources = Counter(each.source + ", which understate curves" * (each.source == _STRAIGHT) for each in chosen)
    notes.append(f"Distances: {'; '.join(f'{count} legs from {source}' for source, count in sources.items())}.")
    if doubts:
        notes.warn(f"The feed's distances disagree: {some(doubts)}.")
    return np.array([each.length_m for each in chosen]).round(1)
