"""Turns the bill, and the substations' limits, into a weight on each substation's power in each minute of the day.

A charge on the highest demand is shared among the periods that may turn out the highest. A limit gets a price that
rises until it is met. Each weight is taken against the day's mean, so that the prices of time keep their meaning.
Dear periods then spend more of the allowance of lateness and run time, and cheap ones less.
"""

from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.power.billing import Demand, metered_w
from ato_advisor.railway.line import Line
from ato_advisor.railway.tariff import Tariff
from ato_advisor.railway.timetable import DAY_S, SMALL_HOURS_S

MINUTES = DAY_S // 60
_MINUTES_S = (np.arange(MINUTES) * 60.0 - SMALL_HOURS_S) % DAY_S + SMALL_HOURS_S  # the small hours end a service day
DEMAND, LIMIT, HEAT = range(3)  # what a surcharge is for: the demand charge, a limit on demand, one on RMS current
_RIVAL = 0.025  # a period whose demand is this share below the highest is e times less likely to be billed
AIM = 0.9  # of a limit; a stalled train, as it recovers, can add 7 % to a period
MOST_SURCHARGE = 12.0
_LIMIT_GAIN = 15.0
_NEAR_M = 1500.0  # substations this far from a train give it half as much as one beside it
_LEAST_WEIGHT = 0.05  # so that energy is never thrown away


class Weights(NamedTuple):
    """A substation's power P costs `linear * P + square * P²`. Both are by minute, or for all, and substation."""

    linear: Floats
    square: Floats
    export: Floats  # by minute: the worth of what inverters return


@dataclass(frozen=True)
class Surcharges:
    """As multiples of the day's mean price of energy."""

    values: Floats  # by kind, period of the day and substation
    level: float  # the mean weight of a joule, before each is divided by it
    rounds: int = 0


def no_surcharges(line: Line) -> Surcharges:
    values = np.zeros((3, DAY_S // line.demand_s, len(line.supply.substations)))
    return Surcharges(values, 1.0)


def limits_w(line: Line) -> Floats:
    """For LIMIT and HEAT, by substation: the most mean power and the most RMS power. Infinite where there is none."""
    rows = [(s.max_demand_w or np.inf, (s.max_rms_a or np.inf) * s.no_load_v) for s in line.supply.substations]
    return np.array(rows).T


def _relative_prices(tariff: Tariff | None) -> tuple[Floats, float]:
    """By minute, over their mean; and that mean."""
    prices = tariff.prices_per_j(_MINUTES_S) if tariff else np.ones(MINUTES)
    mean = float(prices.mean()) or 1.0
    return np.maximum(prices / mean, _LEAST_WEIGHT), mean


def _demand_surcharges(tariff: Tariff, demand: Demand) -> Floats:
    """By period of `demand` and substation: each charge, shared among the periods that may turn out the highest."""
    surcharges, mean_price = np.zeros_like(demand.mean_w), _relative_prices(tariff)[1]
    for charge in tariff.charges:
        applies = tariff.applies(charge, tariff.demand_s * demand.periods.astype(np.float64))[:, None]
        meters_w = metered_w(demand.mean_w, charge.by_substation) * (applies > 0)
        chances = np.exp((meters_w / np.maximum(meters_w.max(axis=0), 1.0) - 1) / _RIVAL)
        surcharges += charge.daily_per_w / tariff.demand_s / mean_price * applies * chances / chances.sum(axis=0)
    return surcharges


def _charged_per_w(tariff: Tariff) -> Floats:
    """By minute: the demand charges that apply."""
    return sum(
        (charge.daily_per_w * tariff.applies(charge, _MINUTES_S) for charge in tariff.charges), np.zeros(MINUTES)
    )


def revised(old: Surcharges, line: Line, demand: Demand) -> Surcharges:
    """Towards those that suit a day with that demand."""
    values = old.values.copy()
    rows, charge = demand.periods % values.shape[1], np.zeros_like(values[DEMAND])
    np.add.at(charge, rows, _demand_surcharges(line.tariff, demand) if line.tariff else 0.0)
    values[DEMAND] += (charge - values[DEMAND]) / (old.rounds + 1)
    over = np.stack([demand.mean_w, demand.rms_w]) / (AIM * limits_w(line)[:, None]) - 1
    values[LIMIT:, rows] = (values[LIMIT:, rows] + _LIMIT_GAIN * over).clip(0, MOST_SURCHARGE)
    prices = _relative_prices(line.tariff)[0].reshape(values.shape[1], -1).mean(axis=1)
    level = np.average((prices[:, None] + values.sum(axis=0))[rows], weights=demand.mean_w + 1.0)
    return replace(old, values=values, level=float(level), rounds=old.rounds + 1)


class Weigher:
    """Its `weights` are changed in place, so that all who hold them see the change."""

    def __init__(self, line: Line, surcharges: Surcharges | None) -> None:
        rows, substations = MINUTES if surcharges else 1, len(line.supply.substations)
        self.weights = Weights(np.ones((rows, substations)), np.zeros((rows, substations)), np.ones(rows))
        self._line, self._date = line, date.min
        efficiency = float(np.mean([inverter.efficiency for inverter in line.supply.inverters] or [1.0]))
        self.weights.export[:] = efficiency
        if surcharges:
            (self._prices, self._mean_price), self._limits_w = _relative_prices(line.tariff), limits_w(line)
            self._export = efficiency * (line.tariff.export_per_j / self._mean_price if line.tariff else 1.0)
            self._charged = np.ones(MINUTES)  # today's demand charges, over those that were planned for
            self.plan(surcharges)

    def plan(self, surcharges: Surcharges) -> None:
        self._surcharges = surcharges
        self.weights.export[:] = self._export / surcharges.level
        self.set(slice(None), np.repeat(surcharges.values, self._line.demand_s // 60, axis=1))

    def follow(self, service_day: date) -> None:
        """A plan serves all weekdays and seasons, at their mean prices. This puts in the prices of one day."""
        if service_day != self._date and (usual := self._line.tariff) and usual.varies:
            self._date, today = service_day, usual.on(service_day)
            self._prices = _relative_prices(today)[0]
            worth = self._mean_price / _relative_prices(today)[1]
            self._charged = worth * _charged_per_w(today) / np.maximum(_charged_per_w(usual), 1e-30)
            self.plan(self._surcharges)

    def set(self, minutes: slice, values: Floats) -> None:
        """`values` are surcharges by kind, minute (or one for all) and substation."""
        level, charged = self._surcharges.level, self._charged[minutes, None] * values[DEMAND]
        self.weights.linear[minutes] = (self._prices[minutes, None] + charged + values[LIMIT]) / level
        self.weights.square[minutes] = 0.5 * values[HEAT] / self._limits_w[1] / level

    def around(self, clock_s: float, place_m: Floats) -> float:
        """The mean weight of what a train draws, which is at those places second by second from then."""
        linear, square, _ = self.weights
        if len(linear) == 1:
            return 1.0
        minute, middle_m = int((clock_s + len(place_m) / 2) // 60) % MINUTES, place_m[len(place_m) // 2]
        apart_m = np.array([each.position_m for each in self._line.supply.substations]) - middle_m
        own = linear[minute] + 2 * square[minute] * np.where(square[minute] > 0, self._limits_w[1], 0.0)
        return float(np.average(own, weights=1 / (1 + (apart_m / _NEAR_M) ** 2)))
