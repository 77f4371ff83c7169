"""The one cost by which every run is judged, in joules at the substations, and all its weights.

    marginal substation energy  +  a price on run time  +  a price on lateness  +  the rest of the trip
    +  a penalty outside the arrival window  +  a price on each change of driving mode

Without coordination the window has no width, time has no other price, and power costs the same at every second.
"""

from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.decision import PriceTable
from ato_advisor.kernels.numeric import J_PER_KWH, Floats, inner_kernel, kernel
from ato_advisor.motion.drive import POWER_W
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.dayplan import LATENESS_SHARE
from ato_advisor.planning.library import Singles
from ato_advisor.planning.policy import EARLIEST_S, arrival_j
from ato_advisor.planning.pricing import run_costs, trace_cost_j

# Advice that was given stands unless another is this much better: at a platform, and on the way.
_CHANGE_J = 0.15 * J_PER_KWH, 0.08 * J_PER_KWH
_MODE_CHANGE_J = 0.15 * J_PER_KWH
_HEADWAY_WEIGHT = 3.0  # a second towards even headways is worth this many of lateness
# A second outside the window costs this many times what a second of running saves, and more from this far outside.
_OUTSIDE_WEIGHT, _FAR_OUTSIDE_S = 2.0, 3.0
_WINDOW_SLACK_S = 0.3  # a run is solved no more exactly


class TimeTerms(NamedTuple):
    """Arrivals are offsets from the target's."""

    run_w: float
    late_w: float
    outside_w: float
    earliest_s: float
    latest_s: float


@inner_kernel
def _time_j(onward_j: Singles, terms: tuple[float, ...], run_s: float, offset_s: float) -> float:
    run_w, late_w, outside_w, earliest_s, latest_s = terms
    outside_s = max(earliest_s - offset_s, offset_s - latest_s, 0.0)
    outside_j = outside_w * outside_s * (1.0 + min(outside_s / _FAR_OUTSIDE_S, 2.0) ** 2)
    return run_w * run_s + arrival_j(onward_j, offset_s, late_w) + outside_j


@kernel
def _with_time(energy_j: Floats, onward_j: Singles, terms: tuple[float, ...], run_s: Floats, offset_s: float) -> Floats:
    totals_j = np.full(energy_j.shape, np.inf)
    for run in range(len(run_s)):
        for d in range(energy_j.shape[1]):
            if terms[3] <= offset_s + d + run_s[run] <= terms[4]:
                totals_j[run, d] = energy_j[run, d] + _time_j(onward_j, terms, run_s[run], offset_s + d + run_s[run])
    return totals_j


class Cost:
    def __init__(self, situation: Situation, table: PriceTable, priced: bool) -> None:
        target, (late_w, run_w) = situation.target, situation.prices
        self.table, self._situation, self._levels = (
            table,
            situation,
            situation.context.pricers[situation.train.train_type].levels,
        )
        self.change_j = _CHANGE_J[not situation.train.at_platform]
        wanted_s, outside_w = (
            situation.wanted_arrival_s - target.arrive_s,
            _OUTSIDE_WEIGHT * situation.context.plan.day.prices.late_w / LATENESS_SHARE,
        )
        self._onward_j, self.terms = np.zeros_like(target.onward_j), TimeTerms(0.0, 0.0, outside_w, wanted_s, wanted_s)
        if priced:
            window_s = (
                min(target.earliest_arrive_s - target.arrive_s, wanted_s),
                target.latest_arrive_s - target.arrive_s,
            )
            self._onward_j, self.terms = target.onward_j, TimeTerms(run_w, late_w, outside_w, *window_s)
        if priced and target.headway_offset_s > 0:
            towards_s = np.clip(
                np.arange(len(target.onward_j)) + EARLIEST_S, 0, min(target.headway_offset_s, window_s[1])
            )
            self._onward_j = (target.onward_j - _HEADWAY_WEIGHT * late_w * towards_s).astype(np.float32)

    def allows(self, run: Trajectory) -> bool:
        offset_s = run.arrive_s - self._situation.target.arrive_s
        return self.terms.earliest_s - _WINDOW_SLACK_S <= offset_s <= self.terms.latest_s + _WINDOW_SLACK_S

    def energy_j(self, run: Trajectory, sign: int = 0) -> float:
        """With `sign`, of its traction (+1) or its regeneration (-1) alone."""
        power_w = run.trace[POWER_W]
        if sign:
            power_w = (np.maximum if sign > 0 else np.minimum)(power_w, self._levels.idle_w)
        return trace_cost_j(self.table.watts, self._levels, round(run.start_s) - self.table.from_s, power_w)

    def unused_braking_j(self, run: Trajectory) -> float:
        regenerated_j = np.minimum(run.trace[POWER_W] - self._levels.idle_w, 0.0).sum()
        return self.energy_j(run, -1) / self.table.weight - float(regenerated_j)

    def outline_j(self, run: Trajectory) -> float:
        """Without its changes of mode, which an optimum does not yet have."""
        offset_s = run.arrive_s - self._situation.target.arrive_s
        return self.energy_j(run) + _time_j(self._onward_j, tuple(self.terms), run.time_s, offset_s)

    def total_j(self, run: Trajectory) -> float:
        changes = len(run.spells) - (run.spells[0].mode == self._situation.mode)
        return self.outline_j(run) + _MODE_CHANGE_J * changes * self._situation.estimate.ato.revisable

    def of_profiles(self, first_s: int, departures: int, earliest_s: float) -> tuple[Floats, Floats]:
        """By profile, and by departure from `first_s`: the energy, and the cost, infinite outside the window."""
        runs, offset_s = self._situation.profiles.runs, first_s - self._situation.target.arrive_s
        wanted = np.maximum(self.terms.latest_s + 1 - offset_s - runs.time_s, 1).astype(np.int64)
        energy_j = run_costs(
            self.table.watts, self._levels, runs.power_w, first_s - self.table.from_s, departures, wanted
        )
        terms = self.terms._replace(earliest_s=min(self.terms.earliest_s, earliest_s))
        return energy_j, _with_time(energy_j, self._onward_j, tuple(terms), runs.time_s, offset_s)
