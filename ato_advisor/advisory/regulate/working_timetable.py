"""The working timetable: the trips of every kind of day with their plans, as the ATS has amended them."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import accumulate
from typing import NamedTuple

from ato_advisor.advisory.regulate.calendar import Calendar, TripKey
from ato_advisor.advisory.regulate.orders import ChangedTrip, Orders
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import Policy
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, DIRECTION_SIGN, Trip

_DATED_EVERY_S = 10.0


class Assignment(NamedTuple):
    """One working of a trip. A train without one is given a trip on the line's usual times, which has no `key`."""

    trip: Trip
    midnight_s: float
    key: TripKey | None
    route: Route
    published: Trip | None = None  # where the plan in force may have retimed it

    def arrival_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.arrival_s[stop]

    def departure_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.departure_s[stop]


def _as_trip(line: Line, order: ChangedTrip) -> Trip | None:
    """None if the line file has since lost one of its stations."""
    known = all(line.station_index(name) is not None for name in order.stations)
    stations = line.stops.calls(order.stations, DIRECTION_SIGN.get(order.direction or "", 0)) if known else None
    times_s, train_type = (tuple(order.arrival_s), tuple(order.departure_s)), line.type_number(order.train_type or "")
    return Trip(order.trip_id, stations, *times_s, order.block, train_type=train_type or 0) if stations else None


class WorkingTimetable:
    """Its trips are numbered in one row: those of each kind of day, and after them those that the ATS has added."""

    def __init__(self, line: Line, plans: Sequence[Plan]) -> None:
        self.line = line
        self.plans: dict[str, Plan] = {}  # by kind of day
        self.cancelled: set[TripKey] = set()
        self._published = [trip for trips in line.timetables.values() for trip in trips]
        self._days = [day for day, trips in line.timetables.items() for _ in trips]
        self._trips = list(self._published)  # with the times in force
        self.first = dict(zip(line.timetables, accumulate(map(len, line.timetables.values()), initial=0), strict=False))
        self.index: dict[str, list[int]] = {}
        for number, trip in enumerate(self._trips):
            self.index.setdefault(trip.id, []).append(number)
        self._changed: dict[TripKey, Trip] = {}
        self._renumbered: dict[str, TripKey] = {}
        self._shift_s = 0.0
        self._day_in_force, self._today, self._dated_s = plans[0].service_day, plans[0].service_day, 0.0
        self._lay_out()
        for plan in plans:
            self.adopt(plan)

    def _lay_out(self) -> None:
        trips = self._trips[: len(self._days)]
        self.calendar = Calendar(self.line, trips, self._days)
        self._trip_before: dict[int, int | None] = {}  # from the same platform
        last: dict[object, int] = {}
        for number, trip in sorted(enumerate(trips), key=lambda item: item[1].departure_s[0]):
            self._trip_before[number] = last.get(platform := (self._days[number], self.line.platform(trip, 0)))
            last[platform] = number

    def adopt(self, plan: Plan) -> None:
        day, trips = plan.service_day, plan.day.trips
        if trips != self.plans.get(day, plan).day.trips:
            raise ValueError("a plan for another timetable cannot be swapped in while trains run")
        self.plans[day], place = plan, slice(self.first[day], self.first[day] + len(trips))
        were, self._trips[place] = self._trips[place], trips
        if tuple(were) != trips:
            self._lay_out()

    def plan_in_force(self, now_s: float | None = None) -> Plan:
        """Without today's plan, the last day's prices stay, and today's trips are planned blind."""
        if self.line.days and now_s is not None and abs(now_s - self._dated_s) >= _DATED_EVERY_S:
            self._today, self._dated_s = self.line.day_on(self.calendar.service_date(now_s)), now_s
        if self._today in self.plans:
            self._day_in_force = self._today
        return self.plans[self._day_in_force]

    def unplanned_days(self, now_s: float) -> list[str]:
        """Of today and tomorrow."""
        today = self.calendar.service_date(now_s)
        return [day for day in (self.line.day_on(today + timedelta(n)) for n in (0, 1)) if day not in self.plans]

    def policy(self, working: Assignment) -> Policy | None:
        """The day plan's, if that has the trip as it now stands."""
        if working.key is None or working.published is None or (day := self._days[working.key[0]]) not in self.plans:
            return None
        return self.plans[day].day.policies[working.key[0] - self.first[day]]

    def amend(self, orders: Orders, shift_s: float) -> None:
        """By the trips that are added, retimed or cancelled. All others run `shift_s` later."""
        self._changed, self._shift_s, self._renumbered = {}, shift_s, {}
        for order in orders.trips.values():
            if (trip := _as_trip(self.line, order)) is None:
                continue
            if key := self.key_of(trip.id, order.midnight_s):
                shorter, longer = sorted((self._trips[key[0]].stations, trip.stations), key=len)
                if longer[: len(shorter)] != shorter:
                    continue
            elif order.added:
                numbers = self.index.setdefault(trip.id, [])
                if max(numbers, default=-1) < len(self._days):
                    numbers.append(len(self._trips))
                    self._trips.append(trip)
                key = numbers[-1], order.midnight_s
            else:
                continue
            self._changed[key] = replace(trip, id=order.new_trip_id or trip.id)
            if order.new_trip_id:
                self.index.setdefault(order.new_trip_id, [])
                self._renumbered[order.new_trip_id] = key
        self.cancelled = set(filter(None, (self.key_of(e.trip_id, e.midnight_s) for e in orders.cancelled.values())))

    def assignment(self, key: TripKey) -> Assignment:
        trip = self._changed.get(key) or self._trips[key[0]]
        published = self._published[key[0]] if key[0] < len(self._days) and key not in self._changed else None
        return Assignment(
            trip,
            key[1] + self._shift_s * (key not in self._changed),
            key,
            self.line.stops.route(trip.stations),
            published,
        )

    def workings(self, trip_id: str, time_s: float) -> list[Assignment]:
        """On the days around."""
        numbers = self.index.get(trip_id, ())
        usual = [key for n in numbers if n < len(self._days) for key in self.calendar.workings(n, time_s)]
        added = [key for key in self._changed if key[0] >= len(self._days) and key[0] in numbers]
        renumbered = [self._renumbered[trip_id]] if trip_id in self._renumbered else []
        return [self.assignment(key) for key in usual + added + renumbered]

    def key_of(self, trip_id: str, midnight_s: float) -> TripKey | None:
        """A change of the clocks moves the time from which a trip's times count by an hour."""
        found = self.workings(trip_id, midnight_s + DAY_S / 2)
        return next((each.key for each in found if each.key and abs(each.key[1] - midnight_s) < 7300), None)

    def running(self, from_s: float, until_s: float) -> list[TripKey]:
        """The trips that are on the line at some time in between, and are not cancelled."""
        keys = [
            key
            for key in self.calendar.running(from_s - self._shift_s, until_s - self._shift_s)
            if key not in self._changed
        ] + [
            key
            for key, trip in self._changed.items()
            if key[1] + trip.arrival_s[0] <= until_s and key[1] + trip.arrival_s[-1] >= from_s
        ]
        return [key for key in keys if key not in self.cancelled]

    def original(self, key: TripKey) -> Trip:
        """Before the ATS changed it."""
        return self._trips[key[0]]

    def trip_before(self, key: TripKey) -> TripKey | None:
        """From the same platform."""
        number = self._trip_before.get(key[0])
        return None if number is None else (number, key[1])

    def routes_of(self, trip_id: str | None) -> list[Route]:
        return [self.line.stops.route(self._trips[number].stations) for number in self.index.get(trip_id or "", ())]
