"""Chooses the few profiles of each leg that give the coordinated day its least energy.

The day is first planned with hundreds of presets on offer. Each leg then keeps those that serve its trips best, for
every readiness that they may meet; the day is planned on those, and the choice made again against that day.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ato_advisor.motion import sweep
from ato_advisor.motion.dynamics import BRAKE, TABLE_STEP_MPS, TRACTION
from ato_advisor.motion.presets import Driver
from ato_advisor.motion.profiles import Profile
from ato_advisor.numeric import KMH_PER_MPS, Floats, Ints, kernel
from ato_advisor.planning.dayplan import Day, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import SHAPES, LegProfiles, Library, Singles, run_time_ranges, tabulate
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, affordable_sweeps, peak_limits
from ato_advisor.planning.policy import DEPARTURES, TimePrices, arrival_j
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.repertoire import driver_for, level_profiles, outline, punctual_j
from ato_advisor.railway.ato import Level, Preset
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

_ROUNDS = 3
_MOST_TIMES = 30  # for each shape
_MOST_TRIPS = 450
_QUANTILES = (0.2, 0.5, 0.7, 0.9)  # of the dwell
_SLOW_STARTS_S = (0, 2, 1, 3)  # levels must suit a fleet that takes a moment to move off, and one that does not
_USUALLY_LATE_S = 2.0


@dataclass(frozen=True)
class Designed:
    level: Level
    profile: Profile


class _Candidates(NamedTuple):
    presets: list[Preset]
    runs: list[Profile]
    table: LegProfiles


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
    return _Candidates(presets, runs, tabulate("", runs, np.array(shapes), course.start_m, model.line.live.hold_s))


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


def _cases(day: Day, offer: dict[Leg, _Candidates], prices: TimePrices) -> dict[Leg, list[tuple[Floats, Floats]]]:
    """For each leg's departures: what each candidate would cost, and the time that eco would have in hand."""
    live, cases = day.line.live, defaultdict(list)
    limits_s = float(live.hold_s), float(live.early_s), float(live.late_s)
    for index in np.unique(np.linspace(0, len(day.trips) - 1, _MOST_TRIPS).astype(int)).tolist():
        trip = day.trips[index]
        for i, (leg, table) in enumerate(zip(trip.legs, day.tables(index, any_power=True), strict=True)):
            runs, lags_s = offer[leg].table.runs, np.roll(_SLOW_STARTS_S, index // 2)
            excess_s = np.array([day.dwells.excess_s(trip.track, leg[0], quantile) for quantile in _QUANTILES])
            ready = ((excess_s + _USUALLY_LATE_S * (i > 0)).clip(0, DEPARTURES - 5) + lags_s).astype(np.int64)
            costs_j = day.priced(table, runs.power_w) + prices.run_w * runs.time_s[:, None]
            values_j, offsets_s = day.policies[index].values_j[i], runs.time_s - trip.run_s(i)
            best_j = _by_readiness(costs_j, offsets_s, values_j, prices.late_w, limits_s, ready)
            cases[leg].append((best_j, trip.run_s(i) - excess_s.clip(0) - lags_s))
    return cases


def _select(table: LegProfiles, costs_j: Floats, spare_s: Floats, run_w: float, count: int) -> list[int]:
    """Greedily, then by exchanges. Running time is allowed against eco's, so a set that hurries eco has less of it."""
    time_s = table.runs.time_s
    eco_j = punctual_j(time_s, table.energy_j, spare_s)

    def best_with(kept: list[int]) -> int:
        eco = np.array(kept)[eco_j[:, kept].argmin(axis=1)]
        eco_s = np.where(eco_j < eco_j[:, kept].min(axis=1, keepdims=True), time_s, time_s[eco][:, None])
        total_j = (np.minimum(costs_j, costs_j[:, kept].min(axis=1, keepdims=True)) - run_w * eco_s).sum(axis=0)
        total_j[kept] = np.inf
        return int(total_j.argmin())

    chosen = [0]
    while len(chosen) < min(count, len(time_s)):
        chosen.append(best_with(chosen))
    for place in list(range(1, len(chosen))) * 3:
        chosen[place] = best_with(chosen[:place] + chosen[place + 1 :])
    return [0, *sorted(chosen[1:], key=time_s.item)]


def design_levels(line: Line, count: int, peaks: PeakSettings) -> dict[Leg, list[Designed]]:
    """From level 1, which is the fastest run. A leg that no trip runs gets levels spread over its run times."""
    line = line.taking("levels")
    model, dwells, sweeps = Model(line), Dwells(len(line.stations)), max(affordable_sweeps(line.trips), 1)
    offer = {leg: _candidates(model, leg, range_s, count) for leg, range_s in run_time_ranges(line).items()}
    library: Library = {leg: each.table for leg, each in offer.items()}
    prices, chosen = first_prices(model, library), {}
    pricer = Pricer(model, peak_limits(eco_day(model, library, dwells), peaks))
    for leg, table in library.items():
        chosen[leg] = np.unique(np.linspace(0, (table.runs.shape == 0).sum() - 1, count).astype(int)).tolist()
    for _ in range(_ROUNDS):
        day = Day(pricer, library, dwells, line.trips)
        prices = plan_day(day, prices, eco_day(model, library, dwells).service(), [None] * min(sweeps, 2)).prices
        for leg, cases in _cases(day, offer, prices).items():
            costs_j, spare_s = (np.concatenate(each) for each in zip(*cases, strict=True))
            chosen[leg] = _select(offer[leg].table, costs_j, spare_s, prices.run_w, count)
        library = {
            leg: level_profiles(line, model.course(leg).start_m, [offer[leg].runs[row] for row in rows])
            for leg, rows in chosen.items()
        }
    return {
        leg: [
            Designed(Level(round(offer[leg].runs[r].time_s, 1), offer[leg].presets[r]), offer[leg].runs[r])
            for r in rows
        ]
        for leg, rows in chosen.items()
    }
