"""The command `ato-sim run`."""

from typing import Annotated

import typer

from ato_advisor.cli.peaks import PeakOption, peak_settings
from ato_advisor.cli.shell import DateOption, JsonFlag, LineArgument, StoreOption, print_json, say
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options
from sim_harness.cli.compare import print_comparison


def run(
    line: LineArgument,
    mode: options.ModeOption,
    out: options.OutOption,
    first: options.FromOption = None,
    last: options.ToOption = None,
    disturbance: options.AnyDisturbanceOption = "typical",
    ats: options.AtsOption = "targets",
    on: DateOption = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    seed: options.SeedOption = 1,
    broker: Annotated[
        str | None,
        typer.Option(
            help="Advise through this broker (mqtt://HOST:PORT). A daemon is started if the line has none there."
        ),
    ] = None,
    store: StoreOption = None,
    peak_kw: PeakOption = None,
    baselines: Annotated[
        bool, typer.Option(help="Also run the baseline modes, on another core, so that the report can give a saving.")
    ] = True,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate the trips once in one driving mode, and write the trace, the stops, a summary and a report."""
    from ato_advisor.service.settings import parse_broker
    from sim_harness.report.page import write_report
    from sim_harness.report.runs import runs_report
    from sim_harness.runs.batch import baselines_beside
    from sim_harness.runs.comparison import Score, compare_scores
    from sim_harness.runs.files import write_run
    from sim_harness.runs.runner import advisor_mode, run_in_process
    from sim_harness.runs.warmup import start_compiling

    start_compiling()
    scenario = options.scenario_of(line, first, last, disturbance, seed, takes, ato, on, ats)
    if broker and ats == "headway":
        raise refuse(
            "--ats", "", "headway cannot be used with --broker, since the daemon reads the trips in the line file"
        )
    address, peaks = parse_broker(broker) if broker else None, peak_settings(scenario.line, peak_kw)
    prices = options.tariff_of(price_per_kwh, currency, co2_kg_per_kwh)
    scenario.trips(None)
    options.prepare_folder(out)
    with (
        options.progress_bar(f"Running {mode}") as progress,
        baselines_beside(scenario, mode if baselines else "cruise") as finish,
    ):
        if (advised := advisor_mode(mode)) is None:
            outcome = run_in_process(scenario, None, progress, mode)
        elif address:
            from sim_harness.runs.remote import Remote, run_remotely

            outcome = run_remotely(scenario, Remote(address, line, advised, peaks, store), progress)
        else:
            outcome = run_in_process(scenario, scenario.plans([advised], peaks, store)[advised], progress)
        write_run(out, outcome)
        outcomes = {**finish(), mode: outcome}
    comparison = compare_scores({name: [Score.of(each)] for name, each in outcomes.items()})
    write_report(out, runs_report(comparison, outcomes, prices))
    if as_json:
        print_json(outcome.summary())
        return
    print_comparison(comparison, prices)
    say(f"Wrote trace.csv, stops.csv, summary.json and report.html to {out}.")
