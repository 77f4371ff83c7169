"""Follows what the trains' auxiliaries draw, which changes with the weather, from the power of those that stand."""

import numpy as np

from ato_advisor.advisory.tracking.odometry import AT_REST_MPS
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.railway.line import Line

_SETTLED_S = 3.0  # since it stopped
_MEMORY_REPORTS, _ENOUGH_REPORTS = 2000, 30
_MOST_SHARE_OF_TRACTION = 0.25
_STEP_W, _STEP_SHARE = 5e3, 0.05  # by which it has to change before the load flow follows


class Auxiliaries:
    def __init__(self, extra_w: float) -> None:
        self.extra_w = extra_w  # over the line file's, as the load flow takes it
        self._mean_w, self._reports = extra_w, 0
        self._last: dict[str, float] = {}

    def forget(self, train_id: str) -> None:
        self._last.pop(train_id, None)

    def observe(self, line: Line, train: Train) -> None:
        """A reading counts once the next report shows that the train was not moving off. `line` is for its type."""
        power_kw, own = train.report.power_kw, line.train
        stands = train.at_platform and not train.speed_mps and train.time_s - train.since_s >= _SETTLED_S
        before_w = self._last.pop(train.id, None)
        if power_kw is None or not stands or train.doubt:
            return
        most_w = own.auxiliary_w + _MOST_SHARE_OF_TRACTION * float(own.traction.at(np.array([10.0]))[0]) * 10.0
        if 0 < power_kw * 1e3 <= most_w:  # some send 0 for no reading
            self._last[train.id] = power_kw * 1e3
        if before_w is None or train.report.speed_mps > AT_REST_MPS:
            return
        self._reports = min(self._reports + 1, _MEMORY_REPORTS)
        self._mean_w += (before_w - own.auxiliary_w - self._mean_w) / self._reports
        step_w = max(_STEP_W, _STEP_SHARE * (own.auxiliary_w + self.extra_w))
        if self._reports >= _ENOUGH_REPORTS and abs(self._mean_w - self.extra_w) > step_w:
            self.extra_w = float(round(self._mean_w, -2))
