"""Joins a trial's arms with its readings, and says what they show."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ato_advisor.formats.notes import MUCH, some
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.runtime.errors import refuse
from sim_harness.trial.readings import COVARIATES, ENERGY, DailyReadings
from sim_harness.trial.statistics import SPARE_DAYS, estimate, regressors

_LEAST_IN_AN_ARM = 3
_ODD = 5.0  # times the scatter


def usable(days: DailyReadings, among: Sequence[date], file: Path) -> tuple[list[date], Ints, Floats, Floats]:
    """The days that have energy and every covariate: their numbers, their energy, and their regressors."""
    kept = [
        day for day in sorted(among) if all(day in own for own in days.values.values()) and days.values[ENERGY][day] > 0
    ]
    if lost := sorted(set(among) - set(kept)):
        days.notes.warn(
            f"{len(lost)} days lack a reading or a covariate: {some(map(str, lost))}.", len(lost) > MUCH * len(among)
        )
    series = {name: np.array([own[day] for day in kept]) for name, own in days.values.items()}
    energy, weekday = series.pop(ENERGY), np.array([day.weekday() for day in kept])
    columns = regressors(weekday if days.dated else None, series, len(kept)) if kept else np.zeros((0, 1))
    if len(kept) <= columns.shape[1] + SPARE_DAYS:
        raise refuse(file, "", f"only {len(kept)} days can be used, and {columns.shape[1] + SPARE_DAYS + 1} are needed")
    return kept, np.array([day.toordinal() for day in kept]), energy, columns


def evaluate(arms: Mapping[date, bool | None], days: DailyReadings, file: Path) -> dict[str, Any]:
    if mixed := [day for day, on in arms.items() if on is None]:
        days.notes.warn(f"Left out, since both arms were in force: {some(map(str, mixed))}.")
    last = max(days.values[ENERGY], default=date.min)
    kept, numbers, energy, columns = usable(days, [d for d, on in arms.items() if on is not None and d <= last], file)
    on = np.array([bool(arms[day]) for day in kept])
    if (
        min(on.sum(), (~on).sum()) < _LEAST_IN_AN_ARM
        or np.linalg.matrix_rank(np.column_stack([on, columns])) <= columns.shape[1]
    ):
        raise refuse(file, "", f"each arm needs {_LEAST_IN_AN_ARM} days, and has to differ from the covariates")
    found = estimate(numbers, energy, on, columns)
    off_by = np.log(energy / found.expected / (1 - on * found.saving_pct / 100))
    if odd := [
        str(day)
        for day, by in zip(kept, off_by, strict=True)
        if abs(by) > _ODD * 1.5 * np.median(np.abs(off_by)) + 0.01
    ]:
        days.notes.warn(f"These days are far from the rest; if service was disrupted, take them out: {some(odd)}.")
    if last < max(arms):
        days.notes.warn(f"The readings end on {last}. Stopping a trial because it looks good overstates its saving.")
    saved_kwh = float(energy[on].mean()) * (100 / (100 - found.saving_pct) - 1)
    return {
        "format": "ato-trial-result/1",
        "saving_pct": round(found.saving_pct, 2),
        "interval_pct": [round(found.low_pct, 2), round(found.high_pct, 2)],
        "saving_kwh_a_day": round(saved_kwh, 1) if days.in_kwh else None,
        "days_on": int(on.sum()),
        "days_off": int((~on).sum()),
        "covariates": [name for name in COVARIATES if name in days.values] + ["weekends"] * days.dated,
        "scatter_pct": round(100 * found.scatter.share, 2),
        "correlation": found.scatter.carry_over,
        "notes": days.notes,
        "warnings": days.notes.warnings,
        "days": [
            {"date": str(day), "arm": "on" if arm else "off", "energy": round(own, 3), "expected_off": round(usual, 3)}
            for day, arm, own, usual in zip(kept, on.tolist(), energy.tolist(), found.expected.tolist(), strict=True)
        ],
    }
