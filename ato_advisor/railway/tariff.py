"""What the operator pays for power. Money is in the tariff's own currency."""

from dataclasses import dataclass

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S

USUAL_DEMAND_S = 900


@dataclass(frozen=True)
class Tariff:
    price_per_j: float
    periods: tuple[tuple[float, float, float], ...] = ()  # from and to a time of day, and the price then
    export_per_j: float = 0.0  # for what inverters return
    demand_per_w: float = 0.0  # one day's share of the charge on the highest demand
    demand_s: int = USUAL_DEMAND_S  # the period of the clock over which demand is averaged
    by_substation: bool = False  # each has a meter; otherwise the line has one
    currency: str = ""

    def prices_per_j(self, clock_s: Floats) -> Floats:
        prices = np.full(len(clock_s), self.price_per_j)
        for from_s, to_s, price in self.periods:
            prices[(clock_s - from_s) % DAY_S < to_s - from_s] = price
        return prices
