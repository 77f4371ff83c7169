"""A run in time: distance, speed and power for each second, with the driving commands that produce it."""

from copy import copy
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion import drive
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.phases import DURATION, MODE, UNTIL
from ato_advisor.motion.runs import Course, Run
from ato_advisor.motion.sweep import ELECTRIC_BRAKE, FORCE, PULL, TIME, meter
from ato_advisor.motion.way import S, lay_grid

NO_PHASES = np.empty((0, 5))
_STEP_M, _END_STEP_M = 20.0, 3.0


class ModeSpell(NamedTuple):
    """Consecutive phases in one driving mode."""

    mode: int
    first: int
    after: int  # the phase after its last
    duration_s: float


class Trajectory:
    """It starts at `start_s`, and the train first moves `delay_s` later, once its force has built up."""

    def __init__(self, phases: Floats, run: Run, delay_s: float = 0.0, start_s: float = 0.0) -> None:
        self.phases, self.run, self.delay_s, self.start_s = phases, run, delay_s, start_s
        self.time_s = run.time_s + delay_s
        self._trace: Floats | None = None
        self._spells: list[ModeSpell] | None = None

    def starting(self, start_s: float) -> "Trajectory":
        moved = copy(self)
        moved.start_s = start_s
        return moved

    @property
    def arrive_s(self) -> float:
        return self.start_s + self.time_s

    @property
    def trace(self) -> Floats:
        """Rows POWER_W, DISTANCE_M and SPEED_MPS, by second from the start."""
        if self._trace is None:
            self._trace = drive.trace(self.run.train, self.run.grid, self.run.metered, self.delay_s)
        return self._trace

    @property
    def spells(self) -> list[ModeSpell]:
        if self._spells is None:
            self._spells, first = [], 0
            for mode, group in groupby(self.phases.tolist(), key=itemgetter(MODE)):
                durations_s = [phase[DURATION] for phase in group]
                self._spells.append(ModeSpell(int(mode), first, first + len(durations_s), sum(durations_s)))
                first += len(durations_s)
        return self._spells

    @property
    def mode_changes(self) -> int:
        return len(self.spells) - 1

    def at(self, time_s: float) -> tuple[float, float]:
        """Distance and speed."""
        seconds = np.arange(self.trace.shape[1]) + self.start_s
        distance_m, speed_mps = (float(np.interp(time_s, seconds, self.trace[row])) for row in (DISTANCE_M, SPEED_MPS))
        return distance_m, speed_mps

    def mode_at(self, distance_m: float) -> tuple[int, float]:
        """The driving mode there, and the distance at which it began."""
        since_m = -np.inf
        for spell in self.spells[:-1]:
            if (until_m := self.phases.item(spell.after - 1, UNTIL)) > distance_m:
                return spell.mode, since_m
            since_m = until_m
        return self.spells[-1].mode, since_m


def follow(course: Course, phases: Floats, delay_s: float = 0.0, start_s: float = 0.0) -> Trajectory | None:
    """What the course's train does when it follows `phases`; None if it would not reach the platform."""
    step_m = min(_STEP_M, (course.end_m - course.start_m) / 8)
    grid = lay_grid(course.way, course.start_m, course.end_m, step_m, min(step_m, _END_STEP_M), phases[:, UNTIL].copy())
    e = np.empty(grid.shape[1])
    driven = drive.follow(course.train, grid, 0.5 * course.start_mps**2, 0.5 * course.end_mps**2, phases, e)
    if not len(driven):
        return None
    return Trajectory(driven.copy(), Run(grid, e, meter(course.train, grid, e), course.train), delay_s, start_s)


def from_samples(course: Course, time_s: Floats, distance_m: Floats, speed_mps: Floats, noise_mps: float) -> Trajectory:
    """Meters a run that was sampled from rest to rest. A force that noise could explain counts as none."""
    distance_m = np.maximum.accumulate(distance_m)
    grid = lay_grid(course.way, distance_m[0], max(distance_m[-1], distance_m[0] + 1), 1e9, 1e9, distance_m)
    e = np.maximum(np.interp(grid[S], distance_m, 0.5 * speed_mps**2), 1e-4)
    metered = meter(course.train, grid, e)
    metered[TIME] = np.interp(grid[S], distance_m, time_s - time_s[0]) + 1e-6 * np.arange(len(e))
    shown = (
        np.abs(metered[FORCE, :-1]) > 3 * noise_mps * course.train.inertia_kg * (len(time_s) - 1) / metered[TIME, -1]
    )
    work_j = metered[PULL : ELECTRIC_BRAKE + 1]
    work_j[:, 1:] = ((work_j[:, 1:] - work_j[:, :-1]) * shown).cumsum(axis=1)
    return Trajectory(NO_PHASES, Run(grid, e, metered, course.train), start_s=time_s.item(0))
