"""Checks a plan against the line file, apart from the code that made it."""

import numpy as np

from ato_advisor.planning.library import LegProfiles
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import DEPART, DEPARTURES
from ato_advisor.railway.line import Line, Restriction
from ato_advisor.railway.timetable import Leg, sign_of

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
    for zone in (*line.speed_zones(), *restrictions):
        if line.concerns(zone, sign, from_m, to_m):
            inside = (high_m > zone.from_m) & (low_m < zone.to_m)
            if not (runs.speed_mps[inside] <= zone.speed_mps + _ROUNDING_MPS).all():
                return "breaks a speed limit"
    return None


def plan_objections(line: Line, plan: Plan, checked: Plan | None = None) -> list[str]:
    """What is wrong with a plan. Profiles that it shares with one that was `checked` are passed over."""
    objections = []
    for leg, profiles in plan.library.items():
        known = checked is not None and checked.library.get(leg) is profiles and checked.conditions == plan.conditions
        if not known and (cause := _profiles_objection(line, plan.conditions.restrictions, leg, profiles)):
            objections.append(f"a profile for {line.leg_name(leg)} {cause}")
    ready = np.arange(DEPARTURES)
    for trip, policy in zip(plan.day.trips, plan.day.policies, strict=True):
        depart = policy.choices[:, :, DEPART]
        if (depart < ready).any() or (depart > np.maximum(ready, line.live.hold_s)).any():
            objections.append(f"{trip.id} would leave before it is ready, or be held too long")
        if not np.isfinite(policy.values_j).all():
            objections.append(f"{trip.id} has a cost that is not a number")
    return objections
