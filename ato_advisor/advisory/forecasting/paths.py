"""Lays out what every train is expected to do over the coming minutes. Paths are redrawn only when they are stale."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.forecasting.band import Pulls
from ato_advisor.advisory.forecasting.readiness import may_leave_s
from ato_advisor.advisory.learning.departures import Departures
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.screening import BEYOND_TERMINUS_M
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Duty, Train, TripKey
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.motion.drive import DISTANCE_M, POWER_W
from ato_advisor.planning.library import Singles
from ato_advisor.planning.policy import choice_of, eco_policy
from ato_advisor.planning.traffic import FUTURES, Traffic, empty_traffic, lay_run, lay_wait, settle
from ato_advisor.railway.ato import Preset
from ato_advisor.railway.timetable import track_of
from protocols.messages import Takes

HORIZON_S = 300
_PATH_S = 440
_REDRAW_S = 60.0
_REDRAW_WAITING_S = 2.0  # for a train that is late leaving, whose path depends on the time itself
_EXPECT_S = 10.0  # how often the timetable is searched for trips that are about to start
_AGEING_S = 10
_OVERDUE_S = 8.0  # a ready train that has not moved by then is kept by something, and the longer, the longer
_MEDIAN = -1


@dataclass(slots=True)
class Expectation:
    train: Train
    takes: Takes = "phases"  # as far as it does
    follows: bool = True
    hold_s: float | None = None
    told_s: float | None = None  # when it was told to leave its platform
    movement: Movement | None = None  # what was decided, as the train is really carrying it out
    preset: Preset | None = None  # by which its ATO drives this leg, if it takes no phases
    pulls: Pulls = field(default_factory=Pulls)


@dataclass(slots=True)
class _Slot:
    row: int
    fresh_until_s: list[float]  # of the mixed and of the median path
    position_m: Floats = field(default_factory=lambda: np.zeros(0))  # of the median one, along its route


class _Pen(NamedTuple):
    """Draws one future of one train."""

    traffic: Traffic
    row: int
    future: int
    sign: int
    basis: Basis  # for its type

    @property
    def auxiliary_w(self) -> float:
        return self.basis.line.train.auxiliary_w

    @property
    def start_s(self) -> int:
        return int(self.traffic.start_s[self.row])

    def wait(self, from_s: float, until_s: float, position_m: float) -> None:
        lay_wait(self.traffic, self.row, self.future, int(from_s), int(until_s), position_m, self.auxiliary_w)

    def run(self, from_s: int, origin_m: float, gone_m: Singles, power_w: Singles) -> None:
        wrong_way = self.traffic.track[self.row] != track_of(self.sign)
        lay_run(self.traffic, self.row, self.future, from_s, origin_m, -gone_m if wrong_way else gone_m, power_w)

    def quantile(self, station: int) -> float:
        """Each future has quick dwells at some stations and slow ones at others."""
        if self.future == _MEDIAN:
            return 0.5
        return ((self.future * (1 + 2 * (station // FUTURES % 2)) + station) % FUTURES + 0.5) / FUTURES


class Paths:
    def __init__(
        self,
        basis: Basis,
        trains: Mapping[str, Expectation],
        departures: Departures,
        due_to_start: Callable[[float, float], dict[TripKey, Duty]],
    ) -> None:
        self._basis, self._trains, self._departures, self._due_to_start = basis, trains, departures, due_to_start
        self._traffic = [empty_traffic(16, _PATH_S), empty_traffic(16, _PATH_S)]
        self._slots: dict[str | TripKey, _Slot] = {}
        self._free = list(range(16))
        self._coming: dict[TripKey, Duty] = {}
        self._coming_s = -math.inf

    def changed(self, train_id: str) -> None:
        if slot := self._slots.get(train_id):
            slot.fresh_until_s = [-math.inf, -math.inf]

    def roster_changed(self) -> None:
        self._coming_s = -math.inf

    def rebase(self, basis: Basis, now_s: float) -> None:
        """It bears on all a little. Redrawn at once, a long line's paths would hold up one advice."""
        self._basis = basis
        self.roster_changed()
        for slot in self._slots.values():
            slot.fresh_until_s = [min(until_s, now_s + slot.row % _AGEING_S) for until_s in slot.fresh_until_s]

    def mixed(self, now_s: float, without: str) -> tuple[Traffic, Ints]:
        """The other trains, over several futures."""
        return self._all(now_s, 0, without)

    def median(self, now_s: float) -> tuple[Traffic, Ints]:
        return self._all(now_s, 1, None)

    def positions_m(self, train_id: str, now_s: float) -> tuple[int, Floats]:
        """The first second of a train's median path, and its positions; NaN once it has left the line."""
        row = self._row(train_id, now_s, 1)
        return int(self._traffic[1].start_s[row]), self._slots[train_id].position_m

    def _all(self, now_s: float, kind: int, without: str | None) -> tuple[Traffic, Ints]:
        if abs(now_s - self._coming_s) >= _EXPECT_S:
            self._coming, self._coming_s = self._due_to_start(now_s, now_s + HORIZON_S), now_s
            for key in [key for key in self._slots if key not in self._trains and key not in self._coming]:
                self._free.append(self._slots.pop(key).row)
        keys: list[str | TripKey] = [*self._trains, *self._coming]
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
            traffic.start_s[slot.row], traffic.place_m[slot.row] = int(now_s) - 20, np.nan
            slot.fresh_until_s[kind] = now_s + _REDRAW_S
            for future in [_MEDIAN] if kind else range(FUTURES):
                if isinstance(key, str):
                    own = self._trains[key]
                    traffic.track[slot.row], route = own.train.track, own.train.route
                    pen = _Pen(traffic, slot.row, future, own.train.sign, self._basis.of(own.train.train_type))
                    lasts_s = self._lay_train(pen, own, now_s)
                    slot.fresh_until_s[kind] = min(slot.fresh_until_s[kind], max(lasts_s, now_s + _REDRAW_WAITING_S))
                else:
                    duty = self._coming[key]
                    traffic.track[slot.row], route = duty.trip.track, duty.route
                    pen = _Pen(traffic, slot.row, future, duty.trip.sign, self._basis.of(duty.trip.train_type))
                    self._lay_rest(pen, duty, 0, duty.arrival_s(0), None, None)
            if kind:
                slot.position_m = traffic.place_m[slot.row].copy()
            settle(traffic, slot.row, route)
        return slot.row

    def _lay_train(self, pen: _Pen, own: Expectation, now_s: float) -> float:
        """Returns the time until which this path holds if nothing is heard."""
        train, movement, lasts_s = own.train, own.movement, math.inf
        if train.state is State.TURNING:  # the longer it has stood, the longer it will
            pen.wait(pen.start_s, now_s + 5 + train.time_s - train.since_s, train.position_m)
            return now_s
        if train.state is State.OUT_OF_SERVICE or (train.state is State.STALLED and not _waits(movement, now_s)):
            if self._basis.line.beyond_m(train.place_m) <= BEYOND_TERMINUS_M:  # a depot feeds its own
                pen.wait(pen.start_s, pen.start_s + _PATH_S, train.position_m)
            return now_s + 10
        if train.at_platform:
            lag_s, station = self._departures.start_lag_s, train.duty.trip.stations[train.stop]
            ready_s = may_leave_s(train, self._departures, own.hold_s, own.told_s, now_s, pen.quantile(station))
            due_s = max(train.ready_s or now_s, own.told_s or train.duty.departure_s(train.stop))
            if now_s - due_s > _OVERDUE_S:
                ready_s = max(ready_s, 2 * now_s - due_s - _OVERDUE_S)
            elif due_s < now_s and own.hold_s is None:  # part of its lag is past
                ready_s -= min(now_s - due_s, lag_s)
            if movement is None or not own.follows:
                self._lay_rest(pen, train.duty, train.stop, pen.start_s, ready_s, own)
                return ready_s
            movement = Movement(movement.profile, max(movement.start_s, ready_s + lag_s))
            lasts_s = (
                min(movement.start_s, max(due_s, now_s) + _OVERDUE_S) if train.ready_s is not None else ready_s - 2
            )
        elif movement is None:  # nothing is known but its speed
            seconds = np.arange(_PATH_S, dtype=np.float32) - np.float32(train.time_s - pen.start_s)
            left_m = self._basis.line.stop_m(train.leg[1], train.sign) - train.distance_m
            gone_m = np.clip(seconds * np.float32(train.speed_mps), 0, max(left_m, 0.0), dtype=np.float32)
            pen.run(pen.start_s, train.position_m, gone_m, np.full(_PATH_S, pen.auxiliary_w, dtype=np.float32))
            return now_s
        trace, leave_s = movement.profile.trace, round(movement.start_s)
        from_m = trace[DISTANCE_M, 0]
        pen.wait(pen.start_s, leave_s, train.sign * from_m)
        gone_m, power_w = (trace[DISTANCE_M] - from_m).astype(np.float32), trace[POWER_W].astype(np.float32)
        pen.run(leave_s, train.sign * from_m, gone_m, power_w)
        if own.hold_s is not None and not train.at_platform:
            until_s = min(own.hold_s, pen.start_s + _PATH_S)
            self._lay_rest(pen, train.duty, train.target, movement.arrive_s, max(until_s, movement.arrive_s), own)
        else:
            self._lay_rest(pen, train.duty, train.target, movement.arrive_s, None, own)
        return lasts_s

    def _lay_rest(
        self, pen: _Pen, duty: Duty, stop: int, there_s: float, ready_s: float | None, own: Expectation | None
    ) -> None:
        """The trip from a stop on, by its policy. Without `own`, no train has taken it up yet."""
        basis, trip, dwells = pen.basis, duty.trip, self._departures.dwells
        takes, follows = (own.takes, own.follows) if own else (basis.line.ato.takes, basis.line.ato.takes != "nothing")
        policy = basis.policy(trip, duty.number, dwells) if follows else eco_policy(trip)
        end_s, lag_s = pen.start_s + _PATH_S, self._departures.start_lag_s
        for i in range(stop, len(trip.stations) - 1):
            if there_s > end_s:
                break
            leg = trip.stations[i], trip.stations[i + 1]
            if ready_s is None:
                boards_s = there_s if i else max(there_s, duty.arrival_s(0))
                ready_s = boards_s + trip.boarding_s(i) + dwells.excess_s(trip.track, leg[0], pen.quantile(leg[0]))
            depart, shape, time_s = choice_of(policy.choices[i], max(ready_s - duty.departure_s(i), 0.0) + lag_s)
            profiles, origin_m = basis.usual_runs(takes, leg), basis.line.stations[leg[0]].mark_m(pen.sign)
            run = profiles.row(shape if takes == basis.line.ato.takes else 0, time_s) if time_s else 0
            leave_s, took_s = round(duty.departure_s(i)) + depart, profiles.runs.time_s.item(run)
            pen.wait(there_s, leave_s, origin_m)
            pen.run(leave_s, origin_m, profiles.runs.distance_m[run], profiles.runs.power_w[run, : math.ceil(took_s)])
            there_s, ready_s = leave_s + took_s, None


def _waits(movement: Movement | None, now_s: float) -> bool:
    """For the train ahead, whose going can be foreseen; a signal's clearing cannot."""
    return movement is not None and movement.start_s > now_s + 1
