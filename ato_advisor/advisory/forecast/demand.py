"""Follows each substation's demand and RMS current as a period goes by, and prices its power up near a limit."""

import math
from collections import deque
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.forecast.power import Flow
from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.weights import AIM, LIMIT, MOST_SURCHARGE, limits_w
from ato_advisor.railway.timetable import SMALL_HOURS_S

_EVERY_S, _AHEAD_S = 10, 120
_GAIN, _GAIN_PER_S = 60.0, 0.1


class DemandMeter:
    def __init__(self) -> None:
        self._read_s = -math.inf
        self._recent: deque[tuple[float, Floats]] = deque()  # each step's time, and its sums of power and its square
        self._owed: Floats | float = 0.0  # what the limits have added so far

    def _sums(self, from_s: float) -> Floats:
        return np.asarray(sum((sums for at_s, sums in self._recent if at_s >= from_s), 0 * self._recent[-1][1]))

    def tick(self, context: PlanningContext, flow: Callable[[float, int], Flow], now_s: float) -> None:
        planned, line = context.plan.peaks.surcharges, context.line
        if planned is None or now_s < self._read_s + _EVERY_S:
            return
        step_s, self._read_s, most_w = min(now_s - self._read_s, 3 * _EVERY_S), now_s, limits_w(line)
        context.pricers[0].weigher.follow(datetime.fromtimestamp(now_s - SMALL_HOURS_S, ZoneInfo(line.timezone)).date())
        if np.isinf(most_w).all():
            return
        power_w, period_s = flow(now_s, _AHEAD_S).substation_w, line.demand_s
        both = np.stack([power_w, power_w**2])
        period, gone_s = divmod(int(line.clock_s(now_s)), period_s)
        self._recent.append((now_s, both[:, :_EVERY_S].mean(axis=1) * step_s))
        while self._recent[0][0] < now_s - period_s:
            self._recent.popleft()
        # The rest of the period is the forecast, and then as the last period's length has been.
        ahead, left_s = both[:, _EVERY_S:], max(period_s - gone_s - _EVERY_S, 0)
        rate = (self._sums(now_s - period_s + _AHEAD_S) + ahead.sum(axis=1)) / period_s
        expected = self._sums(now_s - gone_s) + ahead[:, :left_s].sum(axis=1) + rate * max(left_s - ahead.shape[1], 0)
        for later, (mean_w, square_w2) in enumerate((expected / period_s, rate)):
            row = (period + later) % planned.values.shape[1]
            values, over = planned.values[:, row].copy(), np.stack([mean_w, np.sqrt(square_w2)]) / (AIM * most_w) - 1
            if not later:
                self._owed = np.clip(self._owed + _GAIN_PER_S * step_s * over, 0, MOST_SURCHARGE)
            values[LIMIT:] = (values[LIMIT:] + self._owed + _GAIN * over.clip(0)).clip(0, MOST_SURCHARGE)
            context.pricers[0].weigher.set(slice(row * period_s // 60, (row + 1) * period_s // 60), values[:, None])
