"""The planning context: the line, the plan and the restrictions in force. It is made anew when one of them changes."""

from ato_advisor.planning.ato_models import ATO_MODELS, AtoModel
from ato_advisor.planning.dayplan import blind_policy
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.library import Library
from ato_advisor.planning.model import Conditions, Model
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import Policy, eco_policy
from ato_advisor.planning.pricing import Pricer
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip
from protocols.messages import Takes


class PlanningContext:
    def __init__(
        self,
        line: Line,
        plan: Plan,
        conditions: Conditions,
        identified: Identified,
        old: "PlanningContext | None" = None,
    ) -> None:
        """It keeps whatever of `old` the change leaves true."""
        self.line, self.plan, self.conditions, self._identified = line, plan, conditions, identified
        self.coordinating = plan.mode != "eco"
        self.softens = any(profiles.runs.shape.any() for profiles in plan.library.values())
        self.model = Model(line, conditions)
        pricer = Pricer(self.model, plan.peaks, plan.day.curve_w)
        self.pricers = [pricer.of(train_type) for train_type in range(len(line.fleet))]
        self._blind: dict[object, Policy] = {}
        self._atos: dict[tuple[Takes, int], AtoModel] = {}
        for key, ato in old._atos.items() if old else ():
            self.ato(*key).inherit(ato)

    def ato(self, takes: Takes, train_type: int) -> AtoModel:
        if (takes, train_type) not in self._atos:
            unplanned = set(self.conditions.restrictions) ^ set(self.plan.conditions.restrictions)
            stored = self.plan.library.of(train_type).items()
            valid = Library(
                {leg: each for leg, each in stored if not any(self.line.concerns(r, leg) for r in unplanned)}
            )
            self._atos[takes, train_type] = ATO_MODELS[takes](self.model.of(train_type), self._identified, valid)
        return self._atos[takes, train_type]

    def blind_policy(self, trip: Trip, dwells: Dwells) -> Policy:
        """For a trip that no plan has: it is planned as if nothing were known of the other trains."""
        pattern = trip.stations, trip.train_type, tuple(round(trip.run_s(i)) for i in range(len(trip.stations) - 1))
        if pattern not in self._blind:
            self._blind[pattern] = eco_policy(trip)
            if self.coordinating:
                ato, pricer = self.ato(self.line.ato.takes, trip.train_type), self.pricers[trip.train_type]
                offer = Library({leg: ato.profiles(leg) for leg in trip.legs})
                self._blind[pattern] = blind_policy(trip, pricer, offer, dwells, self.plan.day.prices)
        return self._blind[pattern]
