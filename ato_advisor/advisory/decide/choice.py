"""Makes one decision: the run in force is repriced, and stands unless a candidate is clearly cheaper."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ato_advisor.advisory.decide import candidates
from ato_advisor.advisory.decide.cost import Cost
from ato_advisor.advisory.decide.reasons import explain, explain_easing
from ato_advisor.advisory.decide.reviews import Review
from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.motion.drive import DISTANCE_M
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.ato_models import Instruction
from ato_advisor.planning.policy import DEPARTURES

Pricing = Callable[[int, Floats], PriceTable]  # for a train that is at those distances, second by second from then

_SOONER_S = 3.0  # a train that is not held back goes when it is ready, which may be this much sooner than expected
_OTHER_ARRIVALS_S = -3.5, 0.0, 3.5
_WORTH_SOLVING_J = 0.2 * J_PER_KWH  # of braking energy that the run in force would lose
_SAME_START_S, _SAME_ARRIVAL_S, _SAME_EASED_ARRIVAL_S = 1.0, 0.7, 2.0


def _path_m(distance_m: Floats, seconds: float) -> Floats:
    return distance_m.take(np.arange(math.ceil(seconds) + 4), mode="clip")


def _cheapest(
    situation: Situation, cost: Cost, going: Instruction | None, found: Sequence[Instruction]
) -> Instruction | None:
    clear = [each for each in found if situation.is_clear(each.trajectory)]
    if len(clear) + bool(going) < 2:
        return clear[0] if clear else going
    return min(
        [*filter(None, [going]), *clear],
        key=lambda each: cost.total_j(each.trajectory) - cost.change_j * (each is going),
    )


def _leave_s(situation: Situation, start_s: float, waits: bool, sooner_s: float = 0.0) -> float:
    """When a train is told to go, for a run that starts at `start_s`."""
    if not situation.train.at_platform:
        return start_s
    leave_s, old, target = start_s - situation.start_lag_s, situation.old, situation.target
    if not (waits or target.held_until_s):
        leave_s = min(leave_s - sooner_s * (situation.clearance is None), target.latest_depart_s)
    leave_s = max(leave_s, situation.due_s)
    stays = (
        old
        and not waits
        and (situation.has_come_due or target.earliest_depart_s <= old.leave_s <= leave_s <= situation.now_s)
    )
    return old.leave_s if old and stays else leave_s


def _at_platform(situation: Situation, review: Review, pricing: Pricing) -> Decision | None:
    """None if no profile arrives within the window and keeps clear."""
    target, profiles, old = situation.target, situation.profiles, situation.old
    first_s, time_s = math.ceil(situation.first_move_s(priced=True) - 1e-6), profiles.runs.time_s
    spare_s = target.latest_depart_s + situation.start_lag_s - first_s
    departures = 1 if situation.has_come_due else min(1 + max(math.floor(spare_s), 0), DEPARTURES)
    eco_s = max(round(target.depart_s + situation.start_lag_s) - first_s, 0)
    eco, longest_s = profiles.row(0, target.arrive_s - first_s - eco_s), float(time_s.max())
    if first_s + time_s.item(0) > target.latest_arrive_s or (
        first_s + longest_s < target.earliest_arrive_s and not profiles.has_levels
    ):
        return None
    path_m = situation.mark_m + profiles.runs.distance_m[eco].astype(np.float64)
    cost = Cost(
        situation,
        pricing(first_s, _path_m(path_m, min(target.latest_arrive_s - first_s, departures + longest_s))),
        True,
    )
    # The level that eco takes may be earlier than the line's tolerance; but the ATS's own window binds.
    eco_early_s = first_s + eco_s + time_s.item(eco) - target.arrive_s
    energy_j, totals_j = cost.of_profiles(
        first_s, departures, eco_early_s * (profiles.has_levels and target.source != "ats")
    )
    going = kept = None
    if old and old.prices and 0 <= old.trajectory.start_s - first_s < departures and situation.is_clear(old.trajectory):
        going, shape = old.instruction, old.instruction.level or old.instruction.shape
        kept = profiles.row(shape, old.trajectory.time_s), round(old.trajectory.start_s - first_s)
        totals_j[kept] -= cost.change_j
    found = [each for each in [candidates.listed(situation, totals_j, first_s, kept)] if each]
    like = found[0] if found else None if not old or old.re_optimised else going
    solves = review.re_optimises and situation.estimate.ato.revisable and situation.context.plan.re_optimises
    if like and solves:
        found += [each for each in candidates.re_optimisation(situation, cost, like) if cost.allows(each.trajectory)]
    best = _cheapest(situation, cost, going, found)
    if best is None or (old and best is going):
        return old._replace(re_optimised=True) if best and old and like and solves else best and old
    hold_s = best.trajectory.start_s - first_s
    gain_j = energy_j.item(eco, min(eco_s, departures - 1)) - cost.energy_j(best.trajectory)
    leave_s = _leave_s(situation, best.trajectory.start_s, hold_s > 0, _SOONER_S)
    reason = explain(situation, best, cost, hold_s)
    return Decision(
        best,
        target,
        reason,
        leave_s,
        situation.start_lag_s,
        gain_j if math.isfinite(gain_j) else 0.0,
        cost.table,
        solves,
    )


def _on_the_way(
    situation: Situation, review: Review, pricing: Pricing, old: Decision, going: Instruction, aim_s: float
) -> Decision | None:
    start_s, run = situation.train.time_s, going.trajectory
    seconds = max(min(situation.target.latest_arrive_s, run.arrive_s + DEPARTURES), run.arrive_s) - start_s
    cost = Cost(situation, pricing(int(start_s), _path_m(run.trace[DISTANCE_M], seconds)), True)
    found = list(candidates.coasting_in(situation, going))
    if not review.re_optimises or not cost.allows(run):
        found += candidates.retimed(situation, cost, going, [aim_s])
    elif cost.unused_braking_j(run) > _WORTH_SOLVING_J:
        found += candidates.retimed(situation, cost, going, [aim_s + each_s for each_s in _OTHER_ARRIVALS_S])
        found += candidates.re_optimisation(situation, cost, going) if situation.context.plan.re_optimises else ()
    found = [each for each in found if cost.allows(each.trajectory)]
    if not (found or cost.allows(run)):
        found.append(candidates.punctual(situation, start_s))
    best = _cheapest(situation, cost, going, found)
    if best is None or best is going:
        return old
    gain_j = old.gain_j + cost.energy_j(run) - cost.energy_j(best.trajectory)
    return Decision(best, situation.target, explain(situation, best, cost), gain_j=gain_j, prices=cost.table)


def _within_window(situation: Situation, found: Instruction) -> Instruction:
    """A run that would arrive before the ATS's window leaves later, as far as the window for that allows."""
    target, run = situation.target, found.trajectory
    wait_s = min(target.earliest_arrive_s - run.arrive_s, target.latest_depart_s + situation.start_lag_s - run.start_s)
    return found.starting(run.start_s + wait_s) if wait_s > 0 else found


def _for_its_time(situation: Situation, going: Instruction | None) -> Decision | None:
    """Without coordination: the punctual run, or one that is eased for the train ahead."""
    old, start_s, lag_s = (
        situation.old,
        situation.first_move_s(priced=False),
        situation.start_lag_s * situation.train.at_platform,
    )
    standing = (
        old
        and situation.train.at_platform
        and not (old.prices or old.eased or old.provisional)
        and old.target.times_s == situation.target.times_s
    )
    if (
        old
        and standing
        and abs(old.trajectory.start_s - start_s) < _SAME_START_S
        and situation.is_clear(old.trajectory)
    ):
        return old
    found: Instruction | None = candidates.punctual(situation, start_s)
    if found and situation.train.at_platform and situation.target.source == "ats" and not situation.has_come_due:
        found = _within_window(situation, found)
    if easing := found and not situation.is_clear(found.trajectory):
        found = candidates.eased(situation, start_s, found.trajectory.time_s)
    if old and going and found:
        if abs(found.trajectory.arrive_s - going.trajectory.arrive_s) < (
            _SAME_EASED_ARRIVAL_S if old.eased else _SAME_ARRIVAL_S
        ):
            return old
        seconds = math.ceil(max(found.trajectory.time_s, going.trajectory.time_s)) + 2
        table = PriceTable(situation.context.pricers[0].blind_table(seconds), int(start_s), start_s)
        if not old.eased and _cheapest(situation, Cost(situation, table, False), going, [found]) is going:
            return old
    if found is None:
        return None
    leave_s = _leave_s(situation, found.trajectory.start_s, found.trajectory.start_s > start_s)
    reason = explain_easing(situation, found.trajectory) if easing else explain(situation, found)
    return Decision(found, situation.target, reason, leave_s, lag_s, eased=bool(easing))


def choose(
    situation: Situation, review: Review, pricing: Pricing, expected: Trajectory | None, aim_s: float
) -> Decision | None:
    """It may be the decision in force. None if no run keeps clear of the train ahead. May raise `NoRunError`.

    `expected` is the rest of a moving train's run as it is now going, and `aim_s` the arrival that it should have.
    """
    old, held_s = situation.old, situation.target.held_until_s
    if not situation.train.at_platform:
        going = (
            old.instruction._replace(trajectory=expected) if old and expected and situation.is_clear(expected) else None
        )
        if old and going and situation.coordinating and not old.eased:
            return _on_the_way(situation, review, pricing, old, going, aim_s)
        return _for_its_time(situation, going)
    if held_s != math.inf and situation.target.advised:
        decision = _at_platform(situation, review, pricing) if situation.coordinating else None
        if (decision := decision or _for_its_time(situation, None)) or held_s is None:
            return decision
    decision = _for_its_time(replace(situation, old=None, clearance=None), None)  # silence would let a held train go
    return decision and decision._replace(provisional=True)
