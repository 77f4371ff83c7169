"""Keeps each train's newest sound report, follows it from platform to platform, and notices silent trains."""

from collections.abc import Iterator
from enum import Enum

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.learning.train_fit import Learner
from ato_advisor.advisory.tracking.roster import AT_PLATFORM_M, PAST_PLATFORM_M, Roster, TripKey
from ato_advisor.advisory.tracking.train import MOVING_MPS, Duty, TrainState
from ato_advisor.planning.model import Fit
from ato_advisor.railway.timetable import DIRECTION_SIGN
from protocols import PositionReport

MAX_TRAINS = 1000
STALE_S = 60.0
MAX_AGE_S, MAX_LEAD_S = 15.0, 5.0  # of a report against the advisor's clock
BEYOND_TERMINUS_M = 500.0
_YEAR_5000_S = 1e11
_JUMP_SLACK_M = 50.0
_JUMPS_BELIEVED = 3  # a train that insists has had its position corrected


class Step(Enum):
    """What a report showed."""

    NEW = 0
    UNCHANGED = 1
    ARRIVED = 2
    READY = 3
    DEPARTED = 4


class Tracker:
    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.trains: dict[str, TrainState] = {}
        self.cancelled: set[TripKey] = set()
        line = roster.line
        self._ends_m = line.stations[0].position_m - BEYOND_TERMINUS_M, line.stations[-1].position_m + BEYOND_TERMINUS_M
        self._top_mps = 1.25 * line.train.max_speed_mps + 2.0
        self._length_m = line.train.length_m

    def implausible(self, report: PositionReport) -> Trouble | None:
        """Why the report cannot be true at any time, if it cannot."""
        if report.time_s > _YEAR_5000_S:
            return Trouble.MILLISECONDS
        if not self._ends_m[0] <= report.position_m <= self._ends_m[1]:
            return Trouble.OFF_LINE
        return Trouble.IMPOSSIBLE_SPEED if report.speed_mps > self._top_mps else None

    def screen(self, report: PositionReport, now_s: float) -> Trouble | None:
        """Why the report cannot be used, if it cannot. Order is by time, so a train may restart its `seq`."""
        if trouble := self.implausible(report):
            return trouble
        if not -MAX_LEAD_S <= now_s - report.time_s <= MAX_AGE_S:
            return Trouble.WRONG_CLOCK
        train = self.trains.get(report.train_id)
        if train is None:
            return Trouble.TOO_MANY_TRAINS if len(self.trains) >= MAX_TRAINS else None
        last = train.report
        if report.time_s < last.time_s or (report.time_s == last.time_s and report.seq <= last.seq):
            return Trouble.DUPLICATE if report.seq == last.seq else Trouble.OUT_OF_ORDER
        reach_m = self._top_mps * (report.time_s - last.time_s) + _JUMP_SLACK_M
        if report.direction != last.direction:
            reach_m += self._length_m  # the other cab is now the front
        if abs(report.position_m - last.position_m) > reach_m:
            train.doubts += 1
            return Trouble.JUMP if train.doubts < _JUMPS_BELIEVED else None
        train.doubts = 0
        return None

    def taken(self) -> set[TripKey]:
        duties = (train.duty for train in self.trains.values())
        return {(duty.index, duty.midnight_s) for duty in duties if duty.index is not None} | self.cancelled

    def update(self, report: PositionReport, fleet: Fit) -> tuple[TrainState | None, Step]:
        """Takes in a sound report. There is no train if it has no platform ahead of it."""
        sign = DIRECTION_SIGN[report.direction]
        distance_m = sign * report.position_m
        train = self.trains.get(report.train_id)
        if train is None or sign != train.sign or train.doubts or self._left_its_trip(train, report, distance_m):
            return self.assign(report, fleet), Step.NEW
        before, train.report, train.distance_m = train.report, report, distance_m
        return train, self._advance(train, before)

    def _left_its_trip(self, train: TrainState, report: PositionReport, distance_m: float) -> bool:
        trip = train.duty.trip
        if report.trip_id is not None and report.trip_id not in (train.report.trip_id, trip.id):
            return True
        past_end_m = distance_m - self.roster.stop_m(trip, -1)
        return past_end_m > AT_PLATFORM_M or distance_m < train.distance_m - _JUMP_SLACK_M

    def assign(self, report: PositionReport, fleet: Fit) -> TrainState | None:
        """Starts afresh with a train, keeping what was learnt of it."""
        old = self.trains.pop(report.train_id, None)
        sign = DIRECTION_SIGN[report.direction]
        distance_m = sign * report.position_m
        taken = self.cancelled if report.trip_id in self.roster.index else self.taken()
        match = self.roster.match(report.trip_id, sign, distance_m, report.speed_mps, report.time_s, taken)
        if match is None:
            return None
        learner = old.learner if old else Learner(fleet)
        train = TrainState(report.train_id, report, sign, match[0], learner, match[1], distance_m)
        if old:
            train.advice, train.skips = old.advice, old.skips if old.sign == sign else set()
        if train.at_platform and report.ready:
            self._ready(train, report.time_s)
        self.trains[train.id] = train
        return train

    @staticmethod
    def _ready(train: TrainState, time_s: float) -> None:
        train.ready_s = time_s
        if train.duty.index is None and train.arrived_s is None:  # its dwell is over, however long it was
            _shift(train.duty, min(time_s - train.duty.departure_s(train.duty.stop), 0.0))

    def _advance(self, train: TrainState, before: PositionReport) -> Step:
        report, duty, step = train.report, train.duty, Step.UNCHANGED
        past_m = train.distance_m - self.roster.stop_m(duty.trip, duty.stop)
        standing = report.speed_mps <= MOVING_MPS
        if train.at_platform:
            creeping = past_m < 0 and report.speed_mps < 1.0 and train.ready_s is None and report.ready is not None
            if train.finished or (standing and past_m <= AT_PLATFORM_M) or creeping:
                if report.ready and train.ready_s is None:
                    self._ready(train, report.time_s - min(report.time_s - before.time_s, 1.0) / 2)
                    return Step.READY
                if report.ready is False:
                    train.ready_s, train.unready = None, True
                return Step.UNCHANGED
            accel_mps2 = self.roster.line.train.max_accel_mps2
            train.departed_s = max(before.time_s, report.time_s - 0.5 - report.speed_mps / accel_mps2)
            if duty.index is None:  # with no timetable there is no delay to recover
                _shift(duty, max(train.departed_s - duty.departure_s(duty.stop) - self.roster.line.live.hold_s, 0.0))
            train.at_platform, duty.stop, step = False, duty.stop + 1, Step.DEPARTED
            past_m = train.distance_m - self.roster.stop_m(duty.trip, duty.stop)
        while past_m > (AT_PLATFORM_M if standing else PAST_PLATFORM_M) and duty.stop + 1 < len(duty.trip.stations):
            train.skips.discard(duty.trip.stations[duty.stop])
            duty.stop += 1
            past_m = train.distance_m - self.roster.stop_m(duty.trip, duty.stop)
        if standing and abs(past_m) <= AT_PLATFORM_M:
            train.skips.discard(duty.trip.stations[duty.stop])
            stopping_s = before.speed_mps / (0.9 * self.roster.line.train.service_decel_mps2)
            train.at_platform, train.arrived_s = True, min(before.time_s + stopping_s, report.time_s)
            train.ready_s, train.unready = report.time_s if report.ready else None, report.ready is False
            if duty.index is None:
                _shift(duty, train.arrived_s - duty.arrival_s(duty.stop))
            return Step.ARRIVED
        return step

    def drop_silent(self, now_s: float) -> list[TrainState]:
        """A train that has ended its trip leaves sooner, so that it does not seem to block the platform."""
        silent = [
            t for t in self.trains.values() if abs(now_s - t.report.time_s) > (5.0 if self.at_end(t) else STALE_S)
        ]
        for train in silent:
            del self.trains[train.id]
        return silent

    def at_end(self, train: TrainState) -> bool:
        return self.roster.stop_m(train.duty.trip, -1) - train.distance_m < AT_PLATFORM_M

    def _same_way(self, train: TrainState) -> Iterator[TrainState]:
        return (other for other in self.trains.values() if other.sign == train.sign and other is not train)

    def ahead_of(self, train: TrainState) -> TrainState | None:
        ahead = (other for other in self._same_way(train) if other.distance_m > train.distance_m)
        return min(ahead, key=lambda other: other.distance_m, default=None)

    def behind(self, train: TrainState) -> TrainState | None:
        behind = (other for other in self._same_way(train) if other.distance_m < train.distance_m)
        return max(behind, key=lambda other: other.distance_m, default=None)


def _shift(duty: Duty, later_s: float) -> None:
    duty.midnight_s += round(later_s)
