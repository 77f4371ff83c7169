"""Puts recorded samples on the line, cleans them, and cuts each vehicle's track into one-way journeys."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from ato_advisor.advisory.tracking.screening import BEYOND_TERMINUS_M
from ato_advisor.errors import refuse
from ato_advisor.formats.geography import on_plane, project
from ato_advisor.numeric import Floats
from ato_advisor.railway.layout import BRANCH_M, Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP
from sim_harness.replay.samples import Sample

MAX_SAMPLES = 20_000_000
# Columns of a track. POSITION holds a place until the track is cut into journeys.
TIME, POSITION, SPEED, TRIP, LEVEL, TRAIN_TYPE = range(6)
_OFF_LINE_M = 400.0  # the line is known only as straight lines between its stations
_TURNED_M = 250.0
_AT_MARK_M = 60.0
_GAP_S = 900.0
_AT_ONCE = 2000


@dataclass
class Intake:
    """What became of the rows."""

    dropped: Counter[str] = field(default_factory=Counter)
    rows: int = 0
    routes: Sequence[str] = ()
    by_coordinates: bool = False
    trip_ids: dict[str, int] = field(default_factory=lambda: {"": 0})


@dataclass(frozen=True)
class Journey:
    train_id: str
    sign: int  # 0 if it never moved
    track: Floats
    stations: tuple[int, ...] = ()  # at which it may have called, in running order


def _projected_m(lat_lon: Floats, line: Line, path: Path) -> Floats:
    """The nearest place on the straight lines between stations; NaN if that is far off."""
    if any(station.lat is None or station.lon is None for station in line.stations):
        raise refuse(path, "", f"gives coordinates, so every station of {line.id} needs lat and lon")
    place_m, least_m = np.full(len(lat_lon), np.nan), np.full(len(lat_lon), _OFF_LINE_M)
    for route in line.layout.routes:
        stations = [line.stations[i] for i in sorted({*line.stops.on(route, UP), *line.stops.on(route, DOWN)})]
        corners, along_m = np.array([(s.lat, s.lon) for s in stations]), np.array([s.position_m for s in stations])
        if len(stations) > 1:
            beyond_m = BEYOND_TERMINUS_M * (not line.layout.loop_m)
            at_m, off_m = project(on_plane(lat_lon, corners[0]), on_plane(corners, corners[0]), along_m, beyond_m)
            place_m, least_m = (
                np.where(off_m < least_m - 0.01, route.places_m(at_m), place_m),
                np.minimum(off_m, least_m),
            )
    return place_m


def _on_branch_m(sample: Sample, line: Line, routes: Sequence[Route], path: Path) -> float:
    layout, chainage_m = line.layout, sample.position_m
    if not abs(chainage_m) < BRANCH_M / 3:
        return math.nan
    if not layout.branches[1:]:
        return layout.through_joins(chainage_m)
    if sample.branch and (number := layout.branch_number(sample.branch)) is not None:
        return layout.through_joins(chainage_m + number * BRANCH_M)
    places_m = line.places_at(chainage_m, routes)
    if sample.branch or places_m[1:]:
        cause = f"there is no branch {sample.branch!r}" if sample.branch else "several branches have that chainage"
        names = ", ".join(branch.id for branch in layout.branches)
        raise refuse(path, f"{sample.train_id} at {chainage_m:g} m", f"{cause}; it needs a column `branch` of {names}")
    return places_m[0]


def _places_m(
    samples: list[Sample], line: Line, routes_of: Mapping[str, list[Route]], path: Path, intake: Intake
) -> Floats:
    """NaN for a sample that is off the line."""
    place_m = np.array([s.position_m for s in samples])
    if line.layout.joins:
        place_m = np.array([_on_branch_m(s, line, routes_of.get(s.trip_id, ()), path) for s in samples])
    lat_lon = np.array([(s.lat, s.lon) for s in samples])
    if (wanted := np.isnan(place_m) & np.isfinite(lat_lon).all(axis=1)).any():
        place_m[wanted], intake.by_coordinates = _projected_m(lat_lon[wanted], line, path), True
    near = np.zeros(len(samples), dtype=np.bool_)
    for low_m, high_m in line.extents_m:
        near |= (place_m > low_m - BEYOND_TERMINUS_M) & (place_m < high_m + BEYOND_TERMINUS_M)
    return np.where(near, place_m, np.nan)


def _along_m(place_m: Floats, line: Line) -> Floats:
    """Places as a distance that runs on through the joins. A fix that fell on the wrong side of a fork does no harm."""
    layout = line.layout
    if not layout.joins:
        return place_m
    steps_m = np.array([layout.between_m(a_m, b_m) for a_m, b_m in pairwise(place_m.tolist())])
    usual_m = place_m + np.array(layout.usual_shifts_m)[(place_m / BRANCH_M).round().astype(np.int64)]
    return np.cumsum([usual_m[0], *np.where(np.isfinite(steps_m), steps_m, np.diff(usual_m))])


def gather(
    samples: Iterable[Sample], line: Line, path: Path, routes: Sequence[str], intake: Intake
) -> dict[str, Floats]:
    """Each vehicle's track. Without `routes`, takes those that run mostly on this line."""
    tracks: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
    seen: Counter[str] = Counter()
    on_line: Counter[str] = Counter()
    stream, routes_of = iter(samples), defaultdict(list)
    for trip_ in chain(*line.timetables.values()):
        routes_of[trip_.id].append(line.stops.route(trip_.stations))
    while batch := list(islice(stream, _AT_ONCE)):
        for sample, position_m in zip(batch, _places_m(batch, line, routes_of, path, intake).tolist(), strict=True):
            seen[sample.route] += 1
            if position_m == position_m and (not routes or sample.route in routes):
                on_line[sample.route] += 1
                trip = intake.trip_ids.setdefault(sample.trip_id, len(intake.trip_ids))
                tracks[sample.route, sample.train_id].extend(
                    (
                        sample.time_s,
                        position_m,
                        sample.speed_mps,
                        trip,
                        sample.level,
                        line.type_number(sample.train_type) or 0,
                    )
                )
        if on_line.total() > MAX_SAMPLES:
            raise refuse(path, "", f"more than the limit of {MAX_SAMPLES:,} rows are on the line")
    intake.rows = seen.total() + intake.dropped.total()
    intake.routes = routes or [route for route in seen if on_line[route] > 0.5 * seen[route]]
    for route, count in seen.items():
        ours = route in intake.routes
        intake.dropped["off the line" if ours or not route else "another route"] += count - ours * on_line[route]
    by_train = defaultdict(list)
    for (route, name), values in tracks.items():
        if route in intake.routes:
            by_train[name].append(np.frombuffer(values).reshape(-1, TRAIN_TYPE + 1))
    if not by_train:
        causes = "; ".join(f"{count} rows: {cause}" for cause, count in (+intake.dropped).items()) or "it has no rows"
        raise refuse(
            path, "", f"no row is on the line {line.id} ({causes}). Its routes are: {', '.join(list(seen)[:30])}"
        )
    return {name: np.concatenate(parts) for name, parts in sorted(by_train.items())}


def _cleaned(track: Floats, line: Line, dropped: Counter[str]) -> Floats:
    track = track[np.lexsort((track[:, POSITION], track[:, TIME]))]
    fresh = np.diff(track[:, TIME], prepend=-np.inf) > 0
    dropped["repeats a time"] += int((~fresh).sum())
    track = track[fresh]
    # A spike is a sample that is out of reach of both its neighbours, which are within reach of each other.
    top_mps = 1.3 * max(each.train.max_speed_mps for each in line.fleet)
    along = np.column_stack([track[:, TIME], _along_m(track[:, POSITION], line)])

    def out_of_reach(apart: int) -> np.ndarray:
        change = np.abs(along[apart:] - along[:-apart])
        return np.asarray(change[:, POSITION] > top_mps * change[:, TIME] + 150)

    spike = np.zeros(len(track), dtype=bool)
    if len(track) > 2:
        spike[1:-1] = out_of_reach(1)[:-1] & out_of_reach(1)[1:] & ~out_of_reach(2)
    dropped["an impossible jump"] += int(spike.sum())
    return track[~spike]


def _fitted(place_m: Floats, along_m: Floats, line: Line) -> tuple[Route, Floats]:
    """The first route, and lap, on which most of the samples lie; and their positions along it."""
    found = []
    for route in line.layout.routes:
        low_m, high_m = line.ends_m(route)
        anchors = np.linspace(0, len(place_m) - 1, 5).astype(int).tolist()
        for by_m in sorted({round(at_m - along_m[i], 3) for i in anchors for at_m in route.positions_m(place_m[i])}):
            at_m = along_m + by_m
            fits = (np.abs(route.places_m(at_m) - place_m) < 1) & (np.abs(at_m - at_m.clip(low_m, high_m)) < _TURNED_M)
            found.append((int(fits.sum()), route, at_m))
    return max(found, key=lambda each: each[0])[1:]


def _on_routes(name: str, sign: int, track: Floats, along_m: Floats, line: Line) -> Iterator[Journey]:
    """One journey; or round a loop, one for each lap from the first station that it was seen at."""
    lap_m, starts_m = line.layout.loop_m or math.inf, -math.inf
    while sign and line.layout.joins and len(track) > 1:
        gone_m = np.maximum.accumulate(sign * (along_m - along_m[0]))
        own = slice(0, int(np.searchsorted(gone_m, 1.3 * lap_m)) + 1)
        route, at_m = _fitted(track[own, POSITION], along_m[own], line)
        first_m = max(sign * at_m[0] - _AT_MARK_M, starts_m + sign * (at_m[0] - along_m[0]) - 1)
        stops = [i for i in line.stops.on(route, sign) if line.stop_m(i, sign) >= first_m]
        ends_m = line.stop_m(stops[0], sign) + lap_m if stops else math.inf
        stops = [i for i in stops if line.stop_m(i, sign) < ends_m + 1]
        reached, beyond = np.searchsorted(gone_m + sign * at_m[0], (ends_m - _AT_MARK_M, ends_m + _AT_MARK_M)).tolist()
        piece = track[own][: beyond + 1].copy()
        piece[:, POSITION] = at_m[: beyond + 1]
        yield Journey(name, sign, piece, tuple(stops))
        if beyond >= len(gone_m) or reached < 2:
            return
        starts_m = ends_m - sign * (at_m[0] - along_m[0])
        track, along_m = track[reached - 1 :], along_m[reached - 1 :]
    yield Journey(
        name, sign, track, line.stops.on(line.layout.routes[0], sign) if sign and not line.layout.joins else ()
    )


def journeys(name: str, track: Floats, line: Line, dropped: Counter[str]) -> Iterator[Journey]:
    """A journey ends at a long silence, or at the furthest point before the vehicle turns."""
    track = _cleaned(track, line, dropped)
    along_m = _along_m(track[:, POSITION], line)
    times_s, positions_m = track[:, TIME].tolist(), along_m.tolist()
    start = furthest = sign = 0
    for i in range(1, len(track)):
        if times_s[i] - times_s[i - 1] > _GAP_S:
            yield from _on_routes(name, sign, track[start:i], along_m[start:i], line)
            start, furthest, sign = i, i, 0
        elif sign == 0 and abs(positions_m[i] - positions_m[start]) > _TURNED_M:
            sign, furthest = (1 if positions_m[i] > positions_m[start] else -1), i
        elif sign * (positions_m[i] - positions_m[furthest]) > 0:
            furthest = i
        elif sign * (positions_m[furthest] - positions_m[i]) > _TURNED_M:
            yield from _on_routes(name, sign, track[start : furthest + 1], along_m[start : furthest + 1], line)
            start, furthest, sign = furthest + 1, i, -sign
    yield from _on_routes(name, sign, track[start:], along_m[start:], line)
