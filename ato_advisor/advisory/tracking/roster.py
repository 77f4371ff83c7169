"""Finds which trip a train runs."""

import math
from collections.abc import Collection
from typing import NamedTuple

from ato_advisor.advisory.tracking.calendar import Calendar
from ato_advisor.advisory.tracking.estimator import Platform, locate, platforms_at
from ato_advisor.advisory.tracking.train import Duty, TripKey
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DOWN, UP, Timetable, Trip

_NAMED_WITHIN_S = 3600.0  # a train this far from the times of the trip that it names is run without a timetable
UNNAMED_EARLY_S, _UNNAMED_LATE_S = 30.0, 120.0
_WAITS_S = 1800.0  # at a trip's first platform
_JUST_MISSED_S = 15.0


class Sighting(NamedTuple):
    sign: int
    distance_m: float
    speed_mps: float  # 0 if it stands
    time_s: float


class Inbound(NamedTuple):
    """How a vehicle came to the start of its next trip: off another, or from a siding or depot."""

    due_s: float = -math.inf  # at the end of its last trip
    late_s: float = 0.0
    block: str | None = None


class Roster:
    def __init__(self, line: Line, trips: Timetable) -> None:
        self.line = line
        self.trips = trips
        self.index = {trip.id: i for i, trip in enumerate(trips)}
        self.calendar = Calendar(trips, line.timezone)
        self._platforms: dict[tuple[int, ...], list[Platform]] = {}
        self._trip_before: dict[str, int | None] = {}  # from the same platform
        last: dict[tuple[int, int], int] = {}
        for i, trip in sorted(enumerate(trips), key=lambda item: item[1].departure_s[0]):
            self._trip_before[trip.id] = last.get((trip.stations[0], trip.sign))
            last[trip.stations[0], trip.sign] = i
        end = len(line.stations) - 1
        self._whole = {UP: default_trip(line, "", 0, end, 0.0), DOWN: default_trip(line, "", end, 0, 0.0)}

    def duty(self, key: TripKey) -> Duty:
        return Duty(self.trips[key[0]], key[1], key[0])

    def platforms(self, trip: Trip) -> list[Platform]:
        if trip.stations not in self._platforms:
            marks_m = [self.line.stop_m(station, trip.sign) for station in trip.stations]
            self._platforms[trip.stations] = platforms_at(marks_m, self.line.train.length_m)
        return self._platforms[trip.stations]

    def locate(self, trip: Trip, seen: Sighting) -> tuple[int, bool] | None:
        """None if the train is not on the trip's way."""
        where = locate(self.platforms(trip), seen.distance_m, seen.speed_mps == 0) if trip.sign == seen.sign else None
        before = trip.stations[0] - trip.sign
        if where and where[0] == 0 and 0 <= before < len(self.line.stations):
            passed = locate(self.platforms(self._whole[seen.sign]), seen.distance_m, seen.speed_mps == 0)
            return where if passed and self._whole[seen.sign].stations[passed[0]] == trip.stations[0] else None
        return where

    def lateness_s(self, duty: Duty, stop: int, at_platform: bool, distance_m: float, time_s: float) -> float:
        """Against the timetable, roughly: the train is taken to cover a leg at an even pace."""
        if at_platform or stop == 0:
            return max(time_s - duty.departure_s(stop), min(time_s - duty.arrival_s(stop), 0.0))
        from_m, to_m = (platform.mark_m for platform in self.platforms(duty.trip)[stop - 1 : stop + 1])
        return time_s - duty.departure_s(stop - 1) - duty.trip.run_s(stop - 1) * (distance_m - from_m) / (to_m - from_m)

    def _fits(self, keys: Collection[TripKey], seen: Sighting) -> list[tuple[Duty, tuple[int, bool], float]]:
        """The trips that the train could be on, with where it is on each and how late."""
        duties = [(duty, self.locate(duty.trip, seen)) for duty in map(self.duty, keys)]
        return [
            (duty, where, self.lateness_s(duty, *where, seen.distance_m, seen.time_s))
            for duty, where in duties
            if where and where != (len(duty.trip.stations) - 1, True)
        ]

    def named(self, trip_id: str, seen: Sighting) -> tuple[Duty, bool] | None:
        """The trip, and whether the train is anywhere near its times. None if it does not lie that way."""
        fits = self._fits(self.calendar.workings(self.index[trip_id], seen.time_s), seen)
        duty, _, off_s = min(fits, key=lambda fit: abs(fit[2]), default=(None, None, 0.0))
        return (duty, abs(off_s) <= _NAMED_WITHIN_S) if duty else None

    def free(
        self, seen: Sighting, taken: Collection[TripKey], begun: Collection[TripKey], inbound: Inbound | None
    ) -> Duty | None:
        """The free trip that should be nearest here now; or, where trips start, the next that the vehicle can work."""
        late_s = _UNNAMED_LATE_S + (inbound.late_s if inbound else 0.0)
        keys = [key for key in self.calendar.running(seen.time_s - late_s, seen.time_s + _WAITS_S) if key not in taken]
        ranked = []
        for duty, (stop, at_platform), off_s in self._fits(keys, seen):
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
        index = self._trip_before.get(duty.trip.id)
        return None if index is None else (index, duty.midnight_s)

    def _rank_at_start(
        self, duty: Duty, at_platform: bool, off_s: float, inbound: Inbound | None, missed: bool
    ) -> int | None:
        """`missed` says that the trip before it was seen to leave, so that this one's absence means something."""
        if inbound is None:  # it may be a late train of another trip, unless this is the terminus
            waits = duty.trip.stations[0] == self._whole[duty.trip.sign].stations[0]
            return None if off_s > _UNNAMED_LATE_S else 1 if off_s >= -UNNAMED_EARLY_S else 2 if waits else None
        turnaround_s = duty.departure_s(0) - inbound.due_s
        if inbound.block and inbound.block == duty.trip.block and turnaround_s >= 0:
            return 0
        if turnaround_s < self.line.min_turnaround_s and not (at_platform and off_s <= 0):
            return None
        late_s = inbound.late_s + (_UNNAMED_LATE_S if missed else _JUST_MISSED_S)
        return None if off_s > late_s else 1 if off_s >= -UNNAMED_EARLY_S else 2

    def unscheduled(self, seen: Sighting) -> Duty:
        """A trip to the end of the line on which the train is on time, having just arrived or being under way."""
        trip = self._whole[seen.sign]
        platforms = self.platforms(trip)
        stop, at_platform = self.locate(trip, seen) or (len(platforms) - 1, True)
        # Starting and stopping take this much longer than covering the same track at speed.
        start_s = 0.6 * max(15.0 - seen.speed_mps, 0.0)
        stop_s = 0.5 * min(seen.speed_mps + 5, 15.0) / self.line.train.service_decel_mps2
        leg = max(stop - 1, 0)
        cruising_s = max(trip.run_s(leg) - 9.0 - stop_s, 0.5 * trip.run_s(leg))
        share = (platforms[stop].mark_m - seen.distance_m) / (platforms[leg + 1].mark_m - platforms[leg].mark_m)
        to_go_s = 0.0 if at_platform else share * cruising_s + start_s + stop_s
        return Duty(trip, round(seen.time_s + to_go_s - trip.arrival_s[stop]), None)
