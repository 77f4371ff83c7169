"""How replay scales with the length of a recording."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from ato_advisor.formats.csv_output import write_csv
from ato_advisor.formats.line.writer import starter_text
from ato_advisor.loading.line import load_line
from sim_harness.bench.commands import timed_command
from sim_harness.bench.timing import Figure
from sim_harness.runs.runner import Scenario, run_in_process

_COPY_S = 3600


def bench_recordings(quick: bool) -> Iterator[Figure]:
    """Replays an hour of a small line with a position every 2 s, once and ten times over."""
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as name:
        line_file = Path(name, "line.yaml")
        line_file.write_text(starter_text(750), encoding="utf-8")
        trace = run_in_process(
            Scenario(load_line(line_file), 7 * 3600, 7 * 3600 + (300 if quick else _COPY_S)), None
        ).trace
        rows = [
            row
            for row in zip(trace.time_s.tolist(), trace.train.tolist(), trace.position_m.tolist(), strict=True)
            if row[0] % 2
        ]
        measured = []
        for copies in (1, 1, 10):  # the first warms up
            path = Path(name, "positions.csv")
            write_csv(
                path,
                ["time", "train_id", "position_m"],
                ((t + n * _COPY_S, f"{n}.{i}", m) for n in range(copies) for t, i, m in rows),
            )
            measured.append(timed_command("sim_harness", "replay", line_file, path)[:2])
    (short_s, short_mb), (long_s, long_mb) = measured[1:]
    yield Figure(
        "Ten times the recording takes",
        long_s / short_s,
        "x",
        "<= 12",
        f"{short_s:.1f} s for {len(rows):,} rows, start-up included",
    )
    yield Figure("And needs more memory", long_mb - short_mb, "MB", note=f"on top of {short_mb:.0f} MB")
