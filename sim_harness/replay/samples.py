"""Reads vehicle positions that were recorded elsewhere: a CSV file, or GTFS-Realtime."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ato_advisor.errors import refuse
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import Columns, Table, TableOptions
from ato_advisor.formats.text import MB, check_size
from ato_advisor.numeric import KMH_PER_MPS
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, midnight_s, parse_clock
from sim_harness.runs.runner import SERVICE_DAY

MAX_BYTES = 2000 * MB
MAX_FEED_BYTES = 50 * MB
# Our name for a column, and other headers that leave no doubt. A bare `speed` is in m/s, as in GTFS-Realtime.
_HEADERS = {
    "time": ("time_s", "timestamp", "datetime"),
    "train_id": ("vehicle_id", "train", "vehicle"),
    "position_m": ("chainage", "chainage_m"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng"),
    "speed_mps": ("speed",),
    "speed_kmh": (),
    "route": ("route_id",),
    "trip_id": (),
    "level": ("run_level",),
    "branch": (),
    "train_type": (),
}
_COLUMNS = Columns(
    list(_HEADERS), ("time", "train_id"), ("position_m", "lat", "lon", "speed_mps", "speed_kmh"), _HEADERS
)


class Sample(NamedTuple):
    train_id: str
    time_s: float
    position_m: float  # these four are NaN where not given
    lat: float
    lon: float
    speed_mps: float
    route: str
    trip_id: str
    level: int = 0  # the ATO's run level, if it is given
    branch: str = ""
    train_type: str = ""


class _AmbiguousTimeError(Exception):
    """A spreadsheet's count of days looks like seconds of the day, and 01/02/2024 is two dates."""


def _time_reader(line: Line) -> Callable[[str], float]:
    zone, some_midnight_s = ZoneInfo(line.timezone), midnight_s(SERVICE_DAY, line.timezone)

    def read(text: str) -> float:
        """Unix seconds or milliseconds, an ISO date and time, or a time of day, with or without a date."""
        text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)
        if re.fullmatch(r"[3-5]\d{4}[.,]\d{5,}", text) or re.match(r"\d\d?/\d\d?/", text):
            raise _AmbiguousTimeError
        if re.fullmatch(r"\d+([.,]\d*)?", text):
            value = float(text.replace(",", "."))
            time_s = some_midnight_s + value if value < 2 * DAY_S else value / 1000 if value > 1e11 else value
        elif re.match(r"\d{4}[-/]\d", text):
            moment = datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC") + "Z" * text.endswith(" UTC"))
            time_s = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        else:
            time_s = some_midnight_s + parse_clock(text)
        if not 1e8 < time_s < 1e10:
            raise ValueError
        return time_s

    return read


def _from_table(path: Path, line: Line, options: TableOptions, dropped: Counter[str]) -> Iterator[Sample]:
    read_time = _time_reader(line)
    with open_sheet(path, MAX_BYTES, sheet=options.sheet, encoding=options.encoding) as sheet:
        table = Table(sheet, path, _COLUMNS, options)
        if not ("position_m" in table.index or {"lat", "lon"} <= set(table.index)):
            raise refuse(
                path, "header", "has neither position_m nor lat and lon; name yours with --column position_m=HEADER"
            )
        for row, values in table:
            if errors := [(name, value) for name, value in values.items() if isinstance(value, ValueError)]:
                if "could be" in str(errors[0][1]):
                    raise refuse(path, f"row {row}, column {errors[0][0]}", f"{errors[0][1]}; here that is --decimal")
                dropped["a value is not a number"] += 1
                continue
            try:
                time_s, name = read_time(str(values["time"])), str(values["train_id"])
            except _AmbiguousTimeError:
                cause = f"{values['time']!r} can be read in two ways; write 2024-02-13 07:00:00, or Unix seconds"
                raise refuse(path, f"row {row}, column time", cause) from None
            except (KeyError, ValueError, OverflowError):
                dropped["no train id, or no time as Unix seconds, ISO 8601 or HH:MM:SS"] += 1
                continue
            at_m, lat, lon, mps, kmh = (
                v if isinstance(v := values.get(key), float) else math.nan for key in _COLUMNS.numeric
            )
            speed_mps = mps if math.isnan(kmh) else kmh / KMH_PER_MPS
            route, trip_id, level, *more = (
                str(values.get(key, "")) for key in ("route", "trip_id", "level", "branch", "train_type")
            )
            number = re.fullmatch(r"(\d\d?)([.,]0*)?", level)
            yield Sample(
                name, time_s, at_m, lat, lon, speed_mps, route, trip_id, int(number[1]) if number else 0, *more
            )


def _from_realtime(path: Path, dropped: Counter[str]) -> Iterator[Sample]:
    from google.protobuf.message import DecodeError
    from google.transit.gtfs_realtime_pb2 import FeedMessage

    for file in sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]:
        check_size(file, MAX_FEED_BYTES)
        try:
            feed = FeedMessage.FromString(file.read_bytes())
        except DecodeError:
            dropped["a file is not GTFS-Realtime"] += 1
            continue
        for entity in feed.entity:
            vehicle, time_s = entity.vehicle, entity.vehicle.timestamp or feed.header.timestamp
            if not vehicle.HasField("position") or not 1e8 < time_s < 1e10:
                dropped["an entity has no position or no time"] += 1
                continue
            position, trip = vehicle.position, vehicle.trip
            speed_mps = position.speed if position.HasField("speed") else math.nan
            name = str(vehicle.vehicle.id or vehicle.vehicle.label or entity.id)
            yield Sample(
                name,
                time_s,
                math.nan,
                position.latitude,
                position.longitude,
                speed_mps,
                str(trip.route_id),
                str(trip.trip_id),
            )


def read_samples(path: Path, line: Line, options: TableOptions, dropped: Counter[str]) -> Iterator[Sample]:
    """A folder, or a file that ends in .pb, is GTFS-Realtime. `dropped` counts what cannot be read, by cause."""
    if path.is_dir() or path.suffix.lower() in (".pb", ".pbf", ".bin"):
        return _from_realtime(path, dropped)
    return _from_table(path, line, options, dropped)
