"""The least-energy run on a grid, by a primal-dual interior-point method with Mehrotra's corrector.

The unknowns are e at each inner node and the cost z of each interval. Force is nearly linear in e and the run time
is convex in it, so the problem is convex but for the gentle bend of the power limits, which the Hessian leaves
out. Each constraint touches one interval, so once z is eliminated the Newton system is tridiagonal, bordered by
the one row of the run time. No order of modes is assumed: coasting appears wherever it pays.
"""

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.motion.dynamics import BRAKE, REGEN, TRACTION, Dynamics, force_at
from ato_advisor.motion.way import CEILING, DRAG, LIVE, SLOPE, S

# The constraints of an interval, each >= 0. The first three bound its cost from below.
_PULL_COST, _BRAKE_CREDIT, _CREDIT_CAP, _PULL, _HOLD, _ACCEL, _DECEL, _LIMIT, _CRAWL = range(9)
# Rows of the terms, by interval. A joule of traction costs 1, but up to SPARE_N only CREDIT; braking up to TAKEN_N
# earns it.
CREDIT, SPARE_N, TAKEN_N = range(3)
_COUNT = 9
_COSTS = 3
_MAX_ITERATIONS = 80
_FORCE_TOLERANCE_MPS2 = 1e-4
_TIME_TOLERANCE_S = 1e-3  # the solver aims this much early, and so is never late
_TO_BOUNDARY = 0.995


@inner_kernel
def _linearise(
    train: Dynamics, grid: Floats, e: Floats, z: Floats, floor: Floats, terms: Floats, rows: Floats, clock: Floats
) -> float:
    """Constraint values and slopes by the interval's first and last e into `rows`; the time's into `clock`."""
    n = len(z)
    force_n = train.force_n
    per_kg = 1.0 / train.inertia_kg
    total_s = 0.0
    v0 = np.sqrt(2.0 * e[0])
    dv0 = 0.0  # dv/de; zero at the ends, which are fixed
    for k in range(n):
        length_m = grid[S, k + 1] - grid[S, k]
        per_m = 1.0 / length_m
        v1 = np.sqrt(2.0 * e[k + 1])
        dv1 = 1.0 / v1 if k + 1 < n else 0.0
        mean_mps = 0.5 * (v0 + v1)
        drag = train.r2 * grid[DRAG, k]
        accel = (e[k + 1] - e[k]) * per_m
        u = accel + train.r0 + train.r1 * mean_mps + drag * (e[k] + e[k + 1]) + train.gravity_mps2 * grid[SLOPE, k]
        u0 = drag - per_m + 0.5 * train.r1 * dv0
        u1 = drag + per_m + 0.5 * train.r1 * dv1
        pull, pull_slope = force_at(force_n, TRACTION, mean_mps)
        regen, regen_slope = force_at(force_n, REGEN, mean_mps)
        hold, hold_slope = force_at(force_n, BRAKE, mean_mps)
        credit = terms[CREDIT, k]
        if terms[TAKEN_N, k] < regen:
            regen, regen_slope = terms[TAKEN_N, k], 0.0
        if grid[LIVE, k] == 0.0:
            pull = pull_slope = regen = regen_slope = 0.0
        f0, f1 = 0.5 * per_kg * dv0, 0.5 * per_kg * dv1
        values = (
            (z[k] - u + (1.0 - credit) * terms[SPARE_N, k] * per_kg, -u0, -u1),
            (z[k] - credit * u, -credit * u0, -credit * u1),
            (z[k] + credit * regen * per_kg, credit * regen_slope * f0, credit * regen_slope * f1),
            (pull * per_kg - u, pull_slope * f0 - u0, pull_slope * f1 - u1),
            (hold * per_kg + u, hold_slope * f0 + u0, hold_slope * f1 + u1),
            (train.accel_mps2 - accel, per_m, -per_m),
            (train.decel_mps2 + accel, -per_m, per_m),
            (grid[CEILING, k] - e[k], -1.0, 0.0) if k > 0 else (1.0, 0.0, 0.0),
            (e[k] - floor[k], 1.0, 0.0) if k > 0 else (1.0, 0.0, 0.0),
        )
        for j in range(_COUNT):
            rows[0, j * n + k], rows[1, j * n + k], rows[2, j * n + k] = values[j]
        pace = 1.0 / mean_mps
        time_s = length_m * pace
        total_s += time_s
        first = 0.5 * time_s * pace
        clock[0, k], clock[1, k] = -first * dv0, -first * dv1
        clock[2, k] = first * dv0 * dv0 * (pace + dv0)
        clock[3, k] = first * dv0 * dv1 * pace
        clock[4, k] = first * dv1 * dv1 * (pace + dv1)
        v0, dv0 = v1, dv1
    return total_s


@inner_kernel
def _factor(rows: Floats, weight: Floats, clock: Floats, time_price: float, block: Floats, band: Floats) -> None:
    """Eliminates z, then factors the tridiagonal matrix into `band`: inverse pivots and multipliers."""
    n = clock.shape[1]
    aa, ab, bb, za, zb, zz = block[0], block[1], block[2], block[3], block[4], block[5]
    for k in range(n):
        aa[k], ab[k], bb[k] = time_price * clock[2, k], time_price * clock[3, k], time_price * clock[4, k]
        w0, w1, w2 = weight[k], weight[n + k], weight[2 * n + k]
        zz[k] = 1.0 / (w0 + w1 + w2)
        za[k] = (w0 * rows[1, k] + w1 * rows[1, n + k] + w2 * rows[1, 2 * n + k]) * zz[k]
        zb[k] = (w0 * rows[2, k] + w1 * rows[2, n + k] + w2 * rows[2, 2 * n + k]) * zz[k]
    for j in range(_COUNT):
        w, ga, gb = weight[j * n : (j + 1) * n], rows[1, j * n : (j + 1) * n], rows[2, j * n : (j + 1) * n]
        shared = 1.0 if j < _COSTS else 0.0
        for k in range(n):
            # Centring the slopes first keeps the Schur complement free of cancellation.
            a, b = ga[k] - shared * za[k], gb[k] - shared * zb[k]
            aa[k] += w[k] * a * a
            ab[k] += w[k] * a * b
            bb[k] += w[k] * b * b
    carried = 0.0
    for i in range(1, n):
        diagonal = bb[i - 1] + aa[i]
        band[0, i] = 1.0 / max(diagonal - carried, 1e-14 * diagonal)
        band[1, i] = ab[i] * band[0, i]
        carried = ab[i] * band[1, i]


@inner_kernel
def _back_substitute(band: Floats, x: Floats) -> None:
    n = len(x) - 1
    x[0] = x[n] = 0.0
    for i in range(2, n):
        x[i] -= band[1, i - 1] * x[i - 1]
    for i in range(n - 1, 0, -1):
        x[i] = x[i] * band[0, i] - band[1, i] * x[i + 1]


@inner_kernel
def _direction(grid: Floats, rows: Floats, push: Floats, block: Floats, band: Floats, de: Floats, dz: Floats) -> None:
    """The Newton step in e at a time price of zero. `dz` is left as the step in z for no step in e."""
    n = len(dz)
    za, zb, zz, first, last = block[3], block[4], block[5], block[6], block[7]
    for k in range(n):
        spare = push[k] + push[n + k] + push[2 * n + k] - (grid[S, k + 1] - grid[S, k])
        dz[k] = spare * zz[k]
        first[k], last[k] = -za[k] * spare, -zb[k] * spare
    for j in range(_COUNT):
        p, ga, gb = push[j * n : (j + 1) * n], rows[1, j * n : (j + 1) * n], rows[2, j * n : (j + 1) * n]
        for k in range(n):
            first[k] += p[k] * ga[k]
            last[k] += p[k] * gb[k]
    for i in range(1, n):
        de[i] = first[i] + last[i - 1]
    _back_substitute(band, de)


@inner_kernel
def _first_guess(train: Dynamics, grid: Floats, e: Floats, floor: Floats, share: float, crawl_mps: float) -> None:
    """Slows the fastest run evenly, which lands inside most bounds."""
    n = len(e) - 1
    for k in range(1, n):
        floor[k] = min(0.5 * crawl_mps**2, 0.5 * e[k])
        from_start = e[0] - 0.5 * min(train.decel_mps2, 1.0) * (grid[S, k] - grid[S, 0])
        to_end = e[n] - 0.3 * min(train.accel_mps2, 1.0) * (grid[S, n] - grid[S, k])
        e[k] = min(0.99 * e[k], max(share * share * e[k], from_start, to_end, 1.5 * floor[k]))


@kernel
def optimise(
    train: Dynamics,
    grid: Floats,
    e: Floats,
    fastest_s: float,
    time_s: float,
    terms: Floats,
    crawl_mps: float,
    tolerance: float,
) -> float:
    """Turns the fastest run in `e` into the cheapest that takes at most `time_s`.

    The cost is traction work less electric braking work, on `terms`. Returns what one more second would save,
    in joules at the wheel, or -1 if the method did not converge. It stops at a duality gap of `tolerance` of the cost.
    """
    n = len(e) - 1
    m = _COUNT * n
    rows, pairs = np.empty((3, m)), np.empty((7, m))
    slack, dual, d_slack, d_dual, weight, push, inverse = (
        pairs[0], pairs[1], pairs[2], pairs[3], pairs[4], pairs[5], pairs[6],
    )  # fmt: skip
    value = rows[0]
    clock, block, band, nodes = np.empty((5, n)), np.empty((8, n)), np.zeros((2, n + 1)), np.zeros((4, n + 1))
    floor, de, by_time, time_slope = nodes[0], nodes[1], nodes[2], nodes[3]
    z, dz = np.zeros(n), np.zeros(n)
    goal_s = time_s - _TIME_TOLERANCE_S
    _first_guess(train, grid, e, floor, min(fastest_s / time_s, 0.98), crawl_mps)
    _linearise(train, grid, e, z, floor, terms, rows, clock)
    top_e = 0.0
    for k in range(n):
        z[k] = 0.3 - min(value[k], value[n + k], value[2 * n + k])
        top_e = max(top_e, e[k])
    took_s = _linearise(train, grid, e, z, floor, terms, rows, clock)
    for j in range(_COUNT):
        for k in range(n):
            slack[j * n + k] = value[j * n + k] if j >= _LIMIT else max(value[j * n + k], 0.2)
            dual[j * n + k] = 0.1 * (grid[S, k + 1] - grid[S, k]) / slack[j * n + k]
    time_price = 6.0 * top_e / time_s
    time_slack = 0.1 * (grid[S, n] - grid[S, 0]) / n / time_price

    for _ in range(_MAX_ITERATIONS):
        gap, worst, cost = time_price * time_slack, 0.0, 0.0
        for i in range(m):
            inverse[i] = 1.0 / slack[i]
            weight[i] = dual[i] * inverse[i]
            push[i] = weight[i] * (slack[i] - value[i])
            gap += slack[i] * dual[i]
            worst += value[i] < slack[i] - _FORCE_TOLERANCE_MPS2 and value[i] < 0.0
        for k in range(n):
            cost += abs(z[k]) * (grid[S, k + 1] - grid[S, k])
        if not gap < np.inf:
            break
        if gap < tolerance * max(cost, 0.05 * top_e) and worst == 0.0 and took_s <= time_s:
            return time_price * train.inertia_kg
        _factor(rows, weight, clock, time_price, block, band)
        for i in range(1, n):
            by_time[i] = time_slope[i] = clock[0, i] + clock[1, i - 1]
        _back_substitute(band, by_time)
        stiffness = time_slack / time_price
        for i in range(1, n):
            stiffness += time_slope[i] * by_time[i]

        time_aim = 0.0
        primal_step = dual_step = d_price = d_time_slack = 0.0
        for corrector in range(2):
            _direction(grid, rows, push, block, band, de, dz)
            lateness_s = took_s - goal_s + time_slack + time_aim / time_price
            for i in range(1, n):
                lateness_s += time_slope[i] * de[i]
            d_price = lateness_s / stiffness - time_price
            d_time_slack = (time_aim - time_slack * d_price) / time_price - time_slack
            primal, dual_ = -d_time_slack / time_slack, -d_price / time_price
            for i in range(1, n):
                de[i] -= (time_price + d_price) * by_time[i]
                primal = max(primal, -1.3 * de[i] / e[i])  # the time is far from linear over a larger fall
            for k in range(n):
                dz[k] -= block[3, k] * de[k] + block[4, k] * de[k + 1]
            for j in range(_COUNT):
                out, ga, gb = d_slack[j * n : (j + 1) * n], rows[1, j * n : (j + 1) * n], rows[2, j * n : (j + 1) * n]
                shared = 1.0 if j < _COSTS else 0.0
                for k in range(n):
                    out[k] = ga[k] * de[k] + gb[k] * de[k + 1] + shared * dz[k]
            for i in range(m):
                d_dual[i] = push[i] - dual[i] - weight[i] * d_slack[i]
                d_slack[i] += value[i] - slack[i]
            primal = _steepest(d_slack, slack, primal)
            dual_ = _steepest(d_dual, dual, dual_)
            primal_step = _TO_BOUNDARY / max(primal, _TO_BOUNDARY)
            dual_step = _TO_BOUNDARY / max(dual_, _TO_BOUNDARY)
            if corrector == 0:
                reached = 0.0
                for i in range(m):
                    reached += (slack[i] + primal_step * d_slack[i]) * (dual[i] + dual_step * d_dual[i])
                aim = max(min(reached / gap, 1.0) ** 3 * gap, 0.1 * tolerance * max(cost, 0.05 * top_e)) / m
                trust = min(1.0, 3.0 * min(primal_step, dual_step))
                time_aim = aim - trust * d_time_slack * d_price
                for i in range(m):
                    push[i] += (aim - trust * d_slack[i] * d_dual[i]) * inverse[i]

        for i in range(m):
            slack[i] += primal_step * d_slack[i]
            dual[i] += dual_step * d_dual[i]
        for k in range(n):
            e[k] += primal_step * de[k]
            z[k] += primal_step * dz[k]
        time_slack += primal_step * d_time_slack
        time_price += dual_step * d_price
        took_s = _linearise(train, grid, e, z, floor, terms, rows, clock)
    return -1.0


@inner_kernel
def _steepest(change: Floats, positive: Floats, least: float) -> float:
    """The largest fall as a share of the value, and at least `least`. Few entries pass the test, so few divide."""
    for i in range(len(change)):
        if change[i] < -least * positive[i]:
            least = -change[i] / positive[i]
    return least
