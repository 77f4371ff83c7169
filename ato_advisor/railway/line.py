"""A line: its stations, track, train, supply and service."""

import math
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain, pairwise

from ato_advisor.railway.ato import Ato
from ato_advisor.railway.supply import Supply
from ato_advisor.railway.timetable import DOWN, UP, Leg, ServiceDay, Timetable, Trip, sign_of
from ato_advisor.railway.train import Train
from protocols.messages import Takes

# (from_m, value) by rising position. Each holds until the next; the first and last extend outwards.
Steps = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Station:
    id: str
    name: str
    position_m: float
    dwell_s: float
    min_dwell_s: float | None = None
    lat: float | None = None
    lon: float | None = None
    position_down_m: float | None = None

    def mark_m(self, sign: int) -> float:
        """The position at which the front of a train stops."""
        return self.position_m if sign == UP or self.position_down_m is None else self.position_down_m


@dataclass(frozen=True)
class Section:
    """A piece of track as CBTC names it. An offset runs from `from_m` towards `to_m`."""

    id: str
    from_m: float
    to_m: float


@dataclass(frozen=True)
class Tunnel:
    from_m: float
    to_m: float
    drag_factor: float  # multiplies the aerodynamic term of the running resistance


# Curve resistance is a / (R - b) of the weight: a and b in metres from a radius of 300 m up, and below that.
CurveLaw = tuple[tuple[float, float], tuple[float, float]]
ROECKL: CurveLaw = ((0.65, 55.0), (0.5, 30.0))


@dataclass(frozen=True)
class Track:
    limits_mps: Steps = ()
    gradients: Steps = ()  # rise per metre, going up
    curvatures_per_m: Steps = ()
    tunnels: tuple[Tunnel, ...] = ()
    curve_law: CurveLaw = ROECKL


@dataclass(frozen=True)
class Restriction:
    """A temporary speed limit. `sign` 0 means both directions."""

    from_m: float
    to_m: float
    speed_mps: float
    sign: int = 0


@dataclass(frozen=True)
class LiveTolerances:
    hold_s: float
    early_s: float
    late_s: float


@dataclass(frozen=True)
class TimetableTolerances:
    run_s: float
    dwell_s: float
    headway_s: float
    shift_s: float


@dataclass(frozen=True)
class Allowance:
    """What advice may cost passengers against eco driving, as a mean over all legs."""

    late_s: float = 3.0
    run_s: float = 1.0


@dataclass(frozen=True)
class Line:
    """A line file once it is read and checked, in SI units."""

    id: str
    name: str
    timezone: str
    stations: tuple[Station, ...]
    track: Track
    train: Train
    supply: Supply
    load_kg: dict[Leg, float]  # these two hold every leg between neighbouring stations
    run_s: dict[Leg, float]
    trips: Timetable  # as published, by first departure
    min_headway_s: float
    min_turnaround_s: float
    live: LiveTolerances
    timetable: TimetableTolerances
    assumed: tuple[str, ...] = ()  # the inputs that the file marks as assumed
    remarks: str = ""  # what the file says of its sources
    sections: tuple[Section, ...] = ()
    ato: Ato = Ato()  # noqa: RUF009 (frozen)
    days: tuple[ServiceDay, ...] = ()  # those with other trips
    allowance: Allowance = Allowance()

    @property
    def timetables(self) -> dict[str, Timetable]:
        """By kind of day. That of the days which no other claims has no name."""
        return {"": self.trips} | {day.id: day.trips for day in self.days}

    @property
    def busiest_day(self) -> str:
        return max(self.timetables.items(), key=lambda item: len(item[1]))[0]

    def day_on(self, on: date) -> str:
        """A date beats a weekday."""
        by_date = (day.id for day in self.days if on.isoformat() in day.dates)
        return next(chain(by_date, (day.id for day in self.days if on.weekday() in day.weekdays)), "")

    def of_day(self, day: str) -> "Line":
        """As if every day were of that kind."""
        return replace(self, trips=self.timetables[day], days=()) if self.days else self

    def taking(self, takes: Takes) -> "Line":
        return replace(self, ato=replace(self.ato, takes=takes))

    def marks_m(self, leg: Leg) -> tuple[float, float]:
        """The positions of a leg's two stopping marks."""
        sign = sign_of(leg)
        return self.stations[leg[0]].mark_m(sign), self.stations[leg[1]].mark_m(sign)

    def stop_m(self, station: int, sign: int) -> float:
        """A stopping mark as a distance, which rises in the direction of travel."""
        return sign * self.stations[station].mark_m(sign)

    def ends_m(self) -> tuple[float, float]:
        """The lowest and the highest stopping mark."""
        first, last = self.stations[0], self.stations[-1]
        return min(first.mark_m(UP), first.mark_m(DOWN)), max(last.mark_m(UP), last.mark_m(DOWN))

    def station_index(self, station_id: str) -> int | None:
        return next((i for i, station in enumerate(self.stations) if station.id == station_id), None)

    def leg_name(self, leg: Leg) -> str:
        return f"{self.stations[leg[0]].id}–{self.stations[leg[1]].id}"

    def speed_zones(self) -> list[Restriction]:
        """The line's own limits, each with its two ends."""
        limits = self.track.limits_mps
        edges_m = [-math.inf, *(start_m for start_m, _ in limits[1:]), math.inf]
        return [Restriction(edges_m[i], edges_m[i + 1], limit_mps) for i, (_, limit_mps) in enumerate(limits)]

    def concerns(self, restriction: Restriction, sign: int, from_m: float, to_m: float) -> bool:
        """Whether any part of a train is in a restriction while its front runs between two positions."""
        low_m, high_m = sorted((from_m - sign * self.train.length_m, to_m))
        return restriction.sign in (0, sign) and low_m < restriction.to_m and restriction.from_m < high_m

    def mass_kg(self, leg: Leg) -> float:
        """With passengers. A leg that runs through stations keeps the load it left with."""
        return self.train.mass_kg + self.load_kg.get((leg[0], leg[0] + sign_of(leg)), 0.0)


def neighbour_legs(station_count: int) -> list[Leg]:
    """Every leg between neighbouring stations in running order, up and then down."""
    up = [(i, i + 1) for i in range(station_count - 1)]
    return up + [(j, i) for i, j in reversed(up)]


def default_trip(line: Line, trip_id: str, first: int, last: int, departure_s: float, block: str | None = None) -> Trip:
    """A trip that calls everywhere, on the line's run times and dwells."""
    sign = UP if last > first else DOWN
    stations = tuple(range(first, last + sign, sign))
    arrivals, departures = [departure_s - line.stations[first].dwell_s], [departure_s]
    for leg in pairwise(stations):
        arrivals.append(departures[-1] + line.run_s[leg])
        departures.append(arrivals[-1] + (0 if leg[1] == last else line.stations[leg[1]].dwell_s))
    return Trip(trip_id, stations, tuple(arrivals), tuple(departures), block)
