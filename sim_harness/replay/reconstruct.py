"""Estimates a journey's arrivals, departures and speeds from its samples, however sparse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.sweep import SPEED as RUN_SPEED
from ato_advisor.motion.sweep import TIME as RUN_TIME
from ato_advisor.motion.way import S
from ato_advisor.planning.model import START_LAG_S, Model
from ato_advisor.railway.timetable import Leg, Trip
from sim_harness.replay.intake import POSITION, SPEED, TIME, TRAIN_TYPE
from sim_harness.replay.journeys import Journey
from sim_harness.replay.stands import Calls, find_calls

_LEAST_DWELL_S = 5.0
_CUT_M = 100.0  # less than this beyond a trip's end is an error of position, not part of a run
LONGEST_RUN_S = 3000.0


@dataclass(frozen=True)
class RecordedTrip:
    """A journey as a trip in Unix time, with the samples between its ends and a speed for each."""

    trip: Trip
    train_id: str
    samples: Floats
    unseen: tuple[int, ...] = ()  # the numbers of the stops that the recording does not show
    cut_m: tuple[float, float] = (0.0, 0.0)  # recorded before its first stop and after its last, and not replayed


class Reconstructor:
    def __init__(self, model: Model, near_m: float) -> None:
        self.line = model.line
        self._near_m = near_m
        self._fastest = cache(lambda leg: model.course(leg).coarse_fastest)

    def _usual_s(self, leg: Leg) -> float:
        return self.line.run_s.get(leg) or 1.1 * self.least_s(leg)

    def least_s(self, leg: Leg) -> float:
        return float(self._fastest(leg).time_s + 2 * START_LAG_S)

    def _leg_times(self, leg: Leg, time_s: Floats, at_m: Floats, free_s: tuple[float, float]) -> tuple[float, float]:
        """The shortest run that passes the samples, stretched to the usual run time if the platform times allow."""
        if not len(time_s):
            return np.nan, np.nan
        fastest = self._fastest(leg)
        starts_s = time_s - np.interp(at_m, fastest.grid[S], fastest.metered[RUN_TIME]) - START_LAG_S
        leave_s, reach_s = starts_s.min(), starts_s.max() + self.least_s(leg)
        short_s = max(self._usual_s(leg) - (reach_s - leave_s), 0.0)
        return max(leave_s - short_s / 2, free_s[0]), min(reach_s + short_s / 2, free_s[1])

    def _stops(self, journey: Journey, calls: Calls) -> list[int]:
        """The stations at which the train stood, or may have stood between two samples."""
        at_m, stood = journey.sign * journey.track[:, POSITION], set(calls.standing.tolist())
        low_m, high_m = at_m.min() - self._near_m, at_m.max() + self._near_m
        reached = (low_m <= self.line.stop_m(station, journey.sign) <= high_m for station in journey.stations)
        return [n for n, within in enumerate(reached) if n in stood or (within and n not in calls.passed)]

    def trip(self, name: str, stations: Sequence[int], events_s: Floats) -> Trip:
        """A trip from each leg's departure and arrival times, moved where the train could not keep them.

        A time that is NaN is given the same delay as its neighbours.
        """
        legs = list(pairwise(stations))
        gaps_s = [gap_s for leg in legs for gap_s in (self.line.stations[leg[0]].dwell_s, self._usual_s(leg))]
        usual, known = np.cumsum(gaps_s), np.isfinite(events_s)
        events_s = (usual + np.interp(usual, usual[known], (events_s - usual)[known])).round()
        for i in range(1, len(events_s)):
            least_s = np.ceil(self.least_s(legs[i // 2])) if i % 2 else _LEAST_DWELL_S
            events_s[i] = np.clip(events_s[i], events_s[i - 1] + least_s, events_s[i - 1] + LONGEST_RUN_S)
        times_s = events_s.tolist()
        boarding_s = times_s[0] - self.line.stations[stations[0]].dwell_s
        return Trip(name, tuple(stations), (boarding_s, *times_s[1::2]), (*times_s[::2], times_s[-1]))

    def __call__(self, journey: Journey, name: str) -> RecordedTrip | None:
        """None if the journey does not cover a whole leg."""
        sign, track = journey.sign, journey.track
        if len(journey.stations) < 2 or len(track) < 2:
            return None
        seen = find_calls(journey, self.line, self._near_m)
        if len(stops := self._stops(journey, seen)) < 2:
            return None
        stations = [journey.stations[n] for n in stops]
        stops_m, legs = np.array([self.line.stop_m(i, sign) for i in stations]), list(pairwise(stations))
        # Each leg is measured from where the train stood to where it stood, whatever the marks.
        berths_m, at_m = (
            np.array([seen.berths_m.get(n, m) for n, m in zip(stops, stops_m, strict=True)]),
            sign * track[:, POSITION],
        )
        at_m = at_m + np.interp(at_m, berths_m, stops_m - berths_m)
        # Beyond a terminus a train only turns back, so nothing of a run is lost there.
        on_route = self.line.stops.on(journey.route, sign) if journey.route else journey.stations
        before_m, after_m = (
            float(over_m) if over_m > _CUT_M and stations[end] != on_route[end] else 0.0
            for end, over_m in ((0, stops_m[0] - at_m.min()), (-1, at_m.max() - stops_m[-1]))
        )
        # Up to its last sample at the first platform, the train is only shunting or waiting.
        first, last = (np.flatnonzero(seen.standing == n) for n in (stops[0], stops[-1]))
        begin = int(first[-1] if len(first) else np.flatnonzero(at_m <= max(stops_m[0], at_m.min()))[-1])
        end = int(last[0] if len(last) else begin + np.argmax(at_m[begin:] >= min(stops_m[-1], at_m.max())))
        if end <= begin:
            return None
        track, at_m = track[begin : end + 1].copy(), np.maximum.accumulate(at_m[begin : end + 1])
        time_s, standing = track[:, TIME], seen.standing[begin : end + 1] >= 0
        nearest = np.searchsorted(stops, seen.standing[begin : end + 1])
        at_m = np.where(np.isin(seen.standing[begin : end + 1], list(seen.berths_m)), stops_m[nearest], at_m)
        events_s = np.empty(2 * len(legs))
        for i, leg in enumerate(legs):
            inside = ~standing & (at_m > stops_m[i]) & (at_m < stops_m[i + 1])
            # A train that is seen a little off the stopping point may be that far into its start, or its stop.
            still_s = (time_s - START_LAG_S - np.sqrt(2 * (at_m - stops_m[i]).clip(0)))[standing & (nearest == i)]
            already_s = (time_s + np.sqrt(2 * (stops_m[i + 1] - at_m).clip(0)))[standing & (nearest == i + 1)]
            free_s = still_s.max(initial=-np.inf), already_s.min(initial=np.inf)
            events_s[2 * i : 2 * i + 2] = self._leg_times(leg, time_s[inside], at_m[inside], free_s)
            if not inside.any() and np.isfinite(free_s).any():
                usual_s = self._usual_s(leg)
                middle_s = np.mean([t for t in (free_s[0] + usual_s / 2, free_s[1] - usual_s / 2) if np.isfinite(t)])
                events_s[2 * i : 2 * i + 2] = (
                    max(middle_s - usual_s / 2, free_s[0]),
                    min(middle_s + usual_s / 2, free_s[1]),
                )
            for n, seen_s in enumerate((seen.departures_s.get(stops[i]), seen.arrivals_s.get(stops[i + 1]))):
                events_s[2 * i + n] = seen_s or events_s[2 * i + n]
        if not np.isfinite(events_s).any():
            return None
        trip = self.trip(name, stations, events_s)
        trip = replace(trip, train_type=int(np.median(track[:, TRAIN_TYPE])))
        for i, leg in enumerate(legs):
            rows = (at_m > stops_m[i]) & (at_m < stops_m[i + 1]) & np.isnan(track[:, SPEED])
            fastest = self._fastest(leg)
            track[rows, SPEED] = (
                np.interp(at_m[rows], fastest.grid[S], fastest.metered[RUN_SPEED]) * fastest.time_s / trip.run_s(i)
            )
        track[:, POSITION] = sign * np.where(standing, stops_m[nearest], at_m)
        track[:, SPEED] = np.where(standing, 0.0, np.nan_to_num(track[:, SPEED]).clip(0))
        calls = self.line.stops.calls([self.line.stations[i].id for i in stations], sign) or trip.stations
        track[:, POSITION] += self.line.stations[calls[0]].position_m - self.line.stations[stations[0]].position_m
        unseen = tuple(n for n, stop in enumerate(stops) if stop not in seen.standing)
        return RecordedTrip(replace(trip, stations=calls), journey.train_id, track, unseen, (before_m, after_m))
