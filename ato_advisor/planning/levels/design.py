"""Chooses the few profiles of each leg that give the day its least energy, for one way of running it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.ato_models import runs_without_advice
from ato_advisor.planning.levels.advised import levels_with_advice
from ato_advisor.planning.levels.candidates import candidates_of
from ato_advisor.planning.levels.unadvised import levels_without_advice
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg

DesignMode = Literal["unadvised", "solo", "coordinated"]


@dataclass(frozen=True)
class Designed:
    level: Level
    profile: Trajectory


def design_levels(
    line: Line, count: int, peaks: PeakSettings, mode: DesignMode = "coordinated"
) -> dict[Leg, list[Designed]]:
    """From level 1, which is the fastest run. A leg that no trip runs gets levels spread over its run times."""
    trips = tuple(replace(trip, train_type=0) for trip in line.trips)  # one table serves every type of train
    line = replace(line, trips=trips, train_types=())
    model = Model(line.taking("levels"))
    offer = candidates_of(model, count)
    chosen = {
        leg: np.unique(np.linspace(0, (each.table.runs.shape == 0).sum() - 1, count).astype(int)).tolist()
        for leg, each in offer.items()
    }
    if mode == "unadvised":
        chosen |= levels_without_advice(model, offer, count, runs_without_advice(Model(line)))
    else:
        chosen |= levels_with_advice(model, offer, count, peaks, blind=mode == "solo")
    return {
        leg: [
            Designed(Level(round(offer[leg].runs[r].time_s, 1), offer[leg].presets[r]), offer[leg].runs[r])
            for r in rows
        ]
        for leg, rows in chosen.items()
    }
