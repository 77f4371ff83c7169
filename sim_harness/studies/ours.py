"""The product's optimiser on a paper's terms: every train keeps its times, and energy is all that counts."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from ato_advisor.motion.drive import DISTANCE_M, POWER_W
from ato_advisor.motion.trajectory import Trajectory, follow
from ato_advisor.planning.allowance import Service
from ato_advisor.planning.dayplan import Day, DayPlan, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import Library, build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, affordable_sweeps, peak_limits
from ato_advisor.planning.policy import Policy, TimePrices, choice_of
from ato_advisor.planning.pricing import PeakLimits, PricedPath, Pricer, trace_cost_j
from ato_advisor.planning.reoptimisation import for_prices
from ato_advisor.planning.timetabling.optimiser import optimise_timetable
from ato_advisor.planning.timetabling.rules import build_rules
from ato_advisor.planning.traffic import lay_run
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP, Leg, Trip
from sim_harness.studies.drives import Drive, driven, from_library, punctual_row
from sim_harness.studies.workings import Working

_RE_OPTIMISATIONS = 3


def _always_ready(line: Line) -> Dwells:
    weights = np.zeros_like(Dwells(len(line.stations)).weights)
    weights[..., 0] = 1.0
    return Dwells(len(line.stations), weights)


def _rows(trip: Trip, policy: Policy, library: Library) -> list[int]:
    choices = [(library[leg], *choice_of(policy.choices[i], 0.0)[1:]) for i, leg in enumerate(trip.legs)]
    return [profiles.row(shape, time_s) if time_s else 0 for profiles, shape, time_s in choices]


def _working(plan: DayPlan, library: Library, pricer: Pricer, rounds: int) -> Working:
    """Takes each run from the plan, and re-optimises it for the marginal substation energy, as at the platform."""
    model, levels = pricer.model, pricer.levels
    rows = [_rows(trip, policy, library) for trip, policy in zip(plan.trips, plan.policies, strict=True)]
    drives = [
        [from_library(library[leg], row) for leg, row in zip(trip.legs, own, strict=True)]
        for trip, own in zip(plan.trips, rows, strict=True)
    ]
    cut: dict[tuple[int, int], Trajectory] = {}
    traffic = Working(plan.trips, drives).traffic(model.line)
    profilers = {leg: model.profiler(model.course(leg)) for leg in library}
    for _, (index, trip) in product(range(rounds), enumerate(plan.trips)):
        others = np.flatnonzero(np.abs(traffic.start_s - traffic.start_s[index]) < traffic.power_w.shape[1])
        for i, leg in enumerate(trip.legs):
            profiler = profilers[leg]
            leave_s = round(trip.departure_s[i])
            from_m = float(model.line.marks_m(leg)[0])
            like = cut.get((index, i)) or follow(
                profiler.course, library[leg].entries[rows[index][i]].phases, profiler.delay_s
            )
            assert like is not None
            at_m = trip.sign * like.trace[DISTANCE_M]
            table = pricer.table(
                traffic, others[others != index], PricedPath(leave_s, float(leave_s), trip.track, at_m)
            )
            new = for_prices(profiler, table, levels, like)
            if new and new.time_s <= trip.run_s(i):
                new_j, old_j = (trace_cost_j(table, levels, 0, each.trace[POWER_W]) for each in (new, like))
                if new_j < old_j:
                    cut[index, i], drives[index][i] = new, driven(new)
                    lay_run(traffic, index, -1, leave_s, from_m, drives[index][i].distance_m, drives[index][i].power_w)
    return Working(plan.trips, drives)


def usual_drives(line: Line, library: Library) -> Mapping[Leg, Drive]:
    """Returns each leg's least-energy run for a train alone, on the line's run times."""
    return {leg: from_library(library[leg], punctual_row(library[leg], run_s)) for leg, run_s in line.run_s.items()}


def our_profiles(line: Line) -> Working:
    """Optimises the profiles for the timetable as it stands."""
    model = Model(line)
    library = build_library(model)
    day = Day(Pricer(model, PeakLimits()), library, _always_ready(line), line.trips)
    sweeps = max(affordable_sweeps(line.trips), 1)
    return _working(
        plan_day(day, TimePrices(0.0, 0.0), Service(0.0, 0.0), sweeps), library, day.pricer, _RE_OPTIMISATIONS
    )


class Freedom(NamedTuple):
    profiles: bool = True  # or else only each leg's usual one
    ends: bool = True  # or else each direction's first and last trip leave as published
    peaks: PeakSettings = PeakSettings(enabled=False)


def our_timetable(line: Line, freedom: Freedom) -> Working:
    """Optimises the timetable within the line's tolerances."""
    model = Model(line)
    library = build_library(model)
    if not freedom.profiles:
        usual = {
            profiles.key: [profiles.entries[punctual_row(profiles, line.run_s[leg])]]
            for leg, profiles in library.items()
        }
        library = build_library(model, usual.__getitem__)
    rules = build_rules(line, library)
    for sign in () if freedom.ends else (UP, DOWN):
        trips = [i for i, trip in enumerate(line.trips) if trip.sign == sign]
        rules.span[rules.first[trips[:1] + trips[-1:]]] = 0
    dwells = _always_ready(line)
    eco = eco_day(model, library, dwells)
    peaks = peak_limits(eco, freedom.peaks)
    pricer, prices = Pricer(model, peaks), first_prices(model, library)
    sweeps = affordable_sweeps(line.trips)
    plan = optimise_timetable(pricer, eco, rules, prices, sweeps)
    return _working(plan, library, pricer, rounds=int(freedom.profiles))
