"""The departures from each platform: the planned headways, the last train to leave and those still to come."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ato_advisor.railway.line import Line
from sim_harness.plant.fleet import Runner

Platform = tuple[str, int]  # the station's id, and the direction


class PlatformDeparture(NamedTuple):
    runner: Runner
    stop: int  # of its trip
    time_s: float


class Platforms:
    """Tracks the departures. A call is keyed by its station, since a trip that is cut short renumbers its stops."""

    def __init__(self, line: Line, runners: Sequence[Runner]) -> None:
        self._line = line
        planned: dict[Platform, list[tuple[float, int, int]]] = defaultdict(list)
        for runner in runners:
            for stop, station in enumerate(runner.trip.stations[:-1]):
                planned[line.platform(runner.trip, stop)].append((runner.trip.departure_s[stop], runner.index, station))
        for calls in planned.values():
            calls.sort()
        self._headways_s = {b[1:]: b[0] - a[0] for calls in planned.values() for a, b in pairwise(calls)}
        self._to_come = {at: {call[1:]: runners[call[1]] for call in calls} for at, calls in planned.items()}
        self._last: dict[Platform, PlatformDeparture] = {}

    def planned_headway_s(self, runner: Runner, stop: int) -> float | None:
        """Returns the planned headway behind the previous trip, even if that is cancelled. The first has None."""
        return self._headways_s.get((runner.index, runner.trip.stations[stop]))

    def note_departure(self, runner: Runner, time_s: float) -> None:
        platform = self._line.platform(runner.trip, runner.stop)
        self._last[platform] = PlatformDeparture(runner, runner.stop, time_s)
        del self._to_come[platform][runner.index, runner.trip.stations[runner.stop]]

    def last_departure(self, runner: Runner) -> PlatformDeparture | None:
        """Returns the last departure from the platform at which this train stands."""
        return self._last.get(self._line.platform(runner.trip, runner.stop))

    def behind(self, runner: Runner) -> Iterator[tuple[Runner, int]]:
        """Yields the other trips still to leave that platform, in planned order, each with its stop there."""
        for (_, station), other in self._to_come[self._line.platform(runner.trip, runner.stop)].items():
            if other is not runner and not other.cancelled and station in other.trip.stations[:-1]:
                yield other, other.trip.stations.index(station)

    def excess_gap_s(self, runner: Runner) -> float:
        """Returns how much longer than planned the platform has been without a train when this one arrives."""
        last, headway_s = self.last_departure(runner), self.planned_headway_s(runner, runner.stop)
        if last is None or headway_s is None:
            return 0.0
        return max(runner.arrived_s - last.time_s - (headway_s - runner.trip.dwell_s(runner.stop)), 0.0)
