"""The runs among which a decision is made. Cheap estimates rank them, and only the best are made drivable."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from operator import itemgetter

import numpy as np

from ato_advisor.advisory.decide.cost import Cost
from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.phases import BRAKING, COASTING, CRUISING, MODE, MOTORING
from ato_advisor.motion.profiles import MIN_MODE_S, Profiler
from ato_advisor.motion.runs import NoRunError
from ato_advisor.motion.trajectory import NO_PHASES, Trajectory, follow
from ato_advisor.planning.ato_models import Instruction
from ato_advisor.planning.library import SHAPES, slowest_run_s
from ato_advisor.planning.reoptimisation import re_optimised

_MOST_TRIED = 400  # profiles that are checked against the train ahead
_EASINGS_S = (0, 2, 5, 9, 14, 20, 28, 38, 50, 65, 85, 110, 150, 200, 280, 400)
_WAITS_S = (0, 3, 6, 10, 15, 20, 30, 40, 60, 80, 120, 160)


def punctual(situation: Situation, start_s: float, extra_s: float = 0.0) -> Instruction:
    """The least energy that is on time, or as near as can be; or that takes `extra_s` longer."""
    target, course, ato = situation.target, situation.course, situation.estimate.ato
    if situation.train.at_platform:
        least_s = situation.profiles.runs.time_s.item(0) if extra_s or ato.revisable else 0.0
    else:
        least_s = 0.0
        with suppress(NoRunError):  # the ATO's model knows what a train does that is too fast
            least_s = ato.model.profiler(course).min_time_s
    time_s = max(situation.wanted_arrival_s - start_s, least_s)
    time_s = (min(time_s, slowest_run_s(least_s)) if least_s else time_s) + extra_s
    if situation.train.at_platform:
        return ato.punctual(target.leg, course, time_s).starting(start_s)
    return ato.under_way(target.leg, course, time_s, target.arrive_s - target.depart_s, situation.mode).starting(
        start_s
    )


def eased(situation: Situation, start_s: float, time_s: float) -> Instruction | None:
    """The least wait, and then the least extra run time, that keep clear of the train ahead. By bisection."""
    standing = not situation.train.speed_mps
    waits_s = _WAITS_S if standing else (0,)
    extras_s = [extra_s for extra_s in _EASINGS_S if not standing or extra_s <= time_s]  # better to wait than to crawl

    @cache
    def clear(wait_s: float, extra_s: float) -> Instruction | None:
        with suppress(NoRunError):
            found = punctual(situation, start_s + wait_s, extra_s)
            return found if situation.is_clear(found.trajectory) else None
        return None

    if not clear(waits_s[-1], extras_s[-1]):
        return None
    wait_s = waits_s[bisect_left(waits_s, True, key=lambda each_s: bool(clear(each_s, extras_s[-1])))]
    return clear(wait_s, extras_s[bisect_left(extras_s, True, key=lambda each_s: bool(clear(wait_s, each_s)))])


def listed(situation: Situation, totals_j: Floats, first_s: int, kept: tuple[int, int] | None) -> Instruction | None:
    """From a platform: the cheapest profile and departure that keep clear. None if that is the `kept` one."""
    profiles, clearance, ato = situation.profiles, situation.clearance, situation.estimate.ato
    runs, order = profiles.runs, totals_j.argsort(axis=None)[:_MOST_TRIED] if clearance else [totals_j.argmin()]
    for row, hold_s in (divmod(int(index), totals_j.shape[1]) for index in order):
        if totals_j[row, hold_s] == np.inf or (row, hold_s) == kept:
            break
        if not clearance or clearance.allows_profile(
            first_s + hold_s, situation.mark_m, runs.distance_m[row], runs.speed_mps[row]
        ):
            found = ato.instruction(situation.target.leg, situation.course, profiles, row).starting(first_s + hold_s)
            if situation.is_clear(found.trajectory):
                return found
    return None


def _profiler(situation: Situation, shape: int = 0) -> Profiler:
    course = replace(situation.course, rough=True)
    return situation.estimate.ato.model.profiler(course, SHAPES[shape], motoring=situation.mode == MOTORING)


def _drivable(situation: Situation, profiler: Profiler, optimum: Trajectory, shape: int) -> Iterator[Instruction]:
    """Unless it would turn traction straight into braking, or back, or hold a mode for only a moment."""
    with suppress(NoRunError):
        run = profiler.drivable(optimum.run)
        spells = run.spells[run.spells[0].mode == situation.mode or not situation.train.speed_mps :]
        flickers = any(spell.mode != COASTING and spell.duration_s < MIN_MODE_S for spell in spells)
        if not flickers and {situation.mode, run.spells[0].mode} != {MOTORING, BRAKING}:
            yield Instruction(run.starting(optimum.start_s), shape)


def _best_of(
    situation: Situation, cost: Cost, like: Instruction, optima: Iterable[tuple[Profiler, Trajectory]]
) -> Iterator[Instruction]:
    ranked = [(cost.outline_j(optimum), profiler, optimum) for profiler, optimum in optima]
    least_j, profiler, optimum = min(ranked, key=itemgetter(0), default=(math.inf, None, None))
    if profiler and optimum and least_j < cost.outline_j(like.trajectory) - cost.change_j:
        yield from _drivable(situation, profiler, optimum, like.shape)


def coasting_in(situation: Situation, going: Instruction) -> Iterator[Instruction]:
    """No more traction: it coasts until the braking that was advised."""
    mode, first, _, _ = going.trajectory.spells[-1]
    if situation.mode in (COASTING, CRUISING) and mode == BRAKING and first > 1:
        phases = going.trajectory.phases[first - 1 :].copy()
        phases[0, MODE] = COASTING
        if run := follow(situation.course, phases, 0.0, situation.train.time_s):
            yield Instruction(run, going.shape)


def retimed(situation: Situation, cost: Cost, going: Instruction, aims_s: Sequence[float]) -> Iterator[Instruction]:
    """On the way: the best least-energy run for those arrivals. It keeps its shape where that can be on time."""
    start_s, own = situation.train.time_s, _profiler(situation, going.shape)
    earliest_s, latest_s = (situation.target.arrive_s + each_s - start_s for each_s in cost.terms[3:])
    full = _profiler(situation) if going.shape else own

    def optima() -> Iterator[tuple[Profiler, Trajectory]]:
        for time_s in {min(max(aim_s - start_s, earliest_s), latest_s) for aim_s in aims_s}:
            with suppress(NoRunError):
                profiler = own if own.min_time_s < time_s else full
                time_s = max(time_s, profiler.min_time_s + 0.3)
                if time_s <= latest_s + 0.3:
                    yield profiler, Trajectory(NO_PHASES, profiler.optimum(time_s), 0.0, start_s)

    return _best_of(situation, cost, going, optima())


def re_optimisation(situation: Situation, cost: Cost, like: Instruction) -> Iterator[Instruction]:
    """The same departure and arrival, solved for the price of each second."""
    profiler, table, run = _profiler(situation), cost.table, like.trajectory
    levels, first = situation.context.pricers[situation.train.train_type].levels, round(run.start_s) - table.from_s
    optima = re_optimised(profiler, table.watts / table.weight, levels, first, run, 1 + situation.train.at_platform)
    return _best_of(situation, cost, like, ((profiler, each) for each in optima))
