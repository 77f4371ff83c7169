"""The decision at a platform: the hold, run time and shape with the least priced energy, lateness and peak."""

import math
from dataclasses import replace

import numpy as np

from ato_advisor.advisory.choosing import midrun, options
from ato_advisor.advisory.choosing.reasons import explain
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.movement import Movement
from ato_advisor.kernels.numeric import J_PER_KWH, Floats, kernel
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.library import SHAPES, LegProfiles, Singles
from ato_advisor.planning.policy import TimePrices, arrival_j
from ato_advisor.planning.pricing import run_costs

_WORTH_A_CHANGE_J = 0.15 * J_PER_KWH  # advice that was given stands unless another is this much better
_TABLE_LASTS_S = 4.0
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


def _price_table(
    situation: Situation, profiles: LegProfiles, earliest_s: int, usual: int, last_arrival_s: float
) -> PriceTable:
    origin_m = situation.basis.line.stop_m(situation.train.leg[0], situation.train.sign)
    distance_m = origin_m + profiles.runs.distance_m[usual].astype(np.float64)
    return situation.price_table(earliest_s, math.ceil(last_arrival_s) - earliest_s + 1, distance_m, _TABLE_LASTS_S)


def _fitted(situation: Situation, depart_s: float, shape: int, time_s: float) -> tuple[Movement, int]:
    """The library's choice, solved again for this train's own mass and resistance."""
    profiler = situation.basis.model.profiler(situation.course, SHAPES[shape])
    try:
        if shape == 0 or profiler.min_time_s < time_s:
            profile = profiler.taking(time_s + 0.1)
            if shape == 0 or abs(profile.time_s - time_s) < 0.8:
                return Movement(profile, depart_s), shape
    except NoRunError:
        if shape == 0:
            raise
    return _fitted(situation, depart_s, 0, time_s)


def _tailored(situation: Situation, table: PriceTable, movement: Movement) -> Movement:
    """The same departure and arrival, with the run tailored to the price of power if that is cheaper."""
    profile = midrun.tailor(situation, table, movement)
    if profile is None or abs(profile.time_s - movement.profile.time_s) > _SAME_TIME_S:
        return movement
    cut = Movement(profile, movement.start_s)
    cheaper = midrun.total_j(situation, table, cut) < midrun.total_j(situation, table, movement)
    return cut if cheaper and situation.is_clear(cut) else movement


def _due_s(situation: Situation) -> float:
    return max(situation.now_s, situation.train.duty.departure_s(situation.train.stop))


def _has_come_due(situation: Situation) -> bool:
    """Such a departure stays, or a train that is slow to move off would never catch up with it."""
    old, unready = situation.old, situation.train.report.ready is False
    return old is not None and old.leave_s <= situation.now_s and not unready and situation.hold_s is None


def _told_s(situation: Situation, leave_s: float) -> float:
    old, now_s = situation.old, situation.now_s
    return old.leave_s if old and (_has_come_due(situation) or old.leave_s <= leave_s <= now_s) else leave_s


def _first_move_s(situation: Situation, may_leave_s: float) -> float:
    old, train = situation.old, situation.train
    if old and _has_come_due(situation) and train.ready_s is not None:  # part of its lag is past
        return max(situation.now_s, max(old.leave_s, train.ready_s) + situation.start_lag_s)
    if old and old.level and _has_come_due(situation):  # this level is driven only if it moves before the next review
        return max(situation.now_s + 1, old.leave_s + situation.start_lag_s)
    return may_leave_s + situation.start_lag_s


def _from_library(situation: Situation, profiles: LegProfiles, earliest_s: int) -> Decision | None:
    basis, train, runs, old = situation.basis, situation.train, profiles.runs, situation.old
    live, planned_s, lag_s = basis.line.live, situation.planned_s, situation.start_lag_s
    last_hold_s = train.duty.departure_s(train.stop) + live.hold_s + lag_s
    departures = 1 if _has_come_due(situation) else 1 + max(math.floor(last_hold_s - earliest_s), 0)
    offset_s = earliest_s - planned_s
    window_s, eco = (-float(live.early_s), float(live.late_s)), profiles.row(0, -offset_s)
    if situation.habits.takes == "levels":  # eco's may be earlier than that
        window_s = min(window_s[0], offset_s + runs.time_s.item(eco)), window_s[1]
    if offset_s + runs.time_s.max() < window_s[0]:
        return None
    table = _price_table(situation, profiles, earliest_s, eco, planned_s + window_s[1])
    costs_j = run_costs(table.watts, basis.pricer.levels, runs.power_w, earliest_s - table.from_s, departures)
    totals_j = _totals(costs_j, runs.time_s, offset_s, situation.values_j, situation.prices, window_s)
    kept = None
    if old and not old.eased and 0 <= old.movement.start_s - earliest_s <= departures - 1:
        kept = profiles.row(old.shape, old.movement.profile.time_s), round(old.movement.start_s - earliest_s)
        totals_j[kept] -= _WORTH_A_CHANGE_J
    order = (
        [int(totals_j.argmin())] if situation.rear_path is None else totals_j.argsort(axis=None)[:_MOST_TRIED].tolist()
    )
    origin_m = basis.line.stop_m(train.leg[0], train.sign)
    for run, hold_s in (divmod(index, departures) for index in order):
        if totals_j[run, hold_s] == np.inf:
            break
        if not situation.clear(earliest_s + hold_s, origin_m, runs.distance_m[run], runs.speed_mps[run]):
            continue
        if old and (run, hold_s) == kept and situation.is_clear(old.movement):
            return old
        if situation.menu:
            chosen, shape = options.decision_for(situation, situation.menu, run, earliest_s + hold_s), 0
        else:
            movement, shape = _fitted(situation, earliest_s + hold_s, int(runs.shape[run]), float(runs.time_s[run]))
            chosen = Decision(movement, train.target, shape, "")
        if situation.is_clear(chosen.movement):
            movement = chosen.movement if situation.menu else _tailored(situation, table, chosen.movement)
            gain_j = float(costs_j[eco, 0]) - situation.energy_j(table, movement.start_s, movement.profile.trace)
            leave_s = max(movement.start_s - lag_s, _due_s(situation))
            if hold_s == 0 and situation.rear_path is None and situation.hold_s is None:
                leave_s = max(_due_s(situation), leave_s - _SOONER_S)  # it goes when ready, which may be sooner
            return replace(
                chosen,
                movement=movement,
                reason=explain(situation, movement, shape, table, hold_s, chosen.level),
                gain_j=gain_j,
                prices=table,
                leave_s=_told_s(situation, leave_s),
                start_lag_s=lag_s,
            )
    return None


def _punctual(situation: Situation, start_s: float) -> Decision | None:
    old = situation.old
    if old and old.punctual and abs(old.movement.start_s - start_s) < 1 and situation.is_clear(old.movement):
        return old
    menu = situation.menu
    decision = options.punctual(situation, menu, start_s) if menu else midrun.punctual(situation, start_s)
    if decision is None:
        return None
    leave_s = max(decision.movement.start_s - situation.start_lag_s, _due_s(situation))
    leave_s = leave_s if decision.eased and decision.movement.start_s > start_s else _told_s(situation, leave_s)
    return replace(decision, leave_s=leave_s, start_lag_s=situation.start_lag_s)


def _choose(situation: Situation) -> Decision | None:
    basis, train = situation.basis, situation.train
    # A level cannot be mended on the way, and is replaced if the train does not leave: so it is for leaving at once.
    by_level = situation.habits.takes == "levels"
    earliest_s, profiles = _first_move_s(situation, situation.soonest_s if by_level else situation.may_leave_s), None
    if situation.coordinating and train.target == train.stop + 1:
        profiles = situation.menu.profiles if situation.menu else basis.profiles(train.leg)
    # A train that cannot arrive within the tolerance has nothing to choose: it goes when ready, and recovers.
    in_reach = profiles and earliest_s + profiles.runs.time_s[0] <= situation.planned_s + basis.line.live.late_s
    if profiles and in_reach and (decision := _from_library(situation, profiles, math.ceil(earliest_s - 1e-6))):
        return decision
    if train.ready_s is None and situation.hold_s is None and not by_level:
        earliest_s = _due_s(situation) + situation.start_lag_s
    return _punctual(situation, earliest_s)


def decide(situation: Situation) -> Decision | None:
    """None if no run keeps clear of the train ahead. A held train always gets a decision, since silence lets it go."""
    if situation.menu and situation.train.report.speed_mps > 0 and _has_come_due(situation):
        return situation.old  # it may be moving off, and has then fixed what it was told
    if situation.hold_s != math.inf and ((decision := _choose(situation)) or situation.hold_s is None):
        return decision
    alone = replace(situation, old=None, leader=None, rear_path=None)
    decision = _punctual(alone, situation.may_leave_s + situation.start_lag_s)
    return decision and replace(decision, provisional=True)
