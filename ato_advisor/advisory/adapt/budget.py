"""Keeps the service: steers the prices of time so that advice costs passengers no more than the allowance.

What a train is later, or slower, than its baseline run is spent. The dual update is the integral part of a PI
controller on that. Neither price can wind up: a leg counts for so much at most, and a price at its ceiling accumulates
no error.
"""

import math

from ato_advisor.planning.allowance import Service, dual_step, service_budget
from ato_advisor.planning.policy import TimePrices
from ato_advisor.railway.line import Allowance

_INTEGRAL_GAIN_PER_S = 0.004
# As factors on the planned prices. Any dearer, and trains would hurry to arrive early on more energy than eco takes.
_LEAST, _MOST = (0.05, 0.05), (12.0, 16.0)
# A short run must end within its allowance too, so prices also answer at once to the mean overspend.
# A margin is added to that mean, which shrinks as more legs make it surer.
_PROPORTIONAL_GAIN_PER_S, _MARGIN_S, _OPENING_LEGS = (2.5, 9.0), (3.5, 0.9), 10
# A leg is booked only when it ends. Over fewer legs than this, that delay would make the prices oscillate.
_SETTLING_LEGS = 150
_BLIND_GAIN_PER_S = 2.5, 2.0  # blind trains all answer a price alike, so a higher gain would make them oscillate
_UNSPENT_GAIN = 0.2  # the share of the proportional gain that applies to what is left unspent
_LEAST_LATE_SHARE, _LEAST_RUN_SHARE = 0.1, 0.7  # each of the other price
_MEMORY_LEGS = 5000  # about a day
_INCIDENT_S = 30.0
_MOST_A_LEG_S = 20.0  # a larger gap is an incident, and not the advice's doing


class Budget:
    def __init__(
        self, planned: TimePrices, allowance: Allowance, blind: bool = False, day_legs: float = math.inf
    ) -> None:
        # A margin of run time makes the first trains hurry for seconds that later ones spend, so it needs later ones.
        self._margins_s = _MARGIN_S[0], _MARGIN_S[1] if day_legs > _OPENING_LEGS else 0.0
        self._gains_per_s = _BLIND_GAIN_PER_S if blind else _PROPORTIONAL_GAIN_PER_S
        self._budget, self._factors = service_budget(allowance), TimePrices(1.0, 1.0)
        self._error_s, self._legs, self._passed = [0.0, 0.0], _OPENING_LEGS, 0
        self.replan(planned)

    def replan(self, planned: TimePrices) -> None:
        """What has been overspent stays so."""
        self.planned, (late_w, run_w) = planned, planned
        # A plan in which either is plentiful prices it at next to nothing, which is no measure for its ceiling.
        self._most = (
            _MOST[0] * max(1, _LEAST_LATE_SHARE * run_w / late_w),
            _MOST[1] * max(1, _LEAST_RUN_SHARE * late_w / run_w),
        )
        self._reprice()

    def _reprice(self) -> None:
        margin = 0.8**self._passed / math.sqrt(self._legs)
        over_s = (
            error_s / max(self._legs, _SETTLING_LEGS) + margin * margin_s
            for error_s, margin_s in zip(self._error_s, self._margins_s, strict=True)
        )
        steps = [
            gain * max(each_s, _UNSPENT_GAIN * max(each_s, -1.0))
            for gain, each_s in zip(self._gains_per_s, over_s, strict=True)
        ]
        late, run = dual_step(self._factors, steps, most=self._most)
        self.prices = TimePrices(self.planned.late_w * late, self.planned.run_w * run)

    def book(self, spent: Service, baseline_late_s: float) -> None:
        """A leg, by how much later and slower than its baseline run the train was."""
        # Passengers who are badly late anyway get a smaller budget, so the more incidents, the more punctual the rest.
        budget = self._budget._replace(late_s=(0.3 if baseline_late_s > _INCIDENT_S else 1.0) * self._budget.late_s)
        over_s = [
            min(max(own_s, -_MOST_A_LEG_S), _MOST_A_LEG_S) - may_s for own_s, may_s in zip(spent, budget, strict=True)
        ]
        kept = 1.0 if self._legs < _MEMORY_LEGS else 1 - 1 / _MEMORY_LEGS
        self._legs, self._passed = min(self._legs + 1, _MEMORY_LEGS), 0
        for i, (gain, most) in enumerate(zip(self._gains_per_s, self._most, strict=True)):
            self._error_s[i] = min(
                kept * self._error_s[i] + over_s[i], math.log(most) * max(self._legs, _SETTLING_LEGS) / gain
            )
        self._factors = dual_step(
            self._factors, [_INTEGRAL_GAIN_PER_S * each_s for each_s in over_s], _LEAST, self._most
        )
        self._reprice()

    def pass_over(self) -> None:
        """A leg that could not be measured. If none can, the prices go back to the planned ones."""
        self._passed += 1
        self._factors = TimePrices(*(factor ** (1 - _INTEGRAL_GAIN_PER_S) for factor in self._factors))
        self._reprice()
