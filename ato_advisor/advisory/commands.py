"""Carries out the ATS's commands."""

from ato_advisor.advisory.orders import MAX_ORDERS, Orders
from ato_advisor.advisory.tracking.tracker import Tracker, Update
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S
from protocols import CancelTrip, Command, Hold, Lift, Release, Restrict, SkipStop, SubstationIn, SubstationOut


class RejectedError(Exception):
    """The command cannot take effect, and has changed nothing."""


def _train(tracker: Tracker, train_id: str) -> Train:
    if train_id not in tracker.trains:
        raise RejectedError(f"no train {train_id!r} is reporting")
    return tracker.trains[train_id]


def _check_new(order: Restrict | Hold, in_force: int, now_s: float) -> None:
    if order.until_s is not None and not now_s < order.until_s < now_s + 366 * DAY_S:
        raise RejectedError("until_s is past, or more than a year away; it is in Unix seconds")
    if in_force >= MAX_ORDERS:
        raise RejectedError(f"{MAX_ORDERS} such orders are in force, which is the limit")


def _restrict(orders: Orders, line: Line, order: Restrict, now_s: float) -> str:
    _check_new(order, len(orders.restrictions), now_s)
    low_m, high_m = sorted((order.from_m, order.to_m))
    stations = line.stations
    if (
        high_m - low_m < 1
        or high_m <= stations[0].position_m
        or low_m >= stations[-1].position_m
        or high_m - low_m > 1e6
    ):
        raise RejectedError(f"{order.from_m:g} to {order.to_m:g} m is no stretch of this line")
    orders.restrictions[order.id] = order
    return f"{order.speed_kmh:g} km/h from {low_m:g} to {high_m:g} m"


def _skip(tracker: Tracker, order: SkipStop) -> tuple[str, list[Update]]:
    train, station = _train(tracker, order.train_id), tracker.roster.line.station_index(order.station)
    if not train.on_trip or station not in train.duty.trip.stations[train.stop + train.at_platform : -1]:
        raise RejectedError(f"{order.station!r} is not a stop ahead of {train.id} and before the end of its trip")
    return f"{train.id} runs through {order.station}", [tracker.skip(train.id, station)]


def _cancel(tracker: Tracker, order: CancelTrip, now_s: float) -> tuple[str, list[Update]]:
    roster = tracker.roster
    if order.trip_id not in roster.index:
        raise RejectedError(f"there is no trip {order.trip_id!r}")
    # The one that is running, or was due within the hour, or else the next.
    workings = roster.calendar.workings(roster.index[order.trip_id], now_s)
    key = min(key for key in workings if roster.duty(key).arrival_s(-1) > now_s - 3600)
    return f"{order.trip_id} is cancelled", tracker.cancel(key)


def _switch(orders: Orders, line: Line, name: str, in_service: bool) -> str:
    usual = {substation.id: substation.in_service for substation in line.supply.substations}
    if name not in usual:
        raise RejectedError(f"there is no substation {name!r}")
    switched = usual | orders.in_service | {name: in_service}
    if not any(switched.values()):
        raise RejectedError("it is the last substation in service")
    orders.in_service = {key: state for key, state in switched.items() if state != usual[key]}
    return f"{name} is {'in' if in_service else 'out of'} service"


def carry_out(orders: Orders, tracker: Tracker, command: Command, now_s: float) -> tuple[str, list[Update]]:
    """Says what was done, with the trains whose trips or stops it changed; or raises `RejectedError`."""
    line = tracker.roster.line
    match command:
        case Restrict():
            return _restrict(orders, line, command, now_s), []
        case Lift():
            if orders.restrictions.pop(command.restriction_id, None) is None:
                raise RejectedError(f"no restriction {command.restriction_id!r} is in force")
            return f"{command.restriction_id} is lifted", []
        case Hold():
            _check_new(command, len(orders.holds), now_s)
            orders.holds[_train(tracker, command.train_id).id] = command
            return f"{command.train_id} is held", []
        case Release():
            if orders.holds.pop(command.train_id, None) is None:
                raise RejectedError(f"{command.train_id!r} is not held")
            return f"{command.train_id} is released", []
        case SkipStop():
            return _skip(tracker, command)
        case CancelTrip():
            return _cancel(tracker, command, now_s)
        case SubstationOut() | SubstationIn():
            return _switch(orders, line, command.substation, isinstance(command, SubstationIn)), []
