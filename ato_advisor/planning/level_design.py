"""Chooses the few profiles of each leg that give the coordinated day its least energy.

The day is first planned with hundreds of presets on offer. Each leg then keeps those that serve its trips best, for
every readiness that they may meet; the day is planned on those, and the choice made again against that day.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats, Ints, kernel
from ato_advisor.motion import sweep
from ato_advisor.motion.dynamics import BRAKE, TABLE_STEP_MPS, TRACTION
from ato_advisor.motion.presets import Driver
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.allowance import service_budget
from ato_advisor.planning.ato_models import driver_for, level_profiles, outline, punctual_j
from ato_advisor.planning.dayplan import Day, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import SHAPES, LegProfiles, Library, Singles, run_time_ranges, tabulate
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, affordable_sweeps, peak_limits
from ato_advisor.planning.policy import DEPARTURES, TimePrices, arrival_j
from ato_advisor.planning.pricing import Pricer
from ato_advisor.railway.ato import Level, Preset
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

_ROUNDS = 3
_MOST_TIMES = 30  # for each shape
_MOST_TRIPS = 450
_GOLDEN = 0.6180339887  # its multiples cover the dwell's quantiles evenly, with its long tail
_SLOW_STARTS_S = (0, 2, 1, 3)  # levels must suit a fleet that takes a moment to move off, and one that does not
_USUALLY_LATE_S = 2.0
_ECO_MARGIN = 0.005  # of the run time: eco cannot count on a level that is only just punctual
_DEARER, _MOST_PRICES = 1.4, 14


@dataclass(frozen=True)
class Designed:
    level: Level
    profile: Trajectory


class _Candidates(NamedTuple):
    presets: list[Preset]
    runs: list[Trajectory]
    table: LegProfiles


class _Cases(NamedTuple):
    """A leg's departures."""

    costs_j: Floats  # by departure and candidate, without the price of running time
    spare_s: Floats  # the times that eco would have in hand,
    counts: Ints  # and how often


def _loadable(driver: Driver, preset: Preset) -> Preset:
    """With every figure stated, and rounded as it will be written."""
    top_kmh = math.ceil(driver.run(preset).metered[sweep.SPEED].max() * KMH_PER_MPS - 1e-6)
    coast_after_m = round(min(preset.coast_after_m, driver.course.end_m - driver.mark_m))
    return preset._replace(top_mps=max(top_kmh, 5) / KMH_PER_MPS, coast_after_m=float(coast_after_m))


def _candidates(model: Model, leg: Leg, range_s: tuple[float, float], count: int) -> _Candidates:
    course = model.course(leg)
    driver, train = driver_for(model.line, leg, course), course.train
    speed_mps = (np.arange(-1, train.force_n.shape[1] - 1) * TABLE_STEP_MPS).clip(0, model.line.train.max_speed_mps)
    traction_w = (train.force_n[TRACTION] * speed_mps).max()
    brake_w = (np.minimum(train.force_n[BRAKE], train.inertia_kg * train.decel_mps2) * speed_mps).max()
    longest_s = max(min(range_s[1] - model.line.timetable.run_s, 3 * driver.least_s), driver.least_s + 2 + count)
    shortest_s = min(max(range_s[0], driver.least_s + 1), longest_s - count)
    presets: list[Preset] = []
    shapes: list[int] = []
    for index, shape in enumerate(SHAPES):
        rates = Preset(
            accel_mps2=train.accel_mps2,
            traction_w=1e4 * math.ceil(shape.traction_power * traction_w / 1e4),
            brake_mps2=math.ceil(100 * driver.brake_mps2) / 100,
            brake_w=1e4 * math.ceil(shape.brake_power * brake_w / 1e4),
        )
        times_s = np.arange(shortest_s, longest_s + 0.01, max((longest_s - shortest_s) / _MOST_TIMES, 1.0))
        found = [driver.retimed(rates, time_s) for time_s in times_s[times_s > driver.drive(rates)[1]]]
        found = list(dict.fromkeys(_loadable(driver, preset) for preset in [rates] * (index == 0) + found))
        presets, shapes = presets + found, shapes + [index] * len(found)
    runs = [outline(driver, preset) for preset in presets]
    return _Candidates(presets, runs, tabulate("", runs, np.array(shapes), course.start_m))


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


def _cases(day: Day, offer: dict[Leg, _Candidates], prices: TimePrices) -> dict[Leg, _Cases]:
    live, costs, spares = day.line.live, defaultdict(list), defaultdict(list)
    limits_s = float(live.hold_s), float(live.early_s), float(live.late_s)
    for index in np.unique(np.linspace(0, len(day.trips) - 1, _MOST_TRIPS).astype(int)).tolist():
        trip = day.trips[index]
        legs = map(day.line.stops.original, trip.legs)
        for i, (leg, table) in enumerate(zip(legs, day.tables(index), strict=True)):
            runs, lags_s = offer[leg].table.runs, np.roll(_SLOW_STARTS_S, index // 2)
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
    """Greedily, then by exchanges; with how much longer than eco the cases then run, in all.

    Running time is allowed against eco's, so a set that hurries eco has less of it.
    """
    time_s = table.runs.time_s
    costs_j, eco_j = cases.costs_j + run_w * time_s, punctual_j(time_s, table.energy_j, cases.spare_s)

    def taken_s(by_j: Floats, kept: list[int]) -> Floats:
        return np.asarray(time_s[kept][by_j[:, kept].argmin(axis=1)])

    def best_with(kept: list[int]) -> int:
        eco_s = np.where(eco_j < eco_j[:, kept].min(axis=1, keepdims=True), time_s, taken_s(eco_j, kept)[:, None])
        total_j = np.minimum(costs_j, costs_j[:, kept].min(axis=1, keepdims=True)).sum(axis=0)
        total_j -= run_w * cases.counts @ eco_s
        total_j[kept] = np.inf
        return int(total_j.argmin())

    chosen = [0]
    while len(chosen) < min(count, len(time_s)):
        chosen.append(best_with(chosen))
    for place in list(range(1, len(chosen))) * 3:
        chosen[place] = best_with(chosen[:place] + chosen[place + 1 :])
    longer_s = taken_s(costs_j, chosen).sum() - cases.counts @ taken_s(eco_j, chosen)
    return [0, *sorted(chosen[1:], key=time_s.item)], float(longer_s)


def _within_allowance(
    offer: dict[Leg, _Candidates], cases: dict[Leg, _Cases], run_w: float, count: int, allowed_s: float
) -> tuple[dict[Leg, list[int]], float]:
    """The levels at the lowest price of running time that keeps it within `allowed_s` a leg of eco's; and the price."""
    legs = sum(len(each.costs_j) for each in cases.values())
    for price_w in (run_w * _DEARER ** np.arange(_MOST_PRICES)).tolist():
        found = {leg: _select(offer[leg].table, each, price_w, count) for leg, each in cases.items()}
        if sum(longer_s for _, longer_s in found.values()) <= allowed_s * legs:
            break
    return {leg: rows for leg, (rows, _) in found.items()}, price_w


def design_levels(line: Line, count: int, peaks: PeakSettings) -> dict[Leg, list[Designed]]:
    """From level 1, which is the fastest run. A leg that no trip runs gets levels spread over its run times."""
    trips = tuple(replace(trip, train_type=0) for trip in line.trips)  # one table serves every type of train
    line, original = replace(line.taking("levels"), trips=trips, train_types=()), line.stops.original
    model, dwells, sweeps = Model(line), Dwells(len(line.stations)), max(affordable_sweeps(line.trips), 1)
    ranges_s = run_time_ranges(line)
    offer = {leg: _candidates(model, leg, range_s, count) for leg, range_s in ranges_s.items() if original(leg) == leg}
    library = Library({leg: offer[original(leg)].table for leg in ranges_s})
    prices, chosen = first_prices(model, library), {}
    pricer = Pricer(model, peak_limits(eco_day(model, library, dwells), peaks))
    for leg, each in offer.items():
        chosen[leg] = np.unique(np.linspace(0, (each.table.runs.shape == 0).sum() - 1, count).astype(int)).tolist()
    for _ in range(_ROUNDS):
        day = Day(pricer, library, dwells, line.trips)
        prices = plan_day(day, prices, eco_day(model, library, dwells).service(), min(sweeps, 2)).prices
        cases, allowed_s = _cases(day, offer, prices), service_budget(line.allowance).run_s
        selected, run_w = _within_allowance(offer, cases, prices.run_w, count, allowed_s)
        chosen, prices = chosen | selected, prices._replace(run_w=run_w)
        levels = {
            leg: level_profiles(model.course(leg).start_m, [offer[leg].runs[row] for row in rows])
            for leg, rows in chosen.items()
        }
        library = Library({leg: levels[original(leg)] for leg in ranges_s})
    return {
        leg: [
            Designed(Level(round(offer[leg].runs[r].time_s, 1), offer[leg].presets[r]), offer[leg].runs[r])
            for r in rows
        ]
        for leg, rows in chosen.items()
    }
