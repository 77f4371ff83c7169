"""The MILP, in rolling windows. A variable is how much later a train leaves a station; run times are fixed.

A pair's overlap is piecewise linear in the time between its two phases. The paper picks the piece with seven logical
variables. Here neighbouring pieces that are convex together share one, which has the same optimum and is far tighter.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ato_advisor.kernels.numeric import Ints
from ato_advisor.planning.timetabling.rules import dwell_changes_s, moved
from ato_advisor.railway.line import Line
from sim_harness.studies.finding import Parameters
from sim_harness.studies.milp import Programme
from sim_harness.studies.overlaps import Phases, near_pairs, nearest_substation, overlap_s, phases_of
from sim_harness.studies.workings import Working


class OverlapParameters(Parameters):
    shift_s: int = Field(15, ge=0, le=120)
    dwell_s: int = Field(5, ge=0, le=60)
    window_s: int = Field(240, ge=10)
    step_s: int = Field(160, ge=10)
    most_nodes: int = Field(100, ge=1, le=10**9)
    peak_over_train: float = Field(16 / 15, gt=0)


class OverlapWeights(NamedTuple):
    accelerating: int  # on the overlap of two starts, which is minimised
    braking: int  # on that of a start and a braking, which is maximised


def pairs_in_sections(line: Line, first: Phases, second: Phases, slack_s: int = 0) -> tuple[Ints, Ints]:
    section = nearest_substation(line, np.array([station.position_m for station in line.stations]))
    a, b = near_pairs(first, second, slack_s)
    together = section[first.station[a]] == section[second.station[b]]
    return a[together], b[together]


def overlap_times_s(line: Line, working: Working, from_s: float = -math.inf, to_s: float = math.inf) -> tuple[int, int]:
    """Returns the paper's t_aa and t_ab, for the phases that begin between two times."""
    motoring, braking = (p.only((from_s <= p.start_s) & (p.start_s < to_s)) for p in phases_of(line, working))

    def total_s(first: Phases) -> int:
        a, b = pairs_in_sections(line, first, motoring)
        return int(overlap_s(motoring.start_s[b] - first.start_s[a], first.length_s[a], motoring.length_s[b]).sum())

    return total_s(motoring), total_s(braking)


class _Departures:
    """The day's departures, numbered trip by trip. Each row of `pairs` and of `bounds` starts with two of them."""

    def __init__(self, line: Line, working: Working, weights: OverlapWeights, parameters: OverlapParameters) -> None:
        self.first = np.cumsum([0, *(len(trip.legs) for trip in working.trips)])
        self.time_s = np.array([time_s for trip in working.trips for time_s in trip.departure_s[:-1]])
        self.trip = np.repeat(np.arange(len(working.trips)), np.diff(self.first))
        motoring, braking = phases_of(line, working)
        pairs = []  # then the time between the phases, their lengths, and the weight
        for first, weight in ((motoring, weights.accelerating), (braking, -weights.braking)):
            a, b = pairs_in_sections(line, first, motoring, 2 * parameters.shift_s)
            events = self.first[first.trip[a]] + first.leg[a], self.first[motoring.trip[b]] + motoring.leg[b]
            lengths_s = first.length_s[a], motoring.length_s[b]
            rows = np.column_stack(
                [*events, motoring.start_s[b] - first.start_s[a], *lengths_s, np.full(len(a), weight)]
            )
            pairs.append(rows[: len(a) * (weight != 0)])
        self.pairs = np.vstack(pairs)
        bounds, platforms = [], defaultdict(list)  # then the least and most by which the second moves further
        for trip, begin in zip(working.trips, self.first.tolist(), strict=False):
            for i, leg in enumerate(trip.legs):
                platforms[leg].append(begin + i)
                bounds += [(begin + i - 1, begin + i, *dwell_changes_s(line, trip, i))] if i else []
        for a, b in (pair for events in platforms.values() for pair in pairwise(events)):
            low_s = min(math.ceil(line.min_headway_s - self.time_s[b] + self.time_s[a]), 0)
            bounds += [(a, b, low_s, 2 * parameters.shift_s)] if low_s > -2 * parameters.shift_s else []
        self.bounds = np.array(bounds, dtype=np.int64).reshape(-1, 4)


def _price_pair(
    programme: Programme, terms: list[tuple[int, float]], span_s: tuple[int, int], now_s: int, pair: list[int]
) -> None:
    """Adds the pair's weighted overlap. `terms` sum to how far its second phase moves against its first."""
    later_s, first_s, second_s, weight = pair
    corners_s = np.array([-second_s, 0, first_s - second_s, first_s]) - later_s
    at_s = np.unique(np.r_[span_s, corners_s.clip(*span_s)])
    costs = weight * overlap_s(at_s + later_s, first_s, second_s)
    if not np.ptp(costs):
        return
    bends = np.flatnonzero(np.diff(np.diff(costs) / np.diff(at_s)) < -1e-9) + 1
    choices, moves, placed = [], list[tuple[int, float]](), False
    for low, high in pairwise([0, *bends.tolist(), len(at_s) - 1]):
        own_s, here = at_s[low : high + 1], bool(not placed and now_s <= at_s[high])
        starts = [here * np.interp(now_s, own_s, unit) for unit in np.eye(len(own_s))]
        shares = [programme.variable(0, 1, start, cost) for start, cost in zip(starts, costs[low:], strict=False)]
        choices.append(programme.variable(0, 1, here, whole=True))
        programme.require([(choices[-1], -1), *((share, 1) for share in shares)], 0, 0)
        moves, placed = [*moves, *zip(shares, (-own_s).tolist(), strict=True)], placed or here
    programme.require([(choice, 1) for choice in choices], 1, 1)
    programme.require([*terms, *moves], 0, 0)


def _solve_window(day: _Departures, offsets_s: Ints, from_s: float, parameters: OverlapParameters, seed: int) -> bool:
    """Moves the departures in the window, each trip's later ones along with its last. Says whether that is optimal."""
    programme, shift_s = Programme(), parameters.shift_s
    free = np.flatnonzero((day.time_s >= from_s) & (day.time_s < from_s + parameters.window_s))
    if not len(free):
        return True
    variable = np.full(len(offsets_s), -1)
    for event in free.tolist():
        variable[event : day.first[day.trip[event] + 1]] = programme.variable(
            -shift_s, shift_s, offsets_s[event], whole=True
        )

    def between(a: int, b: int) -> tuple[list[tuple[int, float]], int]:
        """Returns how much further b moves than a, as variable terms and a part that is already fixed."""
        signs = ((a, -1), (b, 1))
        return [(int(variable[e]), sign) for e, sign in signs if variable[e] >= 0], sum(
            sign * int(offsets_s[e]) for e, sign in signs if variable[e] < 0
        )

    for a, b, low_s, high_s in day.bounds[np.ptp(variable[day.bounds[:, :2]], axis=1) > 0].tolist():
        terms, settled_s = between(a, b)
        programme.require(terms, low_s - settled_s, high_s - settled_s)
    begun = (day.time_s[day.pairs[:, :2]] < from_s + parameters.window_s).all(axis=1)
    for a, b, later_s, *rest in day.pairs[begun & (variable[day.pairs[:, :2]] >= 0).any(axis=1)].tolist():
        terms, settled_s = between(a, b)
        span_s = -shift_s * len(terms), shift_s * len(terms)
        _price_pair(programme, terms, span_s, offsets_s[b] - offsets_s[a] - settled_s, [later_s + settled_s, *rest])
    solution = programme.solve(parameters.most_nodes, seed)
    offsets_s[variable >= 0] = solution.values[variable[variable >= 0]].round()
    return solution.proven


@dataclass(frozen=True)
class OverlapResult:
    working: Working
    windows: int
    proven: int  # those that were solved to optimality


def search(
    line: Line, original: Working, weights: OverlapWeights, parameters: OverlapParameters, seed: int
) -> OverlapResult:
    day = _Departures(line, original, weights, parameters)
    offsets_s = np.zeros(len(day.time_s), dtype=np.int64)
    starts_s = np.arange(day.time_s.min(), day.time_s.max() + 1, min(parameters.step_s, parameters.window_s))
    proven = sum(_solve_window(day, offsets_s, from_s, parameters, seed) for from_s in starts_s)
    trips = tuple(
        moved(trip, own_s.repeat(2))
        for trip, own_s in zip(original.trips, np.split(offsets_s, day.first[1:-1]), strict=True)
    )
    return OverlapResult(Working(trips, original.drives), len(starts_s), proven)
