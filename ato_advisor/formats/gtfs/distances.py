"""The length of each leg: from the stop times, or else the shapes, or else the coordinates."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ato_advisor.errors import refuse
from ato_advisor.formats.geography import on_plane, project
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.places import Place
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.formats.line_stations import MIN_LEG_M
from ato_advisor.numeric import Floats

_UNITS_M = {"metres": 1.0, "kilometres": 1000.0, "feet": 0.3048, "miles": 1609.344}
_USUAL_DETOUR, _DETOURS = 1.05, (0.9, 1.45)  # track length over the straight line, for a whole route
_USUAL_SPEED_MPS = 9.5  # with stops; tells the unit where there are no coordinates
_OFF_SHAPE_M = 300.0
_SHAPES_TRIED = 12

Legs = Sequence[tuple[Place, Place]]


def _from_stop_times(trips: Sequence[FeedTrip], legs: Legs, straight_m: Floats) -> tuple[Floats, str]:
    given = defaultdict(list)
    for trip in trips:
        for a, b in pairwise(trip.calls):
            if b.distance > a.distance:
                given[frozenset((a.stop, b.stop))].append((b.distance - a.distance, b.departure_s - a.departure_s))
    rows = [given[frozenset((a.id, b.id))] for a, b in legs]
    lengths, times_s = np.array([np.median(row, axis=0) if row else (math.nan, math.nan) for row in rows]).T
    both, timed = np.isfinite(lengths + straight_m), np.isfinite(lengths + times_s)
    if straight_m[both].sum() > 0:
        per_unit_m, how = _USUAL_DETOUR * straight_m[both].sum() / lengths[both].sum(), "the coordinates"
    elif times_s[timed].sum() > 0:
        per_unit_m = _USUAL_SPEED_MPS * times_s[timed].sum() / lengths[timed].sum()
        how = "the run times alone, so check it"
    else:
        return lengths * math.nan, ""
    unit = min(_UNITS_M, key=lambda name: abs(math.log(_UNITS_M[name] / per_unit_m)))
    if both.any() and not _DETOURS[0] < _USUAL_DETOUR * _UNITS_M[unit] / per_unit_m < _DETOURS[1]:
        return lengths * math.nan, ""
    return lengths * _UNITS_M[unit], f"stop_times.txt, whose unit is {unit} to judge by {how}"


def _from_shapes(feed: Feed, trips: Sequence[FeedTrip], legs: Legs) -> Floats:
    wanted = [name for name, _ in Counter(trip.shape for trip in trips if trip.shape).most_common(_SHAPES_TRIED)]
    points = defaultdict(list)
    columns = ["shape_id", "shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]
    for row in feed.records("shapes", columns, only=set(wanted), needed=False) if wanted else ():
        points[row["shape_id"]].append([row.number(column) for column in columns[1:]])
    lengths_m = np.full(len(legs), math.nan)
    for rows in (np.array(sorted(points[name])) for name in wanted if len(points[name]) > 1):
        path = on_plane(rows[:, 1:], rows[0, 1:])
        along_m = np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(path, axis=0).T))])
        at_m, off_m = project(
            on_plane(np.array([place.lat_lon for leg in legs for place in leg]), rows[0, 1:]), path, along_m
        )
        found_m = np.diff(np.where(off_m < _OFF_SHAPE_M, at_m, math.nan))[::2]
        found_m *= np.sign(np.nansum(np.sign(found_m)))
        lengths_m = np.where(np.isnan(lengths_m) & (found_m > 0), found_m, lengths_m)
    return lengths_m


def leg_lengths_m(feed: Feed, trips: Sequence[FeedTrip], legs: Legs, notes: list[str]) -> Floats:
    """The calls of `trips` name stations."""
    straight_m = np.array([a.metres_to(b) for a, b in legs])
    lengths_m, sources = np.full(len(straight_m), math.nan), []

    def fill(found_m: Floats, source: str) -> None:
        # A length far from the straight line's is a slip in the feed.
        usable = (
            np.isnan(lengths_m)
            & (found_m >= MIN_LEG_M)
            & ~(found_m < 0.6 * straight_m)
            & ~(found_m > 4 * straight_m + 500)
        )
        lengths_m[usable] = found_m[usable]
        sources.extend([f"{usable.sum()} legs from {source}"] if usable.any() else [])

    fill(*_from_stop_times(trips, legs, straight_m))
    if np.isnan(lengths_m).any():
        fill(_from_shapes(feed, trips, legs), "shapes.txt, measured in metres along the shape")
    fill(straight_m, "straight lines between the coordinates, which understate curves")
    if np.isnan(lengths_m).any():
        i = int(np.isnan(lengths_m).argmax())
        cause = (
            f"no distance from {legs[i][0].name} to {legs[i][1].name}: it needs shape_dist_traveled, or coordinates "
            f"{MIN_LEG_M:g} m apart"
        )
        raise refuse(feed.path, "stops.txt", cause)
    notes.append(f"Distances: {'; '.join(sources)}.")
    return lengths_m.round(1)
