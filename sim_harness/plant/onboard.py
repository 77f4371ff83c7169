"""The train's own control. It follows advised phases, and train protection overrides it."""

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Floats, inner_kernel, kernel
from sim_harness.plant.ground import FORCE_STEP_MPS, Ground, Vehicle

# A row of the fleet array is one train. PUSH is the force at the wheel over the inertia. JUNCTION_M is as far as
# it may go while a junction is not set for it. PLANNED_S is when its ATO last worked out a setting on this leg.
(
    TRACK, WAY, TRAIN_TYPE, LENGTH_M, AUXILIARY_W, JUNCTION_M,
    DISTANCE_M, SPEED_MPS, PUSH, MASS_KG, RESISTANCE_RATIO,
    STOP_M, DUE_S, MAY_LEAVE_S, AT_PLATFORM, DEPARTED_S, ARRIVED_S,
    PHASES, ADVISED_LEAVE_S, ADVICE_ENDS_S, PLANNED_S,
    ASKED_W, VOLTAGE_V, SUPPLIED_SHARE, OVER_SPEED_MPS, LEAST_GAP_M,
    START_LAG_S, SIGNAL_M, SIGNAL_RED_S, OFF_LINE,
    ATO, LATCHED, PULLING, ARRIVE_BY_S,
    TOP_MPS, RESUME_MPS, COAST_M, ACCEL_MPS2, TRACTION_W, BRAKE_MPS2, BRAKE_W,
    COLUMNS,
) = range(42)  # fmt: skip
SETTING = slice(TOP_MPS, COLUMNS)  # the columns of the ATO's setting; ATO is its kind for a time or a level, or 0
MODES = ("traction", "cruise", "coast", "brake")
_TRACTION, _CRUISE, _COAST, _BRAKE = range(4)
MAX_PHASES = 128  # each is mode, distance, speed and effort

JERK_MPS3 = 0.8
LAG_S = 0.25
SAFETY_GAP_M = 20.0
BRAKE_ONSET = 0.965  # of service braking; the rest corrects errors
_SPEED_GAIN_PER_S = 1.2
_UNDER_LIMIT_MPS = 0.035
_CURVE_GAIN = 20.0
_RUN_UP_M = 60.0
_STALLED_MPS2 = 0.1
_DRAWS_UP_M = 2.0  # from this near its mark, a train that stopped short draws up slowly


@inner_kernel
def table_at(table: Floats, speed_mps: float) -> float:
    x = min(speed_mps / FORCE_STEP_MPS, len(table) - 2.0)
    return float(table[int(x)] + (x - int(x)) * (table[int(x) + 1] - table[int(x)]))


@inner_kernel
def opposing(ground: Ground, vehicle: Vehicle, train: Floats, distance_m: float, v: float) -> float:
    """Returns the running resistance and the gradient force, over the inertia."""
    track = int(train[WAY])
    cell = min(max(int(distance_m - ground.origin_m[track]), 0), ground.slope.shape[1] - 1)
    a, b, c = vehicle.davis
    force_n = train[RESISTANCE_RATIO] * (a + b * v + c * ground.drag[track, cell] * v * v)
    force_n += train[MASS_KG] * GRAVITY_MPS2 * ground.slope[track, cell]
    return force_n / (train[MASS_KG] + vehicle.rotary_kg)  # type: ignore[no-any-return]


@inner_kernel
def is_live(ground: Ground, train: Floats, distance_m: float) -> bool:
    dead, way = ground.dead, int(train[WAY])
    for i in range(dead.shape[1]):  # noqa: SIM110 (numba compiles no generator)
        if dead[way, i, 0] < distance_m < dead[way, i, 1]:
            return False
    return True


@inner_kernel
def short_of_dead_sections(ground: Ground, train: Floats, clear_m: float) -> float:
    """Shortens the movement authority if a train that stopped at its end could not get through a dead section."""
    dead, way = ground.dead, int(train[WAY])
    for i in range(dead.shape[1] - 1, -1, -1):
        wait_m = dead[way, i, 0] - _RUN_UP_M + SAFETY_GAP_M
        if (
            wait_m < clear_m < dead[way, i, 1] + 2.0 * SAFETY_GAP_M
            and train[STOP_M] > dead[way, i, 1] > train[DISTANCE_M]
        ):
            clear_m = wait_m if train[DISTANCE_M] < dead[way, i, 0] else clear_m
    return clear_m


@kernel
def under_ceiling(v: float, accel: float, ceiling_mps: float) -> float:
    """Returns the acceleration that settles on a speed without exceeding it."""
    coming_mps = v + accel * LAG_S + accel * abs(accel) / (2.0 * JERK_MPS3)
    return _SPEED_GAIN_PER_S * (ceiling_mps - coming_mps)


@kernel
def onto_curve(v: float, accel: float, left_m: float, goal_mps: float, decel: float) -> float:
    """Returns the highest acceleration from which braking at `decel` still reaches `goal_mps` within `left_m`.

    It allows for the time that the brake takes to build up.
    """
    ahead_s = LAG_S + max(accel + decel, 0.0) / (2.0 * JERK_MPS3)
    if v + accel * ahead_s <= 0.0 and accel < 0.0:
        return accel
    coming_mps = v + accel * ahead_s
    room_m = left_m - 0.5 * (v + coming_mps) * ahead_s
    if coming_mps <= goal_mps:
        return np.inf if room_m > 0.0 or goal_mps > 0.0 else -decel
    need = (coming_mps**2 - goal_mps**2) / (2.0 * max(room_m, 1e-3))
    return -need + _CURVE_GAIN * max(decel - need, 0.0) / decel


@inner_kernel
def protect(ground: Ground, vehicle: Vehicle, train: Floats, accel: float, clear_m: float) -> tuple[float, float]:
    """Returns the highest acceleration that respects the limits, the stop and the train ahead, and the limit here."""
    x, v, decel = train[DISTANCE_M], train[SPEED_MPS], BRAKE_ONSET * vehicle.decel_mps2
    allowed = onto_curve(v, accel, min(train[STOP_M], clear_m - SAFETY_GAP_M) - x, 0.0, decel)
    if clear_m - x < (1.5 if v == 0.0 else 1.0) * SAFETY_GAP_M:
        allowed = -decel  # no creeping up behind a train
    zones, track = ground.zones, int(train[WAY])
    here_mps = ceiling_mps = vehicle.top_mps
    for zone in range(zones.shape[1]):
        left_m, limit_mps = zones[track, zone, 0] - x, zones[track, zone, 2]
        if left_m > v * (v / decel + 4.0) + 20.0:
            break
        if zones[track, zone, 1] > x:
            here_mps = min(here_mps, limit_mps) if left_m <= 0.0 else here_mps
            if left_m <= 0.0 or (left_m < 2.5 * v and v < limit_mps + 0.2):
                ceiling_mps = min(ceiling_mps, limit_mps)
            if left_m > 0.0:
                goal_mps = limit_mps - (3.0 if v > limit_mps else 0.5) * _UNDER_LIMIT_MPS
                allowed = min(allowed, onto_curve(v, accel, left_m - 0.5 * v, goal_mps, decel))
    return min(allowed, under_ceiling(v, accel, ceiling_mps - _UNDER_LIMIT_MPS)), here_mps


@inner_kernel
def follow_advice(vehicle: Vehicle, train: Floats, phases: Floats, accel: float, against: float, full: float) -> float:
    """Returns the acceleration that the advice calls for. `full` is the greatest tractive force over the inertia."""
    x, v, count = train[DISTANCE_M], train[SPEED_MPS], int(train[PHASES])
    # Force takes time to change, so each change is begun that much early.
    ahead_m = x + v * (LAG_S + max(train[PUSH], 0.1) / (2.0 * JERK_MPS3))
    now = 0
    while now + 1 < count and phases[now, 1] <= ahead_m:
        now += 1
    mode, goal_mps = phases[now, 0], phases[now, 2]
    if mode == _TRACTION:
        wanted: float = phases[now, 3] * full - against
        if now + 1 == count or phases[now + 1, 0] != _TRACTION:
            wanted = min(wanted, max(under_ceiling(v, accel, goal_mps + 1.0), 0.0))
    elif mode == _CRUISE:
        wanted = max(under_ceiling(v, accel, goal_mps), min(-against, 0.0) - 0.1)
    elif mode == _BRAKE and against > 0.6 * phases[now, 3] * vehicle.decel_mps2:
        wanted = 0.0  # so steep a climb would stop it short
    else:
        wanted = -against
    if v < 0.5 and train[STOP_M] - x > 0.4 + v * v:
        if wanted < _STALLED_MPS2 and train[STOP_M] - x > _DRAWS_UP_M:
            train[PHASES] = 0.0  # the advice would leave it crawling, so it drives itself until it gets more
        wanted = max(wanted, 0.3)  # never left standing short of the platform
    while now < count and phases[now, 0] != _BRAKE:
        now += 1
    if now < count:
        decel = max(min(phases[now, 3], BRAKE_ONSET), 0.02) * vehicle.decel_mps2
        curve = onto_curve(v, accel, phases[now, 1] - x, phases[now, 2], decel)
        wanted = min(wanted, curve if phases[now, 2] == 0.0 else max(curve, -1.5 * decel))
    return wanted
