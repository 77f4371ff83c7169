"""Writes new times for a line's trips into a copy of its file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ato_advisor.formats.line.copies import with_values, written
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME, Timetable, Trip, format_clock


def _listed(line: Line, trip: Trip) -> dict[str, Any]:
    stops = [
        {
            "station": line.stations[station].id,
            "arrival": _clock(trip.arrival_s[i]),
            "departure": _clock(trip.departure_s[i]),
        }
        | ({"boarding_s": float(trip.boarding_s(i))} if abs(trip.boarding_s(i) - trip.dwell_s(i)) > 1e-6 else {})
        for i, station in enumerate(trip.stations)
    ]
    about = {"block": trip.block, "train_type": line.train_types[trip.train_type].id if trip.train_type else None}
    named = {key: value for key, value in about.items() if value}
    return {"id": trip.id, "direction": DIRECTION_NAME[trip.sign], **named, "stops": stops}


def _clock(time_s: float) -> str:
    whole_s, part_s = divmod(round(max(time_s, 0.0), 3), 1)
    return format_clock(whole_s) + f"{part_s:.3f}".rstrip("0").removeprefix("0").removesuffix(".")


def _day(line: Line, given: Mapping[str, Any], old: Timetable, new: Timetable) -> dict[str, Any]:
    """Returns a day's service. Its periods gain the times of each direction, and its listed trips are listed again."""
    periods, listed = [dict(row) for row in given.get("periods") or ()], []
    firsts = {(trip.period, trip.sign): trip for trip in reversed(old)}
    for before, trip in zip(old, new, strict=True):
        if trip.period is None:
            listed.append(_listed(line, trip))
        elif before is firsts[trip.period, trip.sign] and trip != before:
            row, way, legs = periods[trip.period], DIRECTION_NAME[trip.sign], range(len(trip.legs))
            shifted_s = float((row.get(way) or {}).get("shift_s", 0))
            row[way] = {
                "shift_s": shifted_s + trip.departure_s[0] - before.departure_s[0],
                "run_s": [float(trip.run_s(i)) for i in legs],
                "dwell_s": [float(trip.dwell_s(i)) for i in legs[1:]],
            }
    return {key: rows for key, rows in (("periods", periods), ("trips", listed)) if rows}


def with_timetables(source: Path, line: Line, timetables: Mapping[str, Timetable], folder: Path) -> str:
    """Returns the text of `source`, for a copy in `folder`.

    `timetables` are by kind of day, each in published order.
    """
    service, published = written(source)["service"], line.timetables

    def day(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return _day(line, given, published[kind], timetables.get(kind, published[kind]))

    days = [row | day(own.id, row) for own, row in zip(line.days, service.get("days") or (), strict=True)]
    return with_values(source, folder, day("", service) | ({"days": days} if days else {}), "service")
