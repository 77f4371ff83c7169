"""What one train has to decide on: where it is going, by when, behind whom, and at what prices."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ato_advisor.advisory.forecasting.paths import Outlook
from ato_advisor.advisory.tracking.train import MOVING_MPS, Movement, PriceTable, TrainState
from ato_advisor.advisory.world import World
from ato_advisor.motion.drive import DISTANCE_M, POWER_W, SPEED_MPS
from ato_advisor.motion.runs import Course
from ato_advisor.numeric import Floats, kernel
from ato_advisor.planning.library import Singles
from ato_advisor.planning.policy import EARLIEST_S, TimePrices, arrival_j
from ato_advisor.planning.pricing import PricedPath, trace_cost_j
from ato_advisor.railway.timetable import track_of

# Advice keeps this much, and this long at its speed, beyond its braking distance: more than protection insists on.
_MARGIN_M, _MARGIN_S = 45.0, 2.0
_INCIDENT_S = 45.0  # a neighbour this far from its time has disturbed the headways
_EVENING_WEIGHT = 3.0  # a second towards even headways is worth this many of lateness
_LINE_SPEED_MPS = 12.0  # with stops; turns a gap into a headway where there is no timetable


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
        if stop_m > committed_m + 0.5 and stop_m + _MARGIN_M > rear_m[max(first + i, 0)]:
            return False
    return True


@dataclass
class Situation:
    world: World
    outlook: Outlook
    train: TrainState
    now_s: float

    @cached_property
    def course(self) -> Course:
        """From the train's last report to its next platform."""
        train = self.train
        speed_mps = train.report.speed_mps if train.report.speed_mps > MOVING_MPS and not train.at_platform else 0.0
        return self.world.model.course(train.leg, train.learner.fit, (train.distance_m, speed_mps))

    @cached_property
    def planned_s(self) -> float:
        return self.train.duty.arrival_s(self.train.target)

    @cached_property
    def leader(self) -> TrainState | None:
        """The train ahead, if it is near enough to matter on this leg. One that overlaps ours cannot be believed."""
        ahead, line = self.world.tracker.ahead_of(self.train), self.world.line
        if ahead is None:
            return None
        rear_m = ahead.distance_m - line.train.length_m
        return ahead if self.train.distance_m < rear_m < self.course.end_m + 3 * _MARGIN_M else None

    @cached_property
    def rear_path(self) -> tuple[int, Floats] | None:
        if self.leader is None:
            return None
        from_s, front_m = self.outlook.path_m(self.leader, self.now_s)
        return from_s, front_m - self.world.line.train.length_m

    def clear(self, start_s: float, origin_m: float, gone_m: Singles, speed_mps: Singles) -> bool:
        if self.rear_path is None:
            return True
        from_s, rear_m = self.rear_path
        decel_mps2 = self.world.line.train.service_decel_mps2
        return keeps_clear(rear_m, math.floor(start_s) - from_s, origin_m, gone_m, speed_mps, decel_mps2)

    def trace_is_clear(self, start_s: float, trace: Floats) -> bool:
        if self.rear_path is None:
            return True
        past = min(max(int(self.train.report.time_s - start_s), 0), trace.shape[1] - 1)
        from_m = trace[DISTANCE_M, past]
        gone_m = (trace[DISTANCE_M, past:] - from_m).astype(np.float32)
        speed_mps = trace[SPEED_MPS, past:].astype(np.float32)
        return self.clear(start_s + past, from_m, gone_m, speed_mps)

    def is_clear(self, movement: Movement) -> bool:
        return self.trace_is_clear(movement.start_s, movement.profile.trace)

    def quote(self, from_s: int, seconds: int, distance_m: Floats, reach_w: Floats, no_older_s: float) -> PriceTable:
        """The price of power for a train that covers `distance_m` second by second; a recent quote is reused."""
        old, train = self.train.quote, self.train
        covers = old is not None and old.from_s <= from_s and from_s + seconds <= old.from_s + old.table.shape[1]
        if old is not None and covers and self.now_s - old.made_s <= no_older_s:
            return old
        position_m = train.sign * distance_m.take(np.arange(seconds + 3), mode="clip")
        traffic, rows = self.outlook.mixed(self.now_s, without=train.id)
        question = PricedPath(from_s, track_of(train.sign), position_m, reach_w)
        train.quote = PriceTable(self.world.pricer.table(traffic, rows, question, self.world.soc), from_s, self.now_s)
        return train.quote

    def energy_j(self, quote: PriceTable, start_s: float, trace: Floats, sign: int = 0) -> float:
        """What a run costs at the substations, or with `sign` only its pulling (+1) or its feeding (-1)."""
        levels, power_w = self.world.pricer.levels, trace[POWER_W]
        if sign:
            power_w = (np.maximum if sign > 0 else np.minimum)(power_w, levels.idle_w)
        return trace_cost_j(quote.table, levels, round(start_s) - quote.from_s, power_w)

    @cached_property
    def evening_s(self) -> float:
        """How late this train should run to sit midway between its neighbours, after an incident."""
        tracker, roster, train = self.world.tracker, self.world.roster, self.train
        ahead, behind = tracker.ahead_of(train), tracker.behind(train)
        if train.duty.index is None:
            if ahead is None or behind is None:
                return 0.0
            off_s = (2 * train.distance_m - behind.distance_m - ahead.distance_m) / _LINE_SPEED_MPS
            return off_s / 2 if off_s > 2 * _INCIDENT_S else 0.0
        late_s = [
            roster.lateness_s(other.duty, other.at_platform, other.distance_m, other.report.time_s)
            for other in (ahead, behind)
            if other is not None and other.duty.index is not None
        ]
        return sum(late_s) / 2 if max(late_s, default=0.0) > _INCIDENT_S else 0.0

    @property
    def prices(self) -> TimePrices:
        """A train without a trip is in no budget, and could never pay off its opening debt."""
        budget = self.world.budget
        return budget.planned if self.train.duty.index is None else budget.prices

    @cached_property
    def values_j(self) -> Singles:
        """By arrival offset: the cost of the rest of the trip, less the worth of even headways."""
        values_j: Singles = self.world.policy(self.train.duty).values_j[max(self.train.target - 1, 0)]
        if self.evening_s <= 0:
            return values_j
        towards_s = np.clip(np.arange(len(values_j)) + EARLIEST_S, 0, min(self.evening_s, self.world.line.live.late_s))
        return (values_j - _EVENING_WEIGHT * self.prices.late_w * towards_s).astype(np.float32)

    def time_j(self, start_s: float, arrive_s: float) -> float:
        prices = self.prices
        return prices.run_w * (arrive_s - start_s) + arrival_j(self.values_j, arrive_s - self.planned_s, prices.late_w)
