"""Writes designed levels: as a table, and into a copy of the line file that keeps its comments."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from ato_advisor.formats.ato_schema import PRESET_COLUMNS
from ato_advisor.formats.line_tables import COLUMNS
from ato_advisor.formats.line_writer import quoted
from ato_advisor.formats.text import read_text
from ato_advisor.formats.yaml_document import plain_spaces
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

Row = dict[str, object]
Edit = tuple[int, int, str]  # the characters from and to, and what replaces them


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


def _table_paths(node: Any, source: Path, folder: Path) -> Iterator[Edit]:
    """Tables are named relative to the line file, which is moving."""
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if key.value == "service":
            yield from _table_paths(value, source, folder)
        elif key.value == "days" and isinstance(value, yaml.SequenceNode):
            yield from (edit for day in value.value for edit in _table_paths(day, source, folder))
        elif key.value in COLUMNS:
            named = [v for k, v in value.value if k.value == "file"] if isinstance(value, yaml.MappingNode) else [value]
            for path in (each for each in named if isinstance(each, yaml.ScalarNode) and each.tag.endswith(":str")):
                moved = os.path.relpath(source / path.value.strip().replace("\\", "/"), folder)
                yield path.start_mark.index, path.end_mark.index, quoted(Path(moved).as_posix())


def _end_of(node: Any) -> int:
    """A block's own mark lies past the comments that follow it."""
    if isinstance(node, yaml.ScalarNode) or node.flow_style:
        return int(node.end_mark.index)
    return _end_of(node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1])


def with_levels(source: Path, line: Line, rows: Sequence[Row], folder: Path) -> str:
    """The text of the line file `source`, for a copy in `folder` whose trains take these levels."""
    text = plain_spaces(read_text(source))
    root: Any = next(iter(yaml.compose_all(text, yaml.SafeLoader)))
    indent = "\n" + " " * (2 if root.flow_style else root.start_mark.column)
    listed = "".join(
        f"{indent}    {{{', '.join(f'{k}: {quoted(v) if isinstance(v, str) else v}' for k, v in row.items())}}},"
        for row in rows
    )
    section = f"ato: {{takes: levels, drives: {line.ato.drives}, levels: [{listed}{indent}  ]}}"
    edits = list(_table_paths(root, source.parent.resolve(), folder.resolve()))
    old = next(((key, value) for key, value in root.value if key.value == "ato"), None)
    if old:
        edits.append((old[0].start_mark.index, _end_of(old[1]), section))
    else:
        key = next((key for key, _ in root.value if key.value == "supply"), root.value[0][0])
        edits.append(
            (key.start_mark.index, key.start_mark.index, f"{section}{',' if root.flow_style else chr(10)}{indent}")
        )
    for start, end, new in sorted(edits, reverse=True):
        text = text[:start] + new + text[end:]
    return "".join(each + "\n" for each in text.splitlines() if not each.startswith("# As written: "))
