"""Rolling stock. Forces and powers are at the wheel."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats


@dataclass(frozen=True)
class ForceCurve:
    """The greatest force at each speed: the least of a force limit, a power limit and a table."""

    max_n: float = math.inf
    max_w: float = math.inf
    points: tuple[tuple[float, float], ...] = ()  # (m/s, N), joined by straight lines

    def at(self, speed_mps: Floats) -> Floats:
        force_n = np.minimum(self.max_n, self.max_w / np.maximum(speed_mps, 1e-6))
        if self.points:
            speeds, forces = zip(*self.points, strict=True)
            force_n = np.minimum(force_n, np.interp(speed_mps, speeds, forces))
        return force_n


@dataclass(frozen=True)
class Train:
    mass_kg: float
    rotary_allowance: float
    length_m: float
    max_speed_mps: float
    traction: ForceCurve
    regen: ForceCurve
    regen_min_mps: float
    friction_brake_n: float  # on top of the electric brake
    max_accel_mps2: float  # both bound the net change of speed
    service_decel_mps2: float
    davis: tuple[float, float, float]  # N, N/(m/s), N/(m/s)²
    traction_efficiency: float
    regen_efficiency: float
    auxiliary_w: float


class TrainType(NamedTuple):
    id: str
    train: Train
    load_share: float = 1.0  # a factor on the line's passenger loads
