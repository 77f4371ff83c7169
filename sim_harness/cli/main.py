"""Lists the commands."""

import typer

from ato_advisor.cli.shell import new_app, reads_text, run_app
from sim_harness.cli import appraise, bench, calibrate, compare, demo, replay, run, study, sumo, trial

app = new_app("The test bench of ato-advisor: simulated and recorded trains.")
for command in (
    demo.demo,
    run.run,
    compare.compare,
    appraise.appraise,
    replay.replay,
    calibrate.calibrate,
    sumo.sumo,
    study.study,
    bench.bench,
):
    app.command()(reads_text(command))
trials = typer.Typer(help="Design, rehearse and evaluate an on/off trial.", no_args_is_help=True, rich_markup_mode=None)
for step in (trial.design, trial.simulate, trial.evaluate):
    trials.command()(reads_text(step))
app.add_typer(trials, name="trial")


def main() -> None:
    run_app(app)
