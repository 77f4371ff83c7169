"""Finds which trip a train runs, and where on that trip it is, from its place and the time."""

import math
from collections.abc import Container
from typing import NamedTuple

from ato_advisor.advisory.estimate.platforms import FROM_M, MARK_M, locate, platforms_at
from ato_advisor.advisory.regulate.calendar import TripKey
from ato_advisor.advisory.regulate.working_timetable import Assignment, WorkingTimetable
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import default_trip
from ato_advisor.railway.timetable import DOWN, UP, Trip

_NAMED_WITHIN_S = 3600.0  # a train this far from the times of the trip that it names is run without a timetable
UNNAMED_EARLY_S, _UNNAMED_LATE_S = 30.0, 120.0
_WAITS_S = 7200.0  # at a trip's first platform
_SOON_S = 900.0  # the search looks this far ahead first, since a trip is nearly always found there
_JUST_MISSED_S = 15.0


class Sighting(NamedTuple):
    sign: int
    place_m: float
    speed_mps: float  # 0 if it stands
    time_s: float


class Whereabouts(NamedTuple):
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


class Matcher:
    def __init__(self, timetable: WorkingTimetable) -> None:
        self._timetable, self._line = timetable, (line := timetable.line)
        self._platforms: dict[tuple[int, ...], Floats] = {}
        ways = ((route, sign, line.stops.on(route, sign)) for route in line.layout.routes for sign in (UP, DOWN))
        self._whole = {(route.number, sign): default_trip(line, "", way, 0.0) for route, sign, way in ways if way[1:]}

    def platforms(self, trip: Trip) -> Floats:
        if trip.stations not in self._platforms:
            marks_m = [self._line.stop_m(station, trip.sign) for station in trip.stations]
            self._platforms[trip.stations] = platforms_at(marks_m, self._line.longest_m)
        return self._platforms[trip.stations]

    def _on_route(self, route: Route, seen: Sighting) -> tuple[float, Whereabouts | None] | None:
        """Its distance, on the first lap that has a platform behind it, and where that is on a trip from end to end."""
        distances_m = sorted(seen.sign * at_m for at_m in route.positions_m(seen.place_m))
        if not distances_m or (route.number, seen.sign) not in self._whole:
            return None
        platforms = self.platforms(self._whole[route.number, seen.sign])
        distance_m = next((at_m for at_m in distances_m if at_m >= platforms[0, FROM_M]), distances_m[-1])
        where = locate(platforms, distance_m, seen.speed_mps == 0)
        return distance_m, where and Whereabouts(*where, distance_m)

    def _comes_to_start(self, working: Assignment, seen: Sighting) -> bool:
        """Whether the next station on its way is the trip's first."""
        _, where = self._on_route(working.route, seen) or (0.0, None)
        whole, platform = self._whole[working.route.number, seen.sign], self._line.platform
        return where is not None and platform(whole, where.stop) == platform(working.trip, 0)

    def locate(self, working: Assignment, seen: Sighting) -> Whereabouts | None:
        """None if the train is not on the trip's way. Where a lap begins and ends, the time decides."""
        found = []
        for position_m in working.route.positions_m(seen.place_m) if working.trip.sign == seen.sign else ():
            where = locate(self.platforms(working.trip), seen.sign * position_m, seen.speed_mps == 0)
            if where and (where[0] or self._comes_to_start(working, seen)):
                found.append(Whereabouts(*where, seen.sign * position_m))
        if len(found) > 1:
            found = [each for each in found if each.stop] + [each for each in found if not each.stop][:: -seen.sign][:1]
            found.sort(key=lambda each: abs(self.lateness_s(working, each, seen.time_s)))
        return found[0] if found else None

    def lateness_s(self, working: Assignment, where: Whereabouts, time_s: float) -> float:
        """Against the timetable, roughly: the train is taken to cover a leg at an even pace."""
        stop, at_platform, distance_m = where
        if at_platform or stop == 0:
            return max(time_s - working.departure_s(stop), min(time_s - working.arrival_s(stop), 0.0))
        from_m, to_m = self.platforms(working.trip)[stop - 1 : stop + 1, MARK_M].tolist()
        share: float = (distance_m - from_m) / (to_m - from_m)
        return time_s - working.departure_s(stop - 1) - share * working.trip.run_s(stop - 1)

    def _fits(self, workings: list[Assignment], seen: Sighting) -> list[tuple[Assignment, Whereabouts, float]]:
        """The trips that the train could be on, with where it is on each and how late."""
        return [
            (working, where, self.lateness_s(working, where, seen.time_s))
            for working in workings
            if (where := self.locate(working, seen)) and where[:2] != (len(working.trip.stations) - 1, True)
        ]

    def named(self, trip_id: str, seen: Sighting) -> tuple[Assignment, bool] | None:
        """The trip, and whether the train can be on it now. None if it does not lie that way."""
        if not (fits := self._fits(self._timetable.workings(trip_id, seen.time_s), seen)):
            return None
        working, where, late_s = min(fits, key=lambda fit: abs(fit[2]))
        near = -(_NAMED_WITHIN_S if where.stop else _WAITS_S) <= late_s <= _NAMED_WITHIN_S
        return working, near and working.key not in self._timetable.cancelled

    def free(
        self,
        seen: Sighting,
        taken: Container[TripKey | None],
        begun: Container[TripKey | None],
        inbound: Inbound | None,
    ) -> Assignment | None:
        """The free trip that should be nearest here now; or, where trips start, the next that the vehicle can work."""
        timetable, late_s = self._timetable, _UNNAMED_LATE_S + (inbound.late_s if inbound else 0.0)
        for ahead_s in (_WAITS_S,) if inbound and inbound.block else (_SOON_S, _WAITS_S):
            keys, ranked = timetable.running(seen.time_s - late_s, seen.time_s + ahead_s), []
            for working, where, off_s in self._fits([timetable.assignment(k) for k in keys if k not in taken], seen):
                rank = 1 if -UNNAMED_EARLY_S <= off_s <= _UNNAMED_LATE_S else None
                if where.stop == 0 and working.key:
                    missed = timetable.trip_before(working.key) in begun
                    rank = None if working.key in begun else self._rank_at_start(working, where, off_s, inbound, missed)
                if rank is not None:
                    ranked.append(((rank, abs(off_s), working.key), working))
            if ranked:
                return min(ranked, key=lambda item: item[0])[1]
        return None

    def _rank_at_start(
        self, working: Assignment, where: Whereabouts, off_s: float, inbound: Inbound | None, missed: bool
    ) -> int | None:
        """`missed` says that the trip before it was seen to leave, so that this one's absence means something."""
        line, trip = self._line, working.trip
        if inbound is None:  # it may be a late train of another trip, unless this is the terminus
            terminus = trip.stations[0] == self._whole[working.route.number, trip.sign].stations[0]
            waits = terminus and not line.layout.loop_m
            return None if off_s > _UNNAMED_LATE_S else 1 if off_s >= -UNNAMED_EARLY_S else 2 if waits else None
        turnaround_s = working.departure_s(0) - inbound.due_s
        if inbound.block and inbound.block == trip.block and turnaround_s >= 0:
            return 0
        if turnaround_s < line.min_turnaround_s * (not inbound.runs_on) and not (where.at_platform and off_s <= 0):
            return None
        late_s = inbound.late_s + (_UNNAMED_LATE_S if missed else _JUST_MISSED_S)
        return None if off_s > late_s else 1 if off_s >= -UNNAMED_EARLY_S else 2

    def place(self, seen: Sighting) -> tuple[Route, float, Whereabouts | None]:
        """A route, the distance along it, and where that is unless it is past the end. At a fork, the first route."""
        routes = self._line.layout.routes
        if found := [(route, *there) for route in routes if (there := self._on_route(route, seen))]:
            return max(found, key=lambda each: each[2] is not None)
        route = next(route for route in routes if route.positions_m(seen.place_m))  # no platform faces this way
        return route, seen.sign * route.positions_m(seen.place_m)[0], None

    def unscheduled(self, seen: Sighting) -> Assignment:
        """A trip to the end of the line on which the train is on time, having just arrived or being under way."""
        route, distance_m, where = self.place(seen)
        trip = self._whole.get((route.number, seen.sign)) or self._whole[0, seen.sign]
        marks_m = self.platforms(trip)[:, MARK_M].tolist()
        stop, at_platform, _ = where or (len(marks_m) - 1, True, 0.0)
        # Starting and stopping take this much longer than covering the same track at speed.
        start_s = 0.6 * max(15.0 - seen.speed_mps, 0.0)
        stop_s = 0.5 * min(seen.speed_mps + 5, 15.0) / self._line.train.service_decel_mps2
        leg = max(stop - 1, 0)
        cruising_s = max(trip.run_s(leg) - 9.0 - stop_s, 0.5 * trip.run_s(leg))
        share = (marks_m[stop] - distance_m) / (marks_m[leg + 1] - marks_m[leg])
        to_go_s = 0.0 if at_platform else share * cruising_s + start_s + stop_s
        return Assignment(trip, round(seen.time_s + to_go_s - trip.arrival_s[stop]), None, route)
