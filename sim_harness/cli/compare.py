from collections.abc import Mapping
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
    from sim_harness.runs.runner import ComparedMode, Scenario


def print_comparison(comparison: Mapping[str, Any], price_per_kwh: float | None = None, currency: str = "") -> None:
    from sim_harness.runs.comparison import cautions_of, service_table_of, table_of, terms_of

    seeds = comparison["seeds"]
    window = f"{comparison['from'] or 'the start'} to {comparison['to'] or 'the end of the day'}"
    drawn = f"mean ± s.d. of {len(seeds)} seeds" if len(seeds) > 1 else f"seed {seeds[0]}"
    say(
        f"{comparison['line']}: {comparison['trips']} trips, {window}, {comparison['disturbance']} disturbance, "
        f"{drawn}."
    )
    say(" ".join(terms_of(comparison)))
    for caution in cautions_of(comparison):
        say(caution)
    print_table(*service_table_of(comparison))
    print_table(*table_of(comparison, price_per_kwh, currency))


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
    from sim_harness.report.sensitivity import findings, ranking, sensitivity_report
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
    print_comparison(comparison)
    table = ranking(comparison["sensitivity"])
    print_table(table.header, table.rows)
    for finding in findings(comparison["sensitivity"]):
        say(finding)


def compare(
    line: LineArgument,
    first: options.FromOption = None,
    last: options.ToOption = None,
    modes: Annotated[
        list[str] | None, typer.Option("--mode", help="May be repeated. Default: all; unadvised only under an ATS.")
    ] = None,
    disturbance: options.AnyDisturbanceOption = "typical",
    ats: options.AtsOption = "targets",
    on: DateOption = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 1,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds.")] = 1,
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    store: StoreOption = None,
    peak_kw: PeakOption = None,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    days_per_year: options.DaysOption = 365,
    as_json: JsonFlag = False,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Give the saving's range over what the line file assumes.")
    ] = False,
    offsets: Annotated[int, typer.Option(min=8, max=120, help="With it: how many offsets between the directions.")] = 8,
) -> None:
    """Run the modes side by side on the same seeds."""
    from sim_harness.report.page import write_report
    from sim_harness.report.runs import runs_report
    from sim_harness.runs.batch import run_modes
    from sim_harness.runs.comparison import compare_scores, usual_modes
    from sim_harness.runs.files import write_json
    from sim_harness.runs.runner import advisor_mode
    from sim_harness.runs.warmup import start_compiling

    start_compiling()
    scenario = options.scenario_of(line, first, last, disturbance, seed, takes, ato, on, ats)
    chosen = options.compared_modes_of(modes) if modes else usual_modes(scenario)
    peaks = peak_settings(scenario.line, peak_kw)
    tariff = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh, days_per_year)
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
        write_report(out, runs_report(comparison, shown, tariff))
    if as_json:
        print_json(comparison)
    else:
        print_comparison(comparison, price_per_kwh, currency)
