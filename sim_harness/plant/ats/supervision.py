"""The ATS as the trains meet it: it chooses the regulation, numbers the trips, and issues and revises the targets."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from ato_advisor.railway.line import Line
from protocols import ReportedTarget
from sim_harness.plant.ats.dispatching import TripDispatcher
from sim_harness.plant.ats.regulation import AtsRegulator, LegTimes, RegulatedBy
from sim_harness.plant.fleet import Runner
from sim_harness.plant.outfit import LevelTable
from sim_harness.plant.platforms import Platform, Platforms

# With `targets` the trains' reports carry the ATS's targets, and with `silent` they do not. With `headway` the line has
# no timetable: the ATS always regulates by headway, and reports name neither a trip nor a target.
AtsMode = Literal["targets", "silent", "headway"]

CYCLE_S = 5
_OFF_TIMETABLE_S = 120.0  # the ATS leaves the timetable when most trains are this far off, and goes back when none is
_REVISED_BY_S = 10.0  # a target stands until it is this much too early
_NOTICE_S = 5.0  # a train that is ready is held for at least this long, or not at all
_LONG_GAP = 1.5  # planned headways


class Ats:
    def __init__(
        self,
        mode: AtsMode,
        line: Line,
        runners: Sequence[Runner],
        platforms: Platforms,
        queues: Mapping[Platform, deque[int]],
        levels: Sequence[LevelTable],
        midnight_s: float,
    ) -> None:
        self.mode = mode
        self._line, self._platforms, self._midnight_s = line, platforms, midnight_s
        self._by: RegulatedBy = "headway" if mode == "headway" else "timetable"
        inbound = {runner.turn.to: runner for runner in runners if runner.turn}
        self._regulator = AtsRegulator(line, platforms, levels, inbound, has_timetable=mode != "headway")
        self._dispatcher = TripDispatcher(line, runners, queues, inbound)

    def number(self, runner: Runner) -> None:
        """Sets the trip id that a train reports. Under headway regulation it is one that the timetable lacks."""
        number = runner.trip.id if self._by == "timetable" else f"X{runner.index + 1:03d}"
        runner.number = number if runner.draw.sends_trip_id and self.mode != "headway" else None

    def on_arrival(self, runner: Runner, now_s: float) -> None:
        """Handles an arrival at any stop of a trip, its first and its last included."""
        if runner.finished:
            runner.target = None
            self._dispatcher.reassign(runner, renumbers=self._by == "headway")
            return
        if self._by == "headway" and self.mode != "headway" and self._may_turn_short(runner, now_s):
            self._dispatcher.turn_short(runner, self._regulator.delay_s(runner, now_s))
        self.number(runner)
        self._issue(runner, self._regulator.times(runner, self._by, now_s, -math.inf))

    def supervise(self, runners: Iterable[Runner], now_s: float) -> None:
        """Runs one cycle of supervision over the trips that have a vehicle."""
        running = [runner for runner in runners if runner.in_progress]
        if running and self.mode != "headway":
            self._choose_regulation([abs(self._regulator.delay_s(runner, now_s)) for runner in running])
        self._dispatcher.cancel_overdue(now_s)
        for runner in running:
            if runner.calls[-1].departure_s is None:
                self._revise(runner, now_s)

    def _choose_regulation(self, offsets_s: list[float]) -> None:
        if 2 * sum(offset_s > _OFF_TIMETABLE_S for offset_s in offsets_s) > len(offsets_s):
            self._by = "headway"
        elif max(offsets_s) <= _OFF_TIMETABLE_S:
            self._by = "timetable"

    def _may_turn_short(self, runner: Runner, now_s: float) -> bool:
        """Says whether a train may be turned short.

        It must be two stops from its end, behind a long gap, and have a train close behind to take its passengers on.
        """
        if not 0 < runner.stop == len(runner.trip.stations) - 3:
            return False
        ahead, planned_s = self._platforms.last_departure(runner), runner.calls[-1].planned_headway_s
        if ahead is None or planned_s is None or ahead.runner.turned_short:
            return False
        leave_s, behind = now_s + runner.trip.dwell_s(runner.stop), self._regulator.follower(runner, now_s)
        return leave_s - ahead.time_s > _LONG_GAP * planned_s and behind is not None and behind[0] - leave_s < planned_s

    def _revise(self, runner: Runner, now_s: float) -> None:
        """Postpones the target of a train that is still boarding, or that has to wait for another."""
        call = runner.calls[-1]
        assert call.ready_s is not None and call.target_departure_s is not None
        is_ready = now_s >= call.ready_s
        times = self._regulator.times(runner, self._by, now_s, -math.inf if is_ready else now_s)
        if times.depart_s >= max(call.target_departure_s + _REVISED_BY_S, now_s + _NOTICE_S * is_ready):
            self._issue(runner, times)

    def _issue(self, runner: Runner, times: LegTimes) -> None:
        """Issues a target. Its windows are left to their defaults, which are the line's tolerances."""
        call, runner.due_s = runner.calls[-1], times.arrive_s
        call.target_departure_s, call.latest_departure_s = times.depart_s, times.depart_s + self._line.live.hold_s
        call.regulation, call.reported_trip_id = self._by, runner.number
        if self.mode == "targets":
            runner.target = ReportedTarget(
                station=call.station,
                depart_s=self._midnight_s + times.depart_s,
                arrive_s=self._midnight_s + times.arrive_s,
                last_station=self._line.stations[runner.trip.stations[-1]].id,
            )
