"""What the live view says of one train."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.health import is_overdue
from ato_advisor.advisory.estimate.record import DOUBTS
from ato_advisor.advisory.snapshot import TrainSnapshot
from ato_advisor.motion.drive import POWER_W
from ato_advisor.railway.timetable import sign_of, track_of
from ato_advisor.service.monitoring.view.journal import LoggedLeg
from ato_advisor.service.monitoring.view.paths import DrawnPath, is_kept, path_of

LATE_S = 60.0
_SAMPLE_M = 25.0

Json = dict[str, Any]


def _not_wanted(advisor: AdvisoryCore, own: TrainSnapshot) -> str:
    """Why the train is meant to get no advice, if it is. That is no fault."""
    if (own.state.declared.takes or advisor.line.ato.takes) == "nothing":
        return "its ATO takes no advice"
    if not advisor.advising:
        return "this is an off day of the trial"
    if advisor.regulation.by == "off":
        return "the ATS has switched advice off"
    return "the ATS has given it no target" if own.targets and not own.targets[0].advised else ""


def _advising(own: TrainSnapshot, kept: bool, not_wanted: str, now_s: float) -> tuple[bool, str]:
    """Whether it has advice in force; and why not, or what is unusual about it."""
    train, advice = own.state, own.advice
    valid = advice is not None and advice.valid_until_s > now_s
    if kept and valid and advice and advice.held:
        return True, "to stay"
    if not train.on_trip:
        return False, "its trip has ended" if train.state == states.TURNING else "it is on no trip"
    if train.doubt:
        return False, DOUBTS[train.doubt]
    if not_wanted:
        return False, not_wanted
    if own.decision is None:
        if valid and train.state == states.APPROACHING:
            return True, ""
        if train.stop == 0 and not train.at_platform:
            return False, "it is shunting to its first platform"
        return False, "its reports are too noisy while it moves" if train.noisy and train.speed_mps else ""
    if not valid:
        return False, "its advice has expired"
    if not own.estimate.follows:
        return True, "but it does not follow"
    return True, "" if own.estimate.pays else "eco only, since advice did not pay or its reports were unsound"


def _lateness_s(own: TrainSnapshot, path: DrawnPath) -> int | None:
    """At its next call; or so far, where that cannot be foreseen."""
    if not own.targets or own.targets[0].source == "usual":
        return None
    if path.arrive_s is None:
        return round(own.lateness_s)
    return round(path.arrive_s - own.targets[0].arrive_s)


def _power_kw(path: DrawnPath, now_s: float) -> int:
    if path.run is None:
        return 0
    trace, into_s = path.run.trace, math.floor(now_s - path.run.start_s)
    return round(trace.item(POWER_W, into_s) / 1e3) if 0 <= into_s < trace.shape[1] else 0


def summary(advisor: AdvisoryCore, own: TrainSnapshot, legs: Iterable[LoggedLeg], now_s: float) -> Json:
    train, path, kept = own.state, path_of(advisor, own, now_s), is_kept(advisor, own)
    not_wanted = _not_wanted(advisor, own)
    advised, note = _advising(own, kept, not_wanted, now_s)
    lateness_s, hold = _lateness_s(own, path), advisor.orders.holds.get(train.id)
    stale = is_overdue(train, now_s)
    problems = {  # the gravest first
        "untrusted": bool(train.doubt),
        "silent": stale and train.on_trip and not (train.state == states.APPROACHING and len(own.targets) == 1),
        "stalled": train.state == states.STALLED,
        "held": kept,
        "unadvised": train.on_trip
        and (train.at_platform or train.stop > 0)
        and not (advised or train.doubt or not_wanted or stale),
        "other track": train.on_trip and train.track != track_of(train.sign),
        "late": lateness_s is not None and lateness_s >= LATE_S,
    }
    stands = train.at_platform or train.state == states.TURNING
    return {
        "id": train.id,
        "direction": train.declared.direction,
        "place_m": train.place_m,
        "route": train.route.number,
        "train_type": advisor.line.train_types[train.train_type].id if advisor.line.train_types else None,
        "speed_mps": train.speed_mps,
        "power_kw": _power_kw(path, now_s) if train.speed_mps else 0,
        "silent_s": round(now_s - train.time_s) if stale else None,
        "planned": [(time_s, round(train.route.place_m(at_m))) for time_s, at_m in path.points],
        "track": train.track,
        "state": states.STATE_NAMES[train.state],
        "problems": [name for name, present in problems.items() if present],
        "trip_id": own.targets[0].trip_id if own.targets else None,
        "station": advisor.line.stations[own.station].id if stands else None,
        "next_station": advisor.line.stations[own.targets[0].leg[1]].id if own.targets else None,
        "lateness_s": lateness_s,
        "headway_s": next((round(leg.headway_s) for leg in reversed([*legs]) if leg.headway_s), None),
        "hold": hold and {"until_s": hold.until_s},
        "advised": advised,
        "advice_note": note,
    }


def _finite(time_s: float | None) -> float | None:
    return time_s if time_s is not None and math.isfinite(time_s) else None


def _leg(advisor: AdvisoryCore, train_type: int, leg: LoggedLeg) -> Json:
    """Its distances are from the stopping mark that it leaves."""
    line, target, sign = advisor.line, leg.target, sign_of(leg.target.leg)
    from_m, to_m = (line.stop_m(station, sign) for station in target.leg)
    way, at_m = advisor.model.of(train_type).way(leg.route, sign, leg.track), np.arange(from_m, to_m, _SAMPLE_M)
    climb_m = np.interp(at_m + 1, way.knots_m, way.climb_m) - np.interp(at_m, way.knots_m, way.climb_m)
    limits_mps = way.limit_mps[np.searchsorted(way.limit_from_m, at_m, side="right") - 1]
    return {
        "stations": [line.stations[station].name for station in target.leg],
        "length_m": round(to_m - from_m),
        "source": target.source,
        "depart": {
            "window_s": [_finite(target.earliest_depart_s), _finite(target.latest_depart_s)],
            "advised_s": leg.advised_depart_s,
            "actual_s": leg.left_s,
        },
        "arrive": {
            "window_s": [_finite(target.earliest_arrive_s), _finite(target.latest_arrive_s)],
            "advised_s": leg.advised_arrive_s,
            "actual_s": leg.arrived_s,
        },
        "level": leg.level,
        "sent": leg.sent,
        "advised": [(round(m - from_m), mps) for m, mps in leg.advised],
        "driven": [sample and (round(sample[0] - from_m), sample[1]) for sample in leg.driven],
        "way": np.column_stack([at_m - from_m, limits_mps, 1e3 * climb_m]).round(2).tolist(),
    }


def detail(advisor: AdvisoryCore, own: TrainSnapshot, legs: Iterable[LoggedLeg]) -> Json:
    """For the train that is chosen in a view."""
    advice = own.advice if own.decision else None
    return {
        "advice": advice and advice.model_dump(),
        "legs": [_leg(advisor, own.state.train_type, leg) for leg in legs],
    }
