"""A trip's best times against the real load flow of all the others, allowing for what live advice will make of them."""

from collections.abc import Sequence

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, kernel, long_running
from ato_advisor.planning.dayplan import Day, room_of
from ato_advisor.planning.dwells import LEAST_EXCESS_S, Dwells
from ato_advisor.planning.library import Library
from ato_advisor.planning.policy import DEPARTURES, TimePrices, lateness_j
from ato_advisor.planning.timetabling.rules import Rules, moved, room
from ato_advisor.railway.line import LiveTolerances
from ato_advisor.railway.timetable import Trip

STEP_S = 10  # the furthest that an event moves at once
_CHOICES = 2 * STEP_S + 1
_READINESS = 20  # seconds of it that are told apart
_USUALLY_LATE_S = 1
KNOCK_ON = 0.6  # what a later arrival costs the rest of the trip, as a share of its own lateness


@kernel
@long_running
def _leg_costs(
    costs_j: Floats, time_s: Floats, planned_s: float, ready: Floats, prices: TimePrices, live: tuple[float, ...]
) -> tuple[Floats, Floats]:
    """The expected cost of a leg, by the moves of its departure and its arrival; and by a change of the dwell before.

    Column 0 of `costs_j` is -STEP_S. `ready` has a row for each change of the dwell, from -2 * STEP_S.
    """
    hold_s, early_s, late_s = live
    starts = _CHOICES + _READINESS + int(hold_s)
    starts = min(starts, costs_j.shape[1])
    longest = int(time_s.max()) + 2
    cheapest = np.full((longest, starts), np.inf)
    for run in range(len(time_s)):
        took = round(time_s[run])
        for d in range(starts):
            cheapest[took, d] = min(cheapest[took, d], costs_j[run, d] + prices.run_w * time_s[run])
    expected, best = np.empty((_CHOICES, _CHOICES)), np.empty(starts)
    by_dwell = np.zeros(len(ready))
    for arrival in range(_CHOICES):
        for d in range(starts):
            least, usual = np.inf, round(planned_s) + arrival - d
            for took in range(
                max(min(usual - int(early_s), longest - 3), round(time_s[0])),
                max(min(usual + int(late_s), longest - 1), round(time_s[0])) + 1,
            ):
                offset_s = float(took - usual)
                knock_on_j = KNOCK_ON * prices.late_w * max(offset_s + 5.0, 0.0)
                least = min(least, cheapest[took, d] + lateness_j(offset_s, prices.late_w) + knock_on_j)
            best[d] = least
        for departure in range(_CHOICES):
            total, least = 0.0, np.inf
            for r in range(max(_READINESS - 1, int(hold_s)), -1, -1):
                here = best[min(departure + r, starts - 1)]
                least = min(least, here) if r < hold_s else here
                if r < _READINESS:
                    total += ready[2 * STEP_S, r] * min(least, 1e12)
                    for change in range(len(ready) if departure == arrival == STEP_S else 0):
                        by_dwell[change] += (ready[change, r] - ready[2 * STEP_S, r]) * min(least, 1e12)
            expected[departure, arrival] = total
    return expected, by_dwell


@kernel
@long_running
def _best_moves(rules: Rules, offsets: Ints, begin: int, legs_j: Floats, dwells_j: Floats, run_w: float) -> Ints:
    """The cheapest chain of moves that ends as far moved as it starts. `run_w` prices the planned running time."""
    events = 2 * len(legs_j)
    # By event, its move, and the first event's move: all of those are followed side by side.
    cost, came_from = np.full((events, _CHOICES, _CHOICES), np.inf), np.zeros((events, _CHOICES, _CHOICES), np.int64)
    for i in range(events):
        low, high = room(rules.span, rules.link_first, rules.links, offsets, begin + i)
        own, (least, most) = offsets[begin + i], rules.gap[begin + i]
        for now in range(max(low - own + STEP_S, 0), min(high - own + STEP_S + 1, _CHOICES)):
            if i == 0:
                cost[0, now, now] = 0.0
                continue
            gap, best_j, best = now + own - offsets[begin + i - 1], cost[i, now], came_from[i, now]
            for before in range(max(gap - most, 0), min(gap - least + 1, _CHOICES)):
                step_j, so_far_j = 1e3 * abs(now - STEP_S), cost[i - 1, before]
                if i % 2:
                    step_j += legs_j[i // 2, before, now] + run_w * (now - before)
                else:
                    step_j += dwells_j[i // 2, 2 * STEP_S + now - before]
                for start in range(_CHOICES):
                    total = so_far_j[start] + step_j
                    best[start] = before if total < best_j[start] else best[start]
                    best_j[start] = min(total, best_j[start])
    moves, least_j = np.zeros(events, np.int64), np.inf
    for start in range(_CHOICES):
        if cost[events - 1, start, start] < least_j:
            least_j, now = cost[events - 1, start, start], start
            for i in range(events - 1, -1, -1):
                moves[i], now = now - STEP_S, came_from[i, now, start]
    return moves


def best_moves(rules: Rules, offsets: Ints, begin: int, costs: tuple[Floats, Floats], price_w: float) -> Ints:
    """Of the trip whose first event is `begin`. `price_w` is about what a second of running saves, or more.

    Dwell is not traded away for running time: the trip's total is priced until it is no more than published.
    """
    own, low_w, high_w = offsets[begin : begin + 2 * len(costs[0])], 0.0, 16 * price_w
    moves = np.zeros_like(own)
    for _ in range(8):
        run_w = (low_w + high_w) / 2 if low_w else high_w / 4
        trial = _best_moves(rules, offsets, begin, *costs, run_w)
        extra_s = (own + trial)[1::2].sum() - (own + trial)[::2].sum()
        if extra_s > 0:
            low_w = run_w
        else:
            high_w, moves = run_w, trial
            if extra_s == 0:
                break
    return moves


def from_new_departures(costs_j: list[Floats], moves: Ints) -> list[Floats]:
    """Of costs that start STEP_S before each departure."""
    pairs = zip(costs_j, moves[::2].tolist(), strict=True)
    return [cost_j[:, STEP_S + move :][:, :DEPARTURES].copy() for cost_j, move in pairs]


class MoveCosts:
    """What each leg of a trip costs by the moves of its departure and arrival, and by a change of the dwell before.

    It is given what each run costs at each departure, from STEP_S before the planned one.
    """

    def __init__(self, dwells: Dwells, start_lags_s: Sequence[int]) -> None:
        self._dwells, self._start_lags_s = dwells, start_lags_s
        self._readiness: dict[tuple[int, int, int], Floats] = {}

    def _ready(self, trip: Trip, stop: int) -> Floats:
        """The chance of each delay in moving off, by change of the dwell before."""
        late_s = round(trip.boarding_s(stop) - trip.dwell_s(stop)) + (_USUALLY_LATE_S if stop else 0)
        if (key := (trip.track, trip.stations[stop], late_s)) not in self._readiness:
            chances, changes_s = self._dwells.chances(*key[:2]), np.arange(-2 * STEP_S, 2 * STEP_S + 1)
            ready_s = np.arange(len(chances)) + LEAST_EXCESS_S + late_s - changes_s[:, None]
            moving_s = (np.minimum(ready_s.clip(0) + lag_s, _READINESS - 1) for lag_s in self._start_lags_s)
            by_lag = [[np.bincount(row, chances, _READINESS) for row in rows] for rows in moving_s]
            self._readiness[key] = np.mean(by_lag, axis=0)
        return self._readiness[key]

    def delays(self, trip: Trip, stop: int) -> Floats:
        """The chance of each whole second of delay in moving off."""
        return np.asarray(self._ready(trip, stop)[2 * STEP_S])

    def advised(
        self, trip: Trip, offer: Library, costs_j: list[Floats], prices: TimePrices, live: LiveTolerances
    ) -> tuple[Floats, Floats]:
        """For a train that is then given its best departure and run."""
        limits = float(live.hold_s), float(live.early_s), float(live.late_s)
        found = [
            _leg_costs(costs_j[i], offer[leg].runs.time_s, float(trip.run_s(i)), self._ready(trip, i), prices, limits)
            for i, leg in enumerate(trip.legs)
        ]
        return np.array([leg_j for leg_j, _ in found]), np.array([dwell_j for _, dwell_j in found])

    def to_time(self, trip: Trip, offer: Library, costs_j: list[Floats], prices: TimePrices) -> tuple[Floats, Floats]:
        """For a train that leaves when it is ready, and takes the run that `offer` has for the time in hand."""
        departure, arrival, delay = np.ix_(range(_CHOICES), range(_CHOICES), range(_READINESS))
        legs_j, dwells_j = [], []
        for i, leg in enumerate(trip.legs):
            runs, ready = offer[leg].runs, self._ready(trip, i)
            spare_s = round(trip.run_s(i)) + arrival - departure - delay
            rows = runs.nearest[0].take(spare_s, mode="clip")
            late_s = np.maximum(runs.time_s[rows] - spare_s, 0.0)
            cost_j = np.minimum(costs_j[i][rows, departure + delay], 1e12) + prices.run_w * runs.time_s[rows]
            cost_j += (1 + KNOCK_ON) * prices.late_w * late_s
            legs_j.append(cost_j @ ready[2 * STEP_S])
            dwells_j.append((ready - ready[2 * STEP_S]) @ cost_j[STEP_S, STEP_S])
        return np.array(legs_j), np.array(dwells_j)


class Retimer:
    def __init__(self, day: Day, rules: Rules, offsets: Ints, first: TimePrices) -> None:
        self.day, self.rules, self.offsets = day, rules, offsets
        self._least_price_w = sum(first)  # where the service leaves room, prices fall far below what a second saves
        self._costs = MoveCosts(day.dwells, day.start_lags_s)

    def __call__(self, index: int, costs_j: list[Floats], prices: TimePrices) -> list[Floats]:
        """Moves the trip.

        Takes its costs from STEP_S before each departure, and returns them from the new departure.
        """
        day, (begin, end) = self.day, self.rules.first[index : index + 2].tolist()
        costs = self._costs.advised(day.trips[index], day.offer(index), costs_j, prices, room_of(day.line))
        moves = best_moves(self.rules, self.offsets, begin, costs, max(sum(prices), self._least_price_w))
        self.offsets[begin:end] += moves
        day.retime(index, moved(day.line.trips[index], self.offsets[begin:end]))
        return from_new_departures(costs_j, moves)
