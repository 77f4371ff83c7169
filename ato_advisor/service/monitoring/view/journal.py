"""Each train's last few legs, for the live view: the window that it had, what it was advised, and what it did."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.health import is_overdue
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.advisory.snapshot import TrainSnapshot
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.railway.layout import Route

_LEGS = 3
_MOST_SAMPLES = 900  # of one leg, however long a train stands in it
_LONGEST_HEADWAY_S = 3600.0

Sample = tuple[int, float]  # the distance along the route, and the speed


@dataclass
class LoggedLeg:
    target: Target
    route: Route
    track: int
    sent: bool = True  # its advice
    level: int | None = None
    advised_depart_s: float | None = None
    advised_arrive_s: float | None = None
    left_s: float | None = None
    arrived_s: float | None = None
    headway_s: float | None = None  # since the train before left the same platform
    advised: list[Sample] = field(default_factory=list)
    driven: list[Sample | None] = field(default_factory=list)  # None where no report came


class Journal:
    def __init__(self) -> None:
        self.legs: dict[str, deque[LoggedLeg]] = defaultdict(lambda: deque(maxlen=_LEGS))
        self._seen: dict[str, tuple[object, float]] = {}  # what was last noted of a train, and its report's time
        self._left_s: dict[tuple[str, int], float] = {}

    def note(self, advisor: AdvisoryCore, trains: Mapping[str, TrainState], now_s: float, sending: bool) -> None:
        for name in self._seen.keys() - trains.keys():
            del self._seen[name]
            self.legs.pop(name, None)
        for name, train in trains.items():
            advice, (before, heard_s) = advisor.last_advice(name), self._seen.get(name, (None, -math.inf))
            if (marks := (train.state, train.stop, train.sign, advice and advice.seq)) != before:
                self._follow(advisor, advisor.train_snapshot(name, now_s), sending)
            self._seen[name] = marks, train.time_s
            leg = self.legs[name][-1] if self.legs[name] else None
            if leg and leg.arrived_s is None and not train.at_platform and len(leg.driven) < _MOST_SAMPLES:
                if train.time_s > heard_s:
                    leg.driven.append((round(train.distance_m), round(train.reported_mps, 1)))
                elif is_overdue(train, now_s) and leg.driven[-1:] != [None]:
                    leg.driven.append(None)

    def _follow(self, advisor: AdvisoryCore, own: TrainSnapshot, sending: bool) -> None:
        train, legs = own.state, self.legs[own.state.id]
        target = next((each for each in own.targets[:1] if not each.is_shunt), None)
        goes_on = target and legs and legs[-1].target.leg == target.leg and legs[-1].arrived_s is None
        if legs and not goes_on and legs[-1].arrived_s is None and (train.at_platform or train.state == states.TURNING):
            legs[-1].arrived_s = train.arrived_s
            legs[-1].driven += [(round(train.distance_m), 0.0)] * bool(legs[-1].driven)
        if target is None:
            return
        if not goes_on:
            legs.append(LoggedLeg(target, train.route, train.track))
        leg, advice, decision = legs[-1], own.advice, own.decision
        leg.target = target
        if advice and decision and not advice.held:
            leg.sent, leg.level, leg.advised_arrive_s = sending, advice.level, advice.arrive_s
            leg.advised_depart_s = advice.depart_s if train.at_platform else leg.advised_depart_s
            trace = decision.trajectory.trace
            ahead = [(round(m), round(mps, 1)) for m, mps in trace[[DISTANCE_M, SPEED_MPS], ::2].T.tolist()]
            leg.advised = [sample for sample in leg.advised if sample[0] < ahead[0][0]] + ahead
        if not train.at_platform and leg.left_s is None and goes_on and train.departed_s is not None:
            platform, leg.left_s = (advisor.line.stations[target.leg[0]].id, train.sign), train.departed_s
            if 0 < (headway_s := leg.left_s - self._left_s.get(platform, -math.inf)) < _LONGEST_HEADWAY_S:
                leg.headway_s = headway_s
            self._left_s[platform] = leg.left_s
