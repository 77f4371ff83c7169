"""When the timetable's trips run, in Unix time. Each leaves at its time on the local clock, on any night."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.advisory.tracking.train import TripKey
from ato_advisor.numeric import Flags, Floats
from ato_advisor.railway.timetable import Timetable, midnight_s


class _Day(NamedTuple):
    midnight_s: float
    origins_s: Floats  # by trip: the time from which its times count, which a change of the clocks moves
    runs: Flags  # False in an hour that the clocks skip


class Calendar:
    def __init__(self, trips: Timetable, timezone: str) -> None:
        self._timezone, self._zone = timezone, ZoneInfo(timezone)
        self._leave_s = [trip.departure_s[0] for trip in trips]
        self._from_s = np.array([trip.arrival_s[0] for trip in trips])
        self._until_s = np.array([trip.arrival_s[-1] for trip in trips])
        self._around: tuple[int, dict[date, _Day]] = (-1, {})

    def _day(self, day: date) -> _Day:
        start, usual_s = datetime.combine(day, time(), self._zone), midnight_s(day, self._timezone)
        origins_s, runs = np.full(len(self._leave_s), usual_s), np.ones(len(self._leave_s), dtype=np.bool_)
        if len({(start + timedelta(days=days)).utcoffset() for days in (-1, 0, 1, 2, 3)}) > 1:
            for i, leave_s in enumerate(self._leave_s):
                local = start + timedelta(seconds=round(leave_s))
                origins_s[i] = local.timestamp() - round(leave_s)
                runs[i] = datetime.fromtimestamp(local.timestamp(), self._zone).time() == local.time()
        return _Day(usual_s, origins_s, runs)

    def _days(self, time_s: float) -> list[_Day]:
        """Those whose trips may be running."""
        if self._around[0] != time_s // 900:
            today, known = datetime.fromtimestamp(time_s, self._zone).date(), self._around[1]
            days = [today + timedelta(days=offset) for offset in (-2, -1, 0, 1)]
            self._around = int(time_s // 900), {day: known.get(day) or self._day(day) for day in days}
        return list(self._around[1].values())

    def midnights_s(self, time_s: float) -> list[float]:
        return [day.midnight_s for day in self._days(time_s)]

    def workings(self, index: int, time_s: float) -> list[TripKey]:
        """One trip, on each of the days around."""
        return [(index, float(day.origins_s[index])) for day in self._days(time_s)]

    def running(self, from_s: float, until_s: float) -> list[TripKey]:
        """The trips that are on the line at some time in between."""
        return [
            (index, float(day.origins_s[index]))
            for day in self._days(from_s)
            for index in np.flatnonzero(
                day.runs & (day.origins_s + self._from_s <= until_s) & (day.origins_s + self._until_s >= from_s)
            ).tolist()
        ]
