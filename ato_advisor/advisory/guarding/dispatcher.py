"""The one way out for advice: it makes the message, has it checked, and sends it again while that is needed."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecasting.readiness import OPEN_HOLD_S
from ato_advisor.advisory.guarding.interlock import Interlock
from ato_advisor.advisory.guarding.limits import Limits
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.phases import MODE_NAMES, UNTIL
from ato_advisor.numeric import J_PER_KWH, Floats
from protocols import Advice, Phase

_VALID_AFTER_ARRIVAL_S = 30.0
_VALID_BEHIND_A_TRAIN_S = 20.0  # the train ahead may not move as forecast, and advice cannot be taken back
_LEAST_PHASE_M = 0.02  # positions are sent to the centimetre
_SEQ_PER_S = 10  # numbers follow the clock, so that they still rise after a restart or a change of daemon
_REPEAT_S = (2.0, 16.0)  # the first and the longest wait before advice that is not acknowledged is sent again
_RENEW_S = 8.0  # before advice expires
_RENEW_HOLD_S = 0.6 * OPEN_HOLD_S
RELEASED = "Released; there is no other advice"


@dataclass(slots=True)
class _Sent:
    advice: Advice
    changed_seq: int  # the first advice that held the present decision
    repeat_s: float = _REPEAT_S[0]
    withdraws_until_s: float = -math.inf  # for a withdrawal: how long the advice before it would have lasted


def _phases(movement: Movement, sign: int) -> tuple[Phase, ...]:
    rows, from_m = movement.profile.phases.tolist(), movement.profile.trace.item(DISTANCE_M, 0)
    return tuple(
        Phase(
            mode=MODE_NAMES[int(mode)],
            until_m=round(sign * until_m, 2) + 0.0,
            speed_mps=math.floor(speed_mps * 1000) / 1000,
            effort=round(min(max(effort, 0.0), 1.0), 3),
        )
        for (mode, until_m, speed_mps, effort, _), next_m in zip(
            rows, [*(row[UNTIL] for row in rows[1:]), math.inf], strict=True
        )
        if from_m + _LEAST_PHASE_M < until_m < next_m - _LEAST_PHASE_M
    )


def _rear_m(rear_path: tuple[int, Floats], movement: Movement) -> Floats:
    from_s, path_m = rear_path
    first = math.floor(movement.start_s) - from_s
    rear_m: Floats = path_m.take(np.arange(movement.profile.trace.shape[1]) + first, mode="clip")
    rear_m[max(len(path_m) - first, 0) :] = np.inf  # past the forecast
    return rear_m


class Dispatcher:
    def __init__(self, basis: Basis) -> None:
        self.interlock = Interlock(basis.line)
        self._sent: dict[str, _Sent] = {}
        self.rebase(basis)

    def rebase(self, basis: Basis) -> None:
        self._basis, self._limits = basis, Limits(basis.line, basis.model.conditions.restrictions)

    def forget(self, train_id: str) -> None:
        """A hold is remembered until it runs out, so that a release can still end it."""
        if train_id in self._sent and not self._sent[train_id].advice.held:
            del self._sent[train_id]
        self.interlock.forget(train_id)

    def advice(self, train_id: str) -> Advice | None:
        sent = self._sent.get(train_id)
        return sent.advice if sent else None

    def _stamps(self, train_id: str, based_on_seq: int, now_s: float) -> dict[str, Any]:
        last = self.advice(train_id)
        seq = max(last.seq + 1 if last else 1, int(now_s * _SEQ_PER_S))
        return {"seq": seq, "based_on_seq": based_on_seq, "issued_s": now_s}

    def _depart_s(self, train: Train, decision: Decision, station: str, now_s: float) -> float:
        """A departure that has come due stays, or a train that is slow to move off would never catch up with it."""
        last, leave_s = self.advice(train.id), math.ceil(100 * decision.leave_s - 1e-3) / 100
        if last and last.depart_s is not None and last.next_station == station and last.issued_s >= train.since_s:
            due_s = train.duty.departure_s(train.stop) if train.at_platform else -math.inf
            return last.depart_s if due_s <= last.depart_s <= leave_s <= now_s + 0.01 else leave_s
        return leave_s

    def _compose(self, train: Train, decision: Decision, movement: Movement, held: bool, now_s: float) -> Advice:
        station, took_s = self._basis.line.stations[train.leg[1]].id, movement.profile.time_s
        depart_s = None if train.speed_mps else self._depart_s(train, decision, station, now_s)
        start_s = movement.start_s
        if depart_s is not None:
            start_s = max(depart_s + decision.start_lag_s, now_s)
        elif now_s < (due_s := self.interlock.not_before_s(station, train)):
            depart_s = due_s  # it may be standing after all; if it is not, this costs nothing
        valid_until_s = max(movement.arrive_s, start_s + took_s, now_s) + min(_VALID_AFTER_ARRIVAL_S, took_s / 2)
        if decision.eased:
            valid_until_s = min(valid_until_s, max(start_s, now_s) + _VALID_BEHIND_A_TRAIN_S)
        arrived_s = train.arrived_s if train.at_platform else None
        return Advice(
            train_id=train.id,
            **self._stamps(train.id, train.report.seq, now_s),
            valid_until_s=depart_s if decision.provisional and depart_s else round(valid_until_s, 2),
            plan_version=self._basis.plan.version,
            next_station=station,
            depart_s=depart_s,
            arrive_s=round(start_s + took_s, 2),
            reason=decision.reason,
            phases=_phases(movement, train.sign),
            trip_id=None if train.duty.number is None else train.duty.trip.id,
            expected_gain_kwh=round(decision.gain_j / J_PER_KWH, 2) + 0.0,
            run_s=None if train.speed_mps else round(took_s, 1),
            dwell_s=None if depart_s is None or arrived_s is None else round(depart_s - arrived_s, 1),
            held=held,
        )

    def issue(
        self,
        train: Train,
        decision: Decision,
        movement: Movement,
        hold_s: float | None,
        rear_path: tuple[int, Floats] | None,
        now_s: float,
        repeats: bool = False,
    ) -> Advice | Event:
        """`movement` is the decision's, or what is left of it."""
        advice = self._compose(train, decision, movement, hold_s is not None and train.at_platform, now_s)
        if cause := self.interlock.objection(advice, train, hold_s):
            return troubled(Trouble.WITHHELD, train.id, cause=cause)
        trace = movement.profile.trace
        rear_m = _rear_m(rear_path, movement) if rear_path and not decision.provisional else None
        if cause := self._limits.objection(advice, train.sign, (trace[DISTANCE_M], trace[SPEED_MPS]), rear_m):
            return troubled(Trouble.REFUSED, train.id, cause=cause)
        if repeats:
            self._sent[train.id].advice = advice
        else:
            self._sent[train.id] = _Sent(advice, advice.seq)
        return advice

    def owes_repeat(self, train: Train, now_s: float) -> bool:
        """Advice may have been lost, or is about to expire while the train still needs it."""
        sent, following = self._sent.get(train.id), train.report.advice_seq
        if sent is None or now_s - sent.advice.issued_s < sent.repeat_s:
            return False
        return following is None or following < sent.changed_seq or now_s > sent.advice.valid_until_s - _RENEW_S

    def back_off(self, train_id: str) -> None:
        self._sent[train_id].repeat_s = min(2 * self._sent[train_id].repeat_s, _REPEAT_S[1])

    def keep_held(self, train: Train, hold_s: float, now_s: float) -> Advice | None:
        """For a held train whose last advice would let it go, now or soon: the same, with its departure put off."""
        sent = self._sent.get(train.id)
        if sent is None or not self.interlock.must_hold(train, hold_s):
            return None
        last = sent.advice
        if not last.held and (self._leads_here(last, train) or (train.stop == 0 and not train.at_platform)):
            return None
        if not last.held and (last.valid_until_s < now_s or self._has_left(train)):
            return None
        depart_s = round(max(hold_s if hold_s < math.inf else now_s + OPEN_HOLD_S, last.depart_s or 0.0), 2)
        lost = train.report.advice_seq is not None and self.owes_repeat(train, now_s)
        if last.held and (last.depart_s or 0.0) >= min(hold_s, now_s + _RENEW_HOLD_S) - 0.01 and not lost:
            return None
        changes = {
            **self._stamps(train.id, train.report.seq, now_s),
            "depart_s": depart_s,
            "valid_until_s": depart_s,
            "arrive_s": round(depart_s + (last.run_s or last.arrive_s - last.issued_s), 2),
            "dwell_s": last.dwell_s and round(last.dwell_s + depart_s - (last.depart_s or 0.0), 1),
            "reason": "Held by the ATS",
            "held": True,
        }
        advice = last.model_copy(update=changes)
        wait_s = min(2 * sent.repeat_s, _REPEAT_S[1]) if lost else _REPEAT_S[0]
        self._sent[train.id] = _Sent(advice, advice.seq, wait_s)
        return advice

    def _leads_here(self, advice: Advice, train: Train) -> bool:
        """To the platform that the train is at or in, so that it cannot take the train out of it."""
        near = train.state in (State.APPROACHING, State.AT_PLATFORM, State.TURNING)
        return near and advice.next_station == self._basis.line.stations[train.duty.trip.stations[train.stop]].id

    def _has_left(self, train: Train) -> bool:
        """Beyond doubt; a hold then waits for the next platform, and must not keep it in a tunnel."""
        cleared = train.state not in (State.AT_PLATFORM, State.LEAVING)
        return cleared and not (train.doubt or train.suspect) and not self.interlock.is_latched(train.id)

    def withdraw(self, train_id: str, reason: str, now_s: float, due_s: float = 0.0) -> Advice | None:
        """Ends the train's advice, so that it drives its default profile. Its departure never comes due."""
        sent = self._sent.get(train_id)
        if sent is None or max(sent.advice.valid_until_s, sent.withdraws_until_s) <= now_s + 1:
            return None
        depart_s = max(now_s + 0.5, due_s, sent.advice.depart_s or 0.0)
        changes = {"valid_until_s": now_s + 0.5, "depart_s": depart_s, "reason": reason, "held": False}
        advice = sent.advice.model_copy(update=self._stamps(train_id, sent.advice.based_on_seq, now_s) | changes)
        until_s = max(sent.advice.valid_until_s, sent.withdraws_until_s)
        self._sent[train_id] = _Sent(advice, advice.seq, withdraws_until_s=until_s)
        return advice

    def tidy(self, train: Train, held: bool, now_s: float) -> Advice | None:
        """Takes back what must not stand: a hold that is over, or any other advice to a train that is not trusted."""
        sent = self._sent.get(train.id)
        if sent is None:
            return None
        last = sent.advice
        if sent.withdraws_until_s > now_s:
            lost = train.report.advice_seq is not None and train.report.advice_seq < sent.changed_seq
            return (
                self.withdraw(train.id, last.reason, now_s) if lost and now_s - last.issued_s > _REPEAT_S[0] else None
            )
        if last.held and not held and (last.depart_s or 0.0) > now_s:
            return self.withdraw(train.id, RELEASED, now_s)
        if train.doubt and not last.held:
            due_s = train.duty.departure_s(max(train.stop - (not train.at_platform), 0))
            return self.withdraw(train.id, "Withdrawn, since its reports cannot be trusted", now_s, due_s)
        return None

    def lapse(self, tracked: Container[str], now_s: float) -> None:
        """Forgets the holds of trains that fell silent, once they have run out."""
        for name in [
            name for name, sent in self._sent.items() if sent.advice.valid_until_s < now_s and name not in tracked
        ]:
            del self._sent[name]
