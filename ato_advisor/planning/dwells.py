"""How long trains need at a platform, as a distribution of the excess over the planned dwell."""

from bisect import bisect_left
from functools import cache

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.traffic import FUTURES

LEAST_EXCESS_S, MOST_EXCESS_S = -20, 60
_EXCESS_S = np.arange(LEAST_EXCESS_S, MOST_EXCESS_S + 1)
_PRIOR_STOPS = 30.0  # how many observations the prior is worth
_MEMORY_STOPS = 300.0


def _prior() -> Floats:
    """Ready 3 s early on average, with a standard deviation of 6 s and a long tail: a gamma of shape 2."""
    scale_s = 6.0 / np.sqrt(2.0)
    x = np.maximum((_EXCESS_S + 3.0 + 2.0 * scale_s) / scale_s, 0.0)
    density = x * np.exp(-x)
    return np.asarray(density / density.sum())


@cache
def future_quantiles(station: int) -> tuple[float, ...]:
    """Each future has quick dwells at some stations and slow ones at others. The last is the median."""
    step = 1 + 2 * (station // FUTURES % 2)
    return *(((future * step + station) % FUTURES + 0.5) / FUTURES for future in range(FUTURES)), 0.5


class Dwells:
    """One distribution for each platform, by whole seconds from LEAST_EXCESS_S. Observations replace the prior."""

    def __init__(self, stations: int, weights: Floats | None = None) -> None:
        self.weights = np.tile(_PRIOR_STOPS * _prior(), (2, stations, 1)) if weights is None else weights
        self._cumulative: dict[tuple[int, int], list[float]] = {}
        self._spreads_s: dict[tuple[int, int], Floats] = {}

    def observe(self, track: int, station: int, excess_s: float) -> None:
        weights = self.weights[track, station]
        weights *= min(1.0, _MEMORY_STOPS / weights.sum())
        weights[min(max(round(excess_s), LEAST_EXCESS_S), MOST_EXCESS_S) - LEAST_EXCESS_S] += 1.0
        self._cumulative.pop((track, station), None)
        self._spreads_s.pop((track, station), None)

    def chances(self, track: int, station: int) -> Floats:
        return np.asarray(self.weights[track, station] / self.weights[track, station].sum())

    def _below(self, track: int, station: int) -> list[float]:
        if (track, station) not in self._cumulative:
            self._cumulative[track, station] = [0.0, *np.cumsum(self.chances(track, station)).tolist()]
        return self._cumulative[track, station]

    def chance(self, track: int, station: int, at_most_s: float) -> float:
        cumulative = self._below(track, station)
        return cumulative[min(max(round(at_most_s) - LEAST_EXCESS_S + 1, 0), len(cumulative) - 1)]

    def excesses_s(self, track: int, station: int, quantiles: Floats) -> Floats:
        """Those quantiles of the excess, for a train of which nothing is known yet."""
        below = self._below(track, station)
        return np.array([max(bisect_left(below, each) - 1.0, 0.0) + LEAST_EXCESS_S for each in quantiles.tolist()])

    def spread_s(self, track: int, station: int) -> Floats:
        """The excess in each future."""
        if (track, station) not in self._spreads_s:
            self._spreads_s[track, station] = self.excesses_s(track, station, np.array(future_quantiles(station)))
        return self._spreads_s[track, station]

    def excess_s(self, track: int, station: int, quantile: float, at_least_s: float = LEAST_EXCESS_S) -> float:
        """A quantile of the excess, for a train that is known to need `at_least_s`."""
        cumulative = self._below(track, station)
        past = cumulative[min(max(int(at_least_s) - LEAST_EXCESS_S, 0), len(cumulative) - 1)]
        if past > 0.97 or at_least_s > 20:  # an incident: the longer it has lasted, the longer it will
            return at_least_s + 2.0 * quantile * min(5.0 + 0.5 * max(at_least_s, 0.0), 45.0)
        return max(bisect_left(cumulative, past + quantile * (1.0 - past)) - 1.0 + LEAST_EXCESS_S, at_least_s)
