"""Joins stop events into the runs that a replay takes, at the recorded times wherever the train can keep them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from ato_advisor.formats.notes import MUCH
from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.model import Model
from ato_advisor.railway.calling import one_way_stretches
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip
from ato_advisor.runtime.errors import refuse
from sim_harness.replay.intake import (
    COLUMNS,
    LEVEL,
    POSITION,
    SIGN,
    SPEED,
    TIME,
    TOWARDS,
    TRAIN_TYPE,
    TRIP,
    Intake,
    LeftOutRun,
)
from sim_harness.replay.journeys import Journey
from sim_harness.replay.reconstruct import LONGEST_RUN_S, Reconstructor, RecordedTrip
from sim_harness.replay.stop_events import StopEvent

_ROUNDING_S = 60.0  # times that run backwards by more are not those of one run


def _calls(events: Sequence[StopEvent]) -> list[StopEvent]:
    """In order of time. Rows that follow each other at one station, such as an arrival's and a departure's, are one."""
    calls = []
    for _, rows in groupby(sorted(events, key=lambda event: event.time_s), key=lambda event: event.station):
        own = list(rows)
        arrival_s, departure_s = (
            np.fmin.reduce([e.arrival_s for e in own]),
            np.fmax.reduce([e.departure_s for e in own]),
        )
        calls.append(own[0]._replace(arrival_s=float(arrival_s), departure_s=float(departure_s)))
    for n, (call, after) in enumerate(pairwise(list(calls))):
        if math.isnan(call.departure_s):
            calls[n] = call._replace(departure_s=after.previous_departure_s)
    return calls


def _unbroken(calls: Sequence[StopEvent]) -> Iterator[Sequence[StopEvent]]:
    """Splits the calls at a gap in the record, and at a long stop, which ends one part and starts the next."""
    start = 0
    for n, (call, after) in enumerate(pairwise(calls)):
        if call.departure_s - call.arrival_s > LONGEST_RUN_S:
            yield calls[start : n + 1]
            start = n
        leaves_s = call.time_s if math.isnan(call.departure_s) else call.departure_s
        if not -_ROUNDING_S <= after.time_s - leaves_s <= LONGEST_RUN_S:
            yield calls[start : n + 1]
            start = n + 1
    yield calls[start:]


def _leg_events_s(arrivals_s: Sequence[float], departures_s: Sequence[float]) -> Floats:
    return np.ravel(list(zip(departures_s[:-1], arrivals_s[1:], strict=True)))


def _samples(trip: Trip, trip_number: int, line: Line) -> Floats:
    """The train at rest at each arrival and departure. Nothing is made up for the way between."""
    samples = np.full((2 * len(trip.stations) - 1, COLUMNS), np.nan)
    samples[:, TIME] = np.ravel([trip.arrival_s, trip.departure_s], order="F")[:-1]
    samples[:, POSITION] = np.repeat([line.stations[i].mark_m(trip.sign) for i in trip.stations], 2)[:-1]
    samples[:, [SPEED, LEVEL, TOWARDS, TRIP, TRAIN_TYPE, SIGN]] = 0, 0, 0, trip_number, trip.train_type, trip.sign
    return samples


def _note_changes(recorded_s: Floats, taken_s: Floats, intake: Intake) -> None:
    """Both arrays hold the departure and the arrival of every leg."""
    if missing := int(np.isnan(recorded_s).sum()):
        text = f"{missing:,} of {len(recorded_s):,} arrivals and departures are not recorded, and are estimated."
        intake.notes.warn(text, missing > MUCH * len(recorded_s))
    later_s = np.nan_to_num(taken_s - recorded_s)
    if moved := int((later_s > 0.5).sum()):
        intake.notes.warn(
            f"{moved:,} of {len(later_s):,} recorded times leave too short a run or dwell for the line file's train, "
            f"and are taken as later, by {np.median(later_s[later_s > 0.5]):.0f} s in the median and "
            f"{later_s.max():.0f} s at most. Check the stations' positions, and whether an arrival is stamped before "
            "the train stops.",
            moved > MUCH * len(later_s),
        )


def runs_of(
    events: Sequence[StopEvent], line: Line, path: Path, intake: Intake
) -> tuple[list[Journey], list[RecordedTrip]]:
    by_trip = defaultdict(list)
    for event in events:
        by_trip[event.train_id, event.trip_id].append(event)
    rebuild, stretches_of = Reconstructor(Model(line), 0.0), cache(lambda names: list(one_way_stretches(line, names)))
    found = []
    for own in by_trip.values():
        calls, used = _calls(own), set[int]()
        for part in _unbroken(calls):
            for stretch, stations in stretches_of(tuple(call.station for call in part)):
                times_s = _leg_events_s(
                    *zip(*((call.arrival_s, call.departure_s) for call in part[stretch]), strict=True)
                )
                if np.isfinite(times_s).any():
                    found.append((part[stretch][0], stations, times_s))
                    used |= set(map(id, part[stretch]))
        intake.dropped["not between a trip's first and last platform"] += len(calls) - len(used)
        if not used:
            cause = "it does not call at two stations in turn"
            intake.left_out.append(LeftOutRun(calls[0].train_id, calls[0].time_s, 0, cause))
    runs, numbers, seen, changes = [], Counter[str](), set[object](), []
    for first, stations, times_s in sorted(found, key=lambda each: (np.nanmin(each[2]), each[0].train_id)):
        if (key := (stations, times_s.tobytes())) in seen:
            intake.dropped["of a unit that is coupled to another"] += len(stations)
            cause = "it ran coupled to another unit, whose run is replayed for both"
            intake.left_out.append(LeftOutRun(first.train_id, first.time_s, 0, cause))
            continue
        seen.add(key)
        numbers[first.train_id] += 1
        trip = rebuild.trip(f"{first.train_id}.{numbers[first.train_id]}", stations, times_s)
        trip = replace(trip, train_type=line.type_number(first.train_type) or 0)
        trip_number = intake.trip_ids.setdefault(first.trip_id, len(intake.trip_ids))
        unseen = tuple(np.unique((np.flatnonzero(np.isnan(times_s)) + 1) // 2).tolist())
        runs.append(RecordedTrip(trip, first.train_id, _samples(trip, trip_number, line), unseen))
        changes.append((times_s, _leg_events_s(trip.arrival_s, trip.departure_s)))
    if not runs:
        cause = f"no train calls at two stations of {line.id} in turn; does a column name the train or the trip?"
        raise refuse(path, "", f"{cause} Name it with --column train_id=HEADER")
    recorded_s, taken_s = np.concatenate(changes, axis=1)
    _note_changes(recorded_s, taken_s, intake)
    journeys = [
        Journey(r.train_id, r.trip.sign, r.samples, line.stops.route(r.trip.stations), r.trip.stations) for r in runs
    ]
    return journeys, runs
