"""Even-headway holding, for a line that runs to no timetable.

A train is due to leave a platform midway between the departure of the train ahead and that expected of the train behind
(Cats, Larijani, Koutsopoulos and Burghout, Transportation Research Record 2216, 2011).
"""

from typing import NamedTuple

from ato_advisor.railway.line import Line

_MOST_RECOVERED_S, _LONGEST_HOLD_S = 8.0, 120.0  # at one stop
_CLOSEST = 0.75  # of the line's headway, for a train that has none behind it
_LONGEST_HEADWAY_S, _MEMORY_DEPARTURES = 1800.0, 30

Platform = tuple[str, int]  # a station's id, and the direction


class Follower(NamedTuple):
    """When the train behind is expected to leave a platform."""

    leaves_s: float
    is_earliest: bool = False  # its layover is not known, so it may leave later


class HeadwayControl:
    def __init__(self, line: Line) -> None:
        dwells_s = {leg: line.stations[leg[0]].dwell_s for leg in line.run_s}
        self._round_trip_s = sum(line.run_s.values()) + sum(dwells_s.values()) + 2 * line.min_turnaround_s
        self._left_s: dict[Platform, float] = {}
        self._mean_s, self._late_s, self._departures = 0.0, 0.0, 0

    def departed(self, platform: Platform, time_s: float, late_s: float) -> None:
        """`late_s` after its target, as trains are slow to move off and advice holds them."""
        if 0 < (headway_s := time_s - self._left_s.get(platform, time_s)) < _LONGEST_HEADWAY_S:
            self._departures = min(self._departures + 1, _MEMORY_DEPARTURES)
            self._mean_s += (headway_s - self._mean_s) / self._departures
            self._late_s += (max(late_s, 0.0) - self._late_s) / self._departures
        self._left_s[platform] = time_s

    def correction_s(
        self, platform: Platform, usual_s: float, behind: Follower | None, headway_s: float | None, trains: int
    ) -> float:
        """To a departure that would be at `usual_s`. `headway_s` is the one that the ATS has ordered, if any."""
        ahead_s = self._left_s.get(platform)
        if ahead_s is None or not 0 < usual_s - ahead_s < _LONGEST_HEADWAY_S:
            return 0.0
        ahead_s -= self._late_s  # this train will leave as long after its target, which would widen every headway
        if headway_s is not None:
            error_s = ahead_s + headway_s - usual_s
        else:
            error_s = (ahead_s + behind.leaves_s) / 2 - usual_s if behind else 0.0
            if behind is None or behind.is_earliest:
                error_s = max(
                    error_s, ahead_s + _CLOSEST * min(self._mean_s, self._round_trip_s / trains) - usual_s, 0.0
                )
        return min(max(error_s, -_MOST_RECOVERED_S), _LONGEST_HOLD_S)
