"""An extended Kalman filter on a train's mass and resistance, from how its speed answers the advised phases.

A CUSUM of the samples that no mass or resistance explains shows a train that is not following them.
"""

import numpy as np

from ato_advisor.advisory.cusum import cusum
from ato_advisor.advisory.estimate.fleet import LONGEST_GAP_S
from ato_advisor.kernels.numeric import GRAVITY_MPS2, Floats, inner_kernel
from ato_advisor.motion.dynamics import TRACTION, Dynamics, force_at
from ato_advisor.motion.phases import BRAKING, CRUISING, EFFORT, END_MPS, MODE, MOTORING, UNTIL
from ato_advisor.motion.runs import Course
from ato_advisor.planning.model import Fit

# The filter's state: the two ratios, their covariance, the CUSUM, and the count of samples that were used.
_MASS, _RESISTANCE, _MM, _MR, _RR, _MISFIT, _USED = range(7)
_SETTLING_S = 2.5  # after a change of force, and half that before one
_RESPONSE_S = 0.2  # a drive follows its falling force curve this late, which would pass for a lighter train
_NOISE_MPS2 = 0.008  # of the model itself; the sensor's is added
_MASS_SPREAD, _RESISTANCE_SPREAD = 0.05, 0.12
_BOARDING_SPREAD = 0.02  # of the mass, at each stop
_MASS_RANGE, _RESISTANCE_RANGE = (0.5, 1.8), (0.5, 2.0)
_IGNORING, _MOST_MISFIT = 2.0, 3.0  # samples


@inner_kernel
def _steady_phase(phases: Floats, from_m: float, from_mps: float, to_m: float, to_mps: float) -> int:
    """The phase in which the force had settled between two samples, or -1."""
    i = 0
    while i + 1 < len(phases) and phases[i, UNTIL] <= from_m:
        i += 1
    settled = i == 0 or from_m - phases[i - 1, UNTIL] > _SETTLING_S * from_mps
    ends = phases[i, UNTIL] - to_m < 0.5 * _SETTLING_S * to_mps
    tops_out = phases[i, MODE] == MOTORING and to_mps > phases[i, END_MPS] - 0.5
    if ends or tops_out or phases[i, MODE] == BRAKING or not settled or from_mps < 1.5 or to_m < from_m + 1:
        return -1
    return i


@inner_kernel
def _update(state: Floats, by_mass: float, by_resistance: float, miss: float, variance: float) -> None:
    mass_gain = state[_MM] * by_mass + state[_MR] * by_resistance
    resistance_gain = state[_MR] * by_mass + state[_RR] * by_resistance
    spread = by_mass * mass_gain + by_resistance * resistance_gain + variance
    state[_MASS] = min(max(state[_MASS] + mass_gain * miss / spread, _MASS_RANGE[0]), _MASS_RANGE[1])
    resistance = state[_RESISTANCE] + resistance_gain * miss / spread
    state[_RESISTANCE] = min(max(resistance, _RESISTANCE_RANGE[0]), _RESISTANCE_RANGE[1])
    state[_MM] -= mass_gain * mass_gain / spread
    state[_MR] -= mass_gain * resistance_gain / spread
    state[_RR] -= resistance_gain * resistance_gain / spread - 1e-6
    state[_USED] += 1


@inner_kernel
def _filter(
    state: Floats,
    train: Dynamics,
    phases: Floats,
    log: Floats,
    climb_m: Floats,
    drag_m: Floats,
    knee_v: float,
    noise_mps: float,
) -> bool:
    """It is linearised about the fit that `train` has. Says whether the train ever seemed to ignore the phases."""
    mass, resistance, ignored = state[_MASS], state[_RESISTANCE], False
    for k in range(1, len(log)):
        i = _steady_phase(phases, log[k - 1, 1], log[k - 1, 2], log[k, 1], log[k, 2])
        if i < 0 or log[k, 3] < knee_v or log[k, 0] - log[k - 1, 0] > LONGEST_GAP_S:
            continue
        took_s, gone_m, gained_mps = log[k, 0] - log[k - 1, 0], log[k, 1] - log[k - 1, 1], log[k, 2] - log[k - 1, 2]
        v, seen, traction = log[k, 2] - 0.5 * gained_mps, gained_mps / took_s, 0.0
        for part in range(5 if phases[i, MODE] == MOTORING else 0):
            at_mps = log[k - 1, 2] + (0.1 + 0.2 * part) * gained_mps - _RESPONSE_S * seen
            traction += 0.2 * phases[i, EFFORT] * force_at(train.force_n, TRACTION, at_mps)[0] / train.inertia_kg
        climb = (climb_m[k] - climb_m[k - 1]) / gone_m
        resist = train.r0 + train.r1 * v + train.r2 * (drag_m[k] - drag_m[k - 1]) / gone_m * v * v
        cruises, noise_mps2 = phases[i, MODE] == CRUISING, 1.41 * noise_mps / took_s
        expected = 0.0 if cruises else traction - resist - train.gravity_mps2 * climb
        by_mass, by_resistance = -(expected / GRAVITY_MPS2 + climb) * train.gravity_mps2 / mass, -resist / resistance
        if not cruises:
            expected += by_mass * (state[_MASS] - mass) + by_resistance * (state[_RESISTANCE] - resistance)
        miss = seen - min(expected, train.accel_mps2)
        unexplained = abs(miss) > 0.2 * traction + 0.7 * resist + 0.1 * cruises + 3 * noise_mps2
        state[_MISFIT] = cusum(state[_MISFIT], 1.0 if unexplained else -1.0, _MOST_MISFIT)
        ignored = ignored or state[_MISFIT] >= _IGNORING
        if not (unexplained or cruises or max(expected, seen) > 0.85 * train.accel_mps2):
            _update(state, by_mass, by_resistance, miss, _NOISE_MPS2**2 + noise_mps2**2)
    return ignored


class FitFilter:
    def __init__(self, fleet: Fit) -> None:
        self.fit, self.ignores_advice = fleet, False
        self._state = np.array([*fleet, _MASS_SPREAD**2, 0.0, _RESISTANCE_SPREAD**2, 0.0, 0.0])

    @property
    def has_learnt(self) -> bool:
        return bool(self._state[_USED])

    def forgive(self) -> None:
        """The train may not have had the advice that it seemed to ignore."""
        self._state[_MISFIT], self.ignores_advice = 0.0, False

    def stopped(self) -> None:
        self._state[_MM] = min(self._state[_MM] + _BOARDING_SPREAD**2, _MASS_SPREAD**2)

    def weighed(self, mass_ratio: float) -> None:
        """The train reports its own mass."""
        if _MASS_RANGE[0] <= mass_ratio <= _MASS_RANGE[1]:
            self.fit, self._state[[_MASS, _MM, _MR]] = Fit(mass_ratio, self.fit.resistance), (mass_ratio, 1e-6, 0.0)

    def learn(self, course: Course, phases: Floats, log: Floats, knee_v: float, noise_mps: float) -> bool:
        """`course` has the present fit. Says whether the train ever seemed to ignore the phases."""
        climb_m, drag_m = (
            np.interp(log[:, 1], course.way.knots_m, each) for each in (course.way.climb_m, course.way.drag_m)
        )
        ignored = _filter(self._state, course.train, phases, log, climb_m, drag_m, knee_v, noise_mps)
        mass, resistance, *_, misfit, _ = self._state.tolist()
        self.fit, self.ignores_advice = Fit(mass, resistance), misfit >= _IGNORING
        return ignored
