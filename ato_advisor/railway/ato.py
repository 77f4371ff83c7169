"""The kind of advice that a line's ATO accepts, and the run levels that it holds."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ato_advisor.railway.timetable import Leg
from protocols.messages import Takes

Drives = Literal["coast", "cruise"]


class Preset(NamedTuple):
    """A speed profile as an ATO holds it.

    The train's own limits also apply, and it brakes for speed limits at the service rate.
    """

    top_mps: float = math.inf  # the train motors up to this speed
    resume_mps: float = math.inf  # it motors again at this speed; if that is top_mps or more, it holds its speed
    coast_after_m: float = math.inf  # from the stopping mark that it left
    accel_mps2: float = math.inf
    traction_w: float = math.inf  # at the wheel
    brake_mps2: float = math.inf  # this and brake_w apply to the station stop
    brake_w: float = math.inf
    effort: float = 1.0  # the share of its tractive force that it uses


class Level(NamedTuple):
    run_s: float
    preset: Preset | None = None  # None if it is not known how the ATO achieves that time


@dataclass(frozen=True)
class Ato:
    takes: Takes = "phases"
    drives: Drives = "coast"
    levels: tuple[tuple[Leg, tuple[Level, ...]], ...] = ()  # from level 1, the fastest
    levels_pct: tuple[float, ...] = (102.0, 107.0, 111.0, 117.0, 123.0)  # for the legs that `levels` leaves out

    def levels_of(self, leg: Leg, minimum_s: float) -> tuple[Level, ...]:
        return dict(self.levels).get(leg) or tuple(Level(minimum_s * pct / 100) for pct in self.levels_pct)
