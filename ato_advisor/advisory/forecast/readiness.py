"""When a train at a platform may leave."""

import math

from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.estimate.record import NOT_READY, TrainState
from ato_advisor.advisory.regulate.target import OPEN_HOLD_S, Target
from ato_advisor.railway.timetable import track_of

_MISSED_S = 2.0


def may_leave_s(
    train: TrainState, target: Target, departures: Departures, told_s: float | None, now_s: float, *quantiles: float
) -> list[float]:
    """Quantiles of the time at which it is ready, due and not held. It was last told to go at `told_s`."""
    earliest_s, held_s = max(now_s, target.earliest_depart_s), target.held_until_s
    if held_s is not None:
        earliest_s = max(earliest_s, now_s + OPEN_HOLD_S if math.isinf(held_s) else held_s)
    if train.ready_s is not None:
        return [earliest_s] * len(quantiles)
    boarded_s, lag_s, needs_s = target.boarded_s(train.arrived_s), departures.start_lag_s, []
    if train.readiness == NOT_READY:
        needs_s = [now_s + 0.5 - boarded_s]
    elif told_s is not None and now_s > told_s + lag_s + _MISSED_S:  # a missed departure shows that it is not ready
        needs_s = [now_s + 0.5 - boarded_s - lag_s]
    excess_s, platform = departures.dwells.excess_s, (track_of(train.sign), target.leg[0])
    return [max(boarded_s + excess_s(*platform, quantile, *needs_s), earliest_s) for quantile in quantiles]
