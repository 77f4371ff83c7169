"""The format ato-trial/1, which gives each service day's arm: advice on or off. The schedule and the log both use it.

The columns `timezone` and `day_starts` say when arms change. Files of release c75ec9e lack them.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from ato_advisor.formats.cells import day_comes_first, parse_date
from ato_advisor.formats.csv_output import write_csv
from ato_advisor.formats.line.schema import check_timezone
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import Columns, Table, TableOptions
from ato_advisor.formats.text import MAX_DOCUMENT_BYTES
from ato_advisor.railway.timetable import DAY_S, format_clock, parse_clock
from ato_advisor.runtime.errors import refuse

FORMAT = "ato-trial/1"
LOG_HEADER = ("date", "arm", "time", "trains", "format", "timezone", "day_starts")
ARM_NAMES = {True: "on", False: "off"}
USUAL_DAY_STARTS_S = 3 * 3600.0
_COLUMNS = Columns(("date", "arm", "time", "format", "timezone", "day_starts"), ("date", "arm"), ())

_Value = TypeVar("_Value")


class Changeover(NamedTuple):
    """When one service day of a trial ends and the next starts. The daemon and the evaluation both use it."""

    timezone: str
    clock_s: float

    def start_s(self, day: date) -> float:
        return (datetime.combine(day, time(), ZoneInfo(self.timezone)) + timedelta(seconds=self.clock_s)).timestamp()

    def day_at(self, time_s: float) -> date:
        day = datetime.fromtimestamp(time_s, ZoneInfo(self.timezone)).date()
        return day if time_s >= self.start_s(day) else day - timedelta(1)


class TrialFile(NamedTuple):
    arms: dict[date, bool | None]  # None for a day that had both
    timezone: str | None  # None where the file does not say
    day_starts_s: float | None
    logged: list[tuple[datetime, date]]  # of the daemon's log: the local time of each row, and its service day


def parse_day_start(text: str) -> float:
    if (clock_s := parse_clock(text)) >= DAY_S:
        raise ValueError(f"{text!r} is not before 24:00")
    return clock_s


def format_day_start(clock_s: float) -> str:
    return format_clock(clock_s).removesuffix(":00")


def write_schedule(
    path: Path,
    arms: Mapping[date, bool],
    seed: int,
    timezone: str | None = None,
    day_starts_s: float = USUAL_DAY_STARTS_S,
) -> None:
    """Writes a trial's schedule. Without a time zone, the daemon uses that of its line."""
    rest = seed, FORMAT, timezone or "", format_day_start(day_starts_s)
    header = "date", "arm", "seed", "format", "timezone", "day_starts"
    write_csv(path, header, ((day, ARM_NAMES[on], *rest) for day, on in arms.items()))


def _same_throughout(
    path: Path, rows: Mapping[int, Mapping[str, str]], column: str, parse: Callable[[str], _Value]
) -> _Value | None:
    found = None
    for row, text in ((row, cells[column]) for row, cells in rows.items() if column in cells):
        try:
            value = parse(text)
        except ValueError as error:
            raise refuse(path, f"row {row}, column {column}", str(error)) from None
        if found not in (None, value):
            raise refuse(path, f"row {row}, column {column}", "differs from the rows above; keep one trial to a file")
        found = value
    return found


def read_trial(path: Path) -> TrialFile:
    found: dict[date, set[bool]] = defaultdict(set)
    with open_sheet(path, MAX_DOCUMENT_BYTES) as sheet:
        table = Table(sheet, path, _COLUMNS, TableOptions())
        rows = {row: {name: str(cell) for name, cell in cells.items()} for row, cells in table}
    day_first, logged = day_comes_first(cells.get("date", "") for cells in rows.values()), []
    for row, cells in rows.items():
        arm = cells.get("arm", "").lower()
        if cells.get("format", FORMAT) != FORMAT:
            raise refuse(path, f"row {row}, column format", f"this version reads {FORMAT}, not {cells['format']}")
        if arm not in ARM_NAMES.values():
            raise refuse(path, f"row {row}, column arm", f"should be on or off (found {arm[:40]!r})")
        try:
            found[day := parse_date(cells.get("date", ""), day_first)].add(arm == "on")
        except ValueError as error:
            raise refuse(path, f"row {row}, column date", str(error)) from None
        with suppress(ValueError):  # the times serve only as a check, and a spreadsheet may have rewritten them
            logged.append((datetime.fromisoformat(cells.get("time", "")).replace(tzinfo=None), day))
    if not found:
        raise refuse(path, "", "has a header but no rows")
    return TrialFile(
        {day: arms.pop() if len(arms) == 1 else None for day, arms in sorted(found.items())},
        _same_throughout(path, rows, "timezone", check_timezone),
        _same_throughout(path, rows, "day_starts", parse_day_start),
        logged,
    )


def read_arms(path: Path) -> dict[date, bool | None]:
    return read_trial(path).arms


def read_schedule(path: Path) -> dict[date, bool]:
    arms = read_arms(path)
    if both := [day for day, on in arms.items() if on is None]:
        raise refuse(path, "", f"has {both[0]} both on and off")
    return {day: bool(on) for day, on in arms.items()}


def read_changeover(path: Path, line_timezone: str) -> Changeover:
    trial = read_trial(path)
    clock_s = USUAL_DAY_STARTS_S if trial.day_starts_s is None else trial.day_starts_s
    return Changeover(trial.timezone or line_timezone, clock_s)
