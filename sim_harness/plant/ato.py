"""The simulated trains' own ATOs. They share no code with the advisor's model of them.

`coast` motors, then coasts from a point. `band` coasts and motors again between two speeds. `cruise` holds one speed.
Each brakes gently for the stop while time allows. A run time is planned as the train leaves, with its true load. A
level is planned once, with the usual load, and is then driven open-loop.

A train's default profile is that of `cruise`, with service braking, and is planned again on the way.
"""

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from sim_harness.plant import onboard as ob
from sim_harness.plant.ground import Ground, Vehicle

KINDS = ("coast", "band", "cruise")
_DEFAULT, _COASTS, _HUNTS, _CRUISES = range(4)

_BAND_MPS = 9 / 3.6
_COMFORT = 0.85  # of service braking
_NO_PULL_BEFORE_BRAKING_S = 8.0
_LEAST_MPS = 5.0
_BRAKE_STEP_MPS = 2.0
_STEP_M = 8.0
_JERK_S = 1.0  # the time that building up traction and braking adds to a run
_PROMPT_BRAKING_S = 0.1  # the part of that which is saved where train protection does the braking
_STARTING_MPS = 0.5  # below this, traction has yet to build up
_SETTLED_S = 30.0  # with this little time to go, the default profile keeps its speed


@inner_kernel
def _lay_braking(ground: Ground, vehicle: Vehicle, train: Floats, steps: Floats) -> None:
    """Fills `steps` with the braking curve for the stop.

    Each row has where a step ends, its speed there and its rate. The slowest step is first.
    """
    at_m, inertia_kg = train[ob.STOP_M], train[ob.MASS_KG] + vehicle.rotary_kg
    for i in range(len(steps)):
        low_mps, middle_mps = i * _BRAKE_STEP_MPS, (i + 0.5) * _BRAKE_STEP_MPS
        capped = train[ob.BRAKE_W] / (inertia_kg * middle_mps) + ob.opposing(ground, vehicle, train, at_m, middle_mps)
        rate = max(min(train[ob.BRAKE_MPS2], ob.BRAKE_ONSET * vehicle.decel_mps2, capped), 0.05)
        steps[i, 0], steps[i, 1], steps[i, 2] = at_m, low_mps, rate
        at_m -= _BRAKE_STEP_MPS * middle_mps / rate


@inner_kernel
def _limit_mps(ground: Ground, vehicle: Vehicle, track: int, at_m: float) -> float:
    limit_mps = vehicle.top_mps
    for zone in range(ground.zones.shape[1]):
        if ground.zones[track, zone, 0] <= at_m <= ground.zones[track, zone, 1]:
            limit_mps = min(limit_mps, ground.zones[track, zone, 2])
    return limit_mps


@inner_kernel
def _brakes_soon(train: Floats, at_m: float, v: float) -> bool:
    return bool(train[ob.STOP_M] - at_m < v * (0.5 * v / train[ob.BRAKE_MPS2] + _NO_PULL_BEFORE_BRAKING_S))


@inner_kernel
def _time_to_go_s(ground: Ground, vehicle: Vehicle, train: Floats, limits_mps: Floats) -> float:
    """Predicts the time to the stop with the setting in `train`.

    Row 0 of `limits_mps` is the line's speed limit, and row 1 is that limit with the braking curves for it.
    """
    step_m = (train[ob.STOP_M] - train[ob.DISTANCE_M]) / (limits_mps.shape[1] - 1)
    inertia_kg, pulling = train[ob.MASS_KG] + vehicle.rotary_kg, True
    v, time_s = (0.0, _JERK_S) if train[ob.SPEED_MPS] < _STARTING_MPS else (train[ob.SPEED_MPS], 0.0)
    for k in range(1, limits_mps.shape[1]):
        at_m, top_mps = train[ob.DISTANCE_M] + (k - 1) * step_m, min(train[ob.TOP_MPS], limits_mps[0, k])
        against = ob.opposing(ground, vehicle, train, at_m + 0.5 * step_m, v)
        square = v * v - 2.0 * against * step_m
        holds = train[ob.RESUME_MPS] >= top_mps
        pulling = pulling or holds or (v < train[ob.RESUME_MPS] and not _brakes_soon(train, at_m, v))
        powered = min(max((train[ob.COAST_M] - at_m) / step_m, 0.0), 1.0) if pulling else 0.0
        if not ob.is_live(ground, train, at_m + 0.5 * step_m):
            square = max(square, 0.05)
        elif powered > 0.0 or square < _LEAST_MPS**2:
            push = ob.table_at(vehicle.traction_n, v + 0.5 * step_m / max(v, 4.0) * 0.5) / inertia_kg
            pulled = v * v + 2.0 * min(push - against, vehicle.accel_mps2) * step_m
            square += powered * max(min(pulled, top_mps**2) - square, 0.0)
            square = max(square, min(pulled, min(_LEAST_MPS, top_mps) ** 2), 0.05)
            pulling = pulling and pulled < top_mps**2
        left_m = train[ob.STOP_M] - at_m - step_m
        after = min(np.sqrt(min(square, 2.0 * train[ob.BRAKE_MPS2] * max(left_m, 0.0))), limits_mps[1, k])
        time_s, v = time_s + 2.0 * step_m / max(v + after, 1e-3), after
    return time_s


@inner_kernel
def _set_pace(vehicle: Vehicle, train: Floats, kind: float, pace: float) -> None:
    """Sets the ATO for a pace. From 0 to 1 the train runs ever faster, and from 1 to 2 it also brakes harder."""
    share, harder = min(pace, 1.0), 1.0 if kind == _DEFAULT else max(pace - 1.0, 0.0)
    train[ob.TOP_MPS] = train[ob.RESUME_MPS] = train[ob.COAST_M] = np.inf
    train[ob.BRAKE_MPS2] = vehicle.decel_mps2 * (_COMFORT + harder * (ob.BRAKE_ONSET - _COMFORT))
    if kind == _COASTS:
        train[ob.COAST_M] = train[ob.DISTANCE_M] + share * (train[ob.STOP_M] - train[ob.DISTANCE_M])
    else:
        band_mps = _BAND_MPS if kind == _HUNTS else 0.0
        train[ob.RESUME_MPS] = 2.0 + share * (vehicle.top_mps - 1.9)
        train[ob.TOP_MPS] = train[ob.RESUME_MPS] + band_mps


@kernel
def plan_for_time(ground: Ground, vehicle: Vehicle, train: Floats, kind: float, time_s: float) -> None:
    """Writes into `train` the setting with which that kind of ATO takes that long from here, found by bisection."""
    left_m, track = train[ob.STOP_M] - train[ob.DISTANCE_M], int(train[ob.WAY])
    steps = max(int(left_m / _STEP_M), 4)
    limits_mps = np.zeros((2, steps + 1))
    for k in range(steps, -1, -1):
        limits_mps[0, k] = _limit_mps(ground, vehicle, track, train[ob.DISTANCE_M] + k * left_m / steps)
        if k < steps:
            braked = limits_mps[1, k + 1] ** 2 + 2.0 * ob.BRAKE_ONSET * vehicle.decel_mps2 * left_m / steps
            limits_mps[1, k] = min(limits_mps[0, k], np.sqrt(braked))
    train[ob.ACCEL_MPS2] = train[ob.TRACTION_W] = train[ob.BRAKE_W] = np.inf
    is_set = kind == _DEFAULT and train[ob.PLANNED_S] > -np.inf
    if is_set and (time_s < _SETTLED_S or abs(_time_to_go_s(ground, vehicle, train, limits_mps) - time_s) < 1.0):
        return  # the speed is kept while it is right to within a second, so that the train does not hunt
    low, high = 0.0, 2.0
    for _ in range(14):
        _set_pace(vehicle, train, kind, 0.5 * (low + high))
        if _time_to_go_s(ground, vehicle, train, limits_mps) > time_s:
            low = 0.5 * (low + high)
        else:
            high = 0.5 * (low + high)
    _set_pace(vehicle, train, kind, high)


@inner_kernel
def plan_default(ground: Ground, vehicle: Vehicle, train: Floats, now_s: float) -> None:
    """Sets the default profile, which is the lowest steady speed that keeps time."""
    plan_for_time(ground, vehicle, train, float(_DEFAULT), train[ob.DUE_S] - now_s + _PROMPT_BRAKING_S)
    train[ob.PLANNED_S] = now_s


@kernel
def set_off(ground: Ground, vehicle: Vehicle, train: Floats, steps: Floats, now_s: float) -> None:
    """Sets the ATO as the train leaves, or restarts after a stop on the way.

    A level's setting is already in `train`.
    """
    if train[ob.ARRIVE_BY_S] < np.inf:
        plan_for_time(ground, vehicle, train, train[ob.ATO], train[ob.ARRIVE_BY_S] - now_s)
    elif train[ob.LATCHED]:  # what is left of its profile would never bring it up to speed
        train[ob.COAST_M] = np.inf
    train[ob.LATCHED] = train[ob.PULLING] = 1.0
    _lay_braking(ground, vehicle, train, steps)


@inner_kernel
def drive(
    ground: Ground, vehicle: Vehicle, train: Floats, steps: Floats, accel: float, against: float, full: float
) -> float:
    """Returns the acceleration that the ATO's setting calls for.

    `full` is the greatest tractive force over the inertia.
    """
    x, v = train[ob.DISTANCE_M], train[ob.SPEED_MPS]
    ahead_s = ob.LAG_S + max(train[ob.PUSH], 0.1) / (2.0 * ob.JERK_MPS3)
    top_mps = min(train[ob.TOP_MPS], _limit_mps(ground, vehicle, int(train[ob.WAY]), x))
    holds = train[ob.RESUME_MPS] >= top_mps
    if holds or (v < train[ob.RESUME_MPS] and not _brakes_soon(train, x, v)):
        train[ob.PULLING] = 1.0
    elif v + accel * ahead_s > top_mps - 0.15:
        train[ob.PULLING] = 0.0
    capped = train[ob.TRACTION_W] / ((train[ob.MASS_KG] + vehicle.rotary_kg) * max(v, 0.1))
    pull, wanted = min(min(full, capped) - against, train[ob.ACCEL_MPS2]), -against
    if train[ob.PULLING] and x + v * ahead_s < train[ob.COAST_M]:
        wanted = max(min(pull, ob.under_ceiling(v, accel, top_mps)), wanted) if holds else pull
    wanted = max(wanted, min(pull, ob.under_ceiling(v, accel, min(_LEAST_MPS, top_mps))))
    if not train[ob.LATCHED]:  # on the default profile, protection does the braking
        return float(wanted)
    step = min(max(int((v - 0.5) / _BRAKE_STEP_MPS), 0), len(steps) - 1)
    while step > 0 and (steps[step, 0] - x < 1.5 * v or steps[step - 1, 2] == steps[step, 2]):
        step -= 1
    curve = ob.onto_curve(v, accel, steps[step, 0] - x, steps[step, 1], steps[step, 2])
    return float(min(wanted, curve if step == 0 else max(curve, -1.5 * steps[step, 2])))
