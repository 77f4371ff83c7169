"""The position and speed that a train's odometry reports, given the true ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import floor

import numpy as np

BALISES_M = 300.0


@dataclass(frozen=True)
class SensorErrors:
    drift: float  # at most, as a share of the distance since the last balise
    speed_step_mps: float
    blips: float  # the share of reports at rest that show one step


def _uniform_draws(random: np.random.Generator) -> Iterator[float]:
    """Yields uniform numbers from 0 to 1.

    They are drawn in blocks, since a call to the generator costs more than a reading.
    """
    while True:
        yield from random.random(64).tolist()


class Sensors:
    def __init__(self, errors: SensorErrors, random: np.random.Generator) -> None:
        self._errors, self._draws = errors, _uniform_draws(random)
        self._balise_m, self._drift = -np.inf, 0.0

    def read(self, distance_m: float, speed_mps: float) -> tuple[float, float]:
        errors = self._errors
        if not 0.0 <= distance_m - self._balise_m < BALISES_M:
            self._balise_m = distance_m // BALISES_M * BALISES_M
            self._drift = 2.0 * errors.drift * next(self._draws) - errors.drift
        steps = floor(speed_mps / errors.speed_step_mps + 0.5) if speed_mps else next(self._draws) < errors.blips
        return distance_m + self._drift * (distance_m - self._balise_m), steps * errors.speed_step_mps
