"""The line as it is now: the plan, the orders in force, the trains, and what has been learnt."""

import math
from dataclasses import replace

from ato_advisor.advisory.learning.budget import Budget
from ato_advisor.advisory.orders import Orders
from ato_advisor.advisory.tracking.roster import Roster
from ato_advisor.advisory.tracking.tracker import Tracker
from ato_advisor.advisory.tracking.train import Duty, TrainState
from ato_advisor.planning.dayplan import blind_policy
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.model import Conditions, Fit, Model
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import Policy, eco_policy
from ato_advisor.planning.pricing import Pricer
from ato_advisor.power.network import initial_soc
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of, track_of

OPEN_HOLD_S = 120.0  # a hold with no end is advised this far ahead, and renewed
_FLEET_MEMORY_LEGS = 200.0


class World:
    def __init__(self, line: Line, plan: Plan) -> None:
        self.line = line
        self.plan = plan
        self.coordinating = plan.mode != "eco"
        self.softens = any(profiles.runs.shape.any() for profiles in plan.library.values())
        self.orders = Orders()
        self.roster = Roster(line, plan.day.trips)
        self.tracker = Tracker(self.roster)
        self.dwells = Dwells(len(line.stations))
        self.budget = Budget(line, plan.day.prices)
        self.fleet = plan.conditions.fleet
        self.soc = initial_soc(line.supply)  # as far as the forecast can tell
        self.remodel()

    def conditions(self) -> Conditions:
        """What a plan for this moment has to be made for."""
        return Conditions(self.orders.speed_limits(), tuple(sorted(self.orders.in_service.items())), self.fleet)

    def remodel(self) -> None:
        """After a change of plan or of orders."""
        self.model = Model(self.line, replace(self.conditions(), fleet=self.plan.conditions.fleet))
        self.pricer = Pricer(self.model, self.plan.peaks)
        self._unplanned = set(self.model.conditions.restrictions) ^ set(self.plan.conditions.restrictions)
        self._blind: dict[int, Policy] = {}

    def profiles(self, leg: Leg) -> LegProfiles | None:
        """The leg's profiles, unless the restrictions on it have changed since they were made."""
        ends_m = self.line.marks_m(leg)
        if any(self.line.concerns(restriction, sign_of(leg), *ends_m) for restriction in self._unplanned):
            return None
        return self.plan.library.get(leg)

    def policy(self, duty: Duty) -> Policy:
        if duty.index is not None:
            return self.plan.day.policies[duty.index]
        sign = duty.trip.sign  # made-up trips all run from end to end
        if sign not in self._blind:
            self._blind[sign] = (
                blind_policy(duty.trip, self.pricer, self.plan.library, self.dwells, self.plan.day.prices)
                if self.coordinating
                else eco_policy(duty.trip)
            )
        return self._blind[sign]

    def ready_s(self, train: TrainState, now_s: float, quantile: float) -> float:
        """When a train at a platform may leave, at the earliest: ready, due, and not held by the ATS."""
        duty = train.duty
        ready_s = now_s
        if train.ready_s is None:
            due_s = (duty.arrival_s(duty.stop) if train.arrived_s is None else train.arrived_s) + duty.trip.dwell_s(
                duty.stop
            )
            advised_s = train.decision.movement.start_s if train.decision else math.inf
            # A train that does not say whether it is ready shows that it is not by missing its departure.
            waiting = train.report.ready is False or now_s > advised_s + 2
            station = duty.trip.stations[duty.stop]
            if waiting:
                ready_s = due_s + self.dwells.excess_s(track_of(train.sign), station, quantile, now_s + 0.5 - due_s)
            else:
                ready_s = max(now_s, due_s + self.dwells.excess_s(track_of(train.sign), station, quantile))
        held_s = self.orders.held_until_s(train.id)
        if held_s is not None:
            ready_s = max(ready_s, now_s + OPEN_HOLD_S if math.isinf(held_s) else held_s)
        return max(ready_s, duty.departure_s(duty.stop))

    def learn_fleet(self, fit: Fit) -> None:
        self.fleet = Fit(*(mean + (own - mean) / _FLEET_MEMORY_LEGS for mean, own in zip(self.fleet, fit, strict=True)))
