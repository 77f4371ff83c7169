import operator

from ato_advisor.cli.shell import JsonFlag, LineArgument, open_line, print_json, print_table, say


def check(line: LineArgument, as_json: JsonFlag = False) -> None:
    """Validate a line and summarise it."""
    from ato_advisor.formats.level_files import rows_of
    from ato_advisor.planning.model import Model
    from ato_advisor.planning.repertoire import declared_levels
    from ato_advisor.railway.timetable import DOWN, WEEKDAYS

    loaded = open_line(line)
    model, stations = Model(loaded), loaded.stations
    legs = [
        {
            "from": stations[leg[0]].id,
            "to": stations[leg[1]].id,
            "direction": "up" if leg[1] > leg[0] else "down",
            "length_m": round(abs(operator.sub(*loaded.marks_m(leg))), 3),
            "min_run_s": round(model.course(leg).fastest.time_s, 3),
            "run_s": run_s,
        }
        for leg, run_s in loaded.run_s.items()
    ]
    trips = len(loaded.timetables[loaded.busiest_day])
    days = [
        {"id": day.id, "weekdays": [WEEKDAYS[n] for n in day.weekdays], "dates": day.dates, "trips": len(day.trips)}
        for day in loaded.days
    ]
    if as_json:
        levels = {leg: declared_levels(model, leg) for leg in loaded.run_s}
        print_json(
            {
                "id": loaded.id,
                "name": loaded.name,
                "stations": [
                    {
                        "id": s.id,
                        "name": s.name,
                        "position_m": s.position_m,
                        "position_down_m": s.mark_m(DOWN),
                        "dwell_s": s.dwell_s,
                    }
                    for s in stations
                ],
                "legs": legs,
                "ato": {"takes": loaded.ato.takes, "drives": loaded.ato.drives, "levels": rows_of(loaded, levels)},
                "trips": trips,
                "days": days,
                "sections": len(loaded.sections),
                "substations": len(loaded.supply.substations),
                "assumed": loaded.assumed,
            }
        )
        return
    length_km = (stations[-1].position_m - stations[0].position_m) / 1e3
    say(
        f"{loaded.name} is sound: {len(stations)} stations over {length_km:.1f} km, "
        f"{len(loaded.supply.substations)} substations, {trips} trips{' on its busiest day' * bool(days)}. "
        f"Its trains take {loaded.ato.takes}."
    )
    print_table(
        ["From", "To", "Way", "Length m", "Minimum s", "Run s"], [list(leg.values()) for leg in legs], text_columns=3
    )
    if days:
        rows = [[d.id, " ".join(WEEKDAYS[n] for n in d.weekdays), len(d.dates), len(d.trips)] for d in loaded.days]
        print_table(["Day", "Weekdays", "Dates", "Trips"], [*rows, ["any other", "", "", len(loaded.trips)]], 2)
