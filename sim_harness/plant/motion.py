"""Moves every train through one second, on the power that the line can give it."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel, kernel
from ato_advisor.power import newton
from ato_advisor.power.network import Network, build_network
from ato_advisor.power.series import charge_stores, limit_stores, switch_loads
from ato_advisor.railway.layout import FOULING_M
from ato_advisor.railway.line import Line
from sim_harness.plant import ato
from sim_harness.plant import onboard as ob
from sim_harness.plant.ground import Ground, Routing, Vehicle, build_vehicle, lay_ground, lay_routing

STEPS = 10
STEP_S = 1.0 / STEPS
_ARRIVED_WITHIN_M = 0.4
_RETHINK_S = 10.0  # how often the default profile checks its time


@kernel
def _control(ground: Ground, vehicle: Vehicle, train: Floats, phases: Floats, clear_m: float, now_s: float) -> float:
    """Returns the coming step's mean force over the inertia, at full voltage. It is NaN under the holding brake."""
    advised = train[ob.PHASES] > 0 and now_s < train[ob.ADVICE_ENDS_S]
    authority_m = ob.short_of_dead_sections(ground, train, min(clear_m, train[ob.JUNCTION_M]))
    if train[ob.AT_PLATFORM]:
        leave_s = max(train[ob.MAY_LEAVE_S], train[ob.ADVISED_LEAVE_S]) if advised else train[ob.MAY_LEAVE_S]
        if now_s < leave_s + train[ob.START_LAG_S] - 1e-6 or authority_m - train[ob.DISTANCE_M] < 1.5 * ob.SAFETY_GAP_M:
            return np.nan
        train[ob.AT_PLATFORM], train[ob.DEPARTED_S] = 0.0, now_s
        if advised and train[ob.ATO]:
            ato.set_off(ground, vehicle, train, phases, now_s)
    inertia_kg, v, push = train[ob.MASS_KG] + vehicle.rotary_kg, train[ob.SPEED_MPS], train[ob.PUSH]
    against = ob.opposing(ground, vehicle, train, train[ob.DISTANCE_M], v)
    accel = push - against if v > 0.0 else 0.0
    full = ob.table_at(vehicle.traction_n, v) / inertia_kg * ob.is_live(ground, train, train[ob.DISTANCE_M])
    if advised and not train[ob.ATO]:
        wanted, train[ob.PLANNED_S] = ob.follow_advice(vehicle, train, phases, accel, against, full), -np.inf
    else:
        if not train[ob.LATCHED] and now_s > train[ob.PLANNED_S] + _RETHINK_S:
            ato.plan_default(ground, vehicle, train, now_s)
        elif train[ob.LATCHED] and v == 0.0 and now_s > max(train[ob.DEPARTED_S], train[ob.PLANNED_S]) + _RETHINK_S:
            train[ob.PLANNED_S] = now_s
            ato.set_off(ground, vehicle, train, phases, now_s)
        wanted = ato.drive(ground, vehicle, train, phases, accel, against, full)
    if train[ob.SIGNAL_RED_S] > 0.0:  # the signal's time at danger runs once the train stands at it
        signal_m = ob.short_of_dead_sections(ground, train, train[ob.SIGNAL_M] + ob.SAFETY_GAP_M)
        authority_m = min(authority_m, signal_m)
        if v == 0.0 and signal_m - train[ob.DISTANCE_M] < 1.5 * ob.SAFETY_GAP_M:
            train[ob.SIGNAL_RED_S] -= STEP_S
    allowed, limit_mps = ob.protect(ground, vehicle, train, accel, authority_m)
    wanted = min(max(min(wanted, allowed), -vehicle.decel_mps2), vehicle.accel_mps2)
    train[ob.OVER_SPEED_MPS] = max(train[ob.OVER_SPEED_MPS], v - limit_mps)
    train[ob.LEAST_GAP_M] = min(train[ob.LEAST_GAP_M], clear_m - train[ob.DISTANCE_M])
    if v == 0.0 and wanted <= 0.0:  # the holding brake stays on, whatever the gradient, until it is to move
        train[ob.PUSH] = 0.0
        return np.nan
    command = max(wanted + against, -(_electric_brake_n(vehicle, v) + vehicle.friction_n) / inertia_kg)
    change = (min(command, 1.2 * full) - push) * STEP_S / ob.LAG_S
    train[ob.PUSH] = min(push + min(max(change, -ob.JERK_MPS3 * STEP_S), ob.JERK_MPS3 * STEP_S), full)
    return float(0.5 * (push + train[ob.PUSH]))


@inner_kernel
def _electric_brake_n(vehicle: Vehicle, v: float) -> float:
    return ob.table_at(vehicle.regen_n, v) if v > vehicle.regen_min_mps else 0.0


@inner_kernel
def _advance(vehicle: Vehicle, train: Floats, push: float, gone_m: float, speed_mps: float, at_s: float) -> float:
    """Applies a step that ends, or comes to rest, at `at_s`. Returns the energy demanded at the current collector."""
    force_n, v = push * (train[ob.MASS_KG] + vehicle.rotary_kg), train[ob.SPEED_MPS]
    train[ob.DISTANCE_M], train[ob.SPEED_MPS] = train[ob.DISTANCE_M] + gone_m, speed_mps
    if speed_mps == 0.0 and v > 0.0:
        train[ob.PUSH] = 0.0  # the holding brake takes over
        if train[ob.STOP_M] - train[ob.DISTANCE_M] < _ARRIVED_WITHIN_M:
            train[ob.AT_PLATFORM], train[ob.ARRIVED_S], train[ob.MAY_LEAVE_S] = 1.0, at_s, np.inf
    if force_n > 0.0:
        return float(force_n * gone_m / vehicle.traction_efficiency)
    return float(-min(-force_n, _electric_brake_n(vehicle, v)) * gone_m * vehicle.regen_efficiency)


@kernel
def _move(ground: Ground, vehicle: Vehicle, train: Floats, phases: Floats, clear_m: float, from_s: float) -> None:
    """Moves one train through one second. `clear_m` is the rear of the train ahead."""
    train[ob.ASKED_W] = vehicle.auxiliary_w
    for step in range(STEPS):
        now_s = from_s + step * STEP_S
        push, v = _control(ground, vehicle, train, phases, clear_m, now_s), train[ob.SPEED_MPS]
        if not np.isnan(push):
            accel = push * (train[ob.SUPPLIED_SHARE] if push > 0.0 else 1.0)
            accel -= ob.opposing(ground, vehicle, train, train[ob.DISTANCE_M], v)
            moving_s = STEP_S if v + accel * STEP_S > 0.0 else (v / -accel if accel < 0.0 else 0.0)
            gone_m, speed_mps = moving_s * (v + 0.5 * accel * moving_s), max(v + accel * STEP_S, 0.0)
            train[ob.ASKED_W] += _advance(vehicle, train, push, gone_m, speed_mps, now_s + moving_s)


@kernel
def wanted_speeds(
    ground: Ground, vehicle: Vehicle, fleet: Floats, phases: Floats, rows: Ints, clear_m: Floats, now_s: float
) -> Floats:
    """Returns, for an outside simulator, the speed that each train's control demands by the end of the step."""
    speeds_mps = np.zeros(len(rows))
    for i, row in enumerate(rows):
        x, v = fleet[row, ob.DISTANCE_M], fleet[row, ob.SPEED_MPS]
        push = _control(ground, vehicle, fleet[row], phases[row], clear_m[i], now_s)
        if not np.isnan(push):
            speeds_mps[i] = max(v + (push - ob.opposing(ground, vehicle, fleet[row], x, v)) * STEP_S, 0.0)
    return speeds_mps


@kernel
def take_motion(ground: Ground, vehicle: Vehicle, fleet: Floats, rows: Ints, moved: Floats, now_s: float) -> Floats:
    """Takes each train's distance and speed from an outside simulator. Returns the energy that the step took."""
    drawn_j = np.zeros(len(rows))
    for i, row in enumerate(rows):
        x, v = fleet[row, ob.DISTANCE_M], fleet[row, ob.SPEED_MPS]
        push = (moved[i, 1] - v) / STEP_S + ob.opposing(ground, vehicle, fleet[row], x, v)
        drawn_j[i] = _advance(vehicle, fleet[row], push, moved[i, 0] - x, moved[i, 1], now_s + STEP_S)
    return drawn_j


@kernel
def rears_ahead_m(routing: Routing, fleet: Floats, rows: Ints) -> Floats:
    """Returns, for each train, the distance at which the train ahead obstructs it.

    A train in a siding meets no other.
    """
    rears_m, common = np.full(len(rows), np.inf), routing.common
    for i, own in enumerate(rows):
        way, own_m = int(fleet[own, ob.WAY]), fleet[own, ob.DISTANCE_M]
        for row in rows:
            same_track = fleet[row, ob.TRACK] == fleet[own, ob.TRACK]
            if row == own or not same_track or fleet[row, ob.OFF_LINE] + fleet[own, ob.OFF_LINE] > 0:
                continue
            route = int(fleet[row, ob.WAY]) // 2
            for k in range(common.shape[2]):
                from_m, to_m = common[way, route, k, 0], common[way, route, k, 1]
                front_m = fleet[row, ob.DISTANCE_M] + common[way, route, k, 2]
                rear_m = front_m - fleet[row, ob.LENGTH_M]
                if front_m > max(own_m, from_m) and max(rear_m, own_m) < to_m:
                    rears_m[i] = min(rears_m[i], max(rear_m, from_m - FOULING_M))
    return rears_m


@kernel
def _move_all(
    ground: Ground,
    vehicle: Vehicle,
    fleet: Floats,
    phases: Floats,
    rows: Ints,
    clear_m: Floats,
    train_type: int,
    now_s: float,
) -> None:
    for i, row in enumerate(rows):
        if fleet[row, ob.TRAIN_TYPE] == train_type:
            _move(ground, vehicle, fleet[row], phases[row], clear_m[i], now_s)


@kernel
def _supply(
    network: Network, routing: Routing, fleet: Floats, rows: Ints, before: Floats, soc: Floats, now_s: float
) -> tuple[Floats, Ints]:
    """Solves the load flow of a second, and returns its log and the trains that got less power than they demanded.

    Those trains are put back to the start of the second, with their traction cut by the shortfall.
    """
    log, short, count = np.empty((len(rows), 5)), np.empty(len(rows), np.int64), 0
    work = newton.workspace(network, len(rows))
    for i, row in enumerate(rows):
        log[i, 0] = (1.0 - 2.0 * before[i, ob.TRACK]) * before[i, ob.DISTANCE_M]
        log[i, 1], log[i, 2] = before[i, ob.SPEED_MPS], before[i, ob.MASS_KG]
        log[i, 3] = work[i, newton.ASKED_W] = fleet[row, ob.ASKED_W]
        route, piece = int(before[i, ob.WAY]) // 2, 0
        while piece + 1 < routing.pieces.shape[1] and log[i, 0] >= routing.pieces[route, piece, 0]:
            piece += 1
        work[i, newton.PLACE_M], work[i, newton.TRACK] = (
            log[i, 0] - routing.pieces[route, piece, 1],
            before[i, ob.TRACK],
        )
    newton.place(network, work, len(rows))
    limit_stores(network, work, soc, 1.0)
    switch_loads(network, work, now_s)
    converged = newton.solve(network, work, len(rows), newton.EXACT_A)
    charge_stores(network, work, soc, 1.0)
    for i, row in enumerate(rows):
        traction_w = log[i, 3] - fleet[row, ob.AUXILIARY_W]
        short_w = log[i, 3] - work[i, newton.TRAIN_V] * work[i, newton.TRAIN_A]
        if traction_w > 0.0 and short_w > 1.0:
            for column in range(ob.COLUMNS):
                fleet[row, column] = before[i, column]
            fleet[row, ob.SUPPLIED_SHARE], short[count], count = max(1.0 - short_w / traction_w, 0.0), i, count + 1
        log[i, 4] = fleet[row, ob.VOLTAGE_V] = work[i, newton.TRAIN_V] * work[i, newton.FED] if converged else np.nan
    return log, short[:count]


class World:
    def __init__(self, line: Line) -> None:
        self.types = [(lay_ground(own), build_vehicle(own)) for own in line.fleet]
        self.routing, self.network = lay_routing(line), build_network(line.supply)

    def run_second(self, fleet: Floats, phases: Floats, rows: Ints, soc: Floats, now_s: float) -> Floats:
        """Returns, for each train, its position, speed, mass, the power it asked for and the voltage it got.

        The second is tried at full voltage to find each train's demand. A train that gets less power than that runs
        it again.
        """
        fleet[:, ob.SUPPLIED_SHARE] = 1.0
        before, clear_m = fleet.take(rows, axis=0), rears_ahead_m(self.routing, fleet, rows)
        for number, (ground, vehicle) in enumerate(self.types):
            _move_all(ground, vehicle, fleet, phases, rows, clear_m, number, now_s)
        log, short = _supply(self.network, self.routing, fleet, rows, before, soc, now_s)
        for number, (ground, vehicle) in enumerate(self.types if len(short) else ()):
            _move_all(ground, vehicle, fleet, phases, rows[short], clear_m[short], number, now_s)
        return log
