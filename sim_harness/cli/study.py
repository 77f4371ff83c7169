"""The command `ato-sim study`."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from ato_advisor.cli.shell import JsonFlag, SchedulerOption, open_line, print_json, print_table, say
from sim_harness.cli import options

_MOST_JOBS = 16


def _show(summaries: Mapping[str, Mapping[str, Any]]) -> None:
    for name, summary in summaries.items():
        rows = [["" if cell is None else cell for cell in row.values()] for row in summary["side_by_side"]]
        print_table([f"{name} on {summary['line']}", "Published", "Reproduced", "Ours"], rows)
    rows = [
        [
            name,
            *(summary[side]["energy_kwh"] for side in ("method", "ours")),
            f"{summary['energy_ratio']:.3f}",
            *(f"{summary[side]['took_s']:.2f}" for side in ("method", "ours")),
            f"{summary['time_ratio']:.3g}",
        ]
        for name, summary in summaries.items()
    ]
    print_table(["Study", "Method kWh", "Our kWh", "Energy ratio", "Method s", "Our s", "Time ratio"], rows)


def study(
    names: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME", help="The studies to run: integrated, two-trains, mpga, overlap-milp, storage, or all."
        ),
    ],
    out: options.OutOption,
    line: Annotated[
        str | None, typer.Option(help="A line file or a bundled example. Default: each paper's own.")
    ] = None,
    first: options.FromOption = None,
    last: options.ToOption = None,
    seed: options.SeedOption = 1,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change a method's parameter; may be repeated."),
    ] = None,
    quick: options.QuickFlag = False,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Reproduce a published method, and compare it with ours on the same model."""
    from ato_advisor.runtime.workers import executor
    from sim_harness.studies.catalogue import StudyRequest, prepare, run_studies

    changed = dict(change.partition("=")[::2] for change in changes or [])
    prepared = prepare(
        StudyRequest(names, open_line(line) if line else None, options.window_s(first, last), seed, changed, quick)
    )
    options.prepare_folder(out)
    with options.progress_bar("Studying") as progress, executor(workers, _MOST_JOBS, scheduler) as pool:
        summaries = run_studies(prepared, seed, out, pool, progress)
    if as_json:
        print_json(summaries)
        return
    _show(summaries)
    say(f"Wrote summary.json and report.html for each study to its own folder in {out}.")
