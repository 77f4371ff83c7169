"""The format ato-trial/1: which arm each service day is in. The schedule and the daemon's log of it are both so."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from ato_advisor.formats.cells import day_comes_first, parse_date
from ato_advisor.formats.csv_output import write_csv
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import Columns, Table, TableOptions
from ato_advisor.formats.text import MAX_DOCUMENT_BYTES
from ato_advisor.runtime.errors import refuse

FORMAT = "ato-trial/1"
LOG_HEADER = ("date", "arm", "time", "trains", "format")
ARM_NAMES = {True: "on", False: "off"}
_COLUMNS = Columns(("date", "arm", "format"), ("date", "arm"), ())


def write_schedule(path: Path, arms: Mapping[date, bool], seed: int) -> None:
    write_csv(path, ("date", "arm", "seed", "format"), ((day, ARM_NAMES[on], seed, FORMAT) for day, on in arms.items()))


def read_arms(path: Path) -> dict[date, bool | None]:
    """None for a day that had both."""
    found: dict[date, set[bool]] = defaultdict(set)
    with open_sheet(path, MAX_DOCUMENT_BYTES) as sheet:
        rows = list(Table(sheet, path, _COLUMNS, TableOptions()))
    day_first = day_comes_first(str(values.get("date", "")) for _, values in rows)
    for row, values in rows:
        arm = str(values.get("arm", "")).lower()
        if values.get("format", FORMAT) != FORMAT:
            raise refuse(path, f"row {row}, column format", f"this version reads {FORMAT}, not {values['format']}")
        if arm not in ARM_NAMES.values():
            raise refuse(path, f"row {row}, column arm", f"should be on or off (found {arm[:40]!r})")
        try:
            found[parse_date(str(values.get("date", "")), day_first)].add(arm == "on")
        except ValueError as error:
            raise refuse(path, f"row {row}, column date", str(error)) from None
    if not found:
        raise refuse(path, "", "has a header but no rows")
    return {day: arms.pop() if len(arms) == 1 else None for day, arms in sorted(found.items())}


def read_schedule(path: Path) -> dict[date, bool]:
    arms = read_arms(path)
    if both := [day for day, on in arms.items() if on is None]:
        raise refuse(path, "", f"has {both[0]} both on and off")
    return {day: bool(on) for day, on in arms.items()}
