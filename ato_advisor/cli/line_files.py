"""Commands that make line files, and the schemas."""

import zlib
from pathlib import Path
from typing import Annotated, Literal

import typer

from ato_advisor.cli.shell import JsonFlag, date_of, print_json, print_table, say, warn
from ato_advisor.runtime.errors import refuse

Voltage = Annotated[
    Literal["600", "750", "1500"] | None,
    typer.Option(help="The nominal line voltage in V, which selects the preset train and supply."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace the output file even if it has been edited.")]


def _sealed(body: bytes) -> bytes:
    return body + f"# As written: {zlib.crc32(body):08x}\n".encode()


def check_replaceable(path: Path, force: bool) -> None:
    """Refuses to replace a line file that has been edited, unless forced. A checksum in its last line shows edits."""
    from ato_advisor.formats.csv_output import writing

    with writing(path):
        old = path.read_bytes() if path.exists() else b""
    if old and not force and old != _sealed(old.rpartition(b"# As written: ")[0]):
        raise refuse(path, "", "exists and may hold edits; give --force to replace it")


def write_line_file(path: Path, text: str, force: bool) -> None:
    from ato_advisor.formats.csv_output import writing

    check_replaceable(path, force)
    with writing(path):
        path.write_bytes(_sealed(text.encode()))


def init(
    file: Annotated[Path, typer.Argument(help="The line file to write.")] = Path("line.yaml"),
    voltage: Voltage = "750",
    force: Force = False,
) -> None:
    """Write a commented line file to start from."""
    from ato_advisor.formats.line.writer import starter_text

    write_line_file(file, starter_text(int(voltage or 750)), force)
    say(f"Wrote {file}. Edit it, then run: ato-advisor check {file}")


def schema(
    what: Annotated[Literal["line", "messages", "asyncapi"], typer.Argument(help="The document to print.")],
) -> None:
    """Print the JSON Schema of the line file or of the messages, or the AsyncAPI document."""
    from ato_advisor.formats.line.schema import LineFile
    from protocols.documents import asyncapi, message_schemas

    print_json({"line": LineFile.model_json_schema, "messages": message_schemas, "asyncapi": asyncapi}[what]())


def _list_routes(feed: Path, as_json: bool) -> None:
    from ato_advisor.formats.gtfs.selection import open_feed, read_routes

    opened = open_feed(feed)
    routes = read_routes(opened)
    warn(
        [*opened.notes, *(f"routes.txt: the row of route {route.id} has a fault" for route in routes if route.kind < 0)]
    )
    rail = [route for route in routes if route.is_rail]
    if not rail:
        raise refuse(feed, "routes.txt", f"none of its {len(routes)} routes is a tram, metro or rail route")
    if as_json:
        print_json({"routes": [{"id": route.id, "name": route.name, "route_type": route.kind} for route in rail]})
    else:
        print_table(["Route", "Name", "Type"], rail, text_columns=2)
        say("Import one with --route ID --out FILE. Give --route twice where each direction has its own.")


def gtfs(
    feed: Annotated[Path, typer.Argument(help="The GTFS feed, as a zip file or a folder.")],
    routes: Annotated[
        list[str] | None,
        typer.Option(
            "--route",
            help="The id of a route to import; may be repeated. Without it, the feed's rail routes are listed.",
        ),
    ] = None,
    services: Annotated[
        list[str] | None,
        typer.Option(
            "--service", help="The id of a GTFS service to import; may be repeated. Default: every kind of day."
        ),
    ] = None,
    day: Annotated[
        str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="Import only the trips of this date.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The line file to write.")] = None,
    voltage: Voltage = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a line file from a GTFS feed."""
    if not routes:
        _list_routes(feed, as_json)
        return
    from ato_advisor.loading.gtfs_import import Request, import_gtfs

    if out is None or (services and day):
        raise refuse("", "", "give --out, and at most one of --service and --date")
    on = date_of(day) if day else None
    text, line, notes = import_gtfs(Request(feed, routes, services or (), on, int(voltage) if voltage else None), out)
    write_line_file(out, text, force)
    warn(notes.warnings)
    if as_json:
        print_json(
            {
                "id": line.id,
                "stations": len(line.stops.distinct),
                "length_m": line.length_m,
                "branches": [branch.id for branch in line.layout.branches],
                "loop_m": line.layout.loop_m,
                "trips": len(line.trips),
                "days": [each.id for each in line.days],
                "notes": notes,
                "warnings": notes.warnings,
            }
        )
        return
    for note in (note for note in notes if note not in notes.warnings):
        say(note)
    say(f"Wrote {out}: {line.in_words()}, {len(line.trips)} trips. To see it: ato-advisor check {out} --plot x.html")
