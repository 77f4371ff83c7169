"""A run cut to the price of power second by second, where the library's shapes only come near it.

The optimiser takes its terms by place, and prices are by time. So a run is solved on the terms that the one before met.
"""

from dataclasses import replace

import numpy as np

from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.motion import drive, sweep
from ato_advisor.motion.dynamics import Dynamics
from ato_advisor.motion.interior_point import CREDIT, SPARE_N, TAKEN_N
from ato_advisor.motion.profiles import Profile, Profiler
from ato_advisor.motion.runs import NoRunError
from ato_advisor.motion.way import S
from ato_advisor.planning.pricing import Levels, trace_cost_j

_ROUNDS = 2
_FULL_PRICE = 1.08  # at the substations, for each watt that no other train covers
_CHEAP = 0.75  # power counts as spare below this share of that price,
_LEAST_SPARE = 0.25  # and from this share of a level
_LEAST_CREDIT, _MOST_CREDIT = 0.03, 0.9
_LEAST_SLACK_S = 0.5
_AIM_LATER_S = 0.1  # a profile comes out about this much quicker than it is asked to be


@kernel
def _terms(table: Floats, levels: Levels, train: Dynamics, time_s: Floats, speed_mps: Floats) -> Floats:
    """Fits three straight pieces to the prices that a run meets, given its time and speed at each node."""
    terms, idle, high = np.zeros((3, len(time_s))), levels.idle, levels.total - 2
    round_trip, step_w = train.traction_efficiency * train.regen_efficiency, _FULL_PRICE * levels.step_w
    for k in range(len(time_s) - 1):
        second = min(max(int(0.5 * (time_s[k] + time_s[k + 1])), 0), table.shape[1] - 1)
        mean_mps = max(0.5 * (speed_mps[k] + speed_mps[k + 1]), 1.0)
        pulling, covered = table[idle + 1, second] / step_w, high - idle - table[high, second] / step_w
        spare = pulling < _CHEAP and covered > _LEAST_SPARE
        credit = pulling if spare else -round_trip * table[idle - 1, second] / step_w
        credit = terms[CREDIT, k] = min(max(credit, _LEAST_CREDIT), _MOST_CREDIT)
        if spare:
            terms[SPARE_N, k] = covered * levels.step_w / (1.0 - credit) * train.traction_efficiency / mean_mps
        taken_w = max(-table[0, second] / _FULL_PRICE, 0.01 * levels.step_w) * round_trip / credit
        terms[TAKEN_N, k] = taken_w / train.regen_efficiency / mean_mps
    return terms


def tailored(
    profiler: Profiler, table: Floats, levels: Levels, first: int, like: Profile, worth_j: float
) -> Profile | None:
    """A profile about as long as `like`, if one promises to be `worth_j` cheaper from column `first` of the table."""
    run, best, best_j = like.run, None, trace_cost_j(table, levels, first, like.trace[drive.POWER_W]) - worth_j
    try:
        for _ in range(_ROUNDS if like.time_s > profiler.min_time_s + _LEAST_SLACK_S else 0):
            time_s, speed_mps = (
                np.interp(profiler.grid[S], run.grid[S], run.metered[row]) for row in (sweep.TIME, sweep.SPEED)
            )
            trial = replace(
                profiler, terms=_terms(table, levels, run.train, first + profiler.delay_s + time_s, speed_mps)
            )
            run = trial.optimum(like.time_s)
            power_w = drive.trace(run.train, run.grid, run.metered, profiler.delay_s)[drive.POWER_W]
            if (cost_j := trace_cost_j(table, levels, first, power_w)) < best_j:
                best, best_j = trial, cost_j
        return best.taking(like.time_s + _AIM_LATER_S) if best else None
    except NoRunError:
        return None
