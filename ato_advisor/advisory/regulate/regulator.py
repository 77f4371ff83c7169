"""Keeps each train's trip assignment, and makes its targets from that and from the orders in force.

A train that has no trip is matched again every few seconds, and whenever the timetable changes. So the assignment
follows from the present, and no train stays without a trip because it once was.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.kalman import AT_REST_MPS
from ato_advisor.advisory.estimate.platforms import FIRST_SEEN_STANDING_MPS
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import BEYOND_TERMINUS_M, MAX_TRAINS, Reading
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.regulate.calendar import TripKey
from ato_advisor.advisory.regulate.matching import UNNAMED_EARLY_S, Inbound, Matcher, Sighting, Whereabouts
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.advisory.regulate.target import ComingTrip, Target
from ato_advisor.advisory.regulate.working_timetable import Assignment, WorkingTimetable
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.timetable import DAY_S, DIRECTION_NAME, midnight_s
from protocols.messages import Direction

_MATCH_EVERY_S, _PLACE_EVERY_S = 10.0, 3.0  # a train without a trip, and one that is not on the running line
_SAME_PLACE_M = 0.5
_INCIDENT_S = 45.0  # a neighbour this far from its time has disturbed the headways
_LINE_SPEED_MPS = 12.0  # with stops; turns a gap into a headway where there is no timetable


class ComingCall(NamedTuple):
    stop: int
    arrive_s: float
    direction: Direction


@dataclass(slots=True)
class _Vehicle:
    working: Assignment
    named: str | None = None  # the trip id that was last looked up
    guessed: bool = False  # its trip was chosen by its place and time, and may be chosen again
    passes: set[int] = field(default_factory=set)  # the stops of that trip that it runs through
    match_s: float = -math.inf  # when to match it again


def _seen(train: TrainState) -> Sighting:
    return Sighting(train.sign, train.place_m, train.speed_mps, train.time_s)


class Regulator:
    def __init__(
        self, timetable: WorkingTimetable, orders: Orders, fleet: Fleet, context: PlanningContext, dwells: Dwells
    ) -> None:
        self.timetable, self.orders = timetable, orders
        self._line, self._matcher, self._fleet, self._dwells = timetable.line, Matcher(timetable), fleet, dwells
        self._vehicles: dict[str, _Vehicle] = {}
        self._inbound: dict[str, Inbound] = {}  # outlives a train's silence while its cabs are changed
        self._begun: dict[TripKey | None, str] = {}  # and by whom
        self.rebase(context)
        timetable.amend(orders)

    def rebase(self, context: PlanningContext) -> None:
        self._context = context
        self._targets: dict[tuple[int, float], tuple[Assignment, list[Target]]] = {}

    def knows(self, name: str) -> bool:
        return name in self._vehicles

    def forget(self, name: str) -> None:
        self._vehicles.pop(name, None)

    def working(self, name: str) -> Assignment:
        return self._vehicles[name].working

    def match_s(self, name: str) -> float:
        return self._vehicles[name].match_s

    # Which trip each train runs.

    def restart(self, reading: Reading) -> None:
        """For a train that is first seen, has changed ends or has jumped."""
        report, own = reading.report, self._vehicles.get(reading.report.train_id)
        seen = Sighting(reading.sign, reading.place_m, 0.0, report.time_s)
        route, distance_m, where = self._matcher.place(seen)
        in_platform, before = where is not None and where.at_platform, own and self._fleet.state(report.train_id)
        standing = report.speed_mps <= (FIRST_SEEN_STANDING_MPS if in_platform else AT_REST_MPS)
        if own and before and before.sign != reading.sign:
            self._came_in(own, before)
            standing, own = standing or (in_platform and not before.speed_mps), None
        self._fleet.restart(report, reading.sign, route, distance_m, standing, reading.jumped)
        self._vehicles[report.train_id] = own or _Vehicle(self._matcher.unscheduled(seen))

    def follow(self, train: TrainState, reading: Reading | None) -> tuple[TrainState, list[Event]]:
        """Matches the train if that is due, and takes in what its reports have shown."""
        own, events = self._vehicles[train.id], list[Event]()
        if reading and abs(train.route.place_m(train.sign * train.reported_m) - reading.place_m) > _SAME_PLACE_M:
            route, distance_m, _ = self._matcher.place(Sighting(train.sign, reading.place_m, 0.0, train.time_s))
            self._fleet.measure_along(train.id, route, distance_m - train.reported_m)  # it took the other branch
            self._fleet.take_off(train.id)
            train = self._fleet.state(train.id)
        if train.evidence:
            self._note(own, train, events)
        if train.time_s >= own.match_s or not train.on_trip or train.declared.trip_id not in (own.named, None):
            train = self._match(own, train, events)
        elif train.declared.in_service is False:
            train = self._take(own, train, None)
        if not train.on_trip and train.id not in self._inbound:
            self._came_in(own, train)
        if self.orders.skips:
            self._apply_skips(own, train)
        return train, events

    def _note(self, own: _Vehicle, train: TrainState, events: list[Event]) -> None:
        evidence, working, stop = train.evidence, own.working, train.stop
        if evidence & states.GOES_BEYOND:
            own.working = self._matcher.unscheduled(_seen(train))
        if not train.on_trip:
            return
        if evidence & states.RUNS_THROUGH and stop - 1 not in own.passes and not train.unsound:
            own.passes.add(stop - 1)
            station = self._line.stations[working.trip.stations[stop - 1]]
            events.append(troubled(Trouble.MISSED_STOP, train.id, cause=f"at {station.name}"))
        # A guess made in the siding is made again in the platform; and so is one that the train belies as it leaves.
        left_early = stop == 1 and train.speed_mps and train.time_s < working.departure_s(0) - UNNAMED_EARLY_S
        belied = evidence & states.CLEARS_PLATFORM and left_early and not train.doubt
        if own.guessed and (belied or (evidence & states.STOPS and stop == 0)):
            own.match_s = -math.inf
        elif evidence & (states.CLEARS_PLATFORM | states.RUNS_THROUGH):
            self._inbound.pop(train.id, None)
            if working.key and working.key not in self._begun:
                self._begun = {key: by for key, by in self._begun.items() if key and key[1] > train.time_s - 2 * DAY_S}
                self._begun[working.key] = train.id
        self._keep_on_time(own, train)

    def _keep_on_time(self, own: _Vehicle, train: TrainState) -> None:
        """With no timetable there is no delay to recover and no dwell to wait out, so the usual times move along."""
        working, evidence, stop, slip_s = own.working, train.evidence, train.stop, 0.0
        if working.key:
            return
        if evidence & states.STOPS and train.arrived_s is not None:
            slip_s = train.arrived_s - working.arrival_s(stop)
        elif evidence & states.GETS_READY and train.ready_s is not None and train.arrived_s is None:
            slip_s = min(train.ready_s - working.departure_s(stop), 0.0)
        elif evidence & states.MOVES_OFF and train.departed_s is not None:
            slip_s = max(train.departed_s - working.departure_s(stop - 1) - self._line.live.hold_s, 0.0)
        own.working = working._replace(midnight_s=working.midnight_s + round(slip_s))

    def _came_in(self, own: _Vehicle, train: TrainState) -> None:
        working, inbound = own.working, Inbound(train.time_s) if train.state == states.TURNING else Inbound()
        if train.state == states.TURNING and working.key:
            late_s = max((train.arrived_s or train.time_s) - working.arrival_s(-1), 0.0)
            inbound = Inbound(working.arrival_s(-1), late_s, working.trip.block, self._line.runs_on(working.trip))
        self._inbound.setdefault(train.id, inbound)
        if len(self._inbound) > MAX_TRAINS:
            del self._inbound[next(iter(self._inbound))]

    def _match(self, own: _Vehicle, train: TrainState, events: list[Event]) -> TrainState:
        timetable, trip_id, seen, working = self.timetable, train.declared.trip_id, _seen(train), own.working
        if train.declared.in_service is False or self._line.beyond_m(seen.place_m) > BEYOND_TERMINUS_M:
            return self._take(own, train, None)
        if trip_id is not None and trip_id not in timetable.index and trip_id != own.named:
            events.append(troubled(Trouble.UNKNOWN_TRIP, train.id, cause=f"trip_id: the timetable has no {trip_id!r}"))
        is_due, own.named, placed = train.time_s >= own.match_s, trip_id, train.state != states.OUT_OF_SERVICE
        named = self._matcher.named(trip_id, seen) if trip_id is not None and trip_id in timetable.index else None
        # Round a loop nothing shows that a trip is over, so a train that names none goes straight on to the next.
        laps = train.state == states.TURNING and self._line.runs_on(working.trip)
        laps = laps and not (working.key and trip_id in timetable.index)
        if laps:
            self._came_in(own, train)
        wanted: Assignment | None = working
        guesses_again = own.guessed and is_due and train.on_trip
        if named or working.key in timetable.cancelled:
            wanted, own.guessed = named[0] if named and named[1] else None, False
        elif laps or guesses_again or not (placed or (working.key and self._matcher.locate(working, seen))):
            wanted, own.guessed = self._free_trip(train), True
        if laps or not placed or (wanted and wanted.key) != working.key:
            train = self._take(own, train, wanted or self._matcher.unscheduled(seen))
        if own.working.key and not own.guessed:
            self._give_way(own)
        searches = own.working.key is None and bool(timetable.index) and (own.guessed or trip_id is not None)
        own.match_s = train.time_s + _MATCH_EVERY_S if searches and train.on_trip else math.inf
        if train.state == states.OUT_OF_SERVICE:
            own.match_s = train.time_s + _PLACE_EVERY_S
        return train

    def _free_trip(self, train: TrainState) -> Assignment | None:
        name, seen = train.id, _seen(train)
        if (where := self._matcher.place(seen)[2]) is None:
            return None
        if where[:2] == (0, False):  # short of the terminus, so in a siding
            self._inbound.setdefault(name, Inbound())
        begun = {key for key, by in self._begun.items() if by != name or name in self._inbound}
        return self._matcher.free(seen, self._taken(but=name), begun, self._inbound.get(name))

    def _taken(self, but: str | None = None) -> set[TripKey | None]:
        return {own.working.key for name, own in self._vehicles.items() if name != but}

    def _give_way(self, owner: _Vehicle) -> None:
        """A train that was only guessed to be on a trip is matched again when another names it."""
        for name, other in self._vehicles.items():
            if other.guessed and other.working.key == owner.working.key:
                other.match_s = -math.inf
                self._fleet.review_now(name)

    def _take(self, own: _Vehicle, train: TrainState, working: Assignment | None) -> TrainState:
        """With None, it is out of service."""
        name, seen = train.id, _seen(train)
        if working and (where := self._matcher.locate(working, seen)):
            said = self._line.type_number(train.declared.train_type or "")
            train_type = working.trip.train_type if said is None else said
            self._fleet.measure_along(name, working.route, round(where.distance_m - train.distance_m, 6))
            platforms, stock = self._matcher.platforms(working.trip), self._line.fleet[train_type].train
            self._fleet.put_on(name, platforms, where.stop, train_type, stock)
        else:
            self._fleet.take_off(name)
            working, own.match_s = own.working._replace(key=None), math.inf
        own.working, own.passes, train = working, set(), self._fleet.state(name)
        if train.on_trip:
            self._keep_on_time(own, train)
        return train

    # The orders of the ATS.

    def call_ahead(self, name: str, station_id: str) -> ComingCall | None:
        """At that station, if the train has still to pass it before the end of its trip."""
        line, working, train = self._line, self.working(name), self._fleet.state(name)
        stops = range(train.stop + train.at_platform, len(working.trip.stations) - 1) if train.on_trip else range(0)
        if line.layout.loop_m and working.key is None:  # such a trip goes twice round, and a stop is skipped once
            stops = stops[: len(line.stops.distinct) - 2]
        stop = next((stop for stop in stops if line.stations[working.trip.stations[stop]].id == station_id), None)
        return None if stop is None else ComingCall(stop, working.arrival_s(stop), DIRECTION_NAME[train.sign])

    def _apply_skips(self, own: _Vehicle, train: TrainState) -> None:
        """They outlast a silence, and end once they are behind the train."""
        for key, skip in [item for item in self.orders.skips.items() if item[1].train_id == train.id]:
            if (call := self.call_ahead(train.id, skip.station)) and call.direction == skip.direction:
                own.passes.add(call.stop)
            else:
                del self.orders.skips[key]

    def amend(self) -> list[str]:
        """After the orders or a plan have changed. Returns the trains whose trips or stops may now be others."""
        timetable, concerned = self.timetable, [skip.train_id for skip in self.orders.skips.values()]
        timetable.amend(self.orders)
        for name, own in self._vehicles.items():
            working = timetable.assignment(own.working.key) if own.working.key else own.working
            if working != own.working and working.trip.stations == own.working.trip.stations:
                own.working = working
                concerned.append(name)
            names_another = own.named in timetable.index and own.named != working.trip.id
            if working.key in timetable.cancelled or names_another or (own.guessed and not working.key):
                own.match_s = -math.inf
                concerned.append(name)
        for name in (concerned := [name for name in self._vehicles if name in concerned]):
            self._fleet.review_now(name)
        return concerned

    # Targets.

    def _leg_targets(self, working: Assignment) -> list[Target]:
        """One for each stop of the trip: that of the leg which ends there."""
        trip, live, stations = working.trip, self._line.live, self._line.stations
        known, targets = self._targets.get(key := (id(trip), working.midnight_s), (None, []))
        if known and known.key == working.key:
            return targets
        policy = self.timetable.policy(working) or self._context.blind_policy(trip, self._dwells)
        trip_id, targets = trip.id if working.key else None, []
        for stop, station in enumerate(trip.stations):
            left, arrive_s = max(stop - 1, 0), working.arrival_s(stop)
            depart_s = working.departure_s(left) if stop else -math.inf
            leg = trip.stations[left] if stop else station - trip.sign, station
            window_s = (
                depart_s,
                depart_s,
                depart_s + live.hold_s,
                arrive_s,
                arrive_s - live.early_s,
                arrive_s + live.late_s,
            )
            least_s = min(stations[trip.stations[left]].least_dwell_s, trip.boarding_s(left))
            dwell = stop == 1, working.arrival_s(left), trip.boarding_s(left), least_s
            run_s = (working.published or trip).run_s(left)
            targets.append(Target(leg, *window_s, trip_id, *dwell, run_s, policy.choices[left], policy.values_j[left]))
        if len(self._targets) > 2 * len(self._vehicles) + 50:
            del self._targets[next(iter(self._targets))]
        self._targets[key] = working, targets
        return targets

    def targets(self, train: TrainState) -> Iterator[Target]:
        """Of the leg that it runs or is about to, and of those after it. A train that is on no trip has none."""
        if not train.on_trip:
            return
        own, stop = self._vehicles[train.id], train.stop + train.at_platform
        targets, held_until_s = self._leg_targets(own.working), self.orders.held_until_s(train.id)
        first = stop
        while first - 1 in own.passes and not train.at_platform:
            first -= 1
        for last in range(stop, len(targets)):
            if last not in own.passes:
                target = targets[last] if first == last else _joined(targets[first : last + 1])
                yield target if held_until_s is None else target._replace(held_until_s=held_until_s)
                first = last + 1

    def due_to_start(self, from_s: float, until_s: float) -> dict[object, ComingTrip]:
        taken, timetable = self._taken(), self.timetable
        free = {key: timetable.assignment(key) for key in timetable.running(from_s, until_s) if key not in taken}
        return {
            key: ComingTrip(each.route, each.trip.sign, each.trip.train_type, self._leg_targets(each)[1:])
            for key, each in free.items()
            if each.departure_s(0) > from_s
        }

    def progress(
        self, plan: Plan, arrivals_s: Mapping[str, float], now_s: float
    ) -> tuple[float, dict[int, tuple[int, float]], frozenset[int]]:
        """The time of the service day, each running trip's next stop and delay, and the trips that are cancelled."""
        timetable, first = self.timetable, self.timetable.first[plan.service_day]
        day_s = midnight_s(timetable.calendar.service_date(now_s), self._line.timezone)

        def index(key: TripKey | None) -> int | None:
            return (
                key[0] - first
                if key and 0 <= key[0] - first < len(plan.day.trips) and abs(key[1] - day_s) < DAY_S / 2
                else None
            )

        delays_s = {}
        for name, own in self._vehicles.items():
            train, working = self._fleet.state(name), own.working
            if train.on_trip and (number := index(working.key)) is not None:
                there_s = train.arrived_s if train.at_platform else arrivals_s.get(name)
                late_s = 0.0 if there_s is None else there_s - working.arrival_s(train.stop)
                delays_s[number] = train.stop, max(late_s, now_s - working.departure_s(train.stop))
        return (
            now_s - day_s,
            delays_s,
            frozenset(number for key in timetable.cancelled if (number := index(key)) is not None),
        )

    def lateness_s(self, train: TrainState, time_s: float) -> float:
        where = Whereabouts(train.stop, train.at_platform, train.distance_m)
        return self._matcher.lateness_s(self.working(train.id), where, time_s)

    def headway_offset_s(self, train: TrainState, neighbours: list[tuple[TrainState, float]]) -> float:
        """How late it should run to be midway between them, after an incident. Each comes with its distance."""
        others = [(other, front_m) for other, front_m in neighbours if other.sign == train.sign and other.on_trip]
        if self.working(train.id).key is None:
            off_s = sum(train.distance_m - front_m for _, front_m in others) / _LINE_SPEED_MPS
            return off_s / 2 if len(others) == 2 and off_s > 2 * _INCIDENT_S else 0.0
        late_s = [self.lateness_s(other, other.time_s) for other, _ in others if self.working(other.id).key]
        disturbed = max(late_s, default=0.0) > _INCIDENT_S
        return sum(max(each_s, -_INCIDENT_S) for each_s in late_s) / 2 if disturbed else 0.0


def _joined(legs: list[Target]) -> Target:
    """One run over several legs. It keeps their run times: the dwells that it saves are no reason to crawl."""
    first, last = legs[0], legs[-1]
    sooner_s = sum(each.depart_s - each.present_s for each in legs[1:])
    return first._replace(
        leg=(first.leg[0], last.leg[1]),
        arrive_s=last.arrive_s - sooner_s,
        earliest_arrive_s=last.earliest_arrive_s - sooner_s,
        latest_arrive_s=last.latest_arrive_s,
        onward_j=last.onward_j,
        passes=tuple(each.leg[1] for each in legs[:-1]),
    )
