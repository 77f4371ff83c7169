"""Why a train is advised as it is, in an operator's words."""

import math

import numpy as np

from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.decision import PriceTable
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.motion.drive import POWER_W
from ato_advisor.motion.phases import PULLING
from ato_advisor.planning.library import SHAPES

_NOTICEABLE_S = 1.5


def _sentence(parts: list[str]) -> str:
    text = "; ".join(parts)
    return text[0].upper() + text[1:]


def _standing(train: Train) -> str:
    return f"stalled between stations for {train.time_s - train.since_s:.0f} s; " * (train.state is State.STALLED)


def _timing(situation: Situation, movement: Movement) -> str:
    late_s = movement.arrive_s - situation.planned_s
    if situation.train.duty.number is None:
        return "no timetable, so on the usual run time"
    if situation.train.state is State.STALLED or (situation.train.at_platform and situation.hold_s == math.inf):
        return f"arrives at least {late_s:.0f} s late" if late_s >= _NOTICEABLE_S else "the arrival is not known"
    if late_s > situation.basis.line.live.late_s + 1:
        return f"recovering delay, arrives {late_s:.0f} s late"
    if abs(late_s) < _NOTICEABLE_S:
        return "arrives on time"
    return f"arrives {abs(late_s):.0f} s {'late' if late_s > 0 else 'early'}"


def _sharing(situation: Situation, movement: Movement, shape: int, table: PriceTable) -> list[str]:
    trace = movement.profile.trace
    extra_w = trace[POWER_W] - situation.basis.pricer.levels.idle_w
    pulled_j, fed_j = float(np.maximum(extra_w, 0).sum()), float(np.minimum(extra_w, 0).sum())
    parts = []
    if pulled_j > 1e6:
        paid = situation.energy_j(table, movement.start_s, trace, sign=1) / table.weight / pulled_j
        gently = "pull gently" if SHAPES[shape].traction_power < 1 else "pull"
        again = sum(stretch[0] == PULLING for stretch in movement.profile.stretches) > 1
        if paid < 0.85:
            parts.append(
                f"{gently}{' in stages' * again} while other trains brake, which covers {min(1 - paid, 1):.0%} of it"
            )
        elif SHAPES[shape].traction_power < 1:
            parts.append("pull gently to keep the peak and the losses down")
    if fed_j < -1e6:
        reused = min(situation.energy_j(table, movement.start_s, trace, sign=-1) / table.weight / fed_j, 1.0)
        if reused > 0.3:
            early = "brake early and gently" if SHAPES[shape].brake_power < 1 else "brake"
            parts.append(f"{early} while other trains draw power, which reuses {reused:.0%} of the braking energy")
    return parts


def explain(
    situation: Situation,
    movement: Movement,
    shape: int,
    table: PriceTable | None,
    held_s: float = 0.0,
    level: int | None = None,
) -> str:
    basis, train = situation.basis, situation.train
    parts = []
    if train.at_platform and situation.hold_s is not None:
        parts.append("held by the ATS")
    elif not train.at_platform and train.speed_mps == 0:
        parts.append(_standing(train) + "go on when the way is clear")
    elif held_s >= _NOTICEABLE_S:
        parts.append(f"hold {held_s:.0f} s")
    parts += [f"level {level}"] if level else []
    if situation.coordinating and situation.evening_s > 0 and movement.arrive_s > situation.planned_s + _NOTICEABLE_S:
        parts.append("even out the headways")
    stations = train.duty.trip.stations[train.stop + train.at_platform : train.target]
    parts += [f"run through {basis.line.stations[station].name}" for station in stations]
    for restriction in basis.model.conditions.restrictions:
        if basis.line.concerns(restriction, train.leg, train.position_m):
            parts.append(f"keep to the {restriction.speed_mps * KMH_PER_MPS:.0f} km/h restriction")
    sharing = _sharing(situation, movement, shape, table) if table and not basis.pricer.blind else []
    own = "least-energy run" if situation.habits.takes == "phases" else "the ATO's own run"
    return _sentence([*parts[:6], *(sharing or [own]), _timing(situation, movement)])


def explain_easing(situation: Situation, movement: Movement) -> str:
    train, ahead = situation.train, situation.leader or "the train"
    if not train.at_platform and train.speed_mps == 0:
        return _sentence([f"{_standing(train)}go on behind {ahead}", _timing(situation, movement)])
    return f"Ease off for {ahead} ahead, so as not to stop outside the platform; {_timing(situation, movement)}"
