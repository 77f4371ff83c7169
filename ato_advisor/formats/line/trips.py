"""Builds the published timetable from the `service` of a line file."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.overtaking import overtakings
from ato_advisor.formats.line.schema import (
    MAX_TRIPS,
    DayRow,
    LoadPeriod,
    PatternRow,
    PeriodRow,
    ServiceSection,
    TripRow,
)
from ato_advisor.formats.notes import some
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import (
    DAY_S,
    DIRECTION_NAME,
    DIRECTION_SIGN,
    DOWN,
    SMALL_HOURS_S,
    UP,
    Trip,
    format_clock,
    runs_on_s,
    sign_of,
)


class _Lister:
    def __init__(self, line: Line, faults: Faults) -> None:
        self.line = line
        self.faults = faults
        self.ids = {s.name: s.id for s in line.stations} | {s.id: s.id for s in line.stations}

    def calls(
        self, named: Sequence[tuple[str, KeyPath]], direction: str | None, path: KeyPath
    ) -> tuple[int, ...] | None:
        """Resolves station names, each with its place in the file, to a trip's calls.

        Reports a fault and returns None if it cannot.
        """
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
            given: list[float] = []
            for time_s in (time_s for time_s in (stop.arrival, stop.departure) if time_s is not None):
                given.append(runs_on_s(time_s, max(times[-1:] + given, default=0.0)))
            if not given:
                self.faults.add((*path, "stops", n), "needs an arrival or a departure")
                continue
            if given[-1] < given[0] or (times and given[0] <= times[-1]):
                self.faults.add((*path, "stops", n), "time runs backwards")
            boarding_s = self.line.stations[stations[0]].dwell_s if stations and n == 0 and given[0] == given[-1] else 0
            times += [given[0] - boarding_s, given[-1]]
        if stations is None or len(self.faults.found) > known:
            return None
        trip = Trip(row.id, stations, tuple(times[::2]), (*times[1:-1:2], times[-2]), row.block)
        needs_s = (trip.dwell_s(n) if stop.boarding_s is None else stop.boarding_s for n, stop in enumerate(row.stops))
        return replace(trip, published_dwell_s=tuple(needs_s)).retimed(trip.arrival_s, trip.departure_s)

    def fits(self, pattern: PatternRow | None, way: tuple[int, ...], path: KeyPath) -> bool:
        legs, known = len(self.line.stops.all_between(way)) - 1, len(self.faults.found)
        for key, wanted, what in (("run_s", legs, "leg"), ("dwell_s", legs - 1, "stop between the ends")):
            if (given := getattr(pattern, key, None)) is not None and len(given) != wanted:
                self.faults.add((*path, key), f"has {len(given)} values; it needs {wanted}, one for each {what}")
        return len(self.faults.found) == known

    def ways(self, period: PeriodRow, path: KeyPath) -> list[tuple[int, ...]]:
        """Returns the stations that a period's trips run through, going up and going down."""
        if not period.between:
            return [self.line.stops.ends(sign) for sign in (UP, DOWN)]
        if len(period.between) < 2:
            self.faults.add((*path, "between"), "needs the two stations at which its trips end")
            return []
        named = [(name, (*path, "between")) for name in period.between]
        out = self.calls(named, None, path)
        back = out and self.calls(named[::-1], DIRECTION_NAME[-sign_of(out)], path)
        return sorted((out, back), key=sign_of, reverse=True) if out and back else []


def _days_on_s(spans_s: Sequence[tuple[float, float]]) -> list[float]:
    """Returns the time to add to each row, which is a day for a row in the small hours that follows the evening's.

    Nothing is added if the list began as early as that row.
    """
    found, earliest_s, before_s = [], math.inf, 0.0
    for start_s, end_s in spans_s:
        late = start_s < min(SMALL_HOURS_S, earliest_s) and end_s < min(earliest_s, DAY_S)
        found.append(runs_on_s(start_s, before_s) - start_s if late else 0.0)
        earliest_s, before_s = min(earliest_s, start_s + found[-1]), end_s + found[-1]
    return found


def _next_day(time_s: float) -> str:
    return f"follows the evening's, so it is read as {format_clock(time_s)}; if it opens the day, list it first"


def _check_headways(trips: Sequence[Trip], at: KeyPath, line: Line, faults: Faults) -> None:
    leaving = defaultdict(list)
    for trip in trips:
        for stop, time_s in enumerate(trip.departure_s[:-1]):
            leaving[line.platform(trip, stop)].append((time_s, trip.id))
    close = [
        (b_s - a_s, a_s, station, a, b)
        for (station, _), own in leaving.items()
        for (a_s, a), (b_s, b) in pairwise(sorted(own))
        if b_s - a_s < line.min_headway_s - 0.5
    ]
    if close:
        apart_s, time_s, station, a, b = min(close)
        faults.warn(
            at,
            f"{len({each[-1] for each in close})} trips leave closer to another than min_headway_s, "
            f"{line.min_headway_s:g} s: {a} and {b} leave {station} {apart_s:.0f} s apart at {format_clock(time_s)}"
            + "; is one a duplicate?"
            * (apart_s < 1),
        )


def _check_overtaking(trips: Sequence[Trip], at: KeyPath, line: Line, faults: Faults) -> None:
    if found := overtakings(trips, line):
        faults.warn(
            at,
            f"in the timetable {some(f'{a} passes {b} {where}' for a, b, where in found)}, but overtaking is not "
            "modelled. The faster train will follow the slower one and be late, which distorts the saving",
        )


def _with_pattern(trip: Trip, pattern: PatternRow) -> Trip:
    legs = range(len(trip.legs))
    dwells_s = [*map(trip.dwell_s, legs[1:])] if pattern.dwell_s is None else pattern.dwell_s
    arrivals_s, departures_s = [trip.arrival_s[0] + pattern.shift_s], [trip.departure_s[0] + pattern.shift_s]
    for run_s, dwell_s in zip(pattern.run_s or map(trip.run_s, legs), [*dwells_s, 0.0], strict=True):
        arrivals_s.append(departures_s[-1] + run_s)
        departures_s.append(arrivals_s[-1] + dwell_s)
    return trip.retimed(arrivals_s, departures_s)


def _period_trips(
    day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, lister: _Lister
) -> list[tuple[Trip, KeyPath | None]]:
    trips: list[tuple[Trip, KeyPath | None]] = []
    line, faults = lister.line, lister.faults
    busy_until_s: dict[str, float] = defaultdict(lambda: -math.inf)
    periods = [
        period.model_copy(update={"start": period.start + by_s, "end": period.end + by_s})
        for period, by_s in zip(day.periods, _days_on_s([(p.start, p.end) for p in day.periods]), strict=True)
    ]
    for i, period in sorted(enumerate(periods), key=lambda item: item[1].start):
        path = (*at, "periods", i)
        count, ways = math.ceil((period.end - period.start) / period.headway_s - 1e-9), lister.ways(period, path)
        types = [lister.train_type(name, path) for name in period.train_type] or [0]
        ending = "".join(f"-{line.stations[station].id}" for station in ways[0]) if ways and period.between else ""
        patterns = {UP: period.up, DOWN: period.down}
        ways = [way for way in ways if lister.fits(patterns[sign_of(way)], way, (*path, DIRECTION_NAME[sign_of(way)]))]
        if period.start < busy_until_s[ending]:
            faults.add((*path, "from"), "overlaps another period")
        elif len(trips) + 2 * count > MAX_TRIPS:
            faults.add(path, f"more than the limit of {MAX_TRIPS:,} trips")
        else:
            if period.start != day.periods[i].start:
                faults.warn((*path, "from"), _next_day(period.start))
            for n, way in product(range(count), ways):
                leave_s = period.start + n * period.headway_s + service.down_offset_s * (sign_of(way) == DOWN)
                written = format_clock(leave_s - period.start + day.periods[i].start)
                name = f"{DIRECTION_NAME[sign_of(way)]}-{written.replace(':', '')}{ending}"
                trip = default_trip(line, name, way, leave_s)
                trip = replace(trip, train_type=types[n % len(types)], period=i)
                if pattern := patterns[trip.sign]:
                    trip = _with_pattern(trip, pattern)
                is_checked = pattern and pattern.run_s and n < len(types)
                trips.append((trip, (*path, DIRECTION_NAME[trip.sign], "run_s") if is_checked else None))
        busy_until_s[ending] = max(busy_until_s[ending], period.end)
    return trips


def _loaded(trip: Trip, periods: Sequence[LoadPeriod]) -> Trip:
    for period in reversed(periods):
        if (trip.departure_s[0] - period.start) % DAY_S < period.end - period.start:
            return replace(trip, load_share=period.load_pct / 100)
    return trip


def build_trips(
    day: DayRow | ServiceSection, at: KeyPath, service: ServiceSection, line: Line, faults: Faults
) -> list[tuple[Trip, KeyPath | None]]:
    """Returns a day's trips, each with the place in the file of its own stops or run times, if it has any to check."""
    lister = _Lister(line, faults)
    trips = _period_trips(day, at, service, lister)
    ids = {trip.id for trip, _ in trips}
    listed: list[tuple[Trip, KeyPath, bool]] = []
    for i, row in enumerate(day.trips):
        path = (*at, "trips", i)
        if row.id in ids:
            faults.add((*path, "id"), f"the id {row.id!r} is used twice")
        ids.add(row.id)
        if trip := lister.by_stops(row, path) if row.stops else lister.by_departure(row, path):
            listed.append((replace(trip, train_type=lister.train_type(row.train_type, path)), path, bool(row.stops)))
    later_s, warned = _days_on_s([(trip.departure_s[0],) * 2 for trip, _, _ in listed]), False
    for (trip, path, timed), by_s in zip(listed, later_s, strict=True):
        if by_s and not warned:
            faults.warn(path, _next_day(trip.departure_s[0] + by_s))
            warned = True
        moved = trip.retimed((s + by_s for s in trip.arrival_s), (s + by_s for s in trip.departure_s)) if by_s else trip
        trips.append((moved, (*path, "stops") if timed else None))
    load_periods = service.load_periods if day.load_periods is None else day.load_periods
    trips = [(_loaded(trip, load_periods), path) for trip, path in trips]
    _check_headways([trip for trip, _ in trips], at, line, faults)
    _check_overtaking([trip for trip, _ in trips], at, line, faults)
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
