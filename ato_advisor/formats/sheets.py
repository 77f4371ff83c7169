"""Streams the rows of a CSV file or an xlsx sheet, whatever its encoding and separator."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import IO, Any, cast

from ato_advisor.formats.cells import tidy
from ato_advisor.formats.text import MB, NAME_THE_ENCODING, Warn, check_size, encoding_of, warn_user
from ato_advisor.formats.units import RATIO, Unit, unit_named
from ato_advisor.railway.timetable import format_clock
from ato_advisor.runtime.errors import InputError, refuse

MAX_WORKBOOK_EXPANDED_BYTES = 200 * MB
MAX_ZIP_MEMBERS = 10_000
MAX_ZIP_RATIO = 200
MAX_LINE_CHARS = 100_000
MAX_COLUMNS = 1000
_SAMPLE_BYTES = 1 * MB

Cell = str | float  # a workbook's numbers need no parsing
Row = tuple[int, list[Cell]]  # with its number in the file


class Formatted(float):
    """A workbook's number whose format shows a unit."""

    unit: Unit


@dataclass
class Sheet:
    rows: Iterator[Row]  # empty rows are left out
    point_is_usual: bool  # a file that is separated by commas does not use them in numbers


def open_zip(path: Path | str, max_expanded_bytes: int | None, held: IO[bytes] | None = None) -> zipfile.ZipFile:
    """Refuses an archive that would expand past the limits. zipfile never reads past a member's declared size."""
    try:
        archive = zipfile.ZipFile(held or path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise refuse(path, "", f"is a damaged zip file ({error})") from None
    members = archive.infolist()
    cause = None
    if len(members) > MAX_ZIP_MEMBERS:
        cause = f"holds more than {MAX_ZIP_MEMBERS:,} files"
    elif max_expanded_bytes and sum(member.file_size for member in members) > max_expanded_bytes:
        cause = f"would expand past the limit of {max_expanded_bytes / MB:.0f} MB"
    elif any(m.file_size > max(10 * MB, MAX_ZIP_RATIO * m.compress_size) for m in members):
        cause = f"would expand more than {MAX_ZIP_RATIO} times, the limit"
    elif any(member.flag_bits & 1 for member in members):
        cause = "is protected by a password"
    if cause:
        archive.close()
        raise refuse(path, "", cause)
    return archive


def _separator(sample: str) -> str:
    """Returns the separator that cuts most lines, the header among them, into the same number of cells."""
    if declared := re.match(r'"?sep=(.)', sample, re.IGNORECASE):
        return declared[1]

    def score(separator: str) -> tuple[int, int]:
        try:
            rows = list(islice(csv.reader(io.StringIO(sample, newline=""), delimiter=separator), 2000))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max("\t;,|", key=score)


def _bounded_lines(stream: IO[str], file: object) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE_CHARS), ""), 1):
        if len(line) >= MAX_LINE_CHARS:
            raise refuse(file, f"row {number}", f"is longer than the limit of {MAX_LINE_CHARS:,} characters")
        yield line.rstrip("\x1a\x00")


def _without_stray_quotes(lines: Iterator[str], separator: str) -> Iterator[str]:
    """Drops a quote that is never closed, which would otherwise take in all the rows after it.

    A true line break within quotes is told apart by leaving one of its two lines short of cells.
    """
    cells, quoted = 0, False
    for line, after in pairwise(chain(lines, [None])):
        assert line is not None
        cells = cells or line.count(separator)
        if '"' in line and line.count('"') % 2:
            whole = not quoted and 0 < cells <= min(line.count(separator), (after or line).count(separator))
            if whole and re.search(rf'(?:^|{re.escape(separator)}) *"[^"]*$', line):
                line = "".join(line.rsplit('"', 1))
            else:
                quoted = not (quoted or whole)
        yield line


def _csv_rows(stream: IO[str], file: object, separator: str) -> Iterator[Row]:
    lines = _without_stray_quotes(_bounded_lines(stream, file), separator)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            row: list[Cell] = [cell.strip() if cell.isascii() else tidy(cell) for cell in cells]
            if any(row):
                yield reader.line_num, row
    except csv.Error as error:
        raise refuse(file, f"row {reader.line_num}", f"not CSV: {error}") from None
    except UnicodeError:
        cause = f"the encoding changes near here; {NAME_THE_ENCODING}"
        raise refuse(file, f"row {reader.line_num + 1}", cause) from None


def csv_sheet(binary: IO[bytes], file: object, warn: Warn, encoding: str | None = None, lenient: bool = False) -> Sheet:
    """Opens a CSV stream. With `lenient`, a byte that cannot be decoded becomes a replacement character."""
    sample = binary.read(_SAMPLE_BYTES)
    binary.seek(0)
    whole = len(sample) < _SAMPLE_BYTES
    if not whole:  # cut between two characters: after a separator or a space, and at a multiple of four bytes
        sample = sample[: next((end for end in range(len(sample), 0, -4) if sample[end - 1] < ord("0")), None)]
    encoding = encoding_of(sample, file, warn, encoding, whole)
    separator = _separator(sample[:50_000].decode(encoding, errors="ignore"))
    stream = io.TextIOWrapper(binary, encoding, "replace" if lenient else None, newline="")
    return Sheet(_csv_rows(stream, file, separator), separator == ",")


def _as_shown(value: float, number_format: str) -> Cell:
    """Returns a workbook's number with the unit that its cell format shows."""
    section = re.sub(r"\[[^]]*]|[_*].", "", number_format.partition(";")[0])
    literal = r'"([^"]*)"|\\(.)|([‰°])'
    codes, words = re.sub(literal, "", section), "".join(map("".join, re.findall(literal, section)))
    if re.search(r'\+"?00(?!0)', section):  # in hundreds, and perhaps of feet
        return f"{value // 100:.0f}+{value % 100:06.3f}"
    if unit := RATIO if "%" in codes or "?/" in codes else unit_named(words.replace("1:", "1 in")):
        shown = Formatted(value)
        shown.unit = unit
        return shown
    return value


def _workbook_cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, datetime) and value.year <= 1900:  # a time past 24:00 that is formatted as a date
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        return format_clock(value.total_seconds())
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if cell.number_format == "General" else _as_shown(float(value), cell.number_format)
    return "" if value is None else tidy(str(value))


def _workbook_rows(binary: IO[bytes], path: Path, sheet: str | None, hint: str, remedy: str) -> Iterator[Row]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(binary, read_only=True, data_only=True)
        pages = {page.title.strip().lower(): page for page in book.worksheets}
        filled = [name for name, page in pages.items() if any(map(any, page.iter_rows(max_row=50, values_only=True)))]
        name = sheet.strip().lower() if sheet else filled[0] if len(filled) == 1 else hint
        if name not in pages:
            raise refuse(path, "", f"has the sheets {', '.join(book.sheetnames)}; {remedy}")
        pages[name].reset_dimensions()  # some writers state wrong ones
        for number, cells in enumerate(pages[name].iter_rows(), 1):
            row = [_workbook_cell(cell) for cell in cells[:MAX_COLUMNS]]
            if any(cell != "" for cell in row):
                yield number, row
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise refuse(path, "", f"is not a readable xlsx workbook ({error})") from None


class _Unzipped(gzip.GzipFile):
    """A gzip file that refuses to expand past a limit."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        super().__init__(path, "rb")
        self._path, self._max_bytes = path, min(max_bytes, max(10 * MB, MAX_ZIP_RATIO * path.stat().st_size))

    def _checked(self, read: Callable[[int], bytes], size: int) -> bytes:
        try:
            data = read(self._max_bytes + 1 if size < 0 else size)
        except (OSError, EOFError, zlib.error) as error:
            raise refuse(self._path, "", f"is a damaged gzip file ({error})") from None
        if self.tell() > self._max_bytes:
            raise refuse(self._path, "", f"would expand past the limit of {self._max_bytes / MB:.0f} MB")
        return data

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read, -1 if size is None else size)

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1, size)


def open_bytes(path: Path, max_bytes: int) -> IO[bytes]:
    """Opens a file for reading, and unpacks it if it is gzip."""
    check_size(path, max_bytes)
    with path.open("rb") as binary:
        zipped = binary.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], _Unzipped(path, max_bytes)) if zipped else path.open("rb")


@contextmanager
def open_sheet(
    path: Path,
    max_bytes: int,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    hint: str = "",
    remedy: str = "keep only the one to read",
    warn: Warn = warn_user,
) -> Iterator[Sheet]:
    """Opens a CSV file or a workbook. Of several filled sheets, it reads the one named `sheet`, or else `hint`."""
    with open_bytes(path, max_bytes) as binary:
        magic = binary.read(4)
        binary.seek(0)
        if magic == b"\xd0\xcf\x11\xe0":
            raise refuse(path, "", "is an old or encrypted Excel workbook; save it as xlsx or CSV")
        if magic == b"PK\x03\x04":
            open_zip(path, MAX_WORKBOOK_EXPANDED_BYTES).close()
            yield Sheet(_workbook_rows(binary, path, sheet, hint, remedy), point_is_usual=False)
        else:
            yield csv_sheet(binary, path, warn, encoding)
