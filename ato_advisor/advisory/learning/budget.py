"""Keeps the service: steers the prices of time so that advice costs passengers no more than its budget.

Each train has an eco twin, which drives eco on the published timetable, needs the same dwells and starts as slowly.
What the real train is later, or slower, than its twin is spent; each price rises while its budget is overspent and
falls while not. Neither can wind up: a leg counts for so much at most, and a price at its ceiling gathers no debt.
"""

import math

from ato_advisor.planning.dayplan import Service, service_budget
from ato_advisor.planning.policy import TimePrices
from ato_advisor.railway.line import Allowance

_GAIN_PER_S = 0.004  # of the logarithm of each price
# As factors on the planned prices. Any dearer, and trains would hurry to arrive early on more energy than eco takes.
_LEAST, _MOST = math.log(0.05), (math.log(12.0), math.log(6.0))
# A short run must end within its budget too, so prices also answer at once to the mean overspend.
# A margin is added to it, which shrinks as the mean of more legs becomes surer.
_HASTE_PER_S, _UNSURE_S, _OPENING_LEGS = (2.5, 9.0), (3.5, 1.0), 10
# Blind trains all answer a price alike, so that haste would swing them from dawdling to hurrying and back.
_BLIND_HASTE_PER_S = 2.5, 2.0
_LEAST_LATE_SHARE, _LEAST_RUN_SHARE = 0.1, 0.7  # each of the other price
_EASE = 0.2  # of that haste, for what is left unspent
_MEMORY_LEGS = 5000  # about a day
_INCIDENT_S = 30.0
_MOST_A_LEG_S = 20.0  # a larger gap is an incident, and not the advice's doing


class Budget:
    def __init__(self, planned: TimePrices, allowance: Allowance, blind: bool = False) -> None:
        self._haste_per_s = _BLIND_HASTE_PER_S if blind else _HASTE_PER_S
        self._budget = service_budget(allowance)
        self._surcharge = [0.0, 0.0]
        self._debt_s, self._legs = [0.0, 0.0], _OPENING_LEGS
        self._passed = 0
        self.replan(planned)

    def replan(self, planned: TimePrices) -> None:
        """What has been overspent stays so."""
        self.planned = planned
        # A plan in which either is plentiful prices it at next to nothing, which is no measure for its ceiling.
        least_late_w = max(planned.late_w, _LEAST_LATE_SHARE * planned.run_w)
        least_run_w = max(planned.run_w, _LEAST_RUN_SHARE * planned.late_w)
        self._most = (
            _MOST[0] + math.log(least_late_w / planned.late_w),
            _MOST[1] + math.log(least_run_w / planned.run_w),
        )
        self._reprice()

    def _reprice(self) -> None:
        factors = []
        for i, debt_s in enumerate(self._debt_s):
            over_s = debt_s / self._legs + _UNSURE_S[i] / math.sqrt(self._legs) * 0.8**self._passed
            haste = self._haste_per_s[i] * max(over_s, _EASE * max(over_s, -1.0))
            factors.append(math.exp(min(self._surcharge[i] + haste, self._most[i])))
        self.prices = TimePrices(self.planned.late_w * factors[0], self.planned.run_w * factors[1])

    def book(self, spent: Service, twin_late_s: float) -> None:
        """A leg, by how much later and slower than its twin the train was."""
        # Passengers who are badly late anyway get a smaller budget, so the more incidents, the more punctual the rest.
        budget = self._budget._replace(late_s=(0.3 if twin_late_s > _INCIDENT_S else 1.0) * self._budget.late_s)
        self._passed = 0
        kept = 1.0 if self._legs < _MEMORY_LEGS else 1 - 1 / _MEMORY_LEGS
        self._legs = min(self._legs + 1, _MEMORY_LEGS)
        for i, (spent_s, budget_s) in enumerate(zip(spent, budget, strict=True)):
            over_s = min(max(spent_s, -_MOST_A_LEG_S), _MOST_A_LEG_S) - budget_s
            self._debt_s[i] = min(kept * self._debt_s[i] + over_s, self._most[i] * self._legs / self._haste_per_s[i])
            self._surcharge[i] = min(max(self._surcharge[i] + _GAIN_PER_S * over_s, _LEAST), self._most[i])
        self._reprice()

    def pass_over(self) -> None:
        """A leg that could not be measured. If none can, the prices go back to the planned ones."""
        self._passed += 1
        self._surcharge = [surcharge * (1 - _GAIN_PER_S) for surcharge in self._surcharge]
        self._reprice()
