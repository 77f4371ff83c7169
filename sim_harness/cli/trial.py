"""The commands `ato-sim trial design`, `simulate` and `evaluate`."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, LineArgument, SchedulerOption, open_line, print_json, say, warn
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options
from sim_harness.cli.compare import print_report_table, print_verdict

if TYPE_CHECKING:
    from ato_advisor.railway.line import Line
    from ato_advisor.railway.tariff import Tariff
    from sim_harness.meters.stamps import StampContext

ArmsArgument = Annotated[
    Path, typer.Argument(help="Which days had advice: the trial's schedule, or the daemon's log of it.")
]
LineOption = Annotated[str | None, typer.Option(help="The line file, for its time zone and its tariff.")]
ZoneOption = Annotated[str | None, typer.Option(metavar="ZONE", help="The line's time zone, such as Asia/Shanghai.")]
DecimalOption = Annotated[
    Literal[".", ","] | None, typer.Option(help="The decimal mark of the tables. Default: detected.")
]


def _context(
    first: date, line: "Line | None", timezone: str | None, day_starts_s: float, readings_timezone: str | None
) -> "StampContext":
    from ato_advisor.formats.line.schema import check_timezone
    from sim_harness.meters.stamps import StampContext

    zone = options.parsed("--timezone", check_timezone, timezone) or (line.timezone if line else None)
    if readings_timezone and not zone:
        raise refuse("--readings-timezone", "", "needs the line's time zone too; give --timezone or --line")
    return StampContext(
        zone, first, day_starts_s, options.parsed("--readings-timezone", check_timezone, readings_timezone)
    )


def _tariff(line: "Line | None", price_per_kwh: float | None, currency: str) -> "Tariff | None":
    from ato_advisor.kernels.numeric import J_PER_KWH
    from ato_advisor.railway.tariff import Tariff

    if price_per_kwh is None:
        return line.tariff if line else None
    if not 0 < price_per_kwh < 1e9:
        raise refuse("--price-per-kwh", "", "must be a number above 0")
    return Tariff(price_per_kwh / J_PER_KWH, currency=currency)


def design(
    saving_pct: Annotated[
        float, typer.Option(min=0.1, max=50, help="The smallest saving that the trial must be able to show.")
    ] = 5.0,
    history: Annotated[
        list[Path] | None,
        typer.Option(help="A table of past energy, train-km, temperature or ridership; may be repeated."),
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="The trial's first day.")] = None,
    days: Annotated[
        int | None, typer.Option(min=14, max=730, help="The trial's length. Default: as many days as it needs.")
    ] = None,
    block_days: Annotated[
        int, typer.Option(min=1, max=28, help="For how many days in a row advice stays on, or off.")
    ] = 1,
    seed: options.SeedOption = 1,
    out: Annotated[Path | None, typer.Option(help="The schedule to write.")] = None,
    columns: options.ColumnsOption = None,
    decimal: DecimalOption = None,
    sheet: options.SheetOption = None,
    day_starts: Annotated[
        str, typer.Option(metavar="HH:MM", help="The local time at which advice is switched on or off.")
    ] = "03:00",
    line: LineOption = None,
    timezone: ZoneOption = None,
    readings_timezone: options.ReadingsZoneOption = None,
    stamps: options.StampsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Say how many days a trial needs, and write its on/off schedule."""
    from ato_advisor.formats.cells import parse_date
    from ato_advisor.formats.trial_files import parse_day_start, write_schedule
    from sim_harness.trial import statistics
    from sim_harness.trial.evaluation import scatter_in
    from sim_harness.trial.observations import read_tables
    from sim_harness.trial.schedule import schedule_of

    if bool(out) != bool(start):
        raise refuse("--out, --start", "", "a schedule needs both")
    if out and out.exists():
        raise refuse(out, "", "exists, and a trial may be following it; remove it first")
    first = options.parsed("--start", parse_date, start) or date(2000, 1, 1)
    starts_s = options.parsed("--day-starts", parse_day_start, day_starts) or 0.0
    context = _context(first, open_line(line) if line else None, timezone, starts_s, readings_timezone)
    scatter = statistics.Scatter()
    if history:
        past = read_tables(history, options.table_of(columns, decimal, sheet), context)
        scatter = scatter_in(past, stamps)
        warn(past.notes.warnings)
    needed = statistics.days_needed(saving_pct, scatter, block_days)
    if (length := days or needed) is None:
        raise refuse("--saving-pct", "", f"would take over {statistics.MOST_DAYS} days to show; give --days")
    width_pct = round(statistics.half_width_pct(length, scatter, block_days), 2)
    if out:
        write_schedule(out, schedule_of(first, length, seed, block_days), seed, context.timezone, starts_s)
    if as_json:
        figures = {"scatter_pct": round(100 * scatter.share, 2), "correlation": scatter.carry_over}
        print_json({"days_needed": needed, "days": length, "half_width_pct": width_pct, **figures})
        return
    basis = "The past readings show that" if history else "Without --history, it is assumed that"
    enough = needed or f"over {statistics.MOST_DAYS}"
    say(f"{basis} days differ by {scatter.share:.1%}, with a correlation of {scatter.carry_over:g} from day to day.")
    say(f"A saving of {saving_pct:g} % then needs {enough} days, for a statistical power of 80 %.")
    say(f"After {length} days the 95 % interval will be about ± {width_pct:.1f} percentage points.")
    if out:
        zone = context.timezone or "the time zone of the line"
        say(f"Wrote {out}. Advice is switched on or off at {day_starts} in {zone}.")


def evaluate(
    arms: ArmsArgument,
    readings: Annotated[
        list[Path], typer.Argument(help="Tables of energy, and of train-km, temperature or ridership.")
    ],
    out: Annotated[Path | None, typer.Option(help="A folder for summary.json and report.html.")] = None,
    columns: options.ColumnsOption = None,
    decimal: DecimalOption = None,
    sheet: options.SheetOption = None,
    day_starts: Annotated[
        str | None,
        typer.Option(
            metavar="HH:MM", help="The local time at which advice was switched. Default: what ARMS says, or 03:00."
        ),
    ] = None,
    line: LineOption = None,
    timezone: ZoneOption = None,
    readings_timezone: options.ReadingsZoneOption = None,
    stamps: options.StampsOption = None,
    price_per_kwh: Annotated[
        float | None, typer.Option(help="The price of a kWh, in place of the line's tariff.")
    ] = None,
    currency: options.CurrencyOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Give the saving that meter readings show, with its confidence interval."""
    from ato_advisor.formats.trial_files import USUAL_DAY_STARTS_S, format_day_start, parse_day_start, read_trial
    from sim_harness.report.page import write_report
    from sim_harness.report.trials import left_out_table, scatter_note, trial_report, trial_verdict
    from sim_harness.runs.files import write_json
    from sim_harness.trial import evaluation
    from sim_harness.trial.observations import read_tables

    trial, loaded = read_trial(arms), open_line(line) if line else None
    told_s = options.parsed("--day-starts", parse_day_start, day_starts)
    starts_s = next(each for each in (told_s, trial.day_starts_s, USUAL_DAY_STARTS_S) if each is not None)
    context = _context(min(trial.arms), loaded, trial.timezone or timezone, starts_s, readings_timezone)
    if timezone not in (None, context.timezone):
        cause = f"the arms changed in {context.timezone}, not {timezone}; the readings' zone is --readings-timezone"
        raise refuse(arms, "column timezone", cause)
    if told_s is None:
        evaluation.check_log(arms, trial, starts_s)
    tariff = _tariff(loaded, price_per_kwh, currency)
    tables = read_tables(readings, options.table_of(columns, decimal, sheet), context, tariff)
    if trial.day_starts_s is not None and trial.day_starts_s != starts_s:
        recorded = format_day_start(trial.day_starts_s)
        tables.notes.warn(f"By {arms.name} the arms changed at {recorded}, so another --day-starts mixes them.")
    result = evaluation.evaluate(trial.arms, tables, stamps)
    warn(result["warnings"])
    if out:
        write_json(out / "summary.json", result)
        write_report(out, trial_report(result))
    if as_json:
        print_json(result)
        return
    for text in (*(note for note in result["notes"] if note not in result["warnings"]), scatter_note(result)):
        say(text)
    print_report_table(left_out_table(result))
    print_verdict(trial_verdict(result))


def simulate(
    line: LineArgument,
    schedule: Annotated[Path, typer.Argument(help="A schedule that `trial design` wrote.")],
    out: Annotated[Path, typer.Option(help="The readings to write.")],
    first: options.FromOption = None,
    last: options.ToOption = None,
    disturbance: options.DisturbanceOption = "field",
    takes: options.TakesOption = None,
    scatter_pct: Annotated[
        float,
        typer.Option(
            min=0, max=30, help="The day-to-day variation in energy that weather and ridership do not explain."
        ),
    ] = 4.0,
    seed: options.SeedOption = 1,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Rehearse a trial on the simulator: write its readings, and give the true saving to check them against."""
    from ato_advisor.formats.csv_output import write_csv
    from ato_advisor.formats.trial_files import read_schedule
    from ato_advisor.planning.plan import PeakSettings
    from ato_advisor.runtime.workers import executor
    from ato_advisor.store.cache import plans_for
    from sim_harness.report.verdict import energy_and_share
    from sim_harness.trial.rehearsal import draw_days, run_day

    arms = read_schedule(schedule)
    usual = options.scenario_of(line, first, last, disturbance, seed, takes, None, None, sliced=True).alone()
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
    on_kwh, off_kwh = (sum(own[key] for own in found) / len(found) for key in ("on_kwh", "off_kwh"))
    true_pct, true_kwh = round(100 * (1 - on_kwh / off_kwh), 2), round(off_kwh - on_kwh, 1)
    if as_json:
        print_json({"days": len(days), "metered_saving_pct": true_pct, "metered_saving_kwh_a_day": true_kwh})
        return
    say(
        f"Wrote {out}. Each day was simulated both ways. On average, a day uses {energy_and_share(true_kwh, true_pct)} "
        f"{'less' if true_kwh >= 0 else 'more'} net energy with coordinated advice than with cruise driving."
    )
