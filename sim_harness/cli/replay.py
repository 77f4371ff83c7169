"""The command `ato-sim replay`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, LineArgument, day_of, open_line, print_json, print_table, say, warn
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options
from sim_harness.cli.compare import print_evidence, print_report_table, print_verdict

if TYPE_CHECKING:
    from ato_advisor.planning.identification import Identified
    from ato_advisor.railway.line import Line
    from sim_harness.plant.outfit import Outfit
    from sim_harness.replay.operations import Operations
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.runs.runner import RunMode

_MOST_ROWS = 20  # of a table in the terminal


def _show_differences(summary: dict[str, Any]) -> None:
    from sim_harness.report.replays import differences_table, differences_verdict

    print_report_table(replace(differences_table(summary, 40), most_shown=_MOST_ROWS))
    print_verdict(differences_verdict(summary))


def _keep(store: Path | None, line: "Line", identified: "Identified") -> None:
    from ato_advisor.store.plans import PlanStore

    if store and identified:
        with PlanStore(store) as opened:
            opened.keep_identified(line, identified)


def _operations(
    operations: "Operations",
    modes: "list[RunMode]",
    outfit: "Outfit",
    store: Path | None,
    out: Path | None,
    prices: "ReportPrices",
) -> dict[str, Any]:
    from ato_advisor.formats.csv_output import writing
    from ato_advisor.store.plans import stored_parameters
    from sim_harness.replay.accounts import daily_energy, recorded_energy, run_accounts
    from sim_harness.replay.learning import learn_from, parameter_rows
    from sim_harness.replay.rerun import advice_for, advisor_line, rerun, trips_on_the_timetable
    from sim_harness.report.modes import AS_RUN
    from sim_harness.report.page import write_report
    from sim_harness.report.replays import operations_report
    from sim_harness.runs.comparison import Score, compare_scores

    identified, learnt_from = learn_from(operations, stored_parameters(operations.line, store))
    _keep(store, operations.line, identified)
    line, own_trips = advisor_line(operations), trips_on_the_timetable(operations)
    as_run, outcomes, plan = rerun(operations, line, outfit, identified, modes)
    advice = advice_for(operations, line, plan)
    if out:
        with writing(out / "advice.jsonl"), (out / "advice.jsonl").open("w", encoding="utf-8") as file:
            count = sum(file.write(each.model_dump_json() + "\n") > 0 for each in advice)
    runs = run_accounts(operations, as_run)
    summary: dict[str, Any] = {
        "format": "ato-replay/1",
        "data": operations.data_summary() | {"trips_on_the_line_s_timetable": own_trips},
        "advice": count if out else sum(1 for _ in advice),
        "ato": {"runs": learnt_from, "learnt": parameter_rows(operations.line, identified)},
        "as_run_estimate": as_run.summary(),
        "days": daily_energy(operations, {AS_RUN: as_run, **outcomes}),
        "runs": runs,
        "recorded_energy": recorded_energy(runs),
        "rerun": compare_scores({mode: [Score.of(outcome)] for mode, outcome in outcomes.items()}),
    }
    if summary["days"][1:]:  # the nights would count as waiting time
        for mode in summary["rerun"]["modes"].values():
            mode["mean_wait_s"] = None
    summary["warnings"] = operations.intake.notes.warnings
    if out:
        write_report(out, operations_report(operations, summary, as_run, outcomes, prices))
    return summary


def _show_operations(summary: dict[str, Any], prices: "ReportPrices") -> None:
    from sim_harness.report import replays

    say(f"{summary['rerun']['line']}. {replays.setting_of(summary)}")
    print_report_table(replays.rows_table(summary))
    partial = [run for run in summary["runs"] if not run["whole"]]
    for run in partial[:_MOST_ROWS]:
        say(f"Train {run['train_id']}, {run['start']}: {run['outcome']}")
    if partial[_MOST_ROWS:]:
        say(f"In all, {len(partial):,} runs were not replayed whole. With --out, tables/runs.csv lists every run.")
    for note in (
        *(note for note in summary["data"]["notes"] if note not in summary["warnings"]),
        *replays.caveats(summary),
    ):
        say(note)
    say(f"The daemon would have sent {summary['advice']:,} advice messages.")
    if rows := [list(row.values()) for row in summary["ato"]["learnt"] if row["takes"] != "nothing"]:
        say(f"How the ATO drives, from {summary['ato']['runs']:,} runs:")
        shown = [["" if cell is None else cell for cell in row] for row in rows]
        print_table(["Leg", "Takes", "Level", "Drives", "Brakes m/s²", "Overrun s"], shown, text_columns=4)
    else:
        say("The ATO's driving style was not identified, because that needs recorded speeds at most 8 s apart.")
    print_evidence(summary["rerun"])
    print_report_table(replays.days_table(summary))
    print_verdict(replays.operations_verdict(summary, prices))


def replay(
    line: LineArgument,
    recording: Annotated[
        Path,
        typer.Argument(
            help="The daemon's recording, a table of positions or stops, GTFS-Realtime, or a folder of these."
        ),
    ],
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    broker: Annotated[str | None, typer.Option(help="Send the daemon's recording through this broker.")] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            min=0.001, help="With --broker: the speed as a multiple of real time. Default: as fast as possible."
        ),
    ] = None,
    columns: options.ColumnsOption = None,
    routes: Annotated[
        list[str] | None,
        typer.Option(
            "--route", help="A route to take from the recording; may be repeated. Default: those that run on the line."
        ),
    ] = None,
    modes: Annotated[
        list[str] | None,
        typer.Option(
            "--mode",
            help="A driving mode to rerun beside cruise and eco; may be repeated. Default: solo and coordinated.",
        ),
    ] = None,
    on: Annotated[
        str | None,
        typer.Option(
            "--date", metavar="YYYY-MM-DD", help="The date whose timetable was run. Default: the recording's own date."
        ),
    ] = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    store: Annotated[
        Path | None, typer.Option(help="A plan store in which to keep the identified ATO parameters.")
    ] = None,
    decimal: Annotated[
        Literal[".", ","] | None, typer.Option(help="The decimal mark of the table. Default: detected.")
    ] = None,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    as_json: JsonFlag = False,
    sheet: options.SheetOption = None,
    positions: options.PositionsOption = None,
) -> None:
    """Rerun recorded operations to see what advice would save, or check that the daemon's own recording repeats."""
    from ato_advisor.service.settings import parse_broker
    from ato_advisor.store.recording import is_recording
    from sim_harness.replay.messages import replay_through, replay_to_core
    from sim_harness.replay.operations import read_operations
    from sim_harness.report.page import write_report
    from sim_harness.report.replays import differences_report
    from sim_harness.runs.files import write_json

    (loaded, outfit), own = options.fleet_of(open_line(line), takes, ato), is_recording(recording)
    if (broker and not own) or (speed and not broker):
        raise refuse(
            recording, "--broker, --speed", "only the daemon's own recording goes through a broker, at a speed"
        )
    prices = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh)
    if out:
        options.prepare_folder(out)
    with options.progress_bar("Replaying"):
        if own:
            found = (
                replay_through(recording, loaded, line, parse_broker(broker), speed)
                if broker
                else replay_to_core(recording, loaded)
            )
            summary = found.summary()
            _keep(store, loaded, found.identified)
            if out:
                write_report(out, differences_report(loaded.name, summary))
        else:
            table = options.table_of(columns, decimal, sheet)
            loaded = loaded.of_day(day_of(loaded, on)) if on else loaded
            chosen = options.modes_of(["cruise,eco", *(modes or ["solo,coordinated"])])
            if "optimised" in chosen:
                raise refuse("--mode", "", "recorded operations are rerun to their recorded times, so not as optimised")
            summary = _operations(
                read_operations(recording, loaded, table, routes or (), positions), chosen, outfit, store, out, prices
            )
    warn(summary.get("warnings", ()))
    if out:
        write_json(out / "summary.json", summary)
    if as_json:
        print_json(summary)
    elif own:
        _show_differences(summary)
    else:
        _show_operations(summary, prices)
