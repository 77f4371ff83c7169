"""The cases of the sensitivity analysis. Each changes one assumption of the line file by its plausible error."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, Timetable
from sim_harness.runs.runner import Scenario

OFFSET, AS_WRITTEN = "offset between the directions", "as written"
_PASSENGERS = 0.2  # of the empty train's mass


class SensitivityCase(NamedTuple):
    assumption: str
    change: str
    scenario: Scenario
    offset_s: float = 0.0


def shifted(trips: Timetable, by_s: float) -> Timetable:
    """Returns the timetable with the down trips leaving `by_s` later."""
    moved = (
        t.retimed((s + by_s for s in t.arrival_s), (s + by_s for s in t.departure_s)) if t.sign == DOWN else t
        for t in trips
    )
    return tuple(sorted(moved, key=lambda trip: (trip.departure_s[0], -trip.sign)))


def trains_needed(line: Line, trips: Timetable) -> int:
    """Counts the trains that a timetable needs.

    At each station where trips start, that is the most by which departures outnumber the trains that have turned back.
    """
    events = defaultdict(list)
    for trip in trips:
        events[line.stations[trip.stations[0]].id].append((trip.departure_s[0], 1))
        events[line.stations[trip.stations[-1]].id].append((trip.arrival_s[-1] + line.min_turnaround_s, -1))
    return sum(max(accumulate((change for _, change in sorted(own)), initial=0)) for own in events.values())


def _headway_s(trips: Timetable) -> float:
    """Returns the usual headway of the down trips, or 0 unless there are trips in both directions."""
    leaving = defaultdict(list)
    for trip in (trip for trip in trips if trip.sign == DOWN):
        leaving[trip.stations[0]].append(trip.departure_s[0])
    gaps_s = [b - a for own in leaving.values() for a, b in pairwise(own)] or [
        trips[0].arrival_s[-1] - trips[0].departure_s[0]
    ]
    return float(np.median(gaps_s)) if len({trip.sign for trip in trips}) > 1 else 0.0


def with_trains_scaled(line: Line, field: str, factor: float, most: float = np.inf) -> Line:
    return line.with_trains(lambda train: replace(train, **{field: min(factor * getattr(train, field), most)}))


def with_track_resistance(line: Line, factor: float) -> Line:
    def scaled(ohm_per_m: tuple[float, float]) -> tuple[float, float]:
        return factor * ohm_per_m[0], factor * ohm_per_m[1]

    own = tuple(replace(each, ohm_per_m=scaled(each.ohm_per_m)) for each in line.supply.conductors)
    return replace(
        line, supply=replace(line.supply, track_ohm_per_m=scaled(line.supply.track_ohm_per_m), conductors=own)
    )


def _lines(line: Line) -> Iterator[tuple[str, str, Line]]:
    supply, extra_kg = line.supply, _PASSENGERS * line.train.mass_kg
    for factor in (0.5, 2.0):
        yield "auxiliaries", f"× {factor:g}", with_trains_scaled(line, "auxiliary_w", factor)
    for factor in (0.85, 1.05):
        yield "efficiency of regeneration", f"× {factor:g}", with_trains_scaled(line, "regen_efficiency", factor, 0.98)
    for factor in (0.92, 1.05):
        yield "efficiency of traction", f"× {factor:g}", with_trains_scaled(line, "traction_efficiency", factor, 0.98)
    if any(line.load_kg.values()):
        yield "passengers", "none", replace(line, load_kg=dict.fromkeys(line.load_kg, 0.0))
    heavier = {leg: kg + extra_kg for leg, kg in line.load_kg.items()}
    yield "passengers", f"+ {extra_kg / 1e3:.0f} t", replace(line, load_kg=heavier)
    for factor in (0.7, 1.3):
        yield "track resistance", f"× {factor:g}", with_track_resistance(line, factor)
    for factor in (0.98, 1.02):
        fed = tuple(
            replace(s, no_load_v=min(factor * s.no_load_v, supply.limits.max2_v - 1)) for s in supply.substations
        )
        yield "no-load voltage", f"× {factor:g}", replace(line, supply=replace(supply, substations=fed))


def cases_of(scenario: Scenario, offsets: int) -> list[SensitivityCase]:
    """Lists the cases, the line as written first. Each has only the trips that run, so that only those are planned."""
    line = scenario.alone().line
    base = scenario.alone() if scenario.is_slice else replace(scenario, line=line, from_s=-np.inf, to_s=np.inf)
    headway_s = _headway_s(line.trips)
    shifts_s = sorted({round(((n / offsets + 0.5) % 1 - 0.5) * headway_s) for n in range(offsets)} - {0})
    spreads = (0.5, 2.0) if scenario.disturbance.dwells != "exact" else ()

    def with_offset(by_s: float) -> Scenario:
        if not scenario.is_slice:
            return replace(base, line=replace(line, trips=shifted(line.trips, by_s)))
        day = scenario.day or scenario.line  # a slice then has other trips at its edges
        return replace(scenario, line=replace(day, trips=shifted(day.trips, by_s)), day=None).alone()

    return [
        SensitivityCase(AS_WRITTEN, "", base),
        *(SensitivityCase(OFFSET, f"down {by_s:+} s", with_offset(by_s), by_s) for by_s in shifts_s),
        *(SensitivityCase(assumption, change, replace(base, line=own)) for assumption, change, own in _lines(line)),
        *(
            SensitivityCase(
                "spread of the dwells", f"× {f:g}", replace(base, disturbance=replace(base.disturbance, dwell_spread=f))
            )
            for f in spreads
        ),
    ]
