"""Reads drivable phases off an optimised run.

A phase is a row of MODE, UNTIL (distance), END_MPS and EFFORT. Traction's effort is a share of the full tractive
force; braking's is a share of the service deceleration.
"""

import numpy as np

from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.motion.dynamics import TRACTION, Dynamics, force_at
from ato_advisor.motion.sweep import FORCE, SPEED, advance
from ato_advisor.motion.way import DRAG, SLOPE, S
from protocols.messages import DrivingMode

MODE, UNTIL, END_MPS, EFFORT, DURATION = range(5)  # a phase has a duration once it has been driven
MOTORING, CRUISING, COASTING, BRAKING = range(4)
MODE_NAMES: tuple[DrivingMode, ...] = ("traction", "cruise", "coast", "brake")

STEADY_MPS2 = 0.015  # less than this is no force, or no change of speed
COAST_BETWEEN_S = 2.0  # traction and braking are always this far apart
_MIXED_INTERVALS = 2  # a change of mode smears over at most this many
_EFFORT_RATIO = 1.25  # the spread of effort within a phase


@kernel
def _label(shaped: Dynamics, full: Dynamics, grid: Floats, e: Floats, metered: Floats) -> Floats:
    """For each interval: mode, effort, acceleration, and whether it is purely that mode."""
    n = len(e) - 1
    labels = np.zeros((4, n))
    for k in range(n):
        length_m = grid[S, k + 1] - grid[S, k]
        accel = (e[k + 1] - e[k]) / length_m
        push = metered[FORCE, k] / full.inertia_kg
        mean_mps = 0.5 * (metered[SPEED, k] + metered[SPEED, k + 1])
        effort = metered[FORCE, k] / max(force_at(full.force_n, TRACTION, mean_mps)[0], 1.0)
        bound = advance(shaped, e[k], length_m, grid[SLOPE, k], grid[DRAG, k], 1.0 if push > 0.0 else -1.0)
        pure = abs(bound - e[k + 1]) < STEADY_MPS2 * length_m
        if abs(push) < 0.3 * STEADY_MPS2:
            mode, effort, pure = COASTING, 0.0, True
        elif abs(accel) < 0.3 * STEADY_MPS2:
            mode, pure = CRUISING, True
        elif push > 0.0:
            mode = MOTORING if pure or accel > STEADY_MPS2 else COASTING if push < -accel else CRUISING
            effort = 1.0 if effort > 0.98 or accel > full.accel_mps2 - STEADY_MPS2 else effort
        elif accel < -STEADY_MPS2 and push < -STEADY_MPS2:
            mode, effort = BRAKING, -accel / full.decel_mps2
        else:
            mode = COASTING if -push < abs(accel) else CRUISING
        labels[0, k], labels[1, k], labels[2, k], labels[3, k] = mode, effort, accel, pure
    return labels


@kernel
def _pieces(grid: Floats, e: Floats, labels: Floats) -> Floats:
    """One row an interval, with e in place of the speed. A smeared change of mode is cut where it really happens."""
    n = len(e) - 1
    pieces = np.empty((2 * n, 4))
    count, k = 0, 0
    while k < n:
        end = k
        while end < n and not labels[3, end]:
            end += 1
        if k > 0 and end < n and 0 < end - k <= _MIXED_INTERVALS:
            length_m = grid[S, end] - grid[S, k]
            before, after = labels[2, k - 1], labels[2, end]
            first_m = (e[end] - e[k] - after * length_m) / (before - after) if before != after else np.inf
            if -0.3 * length_m < first_m < 1.3 * length_m and labels[0, k - 1] != labels[0, end]:
                first_m = min(max(first_m, 0.001 * length_m), 0.999 * length_m)
                for source, into_m, e_end in ((k - 1, first_m, e[k] + before * first_m), (end, length_m, e[end])):
                    pieces[count, MODE], pieces[count, EFFORT] = labels[0, source], labels[1, source]
                    pieces[count, UNTIL], pieces[count, END_MPS] = grid[S, k] + into_m, e_end
                    count += 1
                k = end
                continue
        for i in range(k, max(end, k + 1)):
            pieces[count, MODE], pieces[count, EFFORT] = labels[0, i], labels[1, i]
            pieces[count, UNTIL], pieces[count, END_MPS] = grid[S, i + 1], e[i + 1]
            count += 1
        k = max(end, k + 1)
    return pieces[:count]


@kernel
def extract(shaped: Dynamics, full: Dynamics, grid: Floats, e: Floats, metered: Floats) -> Floats:
    """The phases of a run that was optimised for `shaped`, with efforts as shares of `full`."""
    pieces = _pieces(grid, e, _label(shaped, full, grid, e, metered))
    phases = np.empty((len(pieces), 4))
    count = 0
    from_m, e_from, phase_from_m = grid[S, 0], e[0], grid[S, 0]
    low = high = 0.0
    rising = True
    for i in range(len(pieces)):
        mode, until_m, e_end, effort = pieces[i, MODE], pieces[i, UNTIL], pieces[i, END_MPS], pieces[i, EFFORT]
        low, high = min(low, effort), max(high, effort)
        same = count > 0 and phases[count - 1, MODE] == mode
        if mode in (MOTORING, BRAKING):
            same = same and high < _EFFORT_RATIO * low and rising == (e_end >= e_from)
        if same:
            share = (until_m - from_m) / (until_m - phase_from_m)
            phases[count - 1, EFFORT] += share * (effort - phases[count - 1, EFFORT])
        else:
            phases[count, MODE], phases[count, EFFORT] = mode, effort
            count += 1
            phase_from_m, low, high, rising = from_m, effort, effort, e_end >= e_from
        phases[count - 1, UNTIL], phases[count - 1, END_MPS] = until_m, np.sqrt(2.0 * max(e_end, 0.0))
        from_m, e_from = until_m, e_end
    return phases[:count]


@kernel
def with_coasts(phases: Floats, start_m: float, decel_mps2: float) -> Floats:
    """The phases with a short coast wherever traction and braking meet."""
    eased = np.empty((2 * len(phases), 4))
    count = 0
    for i in range(len(phases)):
        for column in range(4):
            eased[count, column] = phases[i, column]
        count += 1
        if i + 1 == len(phases):
            break
        from_m = start_m if count == 1 else eased[count - 2, UNTIL]
        until_m, gap_m = phases[i, UNTIL], COAST_BETWEEN_S * phases[i, END_MPS]
        room_m = 0.5 * (phases[i + 1, UNTIL] - until_m)
        if phases[i, MODE] == MOTORING and phases[i + 1, MODE] == BRAKING:
            decel = phases[i + 1, EFFORT] * decel_mps2
            eased[count - 1, UNTIL] -= min(gap_m * decel / (decel + 0.5), 0.6 * (until_m - from_m))
        elif not (phases[i, MODE] == BRAKING and phases[i + 1, MODE] == MOTORING):
            continue
        eased[count, MODE], eased[count, UNTIL] = COASTING, until_m + min(0.5 * gap_m, room_m)
        eased[count, END_MPS], eased[count, EFFORT] = phases[i, END_MPS], 0.0
        count += 1
    return eased[:count]
