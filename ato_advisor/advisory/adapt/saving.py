"""Keeps the stated saving true: it meters the legs as they were driven, and their baseline runs, on two load flows.

A decision's own gain takes the other trains as given, though they too were advised to suit it; summed over the trains,
that counts much twice. So each is scaled by what the line as a whole is found to save.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import GainShares
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.motion.drive import DISTANCE_M, POWER_W
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.traffic import Traffic, empty_traffic, loads_of
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import solve_series, substation_w

BASELINE, DRIVEN = range(2)
_WINDOW_S = 120
_SETTLED_S = 480  # by then the legs that ran in a window have ended
_LONGEST_S = 720  # of a dwell and the run after it
_MEMORY_S = 3600.0  # the share changes with the headway, so a longer memory would lag behind the end of a peak
_FIRST_SHARE, _FIRST_CLAIM_J = 0.5, 60 * J_PER_KWH
_MOST_SHARE = 4.0


class _Booked(NamedTuple):
    traffic: Traffic  # a row for each version
    from_s: int  # these two as it was driven
    until_s: int
    last_s: int
    claimed_j: float


def _cost_j(context: PlanningContext, traffic: Traffic, version: int, from_s: int) -> Floats:
    """Of one window: energy, and energy with the surcharge."""
    loads = loads_of(traffic, np.arange(version, len(traffic.track), 2), from_s, _WINDOW_S)
    network, peaks, line = context.model.network, context.plan.peaks, context.line
    flows = solve_series(
        network, loads, initial_soc(line.supply), threads=1, clock_s=line.clock_s(from_s) + np.arange(_WINDOW_S)
    )
    total_w = np.nan_to_num(substation_w(network, flows)).sum(axis=1)
    return np.array([total_w.sum(), total_w.sum() + peaks.price * (total_w - peaks.line_w).clip(0).sum()])


class Tally:
    def __init__(self) -> None:
        self.shares = GainShares(_FIRST_SHARE, _FIRST_SHARE)
        self.sent = True  # false for a standby or a shadow, whose advice saves nothing
        self.counted_s = 0.0  # of running, with its advice sent
        self._legs: list[_Booked] = []
        self._from_s = -math.inf
        self._total_j = np.zeros(2)  # substation energy of each version, since it began
        self._saved_j, self._claimed_j = np.zeros(2), 0.0  # the first as `GainShares`

    @property
    def estimate(self) -> tuple[float, float]:
        """What has been saved against eco, in joules and as a share."""
        eco_j, spent_j = self._total_j.tolist()
        return eco_j - spent_j, 1 - spent_j / eco_j if eco_j else 0.0

    def book(self, train: TrainState, versions: Sequence[tuple[float, Trajectory]], claimed_j: float) -> None:
        """Each version of a leg is the arrival at the platform before, and the run."""
        traffic, ends_s = empty_traffic(2, _LONGEST_S), []
        for row, (there_s, run) in enumerate(versions):
            left_s, trace = round(run.start_s), run.trace[:, : min(run.trace.shape[1] - 1, _LONGEST_S)]
            waited = min(max(left_s - round(there_s), 0), _SETTLED_S, _LONGEST_S - trace.shape[1])
            place_m, moving = (
                train.route.places_m(train.sign * trace[DISTANCE_M]),
                slice(waited, waited + trace.shape[1]),
            )
            traffic.place_m[row, :waited], traffic.power_w[row, :waited] = place_m[0], run.run.train.auxiliary_w
            traffic.place_m[row, moving], traffic.power_w[row, moving] = place_m, trace[POWER_W]
            traffic.start_s[row], traffic.track[row] = left_s - waited, train.track
            ends_s.append(left_s + trace.shape[1])
        self._legs.append(_Booked(traffic, traffic.start_s.item(DRIVEN), ends_s[DRIVEN], max(ends_s), claimed_j))

    def drop_unsettled(self) -> None:
        self._legs, self._from_s = [], -math.inf

    def tick(self, context: PlanningContext, now_s: float) -> None:
        if not self._legs or now_s < self._from_s + _WINDOW_S + _SETTLED_S:
            return
        from_s = self._from_s = int(max(self._from_s, min(leg.from_s for leg in self._legs), now_s - 2 * _SETTLED_S))
        if now_s < from_s + _WINDOW_S + _SETTLED_S:
            return
        kept, until_s = 1 - _WINDOW_S / _MEMORY_S, from_s + _WINDOW_S
        legs = [leg for leg in self._legs if leg.traffic.start_s.min() < until_s] or self._legs[:1]
        traffic = Traffic._make(map(np.concatenate, zip(*(leg.traffic for leg in legs), strict=True)))
        eco_j, driven_j = (_cost_j(context, traffic, version, from_s) for version in (BASELINE, DRIVEN))
        self._saved_j = kept * self._saved_j + eco_j - driven_j
        if self.sent:
            self._total_j += eco_j[0], driven_j[0]
            self.counted_s += _WINDOW_S
        self._claimed_j = kept * self._claimed_j + sum(
            leg.claimed_j * max(min(leg.until_s, until_s) - max(leg.from_s, from_s), 0) / (leg.until_s - leg.from_s)
            for leg in legs
        )
        shares = (self._saved_j + _FIRST_SHARE * _FIRST_CLAIM_J) / (max(self._claimed_j, 0.0) + _FIRST_CLAIM_J)
        self.shares = GainShares(*shares.clip(0.0, _MOST_SHARE).tolist())
        self._legs, self._from_s = [leg for leg in self._legs if leg.last_s > until_s], until_s
