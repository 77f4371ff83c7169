"""Today's driving as a log shows it, in a form that a line file can hold: a table of run levels in the logged style."""

import math

import numpy as np

from ato_advisor.formats.line.ato_schema import MAX_LEVELS
from ato_advisor.motion.presets import Driver, Style
from ato_advisor.planning.ato_models import declared_levels, driver_for
from ato_advisor.planning.identification import Identified, ato_key_of, style_of
from ato_advisor.planning.model import Model
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, times_taken

_SHORTER_S = 10.0  # than the shortest planned run, for a train that leaves late


def _level(driver: Driver, style: Style, time_s: float, top_mps: float) -> Level:
    preset = driver.taking(style, time_s)
    coast_after_m = min(preset.coast_after_m, driver.course.end_m - driver.mark_m)
    top_mps = max(min(preset.top_mps, top_mps), 1.5)
    resume_mps = max(preset.resume_mps, 1.5) if preset.resume_mps < top_mps else math.inf
    preset = preset._replace(top_mps=top_mps, resume_mps=resume_mps, coast_after_m=coast_after_m)
    return Level(round(driver.drive(preset)[1], 1), preset)


def logged_levels(line: Line, identified: Identified) -> dict[Leg, list[Level]]:
    """An ATO that takes levels keeps their run times. For another they lie close together, around the planned ones."""
    model, levels = Model(line), {}
    planned_s = times_taken(trip for trips in line.timetables.values() for trip in trips)[0]
    for leg in line.stops.distinct_legs:
        driver, own_s = driver_for(line, leg, model.course(leg)), planned_s[leg] or [line.run_s[leg]]
        if line.ato.takes == "levels":
            wanted = [
                (ato_key_of(model, "levels", leg, n), each) for n, each in enumerate(declared_levels(model, leg), 1)
            ]
        else:
            shortest_s = max(min(own_s) - _SHORTER_S, driver.least_s + 1)
            times_s = np.linspace(shortest_s, max(max(own_s), shortest_s) + line.live.late_s, MAX_LEVELS - 1).tolist()
            wanted = [(ato_key_of(model, "times", leg), Level(time_s)) for time_s in (driver.least_s, *times_s)]
        found = []
        for subject, level in wanted:
            style = style_of(identified, subject, line.ato.drives, driver.course, level.preset is not None)
            found.append(
                _level(driver, _without_effort(line, driver, style), level.run_s, line.train.max_speed_mps)
                if style
                else level
            )
        levels[leg] = sorted(found, key=lambda each: each.run_s)
    return levels


def _without_effort(line: Line, driver: Driver, style: Style) -> Style:
    """A level's row has no share of the tractive force, so that becomes limits on acceleration and power."""
    rates, speeds_mps = style.rates, np.linspace(0, line.train.max_speed_mps, 50)
    if rates.effort >= 1:
        return style
    force_n = rates.effort * line.train.traction.at(speeds_mps)
    accel_mps2 = max(min(rates.accel_mps2, force_n[0] / driver.course.train.inertia_kg), 0.1)
    traction_w = min(rates.traction_w, (force_n * speeds_mps).max())
    return style._replace(rates=rates._replace(effort=1.0, accel_mps2=float(accel_mps2), traction_w=float(traction_w)))
