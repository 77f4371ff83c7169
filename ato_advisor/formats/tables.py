"""Finds the header of a user's table and reads its rows under the project's column names."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Literal, NamedTuple

from pydantic import Field

from ato_advisor.formats.cells import DecimalMarkError, chainage_m, decimal_mark, doubt_of, parse_number
from ato_advisor.formats.csv_output import FORMULA_STARTS
from ato_advisor.formats.faults import Strict
from ato_advisor.formats.sheets import Cell, Formatted, Row, Sheet
from ato_advisor.formats.units import METRES, Unit, convert, split_cell, split_header, unit_named
from ato_advisor.runtime.errors import Fault, InputError, refuse

WHOLE_ROW = ""  # in place of a column's name, for a fault of the row
TOTALS = frozenset(("total", "totals", "grand total", "summe", "gesamt", "合计", "总计", "итого"))
_HEADER_WITHIN_ROWS = 30
_LONGEST_PREAMBLE_ROWS = 1000  # as when a logger lists its channels
_ROWS_THAT_SHOW_THE_DECIMAL_MARK = 2000


class TableOptions(Strict):
    """How to read a table that does not explain itself."""

    sheet: str | None = Field(None, description="The sheet to read, in a workbook with several")
    columns: dict[str, str] = Field({}, description="For each column name that is expected, the table's own header")
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


class Remedies(NamedTuple):
    """The advice that an error gives on how to fix a table, which depends on the command that reads it."""

    column: str = "rename yours"  # may hold {name}
    decimal: str = "write it without a separator of thousands, or with another number of decimals"


@dataclass(frozen=True)
class Columns:
    """What a table may hold."""

    names: Sequence[str]
    required: Collection[str]
    numeric: Collection[str]
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)  # other headers that mean the same
    remedies: Remedies = Remedies()  # noqa: RUF009 (frozen)


def header_key(header: Cell) -> str:
    """Normalises a header, so that "Position (m)" and "position_m" match."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(header)).replace("‰", "permille").casefold())


def _measure(header: Cell) -> tuple[str, str] | None:
    """Returns a header's name and physical quantity, so that "Position (ft)" and "position_m" match."""
    what, unit, _ = split_header(str(header))
    return (header_key(what), unit.quantity) if unit else None


def _find(
    headers: Sequence[str], any_unit: bool, keys: list[str], measures: list[tuple[str, str] | None]
) -> int | None:
    exact = (keys.index(key) for key in (header_key(h) or h for h in headers) if key in keys)
    others = (measures.index(each) for each in map(_measure, headers if any_unit else ()) if each and each in measures)
    return next(chain(exact, others), None)


def _is_figure(cell: Cell) -> bool:
    return isinstance(cell, float) or cell[:1].isdigit()


def _as_text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_STARTS) else cell


class Table:
    """Iterates over (row number, values by our column name). A value that cannot be read is its `ValueError`."""

    def __init__(
        self, sheet: Sheet, file: object, columns: Columns, options: TableOptions, lenient: bool = False
    ) -> None:
        """Finds the header.

        With `lenient`, a column that `options` names may be absent, as it may be another file's.
        """
        self.file = str(file)
        self._sheet = sheet
        self._numeric = columns.numeric
        self._decimal: str | None = options.decimal
        self._remedies = columns.remedies
        self.doubts: list[Fault] = []
        if unknown := set(options.columns) - set(columns.names):
            raise refuse(file, "columns", f"{', '.join(sorted(unknown))}: not among {', '.join(columns.names)}")
        wanted = {
            name: [options.columns[name]] if name in options.columns else [name, *columns.aliases.get(name, ())]
            for name in columns.names
        }
        self._header, self.index, self._first_rows = self._find_header(
            wanted, {*columns.required, *(() if lenient else options.columns)}, options.columns
        )
        taken = set(self.index.values())
        self.unused = [str(cell) for i, cell in enumerate(self._header) if i not in taken and cell != ""]
        self._ours = {name: unit for name in self.index if name in self._numeric and (unit := split_header(name)[1])}
        self.units = self._stated_units()  # where they are not ours

    def _stated_units(self) -> dict[str, Unit]:
        """Returns the units that differ from ours, as stated in the header or in a row of units under it."""
        stated = {name: split_header(str(self._header[self.index[name]]))[1:] for name in self._ours}
        below = dict(enumerate(self._first_rows[0][1])) if self._first_rows else {}
        cells = {name: str(below.get(self.index[name], "")) for name in self._ours}
        if any(cells.values()) and all(unit_named(cell) for cell in cells.values() if cell):
            stated |= {name: (unit_named(cell), True) for name, cell in cells.items() if cell}
            del self._first_rows[0]
        units = {}
        for name, (unit, certain) in stated.items():
            if unit and unit.quantity == self._ours[name].quantity:
                units[name] = unit
            elif unit and certain:
                cause = f"is in {unit.name}, but {name} is a {self._ours[name].quantity}"
                raise refuse(self.file, f"column {self.header_of(name)!r}", cause)
        return {name: unit for name, unit in units.items() if unit != self._ours[name]}

    def header_of(self, name: str) -> str:
        return str(self._header[self.index[name]])

    def _find_header(
        self, wanted: Mapping[str, list[str]], need: Collection[str], named: Collection[str]
    ) -> tuple[list[Cell], dict[str, int], list[Row]]:
        rows = list(islice(self._sheet.rows, _LONGEST_PREAMBLE_ROWS))
        if not rows:
            raise refuse(self.file, "", "is empty")
        # Further down, only rows without numbers are tried as the header, so that the data is not searched.
        tried = [i for i, (_, cells) in enumerate(rows) if i < _HEADER_WITHIN_ROWS or not any(map(_is_figure, cells))]
        top = [rows[i] for i in tried]
        keys = [[header_key(cell) or str(cell) for cell in cells] for _, cells in top]
        found = []
        for row, (_, cells) in zip(keys, top, strict=True):
            measures = [_measure(cell) for cell in cells] if self._numeric else []
            places = {
                name: _find(hs, name in self._numeric and name not in named, row, measures)
                for name, hs in wanted.items()
            }
            found.append({name: place for name, place in places.items() if place is not None})
        best = max(range(len(top)), key=lambda i: (len(found[i]), sum(map(bool, keys[i]))))
        number, header = top[best]
        faults = []
        for name in wanted:
            if name in need and name not in found[best]:
                shown = ", ".join(str(cell)[:40] for cell in header[:20] if cell != "")
                cause = f"no column {wanted[name][0]!r} among {shown}; {self._remedies.column.format(name=name)}"
                faults.append(Fault(self.file, f"row {number}", cause))
            elif name in found[best] and keys[best].count(keys[best][found[best][name]]) > 1:
                faults.append(
                    Fault(self.file, f"row {number}", f"two columns are headed {header[found[best][name]]!r}")
                )
        if not (faults or found[best]):
            faults.append(Fault(self.file, f"row {number}", f"has none of the columns {', '.join(wanted)}"))
        if faults:
            raise InputError(faults)
        return header, found[best], rows[tried[best] + 1 :]

    def lookalikes(self, names: Sequence[str]) -> list[tuple[str, str]]:
        """Lists (header, our name) for unused columns that were probably meant, such as "dwell" for dwell_s."""
        absent = {header_key(name): name for name in names if name not in self.index}
        near = [(header, difflib.get_close_matches(header_key(header), absent, 1, 0.7)) for header in self.unused]
        return [(header, absent[keys[0]]) for header, keys in near if keys]

    def __iter__(self) -> Iterator[tuple[int, dict[str, Cell | ValueError]]]:
        return self.rows(next(iter(self.index)), None)

    def rows(self, column: str, only: Collection[str] | None) -> Iterator[tuple[int, dict[str, Cell | ValueError]]]:
        """Yields the rows.

        With `only`, those that have any other value in `column` are skipped without being parsed.
        """
        key = self.index[column]
        sample = self._first_rows + list(islice(self._sheet.rows, _ROWS_THAT_SHOW_THE_DECIMAL_MARK))
        numeric = [i for name, i in self.index.items() if name in self._numeric]
        texts = (
            split_cell(cell)[0]
            for _, row in sample
            for i in numeric
            if i < len(row) and isinstance(cell := row[i], str)
        )
        self._decimal = self._decimal or decimal_mark(texts)
        for number, row in chain(sample, self._sheet.rows):
            if only is not None and (key >= len(row) or row[key] not in only):
                continue
            if row == self._header or str(row[0]).startswith("# "):
                continue
            if str(row[0]).casefold().rstrip(": ") in TOTALS:
                self.doubts.append(Fault(self.file, f"row {number}", "is left out as a row of totals"))
                continue
            values = {
                name: self._value(name, row[i], number)
                for name, i in self.index.items()
                if i < len(row) and row[i] != ""
            }
            if len(row) > len(self._header) and self._sheet.point_is_usual and any(row[len(self._header) :]):
                cause = "the row has more cells than the header; is there a comma in a number or a name?"
                values[WHOLE_ROW] = ValueError(cause)
            if values:
                yield number, values

    def number(self, text: str) -> float:
        """Reads a number from a text column, with the decimal mark that the numeric columns show."""
        return parse_number(text, self._decimal, self._sheet.point_is_usual)

    def _value(self, name: str, cell: Cell, row: int) -> Cell | ValueError:
        if name not in self._numeric:
            return _as_text(cell)
        try:
            value, unit = self._number(name, cell, row)
            if unit is None:
                return value
            if name not in self._ours:
                return value if unit.name == "degrees" else ValueError(f"{cell!r} is not a plain number")
            return convert(value, unit, self._ours[name])
        except DecimalMarkError as error:
            return DecimalMarkError(f"{error}; {self._remedies.decimal}")
        except ValueError as error:
            return error

    def _number(self, name: str, cell: Cell, row: int) -> tuple[float, Unit | None]:
        """Returns a cell's number and unit. A unit in the cell takes precedence over that of its column."""
        unit = self.units.get(name)
        if isinstance(cell, float):
            return float(cell), cell.unit if isinstance(cell, Formatted) else unit
        plain = self._decimal != "," and self._sheet.point_is_usual
        if plain and cell.replace(".", "", 1).removeprefix("-").isdecimal():
            return float(cell), unit
        text, own = split_cell(cell)
        if name in self._ours and (at_m := chainage_m(text, own or unit)) is not None:
            if not self.doubts and (doubt := doubt_of(text)):
                self.doubts.append(Fault(self.file, f"row {row}, column {name}", doubt))
            return at_m, METRES
        return parse_number(text, self._decimal, self._sheet.point_is_usual), own or unit
