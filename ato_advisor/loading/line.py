"""Loads a line: reads its file, checks it against the train's physics, and fills in run times and trips."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.file import Draft, read_draft
from ato_advisor.formats.line.schema import MAX_RUN_S, DayRow, ServiceSection
from ato_advisor.formats.line.trips import build_trips, check_days
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.kernels.numeric import GRAVITY_MPS2
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.ato_models import driver_for
from ato_advisor.planning.model import Model
from ato_advisor.power.wiring import unfed_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import (
    DIRECTION_NAME,
    DOWN,
    UP,
    WEEKDAYS,
    Leg,
    ServiceDay,
    Timetable,
    Trip,
    sign_of,
    track_of,
)
from ato_advisor.runtime.errors import Fault

_PRESET_OFF_S = 3.0
_CLEAR_OF_MARK_M = 35.0


def _gradient_path(draft: Draft, low_m: float, high_m: float, sign: int) -> KeyPath:
    """Returns the place in the file of the steepest climb under a stretch of track."""
    rows = sorted((start_m, i) for i, (start_m, _) in enumerate(draft.gradient_rows))
    under = [i for start_m, i in rows if low_m < start_m < high_m]
    under += [i for start_m, i in rows if start_m <= low_m][-1:] or [i for _, i in rows[:1]]
    if not under:
        return ("train",)
    return ("gradients", max(under, key=lambda i: sign * draft.gradient_rows[i][1]))


def _train(draft: Draft, model: Model) -> str:
    assert draft.line
    return f"train {draft.line.train_types[model.train_type].id}" if draft.line.train_types else "train"


def _check_start(draft: Draft, model: Model, leg: Leg, named: set[KeyPath]) -> bool:
    """Checks that the train can start anywhere on a leg, since it may be stopped anywhere."""
    line, sign = model.line, sign_of(leg)
    course = model.course(leg)
    at_m = np.arange(course.start_m, course.end_m, 5.0)
    slope = np.interp(at_m + 1.0, course.way.knots_m, course.way.climb_m)
    slope -= np.interp(at_m, course.way.knots_m, course.way.climb_m)
    need_n = line.mass_kg(leg) * GRAVITY_MPS2 * slope.max() + line.train.davis[0]
    have_n = float(line.train.traction.at(np.zeros(1))[0])
    if need_n < have_n:
        return True
    front_m = line.stops.route(leg).place_m(sign * at_m[slope.argmax()] + 0.0)
    rear_m = front_m - sign * line.train.length_m
    path = _gradient_path(draft, min(front_m, rear_m), max(front_m, rear_m), sign)
    if path not in named:
        named.add(path)
        draft.faults.add(
            path,
            f"the {_train(draft, model)} cannot start on the slope of {slope.max() * 1e3:.1f} permille at "
            f"{line.layout.describe(front_m)} going "
            f"{DIRECTION_NAME[sign]} ({line.leg_name(leg)}): it needs {need_n / 1e3:.0f} kN and has {have_n / 1e3:.0f}",
        )
    return False


def _minimum_times(draft: Draft, model: Model) -> dict[Leg, float]:
    line = model.line
    minimum_s = {}
    named: set[KeyPath] = set()
    for leg in line.stops.distinct_legs:
        course = model.course(leg)
        if course.end_m - course.start_m >= 1 and _check_start(draft, model, leg, named):
            try:
                minimum_s[leg] = course.fastest.time_s
            except NoRunError as error:
                at_m = line.stops.route(leg).place_m(error.position_m)
                dead = [i for i, each in enumerate(line.supply.dead_sections) if each.from_m <= at_m <= each.to_m]
                path = ("supply", "dead_sections", dead[0]) if dead else _gradient_path(draft, at_m, at_m, sign_of(leg))
                draft.faults.add(path, f"{line.leg_name(leg)}: {error}")
    return minimum_s


def _too_quick(line: Line, leg: Leg, run_s: float, minimum_s: float) -> str:
    return f"the run time of {run_s:g} s for {line.leg_name(leg)} is below the minimum of {minimum_s:.1f} s"


def _run_times(draft: Draft, line: Line, minimum_s: list[dict[Leg, float]]) -> dict[Leg, float]:
    """Returns every leg's run time. One that the file does not give is set to suit the slowest type of train."""
    run_s = {}
    for leg in line.stops.distinct_legs:
        usual_s, *others_s = (each.get(leg, 1.0) for each in minimum_s)
        least_s = max([usual_s, *others_s])
        run_s[leg] = line.run_s.get(leg) or float(
            max(round(least_s * (1 + draft.service.supplement_pct / 100)), math.ceil(least_s))
        )
        if run_s[leg] < usual_s:
            draft.faults.add(draft.run_paths[leg], _too_quick(line, leg, run_s[leg], usual_s))
        elif run_s[leg] < least_s:
            slowest = line.train_types[1 + others_s.index(least_s)].id
            draft.faults.warn(
                draft.run_paths[leg], f"{_too_quick(line, leg, run_s[leg], least_s)} of the train {slowest}"
            )
        elif run_s[leg] > MAX_RUN_S:
            path = ("stations",) if line.layout.joins else ("stations", max(leg))
            draft.faults.add(path, f"{line.leg_name(leg)} takes more than the limit of {MAX_RUN_S} s")
    return {leg: run_s[line.stops.original(leg)] for leg in line.stops.legs}


def _check_supply(line: Line, faults: Faults) -> None:
    """Checks that a train has power wherever it may stand."""
    for i, dead in enumerate(line.supply.dead_sections):
        path = "supply", "dead_sections", i
        if max(line.beyond_m(dead.from_m), line.beyond_m(dead.to_m)) > 0:
            faults.add(path, "lies beyond a terminus")
            continue
        for route, sign in product(line.layout.routes, (UP, DOWN)):
            stops = line.stops.on(route, sign) if dead.track in (None, track_of(sign)) else ()
            ends_m = [sorted((sign * a_m, sign * b_m)) for a_m, b_m, _ in route.over(dead.from_m, dead.to_m)]
            # A train that has changed ends stands its own length past the mark.
            past_m = [
                _CLEAR_OF_MARK_M + line.longest_m * (n == 0 and not line.layout.loop_m) for n in range(len(stops))
            ]
            if near := [
                line.stations[station].id
                for station, room_m in zip(stops, past_m, strict=True)
                for a_m, b_m in ends_m
                if a_m - room_m < line.stop_m(station, sign) < b_m + _CLEAR_OF_MARK_M
            ]:
                faults.add(path, f"a train that stands at {near[0]} going {DIRECTION_NAME[sign]} could be in it")
                break
    if line.supply.substations and not faults.found and (place_m := unfed_m(line.supply, line.extents_m)) is not None:
        faults.add(("supply", "substations"), f"none that is in service feeds {line.layout.describe(place_m)}")


def _check_levels(draft: Draft, model: Model) -> None:
    line = model.line
    for leg, levels in line.ato.levels:
        course = model.course(leg)
        for row, (run_s, preset) in zip(draft.level_rows[leg], levels, strict=True):
            path = "ato", "levels", row, "run_s"
            if run_s < course.fastest.time_s - 0.5:  # whole seconds are rounded
                draft.faults.add(path, _too_quick(line, leg, run_s, course.fastest.time_s))
            elif preset and abs((takes_s := driver_for(line, leg, course).drive(preset)[1]) - run_s) > _PRESET_OFF_S:
                draft.faults.warn(path, f"is {run_s:g} s, but this train takes {takes_s:.0f} s by the row's profile")


def _check_runs(trip: Trip, path: KeyPath, model: Model, minimum_s: dict[Leg, float], faults: Faults) -> None:
    for i, leg in enumerate(trip.legs):
        at = *path, i + (path[-1] == "stops")
        if leg not in minimum_s and not faults.found:
            minimum_s[leg] = model.course(leg).fastest.time_s
        if trip.run_s(i) < minimum_s.get(leg, 0):
            faults.add(at, _too_quick(model.line, leg, trip.run_s(i), minimum_s[leg]))
        elif trip.run_s(i) > MAX_RUN_S:
            faults.add(at, f"the run takes more than the limit of {MAX_RUN_S} s")


def complete(draft: Draft) -> tuple[Line, list[Fault]]:
    """Completes and checks a draft, and returns the line and any warnings. Raises `InputError` with every fault."""
    faults = draft.faults
    if draft.line is None:
        faults.raise_any()
    assert draft.line is not None
    model = Model(draft.line)
    _check_supply(draft.line, faults)
    minimum_s = [_minimum_times(draft, own) for own in model.fleet]
    if not faults.found:
        _check_levels(draft, model)
    line = replace(draft.line, run_s=_run_times(draft, draft.line, minimum_s))
    service = draft.service
    check_days(service, faults)

    def timetable(day: DayRow | ServiceSection, at: KeyPath) -> Timetable:
        trips = build_trips(day, at, service, line, faults)
        for trip, path in trips:
            if path:
                _check_runs(trip, path, model.of(trip.train_type), minimum_s[trip.train_type], faults)
        return tuple(trip for trip, _ in trips)

    usual = timetable(service, ("service",))
    days = tuple(
        ServiceDay(
            day.id,
            tuple(map(WEEKDAYS.index, day.weekdays)),
            tuple(map(str, day.dates)),
            timetable(day, ("service", "days", i)),
        )
        for i, day in enumerate(service.days)
    )
    faults.raise_any()
    return replace(line, trips=usual, days=days), faults.warnings


def load_line(line: str | Path) -> Line:
    """Reads and checks a line file, or a bundled example by its id. Raises `InputError` with every fault."""
    return complete(read_draft(line))[0]
