"""Replaces the tables that a line file names with their rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.ato_schema import PRESET_COLUMNS
from ato_advisor.formats.line.schema import TableFile
from ato_advisor.formats.other_formats import refuse_other_formats
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import Columns, Remedies, Table
from ato_advisor.formats.text import MAX_DOCUMENT_BYTES
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.runtime.errors import Fault, InputError, refuse

MAX_ROWS = 200_000
_REMEDIES = Remedies("name yours with columns: {{{name}: its header}}", 'give the decimal mark: decimal: "," or "."')
# Each is also found with any other unit of its kind.
_ALIASES = {
    "kmh": ("limit_kmh", "speed_kmh", "speed_limit_kmh"),
    "permille": ("gradient_permille", "grade_permille", "slope_permille"),
    "position_m": ("chainage_m",),
}


def _numbers(*names: str, optional: tuple[str, ...]) -> Columns:
    return Columns((*names, *optional, "branch", "direction"), names, (*names, *optional))


_STATION_NUMBERS = ("position_m", "position_down_m", "dwell_s", "min_dwell_s", "lat", "lon")
COLUMNS = {
    "stations": Columns(("id", "name", "branch", "direction", *_STATION_NUMBERS), ("position_m",), _STATION_NUMBERS),
    "speed_limits": _numbers("from_m", "kmh", optional=("to_m",)),
    "gradients": _numbers("from_m", "permille", optional=("to_m",)),
    "curves": _numbers("from_m", "radius_m", optional=("to_m",)),
    "tunnels": _numbers("from_m", "to_m", optional=("drag_factor",)),
    "sections": Columns(("id", "from_m", "to_m", "branch"), ("id", "from_m", "to_m"), ("from_m", "to_m")),
    "levels": Columns(
        ("from", "to", "level", "run_s", *PRESET_COLUMNS),
        ("from", "to", "level", "run_s"),
        ("level", "run_s", *PRESET_COLUMNS),
    ),
    "trips": Columns(
        ("trip_id", "id", "block", "station", "arrival", "departure", "direction", "from", "to", "via", "train_type"),
        ("departure",),
        (),
    ),
}

Rows = list[tuple[int, dict[str, Any]]]


def _read(source: TableFile, folder: Path, key: str, faults: Faults) -> tuple[str, Rows]:
    path = folder / source.file.replace("\\", "/")
    columns = replace(COLUMNS[key], aliases=_ALIASES, remedies=_REMEDIES)
    faults.tables.append(path)
    refuse_other_formats(path)
    rows: Rows = []
    bad: list[Fault] = []
    with open_sheet(
        path,
        MAX_DOCUMENT_BYTES,
        sheet=source.sheet,
        encoding=source.encoding,
        hint=key,
        remedy="say which one with sheet:",
        warn=faults.warnings.append,
    ) as sheet:
        table = Table(sheet, path, columns, source)
        for header, name in table.lookalikes(columns.names):
            if not source.columns:
                cause = f"is the column {header!r} meant as {name}? Rename it, or list the columns to use with columns:"
                bad.append(Fault(table.file, "header", cause))
        if table.unused:
            faults.warnings.append(Fault(table.file, "header", f"columns not used: {', '.join(table.unused)}"))
        for number, values in table:
            if len(rows) >= MAX_ROWS:
                raise refuse(path, f"row {number}", f"more than the limit of {MAX_ROWS:,} rows")
            unread = [(name, value) for name, value in values.items() if isinstance(value, ValueError)]
            bad += [
                Fault(table.file, f"row {number}" + f", column {name}" * bool(name), str(error))
                for name, error in unread
            ]
            if len(bad) > 20:
                break
            rows.append((number, values))
    if bad:
        raise InputError(bad)
    faults.warnings += table.doubts
    faults.notes += [f"{path.name}: {table.header_of(name)!r} is in {unit.name}." for name, unit in table.units.items()]
    if not rows and key in ("stations", "trips", "levels"):
        raise refuse(path, "", "has a header but no rows")
    if not rows:
        faults.warnings.append(Fault(str(path), "", "has a header but no rows"))
    return str(path), rows


def _trips(file: str, rows: Rows, faults: Faults, path: KeyPath) -> list[dict[str, Any]]:
    """A table of trips has a row for each stop, or, without a station column, a row for each trip."""
    trips: dict[object, dict[str, Any]] = {}
    order: dict[object, int] = {}
    trip_id = None
    for number, values in rows:
        by_stop = "station" in values
        own_id = values.pop("trip_id", None) or values.pop("id", None)
        trip_id = own_id or (trip_id if by_stop else None)  # merged cells name a trip once
        key = trip_id if by_stop else number
        if key not in trips:
            order[key] = len(trips)
            faults.rows[*path, len(trips)] = (file, number)
            trips[key] = {} if trip_id is None else {"id": trip_id}
        if by_stop:
            stops = trips[key].setdefault("stops", [])
            faults.rows[*path, order[key], "stops", len(stops)] = (file, number)
            stops.append({name: values.pop(name) for name in ("station", "arrival", "departure") if name in values})
        trips[key].update(values)
    return list(trips.values())


def inline_table(value: Any, folder: Path, faults: Faults, path: KeyPath) -> Any:
    """Returns the rows of the table that `value` names, or None if it cannot be read.

    Any other value is returned as it is.
    """
    if not isinstance(value, str | dict):
        return [] if value is None else value
    source = faults.validated(TableFile, {"file": value} if isinstance(value, str) else value, path)
    if source is None:
        return None
    try:
        file, rows = _read(source, folder, str(path[-1]), faults)
    except InputError as error:
        faults.found += error.faults
        return None
    if path[-1] == "trips":
        return _trips(file, rows, faults, path)
    for i, (number, values) in enumerate(rows):
        faults.rows[*path, i] = (file, number)
        if path[-1] == "stations" and "id" not in values and "name" in values:
            values["id"] = values["name"]
    return [values for _, values in rows]
