"""How a reading that straddles the change of arms is shared among the service days.

That depends on how a day's energy is spread over its hours, which a daily reading does not show. So the evaluation is
given the range of load profiles that metros have, the usual one first.
"""

from collections.abc import Sequence
from datetime import date

import numpy as np

from ato_advisor.formats.trial_files import Changeover
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S
from sim_harness.trial.days import TrialCalendar

_NIGHT_ENDS_H = 5
_NIGHT_LOADS = (0.05, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0)  # from midnight, over the load by day
_MORNINGS = (0.0, -0.3, -0.15, 0.15, 0.3)  # how much heavier the first hour of service is than noon
_HOURS = (np.arange(DAY_S // 60) + 0.5) / 60


def load_profile(night: float = _NIGHT_LOADS[0], morning: float = 0.0) -> Floats:
    """For each minute from midnight."""
    return np.where(_HOURS < _NIGHT_ENDS_H, night, np.interp(_HOURS, (_NIGHT_ENDS_H, 24), (1 + morning, 1 - morning)))


def possible_shares(days: Sequence[date], from_s: Floats, to_s: Floats, changeover: Changeover) -> list[Floats]:
    """For each profile that makes a difference: how much of the day before, the day and the day after each covers."""
    calendar = TrialCalendar(changeover, from_s[0], to_s[-1])
    numbers = np.array([(day - calendar.first).days for day in days])
    first, last = (calendar.number(each) - numbers for each in (from_s, to_s))
    if np.allclose([first, last - 1], 0):
        return [np.tile([0.0, 1.0, 0.0], (len(days), 1))]
    found: list[Floats] = []
    for profile in (load_profile(night, morning) for night in _NIGHT_LOADS for morning in _MORNINGS):
        done = np.append(0.0, np.tile(np.roll(profile, -round(changeover.clock_s / 60)), 3)).cumsum() / profile.sum()
        ends = np.interp([first, last], np.linspace(-1, 2, len(done)), done)
        shares = np.diff(np.clip(np.arange(4.0), *ends[..., None]), axis=1)
        if all(np.abs(shares - other).mean() > 0.003 for other in found):
            found.append(shares)
    return found
