"""The line and the train as the simulator's kernels read them.

Distance is the position going up, and minus it going down.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import Route, common_track
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP, track_of
from ato_advisor.railway.track import Steps

_BEYOND_M = 200.0
FORCE_STEP_MPS = 0.05


class Ground(NamedTuple):
    """The track as one type of train meets it.

    Each array is indexed first by way: twice the route's number, plus the track.
    """

    origin_m: Floats  # the distance of the first cell
    slope: Floats  # by metre of the train's front: mean rise under the train, with curve resistance
    drag: Floats  # by metre: the factor on air resistance
    zones: Floats  # rows of first and last distance of the front, and the speed limit
    dead: Floats  # rows of first and last distance


class Routing(NamedTuple):
    pieces: Floats  # by route: rows of the position up to which places are less by a shift, and that shift
    common: Floats  # by way and another's route: rows of first and last distance, and how much less the other's are


class Vehicle(NamedTuple):
    traction_n: Floats  # by speed, in steps of FORCE_STEP_MPS
    regen_n: Floats
    regen_min_mps: float
    friction_n: float
    rotary_kg: float
    length_m: float
    top_mps: float
    accel_mps2: float
    decel_mps2: float
    davis: tuple[float, float, float]
    traction_efficiency: float
    regen_efficiency: float
    auxiliary_w: float


def _held(steps: Steps, position_m: Floats) -> Floats:
    values = np.full(len(position_m), steps[0][1] if steps else 0.0)
    for start_m, value in steps[1:]:
        values[np.searchsorted(position_m, start_m) :] = value
    return values


def _under_train(values: Floats, length_m: float) -> Floats:
    cells = max(round(length_m), 1)
    total = np.cumsum(np.concatenate([np.full(cells, values[0]), values]))
    return np.asarray((total[cells:] - total[:-cells]) / cells)


def _stacked(tables: Sequence[Sequence[Sequence[float]]], filler: Sequence[float]) -> Floats:
    rows = max(map(len, tables))
    return np.array([[*own, *[filler] * (rows - len(own))] for own in tables], dtype=np.float64).reshape(
        len(tables), rows, len(filler)
    )


def _lay_way(
    line: Line, route: Route, sign: int, cells: int
) -> tuple[float, Floats, Floats, list[tuple[float, float, float]], list[list[float]]]:
    track, length_m, ends_m = line.rails(route, track_of(sign)), line.train.length_m, _ends_m(line, route)
    origin_m = ends_m[0] if sign == UP else -ends_m[1]
    middle_m = (sign * (origin_m + 0.5 + np.arange(cells, dtype=np.float64)))[::sign]
    rise = _held(track.gradients, middle_m)
    radius_m = np.maximum(1 / np.maximum(_held(track.curvatures_per_m, middle_m), 1e-12), 80.0)
    bend = np.where(radius_m >= 300, 0.65 / (radius_m - 55), 0.5 / (radius_m - 30))
    drag = np.ones(len(middle_m))
    for tunnel in track.tunnels:
        drag[(middle_m > tunnel.from_m) & (middle_m < tunnel.to_m)] = tunnel.drag_factor
    spans = ((sign * zone.from_m, sign * zone.to_m, zone.speed_mps) for zone in track.speed_zones()[::sign])
    return (
        origin_m,
        _under_train((bend + sign * rise)[::sign], length_m),
        _under_train(drag[::sign], length_m),
        [(min(a, b), max(a, b) + length_m, v) for a, b, v in spans],
        sorted(sorted((sign * a, sign * b)) for a, b in track.dead_m),
    )


def _ends_m(line: Line, route: Route) -> tuple[int, int]:
    (low_m, high_m), room_m = line.ends_m(route), line.train.length_m + _BEYOND_M
    return math.floor(low_m - room_m), math.ceil(high_m + room_m)


def lay_ground(line: Line) -> Ground:
    routes = line.layout.routes
    cells = max(high_m - low_m for low_m, high_m in (_ends_m(line, route) for route in routes))
    origin_m, slope, drag, zones, dead = zip(
        *(_lay_way(line, r, sign, cells) for r in routes for sign in (UP, DOWN)), strict=True
    )
    far = np.inf, np.inf
    return Ground(
        np.array(origin_m, dtype=np.float64),
        np.stack(slope),
        np.stack(drag),
        _stacked(zones, (*far, 0.0)),
        _stacked(dead, far),
    )


def lay_routing(line: Line) -> Routing:
    routes = line.layout.routes
    common = [common_track(own, other, sign) for own in routes for sign in (UP, DOWN) for other in routes]
    return Routing(
        _stacked([[piece[1:] for piece in route.pieces] for route in routes], (np.inf, 0.0)),
        _stacked(common, (np.inf, -np.inf, 0.0)).reshape(2 * len(routes), len(routes), -1, 3),
    )


def build_vehicle(line: Line) -> Vehicle:
    train = line.train
    speed_mps = np.arange(0, 2 * train.max_speed_mps, FORCE_STEP_MPS)
    return Vehicle(
        train.traction.at(speed_mps),
        train.regen.at(speed_mps),
        float(train.regen_min_mps),
        float(train.friction_brake_n),
        float(train.rotary_allowance * train.mass_kg),
        float(train.length_m),
        float(train.max_speed_mps),
        float(train.max_accel_mps2),
        float(train.service_decel_mps2),
        train.davis,
        float(train.traction_efficiency),
        float(train.regen_efficiency),
        float(train.auxiliary_w),
    )
