"""Compares the load flow with other solvers, on randomly generated lines."""

import math
import shutil
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.power.network import build_network
from ato_advisor.power.series import Loads, solve_series
from ato_advisor.railway.layout import BRANCH_M, Join
from ato_advisor.railway.supply import Conductor, FixedLoad, Insulator, Post, Substation, Supply, VoltageLimits
from sim_harness.bench.circuits import circuit_of, ngspice, scipy_newton
from sim_harness.bench.timing import Figure, least_s

_SPACING_M = 2000.0
_NO_STORES: Floats = np.zeros(0)


def seeded_line(substations: int, trains: int, steps: int) -> tuple[Supply, Loads]:
    """Generates a line and its loads.

    At each step a third of the trains motor, a fifth brake, and the rest draw only their auxiliaries.
    """
    random, rows = np.random.default_rng(substations), trains * steps
    feeders = tuple(Substation(f"S{i}", i * _SPACING_M, 1650.0, 0.03) for i in range(substations))
    asked_w = 120e3 + random.choice([1.0, -1.0, 0.0], rows, p=[0.33, 0.2, 0.47]) * random.uniform(0, 4e6, rows)
    position_m = random.uniform(0, (substations - 1) * _SPACING_M, rows)
    loads = Loads(np.arange(steps + 1) * trains, position_m, random.integers(0, 2, rows).astype(np.float64), asked_w)
    return Supply(1500.0, (4e-5, 4e-5), VoltageLimits(1000.0, 1350.0, 1750.0, 1800.0), feeders), loads


def seeded_network(branches: int, seed: int, steps: int) -> tuple[Supply, Loads]:
    """Generates a loop with 8 km for each branch.

    Each branch leaves it, joins it or both, and adds an insulator and a depot.
    """
    random, loop_m = np.random.default_rng([branches, seed]), 4 * _SPACING_M * branches
    joins, spans = [Join(loop_m, 0.0)], [(0.0, loop_m)]
    for n in range(1, branches + 1):
        low_m, high_m, kind = n * BRANCH_M, n * BRANCH_M + 3 * _SPACING_M, int(random.integers(3))
        leaves_m, joins_m = np.sort(random.uniform(n - 1, n, 2)) * 4 * _SPACING_M
        joins += [Join(leaves_m, low_m)] * (kind != 0) + [Join(high_m, joins_m)] * (kind != 1)
        spans.append((low_m, high_m))
    feeders_m = [m + random.uniform(100, 500) for a_m, b_m in spans for m in np.arange(a_m, b_m, _SPACING_M)]
    # Between two substations, so that both sides are still fed.
    cuts_m = [a_m + random.uniform(600, 1900) for a_m, _ in spans]

    def somewhere_m(count: int) -> Floats:
        a_m, b_m = np.array(spans)[random.integers(1, len(spans), count) * (random.random(count) < 0.45)].T
        return np.asarray(random.uniform(a_m, b_m))

    supply = Supply(
        1500.0,
        (4e-5, 5e-5),
        VoltageLimits(1000.0, 1350.0, 1750.0, 1800.0),
        tuple(Substation(f"S{i}", m, random.uniform(1630, 1670), 0.03) for i, m in enumerate(feeders_m)),
        tuple(Post(f"P{i}", m) for i, m in enumerate(somewhere_m(branches))),
        conductors=tuple(Conductor(a_m + 300, a_m + 2700, (2e-5, 7e-5)) for a_m, _ in spans),
        insulators=tuple(Insulator(f"I{i}", m, (None, 0, 1)[random.integers(3)]) for i, m in enumerate(cuts_m)),
        fixed_loads=tuple(
            FixedLoad(f"L{i}", m, i % 2, random.uniform(1e5, 8e5)) for i, m in enumerate(somewhere_m(branches))
        ),
        joins=tuple(joins),
    )
    _, (first, _, track, asked_w) = seeded_line(2 + seed, 2 * len(feeders_m), steps)
    return supply, Loads(first, somewhere_m(len(track)), track, asked_w)


def one_step(loads: Loads, step: int) -> Loads:
    rows = slice(loads.first[step], loads.first[step + 1])
    return Loads(np.array([0, rows.stop - rows.start]), loads.place_m[rows], loads.track[rows], loads.asked_w[rows])


def _each_s(supply: Supply, loads: Loads, threads: int = 1) -> float:
    """Returns the time to solve one step from cold, including placing its trains."""
    return least_s(partial(solve_series, build_network(supply), loads, _NO_STORES, threads=threads), 5) / (
        len(loads.first) - 1
    )


def network_off_v(branches: int, seed: int) -> float:
    """Returns the largest difference between our trains' voltages and ngspice's, or NaN if it finds no solution."""
    supply, loads = seeded_network(branches, seed, 1)
    theirs_v, ours_v = (
        ngspice(circuit_of(supply, loads), 1)[0],
        solve_series(build_network(supply), loads, _NO_STORES).train_v,
    )
    return math.nan if theirs_v is None else float(np.abs(theirs_v[: len(ours_v)] - ours_v).max())


def bench_loadflow(quick: bool) -> Iterator[Figure]:
    steps, cases = (200, 3) if quick else (8000, 30)
    supply, loads = seeded_line(16, 40, steps)
    own_s, instants = _each_s(supply, loads), [one_step(loads, step) for step in range(cases)]
    solves = [partial(solve_series, build_network(supply), instant, _NO_STORES) for instant in instants]
    own_v, circuits = [solve().train_v for solve in solves], [circuit_of(supply, instant) for instant in instants]
    yield Figure(
        "Load flow, 16 substations and 40 trains", own_s * 1e6, "µs", note=f"mean of {steps} instants in a batch"
    )
    yield Figure(
        "The same, called singly from Python", 1e6 * float(np.median([least_s(solve, 5) for solve in solves])), "µs"
    )
    yield Figure("Speed-up on two threads", own_s / _each_s(supply, loads, threads=2), "x")
    yield Figure("Ten times the line takes", _each_s(*seeded_line(160, 400, steps // 10)) / own_s, "x", "<= 15")
    small_s, large_s = (_each_s(*seeded_network(branches, 0, 2 * steps // branches)) for branches in (2, 20))
    yield Figure("A loop with 2 branches, 14 substations and 28 trains", small_s * 1e6, "µs")
    yield Figure("Ten times that network takes", large_s / small_s, "x", "<= 15")
    if shutil.which("ngspice"):
        offs_v = [network_off_v(1 + seed % 4, seed) for seed in range(2 * cases)]
        solved_v = [off_v for off_v in offs_v if math.isfinite(off_v)]
        note = f"the worst of the {len(solved_v)} of {len(offs_v)} seeded networks that it solved"
        yield Figure(
            "Off ngspice, with branches, insulators and loads", max(solved_v, default=None), "V", "<= 0.01", note
        )

    def against(name: str, results: list[tuple[Floats | None, float]], target: str) -> Iterator[Figure]:
        agreeing_s = [
            t for (v, t), own in zip(results, own_v, strict=True) if v is not None and np.abs(v - own).max() < 0.05
        ]
        peer_s = float(np.median(agreeing_s)) if agreeing_s else None
        yield Figure(
            name,
            peer_s and peer_s * 1e6,
            "µs",
            note=f"median of the {len(agreeing_s)} of {cases} that it solved to 0.05 V of ours",
        )
        yield Figure(f"Faster than {name}", peer_s and peer_s / own_s, "x", target)

    if find_spec("scipy"):
        yield from against(
            "scipy Newton", [(scipy_newton(c), least_s(partial(scipy_newton, c), 3)) for c in circuits], ">= 50"
        )
    else:
        yield Figure("Faster than scipy Newton", None, "x", ">= 50", "install the extra `bench`")
    if shutil.which("ngspice"):
        yield from against("ngspice", [ngspice(circuit, repeats=50 if quick else 200) for circuit in circuits], ">= 10")
    else:
        yield Figure("Faster than ngspice", None, "x", ">= 10", "install ngspice")
