"""Checks the orders against a line file that may have changed since they were given."""

from collections.abc import Iterator
from datetime import date, datetime
from zoneinfo import ZoneInfo

from ato_advisor.advisory.regulate.orders import Cancellation, ChangedTrip, OrderKey, Orders, restrictions_of
from ato_advisor.power.wiring import unfed_m
from ato_advisor.railway.layout import branch_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, DIRECTION_SIGN, Trip
from protocols import Restrict


def service_date_of(order: Cancellation | ChangedTrip, line: Line) -> date:
    return datetime.fromtimestamp(order.midnight_s + DAY_S / 2, ZoneInfo(line.timezone)).date()


def _published(order: Cancellation | ChangedTrip, line: Line) -> Trip | None:
    trips = line.timetables[line.day_on(service_date_of(order, line))]
    return next((trip for trip in trips if trip.id == order.trip_id), None)


def _of_restriction(order: Restrict, line: Line) -> str | None:
    if order.branch and line.layout.branches[1:] and line.layout.branch_number(order.branch) is None:
        return f"there is no branch {order.branch!r}, so it holds on every branch"
    parts = ((each, line.extents_m[branch_of(each.from_m)]) for each in restrictions_of(order, line.layout))
    if not any(from_m < each.to_m and each.from_m < to_m for each, (from_m, to_m) in parts):
        return f"{order.from_m:g} to {order.to_m:g} m is no stretch of this line"
    return None


def _of_trip(order: ChangedTrip, line: Line) -> str | None:
    if unknown := [name for name in order.stations if line.station_index(name) is None]:
        return f"there is no station {unknown[0]!r}"
    if order.train_type and line.type_number(order.train_type) is None:
        return f"there is no train type {order.train_type!r}"
    if not (calls := line.stops.calls(order.stations, DIRECTION_SIGN.get(order.direction or "", 0))):
        return "its stations no longer follow one another"
    if (published := _published(order, line)) is None:
        return None if order.added else "that day has no such trip"
    stops = published.stations if order.added else published.stations[: len(calls)]  # it may have been cut short
    return None if stops == calls else "that day's trip of this name has other stops"


def _of_substations(in_service: dict[str, bool], line: Line) -> Iterator[tuple[str, str]]:
    switched = {substation.id: substation.in_service for substation in line.supply.substations}
    for name, state in sorted(in_service.items(), key=lambda item: (not item[1], item[0])):
        tried = switched | {name: state}
        if name not in switched:
            yield name, "there is no such substation"
        elif not any(tried.values()) or unfed_m(line.supply.switched(tried), line.extents_m) is not None:
            yield name, "without it, part of the line would have no supply"
        else:
            switched = tried


def unfit_orders(orders: Orders, line: Line) -> dict[OrderKey, str]:
    """Each order that does not fit the line, and why."""
    orders, causes = orders.whole(), dict[OrderKey, str]()
    for key, restriction in orders.restrictions.items():
        if cause := _of_restriction(restriction, line):
            causes["restrictions", key] = f"restriction {key!r}: {cause}"
    for name, cause in _of_substations(orders.in_service, line):
        causes["in_service", name] = f"substation {name!r} {'in' if orders.in_service[name] else 'out'}: {cause}"
    for key, skip in orders.skips.items():
        if line.station_index(skip.station) is None:
            causes["skips", key] = f"skip by {skip.train_id!r}: there is no station {skip.station!r}"
    for key, trip in orders.trips.items():
        if cause := _of_trip(trip, line):
            causes["trips", key] = f"trip {trip.trip_id!r}: {cause}"
    for key, each in orders.cancelled.items():
        if not (_published(each, line) or (key in orders.trips and orders.trips[key].added)):
            causes["cancelled", key] = f"cancellation of {each.trip_id!r}: that day has no such trip"
    return causes
