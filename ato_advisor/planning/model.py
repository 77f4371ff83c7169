"""A line under the conditions of the moment, ready for the motion and power kernels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.dynamics import FULL, Shape, dynamics, force_table
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import Course, credit_of
from ato_advisor.motion.way import Way, build_way
from ato_advisor.power.network import Network, build_network
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of, track_of
from ato_advisor.railway.track import Restriction, restrictions_along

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
    extra_auxiliary_w: float = 0.0  # of each train, over the line file's


class Model:
    """For the usual type of train; `of` gives another's."""

    def __init__(self, line: Line, conditions: Conditions | None = None, train_type: int = 0) -> None:
        self.line = line
        self.conditions = conditions or Conditions()
        self.train_type = train_type
        self.train = replace(line.train, auxiliary_w=line.train.auxiliary_w + self.conditions.extra_auxiliary_w)
        self._forces_n: dict[Shape, Floats] = {}
        self.supply = line.supply.switched(dict(self.conditions.in_service))
        self._ways: dict[tuple[int, int, int], Way] = {}
        self._others = tuple(Model(own, conditions, i) for i, own in enumerate(line.fleet) if i)

    @property
    def fleet(self) -> tuple["Model", ...]:
        return self, *self._others

    def of(self, train_type: int) -> "Model":
        return self.fleet[train_type]

    @cached_property
    def network(self) -> Network:
        return build_network(self.supply)

    def way(self, route: Route, sign: int, track: int) -> Way:
        if (key := (route.number, sign, track)) not in self._ways:
            restrictions = restrictions_along(route, self.conditions.restrictions)
            self._ways[key] = build_way(self.line.rails(route, track), self.line.train, sign, restrictions)
        return self._ways[key]

    def course(
        self, leg: Leg, fit: Fit | None = None, start: tuple[float, float] | None = None, way: Way | None = None
    ) -> Course:
        """A leg from rest, or the rest of it from `start`, a distance and a speed. By default, on its usual way."""
        line, sign, fit = self.line, sign_of(leg), fit or self.conditions.fleet
        start_m, start_mps = start or (line.stop_m(leg[0], sign), 0.0)
        train = dynamics(self.train, line.mass_kg(leg) * fit.mass, FULL, fit.resistance, self._force_n(FULL))
        way = way or self.way(line.stops.route(leg), sign, track_of(sign))
        return Course(train, way, sign, start_m, line.stop_m(leg[1], sign), start_mps)

    def _force_n(self, shape: Shape) -> Floats:
        if shape not in self._forces_n:
            self._forces_n[shape] = force_table(self.line.train, shape)
        return self._forces_n[shape]

    def profiler(self, course: Course, shape: Shape = FULL, motoring: bool = False) -> Profiler:
        decel_mps2 = course.train.decel_mps2 * shape.brake_rate * PLANNED_BRAKE_RATE
        shaped = course.train._replace(force_n=self._force_n(shape), decel_mps2=decel_mps2)
        credit, delay_s = USUAL_REUSE * credit_of(shaped, "net"), START_LAG_S if course.start_mps == 0 else 0.0
        return Profiler(course, shaped, credit, delay_s, motoring=motoring)
