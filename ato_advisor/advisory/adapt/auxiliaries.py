"""Follows what the trains' auxiliaries draw, which changes with the weather, from the power of those that stand."""

import math
from collections.abc import Iterable

import numpy as np

from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.screening import Reading
from ato_advisor.railway.line import Line

_EVERY_S = 4.0
_SETTLED_S = 3.0  # since it stopped
_MEMORY_SAMPLES, _ENOUGH_SAMPLES = 500, 8
_MOST_SHARE_OF_TRACTION = 0.25
_STEP_W, _STEP_SHARE = 5e3, 0.05  # by which it has to change before the load flow follows


class Auxiliaries:
    def __init__(self, extra_w: float) -> None:
        self.extra_w = extra_w  # over the line file's, as the train's model takes it
        self._mean_w, self._samples, self._sampled_s = extra_w, 0, -math.inf
        self._last: dict[str, tuple[float, float]] = {}  # by train: the time, and its power over the line file's

    def sample(self, line: Line, fleet: Fleet, readings: Iterable[Reading], now_s: float) -> None:
        """A reading counts once the next shows that the train was not moving off."""
        if abs(now_s - self._sampled_s) < _EVERY_S:
            return
        before, self._last, self._sampled_s = self._last, {}, now_s
        for report in (each.report for each in readings if each.report.power_kw and not each.report.speed_mps):
            train, power_w = fleet.state(report.train_id), (report.power_kw or 0.0) * 1e3
            own = line.fleet[train.train_type].train
            if not train.at_platform or train.doubt or train.time_s - train.since_s < _SETTLED_S:
                continue
            if (
                0
                < power_w
                <= own.auxiliary_w + _MOST_SHARE_OF_TRACTION * own.traction.at(np.array([10.0])).item() * 10.0
            ):
                self._last[train.id] = train.time_s, power_w - own.auxiliary_w
            if train.id in before and train.since_s < before[train.id][0] < train.time_s:
                self._samples = min(self._samples + 1, _MEMORY_SAMPLES)
                self._mean_w += (before[train.id][1] - self._mean_w) / self._samples
        step_w = max(_STEP_W, _STEP_SHARE * (line.train.auxiliary_w + self.extra_w))
        if self._samples >= _ENOUGH_SAMPLES and abs(self._mean_w - self.extra_w) > step_w:
            self.extra_w = float(round(self._mean_w, -2))
