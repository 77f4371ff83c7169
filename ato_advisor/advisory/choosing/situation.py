"""What one train has to decide on: where it is going, by when, behind whom, and at what prices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.learning.learner import Habits
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.motion.drive import DISTANCE_M, POWER_W, SPEED_MPS
from ato_advisor.motion.runs import Course
from ato_advisor.planning.library import Singles
from ato_advisor.planning.policy import EARLIEST_S, Policy, TimePrices, arrival_j
from ato_advisor.planning.pricing import trace_cost_j
from ato_advisor.planning.repertoire import Menu

# Advice keeps this much, and this long at its speed, beyond its braking distance: more than protection insists on.
MARGIN_M, _MARGIN_S = 45.0, 2.0
_EVENING_WEIGHT = 3.0  # a second towards even headways is worth this many of lateness


@kernel
def keeps_clear(
    rear_m: Floats, first: int, origin_m: float, gone_m: Singles, speed_mps: Singles, decel_mps2: float
) -> bool:
    """Whether a run that starts at index `first` of the leader's rear could always stop short of it."""
    # A train that starts too close has to do no worse than braking at once.
    committed_m = origin_m + gone_m[0] + speed_mps[0] * (0.6 * speed_mps[0] / decel_mps2 + _MARGIN_S)
    for i in range(min(len(gone_m), len(rear_m) - first)):
        v = speed_mps[i]
        stop_m = origin_m + gone_m[i] + v * (0.5 * v / decel_mps2 + _MARGIN_S)
        if stop_m > committed_m + 0.5 and stop_m + MARGIN_M > rear_m[max(first + i, 0)]:
            return False
    return True


@dataclass(frozen=True)
class Situation:
    """The values that the earlier rooms hand on. The price of power is dear to find, so it comes as a function."""

    basis: Basis  # for its type
    train: Train
    habits: Habits
    now_s: float
    old: Decision | None  # what the train was last advised on this leg
    hold_s: float | None  # until when the ATS holds it
    soonest_s: float  # at a platform: when it could first leave, being ready, due and not held
    may_leave_s: float  # and when it probably can
    start_lag_s: int
    leader: str | None  # the train ahead, if it is near enough to matter on this leg
    rear_path: tuple[int, Floats] | None  # its first second, and distances
    evening_s: float  # how late this train should run to sit midway between its neighbours
    prices: TimePrices
    policy: Policy
    power_prices: Callable[[int, Floats, float], PriceTable]  # from when, along what, and how old it may be

    @cached_property
    def course(self) -> Course:
        return self.train.course(self.basis, self.habits.fit)

    @cached_property
    def planned_s(self) -> float:
        return self.train.duty.arrival_s(self.train.target)

    @cached_property
    def menu(self) -> Menu | None:
        """At a platform, for a train that takes no phases."""
        train = self.train
        past_mark_m = train.distance_m - self.basis.line.stop_m(train.leg[0], train.sign)
        takes = self.habits.takes
        return None if takes == "phases" else self.basis.repertoire(takes).menu(train.leg, past_mark_m)

    @property
    def coordinating(self) -> bool:
        return self.basis.coordinating and self.habits.pays

    def clear(self, start_s: float, origin_m: float, gone_m: Singles, speed_mps: Singles) -> bool:
        if self.rear_path is None:
            return True
        from_s, rear_m = self.rear_path
        decel_mps2 = self.basis.line.train.service_decel_mps2
        return keeps_clear(rear_m, math.floor(start_s) - from_s, origin_m, gone_m, speed_mps, decel_mps2)

    def trace_is_clear(self, start_s: float, trace: Floats) -> bool:
        if self.rear_path is None:
            return True
        past = min(max(int(self.train.time_s - start_s), 0), trace.shape[1] - 1)
        from_m = trace[DISTANCE_M, past]
        gone_m = (trace[DISTANCE_M, past:] - from_m).astype(np.float32)
        speed_mps = trace[SPEED_MPS, past:].astype(np.float32)
        return self.clear(start_s + past, from_m, gone_m, speed_mps)

    def is_clear(self, movement: Movement) -> bool:
        return self.trace_is_clear(movement.start_s, movement.profile.trace)

    def price_table(self, from_s: int, seconds: int, distance_m: Floats, no_older_s: float) -> PriceTable:
        return self.power_prices(from_s, distance_m.take(np.arange(seconds + 3), mode="clip"), no_older_s)

    def energy_j(self, table: PriceTable, start_s: float, trace: Floats, sign: int = 0) -> float:
        """What a run costs at the substations, or with `sign` only its pulling (+1) or its feeding (-1)."""
        levels, power_w = self.basis.pricer.levels, trace[POWER_W]
        if sign:
            power_w = (np.maximum if sign > 0 else np.minimum)(power_w, levels.idle_w)
        return trace_cost_j(table.watts, levels, round(start_s) - table.from_s, power_w)

    @cached_property
    def values_j(self) -> Singles:
        """By arrival offset: the cost of the rest of the trip, less the worth of even headways."""
        values_j: Singles = self.policy.values_j[max(self.train.target - 1, 0)]
        if self.evening_s <= 0:
            return values_j
        towards_s = np.clip(np.arange(len(values_j)) + EARLIEST_S, 0, min(self.evening_s, self.basis.line.live.late_s))
        return (values_j - _EVENING_WEIGHT * self.prices.late_w * towards_s).astype(np.float32)

    def time_j(self, start_s: float, arrive_s: float) -> float:
        prices = self.prices
        return prices.run_w * (arrive_s - start_s) + arrival_j(self.values_j, arrive_s - self.planned_s, prices.late_w)
