"""Sets what each train did against what it was advised. Nothing is learnt from reports that are not trusted."""

import math
from dataclasses import dataclass, field

import numpy as np

from ato_advisor.advisory.adapt.auxiliaries import Auxiliaries
from ato_advisor.advisory.adapt.budget import Budget
from ato_advisor.advisory.adapt.degraded import KEPT, MISSED, Degraded, DegradedModes
from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.adapt.finished_leg import Baseline, FinishedLeg, LegNotes, loss_share
from ato_advisor.advisory.adapt.identification import Identification
from ato_advisor.advisory.adapt.saving import Tally
from ato_advisor.advisory.adapt.train_fit import FitFilter
from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import Decision, GainShares, TrainEstimate
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import SAMPLE_S, Fleet
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.faults import Event, troubled
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.planning.allowance import Service
from ato_advisor.planning.model import Fit
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from protocols.messages import Takes

_FLEET_MEMORY_LEGS = 200.0
_TAKEN_UP_S = 2.0  # after advice is sent
_FIT_EVERY_S = 12.0
_TELLING_S = 4.0  # a leg shows whether advice is taken only if the advised arrival is this far from the target's
_KEPT_S, _ON_TIME_S, _ASTRAY_S = 2.5, 1.5, 4.0
_PHASES_FITTED = -0.1  # weak evidence, since an ATO that coasts often drives the advised phases unasked
_LEVEL_SCATTER = 0.03  # of its run time, by which a level may be off for the train's load alone
_ECO_MODES = {Degraded.TRAIN_NOT_PAYING, Degraded.LINE_NOT_PAYING, Degraded.LATELY_UNTRUSTED}


@dataclass(slots=True)
class _Learnt:
    declared: Takes
    filter: FitFilter
    modes: DegradedModes = field(default_factory=DegradedModes)
    advising: bool = True
    followed: bool = True  # its last leg that was advised
    leg: LegNotes = field(default_factory=LegNotes)


def _fault(mode: Degraded, name: str | None, declared: str = "") -> Event:
    assert mode.trouble
    return troubled(mode.trouble, name, **({"cause": mode.cause.format(declared)} if mode.cause else {}))


class Learner:
    def __init__(self, line: Line, plan: Plan, fleet: Fleet, old: "Learner | None" = None) -> None:
        """What `old` has learnt carries over; that is for a change of the timetable alone."""
        day_legs = sum(len(trip.stations) - 1 for trip in plan.day.trips) or math.inf  # headways have no end
        self.budget = Budget(plan.day.prices, line.allowance, plan.mode == "solo", day_legs)
        self.departures: Departures = old.departures if old else Departures(len(line.stations))
        self.identification: Identification = old.identification if old else Identification(dict(plan.identified))
        self.tally: Tally = old.tally if old else Tally()
        self.fleet_fit: Fit = old.fleet_fit if old else plan.conditions.fleet
        self.auxiliaries: Auxiliaries = old.auxiliaries if old else Auxiliaries(plan.conditions.extra_auxiliary_w)
        self._line_modes: DegradedModes = old._line_modes if old else DegradedModes()
        self._fleet, self._trains = fleet, dict[str, _Learnt]()

    def estimate(self, context: PlanningContext, train: TrainState) -> TrainEstimate:
        own = self._trains[train.id]
        modes = own.modes.active(train.time_s) + self._line_modes.active(train.time_s)
        takes = "times" if modes and Degraded.KEEPS_ONLY_TIMES in modes else own.declared
        ato = context.ato(takes if own.advising else "nothing", train.train_type)
        ignores = own.filter.ignores_advice if ato.revisable else bool(modes) and Degraded.MISSES_ARRIVALS in modes
        if ignores or train.doubt or not ato.advised:
            return TrainEstimate(
                own.filter.fit,
                ato,
                context.ato("nothing", train.train_type),
                _ECO_MODES.isdisjoint(modes),
                GainShares(),
            )
        return TrainEstimate(
            own.filter.fit, ato, ato, _ECO_MODES.isdisjoint(modes), self.tally.shares if own.followed else GainShares()
        )

    def faults(self, now_s: float) -> list[Event]:
        faults = [_fault(mode, None) for mode in self._line_modes.active(now_s)]
        for name, own in self._trains.items():
            by_trouble = {mode.trouble: mode for mode in own.modes.active(now_s) if mode.trouble}
            faults += [_fault(mode, name, own.declared) for mode in by_trouble.values()]
        return faults

    def advised(self, train: TrainState, decision: Decision | None, now_s: float) -> None:
        own = self._trains[train.id]
        leg = own.leg
        leg.advised(train, decision, own.followed, now_s)
        leg.fitted_s = now_s + _TAKEN_UP_S if decision else math.inf

    def step_clock(self) -> None:
        """What was timed by the old clock is dropped."""
        self._line_modes = DegradedModes()
        self.tally.drop_unsettled()

    def impeded(self, name: str) -> None:
        self._trains[name].leg.impeded = True

    def forgive(self, name: str) -> None:
        self._trains[name].filter.forgive()

    def forget(self, name: str) -> None:
        self._trains.pop(name, None)

    def observe(
        self,
        context: PlanningContext,
        train: TrainState,
        target: Target | None,
        takes: Takes,
        decision: Decision | None,
    ) -> list[Event]:
        """`decision` is the one that was in force up to this report."""
        own, evidence, events = self._trains.get(train.id), train.evidence, list[Event]()
        if own is None or own.declared != takes:
            own = self._trains[train.id] = _Learnt(takes, FitFilter(self.fleet_fit))
        elif evidence & states.TAKES_TRIP:  # a new trip has new passengers, and the wind from another side
            own.filter, own.leg = FitFilter(self.fleet_fit), LegNotes()
        elif (
            decision
            and own.leg.target
            and train.time_s > own.leg.fitted_s + (SAMPLE_S if evidence & states.STRAYS else _FIT_EVERY_S)
        ):
            self._fit(context, own, train, own.leg.target, decision)
        if evidence & (states.STOPS | states.ENDS_TRIP) and not evidence & states.TAKES_TRIP:
            events = self._arrived(context, own, train)
        if evidence & states.TRUST_CHANGES:
            own.modes.end(Degraded.LATELY_UNTRUSTED)
            own.modes.note(Degraded.LATELY_UNTRUSTED, math.inf, train.time_s)
        if target is None:
            return events
        own.advising = target.advised or (train.at_platform and target.held_until_s is not None)
        leg, mass_t = own.leg, train.declared.mass_t
        if leg.left and leg.target and leg.target.times_s != target.times_s:  # it is now wanted at another time
            leg.impeded = True
        leg.target = target
        if mass_t is not None:
            own.filter.weighed(mass_t * 1e3 / context.line.fleet[train.train_type].mass_kg(target.leg))
        if train.at_platform:
            leg.tells_ready, leg.left = leg.tells_ready or bool(train.readiness), None
            leg.impeded = leg.impeded or target.held_until_s is not None
        elif evidence & states.MOVES_OFF:
            leg.moves_off(train)
        if train.state == states.STALLED or evidence & (states.MOVES_ON | states.RUNS_THROUGH):
            leg.impeded = True
            own.filter.forgive()
        return events

    def _fit(
        self, context: PlanningContext, own: _Learnt, train: TrainState, target: Target, decision: Decision
    ) -> None:
        log, estimate = self._fleet.log(train.id), self.estimate(context, train)
        log = log[log[:, 0].searchsorted(own.leg.fitted_s) :]
        if len(log) > 1 and estimate.ato.revisable:
            own.leg.fitted_s, knee_v = log.item(-1, 0), 1.02 * context.line.supply.limits.knee_v
            if not (train.doubt or train.noisy or train.suspect):
                course, phases = estimate.course(train, target), decision.trajectory.phases
                own.leg.ignored_phases |= own.filter.learn(course, phases, log, knee_v, train.noise_mps)

    def _arrived(self, context: PlanningContext, own: _Learnt, train: TrainState) -> list[Event]:
        notes, target, arrived_s = own.leg, own.leg.target, train.arrived_s or train.time_s
        samples = np.vstack([self._fleet.log(train.id)[:, :3], (arrived_s, train.distance_m, 0.0)])
        samples = samples[np.append(samples[:-1, 0] < arrived_s - 0.5, True)]
        self._fleet.end_leg(train.id)
        own.leg = LegNotes((arrived_s, arrived_s), min(arrived_s - target.arrive_s, 0.0) if target else 0.0)
        if own.filter.has_learnt and not train.unsound:
            self.fleet_fit = Fit(
                *(a + (b - a) / _FLEET_MEMORY_LEGS for a, b in zip(self.fleet_fit, own.filter.fit, strict=True))
            )
        own.filter.stopped()
        if target is None or target.is_shunt or target.passes or target.leg not in context.plan.library:
            return []
        counts = not notes.impeded and target.source != "usual" and target.advised
        if train.unsound or notes.left is None or train.arrived_s is None or len(samples) < 3:
            if counts:
                self.budget.pass_over()
            return []
        ato = self.estimate(context, train).ato
        past_mark_m = 0.0 if ato.keeps_arrival else samples.item(0, 1) - context.line.stop_m(target.leg[0], train.sign)
        leg = FinishedLeg(notes, target, train, samples, ato, ato.profiles(target.leg, past_mark_m))
        baseline = leg.baseline(self.departures)
        begun = [] if notes.impeded else self._judge_uptake(context, own, leg)
        follows = self.estimate(context, train).follows
        if notes.impeded or (counts and follows):
            own.leg.lent_s = arrived_s - target.arrive_s - baseline.late_s
        if counts and follows:
            own.leg.there_s = arrived_s, baseline.left_s + baseline.run_s
            self._book(leg, baseline)
        if notes.told and not notes.impeded:
            own.followed = follows and leg.kept_its_advice(
                self.identification.knows_its_time(leg, notes.told.instruction.level)
            )
        if context.coordinating:
            begun += self._meter(context, own, leg, baseline if counts else None, follows)
        return [_fault(mode, None if mode is Degraded.LINE_NOT_PAYING else train.id, own.declared) for mode in begun]

    def _judge_uptake(self, context: PlanningContext, own: _Learnt, leg: FinishedLeg) -> list[Degraded]:
        """Whether the train takes what it was declared to; and then, how its ATO drives. Returns the modes begun."""
        told, ato, now_s, evidence = leg.notes.told, leg.ato, leg.arrived_s, dict[Degraded, float]()
        if ato.advised and (told is None or leg.profiles.has_levels != bool(told.instruction.level)):
            return []
        if ato.advised and told:
            soonest_s = leg.left_s + leg.profiles.runs.time_s.item(0)
            off_advice_s, off_target_s = (
                now_s - max(each_s, soonest_s) for each_s in (leg.advised_arrival_s(told), leg.target.arrive_s)
            )
            astray_s = max(_ASTRAY_S, _LEVEL_SCATTER * (now_s - leg.left_s) * leg.profiles.has_levels)
            telling = abs(off_advice_s - off_target_s) > _TELLING_S
            # Until its ATO is identified, any time but the target's may be how it obeys.
            missed = telling and abs(off_target_s) < _ON_TIME_S and abs(off_advice_s) > astray_s - 0.5
            missed = missed or (
                abs(off_advice_s) > astray_s and self.identification.knows_its_time(leg, told.instruction.level)
            )
            if ato.revisable:
                evidence[Degraded.IGNORES_PHASES] = MISSED if leg.notes.ignored_phases else KEPT
                only_time = (MISSED if telling else MISSED / 2) * (abs(off_advice_s) < _KEPT_S)
                evidence[Degraded.KEEPS_ONLY_TIMES] = (
                    KEPT if missed else only_time if leg.notes.ignored_phases else _PHASES_FITTED
                )
            elif telling or missed:
                evidence[Degraded.MISSES_ARRIVALS] = MISSED if missed else KEPT
        begun = [mode for mode, each in evidence.items() if own.modes.note(mode, each, now_s)]
        if Degraded.KEEPS_ONLY_TIMES in begun:
            own.modes.end(Degraded.IGNORES_PHASES)
        if not ato.revisable:
            drives_as = self.estimate(context, leg.train).drives_as
            self.identification.observe(leg, drives_as, told.instruction if told and drives_as.advised else None)
        return begun

    def _book(self, leg: FinishedLeg, baseline: Baseline) -> None:
        later_s = max(leg.arrived_s - leg.target.arrive_s, 0.0) - max(baseline.late_s, 0.0)
        spent = Service(later_s, leg.arrived_s - leg.left_s - baseline.run_s)
        self.budget.book(spent, baseline.late_s)

    def _meter(
        self, context: PlanningContext, own: _Learnt, leg: FinishedLeg, baseline: Baseline | None, follows: bool
    ) -> list[Degraded]:
        """Whether advice pays, for the stated saving and for the degraded modes. Returns those that it begins."""
        course, told, train = leg.ato.model.course(leg.target.leg), leg.notes.told, leg.train
        there_s, baseline_there_s = leg.notes.there_s or (leg.left_s - leg.target.boarding_s,) * 2
        driven = leg.driven(course)
        eco = baseline and leg.modelled(course, 0, baseline.left_s, baseline.run_s, train.noise_mps)
        loss = loss_share(context.pricers[train.train_type], told and told.prices, driven, eco) if eco else 0.0
        # Where advice was not followed, nothing that was gained is its doing; but what was lost may be.
        if baseline and eco and told and follows and (own.followed or loss > 0):
            # The baseline is a model of the ATO. A run of the same model has the same errors, so that they cancel.
            if own.followed and not leg.ato.revisable:
                eco = leg.modelled(course, 0, baseline.left_s, baseline.run_s, 0.0)
                driven = leg.modelled(course, told.instruction.level or 0, leg.left_s, leg.arrived_s - leg.left_s, 0.0)
            self.tally.book(train, [(baseline_there_s, eco), (there_s, driven)], leg.notes.stated_j)
        else:
            self.tally.book(train, [(there_s, driven)] * 2, leg.notes.stated_j * follows)
        # A train that neither follows advice nor says that it does, as beside a daemon in shadow mode, proves nothing.
        if not (eco and told and told.prices and (follows or train.declared.advice_seq is not None)):
            return []
        accounts = [(own.modes, Degraded.TRAIN_NOT_PAYING), (self._line_modes, Degraded.LINE_NOT_PAYING)][
            : 1 + (follows or not leg.ato.revisable)
        ]
        return [mode for modes, mode in accounts if modes.note(mode, loss, train.time_s)]
