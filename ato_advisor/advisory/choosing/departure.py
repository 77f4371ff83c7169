"""The decision at a platform: the hold, run time and shape with the least priced energy, lateness and peak."""

import math

import numpy as np

from ato_advisor.advisory.choosing import midrun
from ato_advisor.advisory.choosing.reasons import explain
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.tracking.train import Decision, Movement, PriceTable
from ato_advisor.motion.runs import NoRunError
from ato_advisor.numeric import J_PER_KWH, Floats, kernel
from ato_advisor.planning.library import SHAPES, LegProfiles, Singles
from ato_advisor.planning.policy import TimePrices, arrival_j
from ato_advisor.planning.pricing import ANY_POWER_W, run_costs

_WORTH_A_CHANGE_J = 0.15 * J_PER_KWH  # advice that was given stands unless another is this much better
_QUOTE_LASTS_S = 4.0
_SOONER_S = 3.0
_SAME_TIME_S = 0.3
_MOST_TRIED = 400  # candidates checked against the train ahead


@kernel
def _totals(
    costs_j: Floats,
    time_s: Floats,
    offset_s: float,
    values_j: Singles,
    prices: TimePrices,
    window_s: tuple[float, float],
) -> Floats:
    """Adds the cost of time. `offset_s` is the arrival offset of the first departure with a run time of nothing."""
    totals_j = np.full(costs_j.shape, np.inf)
    for run in range(len(time_s)):
        for d in range(costs_j.shape[1]):
            arrival_s = offset_s + d + time_s[run]
            if window_s[0] <= arrival_s <= window_s[1]:
                totals_j[run, d] = (
                    costs_j[run, d] + prices.run_w * time_s[run] + arrival_j(values_j, arrival_s, prices.late_w)
                )
    return totals_j


def _quote(
    situation: Situation, profiles: LegProfiles, earliest_s: int, usual: int, last_arrival_s: float
) -> PriceTable:
    distance_m = situation.course.start_m + profiles.runs.distance_m[usual].astype(np.float64)
    reach_w = np.maximum(profiles.reach_w, ANY_POWER_W)  # a tailored run may pull where no stored one does
    return situation.quote(earliest_s, math.ceil(last_arrival_s) - earliest_s + 1, distance_m, reach_w, _QUOTE_LASTS_S)


def _fitted(situation: Situation, depart_s: float, shape: int, time_s: float) -> tuple[Movement, int]:
    """The library's choice, solved again for this train's own mass and resistance."""
    profiler = situation.world.model.profiler(situation.course, SHAPES[shape])
    try:
        if shape == 0 or profiler.min_time_s < time_s:
            profile = profiler.taking(time_s + 0.1)
            if shape == 0 or abs(profile.time_s - time_s) < 0.8:
                return Movement(profile, depart_s), shape
    except NoRunError:
        if shape == 0:
            raise
    return _fitted(situation, depart_s, 0, time_s)


def _tailored(situation: Situation, quote: PriceTable, movement: Movement) -> Movement:
    """The same departure and arrival, with the run cut to the prices if that is cheaper."""
    profile = midrun.cut_to_prices(situation, quote, movement)
    if profile is None or abs(profile.time_s - movement.profile.time_s) > _SAME_TIME_S:
        return movement
    cut = Movement(profile, movement.start_s)
    cheaper = midrun.total_j(situation, quote, cut) < midrun.total_j(situation, quote, movement)
    return cut if cheaper and situation.is_clear(cut) else movement


def _due_s(situation: Situation) -> float:
    return max(situation.now_s, situation.train.duty.departure_s(situation.train.duty.stop))


def _from_library(situation: Situation, profiles: LegProfiles, earliest_s: int) -> Decision | None:
    world, train, runs = situation.world, situation.train, profiles.runs
    live, planned_s, old = world.line.live, situation.planned_s, train.decision
    last_hold_s = train.duty.departure_s(train.duty.stop) + live.hold_s
    departures = 1 + max(math.floor(last_hold_s - earliest_s), 0)
    offset_s = earliest_s - planned_s
    window_s = (-live.early_s, live.late_s)
    if offset_s + runs.time_s.max() < window_s[0]:
        return None
    eco = profiles.row(0, -offset_s)
    quote = _quote(situation, profiles, earliest_s, eco, planned_s + window_s[1])
    costs_j = run_costs(quote.table, world.pricer.levels, runs.power_w, earliest_s - quote.from_s, departures)
    totals_j = _totals(costs_j, runs.time_s, offset_s, situation.values_j, situation.prices, window_s)
    kept = None
    if old and not old.eased and not train.unsettled and 0 <= old.movement.start_s - earliest_s < departures:
        kept = profiles.row(old.shape, old.movement.profile.time_s), round(old.movement.start_s - earliest_s)
        totals_j[kept] -= _WORTH_A_CHANGE_J
    order = (
        [int(totals_j.argmin())] if situation.rear_path is None else totals_j.argsort(axis=None)[:_MOST_TRIED].tolist()
    )
    for run, hold_s in (divmod(index, departures) for index in order):
        if totals_j[run, hold_s] == np.inf:
            break
        if not situation.clear(
            earliest_s + hold_s, situation.course.start_m, runs.distance_m[run], runs.speed_mps[run]
        ):
            continue
        if old and (run, hold_s) == kept and situation.is_clear(old.movement):
            return old
        movement, shape = _fitted(situation, earliest_s + hold_s, int(runs.shape[run]), float(runs.time_s[run]))
        if situation.is_clear(movement):
            movement = _tailored(situation, quote, movement)
            gain_j = float(costs_j[eco, 0]) - situation.energy_j(quote, movement.start_s, movement.profile.trace)
            decision = Decision(
                movement, train.target, shape, explain(situation, movement, shape, quote, hold_s), gain_j
            )
            if hold_s == 0 and situation.rear_path is None and train.id not in world.orders.holds:
                decision.leave_s = max(_due_s(situation), earliest_s - _SOONER_S)
            return decision
    return None


def decide(situation: Situation) -> Decision | None:
    """None if no run keeps clear of the train ahead."""
    world, train = situation.world, situation.train
    earliest_s = world.ready_s(train, situation.now_s, quantile=0.4)
    profiles = world.profiles(train.leg) if world.coordinating and train.target == train.duty.stop + 1 else None
    # A train that cannot arrive within the tolerance has nothing to choose: it goes when ready, and recovers.
    in_reach = (
        profiles is not None and earliest_s + profiles.runs.time_s[0] <= situation.planned_s + world.line.live.late_s
    )
    if profiles and in_reach and (decision := _from_library(situation, profiles, math.ceil(earliest_s - 1e-6))):
        return decision
    if train.ready_s is None and train.id not in world.orders.holds:
        earliest_s = _due_s(situation)
    old = train.decision
    if old and old.punctual and not (old.eased or train.unsettled) and abs(old.movement.start_s - earliest_s) < 1:
        return old if situation.is_clear(old.movement) else midrun.punctual(situation, earliest_s)
    return midrun.punctual(situation, earliest_s)
