"""Holds what is expected of each train, and answers with prices and power."""

import math

from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.decision import Decision, PriceTable, TrainEstimate
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.forecast.expectation import Expectation
from ato_advisor.advisory.forecast.paths import MEDIAN, MIXED, Paths
from ato_advisor.advisory.forecast.power import Flow, expected_flow
from ato_advisor.advisory.regulate.regulator import Regulator
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.pricing import PricedPath
from ato_advisor.power.network import initial_soc

_SOC_STEP_S = 5
_LOST_FOR_S = 2.0  # before a train whose run cannot be forecast is looked at again
_LEAST_SPACING_M = 300.0  # of running trains: their length and their braking distance


def _terms(target: Target | None, estimate: TrainEstimate) -> object:
    return target and (target.leg, target.times_s, target.held_until_s, estimate.drives_as)


class Forecaster:
    def __init__(self, context: PlanningContext, fleet: Fleet, regulator: Regulator, departures: Departures) -> None:
        self.expected: dict[str, Expectation] = {}
        self.paths, self._fleet = Paths(fleet, regulator, departures, self.expected), fleet
        self._soc, self._soc_s = initial_soc(context.line.supply), -math.inf  # as far as the forecast can tell
        self._most_trains = 20 + int(sum(2 * (b_m - a_m) for a_m, b_m in context.line.extents_m) / _LEAST_SPACING_M)
        self.rebase(context, -math.inf)

    def rebase(self, context: PlanningContext, now_s: float) -> None:
        self._context = context
        self.paths.rebase(context, now_s)
        for name, own in self.expected.items():  # so that the old plan can be freed
            ato, drives_as = (context.ato(each.takes, each.model.train_type) for each in own.estimate[1:3])
            self.expected[name].estimate = own.estimate._replace(ato=ato, drives_as=drives_as)

    def forget(self, name: str) -> None:
        self.expected.pop(name, None)
        self.paths.changed(name, trip_too=True)

    def follow(
        self, train: TrainState, target: Target | None, estimate: TrainEstimate, decision: Decision | None
    ) -> Expectation:
        own = self.expected.get(train.id) or self.expected.setdefault(train.id, Expectation(estimate))
        unchanged = _terms(target, estimate) == _terms(own.target, own.estimate) and target is not None
        before = own.trajectory
        own.follow(train, target, estimate, decision)
        if own.trajectory is not before or own.lost:
            self._fleet.expect(train.id, None if own.lost else own.trajectory, _LOST_FOR_S * own.lost)
        if own.trajectory is not before or train.evidence & ~states.ROUTINE & ~states.STRAYS or not unchanged:
            self.paths.changed(train.id, trip_too=bool(train.evidence & states.TAKES_TRIP))
        return own

    def advised(self, train: TrainState, decision: Decision | None) -> None:
        own = self.expected[train.id]
        own.told_s = decision.leave_s if decision and train.at_platform else None
        own.trajectory = decision and decision.trajectory
        if train.speed_mps and own.target and not (decision and own.estimate.follows):
            own.trajectory = own.rest_of_run(train, own.target, decision) or own.trajectory
        self._fleet.expect(train.id, own.trajectory)
        self.paths.changed(train.id)

    def prices(self, train: TrainState, from_s: int, distance_m: Floats, stride_s: int, now_s: float) -> PriceTable:
        """For a train that covers `distance_m`, second by second."""
        pricer = self._context.pricers[train.train_type]
        if pricer.blind or len(self.expected) > self._most_trains:  # so many cannot all be running, nor be supplied
            return PriceTable(pricer.blind_table(len(distance_m)), from_s, now_s)
        rows, place_m = self.paths.rows(MIXED, now_s, without=train.id), train.route.places_m(train.sign * distance_m)
        path = PricedPath(from_s, self._context.line.clock_s(from_s), train.track, place_m, stride_s)
        watts = pricer.table(self.paths.traffic, rows, path, self._soc)
        return PriceTable(watts, from_s, now_s, stride_s, pricer.weigher.around(path.clock_s, place_m))

    def flow(self, now_s: float, seconds: int) -> Flow:
        rows = self.paths.rows(MEDIAN, now_s)[: self._most_trains]
        return expected_flow(self._context, self.paths.traffic, rows, self._soc, now_s, seconds)

    def tick(self, now_s: float) -> None:
        if len(self._soc) and abs(now_s - self._soc_s) >= _SOC_STEP_S:
            self._soc, self._soc_s = self.flow(now_s, _SOC_STEP_S).flows.soc[-1].copy(), now_s
