"""A trial on the simulator. Each day has its own weather, passengers and dwells, and is run in both arms."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from sim_harness.links.in_process import InProcessLink
from sim_harness.runs.assumptions import with_trains_scaled
from sim_harness.runs.runner import Scenario

_MILD_C, _SWING_C, _CARRY_OVER = 16.0, 6.0, 0.8
_AUXILIARY_PER_C2 = 0.004  # of the line file's, for each squared degree from mild
_PASSENGERS, _KG_A_PASSENGER = 0.1, 70.0  # of the empty train's mass, on a line whose file has none


class RehearsedDay(NamedTuple):
    date: date
    temperature_c: float
    busy: float  # passengers, as a multiple of the usual number
    unmetered: float  # a factor for what the covariates do not explain


def draw_days(arms: Mapping[date, bool], seed: int, scatter: float) -> Iterator[RehearsedDay]:
    random, state = np.random.default_rng(seed), np.zeros(2)
    for day in arms:
        state = _CARRY_OVER * state + np.sqrt(1 - _CARRY_OVER**2) * random.normal(size=2)
        busy = (0.6 if day.weekday() > 4 else 1.0) * random.lognormal(0, 0.1)
        yield RehearsedDay(day, round(_MILD_C + _SWING_C * state.item(0), 1), busy, float(np.exp(scatter * state[1])))


def _as_it_is(line: Line, day: RehearsedDay) -> Line:
    factor = 1 + _AUXILIARY_PER_C2 * (day.temperature_c - _MILD_C) ** 2
    load_kg = {leg: day.busy * (kg or _PASSENGERS * line.train.mass_kg) for leg, kg in line.load_kg.items()}
    return replace(with_trains_scaled(line, "auxiliary_w", factor), load_kg=load_kg)


def run_day(scenario: Scenario, plan: Plan, day: RehearsedDay) -> dict[str, float]:
    """The net energy of both arms. The advisor knows only the line file, not the day's weather or load."""
    real = replace(scenario, line=_as_it_is(scenario.line, day), seed=scenario.seed + day.date.toordinal(), on=day.date)
    on = real.drive(real.railway(plan), InProcessLink(scenario.line, plan).exchange)
    off = real.drive(real.railway(None), None)
    legs = [leg for trip in real.trips(None) for leg in trip.legs]
    return {
        "on_kwh": day.unmetered * on.net_kwh,
        "off_kwh": day.unmetered * off.net_kwh,
        "train_km": sum(call.run_m for call in off.calls) / 1e3,
        "ridership": round(sum(real.line.mass_kg(leg) - real.line.train.mass_kg for leg in legs) / _KG_A_PASSENGER),
    }
