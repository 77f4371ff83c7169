"""Follows each substation's demand as its period goes by, and corrects the plan's surcharges by how it is going."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.forecasting.power import Flow
from ato_advisor.numeric import Floats
from ato_advisor.planning.weights import AIM, DEMAND, LIMIT, MOST_SURCHARGE, limits_w, whole_charge
from ato_advisor.power.billing import metered_w

_EVERY_S, _AHEAD_S = 10, 120
_PLANNED_SHARE = 0.3  # of the surcharge for the demand charge
_SCATTER, _METER_SCATTER = 0.015, 0.005  # of a period's demand before it begins, and at its end; as Gumbel scales
_QUANTILES = -np.log(-np.log((np.arange(15) + 0.5) / 15))[:, None] - np.euler_gamma
_BIAS_PERIODS, _LEAST_BIAS = 6, 0.93  # a period further below its plan had trips missing
_LIMIT_GAIN, _LIMIT_GAIN_PER_S = 60.0, 0.1
_REMEMBERED_S = 7 * 86400.0  # a highest demand, which the bill keeps for longer; the meter's day is not known


def _chance_highest(mean_w: Floats, scatter: float, highest_w: Floats, rivals_w: Floats) -> Floats:
    """For each meter: that a period passes the highest so far, and that none of those to come passes it."""
    own_w = np.maximum(mean_w * (1 + scatter * _QUANTILES), 1.0)
    passes = 0.5 + 0.5 * np.tanh((own_w - highest_w) / own_w / (2 * _METER_SCATTER))
    above = np.minimum((rivals_w[:, None] / own_w - 1) / _SCATTER - np.euler_gamma, 5.0)
    return np.asarray((passes * np.exp(-np.exp(above).sum(axis=0))).mean(axis=0))


class DemandMeter:
    def __init__(self) -> None:
        self._read_s, self._period = -math.inf, -1
        self._recent: deque[tuple[float, Floats]] = deque()  # each step's time, and its sums of power and its square
        self._closed: deque[tuple[float, Floats]] = deque()  # each period's end, and its demand by meter
        self._biases: deque[float] = deque(maxlen=_BIAS_PERIODS)  # of demand over the plan's
        self._owed: Floats | float = 0.0  # what the limits have added so far

    def _sums(self, from_s: float) -> Floats:
        return np.asarray(sum((sums for at_s, sums in self._recent if at_s >= from_s), 0 * self._recent[-1][1]))

    def tick(self, basis: Basis, flow: Callable[[float, int], Flow], now_s: float) -> None:
        planned, line = basis.plan.peaks.surcharges, basis.line
        if planned is None or now_s < self._read_s + _EVERY_S:
            return
        step_s, self._read_s = min(now_s - self._read_s, 3 * _EVERY_S), now_s
        power_w, period_s = flow(now_s, _AHEAD_S).substation_w, line.demand_s
        both = np.stack([power_w, power_w**2])
        period, gone_s = divmod(int(line.clock_s(now_s)), period_s)
        by_meter = partial(metered_w, line)
        if period != self._period and self._recent:
            ended = self._sums(now_s - gone_s - period_s) - self._sums(now_s - gone_s)
            self._closed.append((now_s, by_meter(ended[0]) / period_s))
            planned_w = planned.demand_w[(period - 1) % len(planned.demand_w)].sum()
            if planned_w > 0.3 * planned.demand_w.sum(axis=1).max():
                bias = ended[0].sum() / period_s / planned_w
                self._biases.extend([bias] * bool(bias > _LEAST_BIAS))
        self._period = period
        self._recent.append((now_s, both[:, :_EVERY_S].mean(axis=1) * step_s))
        for kept, age_s in ((self._recent, period_s + 6.0 * _EVERY_S), (self._closed, _REMEMBERED_S)):
            while kept and kept[0][0] < now_s - age_s:
                kept.popleft()
        # The rest of the period is the forecast, and then as the last period's length has been.
        ahead, left_s = both[:, _EVERY_S:], max(period_s - gone_s - _EVERY_S, 0)
        rate = (self._sums(now_s - period_s + _AHEAD_S) + ahead.sum(axis=1)) / period_s
        expected = self._sums(now_s - gone_s) + ahead[:, :left_s].sum(axis=1) + rate * max(left_s - ahead.shape[1], 0)
        highest_w = np.max([0 * by_meter(rate[0]), *(w for _, w in self._closed)], axis=0)
        usual_w = planned.demand_w * (np.mean(self._biases) if self._biases else 1.0)
        for later, (mean_w, square_w2) in enumerate((expected / period_s, rate)):
            row = (period + later) % len(usual_w)
            values, own_w = planned.values[:, row].copy(), usual_w[row] if later else by_meter(mean_w)
            scatter = _SCATTER * math.sqrt(1.0 if later else left_s / period_s)
            chance = _chance_highest(own_w, scatter, highest_w, usual_w[row + 1 :])
            highest_w = np.maximum(highest_w, own_w)
            live = np.minimum(whole_charge(line) * chance, MOST_SURCHARGE)
            values[DEMAND] = _PLANNED_SHARE * values[DEMAND] + (1 - _PLANNED_SHARE) * live
            over = np.stack([mean_w, np.sqrt(square_w2)]) / (AIM * limits_w(line)) - 1
            if not later:
                self._owed = np.clip(self._owed + _LIMIT_GAIN_PER_S * step_s * over, 0, MOST_SURCHARGE)
            values[LIMIT:] = (values[LIMIT:] + self._owed + _LIMIT_GAIN * over.clip(0)).clip(0, MOST_SURCHARGE)
            first = row * period_s // 60
            basis.pricer.weigher.set(slice(first, first + period_s // 60), values[:, None])
