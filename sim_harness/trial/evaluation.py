"""Joins a trial's arms with its readings, and says what they show."""

from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.formats.notes import MUCH, some
from ato_advisor.formats.trial_files import TrialFile, format_day_start
from ato_advisor.kernels.numeric import Floats
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.meters.readings import Stamped
from sim_harness.trial.observations import Observations, TrialTables
from sim_harness.trial.regression import Arms, Regression, fit, samples_of, usable_days
from sim_harness.trial.statistics import MOST_DAYS, SavingEstimate, Scatter, scatter_of

_ODD = 5.0  # times the scatter
# In deviance, which is twice the logarithm of the odds. What settles which end of its interval a stamp marks; and
# what it counts for that a stamp has a plain meaning, or that the readings then cover just the days of the trial.
_DECISIVE, _PLAIN, _COVERS_THE_TRIAL = 6.0, 16.0, 7.0
_ENDS: tuple[Stamped, Stamped] = ("start", "end")


def check_log(path: Path, trial: TrialFile, day_starts_s: float) -> None:
    """Release c75ec9e changed arms before the day's first trip. Only the times in its log show when that was."""
    astray = [at for at, day in trial.logged if (at - timedelta(seconds=day_starts_s)).date() != day]
    if len(astray) > MUCH * len(trial.logged):
        changes = [at.time() for (_, before), (at, day) in pairwise(sorted(trial.logged)) if before < day]
        when = f"at about {median_low(changes):%H:%M}" if changes else "at another hour"
        cause = f"shows that the daemon changed arms {when}, not at {format_day_start(day_starts_s)}"
        raise refuse(path, "column time", f"{cause}; give that hour with --day-starts")


def scatter_in(tables: TrialTables, stamped: Stamped | None) -> Scatter:
    """Of the latest days of a history."""
    observed = tables.observed(tables.energy.stamped or stamped or tables.plainly_stamped or "start")
    sample = samples_of(tables, observed, usable_days(tables, observed)[-MOST_DAYS:])[0]
    return scatter_of(sample.numbers, sample.energy / sample.length, sample.columns)


def _likely_readings(tables: TrialTables, arms: Arms, stamped: Stamped | None) -> list[Observations]:
    """The likelier of the two meanings of a stamp; and then the other, unless it is ruled out."""
    if told := tables.energy.stamped or stamped:
        return [tables.observed(told)]
    both = [tables.observed(end) for end in _ENDS]
    days = [usable_days(tables, observed, arms) for observed in both]
    if plain := tables.plainly_stamped:
        scores = [_PLAIN * (end != plain) for end in _ENDS]
    else:
        scores = [_COVERS_THE_TRIAL * (len(own) < max(map(len, days))) for own in days]
    common = sorted(set(days[0]) & set(days[1]))
    try:
        deviances = [fit(tables, samples_of(tables, observed, common), arms)[1].deviance for observed in both]
    except InputError:  # too few days to compare them
        return [both[int(np.argmin(scores))]]
    totals = np.add(scores, deviances)
    return [both[i] for i in np.argsort(totals, kind="stable") if totals[i] < totals.min() + _DECISIVE]


def _note_what_is_left_out(tables: TrialTables, observed: Observations, arms: Arms, sample: Regression) -> None:
    notes, last = tables.notes, max(observed.energy)
    if mixed := [day for day, on in arms.items() if on is None]:
        notes.warn(f"Left out, since both arms were in force: {some(map(str, mixed), 20)}.")
    due = [day for day, on in arms.items() if on is not None and day <= last]
    if lost := sorted(set(due) - set(sample.days)):

        def cause(day: date) -> str:
            meters = [meter or "energy" for meter, own in observed.whole_days.items() if day not in own]
            others = [name for name, own in observed.covariates.items() if day not in own]
            return f"{day} ({some(meters + others, 3) or 'the arm of the day beside it'})"

        notes.warn(f"Left out for missing readings: {some(map(cause, lost), 20)}.", len(lost) > MUCH * len(due))
    if last < max(arms):
        text = (
            f"The last whole day of readings is {last}. Stopping a trial because it looks good overstates its saving."
        )
        notes.warn(text, serious=last + timedelta(1) < max(arms))


def _note_how_it_was_read(tables: TrialTables, observed: Observations, sample: Regression) -> None:
    zone, day = ZoneInfo(tables.changeover.timezone), sample.days[len(sample.days) // 2]
    first, last = (f"{datetime.fromtimestamp(round(at_s), zone):%Y-%m-%d %H:%M}" for at_s in observed.energy[day][:2])
    tables.notes.append(f"The energy of {day}, for example, is taken to be that from {first} to {last}, local time.")
    if (beside := 1 - float(sample.shares[:, 1].mean())) > 0.001:
        tables.notes.append(
            f"Readings do not end when the arms change, so about {beside:.0%} of each is shared with the day beside "
            "it. The interval allows for that share being uncertain."
        )


def _saved(values: Floats, exposure: Floats, found: SavingEstimate) -> list[float]:
    """On a mean day of the trial, had it been with advice: the saving and the ends of its interval."""
    without = float(np.mean(values / (1 - exposure * found.saving_pct / 100)))
    return [without * pct / 100 for pct in found[:3]]


def _money(tables: TrialTables, layouts: list[list[Regression]], arms: Arms) -> dict[str, Any] | None:
    """The same regression on each day's cost, since the saving need not fall evenly on the tariff's periods."""
    if tables.tariff is None:
        return None
    if not tables.in_kwh:
        tables.notes.warn("No saving is given in money, since the energy's header has no unit; add (kWh) or (MWh).")
        return None
    if tables.tariff.demand_per_w:
        tables.notes.append("The saving in money is that of the energy charge. The demand charge is not in it.")
    fits = (fit(tables, samples, arms, of_cost=True) for samples in layouts)
    amounts = np.round([_saved(own.cost / own.length, own.exposure(arms), found) for own, found in fits], 2)
    return {
        "saving_a_day": amounts[0, 0],
        "interval_a_day": [amounts.min(), amounts.max()],
        "currency": tables.tariff.currency,
    }


def evaluate(arms: Arms, tables: TrialTables, stamped: Stamped | None = None) -> dict[str, Any]:
    likely, notes = _likely_readings(tables, arms, stamped), tables.notes
    observed, layouts = likely[0], [samples_of(tables, each, usable_days(tables, each, arms)) for each in likely]
    (sample, found), *rivals = (fit(tables, samples, arms) for samples in layouts)
    _note_how_it_was_read(tables, observed, sample)
    _note_what_is_left_out(tables, observed, arms, sample)
    for _, other in rivals:
        if abs(other.saving_pct - found.saving_pct) > (found.high_pct - found.low_pct) / 8:
            notes.warn(
                f"The readings do not show whether a stamp marks the {observed.stamped} of its interval or the "
                f"{likely[1].stamped}, which would give {other.saving_pct:.1f} %. The interval covers both; say which "
                "with --stamps."
            )
        found = found._replace(low_pct=min(found.low_pct, other.low_pct), high_pct=max(found.high_pct, other.high_pct))
    money = _money(tables, layouts, arms)
    exposure, energy = sample.exposure(arms), sample.energy / sample.length
    off_by = np.abs(np.log(energy / found.expected / (1 - exposure * found.saving_pct / 100)))
    if odd := [str(sample.days[i]) for i in np.flatnonzero(off_by > _ODD * 1.5 * np.median(off_by) + 0.01)]:
        notes.warn(f"These days are far from the rest; if service was disrupted, take them out: {some(odd)}.")
    on = [bool(arms[day]) for day in sample.days]
    rows = zip(sample.days, on, energy.tolist(), found.expected.tolist(), strict=True)
    return {
        "format": "ato-trial-result/1",
        "saving_pct": round(found.saving_pct, 2),
        "interval_pct": [round(found.low_pct, 2), round(found.high_pct, 2)],
        "saving_kwh_a_day": round(_saved(energy, exposure, found)[0], 1) if tables.in_kwh else None,
        "money": money,
        "days_on": sum(on),
        "days_off": len(on) - sum(on),
        "day_starts": format_day_start(tables.changeover.clock_s),
        "covariates": [*observed.covariates] + ["weekends"] * (tables.energy.stamps != "none"),
        "scatter_pct": round(100 * found.scatter.share, 2),
        "correlation": found.scatter.carry_over,
        "notes": notes,
        "warnings": notes.warnings,
        "days": [
            {"date": str(day), "arm": "on" if arm else "off", "energy": round(own, 3), "expected_off": round(usual, 3)}
            for day, arm, own, usual in rows
        ],
    }
