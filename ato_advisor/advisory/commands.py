"""Carries out the ATS's commands."""

from ato_advisor.advisory.orders import MAX_ORDERS
from ato_advisor.advisory.tracking.train import TrainState
from ato_advisor.advisory.world import World
from ato_advisor.railway.timetable import DAY_S
from protocols import CancelTrip, Command, Hold, Lift, Release, Restrict, SkipStop, SubstationIn, SubstationOut


class RejectedError(Exception):
    """The command cannot take effect, and has changed nothing."""


def _train(world: World, train_id: str) -> TrainState:
    if train_id not in world.tracker.trains:
        raise RejectedError(f"no train {train_id!r} is reporting")
    return world.tracker.trains[train_id]


def _check_new(order: Restrict | Hold, in_force: int, now_s: float) -> None:
    if order.until_s is not None and not now_s < order.until_s < now_s + 366 * DAY_S:
        raise RejectedError("until_s is past, or more than a year away; it is in Unix seconds")
    if in_force >= MAX_ORDERS:
        raise RejectedError(f"{MAX_ORDERS} such orders are in force, which is the limit")


def _restrict(world: World, order: Restrict, now_s: float) -> str:
    _check_new(order, len(world.orders.restrictions), now_s)
    low_m, high_m = sorted((order.from_m, order.to_m))
    stations = world.line.stations
    if (
        high_m - low_m < 1
        or high_m <= stations[0].position_m
        or low_m >= stations[-1].position_m
        or high_m - low_m > 1e6
    ):
        raise RejectedError(f"{order.from_m:g} to {order.to_m:g} m is no stretch of this line")
    world.orders.restrictions[order.id] = order
    return f"{order.speed_kmh:g} km/h from {low_m:g} to {high_m:g} m"


def _skip(world: World, order: SkipStop) -> str:
    train, station = _train(world, order.train_id), world.line.station_index(order.station)
    if station not in train.duty.trip.stations[train.duty.stop + train.at_platform : -1]:
        raise RejectedError(f"{order.station!r} is not a stop ahead of {train.id} and before the end of its trip")
    train.skips.add(station)
    return f"{train.id} runs through {order.station}"


def _cancel(world: World, order: CancelTrip, now_s: float) -> str:
    roster, tracker = world.roster, world.tracker
    if order.trip_id not in roster.index:
        raise RejectedError(f"there is no trip {order.trip_id!r}")
    index = roster.index[order.trip_id]
    # The one that is running, or was due within the hour, or else the next.
    midnight = min(m for m in roster.midnights_s(now_s) if m + roster.trips[index].arrival_s[-1] > now_s - 3600)
    tracker.cancelled = {key for key in tracker.cancelled if key[1] > now_s - 3 * DAY_S} | {(index, midnight)}
    for train in [train for train in tracker.trains.values() if train.duty.index == index]:
        if reassigned := tracker.assign(train.report, world.fleet):
            reassigned.unsettled = True
    return f"{order.trip_id} is cancelled"


def _switch(world: World, name: str, in_service: bool) -> str:
    usual = {substation.id: substation.in_service for substation in world.line.supply.substations}
    if name not in usual:
        raise RejectedError(f"there is no substation {name!r}")
    switched = usual | world.orders.in_service | {name: in_service}
    if not any(switched.values()):
        raise RejectedError("it is the last substation in service")
    world.orders.in_service = {key: state for key, state in switched.items() if state != usual[key]}
    return f"{name} is {'in' if in_service else 'out of'} service"


def carry_out(world: World, command: Command, now_s: float) -> str:
    """Says what was done, or raises `RejectedError`."""
    orders = world.orders
    match command:
        case Restrict():
            return _restrict(world, command, now_s)
        case Lift():
            if orders.restrictions.pop(command.restriction_id, None) is None:
                raise RejectedError(f"no restriction {command.restriction_id!r} is in force")
            return f"{command.restriction_id} is lifted"
        case Hold():
            _check_new(command, len(orders.holds), now_s)
            orders.holds[_train(world, command.train_id).id] = command
            return f"{command.train_id} is held"
        case Release():
            if orders.holds.pop(command.train_id, None) is None:
                raise RejectedError(f"{command.train_id!r} is not held")
            return f"{command.train_id} is released"
        case SkipStop():
            return _skip(world, command)
        case CancelTrip():
            return _cancel(world, command, now_s)
        case SubstationOut() | SubstationIn():
            return _switch(world, command.substation, isinstance(command, SubstationIn))
