"""Carries out the ATS's commands, each once."""

from typing import NamedTuple

from ato_advisor.advisory.regulate.orders import (
    MAX_ORDERS,
    WHOLE_LINE,
    Cancellation,
    OrderKey,
    Orders,
    RejectedError,
    Skip,
    digest_of,
    has_run,
    restrictions_of,
)
from ato_advisor.advisory.regulate.regulator import Regulator
from ato_advisor.advisory.regulate.trip_changes import added_trip, retimed_trip
from ato_advisor.advisory.regulate.working_timetable import Assignment, WorkingTimetable
from ato_advisor.power.wiring import unfed_m
from ato_advisor.railway.layout import BRANCH_M, MAIN, branch_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, format_clock
from protocols import (
    AddTrip,
    CancelTrip,
    Command,
    CommandResult,
    Hold,
    Lift,
    Regulate,
    ReinstateTrip,
    Release,
    Restrict,
    RetimeTrip,
    SkipStop,
    SubstationIn,
    SubstationOut,
    TrainGone,
)

STALE_AFTER_S = 600.0
_SKIP_LASTS_S = 1800.0  # after the train is due there


class _Done(NamedTuple):
    reason: str
    subject: OrderKey


def _check_reporting(regulator: Regulator, train_id: str) -> None:
    if not regulator.trips.knows(train_id):
        raise RejectedError(f"no train {train_id!r} is reporting")


def _check_new(order: Restrict | Hold, in_force: int, now_s: float) -> None:
    if order.until_s is not None and not now_s < order.until_s < now_s + 366 * DAY_S:
        raise RejectedError("until_s is past, or more than a year away; it is in Unix seconds")
    if in_force >= MAX_ORDERS:
        raise RejectedError(f"{MAX_ORDERS} such orders are in force, which is the limit")


def _restrict(orders: Orders, line: Line, order: Restrict, now_s: float) -> str:
    _check_new(order, len(orders.restrictions), now_s)
    layout, ends_m = line.layout, (order.from_m, order.to_m)
    if line.falls_from_m is not None and min(line.beyond_m(m) for m in ends_m) > 0 > min(
        line.beyond_m(line.mirrored_m(m)) for m in ends_m
    ):
        order = order.model_copy(update={"from_m": line.mirrored_m(ends_m[0]), "to_m": line.mirrored_m(ends_m[1])})
    low_m, high_m = sorted((order.from_m, order.to_m))
    if order.branch and layout.branches[1:] and layout.branch_number(order.branch) is None:
        raise RejectedError(f"there is no branch {order.branch!r}")
    own = restrictions_of(order, layout) if 1 <= high_m - low_m <= 1e6 and abs(low_m) < BRANCH_M / 3 else []
    extents_m = [line.extents_m[branch_of(each.from_m)] for each in own]
    if not any(a_m < each.to_m and each.from_m < b_m for each, (a_m, b_m) in zip(own, extents_m, strict=True)):
        raise RejectedError(f"{order.from_m:g} to {order.to_m:g} m is no stretch of this line")
    _, from_m, to_m = layout.branches[branch_of(own[0].from_m)]
    past_an_end = len(own) == 1 and (own[0].from_m < from_m or own[0].to_m > to_m)
    if past_an_end or (layout.loop_m and order.branch in (None, MAIN) and high_m - low_m > layout.loop_m / 2):
        raise RejectedError("it runs past the end of its branch, or over half a loop; send one for each part")
    orders.restrictions[order.id] = order
    chainage = f", which is chainage {line.mirrored_m(low_m):g} to {line.mirrored_m(high_m):g} m"
    return f"{order.speed_kmh:g} km/h from {low_m:g} to {high_m:g} m" + chainage * (line.falls_from_m is not None)


def _skip(orders: Orders, regulator: Regulator, order: SkipStop, now_s: float) -> _Done:
    name, station = order.train_id, order.station
    _check_reporting(regulator, name)
    if (call := regulator.trips.call_ahead(name, station)) is None:
        raise RejectedError(f"{station!r} is not a stop ahead of {name} and before the end of its trip")
    until_s, key = max(call.arrive_s, now_s) + _SKIP_LASTS_S, f"{name}/{station}"
    orders.skips[key] = Skip(train_id=name, station=station, direction=call.direction, until_s=until_s)
    return _Done(f"{name} runs through {station}", ("skips", key))


def _working(timetable: WorkingTimetable, trip_id: str, now_s: float) -> Assignment:
    """The one that is running, or was due within the hour, or else the next."""
    found = [each for each in timetable.workings(trip_id, now_s) if each.arrival_s(-1) > now_s - 3600]
    if not found:
        raise RejectedError(f"there is no trip {trip_id!r}" + " today or tomorrow" * (trip_id in timetable.index))
    return min(found, key=lambda each: each.departure_s(0))


def _key(trip_id: str, midnight_s: float) -> str:
    return f"{midnight_s:.0f}/{trip_id}"


def _identity(timetable: WorkingTimetable, working: Assignment) -> tuple[str, float]:
    """Orders name a working by its first number and its own midnight, whatever has been changed since."""
    assert working.key
    return timetable.original(working.key).id, working.key[1]


def _cancel(orders: Orders, timetable: WorkingTimetable, order: CancelTrip, now_s: float) -> _Done:
    working = _working(timetable, order.trip_id, now_s)
    trip_id, midnight_s = _identity(timetable, working)
    orders.cancelled[key := _key(trip_id, midnight_s)] = Cancellation(
        trip_id=trip_id, midnight_s=midnight_s, arrival_s=working.arrival_s(-1)
    )
    return _Done(f"{order.trip_id} is cancelled", ("cancelled", key))


def _reinstate(orders: Orders, timetable: WorkingTimetable, order: ReinstateTrip, now_s: float) -> _Done:
    for key, each in orders.whole().cancelled.items():
        if each.trip_id == order.trip_id and key not in orders.cancelled and not has_run(each, now_s):
            return _Done(f"the suspended cancellation of {order.trip_id} is ended", ("cancelled", key))
    key = _key(*_identity(timetable, _working(timetable, order.trip_id, now_s)))
    if orders.cancelled.pop(key, None) is None:
        raise RejectedError(f"{order.trip_id!r} is not cancelled")
    return _Done(f"{order.trip_id} is reinstated", ("cancelled", key))


def _change(orders: Orders, timetable: WorkingTimetable, order: AddTrip | RetimeTrip, now_s: float) -> _Done:
    if isinstance(order, AddTrip):
        changed = added_trip(timetable.line, order, now_s)
        if timetable.key_of(order.trip_id, changed.midnight_s):
            raise RejectedError(f"that day has a trip {order.trip_id!r} already")
    else:
        working = _working(timetable, order.trip_id, now_s)
        if working.key is None or working.key in timetable.cancelled:
            raise RejectedError(f"{order.trip_id!r} is cancelled")
        if order.new_trip_id and timetable.key_of(order.new_trip_id, working.key[1]) not in (None, working.key):
            raise RejectedError(f"that day has a trip {order.new_trip_id!r} already")
        earlier = orders.trips.get(_key(*_identity(timetable, working)))
        changed = retimed_trip(timetable.line, order, working, timetable.original(working.key), earlier, now_s)
    key = _key(changed.trip_id, changed.midnight_s)
    if len(orders.trips) >= MAX_ORDERS and key not in orders.trips:
        raise RejectedError(f"{MAX_ORDERS} trips have been changed in three days, which is the limit")
    orders.trips[key], name = changed, changed.new_trip_id or changed.trip_id
    ends = f" and ends at {changed.stations[-1]}" * bool(isinstance(order, RetimeTrip) and order.last_station)
    return _Done(f"{name} leaves {changed.stations[0]} at {format_clock(changed.departure_s[0])}{ends}", ("trips", key))


def _switch(orders: Orders, line: Line, name: str, in_service: bool) -> str:
    usual = {substation.id: substation.in_service for substation in line.supply.substations}
    if name not in usual:
        if orders.whole().in_service.get(name, in_service) != in_service:
            return f"the order for {name}, which the line file no longer has, is ended"
        raise RejectedError(f"there is no substation {name!r}")
    switched = usual | orders.in_service | {name: in_service}
    if not any(switched.values()):
        raise RejectedError("it is the last substation in service")
    if (place_m := unfed_m(line.supply.switched(switched), line.extents_m)) is not None:
        raise RejectedError(f"it is the last substation in service that feeds {line.layout.describe(place_m)}")
    orders.in_service = {key: state for key, state in switched.items() if state != usual[key]}
    return f"{name} is {'in' if in_service else 'out of'} service"


def _carry_out(regulator: Regulator, command: Command, now_s: float) -> _Done:
    orders, timetable, line = regulator.orders, regulator.timetable, regulator.timetable.line
    match command:
        case Restrict():
            return _Done(_restrict(orders, line, command, now_s), ("restrictions", command.id))
        case Lift():
            if orders.restrictions.pop(command.restriction_id, None) is None:
                raise RejectedError(f"no restriction {command.restriction_id!r} is in force")
            return _Done(f"{command.restriction_id} is lifted", ("restrictions", command.restriction_id))
        case Hold():
            _check_new(command, len(orders.holds), now_s)
            _check_reporting(regulator, command.train_id)
            orders.holds[command.train_id] = command
            return _Done(f"{command.train_id} is held", ("holds", command.train_id))
        case Release():
            if orders.holds.pop(command.train_id, None) is None:
                raise RejectedError(f"{command.train_id!r} is not held")
            return _Done(f"{command.train_id} is released", ("holds", command.train_id))
        case SkipStop():
            return _skip(orders, regulator, command, now_s)
        case CancelTrip():
            return _cancel(orders, timetable, command, now_s)
        case ReinstateTrip():
            return _reinstate(orders, timetable, command, now_s)
        case Regulate():
            orders.regulation[WHOLE_LINE] = command
            return _Done(f"trains without a target: {command.in_words}", ("regulation", WHOLE_LINE))
        case AddTrip() | RetimeTrip():
            return _change(orders, timetable, command, now_s)
        case SubstationOut() | SubstationIn():
            reason = _switch(orders, line, command.substation, isinstance(command, SubstationIn))
            return _Done(reason, ("in_service", command.substation))
        case TrainGone():
            if orders.silent.pop(command.train_id, None) is None and not regulator.trips.knows(command.train_id):
                raise RejectedError(f"no train {command.train_id!r} is reporting or has fallen silent")
            return _Done(f"{command.train_id} has left the line", ("silent", command.train_id))


def _check_fresh(orders: Orders, command: Command, now_s: float, waited_s: float | None) -> None:
    if command.issued_s is not None and now_s - command.issued_s > STALE_AFTER_S:
        raise RejectedError(f"it is stale: issued_s is {now_s - command.issued_s:.0f} s ago")
    if waited_s is None:
        return
    if isinstance(command, Restrict | Hold) and command.until_s is not None and command.until_s <= now_s:
        raise RejectedError("it went stale while it waited: until_s is past")
    # The others set a state, which is right however late it is set, as long as they come in order.
    of_the_moment = command.issued_s is None and isinstance(
        command, Hold | SkipStop | CancelTrip | ReinstateTrip | RetimeTrip | TrainGone
    )
    if (of_the_moment and waited_s > STALE_AFTER_S) or (
        command.issued_s is None and orders.may_have_forgotten(waited_s)
    ):
        raise RejectedError(f"it may be stale, having waited up to {waited_s:.0f} s; send it again if it still holds")


def answer(regulator: Regulator, command: Command, now_s: float, waited_s: float | None) -> tuple[CommandResult, bool]:
    """And whether the orders have changed.

    `waited_s` is None for a command that has just been sent. One that was refused is then judged anew.
    """
    orders = regulator.orders
    if waited_s is None:  # one that has waited may be as old as its answer
        orders.forget_old_answers(now_s)
    earlier = orders.answers.get(command.id)
    if earlier and earlier.digest == digest_of(command) and (earlier.accepted or waited_s is not None):
        return CommandResult(id=command.id, accepted=earlier.accepted, reason=earlier.reason), False
    if earlier and earlier.accepted:
        return CommandResult(id=command.id, accepted=False, reason="the id was used for another command"), False
    try:
        _check_fresh(orders, command, now_s, waited_s)
        reason, subject = _carry_out(regulator, command, now_s)
    except RejectedError as error:
        result = CommandResult(id=command.id, accepted=False, reason=str(error))
        orders.remember(command, result, None, now_s)
        return result, False
    result = CommandResult(id=command.id, accepted=True, reason=reason)
    orders.remember(command, result, subject, now_s)
    return result, True
