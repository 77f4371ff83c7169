"""Identifies how the ATO really drives: its style, its rates, and how it keeps the time that it is given.

The model is one parametric ATO, `motion.presets.Style`. It is fitted to each studied run by least squares:

- The rates of starting and braking come from the first motoring and the last braking, where the fit is linear.
- The coasting share, and the width of a speed band, each minimise the squared error of speed over the whole run. The
  share is found by interval halving and the band by a scan, and each is refined by parabolic interpolation.
- The lower residual says which of those two applies, or that a level is driven as its own preset says.

Recursive least squares averages the fits over runs. A run counts by its *information*: how much the squared error
depends on the parameter, against the error that is left. A flat-out run is the same in every style, so it has none.
"""

import math
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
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

_MEMORY_RUNS = 40.0
_OTHERS_RUNS = 1.5  # what the line's other legs and levels are worth, beside its own runs
_SCATTERING_S = 100.0
_NEAR_S = 2.0  # run times this far apart are kept alike
_STRAY_S = 3.0  # a run that is further from the usual was held up, and counts as only so far
_MOST_ERROR_MPS = 3.0  # a larger error of speed counts as only this, so that one disturbance does not decide a fit
_SURELY_BRAKING_MPS = 12.0  # any faster, and it may be coasting up a hill
_NEARLY_FULL = 0.94  # of the train's own acceleration; so small a shortfall may be load or sensor error
_COASTING_STEPS = (0.5, 0.25, 0.125)
_BANDS_MPS = np.geomspace(0.7, 6.0, 16).tolist()  # 15 % apart, which is within one minimum of the residual
_TIME_ELASTICITY = 0.9  # 1 % more speed takes at most about this many per cent off a run time
_NOISE_MPS = 0.1  # about the residual that the right parameters leave
_MODEL_ERROR_MPS = 0.3  # a top speed can explain this much by standing in for early braking at a limit
_LEAST_INFORMATION = 0.3  # with less, the coasting share stays as the line file declares it
_MOST_LENT_INFORMATION = 2.0  # another leg may be driven otherwise, however well its own runs are fitted
# A very narrow band is like a steady speed and a very wide one like coasting, so a band has to fit better by a margin.
_BAND_MARGIN_MPS = 0.015
_PRESET_MARGIN_MPS = 0.15  # by which a style has to fit better than a level's own preset
# Noise can move a fit only inwards from 0 or 1, so a share this near to either is taken as that.
_NEARLY_PURE = 0.125


class AtoKey(NamedTuple):
    takes: Takes
    leg: Leg
    level: int = 0  # 0 unless it takes levels
    train_type: int = 0


def ato_key_of(model: Model, takes: Takes, leg: Leg, level: int = 0) -> AtoKey:
    return AtoKey(takes, model.line.stops.original(leg), level, model.train_type)


class Estimate(NamedTuple):
    value: float = 0.0
    information: float = 0.0  # of a run, on average

    def updated(self, run: "Estimate", gain: float) -> "Estimate":
        """One step of recursive least squares. `gain` is the share of the memory that the new run takes."""
        information = self.information + gain * (run.information - self.information)
        step = gain * run.information / information if information else 0.0
        return Estimate(self.value + step * (run.value - self.value), information)


class AtoParameters(NamedTuple):
    """Running means. Rates are shares of the train's own, and residuals are root mean squares."""

    studied: float = 0.0  # runs whose speeds were fitted
    rates: tuple[float, ...] = (1.0, 1.0, PLANNED_BRAKE_RATE)  # acceleration, tractive force and braking
    coasting: Estimate = Estimate()
    band_mps: Estimate = Estimate()
    residuals_mps: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the level's own preset, the coasting share and the band
    overruns: tuple[tuple[int, float, float], ...] = ()  # the time given, the runs, and how much longer they took

    @property
    def timed(self) -> float:
        return sum(runs for _, runs, _ in self.overruns)


Identified = Mapping[AtoKey, AtoParameters]


def _pooled(identified: Identified, subject: AtoKey) -> AtoParameters | None:
    """The subject's own style and rates, filled out with those of the line's other legs."""
    others = [each for key, each in identified.items() if key.takes == subject.takes and each.studied]
    if not others:
        return None
    own, share = identified.get(subject, AtoParameters()), _OTHERS_RUNS / sum(each.studied for each in others)
    runs = np.array([*(share * each.studied for each in others), own.studied])
    table = np.array([(*each.rates, *each.residuals_mps, *each.coasting, *each.band_mps) for each in (*others, own)])
    values, information = table[:, 6::2], table[:, 7::2]  # views of the two estimates
    information[:-1] = np.minimum(information[:-1], _MOST_LENT_INFORMATION)
    values *= information
    means = (runs @ table / runs.sum()).tolist()
    coasting, band_mps = (Estimate(total / max(weight, 1e-12), weight) for total, weight in (means[6:8], means[8:]))
    return AtoParameters(own.studied, tuple(means[:3]), coasting, band_mps, tuple(means[3:6]))


def _rates(course: Course, shares: tuple[float, ...]) -> Preset:
    train = course.train
    return Preset(accel_mps2=shares[0] * train.accel_mps2, brake_mps2=shares[2] * train.decel_mps2, effort=shares[1])


def style_of(identified: Identified, subject: AtoKey, drives: Drives, course: Course, has_preset: bool) -> Style | None:
    """None for a level that is driven as its preset says."""
    declared, parameters = 1.0 if drives == "coast" else 0.0, _pooled(identified, subject)
    if parameters is None:
        return None if has_preset else Style(declared)
    (by_preset_mps, by_coasting_mps, by_band_mps), rates = parameters.residuals_mps, _rates(course, parameters.rates)
    if has_preset and by_preset_mps - _PRESET_MARGIN_MPS <= min(by_coasting_mps, by_band_mps):
        return None
    if by_band_mps < by_coasting_mps - _BAND_MARGIN_MPS and parameters.band_mps.information:
        return Style(0.0, parameters.band_mps.value, rates)
    coasting = parameters.coasting.value if parameters.coasting.information > _LEAST_INFORMATION else declared
    return Style(coasting if _NEARLY_PURE < coasting < 1 - _NEARLY_PURE else float(round(coasting)), 0.0, rates)


def overrun_s(identified: Identified, subject: AtoKey, given_s: Floats) -> Floats:
    """How much longer the ATO takes than each time that it is given."""
    kin = [row for key, each in identified.items() if key._replace(leg=subject.leg) == subject for row in each.overruns]
    usual_s = sum(runs * over_s for _, runs, over_s in kin) / (sum(runs for _, runs, _ in kin) + _OTHERS_RUNS)
    at_s, runs, over_s = np.array(identified.get(subject, AtoParameters()).overruns).reshape(-1, 3).T
    # A level is driven blind, so a long run scatters with the load. If one slow run were believed, the level
    # would never be tried again.
    doubt_runs = 0.5 + (float(given_s.max()) / _SCATTERING_S) ** 2 * bool(subject.level)
    usual_s = (runs @ over_s + doubt_runs * usual_s) / (runs.sum() + doubt_runs)
    near = runs * np.exp(-0.5 * ((given_s[:, None] - at_s) / _NEAR_S) ** 2)
    others = max(_OTHERS_RUNS, doubt_runs**2)
    return np.asarray((near @ over_s + others * usual_s) / (near.sum(axis=1) + others))


def learn_time(
    identified: MutableMapping[AtoKey, AtoParameters], subject: AtoKey, given_s: float, took_s: float
) -> None:
    parameters = identified.get(subject, AtoParameters())
    rows = {at_s: (runs, over_s) for at_s, runs, over_s in parameters.overruns}
    runs, usual_s = rows.get(round(given_s), (0.0, 0.0))
    stray_s = took_s - given_s - usual_s
    stray_s = min(max(stray_s, -_STRAY_S), _STRAY_S) if runs >= 2 else stray_s
    rows[round(given_s)] = min(runs + 1, _MEMORY_RUNS), usual_s + stray_s / (runs + 1)
    identified[subject] = parameters._replace(overruns=tuple((at_s, *row) for at_s, row in sorted(rows.items())))


def _slope(x: Floats, y: Floats) -> float:
    """Of the least-squares line through the origin."""
    return float(x @ y / (x @ x))


def _fit_start(seen_mps2: Floats, able_mps2: Floats, most_mps2: float) -> tuple[float, float]:
    """The shares of acceleration and of tractive force, by segmented regression.

    The train accelerates at a steady rate at first, and from some speed on at a share of what it is able to.
    """
    count = np.arange(1, len(seen_mps2))
    steady_mps2 = np.cumsum(seen_mps2)[:-1] / count
    products, squares = (np.cumsum((able_mps2 * each)[::-1])[-2::-1] for each in (seen_mps2, able_mps2))
    knee = int(np.argmax(count * steady_mps2**2 + products**2 / squares))  # which leaves the least squared error
    limited = steady_mps2[knee] < _NEARLY_FULL * able_mps2[: knee + 1].mean()
    accel = float(steady_mps2[knee]) / most_mps2 if limited else 1.0
    late = slice(len(seen_mps2) // 2, None)
    return accel, _slope(np.minimum(able_mps2[late], accel * most_mps2), seen_mps2[late])


def _fit_rates(driver: Driver, e: Floats, usual: tuple[float, ...]) -> tuple[float, ...]:
    """From the first motoring and the last braking. A rate that the run does not show stays as it was."""
    at_m, train, (accel, effort, brake) = driver.grid[S], driver.course.train, usual
    speed_mps, full = np.sqrt(2 * e), driver.drive(Preset())[0]
    gains, full_gains = np.diff(e) / np.diff(at_m), np.diff(full) / np.diff(at_m)  # the acceleration over each step
    motored = min(int(np.argmax(each < 0.05)) for each in (gains, full_gains))
    start = np.flatnonzero((speed_mps[:motored] > 3.0) & (speed_mps[1 : motored + 1] < 0.85 * speed_mps[motored]))
    if len(start) >= 2:
        able = np.interp(e[start], full[: motored + 1], full_gains[: motored + 1])  # at the same speed
        accel, effort = _fit_start(gains[start], able, train.accel_mps2)
    braking = np.flatnonzero((np.maximum.accumulate(gains[::-1])[::-1] < -0.2) & (speed_mps[:-1] > 4.0))[1:]
    if len(braking):
        braking = braking[speed_mps[braking] <= max(_SURELY_BRAKING_MPS, speed_mps[braking[-1]])]
        brake = _slope(at_m[-1] - at_m[braking], e[braking]) / train.decel_mps2
    return max(accel, 0.2), min(max(effort, 0.2), 1.1), min(max(brake, 0.2), 1.0)


class _StudiedRun:
    """The reported speeds at the nodes of a driver's grid, to be compared with what a preset would drive."""

    def __init__(self, driver: Driver, samples: Floats) -> None:
        (time_s, at_m, speed_mps), grid_m = samples.T, driver.grid[S]
        stretched_m = np.interp(np.maximum.accumulate(at_m), at_m[[0, -1]], grid_m[[0, -1]])  # it stops off the mark
        self.driver, self.took_s = driver, float(time_s[-1] - time_s[0])
        self.e = np.interp(grid_m, stretched_m, 0.5 * speed_mps**2)
        self.speed_mps, lengths_m = np.sqrt(2 * self.e), np.gradient(grid_m)
        self._shares = lengths_m / lengths_m.sum()

    def squared_errors(self, presets: Sequence[Preset]) -> list[float]:
        """For each preset, the mean over the distance."""
        speeds_mps = np.sqrt(2 * np.array([self.driver.drive(preset)[0] for preset in presets]))
        return list(np.minimum((speeds_mps - self.speed_mps) ** 2, _MOST_ERROR_MPS**2) @ self._shares)


def information_of(least: float, other: float, noise_mps: float = _NOISE_MPS) -> float:
    """From the squared errors at the best value of a parameter and at another: the rise, over the variance left."""
    return float((other - least) / (least + noise_mps**2))


def _least(values: Sequence[float], errors: Sequence[float]) -> float:
    """The vertex of the parabola through the least of the errors and its neighbours. `values` are evenly spaced."""
    best = int(np.argmin(errors))
    if best in (0, len(values) - 1):
        return values[best]
    below, least, above = errors[best - 1 : best + 2]
    return values[best] + 0.5 * (values[1] - values[0]) * float((below - above) / (below - 2 * least + above))


def _fit_coasting(run: _StudiedRun, steady: Preset, coasting: Preset) -> tuple[Estimate, float]:
    """With its residual. The two presets keep the run's time with shares of 0 and 1."""
    driver = run.driver
    # The shares between are driven as `Driver.taking` does it, without finding these two ends again for each.
    rise_mps = max(math.sqrt(2 * driver.drive(coasting)[0].max()) - steady.top_mps, 0.0)
    errors, best = dict(zip((0.0, 1.0), run.squared_errors([steady, coasting]), strict=True)), 0.0
    for step in _COASTING_STEPS:
        around = [share for share in (best - step, best, best + step) if 0 <= share <= 1]
        for share in set(around) - set(errors):
            preset = driver.retimed(coasting._replace(top_mps=steady.top_mps + share * rise_mps), run.took_s)
            (errors[share],) = run.squared_errors([preset])
        best = min(errors, key=errors.__getitem__)
    share = _least(around, [errors[share] for share in around])
    return Estimate(share, information_of(errors[best], max(errors.values()), _MODEL_ERROR_MPS)), math.sqrt(
        errors[best]
    )


def _band_presets(run: _StudiedRun, steady: Preset) -> Iterator[Preset]:
    """For each band of the scan, a preset that nearly keeps the run's time.

    One Newton step from the band before finds its middle, in a tenth of the drives that a search from nothing takes.
    """
    middle_mps = steady.top_mps
    for band_mps in _BANDS_MPS:
        first = steady._replace(top_mps=middle_mps + band_mps / 2, resume_mps=middle_mps - band_mps / 2)
        middle_mps *= 1 + (run.driver.drive(first)[1] / run.took_s - 1) / _TIME_ELASTICITY
        yield steady._replace(top_mps=middle_mps + band_mps / 2, resume_mps=middle_mps - band_mps / 2)


def _fit_band(run: _StudiedRun, steady: Preset, rates: Preset) -> tuple[Estimate, float]:
    """With its residual, which has a minimum for each number of times that the train might motor again."""
    scanned = run.squared_errors(list(_band_presets(run, steady)))
    near_mps = math.exp(_least(np.log(_BANDS_MPS).tolist(), scanned))
    bands_mps = [share * near_mps for share in (0.88, 1.0, 1.12)]
    errors = run.squared_errors([run.driver.taking(Style(0.0, band, rates), run.took_s) for band in bands_mps])
    # If a wider band does as well, the train never motored again, or a speed limit hid the top of the band.
    # The error jumps where the train motors once more, so a steep rise says no more than a plain one.
    information = information_of(min(errors), min(errors[-1], min(errors) + _NOISE_MPS**2))
    return Estimate(_least(bands_mps, errors), information), math.sqrt(min(errors))


def _means(old: Sequence[float], new: Sequence[float], gain: float) -> tuple[float, ...]:
    return tuple(round(mean + gain * (value - mean), 4) for mean, value in zip(old, new, strict=True))


def learn_style(
    identified: MutableMapping[AtoKey, AtoParameters],
    subject: AtoKey,
    driver: Driver,
    preset: Preset | None,
    samples: Floats,
) -> None:
    """`samples` are rows of time, distance and speed, from rest to rest. `preset` is the level's own, if it has one."""
    parameters, run = identified.get(subject, AtoParameters()), _StudiedRun(driver, samples)
    shares = _fit_rates(driver, run.e, parameters.rates)
    rates = _rates(driver.course, shares)
    steady, coasted = (driver.taking(Style(share, 0.0, rates), run.took_s) for share in (0.0, 1.0))
    coasting, by_coasting_mps = _fit_coasting(run, steady, coasted)
    band_mps, by_band_mps = _fit_band(run, steady, rates)
    by_preset_mps = by_coasting_mps
    if preset:
        by_preset_mps = math.sqrt(run.squared_errors([driver.retimed(preset, run.took_s)])[0])
    residuals_mps, gain = (by_preset_mps, by_coasting_mps, by_band_mps), 1 / (parameters.studied + 1)
    if all(map(math.isfinite, (*shares, *coasting, *band_mps, *residuals_mps))):
        identified[subject] = parameters._replace(
            studied=min(parameters.studied + 1, _MEMORY_RUNS),
            rates=_means(parameters.rates, shares, gain),
            coasting=parameters.coasting.updated(coasting, gain),
            band_mps=parameters.band_mps.updated(band_mps, gain),
            residuals_mps=_means(parameters.residuals_mps, residuals_mps, gain),
        )
