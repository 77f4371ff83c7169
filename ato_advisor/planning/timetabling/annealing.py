"""The timetable's broad shape, by simulated annealing on a quick stand-in for the load flow.

Each start is covered, and each braking absorbed, by the events of the other kind near it in time and place. The share
for a pair is a function of the time between them, times one of their two stations that comes from the load flow. An
event's worth saturates as it is covered. That is too rough to finish with, and quick enough to try millions of moves.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel, long_running
from ato_advisor.planning.dwells import LEAST_EXCESS_S, MOST_EXCESS_S, Dwells
from ato_advisor.planning.library import Library
from ato_advisor.planning.model import Model
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.timetabling.rules import Rules, room
from ato_advisor.power.network import build_network
from ato_advisor.power.series import Loads, solve_series, substation_w
from ato_advisor.railway.line import Line

_LAG_S = 100  # pairs further apart in time share nothing
_BLUR_S = 4.0  # for uncertain dwells, and for what live advice can still mend
_DRIFT_S = 25  # how far an event may wander before the lists of neighbours are made anew
_STAGES = 150
_MOVES_AN_EVENT = 1500
_MOST_MOVES = 10_000_000
_HOT, _COLD = 1.2, 0.006  # of the worth of one event: hot enough that whole trips slide past each other
_AT_STAKE = 0.5  # of a braking's energy: the rest is taken up by auxiliaries and by chance
_NOT_REGAINED = 0.45  # of extra traction energy, after the braking that it adds
_LEAST_REACH = 0.05
_OVERDUE_WEIGHT = 3.0  # a second late away costs this many of lateness, with the energy to win it back


class Pairing(NamedTuple):
    reach: Floats  # by the stations of a start and of a braking
    overlap: Floats  # by the arrival's time less the departure's, from -_LAG_S
    worth_j: float  # of an event that is wholly covered
    gap_j: Floats  # by event and change of the run or the dwell before it, from the most negative: what that costs
    trips: Ints  # indices, those of one direction together and in order


def _reach(model: Model, motoring_w: float) -> Floats:
    at_m = np.array([station.place_m() for station in model.line.stations])
    pairs = np.stack(np.meshgrid(at_m, at_m, indexing="ij"), axis=-1).ravel()
    first, tracks = np.arange(0, len(pairs) + 1, 2), np.tile([0.0, 1.0], len(pairs) // 2)
    network = build_network(replace(model.supply, inverters=(), storage=(), fixed_loads=()))
    alone, paired = (
        substation_w(
            network, solve_series(network, Loads(first, pairs, tracks, np.tile(asked_w, len(pairs) // 2)), np.zeros(0))
        ).sum(axis=1)
        for asked_w in ([motoring_w, 0.0], [motoring_w, -motoring_w])
    )
    return np.asarray(np.clip(1 - paired / alone, 0, 1).reshape(len(at_m), -1))


def dwell_costs_j(line: Line, dwells: Dwells, rules: Rules, prices: TimePrices) -> Floats:
    """Laid out as `Pairing.gap_j`. A shorter dwell boards no faster, so the train leaves late more often."""
    most_s = int(max(line.timetable.run_s, line.timetable.dwell_s))
    changes_s, costs_j = np.arange(-most_s, most_s + 1), np.zeros((len(rules.time_s), 2 * most_s + 1))
    overdue_s = (np.arange(LEAST_EXCESS_S, MOST_EXCESS_S + 1) - changes_s[:, None]).clip(0)
    for trip, first in zip(line.trips, rules.first.tolist(), strict=False):
        for i, station in enumerate(trip.stations[1:-1], 1):
            costs_j[first + 2 * i] = _OVERDUE_WEIGHT * prices.late_w * overdue_s @ dwells.chances(trip.track, station)
    return costs_j


def build_pairing(model: Model, library: Library, rules: Rules, dwells_j: Floats) -> Pairing:
    line, lags = model.line, np.arange(-_LAG_S, _LAG_S + 1)
    overlaps, braking_j, motoring_w = [], [], []
    for leg, run_s in line.run_s.items():
        runs, row = library[leg].runs, library[leg].row(0, run_s)
        extra_w = runs.power_w[row, : int(runs.time_s[row]) + 1].astype(np.float64) - line.train.auxiliary_w
        drawn_w, feeds_w = np.pad(extra_w.clip(0), 2 * _LAG_S), (-extra_w).clip(0)[-_LAG_S:]
        shared_j = [
            np.minimum(drawn_w[2 * _LAG_S + lag - len(feeds_w) :][: len(feeds_w)], feeds_w).sum() for lag in lags
        ]
        overlaps.append(np.array(shared_j) / max(feeds_w.sum(), 1.0))
        braking_j.append(feeds_w.sum())
        motoring_w.append(0.7 * drawn_w.max())
    blur = np.exp(-0.5 * (np.arange(-20, 21) / _BLUR_S) ** 2)
    overlap = np.convolve(np.mean(overlaps, axis=0), blur / blur.sum(), mode="same")
    overlap[[0, -1]] = 0.0  # which stands for all lags beyond
    gap_j, most_s = dwells_j.copy(), dwells_j.shape[1] // 2
    curves: dict[object, Floats] = {}
    for trip, first in zip(line.trips, rules.first.tolist(), strict=False):
        for i, leg in enumerate(trip.legs):
            if (key := (leg, trip.run_s(i), trip.train_type)) not in curves:
                profiles = library.of(trip.train_type)[leg]
                times_s = trip.run_s(i) + np.arange(-most_s, most_s + 1)
                # Late departures take a few seconds out of a run, and the last seconds are the dearest.
                curves[key] = _NOT_REGAINED * np.mean(
                    [[profiles.energy_j[profiles.row(0, time_s - late_s)] for time_s in times_s] for late_s in (0, 2)],
                    axis=0,
                )
            gap_j[first + 2 * i + 1] = curves[key]
    order = np.array(sorted(range(len(line.trips)), key=lambda i: line.trips[i].sign))
    return Pairing(
        _reach(model, float(np.median(motoring_w))),
        overlap / max(overlap.max(), 1e-9),
        _AT_STAKE * float(np.median(braking_j)),
        gap_j,
        order,
    )


class _Books(NamedTuple):
    """The state of the search, and room to work in."""

    offsets: Ints
    now_s: Ints
    cover: Floats  # by event: how much of it is covered, what that is worth, and what a little more would add
    first: Ints  # by event: where its neighbours start
    others: Ints
    reach: Floats
    chosen: Ints  # the events of a move
    undo: Floats  # rows of an event, and its row of `cover` before the move


@inner_kernel
def _worth(cover: float) -> float:
    return 0.5 * cover / math.sqrt(1.0 + cover * cover)


@inner_kernel
def _set_cover(cover: Floats, event: int, share: float) -> None:
    root = 1.0 / math.sqrt(1.0 + share * share)
    cover[event, 0], cover[event, 1], cover[event, 2] = share, 0.5 * share * root, 0.5 * root * root * root


@inner_kernel
def _share(overlap: Floats, now_s: Ints, event: int, other: int) -> float:
    lag = (now_s[event] - now_s[other]) * (2 * (event % 2) - 1)
    return overlap[lag + _LAG_S] if abs(lag) <= _LAG_S else 0.0


@inner_kernel
@long_running
def _neighbours(station: Ints, pairing: Pairing, books: _Books, order: Ints, lags_s: tuple[int, int]) -> int:
    """Lists for each event those of the other kind that it may come to share with, and fills `cover`.

    Returns how many there are, of which those that fit are listed.
    """
    _, now_s, cover, first, others, reach, rank, _ = books
    (low, high), count, filled = lags_s, len(now_s), 0
    for i in range(count):
        rank[order[i]] = i
    for event in range(count):
        since_s, until_s = (-high, -low) if event % 2 else (low, high)
        own, i = 0.0, rank[event]
        while i > 0 and now_s[order[i - 1]] >= now_s[event] + since_s:
            i -= 1
        while i < count and now_s[order[i]] <= now_s[event] + until_s:
            other = order[i]
            i += 1
            start, braking = (other, event) if event % 2 else (event, other)
            near = pairing.reach[station[start], station[braking]] * ((event + other) % 2)
            if near > _LEAST_REACH and now_s[other] >= now_s[event] + since_s and abs(event - other) != 1:
                if filled < len(others):
                    others[filled], reach[filled] = other, near
                own += near * _share(pairing.overlap, now_s, event, other)
                filled += 1
        _set_cover(cover, event, own)
        first[event + 1] = filled
    return filled


@inner_kernel
def _covered(books: _Books, noted: int, event: int, change: float) -> float:
    """Changes an event's cover, noting how to undo that. Returns the gain."""
    cover, undo = books.cover, books.undo
    before = cover[event, 1]
    undo[noted, 0], undo[noted, 1], undo[noted, 2], undo[noted, 3] = event, cover[event, 0], before, cover[event, 2]
    _set_cover(cover, event, cover[event, 0] + change)
    return cover[event, 1] - before  # type: ignore[no-any-return]


@inner_kernel
def _change(overlap: Floats, lag_s: int, step_s: int) -> float:
    # Unsigned, a lag on either side of the table is past its end.
    before, after = np.uint64(lag_s + _LAG_S), np.uint64(lag_s + _LAG_S + step_s)
    return overlap[min(after, np.uint64(2 * _LAG_S))] - overlap[min(before, np.uint64(2 * _LAG_S))]  # type: ignore[no-any-return]


@inner_kernel
def _most_gain(overlap: Floats, books: _Books, count: int, step: int) -> float:
    """Of moving the chosen events of one trip. Worth saturates, so its tangent bounds it; most moves end here."""
    _, now_s, cover, first, others, reach, chosen, _ = books
    gain = 0.0
    for i in range(count):
        event, own = chosen[i], 0.0
        sign, time_s = 2 * (event & 1) - 1, now_s[event]
        for n in range(np.uint64(first[event]), np.uint64(first[event + 1])):
            other = np.uint64(others[n])
            change = reach[n] * _change(overlap, (time_s - now_s[other]) * sign, step * sign)
            gain, own = gain + change * cover[other, 2], own + change
        gain += _worth(cover[event, 0] + own) - cover[event, 1]
    return gain


@inner_kernel
@long_running
def _stage(rules: Rules, pairing: Pairing, books: _Books, heat: float, dice: Floats) -> None:
    """Tries one move for each row of `dice`: some of a trip's events, a whole trip, or a few trips in a row."""
    trip_first, _, _, span, gap, link_first, links = rules
    overlap, gap_j, trips = pairing.overlap, pairing.gap_j, pairing.trips
    middle = gap_j.shape[1] // 2
    offsets, now_s, cover, first, others, reach, chosen, undo = books
    for roll in range(len(dice)):
        place = int(dice[roll, 0] * len(trips))
        begin, end = trip_first[trips[place]], trip_first[trips[place] + 1]
        kind, size = dice[roll, 1], 2.0 * dice[roll, 2] - 1.0
        count, gain = 0, 0.0
        if kind < 0.8 and end - begin > 2:
            low = begin + 1 + int(dice[roll, 3] * (end - begin - 2))
            high = min(low + 1 + int((kind / 0.8) ** 2 * 8), end - 1)
            step = int(size * 5) + (1 if size > 0 else -1)
            before, after = offsets[low] - offsets[low - 1], offsets[high] - offsets[high - 1]
            if not (gap[low, 0] <= before + step <= gap[low, 1] and gap[high, 0] <= after - step <= gap[high, 1]):
                continue
            running = step * (low % 2 - high % 2)
            for event in range(begin + 1, end, 2):
                running += offsets[event] - offsets[event - 1]
            if running > 0:
                continue
            gain += (gap_j[low, middle + before] - gap_j[low, middle + before + step]) / pairing.worth_j
            gain += (gap_j[high, middle + after] - gap_j[high, middle + after - step]) / pairing.worth_j
            for event in range(low, high):
                chosen[count], count = event, count + 1
        else:
            step = int(size * abs(size) * 30) + (1 if size > 0 else -1)
            for at in range(place, min(place + (1 if kind < 0.97 else 2 + int(dice[roll, 3] * 6)), len(trips))):
                for event in range(trip_first[trips[at]], trip_first[trips[at] + 1]):
                    chosen[count], count = event, count + 1
        for i in range(count):
            offsets[chosen[i]] += step
        allowed, noted = True, 0
        for i in range(count):
            least, most = room(span, link_first, links, offsets, chosen[i])
            if not least <= offsets[chosen[i]] <= most:
                allowed = False
                break
        least_gain = heat * math.log(dice[roll, 4] + 1e-12) if allowed else 0.0
        allowed = allowed and (kind >= 0.97 or gain + _most_gain(overlap, books, count, step) > least_gain)
        for i in range(count if allowed else 0):
            event, own = chosen[i], 0.0
            sign = 2 * (event % 2) - 1
            for n in range(first[event], first[event + 1]):
                change = reach[n] * _change(overlap, (now_s[event] - now_s[others[n]]) * sign, step * sign)
                gain += _covered(books, noted, others[n], change)
                own, noted = own + change, noted + 1
            gain += _covered(books, noted, event, own)
            now_s[event], noted = now_s[event] + step, noted + 1
        if not (allowed and gain > least_gain):
            for i in range(noted - 1, -1, -1):
                for part in range(3):
                    cover[int(undo[i, 0]), part] = undo[i, 1 + part]
            for i in range(count):
                offsets[chosen[i]] -= step
                now_s[chosen[i]] -= step if allowed else 0


def anneal(model: Model, library: Library, rules: Rules, dwells_j: Floats) -> Ints:
    """Offsets for every event, within the rules. The same line always gives the same ones."""
    pairing = build_pairing(model, library, rules, dwells_j)
    offsets, now_s = np.zeros(len(rules.time_s), dtype=np.int64), rules.time_s.round().astype(np.int64)
    if pairing.worth_j < 1e3 or not (pairing.overlap > 0.02).any():  # no electric brake
        return offsets
    random = np.random.default_rng(0)
    moves = int(min(_MOVES_AN_EVENT * len(offsets), _MOST_MOVES) / _STAGES)
    useful, events = np.flatnonzero(pairing.overlap > 0.02), len(offsets)
    lags_s = int(useful[0]) - _LAG_S - _DRIFT_S, int(useful[-1]) - _LAG_S + _DRIFT_S

    def with_room(pairs: int) -> _Books:
        first, others, chosen = (np.zeros(size, dtype=np.int64) for size in (events + 1, pairs, events))
        cover, undo = np.empty((events, 3)), np.empty((pairs + events, 4))
        return _Books(offsets, now_s, cover, first, others, np.empty(pairs), chosen, undo)

    books = with_room(0)
    for heat in np.geomspace(_HOT, _COLD, _STAGES):
        order = np.argsort(now_s, kind="stable")
        while (pairs := _neighbours(rules.station, pairing, books, order, lags_s)) > len(books.others):
            books = with_room(2 * pairs)
        _stage(rules, pairing, books, heat, random.random((moves, 5)))
    return offsets
