"""The line, the plan and the restrictions in force. It is made anew when one of them changes."""

from collections.abc import Mapping
from copy import copy

from ato_advisor.planning.dayplan import blind_policy
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.lessons import Lessons
from ato_advisor.planning.library import LegProfiles, Library
from ato_advisor.planning.model import Conditions, Model
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import Policy, eco_policy
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.repertoire import Repertoire
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, Trip
from protocols.messages import Takes

Policies = Mapping[int | None, tuple[Trip, Policy]]  # of every day that has a plan, by number in the roster


class Basis:
    """For the usual type of train; `of` gives another's."""

    def __init__(self, line: Line, plan: Plan, conditions: Conditions, lessons: Lessons, policies: Policies) -> None:
        self.plan = plan
        self.coordinating = plan.mode != "eco"
        self.softens = any(profiles.runs.shape.any() for profiles in plan.library.values())
        self._unplanned = set(conditions.restrictions) ^ set(plan.conditions.restrictions)
        self._policies = policies
        self._lessons = lessons
        # Not itself as well: in a cycle, each old plan would be kept until the rare full collection.
        self._others: tuple[Basis, ...] = ()
        self._others = tuple(copy(self) for _ in line.fleet[1:])
        pricer = Pricer(Model(line, conditions), plan.peaks, plan.day.curve_w)
        for train_type, own in enumerate((self, *self._others)):
            own._specialise(pricer.of(train_type), plan.library.of(train_type))

    def _specialise(self, pricer: Pricer, library: Library) -> None:
        self.pricer, self.model, self.line, self.library = pricer, pricer.model, pricer.model.line, library
        self._blind: dict[object, Policy] = {}
        self._repertoires: dict[Takes, Repertoire] = {}

    def of(self, train_type: int) -> "Basis":
        return self if train_type == self.model.train_type else self._others[train_type - 1]

    def repertoire(self, takes: Takes) -> Repertoire:
        if takes not in self._repertoires:
            self._repertoires[takes] = Repertoire(self.model, takes, self._lessons)
        return self._repertoires[takes]

    def inherit(self, old: "Basis") -> None:
        for own, before in zip((self, *self._others), (old, *old._others), strict=True):
            for takes, repertoire in before._repertoires.items():
                own.repertoire(takes).inherit(repertoire)

    def usual_runs(self, takes: Takes, leg: Leg) -> LegProfiles:
        """The library lacks only a leg that runs through stations on another day, or on an added trip."""
        known = self.library.get(leg) if takes == "phases" else None
        return known or self.repertoire("times" if takes == "phases" else takes).menu(leg).profiles

    def is_restricted(self, leg: Leg) -> bool:
        return any(self.line.concerns(r, leg) for r in self.model.conditions.restrictions)

    def profiles(self, leg: Leg) -> LegProfiles | None:
        """The leg's profiles, unless the restrictions on it have changed since they were made."""
        if any(self.line.concerns(each, leg) for each in self._unplanned):
            return None
        return self.library.get(leg)

    def policy(self, trip: Trip, number: int | None, dwells: Dwells) -> Policy:
        """A trip that no plan has, as it now stands, is planned blind."""
        planned, policy = self._policies.get(number, (None, None))
        if policy and (planned is trip or planned == trip):
            return policy
        pattern = trip.stations, tuple(round(trip.run_s(i)) for i in range(len(trip.stations) - 1))
        if pattern not in self._blind:
            offer = Library({leg: self.usual_runs(self.line.ato.takes, leg) for leg in trip.legs})
            prices = self.plan.day.prices
            self._blind[pattern] = (
                blind_policy(trip, self.pricer, offer, dwells, prices) if self.coordinating else eco_policy(trip)
            )
        return self._blind[pattern]
