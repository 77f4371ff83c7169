"""Fastest and least-energy runs between two points, or the plain reason why there is none."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats
from ato_advisor.motion import sweep
from ato_advisor.motion.dynamics import Dynamics
from ato_advisor.motion.interior_point import CREDIT, SPARE_N, TAKEN_N, optimise
from ato_advisor.motion.way import LIVE, SLOPE, S, Way, lay_grid

Objective = Literal["wheel", "net"]

# With these, the grid adds a hundredth of a per cent to the usual run, and a fifth to the worst.
_STEP_M = 24.0
_END_STEP_M = 5.0
_MIN_INTERVALS = 50
_MAX_INTERVALS = 600
_ROUGH_STEPS = 2.0
_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 3e-3  # of the energy; each is about its grid's own error
_FINE_STEP_M = 1.0
_MAX_FINE_INTERVALS = 20_000
_CRAWL_MPS = 1.0  # no run is slower between its ends, unless the time leaves no choice


class NoRunError(Exception):
    """No run does what was asked. `verdict` is one of `sweep`'s, or None if the time is at fault."""

    def __init__(self, reason: str, verdict: int | None = None, position_m: float = 0.0) -> None:
        super().__init__(reason)
        self.verdict = verdict
        self.position_m = position_m


@dataclass(slots=True)
class Run:
    grid: Floats
    e: Floats
    metered: Floats
    train: Dynamics
    time_price_w: float = 0.0  # the work at the wheel that one more second would save

    @property
    def time_s(self) -> float:
        return self.metered.item(sweep.TIME, -1)

    def energy_j(self, objective: Objective) -> float:
        pull_j, electric_brake_j = self.metered[sweep.PULL, -1], self.metered[sweep.ELECTRIC_BRAKE, -1]
        if objective == "wheel":
            return float(pull_j)
        return float(pull_j / self.train.traction_efficiency - electric_brake_j * self.train.regen_efficiency)


def credit_of(train: Dynamics, objective: Objective) -> float:
    """What a joule of electric braking is worth, in joules of traction at the wheel."""
    return train.traction_efficiency * train.regen_efficiency if objective == "net" else 0.0


@dataclass
class Course:
    """A train, the stretch that it has to run, and its speeds at both ends. Distances are `s`."""

    train: Dynamics
    way: Way
    sign: int
    start_m: float
    end_m: float
    start_mps: float = 0.0
    end_mps: float = 0.0
    rough: bool = False  # solved on a coarser grid and to a wider tolerance, where the run is driven again anyway

    def for_train(self, train: Dynamics) -> "Course":
        return Course(train, self.way, self.sign, self.start_m, self.end_m, self.start_mps, self.end_mps, self.rough)

    def _no_run(self, verdict: int, grid: Floats, e: Floats, node: int) -> NoRunError:
        position_m = self.sign * grid[S, node] + 0.0
        slope = f"{abs(grid[SLOPE, node]) * 1e3:.1f} permille at {position_m:.0f} m"
        reasons = {
            sweep.STALLS: f"the train {'cannot start' if e[node] <= 0.5 else 'stalls'} on the slope of {slope}",
            sweep.RUNS_AWAY: f"the brakes cannot hold the train on the descent of {slope}",
            sweep.TOO_FAST: (
                f"at {self.start_mps * KMH_PER_MPS:.1f} km/h the train is too fast to stop in the "
                f"{self.end_m - self.start_m:.0f} m that are left"
            ),
            sweep.TOO_SLOW: f"the train cannot end at {self.end_mps:g} m/s: a limit or its traction forbids it",
        }
        if verdict == sweep.STALLS and not grid[LIVE, node]:
            reasons[verdict] = f"the train would be stranded in the dead section at {position_m:.0f} m"
        return NoRunError(reasons[verdict], verdict, position_m)

    def _swept(self, step_m: float, end_step_m: float) -> Run:
        grid = lay_grid(self.way, self.start_m, self.end_m, step_m, min(step_m, end_step_m), self.way.corners_m)
        e = np.empty(grid.shape[1])
        verdict, node = sweep.sweep(self.train, grid, 0.5 * self.start_mps**2, 0.5 * self.end_mps**2, e)
        if verdict != sweep.FEASIBLE:
            raise self._no_run(verdict, grid, e, node)
        return Run(grid, e, sweep.meter(self.train, grid, e), self.train)

    @cached_property
    def fastest(self) -> Run:
        length_m = self.end_m - self.start_m
        return self._swept(min(max(_FINE_STEP_M, length_m / _MAX_FINE_INTERVALS), length_m / _MIN_INTERVALS), 0.5)

    @cached_property
    def coarse_fastest(self) -> Run:
        """On the optimiser's grid: a few hundredths of a second slower than `fastest`, and far quicker to find."""
        length_m = self.end_m - self.start_m
        wider = _ROUGH_STEPS if self.rough else 1.0
        step_m = min(max(_STEP_M, length_m / _MAX_INTERVALS), length_m / _MIN_INTERVALS)
        return self._swept(wider * step_m, wider * _END_STEP_M)

    def least_energy(self, time_s: float, credit: float = 0.0, crawl_mps: float = _CRAWL_MPS) -> Run:
        """The run of least traction work, less `credit` times electric braking work, that is not late."""
        fastest = self.coarse_fastest
        if time_s < fastest.time_s + 0.02:
            fastest = self.fastest
            if time_s < fastest.time_s - 1e-6:
                raise NoRunError(f"{time_s:g} s is below the minimum run time of {fastest.time_s:.3f} s")
            if time_s < fastest.time_s + 0.02:
                return fastest
        terms = np.empty((3, len(fastest.e)))
        terms[CREDIT], terms[SPARE_N], terms[TAKEN_N] = credit, 0.0, np.inf
        return self.cheapest(fastest, time_s, terms, crawl_mps)

    def cheapest(self, fastest: Run, time_s: float, terms: Floats, crawl_mps: float) -> Run:
        """On the grid of `fastest`, with the optimiser's `terms` for each of its intervals."""
        e = fastest.e.copy()
        crawl_mps = min(crawl_mps, 0.5 * (self.end_m - self.start_m) / time_s)
        tolerance = _ROUGH_TOLERANCE if self.rough else _TOLERANCE
        price_w = optimise(self.train, fastest.grid, e, fastest.time_s, float(time_s), terms, crawl_mps, tolerance)
        if price_w < 0:
            raise NoRunError(f"the optimiser did not converge for {time_s:g} s")
        return Run(fastest.grid, e, sweep.meter(self.train, fastest.grid, e), self.train, price_w)
