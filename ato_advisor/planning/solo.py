"""The best that can be done blind to the other trains: one price of power, by level, for the whole line and day.

The curve is the mean of the true prices while every train drives by it, so it knows that a gentle pull is often covered
by another train's braking, that a hard one is lost in the conductors, and that only so much braking power is taken up.
The worth of braking is then varied, and the curve kept that gives the whole day its least cost.
"""

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.allowance import service_budget
from ato_advisor.planning.dayplan import START_LAGS_S, Day, DayPlan, repriced
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import PeakLimits, Pricer

_ROUNDS, _REPRICINGS = 3, 5
_BRAKING_WORTHS = (1.0, 0.75, 0.5)
_SAMPLED_LEGS = 250
_GOLDEN = 0.6180339887  # its multiples take trips from all over the day, in step with no headway


def _sample(day: Day, round_: int) -> list[int]:
    count = min(max(_SAMPLED_LEGS // len(day.trips[0].legs), 1), len(day.trips))
    return sorted({int((round_ * count + n) * _GOLDEN % 1 * len(day.trips)) for n in range(count)})


def plan_solo(day: Day, prices: TimePrices) -> DayPlan:
    """`day` is laid out as eco drives it."""
    if not day.trips:
        return DayPlan((), (), prices)
    if day.line.ato.takes == "levels":  # a slow start puts eco on a faster level, which makes run time scarce
        day.start_lags_s = START_LAGS_S
    few = day.part(_sample(day, 0))
    few.lay_all(seed=1)
    day.lay_all(seed=1)
    eco, eco_of_few, legs = day.service(), few.service(), sum(len(trip.legs) for trip in day.trips)

    def planned(curve_w: Floats, prices: TimePrices) -> DayPlan:
        pricer = Pricer(day.pricer.model, PeakLimits(), curve_w.tolist())
        for _ in range(_REPRICINGS):
            few.go_blind(pricer, prices)
            prices = repriced(prices, few, eco_of_few)
        day.go_blind(pricer, prices)
        return DayPlan(tuple(day.trips), tuple(day.policies), prices, tuple(curve_w.tolist()))

    for round_ in range(_ROUNDS):
        tables = [table for index in _sample(day, round_) for table in day.tables(index)]
        curve_w = np.hstack(tables).mean(axis=1)
        prices = planned(curve_w, prices).prices if round_ + 1 < _ROUNDS else prices
    tried = []
    for worth in _BRAKING_WORTHS:
        plan = planned(np.where(curve_w < 0, worth * curve_w, curve_w), prices)
        overspent_s = np.subtract(day.service(), eco) - service_budget(day.line.allowance)
        tried.append((day.cost_j() + legs * float(np.dot(plan.prices, overspent_s)), plan))
    return min(tried, key=lambda each: each[0])[1]
