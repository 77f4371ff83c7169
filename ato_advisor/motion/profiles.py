"""Turns the optimum into a drivable speed profile: a few phases of constant effort, which keep the same time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.dynamics import Dynamics
from ato_advisor.motion.phases import (
    BRAKING,
    COASTING,
    CRUISING,
    EFFORT,
    END_MPS,
    MODE,
    MOTORING,
    UNTIL,
    extract,
    with_coasts,
)
from ato_advisor.motion.presets import Driver, Style
from ato_advisor.motion.runs import Course, NoRunError, Run
from ato_advisor.motion.sweep import ELECTRIC_BRAKE, PULL
from ato_advisor.motion.trajectory import Trajectory, follow

MIN_MODE_S = 3.0  # a mode that would last less is not worth a change
_ON_TIME_S = 0.25
_CRAWL_MPS = 2.5  # any slower over a crest, and a slightly heavier train would stall
_TRIMMED_S = 1.5  # a larger error is solved for again
_RETIMINGS = 3
_COMFORT = 0.005  # the share of a run's energy that one change of mode less may cost


def _settled(course: Course, phases: Floats) -> Trajectory | None:
    if len(phases) > 1 and phases[-1, MODE] == COASTING and not course.end_mps:
        # A steep climb alone would stop the train, but short of the mark if it is a little slow. So a rate is kept.
        phases, (_, from_m, from_mps) = phases.copy(), phases[-2, :3]
        decel_mps2 = 0.5 * from_mps**2 / (phases[-1, UNTIL] - from_m)
        phases[-1, MODE], phases[-1, EFFORT] = BRAKING, min(decel_mps2 / course.train.decel_mps2, 1.0)
    profile = follow(course, with_coasts(phases, course.start_m, course.train.decel_mps2))
    for _ in range(3):
        if profile is None:
            break
        eased = with_coasts(profile.phases, course.start_m, course.train.decel_mps2)
        if len(eased) == len(profile.phases):
            break
        profile = follow(course, eased)
    return profile


def _without(phases: Floats, first: int, after: int) -> Iterator[Floats]:
    """Two ways to drop a spell: the next one starts early, or the one before goes on."""
    rest = np.delete(phases, np.s_[first:after], axis=0)
    yield rest
    if first > 0 and phases[first - 1, MODE] != BRAKING:
        longer = rest.copy()
        longer[first - 1, UNTIL] = phases[after - 1, UNTIL]
        if phases[first - 1, MODE] == MOTORING:
            longer[first - 1, END_MPS] = phases[first - 1 : after, END_MPS].max()
        yield longer


def _gentled(phases: Floats, start_m: float, may_be_short: int) -> Floats:
    """Spreads each short burst of traction over the start of the coast that follows it."""
    for i in range(may_be_short, len(phases) - 1):
        if (
            phases[i, MODE] == MOTORING
            and phases[i + 1, MODE] == COASTING
            and (i == 0 or phases[i - 1, MODE] != MOTORING)
        ):
            from_m = phases[i - 1, UNTIL] if i else start_m
            wanted_m = min((MIN_MODE_S + 1) * phases[i, END_MPS], 0.5 * (phases[i + 1, UNTIL] - from_m))
            if phases[i, UNTIL] - from_m < wanted_m:
                phases[i, EFFORT] *= (phases[i, UNTIL] - from_m) / wanted_m
                phases[i, UNTIL] = from_m + wanted_m
    return phases


def _without_smears(phases: Floats) -> Floats:
    """Drops the touch of brake that the grid smears before real braking; its flat curve would bind far too early."""
    rows = phases.tolist()
    smears = [
        i
        for i, (before, phase, after) in enumerate(zip(rows, rows[1:], rows[2:], strict=False), 1)
        if before[MODE] != phase[MODE] == after[MODE] == BRAKING
        and phase[EFFORT] < 0.4 * after[EFFORT]
        and phase[UNTIL] - before[UNTIL] < MIN_MODE_S * phase[END_MPS]
    ]
    return np.delete(phases, smears, axis=0) if smears else phases


def _simplified(
    course: Course, profile: Trajectory, optimum: Run, credit: float, max_changes: int | None
) -> Trajectory:
    """Drops the spells that cost least in energy and time, until none is too short and there are few enough."""
    price_w = optimum.time_price_w or 1e9

    def cost_j(trial: Trajectory) -> float:
        metered = trial.run.metered
        return float(metered[PULL, -1] - credit * metered[ELECTRIC_BRAKE, -1]) + price_w * trial.time_s

    while True:
        spells = profile.spells
        too_many = max_changes is not None and profile.mode_changes > max_changes
        trials = []
        for i, (mode, first, after, duration_s) in enumerate(spells[:-1]):
            beside = {spells[i + 1][0], spells[i - 1][0] if i else mode}
            needed = mode == BRAKING or (mode == COASTING and beside == {MOTORING, BRAKING})
            if not needed and (too_many or (duration_s < MIN_MODE_S and i > 0)):
                trials += [_settled(course, phases) for phases in _without(profile.phases, first, after)]
        fewer = [trial for trial in trials if trial and trial.mode_changes < profile.mode_changes]
        if not too_many:  # a short spell stays if the run depends on it
            fewer = [trial for trial in fewer if abs(trial.time_s - profile.time_s) < 1.0]
            fewer = [
                trial for trial in fewer if cost_j(trial) - cost_j(profile) < _COMFORT * profile.run.energy_j("wheel")
            ]
        if not fewer:
            return profile
        profile = min(fewer, key=cost_j)


def trimmed(course: Course, profile: Trajectory, time_s: float) -> Trajectory | None:
    """Makes up a small error in time by moving the start of the longest coast."""
    powered = (MOTORING, CRUISING)
    coasts = [
        (s, first)
        for mode, first, _, s in profile.spells
        if mode == COASTING and first and profile.phases[first - 1, MODE] in powered
    ]
    if not coasts:
        return None
    i, phases = max(coasts)[1] - 1, profile.phases.copy()
    low_m, high_m = (phases[i - 1, UNTIL] if i else course.start_m) + 1, phases[i + 1, UNTIL] - 1
    phases[i, END_MPS] += phases[i, MODE] == MOTORING
    tried = [(phases[i, UNTIL], profile.time_s - time_s)]
    until_m = phases[i, UNTIL] + 3.0 * np.sign(tried[0][1])
    for _ in range(_RETIMINGS + 1):
        phases[i, UNTIL] = until_m
        trial = follow(course, phases, profile.delay_s) if low_m < until_m < high_m else None
        if trial is None or [s[0] for s in trial.spells] != [s[0] for s in profile.spells]:
            return None
        late_s = trial.time_s - time_s
        if abs(late_s) < 0.4 * _ON_TIME_S:
            return trial
        if late_s == tried[-1][1]:
            return None
        tried.append((until_m, late_s))
        until_m -= late_s * (until_m - tried[-2][0]) / (late_s - tried[-2][1])
    return None


@dataclass
class Profiler:
    """Makes profiles for one course, within the caps of a softened train."""

    course: Course
    shaped: Dynamics
    credit: float = 0.0
    delay_s: float = 0.0
    max_changes: int | None = None
    motoring: bool = False  # already, so that a short first spell of traction is no burst

    def __post_init__(self) -> None:
        self._soft = self.course.for_train(self.shaped)

    @property
    def min_time_s(self) -> float:
        return self._soft.coarse_fastest.time_s + self.delay_s

    @property
    def grid(self) -> Floats:
        return self._soft.coarse_fastest.grid

    def optimum(self, time_s: float, terms: Floats | None = None) -> Run:
        """`terms` are the optimiser's for each interval of `grid`, in place of one credit for braking."""
        if terms is None:
            return self._soft.least_energy(time_s - self.delay_s, self.credit, _CRAWL_MPS)
        return self._soft.cheapest(self._soft.coarse_fastest, time_s - self.delay_s, terms, _CRAWL_MPS)

    def drivable(self, optimum: Run) -> Trajectory:
        phases = _without_smears(extract(self.shaped, self.course.train, optimum.grid, optimum.e, optimum.metered))
        profile = _settled(
            self.course, _gentled(phases, self.course.start_m, self.motoring or self.course.start_mps < 2)
        )
        if profile is None:
            # The optimum creeps over a crest, and would stall if put into phases. A cruising ATO's run serves instead.
            driver = Driver(
                self.course, self.course.start_m, self.shaped.decel_mps2 / self.course.train.decel_mps2, 0.0
            )
            profile = _settled(self.course, driver.trajectory(driver.taking(Style(0.0), optimum.time_s)).phases)
        if profile is None:
            raise NoRunError("the run cannot be driven in phases")
        profile = _simplified(self.course, profile, optimum, self.credit, self.max_changes)
        return Trajectory(profile.phases, profile.run, self.delay_s)

    @cached_property
    def fastest(self) -> Trajectory:
        return self.drivable(self._soft.coarse_fastest)

    def taking(self, time_s: float, terms: Floats | None = None) -> Trajectory:
        """The cheapest profile that takes about `time_s`. With a limit on changes, none is late that need not be."""
        aim_s = time_s - 0.4 * _ON_TIME_S
        tried: list[Trajectory] = []
        for _ in range(_RETIMINGS if self.max_changes is None else 4 * _RETIMINGS):
            if aim_s < self.min_time_s + 0.05:
                break
            optimum = self.optimum(aim_s, terms)
            profile = self.drivable(optimum)
            tried.append(profile)
            slack_s = time_s - profile.time_s
            if 0 <= slack_s <= _ON_TIME_S or (slack_s > 0 and optimum.time_s + self.delay_s < aim_s - _ON_TIME_S):
                break
            if abs(slack_s) < _TRIMMED_S and (exact := trimmed(self.course, profile, time_s - 0.5 * _ON_TIME_S)):
                return exact
            aim_s += slack_s - 0.5 * _ON_TIME_S
        if all(profile.time_s > time_s for profile in tried):
            tried.append(self.fastest)
        late_weight = 3.0 if self.max_changes is None else 1e9
        return min(tried, key=lambda p: max(time_s - p.time_s, late_weight * (p.time_s - time_s)))
