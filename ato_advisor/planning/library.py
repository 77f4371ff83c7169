"""The profile library: for each leg, the least-energy run for every whole second of run time, in every shape."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel
from ato_advisor.motion.drive import DISTANCE_M, POWER_W, SPEED_MPS
from ato_advisor.motion.dynamics import Shape
from ato_advisor.motion.runs import Course, NoRunError
from ato_advisor.motion.trajectory import Trajectory, follow
from ato_advisor.motion.way import S
from ato_advisor.planning.model import PLANNED_BRAKE_RATE, START_LAG_S, USUAL_REUSE, Model
from ato_advisor.railway.ato import Preset
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

TRACTION_POWERS = (1.0, 0.7, 0.5, 0.35)
BRAKE_POWERS = (1.0, 0.6, 0.4, 0.25)
SHAPES = tuple(Shape(traction, brake) for traction in TRACTION_POWERS for brake in BRAKE_POWERS)
_METHOD = 2  # raise it when the same inputs would give other profiles, so that stored ones are rebuilt

Singles = NDArray[np.float32]


def slowest_run_s(fastest_s: float) -> float:
    """A train that has more time than this waits at the next platform, rather than crawl there."""
    return 3 * fastest_s + 30


class Entry(NamedTuple):
    """What is stored of a profile. The rest follows from driving it."""

    shape: int
    phases: Floats


class Runs(NamedTuple):
    """A leg's profiles, second by second, for the kernels. Row 0 is the fastest."""

    time_s: Floats
    shape: Ints
    power_w: Singles
    distance_m: Singles  # from the platform left
    speed_mps: Singles
    nearest: Ints  # by shape and whole second of run time: the row that comes closest


@inner_kernel
def nearest_row(nearest: Ints, shape: int, time_s: float) -> int:
    shapes, seconds = nearest.shape
    return int(nearest[shape if shape < shapes else 0, round(min(max(time_s, 0.0), seconds - 1.0))])


class AtoSetting(NamedTuple):
    """What an ATO that takes a time or a level is told, and the preset that it is expected to make of it."""

    level: int | None
    given_s: float  # the run time that it is given, or that its level is declared with
    preset: Preset


@dataclass(frozen=True)
class LegProfiles:
    """The runs that a train can be told to make on one leg: each row has its `entries` or its `settings`."""

    key: str
    entries: tuple[Entry, ...]
    runs: Runs
    energy_j: Floats  # of traction, at the collector
    auxiliary_w: float  # which `runs.power_w` includes
    settings: tuple[AtoSetting, ...] = ()

    @property
    def has_levels(self) -> bool:
        return bool(self.settings) and self.settings[0].level is not None

    def with_auxiliary(self, auxiliary_w: float) -> "LegProfiles":
        if auxiliary_w == self.auxiliary_w:
            return self
        power_w = self.runs.power_w + np.float32(auxiliary_w - self.auxiliary_w)
        return replace(self, runs=self.runs._replace(power_w=power_w), auxiliary_w=auxiliary_w)

    def row(self, shape: int, time_s: float) -> int:
        return nearest_row(self.runs.nearest, int(shape), float(time_s))


class Library(dict[Leg, LegProfiles]):
    """For the usual type of train; `of` gives another's. Legs over the same track share their profiles."""

    others: tuple["Library", ...] = ()

    @classmethod
    def for_fleet(cls, by_type: Iterable[Mapping[Leg, LegProfiles]]) -> "Library":
        usual, *others = map(cls, by_type)
        usual.others = tuple(others)
        return usual

    def of(self, train_type: int) -> "Library":
        return self.others[train_type - 1] if train_type else self

    def changed_from(self, old: "Library") -> "Library":
        pairs = zip(self.fleet, old.fleet, strict=True)
        return self.for_fleet(
            {leg: each for leg, each in new.items() if was.get(leg) is not each} for new, was in pairs
        )

    def updated(self, changes: "Library") -> "Library":
        return self.for_fleet(was | new for was, new in zip(self.fleet, changes.fleet, strict=True))

    @property
    def fleet(self) -> tuple["Library", ...]:
        return self, *self.others


def run_time_ranges(line: Line) -> dict[Leg, tuple[float, float]]:
    """For each leg in use, the run times that the timetable and its tolerances can call for."""
    planned, original = {leg: [run_s] for leg, run_s in line.run_s.items()}, line.stops.original
    for trip in chain(*line.timetables.values()):
        for i, leg in enumerate(trip.legs):
            planned.setdefault(leg, [])
            planned.setdefault(original(leg), []).append(trip.run_s(i))
    shorter_s = line.timetable.run_s + line.live.hold_s + line.live.early_s
    longer_s = line.timetable.run_s + line.live.late_s
    return {leg: (min(planned[original(leg)]) - shorter_s, max(planned[original(leg)]) + longer_s) for leg in planned}


def profiles_key(course: Course, range_s: tuple[float, float]) -> str:
    """A hash of all that a leg's profiles are computed from, and of nothing else."""
    way = course.way
    at_m = np.linspace(course.start_m, course.end_m, int((course.end_m - course.start_m) / 2) + 2)
    edges_m = way.limit_from_m[(way.limit_from_m > course.start_m) & (way.limit_from_m < course.end_m)]
    limits = way.limit_mps[np.searchsorted(way.limit_from_m, [course.start_m, *edges_m], side="right") - 1]
    climbs = [np.diff(np.interp(at_m, way.knots_m, total)) for total in (way.climb_m, way.drag_m)]
    digest = hashlib.sha256(course.train.force_n.round(3).tobytes())
    settings = (_METHOD, START_LAG_S, PLANNED_BRAKE_RATE, USUAL_REUSE, *range_s)
    dead_m = way.dead_m[(way.dead_m > course.start_m) & (way.dead_m < course.end_m)]
    train = course.train._replace(auxiliary_w=0.0)  # the auxiliaries bear on no profile
    for numbers in (train[1:], at_m[[0, -1]], edges_m, limits, *climbs, SHAPES, settings, dead_m):
        digest.update((np.array(numbers, dtype=np.float64).round(7) + 0.0).tobytes())
    return digest.hexdigest()


def _solve(model: Model, course: Course, range_s: tuple[float, float]) -> list[Entry]:
    fastest = model.profiler(course).fastest
    found = [Entry(0, fastest.phases)]
    longest_s = math.floor(max(min(range_s[1], slowest_run_s(fastest.time_s)), fastest.time_s + 10))
    for index, shape in enumerate(SHAPES):
        profiler = model.profiler(course, shape)
        try:
            shortest_s = max(profiler.min_time_s + 0.2, range_s[0] if index else 0)
        except NoRunError:  # too soft for this leg's gradients
            continue
        for time_s in range(math.ceil(shortest_s), longest_s + 1):
            try:
                profile = profiler.taking(time_s)
            except NoRunError:
                continue
            if abs(profile.time_s - time_s) < 0.5 or index == 0:
                found.append(Entry(index, profile.phases))
    return found


def tabulate(key: str, profiles: Sequence[Trajectory], shapes: Ints, mark_m: float) -> LegProfiles:
    """`mark_m` is the distance of the mark that they leave."""
    time_s, train = np.array([profile.time_s for profile in profiles]), profiles[0].run.train
    traces = np.zeros((3, len(profiles), math.ceil(time_s.max()) + 1), dtype=np.float32)
    traces[POWER_W], traces[DISTANCE_M] = train.auxiliary_w, profiles[0].run.grid[S, -1] - mark_m
    for row, profile in enumerate(profiles):
        traces[:, row, : profile.trace.shape[1]] = profile.trace - [[0.0], [mark_m], [0.0]]
    # A run time matters more than a shape; a shape that cannot keep it gives way to the full one.
    off_s = np.abs(np.arange(traces.shape[2] + 1)[:, None] - time_s)
    penalties = [np.where(shapes == shape, 0.0, np.where(shapes == 0, 0.8, 1e6)) for shape in range(shapes.max() + 1)]
    nearest = np.array([(off_s + penalty).argmin(axis=1) for penalty in penalties])
    return LegProfiles(
        key,
        tuple(Entry(shape, profile.phases) for shape, profile in zip(shapes.tolist(), profiles, strict=True)),
        Runs(time_s, shapes, traces[POWER_W], traces[DISTANCE_M], traces[SPEED_MPS], nearest),
        np.array([profile.run.energy_j("wheel") for profile in profiles]) / train.traction_efficiency,
        train.auxiliary_w,
    )


def _tabulated(key: str, course: Course, entries: list[Entry]) -> LegProfiles:
    driven = [(entry, follow(course, entry.phases, START_LAG_S)) for entry in entries]
    kept = tuple(entry for entry, profile in driven if profile)
    profiles, shapes = [profile for _, profile in driven if profile], np.array([entry.shape for entry in kept])
    return replace(tabulate(key, profiles, shapes, course.start_m), entries=kept)


def _for_one_type(model: Model, stored: Callable[[str], list[Entry]] | None, kept: Library) -> dict[Leg, LegProfiles]:
    library, ranges_s, original = {}, run_time_ranges(model.line), model.line.stops.original
    for leg in dict.fromkeys(map(original, ranges_s)):
        course = model.course(leg)
        key = profiles_key(course, ranges_s[leg])
        if leg in kept and kept[leg].key == key:
            library[leg] = kept[leg].with_auxiliary(course.train.auxiliary_w)
        else:
            entries = (stored(key) if stored else []) or _solve(model, course, ranges_s[leg])
            library[leg] = _tabulated(key, course, entries)
    return {leg: library[original(leg)] for leg in ranges_s}


def build_library(
    model: Model, stored: Callable[[str], list[Entry]] | None = None, kept: Library | None = None
) -> Library:
    """Solves only the legs that are neither in `kept` nor `stored` under their key."""
    known = chain(kept.fleet if kept else (), repeat(Library()))
    return Library.for_fleet(_for_one_type(own, stored, next(known)) for own in model.fleet)
