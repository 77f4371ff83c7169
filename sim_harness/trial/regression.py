"""Lays out a trial's days for the regression, and estimates the saving over the load profiles that they allow."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.notes import some
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.runtime.errors import refuse
from sim_harness.trial.exposure import possible_shares
from sim_harness.trial.observations import Observations, TrialTables
from sim_harness.trial.statistics import SPARE_DAYS, SavingEstimate, estimate, regressors

_LEAST_IN_AN_ARM = 3
_CHI_SQUARED_95 = 5.99  # of two degrees of freedom, the load at night and in the morning
_LITTLE = 0.05  # of a reading, that may lie in a day whose arm is not known

Arms = Mapping[date, bool | None]


class Regression(NamedTuple):
    """The days of a regression, under one load profile."""

    days: list[date]
    shares: Floats  # of each reading, that lie in the day before, the day and the day after
    length: Floats  # of each reading, in days
    energy: Floats  # as it was read
    cost: Floats
    columns: Floats

    @property
    def numbers(self) -> Ints:
        return np.array([day.toordinal() for day in self.days])

    def exposure(self, arms: Arms) -> Floats:
        """The share of each reading that was taken with advice."""
        return _mixed(self.days, self.shares, arms.get)


def _mixed(days: Sequence[date], shares: Floats, value_on: Callable[[date], float | None]) -> Floats:
    """A neighbour without a value takes the day's own."""
    values = np.array([[value_on(day + timedelta(n)) for n in (-1, 0, 1)] for day in days], dtype=np.float64)
    return np.asarray((np.where(np.isnan(values), values[:, 1:2], values) * shares).sum(axis=1))


def _shares(tables: TrialTables, observed: Observations, days: Sequence[date]) -> list[Floats]:
    from_s, to_s, *_ = np.array([observed.energy[day] for day in days]).T
    return possible_shares(days, from_s, to_s, tables.changeover)


def usable_days(tables: TrialTables, observed: Observations, arms: Arms | None = None) -> list[date]:
    """The days that have energy and every covariate. In a trial, nearly all of the reading must have a known arm."""
    days = [day for day in observed.energy if all(day in own for own in observed.covariates.values())]
    if arms is None or not days:
        return days
    unknown = _mixed(days, _shares(tables, observed, days)[0], lambda day: arms.get(day) is None)
    return [day for day, share in zip(days, unknown.tolist(), strict=True) if share < _LITTLE and day in arms]


def samples_of(tables: TrialTables, observed: Observations, days: list[date]) -> list[Regression]:
    """One for each load profile that makes a difference, the usual one first."""
    samples, possible = [], _shares(tables, observed, days) if days else []
    # A weekend's load has another profile, so a Friday's or Monday's reading that reaches into it has its own level.
    before, _, after = np.max([np.zeros(3), *(each.mean(axis=0) for each in possible)], axis=0) > 0.01
    apart = [5, 6, *[0] * int(before), *[4] * int(after)] * (tables.energy.stamps != "none")
    weekdays = np.equal.outer([day.weekday() for day in days], apart).astype(np.float64)
    for covered in possible:
        length = covered.sum(axis=1).clip(1e-3)
        shares, (_, _, energy, _, cost) = covered / length[:, None], np.array([observed.energy[d] for d in days]).T
        covariates = {name: _mixed(days, shares, own.get) for name, own in observed.covariates.items()}
        columns = regressors(weekdays, covariates, len(days))
        samples.append(Regression(days, shares, length, energy, cost, columns))
    needed = (samples[0].columns.shape[1] if samples else 1) + SPARE_DAYS + 1
    if len(days) < needed:
        fewest_first = sorted((len(own), meter) for meter, own in observed.whole_days.items())
        counts = some(f"{meter!r} has {count}" for count, meter in fewest_first)
        meters = f". A day counts only if every meter has it whole: {counts}" * (len(observed.whole_days) > 1)
        raise refuse(tables.energy.path, "", f"only {len(days)} days can be used, and {needed} are needed{meters}")
    return samples


def fit(
    tables: TrialTables, samples: Sequence[Regression], arms: Arms, of_cost: bool = False
) -> tuple[Regression, SavingEstimate]:
    """The estimate is that of the usual load profile, unless the readings reject it. The interval is that of the
    profile likelihood: it takes in what the other profiles give, as far as the readings allow them."""
    first, fits = samples[0], []
    on = sum(bool(arms[day]) for day in first.days)
    for sample in samples:
        exposure = sample.exposure(arms)
        if np.linalg.matrix_rank(np.column_stack([exposure, sample.columns])) > sample.columns.shape[1]:
            values = (sample.cost if of_cost else sample.energy) / sample.length
            fits.append((sample, estimate(sample.numbers, values, exposure, sample.columns)))
    if min(on, len(first.days) - on) < _LEAST_IN_AN_ARM or not fits:
        cause = f"each arm needs {_LEAST_IN_AN_ARM} days, and has to differ from the covariates"
        raise refuse(tables.energy.path, "", cause)
    best = min(fits, key=lambda each: each[1].deviance)
    sample, chosen = fits[0] if fits[0][1].deviance - best[1].deviance < _CHI_SQUARED_95 else best
    ends_pct = [chosen.low_pct, chosen.high_pct]
    for _, other in fits:
        if (room := 1 - (other.deviance - best[1].deviance) / _CHI_SQUARED_95) > 0:
            ends_pct += [other.saving_pct + math.sqrt(room) * (end - other.saving_pct) for end in other[1:3]]
    return sample, chosen._replace(low_pct=min(ends_pct), high_pct=max(ends_pct), deviance=best[1].deviance)
