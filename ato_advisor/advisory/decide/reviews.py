"""What makes the advisor review a train's decision, and how thoroughly it then looks."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.estimate.record import NOT_READY

QUIET_S = 4.0  # after advice, the train is left to take it up
_EASED_S = 6.0
_BEFORE_ARRIVAL_S = (65.0, 40.0)  # before the softest braking would begin, and before the hardest


class Review(NamedTuple):
    cause: str
    afresh: bool = False  # the decision in force does not count
    re_optimises: bool = True
    stride_s: int = 1  # between the seconds that are priced by a load flow
    prices_last_s: float = 4.0


# Reviews that an event calls for.
NO_DECISION = Review("it has no decision for this leg", afresh=True)
EARLY = Review("it has none, and will not leave for a while", afresh=True, re_optimises=False, stride_s=5)
ORDER = Review("an order concerns it, or its target has changed past its decision", afresh=True)
NEW_TARGET = Review("its target has changed")
READY = Review("it is ready, or has stalled")
DRIFT = Review("its arrival has drifted", re_optimises=False, prices_last_s=20.0)
TRAIN_AHEAD = Review("the train ahead may be in its way")
EASED = Review("it is eased")
BRAKING = Review("its braking is near", prices_last_s=1.0, stride_s=3)

_When = Callable[[Situation, Decision], float | None]


def _departure_s(decision: Decision) -> float:
    return decision.trajectory.start_s - decision.start_lag_s


def _if(applies: object, time_s: float) -> float | None:
    return time_s if applies else None


def _overdue_s(s: Situation, d: Decision) -> float:
    """An ATO that cannot be corrected on the way has to have the right advice at whatever second it leaves."""
    if not s.estimate.ato.revisable:
        return 2.0
    return 15.0 if not d.prices else 6.0 if s.train.readiness == NOT_READY else 2.0


def _before_arrival_s(decision: Decision, now_s: float) -> float:
    reviews_s = (decision.trajectory.arrive_s - before_s for before_s in _BEFORE_ARRIVAL_S)
    return min((at_s for at_s in reviews_s if at_s > now_s + QUIET_S), default=math.inf)


# Reviews by the clock. The first row that gives a time applies.
_AT_PLATFORM: tuple[tuple[Review, _When], ...] = (
    (Review("it is held"), lambda s, d: _if(s.target.held_until_s, s.now_s + 30)),
    (EASED, lambda s, d: _if(d.eased, s.now_s + _EASED_S)),
    # Just before the train could first leave, and just before it is told to, the others' moves are best known.
    (Review("it may soon be ready"), lambda s, d: _if(s.now_s < s.soonest_s - 4, s.soonest_s - 2)),
    (Review("it is soon to leave"), lambda s, d: _if(_departure_s(d) > s.now_s + 5, _departure_s(d) - 2)),
    (
        Review("it is slow to move off"),
        lambda s, d: _if(s.train.ready_s, max(_departure_s(d), s.now_s) + 2 + 2 * d.start_lag_s),
    ),
    (Review("it should be ready"), lambda s, d: _if(_departure_s(d) > s.now_s + 1, _departure_s(d))),
    (Review("it is overdue"), lambda s, d: s.now_s + _overdue_s(s, d)),
)
_ON_THE_WAY: tuple[tuple[Review, _When], ...] = (
    (EASED, lambda s, d: _if(d.eased, s.now_s + _EASED_S)),
    (Review("it stands, so its arrival slips"), lambda s, d: _if(not s.train.speed_mps, s.now_s + 10)),
    (BRAKING, lambda s, d: _if(s.coordinating and not s.context.pricers[0].blind, _before_arrival_s(d, s.now_s))),
)


def after_moving_off(decision: Decision, now_s: float) -> tuple[float, Review]:
    if decision.eased:
        return now_s + _EASED_S, EASED
    return _before_arrival_s(decision, now_s) if decision.prices and decision.prices.stride_s else math.inf, BRAKING


def next_review(situation: Situation, decision: Decision) -> tuple[float, Review]:
    for review, when in _AT_PLATFORM if situation.train.at_platform else _ON_THE_WAY:
        if (time_s := when(situation, decision)) is not None:
            return time_s, review
    return math.inf, DRIFT
