"""The best that can be done blind to the other trains: one price of power, by level, for the whole line and day.

The curve is the mean of the true prices while every train drives by it, so it knows that a gentle pull is often covered
by another train's braking, that a hard one is lost in the conductors, and that only so much braking power is taken up.
"""

import numpy as np

from ato_advisor.numeric import Floats
from ato_advisor.planning.dayplan import Day, DayPlan, repriced
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import PeakLimits, Pricer

_ROUNDS = 4
_SAMPLED_LEGS = 250
_GOLDEN = 0.6180339887  # its multiples take trips from all over the day, in step with no headway


def _mean_curve_w(day: Day, round_: int) -> Floats:
    count = min(max(_SAMPLED_LEGS // len(day.trips[0].legs), 1), len(day.trips))
    indices = {int((round_ * count + n) * _GOLDEN % 1 * len(day.trips)) for n in range(count)}
    return np.asarray(np.hstack([t for i in sorted(indices) for t in day.tables(i, any_power=True)]).mean(axis=1))


def plan_solo(day: Day, prices: TimePrices) -> DayPlan:
    """`day` is laid out as eco drives it."""
    if not day.trips:
        return DayPlan((), (), prices)
    eco, curves_w = day.service(), []
    for round_ in range(_ROUNDS):
        prices = repriced(prices, day, eco) if round_ else prices
        curves_w.append(_mean_curve_w(day, round_))
        curve_w = tuple(np.mean(curves_w[1:] or curves_w, axis=0).tolist())
        day.go_blind(Pricer(day.pricer.model, PeakLimits(), curve_w), prices)
    return DayPlan(tuple(day.trips), tuple(day.policies), prices, curve_w)
