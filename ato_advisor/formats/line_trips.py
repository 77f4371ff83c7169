"""Builds the published timetable from the `service` of a line file."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line_schema import MAX_TRIPS, DayRow, PeriodRow, ServiceSection, TripRow
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DIRECTION_NAME, DIRECTION_SIGN, DOWN, UP, Trip, format_clock, sign_of


class _Lister:
    def __init__(self, line: Line, faults: Faults) -> None:
        self.line = line
        self.faults = faults
        self.ids = {s.name: s.id for s in line.stations} | {s.id: s.id for s in line.stations}

    def calls(
        self, named: Sequence[tuple[str, KeyPath]], direction: str | None, path: KeyPath
    ) -> tuple[int, ...] | None:
        """Of stations that are each named at some place in the file."""
        if unknown := [(name, at) for name, at in named if name not in self.ids]:
            for name, at in unknown:
                self.faults.add(at, f"there is no station {name!r}")
            return None
        names, sign, stops = (
            [self.ids[name] for name, _ in named],
            DIRECTION_SIGN.get(direction or "", 0),
            self.line.stops,
        )
        if calls := stops.calls(names, sign):
            return calls
        if stops.calls(names):
            self.faults.add((*path, "direction"), f"its stations run {DIRECTION_NAME[-sign]}")
        else:
            n, cause = stops.why_not(names, sign)
            self.faults.add(named[n][1][:-1] if named[n][1][-1] == "station" else named[n][1], cause)
        return None

    def train_type(self, name: str | None, path: KeyPath) -> int:
        number = self.line.type_number(name) if name else 0
        if number is None:
            self.faults.add((*path, "train_type"), f"there is no {name!r} among train_types")
        return number or 0

    def by_departure(self, row: TripRow, path: KeyPath) -> Trip | None:
        if row.departure is None or not (row.direction or (row.first and row.last)):
            self.faults.add(path, "needs stops, or a departure with a direction or with from and to")
            return None
        given = (name and self.ids.get(name, name) for name in (row.first, row.last))
        first, last = self.line.stops.ends_named(next(given), next(given), DIRECTION_SIGN[row.direction or "up"])
        if (
            first == last
            and first in self.ids
            and not (row.via or (row.direction and self.line.stops.calls((first, last))))
        ):
            self.faults.add(
                path, "starts and ends at the same station" + "; give a direction" * bool(self.line.layout.loop_m)
            )
            return None
        named = [(first, (*path, "from")), *((name, (*path, "via")) for name in row.via), (last, (*path, "to"))]
        calls = self.calls(named, row.direction, path)
        return default_trip(self.line, row.id, calls, row.departure, row.block) if calls else None

    def by_stops(self, row: TripRow, path: KeyPath) -> Trip | None:
        known = len(self.faults.found)
        if len(row.stops) < 2 or row.departure is not None or row.first or row.last or row.via:
            self.faults.add(path, "a trip with stops has at least two, and no departure, from, to or via of its own")
        named = [(stop.station, (*path, "stops", n, "station")) for n, stop in enumerate(row.stops)]
        stations = self.calls(named, row.direction, path) if named[1:] else None
        times: list[float] = []
        for n, stop in enumerate(row.stops):
            given = [time_s for time_s in (stop.arrival, stop.departure) if time_s is not None]
            if not given:
                self.faults.add((*path, "stops", n), "needs an arrival or a departure")
                continue
            if given[-1] < given[0] or (times and given[0] <= times[-1]):
                self.faults.add((*path, "stops", n), "time runs backwards; write times after midnight as 24:30")
            boarding_s = self.line.stations[stations[0]].dwell_s if stations and n == 0 and given[0] == given[-1] else 0
            times += [given[0] - boarding_s, given[-1]]
        if stations is None or len(self.faults.found) > known:
            return None
        return Trip(row.id, stations, tuple(times[::2]), (*times[1:-1:2], times[-2]), row.block)

    def ways(self, period: PeriodRow, path: KeyPath) -> list[tuple[int, ...]]:
        """The stations that a period's trips run through: going up, and going down."""
        if not period.between:
            return [self.line.stops.ends(sign) for sign in (UP, DOWN)]
        if len(period.between) < 2:
            self.faults.add((*path, "between"), "needs the two stations at which its trips end")
            return []
        named = [(name, (*path, "between")) for name in period.between]
        out = self.calls(named, None, path)
        back = out and self.calls(named[::-1], DIRECTION_NAME[-sign_of(out)], path)
        return sorted((out, back), key=sign_of, reverse=True) if out and back else []


def _period_trips(day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, lister: _Lister) -> list[Trip]:
    trips: list[Trip] = []
    line, faults = lister.line, lister.faults
    busy_until_s: dict[str, float] = defaultdict(lambda: -math.inf)
    for i, period in sorted(enumerate(day.periods), key=lambda item: item[1].start):
        path = (*at, "periods", i)
        count, ways = math.ceil((period.end - period.start) / period.headway_s - 1e-9), lister.ways(period, path)
        types = [lister.train_type(name, path) for name in period.train_type] or [0]
        ending = "".join(f"-{line.stations[station].id}" for station in ways[0]) if ways and period.between else ""
        if count <= 0:
            faults.add((*path, "to"), "is not after from; write times after midnight as 24:30")
        elif period.start < busy_until_s[ending]:
            faults.add((*path, "from"), "overlaps another period")
        elif len(trips) + 2 * count > MAX_TRIPS:
            faults.add(path, f"more than the limit of {MAX_TRIPS:,} trips")
        else:
            if period.headway_s < service.min_headway_s:
                faults.warn((*path, "headway_s"), f"is below min_headway_s, {service.min_headway_s:g} s")
            for n, way in product(range(count), ways):
                leave_s = period.start + n * period.headway_s + service.down_offset_s * (sign_of(way) == DOWN)
                name = f"{DIRECTION_NAME[sign_of(way)]}-{format_clock(leave_s).replace(':', '')}{ending}"
                trips.append(replace(default_trip(line, name, way, leave_s), train_type=types[n % len(types)]))
        busy_until_s[ending] = max(busy_until_s[ending], period.end)
    return trips


def build_trips(
    day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, line: Line, faults: Faults
) -> list[tuple[Trip, KeyPath | None]]:
    """A day's trips, each with its place in the file if it has times of its own to check."""
    lister = _Lister(line, faults)
    trips: list[tuple[Trip, KeyPath | None]] = [(trip, None) for trip in _period_trips(day, at, service, lister)]
    ids = {trip.id for trip, _ in trips}
    for i, row in enumerate(day.trips):
        path = (*at, "trips", i)
        if row.id in ids:
            faults.add((*path, "id"), f"the id {row.id!r} is used twice")
        ids.add(row.id)
        trip = lister.by_stops(row, path) if row.stops else lister.by_departure(row, path)
        if trip:
            trips.append(
                (replace(trip, train_type=lister.train_type(row.train_type, path)), path if row.stops else None)
            )
    return sorted(trips, key=lambda item: (item[0].departure_s[0], -item[0].sign))


def check_days(service: ServiceSection, faults: Faults) -> None:
    claimed: dict[tuple[str, object], int] = {}
    for i, day in enumerate(service.days):
        if not (day.weekdays or day.dates):
            faults.add(("service", "days", i), "needs weekdays or dates")
        for key, values in (("id", [day.id]), ("weekdays", day.weekdays), ("dates", day.dates)):
            for value in values:
                if (first := claimed.setdefault((key, value), i)) != i:
                    faults.add(("service", "days", i, key), f"{value} belongs to {service.days[first].id!r} already")
