"""Builds the published timetable from the `service` of a line file."""

import math

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line_schema import MAX_TRIPS, DayRow, ServiceSection, TripRow
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP, Trip, format_clock


def _period_trips(
    day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, line: Line, faults: Faults
) -> list[Trip]:
    trips: list[Trip] = []
    end = len(line.stations) - 1
    busy_until_s = -math.inf
    for i, period in sorted(enumerate(day.periods), key=lambda item: item[1].start):
        path = (*at, "periods", i)
        count = math.ceil((period.end - period.start) / period.headway_s - 1e-9)
        if count <= 0:
            faults.add((*path, "to"), "is not after from; write times after midnight as 24:30")
        elif period.start < busy_until_s:
            faults.add((*path, "from"), "overlaps another period")
        elif len(trips) + 2 * count > MAX_TRIPS:
            faults.add(path, f"more than the limit of {MAX_TRIPS:,} trips")
        else:
            if period.headway_s < service.min_headway_s:
                faults.warn((*path, "headway_s"), f"is below min_headway_s, {service.min_headway_s:g} s")
            for n in range(count):
                for sign, first, last, offset_s in ((UP, 0, end, 0.0), (DOWN, end, 0, service.down_offset_s)):
                    leave_s = period.start + n * period.headway_s + offset_s
                    name = f"{DIRECTION_NAME[sign]}-{format_clock(leave_s).replace(':', '')}"
                    trips.append(default_trip(line, name, first, last, leave_s))
        busy_until_s = max(busy_until_s, period.end)
    return trips


class _Lister:
    def __init__(self, line: Line, faults: Faults) -> None:
        self.line = line
        self.faults = faults
        self.index = {s.name: i for i, s in enumerate(line.stations)} | {s.id: i for i, s in enumerate(line.stations)}

    def station(self, name: str, path: KeyPath) -> int | None:
        if name not in self.index:
            self.faults.add(path, f"there is no station {name!r}")
        return self.index.get(name)

    def by_departure(self, row: TripRow, path: KeyPath) -> Trip | None:
        if row.departure is None or not (row.direction or (row.first and row.last)):
            self.faults.add(path, "needs stops, or a departure with a direction or with from and to")
            return None
        ends = (len(self.line.stations) - 1, 0) if row.direction == "down" else (0, len(self.line.stations) - 1)
        first = self.station(row.first, (*path, "from")) if row.first else ends[0]
        last = self.station(row.last, (*path, "to")) if row.last else ends[1]
        if first is None or last is None:
            return None
        if first == last:
            self.faults.add(path, "starts and ends at the same station")
            return None
        return default_trip(self.line, row.id, first, last, row.departure, row.block)

    def by_stops(self, row: TripRow, path: KeyPath) -> Trip | None:
        known = len(self.faults.found)
        if len(row.stops) < 2 or row.departure is not None or row.first or row.last:
            self.faults.add(path, "a trip with stops has at least two, and no departure, from or to of its own")
        stations: list[int] = []
        times: list[float] = []
        for n, stop in enumerate(row.stops):
            at = (*path, "stops", n)
            station = self.station(stop.station, (*at, "station"))
            given = [time_s for time_s in (stop.arrival, stop.departure) if time_s is not None]
            if not given:
                self.faults.add(at, "needs an arrival or a departure")
            elif station is not None:
                if len(stations) == 1 and station == stations[0]:
                    self.faults.add(at, "repeats the station before")
                elif len(stations) > 1 and (station - stations[-1]) * (stations[1] - stations[0]) <= 0:
                    self.faults.add(at, "turns back; a trip runs one way")
                if given[-1] < given[0] or (times and given[0] <= times[-1]):
                    self.faults.add(at, "time runs backwards; write times after midnight as 24:30")
                boarding_s = self.line.stations[station].dwell_s if n == 0 and given[0] == given[-1] else 0
                stations.append(station)
                times += [given[0] - boarding_s, given[-1]]
        if len(self.faults.found) > known:
            return None
        return Trip(row.id, tuple(stations), tuple(times[::2]), (*times[1:-1:2], times[-2]), row.block)


def build_trips(
    day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, line: Line, faults: Faults
) -> list[tuple[Trip, KeyPath | None]]:
    """A day's trips, each with its place in the file if it has times of its own to check."""
    trips: list[tuple[Trip, KeyPath | None]] = [(trip, None) for trip in _period_trips(day, at, service, line, faults)]
    ids = {trip.id for trip, _ in trips}
    lister = _Lister(line, faults)
    for i, row in enumerate(day.trips):
        path = (*at, "trips", i)
        if row.id in ids:
            faults.add((*path, "id"), f"the id {row.id!r} is used twice")
        ids.add(row.id)
        trip = lister.by_stops(row, path) if row.stops else lister.by_departure(row, path)
        if trip and row.direction and row.direction != DIRECTION_NAME[trip.sign]:
            faults.add((*path, "direction"), f"its stations run {DIRECTION_NAME[trip.sign]}")
        elif trip:
            trips.append((trip, path if row.stops else None))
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
