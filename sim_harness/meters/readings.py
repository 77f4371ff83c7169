"""Reads a table of meter readings as people save it, into a series for each column and meter."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import TOTALS, WHOLE_ROW, Columns, Remedies, Table, TableOptions
from ato_advisor.formats.text import MB
from ato_advisor.kernels.numeric import Floats
from ato_advisor.runtime.errors import refuse
from sim_harness.meters.stamps import StampContext, Stamps, read_stamps

MAX_BYTES, MAX_ROWS = 200 * MB, 2_000_000
ENERGY = "energy_kwh"
REMEDIES = Remedies("name yours with --column {name}=HEADER", "give the decimal mark with --decimal")
ENERGY_HEADERS = (
    *("energy", "kwh", "consumption", "consumption_kwh", "reading", "reading_kwh"),
    *("register", "register_kwh", "meter_reading", "meter_reading_kwh"),
)
_TIMES = {
    "date": ("day", "datetime", "timestamp", "date_time", "service_date", "datum", "日期"),
    "time": ("time_s", "uhrzeit", "时间"),
    "start": ("from", "start_time", "interval_start", "period_start", "interval_beginning", "von"),
    "end": ("to", "end_time", "interval_end", "period_end", "interval_ending", "period_ending", "hour_ending", "bis"),
}
_HEADERS = {name: (*own, *(f"{each}_utc" for each in (name, *own))) for name, own in _TIMES.items()}
_HEADERS["meter"] = ("meter_id", "substation", "substation_id")
_NO_VALUE = re.compile(r"'(-+|n/?a|nan|null|#n/a)' is not", re.IGNORECASE)

Stamped = Literal["start", "end"]
_Rows = Sequence[tuple[int, Mapping[str, object]]]


class Series(NamedTuple):
    """Readings in time order, with one value for each time. A value that is in doubt is NaN."""

    time_s: Floats
    values: Floats
    ends_s: Floats | None  # where the table has both ends of each interval


class Readings(NamedTuple):
    path: Path
    series: dict[str, dict[str, Series]]  # by column and meter
    headers: dict[str, str]  # the table's own, by our name
    stamps: Literal["none", "dates", "times"]  # rows without any are days in order
    stamped: Stamped | None  # where the header says


def meter_key(name: str) -> str:
    return " ".join(name.casefold().split())


def _meters(rows: _Rows, notes: Notes) -> list[str]:
    """Returns each row's meter. Names that differ only in case or spaces are taken as one meter."""
    names, spellings = [str(cells.get("meter", "")) for _, cells in rows], defaultdict(list)
    for name, _ in Counter(names).most_common():
        spellings[meter_key(name)].append(name)
    for own in (own for own in spellings.values() if own[1:]):
        notes.warn(f"{' and '.join(map(repr, own))} are taken to be one meter.", serious=False)
    return [spellings[meter_key(name)][0] for name in names]


def _stamps(path: Path, table: Table, rows: _Rows, column: str, context: StampContext) -> Stamps:
    def text_of(cells: Mapping[str, object]) -> str:
        own, day = str(cells.get(column, "")), str(cells.get("date", "")).removesuffix("T00:00:00")
        return f"{day} {own}".strip() if column != "date" and re.match(r"\d\d?:|$", own) else own

    texts = [(row, text_of(cells)) for row, cells in rows]
    if path.suffix.lower() == ".xlsx" and all(text.endswith("T00:00:00") for _, text in texts):
        texts = [(row, text.removesuffix("T00:00:00")) for row, text in texts]  # a workbook's dates all have a time
    in_utc = any("utc" in table.header_of(name).lower() for name in (column, "date") if name in table.index)
    return read_stamps(path, column, texts, context, in_utc)


def _values(path: Path, rows: _Rows, name: str) -> Floats:
    values = np.full(len(rows), np.nan)
    for i, (row, cells) in enumerate(rows):
        value = cells.get(WHOLE_ROW, cells.get(name))
        if isinstance(value, ValueError) and not _NO_VALUE.match(str(value)):
            raise refuse(path, f"row {row}, column {name}", str(value))
        values[i] = value if isinstance(value, float) and math.isfinite(value) else np.nan
    return values


def _series(stamps: Stamps, ends_s: Floats | None, values: Floats, own: Sequence[int]) -> tuple[Series, bool]:
    """Returns the series of the rows `own`, and whether a time usually has several values, which are then added."""
    rows = np.array(own)[np.lexsort((values[own], stamps.time_s[own]))]
    time_s = stamps.time_s[rows]
    # In the hour that the clocks repeat, the later half of the rows with one stamp are of its second pass.
    first, after = np.searchsorted(time_s, time_s), np.searchsorted(time_s, time_s, "right")
    time_s = np.where(np.arange(len(rows)) >= (first + after) / 2, stamps.again_s[rows], time_s)
    pairs, kept = np.unique(np.column_stack([time_s, values[rows]]), axis=0, return_index=True)  # exports overlap
    times_s, starts, counts = np.unique(pairs[:, 0], return_index=True, return_counts=True)
    usual = np.bincount(counts).argmax()
    totals = np.where(counts == usual, np.add.reduceat(pairs[:, 1], starts), np.nan)
    return Series(times_s, totals, None if ends_s is None else ends_s[rows[kept[starts]]]), bool(usual > 1)


def read_readings(
    path: Path, columns: Mapping[str, Sequence[str]], options: TableOptions, context: StampContext, notes: Notes
) -> Readings:
    """Reads the table. `columns` are the numeric columns that it may have, each with its alternative headers."""
    headers = {**_HEADERS, **columns}
    with open_sheet(path, MAX_BYTES, sheet=options.sheet, remedy="say which one with --sheet") as sheet:
        table = Table(sheet, path, Columns(list(headers), (), list(columns), headers, REMEDIES), options, lenient=True)
        rows = list(islice(table, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise refuse(path, "", f"more than the limit of {MAX_ROWS:,} rows")
    rows = [(row, cells) for row, cells in rows if meter_key(str(cells.get("meter", ""))) not in TOTALS]
    notes += [f"Columns of {path.name} that are not used: {some(table.unused)}."] * bool(table.unused)
    meters, ends_s = _meters(rows, notes), None
    if column := next((name for name in ("start", "end", "time", "date") if name in table.index), None):
        stamps = _stamps(path, table, rows, column, context)
        if column == "start" and "end" in table.index and not stamps.dates_only:
            ends_s = _stamps(path, table, rows, "end", context).time_s
    else:
        numbers = defaultdict[str, int](int)
        texts = []
        for (row, _), meter in zip(rows, meters, strict=True):
            texts.append((row, str(context.first_day + timedelta(numbers[meter]))))
            numbers[meter] += 1
        stamps = read_stamps(path, "date", texts, context, False)
    series: dict[str, dict[str, Series]] = defaultdict(dict)
    for name in (name for name in columns if name in table.index):
        values, by_meter = _values(path, rows, name), defaultdict(list)
        for i in np.flatnonzero(np.isfinite(values)).tolist():
            by_meter[meters[i]].append(i)
        for meter, own in by_meter.items():
            series[name][meter], added = _series(stamps, ends_s, values, own)
            if added and name == ENERGY:
                notes.warn("Each time has several readings, which are added; a column `meter` tells meters apart.")
    return Readings(
        path,
        dict(series),
        {name: table.header_of(name) for name in table.index},
        "none" if column is None else "dates" if stamps.dates_only else "times",
        "start" if column == "start" else "end" if column == "end" and not stamps.dates_only else None,
    )
