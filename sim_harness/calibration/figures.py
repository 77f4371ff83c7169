"""A fitted figure, and its interval by the cluster bootstrap.

Journeys are drawn with replacement, which allows for trains that differ; and so are legs, which allows for a gradient
or a length that is wrong at one place. The wider interval counts.
"""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Flags, Floats, Ints
from sim_harness.calibration.steps import Steps

LEAST_STRETCHES = 16
WIDEST_EFFICIENCY = 0.05
_DRAWS = 100  # of each kind
_LEAST_CLUSTERS = 5


class FittedFigure(NamedTuple):
    key: str  # its key in `train`
    was: float | None
    value: float | None = None  # None where the log does not determine it
    low: float | None = None
    high: float | None = None
    why_not: str = ""


class Stretches(NamedTuple):
    """Runs of consecutive steps, with how often each bootstrap draw takes each run. Draw 0 is the log itself."""

    of: Ints  # each step's stretch, or -1
    counts: Floats  # by draw and stretch

    @property
    def number(self) -> int:
        return int(self.counts.shape[1])

    def total(self, values: Floats) -> Floats:
        own = self.of >= 0
        return np.asarray(np.bincount(self.of[own], values[own], self.number), dtype=np.float64)


class Bootstrap:
    def __init__(self, steps: Steps) -> None:
        self.steps, random = steps, np.random.default_rng(0)
        minutes = steps.journey * 10**8 + (steps.time_s // 60).astype(np.int64)  # used if the clusters are too few
        self._clusters, self._counts, self._reach = [], [], []
        for labels in (steps.journey, steps.leg):
            own = np.unique(labels if len(np.unique(labels)) >= _LEAST_CLUSTERS else minutes, return_inverse=True)[1]
            count, spare = int(own.max()) + 1, max(int(own.max()), 1)
            self._clusters.append(own)
            self._counts.append(random.multinomial(count, np.full(count, 1 / count), _DRAWS))
            # Student's 97.5 % quantile, by its Cornish-Fisher expansion; and Bessel's correction.
            self._reach.append((1.96 + 2.37 / spare + 2.82 / spare**2) * math.sqrt(count / spare))

    def stretches(self, wanted: Flags, most_s: float) -> Stretches:
        of = self.steps.stretches(wanted, most_s)
        first = np.flatnonzero(wanted)[np.unique(of[wanted], return_index=True)[1]]
        drawn = (counts[:, own[first]] for counts, own in zip(self._counts, self._clusters, strict=True))
        return Stretches(of, np.vstack([np.ones(len(first)), *drawn]))

    def half_width(self, draws: Floats) -> float:
        """Returns half the width of the 95 % interval."""
        return float(np.max(np.sqrt(((draws[1:] - draws[0]).reshape(2, -1) ** 2).mean(axis=1)) * self._reach))


def figure_of(key: str, was: float | None, value: float, half_width: float, widest: float) -> FittedFigure:
    """Returns a fitted figure, which has no value if its interval is wider than `widest` or if it is negative."""
    low, high = max(value - half_width, 0.0), value + half_width
    if not 2 * half_width <= widest:
        return FittedFigure(key, was, why_not=f"the log allows anything from {low:.3g} to {high:.3g}")
    if value < 0:
        return FittedFigure(key, was, why_not=f"it comes out at {value:.3g}, which cannot be")
    value, low, high = (float(f"{each:.4g}") for each in (value, low, high))
    return FittedFigure(key, was, value, low, high)
