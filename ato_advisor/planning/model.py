"""A line under the conditions of the moment, ready for the motion and power kernels."""

from dataclasses import dataclass
from typing import NamedTuple

from ato_advisor.motion.dynamics import FULL, Shape, dynamics
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import Course, credit_of
from ato_advisor.motion.way import build_way
from ato_advisor.power.network import build_network
from ato_advisor.railway.line import Line, Restriction
from ato_advisor.railway.timetable import DOWN, UP, Leg, sign_of

# Allowances for a real train, whose force builds up over a second or so and whose ATO needs brake in hand.
START_LAG_S = 0.8
PLANNED_BRAKE_RATE = 0.96
# The share of braking energy that a profile counts on being reused, as on a usual day without coordination.
USUAL_REUSE = 0.6


class Fit(NamedTuple):
    """How a train, or the fleet, differs from the line file."""

    mass: float = 1.0
    resistance: float = 1.0


@dataclass(frozen=True)
class Conditions:
    restrictions: tuple[Restriction, ...] = ()
    in_service: tuple[tuple[str, bool], ...] = ()  # substations that were switched
    fleet: Fit = Fit()  # noqa: RUF009 (a tuple)


class Model:
    def __init__(self, line: Line, conditions: Conditions | None = None) -> None:
        self.line = line
        self.conditions = conditions or Conditions()
        self.ways = {sign: build_way(line.track, line.train, sign, self.conditions.restrictions) for sign in (UP, DOWN)}
        self.supply = line.supply.switched(dict(self.conditions.in_service))
        self.network = build_network(self.supply)

    def course(self, leg: Leg, fit: Fit | None = None, start: tuple[float, float] | None = None) -> Course:
        """A leg from rest, or the rest of it from `start`, a distance and a speed."""
        line, sign, fit = self.line, sign_of(leg), fit or self.conditions.fleet
        start_m, start_mps = start or (line.stop_m(leg[0], sign), 0.0)
        train = dynamics(line.train, line.mass_kg(leg) * fit.mass, FULL, fit.resistance)
        return Course(train, self.ways[sign], sign, start_m, line.stop_m(leg[1], sign), start_mps)

    def profiler(self, course: Course, shape: Shape = FULL) -> Profiler:
        soft = dynamics(self.line.train, None, shape)
        shaped = course.train._replace(force_n=soft.force_n, decel_mps2=soft.decel_mps2 * PLANNED_BRAKE_RATE)
        credit = USUAL_REUSE * credit_of(shaped, "net")
        return Profiler(course, shaped, credit, START_LAG_S if course.start_mps == 0 else 0.0)
