"""Notices that the line has plainly left the timetable, when the ATS has not said what it runs to instead."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_OFF_S = 120.0
_GUESSED_OFF_S = 60.0  # a train that names no trip is matched to the nearest, so it seldom seems further off
_LEAST_TRAINS = 2  # one late train is no such case
_BACK_SHARE = 0.25
_TRUSTED_FOR_S = 900.0  # after the ATS has said that the timetable holds


class Adherence(NamedTuple):
    """Of one train in service."""

    late_s: float | None  # None if it has no trip, and names none of the timetable's
    names_its_trip: bool
    renumbered: bool  # it names a trip that the timetable lacks


class TimetableWatch:
    def __init__(self) -> None:
        self.left = False
        self._names_trips = False  # an ATS that has always numbered its trips differently has not renumbered them
        self._trusted_until_s = -math.inf

    def trust(self, now_s: float) -> None:
        self.left, self._names_trips, self._trusted_until_s = False, False, now_s + _TRUSTED_FOR_S

    def judge(self, trains: Sequence[Adherence], now_s: float) -> None:
        self._names_trips = self._names_trips or 2 * sum(each.names_its_trip for each in trains) > len(trains)
        off = [
            (self._names_trips and renumbered) or abs(late_s or 0.0) > (_OFF_S if named else _GUESSED_OFF_S)
            for late_s, named, renumbered in trains
            if late_s is not None or (self._names_trips and renumbered)
        ]
        if sum(off) <= _BACK_SHARE * len(off):
            self.left, self._trusted_until_s = False, -math.inf if off else self._trusted_until_s
        elif sum(off) >= _LEAST_TRAINS and 2 * sum(off) > len(off) and now_s > self._trusted_until_s:
            self.left = True
