"""Lists the commands."""

import typer

from ato_advisor.cli import check, levels, line_files, plan, powerflow, serve, timetable, trajectory
from ato_advisor.cli.shell import new_app, reads_text, run_app

app = new_app("Driving advice that cuts a DC metro's energy use and power peaks, within set limits on delay.")
for command in (
    check.check,
    trajectory.trajectory,
    powerflow.powerflow,
    levels.levels,
    timetable.timetable,
    plan.plan,
    plan.restore,
    serve.serve,
):
    app.command()(reads_text(command))
for other in (plan.plans, plan.cache, line_files.init, line_files.schema):
    app.command()(other)
importers = typer.Typer(help="Make a line file from other data.", no_args_is_help=True, rich_markup_mode=None)
importers.command()(reads_text(line_files.gtfs))
app.add_typer(importers, name="import")


def main() -> None:
    run_app(app)
