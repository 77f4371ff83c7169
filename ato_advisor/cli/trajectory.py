from pathlib import Path
from typing import Annotated, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, print_json, print_table, say, warn


def trajectory(
    line: Annotated[
        str | None,
        typer.Argument(
            metavar="[LINE]", help="A line file, or the id of an example. Without it, give --track and --train."
        ),
    ] = None,
    track: Annotated[Path | None, typer.Option(help="A track in TTOBench's JSON format.")] = None,
    train: Annotated[Path | None, typer.Option(help="A train in TTOBench's JSON format.")] = None,
    first: Annotated[
        str, typer.Option("--from", help="The first stop, as a station's id or as an index from 0.")
    ] = "0",
    last: Annotated[
        str | None,
        typer.Option(
            "--to",
            help="The last stop. Stops in between are run through, unless --split is given. Default: the next stop.",
        ),
    ] = None,
    times_s: Annotated[
        list[float] | None,
        typer.Option("--time", help="The run time in seconds; may be repeated. Default: the line's own."),
    ] = None,
    objective: Annotated[
        Literal["wheel", "net"],
        typer.Option(
            help="What to minimise: traction work at the wheel (wheel), or electrical energy net of regeneration (net)."
        ),
    ] = "wheel",
    end_speed: Annotated[float, typer.Option(min=0, max=100, help="The speed at both ends of the run, in m/s.")] = 0.0,
    start_position: Annotated[
        float | None, typer.Option(help="Start part of the way along the leg, at this chainage in m.")
    ] = None,
    start_speed: Annotated[
        float | None, typer.Option(min=0, max=200, help="The speed at the start, in m/s. Default: --end-speed.")
    ] = None,
    traction_power: Annotated[
        float, typer.Option(min=0.05, max=1, help="The limit on traction power, as a share of full power.")
    ] = 1.0,
    brake_power: Annotated[
        float, typer.Option(min=0.05, max=1, help="The limit on braking power, as a share of full power.")
    ] = 1.0,
    brake_rate: Annotated[
        float, typer.Option(min=0.05, max=1, help="The limit on deceleration, as a share of the service braking rate.")
    ] = 1.0,
    max_changes: Annotated[
        int | None, typer.Option(min=2, help="The greatest number of changes of driving mode on a leg.")
    ] = None,
    split: Annotated[
        bool, typer.Option("--split", help="Call at every stop, and share --time among the legs.")
    ] = False,
    curve: Annotated[bool, typer.Option("--curve", help="Also give each leg's energy against its run time.")] = False,
    csv: Annotated[Path | None, typer.Option(help="Write the speed profiles to this CSV file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Write a plot of speed against distance to this HTML file.")] = None,
    as_json: JsonFlag = False,
    train_type: Annotated[
        str | None, typer.Option(help="The type of train, from the line file's `train_types`.")
    ] = None,
) -> None:
    """Find the fastest run, and the least-energy run for each --time."""
    from ato_advisor.cli.trajectory_job import Job, open_route
    from ato_advisor.cli.trajectory_output import write_plot, write_profiles
    from ato_advisor.motion.dynamics import Shape

    shape = Shape(traction_power, brake_power, brake_rate)
    job = Job(open_route(line, track, train, train_type), shape, objective, max_changes)
    job.lay(first, last, split, end_speed, start_position, start_speed)
    solved = [job.solve(time_s) for time_s in times_s or job.default_times_s()]
    document = {
        "objective": objective,
        "min_time_s": job.min_time_s,
        "runs": [job.describe(solution) for solution in solved],
        **({"curves": job.curves()} if curve else {}),
    }
    warn(filter(None, map(job.why_early, solved)))
    shown = solved or [job.fastest()]
    if csv:
        write_profiles(csv, job, shown)
    if plot:
        write_plot(plot, job, shown)
    if as_json:
        print_json(document)
        return
    say(f"The minimum run time is {job.min_time_s:.2f} s.")
    rows = [
        [
            f"{leg['from']} to {leg['to']}",
            *(f"{leg[key]:.3f}" for key in ("time_s", "energy_kwh", "kwh_per_s")),
            leg["modes"],
        ]
        for solution in solved
        for leg in job.describe(solution)["legs"]
    ]
    if rows:
        print_table(["Leg", "Time s", f"Energy kWh ({objective})", "Saved by 1 s more", "Modes"], rows)
    if curve:
        points = [(c["from"], c["to"], p["time_s"], p["energy_kwh"]) for c in job.curves() for p in c["points"]]
        print_table(["From", "To", "Time s", "Energy kWh"], points, text_columns=2)
