"""Adds up one meter's intervals by service day, and finds the days that have gaps."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.trial_files import Changeover
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.timetable import DAY_S
from sim_harness.meters.intervals import LATE, Intervals

_NEGLIGIBLE = 0.002  # of a day's usual total, as a quarter-hour at night is


class MeteredDay(NamedTuple):
    """The intervals whose middles lie in one service day. They may reach into its neighbours."""

    from_s: float
    to_s: float
    total: float
    mean: float
    cost: float


class TrialCalendar:
    """The service days around a span of time."""

    def __init__(self, changeover: Changeover, from_s: float, to_s: float) -> None:
        self.changeover, self.first = changeover, changeover.day_at(from_s) - timedelta(3)
        days = [self.first + timedelta(n) for n in range((changeover.day_at(to_s) - self.first).days + 5)]
        self.starts_s = np.array([changeover.start_s(day) for day in days])
        self._noons_s = np.array([changeover._replace(clock_s=DAY_S / 2).start_s(day) for day in days])

    def number(self, time_s: Floats) -> Floats:
        """Days since `first` started."""
        return np.asarray(np.interp(time_s, self.starts_s, np.arange(len(self.starts_s))))

    def clock_s(self, time_s: Floats) -> Floats:
        """The local time of day. Clocks are taken to change at 03:00."""
        day = np.searchsorted(self._noons_s - 9 * 3600, time_s, "right").clip(1) - 1
        return np.asarray((time_s - self._noons_s[day] + DAY_S / 2) % DAY_S)


def _without_long_rises(intervals: Intervals, calendar: TrialCalendar) -> Intervals:
    """A register that was not read at the usual time does not say how its rise falls on the two days."""
    from_s, to_s, _ = intervals
    reaches = np.searchsorted(calendar.starts_s, to_s) > np.searchsorted(calendar.starts_s, from_s)
    if not reaches.any():
        return intervals
    across = np.searchsorted(calendar.starts_s, to_s) > np.searchsorted(calendar.starts_s, from_s, "right")
    long = across & (to_s - from_s > LATE * np.median((to_s - from_s)[reaches]))
    return Intervals._make(column[~long] for column in intervals)


def _with_gaps(intervals: Intervals, step_s: float) -> Intervals:
    """With intervals of NaN wherever one is missing, and for a day before the first and after the last."""
    from_s, to_s, _ = intervals
    lefts_s, rights_s = np.append(from_s[0] - DAY_S, to_s), np.append(from_s, to_s[-1] + DAY_S)
    parts = [np.column_stack(intervals)]
    for gap in np.flatnonzero(rights_s - lefts_s > step_s / 2).tolist():
        edges_s = np.linspace(lefts_s[gap], rights_s[gap], max(round((rights_s[gap] - lefts_s[gap]) / step_s), 1) + 1)
        parts.append(np.column_stack([edges_s[:-1], edges_s[1:], np.full(len(edges_s) - 1, np.nan)]))
    rows = np.concatenate(parts)
    return Intervals(*rows[np.argsort(rows[:, 0])].T)


def _usual(values: Floats, groups: Ints) -> Floats:
    """For each value, the lower quintile and the median of those of its group that are known; or 0."""
    usual, order = np.zeros((len(values), 2)), np.argsort(groups)
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if len(known := np.sort(np.abs(values[rows][np.isfinite(values[rows])]))):
            usual[rows] = known[len(known) // 5], known[len(known) // 2]
    return usual.T


def metered_days(
    intervals: Intervals,
    changeover: Changeover,
    is_energy: bool,
    prices: Callable[[Floats, Floats], Floats] | None = None,
) -> dict[date, MeteredDay]:
    """The days that are complete.

    A gap is weighed by what the meter usually reads at that time on that kind of day. A logger may fill a gap with
    zeros, so an unusual zero of energy also counts as a gap. `prices` takes the intervals' starts and ends.
    """
    if not len(intervals.values):
        return {}
    calendar = TrialCalendar(changeover, intervals.from_s[0], intervals.to_s[-1])
    intervals = _without_long_rises(intervals, calendar)
    step_s = float(np.median(intervals.to_s - intervals.from_s))
    from_s, to_s, values = _with_gaps(intervals, step_s)
    day = calendar.number((from_s + to_s) / 2).astype(np.int64)
    slot = (calendar.clock_s((from_s + to_s) / 2) // max(step_s, 300)).astype(np.int64) * (step_s < DAY_S / LATE)
    kind = ((day + calendar.first.weekday()) % 7 - 4).clip(0)  # weekdays, Saturday, Sunday
    (least, usual), known = _usual(values, 3 * slot + kind), np.isfinite(values)
    missing = usual * ~known + least * ((values == 0) & is_energy)
    values = np.nan_to_num(values)
    costs = values * (prices(from_s, to_s) if prices else 0.0)
    lacks, whole, total, count, cost = (
        np.bincount(day, each) for each in (missing, usual, values, known.astype(np.float64), costs)
    )
    first, after = np.searchsorted(day, np.arange(len(total))), np.searchsorted(day, np.arange(len(total)), "right")
    return {
        calendar.first + timedelta(n): MeteredDay(
            from_s[first[n]], to_s[after[n] - 1], total[n], total[n] / count[n], cost[n]
        )
        for n in np.flatnonzero((count > 0) & (lacks <= _NEGLIGIBLE * whole)).tolist()
    }
