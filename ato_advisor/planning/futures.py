"""A trip laid out by its policy, for a few seeded draws of its dwells."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.planning.library import Runs, Singles, nearest_row
from ato_advisor.planning.policy import choice_of
from ato_advisor.planning.traffic import FUTURES, Traffic, lay_run, lay_wait

OFFSET_S, THERE_S, LATE_S, RUN_S = range(4)  # of a future: its last arrival, late by and when; and totals so far


@lru_cache(maxsize=4096)
def dwell_quantiles(seed: int, index: int, legs: int) -> Floats:
    """Of a trip's dwells, by leg and future. One more future has median dwells."""
    random = np.random.default_rng([seed, index])
    strata = random.permuted(np.tile(np.arange(FUTURES), (legs, 1)), axis=1)
    return np.hstack([(strata + random.uniform(0.2, 0.8, strata.shape)) / FUTURES, np.full((legs, 1), 0.5)])


@inner_kernel
def _lay_future(
    traffic: Traffic,
    rows: tuple[int, int],
    future: int,
    times_s: tuple[int, int],
    origin_m: float,
    distance_m: Singles,
    power_w: Singles,
    auxiliary_w: float,
) -> None:
    """A dwell between two times, and the run after it. The median future has the second row, unless that is -1."""
    row, own = (rows[0], future) if future < FUTURES else (rows[1], -1)
    if row >= 0:
        lay_wait(traffic, row, own, times_s[0], times_s[1], origin_m, auxiliary_w)
        lay_run(traffic, row, own, times_s[1], origin_m, distance_m, power_w)


@kernel
def lay_present_leg(
    traffic: Traffic,
    rows: tuple[int, int],
    origin_m: float,
    distance_m: Singles,
    power_w: Singles,
    auxiliary_w: float,
    futures: Floats,
) -> None:
    """One run for all futures. Each stands until its THERE_S, and then starts it."""
    for future in range(FUTURES + 1):
        times_s = traffic.start_s[rows[0]], round(futures[future, THERE_S])
        _lay_future(traffic, rows, future, times_s, origin_m, distance_m, power_w, auxiliary_w)


@inner_kernel
def lay_leg(
    traffic: Traffic,
    rows: tuple[int, int],
    runs: Runs,
    choices: NDArray[np.int16],
    start: tuple[int, float, float, float],
    auxiliary_w: float,
    excess_s: Floats,
    futures: Floats,
) -> tuple[int, int]:
    """Takes each future on by a leg. Returns the median one's departure offset and profile."""
    due_s, planned_s, origin_m, lag_s = start
    depart = row = 0
    for future in range(FUTURES + 1):
        depart, shape, time_s = choice_of(choices, max(futures[future, OFFSET_S] + excess_s[future], 0.0) + lag_s)
        row = nearest_row(runs.nearest, shape, float(time_s)) if time_s else 0
        took_s, leave_s = runs.time_s[row], due_s + depart
        offset_s, seconds = depart + took_s - planned_s, math.ceil(took_s)
        times_s, power_w = (int(futures[future, THERE_S]), leave_s), runs.power_w[row][:seconds]
        _lay_future(traffic, rows, future, times_s, origin_m, runs.distance_m[row], power_w, auxiliary_w)
        futures[future, OFFSET_S], futures[future, THERE_S] = offset_s, leave_s + seconds
        futures[future, LATE_S] += max(offset_s, 0.0)
        futures[future, RUN_S] += took_s
    return depart, row
