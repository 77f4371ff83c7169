"""Checks a plan against the line file, apart from the code that made it."""

import numpy as np

from ato_advisor.planning.library import LegProfiles, Library
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import DEPART, DEPARTURES
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of, track_of
from ato_advisor.railway.track import Restriction, restrictions_along

_ROUNDING_MPS, _ROUNDING_M = 0.05, 0.05


def _profiles_objection(
    line: Line, restrictions: tuple[Restriction, ...], leg: Leg, profiles: LegProfiles
) -> str | None:
    sign, runs = sign_of(leg), profiles.runs
    from_m, to_m = line.marks_m(leg)
    if (
        np.abs(runs.distance_m[:, -1] - abs(to_m - from_m)).max() > _ROUNDING_M
        or runs.speed_mps[:, -1].max() > _ROUNDING_MPS
    ):
        return "does not stop at the platform"
    front_m = from_m + sign * runs.distance_m.astype(np.float64)
    low_m = np.minimum(front_m, front_m - sign * line.train.length_m) + _ROUNDING_M
    high_m = low_m + line.train.length_m - 2 * _ROUNDING_M
    route = line.stops.route(leg)
    rails = line.rails(route, track_of(sign))
    for zone in (*rails.speed_zones(), *restrictions_along(route, restrictions)):
        if zone.sign in (0, sign) and zone.from_m < high_m.max() and zone.to_m > low_m.min():
            inside = (high_m > zone.from_m) & (low_m < zone.to_m)
            if not (runs.speed_mps[inside] <= zone.speed_mps + _ROUNDING_MPS).all():
                return "breaks a speed limit"
    if any((runs.speed_mps[(front_m > a_m) & (front_m < b_m)] < _ROUNDING_MPS).any() for a_m, b_m in rails.dead_m):
        return "stops in a dead section"
    return None


def plan_objections(line: Line, plan: Plan, checked: Plan | None = None) -> list[str]:
    """What is wrong with a plan. Profiles that it shares with one that was `checked` are passed over."""
    objections = []
    for number, own in enumerate(line.fleet):
        known = checked.library.of(number) if checked and checked.conditions == plan.conditions else Library()
        for leg, profiles in plan.library.of(number).items():
            new = known.get(leg) is not profiles and line.stops.original(leg) == leg
            if new and (cause := _profiles_objection(own, plan.conditions.restrictions, leg, profiles)):
                objections.append(f"a profile for {line.leg_name(leg)} {cause}")
    ready = np.arange(DEPARTURES)
    for trip, policy in zip(plan.day.trips, plan.day.policies, strict=True):
        depart = policy.choices[:, :, DEPART]
        if (depart < ready).any() or (depart > np.maximum(ready, line.live.hold_s)).any():
            objections.append(f"{trip.id} would leave before it is ready, or be held too long")
        if not np.isfinite(policy.values_j).all():
            objections.append(f"{trip.id} has a cost that is not a number")
    return objections
