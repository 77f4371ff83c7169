"""The line and the train as the plant's kernels read them.

Distance is the position going up, and minus it going down.
"""

from typing import NamedTuple

import numpy as np

from ato_advisor.numeric import Floats
from ato_advisor.railway.line import Line, Steps

_BEYOND_M = 200.0
FORCE_STEP_MPS = 0.05


class Ground(NamedTuple):
    """Each array is by track first."""

    origin_m: Floats  # the distance of the first cell
    slope: Floats  # by metre of the train's front: mean rise under the train, with curve resistance
    drag: Floats  # by metre: the factor on air resistance
    zones: Floats  # rows of first and last distance of the front, and the speed limit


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


def lay_ground(line: Line) -> Ground:
    track, length_m = line.track, line.train.length_m
    low_m = np.floor(line.ends_m()[0] - length_m - _BEYOND_M)
    high_m = np.ceil(line.ends_m()[1] + length_m + _BEYOND_M)
    middle_m = np.arange(low_m + 0.5, high_m, dtype=np.float64)
    rise = _held(track.gradients, middle_m)
    radius_m = np.maximum(1 / np.maximum(_held(track.curvatures_per_m, middle_m), 1e-12), 80.0)
    bend = np.where(radius_m >= 300, 0.65 / (radius_m - 55), 0.5 / (radius_m - 30))
    drag = np.ones(len(middle_m))
    for tunnel in track.tunnels:
        drag[(middle_m > tunnel.from_m) & (middle_m < tunnel.to_m)] = tunnel.drag_factor
    spans = [(zone.from_m, zone.to_m, zone.speed_mps) for zone in line.speed_zones()]
    zones = [[(a, b + length_m, v) for a, b, v in spans], [(-b, length_m - a, v) for a, b, v in reversed(spans)]]
    return Ground(
        np.array([low_m, -high_m]),
        np.stack([_under_train(bend + rise, length_m), _under_train((bend - rise)[::-1], length_m)]),
        np.stack([_under_train(drag, length_m), _under_train(drag[::-1], length_m)]),
        np.array(zones, dtype=np.float64).reshape(2, -1, 3),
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
