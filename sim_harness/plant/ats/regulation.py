"""Automatic train regulation: when a train that stands at a platform should leave, and reach its next stop.

Both rules give a reference departure. Under timetable regulation it is the planned one, unless that would leave more
than the maximum headway to a late train behind. Under headway regulation it is that of even-headway holding: it divides
the time between the train ahead and the train behind as the timetable does.

A train that is early for its reference is held. One that is late gets a shorter dwell and a shorter run, down to its
fastest level. No train is sent towards a platform that the train ahead is not expected to have cleared.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Literal, NamedTuple

from ato_advisor.railway.line import Line
from sim_harness.plant.fleet import Runner
from sim_harness.plant.outfit import LevelTable
from sim_harness.plant.platforms import Platforms

RegulatedBy = Literal["timetable", "headway"]

_DWELL_CUT_S = 5.0  # off the published dwell of a late train
_LONGEST_HOLD_S = 120.0  # the longest that a train is held at one stop for the sake of the train behind
# The most by which a headway may exceed the planned one. A wider gap lengthens a train's dwells by more than it can
# make up, and so it grows from stop to stop.
_WIDEST_GAP_S = 120.0
_RECOVERY_S = 10.0  # under headway regulation, a late train aims this much nearer to the timetable at each stop
_CLOSEST = 0.75  # of the planned headway; it applies where the timetable has no margin over the minimum headway
_FOLLOWERS = 3  # past a junction or a short turn, the train behind need not be the next in the timetable


class LegTimes(NamedTuple):
    depart_s: float
    arrive_s: float


class AtsRegulator:
    """Sets each train's target times.

    Without `has_timetable`, the trips give only the headways, run times and dwells.
    """

    def __init__(
        self,
        line: Line,
        platforms: Platforms,
        levels: Sequence[LevelTable],
        inbound: Mapping[int, Runner],
        has_timetable: bool,
    ) -> None:
        self._line, self._platforms, self._levels = line, platforms, levels
        self._inbound, self._has_timetable = inbound, has_timetable

    def _fastest_s(self, runner: Runner) -> float:
        trip, stop = runner.trip, runner.stop
        return min(self._levels[trip.train_type].runs_s(trip.legs[stop])[0], trip.run_s(stop))

    def delay_s(self, runner: Runner, now_s: float) -> float:
        """Returns a train's expected delay, against its trip's times, at its next arrival or departure."""
        trip, stop = runner.trip, runner.stop
        if not runner.calls:
            free_s, inbound = runner.free_s, self._inbound.get(runner.index)
            if free_s == math.inf:  # it has no vehicle yet
                free_s = now_s
                if inbound and inbound.in_progress:
                    there_s = inbound.trip.arrival_s[-1] + self.delay_s(inbound, now_s)
                    free_s = there_s + self._line.min_turnaround_s - trip.dwell_s(0)
            return max(free_s, now_s, trip.arrival_s[0]) - trip.arrival_s[0]
        call = runner.calls[-1]
        if call.departure_s is None:
            earliest_s = call.target_departure_s or runner.arrived_s + trip.dwell_s(stop)
            return max(earliest_s, now_s) - trip.departure_s[stop]
        return max(runner.due_s, call.departure_s + self._fastest_s(runner), now_s) - trip.arrival_s[stop + 1]

    def follower(self, runner: Runner, now_s: float) -> tuple[float, float] | None:
        """Returns when the train behind is expected to leave this train's platform, and its planned headway there."""
        expected = (
            (other.trip.departure_s[stop] + self.delay_s(other, now_s), headway_s)
            for other, stop in islice(self._platforms.behind(runner), _FOLLOWERS)
            if (headway_s := self._platforms.planned_headway_s(other, stop))
        )
        return min(expected, default=None)

    def _timetabled_s(self, runner: Runner, now_s: float) -> float:
        planned_s, behind = runner.trip.departure_s[runner.stop], self.follower(runner, now_s)
        if behind is None:
            return planned_s
        latest_s = runner.arrived_s + runner.trip.dwell_s(runner.stop) + _LONGEST_HOLD_S
        return max(planned_s, min(behind[0] - behind[1] - _WIDEST_GAP_S, latest_s))

    def _even_s(self, runner: Runner, now_s: float) -> float:
        trip, stop = runner.trip, runner.stop
        even_s = usual_s = runner.arrived_s + trip.dwell_s(stop)
        ahead, ahead_s = self._platforms.last_departure(runner), self._platforms.planned_headway_s(runner, stop)
        if ahead and ahead_s:
            behind = self.follower(runner, now_s)
            gap_s = (behind[0] - ahead.time_s) * ahead_s / (ahead_s + behind[1]) if behind else ahead_s
            even_s = min(ahead.time_s + gap_s, usual_s + _LONGEST_HOLD_S)
        return max(even_s - _RECOVERY_S, trip.departure_s[stop]) if self._has_timetable else even_s

    def _separated(self, runner: Runner, now_s: float) -> LegTimes:
        """Returns the earliest times that keep the minimum headway to the train ahead, here and at the next stop."""
        trip, stop, ahead = runner.trip, runner.stop, self._platforms.last_departure(runner)
        if ahead is None:
            return LegTimes(-math.inf, -math.inf)
        planned_s = self._platforms.planned_headway_s(runner, stop) or math.inf
        least_s = min(self._line.min_headway_s, _CLOSEST * planned_s)
        other, there, arrive_s = ahead.runner, ahead.stop + 1, -math.inf
        goes_on = there + 1 < len(other.trip.stations) and other.trip.stations[there] == trip.stations[stop + 1]
        if goes_on and other.stop <= there:
            left_s = other.calls[-1].departure_s if other.stop == there else None
            left_s = left_s or other.trip.departure_s[there] + self.delay_s(other, now_s)
            arrive_s = left_s + least_s - other.trip.dwell_s(there)
        return LegTimes(max(ahead.time_s + least_s, arrive_s - trip.run_s(stop)), arrive_s)

    def times(self, runner: Runner, by: RegulatedBy, now_s: float, not_before_s: float) -> LegTimes:
        trip, stop = runner.trip, runner.stop
        reference_s = self._timetabled_s(runner, now_s) if by == "timetable" else self._even_s(runner, now_s)
        least_dwell_s = self._line.stations[trip.stations[stop]].min_dwell_s or 0.0
        dwell_s = min(max(trip.boarding_s(stop) - _DWELL_CUT_S, least_dwell_s), trip.dwell_s(stop))
        separated = self._separated(runner, now_s)
        depart_s = max(reference_s, runner.arrived_s + dwell_s, separated.depart_s, not_before_s)
        arrive_s = max(reference_s + trip.run_s(stop), depart_s + self._fastest_s(runner), separated.arrive_s)
        return LegTimes(depart_s, arrive_s)
