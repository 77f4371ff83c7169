"""The kind of advice that each vehicle's ATO accepts, and the run levels that it holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of, track_of
from protocols.messages import Takes
from sim_harness.plant import ato
from sim_harness.plant import onboard as ob
from sim_harness.plant.ground import Ground, Vehicle

AtoKind = Literal["coast", "band", "cruise"]

_GOLDEN = 0.6180339887  # its multiples spread a share evenly, and a larger share includes a smaller one


@dataclass(frozen=True)
class Outfit:
    kind: AtoKind | None = None  # by default, what the line file says that its ATO drives
    others: tuple[tuple[Takes, float], ...] = ()  # shares of the fleet that take something else than the line's
    tells: bool = True  # a vehicle says in its reports what it takes; otherwise the line file has to be right
    levels: Mapping[Leg, Sequence[Level]] = field(default_factory=dict)
    other_levels: Sequence[Mapping[Leg, Sequence[Level]]] = ()  # of each further type of train

    def takes_by_vehicle(self, line: Line, names: Sequence[str]) -> dict[str, Takes]:
        """Returns the kind of advice that each vehicle takes. `names` are in the order in which they enter service."""
        ranked = [name for _, name in sorted((i * _GOLDEN % 1, name) for i, name in enumerate(names, 1))]
        takes, used = dict.fromkeys(names, line.ato.takes), 0.0
        for other, share in self.others:
            takes |= dict.fromkeys(ranked[round(used * len(names)) : round((used + share) * len(names))], other)
            used += share
        return takes


class LevelTable:
    """Each level's setting, as the ATO's supplier worked it out."""

    def __init__(self, line: Line, outfit: Outfit, train_type: int, ground: Ground, vehicle: Vehicle) -> None:
        self.kind = 1.0 + ato.KINDS.index(outfit.kind or line.ato.drives)
        self._levels = outfit.other_levels[train_type - 1] if train_type else outfit.levels
        self._line, self._world = line.fleet[train_type], (ground, vehicle)
        self._settings: dict[tuple[Leg, int], Floats] = {}

    def runs_s(self, leg: Leg) -> list[float]:
        """Returns the run time of each level, from level 1, the fastest."""
        return [level.run_s for level in self._levels[leg]]

    def setting(self, leg: Leg, level: int) -> Floats | None:
        """Returns a level's values for the columns SETTING, or None if the ATO does not hold that level."""
        if level > len(self._levels[leg]):
            return None
        if (leg, level) not in self._settings:
            self._settings[leg, level] = self._worked_out(leg, self._levels[leg][level - 1])
        return self._settings[leg, level]

    def _worked_out(self, leg: Leg, level: Level) -> Floats:
        line, sign, train = self._line, sign_of(leg), np.zeros(ob.COLUMNS)
        if preset := level.preset:
            brake_mps2 = min(preset.brake_mps2, line.train.service_decel_mps2)
            coast_m = line.stop_m(leg[0], sign) + preset.coast_after_m
            rates = preset.accel_mps2, preset.traction_w, brake_mps2, preset.brake_w
            return np.array([preset.top_mps, preset.resume_mps, coast_m, *rates])
        way = 2 * line.stops.route(leg).number + track_of(sign)
        train[[ob.WAY, ob.MASS_KG, ob.RESISTANCE_RATIO]] = way, line.mass_kg(leg), 1.0
        train[[ob.DISTANCE_M, ob.STOP_M]] = [line.stop_m(station, sign) for station in leg]
        ato.plan_for_time(*self._world, train, self.kind, level.run_s)
        return train[ob.SETTING]
