"""Levels for trains that are advised, by the daemon or blind to each other.

The day is first planned with all the candidates on offer. Each leg then keeps those that serve its trips best, for
every readiness that they may meet. The day is planned on those, and the choice is made again against that day.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, kernel
from ato_advisor.planning.allowance import service_budget
from ato_advisor.planning.ato_models import punctual_j
from ato_advisor.planning.dayplan import START_LAGS_S, Day, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.levels.candidates import Candidates, Chosen, as_levels, best_set, for_every_leg
from ato_advisor.planning.library import LegProfiles, Singles
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, affordable_sweeps, peak_limits
from ato_advisor.planning.policy import DEPARTURES, TimePrices, arrival_j
from ato_advisor.planning.pricing import PeakLimits, Pricer
from ato_advisor.planning.solo import plan_solo
from ato_advisor.railway.timetable import Leg

_ROUNDS = 3
_MOST_TRIPS = 450
_GOLDEN = 0.6180339887  # its multiples cover the dwell's quantiles evenly, with its long tail
_USUALLY_LATE_S = 2.0
_ECO_MARGIN = 0.005  # of the run time: eco cannot count on a level that is only just punctual
_DEARER, _MOST_PRICES = 1.4, 14


class _Cases(NamedTuple):
    """A leg's departures."""

    costs_j: Floats  # by departure and candidate, without the price of running time
    spare_s: Floats  # the times that eco would have in hand,
    counts: Ints  # and how often


@kernel
def _by_readiness(
    costs_j: Floats, offsets_s: Floats, values_j: Singles, late_w: float, limits_s: tuple[float, ...], ready: Ints
) -> Floats:
    """For each readiness and candidate: its cost at its best departure. `offsets_s` are for leaving on time."""
    hold_s, early_s, late_s = limits_s
    best_j = np.full((len(ready), len(offsets_s)), np.inf)
    for i in range(len(ready)):
        for run in range(len(offsets_s)):
            for d in range(ready[i], min(max(int(hold_s), ready[i]) + 1, DEPARTURES)):
                offset_s = offsets_s[run] + d
                if -early_s <= offset_s <= late_s or (run == 0 and d == ready[i]):
                    best_j[i, run] = min(best_j[i, run], costs_j[run, d] + arrival_j(values_j, offset_s, late_w))
    return best_j


def _cases(day: Day, offer: dict[Leg, Candidates], prices: TimePrices) -> dict[Leg, _Cases]:
    live, costs, spares = day.line.live, defaultdict(list), defaultdict(list)
    limits_s = float(live.hold_s), float(live.early_s), float(live.late_s)
    for index in np.unique(np.linspace(0, len(day.trips) - 1, _MOST_TRIPS).astype(int)).tolist():
        trip = day.trips[index]
        legs = map(day.line.stops.original, trip.legs)
        longest_s = max(offer[day.line.stops.original(leg)].table.runs.power_w.shape[1] for leg in trip.legs)
        tables = [day.pricer.blind_table(longest_s)] * len(trip.legs) if day.pricer.blind else day.tables(index)
        for i, (leg, table) in enumerate(zip(legs, tables, strict=True)):
            runs, lags_s = offer[leg].table.runs, np.roll(START_LAGS_S, index // 2)
            quantiles = (np.arange(len(lags_s)) + index * _GOLDEN % 1) / len(lags_s)
            excess_s = day.dwells.excesses_s(trip.track, leg[0], quantiles)
            ready = ((excess_s + _USUALLY_LATE_S * (i > 0)).clip(0, DEPARTURES - 5) + lags_s).astype(np.int64)
            values_j, offsets_s = day.policies[index].values_j[i], runs.time_s - trip.run_s(i)
            costs_j = day.priced(table, runs, trip.run_s(i))
            costs[leg].append(_by_readiness(costs_j, offsets_s, values_j, prices.late_w, limits_s, ready))
            spares[leg].append(trip.run_s(i) - excess_s.clip(0) - lags_s - _ECO_MARGIN * trip.run_s(i))
    return {
        leg: _Cases(np.concatenate(costs[leg]), *np.unique(np.concatenate(spares[leg]), return_counts=True))
        for leg in costs
    }


def _select(table: LegProfiles, cases: _Cases, run_w: float, count: int) -> tuple[list[int], float]:
    """The levels, and how much longer than eco the cases then run, in all.

    Running time is allowed against eco's, so a set that hurries eco has less of it.
    """
    time_s = table.runs.time_s
    costs_j, eco_j = cases.costs_j + run_w * time_s, punctual_j(time_s, table.energy_j, cases.spare_s)

    def taken_s(by_j: Floats, kept: list[int]) -> Floats:
        return np.asarray(time_s[kept][by_j[:, kept].argmin(axis=1)])

    def totals_with(kept: list[int]) -> Floats:
        eco_s = np.where(eco_j < eco_j[:, kept].min(axis=1, keepdims=True), time_s, taken_s(eco_j, kept)[:, None])
        total_j = np.minimum(costs_j, costs_j[:, kept].min(axis=1, keepdims=True)).sum(axis=0)
        return np.asarray(total_j - run_w * cases.counts @ eco_s)

    chosen = best_set(time_s, count, totals_with)
    longer_s = taken_s(costs_j, chosen).sum() - cases.counts @ taken_s(eco_j, chosen)
    return chosen, float(longer_s)


def _within_allowance(
    offer: dict[Leg, Candidates], cases: dict[Leg, _Cases], run_w: float, count: int, allowed_s: float
) -> tuple[Chosen, float]:
    """The levels at the lowest price of running time that keeps it within `allowed_s` a leg of eco's; and the price."""
    legs = sum(len(each.costs_j) for each in cases.values())
    for price_w in (run_w * _DEARER ** np.arange(_MOST_PRICES)).tolist():
        found = {leg: _select(offer[leg].table, each, price_w, count) for leg, each in cases.items()}
        if sum(longer_s for _, longer_s in found.values()) <= allowed_s * legs:
            break
    return {leg: rows for leg, (rows, _) in found.items()}, price_w


def levels_with_advice(
    model: Model, offer: dict[Leg, Candidates], count: int, peaks: PeakSettings, blind: bool
) -> Chosen:
    line, dwells = model.line, Dwells(len(model.line.stations))
    library, chosen = for_every_leg(model, {leg: each.table for leg, each in offer.items()}), Chosen()
    prices, pricer = first_prices(model, library), Pricer(model, peak_limits(eco_day(model, library, dwells), peaks))
    for _ in range(_ROUNDS):
        eco = eco_day(model, library, dwells)
        if blind:
            plan = plan_solo(eco, prices)
            day = Day(Pricer(model, PeakLimits(), plan.curve_w), library, dwells, line.trips)
            day.policies = list(plan.policies)
        else:
            day = Day(pricer, library, dwells, line.trips)
            plan = plan_day(day, prices, eco.service(), min(max(affordable_sweeps(line.trips), 1), 2))
        cases, allowed_s = _cases(day, offer, plan.prices), service_budget(line.allowance).run_s
        chosen, run_w = _within_allowance(offer, cases, plan.prices.run_w, count, allowed_s)
        prices = plan.prices._replace(run_w=run_w)
        library = for_every_leg(model, library | as_levels(model, offer, chosen))
    return chosen
