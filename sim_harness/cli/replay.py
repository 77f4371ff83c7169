from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, LineArgument, day_of, open_line, print_json, print_table, say, warn
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options
from sim_harness.cli.compare import print_comparison

if TYPE_CHECKING:
    from ato_advisor.planning.identification import Identified
    from ato_advisor.railway.line import Line
    from sim_harness.plant.outfit import Outfit
    from sim_harness.replay.operations import Operations
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.runs.runner import RunMode


def _show_differences(summary: dict[str, Any]) -> None:
    say(
        f"{summary['inputs']:,} messages and {summary['plan_swaps']} plan swaps replayed. Of {summary['recorded']:,} "
        f"recorded advice messages {summary['same']:,} came out the same; there are {summary['differing']:,} "
        "differences."
    )
    if summary["differences"]:
        rows = [[str(value)[:40] for value in row.values()] for row in summary["differences"][:20]]
        print_table(["Unix time", "Train", "Field", "Recorded", "Replayed"], rows, text_columns=5)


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
    tariff: "ReportPrices",
) -> dict[str, Any]:
    from ato_advisor.formats.csv_output import writing
    from ato_advisor.store.plans import stored_parameters
    from sim_harness.replay.learning import learn_from, parameter_rows
    from sim_harness.replay.rerun import advice_for, advisor_line, rerun, trips_on_the_timetable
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
    summary: dict[str, Any] = {
        "format": "ato-replay/1",
        "data": operations.data_summary() | {"trips_on_the_line_s_timetable": own_trips},
        "advice": count if out else sum(1 for _ in advice),
        "ato": {"runs": learnt_from, "learnt": parameter_rows(operations.line, identified)},
        "as_run_estimate": as_run.summary(),
        "rerun": compare_scores({mode: [Score.of(outcome)] for mode, outcome in outcomes.items()}),
    }
    summary["warnings"] = operations.intake.notes.warnings
    if out:
        write_report(out, operations_report(operations, summary, as_run, outcomes, tariff))
    return summary


def _show_operations(summary: dict[str, Any]) -> None:
    from sim_harness.report.replays import caveats

    data = summary["data"]
    print_table(["Rows", ""], [("used", data["rows_used"]), *data["rows_dropped"].items()])
    for caveat in (*(note for note in data["notes"] if note not in summary["warnings"]), *caveats(summary)):
        say(caveat)
    say(
        f"As run: about {summary['as_run_estimate']['substation_kwh']:,.0f} kWh. {summary['advice']:,} advice "
        "messages would have been sent."
    )
    if rows := [list(row.values()) for row in summary["ato"]["learnt"] if row["takes"] != "nothing"]:
        say(f"How the ATO drives, from {summary['ato']['runs']:,} runs:")
        shown = [["" if cell is None else cell for cell in row] for row in rows]
        print_table(["Leg", "Takes", "Level", "Drives", "Brakes m/s²", "Overrun s"], shown, text_columns=4)
    else:
        say("Nothing was learnt of how the ATO drives: that needs recorded speeds, at most 8 s apart.")
    print_comparison(summary["rerun"])


def replay(
    line: LineArgument,
    recording: Annotated[Path, typer.Argument(help="The daemon's recording, a table, GTFS-Realtime, or a folder.")],
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    broker: Annotated[str | None, typer.Option(help="Send the daemon's recording through this broker.")] = None,
    speed: Annotated[float | None, typer.Option(min=0.001, help="Times real time. Default: as fast as can be.")] = None,
    columns: options.ColumnsOption = None,
    routes: Annotated[list[str] | None, typer.Option("--route", help="Default: those that run on the line.")] = None,
    modes: Annotated[
        list[str] | None, typer.Option("--mode", help="To rerun; may be repeated. Default: all but optimised.")
    ] = None,
    on: Annotated[
        str | None,
        typer.Option("--date", metavar="YYYY-MM-DD", help="Whose timetable it ran. Default: its own date's."),
    ] = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    store: Annotated[
        Path | None, typer.Option(help="A plan store, in which to keep what is learnt of the ATO.")
    ] = None,
    decimal: Literal[".", ","] | None = None,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    days_per_year: options.DaysOption = 365,
    as_json: JsonFlag = False,
    sheet: options.SheetOption = None,
    positions: options.PositionsOption = None,
) -> None:
    """Replay the daemon's own recording, or operations that were recorded elsewhere."""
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
            tariff = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh, days_per_year)
            loaded = loaded.of_day(day_of(loaded, on)) if on else loaded
            chosen = options.modes_of(["cruise,eco", *(modes or ["solo,coordinated"])])
            if "optimised" in chosen:
                raise refuse("--mode", "", "recorded operations are rerun to their recorded times, so not as optimised")
            summary = _operations(
                read_operations(recording, loaded, table, routes or (), positions), chosen, outfit, store, out, tariff
            )
    warn(summary.get("warnings", ()))
    if out:
        write_json(out / "summary.json", summary)
    (print_json if as_json else _show_differences if own else _show_operations)(summary)
