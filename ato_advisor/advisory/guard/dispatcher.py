"""The one way out for advice: it has each message checked, sends it again, and takes it back, as needed."""

import math
from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import Decision, GainShares
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import Reading
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.forecast.clearance import Clearance
from ato_advisor.advisory.guard.composing import Stamps, compose, put_off, stamps_after, withdrawn
from ato_advisor.advisory.guard.inhibit import DepartureInhibit
from ato_advisor.advisory.guard.limits import Limits
from ato_advisor.advisory.regulate.target import OPEN_HOLD_S, Target
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.trajectory import Trajectory
from protocols import Advice

_FIRST_WAIT_S, _LONGEST_WAIT_S = 2.0, 16.0  # before advice that is not acknowledged is sent again
_RENEW_S = 8.0  # before advice expires
_RENEW_HOLD_S = 0.6 * OPEN_HOLD_S
RELEASED = "Released; there is no other advice"


@dataclass(slots=True)
class _Sent:
    advice: Advice
    train: TrainState  # as it was then
    run: Trajectory
    changed_seq: int  # the first advice that held the present decision
    repeat_s: float  # it is not sent again before this time
    renew_s: float
    wait_s: float = _FIRST_WAIT_S
    withdraws_until_s: float = -math.inf  # for a withdrawal: how long the advice before it would have lasted

    def replace(self, advice: Advice, wait_s: float = _FIRST_WAIT_S) -> Advice:
        self.advice, self.changed_seq, self.wait_s = advice, advice.seq, wait_s
        self.repeat_s, self.renew_s = advice.issued_s + wait_s, math.inf
        return advice


def _rear_m(clearance: Clearance, run: Trajectory) -> Floats:
    first = math.floor(run.start_s) - clearance.from_s
    rear_m: Floats = clearance.rear_m.take(np.arange(run.trace.shape[1]) + first, mode="clip")
    rear_m[max(len(clearance.rear_m) - first, 0) :] = np.inf  # past the forecast
    return rear_m


class Dispatcher:
    def __init__(self, context: PlanningContext, old: "Dispatcher | None" = None) -> None:
        """What `old` has sent stays, so that numbers go on rising and a hold can still be renewed or ended."""
        self.inhibits: dict[str, DepartureInhibit] = {}
        self._sent: dict[str, _Sent] = old._sent if old else {}
        self.used_seq: int = old.used_seq if old else 0  # the highest number of the advice that is not in `_sent`
        self.rebase(context)

    def rebase(self, context: PlanningContext) -> None:
        self._context, self._limits = context, dict[object, Limits]()

    def _limits_for(self, train: TrainState) -> Limits:
        if (key := (train.train_type, train.route.number, train.sign, train.track)) not in self._limits:
            line, restrictions = self._context.line.fleet[train.train_type], self._context.conditions.restrictions
            self._limits[key] = Limits(line, restrictions, train.route, train.sign, train.track)
        return self._limits[key]

    def _stamps(self, name: str, now_s: float) -> Stamps:
        last, inhibit = self.advice(name), self.inhibits.get(name)
        based_on_seq = inhibit.reading.report.seq if inhibit else last.based_on_seq if last else 0
        return stamps_after(last, based_on_seq, now_s, self.used_seq)

    def see(self, reading: Reading, held: bool) -> bool:
        """Takes in a raw report. Says whether the train's advice may need attention."""
        report = reading.report
        if (inhibit := self.inhibits.get(report.train_id)) is None:
            inhibit = self.inhibits[report.train_id] = DepartureInhibit(self._context.line, reading)
        else:
            inhibit.see(reading)
        if held or inhibit.latched:
            inhibit.order(held)
            return True
        return self.owes_repeat(report.train_id, report.time_s)

    def forget(self, name: str) -> None:
        """Its advice is remembered until it runs out, so that an order can still end it."""
        self.inhibits.pop(name, None)

    def lapse(self, now_s: float) -> None:
        for name in self._sent.keys() - self.inhibits.keys():
            if self._sent[name].advice.valid_until_s < now_s:
                self.used_seq = max(self.used_seq, self._sent.pop(name).advice.seq)

    def advice(self, name: str) -> Advice | None:
        sent = self._sent.get(name)
        return sent.advice if sent else None

    def issue(
        self,
        train: TrainState,
        decision: Decision,
        shares: GainShares,
        clearance: Clearance | None,
        now_s: float,
        repeats: bool = False,
    ) -> Advice | Event:
        inhibit, target, run, before = (
            self.inhibits[train.id],
            decision.target,
            decision.trajectory,
            self._sent.get(train.id),
        )
        due_s, stamps = inhibit.not_before_s(target.earliest_depart_s), self._stamps(train.id, now_s)
        advice = compose(self._context, train, decision, shares, self.advice(train.id), due_s, stamps)
        if cause := inhibit.objection(advice, train, due_s, target.held_until_s):
            return troubled(Trouble.WITHHELD, train.id, cause=cause)
        rear_m = _rear_m(clearance, run) if clearance and not decision.provisional else None
        if cause := self._limits_for(train).objection(advice, (run.trace[DISTANCE_M], run.trace[SPEED_MPS]), rear_m):
            return troubled(Trouble.REFUSED, train.id, cause=cause)
        changed_seq, wait_s = (before.changed_seq, before.wait_s) if before and repeats else (advice.seq, _FIRST_WAIT_S)
        self._sent[train.id] = _Sent(
            advice, train, run, changed_seq, now_s + wait_s, advice.valid_until_s - _RENEW_S, wait_s
        )
        return advice

    def owes_repeat(self, name: str, now_s: float) -> bool:
        """Advice may have been lost, or is about to expire while the train still needs it."""
        sent = self._sent.get(name)
        if sent is None or now_s < sent.repeat_s:
            return False
        following = self.inhibits[name].reading.report.advice_seq
        return following is None or following < sent.changed_seq or now_s > sent.renew_s

    def back_off(self, name: str, now_s: float) -> None:
        sent = self._sent[name]
        sent.wait_s = min(2 * sent.wait_s, _LONGEST_WAIT_S)
        sent.repeat_s = now_s + sent.wait_s

    def _is_lost(self, name: str, now_s: float) -> bool:
        inhibit, sent = self.inhibits.get(name), self._sent[name]
        following = inhibit.reading.report.advice_seq if inhibit else None
        return following is not None and following < sent.changed_seq and now_s - sent.advice.issued_s >= sent.wait_s

    def _could_leave(self, train: TrainState, last: Advice, now_s: float) -> bool:
        """Whether that advice could take a held train out of a platform. One that has left is not kept."""
        inhibit = self.inhibits[train.id]
        if (
            last.valid_until_s < now_s
            or last.next_station in inhibit.platforms()
            or (train.stop == 0 and not train.at_platform)
        ):
            return False
        return bool(
            train.state in (states.AT_PLATFORM, states.LEAVING) or train.doubt or train.suspect or inhibit.latched
        )

    def keep_held(self, name: str, train: TrainState | None, until_s: float, now_s: float) -> Advice | None:
        """For a held train whose advice would let it go, now or soon: the same, put off. `train` is None if silent."""
        if (sent := self._sent.get(name)) is None or (train and not self.inhibits[name].must_hold(train)):
            return None
        last, lost = sent.advice, self._is_lost(name, now_s)
        if not last.held and not (train and self._could_leave(train, last, now_s)):
            return None
        if last.held and (last.depart_s or 0.0) >= min(until_s, now_s + _RENEW_HOLD_S) - 0.01 and not lost:
            return None
        advice = put_off(last, until_s if until_s < math.inf else now_s + OPEN_HOLD_S, self._stamps(name, now_s))
        sent.withdraws_until_s = -math.inf
        return sent.replace(advice, min(2 * sent.wait_s, _LONGEST_WAIT_S) if lost else _FIRST_WAIT_S)

    def withdraw(self, name: str, reason: str, now_s: float, due_s: float = 0.0) -> Advice | None:
        """Ends the train's advice, so that it drives its default profile."""
        sent = self._sent.get(name)
        if sent is None or max(sent.advice.valid_until_s, sent.withdraws_until_s) <= now_s + 1:
            return None
        sent.withdraws_until_s = max(sent.advice.valid_until_s, sent.withdraws_until_s)
        return sent.replace(withdrawn(sent.advice, reason, due_s, self._stamps(name, now_s)))

    def restate(self, since_s: float, now_s: float) -> list[Advice]:
        """For the trains that have been silent since they may have missed an order: a hold again, or a withdrawal."""
        restated = []
        for name, sent in self._sent.items():
            if name in self.inhibits and self.inhibits[name].reading.report.time_s > since_s:
                continue
            if sent.advice.held:
                restated.append(sent.replace(sent.advice.model_copy(update=self._stamps(name, now_s))))
            elif advice := self.withdraw(name, "Withdrawn, since it is silent and may have missed an order", now_s):
                restated.append(advice)
        return restated

    def tidy(self, train: TrainState, target: Target | None, held: bool, now_s: float) -> Advice | None:
        """Takes back what must not stand: a hold that is over, an early start, or advice to an untrusted train."""
        if (sent := self._sent.get(train.id)) is None:
            return None
        last, due_s = sent.advice, target.earliest_depart_s if target else 0.0
        if sent.withdraws_until_s > now_s:
            return self.withdraw(train.id, last.reason, now_s) if self._is_lost(train.id, now_s) else None
        if last.held:
            return None if held or (last.depart_s or 0.0) <= now_s else self.withdraw(train.id, RELEASED, now_s)
        if train.doubt:
            return self.withdraw(train.id, "Withdrawn, since its reports cannot be trusted", now_s, due_s)
        early = train.at_platform and max(last.depart_s or 0.0, now_s) < due_s - 0.01
        unwanted = target is not None and not target.advised and last.valid_until_s > now_s + 1
        ends_here = target is None and train.state == states.TURNING and last.valid_until_s > now_s + 1
        if not (early or unwanted or ends_here) or last.next_station in self.inhibits[train.id].platforms():
            return None
        why = (
            "its trip ends here"
            if ends_here
            else "it is not to be advised"
            if unwanted
            else "it is not yet due to leave"
        )
        return self.withdraw(train.id, f"Withdrawn, since {why}", now_s, due_s)

    def recheck(self, now_s: float) -> list[Advice]:
        """After a new restriction: withdraws all advice whose run would break it, whether or not the train reports."""
        broken = []
        for name, sent in self._sent.items():
            train, (distance_m, speed_mps), inhibit = sent.train, sent.run.trace[DISTANCE_M:], self.inhibits.get(name)
            seen_m = [train.sign * at_m for at_m in train.route.positions_m(inhibit.reading.place_m)] if inhibit else []
            past = max(
                int(distance_m.searchsorted(min((m for m in seen_m if m >= distance_m[0]), default=-math.inf))) - 1, 0
            )
            if not sent.advice.held and self._limits_for(train).over_speed(distance_m[past:], speed_mps[past:]):
                broken.append(name)
        reason = "Withdrawn, since a speed restriction has been set"
        return list(filter(None, (self.withdraw(name, reason, now_s) for name in broken)))
