import operator
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from ato_advisor.cli.shell import JsonFlag, LineArgument, open_draft, print_json, print_table, say


def check(
    line: LineArgument,
    as_json: JsonFlag = False,
    plot: Annotated[
        Path | None, typer.Option(help="Write a diagram of the stations, track and supply to this HTML file.")
    ] = None,
) -> None:
    """Check a line file for faults, and summarise the line."""
    from ato_advisor.cli.line_plot import line_chart
    from ato_advisor.cli.pages import write_page
    from ato_advisor.formats.level_files import rows_of
    from ato_advisor.planning.ato_models import declared_levels
    from ato_advisor.planning.model import Model
    from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, WEEKDAYS

    loaded, draft = open_draft(line)
    notes = draft.faults.notes
    if loaded.falls_from_m is not None:
        notes.append(
            f"The chainage falls, so in messages and traces a position is {loaded.falls_from_m:g} m less the chainage."
        )
    if loaded.ato.takes == "phases":
        notes.append(
            "No known ATO takes phases, so the saving with them is a ceiling. If yours takes a run time or a run "
            "level, set ato.takes to times or levels."
        )
    if plot:
        write_page(plot, loaded.name, line_chart(loaded))
    model, stations, distinct, layout = Model(loaded), loaded.stations, loaded.stops.distinct, loaded.layout
    legs = [
        {
            "from": stations[leg[0]].id,
            "to": stations[leg[1]].id,
            "direction": "up" if leg[1] > leg[0] else "down",
            "length_m": round(abs(operator.sub(*loaded.marks_m(leg))), 3),
            "min_run_s": round(model.course(leg).fastest.time_s, 3),
            "run_s": loaded.run_s[leg],
        }
        for leg in loaded.stops.distinct_legs
    ]
    trips = len(loaded.timetables[loaded.busiest_day])
    days = [
        {"id": day.id, "weekdays": [WEEKDAYS[n] for n in day.weekdays], "dates": day.dates, "trips": len(day.trips)}
        for day in loaded.days
    ]
    if as_json:
        levels = {leg: declared_levels(model, leg) for leg in loaded.stops.distinct_legs}
        print_json(
            {
                "id": loaded.id,
                "name": loaded.name,
                "stations": [
                    {
                        "id": s.id,
                        "name": s.name,
                        "position_m": s.chainage_m(),
                        "position_down_m": s.chainage_m(DOWN),
                        "chainage_m": loaded.mirrored_m(s.chainage_m()),
                        "branch": layout.branches[s.branch].id,
                        "direction": DIRECTION_NAME.get(s.serves),
                        "dwell_s": s.dwell_s,
                    }
                    for s in distinct
                ],
                "legs": legs,
                "ato": {"takes": loaded.ato.takes, "drives": loaded.ato.drives, "levels": rows_of(loaded, levels)},
                "trips": trips,
                "days": days,
                "branches": [branch.id for branch in layout.branches],
                "loop_m": layout.loop_m,
                "train_types": [each.id for each in loaded.train_types],
                "sections": len(loaded.sections),
                "substations": len(loaded.supply.substations),
                "assumed": loaded.assumed,
                "notes": notes,
                "warnings": list(map(str, draft.faults.warnings)),
            }
        )
        return
    say(
        f"{loaded.name} is sound: {loaded.in_words()}, "
        f"{len(loaded.supply.substations)} substations, {trips} trips{' on its busiest day' * bool(days)}. "
        f"Its trains take {loaded.ato.takes}."
    )
    for note in notes:
        say(note)
    print_table(
        ["From", "To", "Way", "Length m", "Minimum s", "Run s"], [list(leg.values()) for leg in legs], text_columns=3
    )
    if layout.branches[1:]:
        rows = [
            [b.id, *map(layout.describe, loaded.extents_m[n]), sum(s.branch == n for s in distinct)]
            for n, b in enumerate(layout.branches)
        ]
        print_table(["Branch", "From", "To", "Stations"], rows, text_columns=3)
    if loaded.train_types:
        types = Counter(trip.train_type for trip in loaded.timetables[loaded.busiest_day])
        rows = [[name, t.mass_kg / 1e3, t.length_m, types[n]] for n, (name, t, _) in enumerate(loaded.train_types)]
        print_table(["Train", "Mass t", "Length m", "Trips"], rows)
    if days:
        rows = [[d.id, " ".join(WEEKDAYS[n] for n in d.weekdays), len(d.dates), len(d.trips)] for d in loaded.days]
        print_table(["Day", "Weekdays", "Dates", "Trips"], [*rows, ["any other", "", "", len(loaded.trips)]], 2)
