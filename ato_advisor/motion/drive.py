"""What a train does when it follows phases, and the power that it draws each second."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.motion.dynamics import TRACTION, Dynamics, force_at
from ato_advisor.motion.phases import (
    BRAKING,
    COASTING,
    CRUISING,
    DURATION,
    EFFORT,
    END_MPS,
    MODE,
    MOTORING,
    STEADY_MPS2,
    UNTIL,
)
from ato_advisor.motion.sweep import (
    ELECTRIC_BRAKE,
    FEASIBLE,
    PULL,
    SPEED,
    STALLS,
    TIME,
    advance,
    braking_envelope,
    resistance,
)
from ato_advisor.motion.way import CEILING, DRAG, LIVE, SLOPE, S

POWER_W, DISTANCE_M, SPEED_MPS = range(3)  # rows of a trace
_BLINK_S = 0.5  # a shorter phase is an artefact of the grid


@inner_kernel
def _record(
    driven: Floats, count: int, mode: float, until_m: float, e: float, effort: float, took_s: float, kept: bool
) -> int:
    """Adds a piece to the phases really driven, after one that may have to be `kept`."""
    last = count - 1
    same = count > 0 and driven[last, MODE] == mode and (mode == CRUISING or abs(driven[last, EFFORT] - effort) < 0.03)
    if not same and count > 0 and driven[last, DURATION] < _BLINK_S and not kept:
        count, last = count - 1, last - 1
        same = count > 0 and driven[last, MODE] == mode and abs(driven[last, EFFORT] - effort) < 0.03
    if not same:
        last, count = count, count + 1
        driven[last, MODE], driven[last, EFFORT], driven[last, DURATION] = mode, effort, 0.0
    driven[last, DURATION] += took_s
    driven[last, EFFORT] += (effort - driven[last, EFFORT]) * took_s / max(driven[last, DURATION], 1e-9)
    driven[last, UNTIL], driven[last, END_MPS] = until_m, np.sqrt(2.0 * max(e, 0.0))
    return count


@kernel
def follow(train: Dynamics, grid: Floats, e_start: float, e_end: float, phases: Floats, e: Floats) -> Floats:
    """Fills `e`, and returns the phases as really driven, with their durations; none if the train cannot arrive.

    The train pulls or coasts by position. It brakes when it meets the curve of the next braking phase, or of a
    limit, so a train that is faster or slower than planned still stops at the platform.
    """
    n = grid.shape[1] - 1
    driven = np.empty((2 * n + 2, 5))
    verdict, _ = braking_envelope(train, grid, e_start, e_end, e)
    count = phase = brake = 0
    envelope, e[0] = e[0], e_start
    for k in range(n if verdict == FEASIBLE else 0):
        from_m, to_m, slope, drag = grid[S, k], grid[S, k + 1], grid[SLOPE, k], grid[DRAG, k]
        length_m = to_m - from_m
        while phase + 1 < len(phases) and phases[phase, UNTIL] < from_m + 0.5 * length_m:
            phase += 1
        brake = max(brake, phase)
        while brake < len(phases) and phases[brake, MODE] != BRAKING:
            brake += 1
        mode, effort, target = phases[phase, MODE], phases[phase, EFFORT], 0.5 * phases[phase, END_MPS] ** 2
        bound_from, bound_to = envelope, e[k + 1]
        envelope = e[k + 1]
        if brake < len(phases) and phases[brake, UNTIL] > from_m:
            left_m, goal = phases[brake, UNTIL] - from_m, 0.5 * phases[brake, END_MPS] ** 2
            decel = max(phases[brake, EFFORT] * train.decel_mps2, (e[k] - goal) / left_m)
            curve = goal + decel * max(left_m - length_m, 0.0)
            if curve < bound_to + 1e-9:
                bound_from, bound_to = goal + decel * left_m, curve
        if mode == BRAKING and train.gravity_mps2 * slope > 0.5 * effort * train.decel_mps2 and e[k] > 0.0:
            mode, target = CRUISING, e[k]  # coasting up this slope would leave it short of the platform
        if grid[LIVE, k] == 0.0:
            mode = COASTING
        if mode == CRUISING:
            gaining = target > e[k] + STEADY_MPS2 * length_m
            mode, effort = (MOTORING, 1.0) if gaining else (CRUISING, 1.0)
        elif mode != MOTORING:
            mode, effort = COASTING, 0.0
        free = advance(train, e[k], length_m, slope, drag, effort)
        more = phase + 1 < len(phases) and phases[phase + 1, MODE] == MOTORING and phases[phase, MODE] == MOTORING
        if effort > 0.0 and not more and max(target, e[k]) < bound_to:
            bound_from = bound_to = max(target, e[k])
        if mode == CRUISING:
            free = min(free, max(target, e[k]))
        if k + 1 < n and free < 0.02 and free < bound_to:
            verdict = STALLS
            break
        e[k + 1] = min(free, bound_to) if k + 1 < n else e_end
        mean_mps = 0.5 * (np.sqrt(2.0 * e[k]) + np.sqrt(2.0 * e[k + 1]))
        steady = resistance(train, slope, drag, e[k], e[k + 1], mean_mps) * train.inertia_kg
        steady /= max(force_at(train.force_n, TRACTION, mean_mps)[0], 1.0)
        share, kept = 1.0, k > 0 and grid[LIVE, k - 1] == 0.0
        if free > bound_to + 1e-6:
            room = max(bound_from - e[k], 0.0)
            share = room / (room + free - bound_to)
        if share > 1e-4:
            reached = e[k] + share * (free - e[k]) if k + 1 < n or share < 1.0 else e_end
            reached = min(reached, max(grid[CEILING, k], grid[CEILING, k + 1]))
            effort = steady if mode == CRUISING else effort
            count = _record(
                driven, count, mode, from_m + share * length_m, reached, effort, share * length_m / mean_mps, kept
            )
        if share < 1.0:
            decel = (bound_from - bound_to) / length_m
            mode, effort = (BRAKING, decel / train.decel_mps2) if decel > STEADY_MPS2 else (CRUISING, steady)
            count = _record(
                driven, count, float(mode), to_m, e[k + 1], effort, (1.0 - share) * length_m / mean_mps, kept
            )
    return driven[: count if verdict == FEASIBLE else 0]


@kernel
def trace(train: Dynamics, grid: Floats, metered: Floats, delay_s: float) -> Floats:
    """For each second from the start: power at the collector over it, and distance and speed at its start."""
    last = grid.shape[1] - 1
    seconds = int(np.ceil(metered[TIME, last] + delay_s))
    out = np.empty((3, seconds + 1))
    k, before_j = 0, 0.0
    for second in range(seconds + 1):
        time_s = min(max(second - delay_s, 0.0), metered[TIME, last])
        while k + 1 < last and metered[TIME, k + 1] < time_s:
            k += 1
        into_s = time_s - metered[TIME, k]
        change_mps = (metered[SPEED, k + 1] - metered[SPEED, k]) * into_s / (metered[TIME, k + 1] - metered[TIME, k])
        into_m = (metered[SPEED, k] + 0.5 * change_mps) * into_s
        share = into_m / (grid[S, k + 1] - grid[S, k])
        pull_j = metered[PULL, k] + share * (metered[PULL, k + 1] - metered[PULL, k])
        fed_j = metered[ELECTRIC_BRAKE, k] + share * (metered[ELECTRIC_BRAKE, k + 1] - metered[ELECTRIC_BRAKE, k])
        drawn_j = pull_j / train.traction_efficiency - fed_j * train.regen_efficiency
        out[POWER_W, second] = train.auxiliary_w
        if second > 0:
            out[POWER_W, second - 1] += drawn_j - before_j
        out[DISTANCE_M, second], out[SPEED_MPS, second] = grid[S, k] + into_m, max(metered[SPEED, k] + change_mps, 0.0)
        before_j = drawn_j
    return out
