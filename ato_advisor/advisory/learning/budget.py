"""Keeps the service: steers the prices of time so that advice costs passengers no more than its budget.

Beside each train runs a shadow that drives eco on the published timetable and needs the same dwells. What the real
train is later, or slower, than its shadow is spent; each price rises while its budget is overspent and falls while not.
"""

import numpy as np

from ato_advisor.advisory.tracking.train import TrainState
from ato_advisor.planning.dayplan import SERVICE_BUDGET
from ato_advisor.planning.policy import TimePrices
from ato_advisor.railway.line import Line

_GAIN_PER_S = 0.004  # of the logarithm of each price
_RANGE = (-3.0, 2.5)
# A short run must end within its budget too, so prices also answer at once to the mean overspend, and start in debt.
_HASTE_PER_S, _OPENING_DEBT_S, _OPENING_LEGS = (2.5, 9.0), (12.0, 1.5), 10
_INCIDENT_S = 30.0
_MOST_A_LEG_S = 20.0  # a larger gap is an incident, and not the advice's doing


class Budget:
    def __init__(self, line: Line, planned: TimePrices) -> None:
        self._published = {trip.id: trip for trip in line.trips}
        self.planned = planned
        self._surcharge = [0.0, 0.0]
        self._debt_s, self._legs = list(_OPENING_DEBT_S), _OPENING_LEGS
        self.prices = self._priced()

    def _priced(self) -> TimePrices:
        haste = [
            min(gain * max(debt_s, 0.0) / self._legs, _RANGE[1])
            for gain, debt_s in zip(_HASTE_PER_S, self._debt_s, strict=True)
        ]
        return TimePrices(*(np.array(self.planned) * np.exp(np.add(self._surcharge, haste))).tolist())

    def departed(self, train: TrainState, excess_dwell_s: float | None) -> None:
        """`excess_dwell_s` is what the train needed beyond its planned dwell, if that was seen."""
        assert train.departed_s is not None
        own_s = max(train.departed_s - train.duty.departure_s(train.duty.stop - 1), 0.0)
        if train.impeded or (excess_dwell_s is None and train.arrived_s is None):
            train.eco_offset_s = own_s
        else:  # a train that left as advised, without saying when it was ready, is taken to have been ready on time
            train.eco_offset_s = max((train.eco_offset_s or 0.0) + (excess_dwell_s or 0.0), 0.0)

    def arrived(self, train: TrainState, fastest_s: float) -> None:
        duty = train.duty
        if duty.index is None or train.eco_offset_s is None or train.departed_s is None or train.arrived_s is None:
            return
        late_s = train.arrived_s - duty.arrival_s(duty.stop)
        if train.impeded or train.learner.ignores_advice:
            train.eco_offset_s = max(late_s, 0.0)
            return
        planned_s = self._published[duty.trip.id].run_s(duty.stop - 1)
        eco_run_s = max(planned_s - train.eco_offset_s, fastest_s)
        train.eco_offset_s += eco_run_s - planned_s
        over = [max(late_s, 0.0) - train.eco_offset_s, train.arrived_s - train.departed_s - eco_run_s]
        # Passengers who are badly late anyway get a smaller budget, so the more incidents, the more punctual the rest.
        budget = (
            SERVICE_BUDGET._replace(late_s=0.3 * SERVICE_BUDGET.late_s)
            if train.eco_offset_s > _INCIDENT_S
            else SERVICE_BUDGET
        )
        for i, (spent_s, budget_s) in enumerate(zip(over, budget, strict=True)):
            over_s = min(max(spent_s, -_MOST_A_LEG_S), _MOST_A_LEG_S) - budget_s
            self._debt_s[i] += over_s
            self._surcharge[i] = min(max(self._surcharge[i] + _GAIN_PER_S * over_s, _RANGE[0]), _RANGE[1])
        self._legs += 1
        self.prices = self._priced()
