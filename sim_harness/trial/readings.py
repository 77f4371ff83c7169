"""Reads meter readings and covariates as people save them, into one row for each service day."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

from ato_advisor.formats.cells import day_comes_first, parse_date
from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import Columns, Remedies, Table, TableOptions
from ato_advisor.formats.text import MB
from ato_advisor.railway.timetable import parse_clock
from ato_advisor.runtime.errors import refuse

MAX_BYTES, MAX_ROWS = 200 * MB, 2_000_000
ENERGY = "energy_kwh"
COVARIATES = ("train_km", "temperature", "ridership")
_HEADERS = {
    "date": ("day", "datetime", "timestamp", "date_time", "service_date", "datum", "日期"),
    "time": (),
    "meter": ("meter_id", "substation"),
    ENERGY: ("energy", "kwh", "consumption", "consumption_kwh", "reading", "reading_kwh"),
    "train_km": ("vehicle_km", "car_km", "train_miles", "car_miles"),
    "temperature": ("tavg", "temp", "temperature_c", "temperature_f", "temp_c", "temp_f", "mean_temperature"),
    "ridership": ("passengers", "boardings", "entries"),
}
_REMEDIES = Remedies("name yours with --column {name}=HEADER", "give the decimal mark with --decimal")
_COLUMNS = Columns(list(_HEADERS), (), (ENERGY, *COVARIATES), _HEADERS, _REMEDIES)
_WHOLE = 0.9  # of the usual number of a day's readings; the hour that the clocks skip is within it
_STAMP = re.compile(r"(.+?)(?:[T ]\s*(\d\d?:.*?)(Z|[+-]\d\d:?\d\d)?)?")

Series = list[tuple[datetime, float]]


@dataclass
class DailyReadings:
    values: dict[str, dict[date, float]] = field(default_factory=dict)  # by column
    dated: bool = True
    in_kwh: bool = False  # whether the file says so
    notes: Notes = field(default_factory=Notes)


def _moments(path: Path, stamps: Sequence[tuple[int, str]]) -> list[datetime]:
    """Local, whatever offset is written."""
    day_first = day_comes_first(text for _, text in stamps)
    moments = []
    for row, text in stamps:
        try:
            if not (match := _STAMP.fullmatch(text)):
                raise ValueError(f"{text[:40]!r} is not a date; write YYYY-MM-DD")
            day = datetime.combine(parse_date(match[1], day_first), datetime.min.time())
            moments.append(day + timedelta(seconds=parse_clock(match[2] or "0:00")))
        except ValueError as error:
            raise refuse(path, f"row {row}, column date", str(error)) from None
    return moments


def _used(series: Series, name: str, days: DailyReadings) -> Series:
    """A register that only rises is turned into what was used from each reading to the next."""
    steps = [(a, b - own) for (a, own), (_, b) in pairwise(series)]
    rises, falls = (sum(sign * step > 0 for _, step in steps) for sign in (1, -1))
    if len(series) < 8 or falls > 0.05 * len(steps) or rises < 0.5 * len(steps):
        return series
    days.notes.warn(f"{name} only rises, so it is read as a meter's register.", serious=False)
    spans = [(b - a).total_seconds() for (a, _), (b, _) in pairwise(series)]
    usual = median(spans)
    return [(at, step) for (at, step), span in zip(steps, spans, strict=True) if step >= 0 and span < 1.5 * usual]


def _by_day(meters: dict[str, Series], name: str, starts: timedelta, days: DailyReadings) -> dict[date, float]:
    """A day counts only if every meter has it whole."""
    totals = []
    for series in meters.values():
        series, own = sorted(set(series)), defaultdict(list)
        within_days = len({at.date() for at, _ in series}) < len({at for at, _ in series})
        if not within_days and len(dict(series)) < len(series) and name == ENERGY:
            days.notes.warn("Some dates have several readings, which are added; a column `meter` tells meters apart.")
        for at, value in _used(series, name, days) if name == ENERGY else series:
            own[(at - starts * within_days).date()].append(value)
        usual = median(map(len, own.values())) if own else 0
        totals.append({day: values for day, values in own.items() if len(values) >= _WHOLE * usual})
        if short := sorted(set(own) - set(totals[-1])):
            days.notes.warn(f"Left out for missing readings of {name}: {some(map(str, short))}.", serious=False)
    whole = set.intersection(*map(set, totals))
    if name == ENERGY or len(totals) == 1:
        return {
            day: sum(fmean(own[day]) if name == "temperature" else sum(own[day]) for own in totals) for day in whole
        }
    return {day: fmean(fmean(own[day]) if name == "temperature" else sum(own[day]) for own in totals) for day in whole}


def read_days(paths: Sequence[Path], options: TableOptions, first: date, starts_s: float) -> DailyReadings:
    """Rows without dates are days in order from `first`. A service day starts at `starts_s`."""
    days, unmet = DailyReadings(), dict(options.columns)
    for path in paths:
        with open_sheet(path, MAX_BYTES, sheet=options.sheet, remedy="say which one with --sheet") as sheet:
            table = Table(sheet, path, _COLUMNS, options, lenient=True)
            rows = [(row, values) for _, (row, values) in zip(range(MAX_ROWS + 1), table, strict=False)]
        if len(rows) > MAX_ROWS:
            raise refuse(path, "", f"more than the limit of {MAX_ROWS:,} rows")
        unmet = {name: header for name, header in unmet.items() if name not in table.index}
        if dated := bool({"date", "time"} & set(table.index)):
            stamps = [
                (row, " ".join(str(v[key]).removesuffix("T00:00:00") for key in ("date", "time") if key in v))
                for row, v in rows
            ]
            moments = _moments(path, stamps)
        else:
            moments = [datetime.combine(first + timedelta(n), datetime.min.time()) for n in range(len(rows))]
            days.notes.warn(f"{path.name} has no dates, so its rows are taken as days in order from {first}.")
        days.dated &= dated
        days.notes += [f"Columns of {path.name} that are not used: {some(table.unused)}."] * bool(table.unused)
        for name in (name for name in (ENERGY, *COVARIATES) if name in table.index):
            if name in days.values:
                raise refuse(path, "header", f"gives {name}, which an earlier file has given")
            meters: dict[str, Series] = defaultdict(list)
            for at, (row, values) in zip(moments, rows, strict=True):
                if isinstance(value := values.get(name, values.get("")), ValueError):
                    if not re.match(r"'(-+|n/?a|nan|null|#n/a)' is not", str(value), re.IGNORECASE):
                        raise refuse(path, f"row {row}, column {name}", str(value))
                elif isinstance(value, float) and math.isfinite(value):
                    meters[str(values.get("meter", ""))].append((at, value))
            if meters:
                days.values[name] = _by_day(meters, name, timedelta(seconds=starts_s), days)
            days.in_kwh |= name == ENERGY and "wh" in table.header_of(name).lower()
    if unmet or ENERGY not in days.values:
        name, header = next(iter(unmet.items()), (ENERGY, ENERGY))
        raise refuse(paths[0], "header", f"no column {header!r} with values; {_REMEDIES.column.format(name=name)}")
    return days
