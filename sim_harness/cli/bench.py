from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from ato_advisor.cli.shell import JsonFlag, print_json, print_table
from ato_advisor.runtime.errors import refuse
from sim_harness.cli.options import QuickFlag, progress_bar


def bench(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            help="trajectory, loadflow, startup, waits, day, levers, field, service, recovery, week or recordings. "
            "Default: all."
        ),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(envvar="ATO_REFERENCE_DATA", help="The folder of outside reference data.")
    ] = None,
    quick: QuickFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Measure speed and accuracy, each engine beside its peers."""
    from sim_harness.bench.commands import bench_startup
    from sim_harness.bench.field import bench_field
    from sim_harness.bench.levers import bench_levers
    from sim_harness.bench.loadflows import bench_loadflow
    from sim_harness.bench.recordings import bench_recordings
    from sim_harness.bench.recovery import bench_recovery
    from sim_harness.bench.service import bench_service, bench_week
    from sim_harness.bench.timing import Figure
    from sim_harness.bench.trajectories import bench_trajectory
    from sim_harness.bench.waits import bench_day, bench_waits

    benches: dict[str, Callable[[bool], Iterator[Figure]]] = {
        "trajectory": lambda small: bench_trajectory(data, small),
        "loadflow": bench_loadflow,
        "startup": bench_startup,
        "waits": bench_waits,
        "day": bench_day,
        "levers": bench_levers,
        "field": lambda small: bench_field(small, data),
        "service": bench_service,
        "recovery": bench_recovery,
        "week": bench_week,
        "recordings": bench_recordings,
    }
    if unknown := set(parts or ()) - set(benches):
        raise refuse("", "", f"{', '.join(sorted(unknown))}: not among {', '.join(benches)}")
    results = {}
    for part in parts or benches:
        with progress_bar(f"Measuring {part}"):
            results[part] = list(benches[part](quick))
        if not as_json:
            rows = [
                [
                    f.name,
                    "not measured" if f.value is None else f"{f.value:.4g} {f.unit}",
                    f.target,
                    {None: "", True: "met", False: "MISSED"}[f.met],
                    f.note,
                ]
                for f in results[part]
            ]
            print_table([part, "Figure", "Target", "", ""], rows, text_columns=5)
    if as_json:
        print_json(
            {part: [figure._asdict() | {"met": figure.met} for figure in figures] for part, figures in results.items()}
        )
