"""The saving that a trial shows, and how long a trial has to be.

The logarithm of a day's energy is regressed on its arm and the covariates. What is left of one day carries over into
the next, as a first-order autoregression, and generalised least squares allows for that.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Flags, Floats, Ints
from ato_advisor.runtime.errors import RunError
from sim_harness.trial.schedule import draw_arms

SPARE_DAYS = 6  # beyond one for each coefficient
MOST_DAYS = 730
_POWER, _CONFIDENCE = 0.8, 0.95
_CARRY_OVERS = np.linspace(-0.5, 0.95, 30)


class Scatter(NamedTuple):
    """Of days' energy, once the covariates are allowed for."""

    share: float = 0.04  # these two are a real metro's
    carry_over: float = 0.6  # the correlation between neighbouring days


class SavingEstimate(NamedTuple):
    saving_pct: float
    low_pct: float
    high_pct: float
    scatter: Scatter
    expected: Floats  # each day's energy, had it been off


def _library() -> tuple[Any, Any]:
    try:
        from scipy import stats
        from statsmodels.regression import linear_model
    except ImportError:
        raise RunError("this needs the extra `trial`: pip install '.[trial]' in the checkout") from None
    return linear_model, stats


def regressors(weekday: Ints | None, covariates: Mapping[str, Floats], days: int) -> Floats:
    """A constant, Saturdays and Sundays, and the covariates. Those that add nothing are left out."""
    columns = [np.ones(days), *(() if weekday is None else (weekday == 5, weekday == 6))]
    for name, values in covariates.items():
        if name == "temperature":  # both heating and cooling draw
            columns += [values, (values - values.mean()) ** 2]
        else:
            columns.append(np.log(values) if values.min() > 0 else values)
    kept = columns[:1]
    for column in (each.astype(np.float64) for each in columns[1:] if each.std() > 0):
        scaled = (column - column.mean()) / column.std()
        kept += [scaled] * bool(np.linalg.matrix_rank(np.column_stack([*kept, scaled]), 1e-6) > len(kept))
    return np.column_stack(kept)


def _whitened(day: Ints, table: Floats, carry_over: float) -> tuple[Floats, float]:
    """Rows whose errors are independent, though days be missing; and the log-determinant of the correlations."""
    kept = np.append(0.0, carry_over ** np.diff(day))
    fresh = 1 - kept**2
    return (table - kept[:, None] * np.roll(table, 1, axis=0)) / np.sqrt(fresh)[:, None], float(np.log(fresh).sum())


def _fit(day: Ints, energy: Floats, columns: Floats) -> tuple[Any, Scatter]:
    """At the carry-over of the greatest restricted likelihood, which short trials do not bias."""
    table, spare = np.column_stack([np.log(energy), columns]), len(day) - columns.shape[1]

    def deviance(carry_over: float) -> float:
        white, log_det = _whitened(day, table, carry_over)
        diagonal = np.log(np.diag(np.linalg.qr(np.roll(white, -1, axis=1), mode="r")) ** 2 + 1e-300)
        return float(spare * diagonal[-1] + log_det + diagonal[:-1].sum())

    carry_over = min(_CARRY_OVERS.tolist(), key=deviance)
    white = _whitened(day, table, carry_over)[0]
    fitted = _library()[0].OLS(white[:, 0], white[:, 1:]).fit()
    return fitted, Scatter(round(math.sqrt(fitted.scale), 4), round(carry_over, 2))


def scatter_of(day: Ints, energy: Floats, columns: Floats) -> Scatter:
    return _fit(day, energy, columns)[1]


def estimate(day: Ints, energy: Floats, on: Flags, columns: Floats) -> SavingEstimate:
    """`day` counts days, and rises."""
    fitted, scatter = _fit(day, energy, np.column_stack([on, columns]))
    effects = fitted.params[0], *fitted.conf_int(1 - _CONFIDENCE)[0][::-1]
    saving, low, high = (100 * (1 - math.exp(effect)) for effect in effects)
    return SavingEstimate(saving, low, high, scatter, np.exp(columns @ fitted.params[1:]))


def _error(days: int, scatter: Scatter, block_days: int) -> float:
    """The standard error of the effect, as a mean over schedules."""
    precisions = []
    for seed in range(20):
        white = _whitened(
            np.arange(days), np.column_stack([draw_arms(days, seed, block_days), np.ones(days)]), scatter.carry_over
        )[0]
        precisions.append(1 / np.linalg.inv(white.T @ white)[0, 0])
    return scatter.share / math.sqrt(np.mean(precisions) * (1 - SPARE_DAYS / days))  # the covariates take their share


def half_width_pct(days: int, scatter: Scatter, block_days: int) -> float:
    return float(
        100 * _library()[1].t.ppf((1 + _CONFIDENCE) / 2, days - SPARE_DAYS - 1) * _error(days, scatter, block_days)
    )


def days_needed(saving_pct: float, scatter: Scatter, block_days: int) -> int | None:
    """For the interval to leave out zero four times in five. None if over `MOST_DAYS`."""
    student, effect, pair = _library()[1].t, -math.log(1 - saving_pct / 100), 2 * block_days
    for days in range(math.ceil(14 / pair) * pair, MOST_DAYS + 1, pair):
        reach = student.ppf([(1 + _CONFIDENCE) / 2, _POWER], days - SPARE_DAYS - 1).sum()
        if reach * _error(days, scatter, block_days) <= effect:
            return days
    return None
