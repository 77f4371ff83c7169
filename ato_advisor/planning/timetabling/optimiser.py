"""Anneals the timetable's broad shape, finishes it on the real load flow, and has it checked."""

import numpy as np

from ato_advisor.kernels.numeric import Ints
from ato_advisor.planning.dayplan import Day, DayPlan, Retiming, plan_day
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.timetabling.annealing import anneal, dwell_costs_j
from ato_advisor.planning.timetabling.check import timetable_objections
from ato_advisor.planning.timetabling.retiming import STEP_S, Retimer
from ato_advisor.planning.timetabling.rules import Rules, moved
from ato_advisor.runtime.errors import RunError

_LATENESS_RELIEF = 0.65  # times that suit the trains need less holding, so lateness can be cheaper
_SMALL_LINE_SWEEPS = 5


def optimise_timetable(pricer: Pricer, eco: Day, rules: Rules, prices: TimePrices, sweeps: int) -> DayPlan:
    """`eco` is the published day, as eco drives it."""
    line, library, dwells = eco.line, eco.library, eco.dwells
    prices = prices._replace(late_w=_LATENESS_RELIEF * prices.late_w)

    def finished(offsets: Ints) -> tuple[Day, DayPlan]:
        trips = tuple(moved(trip, offsets[rules.first[i] : rules.first[i + 1]]) for i, trip in enumerate(line.trips))
        day = Day(pricer, library, dwells, trips, eco.focus)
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
