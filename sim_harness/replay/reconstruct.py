"""Estimates a journey's arrivals, departures and speeds from its samples, however sparse."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ato_advisor.motion.sweep import SPEED as RUN_SPEED
from ato_advisor.motion.sweep import TIME as RUN_TIME
from ato_advisor.motion.way import S
from ato_advisor.numeric import Floats
from ato_advisor.planning.model import START_LAG_S, Model
from ato_advisor.railway.timetable import Leg, Trip
from sim_harness.replay.tracks import POSITION, SPEED, TIME, TRAIN_TYPE, Journey

_LEAST_DWELL_S = 5.0
_LONGEST_RUN_S = 3000.0


@dataclass(frozen=True)
class Run:
    """A journey as a trip in Unix time, with the samples between its ends and a speed for each."""

    trip: Trip
    train_id: str
    samples: Floats


class Reconstructor:
    def __init__(self, model: Model, at_platform_m: float) -> None:
        self.line = model.line
        self._at_platform_m = at_platform_m
        self._fastest = {leg: model.course(leg).coarse_fastest for leg in self.line.run_s}

    def least_s(self, leg: Leg) -> float:
        return self._fastest[leg].time_s + 2 * START_LAG_S

    def _leg_times(self, leg: Leg, time_s: Floats, at_m: Floats, free_s: tuple[float, float]) -> tuple[float, float]:
        """The shortest run that passes the samples, stretched to the usual run time if the platform times allow."""
        if not len(time_s):
            return np.nan, np.nan
        fastest = self._fastest[leg]
        starts_s = time_s - np.interp(at_m, fastest.grid[S], fastest.metered[RUN_TIME]) - START_LAG_S
        leave_s, reach_s = starts_s.min(), starts_s.max() + self.least_s(leg)
        short_s = max(self.line.run_s[leg] - (reach_s - leave_s), 0.0)
        return max(leave_s - short_s / 2, free_s[0]), min(reach_s + short_s / 2, free_s[1])

    def __call__(self, journey: Journey, name: str) -> Run | None:
        """None if the journey does not cover a whole leg."""
        sign, track, near_m = journey.sign, journey.track, self._at_platform_m
        at_m = sign * track[:, POSITION]
        stations = [
            i
            for i in journey.stations
            if len(track) and at_m.min() - near_m <= self.line.stop_m(i, sign) <= at_m.max() + near_m
        ]
        if sign == 0 or len(stations) < 2:
            return None
        stops_m, legs = np.array([self.line.stop_m(i, sign) for i in stations]), list(pairwise(stations))
        # What happens before the last sight of the first platform is shunting and waiting.
        begin = int(np.flatnonzero(at_m <= stops_m[0] + near_m)[-1])
        end = begin + int(np.argmax(at_m[begin:] >= stops_m[-1] - near_m))
        if end == begin:
            return None
        track, at_m = track[begin : end + 1].copy(), np.maximum.accumulate(at_m[begin : end + 1])
        time_s, nearest = track[:, TIME], np.abs(at_m[:, None] - stops_m).argmin(axis=1)
        standing = (np.abs(at_m - stops_m[nearest]) <= near_m) & ~(track[:, SPEED] > 0.5)
        events_s = np.empty(2 * len(legs))
        for i, leg in enumerate(legs):
            inside = ~standing & (at_m > stops_m[i]) & (at_m < stops_m[i + 1])
            # A train that is seen a little off the stopping point may be that far into its start, or its stop.
            still_s = (time_s - START_LAG_S - np.sqrt(2 * (at_m - stops_m[i]).clip(0)))[standing & (nearest == i)]
            already_s = (time_s + np.sqrt(2 * (stops_m[i + 1] - at_m).clip(0)))[standing & (nearest == i + 1)]
            free_s = still_s.max(initial=-np.inf), already_s.min(initial=np.inf)
            events_s[2 * i : 2 * i + 2] = self._leg_times(leg, time_s[inside], at_m[inside], free_s)
            if not inside.any() and np.isfinite(free_s).any():
                usual_s = self.line.run_s[leg]
                middle_s = np.mean([t for t in (free_s[0] + usual_s / 2, free_s[1] - usual_s / 2) if np.isfinite(t)])
                events_s[2 * i : 2 * i + 2] = (
                    max(middle_s - usual_s / 2, free_s[0]),
                    min(middle_s + usual_s / 2, free_s[1]),
                )
        # Legs without any sample take the delay of their neighbours.
        gaps_s = [gap_s for leg in legs for gap_s in (self.line.stations[leg[0]].dwell_s, self.line.run_s[leg])]
        usual, known = np.cumsum(gaps_s), np.isfinite(events_s)
        if not known.any():
            return None
        events_s = (usual + np.interp(usual, usual[known], (events_s - usual)[known])).round()
        for i in range(1, len(events_s)):
            least_s = np.ceil(self.least_s(legs[i // 2])) if i % 2 else _LEAST_DWELL_S
            events_s[i] = np.clip(events_s[i], events_s[i - 1] + least_s, events_s[i - 1] + _LONGEST_RUN_S)
        times_s = events_s.tolist()
        boarding_s = times_s[0] - self.line.stations[stations[0]].dwell_s
        trip = Trip(name, tuple(stations), (boarding_s, *times_s[1::2]), (*times_s[::2], times_s[-1]))
        trip = replace(trip, train_type=int(np.median(track[:, TRAIN_TYPE])))
        for i, leg in enumerate(legs):
            rows = (at_m > stops_m[i]) & (at_m < stops_m[i + 1]) & np.isnan(track[:, SPEED])
            fastest = self._fastest[leg]
            track[rows, SPEED] = (
                np.interp(at_m[rows], fastest.grid[S], fastest.metered[RUN_SPEED]) * fastest.time_s / trip.run_s(i)
            )
        track[:, POSITION] = sign * np.where(standing, stops_m[nearest], at_m)
        track[:, SPEED] = np.where(standing, 0.0, np.nan_to_num(track[:, SPEED]).clip(0))
        calls = self.line.stops.calls([self.line.stations[i].id for i in stations], sign) or trip.stations
        track[:, POSITION] += self.line.stations[calls[0]].position_m - self.line.stations[stations[0]].position_m
        return Run(replace(trip, stations=calls), journey.train_id, track)
