"""The interval in time that each reading covers.

A register counts up, so the rise between two readings covers the time between them. An interval meter gives what was
used in each of its periods, and stamps it with the period's start or its end.
"""

from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S
from sim_harness.meters.readings import Series, Stamped

LEAST_TO_SHOW_A_REGISTER = 8  # readings; fewer may rise by chance
LATE = 1.5  # times the usual step; a longer one lacks a reading


class Intervals(NamedTuple):
    """Metered intervals in time order. There may be gaps between them."""

    from_s: Floats
    to_s: Floats
    values: Floats


def usual_step_s(series: Series, lone_s: float = DAY_S) -> float:
    """Returns the median time between readings, or `lone_s` for a series of one reading."""
    return float(np.median(np.diff(series.time_s))) if len(series.time_s) > 1 else lone_s


def only_rises(series: Series) -> bool:
    """Says whether a series only rises, apart from an occasional reset or misreading."""
    steps = np.diff(series.values[np.isfinite(series.values)])
    return bool((steps > 0).any() and 9 * (steps < 0).sum() <= (steps > 0).sum())


def rises_of(series: Series) -> Intervals:
    """Returns a register's rises. A fall is a reset or a misreading, so it is left out with the rises on both sides."""
    known = np.isfinite(series.values)
    time_s, rises = series.time_s[known], np.diff(series.values[known])
    falls = np.pad(rises < 0, 1)
    sound = ~(falls[:-2] | falls[1:-1] | falls[2:])
    return Intervals(time_s[:-1][sound], time_s[1:][sound], rises[sound])


def periods_of(series: Series, stamped: Stamped, lone_s: float = DAY_S) -> Intervals:
    """Returns an interval meter's periods.

    Each reaches to the neighbouring stamp, or has the usual length if that is missing.
    """
    time_s, usual_s, known = series.time_s, usual_step_s(series, lone_s), np.isfinite(series.values)
    steps_s = np.diff(time_s)
    steps_s = np.where(steps_s < LATE * usual_s, steps_s, usual_s)
    if series.ends_s is not None:
        # The length is modulo a day, for an end that is a time of day. Where the clocks change, the stamps are trusted.
        stated_s = (series.ends_s - time_s - 1) % DAY_S + 1
        lengths_s = np.minimum(stated_s, np.diff(time_s, append=np.inf))
        from_s, to_s = time_s, time_s + np.where(usual_s > LATE * DAY_S, usual_s, lengths_s)
    elif stamped == "start":
        from_s, to_s = time_s, time_s + np.append(steps_s, usual_s)
    else:
        from_s, to_s = time_s - np.append(usual_s, steps_s), time_s
    return Intervals(from_s[known], to_s[known], series.values[known])
