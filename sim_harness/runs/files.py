"""Writes a run's trace, stops and summary."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ato_advisor.formats.csv_output import as_text, write_csv, writing
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.layout import BRANCH_M
from sim_harness.runs.outcome import Outcome

_TRACE = ("time_s", "train_id", "direction", "position_m", "speed_mps", "mass_t", "power_kw", "voltage_v", "trip_id")
_TIMES = ("planned_arrival_s", "arrival_s", "planned_departure_s", "ready_s", "departure_s")
_UNDER_ATS = (
    "target_arrival_s",
    "target_departure_s",
    "latest_departure_s",
    "advised_departure_s",
    "regulation",
    "reported_trip_id",
)
_ROWS_AT_ONCE = 10_000
_PADDING = b"\xff"  # a byte that never occurs in UTF-8

_Cells = NDArray[np.uint8]  # a row of padded text for each cell of a column


def write_json(path: Path, document: object) -> None:
    with writing(path):
        path.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _text_cells(rows: Iterable[Sequence[str]]) -> _Cells:
    """Encodes each row's texts as CSV cells, with a comma before each."""
    encoded = []
    for row in rows:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(["", *map(as_text, row)] if row else [])
        encoded.append(line.getvalue()[:-1].encode())
    width = max(map(len, encoded))
    padded = b"".join(each.ljust(width, _PADDING) for each in encoded)
    return np.frombuffer(padded, dtype=np.uint8).reshape(len(encoded), width)


def _number_cells(values: Floats | Ints, decimals: int) -> _Cells:
    """Encodes each value as a comma and the rounded number. The only trailing zero is one after the point."""
    rest = np.rint(np.abs(values) * 10.0**decimals).astype(np.int64)
    places = max(len(str(rest.max())), decimals + 1)
    columns, shown = [], np.zeros(len(values), dtype=np.bool_)
    for place in range(places):  # from the right
        higher = rest // 10
        digit = (rest - 10 * higher).astype(np.uint8)
        if place == decimals > 0:
            columns.append(np.full(len(values), ord("."), dtype=np.uint8))
        shown = rest > 0 if place > decimals else shown | (digit > 0) | (place >= decimals - 1)
        columns.append(np.where(shown, digit + ord("0"), _PADDING[0]))
        rest = higher
    columns.append(np.where(np.signbit(values), np.uint8(ord("-")), _PADDING[0]))
    columns.append(np.full(len(values), ord(","), dtype=np.uint8))
    return np.array(columns[::-1]).T


def _write_trace(path: Path, outcome: Outcome) -> None:
    """Writes trace.csv. Whole columns are formatted at once, since the csv module takes seconds over a day's rows."""
    trace, line = outcome.trace, outcome.line
    # A column for the branch, and one for the type of train, only on a line that has several.
    has_branches, has_types = bool(line.layout.branches[1:]), bool(line.train_types)
    header = _TRACE + ("branch",) * has_branches + ("train_type",) * has_types
    vehicles = _text_cells(zip(trace.train_ids, ("down" if track else "up" for track in trace.tracks), strict=True))
    trips = _text_cells([trip_id or ""] for trip_id in trace.trip_ids)
    branches = _text_cells([each.id] * has_branches for each in line.layout.branches)
    types = _text_cells([line.train_types[n].id] if has_types else [] for n in trace.train_types)
    with writing(path), path.open("wb") as file:
        file.write(",".join(header).encode() + b"\n")
        for start in range(0, len(trace.time_s), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            stretch, branch = trace.train[rows], (trace.place_m[rows] / BRANCH_M).round().astype(np.int64)
            cells = (
                _number_cells(trace.time_s[rows], 0)[:, 1:],
                vehicles[stretch],
                _number_cells((trace.place_m[rows] - branch * BRANCH_M).round(3) + 0.0, 3),
                _number_cells(trace.speed_mps[rows], 4),
                _number_cells(trace.mass_kg[rows] / 1e3, 3),
                _number_cells(trace.asked_w[rows] / 1e3, 3),
                _number_cells(outcome.flows.train_v[rows], 2),
                trips[stretch],
                branches[branch],
                types[stretch],
                np.full((len(stretch), 1), ord("\n"), dtype=np.uint8),
            )
            file.write(np.hstack(cells).tobytes().translate(None, _PADDING))


def _cell(value: float | str | None) -> float | str:
    return "" if value is None else value if isinstance(value, str) else round(value, 3)


def write_run(folder: Path, outcome: Outcome) -> None:
    _write_trace(folder / "trace.csv", outcome)
    header = ("trip_id", "station", *_TIMES, *(() if outcome.dispatching is None else _UNDER_ATS))
    write_csv(folder / "stops.csv", header, ([_cell(getattr(call, name)) for name in header] for call in outcome.calls))
    write_json(folder / "summary.json", outcome.summary())
