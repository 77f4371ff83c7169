"""The command `ato-sim compare`, and how any comparison is printed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ato_advisor.cli.peaks import PeakOption, peak_settings
from ato_advisor.cli.shell import (
    DateOption,
    JsonFlag,
    LineArgument,
    SchedulerOption,
    StoreOption,
    print_json,
    print_table,
    say,
)
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options

if TYPE_CHECKING:
    from ato_advisor.planning.plan import PeakSettings
    from sim_harness.report.page import ReportTable, Verdict
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.runs.runner import ComparedMode, Scenario


def print_report_table(table: "ReportTable | None") -> None:
    if table and table.rows:
        say(f"{table.caption}:")
        print_table(table.header, table.shown, text_columns=[*table.is_text, False].index(False) or 1)


def print_verdict(verdict: "Verdict") -> None:
    """It comes last, so that it stays on the screen."""
    for sentence in verdict.sentences:
        say(sentence)


def print_evidence(comparison: Mapping[str, Any]) -> None:
    """All of a comparison but its setting and its verdict."""
    from sim_harness.report import tables
    from sim_harness.report.terms import terms_of, warnings_of

    for term in (*terms_of(comparison), ""):
        say(term)
    for table_of in (tables.substation_savings_table, tables.service_table, tables.modes_table, tables.savings_table):
        print_report_table(table_of(comparison))
    for warning in warnings_of(comparison):
        say(warning)


def print_comparison(
    comparison: Mapping[str, Any], prices: "ReportPrices | None" = None, also: Sequence[str] = ()
) -> None:
    """`also` holds further sentences for the verdict."""
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.report.terms import setting_of
    from sim_harness.report.verdict import verdict_of

    say(f"{comparison['line']}. {setting_of(comparison)}")
    print_evidence(comparison)
    print_verdict(verdict_of(comparison, prices or ReportPrices(), also))


def _over_assumptions(
    scenario: "Scenario",
    modes: "list[ComparedMode]",
    seeds: int,
    peaks: "PeakSettings",
    offsets: int,
    where: tuple[int | None, str | None],
    out: Path | None,
    as_json: bool,
) -> None:
    from ato_advisor.runtime.workers import executor
    from sim_harness.report.page import write_report
    from sim_harness.report.sensitivity import offset_findings, ranking, sensitivity_report, sensitivity_verdict
    from sim_harness.report.terms import setting_of
    from sim_harness.runs.assumptions import cases_of
    from sim_harness.runs.files import write_json
    from sim_harness.runs.sensitivity import sensitivity

    if modes == ["eco"]:
        raise refuse("--mode", "", "with --sensitivity, name a mode to compare with eco")
    cases = cases_of(scenario, offsets)
    with (
        options.progress_bar(f"Running {len(cases)} cases") as progress,
        executor(where[0], len(cases), where[1]) as pool,
    ):
        comparison = sensitivity(scenario, cases, modes, seeds, peaks, pool, progress)
    if out:
        write_json(out / "summary.json", comparison)
        write_report(out, sensitivity_report(scenario.line, comparison))
    if as_json:
        print_json(comparison)
        return
    say(f"{comparison['line']}. {setting_of(comparison)} The first tables are of the line as written.")
    print_evidence(comparison)
    print_report_table(ranking(comparison["sensitivity"]))
    for finding in offset_findings(comparison["sensitivity"]):
        say(finding)
    say("")
    print_verdict(sensitivity_verdict(comparison))


def compare(
    line: LineArgument,
    first: options.FromOption = None,
    last: options.ToOption = None,
    modes: Annotated[
        list[str] | None,
        typer.Option(
            "--mode",
            help="A driving mode to run; may be repeated. Default: cruise, eco, solo, coordinated and optimised, and "
            "also unadvised under an ATS.",
        ),
    ] = None,
    disturbance: options.AnyDisturbanceOption = "field",
    ats: options.AtsOption = "targets",
    on: DateOption = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    seed: Annotated[int, typer.Option(min=0, help="The first seed of the random disturbances.")] = 1,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds to run and average.")] = 1,
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    store: StoreOption = None,
    peak_kw: PeakOption = None,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    as_json: JsonFlag = False,
    sensitivity: Annotated[
        bool,
        typer.Option(
            "--sensitivity", help="Change each of the line file's assumptions in turn, and give the saving's range."
        ),
    ] = False,
    offsets: Annotated[
        int,
        typer.Option(min=8, max=120, help="With --sensitivity: how many offsets between the two directions to try."),
    ] = 8,
) -> None:
    """Simulate the same trips in each driving mode, and say what advice saves and whether service is kept."""
    from sim_harness.report.page import write_report
    from sim_harness.report.runs import runs_report
    from sim_harness.runs.batch import run_modes
    from sim_harness.runs.comparison import compare_scores, usual_modes
    from sim_harness.runs.files import write_json
    from sim_harness.runs.runner import advisor_mode
    from sim_harness.runs.warmup import start_compiling

    start_compiling()
    scenario = options.scenario_of(line, first, last, disturbance, seed, takes, ato, on, ats, sliced=True)
    chosen = options.compared_modes_of(modes) if modes else usual_modes(scenario)
    peaks = peak_settings(scenario.line, peak_kw)
    prices = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh)
    scenario.trips(None)
    if out:
        options.prepare_folder(out)
    if sensitivity:
        chosen = [
            mode for mode in options.compared_modes_of(["eco", *(modes or ["coordinated"])]) if advisor_mode(mode)
        ]
        _over_assumptions(scenario, chosen, seeds, peaks, offsets, (workers, scheduler), out, as_json)
        return
    with options.progress_bar("Planning and running") as progress:
        scores, shown = run_modes(scenario, chosen, seeds, peaks, store, workers, scheduler, progress)
    comparison = compare_scores(scores)
    if out:
        write_json(out / "summary.json", comparison)
        write_report(out, runs_report(comparison, shown, prices))
    if as_json:
        print_json(comparison)
    else:
        print_comparison(comparison, prices)
