"""When a train at a platform may leave."""

import math

from ato_advisor.advisory.learning.departures import Departures
from ato_advisor.advisory.tracking.train import Train

OPEN_HOLD_S = 120.0  # a hold with no end is advised this far ahead, and renewed
_MISSED_S = 2.0


def may_leave_s(
    train: Train, departures: Departures, hold_s: float | None, told_s: float | None, now_s: float, quantile: float
) -> float:
    """At the earliest: ready, due, and not held by the ATS until `hold_s`. It was last told to go at `told_s`."""
    ready_s = now_s
    if train.ready_s is None:
        dwelt_s, platform = train.dwelt_s(train.stop), (train.duty.trip.track, train.duty.trip.stations[train.stop])
        # A train that does not say whether it is ready shows that it is not by missing its departure.
        missed = told_s is not None and now_s > told_s + departures.start_lag_s + _MISSED_S
        if train.report.ready is False or missed:
            since_s = now_s + 0.5 - dwelt_s - (0 if train.report.ready is False else departures.start_lag_s)
            ready_s = dwelt_s + departures.dwells.excess_s(*platform, quantile, since_s)
        else:
            ready_s = max(now_s, dwelt_s + departures.dwells.excess_s(*platform, quantile))
    if hold_s is not None:
        ready_s = max(ready_s, now_s + OPEN_HOLD_S if math.isinf(hold_s) else hold_s)
    return max(ready_s, train.duty.departure_s(train.stop))
