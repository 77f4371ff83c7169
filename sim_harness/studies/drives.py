"""One leg as it is driven, whichever method chose how. All of them move the train with the product's own forces."""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Flags, Floats, Ints, inner_kernel
from ato_advisor.motion import drive, sweep
from ato_advisor.motion.dynamics import Dynamics
from ato_advisor.motion.runs import Course, Run
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.motion.way import DRAG, SLOPE, S, lay_grid
from ato_advisor.planning.library import LegProfiles, Singles
from ato_advisor.planning.model import START_LAG_S, Model
from ato_advisor.railway.timetable import Leg

_STEP_M, _END_STEP_M = 12.5, 3.0
_CHANGING_MPS2 = 0.03  # a train that changes speed by less is holding it


class Drive(NamedTuple):
    """A run over one leg, second by second from the departure. The last entry is at rest."""

    time_s: float
    power_w: Singles
    distance_m: Singles
    speed_mps: Singles

    def phases_s(self, auxiliary_w: float) -> tuple[Ints, Ints]:
        """Returns the spells of motoring and those of electric braking, as rows of first second and length."""
        change_mps, extra_w = np.diff(self.speed_mps), self.power_w[:-1] - auxiliary_w
        return (
            _spells((change_mps > _CHANGING_MPS2) & (extra_w > 1e3)),
            _spells((change_mps < -_CHANGING_MPS2) & (extra_w < -1e3)),
        )


def _spells(flags: Flags) -> Ints:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return np.column_stack([edges[:, 0], edges[:, 1] - edges[:, 0]])


def driven(profile: Trajectory) -> Drive:
    from_platform = profile.trace - [[0.0], [profile.trace[drive.DISTANCE_M, 0]], [0.0]]
    return Drive(profile.time_s, *from_platform.astype(np.float32))


def from_library(profiles: LegProfiles, row: int) -> Drive:
    runs, end = profiles.runs, math.ceil(profiles.runs.time_s[row]) + 1
    return Drive(
        float(runs.time_s[row]), runs.power_w[row, :end], runs.distance_m[row, :end], runs.speed_mps[row, :end]
    )


def punctual_row(profiles: LegProfiles, run_s: float) -> int:
    """Returns the slowest profile at full traction and braking that is not late, or else the fastest profile."""
    return int(
        np.argmax(np.where((profiles.runs.shape == 0) & (profiles.runs.time_s <= run_s), profiles.runs.time_s, 0.0))
    )


class Sections(NamedTuple):
    """A leg that is cut up for a method to choose an effort in each part."""

    train: Dynamics
    grid: Floats
    envelope: Floats  # by node: the highest e (kinetic energy per kg) from which the limits and the stop can be kept
    first: Ints  # each section's first node, and the last node
    delay_s: float

    def drive(self, e: Floats) -> Drive:
        run = Run(self.grid, e, sweep.meter(self.train, self.grid, e), self.train)
        return driven(Trajectory(np.empty((0, 5)), run, self.delay_s))


def cut_up(course: Course, shares: Floats, delay_s: float = 0.0) -> Sections:
    """Cuts a leg into sections. `shares` are their ends along the leg, from 0 to 1."""
    cuts_m = course.start_m + shares * (course.end_m - course.start_m)
    grid = lay_grid(course.way, course.start_m, course.end_m, _STEP_M, _END_STEP_M, cuts_m)
    envelope = np.empty(grid.shape[1])
    sweep.braking_envelope(course.train, grid, 0.0, 0.0, envelope)
    return Sections(course.train, grid, envelope, np.searchsorted(grid[S], cuts_m - 0.01), delay_s)


def cut_up_as_planned(model: Model, leg: Leg, shares: Floats) -> Sections:
    """Cuts up a leg with the library's margins for a real train, so that every method faces the same train."""
    course = model.course(leg)
    return cut_up(
        Course(model.profiler(course).shaped, course.way, course.sign, course.start_m, course.end_m),
        shares,
        START_LAG_S,
    )


@inner_kernel
def unchecked(train: Dynamics, grid: Floats, k: int, e: float, effort: float) -> float:
    """Returns e at the end of interval k, before the speed limits and the stop are applied."""
    return sweep.advance(train, e, grid[S, k + 1] - grid[S, k], grid[SLOPE, k], grid[DRAG, k], effort)


@inner_kernel
def spent(train: Dynamics, grid: Floats, k: int, e_from: float, e_to: float) -> tuple[float, float]:
    """Returns the time that interval k takes, and its traction work."""
    length_m, mean_mps = grid[S, k + 1] - grid[S, k], 0.5 * (np.sqrt(2.0 * e_from) + np.sqrt(2.0 * e_to))
    against = sweep.resistance(train, grid[SLOPE, k], grid[DRAG, k], e_from, e_to, mean_mps)
    return length_m / mean_mps, max(e_to - e_from + against * length_m, 0.0) * train.inertia_kg
