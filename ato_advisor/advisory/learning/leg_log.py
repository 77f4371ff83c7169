"""What is noted of one leg while it is run, from the arrival before it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ato_advisor.advisory.decision import Decision, slowest_run_s
from ato_advisor.advisory.learning.payoff import Sample
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.repertoire import eco_rows
from protocols.messages import Takes

SAMPLE_S = 3.0
_MOST_SAMPLES = 1500
_TWIN_DOUBT_S = 0.3  # a level that is only just punctual, eco may not take


@dataclass(slots=True)
class LegLog:
    impeded: bool = False  # by the train ahead, a signal or an order, so that its times are not the advice's doing
    doubted: bool = False
    tells_ready: bool = False
    ignored_phases: bool = False
    told: Decision | None = None  # at the platform
    gain_j: float = 0.0  # of its last decision
    samples: list[Sample] = field(default_factory=list)
    there_s: tuple[float, float] | None = None  # when it came to the platform, and its twin
    twin_leaves_s: float | None = None
    twin_lag_s: float = 0.0  # how much longer than usual it took to move off
    _told_s: float = -math.inf
    _told_before: Decision | None = None
    _berth_m: float | None = None

    def advised(self, train: Train, decision: Decision | None, now_s: float) -> None:
        self.impeded = self.impeded or decision is None or decision.eased
        self.gain_j = decision.gain_j if decision else self.gain_j
        if decision and train.at_platform:
            self._told_before, self.told, self._told_s = self.told, decision, now_s

    def stands(self, train: Train) -> None:
        self.tells_ready = self.tells_ready or train.report.ready is not None
        self.samples.clear()
        self._berth_m = train.distance_m

    def moves_off(self, train: Train, departed_s: float) -> None:
        if self._told_s > departed_s and self._told_before and self._told_before.level:  # the last came too late
            self.told = self._told_before
        self.samples = [(departed_s, train.distance_m - 1 if self._berth_m is None else self._berth_m, 0.0)]

    def runs(self, train: Train) -> None:
        if self.samples and train.time_s - self.samples[-1][0] >= SAMPLE_S and len(self.samples) < _MOST_SAMPLES:
            self.samples.append((train.time_s, train.distance_m, train.speed_mps))

    @property
    def left_s(self) -> float:
        return self.samples[0][0]

    @property
    def arrived_s(self) -> float:
        return self.samples[-1][0]

    def advised_arrival_s(self, told: Decision) -> float:
        """A level's counts from when the train really left."""
        start_s = told.movement.start_s if told.preset else told.leave_s + told.start_lag_s
        return (self.left_s if told.level else start_s) + told.movement.profile.time_s

    def twin_run_s(self, profiles: LegProfiles, spare_s: float, takes: Takes) -> float:
        time_s = profiles.runs.time_s
        if takes == "phases" and spare_s > slowest_run_s(time_s.item(0)):
            return self.arrived_s - self.left_s  # neither has a choice
        if takes != "levels":
            return max(spare_s, time_s.item(0))
        (row,) = eco_rows(time_s, profiles.energy_j, np.array([spare_s + self.twin_lag_s - _TWIN_DOUBT_S]))
        return float(time_s[row])
