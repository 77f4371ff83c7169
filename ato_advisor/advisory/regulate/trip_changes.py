"""Turns `add_trip` and `retime_trip` into a trip that the line's train can run, or says why there is none."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from ato_advisor.advisory.regulate.orders import ChangedTrip, RejectedError
from ato_advisor.advisory.regulate.working_timetable import Assignment
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DAY_S, DIRECTION_NAME, DIRECTION_SIGN, Trip, midnight_s
from protocols.commands import AddTrip, RetimeTrip, TripStop
from protocols.messages import Direction

_LONGEST_RUN_S = 3600.0
_EARLIEST_S, _LATEST_S = -3 * 3600.0, 1.5 * DAY_S  # of a first departure, from now


def _calls(line: Line, names: Sequence[str], direction: Direction | None) -> tuple[int, ...]:
    if unknown := [name for name in names if line.station_index(name) is None]:
        raise RejectedError(f"there is no station {unknown[0]!r}")
    sign = DIRECTION_SIGN.get(direction or "", 0)
    if calls := line.stops.calls(names, sign):
        return calls
    if line.stops.calls(names):
        raise RejectedError(f"its stations do not run {direction}")
    if len(set(names)) == 1:
        raise RejectedError("it starts and ends at the same station")
    n, cause = line.stops.why_not(names, sign)
    raise RejectedError(f"at {names[n]!r}: {cause}")


def _by_stops(line: Line, like: Trip, stops: Sequence[TripStop], origin_s: float, direction: Direction | None) -> Trip:
    """It has the name, the block and the train of `like`."""
    stations = _calls(line, [stop.station for stop in stops], direction)
    arrivals_s, departures_s = (
        [each_s - origin_s for each_s in side] for side in zip(*(s.times_s for s in stops), strict=True)
    )
    if arrivals_s[0] == departures_s[0]:
        arrivals_s[0] -= line.stations[stations[0]].dwell_s
    trip = Trip(like.id, stations, tuple(arrivals_s), (*departures_s[:-1], arrivals_s[-1]), like.block)
    trip, model = replace(trip, train_type=like.train_type), Model(line.fleet[like.train_type])
    for i, leg in enumerate(trip.legs):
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
        direction=DIRECTION_NAME[trip.sign],
        train_type=line.train_types[trip.train_type].id if trip.train_type else None,
    )


def added_trip(line: Line, command: AddTrip, now_s: float) -> ChangedTrip:
    leaves_s = command.stops[0].times_s[1] if command.stops else command.departure_s or 0.0
    _check_time(leaves_s, now_s)
    origin_s = midnight_s(datetime.fromtimestamp(leaves_s, ZoneInfo(line.timezone)).date(), line.timezone)
    train_type = line.type_number(command.train_type) if command.train_type and line.train_types else 0
    if train_type is None:
        raise RejectedError(f"there is no train type {command.train_type!r}")
    if command.stops:
        like = Trip(command.trip_id, (), (), (), command.block, train_type=train_type)
        trip = _by_stops(line, like, command.stops, origin_s, command.direction)
    else:
        sign = DIRECTION_SIGN[command.direction or "up"]
        ends = _calls(line, line.stops.ends_named(command.from_station, command.to_station, sign), command.direction)
        trip = replace(
            default_trip(line, command.trip_id, ends, leaves_s - origin_s, command.block), train_type=train_type
        )
    return _as_order(line, trip, origin_s, added=True)


def retimed_trip(line: Line, command: RetimeTrip, working: Assignment, added: bool, now_s: float) -> ChangedTrip:
    old = working.trip
    if command.stops:
        _check_time(command.stops[0].times_s[1], now_s)
        trip = _by_stops(
            line, old, command.stops, working.midnight_s, DIRECTION_NAME[old.sign] if line.layout.loop_m else None
        )
        if trip.stations != old.stations:
            raise RejectedError("its stops are not those of the trip; cancel it, and add another")
    else:
        by_s = command.shift_s if command.shift_s is not None else (command.departure_s or 0.0) - working.departure_s(0)
        _check_time(working.departure_s(0) + by_s, now_s)
        trip = old.retimed((s + by_s for s in old.arrival_s), (s + by_s for s in old.departure_s))
    return _as_order(line, trip, working.midnight_s, added)
