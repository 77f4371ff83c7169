from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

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
from sim_harness.cli import options


def print_comparison(comparison: Mapping[str, Any]) -> None:
    from sim_harness.runs.comparison import table_of, terms_of

    seeds = comparison["seeds"]
    window = f"{comparison['from'] or 'the start'} to {comparison['to'] or 'the end of the day'}"
    drawn = f"mean ± s.d. of {len(seeds)} seeds" if len(seeds) > 1 else f"seed {seeds[0]}"
    say(
        f"{comparison['line']}: {comparison['trips']} trips, {window}, {comparison['disturbance']} disturbance, "
        f"{drawn}."
    )
    say(" ".join(terms_of(comparison)))
    print_table(*table_of(comparison))


def compare(
    line: LineArgument,
    first: options.FromOption = None,
    last: options.ToOption = None,
    modes: Annotated[list[str] | None, typer.Option("--mode", help="May be repeated. Default: all five.")] = None,
    disturbance: options.DisturbanceOption = "typical",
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
) -> None:
    """Run the modes side by side on the same seeds."""
    from sim_harness.report.page import write_report
    from sim_harness.report.runs import runs_report
    from sim_harness.runs.batch import run_modes
    from sim_harness.runs.comparison import compare_scores
    from sim_harness.runs.files import write_json

    chosen = options.modes_of(modes)
    scenario = options.scenario_of(line, first, last, disturbance, seed, takes, ato, on)
    peaks = peak_settings(scenario.line, peak_kw)
    tariff = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh, days_per_year)
    scenario.trips(None)
    if out:
        options.prepare_folder(out)
    with options.progress_bar("Planning and running") as progress:
        scores, shown = run_modes(scenario, chosen, seeds, peaks, store, workers, scheduler, progress)
    comparison = compare_scores(scores)
    if out:
        write_json(out / "summary.json", comparison)
        write_report(out, runs_report(comparison, shown, tariff))
    if as_json:
        print_json(comparison)
    else:
        print_comparison(comparison)
