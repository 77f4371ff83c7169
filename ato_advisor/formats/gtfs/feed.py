"""Streams the tables of a feed, from a zip file or a folder."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from ato_advisor.formats.cells import parse_number
from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.other_formats import refuse_other_formats
from ato_advisor.formats.sheets import csv_sheet, open_zip
from ato_advisor.formats.tables import WHOLE_ROW, Columns, Remedies, Table, TableOptions
from ato_advisor.formats.text import MB, check_size
from ato_advisor.railway.timetable import parse_clock
from ato_advisor.runtime.errors import InputError, refuse

MAX_FEED_BYTES = 1000 * MB
MAX_EXPANDED_BYTES = 4000 * MB
MAX_KEPT_ROWS = 2_000_000  # of one table, after those of other routes are passed over
_REMEDIES = Remedies(column="GTFS requires it")
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError)


@dataclass(slots=True)
class Record:
    file: str
    row: int
    values: dict[str, str]
    flaw: str = ""

    def __getitem__(self, column: str) -> str:
        return self.values.get(column, "")

    def fault(self, column: str, cause: str) -> InputError:
        key = next((key for key in ("trip_id", "stop_id", "service_id", "shape_id") if self[key]), None)
        whose = f" ({key.removesuffix('_id')} {self[key][:60]})" if key else ""
        return refuse(self.file, f"row {self.row}" + f", column {column}" * bool(column), cause + whose)

    def code(self, column: str) -> str:
        """Returns one of GTFS's numbered choices as text, allowing for data frames that write 1 as 1.0."""
        return re.sub(r"(?<=\d)\.0*$", "", self[column])

    def clock_s(self, column: str) -> float:
        """Returns a time in seconds, or NaN if the cell is empty."""
        try:
            return parse_clock(self[column]) if self[column] else math.nan
        except ValueError as error:
            raise self.fault(column, str(error)) from None

    def degrees(self, column: str, default: float | None = None) -> float:
        """Returns a latitude or longitude. It never reaches a thousand, so a comma in it is a decimal mark."""
        return self.number(column, default, "," if "," in self[column] else None)

    def number(self, column: str, default: float | None = None, mark: str | None = None) -> float:
        if not self[column] and default is not None:
            return default
        try:
            value = float(self[column]) if self[column].isdecimal() else parse_number(self[column], mark, True)
        except ValueError as error:
            raise self.fault(column, str(error)) from None
        if not math.isfinite(value):
            raise self.fault(column, "is too large")
        return value


Opener = Callable[[], IO[bytes]]
_Parsed = TypeVar("_Parsed")


def _open_file(path: Path) -> IO[bytes]:
    check_size(path, MAX_EXPANDED_BYTES)
    return path.open("rb")


class Feed:
    def __init__(self, name: str, tables: dict[str, tuple[str, Opener]]) -> None:
        self.name = name
        self.notes = Notes()
        self._tables = tables

    def records(
        self,
        name: str,
        required: Sequence[str],
        optional: Sequence[str] = (),
        only: Collection[str] | None = None,
        needed: bool = True,
        lenient: bool = False,
    ) -> Iterator[Record]:
        """Yields the rows of a table. `only` keeps those whose first required column has one of these values.

        With `lenient`, a row with too many cells is kept, and has the cause as its `flaw`.
        """
        if name not in self._tables:
            if needed:
                raise refuse(f"{self.name}/{name}.txt", "", "is missing")
            return
        member, opener = self._tables[name]
        file, columns = f"{self.name}/{member}", Columns([*required, *optional], required, (), remedies=_REMEDIES)
        try:
            with opener() as binary:
                if not needed and not binary.read(16).strip(b"\xef\xbb\xbf \r\n"):
                    return
                binary.seek(0)
                sheet = csv_sheet(binary, file, lambda fault: self.notes.warn(f"{member} {fault.cause}."), lenient=True)
                table = Table(sheet, file, columns, TableOptions())
                for kept, (row, values) in enumerate(table.rows(required[0], only)):
                    if kept >= MAX_KEPT_ROWS:
                        raise refuse(file, f"row {row}", f"more than the limit of {MAX_KEPT_ROWS:,} rows")
                    flaw = str(values.pop(WHOLE_ROW, ""))
                    record = Record(file, row, {key: str(value) for key, value in values.items()}, flaw)
                    if flaw and not lenient:
                        raise record.fault(WHOLE_ROW, flaw)
                    yield record
        except _UNREADABLE as error:
            raise refuse(file, "", f"cannot be read: {error}") from None

    def optional_rows(
        self,
        name: str,
        parse: Callable[[Record], _Parsed],
        only: Collection[str],
        required: Sequence[str],
        optional: Sequence[str] = (),
    ) -> list[_Parsed] | None:
        """Reads an optional table. A faulty row is left out with a warning, and a faulty table gives None."""
        parsed, faults = [], []
        try:
            for row in self.records(name, required, optional, only, needed=False, lenient=True):
                try:
                    if row.flaw:
                        raise row.fault(WHOLE_ROW, row.flaw)
                    parsed.append(parse(row))
                except InputError as error:
                    faults.append(f"{error.faults[0].place}: {error.faults[0].cause}")
        except InputError as error:
            self.leave_out(name, error)
            return None
        if faults:
            self.notes.warn(f"Left out {len(faults)} faulty rows of {name}.txt: {some(faults, 3)}.")
        return parsed

    def leave_out(self, name: str, error: InputError) -> None:
        _, place, cause = error.faults[0]
        self.notes.warn(f"Left out {name}.txt, which cannot be read: {f'{place}: ' * bool(place)}{cause}.")


def _feeds_among(name: str, files: dict[str, Opener], nested: bool) -> Iterator[Feed]:
    paths = {PurePosixPath(member.replace("\\", "/")): opener for member, opener in sorted(files.items())}
    paths = {path: opener for path, opener in paths.items() if not path.name.startswith("._")}  # macOS metadata files
    roots = dict.fromkeys(path.parent for path in paths if path.stem.lower() == "stop_times")
    for root in (root for root in roots if not any(other in root.parents for other in roots)):
        own = {path: opener for path, opener in paths.items() if path.parent == root}
        tables = {p.stem.lower(): (p.name, opener) for p, opener in own.items() if p.suffix.lower() in (".txt", ".csv")}
        yield Feed(str(PurePosixPath(name, root)), tables)
    left_bytes = MAX_FEED_BYTES
    for path in (path for path in paths if path.suffix.lower() == ".zip" and not roots and not nested):
        try:
            with paths[path]() as binary:
                data = binary.read(left_bytes + 1)
        except _UNREADABLE as error:
            raise refuse(f"{name}/{path}", "", f"cannot be read: {error}") from None
        if (left_bytes := left_bytes - len(data)) < 0:
            raise refuse(name, "", f"holds more than the limit of {MAX_FEED_BYTES // MB} MB of feeds; unpack one")
        archive = open_zip(f"{name}/{path}", MAX_EXPANDED_BYTES, io.BytesIO(data))
        yield from _feeds_among(
            f"{name}/{path}", {each: partial(archive.open, each) for each in archive.namelist()}, True
        )


def feeds_in(path: Path) -> list[Feed]:
    """Lists the feeds in a zip file or a folder, which is one feed or holds several as folders or zip files."""
    files: dict[str, Opener]
    if path.is_dir():
        found = (file for pattern in ("*", "*/*") for file in path.glob(pattern))
        files = {str(file.relative_to(path)): partial(_open_file, file) for file in found}
    else:
        refuse_other_formats(path)
        check_size(path, MAX_FEED_BYTES)
        archive = open_zip(path, MAX_EXPANDED_BYTES)
        files = {name: partial(archive.open, name) for name in archive.namelist()}
    if not (feeds := list(_feeds_among(str(path), files, nested=False))):
        raise refuse(path, "", "is no GTFS feed: it has no stop_times.txt" + f", only {some(files)}" * bool(files))
    return feeds
