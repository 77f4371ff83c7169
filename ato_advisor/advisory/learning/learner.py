"""Compares what each train did with what it was advised. Nothing is learnt from reports that are not trusted."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.learning.budget import Budget
from ato_advisor.advisory.learning.departures import Departures
from ato_advisor.advisory.learning.payoff import Account, Sample, driven_power_w, loss_share
from ato_advisor.advisory.learning.train_fit import FitFilter
from ato_advisor.advisory.tracking.states import Evidence, State
from ato_advisor.advisory.tracking.tracker import Update
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.planning.dayplan import Service
from ato_advisor.planning.model import Fit
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line

_FLEET_MEMORY_LEGS = 200.0
_TAKEN_UP_S = 2.0
_ECO_AFTER_DOUBT_S = 600.0
_SAMPLE_S, _LONGEST_GAP_S, _MOST_SAMPLES = 3.0, 8.0, 1500
# What may be lost against eco, in legs' worth of traction energy, and for how long advice then falls back.
TRAIN_ACCOUNT, LINE_ACCOUNT = (1.5, 900.0), (4.0, 1800.0)


class Habits(NamedTuple):
    """What learning hands on about one train."""

    fit: Fit
    follows: bool  # its advice
    accel_mps2: float
    pays: bool


@dataclass(slots=True)
class _Leg:
    """One leg, from the arrival before it."""

    impeded: bool = False  # by the train ahead, a signal or an order, so that its times are not the advice's doing
    doubted: bool = False
    tells_ready: bool = False
    told_s: float = -math.inf
    prices: PriceTable | None = None
    samples: list[Sample] = field(default_factory=list)
    twin_leaves_s: float | None = None


@dataclass(slots=True)
class _Record:
    filter: FitFilter
    account: Account
    leg: _Leg
    doubted_s: float
    twin_late_s: float = 0.0
    decision: Decision | None = None
    decided_s: float = -math.inf


def _is_doubtful(train: Train) -> bool:
    return bool(train.doubt) or train.noisy or train.step_s > _LONGEST_GAP_S


class Learner:
    def __init__(self, line: Line, plan: Plan) -> None:
        self.departures = Departures(len(line.stations))
        self.budget = Budget(plan.day.prices)
        self.fleet = plan.conditions.fleet
        self.account = Account(*LINE_ACCOUNT)
        self._published = {trip.id: trip for trip in line.trips}
        self._records: dict[str, _Record] = {}

    def habits(self, train: Train) -> Habits:
        own, now_s = self._records[train.id], train.time_s
        # A second that was lent to a train costs dear to win back if it then has to be left to itself.
        pays = own.account.pays(now_s) and self.account.pays(now_s) and now_s > own.doubted_s + _ECO_AFTER_DOUBT_S
        return Habits(own.filter.fit, not (own.filter.ignores_advice or train.doubt), own.filter.accel_mps2, pays)

    def unpaying(self, now_s: float) -> list[str | None]:
        """The trains that have fallen back to eco; None stands for the whole line."""
        trains: list[str | None] = [name for name, own in self._records.items() if not own.account.pays(now_s)]
        return trains if self.account.pays(now_s) else [None, *trains]

    def advised(self, train: Train, decision: Decision | None, now_s: float) -> None:
        own = self._records[train.id]
        own.decision, own.decided_s = decision, now_s
        own.leg.impeded = own.leg.impeded or decision is None or decision.eased
        if decision and train.at_platform:
            own.leg.told_s, own.leg.prices = decision.leave_s, decision.prices

    def impeded(self, train_id: str) -> None:
        self._records[train_id].leg.impeded = True

    def forgive(self, train_id: str) -> None:
        self._records[train_id].filter.forgive()

    def forget(self, train_id: str) -> None:
        self._records.pop(train_id, None)

    def observe(self, basis: Basis, update: Update) -> list[Event]:
        train, evidence, events = update.train, update.evidence, []
        own = self._records.get(train.id)
        arrived = evidence and (Evidence.STOPS in evidence or Evidence.ENDS_TRIP in evidence)
        if own and arrived and Evidence.TAKES_TRIP not in evidence:
            own.leg.doubted = own.leg.doubted or _is_doubtful(train)
            events = self._arrived(basis, own, train)
        if own is None or update.afresh:  # a new trip has new passengers, and the wind from another side
            account, doubted_s = (own.account, own.doubted_s) if own else (Account(*TRAIN_ACCOUNT), -math.inf)
            own = self._records[train.id] = _Record(FitFilter(self.fleet), account, _Leg(), doubted_s)
        if train.doubt:
            own.doubted_s = train.time_s
        if not train.on_trip:
            return events
        leg = own.leg
        leg.doubted = leg.doubted or _is_doubtful(train)
        if train.report.mass_t is not None:
            own.filter.weighed(train.report.mass_t * 1e3 / basis.line.mass_kg(train.leg))
        if train.at_platform:
            leg.tells_ready = leg.tells_ready or train.report.ready is not None
            leg.samples.clear()
            return events
        if evidence:
            self._note(own, train, update)
        if leg.samples and train.time_s - leg.samples[-1][0] >= _SAMPLE_S and len(leg.samples) < _MOST_SAMPLES:
            leg.samples.append((train.time_s, train.distance_m, train.speed_mps))
        self._learn_fit(basis, own, train)
        return events

    def _note(self, own: _Record, train: Train, update: Update) -> None:
        leg = own.leg
        if Evidence.MOVES_OFF in update.evidence and train.departed_s is not None:
            leg.samples = [(train.departed_s, train.distance_m - 1, 0.0)]
        if train.state is State.STALLED or Evidence.MOVES_ON in update.evidence:
            leg.impeded = True
            own.filter.forgive()
        if Evidence.CLEARS_PLATFORM in update.evidence and train.departed_s is not None and not leg.doubted:
            planned_s = train.duty.departure_s(train.stop - 1)
            excess_s, lag_s = self.departures.observe(train, leg.told_s, leg.tells_ready, learns=not leg.impeded)
            if train.stop == 1 and excess_s is not None:  # its twin came in as it did
                own.twin_late_s = train.dwelt_s(0) - planned_s
            on_its_own = leg.impeded or excess_s is None
            leg.twin_leaves_s = (
                train.departed_s if on_its_own else planned_s + max(own.twin_late_s + (excess_s or 0), 0.0) + lag_s
            )

    def _learn_fit(self, basis: Basis, own: _Record, train: Train) -> None:
        start = own.filter.span(train.time_s, train.distance_m, train.speed_mps)
        if (
            not (start and own.decision and start[0] > own.decided_s + _TAKEN_UP_S)
            or _is_doubtful(train)
            or train.suspect
        ):
            return
        voltage_v = train.report.voltage_v
        if voltage_v is None or voltage_v >= 1.02 * basis.line.supply.limits.knee_v:
            course = basis.model.course(train.leg, own.filter.fit, (train.distance_m, train.speed_mps))
            own.filter.learn(course.train, course.way, own.decision.movement.profile.phases, start, train.noise_mps)

    def _arrived(self, basis: Basis, own: _Record, train: Train) -> list[Event]:
        leg, duty, stop = own.leg, train.duty, train.stop
        own.leg, own.decision = _Leg(), None
        if own.filter.samples and not leg.doubted:
            self.fleet = Fit(
                *(a + (b - a) / _FLEET_MEMORY_LEGS for a, b in zip(self.fleet, own.filter.fit, strict=True))
            )
        own.filter.stopped()
        late_s = (train.arrived_s or train.time_s) - duty.arrival_s(stop)
        between = duty.trip.stations[stop - 1], duty.trip.stations[stop]
        profiles = basis.plan.library.get(between) if stop else None
        own.twin_late_s = max(late_s, 0.0)
        if profiles is None or leg.impeded or duty.number is None:
            return []
        if leg.doubted or leg.twin_leaves_s is None or train.departed_s is None or train.arrived_s is None:
            self.budget.pass_over()
            return []
        twin_late_s = leg.twin_leaves_s - duty.departure_s(stop - 1)
        planned_s = self._published[duty.trip.id].run_s(stop - 1)
        twin_run_s = max(planned_s - twin_late_s, float(profiles.runs.time_s[0]))
        follows = not own.filter.ignores_advice
        if follows:
            own.twin_late_s = twin_late_s + twin_run_s - planned_s
            spent = Service(max(late_s, 0.0) - own.twin_late_s, train.arrived_s - train.departed_s - twin_run_s)
            self.budget.book(spent, own.twin_late_s)
        # A train that neither follows advice nor says that it does, as beside a daemon in shadow mode, proves nothing.
        if leg.prices is None or not leg.samples or not (follows or train.report.advice_seq is not None):
            return []
        course = basis.model.course(between)
        power_w = driven_power_w(course, [*leg.samples, (train.arrived_s, train.distance_m, 0.0)], train.noise_mps)
        loss = loss_share(
            basis.pricer, leg.prices, (train.departed_s, power_w), profiles, (leg.twin_leaves_s, twin_run_s)
        )
        accounts = [(train.id, own.account), *([(None, self.account)] if follows else [])]
        return [troubled(Trouble.NOT_PAYING, name) for name, account in accounts if account.book(loss, train.time_s)]
