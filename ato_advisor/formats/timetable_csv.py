"""Writes a timetable as a table that a line file can name as its `trips`."""

from pathlib import Path

from ato_advisor.formats.csv_output import write_csv
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME, Timetable, format_clock

_HEADER = ("trip_id", "block", "direction", "station", "arrival", "departure", "moved_s")


def write_timetable(path: Path, line: Line, trips: Timetable) -> None:
    """Writes the table. `moved_s` is how much later than published the train leaves, or at its last stop arrives."""
    published = {trip.id: trip for trip in line.trips}
    rows = (
        (
            trip.id,
            trip.block or "",
            DIRECTION_NAME[trip.sign],
            line.stations[station].id,
            format_clock(max(trip.arrival_s[stop], 0.0)),
            format_clock(trip.departure_s[stop]),
            round(trip.departure_s[stop] - published[trip.id].departure_s[stop]),
            *([line.train_types[trip.train_type].id] if line.train_types else []),
        )
        for trip in trips
        for stop, station in enumerate(trip.stations)
    )
    write_csv(path, _HEADER + ("train_type",) * bool(line.train_types), rows)
