"""The presets from which a leg's levels are chosen: some hundreds, in the library's shapes."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats
from ato_advisor.motion import sweep
from ato_advisor.motion.dynamics import BRAKE, TABLE_STEP_MPS, TRACTION
from ato_advisor.motion.presets import Driver
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.ato_models import driver_for, level_profiles, outline
from ato_advisor.planning.library import SHAPES, LegProfiles, Library, run_time_ranges, tabulate
from ato_advisor.planning.model import Model
from ato_advisor.railway.ato import Preset
from ato_advisor.railway.timetable import Leg

_MOST_TIMES = 30  # for each shape

Chosen = dict[Leg, list[int]]  # the candidates that are a leg's levels, from the fastest


class Candidates(NamedTuple):
    presets: list[Preset]
    runs: list[Trajectory]
    table: LegProfiles


def loadable(driver: Driver, preset: Preset) -> Preset:
    """With every figure stated, and rounded as it will be written."""
    top_kmh = math.ceil(driver.run(preset).metered[sweep.SPEED].max() * KMH_PER_MPS - 1e-6)
    coast_after_m = round(min(preset.coast_after_m, driver.course.end_m - driver.mark_m))
    return preset._replace(top_mps=max(top_kmh, 5) / KMH_PER_MPS, coast_after_m=float(coast_after_m))


def _candidates(model: Model, leg: Leg, range_s: tuple[float, float], count: int) -> Candidates:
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
        found = list(dict.fromkeys(loadable(driver, preset) for preset in [rates] * (index == 0) + found))
        presets, shapes = presets + found, shapes + [index] * len(found)
    runs = [outline(driver, preset) for preset in presets]
    return Candidates(presets, runs, tabulate("", runs, np.array(shapes), course.start_m))


def candidates_of(model: Model, count: int) -> dict[Leg, Candidates]:
    ranges_s, original = run_time_ranges(model.line), model.line.stops.original
    return {leg: _candidates(model, leg, range_s, count) for leg, range_s in ranges_s.items() if original(leg) == leg}


def for_every_leg(model: Model, profiles: Mapping[Leg, LegProfiles]) -> Library:
    """Legs over the same track share theirs."""
    return Library({leg: profiles[model.line.stops.original(leg)] for leg in run_time_ranges(model.line)})


def as_levels(model: Model, offer: Mapping[Leg, Candidates], chosen: Chosen) -> dict[Leg, LegProfiles]:
    runs = {leg: [offer[leg].runs[row] for row in rows] for leg, rows in chosen.items()}
    return {leg: level_profiles(model.course(leg).start_m, own) for leg, own in runs.items()}


def best_set(time_s: Floats, count: int, totals_with: Callable[[list[int]], Floats]) -> list[int]:
    """Greedily, and then by exchanges. `totals_with` gives the cost of some levels with each candidate added."""

    def best_with(kept: list[int]) -> int:
        total_j = totals_with(kept)
        total_j[kept] = np.inf
        return int(total_j.argmin())

    chosen = [0]
    while len(chosen) < min(count, len(time_s)):
        chosen.append(best_with(chosen))
    for place in list(range(1, len(chosen))) * 3:
        chosen[place] = best_with(chosen[:place] + chosen[place + 1 :])
    return [0, *sorted(chosen[1:], key=time_s.item)]
