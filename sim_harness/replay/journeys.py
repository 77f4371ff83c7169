"""Cuts a vehicle's track into one-way journeys, each along a route."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.estimate.platforms import PAST_M
from ato_advisor.formats.notes import some
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
from sim_harness.replay.intake import POSITION, TIME, Intake, LeftOutRun
from sim_harness.replay.vehicles import along_line_m

_TURNED_M = 250.0
_AT_MARK_M = 60.0
_GAP_S = 900.0


@dataclass(frozen=True)
class Journey:
    train_id: str
    sign: int  # 0 if it never moved
    track: Floats
    route: Route | None = None  # None while its positions are still places
    stations: tuple[int, ...] = ()  # at which it may have called, in running order

    @property
    def places_m(self) -> Floats:
        return self.route.places_m(self.track[:, POSITION]) if self.route else self.track[:, POSITION]


def _fitted(place_m: Floats, along_m: Floats, sign: int, line: Line) -> tuple[Route, Floats]:
    """The first route on which most of the samples lie, and their positions along it.

    On a loop, the lap is chosen that has their first station and the most stations after it.
    """
    found = []
    for route in line.layout.routes:
        stops_m = np.array([line.stop_m(station, sign) for station in line.stops.on(route, sign)])
        anchors = np.linspace(0, len(place_m) - 1, 5).astype(int).tolist()
        for by_m in sorted({round(at_m - along_m[i], 3) for i in anchors for at_m in route.positions_m(place_m[i])}):
            at_m = along_m + by_m
            ahead_m = stops_m - sign * at_m[0]
            ahead_m = ahead_m[(ahead_m > -_AT_MARK_M) & (ahead_m < np.ptp(at_m) + _AT_MARK_M)]
            on_route = int((np.abs(route.places_m(at_m) - place_m) < 1).sum())
            found.append(((on_route, -round(ahead_m.min(initial=1e9)), len(ahead_m)), route, at_m))
    return max(found, key=lambda each: each[0])[1:]


def _on_routes(name: str, sign: int, track: Floats, along_m: Floats, line: Line) -> Iterator[Journey]:
    """One journey. On a loop there is one for each lap, starting from the first station at which it was seen."""
    lap_m, starts_m = line.layout.loop_m or math.inf, -math.inf
    while sign and line.layout.joins and len(track) > 1:
        gone_m = np.maximum.accumulate(sign * (along_m - along_m[0]))
        own = slice(0, int(np.searchsorted(gone_m, 1.3 * lap_m)) + 1)
        route, at_m = _fitted(track[own, POSITION], along_m[own], sign, line)
        back_m = _AT_MARK_M if line.layout.loop_m else line.longest_m + PAST_M  # as after changing ends
        first_m = max(sign * at_m[0] - back_m, starts_m + sign * (at_m[0] - along_m[0]) - 1)
        stops = [i for i in line.stops.on(route, sign) if line.stop_m(i, sign) >= first_m]
        ends_m = line.stop_m(stops[0], sign) + lap_m if stops else math.inf
        stops = [i for i in stops if line.stop_m(i, sign) < ends_m + 1]
        reached, beyond = np.searchsorted(gone_m + sign * at_m[0], (ends_m - _AT_MARK_M, ends_m + _AT_MARK_M)).tolist()
        piece = track[own][: beyond + 1].copy()
        piece[:, POSITION] = at_m[: beyond + 1]
        yield Journey(name, sign, piece, route, tuple(stops))
        if beyond >= len(gone_m) or reached < 2:
            return
        starts_m = ends_m - sign * (at_m[0] - along_m[0])
        track, along_m = track[reached - 1 :], along_m[reached - 1 :]
    plain = line.layout.routes[0] if sign and not line.layout.joins else None
    yield Journey(name, sign, track, plain, line.stops.on(plain, sign) if plain else ())


def journeys(name: str, track: Floats, line: Line) -> Iterator[Journey]:
    """A journey ends at a long silence, or at the furthest point before the vehicle turns."""
    along_m = along_line_m(track[:, POSITION], line)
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


def _together(one: Journey, other: Journey, line: Line) -> float | None:
    """How far the other is ahead, if the two never part by more than a train's length while they run."""
    times_s = one.track[:, TIME]
    rows = np.flatnonzero((times_s >= other.track[0, TIME]) & (times_s <= other.track[-1, TIME]))
    if len(rows) < 2 or abs(one.track[rows[-1], POSITION] - one.track[rows[0], POSITION]) < _TURNED_M:
        return None
    assert one.route and other.route
    gone_m = np.maximum.accumulate(one.sign * one.track[rows, POSITION])
    rows = rows[np.searchsorted(gone_m, np.linspace(gone_m[0], gone_m[-1], 9)).clip(max=len(rows) - 1)]
    theirs_m = other.route.places_m(np.interp(times_s[rows], other.track[:, TIME], other.track[:, POSITION]))
    ours_m = one.route.places_m(one.track[rows, POSITION])
    ahead_m = one.sign * np.array([line.layout.between_m(a, b) for a, b in zip(ours_m, theirs_m, strict=True)])
    return float(np.median(ahead_m)) if np.sort(np.abs(ahead_m))[-3] < line.longest_m + _AT_MARK_M else None


def without_coupled(found: list[Journey], line: Line, intake: Intake) -> list[Journey]:
    """Coupled units are one train. The leading unit is kept, unless it was recorded over a much shorter distance."""
    moving = sorted((j for j in found if j.route and len(j.track) > 1), key=lambda each: each.track[0, TIME])
    trailing: dict[int, str] = {}
    open_: list[Journey] = []
    for journey in moving:
        open_ = [j for j in open_ if j.track[-1, TIME] > journey.track[0, TIME] and id(j) not in trailing]
        for other in (j for j in open_ if j.sign == journey.sign and j.train_id != journey.train_id):
            if (ahead_m := _together(journey, other, line)) is not None:
                front, rear = (other, journey) if ahead_m >= 0 else (journey, other)
                if np.ptp(front.track[:, POSITION]) < np.ptp(rear.track[:, POSITION]) - 2 * _TURNED_M:
                    front, rear = rear, front
                trailing[id(rear)] = f"{rear.train_id} with {front.train_id}"
                intake.dropped["of a unit that is coupled to another"] += len(rear.track)
                cause = f"it ran coupled to {front.train_id}, whose run is replayed for both"
                intake.left_out.append(LeftOutRun(rear.train_id, float(rear.track[0, TIME]), rear.sign, cause))
                if rear is journey:
                    break
        open_.append(journey)
    if trailing:
        intake.notes.append(f"Units that run coupled are one train: {some(dict.fromkeys(trailing.values()))}.")
    return [journey for journey in found if id(journey) not in trailing]
