"""Places a train that logs its speed but no position.

The integral of speed gives the distances between its stands. The Viterbi algorithm finds the stations whose legs
have those lengths, and the positions between two of them are scaled to fit.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.layout import Route, chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP
from ato_advisor.runtime.errors import refuse
from sim_harness.replay.intake import Intake, Sample

_AT_REST_MPS, _SAME_STAND_M = 0.15, 20.0
_ODOMETER_ERROR, _STOPPING_ERROR_M = 0.015, 8.0  # standard deviations
_MOST_SKIPPED = 2  # stands at signals in a leg, or stations that it runs through
_SHUNT_M = 400.0  # the longest move in turning back
# Costs are negative logarithms of probabilities.
_AT_A_SIGNAL, _RUNS_THROUGH, _TURNS_SHORT, _UNEXPLAINED, _SHUNTS, _CLEARLY_WORSE = 3.0, 4.0, 4.0, 9.0, 1.0, 2.0


class _MatchedLeg(NamedTuple):
    first: int  # these two number stands
    last: int
    leaves: int  # these two number stopping marks
    reaches: int


class _Marks:
    """The stopping marks of each route in each direction, in running order."""

    def __init__(self, line: Line) -> None:
        ways = [(route, sign) for route in line.layout.routes for sign in (UP, DOWN)]
        stops = [(n, station) for n, (route, sign) in enumerate(ways) for station in line.stops.on(route, sign)]
        self.way = np.array([n for n, _ in stops])
        self.routes: list[Route] = [ways[n][0] for n, _ in stops]
        self.signs = np.array([ways[n][1] for n, _ in stops])
        self.at_m = np.array([line.stop_m(station, ways[n][1]) for n, station in stops])
        ids = np.array([line.stations[station].id for _, station in stops])
        at_the_end = np.append(np.diff(self.way) > 0, True)
        self.turning: Floats = np.where(at_the_end, 0.0, _TURNS_SHORT)
        self.train_m = line.train.length_m  # by which the next leg is shorter if it changes ends in the platform
        turns = np.not_equal.outer(self.signs, self.signs) * self.turning[:, None]
        # From the mark that a train reached to the one that it leaves.
        self.changes: Floats = np.where(np.equal.outer(ids, ids), turns, np.inf)

    def lengths_m(self, legs: int) -> Floats:
        """From each mark to the one so many legs on; infinite if there is none."""
        return np.where(np.roll(self.way, -legs) == self.way, np.roll(self.at_m, -legs) - self.at_m, np.inf)


def _viterbi(stands_m: Floats, signs: Ints, marks: _Marks) -> tuple[float, list[_MatchedLeg]]:
    """The least cost, and its legs. `signs` are the log's own directions, or 0."""
    count, every = len(marks.way), np.arange(len(marks.way))
    cost = np.full((len(stands_m), count), np.inf)  # of having reached each mark at each stand
    came = np.zeros((len(stands_m), count, 3), dtype=np.int64)  # the stand before, the mark reached, the mark left
    cost[0] = 0.0

    def offer(stand: int, costs: Floats, origins: Ints) -> None:
        better = costs < cost[stand]
        cost[stand, better], came[stand, better] = costs[better], origins[better]

    for first in range(len(stands_m) - 1):
        lost = np.tile([first, cost[first].argmin(), -1], (count, 1))
        offer(first + 1, np.full(count, cost[first].min() + _UNEXPLAINED), lost)
        if stands_m[first + 1] - stands_m[first] < _SHUNT_M:
            stays = np.column_stack([np.full(count, first), every, np.full(count, -1)])
            offer(first + 1, cost[first] + _SHUNTS + marks.turning, stays)
        changed = cost[first][:, None] + marks.changes
        leaving = np.where(marks.signs == -signs[first], np.inf, changed.min(axis=0))
        origins = np.column_stack([np.full(count, first), changed.argmin(axis=0), every])
        spared_m = marks.train_m * ((marks.signs[origins[:, 1]] != marks.signs) | (first == 0))
        for last in range(first + 1, min(first + 2 + _MOST_SKIPPED, len(stands_m))):
            gone_m = stands_m[last] - stands_m[first]
            for legs in range(1, 2 + _MOST_SKIPPED):
                off_m = np.abs(marks.lengths_m(legs) - gone_m - [0 * spared_m, spared_m]).min(axis=0)
                misfit = off_m / math.hypot(_ODOMETER_ERROR * gone_m, _STOPPING_ERROR_M)
                costs = leaving + misfit**2 / 2 + _AT_A_SIGNAL * (last - first - 1) + _RUNS_THROUGH * (legs - 1)
                offer(last, np.roll(costs, legs), np.roll(origins, legs, axis=0))
    found, stand, mark = [], len(stands_m) - 1, int(cost[-1].argmin())
    while stand:
        before, reached, left = came[stand, mark].tolist()
        found += [_MatchedLeg(before, stand, left, mark)] * (left >= 0)
        stand, mark = before, reached
    return float(cost[-1].min()), found[::-1]


def _placed(samples: list[Sample], line: Line, marks: _Marks, intake: Intake) -> list[Sample]:
    """Of one train, by rising time. Empty if its stands do not fit the stations."""
    time_s, speed_mps = np.array([(s.time_s, abs(s.speed_mps)) for s in samples]).T
    gone_m = np.append(0.0, np.diff(time_s) * (speed_mps[1:] + speed_mps[:-1]) / 2).cumsum()
    at_rest = np.flatnonzero(speed_mps <= _AT_REST_MPS)
    stands = np.split(at_rest, np.flatnonzero(np.diff(gone_m[at_rest]) > _SAME_STAND_M) + 1)
    if len(stands) < 2:
        return []
    stands_m = gone_m[[rows[-1] for rows in stands]]
    signs = np.array([samples[min(rows[-1] + 1, len(samples) - 1)].sign for rows in stands])
    cost, legs = _viterbi(stands_m, signs, marks)
    # With enough signals and skipped stops any distances would fit, so most legs have to be plain ones.
    plain = (leg for leg in legs if leg.last - leg.first == leg.reaches - leg.leaves == 1)
    if sum(stands_m[leg.last] - stands_m[leg.first] for leg in plain) < np.ptp(stands_m) / 2:
        return []
    if not signs[legs[0].first]:
        signs[legs[0].first] = -marks.signs[legs[0].leaves]
        if _viterbi(stands_m, signs, marks)[0] < cost + _CLEARLY_WORSE:
            intake.notes.warn("Its stops would fit the line as well the other way; add a column direction, up or down.")
    placed, sign = {}, 0
    for first, last, leaves, reaches in legs:
        rows = np.arange(stands[first][0], stands[last][-1] + 1)
        ends_m, turned, sign = marks.at_m[[leaves, reaches]], marks.signs[leaves] != sign, marks.signs[leaves]
        if turned and np.ptp(ends_m) - (stands_m[last] - stands_m[first]) > marks.train_m / 2:
            ends_m[0] += marks.train_m
        at_m = sign * np.interp(gone_m[rows], stands_m[[first, last]], ends_m)
        for row, place_m in zip(rows.tolist(), marks.routes[leaves].places_m(at_m).tolist(), strict=True):
            position_m, branch = line.mirrored_m(chainage_m(place_m)), line.layout.branch_name(place_m) or ""
            placed[row] = samples[row]._replace(position_m=position_m, branch=branch)
    return list(placed.values())


def with_positions(samples: Iterable[Sample], line: Line, path: Path, intake: Intake) -> Iterator[Sample]:
    """As they are, unless none of them says where it is."""
    stream, held = iter(samples), []
    for sample in stream:
        held.append(sample)
        if sample.stop or math.isfinite(sample.position_m) or math.isfinite(sample.lat):
            yield from held
            yield from stream
            return
    by_train, marks = defaultdict(list), _Marks(line)
    for sample in sorted((s for s in held if math.isfinite(s.speed_mps)), key=lambda s: s.time_s):
        by_train[sample.train_id].append(sample)
    placed = [sample for own in by_train.values() for sample in _placed(own, line, marks, intake)]
    if by_train and not placed:
        raise refuse(
            path,
            "",
            f"has neither position_m nor lat and lon, and by its speeds the distances between its stops are not those "
            f"of {line.id}; name yours with --column position_m=HEADER, or give the speed's unit, as in speed_kmh",
        )
    if placed:
        intake.dropped["no position, and not between two stations that its speeds show"] += len(held) - len(placed)
        intake.notes.warn("It has no positions, so they are the integral of speed, fitted to the stations.", False)
    yield from placed or held
