"""Chooses each period's offset between the directions, and then its run times and dwells.

The offset is scanned over a whole headway. The times are then improved by a trust-region method: the cheapest moves for
one trip are made by its whole series, and kept only if the load flow confirms the gain.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.planning.allowance import Service, unadvised_budget
from ato_advisor.planning.ato_models import runs_on_offer, runs_without_advice
from ato_advisor.planning.dayplan import START_LAGS_S, Day, blind_policy, first_prices, repriced, room_of
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.policy import Policy, TimePrices, solve_policy
from ato_advisor.planning.pricing import PeakLimits, Pricer
from ato_advisor.planning.repeating.cycles import Cycles
from ato_advisor.planning.repeating.series import Series, Shifts, folded, keeps_links, series_of
from ato_advisor.planning.timetabling.check import timetable_objections
from ato_advisor.planning.timetabling.retiming import STEP_S, MoveCosts, best_moves, from_new_departures
from ato_advisor.planning.timetabling.rules import build_rules, moved
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Timetable
from ato_advisor.runtime.errors import RunError

_LEAST_TRIPS = 4  # fewer do not repeat
_SCAN_STEP_S = 5
_RADII_S = (STEP_S, STEP_S, 6, 4, 2)  # how far an event may move, round by round


class Repeating(NamedTuple):
    trips: Timetable  # in the published order
    series: list[Series]  # those that repeat


class _Designer:
    def __init__(self, line: Line, advised: bool) -> None:
        self.line, self.advised, model = line, advised, Model(line)
        self.pricer, self.dwells = Pricer(model, PeakLimits()), Dwells(len(line.stations))
        self.own_ato = runs_without_advice(model)
        self.offer = runs_on_offer(model, build_library(model), {}) if advised else self.own_ato
        self.series = series_of(line.trips)
        self.repeating = [n for n, series in enumerate(self.series) if len(series.trips) >= _LEAST_TRIPS]
        self.series_of = {index: n for n, series in enumerate(self.series) for index in series.trips}
        self.rules = folded(build_rules(line, self.offer, repeating=True), self.series)
        self.offsets: Ints = np.zeros(self.rules.first[-1], dtype=np.int64)
        self.first_prices = first_prices(model, runs_without_advice(Model(line.taking("times"))))
        self.prices = dict.fromkeys(self.repeating, self.first_prices)
        self.costs = MoveCosts(self.dwells, START_LAGS_S)
        self.policies = [self._blind_policy(series) for series in self.series if advised]

    def _blind_policy(self, series: Series) -> Policy:
        trip = self.line.trips[series.trips[0]]
        pricer, offer = self.pricer.of(trip.train_type), self.offer.of(trip.train_type)
        return blind_policy(trip, pricer, offer, self.dwells, self.first_prices)

    def _events(self, number: int) -> slice:
        return slice(*self.rules.first[number : number + 2])

    def trips(self, indices: Sequence[int], offsets: Ints) -> Timetable:
        return tuple(moved(self.line.trips[i], offsets[self._events(self.series_of[i])]) for i in indices)

    def _day(self, cycles: Cycles, offsets: Ints) -> Day:
        policies = [self.policies[self.series_of[index]] for index in cycles.indices if self.advised]
        return cycles.day(self.trips(cycles.indices, offsets), self.offer, policies)

    def _partner(self, number: int) -> int | None:
        """The longer series that it shares most of its hours with, if that is most of them."""

        def hours_s(series: Series) -> tuple[float, float]:
            return self.line.trips[series.trips[0]].departure_s[0], self.line.trips[series.trips[-1]].departure_s[0]

        from_s, to_s = hours_s(self.series[number])
        shared_s = [min(to_s, end_s) - max(from_s, start_s) for start_s, end_s in map(hours_s, self.series[:number])]
        return int(np.argmax(shared_s)) if max(shared_s, default=0.0) > (to_s - from_s) / 2 else None

    def _best_offset_s(self, number: int, now_s: int, bounds_s: tuple[int, int]) -> int:
        """Against its partner's shift. Offsets a headway apart cost the same, so the smallest stands for them all."""
        headway_s = round(self.series[number].headway_s)
        allowed_s = sorted(range(bounds_s[0], bounds_s[1] + 1), key=abs, reverse=True)
        by_phase = {each_s % headway_s: each_s for each_s in allowed_s}
        tried_s = [by_phase[phase] for phase in sorted(by_phase)[::_SCAN_STEP_S]]
        cycles = Cycles(self.pricer, self.series[number], max(abs(each_s - now_s) for each_s in tried_s))
        day, energy_j = self._day(cycles, self.offsets), []
        day.lay_all(seed=0)
        for each_s in tried_s:
            offsets = self.offsets.copy()
            offsets[self._events(number)] += each_s - now_s
            for index, trip in enumerate(self.trips(cycles.own, offsets)):
                day.retime(index, trip)
            energy_j.append(cycles.energy_j(day))
        # Trains do not keep time to the second, so an offset counts with its neighbours.
        apart_s = np.abs((np.subtract.outer(tried_s, tried_s) + headway_s / 2) % headway_s - headway_s / 2)
        weights = np.maximum(2 * _SCAN_STEP_S - apart_s, 0.0)
        return tried_s[int((weights @ energy_j / weights.sum(axis=1)).argmin())]

    def choose_offsets(self) -> None:
        shifts, shifts_s = Shifts(self.rules), [0] * len(self.series)
        for number in self.repeating:
            if (partner := self._partner(number)) is not None:
                now_s, bounds_s = shifts_s[number] - shifts_s[partner], shifts.bounds_s(number, partner)
                shifts.fix(number, partner, self._best_offset_s(number, now_s, bounds_s))
                shifts_s = shifts.least_s()
                self.offsets = np.repeat(shifts_s, np.diff(self.rules.first))

    def _moves(self, number: int, day: Day, index: int, costs_j: list[Floats], radius_s: int) -> Ints:
        trip, offer, prices = day.trips[index], day.offer(index), self.prices[number]
        if self.advised:
            # The allowance counts from eco's service on the new times, so what eco spends there is not charged.
            legs_j, dwells_j = self.costs.advised(trip, offer, costs_j, prices, room_of(self.line))
            eco = self.costs.to_time(
                trip, offer, [np.zeros_like(each) for each in costs_j], prices._replace(late_w=0.0)
            )
            costs = legs_j - eco[0], dwells_j - eco[1]
        else:
            costs = self.costs.to_time(trip, offer, costs_j, prices)
        span = np.clip(self.rules.span, self.offsets[:, None] - radius_s, self.offsets[:, None] + radius_s)
        begin = int(self.rules.first[number])
        return best_moves(self.rules._replace(span=span), self.offsets, begin, costs, sum(self.first_prices))

    def _most(self, cycles: Cycles, seeds: Sequence[int]) -> Floats:
        """The worst service that trains may give on the new times, when they run to time without advice."""
        published = self.trips(cycles.own, np.zeros_like(self.offsets))
        today = cycles.service(cycles.day(published, self.own_ato), seeds)
        if not self.advised:
            return np.asarray(np.add(today, unadvised_budget(self.line.allowance)))
        return np.maximum(today, cycles.service(cycles.day(published, self.offer), seeds))  # advice spends the budget

    def improve(self, number: int, radius_s: int, seed: int) -> None:
        """One step for one series."""
        cycles, seeds, prices = Cycles(self.pricer, self.series[number]), (seed + 1, seed + 2), self.prices[number]
        day, index = self._day(cycles, self.offsets), cycles.middle[0]
        day.lay_all(seed)
        alike = (i for i in cycles.middle if day.trips[i].train_type == day.trips[index].train_type)
        costs_j = [np.mean(own, axis=0) for own in zip(*(day.costs(i, STEP_S) for i in alike), strict=True)]
        moves, tried = self._moves(number, day, index, costs_j, radius_s), []
        for own in (np.zeros_like(moves), moves):
            offsets = self.offsets.copy()
            offsets[self._events(number)] += own
            trips = self.trips(cycles.own, offsets)
            to_time = cycles.service(cycles.day(trips, self.offer), seeds)
            if self.advised:
                priced_j, live = from_new_departures(costs_j, own), room_of(self.line)
                self.policies[number] = solve_policy(
                    trips[index], priced_j, day.offer(index), self.dwells, prices, live
                )
            day = self._day(cycles, offsets)
            cost_j = cycles.judged(day, seeds, to_time).cost_j(prices)
            tried.append((cost_j, offsets, to_time, day))
        is_kept = np.less_equal(tried[1][2], self._most(cycles, seeds) + 0.05)
        is_better = is_kept.all() and keeps_links(self.rules, tried[1][1]) and tried[1][0] < tried[0][0]
        _, self.offsets, to_time, day = tried[int(is_better)]
        if self.advised:
            self.policies[number], self.prices[number] = day.policies[0], repriced(prices, day, Service(*to_time))
        else:
            self.prices[number] = TimePrices(*np.where(is_kept, 1.0, 2.0) * prices)


def design_timetable(line: Line, advised: bool) -> Repeating:
    """For one kind of day. Each trip keeps its journey time and each period its headway, with no more trains."""
    designer = _Designer(line, advised and line.ato.takes != "nothing")
    designer.choose_offsets()
    for round_, radius_s in enumerate(_RADII_S):
        for number in designer.repeating:
            designer.improve(number, radius_s, seed=10 * round_)
    trips = designer.trips(range(len(line.trips)), designer.offsets)
    any_gap = replace(line, timetable=replace(line.timetable, headway_s=np.inf))  # where two periods meet
    if objections := timetable_objections(any_gap, trips):
        raise RunError(f"the new timetable failed its check, so it is not used: {'; '.join(objections[:3])}")
    return Repeating(trips, [designer.series[number] for number in designer.repeating])
