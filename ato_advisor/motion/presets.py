"""The parametric model of an ATO: it drives by a preset, and its style says which preset it makes of a run time."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.motion import sweep
from ato_advisor.motion.dynamics import BRAKE, TABLE_STEP_MPS, TRACTION, Dynamics
from ato_advisor.motion.phases import END_MPS, UNTIL, extract
from ato_advisor.motion.runs import Course, Run
from ato_advisor.motion.sweep import advance, braking_envelope
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.motion.way import CEILING, DRAG, LIVE, SLOPE, S, lay_grid
from ato_advisor.railway.ato import Preset

_STEP_M, _END_STEP_M, _MOST_INTERVALS = 16.0, 3.0, 600
_CRAWL_MPS = 4.0  # an ATO does not coast any slower
_HALVINGS = 13
_NO_CUTS = np.empty(0)
_COAST, _SPEED = range(2)  # what is moved to keep a time


class Style(NamedTuple):
    """What an ATO makes of a run time."""

    coasting: float = 1.0  # 0 holds the lowest steady speed; 1 pulls until it can coast the rest
    band_mps: float = 0.0  # if not 0, it coasts and pulls again between two speeds this far apart
    rates: Preset = Preset()


@kernel
def _envelope(train: Dynamics, gentle: Dynamics, grid: Floats, e_start: float) -> Floats:
    """The most e at each node. A train that is already above a braking curve is taken to brake that much harder."""
    n = grid.shape[1] - 1
    hard, soft = np.zeros(n + 1), np.zeros(n + 1)
    braking_envelope(train, grid, e_start, 0.0, hard)
    for k in range(n - 1, -1, -1):
        back = advance(gentle, soft[k + 1], grid[S, k] - grid[S, k + 1], grid[SLOPE, k], grid[DRAG, k], -1.0)
        soft[k] = max(back, soft[k + 1])
    over_hard, over_soft = max(e_start / max(hard[0], 1e-6), 1.0), max(e_start / max(soft[0], 1e-6), 1.0)
    for k in range(n):
        hard[k] = max(min(over_hard * hard[k], over_soft * soft[k]), 1e-6)
    return hard


@inner_kernel
def _drive(
    train: Dynamics, grid: Floats, envelope: Floats, plan: tuple[float, float, float], motoring: bool, e: Floats
) -> float:
    """Fills `e` from e[0] on, and returns the time. `plan` is the top speed, that of resuming, and where to coast."""
    top, resume, coast_m = 0.5 * plan[0] ** 2, 0.5 * plan[1] ** 2, plan[2]
    crawl, time_s, v = min(0.5 * _CRAWL_MPS**2, top), 0.0, np.sqrt(2.0 * e[0])
    for k in range(len(e) - 1):
        length_m, slope, drag = grid[S, k + 1] - grid[S, k], grid[SLOPE, k], grid[DRAG, k]
        high, share = min(top, grid[CEILING, k + 1]), min(max((coast_m - grid[S, k]) / length_m, 0.0), 1.0)
        goal = advance(train, e[k], length_m, slope, drag, 0.0)
        if share > 0.0 and (motoring or goal < min(resume, high)):
            pulled = advance(train, e[k], length_m, slope, drag, grid[LIVE, k])
            goal, motoring = goal + share * max(min(pulled, high) - goal, 0.0), pulled < high
        if goal < crawl:
            goal = max(min(advance(train, e[k], length_m, slope, drag, grid[LIVE, k]), crawl), 0.1)
        e[k + 1] = min(goal, envelope[k + 1])
        after = np.sqrt(2.0 * e[k + 1])
        time_s, v = time_s + 2.0 * length_m / max(v + after, 1e-3), after
    return time_s


@kernel
def _keep_time(
    train: Dynamics,
    grid: Floats,
    envelope: Floats,
    plan: tuple[float, float, float],
    lever: int,
    time_s: float,
    e: Floats,
) -> float:
    """The coasting point, or the top speed, that takes `time_s`. The speed of resuming moves with the top."""
    band_mps = plan[0] - plan[1] if plan[1] < plan[0] else 0.0
    low, high = grid[S, 0], grid[S, -1]
    if lever == _SPEED:
        low, high = 1.0 + band_mps, np.sqrt(2.0 * envelope.max()) + band_mps + 0.1
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        trial = (middle, middle - band_mps, plan[2]) if lever == _SPEED else (plan[0], plan[1], middle)
        if _drive(train, grid, envelope, trial, True, e) > time_s:
            low = middle
        else:
            high = middle
    return float(high)


class Driver:
    """Drives presets on one course. `mark_m` is the distance of the mark that the leg starts from."""

    def __init__(self, course: Course, mark_m: float, brake_share: float, delay_s: float) -> None:
        self.course, self.mark_m, self.delay_s = course, mark_m, delay_s
        length_m = course.end_m - course.start_m
        step_m = min(max(_STEP_M, length_m / _MOST_INTERVALS), length_m / 8)
        self.grid = lay_grid(course.way, course.start_m, course.end_m, step_m, min(step_m, _END_STEP_M), _NO_CUTS)
        self.brake_mps2 = brake_share * course.train.decel_mps2
        self._rated: dict[tuple[float, ...], tuple[Dynamics, Floats]] = {}

    def _at_rates(self, preset: Preset) -> tuple[Dynamics, Floats]:
        """The train within the preset's rates, and its braking envelope."""
        if preset[3:] not in self._rated:
            train, force_n = self.course.train, self.course.train.force_n.copy()
            speed_mps = np.maximum(np.arange(-1, force_n.shape[1] - 1) * TABLE_STEP_MPS, 1e-3)
            force_n[TRACTION] = np.minimum(preset.effort * force_n[TRACTION], preset.traction_w / speed_mps)
            force_n[BRAKE] = np.minimum(force_n[BRAKE], preset.brake_w / speed_mps)
            gentle = train._replace(
                force_n=force_n,
                accel_mps2=min(train.accel_mps2, preset.accel_mps2),
                decel_mps2=min(self.brake_mps2, preset.brake_mps2),
            )
            service = train._replace(decel_mps2=self.brake_mps2)
            self._rated[preset[3:]] = gentle, _envelope(service, gentle, self.grid, 0.5 * self.course.start_mps**2)
        return self._rated[preset[3:]]

    def _plan(self, preset: Preset) -> tuple[float, float, float]:
        return float(min(preset.top_mps, 1e3)), float(min(preset.resume_mps, 1e3)), self.mark_m + preset.coast_after_m

    def _start(self) -> Floats:
        return np.full(self.grid.shape[1], 0.5 * self.course.start_mps**2)

    def drive(self, preset: Preset, motoring: bool = True) -> tuple[Floats, float]:
        """e at each node, and the time."""
        (train, envelope), e = self._at_rates(preset), self._start()
        return e, self.delay_s + _drive(train, self.grid, envelope, self._plan(preset), motoring, e)

    @cached_property
    def least_s(self) -> float:
        return self.drive(Preset())[1]

    def _moved(self, preset: Preset, lever: int, time_s: float) -> float:
        train, envelope = self._at_rates(preset)
        return _keep_time(train, self.grid, envelope, self._plan(preset), lever, time_s - self.delay_s, self._start())

    def retimed(self, preset: Preset, time_s: float) -> Preset:
        """With its coasting point moved so that it takes that time, as far as that can."""
        return preset._replace(coast_after_m=self._moved(preset, _COAST, time_s) - self.mark_m)

    def _hurried(self, rates: Preset, time_s: float) -> Preset:
        """The rates, raised towards the train's own as far as the time calls for."""
        gentle_s = self.drive(rates)[1]
        if gentle_s <= time_s:
            return rates
        share, train = min((gentle_s - time_s) / max(gentle_s - self.least_s, 1e-3), 1.0), self.course.train
        full = {"accel_mps2": train.accel_mps2, "brake_mps2": self.brake_mps2, "effort": 1.0}
        own = {name: min(getattr(rates, name), most) for name, most in full.items()}
        return Preset(**{name: own[name] + share * (most - own[name]) for name, most in full.items()})

    def taking(self, style: Style, time_s: float) -> Preset:
        preset = self._hurried(style.rates, time_s)
        if style.band_mps or style.coasting < 1:
            top_mps = self._moved(preset._replace(top_mps=10.0, resume_mps=10.0 - style.band_mps), _SPEED, time_s)
            if style.band_mps or style.coasting == 0:
                return preset._replace(top_mps=top_mps, resume_mps=top_mps - style.band_mps)
            peak_mps = math.sqrt(2 * self.drive(self.retimed(preset, time_s))[0].max())
            preset = preset._replace(top_mps=top_mps + style.coasting * max(peak_mps - top_mps, 0.0))
        return self.retimed(preset, time_s)

    def run(self, preset: Preset, motoring: bool = True) -> Run:
        e = self.drive(preset, motoring)[0]
        return Run(self.grid, e, sweep.meter(self.course.train, self.grid, e), self.course.train)

    def trajectory(self, preset: Preset, motoring: bool = True) -> Trajectory:
        """The run that is expected. Its phases describe it, and are not for driving by."""
        run, at_m = self.run(preset, motoring), self.grid[S]
        phases = extract(self._at_rates(preset)[0], run.train, self.grid, run.e, run.metered)
        after, speed_mps = np.searchsorted(at_m, phases[:, UNTIL]).clip(1, len(at_m) - 1), run.metered[sweep.SPEED]
        phases[:, END_MPS] = np.minimum(phases[:, END_MPS], np.maximum(speed_mps[after - 1], speed_mps[after]))
        took_s = np.diff(np.interp(phases[:, UNTIL], at_m, run.metered[sweep.TIME]), prepend=0.0)
        return Trajectory(np.column_stack([phases, took_s]), run, self.delay_s)
