"""Levels for trains that get no advice: each leaves when it is ready, on the level that is nearest to its time in hand.

They may cost passengers what advice may, against the trains as they run today.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.planning.allowance import Service, dual_step, unadvised_budget
from ato_advisor.planning.ato_models import to_nearest_level
from ato_advisor.planning.dayplan import JUDGING_SEEDS, START_LAGS_S, Day, first_prices
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.levels.candidates import Candidates, Chosen, as_levels, best_set, for_every_leg
from ato_advisor.planning.library import Library
from ato_advisor.planning.model import Model
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import PeakLimits, Pricer
from ato_advisor.planning.timetabling.retiming import KNOCK_ON, MoveCosts
from ato_advisor.railway.timetable import Leg

_ROUNDS, _REPRICINGS = 3, 14
_SAMPLED_TRIPS = 60
_GOLDEN = 0.6180339887  # its multiples take trips from all over the day, in step with no headway
_STEP_PER_S, _LARGEST_STEP = 0.4, 0.6  # of the dual update


class _Cases(NamedTuple):
    """A leg's departures, by the time that they have in hand."""

    spare_s: Floats
    counts: Floats
    costs_j: Floats  # summed over them, by candidate


def _cases(day: Day, sample: list[int], offer: dict[Leg, Candidates]) -> dict[Leg, _Cases]:
    moves, found = MoveCosts(day.dwells, START_LAGS_S), defaultdict(list)
    for index in sample:
        trip = day.trips[index]
        for i, (leg, table) in enumerate(zip(map(day.line.stops.original, trip.legs), day.tables(index), strict=True)):
            chances = moves.delays(trip, i)
            costs_j = np.minimum(day.priced(table, offer[leg].table.runs, trip.run_s(i)), 1e10)[:, : len(chances)]
            found[leg].append((round(trip.run_s(i)) - np.arange(len(chances)), chances, (costs_j * chances).T))
    cases = {}
    for leg, rows in found.items():
        spare_s, chances, costs_j = map(np.concatenate, zip(*rows, strict=True))
        alike = np.unique(spare_s)[:, None] == spare_s
        cases[leg] = _Cases(np.unique(spare_s), alike @ chances, alike @ costs_j)
    return cases


def _select(time_s: Floats, cases: _Cases, prices: TimePrices, count: int) -> tuple[list[int], float]:
    """The levels, and the energy that the cases then take."""
    over_s = time_s - cases.spare_s[:, None]
    off_s, rows = np.abs(over_s), np.arange(len(over_s))
    time_j = prices.run_w * time_s + (1 + KNOCK_ON) * prices.late_w * over_s.clip(0)
    costs_j = cases.costs_j + cases.counts[:, None] * time_j

    def taken(kept: list[int]) -> tuple[Ints, Ints]:
        return rows, np.take(kept, off_s[:, kept].argmin(axis=1))

    def totals_with(kept: list[int]) -> Floats:
        at = taken(kept)
        return np.asarray(np.where(off_s < off_s[at][:, None], costs_j, costs_j[at][:, None]).sum(axis=0))

    chosen = best_set(time_s, count, totals_with)
    return chosen, float(cases.costs_j[taken(chosen)].sum())


def levels_without_advice(model: Model, offer: dict[Leg, Candidates], count: int, today: Library) -> Chosen:
    """`today` is what the trains drive now."""
    trips, pricer, dwells = model.line.trips, Pricer(model, PeakLimits()), Dwells(len(model.line.stations))
    sample = sorted({int(n * _GOLDEN % 1 * len(trips)) for n in range(_SAMPLED_TRIPS)})

    def day_on(library: Library) -> Day:
        day = Day(pricer, library, dwells, trips)
        day.start_lags_s = START_LAGS_S
        return day

    def service(library: Library) -> Floats:
        few, found = day_on(library).part(sample), list[Service]()
        for seed in JUDGING_SEEDS[:2]:
            few.lay_all(seed)
            found.append(few.service())
        return np.asarray(np.mean(found, axis=0))

    most_s, library, chosen = service(today) + unadvised_budget(model.line.allowance), today, Chosen()
    prices = first_prices(model, for_every_leg(model, {leg: each.table for leg, each in offer.items()}))
    for _ in range(_ROUNDS):  # each on the prices of power that the last levels give
        day, tried = day_on(library), []
        day.lay_all(seed=1)
        cases = _cases(day, sample, offer)
        for _ in range(_REPRICINGS):
            found = {leg: _select(offer[leg].table.runs.time_s, each, prices, count) for leg, each in cases.items()}
            rows = {leg: own for leg, (own, _) in found.items()}
            levels = {leg: to_nearest_level(each) for leg, each in as_levels(model, offer, rows).items()}
            library = for_every_leg(model, today | levels)
            over_s = service(library) - most_s
            tried.append((over_s.clip(0).sum(), sum(energy_j for _, energy_j in found.values()), rows, library))
            prices = dual_step(prices, np.clip(_STEP_PER_S * over_s, -_LARGEST_STEP, _LARGEST_STEP).tolist())
        *_, chosen, library = min(tried, key=lambda each: each[:2])
    return chosen
