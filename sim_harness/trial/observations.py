"""A trial's tables of energy and covariates, as one row for each service day."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.tables import TableOptions
from ato_advisor.formats.trial_files import Changeover
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.railway.tariff import Tariff
from ato_advisor.railway.timetable import DAY_S, format_clock, midnight_s
from ato_advisor.runtime.errors import refuse
from sim_harness.meters.intervals import (
    LATE,
    LEAST_TO_SHOW_A_REGISTER,
    Intervals,
    only_rises,
    periods_of,
    rises_of,
    usual_step_s,
)
from sim_harness.meters.readings import ENERGY, ENERGY_HEADERS, REMEDIES, Readings, Series, Stamped, read_readings
from sim_harness.meters.stamps import StampContext
from sim_harness.trial.days import MeteredDay, TrialCalendar, metered_days
from sim_harness.trial.exposure import load_profile

_COVARIATES = {
    "train_km": ("vehicle_km", "car_km", "train_miles", "car_miles"),
    "temperature": ("tavg", "temp", "temperature_c", "temperature_f", "temp_c", "temp_f", "mean_temperature"),
    "ridership": ("passengers", "boardings", "entries"),
}
_LATE_EVENING_S = 21 * 3600


class Observations(NamedTuple):
    """What the tables say, if their stamps mark that end of each interval."""

    stamped: Stamped
    energy: dict[date, MeteredDay]  # of all meters, on the days that each has whole
    covariates: dict[str, dict[date, float]]
    whole_days: dict[str, Collection[date]]  # by meter


def _is_register(series: Series) -> bool:
    return len(series.values) >= LEAST_TO_SHOW_A_REGISTER and only_rises(series)


def _mean_prices(tariff: Tariff, timezone: str, from_s: Floats, to_s: Floats) -> Floats:
    """The price of a kWh in each interval, with its minutes weighted by the usual load profile."""
    midnight = Changeover(timezone, 0.0)
    first, last = midnight.day_at(from_s.min()), midnight.day_at(to_s.max())
    days = [first + timedelta(later) for later in range((last - first).days + 1)]
    clock_s, load = np.arange(0.0, DAY_S, 60), np.tile(load_profile(), len(days))
    prices = np.concatenate([tariff.on(day).prices_per_j(clock_s + 30) for day in days])
    edges_s = np.append(
        np.concatenate([midnight_s(day, timezone) + clock_s for day in days]), midnight_s(last, timezone) + DAY_S
    )
    edges_s = np.maximum.accumulate(edges_s)  # two days overlap where the clocks go forward
    money, energy = (
        np.diff(np.interp([from_s, to_s], edges_s, np.cumsum([0.0, *each])), axis=0)[0]
        for each in (load * prices, load)
    )
    return np.asarray(J_PER_KWH * money / np.maximum(energy, 1e-9))


def _added(parts: Sequence[MeteredDay]) -> MeteredDay:
    """Meters may be read at different times, so their times are weighted by their energy."""
    from_s, to_s, total, mean, cost = np.array(parts).T
    weights = np.abs(total) + 1e-9
    first_s, last_s = np.average([from_s, to_s], 1, weights).tolist()
    return MeteredDay(first_s, last_s, total.sum(), mean.sum(), cost.sum())


@dataclass
class TrialTables:
    sources: dict[str, Readings]  # by column
    changeover: Changeover
    notes: Notes
    tariff: Tariff | None = None

    @property
    def energy(self) -> Readings:
        return self.sources[ENERGY]

    @property
    def in_kwh(self) -> bool:
        return "wh" in self.energy.headers[ENERGY].lower()

    def clocks_s(self, time_s: Floats) -> Floats:
        return TrialCalendar(self.changeover, time_s[0], time_s[-1]).clock_s(time_s)

    @property
    def plainly_stamped(self) -> Stamped | None:
        """A date names its own day; a day's reading at 23:59 is of the day that is ending; and an export of shorter
        intervals is of whole days."""
        series = next(iter(self.energy.series[ENERGY].values()))
        if self.energy.stamps != "times":
            return None if _is_register(series) and self.energy.stamps == "dates" else "start"
        clocks_s = self.clocks_s(series.time_s)
        if usual_step_s(series) > DAY_S / LATE:
            return "end" if np.median(clocks_s) >= _LATE_EVENING_S else None
        opens, closes = np.isin(clocks_s[[0, -1]], (0.0, self.changeover.clock_s)).tolist()
        return None if opens == closes else "start" if opens else "end"

    def _energy_intervals(self, series: Series, stamped: Stamped) -> Intervals:
        if not _is_register(series):
            return periods_of(series, stamped)
        if self.energy.stamps != "times" and stamped == "end":  # read as the day that is named ends
            ends_s = [self.changeover.start_s(self.changeover.day_at(s + LATE * DAY_S)) for s in series.time_s.tolist()]
            series = series._replace(time_s=np.array(ends_s))
        return rises_of(series)

    def _covariate(self, name: str, stamped: Stamped) -> dict[date, float]:
        """By day. A table with several meters repeats the covariate for each of them."""
        source, meters = self.sources[name], []
        for series in source.series[name].values():
            own = source.stamped or (stamped if source is self.energy and source.stamps == "times" else "start")
            if source is not self.energy and usual_step_s(series) > DAY_S / LATE:  # a date, whatever its time of day
                starts_s = series.time_s - self.clocks_s(series.time_s) + self.changeover.clock_s
                series, own = series._replace(time_s=starts_s, ends_s=None), "start"
            meters.append(metered_days(periods_of(series, own), self.changeover, is_energy=False))
        return {
            day: fmean(own[day].mean if name == "temperature" else own[day].total for own in meters)
            for day in set.intersection(*map(set, meters))
        }

    def observed(self, stamped: Stamped) -> Observations:
        prices = partial(_mean_prices, self.tariff, self.changeover.timezone) if self.tariff else None
        meters = {
            meter: metered_days(self._energy_intervals(series, stamped), self.changeover, True, prices)
            for meter, series in self.energy.series[ENERGY].items()
        }
        whole = sorted(set.intersection(*map(set, meters.values())))
        return Observations(
            stamped,
            {day: total for day in whole if (total := _added([own[day] for own in meters.values()])).total > 0},
            {name: self._covariate(name, stamped) for name in _COVARIATES if name in self.sources},
            {meter: own.keys() for meter, own in meters.items()},
        )

    def check_energy(self, zone_is_told: bool) -> None:
        path, meters = self.energy.path, self.energy.series[ENERGY]
        if registers := [meter or ENERGY for meter, series in meters.items() if _is_register(series)]:
            self.notes.warn(f"Read as a meter's register, since it only rises: {some(registers)}.", serious=False)
        series = max(meters.values(), key=lambda each: len(each.values))
        if (step_s := usual_step_s(series)) > LATE * DAY_S:
            raise refuse(path, "", f"its readings are {step_s / DAY_S:.0f} days apart; a trial needs one each day")
        from_s, to_s, used = self._energy_intervals(series, "start")
        if step_s > 3600 or zone_is_told or not len(used):
            return
        hours = (self.clocks_s((from_s + to_s) / 2) // 3600).astype(np.int64)
        by_hour = np.bincount(hours, used, 24)
        quiet = int((by_hour + np.roll(by_hour, 1) + np.roll(by_hour, -1)).argmin())
        if by_hour[1:4].mean() > max(2 * by_hour[quiet], 0.7 * by_hour.mean()):
            cause = f"its load is least at about {format_clock(3600 * quiet)[:5]} and high at night"
            raise refuse(path, "", f"{cause}, so its times do not seem to be local; give --readings-timezone")


def read_tables(
    paths: Sequence[Path], options: TableOptions, context: StampContext, tariff: Tariff | None = None
) -> TrialTables:
    sources: dict[str, Readings] = {}
    notes, unmet = Notes(), dict(options.columns)
    for path in paths:
        readings = read_readings(path, {ENERGY: ENERGY_HEADERS, **_COVARIATES}, options, context, notes)
        unmet = {name: header for name, header in unmet.items() if name not in readings.headers}
        if readings.stamps == "none":
            notes.warn(f"{path.name} has no dates, so its rows are taken as days in order from {context.first_day}.")
        if again := sorted(sources.keys() & readings.series.keys()):
            raise refuse(path, "header", f"gives {again[0]}, which an earlier file has given")
        sources |= dict.fromkeys(readings.series, readings)
    if unmet or ENERGY not in sources:
        name, header = next(iter(unmet.items()), (ENERGY, ENERGY))
        raise refuse(paths[0], "header", f"no column {header!r} with values; {REMEDIES.column.format(name=name)}")
    tables = TrialTables(sources, Changeover(context.timezone or "UTC", context.day_starts_s), notes, tariff)
    tables.check_energy(context.written_in is not None)
    return tables
