"""Why a train is advised as it is, in an operator's words."""

import math

import numpy as np

from ato_advisor.advisory.decide.cost import Cost
from ato_advisor.advisory.decide.situation import Situation
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.motion.drive import POWER_W
from ato_advisor.motion.phases import MOTORING
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.ato_models import Instruction
from ato_advisor.planning.library import SHAPES

_NOTICEABLE_S, _NOTICEABLE_J = 1.5, 1e6


def _sentence(parts: list[str]) -> str:
    text = "; ".join(parts)
    return text[0].upper() + text[1:]


def _standing(train: TrainState) -> str:
    return f"stalled between stations for {train.time_s - train.since_s:.0f} s; " * (train.state == states.STALLED)


def _timing(situation: Situation, run: Trajectory, eased: bool = False) -> str:
    train, target = situation.train, situation.target
    late_s = run.arrive_s - target.arrive_s
    if target.source == "usual":
        return "no timetable, so on the usual run time"
    if train.state == states.STALLED or (train.at_platform and target.held_until_s == math.inf):
        return f"arrives at least {late_s:.0f} s late" if late_s >= _NOTICEABLE_S else "the arrival is not known"
    leave_s = run.start_s - situation.start_lag_s if eased else situation.due_s
    leaves_late = train.at_platform and leave_s > target.latest_depart_s + 1 and not situation.has_come_due
    if target.source == "ats" and (
        leaves_late or not target.earliest_arrive_s - 0.5 < run.arrive_s < target.latest_arrive_s + 0.5
    ):
        return f"the ATS's window cannot be met, arrives {abs(late_s):.0f} s {'late' if late_s > 0 else 'early'}"
    if run.arrive_s > target.latest_arrive_s + 1:
        return f"recovering delay, arrives {late_s:.0f} s late"
    if abs(late_s) < _NOTICEABLE_S:
        return "arrives on time"
    return f"arrives {abs(late_s):.0f} s {'late' if late_s > 0 else 'early'}"


def _sharing(chosen: Instruction, cost: Cost) -> list[str]:
    run, shape, parts = chosen.trajectory, SHAPES[chosen.shape], []
    extra_w = run.trace[POWER_W] - run.run.train.auxiliary_w
    drawn_j = float(np.maximum(extra_w, 0).sum())
    regenerated_j = float(extra_w.sum()) - drawn_j
    if drawn_j > _NOTICEABLE_J:
        paid = cost.energy_j(run, sign=1) / cost.table.weight / drawn_j
        how = " gently" * (shape.traction_power < 1) + " in stages" * (
            sum(each.mode == MOTORING for each in run.spells) > 1
        )
        if paid < 0.85:
            parts.append(f"accelerate{how} while other trains brake, which covers {min(1 - paid, 1):.0%} of it")
        elif shape.traction_power < 1:
            parts.append("accelerate gently to keep the peak and the losses down")
    if (
        regenerated_j < -_NOTICEABLE_J
        and (reused := min(cost.energy_j(run, sign=-1) / cost.table.weight / regenerated_j, 1.0)) > 0.3
    ):
        how = " early and gently" * (shape.brake_power < 1)
        parts.append(f"brake{how} while other trains draw power, which reuses {reused:.0%} of the braking energy")
    return parts


def explain(situation: Situation, chosen: Instruction, cost: Cost | None = None, hold_s: float = 0.0) -> str:
    context, train, target, run = situation.context, situation.train, situation.target, chosen.trajectory
    line, parts = context.line, []
    if train.at_platform and target.held_until_s is not None:
        parts.append("held by the ATS")
    elif not train.at_platform and train.speed_mps == 0:
        parts.append(_standing(train) + "go on when the way is clear")
    elif hold_s >= _NOTICEABLE_S:
        parts.append(f"hold {hold_s:.0f} s")
    parts += [f"level {chosen.level}"] if chosen.level else []
    if cost and target.headway_offset_s > 0 and run.arrive_s > target.arrive_s + _NOTICEABLE_S:
        parts.append("even out the headways")
    ahead = (station for station in target.passes if line.stop_m(station, train.sign) > train.distance_m)
    parts += [f"run through {line.stations[station].name}" for station in ahead]
    for restriction in context.conditions.restrictions:
        if line.concerns(restriction, target.leg, train.position_m):
            parts.append(f"keep to the {restriction.speed_mps * KMH_PER_MPS:.0f} km/h restriction")
    sharing = _sharing(chosen, cost) if cost and cost.table.stride_s else []
    own = "least-energy run" if situation.estimate.ato.revisable else "the ATO's own run"
    return _sentence([*parts[:6], *(sharing or [own]), _timing(situation, run)])


def explain_easing(situation: Situation, run: Trajectory) -> str:
    train, ahead = situation.train, situation.clearance.leader if situation.clearance else "the train"
    if not train.at_platform and train.speed_mps == 0:
        return _sentence([f"{_standing(train)}go on behind {ahead}", _timing(situation, run)])
    return f"Ease off for {ahead} ahead, so as not to stop outside the platform; {_timing(situation, run, eased=True)}"
