"""Writes a timetable as a GTFS feed of one route that runs every day."""

import csv
import io
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

from ato_advisor.formats.csv_output import writing
from ato_advisor.formats.line.dates import WEEKDAY_NAMES
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Timetable, format_clock

_METRES_A_DEGREE = 111_195.0
_BRANCHES_APART_M = 200.0
_AT_SEA = (20.0, -45.0)  # validators refuse a stop near 0°, 0° or a pole


def write_gtfs(path: Path, line: Line, trips: Timetable) -> list[str]:
    """Writes the feed, and returns warnings about what GTFS requires and the line file lacks.

    Names are written unchanged.
    """
    stations, origin_m = line.stations, line.stations[0].position_m
    located = all(station.lat is not None and station.lon is not None for station in stations)
    tables: dict[str, list[Sequence[object]]] = {
        "agency": [
            ("agency_id", "agency_name", "agency_url", "agency_timezone"),
            (line.id, line.name, "https://example.org", line.timezone),
        ],
        "routes": [("route_id", "agency_id", "route_long_name", "route_type"), (line.id, line.id, line.name, 1)],
        "calendar": [
            ("service_id", *WEEKDAY_NAMES, "start_date", "end_date"),
            ("day", *[1] * 7, "20200101", "20991231"),
        ],
        "stops": [("stop_id", "stop_name", "stop_lat", "stop_lon")],
        "trips": [("route_id", "service_id", "trip_id", "direction_id", "block_id")],
        "stop_times": [
            ("trip_id", "stop_sequence", "stop_id", "arrival_time", "departure_time", "shape_dist_traveled")
        ],
    }
    for s in line.stops.distinct:
        north, east = 0.0, (s.position_m - origin_m) / _METRES_A_DEGREE
        if line.layout.loop_m and not s.branch:  # a circle, whose lowest point is the first station
            turn, radius = (
                2 * math.pi * east * _METRES_A_DEGREE / line.layout.loop_m,
                line.layout.loop_m / (2 * math.pi * _METRES_A_DEGREE),
            )
            north, east = radius * (1 - math.cos(turn)), radius * math.sin(turn)
        lat = _AT_SEA[0] + north - s.branch * _BRANCHES_APART_M / _METRES_A_DEGREE
        made_up = round(lat, 6), round(_AT_SEA[1] + east / math.cos(math.radians(_AT_SEA[0])), 6)
        tables["stops"].append((s.id, s.name, *((s.lat, s.lon) if located else made_up)))
    for trip in trips:
        tables["trips"].append((line.id, "day", trip.id, trip.track, trip.block or ""))
        for stop, station in enumerate(stations[index] for index in trip.stations):
            times = (format_clock(max(time_s[stop], 0.0)) for time_s in (trip.arrival_s, trip.departure_s))
            gone_m = round(abs(station.mark_m(trip.sign) - stations[trip.stations[0]].mark_m(trip.sign)), 3)
            tables["stop_times"].append((trip.id, stop + 1, station.id, *times, gone_m))
    with writing(path), zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, rows in tables.items():
            text = io.StringIO()
            csv.writer(text).writerows(rows)
            archive.writestr(f"{name}.txt", text.getvalue())
    warnings = [f"{path}: the agency's address and the calendar are placeholders"]
    return (
        warnings
        if located
        else [*warnings, f"{path}: the line has no lat and lon, so its stops are given made-up ones, at sea"]
    )
