"""Turns a route's stops into stations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ato_advisor.formats.geography import on_plane
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.formats.line.schema import MAX_STATIONS
from ato_advisor.runtime.errors import refuse

_SAME_NAME_WITHIN_M, _OPPOSITE_PLATFORM_M = 600.0, 120.0


@dataclass(frozen=True)
class Place:
    id: str
    name: str
    lat_lon: tuple[float, float]  # NaN if the feed has none

    def metres_to(self, other: "Place") -> float:
        return float(np.hypot(*on_plane(np.array(other.lat_lon), np.array(self.lat_lon))))


def read_places(feed: Feed, trips: Sequence[FeedTrip]) -> dict[str, Place]:
    """The station of each stop: its parent, or a neighbour that is plainly its other platform."""
    used = {call.stop for trip in trips for call in trip.calls}
    if len(used) > 10 * MAX_STATIONS:
        raise refuse(
            feed.name, "stop_times.txt", f"the routes call at {len(used)} stops; a line has at most {MAX_STATIONS}"
        )
    columns = ["stop_name", "stop_lat", "stop_lon", "parent_station"]
    stops = {row["stop_id"]: row for row in feed.records("stops", ["stop_id"], columns, used)}
    if missing := sorted(used - set(stops)):
        raise refuse(feed.name, "stops.txt", f"lacks the stops {', '.join(missing[:10])}, at which trips call")
    parents = {
        row["stop_id"]: row
        for row in feed.records("stops", ["stop_id"], columns, {s["parent_station"] for s in stops.values()})
    }
    places = {}
    for name, stop in stops.items():
        row = parents.get(stop["parent_station"], stop)
        located = row if row["stop_lat"] else stop
        lat_lon = located.degrees("stop_lat", math.nan), located.degrees("stop_lon", math.nan)
        if abs(lat_lon[0]) > 90 or abs(lat_lon[1]) > 180:
            raise located.fault("stop_lat", "is not a latitude and longitude in degrees")
        places[name] = Place(
            row["stop_id"], row["stop_name"] or row["stop_id"], (math.nan,) * 2 if lat_lon == (0, 0) else lat_lon
        )
    distinct = {place.id: place for place in places.values()}
    patterns = {frozenset(places[call.stop].id for call in trip.calls) for trip in trips}
    merged: dict[str, Place] = {}
    for one, other in combinations(distinct.values(), 2):
        if other.id not in merged and not any(one.id in pattern and other.id in pattern for pattern in patterns):
            apart_m = one.metres_to(other)
            if apart_m < _OPPOSITE_PLATFORM_M or (
                one.name.casefold() == other.name.casefold() and not apart_m > _SAME_NAME_WITHIN_M
            ):
                merged[other.id] = merged.get(one.id, one)
    return {name: merged.get(place.id, place) for name, place in places.items()}
