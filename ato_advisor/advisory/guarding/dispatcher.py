"""The one way out for advice: it has each message checked, sends it again, and takes it back, as needed."""

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecasting.readiness import OPEN_HOLD_S
from ato_advisor.advisory.guarding.composing import compose, put_off, withdrawn
from ato_advisor.advisory.guarding.interlock import Interlock
from ato_advisor.advisory.guarding.limits import Limits
from ato_advisor.advisory.learning.saving import Shares
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from protocols import Advice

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
        self._basis = basis
        self._limits: dict[object, Limits] = {}

    def _limits_for(self, train: Train) -> Limits:
        if (key := (train.train_type, train.route.number, train.sign, train.track)) not in self._limits:
            line, restrictions = self._basis.of(train.train_type).line, self._basis.model.conditions.restrictions
            self._limits[key] = Limits(line, restrictions, train.route, train.sign, train.track)
        return self._limits[key]

    def inherit(self, old: "Dispatcher") -> None:
        """So that numbers go on rising, and a hold can still be renewed or ended."""
        self._sent = old._sent

    def forget(self, train_id: str) -> None:
        """A hold is remembered until it runs out, so that a release can still end it."""
        if train_id in self._sent and not self._sent[train_id].advice.held:
            del self._sent[train_id]
        self.interlock.forget(train_id)

    def advice(self, train_id: str) -> Advice | None:
        sent = self._sent.get(train_id)
        return sent.advice if sent else None

    def issue(
        self,
        train: Train,
        decision: Decision,
        movement: Movement,
        shares: Shares,
        hold_s: float | None,
        rear_path: tuple[int, Floats] | None,
        now_s: float,
        repeats: bool = False,
    ) -> Advice | Event:
        """`movement` is the decision's, or what is left of it."""
        due_s = self.interlock.not_before_s(self._basis.line.stations[train.leg[1]].id, train)
        advice = compose(self._basis, train, decision, movement, shares, self.advice(train.id), due_s, now_s)
        if hold_s is not None and train.at_platform:
            advice = advice.model_copy(update={"held": True})
        if cause := self.interlock.objection(advice, train, hold_s):
            return troubled(Trouble.WITHHELD, train.id, cause=cause)
        trace = movement.profile.trace
        rear_m = _rear_m(rear_path, movement) if rear_path and not decision.provisional else None
        if cause := self._limits_for(train).objection(advice, (trace[DISTANCE_M], trace[SPEED_MPS]), rear_m):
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
        lost = train.report.advice_seq is not None and self.owes_repeat(train, now_s)
        if last.held and (last.depart_s or 0.0) >= min(hold_s, now_s + _RENEW_HOLD_S) - 0.01 and not lost:
            return None
        advice = put_off(last, train, hold_s if hold_s < math.inf else now_s + OPEN_HOLD_S, now_s)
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
        """Ends the train's advice, so that it drives its default profile."""
        sent = self._sent.get(train_id)
        if sent is None or max(sent.advice.valid_until_s, sent.withdraws_until_s) <= now_s + 1:
            return None
        advice = withdrawn(sent.advice, reason, due_s, now_s)
        until_s = max(sent.advice.valid_until_s, sent.withdraws_until_s)
        self._sent[train_id] = _Sent(advice, advice.seq, withdraws_until_s=until_s)
        return advice

    def tidy(self, train: Train, held: bool, now_s: float) -> Advice | None:
        """Takes back what must not stand: a hold that is over, an early start, or advice to an untrusted train."""
        sent = self._sent.get(train.id)
        if sent is None:
            return None
        last, following = sent.advice, train.report.advice_seq
        if sent.withdraws_until_s > now_s:
            lost = following is not None and following < sent.changed_seq and now_s - last.issued_s > _REPEAT_S[0]
            return self.withdraw(train.id, last.reason, now_s) if lost else None
        if last.held:
            return None if held or (last.depart_s or 0.0) <= now_s else self.withdraw(train.id, RELEASED, now_s)
        if not (train.doubt or train.at_platform):
            return None
        due_s = train.duty.departure_s(max(train.stop - (not train.at_platform), 0))
        if train.doubt:
            return self.withdraw(train.id, "Withdrawn, since its reports cannot be trusted", now_s, due_s)
        if max(last.depart_s or 0.0, now_s) < due_s - 0.01 and not self._leads_here(last, train):
            return self.withdraw(train.id, "Withdrawn, since it is not yet due to leave", now_s, due_s)
        return None

    def lapse(self, tracked: Container[str], now_s: float) -> None:
        """Forgets the holds of trains that fell silent, once they have run out."""
        for name in [name for name in self._sent if name not in tracked]:
            if self._sent[name].advice.valid_until_s < now_s:
                del self._sent[name]
