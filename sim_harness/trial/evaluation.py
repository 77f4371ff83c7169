"""Joins a trial's arms (advice on or off, day by day) with its meter readings, and estimates the saving."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.formats.notes import MUCH, some
from ato_advisor.formats.trial_files import ARM_NAMES, TrialFile, format_day_start
from ato_advisor.kernels.numeric import Floats
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.meters.readings import Stamped
from sim_harness.trial.observations import Observations, TrialTables
from sim_harness.trial.regression import Arms, Regression, fit, samples_of, usable_days
from sim_harness.trial.statistics import MOST_DAYS, SavingEstimate, Scatter, scatter_of

_ODD = 5.0  # times the scatter
# These three are in deviance, which is twice the logarithm of the odds. They decide whether a time stamp marks the
# start or the end of its interval: the difference that settles it, the weight of a stamp's plain meaning, and the
# weight of the readings then covering exactly the days of the trial.
_DECISIVE, _PLAIN, _COVERS_THE_TRIAL = 6.0, 16.0, 7.0
_NOT_YET_READ = "the readings end before the day does"
_ENDS: tuple[Stamped, Stamped] = ("start", "end")


def check_log(path: Path, trial: TrialFile, day_starts_s: float) -> None:
    """An older daemon changed arms before the day's first trip. Only the times in its log show when that was."""
    astray = [at for at, day in trial.logged if (at - timedelta(seconds=day_starts_s)).date() != day]
    if len(astray) > MUCH * len(trial.logged):
        changes = [at.time() for (_, before), (at, day) in pairwise(sorted(trial.logged)) if before < day]
        when = f"at about {median_low(changes):%H:%M}" if changes else "at another hour"
        cause = f"shows that the daemon changed arms {when}, not at {format_day_start(day_starts_s)}"
        raise refuse(path, "column time", f"{cause}; give that hour with --day-starts")


def scatter_in(tables: TrialTables, stamped: Stamped | None) -> Scatter:
    """The day-to-day scatter of the latest days of past readings."""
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


def _reason(day: date, observed: Observations, arms: Arms) -> str:
    """Why a day of the trial cannot be used."""
    if day not in arms:
        return "the schedule or the daemon's log has no row for the day"
    if arms[day] is None:
        return "advice was both on and off during the day"
    if day > max(observed.energy):
        return _NOT_YET_READ
    meters = [meter or "energy" for meter, own in observed.whole_days.items() if day not in own]
    if missing := meters + [name for name, own in observed.covariates.items() if day not in own]:
        return f"readings are missing for {', '.join(missing)}"
    if day not in observed.energy:
        return "the meters show no energy for the day"
    return "its reading reaches into a neighbouring day whose arm is not known"


def _days_left_out(observed: Observations, arms: Arms, sample: Regression) -> list[dict[str, Any]]:
    """Every date from the trial's first to its last that was not used."""
    dates = {min(arms) + timedelta(n) for n in range((max(arms) - min(arms)).days + 1)}
    return [
        {"date": str(day), "arm": arm, "reason": _reason(day, observed, arms)}
        for day in sorted(dates - set(sample.days))
        for arm in [None if day not in arms else "both" if arms[day] is None else ARM_NAMES[bool(arms[day])]]
    ]


def _note_what_is_left_out(
    tables: TrialTables, observed: Observations, arms: Arms, left_out: list[dict[str, Any]]
) -> None:
    notes, last, by_reason = tables.notes, max(observed.energy), defaultdict(list)
    lost = [day for day in left_out if day["reason"] != _NOT_YET_READ]
    for day in lost:
        by_reason[day["reason"]].append(day)
    is_much = len(lost) > MUCH * ((min(last, max(arms)) - min(arms)).days + 1)
    for reason, days in by_reason.items():
        # A day with both arms, or with none, points to a fault of the daemon, so even one is a warning.
        serious = is_much or days[0]["arm"] in ("both", None)
        notes.warn(f"Left out, because {reason}: {', '.join(day['date'] for day in days)}.", serious)
    if last < max(arms):
        text = (
            f"The last whole day of readings is {last}. Stopping a trial because it looks good overstates its saving."
        )
        notes.warn(text, serious=last + timedelta(1) < max(arms))
    if later := [day for day in observed.energy if day > max(arms)]:
        notes.append(
            f"The schedule or the daemon's log ends on {max(arms)}, so the readings from {later[0]} to {last} are "
            "not used."
        )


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
    """The saving on a mean day of the trial, and the two ends of its interval."""
    without = float(np.mean(values / (1 - exposure * found.saving_pct / 100)))
    return [without * pct / 100 for pct in found[:3]]


def _money(tables: TrialTables, layouts: list[list[Regression]], arms: Arms) -> dict[str, Any] | None:
    """The same regression on each day's cost, since the saving need not fall evenly on the tariff's periods."""
    if tables.tariff is None:
        return None
    if not tables.in_kwh:
        tables.notes.warn("No saving is given in money, since the energy's header has no unit; add (kWh) or (MWh).")
        return None
    if tables.tariff.charges:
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
    left_out = _days_left_out(observed, arms, sample)
    _note_what_is_left_out(tables, observed, arms, left_out)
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
        "days_left_out": left_out,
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
