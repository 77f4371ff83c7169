"""Reads a table of stop events: a row for each call of a train at a station, with its arrival and its departure."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.notes import some
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import WHOLE_ROW, Columns, Remedies, Table, TableOptions
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, format_clock, runs_on_s
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.replay.intake import Intake
from sim_harness.replay.samples import MAX_BYTES, NO_TIME, files_in, time_in, time_reader, train_of_file

MAX_EVENTS = 2_000_000
_HEADERS = {
    "stop_id": ("station_id", "station", "stop", "stop_name", "station_name"),
    "parent_station": (),
    "arrival": ("arrival_time", "arrival_s", "arrived", "arr", "stop_timestamp"),
    "departure": ("departure_time", "departure_s", "departed", "dep"),
    "actual_arrival": ("actual_arrival_time",),  # beside one of these, a plain `arrival` is the timetable's
    "actual_departure": ("actual_departure_time",),
    "previous_departure": ("move_timestamp",),  # from the stop before
    "date": (),
    "service_date": ("operating_day", "operating_date"),
    "train_id": ("vehicle_id", "train", "vehicle"),
    "trip_id": ("trip",),
    "block": ("block_id",),
    "route": ("route_id",),
    "train_type": (),
    # These tell a log of positions from one of stop events.
    "time": ("time_s", "timestamp", "datetime"),
    "position_m": ("chainage", "chainage_m"),
    "lat": ("latitude",),
    "current_status": (),
}
_TIMES = {"arrival", "departure", "actual_arrival", "actual_departure"}
_REMEDIES = Remedies("name yours with --column {name}=HEADER")
_COLUMNS = Columns(list(_HEADERS), (), ("position_m",), _HEADERS, _REMEDIES)
_TABLES = {".csv", ".tsv", ".xlsx"}
_ACROSS_MIDNIGHT_S = 3600.0


class StopEvent(NamedTuple):
    """Its times are Unix times, and NaN where the row has none."""

    train_id: str
    trip_id: str
    train_type: str
    station: str  # its id on the line
    arrival_s: float
    departure_s: float
    previous_departure_s: float

    @property
    def times_s(self) -> tuple[float, float, float]:
        return self.arrival_s, self.departure_s, self.previous_departure_s

    @property
    def time_s(self) -> float:
        return next(time_s for time_s in self.times_s if not math.isnan(time_s))


def _tables_in(path: Path) -> list[Path]:
    return [file for file in files_in(path) if file == path or _TABLES & set(Path(file.name.lower()).suffixes)]


@contextmanager
def _table(file: Path, options: TableOptions, intake: Intake) -> Iterator[Table]:
    with open_sheet(
        file, MAX_BYTES, sheet=options.sheet, remedy="say which one with --sheet", warn=intake.warn
    ) as sheet:
        yield Table(sheet, file, _COLUMNS, options)


def holds_stop_events(path: Path, options: TableOptions) -> bool:
    """By the header of its first table. What is no table at all is left to the reader of positions."""
    try:
        for file in _tables_in(path)[:1]:
            with _table(file, options, Intake()) as table:
                has = set(table.index)
            if has & _TIMES:
                return not ("time" in has and has & {"position_m", "lat", "current_status"})
            return "stop_id" in has and not has & {"time", "position_m", "lat", "current_status"}
    except InputError:
        return bool(_TIMES & set(options.columns))
    return False


def _time_columns(table: Table, options: TableOptions) -> list[str]:
    for name, found in (("stop_id", {"stop_id", "parent_station"}), ("arrival", _TIMES)):
        if not found & set(table.index):
            cause = f"stop events need a column {name!r}; {_REMEDIES.column.format(name=name)}"
            raise refuse(table.file, "header", f"{cause}. Its other columns: {some(table.unused, 20) or 'none'}")
    actual = any(name.startswith("actual_") for name in table.index)
    names = [f"actual_{name}" if actual and name not in options.columns else name for name in ("arrival", "departure")]
    return [*names, "previous_departure"]


def _past_midnight(events: list[StopEvent], line: Line) -> list[StopEvent]:
    """Of one service day, whose times of day may lie on both sides of midnight. It starts after its longest gap."""
    times_s = np.unique([time_s for event in events for time_s in event.times_s if time_s == time_s])
    gaps_s, round_s = np.diff(times_s, append=times_s[-1]), times_s[0] + DAY_S - times_s[-1]
    if not line.clock_s(times_s[0]) < round_s < min(_ACROSS_MIDNIGHT_S, gaps_s.max()):
        return events
    ends_s = times_s[gaps_s.argmax()]
    return [StopEvent(*event[:4], *(s + DAY_S * bool(s <= ends_s) for s in event.times_s)) for event in events]


def _service_day(cells: Mapping[str, str], columns: Sequence[str]) -> str | None:
    """That of a row whose times are times of day. None if its times say on which date they fall."""
    undated = any(re.fullmatch(r"\d\d?:.*|\d{1,6}([.,]\d*)?", cells.get(name, "")) for name in columns)
    return cells.get("service_date", None if "date" in cells else "") if undated else None


class _StopEventReader:
    def __init__(self, line: Line, options: TableOptions, routes: Sequence[str], intake: Intake) -> None:
        self.line, self.options, self.routes, self.intake = line, options, routes, intake
        self.read_time = time_reader(line, intake)
        self.ids = {name.casefold(): s.id for s in line.stops.distinct for name in (s.name, *s.aliases)}
        self.ids |= {name: s.id for s in line.stops.distinct for name in (s.id.casefold(), s.id)}
        self.station = cache(self._station)
        self.events: dict[tuple[str, str | None], list[StopEvent]] = defaultdict(list)  # by route and service day
        self.strange: dict[str, Counter[str]] = defaultdict(Counter)  # by route: the stops that are not on the line
        self.kept = 0

    def _station(self, stop: str, parent: str) -> str | None:
        """By its id, name or alias; or by that and a letter for the platform, as in 101N."""
        names = stop, parent, stop.casefold(), parent.casefold(), re.sub(r"(?<=\d)[a-z]$", "", stop.casefold())
        return next((self.ids[name] for name in names if name in self.ids), None)

    def _times_s(self, table: Table, row: int, cells: Mapping[str, str], columns: Sequence[str]) -> list[float]:
        values = dict(cells) | ({"date": cells["service_date"]} if "service_date" in cells else {})
        for column in (
            column for column in columns if "date" in values and re.fullmatch(r"\d{1,6}", cells.get(column, ""))
        ):
            values[column] = format_clock(float(cells[column]))  # seconds since that date's midnight
        times_s = [time_in(table, row, values, name, self.read_time) if name in cells else math.nan for name in columns]
        if "date" in cells and "service_date" not in cells and times_s[1] < times_s[0]:  # it stood over midnight
            times_s[1] = runs_on_s(times_s[1], times_s[0])
        return times_s

    def read(self, table: Table, only_file: bool) -> None:
        columns, intake = _time_columns(table, self.options), self.intake
        named = bool(set(table.index) & {"train_id", "trip_id", "block"})
        name = "" if named else train_of_file(table, intake if only_file else Intake())
        for row, values in table:
            intake.rows += 1
            cells = {key: str(value) for key, value in values.items()}
            route, stop = cells.get("route", ""), cells.get("stop_id", "")
            train_id = cells.get("train_id") or cells.get("trip_id") or cells.get("block") or name
            if WHOLE_ROW in cells:
                intake.lose("a row has more cells than the header")
            elif self.routes and route not in (*self.routes, ""):
                intake.dropped["another route"] += 1
            elif (station := self.station(stop, cells.get("parent_station", ""))) is None:
                self.strange[route][stop or cells.get("parent_station", "")] += 1
            elif all(map(math.isnan, times_s := self._times_s(table, row, cells, columns))):
                intake.lose(NO_TIME)
            elif not train_id:
                intake.lose("no train id")
            else:
                event = StopEvent(train_id, cells.get("trip_id", ""), cells.get("train_type", ""), station, *times_s)
                self.events[route, _service_day(cells, columns)].append(event)
                self.kept += 1
            if self.kept > MAX_EVENTS:
                raise refuse(table.file, f"row {row}", f"more than the limit of {MAX_EVENTS:,} stop events")
        for doubt in table.doubts:
            intake.warn(doubt)

    def is_ours(self, route: str) -> bool:
        """Another route may share a station or two."""
        own = [event.station for (each, _), events in self.events.items() if each == route for event in events]
        mostly = len(own) > self.strange[route].total() or 2 * len(set(own)) > len(self.line.stops.distinct)
        return mostly or not route or route in self.routes


def read_stop_events(
    path: Path, line: Line, options: TableOptions, routes: Sequence[str], intake: Intake
) -> list[StopEvent]:
    """Those of this line's trains, in any order."""
    reader, files = _StopEventReader(line, options, routes, intake), _tables_in(path)
    intake.positions_from, intake.stop_events = "stops", True
    for file in files:
        with _table(file, options, intake) as table:
            reader.read(table, len(files) == 1)
    seen = {route for route, _ in reader.events} | set(reader.strange)
    ours, events = set(filter(reader.is_ours, seen)), list[StopEvent]()
    for (route, service_day), own in reader.events.items():
        if route in ours:
            events += own if service_day is None else _past_midnight(own, line)
        else:
            intake.dropped["another route"] += len(own)
    intake.dropped["another route"] += sum(reader.strange[route].total() for route in seen - ours)
    intake.routes, strange = routes or sorted(ours), sum((reader.strange[route] for route in ours), Counter[str]())
    intake.lose("a stop that is not on the line", strange.total())
    unknown = (
        f"no station has the id, name or alias {some(map(repr, strange or sum(reader.strange.values(), Counter())))}"
    )
    if not events:
        causes = "; ".join(f"{count} rows: {cause}" for cause, count in (+intake.dropped).items()) or "it has no rows"
        raise refuse(
            path, "", f"no row is on the line {line.id} ({causes})" + f"; {unknown}" * any(reader.strange.values())
        )
    if strange:
        intake.notes.warn(f"Left out {strange.total():,} stop events, since {unknown}.")
    return events
