"""What one train has to decide on: its target, when it can start, the train ahead, and the prices."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import Decision, TrainEstimate
from ato_advisor.advisory.estimate.record import NOT_READY, TrainState
from ato_advisor.advisory.forecast.clearance import Clearance
from ato_advisor.advisory.forecast.readiness import may_leave_s
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.motion.runs import Course
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.policy import TimePrices

_SOONEST, _PROBABLE = 0.1, 0.4  # quantiles of the time at which it is ready
_TOO_EARLY_S = 2.0


@dataclass
class Situation:
    context: PlanningContext
    train: TrainState
    target: Target
    estimate: TrainEstimate
    course: Course
    clearance: Clearance | None
    departures: Departures
    prices: TimePrices
    old: Decision | None  # in force on this leg
    now_s: float

    @property
    def coordinating(self) -> bool:
        return self.context.coordinating and self.estimate.pays

    @property
    def start_lag_s(self) -> int:
        return self.departures.start_lag_s

    @cached_property
    def profiles(self) -> LegProfiles:
        """What it can be told at this platform."""
        return self.estimate.ato.profiles(self.target.leg, self.train.distance_m - self.mark_m)

    @property
    def mark_m(self) -> float:
        return self.context.line.stop_m(self.target.leg[0], self.train.sign)

    @cached_property
    def mode(self) -> int | None:
        """In which it is being driven."""
        return self.old.trajectory.mode_at(self.train.distance_m)[0] if self.old and self.train.speed_mps else None

    @cached_property
    def wanted_arrival_s(self) -> float:
        """The target's; but a train that was sent early rather than crawl keeps that time."""
        sent_s = (
            self.old.trajectory.arrive_s
            if self.old and self.train.speed_mps and self.old.target.times_s == self.target.times_s
            else np.inf
        )
        return sent_s if sent_s < self.target.earliest_arrive_s - _TOO_EARLY_S else self.target.arrive_s

    @cached_property
    def _ready_s(self) -> list[float]:
        told_s = self.old.leave_s if self.old else None
        return may_leave_s(self.train, self.target, self.departures, told_s, self.now_s, _SOONEST, _PROBABLE)

    @property
    def soonest_s(self) -> float:
        """When it could first leave its platform."""
        return self._ready_s[0]

    @property
    def due_s(self) -> float:
        """The earliest departure that it may be told."""
        train, target = self.train, self.target
        boards = train.ready_s is None and train.arrived_s is not None
        return max(self.now_s, target.earliest_depart_s, train.arrived_s + target.least_dwell_s if boards else 0.0)  # type: ignore[operator]

    @property
    def has_come_due(self) -> bool:
        """Such a departure stays, or a train that is slow to move off would never catch up with it."""
        free = self.train.readiness != NOT_READY and self.target.held_until_s is None
        return self.old is not None and self.target.earliest_depart_s <= self.old.leave_s <= self.now_s and free

    def first_move_s(self, priced: bool) -> float:
        """When the run starts, unless advice holds the train."""
        train, target, old, ato, lag_s = self.train, self.target, self.old, self.estimate.ato, self.start_lag_s
        if not train.at_platform:
            if train.speed_mps:
                return train.time_s
            shunt_s = target.arrive_s - 1.5 * self.course.coarse_fastest.time_s if target.is_shunt else -math.inf
            return max(self.now_s, target.earliest_depart_s, shunt_s)
        if old and self.has_come_due and train.ready_s is not None:  # part of its lag is past
            return max(self.now_s, max(old.leave_s, train.ready_s) + lag_s)
        wanted_s = -math.inf if priced else target.depart_s
        if not (
            ato.revisable or ato.keeps_arrival
        ):  # a level cannot be mended on the way, so it is for leaving at once
            return (
                max(self.now_s + 1, old.leave_s + lag_s)
                if old and self.has_come_due
                else max(self.soonest_s, wanted_s) + lag_s
            )
        return max(self._ready_s[1] if priced or target.held_until_s else self.due_s, wanted_s) + lag_s

    def is_clear(self, run: Trajectory) -> bool:
        return self.clearance is None or self.clearance.allows(run, self.train.time_s)
