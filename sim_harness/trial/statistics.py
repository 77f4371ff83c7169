"""The saving that a trial shows, and how long a trial has to be.

    log(energy) = effect * on + regressors @ coefficients + ARMA(1, 1) noise + random walk

The random walk is slow drift, which long blocks would otherwise pass off as a saving (the local level model). For
given noise this is generalised least squares, and the effect has Student's distribution. A short trial does not fix the
noise, so those distributions are averaged over a grid of it, weighted by the restricted likelihood (Bayesian model
averaging).
"""

import bisect
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Flags, Floats, Ints
from ato_advisor.runtime.errors import RunError
from sim_harness.trial.schedule import draw_arms

SPARE_DAYS = 6  # beyond one for each coefficient
MOST_DAYS = 730
_POWER, _CONFIDENCE = 0.8, 0.95
# The noise's correlation with the next day, and the factor by which that fades with each further one. They come from
# coefficients of autoregression and of the moving average.
_NOISES = [
    ((1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2), ar)
    for ar in (-0.3, -0.1, 0.1, 0.3, 0.5, 0.7, 0.9)
    for ma in (0.0, 0.25, 0.5)
]
_DRIFTS = np.geomspace(1e-3, 10, 9)  # the variance of the walk's daily step, over that of the noise
_DOUBTED_DRIFT = 0.09
_SCHEDULES = 20  # over which a design is averaged


class Scatter(NamedTuple):
    """Of days' energy, once the covariates are allowed for."""

    share: float = 0.04  # these two are a real metro's
    carry_over: float = 0.6  # the correlation between neighbouring days
    drift: float = 0.0  # the random walk's step in a day


class SavingEstimate(NamedTuple):
    saving_pct: float
    low_pct: float
    high_pct: float
    scatter: Scatter
    expected: Floats  # each day's energy, had it been off
    deviance: float  # to compare two readings of the same days


def _scipy() -> tuple[Any, Any]:
    try:
        from scipy import optimize, special
    except ImportError:
        raise RunError("this needs the extra `trial`: pip install '.[trial]' in the checkout") from None
    return optimize, special


def regressors(weekdays: Floats, covariates: Mapping[str, Floats], days: int) -> Floats:
    """A constant, the columns that mark some weekdays, and the covariates. Those that add nothing are left out."""
    columns = [np.ones(days), *weekdays.T]
    for name, values in covariates.items():
        if name == "temperature":  # both heating and cooling draw
            columns += [values, (values - values.mean()) ** 2]
        else:
            columns.append(np.log(values) if values.min() > 0 else values)
    kept = columns[:1]
    for column in (each for each in columns[1:] if each.std() > 1e-9):
        scaled = (column - column.mean()) / column.std()
        kept += [scaled] * bool(np.linalg.matrix_rank(np.column_stack([*kept, scaled]), 1e-6) > len(kept))
    return np.column_stack(kept)


def _covariances(day: Ints, carry_over: float, fading: float) -> tuple[Floats, Floats]:
    """Of the noise and of the random walk, each of unit size. Days may be missing."""
    lags = np.abs(np.subtract.outer(day, day))
    return np.where(lags, carry_over * fading ** (lags - 1).clip(0), 1.0), np.minimum.outer(day, day) - float(day[0])


@lru_cache(maxsize=2)
def _bases(days: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """For each noise, a basis in which both covariances are diagonal. With the precisions in it for each drift,
    and the log-determinants."""
    bases, variances, log_dets = [], [], []
    for shape in _NOISES:
        noise, walk = _covariances(np.array(days), *shape)
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        sizes, vectors = np.linalg.eigh(whiten @ walk @ whiten.T)
        bases.append(vectors.T @ whiten)
        variances.append(1 + np.outer(_DRIFTS, sizes))
        log_dets.append(np.log(variances[-1]).sum(axis=1) - 2 * np.log(np.diag(whiten)).sum())
    return np.array(bases), 1 / np.array(variances), np.ravel(log_dets)


class _Fits:
    """Generalised least squares at each point of the grid. `errors` are those of the last column's coefficient."""

    def __init__(self, day: Ints, energy: Floats, columns: Floats, least_drift: float = 0.0) -> None:
        bases, precisions, log_dets = _bases(tuple((day - day[0]).tolist()))
        self.level, (days, count) = float(np.log(energy).mean()), columns.shape
        table = bases @ np.column_stack([columns, np.log(energy) - self.level])
        products = (table[..., :, None] * table[..., None, :]).reshape(len(table), days, -1)
        gram = (precisions @ products).reshape(-1, count + 1, count + 1)
        gram[:, -1, -1] += 1e-12  # readings without any noise
        diagonal = np.diagonal(np.linalg.cholesky(gram), axis1=1, axis2=2)
        self.spare = days - count
        self.coefficients = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0]
        self._sizes = diagonal[:, -1] / math.sqrt(self.spare)
        self.errors = self._sizes / diagonal[:, -2]
        deviances = 2 * self.spare * np.log(diagonal[:, -1]) + log_dets + 2 * np.log(diagonal[:, :-1]).sum(axis=1)
        deviances[np.tile(least_drift > _DRIFTS, len(_NOISES))] = np.inf
        likelihoods = np.exp((deviances.min() - deviances) / 2)
        self.weights = likelihoods / likelihoods.sum()
        self.deviance = float(deviances.min() - 2 * np.log(likelihoods.sum()))

    @property
    def scatter(self) -> Scatter:
        carry_overs, drifts = (each.ravel() for each in np.meshgrid(np.array(_NOISES)[:, 0], _DRIFTS, indexing="ij"))
        means = (float(self.weights @ each) for each in (self._sizes, carry_overs, self._sizes * np.sqrt(drifts)))
        return Scatter(*(round(mean, digits) for mean, digits in zip(means, (4, 2, 4), strict=True)))

    def quantile(self, share: float) -> float:
        (optimize, special), likely = _scipy(), self.weights > 1e-5
        weights, effects, errors = self.weights[likely], self.coefficients[likely, -1], self.errors[likely]

        def below(effect: float) -> float:
            return float(weights @ special.stdtr(self.spare, (effect - effects) / errors) / weights.sum()) - share

        return float(optimize.brentq(below, (effects - 5 * errors).min(), (effects + 5 * errors).max(), xtol=1e-6))


def scatter_of(day: Ints, energy: Floats, columns: Floats) -> Scatter:
    return _Fits(day, energy, columns).scatter


def estimate(day: Ints, energy: Floats, on: Flags | Floats, columns: Floats) -> SavingEstimate:
    """`day` counts days, and rises. `on` is the share of each day's reading that was taken with advice."""
    # A few long blocks are misled by drift that is too slight for them to show, so the fewer the changes of arm, the
    # more of it is assumed. Without this, their intervals hold the truth only nine times in ten.
    changes = max(int(np.diff(on > 0.5).sum()), 1)
    fits = _Fits(day, energy, np.column_stack([columns, on]), min(_DOUBTED_DRIFT, 2 / changes**2))
    *others, effect = fits.weights @ fits.coefficients
    effects = effect, fits.quantile((1 + _CONFIDENCE) / 2), fits.quantile((1 - _CONFIDENCE) / 2)
    saving, low, high = (100 * (1 - math.exp(each)) for each in effects)
    expected = np.exp(columns @ others)
    expected *= math.exp(fits.level - np.mean(np.log(expected) + effect * on))
    return SavingEstimate(saving, low, high, fits.scatter, expected, fits.deviance)


def _error(days: int, scatter: Scatter, block_days: int) -> float:
    """The standard error of the effect, as a mean over schedules."""
    noise, walk = _covariances(np.arange(days), scatter.carry_over, scatter.carry_over)
    columns = np.column_stack([np.ones(days), *(draw_arms(days, seed, block_days) for seed in range(_SCHEDULES))])
    gram = columns.T @ np.linalg.solve(max(scatter.share, 1e-4) ** 2 * noise + scatter.drift**2 * walk, columns)
    precision = float(np.mean(np.diag(gram)[1:] - gram[0, 1:] ** 2 / gram[0, 0]))
    return 1 / math.sqrt(precision * (1 - SPARE_DAYS / days))  # the covariates take their share


def half_width_pct(days: int, scatter: Scatter, block_days: int) -> float:
    reach = _scipy()[1].stdtrit(days - SPARE_DAYS - 1, (1 + _CONFIDENCE) / 2)
    return float(100 * reach * _error(days, scatter, block_days))


def days_needed(saving_pct: float, scatter: Scatter, block_days: int) -> int | None:
    """For a statistical power of 80 %. None if over `MOST_DAYS`."""
    effect, pair = -math.log(1 - saving_pct / 100), 2 * block_days

    def is_enough(days: int) -> bool:
        reach = _scipy()[1].stdtrit(days - SPARE_DAYS - 1, [(1 + _CONFIDENCE) / 2, _POWER]).sum()
        return bool(reach * _error(days, scatter, block_days) <= effect)

    lengths = range(math.ceil(14 / pair) * pair, MOST_DAYS + 1, pair)
    return next(iter(lengths[bisect.bisect_left(lengths, True, key=is_enough) :]), None)
