"""Learns a train's mass and resistance from how its speed answers the advice, and notices when it does not."""

import math

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Floats, kernel
from ato_advisor.motion.dynamics import TRACTION, Dynamics, force_at
from ato_advisor.motion.phases import BRAKING, CRUISING, EFFORT, END_MPS, MODE, PULLING, UNTIL
from ato_advisor.motion.way import Way
from ato_advisor.planning.model import Fit

_SPAN_S = (2.5, 8.0)  # of one sample: long enough to average noise, short enough for one force
_SETTLING_S = 2.5  # after a change of force, and half that before one
_RESPONSE_S = 0.2  # a drive follows its falling force curve this late, which would pass for a lighter train
_NOISE_MPS2 = 0.008  # of the model itself; the sensor's is added
_MASS_SPREAD, _RESISTANCE_SPREAD = 0.05, 0.12
_BOARDING_SPREAD = 0.02  # of the mass, at each stop
_MASS_RANGE, _RESISTANCE_RANGE = (0.5, 1.8), (0.5, 2.0)


@kernel
def _sample(
    train: Dynamics, way: Way, phases: Floats, from_m: float, from_mps: float, to_m: float, to_mps: float
) -> tuple[float, float, float, float]:
    """The mode, and over inertia the advised force, resistance and gradient force. Mode -1 if not in one phase."""
    i = 0
    while i + 1 < len(phases) and phases[i, UNTIL] <= from_m:
        i += 1
    settled = i == 0 or from_m - phases[i - 1, UNTIL] > _SETTLING_S * from_mps
    if not settled or phases[i, UNTIL] - to_m < 0.5 * _SETTLING_S * to_mps or phases[i, MODE] == BRAKING:
        return -1.0, 0.0, 0.0, 0.0
    if phases[i, MODE] == PULLING and to_mps > phases[i, END_MPS] - 0.5:
        return -1.0, 0.0, 0.0, 0.0
    knots_m = way.knots_m
    climb = drag = 0.0
    for at_m, side in ((from_m, -1.0), (to_m, 1.0)):
        k, above = 0, len(knots_m) - 1
        while above - k > 1:
            middle = (k + above) // 2
            k, above = (middle, above) if knots_m[middle] <= at_m else (k, middle)
        share = (at_m - knots_m[k]) / (knots_m[k + 1] - knots_m[k])
        climb += side * (way.climb_m[k] + share * (way.climb_m[k + 1] - way.climb_m[k])) / (to_m - from_m)
        drag += side * (way.drag_m[k] + share * (way.drag_m[k + 1] - way.drag_m[k])) / (to_m - from_m)
    pull, behind_mps = 0.0, _RESPONSE_S * (to_mps**2 - from_mps**2) / (2 * (to_m - from_m))
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        pull += 0.2 * force_at(train.force_n, TRACTION, from_mps + share * (to_mps - from_mps) - behind_mps)[0]
    v = 0.5 * (from_mps + to_mps)
    effort = phases[i, EFFORT] if phases[i, MODE] == PULLING else 0.0
    return phases[i, MODE], effort * pull / train.inertia_kg, train.r0 + train.r1 * v + train.r2 * drag * v * v, climb


class FitFilter:
    """An extended Kalman filter on the two ratios of a `Fit`."""

    def __init__(self, fleet: Fit) -> None:
        self.fit = fleet
        self.samples = 0
        self.accel_mps2 = 0.0  # as last measured
        self._covariance = [_MASS_SPREAD**2, 0.0, _RESISTANCE_SPREAD**2]
        self._misfit = 0.0  # the share of late samples that no fit explains
        self._from: tuple[float, float, float] | None = None

    @property
    def ignores_advice(self) -> bool:
        return self._misfit > 0.5

    def forgive(self) -> None:
        """The train may not have had the advice that it seemed to ignore."""
        self._misfit = 0.0

    def stopped(self) -> None:
        self._covariance[0] = min(self._covariance[0] + _BOARDING_SPREAD**2, _MASS_SPREAD**2)
        self._from = None

    def weighed(self, mass_ratio: float) -> None:
        """The train reports its own mass."""
        if _MASS_RANGE[0] <= mass_ratio <= _MASS_RANGE[1]:
            self.fit = Fit(mass_ratio, self.fit.resistance)
            self._covariance[:2] = 1e-6, 0.0

    def span(self, time_s: float, distance_m: float, speed_mps: float) -> tuple[float, float, float] | None:
        """The time, distance and speed at which a sample that ends now began, if one is due."""
        start = self._from
        if start is not None and time_s - start[0] < _SPAN_S[0]:
            return None
        self._from = (time_s, distance_m, speed_mps)
        if start is None:
            return None
        self.accel_mps2 = (speed_mps - start[2]) / (time_s - start[0])
        return start if time_s - start[0] <= _SPAN_S[1] and start[2] > 1.5 and distance_m > start[1] + 1 else None

    def learn(
        self, train: Dynamics, way: Way, phases: Floats, start: tuple[float, float, float], noise_mps: float
    ) -> None:
        """Takes in the sample that `span` ended. `train` has the present fit."""
        assert self._from is not None
        mode, pull, resist, climb = _sample(train, way, phases, start[1], start[2], self._from[1], self._from[2])
        if mode < 0:
            return
        expected = 0.0 if mode == CRUISING else pull - resist - train.gravity_mps2 * climb
        miss = self.accel_mps2 - min(expected, train.accel_mps2)
        noise_mps2 = math.sqrt(2) * noise_mps / (self._from[0] - start[0])
        unexplained = abs(miss) > 0.2 * pull + 0.7 * resist + (0.1 if mode == CRUISING else 0.0) + 3 * noise_mps2
        self._misfit += 0.3 * (unexplained - self._misfit)
        if unexplained or mode == CRUISING or max(expected, self.accel_mps2) > 0.85 * train.accel_mps2:
            return
        by_mass = -(expected / GRAVITY_MPS2 + climb) * train.gravity_mps2 / self.fit.mass
        by_resistance = -resist / self.fit.resistance
        mm, mr, rr = self._covariance
        mass_gain, resistance_gain = mm * by_mass + mr * by_resistance, mr * by_mass + rr * by_resistance
        spread = by_mass * mass_gain + by_resistance * resistance_gain + _NOISE_MPS2**2 + noise_mps2**2
        self.fit = Fit(
            min(max(self.fit.mass + mass_gain * miss / spread, _MASS_RANGE[0]), _MASS_RANGE[1]),
            min(max(self.fit.resistance + resistance_gain * miss / spread, _RESISTANCE_RANGE[0]), _RESISTANCE_RANGE[1]),
        )
        self._covariance = [
            mm - mass_gain**2 / spread,
            mr - mass_gain * resistance_gain / spread,
            rr - resistance_gain**2 / spread + 1e-6,
        ]
        self.samples += 1
