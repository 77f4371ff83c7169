"""Writes a run's trace, stops and summary."""

import json
from pathlib import Path

import numpy as np

from ato_advisor.formats.csv_output import write_csv, writing
from ato_advisor.railway.layout import BRANCH_M
from sim_harness.runs.outcome import Outcome

_TRACE = ("time_s", "train_id", "direction", "position_m", "speed_mps", "mass_t", "power_kw", "voltage_v", "trip_id")
_TIMES = ("planned_arrival_s", "arrival_s", "planned_departure_s", "ready_s", "departure_s")
_ROWS_AT_ONCE = 50_000


def write_json(path: Path, document: object) -> None:
    with writing(path):
        path.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def write_run(folder: Path, outcome: Outcome) -> None:
    trace = outcome.trace
    directions = ["down" if track else "up" for track in trace.tracks]
    voltage_v = outcome.flows.train_v.round(2)
    line, branch = outcome.line, (trace.place_m / BRANCH_M).round().astype(np.int64)
    # A column for the branch, and one for the type of train, only on a line that has several.
    branches = [(each.id,) * bool(line.layout.branches[1:]) for each in line.layout.branches]
    types = [(line.train_types[n].id,) if line.train_types else () for n in trace.train_types]
    columns = (
        trace.time_s,
        trace.train,
        branch,
        (trace.place_m - branch * BRANCH_M).round(3) + 0.0,
        trace.speed_mps,
        trace.mass_kg / 1e3,
        trace.asked_w / 1e3,
        voltage_v,
    )
    rows = (
        (
            time_s,
            trace.train_ids[train],
            directions[train],
            *rest,
            trace.trip_ids[train] or "",
            *branches[on],
            *types[train],
        )
        for start in range(0, len(trace.time_s), _ROWS_AT_ONCE)
        for time_s, train, on, *rest in zip(
            *(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True
        )
    )
    write_csv(folder / "trace.csv", _TRACE + ("branch",) * len(branches[0]) + ("train_type",) * len(types[0]), rows)
    stops = (
        (call.trip_id, call.station, *("" if (t := getattr(call, name)) is None else round(t, 3) for name in _TIMES))
        for call in outcome.calls
    )
    write_csv(folder / "stops.csv", ("trip_id", "station", *_TIMES), stops)
    write_json(folder / "summary.json", outcome.summary())
