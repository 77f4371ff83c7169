import sys
from typing import Annotated, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, print_json
from sim_harness.cli import options
from sim_harness.cli.compare import print_comparison

_LINE = "guangzhou-7"


def demo(
    first: options.FromOption = "07:00",
    last: options.ToOption = "08:00",
    broker: Annotated[
        Literal["auto", "mosquitto", "embedded"],
        typer.Option(
            help="The MQTT broker to start. `auto` is Mosquitto if it is installed, or else the embedded one."
        ),
    ] = "auto",
    watch: Annotated[
        bool, typer.Option("--watch", help="Run slowly enough to follow in the live view, and repeat until Ctrl-C.")
    ] = False,
    speed: Annotated[float, typer.Option(min=0.1, help="With --watch, the speed as a multiple of real time.")] = 3.0,
    as_json: JsonFlag = False,
) -> None:
    """Run a broker, the daemon and an hour of Guangzhou Line 7 over real MQTT, and compare the energy."""
    import tempfile
    from pathlib import Path

    from ato_advisor.loading.line import load_line
    from ato_advisor.planning.plan import PeakSettings, plan_key
    from ato_advisor.store.plans import PlanStore
    from sim_harness.links.brokers import local_broker
    from sim_harness.links.processes import LOOPBACK, free_port
    from sim_harness.plant.disturbances import FIELD
    from sim_harness.runs.comparison import Score, compare_scores
    from sim_harness.runs.remote import Remote, paced, reach_daemon
    from sim_harness.runs.runner import Scenario, run_in_process
    from sim_harness.runs.warmup import start_compiling

    start_compiling()
    window_s, peaks = options.window_s(first, last), PeakSettings()
    view = f"{LOOPBACK}:{free_port()}"
    print("The first run compiles the kernels, which takes about half a minute.", file=sys.stderr)
    with tempfile.TemporaryDirectory(prefix="ato-demo-") as folder:
        store = Path(folder, "plans.db")
        with options.progress_bar("Building the profile library", always=True):
            scenario = Scenario(load_line(_LINE).taking("levels"), *window_s, FIELD, sliced=True)
            scenario.trips(None)
            eco = scenario.plans(["eco"], peaks)["eco"]
        with options.progress_bar("Planning", always=True), PlanStore(store) as opened:
            planned = scenario.plans(["coordinated"], peaks)["coordinated"]
            opened.save(scenario.line, plan_key(scenario.line, "coordinated", peaks), planned, "planned")
        with options.progress_bar("Baseline: cruise", always=True) as progress:
            outcomes = {"cruise": run_in_process(scenario, None, progress)}
        with options.progress_bar("Baseline: eco", always=True) as progress:
            outcomes["eco"] = run_in_process(scenario, eco, progress)
        with (
            local_broker(broker) as started,
            options.progress_bar(f"Advice through {started.kind}", always=True) as progress,
        ):
            remote = Remote(started.address, _LINE, "coordinated", peaks, store, ["--http", view], fresh_broker=True)
            with reach_daemon(scenario.line, remote) as (link, plan):
                print(
                    f"Live view: http://{view}/" + ("" if watch else " (--watch slows the trains down)"),
                    file=sys.stderr,
                )
                while watch:
                    scenario.drive(scenario.railway(plan), paced(link.exchange, speed), progress)
                outcomes["coordinated"] = scenario.drive(scenario.railway(plan), link.exchange, progress)
                outcomes["coordinated"].about = scenario.about(plan)
    comparison = compare_scores({mode: [Score.of(outcome)] for mode, outcome in outcomes.items()})
    if as_json:
        print_json(comparison)
    else:
        print_comparison(comparison)
