"""Demand, RMS current and cost, as a billing meter derives them from the substations' power."""

from calendar import isleap
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.line import Line
from ato_advisor.railway.tariff import Dates, DemandCharge, Tariff

_SHORTEST_MONTH_DAYS, _MONTH_DAYS = 28, 30.4


def metered_w(substation_w: Floats, by_substation: bool) -> Floats:
    """Groups the last axis by meter: one for each substation, or one for the whole line."""
    return substation_w if by_substation else substation_w.sum(axis=-1, keepdims=True)


class Demand(NamedTuple):
    """The mean and RMS power by demand period and substation. A second without trains counts as zero power."""

    periods: Ints  # numbered from midnight
    mean_w: Floats
    rms_w: Floats

    def billed_w(self, line: Line) -> float:
        """Returns the highest demand at any hour, summed over the meters that the tariff has."""
        by_substation = any(charge.by_substation for charge in line.tariff.charges) if line.tariff else False
        return float(metered_w(self.mean_w, by_substation).max(axis=0, initial=0.0).sum())

    def charged_w(self, tariff: Tariff, charge: DemandCharge) -> Floats:
        """Returns each meter's highest demand within the hours of that charge."""
        within = tariff.applies(charge, tariff.demand_s * self.periods.astype(np.float64)) > 0
        return np.asarray(metered_w(self.mean_w[within], charge.by_substation).max(axis=0, initial=0.0))

    def rms_a(self, line: Line) -> Floats:
        """Returns each substation's RMS current in its worst period."""
        return np.asarray(self.rms_w.max(axis=0, initial=0.0) / [each.no_load_v for each in line.supply.substations])


def demand_of(period_s: int, seconds: Ints, substation_w: Floats, window_s: tuple[int, int] | None = None) -> Demand:
    """Averages the power over demand periods. In a window of a running service, only whole periods count.

    A window that holds no whole period is itself taken as one.
    """
    numbers, length_s = seconds // period_s, period_s
    if window_s:
        whole = (numbers * period_s >= window_s[0]) & ((numbers + 1) * period_s <= window_s[1])
        if whole.any():
            numbers, substation_w = numbers[whole], substation_w[whole]
        else:
            numbers, length_s = np.full_like(numbers, sum(window_s) // 2 // period_s), window_s[1] - window_s[0]
    periods, index = np.unique(numbers, return_inverse=True)
    mean_w, square_w2 = (
        np.column_stack([np.bincount(index, own**power) for own in substation_w.T]) / length_s for power in (1, 2)
    )
    return Demand(periods, mean_w, np.sqrt(square_w2))


class Bill(NamedTuple):
    energy: float
    demand: float
    export: float  # a credit

    @property
    def total(self) -> float:
        return self.energy + self.demand - self.export


def bill_of(tariff: Tariff, seconds: Ints, bought_j: Floats, demand: Demand, exported_j: float) -> Bill:
    """Bills a day or part of one, with its share of the demand charges. `bought_j` is the energy of each second."""
    charged = sum(charge.daily_per_w * float(demand.charged_w(tariff, charge).sum()) for charge in tariff.charges)
    energy = float(tariff.prices_per_j(seconds.astype(np.float64)) @ bought_j)
    return Bill(energy, charged, tariff.export_per_j * exported_j)


class MeteredDay(NamedTuple):
    bought_j: Floats  # by minute of the service day, and substation
    exported_j: float

    @property
    def net_j(self) -> float:
        return float(self.bought_j.sum()) - self.exported_j

    def times(self, factor: float) -> "MeteredDay":
        return MeteredDay(factor * self.bought_j, factor * self.exported_j)


def _billing_period(day: date, billing_days: float) -> tuple[tuple[int, int], float]:
    """Returns the billing period that a day is in, and the share of that period which lies in the day's year.

    Periods of 28 days or more follow the calendar months.
    """
    if billing_days >= _SHORTEST_MONTH_DAYS:
        length, position, year = round(billing_days / _MONTH_DAYS), day.month - 1, 12
    else:
        length, position, year = round(billing_days), day.timetuple().tm_yday - 1, 365 + isleap(day.year)
    return (day.year, position // length), min(year / length - position // length, 1.0)


def bill_of_days(tariff: Tariff, days: Mapping[date, MeteredDay]) -> Bill:
    """Bills many days.

    A demand charge is paid once in each billing period, on each meter's highest demand in its hours.
    """
    known: dict[tuple[int, Dates], tuple[float, list[Floats]]] = {}
    highest_w: dict[tuple[DemandCharge, int, tuple[int, int], float], Floats] = {}
    energy = 0.0
    for on, day in days.items():
        dated = tariff.on(on)
        if (key := (id(day), dated.dates)) not in known:
            seconds = 60 * np.arange(len(day.bought_j))
            demand = demand_of(tariff.demand_s, seconds, day.bought_j)
            cost = float(dated.prices_per_j(seconds.astype(np.float64)) @ day.bought_j.sum(axis=1))
            known[key] = cost, [demand.charged_w(dated, charge) for charge in tariff.charges]
        energy += known[key][0]
        for number, (charge, meters_w) in enumerate(zip(tariff.charges, known[key][1], strict=True)):
            period = charge, number, *_billing_period(on, charge.billing_days)
            highest_w[period] = np.maximum(highest_w.get(period, 0.0), meters_w)
    charged = sum(share * charge.per_w * float(meters_w.sum()) for (charge, _, _, share), meters_w in highest_w.items())
    return Bill(energy, charged, tariff.export_per_j * sum(day.exported_j for day in days.values()))
