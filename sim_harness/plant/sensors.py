"""What a train's odometer makes of its true position and speed."""

from dataclasses import dataclass

import numpy as np

BALISES_M = 300.0


@dataclass(frozen=True)
class SensorErrors:
    drift: float  # at most, as a share of the distance since the last balise
    speed_step_mps: float
    blips: float  # the share of reports at rest that show one step


class Sensors:
    def __init__(self, errors: SensorErrors, random: np.random.Generator) -> None:
        self._errors, self._random = errors, random
        self._balise_m, self._drift = -np.inf, 0.0

    def read(self, distance_m: float, speed_mps: float) -> tuple[float, float]:
        errors, balise_m = self._errors, distance_m // BALISES_M * BALISES_M
        if balise_m != self._balise_m:
            self._balise_m, self._drift = balise_m, self._random.uniform(-errors.drift, errors.drift)
        steps = round(speed_mps / errors.speed_step_mps) if speed_mps else self._random.random() < errors.blips
        return distance_m + self._drift * (distance_m - balise_m), steps * errors.speed_step_mps
