"""When the timetable's trips run, in Unix time. Each leaves at its time on the local clock, or as GTFS counts it."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.kernels.numeric import Flags, Floats
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip, midnight_s

TripKey = tuple[int, float]  # index in the working timetable, and the time from which its times count

_TURNS_BEFORE_S, _AT_THE_LATEST_S = 900.0, 12 * 3600.0


class _ServiceDate(NamedTuple):
    midnight_s: float
    origins_s: Floats  # by trip: the time from which its times count, which a change of the clocks moves
    due: Flags  # on this kind of day
    runs: Flags  # and not in an hour that the clocks skip
    date: date


class Calendar:
    """`days` has the kind of day of each trip."""

    def __init__(self, line: Line, trips: Sequence[Trip], days: Sequence[str]) -> None:
        self._line, self._zone, self._kinds = line, ZoneInfo(line.timezone), np.array(days, dtype=object)
        self._leave_s = [trip.departure_s[0] for trip in trips]
        self._from_s = np.array([trip.arrival_s[0] for trip in trips])
        self._until_s = np.array([trip.arrival_s[-1] for trip in trips])
        self._around: tuple[int, dict[date, _ServiceDate]] = (-1, {})

    def _day(self, day: date) -> _ServiceDate:
        start, usual_s = datetime.combine(day, time(), self._zone), midnight_s(day, self._line.timezone)
        due = np.asarray(self._kinds == self._line.day_on(day), dtype=np.bool_)
        origins_s, runs = np.full(len(self._leave_s), usual_s), due.copy()
        clocks_change = len({(start + timedelta(days=days)).utcoffset() for days in (-1, 0, 1, 2, 3)}) > 1
        if clocks_change and not self._line.gtfs_clock:
            for i in np.flatnonzero(due).tolist():
                local = start + timedelta(seconds=round(self._leave_s[i]))
                origins_s[i] = local.timestamp() - round(self._leave_s[i])
                runs[i] = datetime.fromtimestamp(local.timestamp(), self._zone).time() == local.time()
        return _ServiceDate(usual_s, origins_s, due, runs, day)

    def _days(self, time_s: float) -> list[_ServiceDate]:
        """Those whose trips may be running."""
        if self._around[0] != time_s // 900:
            today, known = datetime.fromtimestamp(time_s, self._zone).date(), self._around[1]
            days = [today + timedelta(days=offset) for offset in (-2, -1, 0, 1)]
            self._around = int(time_s // 900), {day: known.get(day) or self._day(day) for day in days}
        return list(self._around[1].values())

    def service_date(self, time_s: float) -> date:
        """A service day turns shortly before its first trip, even if the last day's are still running."""
        days = self._days(time_s)
        first_s = [
            float((day.origins_s + self._from_s)[day.due].min(initial=day.midnight_s + _AT_THE_LATEST_S))
            for day in days
        ]
        return max(
            (day.date for day, at_s in zip(days, first_s, strict=True) if at_s - _TURNS_BEFORE_S <= time_s),
            default=days[0].date,
        )

    def workings(self, index: int, time_s: float) -> list[TripKey]:
        """One trip, on each of the days around on which it runs."""
        return [(index, float(day.origins_s[index])) for day in self._days(time_s) if day.due[index]]

    def running(self, from_s: float, until_s: float) -> list[TripKey]:
        """The trips that are on the line at some time in between."""
        return [
            (index, float(day.origins_s[index]))
            for day in self._days(from_s)
            for index in np.flatnonzero(
                day.runs & (day.origins_s + self._from_s <= until_s) & (day.origins_s + self._until_s >= from_s)
            ).tolist()
        ]
