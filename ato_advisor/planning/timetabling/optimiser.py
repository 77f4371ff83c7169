"""Anneals the timetable's broad shape, finishes it on the real load flow, and has it checked."""

import numpy as np

from ato_advisor.kernels.numeric import Ints
from ato_advisor.planning.dayplan import BUSY_TRIPS, JUDGING_SEEDS, START_LAGS_S, Day, DayPlan, Retiming, plan_day
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.timetabling.annealing import anneal, dwell_costs_j
from ato_advisor.planning.timetabling.check import timetable_objections
from ato_advisor.planning.timetabling.retiming import STEP_S, Retimer
from ato_advisor.planning.timetabling.rules import Rules, moved
from ato_advisor.runtime.errors import RunError

_LATENESS_RELIEF = 0.65  # times that suit the trains need less holding, so lateness can be cheaper
_SMALL_LINE_SWEEPS = 5
_CLEARLY_BETTER = 0.002


def optimise_timetable(pricer: Pricer, eco: Day, rules: Rules, prices: TimePrices, sweeps: int) -> DayPlan:
    """`eco` is the published day, as eco drives it."""
    line, library, dwells = eco.line, eco.library, eco.dwells
    if line.ato.takes == "levels":  # times that a level only just keeps are missed by a train that is slow to move off
        eco.start_lags_s = START_LAGS_S
        eco.lay_all(seed=0)
    prices = prices._replace(late_w=_LATENESS_RELIEF * prices.late_w)

    def finished(offsets: Ints) -> tuple[Day, DayPlan]:
        trips = tuple(moved(trip, offsets[rules.first[i] : rules.first[i + 1]]) for i, trip in enumerate(line.trips))
        day = Day(pricer, library, dwells, trips, eco.focus)
        day.start_lags_s = eco.start_lags_s
        retiming = Retiming(STEP_S, Retimer(day, rules, offsets, prices))
        return day, plan_day(day, prices, eco.service(), max(sweeps, 1), retiming)

    annealed = anneal(pricer.model, library, rules, dwell_costs_j(line, dwells, rules, prices))
    day, plan = finished(annealed)
    if sweeps >= _SMALL_LINE_SWEEPS:  # with few trains, the annealer's stand-in can lead away from good published times
        other_day, other = finished(np.zeros_like(annealed))
        plan = other if other_day.cost_j() < day.cost_j() else plan
    if objections := timetable_objections(line, plan.trips):
        raise RunError(f"the optimised timetable failed its check, so it is not used: {'; '.join(objections[:3])}")
    return plan


def wins(pricer: Pricer, eco: Day, retimed: DayPlan, published: DayPlan) -> bool:
    """On draws that neither plan was fitted to, with trains that are slow to move off, at either plan's prices."""
    judged = []
    for plan in (retimed, published):
        day = Day(pricer, eco.library, eco.dwells, plan.trips)
        day.policies, day.start_lags_s = list(plan.policies), START_LAGS_S
        judged.append(day.judged(JUDGING_SEEDS[: 1 if len(plan.trips) > BUSY_TRIPS else None]))
    new, old = judged
    return all(
        old.cost_j(plan.prices) - new.cost_j(plan.prices) > _CLEARLY_BETTER * old.energy_j
        for plan in (retimed, published)
    )
