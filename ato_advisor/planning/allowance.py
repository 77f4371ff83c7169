"""Keeps advice within its allowance of lateness and run time, by Lagrangian relaxation.

Each of the two limits has a multiplier: the energy that a second is worth. The dual update raises it while that
allowance is overspent, and lowers it while not. The day plan makes the update after each sweep, and the advisor after
each leg.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ato_advisor.planning.policy import TimePrices
from ato_advisor.railway.line import Allowance


class Service(NamedTuple):
    """Seconds a leg: how late trains arrive, and how long they run."""

    late_s: float
    run_s: float


def service_budget(allowance: Allowance) -> Service:
    """What advice aims to cost passengers: a margin under the allowance, since the baseline run is only a model."""
    return Service(allowance.late_s - 0.2, allowance.run_s - 0.28)


def unadvised_budget(allowance: Allowance) -> Service:
    """For a design that runs without advice. Its margin is wider, since no controller corrects the model."""
    return Service(0.7 * allowance.late_s, 0.5 * allowance.run_s)


def dual_step(
    prices: TimePrices,
    steps: Sequence[float],
    least: Sequence[float] = (0.0, 0.0),
    most: Sequence[float] = (math.inf, math.inf),
) -> TimePrices:
    """One step of exponentiated gradient ascent, within bounds. Each step is an overspend times a gain."""
    moved = (price_w * math.exp(min(step, 50.0)) for price_w, step in zip(prices, steps, strict=True))
    return TimePrices(*map(min, map(max, moved, least), most))
