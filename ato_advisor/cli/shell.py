"""What `ato-advisor` and `ato-sim` share: options, output and exit statuses."""

import functools
import inspect
import json
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ato_advisor.runtime.errors import Fault, InputError, InputWarning, RunError, refuse
from ato_advisor.runtime.garbage_collection import collect_seldom

if TYPE_CHECKING:
    from ato_advisor.formats.line.file import Draft
    from ato_advisor.railway.line import Line

LineArgument = Annotated[str, typer.Argument(metavar="LINE", help="A line file, or the id of a bundled example.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
SchedulerOption = Annotated[
    str | None,
    typer.Option(help="Run the jobs on this Dask scheduler, given as tcp://HOST:PORT. Default: the local cores."),
]
DateOption = Annotated[
    str | None,
    typer.Option("--date", metavar="YYYY-MM-DD", help="Use the trips of this date. Default: those of the busiest day."),
]
StoreOption = Annotated[
    Path | None,
    typer.Option(help="The plan store, an SQLite file. Any plan that it lacks is computed and saved in it."),
]


def new_app(summary: str) -> typer.Typer:
    app = typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(version("ato-advisor"))
            raise typer.Exit

    @app.callback()
    def _options(
        _: Annotated[bool, typer.Option("--version", callback=show_version, help="Show the version.")] = False,
    ) -> None:
        pass

    return app


def reads_text(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the option --encoding."""

    @functools.wraps(command)
    def told(*, encoding: str | None, **options: Any) -> None:
        if encoding:
            from ato_advisor.formats.text import ENCODING_VARIABLE, check_encoding

            os.environ[ENCODING_VARIABLE] = check_encoding(encoding, "--encoding")
        command(**options)

    kind = Annotated[
        str | None,
        typer.Option(
            help="The character encoding of input files that are not UTF-8, such as cp1251. Default: detected."
        ),
    ]
    signature = inspect.signature(command)
    option = inspect.Parameter("encoding", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
    told.__signature__ = signature.replace(parameters=[*signature.parameters.values(), option])  # type: ignore[attr-defined]
    told.__annotations__ = command.__annotations__ | {"encoding": kind}
    return told


def run_app(app: typer.Typer) -> None:
    """Runs a command, and exits with 0 on success, 2 on bad input and 1 on any other failure."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here is a large matrix, and idle threads spin
    collect_seldom()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that child processes are stopped
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="default", category=InputWarning):
            warnings.showwarning = lambda message, *_: warn([str(message)])
            app()
    except (InputError, RunError) as error:
        print(*(f"error: {printable(line)}" for line in str(error).splitlines()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def printable(text: str) -> str:
    """Escapes the control characters that a terminal would otherwise act on."""
    return "".join(c if c.isprintable() or c in "\u3000\xa0" else repr(c)[1:-1] for c in text)


def warn(faults: Iterable[Fault | str]) -> None:
    for warning in faults:
        print(f"warning: {printable(str(warning))}", file=sys.stderr)


def say(text: str) -> None:
    print(printable(text))


def open_line(line: str) -> "Line":
    return open_draft(line)[0]


def open_draft(line: str) -> "tuple[Line, Draft]":
    from ato_advisor.formats.line.file import read_draft
    from ato_advisor.loading.line import complete

    draft = read_draft(line)
    try:
        return complete(draft)[0], draft
    finally:  # a wrong unit or encoding may be the cause of a fault
        warn(draft.faults.warnings)


def date_of(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise refuse("--date", "", f"{text!r} is not a date; write YYYY-MM-DD") from None


def day_of(line: "Line", on: str | None) -> str:
    """Returns the kind of day that `--date` selects."""
    return line.day_on(date_of(on)) if on else line.busiest_day


def print_json(document: object) -> None:
    print(json.dumps(document, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, title in enumerate(header):
        table.add_column(Text(title), justify="left" if i < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(f"{cell:,.1f}" if isinstance(cell, float) else str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)
