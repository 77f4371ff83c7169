"""A line's stations in the order that trains meet them, and the legs between.

A station is listed once for each position at which a route passes it, so twice on a loop. Going up, the index rises.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from ato_advisor.railway.layout import Layout, Route, branch_of, chainage_m
from ato_advisor.railway.timetable import DOWN, UP, Leg, sign_of

_USUAL_LEAST_DWELL_S = 15.0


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
    shift_m: float = 0.0  # its positions less its places
    serves: int = 0  # the one direction in which trains call; 0 for both
    aliases: tuple[str, ...] = field(default=(), compare=False)  # its platforms' ids in a feed; no plan depends on them

    @property
    def least_dwell_s(self) -> float:
        return _USUAL_LEAST_DWELL_S if self.min_dwell_s is None else self.min_dwell_s

    def mark_m(self, sign: int) -> float:
        """Returns the position at which the front of a train stops."""
        return self.position_m if sign == UP or self.position_down_m is None else self.position_down_m

    def place_m(self, sign: int = UP) -> float:
        return self.mark_m(sign) - self.shift_m

    def chainage_m(self, sign: int = UP) -> float:
        """Returns the stopping mark's chainage, as the line file and the messages give it."""
        return round(chainage_m(self.place_m(sign)), 6) if self.shift_m else self.mark_m(sign)

    @property
    def branch(self) -> int:
        return branch_of(self.place_m())


def _shifts_on(route: Route, place_m: float) -> list[float]:
    return [round(at_m - place_m, 6) for at_m in route.positions_m(place_m) if route.low_m <= at_m < route.high_m]


def laid_out(stations: Sequence[Station], layout: Layout) -> tuple[Station, ...]:
    """Lists each station once for every position at which a route passes it. The given positions are still places."""
    if not layout.joins:
        return tuple(stations)
    copies = [
        replace(
            s,
            position_m=round(s.position_m + shift_m, 6),
            position_down_m=None if s.position_down_m is None else round(s.position_down_m + shift_m, 6),
            shift_m=shift_m,
        )
        for s in stations
        for shift_m in {round(m, 3): m for route in layout.routes for m in _shifts_on(route, s.position_m)}.values()
    ]
    return tuple(sorted(copies, key=lambda station: station.position_m))


class Stops:
    def __init__(self, stations: Sequence[Station], layout: Layout) -> None:
        self._stations, self._layout = stations, layout
        self._going: dict[tuple[int, int], tuple[int, ...]] = {}
        self._routes: dict[Sequence[int], Route] = {}
        self._calls: dict[object, tuple[int, ...] | None] = {}
        self._originals: dict[Leg, Leg] = {}
        self._copies: dict[str, list[int]] = defaultdict(list)
        for i, station in enumerate(stations):
            self._copies[station.id].append(i)
        self._passed = [
            {
                i
                for i, s in enumerate(stations)
                if any(abs(m - s.shift_m) < 0.01 for m in _shifts_on(route, s.place_m()))
            }
            for route in layout.routes
        ]

    @cached_property
    def distinct(self) -> list[Station]:
        """Each station once, branch by branch."""
        return sorted((self._stations[copies[0]] for copies in self._copies.values()), key=Station.place_m)

    def on(self, route: Route, sign: int) -> tuple[int, ...]:
        """Returns the stations of a route at which a train can call, in running order."""
        if (route.number, sign) not in self._going:
            served = (i for i in self._passed[route.number] if self._stations[i].serves in (0, sign))
            self._going[route.number, sign] = tuple(sorted(served)[::sign])
        return self._going[route.number, sign]

    def _passing(self, stations: Iterable[int]) -> Route | None:
        wanted = set(stations)
        return next((route for route in self._layout.routes if wanted <= self._passed[route.number]), None)

    def route(self, stations: tuple[int, ...]) -> Route:
        """Returns the first route that passes all these stations, or else the first that passes the last of them."""
        if stations not in self._routes:
            self._routes[stations] = self._passing(stations) or self._passing(stations[-1:]) or self._layout.routes[0]
        return self._routes[stations]

    def all_between(self, stations: tuple[int, ...]) -> tuple[int, ...]:
        """Returns every stop from the first of these stations to the last, by way of the others."""
        low, high = min(stations), max(stations)
        return tuple(i for i in self.on(self.route(stations), sign_of(stations)) if low <= i <= high)

    def ends(self, sign: int) -> Leg:
        """Returns the first and last station of the main line, or of one lap of a loop."""
        going = self.on(self._layout.routes[0], sign)
        lap = going[::sign][: len(going) // 2 + 1][::sign] if self._layout.loop_m else going
        return lap[0], lap[-1]

    def ends_named(self, first: str | None, last: str | None, sign: int) -> tuple[str, str]:
        """Returns the ends of a trip that names only one or neither.

        A missing end is that of its route, or a lap away.
        """
        named = first or last
        if named not in self._copies or (first and last):
            usual = [self._stations[i].id for i in self.ends(sign)]
            return first or usual[0], last or usual[1]
        station = self._copies[named][0]
        going = self.on(self.route((station,)), sign) or (station,)
        if self._layout.loop_m and not self._stations[station].branch:
            return named, named
        return first or self._stations[going[0]].id, last or self._stations[going[-1]].id

    @cached_property
    def legs(self) -> list[Leg]:
        """The legs between neighbouring stops in running order, for each route up and then down."""
        ways = (self.on(route, sign) for route in self._layout.routes for sign in (UP, DOWN))
        return list(dict.fromkeys(leg for way in ways for leg in pairwise(way)))

    @cached_property
    def distinct_legs(self) -> list[Leg]:
        return [leg for leg in self.legs if self.original(leg) == leg]

    def original(self, leg: Leg) -> Leg:
        """Returns the first leg that runs over the same track."""
        if leg not in self._originals:
            stations, known = self._stations, 0 <= leg[0] < len(self._stations)
            first, last = (stations[i] for i in (leg if known else (leg[1], leg[1])))
            alike = (
                (a, b)
                for a in self._copies[first.id]
                for b in self._copies[last.id]
                if abs(stations[b].position_m - stations[a].position_m - last.position_m + first.position_m) < 0.01
            )
            self._originals[leg] = next((each for each in alike if known and self._passing(each)), leg)
        return self._originals[leg]

    def _shortest(self, route: Route, names: Sequence[str], signs: Sequence[int]) -> tuple[int, ...] | None:
        found = []
        for sign in signs:
            going = self.on(route, sign)
            for start in (n for n, i in enumerate(going) if self._stations[i].id == names[0]):
                ahead = iter(going[start:])
                calls = tuple(next((i for i in ahead if self._stations[i].id == name), -1) for name in names)
                found += [calls] * (calls[-1] >= 0)

        def length_m(calls: tuple[int, ...]) -> float:
            return round(abs(self._stations[calls[-1]].position_m - self._stations[calls[0]].position_m), 2)

        return min(found, key=lambda calls: (length_m(calls), min(calls)), default=None)

    def calls(self, names: Sequence[str], sign: int = 0) -> tuple[int, ...] | None:
        """Finds those stations in that order, on the first route that has them.

        Round a loop it takes the shorter way.
        """
        if (key := (tuple(names), sign)) not in self._calls:
            found = (self._shortest(route, names, [sign] if sign else [UP, DOWN]) for route in self._layout.routes)
            self._calls[key] = next(filter(None, found), None)
        return self._calls[key]

    def leg(self, first: str, last: str) -> Leg | None:
        calls = self.calls((first, last))
        return self.original((calls[0], calls[1])) if calls else None

    def why_not(self, names: Sequence[str], sign: int = 0) -> tuple[int, str]:
        """Explains why `calls` found nothing: it returns the first station that cannot be reached, and the reason."""
        n = next(n for n in range(1, len(names)) if not self.calls(names[: n + 1], sign))
        going = sign or (sign_of(calls) if n > 1 and (calls := self.calls(names[:n])) else 0)
        for i in (n, n - 1):
            if (serves := self._stations[self._copies[names[i]][0]].serves) and serves != going:
                return i, f"{names[i]} is served only going {'up' if serves == UP else 'down'}"
        if names[n] == names[n - 1]:
            return n, "repeats the station before"
        if not self.calls(names[n - 1 : n + 1]):
            return n, f"no track leads from {names[n - 1]} to {names[n]} without turning back"
        if going and self.calls(names[n - 1 : n + 1], going) and (self._layout.loop_m or names[n] in names[:n]):
            return n, "goes round more than once; make each lap a trip"
        return n, "turns back; a trip runs one way"
