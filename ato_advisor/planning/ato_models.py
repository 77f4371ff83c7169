"""What an ATO can be told, and what it is expected to do then. There is one class for each value of `ato.takes`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.motion import sweep
from ato_advisor.motion.phases import BRAKING, COAST_BETWEEN_S, COASTING, MOTORING
from ato_advisor.motion.presets import Driver, Style
from ato_advisor.motion.profiles import Profiler, trimmed
from ato_advisor.motion.runs import Course, NoRunError
from ato_advisor.motion.trajectory import NO_PHASES, Trajectory, follow
from ato_advisor.planning.identification import Identified, ato_key_of, overrun_s, style_of
from ato_advisor.planning.library import (
    SHAPES,
    AtoSetting,
    LegProfiles,
    Library,
    run_time_ranges,
    slowest_run_s,
    tabulate,
)
from ato_advisor.planning.model import PLANNED_BRAKE_RATE, START_LAG_S, Fit, Model
from ato_advisor.railway.ato import Drives, Level, Preset
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of
from protocols.messages import Takes

_PUNCTUAL_S = 0.5  # a level that is no later than this counts as on time
_BERTH_STEP_M = 20.0
_MOST_TIMES = 120
_RESERVE_BRAKE = 1.04  # of the service rate: reports are rounded, so a train on its braking curve can seem past it
_SAME_TIME_S = 0.3


class Instruction(NamedTuple):
    """What an ATO is told for one leg, with the trajectory that is expected of it."""

    trajectory: Trajectory
    shape: int = 0
    level: int | None = None
    preset: Preset | None = None  # what an ATO that takes no phases is expected to make of it
    overrun_s: float = 0.0  # how much later than it is told to an ATO that takes a time arrives

    def starting(self, start_s: float) -> "Instruction":
        return self._replace(trajectory=self.trajectory.starting(start_s))


def driver_for(line: Line, leg: Leg, course: Course) -> Driver:
    mark_m = line.stop_m(leg[0], sign_of(leg)) if 0 <= leg[0] < len(line.stations) else course.start_m
    return Driver(course, mark_m, PLANNED_BRAKE_RATE, START_LAG_S if course.start_mps == 0 else 0.0)


def declared_levels(plain: Model, leg: Leg) -> tuple[Level, ...]:
    """`plain` is the line without restrictions."""
    return plain.line.ato.levels_of(plain.line.stops.original(leg), plain.course(leg, Fit()).fastest.time_s)


def outline(driver: Driver, preset: Preset, motoring: bool = True) -> Trajectory:
    """Without its phases, which a table does not need."""
    return Trajectory(NO_PHASES, driver.run(preset, motoring), driver.delay_s)


def punctual_j(time_s: Floats, energy_j: Floats, spare_s: Floats) -> Floats:
    """For each time in hand, each level's energy; infinite if it would be late."""
    return np.where(time_s <= spare_s[:, None] + _PUNCTUAL_S, energy_j, np.inf)


def _eco_levels(profiles: LegProfiles, spare_s: Floats) -> Ints:
    """For each time in hand, the row of the level of least energy that is punctual; or else of the fastest."""
    return np.asarray(punctual_j(profiles.runs.time_s, profiles.energy_j, spare_s).argmin(axis=1))


def level_profiles(mark_m: float, trajectories: Sequence[Trajectory]) -> LegProfiles:
    """A row's shape is its level. Shape 0 stands for the level that eco takes."""
    table = tabulate("", trajectories, np.arange(1, len(trajectories) + 1), mark_m)
    seconds = table.runs.nearest.shape[1]
    eco = _eco_levels(table, np.arange(seconds, dtype=np.float64))
    nearest = np.vstack([eco, np.repeat(np.arange(len(trajectories))[:, None], seconds, axis=1)])
    return replace(table, runs=table.runs._replace(nearest=nearest))


def _least_energy(profiler: Profiler, time_s: float, mode: int | None) -> Trajectory:
    """For a train that is now in `mode`. Where traction would turn straight into braking, or back, it coasts first."""
    course = profiler.course
    try:
        found = profiler.taking(time_s)
    except NoRunError as error:
        needed = course.start_mps**2 / (2 * (course.end_m - course.start_m) * course.train.decel_mps2)
        harder = course.for_train(course.train._replace(decel_mps2=course.train.decel_mps2 * _RESERVE_BRAKE))
        at_once = np.array([[BRAKING, course.end_m, 0.0, needed / _RESERVE_BRAKE, 0.0]])
        if error.verdict == sweep.TOO_FAST and (stopping := follow(harder, at_once)):
            return stopping
        raise
    coast_m = course.start_m + COAST_BETWEEN_S * course.start_mps
    if {mode, found.spells[0].mode} != {MOTORING, BRAKING} or coast_m > course.end_m - 1:
        return found
    try:
        rest = replace(profiler, course=replace(course, start_m=coast_m)).taking(time_s - COAST_BETWEEN_S).phases
    except NoRunError:
        return found
    return follow(course, np.vstack([[COASTING, coast_m, course.start_mps, 0.0, 0.0], rest])) or found


class AtoModel(ABC):
    """For one type of train, under the model's conditions. Its trajectories start at time 0."""

    takes: ClassVar[Takes]
    advised: ClassVar[bool] = True
    revisable: ClassVar[bool] = False  # it takes new advice between stations
    keeps_arrival: ClassVar[bool] = False  # it makes up for a late start by itself

    def __init__(self, model: Model, identified: Identified, library: Library) -> None:
        self.model, self._identified, self._library = model, identified, library
        self._profiles: dict[Leg, dict[int, LegProfiles]] = {}

    @abstractmethod
    def profiles(self, leg: Leg, past_mark_m: float = 0.0) -> LegProfiles:
        """What it can be told, standing so far past the mark, as after changing ends. May raise `NoRunError`."""

    @abstractmethod
    def instruction(self, leg: Leg, course: Course, profiles: LegProfiles, row: int) -> Instruction:
        """That row, as the course's own train would drive it."""

    @abstractmethod
    def punctual(self, leg: Leg, course: Course, time_s: float) -> Instruction:
        """From a platform: the least energy that takes no longer than `time_s`, or else the fastest run."""

    def under_way(self, leg: Leg, course: Course, time_s: float, planned_s: float, mode: int | None) -> Instruction:
        """The same from between platforms, on a leg whose whole run time is `planned_s`."""
        return Instruction(_least_energy(self.model.profiler(course, motoring=mode == MOTORING), time_s, mode))

    def eco_run_s(self, profiles: LegProfiles, spare_s: float, doubt_s: float = 0.0) -> float:
        """How long eco runs with that time in hand. When it chose, it counted on `doubt_s` more."""
        return max(spare_s, profiles.runs.time_s.item(0))

    def style(self, leg: Leg, course: Course, drives: Drives | None = None) -> Style:
        subject, drives = ato_key_of(self.model, self.takes, leg), drives or self.model.line.ato.drives
        return style_of(self._identified, subject, drives, course, has_preset=False) or Style()

    def levels(self, leg: Leg) -> tuple[Level, ...]:
        return ()

    def forget(self, leg: Leg) -> None:
        """Its profiles of that leg are made again, from what has been identified since."""
        self._profiles.pop(self.model.line.stops.original(leg), None)

    def inherit(self, old: "AtoModel") -> None:
        """The profiles that new conditions leave as they were. A long line's would take a second to make again."""
        line, was, now = self.model.line, old.model.conditions, self.model.conditions
        changed, auxiliary_w = set(was.restrictions) ^ set(now.restrictions), self.model.train.auxiliary_w
        for leg, berths in old._profiles.items() if was.fleet == now.fleet else ():
            if not any(line.concerns(each, leg) for each in changed):
                self._profiles[leg] = {berth: own.with_auxiliary(auxiliary_w) for berth, own in berths.items()}


class TimesAto(AtoModel):
    """It is given a departure and an arrival, and plans its own run as it leaves."""

    takes: ClassVar[Takes] = "times"
    keeps_arrival = True

    @cached_property
    def _ranges_s(self) -> dict[Leg, tuple[float, float]]:
        return run_time_ranges(self.model.line)

    def _settings(self, leg: Leg, driver: Driver) -> list[AtoSetting]:
        least_s, style = driver.least_s, self.style(leg, driver.course)
        longest_s = min(self._ranges_s.get(leg, (0, 1.4 * least_s))[1], slowest_run_s(least_s))
        times_s = np.arange(math.ceil(least_s + 0.3), max(longest_s, least_s + 10) + 1)
        given_s = np.concatenate([[least_s], times_s[:: 1 + len(times_s) // _MOST_TIMES]])
        takes_s = given_s + overrun_s(self._identified, ato_key_of(self.model, self.takes, leg), given_s)
        pairs = zip(given_s.tolist(), np.maximum.accumulate(takes_s).tolist(), strict=True)
        return [AtoSetting(None, given, driver.taking(style, taken)) for given, taken in pairs]

    def _tabulated(self, mark_m: float, trajectories: Sequence[Trajectory]) -> LegProfiles:
        return tabulate("", trajectories, np.zeros(len(trajectories), dtype=np.int64), mark_m)

    def profiles(self, leg: Leg, past_mark_m: float = 0.0) -> LegProfiles:
        line, leg = self.model.line, self.model.line.stops.original(leg)
        berths, berth = self._profiles.setdefault(leg, {}), max(round(past_mark_m / _BERTH_STEP_M), 0)
        if berth not in berths:
            course = self.model.course(leg)
            start_m = min(course.start_m + berth * _BERTH_STEP_M, (course.start_m + course.end_m) / 2)
            driver = driver_for(line, leg, replace(course, start_m=start_m))
            settings = self._settings(leg, driver)
            table = self._tabulated(course.start_m, [outline(driver, each.preset) for each in settings])
            berths[berth] = replace(table, settings=tuple(settings))
        return berths[berth]

    def instruction(self, leg: Leg, course: Course, profiles: LegProfiles, row: int) -> Instruction:
        level, given_s, preset = profiles.settings[row]
        trajectory = driver_for(self.model.line, leg, course).trajectory(preset)
        return Instruction(trajectory, 0, level, preset, 0.0 if level else profiles.runs.time_s.item(row) - given_s)

    def _standing(self, leg: Leg, course: Course) -> LegProfiles:
        return self.profiles(leg, course.start_m - self.model.line.stop_m(leg[0], course.sign))

    def punctual(self, leg: Leg, course: Course, time_s: float) -> Instruction:
        profiles, driver = self._standing(leg, course), driver_for(self.model.line, leg, course)
        row = profiles.row(0, time_s)
        _, given_s, preset = profiles.settings[row]
        if time_s > profiles.runs.time_s[0]:  # a time need not be a whole second, nor among the profiles
            preset = driver.taking(self.style(leg, course), time_s)
        return Instruction(driver.trajectory(preset), 0, None, preset, profiles.runs.time_s.item(row) - given_s)


class UnadvisedAto(TimesAto):
    """It takes nothing, and keeps the times of the ATS."""

    takes = "nothing"
    advised = False

    def style(self, leg: Leg, course: Course, drives: Drives | None = None) -> Style:
        return super().style(leg, course, "cruise")


class LevelsAto(TimesAto):
    """It is given a departure and a run level, whose preset it then drives whatever the time."""

    takes = "levels"
    keeps_arrival = False

    def __init__(self, model: Model, identified: Identified, library: Library) -> None:
        super().__init__(model, identified, library)
        self._plain = Model(model.line) if model.conditions.restrictions else model
        self._levels: dict[Leg, tuple[Level, ...]] = {}

    def levels(self, leg: Leg) -> tuple[Level, ...]:
        if leg not in self._levels:
            self._levels[leg] = declared_levels(self._plain, leg)
        return self._levels[leg]

    def _settings(self, leg: Leg, driver: Driver) -> list[AtoSetting]:
        """A level is the same preset wherever the train starts, and whatever is restricted."""
        line, settings = self.model.line, []
        driver = driver_for(line, leg, self._plain.course(leg))
        for level, (run_s, preset) in enumerate(self.levels(leg), 1):
            subject = ato_key_of(self.model, self.takes, leg, level)
            takes_s = run_s + overrun_s(self._identified, subject, np.array([run_s])).item()
            style = style_of(self._identified, subject, line.ato.drives, driver.course, preset is not None)
            driven = driver.taking(style, takes_s) if style else driver.retimed(preset or Preset(), takes_s)
            settings.append(AtoSetting(level, run_s, driven))
        return settings

    def _tabulated(self, mark_m: float, trajectories: Sequence[Trajectory]) -> LegProfiles:
        return level_profiles(mark_m, trajectories)

    def punctual(self, leg: Leg, course: Course, time_s: float) -> Instruction:
        profiles = self._standing(leg, course)
        return self.instruction(leg, course, profiles, _eco_levels(profiles, np.array([time_s])).item())

    def under_way(self, leg: Leg, course: Course, time_s: float, planned_s: float, mode: int | None) -> Instruction:
        row = _eco_levels(self.profiles(leg), np.array([planned_s])).item() if math.isfinite(planned_s) else 0
        return super().under_way(leg, course, time_s, planned_s, mode)._replace(level=row + 1)

    def eco_run_s(self, profiles: LegProfiles, spare_s: float, doubt_s: float = 0.0) -> float:
        return profiles.runs.time_s.item(_eco_levels(profiles, np.array([spare_s + doubt_s])).item())


class PhasesAto(AtoModel):
    """It follows a list of driving commands, which may be replaced at any time."""

    takes = "phases"
    revisable = True

    def __init__(self, model: Model, identified: Identified, library: Library) -> None:
        super().__init__(model, identified, library)
        self._unlisted = TimesAto(model, identified, library)
        self._listed: dict[Leg, LegProfiles] = {}

    def profiles(self, leg: Leg, past_mark_m: float = 0.0) -> LegProfiles:
        """The library lacks a leg that is newly restricted, or runs through stations. A coasting ATO's stand in."""
        if leg not in self._library:
            return self._unlisted.profiles(leg)
        if leg not in self._listed:
            self._listed[leg] = self._library[leg].with_auxiliary(self.model.train.auxiliary_w)
        return self._listed[leg]

    def instruction(self, leg: Leg, course: Course, profiles: LegProfiles, row: int) -> Instruction:
        shape, time_s = profiles.runs.shape.item(row), profiles.runs.time_s.item(row)
        found = None if profiles.settings else follow(course, profiles.entries[row].phases, START_LAG_S)
        if found and abs(found.time_s - time_s) > _SAME_TIME_S:  # this train is not the library's
            found = trimmed(course, found, time_s)
        if found:
            return Instruction(found, shape)
        try:
            profiler = self.model.profiler(course, SHAPES[shape])
            if profiler.min_time_s < time_s and abs((own := profiler.taking(time_s + 0.1)).time_s - time_s) < 0.8:
                return Instruction(own, shape)
        except NoRunError:
            pass  # the shape is too soft for this train
        return self.punctual(leg, course, time_s + 0.1)

    def punctual(self, leg: Leg, course: Course, time_s: float) -> Instruction:
        return self.under_way(leg, course, time_s, time_s, None)


ATO_MODELS: dict[Takes, type[AtoModel]] = {each.takes: each for each in (PhasesAto, TimesAto, LevelsAto, UnadvisedAto)}


def runs_on_offer(model: Model, library: Library, identified: Identified) -> Library:
    """What the line's trains can be told to drive."""
    atos = (ATO_MODELS[model.line.ato.takes](own, identified, library.of(own.train_type)) for own in model.fleet)
    return Library.for_fleet({leg: ato.profiles(leg) for leg in library} for ato in atos)


def to_nearest_level(profiles: LegProfiles) -> LegProfiles:
    """Shape 0 then stands for the level that is nearest to the time in hand, which is the one that an ATS gives."""
    nearest = profiles.runs.nearest.copy()
    nearest[0] = np.abs(np.arange(nearest.shape[1])[:, None] - profiles.runs.time_s).argmin(axis=1)
    return replace(profiles, runs=profiles.runs._replace(nearest=nearest))


def runs_without_advice(model: Model) -> Library:
    """What the line's trains drive when their own ATOs keep them to the timetable."""
    takes, legs = model.line.ato.takes, run_time_ranges(model.line)
    atos = (ATO_MODELS["times" if takes == "phases" else takes](own, {}, Library()) for own in model.fleet)
    return Library.for_fleet({leg: to_nearest_level(ato.profiles(leg)) for leg in legs} for ato in atos)
