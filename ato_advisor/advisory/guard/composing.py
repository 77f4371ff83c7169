"""Makes advice messages: from a decision, or from the last one, to put it off or to end it."""

import math
from typing import Any

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import Decision, GainShares
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.motion.drive import DISTANCE_M
from ato_advisor.motion.phases import MODE_NAMES, UNTIL
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.railway.stations import Station
from protocols import Advice

_VALID_AFTER_ARRIVAL_S = 30.0
_VALID_BEHIND_A_TRAIN_S = 20.0  # the train ahead may not move as forecast
_WITHDRAWN_IN_S = 0.5
_LEAST_PHASE_M = 0.02  # positions are sent to the centimetre
_SEQ_PER_S = 10  # numbers keep up with the clock, so that they rise even after a restart with nothing stored

Stamps = dict[str, Any]


def stamps_after(last: Advice | None, based_on_seq: int, now_s: float, used_seq: int) -> Stamps:
    """Numbers up to `used_seq` may have gone to this train before, whatever the clock now says."""
    seq = max(last.seq + 1 if last else 1, used_seq + 1, int(now_s * _SEQ_PER_S))
    return {"seq": seq, "based_on_seq": based_on_seq, "issued_s": now_s}


def _phases(run: Trajectory, sign: int, station: Station) -> list[dict[str, object]]:
    shift_m = station.mark_m(sign) - station.chainage_m(sign)
    rows, from_m = run.phases.tolist(), run.trace.item(DISTANCE_M, 0)
    return [
        {
            "mode": MODE_NAMES[int(mode)],
            "until_m": round(sign * until_m - shift_m, 2) + 0.0,
            "speed_mps": math.floor(speed_mps * 1000) / 1000,
            "effort": round(min(max(effort, 0.0), 1.0), 3),
        }
        for (mode, until_m, speed_mps, effort, _), next_m in zip(
            rows, [*(row[UNTIL] for row in rows[1:]), math.inf], strict=True
        )
        if from_m + _LEAST_PHASE_M < until_m < next_m - _LEAST_PHASE_M
    ]


def _depart_s(train: TrainState, decision: Decision, station: str, last: Advice | None, now_s: float) -> float:
    """A departure that has come due stays, or a train that is slow to move off would never catch up with it."""
    leave_s = math.ceil(100 * decision.leave_s - 1e-3) / 100
    if last and last.depart_s is not None and last.next_station == station and last.issued_s >= train.since_s:
        due_s = decision.target.earliest_depart_s if train.at_platform else -math.inf
        return last.depart_s if due_s <= last.depart_s <= leave_s <= now_s + 0.01 else leave_s
    return leave_s


def compose(
    context: PlanningContext,
    train: TrainState,
    decision: Decision,
    shares: GainShares,
    last: Advice | None,
    due_s: float,
    stamps: Stamps,
) -> Advice:
    """`due_s` is when the train was due to leave its last platform."""
    target, run, now_s = decision.target, decision.trajectory, stamps["issued_s"]
    station = context.line.stations[target.leg[1]]
    depart_s = None if train.speed_mps else _depart_s(train, decision, station.id, last, now_s)
    start_s = run.start_s if depart_s is None else max(depart_s + decision.start_lag_s, now_s)
    valid_until_s = max(run.arrive_s, start_s + run.time_s, now_s) + min(_VALID_AFTER_ARRIVAL_S, run.time_s / 2)
    if decision.eased:
        valid_until_s = min(valid_until_s, max(start_s, now_s) + _VALID_BEHIND_A_TRAIN_S)
    arrive_s, run_s = start_s + run.time_s, run.time_s
    if decision.instruction.preset and not decision.instruction.level and depart_s is not None:
        arrive_s = (
            max(run.arrive_s, arrive_s if run.start_s < now_s else 0.0) - decision.instruction.overrun_s
        )  # its ATO aims at this
        run_s = max(arrive_s - max(depart_s, now_s) - decision.start_lag_s, run_s - decision.instruction.overrun_s)
    if depart_s is None and now_s < due_s:
        depart_s = due_s  # it may be standing after all; if it is not, this costs nothing
    arrived_s = train.arrived_s if train.at_platform else None
    return Advice.model_validate(
        stamps
        | {
            "train_id": train.id,
            "valid_until_s": depart_s if decision.provisional and depart_s else round(valid_until_s, 2),
            "plan_version": context.plan.version,
            "next_station": station.id,
            "depart_s": depart_s,
            "arrive_s": round(arrive_s, 2),
            "reason": decision.reason,
            "phases": _phases(run, train.sign, station),
            "trip_id": target.trip_id,
            "expected_gain_kwh": round(shares.priced * decision.gain_j / J_PER_KWH, 2) + 0.0,
            "expected_saving_kwh": round(shares.energy * decision.gain_j / J_PER_KWH, 2) + 0.0,
            "run_s": None if train.speed_mps else round(run_s, 1),
            "level": decision.instruction.level,
            "dwell_s": None if depart_s is None or arrived_s is None else round(depart_s - arrived_s, 1),
            "held": target.held_until_s is not None and train.at_platform,
        }
    )


def put_off(last: Advice, until_s: float, stamps: Stamps) -> Advice:
    """For a held train. It lapses as it would come due."""
    depart_s = round(max(until_s, last.depart_s or 0.0), 2)
    changes = {
        "depart_s": depart_s,
        "valid_until_s": depart_s,
        "arrive_s": round(depart_s + (last.run_s or last.arrive_s - last.issued_s), 2),
        "dwell_s": last.dwell_s and round(last.dwell_s + depart_s - (last.depart_s or 0.0), 1),
        "reason": "Held by the ATS",
        "held": True,
    }
    return last.model_copy(update=stamps | changes)


def withdrawn(last: Advice, reason: str, due_s: float, stamps: Stamps) -> Advice:
    """It lapses at once, and before its departure comes due."""
    ends_s = stamps["issued_s"] + _WITHDRAWN_IN_S
    changes = {
        "valid_until_s": ends_s,
        "depart_s": max(ends_s, due_s, last.depart_s or 0.0),
        "reason": reason,
        "held": False,
    }
    return last.model_copy(update=stamps | changes)
