"""The command `ato-sim sumo`."""

from pathlib import Path
from typing import Annotated

import typer

from ato_advisor.cli.shell import DateOption, JsonFlag, LineArgument, StoreOption, print_json, say
from sim_harness.cli import options
from sim_harness.cli.compare import print_comparison, print_report_table


def sumo(
    line: LineArgument,
    first: options.FromOption = None,
    last: options.ToOption = None,
    modes: Annotated[
        list[str] | None,
        typer.Option("--mode", help="A driving mode to run; may be repeated. Default: cruise, eco and coordinated."),
    ] = None,
    disturbance: options.DisturbanceOption = "typical",
    on: DateOption = None,
    takes: options.TakesOption = None,
    ato: options.AtoOption = None,
    seed: options.SeedOption = 1,
    out: Annotated[
        Path | None, typer.Option(help="A folder for SUMO's files, each run's results and the report.")
    ] = None,
    broker: Annotated[str | None, typer.Option(help="The broker, as mqtt://HOST:PORT. Default: start one.")] = None,
    store: StoreOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Let SUMO move the trains while the daemon advises them over MQTT, and compare with the built-in simulator."""
    import contextlib
    import tempfile
    from dataclasses import replace

    from ato_advisor.planning.plan import PeakSettings
    from ato_advisor.service.settings import parse_broker
    from ato_advisor.store.plans import obtain_plan
    from sim_harness.links.brokers import local_broker
    from sim_harness.links.sumo import moved_by_sumo
    from sim_harness.report.page import write_report
    from sim_harness.report.runs import runs_report, sumo_sentence
    from sim_harness.report.tables import modes_table, savings_table
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.runs.comparison import Score, compare_scores
    from sim_harness.runs.files import write_json, write_run
    from sim_harness.runs.outcome import Outcome
    from sim_harness.runs.remote import Remote, reach_daemon
    from sim_harness.runs.runner import drive, refuse_unless_plain, run_in_process

    scenario = options.scenario_of(line, first, last, disturbance, seed, takes, ato, on)
    refuse_unless_plain(
        scenario.line, "the SUMO bridge", but=("stations.direction", "supply.dead_sections", "supply.loads.periods")
    )
    chosen = options.modes_of(modes or ["cruise,eco,coordinated"])
    outcomes: dict[str, Outcome] = {}
    own: dict[str, list[Score]] = {}
    scenario.trips(None)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ato-sumo-")))
        options.prepare_folder(out or scratch)
        address = parse_broker(broker) if broker else stack.enter_context(local_broker()).address
        for mode in chosen:
            with options.progress_bar(f"SUMO: {mode}") as progress, contextlib.ExitStack() as run:
                plan = exchange = None
                if mode != "cruise":
                    remote = Remote(
                        address, line, mode, PeakSettings(), store or scratch / "plans.db", fresh_broker=not broker
                    )
                    plan = obtain_plan(scenario.line, mode, remote.peaks, remote.store)
                    exchange = run.enter_context(reach_daemon(scenario.line, remote))[0].exchange
                railway = scenario.railway(plan)
                run.enter_context(moved_by_sumo(railway, (out or scratch) / "sumo"))
                outcomes[mode] = drive(railway, exchange, progress)
            outcomes[mode].about = scenario.about(plan) | {"plant": "sumo"}
            own[mode] = [Score.of(run_in_process(scenario, plan))]
    by_sumo = compare_scores({mode: [Score.of(outcome)] for mode, outcome in outcomes.items()})
    built_in = compare_scores(own)
    summary, also = {"format": "ato-sumo/1", "sumo": by_sumo, "own_plant": built_in}, [sumo_sentence(built_in)]
    if out:
        for name, outcome in outcomes.items():
            write_run(out / name, outcome)
        write_json(out / "summary.json", summary)
        write_report(out, runs_report(by_sumo, outcomes, ReportPrices(), also))
    if as_json:
        print_json(summary)
        return
    for table in (modes_table(built_in), savings_table(built_in)):
        print_report_table(replace(table, caption=f"With the built-in simulator. {table.caption}"))
    say("The rest is with SUMO moving the trains.")
    print_comparison(by_sumo, also=also)
