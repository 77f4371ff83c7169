"""Identifies the ATO's parameters from recorded operations, as the daemon does from position reports."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ato_advisor.advisory.estimate.fleet import LONGEST_GAP_S
from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats
from ato_advisor.motion.presets import Style
from ato_advisor.planning.ato_models import declared_levels, driver_for
from ato_advisor.planning.identification import (
    AtoKey,
    AtoParameters,
    Identified,
    ato_key_of,
    learn_style,
    learn_time,
    style_of,
)
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg
from sim_harness.replay.intake import LEVEL, POSITION, SPEED, TIME
from sim_harness.replay.operations import Operations

_STOPPED_MPS, _CLEAR_OF_PLATFORM_M = 1.0, 60.0
_MOST_A_SUBJECT = 40


def _legs(operations: Operations) -> Iterator[tuple[Leg, int, int, Floats]]:
    """Each leg that was run without a stop and sampled closely: its type of train, its level or 0, and its samples."""
    for run in operations.runs if operations.had_speed else ():
        trip, track = run.trip, run.samples
        for i, leg in enumerate(trip.legs):
            if leg not in operations.line.run_s:
                continue
            from_m, to_m = (operations.line.stop_m(station, trip.sign) for station in leg)
            at_m = trip.sign * track[:, POSITION]
            on_way = (track[:, TIME] > trip.departure_s[i]) & (track[:, TIME] < trip.arrival_s[i + 1])
            on_way &= (at_m > from_m) & (at_m < to_m)
            inside = np.column_stack([track[on_way, TIME], at_m[on_way], track[on_way, SPEED]])
            samples = np.vstack([(trip.departure_s[i], from_m, 0.0), inside, (trip.arrival_s[i + 1], to_m, 0.0)])
            between = np.abs(inside[:, 1] - (from_m + to_m) / 2) < (to_m - from_m) / 2 - _CLEAR_OF_PLATFORM_M
            if np.diff(samples[:, 0]).max() <= LONGEST_GAP_S and (inside[between, 2] > _STOPPED_MPS).all():
                levels = Counter(track[on_way, LEVEL].astype(int).tolist()).most_common(1)
                yield leg, trip.train_type, levels[0][0] if levels else 0, samples


def learn_from(operations: Operations, known: Identified) -> tuple[dict[AtoKey, AtoParameters], int]:
    """The parameters, and the number of runs that they come from.

    A run that names no level gives the driving style of the nearest level, but not that level's run time.
    """
    line, model, identified = operations.line, Model(operations.line), dict(known)
    drivers = cache(lambda leg, train_type: driver_for(line, leg, model.of(train_type).course(leg)))
    levels_of = cache(lambda leg, train_type: declared_levels(model.of(train_type), leg))
    seen: Counter[AtoKey] = Counter()
    for leg, train_type, level, samples in _legs(operations):
        took_s, subject, preset = (
            float(samples[-1, 0] - samples[0, 0]),
            ato_key_of(model.of(train_type), "times", leg),
            None,
        )
        if line.ato.takes == "levels":
            levels = levels_of(leg, train_type)
            named = 1 <= level <= len(levels)
            index = level - 1 if named else int(np.argmin([abs(each.run_s - took_s) for each in levels]))
            subject, preset = subject._replace(takes="levels", level=index + 1), levels[index].preset
            if named:
                learn_time(identified, subject, levels[index].run_s, took_s)
        seen[subject] += 1
        if seen[subject] <= _MOST_A_SUBJECT:
            learn_style(identified, subject, drivers(leg, train_type), preset, samples)
    # Unadvised as they were, the runs also show what a train does that takes nothing.
    unadvised = {subject._replace(takes="nothing"): identified[subject] for subject in seen if subject.takes == "times"}
    return identified | {
        key: each._replace(overruns=()) for key, each in unadvised.items() if key not in known
    }, seen.total()


def _in_words(style: Style | None) -> str:
    if style is None:
        return "as its row says"
    if style.band_mps:
        return f"motors again within {style.band_mps * KMH_PER_MPS:.0f} km/h"
    return "coasts from a point" if style.coasting == 1 else "holds, then coasts" if style.coasting else "holds a speed"


def parameter_rows(line: Line, identified: Identified) -> list[dict[str, Any]]:
    model, rows = Model(line), []
    for subject, parameters in sorted(identified.items()):
        preset = subject.level and declared_levels(model.of(subject.train_type), subject.leg)[subject.level - 1].preset
        style = style_of(identified, subject, line.ato.drives, model.course(subject.leg), bool(preset))
        over_s = sum(runs * each_s for _, runs, each_s in parameters.overruns) / max(parameters.timed, 1.0)
        rows.append(
            {
                "leg": line.leg_name(subject.leg)
                + (f" ({line.train_types[subject.train_type].id})" if line.train_types else ""),
                "takes": subject.takes,
                "level": subject.level or None,
                "drives": _in_words(style),
                "brake_mps2": round(parameters.rates[2] * line.train.service_decel_mps2, 2),
                "overrun_s": round(over_s, 1) + 0.0 if parameters.timed else None,
            }
        )
    return rows
