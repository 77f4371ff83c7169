"""A trip's best times against the real load flow of all the others, allowing for what live advice will make of them."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, kernel, long_running
from ato_advisor.planning.dayplan import Day, room_of
from ato_advisor.planning.dwells import LEAST_EXCESS_S
from ato_advisor.planning.policy import DEPARTURES, TimePrices, lateness_j
from ato_advisor.planning.timetabling.rules import Rules, moved, room

STEP_S = 10  # the furthest that an event moves at once
_CHOICES = 2 * STEP_S + 1
_READINESS = 20  # seconds of it that are told apart
_USUALLY_LATE_S = 1
_KNOCK_ON = 0.6  # what a later arrival costs the rest of the trip, as a share of its own lateness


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
                knock_on_j = _KNOCK_ON * prices.late_w * max(offset_s + 5.0, 0.0)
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


class Retimer:
    def __init__(self, day: Day, rules: Rules, offsets: Ints, first: TimePrices) -> None:
        self.day, self.rules, self.offsets = day, rules, offsets
        self._least_price_w = sum(first)  # where the service leaves room, prices fall far below what a second saves
        self._readiness: dict[tuple[int, int, int], Floats] = {}

    def _ready(self, track: int, station: int, late_s: int) -> Floats:
        """The chance of each readiness, by change of the dwell before."""
        if (track, station, late_s) not in self._readiness:
            chances, changes_s = self.day.dwells.chances(track, station), np.arange(-2 * STEP_S, 2 * STEP_S + 1)
            ready_s = np.arange(len(chances)) + LEAST_EXCESS_S + late_s - changes_s[:, None]
            rows = [np.bincount(row, chances, _READINESS) for row in ready_s.clip(0, _READINESS - 1)]
            self._readiness[track, station, late_s] = np.array(rows, dtype=np.float64)
        return self._readiness[track, station, late_s]

    def _legs_j(self, index: int, costs_j: list[Floats], prices: TimePrices) -> tuple[Floats, Floats]:
        trip, live, legs_j = self.day.trips[index], room_of(self.day.line), []
        limits = (float(live.hold_s), float(live.early_s), float(live.late_s))
        for i, leg in enumerate(trip.legs):
            late_s = round(trip.boarding_s(i) - trip.dwell_s(i)) + (_USUALLY_LATE_S if i else 0)
            ready, time_s = self._ready(trip.track, leg[0], late_s), self.day.offer(index)[leg].runs.time_s
            legs_j.append(_leg_costs(costs_j[i], time_s, float(trip.run_s(i)), ready, prices, limits))
        return np.array([leg_j for leg_j, _ in legs_j]), np.array([dwell_j for _, dwell_j in legs_j])

    def __call__(self, index: int, costs_j: list[Floats], prices: TimePrices) -> list[Floats]:
        """Moves the trip.

        Takes its costs from STEP_S before each departure, and returns them from the new departure.
        """
        begin, end = self.rules.first[index : index + 2].tolist()
        own, (legs_j, dwells_j) = self.offsets[begin:end], self._legs_j(index, costs_j, prices)
        moves = np.zeros(end - begin, dtype=np.int64)
        # Dwell is not traded away for running time: the trip's total is priced until it is no more than published.
        low_w, high_w = 0.0, 16 * max(sum(prices), self._least_price_w)
        for _ in range(8):
            run_w = (low_w + high_w) / 2 if low_w else high_w / 4
            trial = _best_moves(self.rules, self.offsets, begin, legs_j, dwells_j, run_w)
            extra_s = (own + trial)[1::2].sum() - (own + trial)[::2].sum()
            if extra_s > 0:
                low_w = run_w
            else:
                high_w, moves = run_w, trial
                if extra_s == 0:
                    break
        own += moves
        self.day.retime(index, moved(self.day.line.trips[index], own))
        return [
            cost_j[:, STEP_S + move :][:, :DEPARTURES].copy()
            for cost_j, move in zip(costs_j, moves[::2].tolist(), strict=True)
        ]
