"""Picks a feed's routes and its day of service, and reads their trips."""

import contextlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import NamedTuple

from ato_advisor.formats.gtfs.calendar import FeedCalendar, Services, services_on
from ato_advisor.formats.gtfs.feed import Feed, Record, feeds_in
from ato_advisor.formats.line.schema import MAX_TRIPS
from ato_advisor.formats.notes import MUCH, Notes, some
from ato_advisor.formats.tables import header_key
from ato_advisor.railway.timetable import DAY_S, SMALL_HOURS_S, ends_s, format_clock, runs_on_s
from ato_advisor.runtime.errors import InputError, refuse


class FeedRoute(NamedTuple):
    id: str
    name: str
    kind: int  # -1 where its row does not say

    @property
    def is_rail(self) -> bool:
        """Says whether it is a tram, metro, rail or monorail route, by the basic or the extended route types."""
        return self.kind in (0, 1, 2, 12) or 100 <= self.kind < 200 or 300 <= self.kind < 700 or 900 <= self.kind < 1000


class Call(NamedTuple):
    stop: str
    arrival_s: float  # NaN where the feed gives none
    departure_s: float
    distance: float  # in the feed's own unit


@dataclass
class FeedTrip:
    id: str
    service: str
    block: str
    direction: str
    shape: str
    calls: list[Call] = field(default_factory=list)
    starts_s: list[float] = field(default_factory=list)  # from frequencies.txt

    @property
    def runs(self) -> int:
        return len(self.starts_s) or 1


def _route(row: Record) -> FeedRoute:
    """Reads a route. A fault in its row matters only if it is chosen, and then only for its name and its preset."""
    kind = re.fullmatch(r"\d{1,4}", row.code("route_type") or "1")
    return FeedRoute(
        row["route_id"],
        row["route_long_name"] or row["route_short_name"],
        int(kind[0]) if kind and not row.flaw else -1,
    )


def read_routes(feed: Feed) -> list[FeedRoute]:
    rows = feed.records("routes", ["route_id"], ["route_type", "route_short_name", "route_long_name"], lenient=True)
    return list({route.id: route for route in map(_route, rows)}.values())


def open_feed(path: Path, routes: Sequence[str] = ()) -> Feed:
    """Opens a feed. Of several, it takes the one that has `routes`, or if none is given, the one with rail routes."""
    feeds = feeds_in(path)
    if len(feeds) == 1:
        return feeds[0]
    fitting: dict[bool, list[Feed]] = {True: [], False: []}
    for feed in feeds:
        with contextlib.suppress(InputError):
            own = [route for route in read_routes(feed) if not routes or route.id in routes]
            if own and len(own) >= len(set(routes)):
                fitting[any(route.is_rail for route in own)].append(feed)
    found, names = fitting[True] or fitting[False], some((str(Path(feed.name).relative_to(path)) for feed in feeds), 20)
    if len(found) != 1:
        what = "that route" if routes else "rail routes"
        raise refuse(path, "", f"holds the feeds {names}, and {len(found) or 'none'} of them have {what}; unpack one")
    found[0].notes.append(f"Of the feeds {names}, {Path(found[0].name).relative_to(path)} is read.")
    return found[0]


def _choose(
    feed: Feed, runs: Counter[str], calendar: FeedCalendar, wanted: Sequence[str], day: date | None
) -> tuple[Services, str]:
    listed = ", ".join(f"{name} ({count} trips)" for name, count in runs.most_common(20))
    if wanted:
        if missing := set(wanted) - set(runs):
            raise refuse(
                feed.name, "--service", f"the route has no service {', '.join(sorted(missing))}; it has {listed}"
            )
        return Services(wanted), "as asked"
    running = [each for each in calendar if each.services]
    if day:
        if not (chosen := services_on(calendar, day)):
            last = max((each.last for each in running), default=None)
            span = f"its calendar starts on {running[0].first} and ends on {last}; " if running else ""
            raise refuse(feed.name, "--date", f"the route has no trip on {day}; {span}its services are {listed}")
        return chosen, f"those of {day}"
    if not running:
        return Services([runs.most_common(1)[0][0]]), "the one with most trips, since the feed has no calendar for it"
    best = max(running, key=lambda each: (each.first.weekday() < 5, sum(runs[name] for name in each.services)))
    on = f"{best.first:%A}" + f" {best.first}" * (best.first.year > date.min.year)
    return best.services, f"those of the busiest {'weekday' if best.first.weekday() < 5 else 'day'}, {on}"


def _read_frequencies(feed: Feed, trips: dict[str, FeedTrip]) -> None:
    def read(row: Record) -> tuple[str, float, float, float]:
        start_s, end_s, headway_s = row.clock_s("start_time"), row.clock_s("end_time"), row.number("headway_secs")
        if math.isnan(start_s + end_s):
            raise row.fault("start_time" if math.isnan(start_s) else "end_time", "is empty")
        if (end_s := ends_s(end_s, start_s)) < start_s:
            raise row.fault("end_time", f"is before start_time, {row['start_time']}")
        if end_s == start_s:
            feed.notes.append(f"Row {row.row} of frequencies.txt ends as it starts, and is passed over.")
        elif headway_s < 10:
            raise row.fault("headway_secs", "is under 10 s; is it in minutes?")
        return row["trip_id"], start_s, end_s, headway_s

    rows = feed.optional_rows("frequencies", read, trips, ["trip_id", "start_time", "end_time", "headway_secs"])
    for name, start_s, end_s, headway_s in (row for row in rows or () if row[1] < row[2]):
        starts_s = trips[name].starts_s
        if len(starts_s) > MAX_TRIPS:
            raise refuse(feed.name, f"trip {name}", f"is repeated more than the limit of {MAX_TRIPS:,} times")
        # A row that follows the evening's, and is written 00:30 for 24:30.
        if starts_s and start_s < min(SMALL_HOURS_S, starts_s[0]) and runs_on_s(start_s, starts_s[-1]) > start_s:
            start_s, end_s = start_s + DAY_S, end_s + DAY_S
        starts_s += [start_s + n * headway_s for n in range(math.ceil((end_s - start_s) / headway_s))]
    if repeated := [trip.id for trip in trips.values() if trip.starts_s]:
        feed.notes.append(f"Trips that are given by a headway leave at exactly that headway: {some(repeated)}.")


def _repeated(trip: FeedTrip) -> list[FeedTrip]:
    first_s = trip.calls[0].departure_s if not math.isnan(trip.calls[0].departure_s) else trip.calls[0].arrival_s
    copies = []
    for start_s in sorted(set(trip.starts_s)):
        by_s = start_s - first_s
        calls = [
            call._replace(arrival_s=call.arrival_s + by_s, departure_s=call.departure_s + by_s) for call in trip.calls
        ]
        copies.append(
            FeedTrip(f"{trip.id}@{format_clock(start_s)}", trip.service, "", trip.direction, trip.shape, calls)
        )
    return copies or [trip]


def list_trips(feed: Feed, routes: Sequence[str]) -> dict[str, FeedTrip]:
    """Lists the routes' trips of every day, as yet without their calls."""
    rows = feed.records(
        "trips", ["route_id", "trip_id", "service_id"], ["block_id", "direction_id", "shape_id"], set(routes)
    )
    trips = {
        r["trip_id"]: FeedTrip(r["trip_id"], r["service_id"], r["block_id"], r.code("direction_id"), r["shape_id"])
        for r in rows
    }
    if not trips:
        raise refuse(feed.name, "trips.txt", f"has no trip of {', '.join(routes)}")
    _read_frequencies(feed, trips)
    return trips


def choose_services(
    feed: Feed,
    trips: dict[str, FeedTrip],
    calendar: FeedCalendar,
    services: Sequence[str],
    day: date | None,
    notes: Notes,
) -> Services:
    runs: Counter[str] = Counter()
    for trip in trips.values():
        runs[trip.service] += trip.runs
    chosen, why = _choose(feed, runs, calendar, services, day)
    notes.append(f"Services: {', '.join(sorted(chosen))} ({why}).")
    if not services and (dateless := sorted(set(runs).difference(chosen, *(each.services for each in calendar)))):
        notes.warn(
            f"Left out {sum(runs[name] for name in dateless)} trips whose service has a day in neither calendar.txt "
            f"nor calendar_dates.txt: {some(map(repr, dateless))}. Give --service to import one."
        )
    if sum(runs[name] for name in chosen) > MAX_TRIPS:
        raise refuse(feed.name, "trips.txt", f"the day has more than the limit of {MAX_TRIPS:,} trips")
    return chosen


def _backwards(trip: FeedTrip) -> str | None:
    """Says where a trip's time runs backwards by more than rounding can explain, if it does."""
    before_s = 0.0
    for call in trip.calls:
        for time_s in (time_s for time_s in call[1:3] if time_s == time_s):
            if (now_s := runs_on_s(time_s, before_s)) < before_s - 60:
                return f"{trip.id} (to {format_clock(time_s)} at stop {call.stop})"
            before_s = max(before_s, now_s)
    return None


class _WantedTrips(set[str]):
    """A set of trip ids that also remembers the other ids that were looked up in it."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__(names)
        self.others: set[str] = set()

    def __contains__(self, name: object) -> bool:
        if not (wanted := super().__contains__(name)):
            self.others.add(str(name))
        return wanted


def _warn_of_misspelt(feed: Feed, wanted: _WantedTrips, notes: Notes) -> None:
    """Warns of calls under a mistyped trip id, which would be ignored, so that the trip ran through the station."""
    ours = set(map(header_key, wanted))
    if alike := {name for name in wanted.others if header_key(name) in ours}:
        alike -= {row["trip_id"] for row in feed.records("trips", ["trip_id"], only=alike, lenient=True)}
    if alike:
        notes.warn(
            f"Left out the calls of {some(map(repr, sorted(alike)))}, which trips.txt lacks or spells otherwise."
        )


def read_trips(feed: Feed, listed: dict[str, FeedTrip], services: Services, notes: Notes) -> list[FeedTrip]:
    trips = {name: trip for name, trip in listed.items() if trip.service in services}
    calls: dict[str, dict[float, Call]] = defaultdict(dict)
    wanted = _WantedTrips(trips)
    on_request: dict[str, None] = {}
    columns, passed = ["trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"], Counter[str]()
    for row in feed.records("stop_times", columns, ["shape_dist_traveled", "pickup_type", "drop_off_type"], wanted):
        if row["pickup_type"][:1] == row["drop_off_type"][:1] == "1":
            passed[row["stop_id"]] += 1
            continue
        if {row["pickup_type"][:1], row["drop_off_type"][:1]} <= {"1", "2", "3"}:
            on_request[row["trip_id"]] = None
        call = Call(
            row["stop_id"],
            row.clock_s("arrival_time"),
            row.clock_s("departure_time"),
            row.number("shape_dist_traveled", math.nan),
        )
        if calls[row["trip_id"]].setdefault(row.number("stop_sequence"), call).stop != call.stop:
            raise row.fault("stop_sequence", "is used for two stops of the trip")
    _warn_of_misspelt(feed, wanted, notes)
    if passed:
        notes.append(f"{passed.total()} calls with no pickup and no drop-off are no stops, at {some(passed)}.")
    if on_request:
        notes.append(f"Request stops are not modelled, so these trips always call at theirs: {some(on_request)}.")
    for name, by_sequence in calls.items():
        trips[name].calls = [by_sequence[key] for key in sorted(by_sequence)]
    timed = [trip for trip in trips.values() if len(trip.calls) > 1 and not all(map(math.isnan, trip.calls[0][1:3]))]
    if lost := sorted(set(trips) - {trip.id for trip in timed}):
        text = f"Left out {len(lost)} of {len(trips)} trips that lack two stops or a first time: {some(lost)}."
        notes.warn(text, len(lost) > MUCH * len(trips))
    if backwards := {trip.id: place for trip in timed if (place := _backwards(trip))}:
        notes.warn(f"Left out {len(backwards)} trips whose time runs backwards: {some(backwards.values())}.")
    if len(backwards) == len(timed):
        cause = f"time runs backwards in every trip: {some(backwards.values())}"
        raise refuse(
            feed.name,
            "stop_times.txt",
            cause if timed else "no trip of that route and day has two stops and a first time",
        )
    return [copy for trip in timed if trip.id not in backwards for copy in _repeated(trip)]
