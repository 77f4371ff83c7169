from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ato_advisor.cli.line_files import Force, check_replaceable, write_line_file
from ato_advisor.cli.shell import JsonFlag, LineArgument, day_of, open_line, print_json, print_table, say
from ato_advisor.runtime.errors import refuse

if TYPE_CHECKING:
    from ato_advisor.planning.repeating.design import Repeating
    from ato_advisor.railway.line import Line


def _rows(line: "Line", day: str, designed: "Repeating") -> list[dict[str, Any]]:
    """Returns a row of the table for each period and direction."""
    from ato_advisor.planning.turnarounds import turnaround_slack_s
    from ato_advisor.railway.timetable import DIRECTION_NAME, format_clock

    published, trips, rows = line.timetables[day], designed.trips, []
    slack_s = turnaround_slack_s(line, trips)
    for own, headway_s in sorted(designed.series, key=lambda series: series.trips[0]):
        trip, legs, middle = trips[own[0]], range(len(trips[own[0]].legs)), own[len(own) // 2]
        has_layover = slack_s[middle] < float("inf") and not line.runs_on(trip)
        rows.append(
            {
                "day": day,
                "direction": DIRECTION_NAME[trip.sign],
                "from": line.stations[trip.stations[0]].id,
                "to": line.stations[trip.stations[-1]].id,
                "first": format_clock(trip.departure_s[0]),
                "last": format_clock(trips[own[-1]].departure_s[0]),
                "headway_s": round(headway_s),
                "shift_s": round(trip.departure_s[0] - published[own[0]].departure_s[0]),
                "layover_s": round(slack_s[middle] + line.min_turnaround_s) if has_layover else None,
                "run_s": [round(trip.run_s(i), 3) for i in legs],
                "dwell_s": [round(trip.dwell_s(i), 3) for i in legs[1:]],
            }
        )
    return rows


def timetable(
    line: LineArgument,
    out: Annotated[Path, typer.Option(help="The line file to write, with the new timetable.")],
    mode: Annotated[
        Literal["unadvised", "coordinated"],
        typer.Option(
            help="Design the timetable for trains that run without the daemon (unadvised), or with it (coordinated)."
        ),
    ] = "unadvised",
    on: Annotated[
        str | None,
        typer.Option(
            "--date", metavar="YYYY-MM-DD", help="Design only the kind of day that this date has. Default: every kind."
        ),
    ] = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Design a repeating timetable that uses less energy, with the same headways, journey times and trains."""
    from ato_advisor.formats.line.file import locate
    from ato_advisor.formats.line.timetables import with_timetables
    from ato_advisor.planning.repeating.design import design_timetable
    from ato_advisor.planning.timetabling.check import trains_needed
    from ato_advisor.runtime.workers import in_threads

    loaded = open_line(line)
    days = [day for day in ([day_of(loaded, on)] if on else loaded.timetables) if loaded.timetables[day]]
    check_replaceable(out, force)
    found = in_threads(lambda day: design_timetable(loaded.of_day(day), mode == "coordinated"), days)
    designed = dict(zip(days, found, strict=True))
    if not (rows := [row for day, own in designed.items() for row in _rows(loaded, day, own)]):
        raise refuse(line, "service", "no trips repeat at an even headway with the same times; give the line periods")
    timetables = {day: own.trips for day, own in designed.items()}
    write_line_file(out, with_timetables(locate(line), loaded, timetables, out.parent), force)
    before, after = (max(trains_needed(loaded, each[day]) for day in days) for each in (loaded.timetables, timetables))
    if as_json:
        print_json({"line_file": str(out), "mode": mode, "trains": after, "trains_published": before, "periods": rows})
        return
    header = [
        "Day",
        "Direction",
        "From",
        "To",
        "First",
        "Last",
        "Headway\ns",
        "Later by\ns",
        "Layover\ns",
        "Run times, s",
        "Dwells, s",
    ]
    cells = [
        [
            " ".join(f"{each:g}" for each in cell) if isinstance(cell, list) else "" if cell is None else cell
            for cell in row.values()
        ]
        for row in rows
    ]
    first = int(not loaded.days)
    print_table(header[first:], [row[first:] for row in cells], 6 - first)
    say(f"The day needs {after} trains, and the published one {before}. A layover is at the end of the trip.")
    say(f"Wrote {out}. To measure it, run this on both files: ato-sim compare FILE --mode {mode}")
