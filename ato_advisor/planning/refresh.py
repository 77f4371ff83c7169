"""A better plan for the coming hour, from what has been observed. It is checked before it is offered."""

from dataclasses import dataclass, field, replace

from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.ato_models import runs_on_offer
from ato_advisor.planning.dayplan import Day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Conditions, Model
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.plan_check import plan_objections
from ato_advisor.planning.policy import TimePrices
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.turnarounds import turnaround_slack_s
from ato_advisor.railway.line import Line

AHEAD_S = 3600.0
_MASS_STEP, _RESISTANCE_STEP = 0.02, 0.08  # the fleet has to differ by this much before the library is rebuilt
_MOST_TRIPS = 80  # those that leave first; keeps an answer to an order within seconds on a very busy line
_SWEEPS = 2
_CLEARLY_BETTER = 0.001


@dataclass(frozen=True)
class Observed:
    """What the advisor has seen, for the optimiser."""

    conditions: Conditions
    dwell_weights: Floats
    prices: TimePrices
    time_s: float  # since the service day's midnight
    delays_s: dict[int, tuple[int, float]]  # by running trip: its next stop, and how late it will be there
    cancelled: frozenset[int] = frozenset()
    identified: Identified = field(default_factory=dict)


def wanted_conditions(plan: Plan, seen: Conditions) -> Conditions:
    """The conditions to plan for. Small drifts in what was learnt of the fleet do not count."""
    fleet, planned = seen.fleet, plan.conditions.fleet
    drifted = (
        abs(fleet.mass - planned.mass) > _MASS_STEP or abs(fleet.resistance - planned.resistance) > _RESISTANCE_STEP
    )
    return replace(seen, fleet=fleet if drifted else planned)


def refresh(line: Line, plan: Plan, seen: Observed) -> tuple[Plan | None, str]:
    """A new plan and why it is better, or None and why the present one stays."""
    conditions = wanted_conditions(plan, seen.conditions)
    model = Model(line, conditions)
    library = build_library(model, kept=plan.library)
    notes = ["conditions changed"] if conditions != plan.conditions else []
    trips, policies = plan.day.trips, list(plan.day.policies)
    coming = [
        i
        for i, trip in enumerate(trips)
        if (i in seen.delays_s or seen.time_s < trip.departure_s[0] < seen.time_s + AHEAD_S) and i not in seen.cancelled
    ]
    coming = coming[: len(seen.delays_s) + _MOST_TRIPS]
    if coming and plan.mode in ("coordinated", "optimised") and line.ato.takes != "nothing":
        dwells = Dwells(len(line.stations), seen.dwell_weights)
        offer, slack_s = runs_on_offer(model, library, seen.identified), turnaround_slack_s(line, trips)
        day = Day(Pricer(model, plan.peaks), offer, dwells, tuple(trips[i] for i in coming))
        day.slack_s = [slack_s[i] for i in coming]
        day.delays_s = {n: seen.delays_s[i] for n, i in enumerate(coming) if i in seen.delays_s}
        day.policies = [policies[i] for i in coming]
        old = day.judged()
        # The last trips of the hour lack their later neighbours here, so they keep their choices.
        last_s = day.trips[-1].departure_s[0] - 0.5 * (day.trips[-1].arrival_s[-1] - day.trips[-1].departure_s[0])
        free = [n for n, trip in enumerate(day.trips) if trip.departure_s[0] < last_s or coming[-1] == len(trips) - 1]
        for sweep in range(_SWEEPS):
            day.respond(free, seen.prices, seed=sweep)
        gain = (old.cost_j(seen.prices) - day.judged().cost_j(seen.prices)) / old.energy_j
        if gain > _CLEARLY_BETTER:
            notes.append(f"the coming hour costs {gain:.1%} less")
            for i, policy in zip(coming, day.policies, strict=True):
                policies[i] = policy
    if not notes:
        return None, "no better plan was found"
    day_plan = replace(plan.day, policies=tuple(policies))
    new = replace(plan, conditions=conditions, library=library, day=day_plan, identified=seen.identified)
    if objections := plan_objections(line, new, plan):
        return None, f"the new plan failed its check: {objections[0]}"
    return new, "; ".join(notes)
