"""A loaded train as the kernels see it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Floats, inner_kernel
from ato_advisor.railway.train import Train

# Force tables are read through a quadratic spline. It rounds a curve's knees over one step, which Newton's
# method needs, and costs a run under a millisecond.
TABLE_STEP_MPS = 0.2
TRACTION, REGEN, BRAKE = range(3)


class Shape(NamedTuple):
    """Caps that soften a run, as shares of the train's own limits."""

    traction_power: float = 1.0
    brake_power: float = 1.0  # of the greatest power of service braking
    brake_rate: float = 1.0


FULL = Shape()


class Dynamics(NamedTuple):
    force_n: Floats  # rows TRACTION, REGEN and BRAKE (electric and friction together), by speed
    inertia_kg: float
    gravity_mps2: float  # weight over inertia
    r0: float  # Davis terms over inertia
    r1: float
    r2: float
    accel_mps2: float
    decel_mps2: float
    regen_min_mps: float
    traction_efficiency: float
    regen_efficiency: float
    auxiliary_w: float


@lru_cache(maxsize=256)
def force_table(train: Train, shape: Shape) -> Floats:
    speed_mps = np.maximum(np.arange(-1, train.max_speed_mps / TABLE_STEP_MPS + 12) * TABLE_STEP_MPS, 1e-3)
    usable = speed_mps <= train.max_speed_mps
    traction_n, regen_n = train.traction.at(speed_mps), train.regen.at(speed_mps)
    brake_n = regen_n + train.friction_brake_n
    if shape.traction_power < 1:
        peak_w = (traction_n * speed_mps)[usable].max()
        traction_n = np.minimum(traction_n, shape.traction_power * peak_w / speed_mps)
    if shape.brake_power < 1:
        service_n = np.minimum(brake_n, train.mass_kg * (1 + train.rotary_allowance) * train.service_decel_mps2)
        brake_n = np.minimum(brake_n, shape.brake_power * (service_n * speed_mps)[usable].max() / speed_mps)
    return np.stack([traction_n, regen_n, brake_n])


def dynamics(
    train: Train,
    mass_kg: float | None = None,
    shape: Shape = FULL,
    resistance: float = 1.0,
    force_n: Floats | None = None,
) -> Dynamics:
    """`mass_kg` includes passengers, who add no rotary inertia. `resistance` scales the Davis terms.

    A caller that has the `force_table` at hand saves looking it up.
    """
    mass_kg = float(train.mass_kg if mass_kg is None else mass_kg)
    inertia_kg = mass_kg + train.rotary_allowance * train.mass_kg
    a, b, c = train.davis
    return Dynamics(
        force_table(train, shape) if force_n is None else force_n,
        inertia_kg,
        GRAVITY_MPS2 * mass_kg / inertia_kg,
        a * resistance / inertia_kg,
        b * resistance / inertia_kg,
        c * resistance / inertia_kg,
        float(train.max_accel_mps2),
        float(train.service_decel_mps2 * shape.brake_rate),
        float(train.regen_min_mps),
        float(train.traction_efficiency),
        float(train.regen_efficiency),
        float(train.auxiliary_w),
    )


@inner_kernel
def force_at(force_n: Floats, row: int, speed_mps: float) -> tuple[float, float]:
    """A force limit in N, and its slope by speed."""
    x = min(speed_mps / TABLE_STEP_MPS + 1.0, force_n.shape[1] - 2.0)
    i = int(x + 0.5)
    t = x - i
    slope = 0.5 * (force_n[row, i + 1] - force_n[row, i - 1])
    bend = force_n[row, i + 1] - 2.0 * force_n[row, i] + force_n[row, i - 1]
    return force_n[row, i] + t * slope + (0.125 + 0.5 * t * t) * bend, (slope + t * bend) / TABLE_STEP_MPS
