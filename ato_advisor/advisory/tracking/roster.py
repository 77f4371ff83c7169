"""Finds which trip a train runs."""

import math
from collections.abc import Collection, Iterable
from itertools import accumulate
from typing import NamedTuple

from ato_advisor.advisory.tracking.calendar import Calendar
from ato_advisor.advisory.tracking.estimator import Platform, locate, platforms_at
from ato_advisor.advisory.tracking.train import Duty, TripKey
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DAY_S, DOWN, UP, Timetable, Trip

_NAMED_WITHIN_S = 3600.0  # a train this far from the times of the trip that it names is run without a timetable
UNNAMED_EARLY_S, _UNNAMED_LATE_S = 30.0, 120.0
_WAITS_S = 1800.0  # at a trip's first platform
_JUST_MISSED_S = 15.0


class Sighting(NamedTuple):
    sign: int
    place_m: float
    speed_mps: float  # 0 if it stands
    time_s: float


class Where(NamedTuple):
    """On a trip."""

    stop: int  # at which the train stands, or to which it comes
    at_platform: bool
    distance_m: float


class Inbound(NamedTuple):
    """How a vehicle came to the start of its next trip: off another, or from a siding or depot."""

    due_s: float = -math.inf  # at the end of its last trip
    late_s: float = 0.0
    block: str | None = None
    runs_on: bool = False  # round a loop, so that it needs no turnaround


class Roster:
    """The trips of every kind of day in one row, and after them those that the ATS has added."""

    def __init__(self, line: Line) -> None:
        self.line = line
        self._published = [trip for trips in line.timetables.values() for trip in trips]
        self._days = [day for day, trips in line.timetables.items() for _ in trips]
        self.trips = list(self._published)  # with the times in force
        self.first = dict(zip(line.timetables, accumulate(map(len, line.timetables.values()), initial=0), strict=False))
        self.index: dict[str, list[int]] = {}
        for i, trip in enumerate(self.trips):
            self.index.setdefault(trip.id, []).append(i)
        self._changed: dict[TripKey, Trip] = {}
        self._platforms: dict[tuple[int, ...], list[Platform]] = {}
        self._lay_out()
        ways = ((route, sign, line.stops.on(route, sign)) for route in line.layout.routes for sign in (UP, DOWN))
        self._whole = {(route.number, sign): default_trip(line, "", way, 0.0) for route, sign, way in ways if way[1:]}

    def _lay_out(self) -> None:
        trips = self.trips[: len(self._days)]
        self.calendar = Calendar(self.line, trips, self._days)
        self._trip_before: dict[int | None, int | None] = {}  # from the same platform
        last: dict[object, int] = {}
        for i, trip in sorted(enumerate(trips), key=lambda item: item[1].departure_s[0]):
            self._trip_before[i] = last.get(platform := (self._days[i], self.line.platform(trip, 0)))
            last[platform] = i

    def put_in_force(self, day: str, trips: Timetable) -> None:
        """That day's trips as its plan has them."""
        place = slice(self.first[day], self.first[day] + len(trips))
        were, self.trips[place] = self.trips[place], trips
        if tuple(were) != trips:
            self._lay_out()

    def amend(self, changes: Iterable[tuple[Trip, float, bool]]) -> None:
        """All the ATS's trips, each with the time from which its times count and whether it is an added one."""
        self._changed = {}
        for trip, midnight_s, added in changes:
            if key := self.key_of(trip.id, midnight_s):
                if self.trips[key[0]].stations == trip.stations:
                    self._changed[key] = trip
            elif added:
                indices = self.index.setdefault(trip.id, [])
                if max(indices, default=-1) < len(self._days):
                    indices.append(len(self.trips))
                    self.trips.append(trip)
                self._changed[indices[-1], midnight_s] = trip

    def workings(self, trip_id: str, time_s: float) -> list[TripKey]:
        """On the days around."""
        indices = self.index.get(trip_id, ())
        usual = [key for i in indices if i < len(self._days) for key in self.calendar.workings(i, time_s)]
        return usual + [key for key in self._changed if key[0] >= len(self._days) and key[0] in indices]

    def key_of(self, trip_id: str, midnight_s: float) -> TripKey | None:
        """A change of the clocks moves the time from which a trip's times count by an hour."""
        return next(
            (key for key in self.workings(trip_id, midnight_s + DAY_S / 2) if abs(key[1] - midnight_s) < 7300), None
        )

    def running(self, from_s: float, until_s: float) -> list[TripKey]:
        """The trips that are on the line at some time in between."""
        return [key for key in self.calendar.running(from_s, until_s) if key not in self._changed] + [
            key
            for key, trip in self._changed.items()
            if key[1] + trip.arrival_s[0] <= until_s and key[1] + trip.arrival_s[-1] >= from_s
        ]

    def duty(self, key: TripKey) -> Duty:
        trip = self._changed.get(key) or self.trips[key[0]]
        published = self._published[key[0]] if key[0] < len(self._days) and key not in self._changed else None
        return Duty(trip, key[1], key[0], published, self.line.stops.route(trip.stations))

    def routes_of(self, trip_id: str | None) -> list[Route]:
        return [self.line.stops.route(self.trips[i].stations) for i in self.index.get(trip_id or "", ())]

    def platforms(self, trip: Trip) -> list[Platform]:
        if trip.stations not in self._platforms:
            marks_m = [self.line.stop_m(station, trip.sign) for station in trip.stations]
            self._platforms[trip.stations] = platforms_at(marks_m, self.line.longest_m)
        return self._platforms[trip.stations]

    def _on_route(self, route: Route, seen: Sighting) -> tuple[float, Where | None] | None:
        """Its distance, on the first lap that has a platform behind it, and where that is on a trip from end to end."""
        distances_m = sorted(seen.sign * at_m for at_m in route.positions_m(seen.place_m))
        if not distances_m or (route.number, seen.sign) not in self._whole:
            return None
        platforms = self.platforms(self._whole[route.number, seen.sign])
        distance_m = next((at_m for at_m in distances_m if at_m >= platforms[0].from_m), distances_m[-1])
        where = locate(platforms, distance_m, seen.speed_mps == 0)
        return distance_m, where and Where(*where, distance_m)

    def _comes_to_start(self, duty: Duty, seen: Sighting) -> bool:
        """Whether the next station on its way is the trip's first."""
        _, where = self._on_route(duty.route, seen) or (0.0, None)
        whole, platform = self._whole[duty.route.number, seen.sign], self.line.platform
        return where is not None and platform(whole, where.stop) == platform(duty.trip, 0)

    def locate(self, duty: Duty, seen: Sighting) -> Where | None:
        """None if the train is not on the trip's way. Where a lap begins and ends, the time decides."""
        found = []
        for position_m in duty.route.positions_m(seen.place_m) if duty.trip.sign == seen.sign else ():
            where = locate(self.platforms(duty.trip), seen.sign * position_m, seen.speed_mps == 0)
            if where and (where[0] or self._comes_to_start(duty, seen)):
                found.append(Where(*where, seen.sign * position_m))
        if len(found) > 1:
            found = [each for each in found if each.stop] + [each for each in found if not each.stop][:: -seen.sign][:1]
            found.sort(
                key=lambda each: abs(self.lateness_s(duty, each.stop, each.at_platform, each.distance_m, seen.time_s))
            )
        return found[0] if found else None

    def lateness_s(self, duty: Duty, stop: int, at_platform: bool, distance_m: float, time_s: float) -> float:
        """Against the timetable, roughly: the train is taken to cover a leg at an even pace."""
        if at_platform or stop == 0:
            return max(time_s - duty.departure_s(stop), min(time_s - duty.arrival_s(stop), 0.0))
        from_m, to_m = (platform.mark_m for platform in self.platforms(duty.trip)[stop - 1 : stop + 1])
        return time_s - duty.departure_s(stop - 1) - duty.trip.run_s(stop - 1) * (distance_m - from_m) / (to_m - from_m)

    def _fits(self, keys: Collection[TripKey], seen: Sighting) -> list[tuple[Duty, Where, float]]:
        """The trips that the train could be on, with where it is on each and how late."""
        duties = [(duty, self.locate(duty, seen)) for duty in map(self.duty, keys)]
        return [
            (duty, where, self.lateness_s(duty, *where, seen.time_s))
            for duty, where in duties
            if where and where[:2] != (len(duty.trip.stations) - 1, True)
        ]

    def named(self, trip_id: str, seen: Sighting) -> tuple[Duty, bool] | None:
        """The trip, and whether the train is anywhere near its times. None if it does not lie that way."""
        fits = self._fits(self.workings(trip_id, seen.time_s), seen)
        duty, _, off_s = min(fits, key=lambda fit: abs(fit[2]), default=(None, None, 0.0))
        return (duty, abs(off_s) <= _NAMED_WITHIN_S) if duty else None

    def free(
        self, seen: Sighting, taken: Collection[TripKey], begun: Collection[TripKey], inbound: Inbound | None
    ) -> Duty | None:
        """The free trip that should be nearest here now; or, where trips start, the next that the vehicle can work."""
        late_s = _UNNAMED_LATE_S + (inbound.late_s if inbound else 0.0)
        keys = [key for key in self.running(seen.time_s - late_s, seen.time_s + _WAITS_S) if key not in taken]
        ranked = []
        for duty, (stop, at_platform, _), off_s in self._fits(keys, seen):
            rank = 1 if -UNNAMED_EARLY_S <= off_s <= _UNNAMED_LATE_S else None
            if stop == 0:
                rank = (
                    None
                    if duty.key in begun
                    else self._rank_at_start(duty, at_platform, off_s, inbound, self._before(duty) in begun)
                )
            if rank is not None:
                ranked.append((rank, abs(off_s), duty.number or 0, duty))
        return min(ranked, key=lambda item: item[:3])[3] if ranked else None

    def _before(self, duty: Duty) -> TripKey | None:
        index = self._trip_before.get(duty.number)
        return None if index is None else (index, duty.midnight_s)

    def _rank_at_start(
        self, duty: Duty, at_platform: bool, off_s: float, inbound: Inbound | None, missed: bool
    ) -> int | None:
        """`missed` says that the trip before it was seen to leave, so that this one's absence means something."""
        if inbound is None:  # it may be a late train of another trip, unless this is the terminus
            waits = duty.trip.stations[0] == self._whole[duty.route.number, duty.trip.sign].stations[0]
            waits = waits and not self.line.layout.loop_m
            return None if off_s > _UNNAMED_LATE_S else 1 if off_s >= -UNNAMED_EARLY_S else 2 if waits else None
        turnaround_s = duty.departure_s(0) - inbound.due_s
        if inbound.block and inbound.block == duty.trip.block and turnaround_s >= 0:
            return 0
        if turnaround_s < self.line.min_turnaround_s * (not inbound.runs_on) and not (at_platform and off_s <= 0):
            return None
        late_s = inbound.late_s + (_UNNAMED_LATE_S if missed else _JUST_MISSED_S)
        return None if off_s > late_s else 1 if off_s >= -UNNAMED_EARLY_S else 2

    def unscheduled(self, seen: Sighting) -> tuple[Duty, Where | None, float]:
        """A trip to the end of the line on which the train is on time, having just arrived or being under way.

        With where it is on that, unless it is past the end, and its distance. At a fork it keeps to the first route.
        """
        routes = self.line.layout.routes
        found = [(route, *there) for route in routes if (there := self._on_route(route, seen))]
        route, distance_m, where = (
            max(found, key=lambda each: each[2] is not None)
            if found
            else (next(route for route in routes if route.positions_m(seen.place_m)), math.nan, None)
        )
        if not found:  # its branch has no platform for this direction
            distance_m = seen.sign * route.positions_m(seen.place_m)[0]
        trip = self._whole.get((route.number, seen.sign)) or self._whole[0, seen.sign]
        platforms = self.platforms(trip)
        stop, at_platform, _ = where or (len(platforms) - 1, True, 0.0)
        # Starting and stopping take this much longer than covering the same track at speed.
        start_s = 0.6 * max(15.0 - seen.speed_mps, 0.0)
        stop_s = 0.5 * min(seen.speed_mps + 5, 15.0) / self.line.train.service_decel_mps2
        leg = max(stop - 1, 0)
        cruising_s = max(trip.run_s(leg) - 9.0 - stop_s, 0.5 * trip.run_s(leg))
        share = (platforms[stop].mark_m - distance_m) / (platforms[leg + 1].mark_m - platforms[leg].mark_m)
        to_go_s = 0.0 if at_platform else share * cruising_s + start_s + stop_s
        return Duty(trip, round(seen.time_s + to_go_s - trip.arrival_s[stop]), None, None, route), where, distance_m
