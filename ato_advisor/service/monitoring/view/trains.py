"""What the live view says of one train."""

import math
from typing import Any

import numpy as np

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import DOUBTS
from ato_advisor.advisory.snapshot import TrainSnapshot
from ato_advisor.motion.drive import DISTANCE_M, POWER_W, SPEED_MPS
from ato_advisor.motion.phases import MODE_NAMES
from ato_advisor.motion.way import Way
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.timetable import track_of
from ato_advisor.service.monitoring.view.paths import DrawnPath, is_kept, path_of

LATE_S = 60.0
_SAMPLE_M = 25.0
_STALE_S, _STALE_REPORTS, _SURELY_STALE_S = 5.0, 2.5, 30.0

Json = dict[str, Any]


def _mode(own: TrainSnapshot) -> str:
    train, decision = own.state, own.decision
    if train.speed_mps == 0:
        return "standing"
    return MODE_NAMES[decision.trajectory.mode_at(train.distance_m)[0]] if decision else "unadvised"


def _advising(own: TrainSnapshot, kept: bool, now_s: float) -> tuple[bool, str]:
    """Whether it has advice in force; and why not, or what is unusual about it."""
    train, advice = own.state, own.advice
    valid = advice is not None and advice.valid_until_s > now_s
    if kept and valid and advice and advice.held:
        return True, "to stay"
    if not train.on_trip:
        return False, "its trip has ended" if train.state == states.TURNING else "it is on no trip"
    if train.doubt:
        return False, DOUBTS[train.doubt]
    if own.targets and not own.targets[0].advised:
        return False, "it has no target, or advice is switched off"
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


def summary(advisor: AdvisoryCore, drawing: Drawing, own: TrainSnapshot, now_s: float) -> Json:
    train, path, kept = own.state, path_of(advisor, own, now_s), is_kept(advisor, own)
    advised, note = _advising(own, kept, now_s)
    lateness_s, hold = _lateness_s(own, path), advisor.orders.holds.get(train.id)
    stale = now_s - train.time_s > min(max(_STALE_S, _STALE_REPORTS * train.step_s), _SURELY_STALE_S)
    problems = {  # the gravest first
        "untrusted": bool(train.doubt),
        "silent": stale and train.on_trip and not (train.state == states.APPROACHING and len(own.targets) == 1),
        "stalled": train.state == states.STALLED,
        "held": kept,
        "unadvised": train.on_trip and (train.at_platform or train.stop > 0) and not (advised or train.doubt),
        "other track": train.on_trip and train.track != track_of(train.sign),
        "late": lateness_s is not None and lateness_s >= LATE_S,
    }
    stands = train.at_platform or train.state == states.TURNING
    return {
        "id": train.id,
        "direction": train.declared.direction,
        "position_m": drawing.at_m(train.place_m),
        "train_type": advisor.line.train_types[train.train_type].id if advisor.line.train_types else None,
        "speed_mps": train.speed_mps,
        "mode": _mode(own),
        "power_kw": _power_kw(path, now_s) if train.speed_mps else 0,
        "stale": stale,
        "planned": [(time_s, round(drawing.at_m(train.route.place_m(at_m)))) for time_s, at_m in path.points],
        "track": train.track,
        "state": states.STATE_NAMES[train.state],
        "problems": [name for name, present in problems.items() if present],
        "trip_id": own.targets[0].trip_id if own.targets else None,
        "station": advisor.line.stations[own.station].id if stands else None,
        "next_station": advisor.line.stations[own.targets[0].leg[1]].id if own.targets else None,
        "lateness_s": lateness_s,
        "hold": hold and {"until_s": hold.until_s},
        "advised": advised,
        "advice_note": note,
    }


def sampled_way(way: Way, sign: int, from_m: float, to_m: float) -> Json:
    """Between two distances."""
    at_m = np.arange(from_m, to_m + _SAMPLE_M, _SAMPLE_M)
    climb_m = np.interp(at_m + 1, way.knots_m, way.climb_m) - np.interp(at_m, way.knots_m, way.climb_m)
    return {
        "position_m": (sign * at_m).round(1).tolist(),
        "limit_mps": way.limit_mps[np.searchsorted(way.limit_from_m, at_m, side="right") - 1].round(2).tolist(),
        "permille": (1e3 * climb_m).round(1).tolist(),
    }


def _leg(advisor: AdvisoryCore, drawing: Drawing, own: TrainSnapshot) -> Json:
    """The track that it is on, by position along its route; and how places on the drawing become those."""
    train, sign, at_m = own.state, own.state.sign, own.state.distance_m
    stops = own.targets[0].leg[own.targets[0].is_shunt :] if own.targets else ()
    ends_m = [at_m, *(advisor.line.stop_m(stop, sign) for stop in stops)] if stops else [at_m - 250, at_m + 250]
    from_m, to_m = min(ends_m) - _SAMPLE_M, max(ends_m) + _SAMPLE_M
    way = advisor.model.of(train.train_type).way(train.route, sign, train.track)
    low_m, high_m = sorted((sign * from_m, sign * to_m))
    pieces = ((max(a_m, low_m), min(b_m, high_m), shift_m) for a_m, b_m, shift_m in train.route.pieces)
    drawn = [(drawing.at_m(a_m - s), drawing.at_m(b_m - s), a_m) for a_m, b_m, s in pieces if a_m < b_m]
    return sampled_way(way, sign, from_m, to_m) | {"pieces": drawn}


def detail(advisor: AdvisoryCore, drawing: Drawing, own: TrainSnapshot) -> Json:
    train, decision = own.state, own.decision
    advice = own.advice if decision else None
    trace = decision.trajectory.trace[:, ::2] if decision else np.zeros((3, 0))
    return {
        "leg": _leg(advisor, drawing, own),
        "advice": advice and advice.model_dump(),
        "position_m": (train.sign * trace[DISTANCE_M]).round().tolist(),
        "speed_mps": trace[SPEED_MPS].round(2).tolist(),
    }
