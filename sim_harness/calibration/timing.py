"""The offset between a logger's power and speed channels.

Cross-correlation finds it to half a second, and Gauss-Newton steps on the energy balance of motoring refine it.
Braking is not used, since the line may not have taken its power. A power that is sampled at the row's instant, and not
averaged until the next row, comes out as half a row late.
"""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.train import Train
from sim_harness.calibration.figures import LEAST_STRETCHES, Bootstrap
from sim_harness.calibration.motoring import BRAKING_MPS2, specific_force_mps2
from sim_harness.calibration.steps import Steps

_COARSE_S = np.arange(-15, 15.1, 0.5)
_STRETCH_S, _ITERATIONS = 4.0, 5
_NEGLIGIBLE_S, _MOST_ROUNDED_S = 0.02, 0.08
_BLUR = 0.07  # of a row: the error of an offset of half a row, at which the power's jumps are most blurred
_OWN_LOGGER = 0.5  # a train gets an offset of its own if that cuts its misfit to this


class Offset(NamedTuple):
    """The time by which the power is logged later than the speed."""

    seconds: float
    half_width_s: float
    by_train_s: Floats


class _PowerChannel:
    """The meter's running total, along one axis of time on which the trains follow each other."""

    def __init__(self, steps: Steps) -> None:
        self.steps, since_s = steps, steps.time_s - steps.time_s.min()
        self.from_s = since_s + steps.train * (since_s.max() + 1e3)
        self._knots_s = np.column_stack([self.from_s, self.from_s + steps.step_s]).ravel()
        self._total_j, self._logged_s = (
            np.repeat(np.cumsum([0.0, *own]), 2)[1:-1] for own in (steps.drawn_j, steps.step_s)
        )

    def drawn_j(self, late_s: Floats | float) -> Floats:
        """Returns each step's energy for a power that is logged `late_s` late. It is NaN where the log has a gap."""
        ends_s = np.array([self.from_s, self.from_s + self.steps.step_s]) + late_s
        drawn_j, logged_s = (
            np.diff(np.interp(ends_s, self._knots_s, own), axis=0)[0] for own in (self._total_j, self._logged_s)
        )
        return np.where(logged_s > self.steps.step_s - 1e-3, drawn_j, np.nan)

    def highest_v(self, late_s: Floats) -> Floats:
        ends_s = np.array([self.from_s + _NEGLIGIBLE_S, self.from_s + self.steps.step_s - _NEGLIGIBLE_S]) + late_s
        return np.asarray(self.steps.voltage_v[(np.searchsorted(self.from_s, ends_s) - 1).clip(0)].max(axis=0))


def shifted(steps: Steps, offset: Offset) -> Steps:
    """Returns the steps with the power and the voltage that belong to each one's motion."""
    channel, late_s = _PowerChannel(steps), offset.by_train_s[steps.train]
    moved = steps._replace(drawn_j=channel.drawn_j(late_s), voltage_v=channel.highest_v(late_s))
    return moved.only(np.isfinite(moved.drawn_j))


def _coarse_s(channel: _PowerChannel, work_j: Floats) -> tuple[float, Floats]:
    """Returns the coarse offset of the fleet, and that of each train which clearly differs.

    The other trains get NaN.
    """
    steps, sums = channel.steps, []
    needed_j = steps.smoothed(work_j).clip(0) * steps.usual
    for late_s in _COARSE_S.tolist():
        drawn_j = steps.smoothed(np.nan_to_num(channel.drawn_j(late_s))).clip(0) * steps.usual
        sums.append([np.bincount(steps.train, each) + 1.0 for each in (needed_j * drawn_j, needed_j**2, drawn_j**2)])
    across, needed, drawn = np.swapaxes(sums, 0, 1)
    misfit = needed - across**2 / drawn  # by offset and train
    common = int(misfit.sum(axis=1).argmin())
    differs = misfit.min(axis=0) < _OWN_LOGGER * misfit[common] - 0.01 * needed[0]
    return float(_COARSE_S[common]), np.where(differs, _COARSE_S[misfit.argmin(axis=0)], np.nan)


def fit_offset(steps: Steps, train: Train) -> Offset:
    channel, bootstrap = _PowerChannel(steps), Bootstrap(steps)
    common_s, own_s = _coarse_s(channel, steps.gained_j + steps.davis @ train.davis)
    differs, half_width_s = np.isfinite(own_s), 0.25
    by_train_s = np.where(differs, own_s, common_s)
    unbraked = steps.inside(specific_force_mps2(steps, np.array(train.davis)) > -BRAKING_MPS2)
    wanted = unbraked & steps.usual & (steps.speed_mps > 0)
    for _ in range(_ITERATIONS):
        early_j, drawn_j, late_j = (channel.drawn_j(by_train_s[steps.train] + by_s) for by_s in (-0.05, 0.0, 0.05))
        sums = bootstrap.stretches(wanted & np.isfinite(early_j + late_j) & steps.inside(~(drawn_j < -1e5)), _STRETCH_S)
        if sums.number < LEAST_STRETCHES:
            break
        # gained = efficiency * (drawn + its rate * the correction - auxiliaries * time) - resistance
        each = (drawn_j, (late_j - early_j) / 0.1, steps.step_s, *steps.davis[:, ::2].T)
        terms, gained_j = np.column_stack([sums.total(column) for column in each]), sums.total(steps.gained_j)
        terms, weights = terms / np.abs(terms[:, [0, 0, 2, 3, 4]]).mean(axis=0).clip(1e-9), np.ones(sums.number)
        for _ in range(8):  # Cauchy's loss, by reweighting
            solution = np.linalg.lstsq(terms * weights[:, None] ** 0.5, gained_j * weights**0.5, rcond=None)[0]
            misfit_j = gained_j - terms @ solution
            weights = 1 / (1 + (misfit_j / (4 * np.median(np.abs(misfit_j)) + 1.0)) ** 2)
        if solution[0] <= 0:
            break
        rate = solution[0] * terms[:, 1]
        score, information = weights * rate * (misfit_j + solution[1] * terms[:, 1]), weights * rate**2
        owner = (
            (sums.total(steps.train.astype(np.float64)) / sums.total(np.ones(len(drawn_j)))).round().astype(np.int64)
        )
        own_step_s = np.bincount(owner, score, len(own_s)) / (np.bincount(owner, information, len(own_s)) + 1.0)
        step_s = float(score @ ~differs[owner] / (information @ ~differs[owner] + 1.0))
        by_train_s = by_train_s + np.where(differs, own_step_s, step_s).clip(-0.5, 0.5)
        half_width_s = bootstrap.half_width(sums.counts @ (weights * rate * misfit_j) / information.sum())
    # A fractional offset mixes each reading with its neighbour, which may be censored, so it is used only if clear.
    plain = np.abs(by_train_s - by_train_s.round()) > min(_NEGLIGIBLE_S + 1.5 * half_width_s, _MOST_ROUNDED_S)
    half_width_s = math.hypot(half_width_s, float(np.median((by_train_s - by_train_s.round()) * ~plain)))
    by_train_s = np.where(plain, by_train_s, by_train_s.round())
    row_s, rows = float(np.median(steps.step_s)), float(np.median(by_train_s) / np.median(steps.step_s))
    half_width_s = math.hypot(half_width_s, _BLUR * row_s * 2 * abs(rows - round(rows)))
    return Offset(round(float(np.median(by_train_s)), 2) + 0.0, half_width_s, by_train_s)
