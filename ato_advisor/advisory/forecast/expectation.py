"""Keeps the trajectory that is expected of one train true to its reports."""

from dataclasses import dataclass

from ato_advisor.advisory.decision import Decision, TrainEstimate
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.forecast.rest_of_run import by_preset
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.motion.trajectory import Trajectory, follow
from ato_advisor.planning.ato_models import driver_for
from ato_advisor.railway.ato import Preset

_STOPPING_M = 15.0  # nearer the mark than this, there is nothing left to forecast


@dataclass(slots=True)
class Expectation:
    estimate: TrainEstimate
    target: Target | None = None
    told_s: float | None = None  # when it was told to leave its platform
    trajectory: Trajectory | None = None  # what was decided, as the train is really carrying it out
    lost: bool = False  # as it is going, it would not reach the platform
    _preset: Preset | None = None  # by which its ATO drives this leg, unless it follows phases
    _berth_m: float | None = None

    def follow(
        self, train: TrainState, target: Target | None, estimate: TrainEstimate, decision: Decision | None
    ) -> None:
        if estimate.drives_as.takes != self.estimate.drives_as.takes:
            self._preset = None
        self.estimate = estimate
        evidence, before, self.target, self.lost = train.evidence, self.target, target, False
        new_leg = target is None or before is None or target.leg[1] != before.leg[1]
        if new_leg or evidence & (states.TAKES_TRIP | states.COMES_TO_REST):
            self.trajectory = self.told_s = self._preset = self._berth_m = None
        if target is None or train.at_platform:
            self._berth_m = train.distance_m
        elif train.state == states.STALLED:
            self._preset = None  # its ATO will plan again
        elif evidence & states.MOVES_OFF and train.departed_s is not None and self._berth_m is not None:
            if self.estimate.drives_as.revisable:
                self.trajectory = self.trajectory and self.trajectory.starting(train.departed_s)
            else:
                self._preset = decision.instruction.preset if decision and self._keeps_level(decision) else None
                self.trajectory = self._by_its_ato(train, target, decision, (train.departed_s, self._berth_m, 0.0))
        elif evidence & states.STRAYS:
            going = self.rest_of_run(train, target, decision)
            self.trajectory, self.lost = going or self.trajectory, going is None

    def _keeps_level(self, decision: Decision) -> bool:
        return self.estimate.follows and decision.instruction.level is not None

    def rest_of_run(self, train: TrainState, target: Target, decision: Decision | None) -> Trajectory | None:
        """From the newest report. None if the train would not reach the platform as it is going."""
        if not (decision and self.estimate.drives_as.revisable):
            return self._by_its_ato(train, target, decision, (train.time_s, train.distance_m, train.speed_mps))
        course = self.estimate.course(train, target)
        return (
            follow(course, decision.trajectory.phases, 0.0, train.time_s) if course.end_m > course.start_m + 1 else None
        )

    def _by_its_ato(
        self, train: TrainState, target: Target, decision: Decision | None, start: tuple[float, float, float]
    ) -> Trajectory | None:
        """From a time, a distance and a speed."""
        ato, course = self.estimate.drives_as, self.estimate.course(train, target, start[1:])
        if course.end_m - course.start_m < _STOPPING_M:
            return None
        driver = driver_for(ato.model.line, target.leg, course)
        if self._preset is None:
            due_s = decision.trajectory.arrive_s if decision and ato.advised else target.arrive_s
            self._preset = driver.taking(ato.style(target.leg, course), due_s - start[0])
        return by_preset(driver, self._preset, train, start[0])
