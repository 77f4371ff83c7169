"""Re-optimises a run for the marginal substation energy of each second, which the library's shapes only come near.

The optimiser takes its terms by place, and prices are by time. So a run is solved on the terms that the one before met.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.motion import sweep
from ato_advisor.motion.drive import POWER_W
from ato_advisor.motion.dynamics import Dynamics
from ato_advisor.motion.interior_point import CREDIT, SPARE_N, TAKEN_N
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import NoRunError, Run
from ato_advisor.motion.trajectory import NO_PHASES, Trajectory
from ato_advisor.motion.way import S
from ato_advisor.planning.pricing import Levels, trace_cost_j

_FULL_PRICE = 1.08  # at the substations, for each watt that no other train covers
_CHEAP = 0.75  # power counts as spare below this share of that price,
_LEAST_SPARE = 0.25  # and from this share of a level
_LEAST_CREDIT, _MOST_CREDIT = 0.03, 0.9
_LEAST_SLACK_S = 0.5


@kernel
def _terms(table: Floats, levels: Levels, train: Dynamics, time_s: Floats, speed_mps: Floats) -> Floats:
    """Fits three straight pieces to the prices that a run meets, given its time and speed at each node."""
    terms, idle, high = np.zeros((3, len(time_s))), levels.idle, levels.total - 2
    round_trip, step_w = train.traction_efficiency * train.regen_efficiency, _FULL_PRICE * levels.step_w
    for k in range(len(time_s) - 1):
        second = min(max(int(0.5 * (time_s[k] + time_s[k + 1])), 0), table.shape[1] - 1)
        mean_mps = max(0.5 * (speed_mps[k] + speed_mps[k + 1]), 1.0)
        motoring, covered = table[idle + 1, second] / step_w, high - idle - table[high, second] / step_w
        spare = motoring < _CHEAP and covered > _LEAST_SPARE
        credit = motoring if spare else -round_trip * table[idle - 1, second] / step_w
        credit = terms[CREDIT, k] = min(max(credit, _LEAST_CREDIT), _MOST_CREDIT)
        if spare:
            terms[SPARE_N, k] = covered * levels.step_w / (1.0 - credit) * train.traction_efficiency / mean_mps
        taken_w = max(-table[0, second] / _FULL_PRICE, 0.01 * levels.step_w) * round_trip / credit
        terms[TAKEN_N, k] = taken_w / train.regen_efficiency / mean_mps
    return terms


def _terms_met(profiler: Profiler, table: Floats, levels: Levels, first: int, run: Run) -> Floats:
    at_m = profiler.grid[S]
    time_s = np.interp(at_m, run.grid[S], run.metered[sweep.TIME]) + (first + profiler.delay_s)
    return _terms(table, levels, run.train, time_s, np.interp(at_m, run.grid[S], run.metered[sweep.SPEED]))


def re_optimised(
    profiler: Profiler, table: Floats, levels: Levels, first: int, like: Trajectory, rounds: int = 2
) -> Iterator[Trajectory]:
    """Optima as long as `like`, for the prices from column `first` of the table."""
    run = like.run
    with suppress(NoRunError):
        for _ in range(rounds if like.time_s > profiler.min_time_s + _LEAST_SLACK_S else 0):
            run = profiler.optimum(like.time_s, _terms_met(profiler, table, levels, first, run))
            yield Trajectory(NO_PHASES, run, profiler.delay_s, like.start_s)


def for_prices(profiler: Profiler, table: Floats, levels: Levels, like: Trajectory) -> Trajectory | None:
    """The cheapest of those optima, made drivable and no longer than `like`. It starts with the table."""
    runs = [like, *re_optimised(profiler, table, levels, 0, like)]
    best = int(np.argmin([trace_cost_j(table, levels, 0, run.trace[POWER_W]) for run in runs]))
    with suppress(NoRunError):
        return (
            profiler.taking(like.time_s, _terms_met(profiler, table, levels, 0, runs[best - 1].run)) if best else None
        )
    return None
