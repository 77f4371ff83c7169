"""What is noted of a leg while it is run, and the baseline run against which it is then judged.

The baseline run is what the same train would have done with eco driving, given the same dwells and as slow a start.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.estimate.fleet import SAMPLE_S
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.drive import POWER_W
from ato_advisor.motion.runs import Course
from ato_advisor.motion.trajectory import Trajectory, from_samples
from ato_advisor.planning.ato_models import AtoModel
from ato_advisor.planning.library import LegProfiles, slowest_run_s
from ato_advisor.planning.pricing import Pricer, trace_cost_j

_LEVEL_DOUBT_S = 0.3  # a level that is only just punctual, eco may not take
_KEPT_S = 3.0
_LEVEL_SCATTER = 0.04  # of its run time, by which a level may be off for the load alone
_OFF_THE_MARK_M = 15.0
_MOST_LOSS = 0.5  # of the baseline's traction energy, lost or gained on one leg


@dataclass(slots=True)
class LegNotes:
    """From the arrival before the leg."""

    there_s: tuple[float, float] | None = None  # when the train came to the platform, and its baseline
    lent_s: float = 0.0  # how much later than its baseline it came there
    target: Target | None = None
    impeded: bool = False  # by the train ahead, a signal or an order, so that its times are not the advice's doing
    tells_ready: bool = False
    ignored_phases: bool = False
    told: Decision | None = None  # at the platform
    told_s: float = -math.inf
    told_before: Decision | None = None
    last: Decision | None = None
    stated_j: float = 0.0  # the gain of that decision, if a share of it was stated
    left: TrainState | None = None  # as it moved off
    fitted_s: float = math.inf  # its log has been set against its phases up to this time

    def advised(self, train: TrainState, decision: Decision | None, stated: bool, now_s: float) -> None:
        self.impeded = self.impeded or decision is None or decision.eased
        if decision:
            self.last, self.stated_j = decision, decision.gain_j * stated
        if decision and train.at_platform:
            self.told_before, self.told, self.told_s = self.told, decision, now_s

    def moves_off(self, train: TrainState) -> None:
        self.left = train if train.departed_s is not None else None
        if self.told_s > (train.departed_s or math.inf) and self.told_before and self.told_before.instruction.level:
            self.told = self.told_before  # the last came too late


class Baseline(NamedTuple):
    left_s: float
    run_s: float
    late_s: float


class FinishedLeg(NamedTuple):
    notes: LegNotes
    target: Target
    train: TrainState  # as it arrived
    samples: Floats  # rows of time, distance and speed, from rest to rest
    ato: AtoModel
    profiles: LegProfiles

    @property
    def left_s(self) -> float:
        return self.samples.item(0, 0)

    @property
    def arrived_s(self) -> float:
        return self.samples.item(-1, 0)

    def advised_arrival_s(self, told: Decision) -> float:
        """A level's counts from when the train really left."""
        start_s = told.trajectory.start_s if told.instruction.preset else told.leave_s + told.start_lag_s
        return (self.left_s if told.instruction.level else start_s) + told.trajectory.time_s

    def kept_its_advice(self, is_identified: bool) -> bool:
        """Whether it left and arrived as it was told to."""
        told, last = self.notes.told, self.notes.last
        assert told and last
        due_s = self.advised_arrival_s(told) if last is told or not self.ato.revisable else last.trajectory.arrive_s
        due_s = max(due_s, self.left_s + self.profiles.runs.time_s.item(0))
        slack_s = max(_KEPT_S, _LEVEL_SCATTER * (self.arrived_s - self.left_s) * self.profiles.has_levels) * (
            2 - is_identified
        )
        return self.left_s > told.leave_s - _KEPT_S and abs(self.arrived_s - due_s) <= slack_s

    def baseline(self, departures: Departures) -> Baseline:
        """This also teaches `departures` the dwell and the start."""
        notes, target, left = self.notes, self.target, self.notes.left
        assert left is not None
        told_s = max(notes.told.leave_s if notes.told else target.depart_s, target.earliest_depart_s)
        excess_s, lag_s = departures.observe(left, target, told_s, notes.tells_ready, learns=not notes.impeded)
        given_s = target.arrive_s - target.depart_s if target.source == "ats" else target.published_run_s
        if target.starts_trip or left.arrived_s is None:  # the baseline came in as the train did
            boarded_s = target.boarded_s(left.arrived_s) - target.depart_s
        else:
            boarded_s = left.arrived_s - notes.lent_s - target.present_s
            if target.source != "timetable":
                # The target may have been put off because the train came in late; the baseline's would not have.
                moved_s = target.depart_s - target.present_s - target.boarding_s
                put_off_s = max(min(moved_s, notes.lent_s), 0.0)
                boarded_s += put_off_s - moved_s
                # Nor would it have been hurried to make those seconds up, so they count until they are made up.
                given_s += min(put_off_s, max(target.published_run_s - given_s, 0.0))
        leaves_s = self.left_s if excess_s is None else target.depart_s + max(boarded_s + excess_s, 0.0) + lag_s
        if notes.impeded:
            # What kept it would have kept the baseline as long, so the seconds that it was lent are still owed.
            # Advice lends no more than its window: a longer wait was for the train ahead, or for an order.
            owed_s = min(max(self.left_s - leaves_s, 0.0), target.latest_arrive_s - target.arrive_s)
            late_s = max(self.arrived_s - target.arrive_s - owed_s, 0.0)
            return Baseline(self.left_s, self.arrived_s - self.left_s, late_s)
        spare_s = given_s - (leaves_s - target.depart_s)
        run_s = self.ato.eco_run_s(self.profiles, spare_s, lag_s - departures.start_lag_s - _LEVEL_DOUBT_S)
        if self.ato.revisable and spare_s > slowest_run_s(self.profiles.runs.time_s.item(0)):
            run_s = self.arrived_s - self.left_s  # neither has a choice
        return Baseline(leaves_s, run_s, run_s - spare_s)

    def driven(self, course: Course) -> Trajectory:
        time_s, at_m, speed_mps = self.samples.T
        return from_samples(course, time_s, at_m, speed_mps, self.train.noise_mps)

    def modelled(self, course: Course, level: int, left_s: float, run_s: float, noise_mps: float) -> Trajectory:
        """One of the model's runs, metered from the samples that it would have given.

        With the train's own noise it has the errors of `driven`, which misses the small force that holds a speed.
        """
        runs, row = self.profiles.runs, self.profiles.row(level, run_s)
        short_m = self.samples.item(0, 1) - course.start_m - runs.distance_m.item(row, 0)
        if short_m > _OFF_THE_MARK_M:  # it had less far to go, and so that much time in hand
            row = self.profiles.row(level, run_s + short_m / float(runs.speed_mps[row].max()))
        took_s = runs.time_s.item(row)
        seconds = [*range(0, math.ceil(took_s - 1), int(SAMPLE_S)), math.ceil(took_s)]
        at_m, speed_mps = (each[row, seconds].astype(np.float64) for each in (runs.distance_m, runs.speed_mps))
        return from_samples(course, np.add(seconds, left_s), course.start_m + at_m, speed_mps, noise_mps)


def loss_share(pricer: Pricer, prices: PriceTable | None, driven: Trajectory, baseline: Trajectory) -> float:
    """On the prices that the decision was made by. It is negative where the advice gained."""
    prices = prices or PriceTable(pricer.blind_table(1), round(driven.start_s), 0.0)
    after = max(driven.trace.shape[1], baseline.trace.shape[1])
    before = min(max(prices.from_s - round(min(driven.start_s, baseline.start_s)), 0), after)
    table = np.hstack([pricer.blind_table(before), prices.watts / prices.weight, pricer.blind_table(after)])
    firsts = (
        min(max(round(run.start_s) - prices.from_s + before, 0), table.shape[1] - after) for run in (driven, baseline)
    )
    own_j, baseline_j = (
        trace_cost_j(table, pricer.levels, first, run.trace[POWER_W])
        for first, run in zip(firsts, (driven, baseline), strict=True)
    )
    traction_j = baseline.run.energy_j("wheel") / baseline.run.train.traction_efficiency
    return min(max((own_j - baseline_j) / max(traction_j, 1e5), -_MOST_LOSS), _MOST_LOSS)
