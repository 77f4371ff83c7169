"""Assigns vehicles to trips once the diagrams no longer hold, by renumbering, cancelling and turning short."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ato_advisor.railway.line import Line
from sim_harness.plant.diagrams import LONGEST_LAYOVER_S, Turn
from sim_harness.plant.fleet import Runner
from sim_harness.plant.platforms import Platform

_MISSED = 0.75  # a vehicle this share of a headway late for a trip takes the next one
_LAST_TRIP_WAITS_S = 300.0  # how long a trip waits for a vehicle, if no later trip needs the platform
_LATE_S = 120.0  # a train is turned short only to save its next trip from being this late


def _cut(runner: Runner, first: int, last: int) -> None:
    """Keeps the stops of its trip from `first` to `last`."""
    trip, draw, stops = runner.trip, runner.draw, slice(first, last + 1)
    runner.trip = replace(
        trip,
        stations=trip.stations[stops],
        arrival_s=trip.arrival_s[stops],
        departure_s=(*trip.departure_s[first:last], trip.arrival_s[last]),
        published_dwell_s=trip.published_dwell_s and trip.published_dwell_s[stops],
    )
    runner.draw = replace(draw, needs_s=draw.needs_s[stops], legs=draw.legs[first:last])


class TripDispatcher:
    """Reassigns vehicles. `queues` orders the trips at their first platform, and `inbound` has the trip before each.

    Round a loop, vehicles run on with no terminus to wait in, so there they keep their diagrams.
    """

    def __init__(
        self,
        line: Line,
        runners: Sequence[Runner],
        queues: Mapping[Platform, deque[int]],
        inbound: Mapping[int, Runner],
    ) -> None:
        self._line, self._runners, self._queues, self._inbound = line, runners, queues, inbound
        self._open: dict[Platform, list[Runner]] = defaultdict(list)  # the trips that wait for a vehicle to arrive
        if not line.layout.loop_m:
            for platform, queue in queues.items():
                self._open[platform] = [runners[i] for i in queue if i in inbound]

    def _lost_its_vehicle(self, runner: Runner) -> bool:
        inbound = self._inbound[runner.index]
        return inbound.cancelled or inbound.finished

    def _cancel(self, runner: Runner) -> None:
        platform, runner.cancelled = self._line.platform(runner.trip, 0), True
        self._open[platform].remove(runner)
        self._queues[platform].remove(runner.index)

    def _assign(self, done: Runner, coming: Runner, turn: Turn) -> None:
        self._open[self._line.platform(coming.trip, 0)].remove(coming)
        done.turn, coming.id = turn, done.id

    def cancel_overdue(self, now_s: float) -> None:
        """Cancels a trip that no vehicle is coming for, once the next trip needs its platform."""
        for platform, waiting in self._open.items():
            if waiting and waiting[0].trip.departure_s[0] < now_s and self._lost_its_vehicle(first := waiting[0]):
                queue = self._queues[platform]
                until_s, after = first.trip.departure_s[0] + _LAST_TRIP_WAITS_S, queue.index(first.index) + 1
                if now_s >= (self._runners[queue[after]].trip.arrival_s[0] if after < len(queue) else until_s):
                    self._cancel(first)

    def reassign(self, done: Runner, renumbers: bool) -> None:
        """Gives a vehicle that has ended its trip the first open one. With `renumbers` it skips those it has missed."""
        if done.turn is None or done.turned_short or self._line.layout.loop_m:
            return
        planned, leave_s = self._runners[done.turn.to], done.arrived_s + self._line.min_turnaround_s
        platform, planned_s = self._line.platform(planned.trip, 0), planned.trip.departure_s[0]
        candidates = [
            runner
            for runner in self._open[platform]
            if runner.trip.train_type == done.trip.train_type
            and (runner.trip.departure_s[0] >= planned_s or self._lost_its_vehicle(runner))
        ]
        while len(candidates) > 1:
            first_s, next_s = (runner.trip.departure_s[0] for runner in candidates[:2])
            if leave_s <= first_s + _MISSED * (next_s - first_s) or not (renumbers or first_s < planned_s):
                break
            self._cancel(candidates.pop(0))
        coming = candidates[0] if candidates else None
        if coming is planned:
            self._assign(done, planned, done.turn)
        elif coming is None or coming.trip.departure_s[0] - done.arrived_s > LONGEST_LAYOVER_S:
            done.turn = None
        else:
            is_next = self._queues[platform][0] == coming.index
            self._assign(done, coming, Turn(coming.index, "platform" if is_next else "siding"))

    def turn_short(self, runner: Runner, delay_s: float) -> None:
        """Turns a train one stop before its terminus, if it would be late for its next trip and can join that there."""
        line, trip, coming = self._line, runner.trip, self._runners[runner.turn.to] if runner.turn else None
        if coming is None or coming not in self._open[line.platform(coming.trip, 0)] or len(coming.trip.stations) < 3:
            return
        back, turning_s = coming.trip, delay_s + line.min_turnaround_s
        if (
            line.platform(back, 1) == (line.platform(trip, -2)[0], -trip.sign)
            and trip.arrival_s[-1] + turning_s > back.departure_s[0] + _LATE_S
            and trip.arrival_s[-2] + turning_s < back.departure_s[1] + _LATE_S
        ):
            self._assign(runner, coming, Turn(coming.index, "siding"))
            self._queues[line.platform(back, 0)].remove(coming.index)
            _cut(runner, 0, len(trip.stations) - 2)
            _cut(coming, 1, len(back.stations) - 1)
            runner.turned_short = True
            queue = self._queues[line.platform(coming.trip, 0)]
            queue.insert(sum(self._runners[i].trip.arrival_s[0] < back.arrival_s[1] for i in queue), coming.index)
