"""Measures the service that a run gave its passengers, and how it kept to the ATS's targets, from its stops."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sim_harness.plant.fleet import StationCall

_ROUNDING_S = 0.5  # an ATS counts whole seconds


def regularity(calls: Sequence[StationCall]) -> dict[str, float | None]:
    """Returns the headways' standard deviation and the mean wait, over all platforms.

    Both are None if no platform saw two departures. The planned headway is subtracted from each, so that a change of
    period does not count as irregular. The wait is that of passengers who arrive at random and board the first train:
    E[h²] / 2 E[h].
    """
    departures: dict[tuple[str, int], list[tuple[float, float | None]]] = defaultdict(list)
    for call in calls:
        if call.departure_s is not None:
            departures[call.station, call.sign].append((call.departure_s, call.planned_headway_s))
    pairs = [pair for own in departures.values() for pair in pairwise(sorted(own, key=lambda each: each[0]))]
    headways_s = np.array([b[0] - a[0] for a, b in pairs])
    errors_s = [b[0] - a[0] - b[1] for a, b in pairs if b[1] is not None]
    return {
        "headway_sd_s": round(float(np.std(errors_s)), 3) if errors_s else None,
        "mean_wait_s": round(float((headways_s**2).sum() / (2 * headways_s.sum())), 3) if pairs else None,
    }


def advised_outside_window(call: StationCall) -> bool:
    """Says whether a train left on advice that lay outside the ATS's window, although it could have met the window."""
    advised_s, earliest_s, latest_s = call.advised_departure_s, call.target_departure_s, call.latest_departure_s
    if advised_s is None or earliest_s is None or latest_s is None or call.ready_s is None or call.ready_s > latest_s:
        return False
    return not earliest_s - _ROUNDING_S <= max(advised_s, call.ready_s) <= latest_s + _ROUNDING_S


def regulation(calls: Sequence[StationCall]) -> dict[str, float]:
    """Counts the departures of a run under an ATS, by how they were regulated and advised."""
    departures = [call for call in calls if call.departure_s is not None]
    return {
        "departures": len(departures),
        "departures_by_headway": sum(call.regulation == "headway" for call in departures),
        "departures_advised": sum(call.advised_departure_s is not None for call in departures),
        "departures_outside_window": sum(map(advised_outside_window, departures)),
    }
