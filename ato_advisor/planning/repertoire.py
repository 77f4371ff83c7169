"""The runs that a train can be told to make if it takes no phases, tabulated as the profile library is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.motion.presets import Driver, Style
from ato_advisor.motion.profiles import Profile
from ato_advisor.motion.runs import Course
from ato_advisor.planning.lessons import Lessons, Subject, overrun_s, style_of, subject_of
from ato_advisor.planning.library import LONGEST_OVER_FASTEST, LegProfiles, Library, run_time_ranges, tabulate
from ato_advisor.planning.model import PLANNED_BRAKE_RATE, START_LAG_S, Fit, Model
from ato_advisor.railway.ato import Level, Preset
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of
from protocols.messages import Takes

_PUNCTUAL_S = 0.5  # a level that is no later than this counts as on time
_BERTH_STEP_M = 20.0
_MOST_TIMES = 120


class Option(NamedTuple):
    """What a train is told, and what it is expected to make of it."""

    level: int | None
    given_s: float  # the run time that it is given, or that its level is declared with
    preset: Preset


@dataclass(frozen=True)
class Menu:
    profiles: LegProfiles
    options: tuple[Option, ...]  # by row


def driver_for(line: Line, leg: Leg, course: Course) -> Driver:
    mark_m = line.stop_m(leg[0], sign_of(leg)) if 0 <= leg[0] < len(line.stations) else course.start_m
    return Driver(course, mark_m, PLANNED_BRAKE_RATE, START_LAG_S if course.start_mps == 0 else 0.0)


def declared_levels(plain: Model, leg: Leg) -> tuple[Level, ...]:
    """`plain` is the line without restrictions."""
    return plain.line.ato.levels_of(plain.line.stops.original(leg), plain.course(leg, Fit()).fastest.time_s)


def outline(driver: Driver, preset: Preset) -> Profile:
    """A profile without its phases, which a table does not need."""
    return Profile(np.empty((0, 5)), driver.run(preset), driver.delay_s)


def punctual_j(time_s: Floats, energy_j: Floats, spare_s: Floats) -> Floats:
    """For each time in hand, each level's energy; infinite if it would be late."""
    return np.where(time_s <= spare_s[:, None] + _PUNCTUAL_S, energy_j, np.inf)


def eco_rows(time_s: Floats, energy_j: Floats, spare_s: Floats) -> Ints:
    """For each time in hand, the level of least energy that is punctual; or else the fastest."""
    return np.asarray(punctual_j(time_s, energy_j, spare_s).argmin(axis=1))


def level_profiles(mark_m: float, profiles: Sequence[Profile]) -> LegProfiles:
    """A row's shape is its level. Shape 0 stands for the level that eco takes."""
    table = tabulate("", profiles, np.arange(1, len(profiles) + 1), mark_m)
    seconds = table.runs.nearest.shape[1]
    eco = eco_rows(table.runs.time_s, table.energy_j, np.arange(seconds, dtype=np.float64))
    nearest = np.vstack([eco, np.repeat(np.arange(len(profiles))[:, None], seconds, axis=1)])
    return replace(table, runs=table.runs._replace(nearest=nearest))


class Repertoire:
    """It follows `lessons` as they change, for each leg that it is told to forget."""

    def __init__(self, model: Model, takes: Takes, lessons: Lessons) -> None:
        self.model, self.takes, self._lessons = model, takes, lessons
        self._plain = Model(model.line) if model.conditions.restrictions else model
        self._ranges_s = run_time_ranges(model.line)
        self._menus: dict[Leg, dict[int, Menu]] = {}
        self._levels: dict[Leg, tuple[Level, ...]] = {}

    def forget(self, leg: Leg) -> None:
        self._menus.pop(self.model.line.stops.original(leg), None)

    def inherit(self, old: "Repertoire") -> None:
        """The menus that new conditions leave as they were. A long line's would take a second to make again."""
        line, was, now = self.model.line, old.model.conditions, self.model.conditions
        changed, self._levels = set(was.restrictions) ^ set(now.restrictions), old._levels
        for leg, menus in old._menus.items() if was.fleet == now.fleet else ():
            if not any(line.concerns(each, leg) for each in changed):
                self._menus[leg] = menus

    def levels(self, leg: Leg) -> tuple[Level, ...]:
        if leg not in self._levels:
            self._levels[leg] = declared_levels(self._plain, leg)
        return self._levels[leg]

    def style(self, subject: Subject, course: Course) -> Style:
        drives = "cruise" if self.takes == "nothing" else self.model.line.ato.drives
        return style_of(self._lessons, subject, drives, course, has_preset=False) or Style()

    def _level_options(self, leg: Leg) -> list[Option]:
        """A level is the same preset wherever the train starts, and whatever is restricted."""
        line, options = self.model.line, []
        driver = driver_for(line, leg, self._plain.course(leg))
        for level, (run_s, preset) in enumerate(self.levels(leg), 1):
            subject = subject_of(self.model, "levels", leg, level)
            takes_s = run_s + overrun_s(self._lessons, subject, np.array([run_s])).item()
            style = style_of(self._lessons, subject, line.ato.drives, driver.course, preset is not None)
            driven = driver.taking(style, takes_s) if style else driver.retimed(preset or Preset(), takes_s)
            options.append(Option(level, run_s, driven))
        return options

    def _time_options(self, leg: Leg, driver: Driver) -> list[Option]:
        subject, least_s = subject_of(self.model, self.takes, leg), driver.least_s
        longest_s = min(self._ranges_s.get(leg, (0, 1.4 * least_s))[1], LONGEST_OVER_FASTEST * least_s)
        times_s = np.arange(math.ceil(least_s + 0.3), max(longest_s, least_s + 10) + 1)
        given_s = np.concatenate([[least_s], times_s[:: 1 + len(times_s) // _MOST_TIMES]])
        takes_s = np.maximum.accumulate(given_s + overrun_s(self._lessons, subject, given_s))
        style = self.style(subject, driver.course)
        return [Option(None, s, driver.taking(style, t)) for s, t in zip(given_s.tolist(), takes_s, strict=True)]

    def menu(self, leg: Leg, past_mark_m: float = 0.0) -> Menu:
        """For a train that stands so far past the mark, as after changing ends. May raise `NoRunError`."""
        leg = self.model.line.stops.original(leg)
        menus, berth = self._menus.setdefault(leg, {}), max(round(past_mark_m / _BERTH_STEP_M), 0)
        if berth not in menus:
            line, mark_m = self.model.line, self.model.line.stop_m(leg[0], sign_of(leg))
            course = self.model.course(leg)
            start_m = min(mark_m + berth * _BERTH_STEP_M, (mark_m + course.end_m) / 2)
            driver = driver_for(line, leg, replace(course, start_m=start_m))
            options = self._level_options(leg) if self.takes == "levels" else self._time_options(leg, driver)
            runs = [outline(driver, option.preset) for option in options]
            if self.takes == "levels":
                profiles = level_profiles(mark_m, runs)
            else:
                profiles = tabulate("", runs, np.zeros(len(runs), dtype=np.int64), mark_m)
            menus[berth] = Menu(profiles, tuple(options))
        return menus[berth]


def runs_on_offer(model: Model, library: Library, lessons: Lessons) -> Library:
    """What the line's trains can be told to drive."""
    if model.line.ato.takes == "phases":
        return library
    repertoires = (Repertoire(own, model.line.ato.takes, lessons) for own in model.fleet)
    return Library.for_fleet({leg: each.menu(leg).profiles for leg in library} for each in repertoires)
