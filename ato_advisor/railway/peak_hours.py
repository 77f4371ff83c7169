"""Which hours of a timetable can set the demand that is billed.

Demand is charged on the highest of a billing period, so a day or a window that stays below that bears no charge. The
mass of the trains on the line stands in for demand here, since it needs no simulation and is the same in every mode.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.tariff import DemandCharge, Tariff
from ato_advisor.railway.timetable import DAY_S, Timetable

_NEAR_PEAK = 0.8  # a share of the heaviest traffic; demand scatters, and grows more slowly than traffic


def traffic_kg(trips: Timetable, train_kg: Floats, period_s: int) -> Floats:
    """Returns the mean mass on the line in each period of two days. `train_kg` is by type of train."""
    edges_s = np.arange(0, 2 * DAY_S + 1, period_s)
    spans_s = np.array([(trip.departure_s[0], trip.arrival_s[-1]) for trip in trips]).reshape(-1, 2)
    within_s = np.diff(edges_s.clip(spans_s[:, :1], spans_s[:, 1:]), axis=1)
    return np.asarray(train_kg[[trip.train_type for trip in trips]] @ within_s / period_s)


def _in_hours(tariff: Tariff, charge: DemandCharge, by_period: Floats) -> Floats:
    starts_s = np.arange(len(by_period), dtype=np.float64) * tariff.demand_s
    return by_period * (tariff.applies(charge, starts_s) > 0)


def borne(
    tariff: Tariff,
    own_kg: Floats,
    others_kg: Iterable[tuple[set[int], Floats]] = (),
    window_s: tuple[float, float] = (-math.inf, math.inf),
) -> Tariff:
    """Returns the tariff with each demand charge cut to the share that a day, or a window of it, bears.

    `own_kg` is that day's traffic, and `others_kg` that of the other kinds of day, each with its weekdays.
    """
    others_kg, charges = list(others_kg), []
    inside_s = np.diff((np.arange(len(own_kg) + 1) * float(tariff.demand_s)).clip(*window_s))
    for charge in tariff.charges:
        rivals = [kg for weekdays, kg in others_kg if weekdays & set(charge.hours.weekdays or weekdays)]
        highest_kg = max(_in_hours(tariff, charge, kg).max() for kg in (own_kg, *rivals))
        is_peak = _in_hours(tariff, charge, own_kg) > _NEAR_PEAK * highest_kg
        share = inside_s[is_peak].mean() / tariff.demand_s if is_peak.any() else 0.0
        charges.append(charge._replace(share=charge.share * float(share)))
    return replace(tariff, charges=tuple(charges))
