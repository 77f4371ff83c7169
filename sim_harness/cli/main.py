"""Lists the commands."""

from ato_advisor.cli.shell import new_app, reads_text, run_app
from sim_harness.cli import bench, compare, demo, replay, run, study, sumo

app = new_app("The test bench of ato-advisor: simulated and recorded trains.")
for command in (demo.demo, run.run, compare.compare, replay.replay, sumo.sumo, study.study, bench.bench):
    app.command()(reads_text(command))


def main() -> None:
    run_app(app)
