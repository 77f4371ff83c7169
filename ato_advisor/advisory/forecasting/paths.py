"""Lays out what every train is expected to do over the coming minutes. Paths are redrawn only when they are stale."""

import math
from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.tracking.roster import TripKey
from ato_advisor.advisory.tracking.train import Duty, Movement, TrainState
from ato_advisor.advisory.world import World
from ato_advisor.motion.drive import DISTANCE_M, POWER_W
from ato_advisor.numeric import Floats, Ints
from ato_advisor.planning.policy import choice_of, eco_policy
from ato_advisor.planning.traffic import FUTURES, Traffic, empty_traffic, lay_run, lay_wait
from ato_advisor.railway.timetable import track_of

HORIZON_S = 300
_PATH_S = 440
_REDRAW_S = 60.0
_REDRAW_WAITING_S = 2.0  # for a train that is late leaving, whose path depends on the time itself
_EXPECT_S = 10.0  # how often the timetable is searched for trips that are about to start
_AGEING_S = 10
_MEDIAN = -1


@dataclass(slots=True)
class _Slot:
    row: int
    fresh_until_s: list[float]  # of the mixed and of the median path


class Outlook:
    def __init__(self, world: World) -> None:
        self._world = world
        self._traffic = [empty_traffic(16, _PATH_S), empty_traffic(16, _PATH_S)]
        self._slots: dict[str | TripKey, _Slot] = {}
        self._free = list(range(16))
        self._coming: list[TripKey] = []
        self._coming_s = -math.inf

    def changed(self, train_id: str) -> None:
        if slot := self._slots.get(train_id):
            slot.fresh_until_s = [-math.inf, -math.inf]

    def roster_changed(self) -> None:
        self._coming_s = -math.inf

    def all_changed(self) -> None:
        self.roster_changed()
        for slot in self._slots.values():
            slot.fresh_until_s = [-math.inf, -math.inf]

    def all_ageing(self, now_s: float) -> None:
        """For a change that bears on all a little. Redrawn at once, a long line's paths would hold up one advice."""
        self.roster_changed()
        for slot in self._slots.values():
            slot.fresh_until_s = [min(until_s, now_s + slot.row % _AGEING_S) for until_s in slot.fresh_until_s]

    def mixed(self, now_s: float, without: str) -> tuple[Traffic, Ints]:
        """The other trains, over several futures."""
        return self._all(now_s, 0, without)

    def median(self, now_s: float) -> tuple[Traffic, Ints]:
        return self._all(now_s, 1, None)

    def path_m(self, train: TrainState, now_s: float) -> tuple[int, Floats]:
        """The first second of a train's median path, and its distances; infinite once it has left the line."""
        row = self._row(train.id, now_s, 1)
        position_m = self._traffic[1].position_m[row]
        return int(self._traffic[1].start_s[row]), np.where(np.isnan(position_m), np.inf, train.sign * position_m)

    def _all(self, now_s: float, kind: int, without: str | None) -> tuple[Traffic, Ints]:
        world = self._world
        if abs(now_s - self._coming_s) >= _EXPECT_S:
            taken, trips = world.tracker.taken(), world.roster.trips
            self._coming = [
                (index, midnight)
                for index, midnight in world.roster.running(now_s, now_s + HORIZON_S)
                if (index, midnight) not in taken and midnight + trips[index].departure_s[0] > now_s
            ]
            self._coming_s = now_s
            for key in [key for key in self._slots if key not in world.tracker.trains and key not in self._coming]:
                self._free.append(self._slots.pop(key).row)
        keys: list[str | TripKey] = [*world.tracker.trains, *self._coming]
        rows = np.array([self._row(key, now_s, kind) for key in keys if key != without], dtype=np.int64)
        return self._traffic[kind], rows

    def _row(self, key: str | TripKey, now_s: float, kind: int) -> int:
        if key not in self._slots:
            if not self._free:
                rows = len(self._traffic[0].track)
                self._traffic = [Traffic._make(np.concatenate([a, a]) for a in traffic) for traffic in self._traffic]
                self._free = list(range(rows, 2 * rows))
            self._slots[key] = _Slot(self._free.pop(), [-math.inf, -math.inf])
        slot, traffic = self._slots[key], self._traffic[kind]
        if now_s > slot.fresh_until_s[kind] or now_s < traffic.start_s[slot.row]:
            traffic.start_s[slot.row], traffic.position_m[slot.row] = int(now_s) - 20, np.nan
            slot.fresh_until_s[kind] = now_s + _REDRAW_S
            for future in [_MEDIAN] if kind else range(FUTURES):
                if isinstance(key, str):
                    lasts_s = self._lay_train(traffic, slot.row, future, self._world.tracker.trains[key], now_s)
                    slot.fresh_until_s[kind] = min(slot.fresh_until_s[kind], max(lasts_s, now_s + _REDRAW_WAITING_S))
                else:
                    duty = Duty(self._world.roster.trips[key[0]], key[1], key[0], 0)
                    traffic.track[slot.row] = duty.trip.track
                    self._lay_rest(traffic, slot.row, future, duty, 0, duty.arrival_s(0), None, True)
        return slot.row

    def _lay_train(self, traffic: Traffic, row: int, future: int, train: TrainState, now_s: float) -> float:
        """Returns the time until which this path holds if nothing is heard."""
        world, start_s = self._world, int(traffic.start_s[row])
        traffic.track[row] = track_of(train.sign)
        auxiliary_w, here_m = world.line.train.auxiliary_w, train.report.position_m
        follows = not train.learner.ignores_advice
        movement, lasts_s = train.expected, math.inf
        if train.finished:
            lay_wait(traffic, row, future, start_s, int(now_s) + 5, here_m, auxiliary_w)
            return now_s
        if train.at_platform:
            ready_s = world.ready_s(train, now_s, _quantile(future, train.duty.trip.stations[train.duty.stop]))
            if movement is None or not follows:
                self._lay_rest(traffic, row, future, train.duty, train.duty.stop, start_s, ready_s, follows)
                return ready_s
            movement = Movement(movement.profile, max(movement.start_s, ready_s))
            lasts_s = movement.start_s if train.ready_s is not None else ready_s - 2
        elif movement is None:  # nothing is known but its speed
            seconds = np.arange(_PATH_S, dtype=np.float32) - np.float32(train.report.time_s - start_s)
            left_m = world.roster.stop_m(train.duty.trip, train.target) - train.distance_m
            gone_m = np.clip(seconds * np.float32(train.report.speed_mps), 0, max(left_m, 0.0), dtype=np.float32)
            lay_run(traffic, row, future, start_s, here_m, gone_m, np.full(_PATH_S, auxiliary_w, dtype=np.float32))
            return now_s
        trace, leave_s = movement.profile.trace, round(movement.start_s)
        from_m = trace[DISTANCE_M, 0]
        lay_wait(traffic, row, future, start_s, leave_s, train.sign * from_m, auxiliary_w)
        gone_m, power_w = (trace[DISTANCE_M] - from_m).astype(np.float32), trace[POWER_W].astype(np.float32)
        lay_run(traffic, row, future, leave_s, train.sign * from_m, gone_m, power_w)
        self._lay_rest(traffic, row, future, train.duty, train.target, movement.arrive_s, None, follows)
        return lasts_s

    def _lay_rest(
        self,
        traffic: Traffic,
        row: int,
        future: int,
        duty: Duty,
        stop: int,
        there_s: float,
        ready_s: float | None,
        follows: bool,
    ) -> None:
        """The trip from a stop on, by its policy."""
        world, trip = self._world, duty.trip
        policy = world.policy(duty) if follows else eco_policy(trip)
        end_s = traffic.start_s[row] + _PATH_S
        for i in range(stop, len(trip.stations) - 1):
            if there_s > end_s:
                break
            leg = trip.stations[i], trip.stations[i + 1]
            if ready_s is None:
                ready_s = (
                    there_s + trip.dwell_s(i) + world.dwells.excess_s(trip.track, leg[0], _quantile(future, leg[0]))
                )
            depart, shape, time_s = choice_of(policy, i, ready_s - duty.departure_s(i))
            profiles, origin_m = world.plan.library[leg], world.line.stations[leg[0]].position_m
            run = profiles.row(shape, time_s) if time_s else 0
            leave_s, took_s = round(duty.departure_s(i)) + depart, profiles.runs.time_s.item(run)
            lay_wait(traffic, row, future, int(there_s), leave_s, origin_m, world.line.train.auxiliary_w)
            power_w = profiles.runs.power_w[run, : math.ceil(took_s)]
            lay_run(traffic, row, future, leave_s, origin_m, profiles.runs.distance_m[run], power_w)
            there_s, ready_s = leave_s + took_s, None


def _quantile(future: int, station: int) -> float:
    """Each future has quick dwells at some stations and slow ones at others."""
    return (
        0.5
        if future == _MEDIAN
        else ((future * (1 + 2 * (station // FUTURES % 2)) + station) % FUTURES + 0.5) / FUTURES
    )
