"""A few headways from the middle of a period, on the load flow. Since the service repeats, they stand for all of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ato_advisor.planning.allowance import Service
from ato_advisor.planning.dayplan import START_LAGS_S, Day, Focus, Judged
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import Library
from ato_advisor.planning.policy import Policy
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.repeating.series import Series
from ato_advisor.planning.timetabling.rules import TURNAROUND_MARGIN_S
from ato_advisor.planning.traffic import loads_of
from ato_advisor.planning.turnarounds import turnaround_slack_s
from ato_advisor.power.ledger import exported_w
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import solve_series, substation_w
from ato_advisor.railway.timetable import Timetable, Trip

_LEAST_SPAN_S = 900
_LONGEST_LAYOVER_S = 1200.0  # for longer, a train is switched off
_LATE_S = 60


class Cycles:
    """`indices` are the trips that may be on the line in them: first those of the series, and then the others."""

    def __init__(self, pricer: Pricer, series: Series, moving_s: float = 0.0) -> None:
        line = pricer.model.line
        self._pricer, self._line, self._dwells = pricer, line, Dwells(len(line.stations))
        self._turning = replace(line, min_turnaround_s=line.min_turnaround_s + TURNAROUND_MARGIN_S)
        first, last = (line.trips[series.trips[end]] for end in (0, -1))
        cycles = math.ceil(_LEAST_SPAN_S / series.headway_s)
        self._seconds, self._legs = round(cycles * series.headway_s), cycles * len(first.legs)
        self._from_s = round((first.arrival_s[-1] + last.departure_s[0] - self._seconds) / 2)
        reach_s = line.timetable.shift_s + moving_s + _LATE_S
        to_s = self._from_s + self._seconds + reach_s + series.headway_s + self._turning.min_turnaround_s
        near = [
            i for i, t in enumerate(line.trips) if t.arrival_s[-1] > self._from_s - reach_s and t.arrival_s[0] < to_s
        ]
        self.own = [i for i in near if i in set(series.trips)]
        self.indices = self.own + [i for i in near if i not in self.own]
        # Of the series' trips, those that meet only trips of this sample.
        apart_s = [
            abs(line.trips[i].departure_s[0] + line.trips[i].arrival_s[-1] - 2 * self._from_s - self._seconds)
            for i in self.own
        ]
        self.middle: list[int] = np.argsort(apart_s)[:2].tolist()

    def day(self, trips: Timetable, offer: Library, policies: Sequence[Policy] | None = None) -> Day:
        """Not yet laid out. Without policies, each train leaves when it is ready and runs to time."""
        day = Day(self._pricer, offer, self._dwells, trips, Focus(range(len(self.own)), range(len(trips))))
        day.start_lags_s, day.policies = START_LAGS_S, list(policies or day.policies)
        return day

    def _layovers_j(self, trips: Sequence[Trip]) -> float:
        """The auxiliaries of the trains that wait at the termini. Some offsets keep one more of them waiting."""
        slack_s = turnaround_slack_s(self._turning, tuple(trips))
        return sum(
            self._line.fleet[trip.train_type].train.auxiliary_w * (self._turning.min_turnaround_s + each_s)
            for trip, each_s in zip(trips, slack_s, strict=True)
            if 0 <= trip.arrival_s[-1] - self._from_s < self._seconds and each_s < _LONGEST_LAYOVER_S
        )

    def energy_j(self, day: Day) -> float:
        """Net, as the day is laid out."""
        network, supply = self._pricer.model.network, self._line.supply
        loads = loads_of(day.traffic, np.arange(len(day.trips)), self._from_s, self._seconds)
        flows = solve_series(
            network, loads, initial_soc(supply), threads=1, clock_s=self._from_s + np.arange(self._seconds)
        )
        returned_j = exported_w(supply, flows).sum() if supply.inverters else 0.0
        return float(substation_w(network, flows).sum() - returned_j) + self._layovers_j(day.trips)

    def service(self, day: Day, seeds: Sequence[int]) -> Service:
        """Of the series, for a leg."""
        found = []
        for seed in seeds:
            for index in range(len(self.own)):
                day.lay(index, seed)
            found.append(day.service())
        return Service(*np.mean(found, axis=0).tolist())

    def judged(self, day: Day, seeds: Sequence[int], baseline: Service) -> Judged:
        """Its time is that of the series, over the baseline's."""
        found = []
        for seed in seeds:
            day.lay_all(seed)
            found.append((self.energy_j(day), *(self._legs * np.subtract(day.service(), baseline))))
        energy_j, *time_s = np.mean(found, axis=0).tolist()
        return Judged(energy_j, Service(*time_s))
