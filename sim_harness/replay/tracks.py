"""Puts recorded samples on the line, and keeps those of its trains."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ato_advisor.advisory.estimate.screening import BEYOND_TERMINUS_M
from ato_advisor.formats.geography import on_plane, project
from ato_advisor.formats.notes import some
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import BRANCH_M, Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP
from ato_advisor.runtime.errors import refuse
from sim_harness.replay.intake import COLUMNS, Intake, Sample

MAX_SAMPLES = 20_000_000
_OFF_LINE_M = 400.0  # the line is known only as straight lines between its stations
_AT_ONCE = 2000

Vehicle = tuple[str, str]  # its route and its id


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
    layout, chainage_m = line.layout, line.mirrored_m(sample.position_m)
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


def _stop_m(line: Line, stop: str) -> float:
    """By a station's id, name or alias; or by its id and a letter for the platform, as in 101N."""
    names = {name: s.place_m() for s in line.stops.distinct for name in (s.name, *s.aliases, s.id)}
    return names.get(stop, names.get(stop[:-1], math.nan) if stop[-1:].isalpha() else math.nan)


def _places_m(
    samples: list[Sample],
    line: Line,
    routes_of: Mapping[str, list[Route]],
    stop_m: Callable[[str], float],
    path: Path,
) -> tuple[Floats, list[int]]:
    """Each sample's place, or NaN if it is off the line; and its source: 0 chainage, 1 coordinates, 2 its stop."""
    place_m = np.array([line.mirrored_m(s.position_m) for s in samples])
    if line.layout.joins:
        place_m = np.array([_on_branch_m(s, line, routes_of.get(s.trip_id, ()), path) for s in samples])
    lat_lon = np.array([(s.lat, s.lon) for s in samples])
    located = np.isnan(place_m) & np.isfinite(lat_lon).all(axis=1) & lat_lon.any(axis=1)
    by_stop = np.isnan(place_m) & ~located
    if located.any():
        place_m[located] = _projected_m(lat_lon[located], line, path)
    place_m[by_stop] = [stop_m(samples[i].stop) for i in np.flatnonzero(by_stop)]
    near = np.zeros(len(samples), dtype=np.bool_)
    for low_m, high_m in line.extents_m:
        near |= (place_m > low_m - BEYOND_TERMINUS_M) & (place_m < high_m + BEYOND_TERMINUS_M)
    return np.where(near, place_m, np.nan), (located + 2 * by_stop).tolist()


def _ours(
    seen: Counter[Vehicle], on_line: Counter[Vehicle], known: set[Vehicle], routes: Sequence[str]
) -> set[Vehicle]:
    """The vehicles of routes that run mostly on this line. One with no route is judged by its own rows and trips."""
    balance: Counter[str] = Counter()
    for vehicle, rows in seen.items():
        balance[vehicle[0]] += 2 * on_line[vehicle] - rows
    routed = {v for v in seen if v[0] and (v[0] in routes if routes else balance[v[0]] > 0)}
    others = {v for v in seen if not v[0]}
    among_buses = any(2 * on_line[v] < seen[v] for v in others if seen[v] > 3) or len(balance) > 1
    if routes or (among_buses and known & others):
        return routed | (known & others)
    return routed | {v for v in others if on_line[v] > (0.9 if among_buses else 0.5) * seen[v]}


def gather(
    samples: Iterable[Sample], line: Line, path: Path, routes: Sequence[str], intake: Intake
) -> dict[str, Floats]:
    """Each vehicle's track, in any order."""
    tracks: dict[tuple[Vehicle, bool], array[float]] = defaultdict(lambda: array("d"))
    seen, on_line, known, sources = Counter[Vehicle](), Counter[Vehicle](), set[Vehicle](), Counter[int]()
    stream, routes_of, stop_m, strange = iter(samples), defaultdict(list), cache(partial(_stop_m, line)), set[str]()
    for trip_ in chain(*line.timetables.values()):
        routes_of[trip_.id].append(line.stops.route(trip_.stations))
    while batch := list(islice(stream, _AT_ONCE)):
        intake.ends_s = max(intake.ends_s, *(sample.time_s for sample in batch))
        places_m, origins = _places_m(batch, line, routes_of, stop_m, path)
        for s, place_m, source in zip(batch, places_m.tolist(), origins, strict=True):
            vehicle, by_stop = (s.route, s.train_id), source == 2
            seen[vehicle] += 1
            if place_m != place_m:
                strange.update([s.stop] * (by_stop and len(strange) < 100))
            elif not routes or s.route in (*routes, ""):
                on_line[vehicle] += 1
                sources[source] += 1
                if s.trip_id in routes_of:
                    known.add(vehicle)
                trip, kind = intake.trip_ids.setdefault(s.trip_id, len(intake.trip_ids)), line.type_number(s.train_type)
                speed_mps, towards = 0.0 if by_stop and s.stopped else s.speed_mps, by_stop and not s.stopped
                tracks[vehicle, by_stop].extend(
                    (s.time_s, place_m, speed_mps, trip, s.level, kind or 0, s.sign, towards, s.power_w, s.mass_kg)
                )
                tracks[vehicle, by_stop].append(s.voltage_v)
        if sources.total() > MAX_SAMPLES:
            raise refuse(path, "", f"more than the limit of {MAX_SAMPLES:,} rows are on the line")
    ours, by_train = _ours(seen, on_line, known, routes), defaultdict(list)
    intake.rows, intake.routes = seen.total() + intake.dropped.total(), routes or sorted({route for route, _ in ours})
    intake.positions_from = "coordinates" if sources[1] else "chainage" if sources[0] else "stops"
    for vehicle, rows in seen.items():
        if vehicle in ours:
            intake.lose("off the line", rows - on_line[vehicle])
        else:
            intake.dropped["another route" if vehicle[0] or routes else "off the line"] += rows
    for (vehicle, by_stop), values in tracks.items():
        if vehicle in ours and by_stop and intake.positions_from != "stops":
            intake.dropped["names a stop, but gives no position"] += len(values) // COLUMNS
        elif vehicle in ours:
            by_train[vehicle[1]].append(np.frombuffer(values).reshape(-1, COLUMNS))
    if not by_train:
        causes = "; ".join(f"{count} rows: {cause}" for cause, count in (+intake.dropped).items()) or "it has no rows"
        named, stops = some(sorted({route for route, _ in seen} - {""}), 30), some(sorted(strange - {""}))
        raise refuse(
            path,
            "",
            f"no row is on the line {line.id} ({causes})"
            + f". Its routes are: {named}" * bool(named)
            + f". It has stops but no coordinates, and no station has the id or alias {stops}" * bool(stops),
        )
    if intake.positions_from == "stops":
        intake.notes.warn(
            "It has stops but no coordinates, so positions between stations are estimated from the times."
        )
    return {name: np.concatenate(parts) for name, parts in sorted(by_train.items())}
