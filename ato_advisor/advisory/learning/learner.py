"""Compares what each train did with what it was advised. Nothing is learnt from reports that are not trusted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.learning.auxiliaries import Auxiliaries
from ato_advisor.advisory.learning.budget import Budget
from ato_advisor.advisory.learning.departures import Departures
from ato_advisor.advisory.learning.driving import Driving
from ato_advisor.advisory.learning.leg_log import LegLog
from ato_advisor.advisory.learning.payoff import Account, Sample, driven_power_w, loss_share
from ato_advisor.advisory.learning.saving import Passage, Shares, Tally, Versions, modelled_samples, passage
from ato_advisor.advisory.learning.train_fit import FitFilter
from ato_advisor.advisory.learning.uptake import Uptake
from ato_advisor.advisory.tracking.states import Evidence, State
from ato_advisor.advisory.tracking.tracker import Update
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.planning.dayplan import Service
from ato_advisor.planning.lessons import subject_of
from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.model import Fit
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, Leg
from protocols.messages import Takes

_FLEET_MEMORY_LEGS = 200.0
_TAKEN_UP_S = 2.0
_ECO_AFTER_DOUBT_S = 600.0
LONGEST_GAP_S = 8.0
# What may be lost against eco, in legs' worth of traction energy, and for how long advice then falls back.
TRAIN_ACCOUNT, LINE_ACCOUNT = (1.5, 900.0), (4.0, 1800.0)


class Habits(NamedTuple):
    """What learning hands on about one train."""

    fit: Fit
    follows: bool  # its advice
    accel_mps2: float
    pays: bool
    takes: Takes  # what it is advised as
    shares: Shares  # of a decision's gain, that may be stated

    @property
    def drives_by(self) -> Takes:
        """What it is forecast as."""
        return self.takes if self.follows or self.takes == "phases" else "nothing"


@dataclass(slots=True)
class _Record:
    filter: FitFilter
    account: Account
    uptake: Uptake
    leg: LegLog
    doubted_s: float
    twin_late_s: float = 0.0
    decision: Decision | None = None
    decided_s: float = -math.inf


def _is_doubtful(train: Train) -> bool:
    return bool(train.doubt) or train.noisy or train.step_s > LONGEST_GAP_S


def _follows(own: _Record, takes: Takes) -> bool:
    return not own.filter.ignores_advice if takes == "phases" else takes != "nothing" and own.uptake.keeps_times


class Learner:
    def __init__(self, line: Line, plan: Plan) -> None:
        self.departures = Departures(len(line.stations))
        self.budget = Budget(plan.day.prices, line.allowance, blind=plan.mode == "solo")
        self.driving = Driving(dict(plan.lessons))
        self.tally = Tally()
        self.fleet = plan.conditions.fleet
        self.auxiliaries = Auxiliaries(plan.conditions.extra_auxiliary_w)
        self.advising = True  # False in the off arm of a trial, when every train is taken to take nothing
        self.account = Account(*LINE_ACCOUNT)
        self._records: dict[str, _Record] = {}

    def inherit(self, old: "Learner") -> None:
        """After a change of the timetable alone."""
        self.departures, self.driving, self.tally, self.account = old.departures, old.driving, old.tally, old.account
        self.fleet, self.auxiliaries = old.fleet, old.auxiliaries

    def habits(self, train: Train) -> Habits:
        own, now_s = self._records[train.id], train.time_s
        # A second that was lent to a train costs dear to win back if it then has to be left to itself.
        pays = own.account.pays(now_s) and self.account.pays(now_s) and now_s > own.doubted_s + _ECO_AFTER_DOUBT_S
        takes = own.uptake.takes(now_s)
        follows = _follows(own, takes) and not train.doubt
        shares = self.tally.shares if follows else Shares()
        return Habits(own.filter.fit, follows, own.filter.accel_mps2, pays, takes, shares)

    def not_taking(self, now_s: float) -> list[Event]:
        causes = ((name, own.uptake.fault(now_s)) for name, own in self._records.items())
        return [troubled(Trouble.NOT_TAKING, name, cause=cause) for name, cause in causes if cause]

    def unpaying(self, now_s: float) -> list[str | None]:
        """The trains that have fallen back to eco; None stands for the whole line."""
        trains: list[str | None] = [name for name, own in self._records.items() if not own.account.pays(now_s)]
        return trains if self.account.pays(now_s) else [None, *trains]

    def advised(self, train: Train, decision: Decision | None, now_s: float) -> None:
        own = self._records[train.id]
        own.decision, own.decided_s = decision, now_s
        own.leg.advised(train, decision, now_s)

    def impeded(self, train_id: str) -> None:
        self._records[train_id].leg.impeded = True

    def forgive(self, train_id: str) -> None:
        self._records[train_id].filter.forgive()

    def forget(self, train_id: str) -> None:
        self._records.pop(train_id, None)
        self.auxiliaries.forget(train_id)

    def observe(self, basis: Basis, update: Update) -> list[Event]:
        train, evidence, events = update.train, update.evidence, []
        basis = basis.of(train.train_type)
        own = self._records.get(train.id)
        arrived = evidence and (Evidence.STOPS in evidence or Evidence.ENDS_TRIP in evidence)
        if own and arrived and Evidence.TAKES_TRIP not in evidence:
            own.leg.doubted = own.leg.doubted or _is_doubtful(train)
            events = self._arrived(basis, own, train)
        declared: Takes = (train.report.takes or basis.line.ato.takes) if self.advising else "nothing"
        if own is None or own.uptake.declared != declared:
            account, uptake = Account(*TRAIN_ACCOUNT), Uptake(declared)
            own = self._records[train.id] = _Record(FitFilter(self.fleet), account, uptake, LegLog(), -math.inf)
        elif update.afresh:  # a new trip has new passengers, and the wind from another side
            own = _Record(FitFilter(self.fleet), own.account, own.uptake, LegLog(), own.doubted_s)
            self._records[train.id] = own
        if train.doubt:
            own.doubted_s = train.time_s
        if not train.on_trip:
            return events
        leg = own.leg
        leg.doubted = leg.doubted or _is_doubtful(train)
        if train.report.mass_t is not None:
            own.filter.weighed(train.report.mass_t * 1e3 / basis.line.mass_kg(train.leg))
        if train.report.power_kw is not None:
            self.auxiliaries.observe(basis.line, train)
        if train.at_platform:
            leg.stands(train)
            return events
        if evidence:
            self._note(own, train, update)
        leg.runs(train)
        start = own.filter.span(train.time_s, train.distance_m, train.speed_mps)
        if start and own.uptake.takes(train.time_s) == "phases":
            self._learn_fit(basis, own, train, start)
        return events

    def _note(self, own: _Record, train: Train, update: Update) -> None:
        leg = own.leg
        if Evidence.MOVES_OFF in update.evidence and train.departed_s is not None:
            leg.moves_off(train, train.departed_s)
        if train.state is State.STALLED or Evidence.MOVES_ON in update.evidence:
            leg.impeded = True
            own.filter.forgive()
        if Evidence.CLEARS_PLATFORM in update.evidence and train.departed_s is not None and not leg.doubted:
            planned_s = train.duty.departure_s(train.stop - 1)
            told_s = leg.told.leave_s if leg.told else -math.inf
            excess_s, lag_s = self.departures.observe(train, told_s, leg.tells_ready, learns=not leg.impeded)
            if train.stop == 1 and excess_s is not None:  # its twin came in as it did
                own.twin_late_s = train.dwelt_s(0) - planned_s
            leg.twin_lag_s = lag_s - self.departures.start_lag_s
            on_its_own = leg.impeded or excess_s is None
            leg.twin_leaves_s = (
                train.departed_s if on_its_own else planned_s + max(own.twin_late_s + (excess_s or 0), 0.0) + lag_s
            )

    def _learn_fit(self, basis: Basis, own: _Record, train: Train, start: Sample) -> None:
        if not (own.decision and start[0] > own.decided_s + _TAKEN_UP_S) or _is_doubtful(train) or train.suspect:
            return
        voltage_v = train.report.voltage_v
        if voltage_v is None or voltage_v >= 1.02 * basis.line.supply.limits.knee_v:
            course = train.course(basis, own.filter.fit)
            own.filter.learn(course.train, course.way, own.decision.movement.profile.phases, start, train.noise_mps)
            own.leg.ignored_phases = own.leg.ignored_phases or own.filter.ignores_advice

    def _arrived(self, basis: Basis, own: _Record, train: Train) -> list[Event]:
        leg, duty, stop = own.leg, train.duty, train.stop
        own.leg, own.decision = LegLog(), None
        if own.filter.samples and not leg.doubted:
            self.fleet = Fit(
                *(a + (b - a) / _FLEET_MEMORY_LEGS for a, b in zip(self.fleet, own.filter.fit, strict=True))
            )
        own.filter.stopped()
        arrived_s, takes = train.arrived_s or train.time_s, own.uptake.takes(train.time_s)
        own.twin_late_s, own.leg.there_s = max(arrived_s - duty.arrival_s(stop), 0.0), (arrived_s, arrived_s)
        between = duty.trip.stations[stop - 1], duty.trip.stations[stop]
        if not stop or between not in basis.library:
            return []
        counts = not leg.impeded and duty.number is not None
        if leg.doubted or leg.twin_leaves_s is None or not leg.samples or train.arrived_s is None:
            if counts:
                self.budget.pass_over()
            return []
        leg.samples.append((arrived_s, train.distance_m, 0.0))
        past_mark_m = leg.samples[0][1] - basis.line.stop_m(between[0], train.sign)
        profiles = basis.usual_runs(takes, between)
        if takes == "levels":
            profiles = basis.repertoire(takes).menu(between, past_mark_m).profiles
        fault = own.uptake.fault(arrived_s)
        if not leg.impeded:
            self._learn_ato(basis, own, leg, train, between, profiles)
        else:  # what kept it would have kept its twin as long, so the seconds that it was lent are still owed
            own.twin_late_s = max(own.twin_late_s - max(leg.left_s - leg.twin_leaves_s, 0.0), 0.0)
        twin = self._twin(basis, own, leg, train, profiles) if counts else None
        events = self._metered(basis, own, leg, train, profiles, twin) if basis.coordinating else []
        if (cause := own.uptake.fault(arrived_s)) and cause != fault:
            events.append(troubled(Trouble.NOT_TAKING, train.id, cause=cause))
        return events

    def _learn_ato(
        self, basis: Basis, own: _Record, leg: LegLog, train: Train, between: Leg, runs: LegProfiles
    ) -> None:
        takes, due_s, told = own.uptake.takes(train.time_s), train.duty.arrival_s(train.stop), leg.told
        subject = subject_of(basis.model, "nothing", between)
        if takes != "nothing":
            if told is None or (takes == "levels") != bool(told.level):
                return
            soonest_s, advised = (
                leg.left_s + runs.runs.time_s.item(0),
                subject_of(basis.model, takes, between, told.level or 0),
            )
            off_s = [leg.arrived_s - max(time_s, soonest_s) for time_s in (leg.advised_arrival_s(told), due_s)]
            if takes == "phases":
                own.uptake.drove(leg.ignored_phases)
            if own.uptake.arrived(
                off_s[0], off_s[1], self.driving.is_learnt(advised), leg.arrived_s - leg.left_s, train.time_s
            ):
                subject, due_s = advised, told.movement.arrive_s - (told.overrun_s or 0.0)
        if takes != "phases" and not basis.is_restricted(between):
            self.driving.observe(basis, between, subject, told if subject.level else None, due_s, leg.samples)

    def _twin(
        self, basis: Basis, own: _Record, leg: LegLog, train: Train, profiles: LegProfiles
    ) -> tuple[float, float]:
        """Books the leg against its twin's, and gives that one's start and run time."""
        assert leg.twin_leaves_s is not None
        duty, stop, takes = train.duty, train.stop, own.uptake.takes(train.time_s)
        spare_s = (duty.published or duty.trip).run_s(stop - 1) - (leg.twin_leaves_s - duty.departure_s(stop - 1))
        twin_run_s = leg.twin_run_s(profiles, spare_s, takes)
        if _follows(own, takes):
            own.twin_late_s, own.leg.there_s = twin_run_s - spare_s, (leg.arrived_s, leg.twin_leaves_s + twin_run_s)
            later_s = max(leg.arrived_s - duty.arrival_s(stop), 0.0) - max(own.twin_late_s, 0.0)
            spent = Service(later_s, leg.arrived_s - leg.left_s - twin_run_s)
            if surcharges := basis.plan.peaks.surcharges:
                lent_s = surcharges.lent_s[int(duty.arrival_s(stop) - duty.midnight_s) % DAY_S // basis.line.demand_s]
                spent = Service(*(spent - lent_s).tolist())
            self.budget.book(spent, own.twin_late_s)
        return leg.twin_leaves_s, twin_run_s

    def _metered(
        self, basis: Basis, own: _Record, leg: LegLog, train: Train, runs: LegProfiles, twin: tuple[float, float] | None
    ) -> list[Event]:
        """Whether advice pays, for the line's tally and for the accounts."""
        stations, takes = train.duty.trip.stations, own.uptake.takes(train.time_s)
        follows = _follows(own, takes)
        course, left_s = basis.model.course((stations[train.stop - 1], stations[train.stop])), leg.left_s
        there_s, twin_there_s = leg.there_s or (left_s - train.duty.trip.boarding_s(train.stop - 1),) * 2
        power_w = driven_power_w(course, leg.samples, train.noise_mps)
        driven = passage(course, train, there_s, leg.samples, power_w)

        def by_model(came_s: float, level: int, run: tuple[float, float]) -> Passage:
            samples = modelled_samples(course, runs, level, run, leg.samples[0][1])
            return passage(course, train, came_s, samples, driven_power_w(course, samples, train.noise_mps))

        if twin and follows:
            level = leg.told.level if leg.told and takes == "levels" else None
            # Phases are revised on the way, so no one run of the model stands for them.
            modelled = driven if takes == "phases" else by_model(there_s, level or 0, (left_s, leg.arrived_s - left_s))
            self.tally.book(Versions(by_model(twin_there_s, 0, twin), driven, modelled), leg.gain_j)
        else:
            self.tally.book(Versions(driven, driven, driven), 0.0)
        # A train that neither follows advice nor says that it does, as beside a daemon in shadow mode, proves nothing.
        if not (twin and leg.told and leg.told.prices and (follows or train.report.advice_seq is not None)):
            return []
        loss = loss_share(basis.pricer, leg.told.prices, (left_s, power_w), runs, twin)
        accounts = [(train.id, own.account), *([(None, self.account)] if follows else [])]
        return [troubled(Trouble.NOT_PAYING, name) for name, account in accounts if account.book(loss, train.time_s)]
