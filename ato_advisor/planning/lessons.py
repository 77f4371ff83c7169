"""What has been learnt of how the ATO really drives: its style, its rates, and how it keeps the time it is given."""

import math
from collections.abc import Mapping, MutableMapping
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.presets import Driver, Style
from ato_advisor.motion.runs import Course
from ato_advisor.motion.way import S
from ato_advisor.planning.model import PLANNED_BRAKE_RATE, Model
from ato_advisor.railway.ato import Drives, Preset
from ato_advisor.railway.timetable import Leg
from protocols.messages import Takes

# Stored lessons have a column for each, so add to the end only.
STYLES = (
    *(Style(coasting) for coasting in (1.0, 0.75, 0.5, 0.25, 0.0)),
    *(Style(0.0, band_mps) for band_mps in (0.7, 1.0, 1.4, 1.8, 2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 6.0)),
)
_MEMORY_RUNS = 40.0
_OTHERS_RUNS = 1.5  # what the line's other legs and levels are worth, beside a lesson's own runs
_SCATTERING_S = 100.0
_NEAR_S = 2.0  # run times this far apart are kept alike
_STRAY_S = 3.0  # a run that is further from the usual was held up, and counts as only so far
_MOST_MISFIT_MPS = 3.0
_SURELY_BRAKING_MPS = 12.0  # any faster, and it may be coasting up a hill
_BENEFIT_OF_DOUBT_MPS = 0.03  # for what the line file says


class Subject(NamedTuple):
    takes: Takes
    leg: Leg
    level: int = 0  # 0 unless it takes levels
    train_type: int = 0


def subject_of(model: Model, takes: Takes, leg: Leg, level: int = 0) -> Subject:
    return Subject(takes, model.line.stops.original(leg), level, model.train_type)


class Lesson(NamedTuple):
    """Running means. Rates are shares of the train's own."""

    studied: float = 0.0  # runs whose speeds were fitted
    rates: tuple[float, ...] = (1.0, 1.0, PLANNED_BRAKE_RATE)  # acceleration, tractive force and braking
    misfits_mps: tuple[float, ...] = (0.0,) * (1 + len(STYLES))  # of the level's own preset, then of each style
    overruns: tuple[tuple[int, float, float], ...] = ()  # the time given, the runs, and how much longer they took

    @property
    def timed(self) -> float:
        return sum(runs for _, runs, _ in self.overruns)


Lessons = Mapping[Subject, Lesson]


def _pooled(lessons: Lessons, subject: Subject) -> Lesson | None:
    """The subject's own style and rates, filled out with those of the line's other legs."""
    others = [each for key, each in lessons.items() if key.takes == subject.takes and each.studied]
    if not others:
        return None
    own, weights = lessons.get(subject, Lesson()), np.array([each.studied for each in others])
    weights = np.append(weights * _OTHERS_RUNS / weights.sum(), own.studied)
    means = np.average([(*each.rates, *each.misfits_mps) for each in (*others, own)], axis=0, weights=weights).tolist()
    return Lesson(own.studied, tuple(means[:3]), tuple(means[3:]))


def _rates(course: Course, shares: tuple[float, ...]) -> Preset:
    train = course.train
    return Preset(accel_mps2=shares[0] * train.accel_mps2, brake_mps2=shares[2] * train.decel_mps2, effort=shares[1])


def style_of(lessons: Lessons, subject: Subject, drives: Drives, course: Course, has_preset: bool) -> Style | None:
    """None for a level that is driven as its preset says."""
    declared = 0 if has_preset else 1 + STYLES.index(Style(1.0 if drives == "coast" else 0.0))
    lesson = _pooled(lessons, subject)
    if lesson is None:
        return STYLES[declared - 1] if declared else None
    misfits_mps = np.array(lesson.misfits_mps)
    misfits_mps[declared] -= _BENEFIT_OF_DOUBT_MPS * (5 if has_preset else 1)
    misfits_mps[0] += 0 if has_preset else np.inf
    best = int(misfits_mps.argmin())
    return STYLES[best - 1]._replace(rates=_rates(course, lesson.rates)) if best else None


def overrun_s(lessons: Lessons, subject: Subject, given_s: Floats) -> Floats:
    """How much longer the ATO takes than each time that it is given."""
    kin = [row for key, each in lessons.items() if key._replace(leg=subject.leg) == subject for row in each.overruns]
    usual_s = sum(runs * over_s for _, runs, over_s in kin) / (sum(runs for _, runs, _ in kin) + _OTHERS_RUNS)
    at_s, runs, over_s = np.array(lessons.get(subject, Lesson()).overruns).reshape(-1, 3).T
    # A level is driven blind, so a long run scatters with the load. If one slow run were believed, the level
    # would never be tried again.
    doubt_runs = 0.5 + (float(given_s.max()) / _SCATTERING_S) ** 2 * bool(subject.level)
    usual_s = (runs @ over_s + doubt_runs * usual_s) / (runs.sum() + doubt_runs)
    near = runs * np.exp(-0.5 * ((given_s[:, None] - at_s) / _NEAR_S) ** 2)
    others = max(_OTHERS_RUNS, doubt_runs**2)
    return np.asarray((near @ over_s + others * usual_s) / (near.sum(axis=1) + others))


def learn_time(lessons: MutableMapping[Subject, Lesson], subject: Subject, given_s: float, took_s: float) -> None:
    lesson = lessons.get(subject, Lesson())
    rows = {at_s: (runs, over_s) for at_s, runs, over_s in lesson.overruns}
    runs, usual_s = rows.get(round(given_s), (0.0, 0.0))
    stray_s = took_s - given_s - usual_s
    stray_s = min(max(stray_s, -_STRAY_S), _STRAY_S) if runs >= 2 else stray_s
    rows[round(given_s)] = min(runs + 1, _MEMORY_RUNS), usual_s + stray_s / (runs + 1)
    lessons[subject] = lesson._replace(overruns=tuple((at_s, *row) for at_s, row in sorted(rows.items())))


def _measured_rates(driver: Driver, e: Floats, usual: tuple[float, ...]) -> tuple[float, ...]:
    """From the first pull and the last braking. A rate that the run does not show stays as it was."""
    at_m, train, (accel, effort, brake) = driver.grid[S], driver.course.train, usual
    speed_mps, full = np.sqrt(2 * e), driver.drive(Preset())[0]
    gains, full_gains = np.diff(e) / np.diff(at_m), np.diff(full) / np.diff(at_m)
    pulled = min(int(np.argmax(each < 0.05)) for each in (gains, full_gains))
    start = np.flatnonzero((speed_mps[:pulled] > 3.0) & (speed_mps[1 : pulled + 1] < 0.85 * speed_mps[pulled]))
    if len(start) >= 2:
        able = np.interp(e[start], full[: pulled + 1], full_gains[: pulled + 1])  # at the same speed
        accel = min(float(gains[start].max()) / min(float(able.max()), train.accel_mps2) + 0.03, 1.0)
        accel = 1.0 if accel > 0.97 else accel * min(float(able.max()) / train.accel_mps2, 1.0)
        late = slice(len(start) // 2, None)
        effort = float(gains[start][late].sum() / np.minimum(able[late], accel * train.accel_mps2).sum())
    braking = np.flatnonzero((np.maximum.accumulate(gains[::-1])[::-1] < -0.2) & (speed_mps[:-1] > 4.0))[1:]
    if len(braking):
        braking = braking[speed_mps[braking] <= max(_SURELY_BRAKING_MPS, speed_mps[braking[-1]])]
        brake = float(np.median(e[braking] / (at_m[-1] - at_m[braking]))) / train.decel_mps2
    return max(accel, 0.2), min(max(effort, 0.2), 1.1), min(max(brake, 0.2), 1.0)


def learn_style(
    lessons: MutableMapping[Subject, Lesson], subject: Subject, driver: Driver, preset: Preset | None, samples: Floats
) -> None:
    """`samples` are rows of time, distance and speed, from rest to rest. `preset` is the level's own, if it has one."""
    lesson, (time_s, at_m, speed_mps) = lessons.get(subject, Lesson()), samples.T
    grid_m, took_s = driver.grid[S], float(time_s[-1] - time_s[0])
    stretched_m = np.interp(np.maximum.accumulate(at_m), at_m[[0, -1]], grid_m[[0, -1]])  # it missed the mark a little
    e = np.interp(grid_m, stretched_m, 0.5 * speed_mps**2)
    shares = _measured_rates(driver, e, lesson.rates)
    rates = _rates(driver.course, shares)
    presets = [driver.taking(style._replace(rates=rates), took_s) for style in STYLES]
    presets.insert(0, driver.retimed(preset, took_s) if preset else presets[0])
    off_mps = np.abs(np.sqrt(2 * np.array([driver.drive(each)[0] for each in presets])) - np.sqrt(2 * e))
    misfits_mps = np.average(off_mps.clip(0, _MOST_MISFIT_MPS), axis=1, weights=np.gradient(grid_m))
    old = np.array([*lesson.rates, *lesson.misfits_mps])
    means = (old + (np.array([*shares, *misfits_mps]) - old) / (lesson.studied + 1)).round(4).tolist()
    if all(map(math.isfinite, means)):
        studied = min(lesson.studied + 1, _MEMORY_RUNS)
        lessons[subject] = lesson._replace(studied=studied, rates=tuple(means[:3]), misfits_mps=tuple(means[3:]))
