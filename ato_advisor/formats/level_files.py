"""Writes designed levels: as a table, and into a copy of the line file that keeps its comments."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ato_advisor.formats.line.ato_schema import PRESET_COLUMNS
from ato_advisor.formats.line.copies import with_values
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

Row = dict[str, object]


def rows_of(line: Line, levels: Mapping[Leg, Sequence[Level]]) -> list[Row]:
    """Returns the levels as rows of `ato.levels`."""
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
    """Returns the text of the line file `source`, for a copy in `folder` whose trains take these levels."""
    return with_values(source, folder, {"ato": {"takes": "levels", "drives": line.ato.drives, "levels": list(rows)}})
