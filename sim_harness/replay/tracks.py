"""Puts recorded samples on the line, cleans them, and cuts each vehicle's track into one-way journeys."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from ato_advisor.advisory.tracking.screening import BEYOND_TERMINUS_M
from ato_advisor.errors import refuse
from ato_advisor.formats.geography import on_plane, project
from ato_advisor.numeric import Floats
from ato_advisor.railway.line import Line
from sim_harness.replay.samples import Sample

MAX_SAMPLES = 20_000_000
TIME, POSITION, SPEED, TRIP, LEVEL = range(5)  # columns of a track
_OFF_LINE_M = 400.0  # the line is known only as straight lines between its stations
_TURNED_M = 250.0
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
    sign: int
    track: Floats


def _positions_m(samples: list[Sample], line: Line, path: Path, intake: Intake) -> Floats:
    """NaN for a sample that is off the line."""
    position_m, along_m = np.array([s.position_m for s in samples]), np.array([s.position_m for s in line.stations])
    lat_lon = np.array([(s.lat, s.lon) for s in samples])
    wanted = np.isnan(position_m) & np.isfinite(lat_lon).all(axis=1)
    if wanted.any():
        stations = np.array([(s.lat, s.lon) for s in line.stations], dtype=np.float64)
        if np.isnan(stations).any():
            raise refuse(path, "", f"gives coordinates, so every station of {line.id} needs lat and lon")
        at_m, off_m = project(
            on_plane(lat_lon[wanted], stations[0]), on_plane(stations, stations[0]), along_m, BEYOND_TERMINUS_M
        )
        position_m[wanted], intake.by_coordinates = np.where(off_m < _OFF_LINE_M, at_m, np.nan), True
    return np.where(
        (position_m > along_m[0] - BEYOND_TERMINUS_M) & (position_m < along_m[-1] + BEYOND_TERMINUS_M),
        position_m,
        np.nan,
    )


def gather(
    samples: Iterable[Sample], line: Line, path: Path, routes: Sequence[str], intake: Intake
) -> dict[str, Floats]:
    """Each vehicle's track. Without `routes`, takes those that run mostly on this line."""
    tracks: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
    seen: Counter[str] = Counter()
    on_line: Counter[str] = Counter()
    stream = iter(samples)
    while batch := list(islice(stream, _AT_ONCE)):
        for sample, position_m in zip(batch, _positions_m(batch, line, path, intake).tolist(), strict=True):
            seen[sample.route] += 1
            if position_m == position_m and (not routes or sample.route in routes):
                on_line[sample.route] += 1
                trip = intake.trip_ids.setdefault(sample.trip_id, len(intake.trip_ids))
                tracks[sample.route, sample.train_id].extend(
                    (sample.time_s, position_m, sample.speed_mps, trip, sample.level)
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
            by_train[name].append(np.frombuffer(values).reshape(-1, LEVEL + 1))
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
    top_mps = 1.3 * line.train.max_speed_mps

    def out_of_reach(apart: int) -> np.ndarray:
        change = np.abs(track[apart:, :2] - track[:-apart, :2])
        return np.asarray(change[:, POSITION] > top_mps * change[:, TIME] + 150)

    spike = np.zeros(len(track), dtype=bool)
    if len(track) > 2:
        spike[1:-1] = out_of_reach(1)[:-1] & out_of_reach(1)[1:] & ~out_of_reach(2)
    dropped["an impossible jump"] += int(spike.sum())
    return track[~spike]


def journeys(name: str, track: Floats, line: Line, dropped: Counter[str]) -> Iterator[Journey]:
    """A journey ends at a long silence, or at the furthest point before the vehicle turns. `sign` 0 never moved."""
    track = _cleaned(track, line, dropped)
    times_s, positions_m = track[:, TIME].tolist(), track[:, POSITION].tolist()
    start = furthest = sign = 0
    for i in range(1, len(track)):
        if times_s[i] - times_s[i - 1] > _GAP_S:
            yield Journey(name, sign, track[start:i])
            start, furthest, sign = i, i, 0
        elif sign == 0 and abs(positions_m[i] - positions_m[start]) > _TURNED_M:
            sign, furthest = (1 if positions_m[i] > positions_m[start] else -1), i
        elif sign * (positions_m[i] - positions_m[furthest]) > 0:
            furthest = i
        elif sign * (positions_m[furthest] - positions_m[i]) > _TURNED_M:
            yield Journey(name, sign, track[start : furthest + 1])
            start, furthest, sign = furthest + 1, i, -sign
    yield Journey(name, sign, track[start:])
