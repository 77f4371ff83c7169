"""A track's speed limits, gradients, curves and tunnels, by place or by position along a route."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ato_advisor.railway.layout import Route

# (from_m, value) in rising order. Each holds until the next; the first and last extend outwards.
Steps = tuple[tuple[float, float], ...]

# Curve resistance is a / (R - b) of the weight: a and b in metres from a radius of 300 m up, and below that.
CurveLaw = tuple[tuple[float, float], tuple[float, float]]
ROECKL: CurveLaw = ((0.65, 55.0), (0.5, 30.0))


@dataclass(frozen=True)
class Tunnel:
    from_m: float
    to_m: float
    drag_factor: float  # multiplies the aerodynamic term of the running resistance


@dataclass(frozen=True)
class Restriction:
    """A speed limit over a stretch. `sign` 0 means both directions."""

    from_m: float
    to_m: float
    speed_mps: float
    sign: int = 0


def restrictions_along(route: Route, restrictions: Iterable[Restriction]) -> list[Restriction]:
    return [replace(r, from_m=a_m, to_m=b_m) for r in restrictions for a_m, b_m, _ in route.over(r.from_m, r.to_m)]


def _spans(steps: Steps) -> list[tuple[float, float, float]]:
    edges_m = [-math.inf, *(start_m for start_m, _ in steps[1:]), math.inf]
    return [(edges_m[i], edges_m[i + 1], value) for i, (_, value) in enumerate(steps)]


def _steps_along(route: Route, steps: Steps) -> Steps:
    found = sorted((each.from_m, value) for a_m, b_m, value in _spans(steps) for each in route.over(a_m, b_m))
    found = [step for i, step in enumerate(found) if i == 0 or step[1] != found[i - 1][1]]
    return ((found[1][0] - 1 if found[1:] else 0.0, found[0][1]), *found[1:]) if found else ()


@dataclass(frozen=True)
class Track:
    limits_mps: Steps = ()
    gradients: Steps = ()  # rise per metre, going up
    curvatures_per_m: Steps = ()
    tunnels: tuple[Tunnel, ...] = ()
    curve_law: CurveLaw = ROECKL
    dead_m: tuple[tuple[float, float], ...] = ()  # along a route: where the supply has no power for a train

    def speed_zones(self) -> list[Restriction]:
        """Returns the speed limits, each with its two ends."""
        return [Restriction(*span) for span in _spans(self.limits_mps)]

    def along(self, route: Route) -> "Track":
        steps = (_steps_along(route, each) for each in (self.limits_mps, self.gradients, self.curvatures_per_m))
        tunnels = (
            Tunnel(a_m, b_m, t.drag_factor) for t in self.tunnels for a_m, b_m, _ in route.over(t.from_m, t.to_m)
        )
        return Track(next(steps), next(steps), next(steps), tuple(tunnels), self.curve_law)
