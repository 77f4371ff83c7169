"""Learns how long trains need at a platform, and how long they take to move off once they may."""

from typing import NamedTuple

from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.planning.dwells import Dwells
from ato_advisor.railway.timetable import track_of

_MOST_LAG_S = 6.0  # any longer, and something else kept the train
_LAG_MEMORY = 200
_LAG_SPREAD_S = 1.5
_SURELY_READY = 0.7  # the chance from which a train that does not say so is taken to have been ready
_GOLDEN = 0.6180339887  # its multiples cover the quantiles evenly, with no random numbers


class Departure(NamedTuple):
    excess_s: float | None  # what the train needed beyond its published dwell, if that can be told
    lag_s: float


class Departures:
    def __init__(self, stations: int) -> None:
        self.dwells = Dwells(stations)
        self.start_lag_s = 0  # in whole seconds, as the profile library counts
        self._lag_s, self._lags, self._quantile = 0.0, 0, 0.0

    def observe(self, train: TrainState, target: Target, told_s: float, tells_ready: bool, learns: bool) -> Departure:
        """`train` is as it was on moving off from a platform, which it was told to leave at `told_s`."""
        assert train.departed_s is not None
        platform, usual_s = (track_of(train.sign), target.leg[0]), max(self._lag_s, 0.0)
        may_s, boarded_s = max(told_s, train.ready_s or 0.0), target.boarded_s(train.arrived_s)
        lag_s, measured, in_time = train.departed_s - may_s, True, self.dwells.chance(*platform, may_s - boarded_s)
        if train.ready_s is not None and lag_s <= _MOST_LAG_S:
            excess_s = train.ready_s - boarded_s
        elif tells_ready or lag_s > usual_s + _LAG_SPREAD_S:  # it left as soon as it could
            measured = not tells_ready and lag_s <= _MOST_LAG_S
            lag_s = min(usual_s, train.step_s) if tells_ready and train.ready_s is None else usual_s
            excess_s = train.departed_s - lag_s - boarded_s
        else:  # all that is known is that it was ready in time; leaving such dwells out would make all seem long
            self._quantile = (self._quantile + _GOLDEN) % 1
            excess_s = self.dwells.excess_s(*platform, self._quantile * in_time)
        if learns and measured and (train.ready_s is not None or in_time > _SURELY_READY) and lag_s > -_LAG_SPREAD_S:
            self._lags = min(self._lags + 1, _LAG_MEMORY)
            self._lag_s += (train.departed_s - may_s - self._lag_s) / (self._lags + 1)
            self.start_lag_s = max(round(self._lag_s), 0)
        if train.arrived_s is not None and not target.starts_trip and (learns or train.ready_s is not None):
            self.dwells.observe(*platform, excess_s)
        return Departure(None if train.arrived_s is None and not target.starts_trip else excess_s, lag_s)
