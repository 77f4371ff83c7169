"""Turns `add_trip` and `retime_trip` into a trip that the line's train can run, or says why there is none."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from ato_advisor.advisory.orders import ChangedTrip, RejectedError
from ato_advisor.advisory.tracking.train import Duty
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DAY_S, Trip, midnight_s
from protocols.commands import AddTrip, RetimeTrip, TripStop

_LONGEST_RUN_S = 3600.0
_EARLIEST_S, _LATEST_S = -3 * 3600.0, 1.5 * DAY_S  # of a first departure, from now


def _station(line: Line, name: str) -> int:
    if (index := line.station_index(name)) is None:
        raise RejectedError(f"there is no station {name!r}")
    return index


def _by_stops(line: Line, name: str, stops: Sequence[TripStop], origin_s: float, block: str | None) -> Trip:
    stations = tuple(_station(line, stop.station) for stop in stops)
    arrivals_s, departures_s = (
        [each_s - origin_s for each_s in side] for side in zip(*(s.times_s for s in stops), strict=True)
    )
    if arrivals_s[0] == departures_s[0]:
        arrivals_s[0] -= line.stations[stations[0]].dwell_s
    trip, model = Trip(name, stations, tuple(arrivals_s), (*departures_s[:-1], arrivals_s[-1]), block), Model(line)
    for i, leg in enumerate(trip.legs):
        if (leg[1] - leg[0]) * trip.sign <= 0:
            raise RejectedError(f"it turns back or stays at {stops[i].station!r}; a trip runs one way")
        try:
            least_s = model.course(leg).coarse_fastest.time_s
        except NoRunError as error:
            raise RejectedError(f"{line.leg_name(leg)}: {error}") from None
        if trip.dwell_s(i) < 0:
            raise RejectedError(f"it leaves {stops[i].station!r} before it arrives")
        if not least_s - 0.1 <= trip.run_s(i) <= _LONGEST_RUN_S:
            raise RejectedError(f"{line.leg_name(leg)} takes {least_s:.1f} s to an hour, not {trip.run_s(i):g} s")
    return trip


def _check_time(departure_s: float, now_s: float) -> None:
    if not _EARLIEST_S <= departure_s - now_s <= _LATEST_S:
        raise RejectedError("it leaves over 3 hours ago, or over 36 hours ahead; times are in Unix seconds")


def _as_order(line: Line, trip: Trip, origin_s: float, added: bool) -> ChangedTrip:
    return ChangedTrip(
        trip_id=trip.id,
        midnight_s=origin_s,
        added=added,
        stations=[line.stations[station].id for station in trip.stations],
        arrival_s=list(trip.arrival_s),
        departure_s=list(trip.departure_s),
        block=trip.block,
    )


def added_trip(line: Line, command: AddTrip, now_s: float) -> ChangedTrip:
    leaves_s = command.stops[0].times_s[1] if command.stops else command.departure_s or 0.0
    _check_time(leaves_s, now_s)
    origin_s = midnight_s(datetime.fromtimestamp(leaves_s, ZoneInfo(line.timezone)).date(), line.timezone)
    if command.stops:
        trip = _by_stops(line, command.trip_id, command.stops, origin_s, command.block)
    else:
        ends = (0, len(line.stations) - 1)[:: -1 if command.direction == "down" else 1]
        named = zip((command.from_station, command.to_station), ends, strict=True)
        first, last = (_station(line, name) if name else end for name, end in named)
        if first == last:
            raise RejectedError("it starts and ends at the same station")
        trip = default_trip(line, command.trip_id, first, last, leaves_s - origin_s, command.block)
    if command.direction and (command.direction == "up") != (trip.sign > 0):
        raise RejectedError(f"its stations do not run {command.direction}")
    return _as_order(line, trip, origin_s, added=True)


def retimed_trip(line: Line, command: RetimeTrip, duty: Duty, added: bool, now_s: float) -> ChangedTrip:
    old = duty.trip
    if command.stops:
        _check_time(command.stops[0].times_s[1], now_s)
        trip = _by_stops(line, old.id, command.stops, duty.midnight_s, old.block)
        if trip.stations != old.stations:
            raise RejectedError("its stops are not those of the trip; cancel it, and add another")
    else:
        by_s = command.shift_s if command.shift_s is not None else (command.departure_s or 0.0) - duty.departure_s(0)
        _check_time(duty.departure_s(0) + by_s, now_s)
        trip = old.retimed((s + by_s for s in old.arrival_s), (s + by_s for s in old.departure_s))
    return _as_order(line, trip, duty.midnight_s, added)


def as_trip(line: Line, order: ChangedTrip) -> Trip | None:
    """None if the line file has since lost one of its stations."""
    stations = [index for name in order.stations if (index := line.station_index(name)) is not None]
    if len(stations) < len(order.stations) or stations not in (sorted(stations), sorted(stations, reverse=True)):
        return None
    return Trip(order.trip_id, tuple(stations), tuple(order.arrival_s), tuple(order.departure_s), order.block)
