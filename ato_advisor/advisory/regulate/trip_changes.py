"""Turns `add_trip` and `retime_trip` into a trip that the line's train can run, or says why there is none."""

from collections.abc import Iterable, Sequence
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
_TOO_QUICK_S = 10.0  # the ATS may count on a quicker train than the line file has; such a run is driven flat out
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
    return _checked(line, replace(trip, train_type=like.train_type), range(len(trip.legs)))


def _checked(line: Line, trip: Trip, legs: Iterable[int]) -> Trip:
    model = Model(line.fleet[trip.train_type])
    for i in legs:
        leg = trip.legs[i]
        try:
            least_s = model.course(leg).coarse_fastest.time_s
        except NoRunError as error:
            raise RejectedError(f"{line.leg_name(leg)}: {error}") from None
        if trip.dwell_s(i) < 0:
            raise RejectedError(f"it leaves {line.stations[leg[0]].id!r} before it arrives")
        if not least_s - _TOO_QUICK_S <= trip.run_s(i) <= _LONGEST_RUN_S:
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


def _with_stops(line: Line, old: Trip, stops: Sequence[TripStop], origin_s: float) -> Trip:
    """For any run of its stops. Those after it move with its last, and those before only if they have to."""
    names, given = [line.stations[station].id for station in old.stations], [stop.station for stop in stops]
    first = next((i for i in range(len(names)) if names[i : i + len(given)] == given), None)
    if first is None:
        raise RejectedError("its stops are not those of the trip, in a row; cancel it, and add another")
    arrival_s, departure_s, after = list(old.arrival_s), list(old.departure_s), first + len(stops)
    for i, stop in enumerate(stops, first):
        arrival_s[i], departure_s[i] = (each_s - origin_s for each_s in stop.times_s)
        if i == first and stop.arrival_s is None:
            arrival_s[i] -= old.dwell_s(i)
        elif i + 1 == after and stop.departure_s is None:
            departure_s[i] += old.dwell_s(i)
    sooner_s = min(arrival_s[first] - old.arrival_s[first], 0.0)
    later_s = departure_s[after - 1] - old.departure_s[after - 1]
    for i in (*range(first), *range(after, len(names))):
        arrival_s[i], departure_s[i] = (
            each_s[i] + (sooner_s if i < first else later_s) for each_s in (arrival_s, departure_s)
        )
    return _checked(
        line, old.retimed(arrival_s, (*departure_s[:-1], arrival_s[-1])), range(first, min(after, len(names)) - 1)
    )


def _ending_at(line: Line, trip: Trip, whole: Trip, station: str) -> Trip:
    """A trip that was cut short may be sent on again, on the times that it first had."""
    last = len(trip.stations) - 1
    if len(whole.stations) > last + 1:
        by_s = trip.arrival_s[last] - whole.arrival_s[last]
        arrival_s = (*trip.arrival_s, *(each_s + by_s for each_s in whole.arrival_s[last + 1 :]))
        departure_s = (*trip.departure_s[:last], *(each_s + by_s for each_s in whole.departure_s[last:]))
        trip = replace(
            trip, stations=whole.stations, arrival_s=arrival_s, departure_s=departure_s, published_dwell_s=None
        )
    names = [line.stations[each].id for each in trip.stations]
    if station not in names[1:]:
        raise RejectedError(f"last_station: {station!r} is not a stop of the trip after its first")
    return trip.as_far_as(names.index(station, 1))


def retimed_trip(
    line: Line, command: RetimeTrip, working: Assignment, original: Trip, earlier: ChangedTrip | None, now_s: float
) -> ChangedTrip:
    assert working.key
    origin_s, by_s = working.key[1], command.shift_s or 0.0
    if command.departure_s is not None:
        by_s = command.departure_s - working.departure_s(0)
    by_s += working.midnight_s - origin_s  # the shift of the whole timetable
    trip = working.trip.retimed(
        (s + by_s for s in working.trip.arrival_s), (s + by_s for s in working.trip.departure_s)
    )
    if command.last_station:
        trip = _ending_at(line, trip, original, command.last_station)
    if command.stops:
        _check_time(command.stops[0].times_s[1], now_s)
        trip = _with_stops(line, trip, command.stops, origin_s)
    _check_time(origin_s + trip.departure_s[0], now_s)
    order = _as_order(line, replace(trip, id=original.id), origin_s, bool(earlier and earlier.added))
    return order.model_copy(update={"new_trip_id": command.new_trip_id or (earlier and earlier.new_trip_id)})
