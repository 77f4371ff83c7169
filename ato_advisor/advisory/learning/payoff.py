"""Watches whether advice pays: each leg as it was really driven, against its eco twin, on the same prices of power."""

import math
from collections.abc import Sequence

import numpy as np

from ato_advisor.advisory.decision import PriceTable
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.runs import Course
from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.pricing import Pricer, trace_cost_j

_MOST_A_LEG = 0.5  # of eco's traction energy, lost or gained

Sample = tuple[float, float, float]  # time, distance and speed


def driven_power_w(course: Course, samples: Sequence[Sample], noise_mps: float) -> Floats:
    """At the collector, for each second from the first sample. A force that noise could explain counts as none."""
    time_s, at_m, speed_mps = np.array(samples).T
    train, way, took_s = course.train, course.way, np.maximum(np.diff(time_s), 0.1)
    mean_mps = (speed_mps[1:] + speed_mps[:-1]) / 2
    climb_m = np.diff(np.interp(at_m, way.knots_m, way.climb_m))
    push = np.diff(speed_mps) / took_s + train.r0 + train.r1 * mean_mps + train.r2 * mean_mps**2
    push += train.gravity_mps2 * climb_m / np.maximum(np.diff(at_m), 1.0)
    work_j = np.where(np.abs(push) > 3 * noise_mps / took_s, push, 0.0) * train.inertia_kg * mean_mps * took_s
    drawn_j = np.where(work_j > 0, work_j / train.traction_efficiency, work_j * train.regen_efficiency)
    seconds = time_s[0] + np.arange(math.ceil(time_s[-1] - time_s[0]) + 1)
    return np.asarray(np.diff(np.interp(seconds, time_s, np.cumsum([0.0, *drawn_j]))) + train.auxiliary_w)


def loss_share(
    pricer: Pricer, prices: PriceTable, driven: tuple[float, Floats], profiles: LegProfiles, twin: tuple[float, float]
) -> float:
    """`driven` is a start and a power; `twin` a start and a run time. Negative where the advice gained."""
    row = profiles.row(0, twin[1])
    runs = [driven, (twin[0], profiles.runs.power_w[row].astype(np.float64))]
    after = max(len(power_w) for _, power_w in runs)
    before = min(max(prices.from_s - round(min(driven[0], twin[0])), 0), after)
    table = np.hstack([pricer.blind_table(before), prices.watts / prices.weight, pricer.blind_table(after)])
    own_j, twin_j = (
        trace_cost_j(
            table, pricer.levels, min(max(round(start_s) - prices.from_s + before, 0), table.shape[1] - after), power_w
        )
        for start_s, power_w in runs
    )
    return min(max((own_j - twin_j) / max(float(profiles.energy_j[row]), 1e5), -_MOST_A_LEG), _MOST_A_LEG)


class Account:
    """A cumulative sum of losses. Past its limit, advice falls back to eco for a while, and is then tried again."""

    def __init__(self, limit: float, rest_s: float) -> None:
        self._limit, self._rest_s = limit, rest_s
        self._lost, self._resumes_s = 0.0, -math.inf

    def pays(self, now_s: float) -> bool:
        return now_s >= self._resumes_s

    def book(self, loss: float, now_s: float) -> bool:
        """Says whether this leg made it fall back."""
        self._lost = max(self._lost + loss, 0.0) if self.pays(now_s) else 0.0
        if self._lost <= self._limit:
            return False
        self._lost, self._resumes_s = 0.0, now_s + self._rest_s
        return True
