import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ato_advisor.cli.line_files import Force, check_replaceable, write_line_file
from ato_advisor.cli.shell import (
    JsonFlag,
    LineArgument,
    SchedulerOption,
    open_line,
    print_json,
    printable,
    say,
    warn,
)
from ato_advisor.runtime.errors import refuse
from sim_harness.cli import options
from sim_harness.cli.compare import print_report_table, print_verdict

if TYPE_CHECKING:
    from ato_advisor.formats.tables import TableOptions
    from ato_advisor.railway.line import Line

_LEAST_LOGGED_RUNS = 5


def _capital(costs: list[str]) -> dict[str, float]:
    from sim_harness.appraisal.options import OPTIONS

    known, found = [option.id for option in OPTIONS[1:]], {}
    for text in costs:
        name, _, amount = text.partition("=")
        if name not in known:
            raise refuse("--cost", text, f"write OPTION=AMOUNT, where the option is one of {', '.join(known)}")
        try:
            found[name] = float(amount)
        except ValueError:
            found[name] = math.nan
        if not 0 <= found[name] < math.inf:
            raise refuse("--cost", text, "the amount should be a number of 0 or more, without separators")
    return found


def _as_logged(source: Path, line: "Line", log: Path, table: "TableOptions", folder: Path) -> str:
    from ato_advisor.formats.level_files import rows_of, with_levels
    from sim_harness.appraisal.logged import logged_levels
    from sim_harness.replay.learning import learn_from
    from sim_harness.replay.operations import read_operations

    operations = read_operations(log, line, table, ())
    warn(operations.intake.notes.warnings)
    identified, runs = learn_from(operations, {})
    if runs < _LEAST_LOGGED_RUNS:
        cause = f"shows how the trains drive on only {runs} runs; it needs their speed at least every 8 s between stops"
        raise refuse(log, "", cause)
    return with_levels(source, line, rows_of(line, logged_levels(line, identified)), folder)


def _progress(steps: int) -> Callable[[str], None]:
    """A line for each step, so that a log shows it too."""
    started_s, numbers = time.monotonic(), iter(range(1, steps + 1))
    return lambda step: print(
        f"{next(numbers):>3}/{steps} {time.monotonic() - started_s:5.0f} s  {printable(step)}",
        file=sys.stderr,
        flush=True,
    )


def appraise(
    line: LineArgument,
    out: Annotated[Path, typer.Option(help="The folder for the results. A stopped study goes on from what is there.")],
    takes: Annotated[
        Literal["times", "levels", "phases", "nothing"] | None, typer.Option(help="In place of the line's `ato.takes`.")
    ] = None,
    log: Annotated[
        Path | None, typer.Option(help="A log that `replay` reads. Today's trains drive as it shows.")
    ] = None,
    columns: options.ColumnsOption = None,
    year: Annotated[
        int | None, typer.Option(min=1970, max=2200, help="Of the calendar. Default: one that the line runs in.")
    ] = None,
    days_per_year: options.DaysOption = None,
    levels: Annotated[int, typer.Option(min=2, max=20, help="How many run levels to design for each leg.")] = 5,
    inverters: Annotated[int, typer.Option(min=1, max=50, help="How many inverters to site.")] = 2,
    inverter_kw: Annotated[float, typer.Option(min=1, max=1e5, help="The rating of each.")] = 1000,
    storage: Annotated[int, typer.Option(min=1, max=50, help="How many storage units to site.")] = 2,
    storage_kw: Annotated[float, typer.Option(min=1, max=1e5, help="The rating of each.")] = 1000,
    storage_kwh: Annotated[float, typer.Option(min=0.1, max=1e5, help="The usable capacity of each.")] = 10,
    costs: Annotated[
        list[str] | None,
        typer.Option("--cost", metavar="OPTION=AMOUNT", help="A capital cost, for payback. May be repeated."),
    ] = None,
    price_per_kwh: options.PriceOption = None,
    currency: options.CurrencyOption = "",
    co2_kg_per_kwh: options.Co2Option = None,
    seed: options.SeedOption = 1,
    workers: options.WorkersOption = None,
    scheduler: SchedulerOption = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Compare a year of each way to save energy: the daemon, new run levels or timetable, inverters and storage."""
    from ato_advisor.formats.line.copies import with_values
    from ato_advisor.formats.line.file import locate
    from ato_advisor.kernels.numeric import J_PER_KWH
    from ato_advisor.runtime.workers import executor
    from sim_harness.appraisal.calendar import samples_of
    from sim_harness.appraisal.jobs import Appraisal, steps_of
    from sim_harness.appraisal.options import OPTIONS, Prices, Study
    from sim_harness.appraisal.year import figures_of
    from sim_harness.report.appraisal import appraisal_report, options_table
    from sim_harness.report.page import write_report
    from sim_harness.runs.files import write_json
    from sim_harness.runs.runner import usual_date
    from sim_harness.runs.warmup import start_compiling

    if not all(map(math.isfinite, (price_per_kwh or 0, co2_kg_per_kwh or 0, inverter_kw, storage_kw, storage_kwh))):
        raise refuse("appraise", "", "prices, ratings and CO2 must be numbers")
    prices = Prices(price_per_kwh, currency, co2_kg_per_kwh, _capital(costs or []))
    study = Study(levels, inverters, inverter_kw * 1e3, storage, storage_kw * 1e3, storage_kwh * J_PER_KWH, seed=seed)
    start_compiling()
    loaded, source = open_line(line), locate(line)
    loaded, year = loaded.taking(takes or loaded.ato.takes), year or usual_date(loaded).year
    if not (samples := samples_of(loaded, year)):
        raise refuse(line, "service", f"the line runs no trips in {year}; give it periods or trips, or another --year")
    if prices.capital and price_per_kwh is None and not loaded.tariff:
        raise refuse("--cost", "", "payback needs a price of energy; give the line a tariff, or give --price-per-kwh")
    options.prepare_folder(out)
    for path in (out / f"{option.id}.yaml" for option in OPTIONS):
        if path.resolve() == source.resolve():
            raise refuse("--out", "", f"the results would replace the line file {path.name}; choose another folder")
        check_replaceable(path, force)
    if log:
        text = _as_logged(source, loaded, log, options.table_of(columns, None, None), out)
    else:
        text = with_values(source, out, {"takes": loaded.ato.takes}, "ato")
    write_line_file(out / "today.yaml", text, force)
    # An ATO that takes a time still drives it in the logged style, which today's levels hold.
    advised = "levels" if log and loaded.ato.takes == "times" else loaded.ato.takes
    with executor(workers, steps_of(samples), scheduler) as pool:
        results = Appraisal(
            out / "today.yaml",
            advised,
            samples,
            study,
            pool,
            lambda path, own: write_line_file(path, own, force),
            _progress(steps_of(samples)),
        ).results()
    appraisal = figures_of(results, samples, prices, days_per_year) | {"seed": seed, "log": log and log.name}
    report = appraisal_report(loaded, appraisal, study)
    write_json(out / "summary.json", appraisal)
    write_report(out, report)
    warn(report.warnings)
    if as_json:
        print_json(appraisal)
        return
    say(f"Wrote report.html, summary.json and each option's line file to {out}.")
    print_report_table(options_table(appraisal))
    print_verdict(report.verdict)
