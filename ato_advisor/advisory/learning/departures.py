"""Learns how long trains need at a platform, and how long they take to move off once they may."""

from typing import NamedTuple

from ato_advisor.advisory.tracking.train import Train
from ato_advisor.planning.dwells import Dwells

_MOST_LAG_S = 6.0  # any longer, and something else kept the train
_LAG_MEMORY = 200
_LAG_SPREAD_S = 1.5
_SURELY_READY = 0.7  # the chance from which a train that does not say so is taken to have been ready
_GOLDEN = 0.6180339887  # its multiples cover the quantiles evenly, with no random numbers


class Departure(NamedTuple):
    excess_s: float | None  # what the train needed beyond its planned dwell, if that can be told
    lag_s: float


class Departures:
    def __init__(self, stations: int) -> None:
        self.dwells = Dwells(stations)
        self._lag_s, self._lags, self._quantile = 0.0, 0, 0.0

    @property
    def start_lag_s(self) -> int:
        """In whole seconds, as the profile library counts."""
        return max(round(self._lag_s), 0)

    def observe(self, train: Train, told_s: float, tells_ready: bool, learns: bool) -> Departure:
        """A train that has just cleared a platform, which it was told to leave at `told_s`."""
        assert train.departed_s is not None
        stop, usual_s = train.stop - 1, max(self._lag_s, 0.0)
        platform = train.duty.trip.track, train.duty.trip.stations[stop]
        may_s, dwelt_s = max(told_s, train.duty.departure_s(stop), train.ready_s or 0.0), train.dwelt_s(stop)
        lag_s, measured = train.departed_s - may_s, True
        if train.ready_s is not None and lag_s <= _MOST_LAG_S:
            excess_s = train.ready_s - dwelt_s
        elif tells_ready or lag_s > usual_s + _LAG_SPREAD_S:  # it left as soon as it could
            measured = not tells_ready and lag_s <= _MOST_LAG_S
            lag_s = min(usual_s, train.step_s) if tells_ready and train.ready_s is None else usual_s
            excess_s = train.departed_s - lag_s - dwelt_s
        else:  # all that is known is that it was ready in time; leaving such dwells out would make all seem long
            self._quantile = (self._quantile + _GOLDEN) % 1
            excess_s = self.dwells.excess_s(*platform, self._quantile * self.dwells.chance(*platform, may_s - dwelt_s))
        was_ready = train.ready_s is not None or self.dwells.chance(*platform, may_s - dwelt_s) > _SURELY_READY
        if learns and measured and was_ready and lag_s > -_LAG_SPREAD_S:
            self._lags = min(self._lags + 1, _LAG_MEMORY)
            self._lag_s += (train.departed_s - may_s - self._lag_s) / (self._lags + 1)
        if train.arrived_s is not None and stop > 0 and (learns or train.ready_s is not None):
            self.dwells.observe(*platform, excess_s)
        return Departure(None if train.arrived_s is None and stop > 0 else excess_s, lag_s)
