"""A line: its stations, track, train, supply and service."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from itertools import chain, pairwise
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.ato import Ato
from ato_advisor.railway.feeding import Feeding
from ato_advisor.railway.layout import BRANCH_M, FOULING_M, Layout, Route, branch_of
from ato_advisor.railway.peak_hours import borne, traffic_kg
from ato_advisor.railway.stations import Station, Stops
from ato_advisor.railway.supply import Supply
from ato_advisor.railway.tariff import USUAL_DEMAND_S, Tariff
from ato_advisor.railway.timetable import DOWN, UP, Leg, ServiceDay, Timetable, Trip, sign_of
from ato_advisor.railway.track import Restriction, Track
from ato_advisor.railway.train import Train, TrainType
from protocols.messages import RegulatedBy, Takes


@dataclass(frozen=True)
class Section:
    """A piece of track as CBTC names it. An offset runs from the place `from_m` towards `to_m`."""

    id: str
    from_m: float
    to_m: float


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
class Regulation:
    """How trains without an ATS target are regulated, until the ATS orders otherwise."""

    by: RegulatedBy | None = None  # by default the timetable, or headway on a line without trips
    shift_s: float | None = None
    headway_s: float | None = None


@dataclass(frozen=True)
class Allowance:
    """The delay that advice may add for passengers, against eco driving and as a mean over all legs."""

    late_s: float = 3.0
    run_s: float = 1.0


@dataclass(frozen=True)
class Season:
    """Months in which heating or cooling changes the trains' auxiliary load."""

    id: str
    months: tuple[int, ...]
    auxiliary_w: float  # of the usual type of train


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
    load_kg: dict[Leg, float]  # these two hold every leg between neighbouring stops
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
    days: tuple[ServiceDay, ...] = ()  # the kinds of day that have other trips
    allowance: Allowance = Allowance()
    layout: Layout = Layout()  # noqa: RUF009 (frozen)
    track_down: Track | None = None  # track 1, where it differs
    train_types: tuple[TrainType, ...] = ()  # if there are several; the first is `train`
    tariff: Tariff | None = None
    seasons: tuple[Season, ...] = ()
    regulation: Regulation = Regulation()
    gtfs_clock: bool = False  # trips' times count from noon less 12 hours, whatever the local clock then shows
    # If the file's chainage falls going up, this is the chainage of position 0. It affects only how input is read.
    falls_from_m: float | None = field(default=None, compare=False)

    @cached_property
    def stops(self) -> Stops:
        return Stops(self.stations, self.layout)

    @cached_property
    def feeding(self) -> Feeding:
        return Feeding(self.supply, self.layout)

    @property
    def fleet(self) -> tuple["Line", ...]:
        """The line once for each type of train, as if it had no other type."""
        return self, *self._for_other_types

    @cached_property
    def _for_other_types(self) -> tuple["Line", ...]:
        return tuple(
            replace(self, train=train, load_kg={leg: share * kg for leg, kg in self.load_kg.items()}, train_types=())
            for _, train, share in self.train_types[1:]
        )

    @cached_property
    def longest_m(self) -> float:
        return max(each.train.length_m for each in self.fleet)

    @property
    def demand_s(self) -> int:
        return self.tariff.demand_s if self.tariff else USUAL_DEMAND_S

    @property
    def is_billed(self) -> bool:
        """Whether a tariff or a substation limit makes energy worth more at some times or places than at others."""
        return bool(self.tariff) or any(s.max_demand_w or s.max_rms_a for s in self.supply.substations)

    def type_number(self, name: str) -> int | None:
        return next((i for i, each in enumerate(self.train_types) if each.id == name), None)

    @property
    def timetables(self) -> dict[str, Timetable]:
        """The trips by kind of day.

        The usual day, which covers every date that no other kind claims, has the name "".
        """
        return {"": self.trips} | {day.id: day.trips for day in self.days}

    @property
    def busiest_day(self) -> str:
        return max(self.timetables.items(), key=lambda item: len(item[1]))[0]

    def day_on(self, on: date) -> str:
        """Returns the kind of day that a date has. A listed date takes precedence over a weekday."""
        by_date = (day.id for day in self.days if on.isoformat() in day.dates)
        return next(chain(by_date, (day.id for day in self.days if on.weekday() in day.weekdays)), "")

    def of_day(self, day: str) -> "Line":
        """Returns the line as if every day were of that kind."""
        if not self.days:
            return self
        tariff = self.tariff
        if tariff and tariff.charges:
            weekdays = {
                each.id: {*each.weekdays, *(date.fromisoformat(on).weekday() for on in each.dates)}
                for each in self.days
            }
            weekdays[""] = set(range(7)).difference(*(each.weekdays for each in self.days))
            traffic = {kind: self.traffic_kg(trips, self.demand_s) for kind, trips in self.timetables.items()}
            tariff = borne(tariff, traffic[day], ((weekdays[kind], traffic[kind]) for kind in traffic))
        return replace(self, trips=self.timetables[day], days=(), tariff=tariff)

    def on(self, service_day: date) -> "Line":
        """Returns the line with that date's trips, prices and auxiliary load."""
        line = self.of_day(self.day_on(service_day)).in_season(self.season_on(service_day))
        return replace(line, tariff=line.tariff.on(service_day)) if line.tariff else line

    def season_on(self, on: date) -> Season | None:
        return next((season for season in self.seasons if on.month in season.months), None)

    def in_season(self, season: Season | None) -> "Line":
        """Returns the line as if a season lasted all year.

        Other types of train share the change in auxiliary load by length.
        """
        more_w_per_m = (season.auxiliary_w - self.train.auxiliary_w) / self.train.length_m if season else 0.0
        line = self.with_trains(
            lambda own: replace(own, auxiliary_w=max(own.auxiliary_w + more_w_per_m * own.length_m, 0.0))
        )
        return replace(line, seasons=()) if self.seasons else self

    def with_trains(self, change: Callable[[Train], Train]) -> "Line":
        types = tuple(each._replace(train=change(each.train)) for each in self.train_types)
        return replace(self, train=change(self.train), train_types=types)

    def part(self, trips: Timetable, from_s: float, to_s: float) -> "Line":
        """Returns the line with only those trips, and the share of the demand charges that falls between two times."""
        tariff = self.tariff and borne(self.tariff, self.traffic_kg(self.trips, self.demand_s), (), (from_s, to_s))
        return replace(self, trips=trips, tariff=tariff)

    def traffic_kg(self, trips: Timetable, period_s: int) -> Floats:
        return traffic_kg(trips, np.array([own.train.mass_kg for own in self.fleet]), period_s)

    def taking(self, takes: Takes) -> "Line":
        return replace(self, ato=replace(self.ato, takes=takes))

    def marks_m(self, leg: Leg) -> tuple[float, float]:
        """Returns the positions of a leg's two stopping marks."""
        sign = sign_of(leg)
        return self.stations[leg[0]].mark_m(sign), self.stations[leg[1]].mark_m(sign)

    def stop_m(self, station: int, sign: int) -> float:
        """Returns a stopping mark as a distance, which rises in the direction of travel."""
        return sign * self.stations[station].mark_m(sign)

    def ends_m(self, route: Route) -> tuple[float, float]:
        """Returns the positions of a route's lowest and highest stopping marks."""
        marks_m = [self.stations[i].mark_m(sign) for sign in (UP, DOWN) for i in self.stops.on(route, sign)]
        return min(marks_m), max(marks_m)

    @cached_property
    def extents_m(self) -> list[tuple[float, float]]:
        """For each branch, the places of its ends: a join, or the outermost stopping mark."""
        extents_m = []
        for number, (_, *ends_m) in enumerate(self.layout.branches):
            known_m = [s.place_m(sign) for s in self.stations if s.branch == number for sign in (UP, DOWN)]
            known_m += [end_m for join in self.layout.joins for end_m in join if branch_of(end_m) == number]
            low_m, high_m = ends_m
            extents_m.append((min(known_m) if math.isinf(low_m) else low_m, min(max(known_m), high_m)))
        return extents_m

    @property
    def length_m(self) -> float:
        """The total length of all branches, measured at a terminus to the up stopping mark."""
        ends_m = [s.place_m() for s in self.stops.distinct] + [end_m for join in self.layout.joins for end_m in join]
        by_branch = ([m for m in ends_m if branch_of(m) == number] for number in range(len(self.layout.branches)))
        return round(sum(max(own_m) - min(own_m) for own_m in by_branch), 3)

    def in_words(self) -> str:
        branches = len(self.layout.branches) - 1
        shape = ["a closed loop"] * bool(self.layout.loop_m) + [f"{branches} branch{'es' * (branches > 1)}"] * bool(
            branches
        )
        size = f"{len(self.stops.distinct)} stations over {self.length_m / 1e3:.1f} km"
        return f"{size} ({' and '.join(shape)})" if shape else size

    def beyond_m(self, place_m: float) -> float:
        """Returns how far a place lies beyond the ends of its branch. It is negative within them."""
        low_m, high_m = self.extents_m[min(max(branch_of(place_m), 0), len(self.extents_m) - 1)]
        return place_m - high_m if place_m > high_m else low_m - place_m

    def station_index(self, station_id: str) -> int | None:
        return next((i for i, station in enumerate(self.stations) if station.id == station_id), None)

    def leg_name(self, leg: Leg) -> str:
        return f"{self.stations[leg[0]].id}–{self.stations[leg[1]].id}"

    def rails(self, route: Route, track: int) -> Track:
        """Returns track 0 or 1, described by position along a route."""
        own = self.track_down if track and self.track_down else self.track
        dead = (each for each in self.supply.dead_sections if each.track in (None, track))
        dead_m = sorted(stretch[:2] for each in dead for stretch in route.over(each.from_m, each.to_m))
        return replace(own.along(route) if self.layout.joins else own, dead_m=tuple(dead_m))

    def concerns(self, restriction: Restriction, leg: Leg, from_m: float | None = None) -> bool:
        """Says whether any part of a train is in a restriction while it runs a leg, or the rest of it from `from_m`."""
        sign = sign_of(leg)
        from_m = self.stations[leg[0]].mark_m(sign) if from_m is None else from_m
        low_m, high_m = sorted((from_m - sign * self.longest_m, self.stations[leg[1]].mark_m(sign)))
        # Where routes meet, its rear may be on either.
        routes = (route for route in self.layout.routes if leg[1] in self.stops.on(route, sign))
        stretches = (stretch for route in routes for stretch in route.over(restriction.from_m, restriction.to_m))
        return restriction.sign in (0, sign) and any(low_m < b_m and a_m < high_m for a_m, b_m, _ in stretches)

    @cached_property
    def _leaving_kg(self) -> dict[tuple[int, int], float]:
        return {(leg[0], sign_of(leg)): load_kg for leg, load_kg in reversed(self.load_kg.items())}

    def mass_kg(self, leg: Leg, load_share: float = 1.0) -> float:
        """Returns the train's mass with passengers.

        On a leg that runs through stations it keeps the load that it left with.
        """
        load_kg = self.load_kg[leg] if leg in self.load_kg else self._leaving_kg.get((leg[0], sign_of(leg)), 0.0)
        return self.train.mass_kg + load_share * load_kg

    def places_at(self, chainage_m: float, routes: Sequence[Route]) -> list[float]:
        """Returns the places that a chainage without a named branch may mean, one on each branch that has it.

        If any of them is on one of `routes`, only those are returned.
        """
        places_m = [chainage_m + number * BRANCH_M for number in range(len(self.layout.branches))]
        places_m = [m for m in places_m if self.layout.through_joins(m) == m] or places_m
        places_m = [m for m in places_m if self.beyond_m(m) <= FOULING_M] or [min(places_m, key=self.beyond_m)]
        return [m for m in places_m if any(route.positions_m(m) for route in routes)] or places_m

    def mirrored_m(self, at_m: float) -> float:
        """Converts the file's chainage to a position as messages give it, or the other way round."""
        return at_m if self.falls_from_m is None else round(self.falls_from_m - at_m, 6)

    def clock_s(self, time_s: float) -> float:
        """Returns the local time of day at a Unix time."""
        local = datetime.fromtimestamp(time_s, ZoneInfo(self.timezone))
        return 3600.0 * local.hour + 60 * local.minute + local.second

    def platform(self, trip: Trip, stop: int) -> tuple[str, int]:
        """Returns the station and direction of a stop, which are the same on every lap of a loop."""
        return self.stations[trip.stations[stop]].id, trip.sign

    def runs_on(self, trip: Trip) -> bool:
        """Says whether a trip's vehicle would continue round a loop, rather than turn back."""
        return bool(self.layout.loop_m) and self.stations[trip.stations[-1]].branch == 0


def default_trip(
    line: Line, trip_id: str, through: tuple[int, ...], departure_s: float, block: str | None = None
) -> Trip:
    """Makes an all-stations trip from the first of those stations to the last, on the line's run times and dwells."""
    stations = line.stops.all_between(through)
    arrivals, departures = [departure_s - line.stations[stations[0]].dwell_s], [departure_s]
    for leg in pairwise(stations):
        arrivals.append(departures[-1] + line.run_s[leg])
        departures.append(arrivals[-1] + (0 if leg[1] == stations[-1] else line.stations[leg[1]].dwell_s))
    return Trip(trip_id, stations, tuple(arrivals), tuple(departures), block)
