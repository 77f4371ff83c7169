"""Options that several commands take."""

import contextlib
import math
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar, get_args

import typer

from ato_advisor.cli.shell import date_of, open_line
from ato_advisor.runtime.errors import refuse

if TYPE_CHECKING:
    from ato_advisor.formats.tables import TableOptions
    from ato_advisor.railway.line import Line
    from sim_harness.plant.ats.supervision import AtsMode
    from sim_harness.plant.outfit import AtoKind, Outfit
    from sim_harness.report.tariff import ReportPrices
    from sim_harness.runs.runner import ComparedMode, RunMode, Scenario

_Value = TypeVar("_Value")

FromOption = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="HH:MM", help="The time of day at which the window starts. Default: the day's first trip."
    ),
]
ToOption = Annotated[
    str | None,
    typer.Option(
        "--to", metavar="HH:MM", help="The time of day at which the window ends. Default: the end of the day's service."
    ),
]
ModeOption = Annotated[
    Literal["cruise", "unadvised", "eco", "solo", "coordinated", "optimised"],
    typer.Option(
        help="How the trains are driven: at a steady speed (cruise), by their own ATO without advice (unadvised), "
        "or with the daemon's advice in one of its four modes."
    ),
]
DisturbanceOption = Annotated[
    Literal["none", "typical", "rough", "field"],
    typer.Option(
        help="How far operation departs from the plan: not at all (none), by varying dwells (typical), by "
        "incidents and a poor radio link (rough), or as typical with turnbacks, sensor errors and signal "
        "stops (field)."
    ),
]
AnyDisturbanceOption = Annotated[
    Literal["none", "typical", "rough", "field", "disrupted"],
    typer.Option(
        help="How far operation departs from the plan: not at all (none), by varying dwells (typical), by "
        "incidents and a poor radio link (rough), as typical with turnbacks, sensor errors and signal stops "
        "(field), or as field with blockages and an ATS that regulates (disrupted)."
    ),
]
AtsOption = Annotated[
    Literal["targets", "silent", "headway"],
    typer.Option(
        help="What the simulated ATS does. Under the disturbance `disrupted` it sends the advisor its target times "
        "(targets), or does not (silent). With `headway`, under any disturbance, it regulates by headway, "
        "and the advisor is given no timetable."
    ),
]
TakesOption = Annotated[
    str | None,
    typer.Option(
        help="The kind of advice that the trains' ATO accepts: phases, times, levels or nothing. For a mixed "
        "fleet, add the other kinds with their shares, as in times,nothing=0.25. Default: the line file's "
        "`ato.takes`."
    ),
]
AtoOption = Annotated[
    Literal["coast", "band", "cruise"] | None,
    typer.Option(
        help="How the simulated ATO achieves a run time or a level: by coasting from a point (coast), by coasting "
        "and motoring between two speeds (band), or by holding one speed (cruise). Default: the line file's "
        "`ato.drives`."
    ),
]
SeedOption = Annotated[
    int, typer.Option(min=0, help="The seed of the random numbers. The same seed gives the same result.")
]
OutOption = Annotated[Path, typer.Option(help="The folder for the results.")]
WorkersOption = Annotated[
    int | None, typer.Option(min=1, help="The number of worker processes. Default: one for each core.")
]
QuickFlag = Annotated[bool, typer.Option("--quick", help="Run a small case, only to check that the command works.")]
PriceOption = Annotated[
    float | None, typer.Option(min=0, help="The price of one kWh, with which the saving is also given in money.")
]
CurrencyOption = Annotated[str, typer.Option(help="The name of the currency of --price-per-kwh.")]
Co2Option = Annotated[
    float | None,
    typer.Option(min=0, help="The kilograms of CO2 emitted for one kWh, with which the saving is also given in CO2."),
]
DaysOption = Annotated[
    int | None,
    typer.Option(
        min=1, max=366, help="The number of days a year on which trains run. Default: from the line file's calendar."
    ),
]
ColumnsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="NAME=HEADER", help="Read the column NAME from the table's column HEADER; may be repeated."
    ),
]
SheetOption = Annotated[str | None, typer.Option(help="The sheet to read, in a workbook with several.")]
PositionsOption = Annotated[
    Literal["chainage", "distance"] | None,
    typer.Option(
        help="On a line whose chainage falls, whether the log's positions are chainage or metres from the first "
        "station. Default: whichever fits the line."
    ),
]
StampsOption = Annotated[
    Literal["start", "end"] | None,
    typer.Option(
        help="Whether a meter reading's time marks the start or the end of its interval. Default: inferred from "
        "the readings."
    ),
]
ReadingsZoneOption = Annotated[
    str | None,
    typer.Option(
        metavar="ZONE",
        help="The time zone of readings whose times have no offset, such as UTC. Default: the line's local time.",
    ),
]


def parsed(option: str, parse: Callable[[str], _Value], text: str | None) -> _Value | None:
    try:
        return None if text is None else parse(text)
    except ValueError as error:
        raise refuse(option, "", str(error)) from None


def table_of(columns: list[str] | None, decimal: Literal[".", ","] | None, sheet: str | None) -> "TableOptions":
    from ato_advisor.formats.tables import TableOptions

    if bad := [text for text in columns or () if "=" not in text]:
        raise refuse("--column", "", f"{bad[0]!r} is not NAME=HEADER")
    return TableOptions(columns=dict(text.partition("=")[::2] for text in columns or ()), decimal=decimal, sheet=sheet)


def window_s(first: str | None, last: str | None) -> tuple[float, float]:
    from ato_advisor.railway.timetable import ends_s, parse_clock

    def read(text: str | None, option: str, default_s: float) -> float:
        try:
            return default_s if text is None else parse_clock(text)
        except ValueError as error:
            raise refuse(option, "", str(error)) from None

    from_s, to_s = read(first, "--from", -math.inf), read(last, "--to", math.inf)
    to_s = ends_s(to_s, from_s)
    if to_s <= from_s:
        raise refuse("--to", "", "is not after --from; write times after midnight as 24:30")
    return from_s, to_s


def fleet_of(line: "Line", takes: str | None, ato: "AtoKind | None") -> "tuple[Line, Outfit]":
    """Returns the line with the kind of advice that most of its trains take, and the simulated fleet's ATOs."""
    from protocols.messages import Takes
    from sim_harness.plant.outfit import Outfit

    known: dict[str, Takes] = {name: name for name in get_args(Takes)}
    main, others = [], []
    for name, equals, share in (part.partition("=") for part in takes.lower().split(",")) if takes else ():
        if name.strip() not in known:
            raise refuse("--takes", "", f"{name.strip()!r} is not among {', '.join(known)}")
        if not equals:
            main.append(known[name.strip()])
        elif re.fullmatch(r"[01]|0?\.\d+|1\.0*", share.strip()):
            others.append((known[name.strip()], float(share)))
        else:
            raise refuse("--takes", "", f"{share!r} is not a share from 0 to 1")
    if len(main) > 1 or sum(share for _, share in others) > 1 + 1e-9:
        raise refuse(
            "--takes", "", "names more than the whole fleet; write the others' shares, as in times,nothing=0.25"
        )
    return line.taking(main[0] if main else line.ato.takes), Outfit(ato, tuple(others))


def scenario_of(
    line: str,
    first: str | None,
    last: str | None,
    disturbance: str,
    seed: int,
    takes: str | None,
    ato: "AtoKind | None",
    day: str | None,
    ats: "AtsMode" = "targets",
    sliced: bool = False,
) -> "Scenario":
    from sim_harness.plant.disturbances import DISTURBANCES
    from sim_harness.runs.runner import Scenario, usual_date

    loaded, outfit = fleet_of(open_line(line), takes, ato)
    on = date_of(day) if day else usual_date(loaded)
    scenario = Scenario(loaded.on(on), *window_s(first, last), DISTURBANCES[disturbance], seed, outfit, on, ats, sliced)
    # With a tariff or a substation limit, the allowance is shared among all planned trips, so only those that run may
    # be planned.
    return scenario.alone() if loaded.is_billed else scenario


def compared_modes_of(options: list[str]) -> "list[ComparedMode]":
    from sim_harness.runs.comparison import MODES

    wanted = [name.strip() for option in options for name in option.split(",")]
    if unknown := set(wanted) - set(MODES):
        raise refuse("--mode", "", f"{', '.join(sorted(unknown))}: not among {', '.join(MODES)}")
    return [mode for mode in MODES if mode in wanted]


def modes_of(options: list[str]) -> "list[RunMode]":
    """Reads the modes for a command that cannot run `unadvised`."""
    modes = compared_modes_of(options)
    if "unadvised" in modes:
        raise refuse("--mode", "", "unadvised: only `run` and `compare` take this mode")
    return [mode for mode in modes if mode != "unadvised"]


def tariff_of(price: float | None, currency: str, co2: float | None) -> "ReportPrices":
    from sim_harness.report.tariff import ReportPrices

    if not math.isfinite((price or 0) + (co2 or 0)):
        raise refuse("--price-per-kwh, --co2-kg-per-kwh", "", "must be numbers")
    return ReportPrices(price, currency, co2)


def prepare_folder(folder: Path) -> None:
    """Makes the folder and checks that it can be written, so that this fails before a long run and not after it."""
    import tempfile

    from ato_advisor.formats.csv_output import writing

    with writing(folder):
        folder.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


@contextlib.contextmanager
def progress_bar(title: str, always: bool = False) -> Iterator[Callable[[float], None]]:
    """Shows a progress bar on standard error.

    If that is not a terminal, it shows only the final state, and only if `always`.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description:<34}", markup=False),
        BarColumn(25),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    hidden = not (always or sys.stderr.isatty())
    with Progress(
        *columns, console=Console(stderr=True), transient=not always, disable=hidden, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda share: bar.update(task, completed=share, total=1.0)
        bar.update(task, completed=1.0, total=1.0)
