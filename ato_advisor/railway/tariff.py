"""What the operator pays for power. Money is in the tariff's own currency.

A time is in seconds since the service day's midnight. A tariff that has been given no date stands for the mean day of
the year.
"""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import product
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S

USUAL_DEMAND_S = 900
_SUNDAY = 6

# The weekday and the month of the day before the service day, of that day, and of the two after.
Dates = tuple[tuple[int, int], ...]


class Hours(NamedTuple):
    """When a price or a charge applies. Hours that run past midnight belong to the day on which they begin."""

    from_s: float = 0.0
    to_s: float = DAY_S
    weekdays: tuple[int, ...] = ()  # Monday is 0; empty means all, here and for the months
    months: tuple[int, ...] = ()

    def cover(self, clock_s: Floats, dates: Dates) -> Floats:
        """Returns 1 for each time that is within these hours, and 0 for any other."""
        applies = [day in (self.weekdays or [day]) and month in (self.months or [month]) for day, month in dates]
        began, since_s = np.divmod(clock_s - self.from_s, DAY_S)
        return np.asarray(
            np.take(applies, began.astype(np.int64) + 1, mode="clip") * (since_s < self.to_s - self.from_s) * 1.0
        )


class Price(NamedTuple):
    hours: Hours
    per_j: float


class DemandCharge(NamedTuple):
    """A price on the highest demand within its hours, once in each billing period."""

    per_w: float
    billing_days: float = 30.0
    by_substation: bool = False  # each has a meter; otherwise the line has one
    hours: Hours = Hours()
    share: float = 1.0  # the share of the day's peak hours that are run; 0 if the service stays below the billed peak

    @property
    def daily_per_w(self) -> float:
        return self.share * self.per_w / self.billing_days


@dataclass(frozen=True)
class Tariff:
    price_per_j: float
    periods: tuple[Price, ...] = ()  # where they overlap, the later holds
    export_per_j: float = 0.0  # for what inverters return
    charges: tuple[DemandCharge, ...] = ()
    demand_s: int = USUAL_DEMAND_S  # the period of the clock over which demand is averaged
    currency: str = ""
    holidays: frozenset[date] = field(default=frozenset(), compare=False)  # they count as Sundays
    dates: Dates = ()

    @property
    def varies(self) -> bool:
        """Whether the tariff still depends on the date."""
        rows: list[Price | DemandCharge] = [*self.periods, *self.charges]
        return not self.dates and any(row.hours.weekdays or row.hours.months for row in rows)

    def on(self, service_day: date) -> "Tariff":
        days = (service_day + timedelta(later) for later in range(-1, 3))
        dates = tuple((_SUNDAY if day in self.holidays else day.weekday(), day.month) for day in days)
        return replace(self, dates=dates) if self.varies else self

    def _possible_dates(self) -> list[Dates]:
        days = product(range(7), range(1, 13)) if self.varies else [(0, 1)]
        return [self.dates or tuple(((day + later) % 7, month) for later in range(-1, 3)) for day, month in days]

    def prices_per_j(self, clock_s: Floats) -> Floats:
        possible = self._possible_dates()
        prices = np.full((len(possible), len(clock_s)), self.price_per_j)
        for (own, dates), (hours, per_j) in product(zip(prices, possible, strict=True), self.periods):
            own[hours.cover(clock_s, dates) > 0] = per_j
        return np.asarray(prices.mean(axis=0))

    def applies(self, charge: DemandCharge, clock_s: Floats) -> Floats:
        """Returns, for each time, the share of the days on which the charge applies then."""
        return np.asarray(np.mean([charge.hours.cover(clock_s, dates) for dates in self._possible_dates()], axis=0))
