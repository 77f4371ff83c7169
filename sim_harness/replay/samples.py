"""Reads vehicle positions that were recorded elsewhere: tables or GTFS-Realtime, in one file or a folder of them."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from ato_advisor.formats.cells import AmbiguousError
from ato_advisor.formats.notes import some
from ato_advisor.formats.sheets import open_bytes, open_sheet
from ato_advisor.formats.tables import WHOLE_ROW, Columns, Remedies, Table, TableOptions
from ato_advisor.formats.text import MB
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, DIRECTION_SIGN, midnight_s, parse_clock
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.replay import realtime
from sim_harness.replay.dead_reckoning import with_positions
from sim_harness.replay.intake import Intake, Sample
from sim_harness.runs.runner import SERVICE_DAY

MAX_BYTES = 2000 * MB
MAX_FEED_BYTES = 50 * MB
# Our name for a column, and other headers that leave no doubt. A bare `speed` is in m/s, as in GTFS-Realtime.
_HEADERS = {
    "time": ("time_s", "timestamp", "datetime"),
    "date": (),
    "train_id": ("vehicle_id", "train", "vehicle"),
    "position_m": ("chainage", "chainage_m"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng"),
    "speed_mps": ("speed",),
    "speed_kmh": (),
    "route": ("route_id",),
    "trip_id": (),
    "block": ("block_id",),
    "direction": (),
    "level": ("run_level",),
    "branch": (),
    "train_type": (),
    "stop_id": (),
    "current_status": (),
    "power_kw": (),
    "mass_t": (),
    "voltage_v": ("voltage", "line_voltage", "line_voltage_v"),
    "current_a": ("current", "line_current", "line_current_a"),
}
_METERED = ("power_kw", "mass_t", "voltage_v", "current_a")  # a row still gives a position without these
_NUMBERS = ("position_m", "lat", "lon", "speed_mps", "speed_kmh", *_METERED)
_REMEDIES = Remedies("name yours with --column {name}=HEADER", "give the decimal mark with --decimal")
_COLUMNS = Columns(list(_HEADERS), ("time",), _NUMBERS, _HEADERS, _REMEDIES)
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.\s']\d{3})+([.,]\d+)?")  # seconds with a mark between the thousands
NO_TIME = "no time as Unix seconds, ISO 8601 or HH:MM:SS"
_TABLES, _MESSAGES = (".csv", ".tsv", ".xlsx"), (".pb", ".pbf", ".bin")


class _AmbiguousTimeError(Exception):
    """A spreadsheet's count of days looks like seconds of the day, and 01/02/2024 is two dates."""


def time_reader(line: Line, intake: Intake) -> Callable[[str], float]:
    zone, some_midnight_s = ZoneInfo(line.timezone), midnight_s(SERVICE_DAY, line.timezone)

    def read(text: str) -> float:
        """Unix seconds or milliseconds, an ISO date and time, or a time of day, with or without a date."""
        text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)
        text = re.sub(r"^(20\d\d)(\d\d)(\d\d) ", r"\1-\2-\3 ", text)
        text = re.sub(r"(\d:\d\d:\d\d):(\d{3})$", r"\1.\2", text)  # a logger's milliseconds
        if re.fullmatch(r"[3-5]\d{4}[.,]\d{5,}", text) or re.match(r"\d\d?/\d\d?/", text):
            raise _AmbiguousTimeError
        if re.fullmatch(r"\d+([.,]\d*)?", text):
            value = float(text.replace(",", "."))
            intake.undated |= value < 2 * DAY_S
            time_s = some_midnight_s + value if value < 2 * DAY_S else value / 1000 if value > 1e11 else value
        elif dated := re.fullmatch(r"(\d{4}-\d\d-\d\d)[ T](\d:.*|(?:2[4-9]|[34]\d):.*|.*[AaPp][Mm])", text):
            moment = datetime.fromisoformat(dated[1]).replace(tzinfo=zone) + timedelta(seconds=parse_clock(dated[2]))
            time_s = moment.timestamp()
        elif re.match(r"\d{4}[-/]\d", text):
            moment = datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC") + "Z" * text.endswith(" UTC"))
            time_s = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        else:
            time_s, intake.undated = some_midnight_s + parse_clock(text), True
        if not 1e8 < time_s < 1e10:
            raise ValueError
        return time_s

    return read


def time_in(table: Table, row: int, values: Mapping[str, object], column: str, read: Callable[[str], float]) -> float:
    """With the row's date, if it is a time of day. NaN if it is no time."""
    time = str(values.get(column, ""))
    if "date" in values and re.match(r"\d\d?:", time):
        time = f"{str(values['date']).removesuffix('T00:00:00')} {time}"
    try:
        return read(repr(table.number(time)) if _GROUPED.fullmatch(time) else time)
    except AmbiguousError as error:
        raise refuse(table.file, f"row {row}, column {column}", f"{error}; {_REMEDIES.decimal}") from None
    except _AmbiguousTimeError:
        cause = f"{time!r} can be read in two ways; write 2024-02-13 07:00:00, or Unix seconds"
        raise refuse(table.file, f"row {row}, column {column}", cause) from None
    except (ValueError, OverflowError):
        return math.nan


def _sample(values: Mapping[str, object], name: str, time_s: float) -> Sample:
    at_m, lat, lon, mps, kmh, power_kw, mass_t, volts, amperes = (
        v if isinstance(v := values.get(key), float) else math.nan for key in _NUMBERS
    )
    route, trip_id, level, branch, train_type, way, stop, status = (
        str(values.get(key, ""))
        for key in ("route", "trip_id", "level", "branch", "train_type", "direction", "stop_id", "current_status")
    )
    number = re.fullmatch(r"(\d\d?)([.,]0*)?", level) if level else None
    return Sample(
        name, time_s, at_m, lat, lon, mps if math.isnan(kmh) else kmh / KMH_PER_MPS, route, trip_id,
        int(number[1]) if number else 0, branch, train_type, DIRECTION_SIGN.get(way.lower(), 0),
        stop, status.upper() in ("1", "STOPPED_AT"),
        volts * amperes if math.isnan(power_kw) else power_kw * 1e3, mass_t * 1e3, volts,
    )  # fmt: skip


def train_of_file(table: Table, intake: Intake) -> str:
    """For a table that names no train."""
    name, remedy = Path(table.file).name.partition(".")[0] or "train", _REMEDIES.column.format(name="train_id")
    others = f" If one of {some(table.unused, 20)} names the trains, {remedy}." * bool(table.unused)
    intake.notes.warn(f"It has no column train_id, so it is read as one train, {name}.{others}", bool(others))
    return name


def _from_table(path: Path, line: Line, options: TableOptions, intake: Intake, name: str) -> Iterator[Sample]:
    """`name` is that of the train, for a file that names none."""
    read_time = time_reader(line, intake)
    with open_sheet(
        path, MAX_BYTES, sheet=options.sheet, remedy="say which one with --sheet", warn=intake.warn
    ) as sheet:
        table = Table(sheet, path, _COLUMNS, options)
        has, others = set(table.index), some(table.unused, 20) or "none"
        if has & {"speed_mps", "speed_kmh"} and "stop_id" not in has:
            has.add("position_m")  # by dead reckoning, if need be
        if not ("position_m" in has or {"lat", "lon"} <= has or {"stop_id", "current_status"} <= has):
            forms = "position_m, lat and lon, stop_id with current_status, or stop_id with arrival and departure"
            cause = f"has none of {forms}; {_REMEDIES.column.format(name='position_m')}"
            raise refuse(path, "header", f"{cause}. Its other columns: {others}")
        if not (name or has & {"train_id", "trip_id", "block"}):
            name = train_of_file(table, intake)
        for row, values in table:
            if errors := [(column, value) for column, value in values.items() if isinstance(value, ValueError)]:
                if isinstance(errors[0][1], AmbiguousError):
                    raise refuse(path, f"row {row}, column {errors[0][0]}", str(errors[0][1]))
                if needed := [column for column, _ in errors if column not in _METERED]:
                    intake.lose(
                        "a row has more cells than the header" if WHOLE_ROW in needed else "a value is not a number"
                    )
                    continue
            time_s = time_in(table, row, values, "time", read_time)
            if math.isnan(time_s):
                intake.lose(NO_TIME)
                continue
            if own := values.get("train_id") or values.get("trip_id") or values.get("block") or name:
                yield _sample(values, str(own), time_s)
            else:
                intake.lose("no train id")
    for doubt in table.doubts:
        intake.notes.warn(str(doubt))
    for column, unit in table.units.items():
        if table.header_of(column) not in _HEADERS:
            intake.notes.warn(f"The column {table.header_of(column)!r} is in {unit.name}.", serious=False)


def _from_file(file: Path, line: Line, options: TableOptions, intake: Intake, among: int) -> Iterator[Sample]:
    """What it holds decides how it is read, and its name only where that is unclear."""
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    with open_bytes(file, MAX_BYTES) as binary:
        data = binary.read(200)
        is_message = realtime.is_binary(data) or realtime.is_json(data) or (suffix in _MESSAGES and b"," not in data)
        data += binary.read(MAX_FEED_BYTES) if is_message else b""
    if not is_message:
        try:
            samples = _from_table(file, line, options, intake, file.name.partition(".")[0] * (among > 1))
            yield from with_positions(samples, line, file, intake)
        except InputError:
            if among == 1 or suffix in _TABLES:
                raise
            intake.lose("a file is neither a table of positions nor GTFS-Realtime")
    elif len(data) > MAX_FEED_BYTES:
        raise refuse(file, "", f"is larger than the limit of {MAX_FEED_BYTES // MB} MB for a GTFS-Realtime message")
    elif any(feeds := realtime.messages_in(data)):
        yield from (sample for feed in filter(None, feeds) for sample in realtime.samples_of(feed, intake))
        if broken := [str(number) for number, feed in enumerate(feeds, 1) if feed is None]:
            intake.lose("a message is cut off, or is not GTFS-Realtime", len(broken))
            intake.notes.append(f"{file.name}: of its {len(feeds)} messages, left out number {some(broken)}.")
    elif among == 1:
        raise refuse(file, "", "is no table, and no whole GTFS-Realtime message")
    else:
        intake.lose("a file is not GTFS-Realtime")


def files_in(path: Path) -> list[Path]:
    files = [path]
    if path.is_dir():
        hidden = (".", "~$")
        files = [
            f for f in sorted(path.rglob("*")) if f.is_file() and not f.name.startswith(hidden) and f.stat().st_size
        ]
    if not files:
        raise refuse(path, "", "is a folder without files")
    return files


def read_samples(path: Path, line: Line, options: TableOptions, intake: Intake) -> Iterator[Sample]:
    for file in (files := files_in(path)):
        yield from _from_file(file, line, options, intake, len(files))
