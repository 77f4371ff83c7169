"""Checks an optimised timetable against the published one and the line file, apart from the optimiser's own rules."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, pairwise

from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, Timetable, Trip

_EXACT_S = 1e-6


def trains_needed(line: Line, trips: Timetable) -> int:
    """One for each block; and for trips without blocks, the deepest that each terminus's stock is drawn down."""
    stock = defaultdict(list)
    for trip in trips:
        if not trip.block:
            stock[line.stations[trip.stations[0]].id].append((trip.departure_s[0], 1))
            stock[line.stations[trip.stations[-1]].id].append((trip.arrival_s[-1] + line.min_turnaround_s, -1))
    drawn = (max(accumulate((change for _, change in sorted(events)), initial=0)) for events in stock.values())
    return len({trip.block for trip in trips if trip.block}) + sum(drawn)


def headways_s(line: Line, published: Timetable, trips: Timetable) -> Iterator[tuple[str, float, float]]:
    """For each two trains that follow one another out of a platform or into one: the second, and both headways."""
    platforms = defaultdict(list)
    for old, new in zip(published, trips, strict=True):
        for stop in range(len(old.legs)):
            platforms[line.platform(old, stop), "out"].append((old.departure_s[stop], new.departure_s[stop], old.id))
            platforms[line.platform(old, stop + 1), "in"].append(
                (old.arrival_s[stop + 1], new.arrival_s[stop + 1], old.id)
            )
    for calls in platforms.values():
        for before, after in pairwise(sorted(calls, key=lambda call: call[0])):
            yield after[2], after[0] - before[0], after[1] - before[1]


def _trip_objections(line: Line, old: Trip, new: Trip, minimum_s: dict[Leg, float]) -> Iterator[str]:
    allowed = line.timetable
    if abs(new.arrival_s[-1] - new.departure_s[0] - old.arrival_s[-1] + old.departure_s[0]) > _EXACT_S:
        yield "its end-to-end time changed"
    if (
        max(abs(a - b) for a, b in zip(new.departure_s + new.arrival_s, old.departure_s + old.arrival_s, strict=True))
        > allowed.shift_s + _EXACT_S
    ):
        yield "it moved too far"
    for i, leg in enumerate(old.legs):
        if abs(new.run_s(i) - old.run_s(i)) > allowed.run_s + _EXACT_S or new.run_s(i) < minimum_s[leg]:
            yield f"its run time for {line.leg_name(leg)} is out of bounds"
        least_s = min(line.stations[leg[0]].min_dwell_s or 0.0, old.dwell_s(i))
        if abs(new.dwell_s(i) - old.dwell_s(i)) > allowed.dwell_s + _EXACT_S or new.dwell_s(i) < least_s - _EXACT_S:
            yield f"its dwell at {line.stations[leg[0]].id} is out of bounds"


def timetable_objections(line: Line, trips: Timetable) -> list[str]:
    """A published headway or turnaround that is below its minimum may stay, but not shrink."""
    published = line.trips
    if [(t.id, t.stations, t.block) for t in trips] != [(t.id, t.stations, t.block) for t in published]:
        return ["the trips are not the published ones"]
    model = Model(line)
    minimum_s: list[dict[Leg, float]] = [{} for _ in line.fleet]
    for train_type, leg in {(trip.train_type, leg) for trip in published for leg in trip.legs}:
        minimum_s[train_type][leg] = model.of(train_type).course(leg).fastest.time_s
    objections = []
    blocks = defaultdict(list)
    for old, new in zip(published, trips, strict=True):
        objections += [f"{old.id}: {cause}" for cause in _trip_objections(line, old, new, minimum_s[old.train_type])]
        blocks[old.block].append((old, new))
    for name, old_s, new_s in headways_s(line, published, trips):
        if (
            abs(new_s - old_s) > line.timetable.headway_s + _EXACT_S
            or new_s < min(line.min_headway_s, old_s) - _EXACT_S
        ):
            objections.append(f"{name}: its headway went from {old_s:g} to {new_s:g} s")
    for (old_in, new_in), (old_out, new_out) in (
        turn for name, block in blocks.items() if name for turn in pairwise(block)
    ):
        least_s = min(line.min_turnaround_s, old_out.departure_s[0] - old_in.arrival_s[-1])
        if new_out.departure_s[0] - new_in.arrival_s[-1] < least_s - _EXACT_S:
            objections.append(f"{old_out.id}: its turnaround is too short")
    if trains_needed(line, trips) > trains_needed(line, published):
        objections.append("it needs more trains")
    return objections
