"""A trip laid out by its policy, for a few seeded draws of its dwells."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.numeric import Floats, inner_kernel
from ato_advisor.planning.library import Runs, nearest_row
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
def lay_leg(
    traffic: Traffic,
    index: int,
    runs: Runs,
    choices: NDArray[np.int16],
    start: tuple[int, float, float],
    auxiliary_w: float,
    excess_s: Floats,
    futures: Floats,
) -> tuple[int, int]:
    """Takes each future on by a leg. The last is not laid: its departure and profile are returned."""
    due_s, planned_s, origin_m = start
    depart = row = 0
    for future in range(FUTURES + 1):
        depart, shape, time_s = choice_of(choices, futures[future, OFFSET_S] + excess_s[future])
        row = nearest_row(runs.nearest, shape, float(time_s)) if time_s else 0
        took_s, leave_s = runs.time_s[row], due_s + depart
        offset_s, seconds = depart + took_s - planned_s, math.ceil(took_s)
        if future < FUTURES:
            lay_wait(traffic, index, future, int(futures[future, THERE_S]), leave_s, origin_m, auxiliary_w)
            lay_run(traffic, index, future, leave_s, origin_m, runs.distance_m[row], runs.power_w[row][:seconds])
        futures[future, OFFSET_S], futures[future, THERE_S] = offset_s, leave_s + seconds
        futures[future, LATE_S] += max(offset_s, 0.0)
        futures[future, RUN_S] += took_s
    return depart, row
