"""A trip's best choices for every delay that it may meet, by dynamic programming from its last leg backwards.

Offsets are whole seconds after the timetable. A train that is ready at offset r picks a departure and a profile;
its arrival, plus an uncertain dwell, gives the next r.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel, long_running
from ato_advisor.planning.dwells import LEAST_EXCESS_S, Dwells
from ato_advisor.planning.library import Library, Runs, Singles, slowest_run_s
from ato_advisor.railway.line import LiveTolerances
from ato_advisor.railway.timetable import Trip

EARLIEST_S, LATEST_S = -30, 48  # the arrival offsets that have a value; later ones are extrapolated
DEPARTURES = 40  # and the offsets of readiness and departure, from 0
DEPART, SHAPE, RUN = range(3)  # of a choice: offset, shape and whole seconds
_DOUBLING_S = 60.0  # a second of lateness costs twice as much this late, which protects the worst-served trains
# A second late at the terminus costs this many more: for the turnaround that it uses, and for the trip that it delays.
_TURNAROUND_WEIGHT, _NEXT_TRIP_WEIGHT = 0.5, 2.0
_OTHER_DELAY_S = 30.0  # the mean of what else may use up the turnaround


class TimePrices(NamedTuple):
    """What a second is worth, in joules at the substations."""

    late_w: float
    run_w: float


class Policy(NamedTuple):
    choices: NDArray[np.int16]  # by leg, readiness, and DEPART, SHAPE or RUN
    values_j: Singles  # by leg and arrival offset: the expected cost of the rest of the trip


@kernel
def lateness_j(offset_s: float, late_w: float) -> float:
    late_s = max(offset_s, 0.0)
    return late_w * late_s * (1.0 + 0.5 * late_s / _DOUBLING_S)


@inner_kernel
def arrival_j(values_j: Singles, offset_s: float, late_w: float) -> float:
    """The cost of arriving at an offset: its lateness, and the rest of the trip."""
    x = max(offset_s - EARLIEST_S, 0.0)
    i = min(int(x), len(values_j) - 2)
    return lateness_j(offset_s, late_w) + values_j[i] + (x - i) * (values_j[i + 1] - values_j[i])  # type: ignore[no-any-return]


@inner_kernel
@long_running
def _choose(
    costs_j: Floats,
    runs: Runs,
    planned_s: float,
    values_j: Singles,
    prices: TimePrices,
    limits: tuple[float, ...],
    choices: NDArray[np.int16],
    best_j: Floats,
) -> None:
    """Fills, for each readiness, the best choice and the cost from there on.

    A train that cannot arrive within the tolerance takes row 0, the fastest.
    """
    (hold_s, early_s, late_s), time_s, slowest_s = limits, runs.time_s, 0.0
    for run in range(len(time_s)):
        slowest_s = max(slowest_s, time_s[run])
    early_s = max(early_s, planned_s - slowest_s)  # as early as the slowest profile is no reason to hold
    for d in range(DEPARTURES):
        row, least_j = 0, np.inf
        for run in range(len(time_s) if d + time_s[0] - planned_s <= late_s + 1.0 else 0):
            offset_s = d + time_s[run] - planned_s
            if offset_s <= late_s:
                cost_j = costs_j[run, d] + prices.run_w * time_s[run] + arrival_j(values_j, offset_s, prices.late_w)
                cost_j += 1e12 * max(-early_s - 0.5 - offset_s, 0.0)
                if cost_j < least_j:
                    least_j, row = cost_j, run
        best_j[d] = costs_j[row, d] + prices.run_w * time_s[row]
        best_j[d] += arrival_j(values_j, d + time_s[row] - planned_s, prices.late_w)
        choices[d, DEPART], choices[d, SHAPE], choices[d, RUN] = d, runs.shape[row], round(time_s[row]) if row else 0
    for d in range(min(int(hold_s), DEPARTURES - 1, int(late_s + planned_s - time_s[0])) - 1, -1, -1):
        if best_j[d + 1] < best_j[d]:
            best_j[d] = best_j[d + 1]
            for part in range(3):
                choices[d, part] = choices[d + 1, part]


@inner_kernel
def _expect(ready_j: Floats, chances: Floats, cut_s: int, values_j: Singles) -> None:
    """The value of each arrival offset, from that of each readiness after a dwell that was cut by `cut_s`."""
    slope = (ready_j[-1] - ready_j[-6]) / 5.0
    for i in range(len(values_j)):
        values_j[i] = 0.0
    for bin_ in range(len(chances)):
        for i in range(len(values_j) if chances[bin_] > 1e-9 else 0):
            ready = max(i + EARLIEST_S + bin_ + LEAST_EXCESS_S + cut_s, 0)
            later_j = ready_j[min(ready, DEPARTURES - 1)] + slope * max(ready - DEPARTURES + 1, 0)
            values_j[i] += chances[bin_] * (later_j - ready_j[0])


def _terminus_j(slack_s: float, late_w: float) -> Floats:
    """By arrival offset. The nearer the turnaround is to being used up, the likelier the next trip is delayed."""
    offsets_s = np.arange(EARLIEST_S, LATEST_S + 1)
    chance = np.exp(np.minimum(offsets_s - slack_s, 0.0) / _OTHER_DELAY_S)
    return np.cumsum((offsets_s > 0) * late_w * (_TURNAROUND_WEIGHT + _NEXT_TRIP_WEIGHT * chance), dtype=np.float64)


def solve_policy(
    trip: Trip,
    costs_j: Sequence[Floats],
    library: Library,
    dwells: Dwells,
    prices: TimePrices,
    live: LiveTolerances,
    slack_s: float = math.inf,
) -> Policy:
    """`costs_j` holds each leg's cost by profile and departure offset. `slack_s` is the turnaround's."""
    legs = trip.legs
    choices = np.zeros((len(legs), DEPARTURES, 3), dtype=np.int16)
    values_j = np.zeros((len(legs), LATEST_S - EARLIEST_S + 1), dtype=np.float32)
    ready_j = np.empty(DEPARTURES)
    if slack_s < math.inf:
        values_j[-1] = _terminus_j(slack_s, prices.late_w)
    for i in reversed(range(len(legs))):
        runs = library[legs[i]].runs
        # A leg that is too slow for the library is driven as eco would, so a hold wins no run time there.
        listed = trip.run_s(i) - live.early_s <= slowest_run_s(runs.time_s[0])
        limits = (float(live.hold_s * listed), float(live.early_s), float(live.late_s))
        _choose(costs_j[i], runs, float(trip.run_s(i)), values_j[i], prices, limits, choices[i], ready_j)
        if i > 0:
            cut_s = round(trip.boarding_s(i) - trip.dwell_s(i))
            _expect(ready_j, dwells.chances(trip.track, legs[i][0]), cut_s, values_j[i - 1])
    return Policy(choices, values_j)


@lru_cache(maxsize=1024)
def eco_choices(run_s: int) -> NDArray[np.int16]:
    """Of one leg: leave when ready, and arrive on time on the least energy."""
    choices = np.zeros((DEPARTURES, 3), dtype=np.int16)
    choices[:, DEPART], choices[:, RUN] = np.arange(DEPARTURES), np.clip(run_s - np.arange(DEPARTURES), 0, 2**15 - 1)
    return choices


def eco_policy(trip: Trip) -> Policy:
    choices = np.array([eco_choices(round(trip.run_s(i))) for i in range(len(trip.legs))])
    return Policy(choices, np.zeros((len(trip.legs), LATEST_S - EARLIEST_S + 1), dtype=np.float32))


@inner_kernel
def choice_of(choices: NDArray[np.int16], ready_s: float) -> tuple[int, int, int]:
    """Of a leg's choices: departure offset, shape and run time for a readiness. A run time of 0 means the fastest."""
    ready = max(round(ready_s), 0)
    if ready >= DEPARTURES:
        return ready, 0, 0
    return int(choices[ready, DEPART]), int(choices[ready, SHAPE]), int(choices[ready, RUN])
