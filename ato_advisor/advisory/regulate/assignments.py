"""Keeps each train's trip assignment: which working it runs, and which stops it runs through.

A train that has no trip is matched again every few seconds, and whenever the timetable changes. So the assignment
follows from the present, and no train stays without a trip because it once was.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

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
from ato_advisor.advisory.regulate.working_timetable import Assignment, WorkingTimetable
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.timetable import DAY_S, DIRECTION_NAME, midnight_s
from protocols.messages import Direction

_MATCH_EVERY_S, _PLACE_EVERY_S = 10.0, 3.0  # a train without a trip, and one that is not on the running line
_SAME_PLACE_M = 0.5


class ComingCall(NamedTuple):
    stop: int
    arrive_s: float
    direction: Direction


@dataclass(slots=True)
class _Vehicle:
    working: Assignment
    whole: Assignment | None = None  # before a target cut it short
    named: str | None = None  # the trip id that was last looked up
    guessed: bool = False  # its trip was chosen by its place and time, and may be chosen again
    passes: set[int] = field(default_factory=set)  # the stops of that trip that it runs through
    missed: bool = False
    match_s: float = -math.inf  # when to match it again


def _seen(train: TrainState) -> Sighting:
    return Sighting(train.sign, train.place_m, train.speed_mps, train.time_s)


class TripAssignments:
    def __init__(self, timetable: WorkingTimetable, fleet: Fleet) -> None:
        self.timetable, self._line, self._matcher, self._fleet = timetable, timetable.line, Matcher(timetable), fleet
        self._vehicles: dict[str, _Vehicle] = {}
        self._inbound: dict[str, Inbound] = {}  # outlives a train's silence while its cabs are changed
        self._begun: dict[TripKey | None, str] = {}  # and by whom

    def knows(self, name: str) -> bool:
        return name in self._vehicles

    def forget(self, name: str) -> None:
        self._vehicles.pop(name, None)

    def working(self, name: str) -> Assignment:
        return self._vehicles[name].working

    def passes(self, name: str) -> set[int]:
        return self._vehicles[name].passes

    def has_missed(self, name: str) -> bool:
        """A stop on this leg, unannounced."""
        return self._vehicles[name].missed

    def is_guessed(self, name: str) -> bool:
        return self._vehicles[name].guessed

    def is_cancelled(self, train: TrainState) -> bool:
        """The trip that it names."""
        workings = self.timetable.workings(train.declared.trip_id or "", train.time_s)
        return any(each.key in self.timetable.cancelled for each in workings)

    def match_s(self, name: str) -> float:
        return self._vehicles[name].match_s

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

    def follow(
        self, train: TrainState, reading: Reading | None, orders: Orders, guesses: bool
    ) -> tuple[TrainState, list[Event]]:
        """Matches the train if that is due, and takes in what its reports have shown.

        Unless it `guesses`, a train gets no trip that it does not name.
        """
        own, events = self._vehicles[train.id], list[Event]()
        if reading and abs(train.route.place_m(train.sign * train.reported_m) - reading.place_m) > _SAME_PLACE_M:
            route, distance_m, _ = self._matcher.place(Sighting(train.sign, reading.place_m, 0.0, train.time_s))
            self._fleet.measure_along(train.id, route, distance_m - train.reported_m)  # it took the other branch
            self._fleet.take_off(train.id)
            train = self._fleet.state(train.id)
        if train.evidence:
            self._note(own, train, events)
        if train.time_s >= own.match_s or not train.on_trip or train.declared.trip_id not in (own.named, None):
            train = self._match(own, train, events, guesses)
        elif train.declared.in_service is False:
            train = self._take(own, train, None)
        if not train.on_trip and train.id not in self._inbound:
            self._came_in(own, train)
        if orders.skips:
            self._apply_skips(own, train, orders)
        return train, events

    def _note(self, own: _Vehicle, train: TrainState, events: list[Event]) -> None:
        evidence, working, stop = train.evidence, own.working, train.stop
        if evidence & states.GOES_BEYOND:
            own.working = self._matcher.unscheduled(_seen(train))
        own.missed = own.missed and not train.at_platform
        if not train.on_trip:
            return
        if evidence & states.RUNS_THROUGH and stop - 1 not in own.passes and not train.unsound:
            own.passes.add(stop - 1)
            own.missed = True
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

    def _came_in(self, own: _Vehicle, train: TrainState) -> None:
        working, inbound = own.working, Inbound(train.time_s) if train.state == states.TURNING else Inbound()
        if train.state == states.TURNING and working.key:
            late_s = max((train.arrived_s or train.time_s) - working.arrival_s(-1), 0.0)
            inbound = Inbound(working.arrival_s(-1), late_s, working.trip.block, self._line.runs_on(working.trip))
        self._inbound.setdefault(train.id, inbound)
        if len(self._inbound) > MAX_TRAINS:
            del self._inbound[next(iter(self._inbound))]

    def _match(self, own: _Vehicle, train: TrainState, events: list[Event], guesses: bool) -> TrainState:
        timetable, trip_id, seen, working = self.timetable, train.declared.trip_id, _seen(train), own.working
        if train.declared.in_service is False or self._line.beyond_m(seen.place_m) > BEYOND_TERMINUS_M:
            return self._take(own, train, None)
        if guesses and trip_id not in (None, own.named) and trip_id not in timetable.index:
            events.append(troubled(Trouble.UNKNOWN_TRIP, train.id, cause=f"trip_id: the timetable has no {trip_id!r}"))
        is_due, own.named, placed = train.time_s >= own.match_s, trip_id, train.state != states.OUT_OF_SERVICE
        named = self._matcher.named(trip_id, seen) if trip_id is not None and trip_id in timetable.index else None
        if named and not named[1] and train.state == states.TURNING and trip_id == working.trip.id:
            named = None  # its trip was cut short here, and that is another day's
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
            wanted, own.guessed = self._free_trip(train) if guesses else None, True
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
        own.working, own.whole, own.passes = working, None, set()
        return self._fleet.state(name)

    def call_ahead(self, name: str, station_id: str) -> ComingCall | None:
        """At that station, if the train has still to pass it before the end of its trip."""
        line, working, train = self._line, self.working(name), self._fleet.state(name)
        stops = range(train.stop + train.at_platform, len(working.trip.stations) - 1) if train.on_trip else range(0)
        if line.layout.loop_m and working.key is None:  # such a trip goes twice round, and a stop is skipped once
            stops = stops[: len(line.stops.distinct) - 2]
        stop = next((stop for stop in stops if line.stations[working.trip.stations[stop]].id == station_id), None)
        return None if stop is None else ComingCall(stop, working.arrival_s(stop), DIRECTION_NAME[train.sign])

    def _apply_skips(self, own: _Vehicle, train: TrainState, orders: Orders) -> None:
        """They outlast a silence, and end once they are behind the train."""
        for key, skip in [item for item in orders.skips.items() if item[1].train_id == train.id]:
            if (call := self.call_ahead(train.id, skip.station)) and call.direction == skip.direction:
                own.passes.add(call.stop)
            else:
                del orders.skips[key]

    def stations_at_hand(self, train: TrainState) -> tuple[list[str], str | None]:
        """The platform that it stands at or last left, and that of its next call; and the one before, if it stands."""
        own, stands = self._vehicles[train.id], train.at_platform or train.state == states.TURNING
        calls = [(stop, each) for stop, each in enumerate(own.working.trip.stations) if stop not in own.passes]
        behind = [self._line.stations[each].id for stop, each in calls if stop < train.stop + stands]
        ahead = [self._line.stations[each].id for stop, each in calls if stop >= train.stop + stands]
        return behind[-1:] + ahead[:1], behind[-2] if stands and behind[1:] else None

    def run_to(self, train: TrainState, station: str, last: str | None) -> TrainState:
        """For a train that the ATS sends on from `station`, to turn back or leave service at `last`."""
        own, stations = self._vehicles[train.id], self._line.stations
        ends_at = stations[own.working.trip.stations[-1]].id
        if train.state == states.OUT_OF_SERVICE or (
            last == ends_at if last else not (own.guessed and station == ends_at)
        ):
            return train
        for whole in (own.whole or own.working, self._matcher.unscheduled(_seen(train))):
            where, names = (
                self._matcher.locate(whole, _seen(train)),
                [stations[each].id for each in whole.trip.stations],
            )
            wanted = last or names[-1]
            if where and wanted != ends_at and wanted in names[max(where.stop, 1) :]:
                cut = whole._replace(trip=whole.trip.as_far_as(names.index(wanted, max(where.stop, 1))))
                train = self._take(own, train, cut)
                own.whole = whole
                return train
        return train

    def amend(self, orders: Orders) -> tuple[list[str], list[str]]:
        """After the timetable has changed: the trains whose trips were retimed, and others whose trips may change."""
        timetable, retimed, others = self.timetable, [], [skip.train_id for skip in orders.skips.values()]
        for name, own in self._vehicles.items():
            before = own.whole or own.working
            working = timetable.assignment(before.key) if before.key else before
            if working != before and working.trip.stations == own.working.trip.stations:
                own.working = working
            elif working != before and (train := self._fleet.state(name)).state != states.OUT_OF_SERVICE:
                self._take(own, train, working)
            retimed += [name] * (working != before)
            names_another = own.named in timetable.index and own.named != working.trip.id
            guessed_wrongly = own.guessed and (not working.key or orders.regulation_of(self._line).by != "timetable")
            if (
                working.key in timetable.cancelled
                or names_another
                or guessed_wrongly
                or (own.named and not working.key)
            ):
                own.match_s = -math.inf
                others.append(name)
        return retimed, others

    def unworked(self, from_s: float, until_s: float) -> list[Assignment]:
        """The trips that are due to start in between, and that no train has taken up yet."""
        taken, timetable = self._taken(), self.timetable
        free = (timetable.assignment(key) for key in timetable.running(from_s, until_s) if key not in taken)
        return [each for each in free if each.departure_s(0) > from_s]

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
