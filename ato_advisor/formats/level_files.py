"""Writes designed levels: as a table, and into a copy of the line file that keeps its comments."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ato_advisor.formats.line.ato_schema import PRESET_COLUMNS
from ato_advisor.formats.line.copies import Edit, edited_copy, end_of
from ato_advisor.formats.line.writer import quoted
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

Row = dict[str, object]


def rows_of(line: Line, levels: Mapping[Leg, Sequence[Level]]) -> list[Row]:
    """As `ato.levels` takes them."""
    rows: list[Row] = []
    for (first, last), own in levels.items():
        for number, (run_s, preset) in enumerate(own, 1):
            values = zip(PRESET_COLUMNS.items(), preset or (), strict=False)
            rows.append(
                {"from": line.stations[first].id, "to": line.stations[last].id, "level": number, "run_s": _short(run_s)}
                | {name: _short(value / to_si) for (name, to_si), value in values if math.isfinite(value)}
            )
    return rows


def _short(value: float) -> float:
    return round(value) if abs(value - round(value)) < 1e-6 else round(value, 3)


def with_levels(source: Path, line: Line, rows: Sequence[Row], folder: Path) -> str:
    """The text of the line file `source`, for a copy in `folder` whose trains take these levels."""

    def edits(root: Any, _: str) -> list[Edit]:
        indent = "\n" + " " * (2 if root.flow_style else root.start_mark.column)
        listed = "".join(
            f"{indent}    {{{', '.join(f'{k}: {quoted(v) if isinstance(v, str) else v}' for k, v in row.items())}}},"
            for row in rows
        )
        section = f"ato: {{takes: levels, drives: {line.ato.drives}, levels: [{listed}{indent}  ]}}"
        if old := next(((key, value) for key, value in root.value if key.value == "ato"), None):
            return [(old[0].start_mark.index, end_of(old[1]), section)]
        start = next((key for key, _ in root.value if key.value == "supply"), root.value[0][0]).start_mark.index
        return [(start, start, f"{section}{',' if root.flow_style else chr(10)}{indent}")]

    return edited_copy(source, folder, edits)
