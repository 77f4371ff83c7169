"""What a meter makes of the substations' power: demand, RMS current and money."""

from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.line import Line


def metered_w(line: Line, substation_w: Floats) -> Floats:
    """Its last axis becomes the meters: one for each substation, or one for the line."""
    return substation_w if line.tariff and line.tariff.by_substation else substation_w.sum(axis=-1, keepdims=True)


class Demand(NamedTuple):
    """By period of the clock, and substation. A second without trains counts as none."""

    periods: Ints  # from midnight
    mean_w: Floats
    rms_w: Floats

    def billed_w(self, line: Line) -> float:
        return float(metered_w(line, self.mean_w).max(axis=0, initial=0.0).sum())

    def rms_a(self, line: Line) -> Floats:
        """Of each substation, in its worst period."""
        return np.asarray(self.rms_w.max(axis=0, initial=0.0) / [each.no_load_v for each in line.supply.substations])


def demand_of(period_s: int, seconds: Ints, substation_w: Floats) -> Demand:
    periods, index = np.unique(seconds // period_s, return_inverse=True)
    mean_w, square_w2 = (
        np.column_stack([np.bincount(index, own**power) for own in substation_w.T]) / period_s for power in (1, 2)
    )
    return Demand(periods, mean_w, np.sqrt(square_w2))


class Bill(NamedTuple):
    energy: float
    demand: float  # a day's share
    export: float  # is taken off

    @property
    def total(self) -> float:
        return self.energy + self.demand - self.export


def bill_of(line: Line, seconds: Ints, substation_w: Floats, inverted_j: float) -> Bill | None:
    if (tariff := line.tariff) is None:
        return None
    energy = float(tariff.prices_per_j(seconds.astype(np.float64)) @ substation_w.sum(axis=1))
    billed_w = demand_of(line.demand_s, seconds, substation_w).billed_w(line)
    return Bill(energy, tariff.demand_per_w * billed_w, tariff.export_per_j * inverted_j)
