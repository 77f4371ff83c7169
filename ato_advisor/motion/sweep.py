"""The fastest run: braking curves backwards from each limit and the stop, then full traction forwards."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.motion.dynamics import BRAKE, REGEN, TRACTION, Dynamics, force_at
from ato_advisor.motion.way import CEILING, DRAG, LIVE, SLOPE, S

FEASIBLE, STALLS, RUNS_AWAY, TOO_FAST, TOO_SLOW = range(5)
_ROUNDS = 3  # of finding an interval's mean speed; each gains about two digits


@inner_kernel
def resistance(train: Dynamics, slope: float, drag: float, e0: float, e1: float, mean_mps: float) -> float:
    """The mean over an interval, with gradient and curves."""
    return train.r0 + train.r1 * mean_mps + train.r2 * drag * (e0 + e1) + train.gravity_mps2 * slope


@inner_kernel
def advance(train: Dynamics, e0: float, length_m: float, slope: float, drag: float, effort: float) -> float:
    """e after `length_m`, which may be negative, at a share of full traction or, below zero, of full braking."""
    force_n = train.force_n
    v0 = np.sqrt(2.0 * e0)
    e1 = e0
    mean_mps = v0
    for _ in range(_ROUNDS if effort != 0.0 else 2):
        against = resistance(train, slope, drag, e0, e1, mean_mps)
        if effort > 0.0:
            pull = force_at(force_n, TRACTION, mean_mps)[0] / train.inertia_kg
            accel = min(effort * pull - against, train.accel_mps2)
        elif effort < 0.0:
            hold = force_at(force_n, BRAKE, mean_mps)[0] / train.inertia_kg
            accel = effort * min(hold + against, train.decel_mps2)
        else:
            accel = -against
        e1 = e0 + accel * length_m
        mean_mps = 0.5 * (v0 + np.sqrt(2.0 * max(e1, 0.0)))
    return e1


@inner_kernel
def braking_envelope(train: Dynamics, grid: Floats, e_start: float, e_end: float, e: Floats) -> tuple[int, int]:
    """Fills `e` with the most from which every limit and the stop can be kept. Returns a verdict and its node.

    A train that is already too fast for a limit gets that limit raised, in `grid`, to its own braking curve.
    """
    n = grid.shape[1] - 1
    for attempt in range(2):
        e[n] = min(e_end, grid[CEILING, n])
        for k in range(n - 1, -1, -1):
            length_m = grid[S, k] - grid[S, k + 1]
            e[k] = min(grid[CEILING, k], advance(train, e[k + 1], length_m, grid[SLOPE, k], grid[DRAG, k], -1.0))
            if e[k] <= 0.0:
                return RUNS_AWAY, k
        if e_start <= e[0] + 1e-9:
            return FEASIBLE, 0
        slowing, k = e_start, 0
        while attempt == 0 and k < n and slowing > 0.0:
            grid[CEILING, k] = max(grid[CEILING, k], slowing)
            # A little under full braking, so that the optimiser has room inside its bounds.
            slowing = advance(train, slowing, grid[S, k + 1] - grid[S, k], grid[SLOPE, k], grid[DRAG, k], -0.97)
            k += 1
    return TOO_FAST, 0


@inner_kernel
def sweep(train: Dynamics, grid: Floats, e_start: float, e_end: float, e: Floats) -> tuple[int, int]:
    """Fills `e` with the fastest run. Returns a verdict and the node that it applies to."""
    verdict, node = braking_envelope(train, grid, e_start, e_end, e)
    if verdict != FEASIBLE:
        return verdict, node
    n = grid.shape[1] - 1
    e[0] = e_start
    for k in range(n):
        pulled = advance(train, e[k], grid[S, k + 1] - grid[S, k], grid[SLOPE, k], grid[DRAG, k], grid[LIVE, k])
        if pulled <= 0.0:
            return STALLS, k
        e[k + 1] = min(e[k + 1], pulled)
    return (FEASIBLE, 0) if e[n] >= e_end - 1e-9 else (TOO_SLOW, n)


# Rows of a metered run. Force belongs to the interval that starts at the node; the others are running totals.
TIME, SPEED, FORCE, PULL, ELECTRIC_BRAKE = range(5)


@kernel
def meter(train: Dynamics, grid: Floats, e: Floats) -> Floats:
    """Time, speed, force, and the work of traction and of the electric brake at the wheel, along a run."""
    n = len(e)
    run = np.zeros((5, n))
    run[SPEED, 0] = np.sqrt(2.0 * e[0])
    for k in range(n - 1):
        length_m = grid[S, k + 1] - grid[S, k]
        run[SPEED, k + 1] = np.sqrt(2.0 * e[k + 1])
        mean_mps = 0.5 * (run[SPEED, k] + run[SPEED, k + 1])
        against = resistance(train, grid[SLOPE, k], grid[DRAG, k], e[k], e[k + 1], mean_mps)
        force_n = ((e[k + 1] - e[k]) / length_m + against) * train.inertia_kg
        electric_n = 0.0
        if force_n < 0.0 and mean_mps > train.regen_min_mps:
            electric_n = grid[LIVE, k] * min(-force_n, force_at(train.force_n, REGEN, mean_mps)[0])
        run[FORCE, k] = force_n
        run[TIME, k + 1] = run[TIME, k] + length_m / mean_mps
        run[PULL, k + 1] = run[PULL, k] + max(force_n, 0.0) * length_m
        run[ELECTRIC_BRAKE, k + 1] = run[ELECTRIC_BRAKE, k] + electric_n * length_m
    return run
