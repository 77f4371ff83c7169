from datetime import date
from pathlib import Path
from typing import Annotated, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, LineArgument, SchedulerOption, print_json, say, warn
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options

ArmsArgument = Annotated[Path, typer.Argument(help="The schedule, or the daemon's log of it.")]
DayStarts = Annotated[str, typer.Option(metavar="HH:MM", help="Readings before this belong to the day before.")]


def _clock_s(text: str) -> float:
    from ato_advisor.railway.timetable import parse_clock

    try:
        return parse_clock(text)
    except ValueError as error:
        raise refuse("--day-starts", "", str(error)) from None


def design(
    saving_pct: Annotated[float, typer.Option(min=0.1, max=50, help="The least saving that it has to show.")] = 5.0,
    history: Annotated[list[Path] | None, typer.Option(help="Past readings and covariates; may be repeated.")] = None,
    start: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Its first day.")] = None,
    days: Annotated[int | None, typer.Option(min=14, max=730, help="Default: as many as it needs.")] = None,
    block_days: Annotated[int, typer.Option(min=1, max=28, help="How long an arm lasts.")] = 1,
    seed: options.SeedOption = 1,
    out: Annotated[Path | None, typer.Option(help="The schedule to write.")] = None,
    columns: options.ColumnsOption = None,
    decimal: Literal[".", ","] | None = None,
    sheet: options.SheetOption = None,
    day_starts: DayStarts = "03:00",
    as_json: JsonFlag = False,
) -> None:
    """Say how many days a trial needs, and write its on/off schedule."""
    from ato_advisor.formats.cells import parse_date
    from ato_advisor.formats.trial_files import write_schedule
    from sim_harness.trial import statistics
    from sim_harness.trial.evaluation import usable
    from sim_harness.trial.readings import ENERGY, read_days
    from sim_harness.trial.schedule import schedule_of

    if bool(out) != bool(start):
        raise refuse("--out, --start", "", "a schedule needs both")
    if out and out.exists():
        raise refuse(out, "", "exists, and a trial may be following it; remove it first")
    try:
        first = parse_date(start) if start else date(2000, 1, 1)
    except ValueError as error:
        raise refuse("--start", "", str(error)) from None
    scatter = statistics.Scatter()
    if history:
        past = read_days(history, options.table_of(columns, decimal, sheet), first, _clock_s(day_starts))
        scatter = statistics.scatter_of(*usable(past, list(past.values[ENERGY]), history[0])[1:])
        warn(past.notes.warnings)
    needed = statistics.days_needed(saving_pct, scatter, block_days)
    if (length := days or needed) is None:
        raise refuse("--saving-pct", "", f"would take over {statistics.MOST_DAYS} days to show; give --days")
    width_pct = round(statistics.half_width_pct(length, scatter, block_days), 2)
    if out:
        write_schedule(out, schedule_of(first, length, seed, block_days), seed)
    if as_json:
        figures = {"scatter_pct": round(100 * scatter.share, 2), "correlation": scatter.carry_over}
        print_json({"days_needed": needed, "days": length, "half_width_pct": width_pct, **figures})
        return
    basis = "By the history" if history else "Without --history, it is assumed that"
    enough = needed or f"over {statistics.MOST_DAYS}"
    say(f"{basis} days differ by {scatter.share:.1%}, with a correlation of {scatter.carry_over:g} from day to day.")
    say(f"A saving of {saving_pct:g} % is then shown four times in five by {enough} days.")
    say(f"After {length} days the interval will be about ± {width_pct:.1f} points." + f" Wrote {out}." * bool(out))


def evaluate(
    arms: ArmsArgument,
    readings: Annotated[
        list[Path], typer.Argument(help="Tables of energy, and of train-km, temperature or ridership.")
    ],
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    columns: options.ColumnsOption = None,
    decimal: Literal[".", ","] | None = None,
    sheet: options.SheetOption = None,
    day_starts: DayStarts = "03:00",
    as_json: JsonFlag = False,
) -> None:
    """Give the saving that meter readings show, with its confidence interval."""
    from ato_advisor.formats.trial_files import read_arms
    from sim_harness.report.page import write_report
    from sim_harness.report.trials import trial_report, verdict
    from sim_harness.runs.files import write_json
    from sim_harness.trial import evaluation
    from sim_harness.trial.readings import read_days

    in_force = read_arms(arms)
    days = read_days(readings, options.table_of(columns, decimal, sheet), min(in_force), _clock_s(day_starts))
    result = evaluation.evaluate(in_force, days, readings[0])
    warn(result["warnings"])
    if out:
        write_json(out / "summary.json", result)
        write_report(out, trial_report(result))
    if as_json:
        print_json(result)
        return
    for text in (*(note for note in result["notes"] if note not in result["warnings"]), *verdict(result)):
        say(text)


def simulate(
    line: LineArgument,
    schedule: Annotated[Path, typer.Argument(help="From `trial design`.")],
    out: Annotated[Path, typer.Option(help="The readings to write.")],
    first: options.FromOption = None,
    last: options.ToOption = None,
    disturbance: options.DisturbanceOption = "field",
    takes: options.TakesOption = None,
    scatter_pct: Annotated[float, typer.Option(min=0, max=30, help="Of days, that no covariate explains.")] = 4.0,
    seed: options.SeedOption = 1,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Rehearse a trial on the simulator: write its readings, and give the true saving to hold them against."""
    from ato_advisor.formats.csv_output import write_csv
    from ato_advisor.formats.trial_files import read_schedule
    from ato_advisor.planning.plan import PeakSettings
    from ato_advisor.runtime.workers import executor
    from ato_advisor.store.cache import plans_for
    from sim_harness.trial.rehearsal import draw_days, run_day

    arms, usual = read_schedule(schedule), options.scenario_of(line, first, last, disturbance, seed, takes, None, None)
    usual = usual.alone()
    plan, days = (
        plans_for(usual.line, ["coordinated"], PeakSettings(), None)["coordinated"],
        list(draw_days(arms, seed, scatter_pct / 100)),
    )
    with options.progress_bar(f"Running {len(days)} days") as progress, executor(workers, len(days), scheduler) as pool:
        found = []
        for result in pool.map(run_day, [usual] * len(days), [plan] * len(days), days):
            found.append(result)
            progress(len(found) / len(days))
    rows = (
        (
            day.date,
            round(own["on_kwh" if arms[day.date] else "off_kwh"], 1),
            round(own["train_km"], 1),
            day.temperature_c,
            own["ridership"],
        )
        for day, own in zip(days, found, strict=True)
    )
    write_csv(out, ("date", "energy_kwh", "train_km", "temperature", "ridership"), rows)
    true_pct = round(100 * (1 - sum(own["on_kwh"] for own in found) / sum(own["off_kwh"] for own in found)), 2)
    if as_json:
        print_json({"days": len(days), "metered_saving_pct": true_pct})
    else:
        say(f"Wrote {out}. Run in both arms, these days take {true_pct:.1f} % less with advice than with cruise.")
