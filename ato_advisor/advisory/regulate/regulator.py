"""Makes each train's targets: from what the ATS has sent, or else by the regulation in force.

A train's trip gives its stops and its usual times. Under timetable regulation those are its targets, moved by any hold.
Otherwise the usual times move along with the train, and under headway regulation they are corrected at each stop.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import Reading
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.regulate.adherence import Adherence, TimetableWatch
from ato_advisor.advisory.regulate.assignments import TripAssignments
from ato_advisor.advisory.regulate.headways import Follower, HeadwayControl
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.advisory.regulate.reported import ReportedTargets, as_target
from ato_advisor.advisory.regulate.target import ComingTrip, Target, joined, trip_targets
from ato_advisor.advisory.regulate.working_timetable import Assignment, WorkingTimetable
from ato_advisor.planning.dwells import Dwells
from protocols import Regulate

_NEAR_PLAN_S = 15.0  # further from a planned trip, the day plan no longer describes the other trains
_INCIDENT_S = 45.0  # a neighbour this far from its time has disturbed the headways
_LINE_SPEED_MPS = 12.0  # with stops; turns a gap into a headway where there is no timetable
_JUDGED_EVERY_S = 5.0
_SENDS_TARGETS_S = 300.0  # after its last, a train is still taken to be given them
_OVERDUE_STEP_S = 3.0
_SIDINGS_M = 500.0  # a train that turns back stays this near to its terminus


@dataclass(slots=True)
class _Regulated:
    reported: ReportedTargets = field(default_factory=ReportedTargets)
    held_s: float = 0.0  # by which holds have moved its targets
    held_until_s: float | None = None  # of the hold that is keeping it now
    released: bool = False  # from a hold that kept it at this platform, so it is to leave at once
    floated_s: float = 0.0  # by which its usual times have moved along with it
    present_s: float = 0.0  # when it was due at the platform that it last came to
    due_s: float | None = None  # and at the next


class Regulator:
    def __init__(
        self, timetable: WorkingTimetable, orders: Orders, fleet: Fleet, context: PlanningContext, dwells: Dwells
    ) -> None:
        self.timetable, self.trips, self.advising = timetable, TripAssignments(timetable, fleet), True
        self._line, self._fleet, self._dwells = timetable.line, fleet, dwells
        self._trains: dict[str, _Regulated] = {}
        self._headways, self._watch, self._judged_s = HeadwayControl(self._line), TimetableWatch(), -math.inf
        self.off_timetable = False  # and some train has no target
        self.orders, self.regulation = orders, orders.regulation_of(self._line)
        self.rebase(context)
        self.amend(-math.inf)

    def rebase(self, context: PlanningContext) -> None:
        self._context = context
        self._targets: dict[tuple[int, float, bool], tuple[Assignment, list[Target]]] = {}

    def forget(self, name: str) -> None:
        self._trains.pop(name, None)
        self.trips.forget(name)

    @property
    def _by_timetable(self) -> bool:
        return self.regulation.by == "timetable" and not self._watch.left

    def amend(self, now_s: float) -> list[str]:
        """After the orders or a plan have changed. Returns the trains whose targets may now be others."""
        before: Regulate = self.regulation
        self.regulation = self.orders.regulation_of(self._line)
        self.timetable.amend(self.orders, self.regulation.shift_s or 0.0)
        retimed, others = self.trips.amend(self.orders)
        if self.regulation != before:
            self._watch.trust(now_s)
            self.off_timetable, retimed = False, list(self._trains)
        for name in retimed:  # the ATS has now said when it wants them
            self._trains[name].held_s = 0.0
        for name in (concerned := [name for name in self._trains if name in retimed or name in others]):
            self._fleet.review_now(name)
        return concerned

    def tick(self, now_s: float) -> list[Event]:
        if self.regulation.by != "timetable" or abs(now_s - self._judged_s) < _JUDGED_EVERY_S:
            return []
        self._judged_s, left, alarmed = now_s, self._watch.left, self.off_timetable
        trains = [train for train in map(self._fleet.state, self._trains) if train.on_trip and not train.doubt]
        self._watch.judge([self._adherence(train) for train in trains], now_s)
        untargeted = (train for train in trains if now_s - self._trains[train.id].reported.heard_s > _SENDS_TARGETS_S)
        self.off_timetable = self._watch.left and any(train.stop for train in untargeted)
        for name in self._trains if self._watch.left != left else ():
            self._fleet.review_now(name)
        return [troubled(Trouble.OFF_TIMETABLE)] * (self.off_timetable and not alarmed)

    def _adherence(self, train: TrainState) -> Adherence:
        trip_id, has_trip = train.declared.trip_id, self.trips.working(train.id).key is not None
        named = trip_id in self.timetable.index
        late_s = self.trips.lateness_s(train, train.time_s) - self._trains[train.id].held_s if has_trip else None
        if not has_trip and named and not self.trips.is_cancelled(train):
            late_s = math.inf  # it is over an hour from the trip that it names
        return Adherence(late_s if train.stop or (late_s or 0) > 0 else None, named, trip_id is not None and not named)

    def follow(
        self, train: TrainState, reading: Reading | None, now_s: float
    ) -> tuple[TrainState, Target | None, list[Event]]:
        own = self._trains.get(train.id) or self._trains.setdefault(train.id, _Regulated())
        guesses = self.regulation.by == "timetable" and not (own.reported.by_station and train.speed_mps)
        train, events = self.trips.follow(train, reading, self.orders, guesses)
        if train.declared.target or train.declared.target_fault or own.reported.by_station:
            train = self._read_target(own, train, events)
        if events and train.time_s - own.reported.heard_s < _SENDS_TARGETS_S:  # a target needs no trip
            events = [event for event in events if event.trouble is not Trouble.UNKNOWN_TRIP]
        if not train.on_trip:
            own.due_s = own.held_until_s = None
            return train, None, events
        if train.evidence & ~states.ROUTINE:
            self._move_along(own, train)
        if own.held_until_s is not None or train.id in self.orders.holds:
            self._note_hold(own, train, now_s)
        target = next(self.targets(train), None)
        own.due_s = target.arrive_s if target else None
        return train, target, events

    def _read_target(self, own: _Regulated, train: TrainState, events: list[Event]) -> TrainState:
        (sent, fault), reported = (train.declared.target, train.declared.target_fault), own.reported
        stations, left = self.trips.stations_at_hand(train)
        if train.state != states.OUT_OF_SERVICE:
            reported.keep_only(stations)
        if reported.is_new(fault or sent):
            at_hand = [sent.station] if sent and train.state == states.OUT_OF_SERVICE else stations
            if sent and not (fault := reported.take(self._line, sent, at_hand, left, train.time_s)):
                own.held_s *= sent.station != at_hand[0]  # the ATS has now said when it wants the train
            events += [troubled(Trouble.BAD_TARGET, train.id, cause=fault)] * bool(fault)
        if (newest := reported.newest) and newest.station in reported.by_station:
            reported.heard_s = train.time_s
            return self.trips.run_to(train, newest.station, newest.last_station)
        return train

    def _move_along(self, own: _Regulated, train: TrainState) -> None:
        """With no timetable there is no delay to recover and no dwell to wait out, so the usual times move along."""
        working, evidence, stop, live = self.trips.working(train.id), train.evidence, train.stop, self._line.live
        own.released = own.released and train.at_platform and not evidence & states.TAKES_TRIP
        if evidence & states.TAKES_TRIP:
            own.held_s, own.due_s, own.present_s = 0.0, None, train.arrived_s or train.time_s
            own.floated_s = (
                max(self.trips.lateness_s(train, train.time_s), -math.inf if stop else 0.0) if working.key else 0.0
            )
        if evidence & states.STOPS:
            own.present_s, own.due_s = own.due_s or train.arrived_s or train.time_s, None
        if evidence & states.STOPS and train.arrived_s is not None:
            own.floated_s = train.arrived_s - working.arrival_s(stop)
            if self.regulation.by == "headway":  # what advice has added stays to be made up, or each leg would add more
                own.floated_s -= min(max(train.arrived_s - own.present_s, -live.early_s), live.late_s)
        elif evidence & states.GETS_READY and train.ready_s is not None and train.arrived_s is None:
            own.floated_s = min(train.ready_s - working.departure_s(stop), own.floated_s)
        elif evidence & states.MOVES_OFF:
            left_s = train.departed_s or train.time_s
            own.floated_s += self._overdue_s(stop - 1, left_s - working.departure_s(stop - 1) - own.floated_s)
            late_s = left_s - working.departure_s(stop - 1) - own.floated_s
            self._headways.departed(self._line.platform(working.trip, stop - 1), left_s, late_s)
        if (
            self.regulation.by == "headway"
            and train.at_platform
            and evidence & (states.STOPS | states.GETS_READY * (train.arrived_s is None))
        ):
            platform, usual_s = self._line.platform(working.trip, stop), working.departure_s(stop) + own.floated_s
            behind_s, headway_s = self._next_departure_s(train), self.regulation.headway_s
            behind = Follower(behind_s) if behind_s is not None else self._turning_back(train)
            correction_s = self._headways.correction_s(platform, usual_s, behind, headway_s, len(self._trains))
            own.floated_s += correction_s if stop else max(correction_s, 0.0)
        own.floated_s = round(own.floated_s)

    def _overdue_s(self, stop: int, late_s: float) -> float:
        """How much of a late departure is not to be made up, where there is no timetable."""
        over_s = late_s - (self._line.live.hold_s if stop else _OVERDUE_STEP_S)
        return max(math.ceil(over_s / _OVERDUE_STEP_S), 0) * _OVERDUE_STEP_S

    def _next_departure_s(self, train: TrainState) -> float | None:
        """When the train behind is expected to leave this train's platform."""
        platform, found_s = self._line.platform(self.trips.working(train.id).trip, train.stop), []
        for other in map(self._fleet.state, self._trains):
            working = self.trips.working(other.id)
            stops = (
                range(other.stop, len(working.trip.stations) - 1) if other.on_trip and other.sign == train.sign else ()
            )
            stop = next((each for each in stops if self._line.platform(working.trip, each) == platform), None)
            if stop is not None and other.id != train.id:
                found_s.append(working.departure_s(stop) + self._moved_s(other, train.time_s))
        return min(found_s, default=None)

    def _moved_s(self, train: TrainState, now_s: float) -> float:
        """How much later than its usual times a train runs, even if it is stuck."""
        return max(self._trains[train.id].floated_s, self.trips.lateness_s(train, now_s) - self._line.live.hold_s)

    def _turning_back(self, train: TrainState) -> Follower | None:
        """Near the start of a trip, the train behind has still to turn back at that terminus."""
        line, trip, there_s = self._line, self.trips.working(train.id).trip, []
        terminus = line.stations[trip.stations[0]]
        for other in (self._fleet.state(name) for name in self._trains if name != train.id):
            working = self.trips.working(other.id)
            if not other.on_trip and abs(other.place_m - terminus.place_m()) < _SIDINGS_M:
                return None  # it could leave at any time
            if (
                other.on_trip
                and other.sign != train.sign
                and line.stations[working.trip.stations[-1]].id == terminus.id
            ):
                there_s.append(working.arrival_s(len(working.trip.stations) - 1) + self._moved_s(other, train.time_s))
        here_s = line.min_turnaround_s + trip.departure_s[train.stop] - trip.departure_s[0]
        return Follower(min(there_s) + here_s, is_earliest=True) if there_s else None

    def _note_hold(self, own: _Regulated, train: TrainState, now_s: float) -> None:
        """A hold moves the train's targets by as long as it has kept it. It is not lateness to be made up."""
        until_s = self.orders.held_until_s(train.id) if train.at_platform else None
        if own.held_until_s is not None and until_s is None and train.at_platform:
            ended_s, own.held_until_s = min(own.held_until_s, now_s), None
            kept_s = _kept_s(train, next(self.targets(train)), ended_s)
            own.held_s, own.floated_s, own.released = own.held_s + kept_s, own.floated_s + kept_s, kept_s > 0
        own.held_until_s = until_s

    def _usual(self, working: Assignment, planned: bool) -> list[Target]:
        """One for each stop of the trip: that of the leg which ends there. Unless `planned`, without the day plan."""
        known, targets = self._targets.get(key := (id(working.trip), working.midnight_s, planned), (None, []))
        if known is None or known.key != working.key:
            policy = self.timetable.policy(working) if planned else None
            targets = trip_targets(
                self._line,
                working,
                policy or self._context.blind_policy(working.published or working.trip, self._dwells),
            )
            if len(self._targets) > 3 * len(self._trains) + 50:
                del self._targets[next(iter(self._targets))]
            self._targets[key] = working, targets
        return targets

    def _legs(self, own: _Regulated, train: TrainState, first: int) -> Iterator[Target]:
        """From the leg that ends at the stop `first`, as if the train called everywhere."""
        working, by, reported = self.trips.working(train.id), self.regulation.by, own.reported.by_station
        timetabled, advised = working.key is not None and self._by_timetable, self.advising and by != "off"
        by_s, present_s = own.held_s if timetabled else own.floated_s, own.present_s
        for stop in range(first, len(working.trip.stations)):
            sent = reported.get(self._line.stations[working.trip.stations[stop - 1]].id) if reported and stop else None
            by_s = sent.arrive_s + own.held_s - working.arrival_s(stop) if sent else by_s
            target = self._usual(working, timetabled and abs(by_s) <= _NEAR_PLAN_S)[stop]
            if sent:
                target = as_target(self._line, sent, target, present_s).later(own.held_s)
                target = (
                    target
                    if advised and not self.trips.is_guessed(train.id)
                    else target._replace(advised=advised, trip_id=None)
                )
            else:
                target = target.later(by_s)
                if not (timetabled and advised):
                    regulated = by == "headway" or self._by_timetable
                    target = (
                        target._replace(present_s=present_s) if by == "headway" and not target.starts_trip else target
                    )
                    target = target._replace(
                        source="headway" if by == "headway" else "usual", advised=advised and regulated
                    )
            if not (sent or timetabled) and stop == train.stop + 1 and train.at_platform and own.held_until_s is None:
                target = target.arriving_later(self._overdue_s(stop - 1, train.time_s - target.depart_s))
            present_s = target.arrive_s
            yield target

    def targets(self, train: TrainState) -> Iterator[Target]:
        """Of the leg that it runs or is about to, and of those after it. A train that is on no trip has none."""
        if not train.on_trip:
            return
        own, passes, until_s = self._trains[train.id], self.trips.passes(train.id), self.orders.held_until_s(train.id)
        first, through, kept_s = train.stop + train.at_platform, list[Target](), None
        while first - 1 in passes and not train.at_platform:
            first -= 1
        for stop, target in enumerate(self._legs(own, train, first), first):
            if stop in passes:
                through.append(target)
                continue
            if through:
                target, through = joined([*through, target], as_sent=not self.trips.has_missed(train.id)), []
            if kept_s is None:
                target = (
                    target._replace(latest_depart_s=target.depart_s)
                    if own.released and not own.reported.by_station
                    else target
                )
                kept_s = (
                    _kept_s(train, target, until_s) if until_s and until_s < math.inf and train.at_platform else 0.0
                )
            yield target if until_s is None else target.later(kept_s)._replace(held_until_s=until_s)

    def due_to_start(self, from_s: float, until_s: float) -> dict[object, ComingTrip]:
        free = self.trips.unworked(from_s, until_s) if self._by_timetable else []
        return {
            each.key: ComingTrip(each.route, each.trip.sign, each.trip.train_type, self._usual(each, True)[1:])
            for each in free
        }

    def headway_offset_s(self, train: TrainState, target: Target, neighbours: list[tuple[TrainState, float]]) -> float:
        """How late it should run to be midway between them, after an incident. Each comes with its distance."""
        others = [(other, front_m) for other, front_m in neighbours if other.sign == train.sign and other.on_trip]
        if target.source == "usual":
            off_s = sum(train.distance_m - front_m for _, front_m in others) / _LINE_SPEED_MPS
            return off_s / 2 if len(others) == 2 and off_s > 2 * _INCIDENT_S else 0.0
        timetabled = [other for other, _ in others if target.source == "timetable" and self.trips.working(other.id).key]
        late_s = [self.trips.lateness_s(other, other.time_s) for other in timetabled]
        disturbed = max(late_s, default=0.0) > _INCIDENT_S
        return sum(max(each_s, -_INCIDENT_S) for each_s in late_s) / 2 if disturbed else 0.0


def _kept_s(train: TrainState, target: Target, until_s: float) -> float:
    """For how long a hold until then keeps a train beyond the time at which it could have left."""
    return max(until_s - max(target.depart_s, train.ready_s or target.boarded_s(train.arrived_s)), 0.0)
