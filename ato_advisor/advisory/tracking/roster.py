"""Finds where on the line a train is, and which trip it runs."""

from bisect import bisect_left
from collections.abc import Collection
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.advisory.tracking.train import MOVING_MPS, Duty
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import UP, Timetable, Trip, midnight_s

AT_PLATFORM_M = 12.0  # a train that stands this near the stopping point is at the platform
PAST_PLATFORM_M = 3.0  # and one that moves this far past it has left
_NAMED_WITHIN_S = 3600.0  # a train this far from the times of the trip that it names is run without a timetable
_UNNAMED_EARLY_S, _UNNAMED_LATE_S = 30.0, 120.0

TripKey = tuple[int, float]  # index in the timetable, and the service day's midnight


class Roster:
    def __init__(self, line: Line, trips: Timetable) -> None:
        self.line = line
        self.trips = trips
        self.index = {trip.id: i for i, trip in enumerate(trips)}
        self._from_s = np.array([trip.arrival_s[0] for trip in trips])
        self._until_s = np.array([trip.arrival_s[-1] for trip in trips])
        self._midnights: tuple[int, list[float]] = (-1, [])

    def midnights_s(self, time_s: float) -> list[float]:
        """Of the service days whose trips may be running."""
        if self._midnights[0] != time_s // 900:
            today = datetime.fromtimestamp(time_s, ZoneInfo(self.line.timezone)).date()
            days = [today + timedelta(days=offset) for offset in (-2, -1, 0, 1)]
            self._midnights = int(time_s // 900), [midnight_s(day, self.line.timezone) for day in days]
        return self._midnights[1]

    def running(self, from_s: float, until_s: float) -> list[TripKey]:
        """The trips that are on the line at some time in between."""
        return [
            (index, midnight)
            for midnight in self.midnights_s(from_s)
            for index in np.flatnonzero(
                (self._from_s <= until_s - midnight) & (self._until_s >= from_s - midnight)
            ).tolist()
        ]

    def stop_m(self, trip: Trip, stop: int) -> float:
        return trip.sign * self.line.stations[trip.stations[stop]].position_m

    def locate(self, trip: Trip, distance_m: float, speed_mps: float) -> tuple[int, bool] | None:
        """The stop that the train stands at or comes to, and whether it stands there; None past the trip's end."""
        stops_m = [self.stop_m(trip, stop) for stop in range(len(trip.stations))]
        standing = speed_mps <= MOVING_MPS
        # A train that is moving on the stopping point itself is leaving it.
        stop = bisect_left(stops_m, distance_m - AT_PLATFORM_M if standing else distance_m + 0.05)
        return None if stop == len(stops_m) else (stop, standing and stops_m[stop] - distance_m <= AT_PLATFORM_M)

    def lateness_s(self, duty: Duty, at_platform: bool, distance_m: float, time_s: float) -> float:
        """Against the timetable, roughly: the train is taken to cover a leg at an even pace."""
        stop = duty.stop
        if at_platform or stop == 0:
            return max(time_s - duty.departure_s(stop), min(time_s - duty.arrival_s(stop), 0.0))
        from_m, to_m = self.stop_m(duty.trip, stop - 1), self.stop_m(duty.trip, stop)
        return time_s - duty.departure_s(stop - 1) - duty.trip.run_s(stop - 1) * (distance_m - from_m) / (to_m - from_m)

    def match(
        self,
        trip_id: str | None,
        sign: int,
        distance_m: float,
        speed_mps: float,
        time_s: float,
        taken: Collection[TripKey],
    ) -> tuple[Duty, bool] | None:
        """The named trip, or else the free one that should be nearest here now, or else a made-up one."""
        named = self.index.get(trip_id or "")
        if named is None:
            keys = self.running(time_s - _UNNAMED_LATE_S, time_s + _UNNAMED_EARLY_S)
            early_s, late_s = _UNNAMED_EARLY_S, _UNNAMED_LATE_S
        else:
            keys = [(named, midnight) for midnight in self.midnights_s(time_s)]
            early_s = late_s = _NAMED_WITHIN_S
        matches = []
        for index, midnight in keys:
            trip = self.trips[index]
            where = self.locate(trip, distance_m, speed_mps) if trip.sign == sign else None
            if where is None or (index, midnight) in taken or where == (len(trip.stations) - 1, True):
                continue
            if where[0] == 0 and self.stop_m(trip, 0) - distance_m > self._gap_before_m(trip):
                continue
            duty = Duty(trip, midnight, index, where[0])
            off_s = self.lateness_s(duty, where[1], distance_m, time_s)
            if -early_s <= off_s <= late_s:
                matches.append((abs(off_s), index, duty, where[1]))
        return (
            min(matches, key=lambda m: m[:2])[2:] if matches else self.unscheduled(sign, distance_m, speed_mps, time_s)
        )

    def _gap_before_m(self, trip: Trip) -> float:
        before = trip.stations[0] - trip.sign
        if not 0 <= before < len(self.line.stations):
            return np.inf
        return self.stop_m(trip, 0) - trip.sign * self.line.stations[before].position_m - AT_PLATFORM_M

    def unscheduled(self, sign: int, distance_m: float, speed_mps: float, time_s: float) -> tuple[Duty, bool] | None:
        """A trip to the end of the line on which the train is on time, having just arrived or being under way."""
        end = len(self.line.stations) - 1
        trip = default_trip(self.line, "", 0 if sign == UP else end, end if sign == UP else 0, 0.0)
        where = self.locate(trip, distance_m, speed_mps)
        if where is None:
            return None
        stop, at_platform = where
        left_m = 0.0 if at_platform else self.stop_m(trip, stop) - distance_m
        # Starting and stopping take this much longer than covering the same track at speed.
        start_s = 0.6 * max(15.0 - speed_mps, 0.0)
        stop_s = 0.5 * min(speed_mps + 5, 15.0) / self.line.train.service_decel_mps2
        leg = max(stop - 1, 0)
        pace = max(trip.run_s(leg) - 9.0 - stop_s, 0.5 * trip.run_s(leg)) / (
            self.stop_m(trip, leg + 1) - self.stop_m(trip, leg)
        )
        to_go_s = 0.0 if at_platform else left_m * pace + start_s + stop_s
        return Duty(trip, round(time_s + to_go_s - trip.arrival_s[stop]), None, stop), at_platform
