"""A window as a slice of the running service: the line is as full at both edges as the timetable has it.

The trips that are on the line in the window are run from their start, and only the window is metered.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Floats
from ato_advisor.planning.model import Model
from ato_advisor.power.network import initial_soc
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip
from sim_harness.plant.diagrams import draw_up_turns
from sim_harness.plant.fleet import StationCall
from sim_harness.plant.railway import Railway
from sim_harness.runs.outcome import Outcome, Window

_LEAST_MARGIN_S = 180.0  # for trains that run late


def trips_in_slice(line: Line, from_s: float, to_s: float) -> set[str]:
    """Those that may be on the line, and those between which a vehicle waits with its auxiliaries on."""
    trips, margin_s = line.trips, max(line.timetable.shift_s, _LEAST_MARGIN_S)
    pairs = [(i, turn.to) for i, turn in draw_up_turns(line, trips).items() if turn.place != "depot"]
    spans = [((trip, trip), trip.arrival_s[0], trip.arrival_s[-1]) for trip in trips]
    spans += [((trips[a], trips[b]), trips[a].arrival_s[-1], trips[b].arrival_s[0]) for a, b in pairs]
    return {
        t.id for own, start_s, end_s in spans if start_s < to_s + margin_s and end_s > from_s - margin_s for t in own
    }


def legs_in_slice(published: Sequence[Trip], from_s: float, to_s: float) -> dict[str, range]:
    """By trip, the legs whose middle is in the window. They are the same in every mode, so service can be compared."""
    legs = {}
    for trip in published:
        middles_s = (np.array(trip.departure_s[:-1]) + trip.arrival_s[1:]) / 2
        if own := range(*np.searchsorted(middles_s, [from_s, to_s])):
            legs[trip.id] = own
    return legs


def is_run(railway: Railway, legs: Mapping[str, range], to_s: float) -> bool:
    """Whether all that is metered has happened."""
    return railway.now_s > to_s and all(
        runner.cancelled or runner.finished or runner.stop >= legs[runner.trip.id].stop
        for runner in railway.runners
        if runner.trip.id in legs
    )


def _calls(calls: Sequence[StationCall], legs: Mapping[str, range]) -> Iterator[StationCall]:
    for trip_id, made in groupby(calls, attrgetter("trip_id")):
        own = legs.get(trip_id, range(0))
        if len(kept := list(made)[own.start : own.stop + 1]) > 1:
            yield replace(kept[0], arrival_s=None, run_m=0.0)
            yield from kept[1:-1]
            yield replace(kept[-1], departure_s=None)


def _in_trains_j(outcome: Outcome, second: int) -> float:
    """The trains' kinetic and potential energy. Heights are above the straight line between a trip's two ends."""
    line, trace, total_j = outcome.line, outcome.trace, 0.0
    model, trips = Model(line), {trip.id: trip for trip in line.trips}
    for row in range(*np.searchsorted(trace.time_s, [second, second + 1])):
        stretch, mass_kg = trace.train[row], trace.mass_kg[row]
        train = line.fleet[trace.train_types[stretch]].train
        total_j += 0.5 * (mass_kg + train.rotary_allowance * train.mass_kg) * trace.speed_mps[row] ** 2
        if trip := trips.get(trace.trip_ids[stretch] or ""):
            way = model.way(line.stops.route(trip.stations), trip.sign, trip.track)
            ends_m = [line.stop_m(trip.stations[end], trip.sign) for end in (0, -1)]
            at_m = min(max(trip.sign * trace.position_m[row], ends_m[0]), ends_m[1])
            height_m, *end_heights_m = np.interp([at_m, *ends_m], way.knots_m, way.climb_m)
            total_j += mass_kg * GRAVITY_MPS2 * (height_m - np.interp(at_m, ends_m, end_heights_m))
    return float(total_j)


def _soc_at(outcome: Outcome, second: int) -> Floats:
    steps = int(np.searchsorted(outcome.seconds, second))
    return outcome.flows.soc[steps - 1] if steps and outcome.line.supply.storage else initial_soc(outcome.line.supply)


def metered_slice(outcome: Outcome, legs: Mapping[str, range], from_s: float, to_s: float) -> Outcome:
    trace = outcome.trace
    first, end = math.ceil(max(from_s, trace.time_s[0])), math.ceil(min(to_s, trace.time_s[-1] + 1))
    own = trace.rows(slice(*np.searchsorted(trace.time_s, [first, end])))
    in_service = np.array([trip_id is not None for trip_id in trace.trip_ids])[own.train]
    edges_s = math.ceil(max(from_s, 0)), math.ceil(min(to_s, 2**31))
    gain_j = _in_trains_j(outcome, end) - _in_trains_j(outcome, first)
    window = Window(edges_s, gain_j, _soc_at(outcome, first), float(own.speed_mps[in_service].sum()))
    return replace(outcome, trace=own, calls=list(_calls(outcome.calls, legs)), window=window)
