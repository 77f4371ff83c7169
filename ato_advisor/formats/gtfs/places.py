"""Turns a route's stops into stations."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product

import numpy as np

from ato_advisor.formats.geography import on_plane
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.selection import FeedTrip
from ato_advisor.formats.line.schema import MAX_STATIONS
from ato_advisor.formats.notes import some
from ato_advisor.runtime.errors import refuse

_SAME_NAME_WITHIN_M, _OPPOSITE_PLATFORM_M = 600.0, 120.0
IN_LINE = 1.1  # two paths are one track if calling at the stations of both lengthens it by at most this factor


@dataclass(frozen=True)
class Place:
    id: str
    name: str
    lat_lon: tuple[float, float]  # NaN if the feed has none

    def metres_to(self, other: "Place") -> float:
        return float(np.hypot(*on_plane(np.array(other.lat_lon), np.array(self.lat_lon))))


def straight_m(names: Sequence[str], places: Mapping[str, Place]) -> float:
    return sum(places[a].metres_to(places[b]) for a, b in pairwise(names))


def _stations(places: Mapping[str, Place], days: Sequence[Sequence[FeedTrip]]) -> dict[str, Place]:
    """Maps each place to its station.

    Two near places are platforms of one station, unless trips usually call at both.
    """
    patterns = [Counter(frozenset(places[call.stop].id for call in trip.calls) for trip in trips) for trips in days]

    def called_in_turn(one: Place, other: Place) -> bool:
        """Says whether trips usually call at both places, on the first day that serves both."""
        for counts in patterns:
            own, others, both = (
                sum(count for pattern, count in counts.items() if wanted <= pattern)
                for wanted in ({one.id}, {other.id}, {one.id, other.id})
            )
            if own and others:
                return 2 * both > min(own, others)
        return False

    # A station takes the id of its first platform, so those of the first day come first.
    firsts = {name for pattern in patterns[0] for name in pattern}
    distinct = sorted({place.id: place for place in places.values()}.values(), key=lambda place: place.id not in firsts)
    platforms = {place.id: [place] for place in distinct}
    for apart_m, one, other in sorted(
        ((one.metres_to(other), one, other) for one, other in combinations(distinct, 2)),
        key=lambda pair: pair[0] if math.isfinite(pair[0]) else math.inf,
    ):
        same_name = one.name.casefold() == other.name.casefold()
        ours, theirs = platforms[one.id], platforms[other.id]
        near = apart_m < _OPPOSITE_PLATFORM_M or (same_name and not apart_m > _SAME_NAME_WITHIN_M)
        if near and ours is not theirs and not any(called_in_turn(a, b) for a, b in product(ours, theirs)):
            together = sorted(ours + theirs, key=distinct.index)
            platforms |= {place.id: together for place in together}
    return {name: own[0] for name, own in platforms.items()}


def read_places(feed: Feed, usual: Sequence[FeedTrip], others: Sequence[FeedTrip]) -> dict[str, Place]:
    """Maps each stop that the trips of any day use to its station, which is its parent or its other platform."""
    used = {call.stop: trip.id for trip in (*others, *usual) for call in trip.calls}
    if len(used) > 10 * MAX_STATIONS:
        raise refuse(
            feed.name, "stop_times.txt", f"the routes call at {len(used)} stops; a line has at most {MAX_STATIONS}"
        )
    columns = ["stop_name", "stop_lat", "stop_lon", "parent_station"]
    stops = {row["stop_id"]: row for row in feed.records("stops", ["stop_id"], columns, used)}
    if missing := sorted(set(used) - set(stops)):
        cause = f"lacks the stops {some(missing, 10)}; trip {used[missing[0]]} calls at {missing[0]!r}"
        raise refuse(feed.name, "stops.txt", cause)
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
    stations = _stations(places, [usual, [*usual, *others]])
    return {name: stations[place.id] for name, place in places.items()}
