"""Checks advice against the limits, the stopping mark and the train ahead, from the line file's own tables."""

from collections.abc import Iterable

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats, kernel
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.track import Restriction, restrictions_along
from protocols import Advice

_OVER_SPEED_MPS = 0.05  # rounding, and no more
_OVER_BRAKE = 1.06
_AT_PLATFORM_M = 0.05
_SEPARATION_M = 20.0
_ROLLING_MPS = 0.5


@kernel
def _first_over_speed(
    zones: Floats, length_m: float, top_mps: float, decel_mps2: float, distance_m: Floats, speed_mps: Floats
) -> int:
    """A train that is too fast already is within bounds while it brakes, allowing it two seconds to begin."""
    for i in range(len(distance_m)):
        limit_mps = top_mps
        for zone in range(len(zones)):
            if zones[zone, 0] < distance_m[i] - 0.02 and distance_m[i] - length_m + 0.02 < zones[zone, 1]:
                limit_mps = min(limit_mps, zones[zone, 2])
        braked_m = max(distance_m[i] - distance_m[0] - 2.0 * speed_mps[0], 0.0)
        if (
            speed_mps[i]
            > max(limit_mps, np.sqrt(max(speed_mps[0] ** 2 - decel_mps2 * braked_m, 0.0))) + _OVER_SPEED_MPS
        ):
            return i
    return -1


class Limits:
    """For the line's train, going one way along one track of a route."""

    def __init__(self, line: Line, restrictions: Iterable[Restriction], route: Route, sign: int, track: int) -> None:
        self._line, self._sign, rails = line, sign, line.rails(route, track)
        self._stations = [line.stations[i] for i in line.stops.on(route, sign)]
        zones = (z for z in (*rails.speed_zones(), *restrictions_along(route, restrictions)) if z.sign in (0, sign))
        self._zones = np.array([(*sorted((sign * z.from_m, sign * z.to_m)), z.speed_mps) for z in zones]).reshape(-1, 3)
        self._dead_m = [sorted((sign * from_m, sign * to_m)) for from_m, to_m in rails.dead_m]

    def objection(self, advice: Advice, run: tuple[Floats, Floats], rear_m: Floats | None) -> str | None:
        """`run` holds distance and speed for each second ahead, and `rear_m` the rear of the train in front."""
        if advice.valid_until_s <= advice.issued_s:
            return "it has expired"
        sign, named = self._sign, (station for station in self._stations if station.id == advice.next_station)
        station = min(named, key=lambda each: abs(sign * each.mark_m(sign) - run[0][-1]), default=None)
        if station is None:
            return "it leads to no platform on the train's way"
        shift_m = station.mark_m(sign) - station.chainage_m(sign)
        ends_m = np.array([run[0][0], *(sign * (phase.until_m + shift_m) for phase in advice.phases)])
        ends_mps = np.array([run[1][0], *(phase.speed_mps for phase in advice.phases)])
        return (
            self._stop(advice, sign * station.mark_m(sign), ends_m, ends_mps)
            or self.over_speed(ends_m, ends_mps)
            or self.over_speed(*run)
            or self._separation(*run, rear_m)
            or self._stranding(*run)
        )

    def _stranding(self, distance_m: Floats, speed_mps: Floats) -> str | None:
        slow = (speed_mps[(distance_m > from_m) & (distance_m < to_m)] < _ROLLING_MPS for from_m, to_m in self._dead_m)
        return "it would stop in a dead section" if any(each.any() for each in slow) else None

    def _stop(self, advice: Advice, mark_m: float, ends_m: Floats, ends_mps: Floats) -> str | None:
        if abs(ends_m[-1] - mark_m) > _AT_PLATFORM_M or ends_mps[-1] != 0:
            return "it does not end at rest at the platform"
        lengths_m = ends_m[1:] - ends_m[:-1]
        if (lengths_m <= 0).any():
            return "its phases are out of order"
        braking = [phase.mode == "brake" for phase in advice.phases]  # a steep climb may slow a train faster
        lost = braking * (ends_mps[:-1] ** 2 - ends_mps[1:] ** 2) / 2
        if (lost > _OVER_BRAKE * self._line.train.service_decel_mps2 * lengths_m + 0.3).any():
            return "it needs more than service braking"
        return None

    def over_speed(self, distance_m: Floats, speed_mps: Floats) -> str | None:
        train, sign = self._line.train, self._sign
        i = _first_over_speed(
            self._zones, train.length_m, train.max_speed_mps, train.service_decel_mps2, distance_m, speed_mps
        )
        return (
            None
            if i < 0
            else f"it reaches {speed_mps[i] * KMH_PER_MPS:.1f} km/h at {sign * distance_m[i]:.0f} m, over the limit"
        )

    def _separation(self, distance_m: Floats, speed_mps: Floats, rear_m: Floats | None) -> str | None:
        if rear_m is None:
            return None
        stop_m = (distance_m + speed_mps**2 / (2 * self._line.train.service_decel_mps2))[: len(rear_m)]
        committed_m = stop_m[0] + speed_mps[0] * (3.0 + 0.15 * speed_mps[0] / self._line.train.service_decel_mps2) + 1.0
        too_near = (stop_m > committed_m) & (stop_m + _SEPARATION_M > rear_m[: len(stop_m)])
        return "it runs too close to the train ahead" if too_near.any() else None
