"""Turns a decision into an advice message, and has the guard check it."""

import math

import numpy as np

from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.guarding.guard import Guard
from ato_advisor.advisory.tracking.train import MOVING_MPS, Decision, Movement
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.phases import MODE_NAMES, UNTIL
from ato_advisor.numeric import J_PER_KWH
from protocols import Advice, Phase

_VALID_AFTER_ARRIVAL_S = 30.0
_VALID_BEHIND_A_TRAIN_S = 20.0  # the train ahead may not move as forecast, and advice cannot be taken back
_LEAST_PHASE_M = 0.02  # positions are sent to the centimetre
_SEQ_PER_S = 10  # numbers follow the clock, so that they still rise after a restart or a change of daemon


def compose(situation: Situation, decision: Decision, movement: Movement) -> Advice:
    train, now_s = situation.train, situation.now_s
    rows = movement.profile.phases.tolist()
    phases = tuple(
        Phase(
            mode=MODE_NAMES[int(mode)],
            until_m=round(train.sign * until_m, 2) + 0.0,
            speed_mps=math.floor(speed_mps * 1000) / 1000,
            effort=round(min(max(effort, 0.0), 1.0), 3),
        )
        for (mode, until_m, speed_mps, effort, _), next_m in zip(
            rows, [*(row[UNTIL] for row in rows[1:]), math.inf], strict=True
        )
        if train.distance_m + _LEAST_PHASE_M < until_m < next_m - _LEAST_PHASE_M
    )
    standing = train.at_platform or train.report.speed_mps <= MOVING_MPS
    early_s = movement.start_s - decision.leave_s if train.at_platform and decision.leave_s is not None else 0.0
    lasts_s = max(movement.start_s, now_s) + _VALID_BEHIND_A_TRAIN_S if decision.eased else math.inf
    return Advice(
        train_id=train.id,
        seq=max(train.advice.seq + 1 if train.advice else 1, int(now_s * _SEQ_PER_S)),
        based_on_seq=train.report.seq,
        issued_s=now_s,
        valid_until_s=round(min(max(movement.arrive_s, now_s) + _VALID_AFTER_ARRIVAL_S, lasts_s), 2),
        plan_version=situation.world.plan.version,
        next_station=situation.world.line.stations[train.leg[1]].id,
        depart_s=round(movement.start_s - early_s, 2) if standing else None,
        arrive_s=round(movement.arrive_s - early_s, 2),
        reason=decision.reason,
        phases=phases,
        trip_id=None if train.duty.index is None else train.duty.trip.id,
        expected_gain_kwh=round(decision.gain_j / J_PER_KWH, 2) + 0.0,
    )


def objection(guard: Guard, situation: Situation, advice: Advice, movement: Movement) -> str | None:
    train, trace = situation.train, movement.profile.trace
    not_before_s = -math.inf
    if train.at_platform:
        held_s = situation.world.orders.held_until_s(train.id) or -math.inf
        not_before_s = max(
            train.duty.departure_s(train.duty.stop), situation.now_s + 30 if held_s == math.inf else held_s
        )
    rear_m = None
    if situation.rear_path is not None:
        from_s, path_m = situation.rear_path
        rear_m = path_m.take(np.arange(trace.shape[1]) + math.floor(movement.start_s) - from_s, mode="clip")
        rear_m[max(len(path_m) - math.floor(movement.start_s) + from_s, 0) :] = np.inf  # past the forecast
    return guard.objection(advice, train.report, not_before_s, (trace[DISTANCE_M], trace[SPEED_MPS]), rear_m)
