"""Makes a line file from a GTFS feed, with times that the preset train can keep."""

import contextlib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from pathlib import Path

import numpy as np

from ato_advisor.formats.gtfs.calendar import Services, ServicesByDate, kinds_of_day
from ato_advisor.formats.gtfs.distances import leg_lengths_m
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.layout import JUNCTION_M, lay_out
from ato_advisor.formats.gtfs.patterns import one_way_trips, station_graph
from ato_advisor.formats.gtfs.places import Place, read_places
from ato_advisor.formats.gtfs.selection import (
    FeedRoute,
    FeedTrip,
    choose_services,
    list_trips,
    open_feed,
    read_routes,
    read_trips,
    services_by_date,
)
from ato_advisor.formats.line.file import draft_of
from ato_advisor.formats.line.schema import MAX_STATIONS, MAX_TRIPS, check_timezone
from ato_advisor.formats.line.writer import line_text, listed_day, listed_trips, quoted
from ato_advisor.formats.notes import MUCH, Notes, some
from ato_advisor.formats.yaml_document import parse_yaml
from ato_advisor.loading.gtfs_times import ASSUMED_DWELL_S, fitted
from ato_advisor.loading.line import complete
from ato_advisor.planning.model import Model
from ato_advisor.railway.layout import Layout
from ato_advisor.railway.line import Line
from ato_advisor.railway.stations import Station
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP, Leg, Trip, sign_of
from ato_advisor.runtime.errors import InputError, refuse

_MOST_OTHER_CALLS = 100_000  # keeps the file within a line file's limits
_MOVED_MUCH_S = 120.0
_TOP_SPEEDS_KMH = (80, 100, 120, 160)


@dataclass(frozen=True)
class Request:
    feed: Path
    routes: Sequence[str]
    services: Sequence[str] = ()
    day: date | None = None
    voltage_v: int | None = None


def _longest_stretch(line: Line, names: Sequence[str]) -> tuple[slice, tuple[int, ...]]:
    """Of a trip's calls, those that go one way along the line."""
    for count in range(len(names), 1, -1):
        for start in range(len(names) - count + 1):
            if calls := line.stops.calls(names[start : start + count]):
                return slice(start, start + count), calls
    return slice(0), ()


def _on_line(trips: Sequence[FeedTrip], line: Line) -> tuple[list[Trip], int]:
    """Each trip's stretch on the line, and how many are cut. Times may still be NaN."""
    kept, cut, stretch_of = [], 0, cache(partial(_longest_stretch, line))
    for trip in trips:
        stretch, stations = stretch_of(tuple(call.stop for call in trip.calls))
        times_s = np.array([(call.arrival_s, call.departure_s) for call in trip.calls[stretch]]).reshape(-1, 2).T
        arrivals, departures = np.where(np.isnan(times_s), times_s[::-1], times_s)
        if np.isfinite(departures).any():
            cut += len(stations) < len(trip.calls)
            kept.append(
                Trip(trip.id, stations, tuple(arrivals.tolist()), tuple(departures.tolist()), trip.block or None)
            )
    return kept, cut


def _once_each(trips: Sequence[Trip]) -> list[Trip]:
    """Two that leave the same platforms at the same times are one train, even if one of them goes further."""
    kept, leaving = [], set[tuple[int, int, float]]()
    for trip in sorted(trips, key=lambda each: -len(each.stations)):
        own = {(*leg, time_s) for leg, time_s in zip(trip.legs, trip.departure_s, strict=False) if time_s == time_s}
        if not (own and own <= leaving):
            kept.append(trip.id)
            leaving |= own
    return [trip for trip in trips if trip.id in wanted] if len(wanted := set(kept)) < len(trips) else list(trips)


def _service(line: Line, trips: list[Trip], minimum_s: dict[Leg, float]) -> tuple[dict[str, float], str]:
    """With each station's usual dwell."""
    runs_s, leaving_s = defaultdict(list), defaultdict(list)
    dwells_s: dict[str, list[float]] = defaultdict(list)
    for trip in trips:
        for i, leg in enumerate(map(line.stops.original, trip.legs)):
            runs_s[leg].append(trip.run_s(i))
            leaving_s[leg].append(trip.departure_s[i])
            dwells_s[line.stations[leg[0]].id] += [trip.dwell_s(i)] if i else []
    usual_s = {leg: math.ceil(np.median(runs_s[leg] or [1.1 * minimum_s[leg]])) for leg in line.stops.distinct_legs}
    if line.layout.joins:
        ids = [quoted(station.id) for station in line.stations]
        head = "  legs:\n" + "".join(
            f"    - {{from: {ids[a]}, to: {ids[b]}, run_s: {s}}}\n" for (a, b), s in usual_s.items()
        )
    else:
        up, down = ([run_s for leg, run_s in usual_s.items() if sign_of(leg) == sign] for sign in (UP, DOWN))
        head = f"  run_s: {up}\n  run_s_down: {down}\n"
    headway_s = min([90.0, *(float(np.diff(sorted(times)).min()) for times in leaving_s.values() if len(times) > 1)])
    head += f"  min_headway_s: {max(headway_s, 30):g}  # assumed\n  min_turnaround_s: 120  # assumed\n"
    dwell_s: dict[str, float] = {
        s.id: min(round(np.median(dwells_s[s.id] or [ASSUMED_DWELL_S])), 600) for s in line.stations
    }
    return dwell_s, head + listed_trips(line.stations, trips)


def _lay_out(
    feed: Feed, trips: Sequence[FeedTrip], places: Iterable[Place], notes: Notes
) -> tuple[list[Station], Layout]:
    graph, by_id = station_graph(trips), {place.id: place for place in places}
    if not 2 <= len(graph.calls) <= MAX_STATIONS:
        raise refuse(
            feed.name, "stop_times.txt", f"the route has {len(graph.calls)} stations; a line has 2 to {MAX_STATIONS}"
        )
    edges = [(first, last) for first in graph.calls for last in sorted(graph.after[first])]
    lengths_m = leg_lengths_m(feed, trips, [(by_id[first], by_id[last]) for first, last in edges], notes)
    stations, layout = lay_out(graph, dict(zip(edges, lengths_m.tolist(), strict=True)), by_id, ASSUMED_DWELL_S)
    notes += [f"The line is a closed loop, measured from {stations[0].name}."] * bool(layout.loop_m)
    if branches := ", ".join(branch.id for branch in layout.branches[1:]):
        notes.append(f"Branches: {branches}. Each junction is assumed {JUNCTION_M:g} m from the last shared station.")
    if one_way := ", ".join(f"{s.name} ({DIRECTION_NAME[s.serves]})" for s in stations if s.serves):
        notes.append(f"Served in one direction only: {one_way}. Both tracks are given one length there.")
    if left_out := sorted(place.name for name, place in by_id.items() if all(s.id != name for s in stations)):
        notes.warn(f"Left out, since no track is seen to join them to the line: {', '.join(left_out)}.")
    return stations, layout


def _other_days(
    feed: Feed,
    listed: dict[str, FeedTrip],
    calendar: ServicesByDate,
    usual: Services,
    usual_trips: list[FeedTrip],
    model: Model,
    rounded: bool,
    notes: Notes,
) -> str:
    """The text of `service.days`, on the stations that the usual day has."""
    said = Notes()
    kinds, stations = kinds_of_day(calendar, usual, said), model.line.stations
    more = Services().union(*(kind.services for kind in kinds)) - usual
    feed_trips = [*usual_trips, *(read_trips(feed, listed, more, said) if more else ())]
    feed_trips = list(one_way_trips(feed_trips, read_places(feed, feed_trips)))
    by_id, (on_line, _) = {trip.id: trip for trip in feed_trips}, _on_line(feed_trips, model.line)
    minimum_s = {leg: model.course(leg).fastest.time_s for leg in {leg for trip in on_line for leg in trip.legs}}
    trips = sorted((fitted(trip, minimum_s, rounded)[0] for trip in on_line), key=lambda trip: trip.departure_s[0])
    text, calls = "", 0
    for kind in kinds:
        listed_own = [trip for trip in trips if by_id[trip.id].service in kind.services]
        own = _once_each(listed_own)
        calls += sum(len(trip.stations) for trip in own)
        if len(own) > MAX_TRIPS or calls > _MOST_OTHER_CALLS:
            said.warn(f"Left out the day {kind.id}, for its size; import it with --date.")
            continue
        cut = sum(len(trip.stations) < len(by_id[trip.id].calls) for trip in own)
        lost = sum(trip.service in kind.services for trip in feed_trips) - len(listed_own)
        dates = f", and {len(kind.dates)} listed dates" if kind.dates else ""
        said.warn(
            f"Day {kind.id}{dates}: {len(own)} trips"
            + f", without {len(listed_own) - len(own)} duplicates" * (len(own) < len(listed_own))
            + f"; {cut} are cut to the line and {lost} left out" * bool(cut or lost)
            + ".",
            cut + lost > MUCH * (len(own) + lost),
        )
        text += listed_day(kind.id, kind.weekdays, kind.dates, listed_trips(stations, own) if own else "")
    for note in said:
        notes.warn(note, note in said.warnings)
    return text and f"  days:\n{text}"


def _load(text: str, path: Path) -> Line:
    return complete(draft_of(parse_yaml(text, path), path))[0]


def _chosen_routes(feed: Feed, names: Sequence[str], notes: Notes) -> list[FeedRoute]:
    routes = {route.id: route for route in read_routes(feed)}
    if unknown := [name for name in names if name not in routes]:
        rail = ", ".join(repr(route.id) for route in routes.values() if route.is_rail)[:2000] or "none"
        raise refuse(
            feed.name, "--route", f"there is no route {', '.join(map(repr, unknown))}; the rail routes are {rail}"
        )
    for route in (routes[name] for name in names if not routes[name].is_rail):
        flawed = f"The row of route {route.id} in routes.txt has a fault; check its name, and give --voltage."
        notes.warn(flawed if route.kind < 0 else f"Route {route.id} is not a rail route (its type is {route.kind}).")
    return [routes[name] for name in names]


def _timezone(feed: Feed, notes: Notes) -> str:
    """All of a feed's agencies share one."""
    zones = [row["agency_timezone"] for row in feed.records("agency", ["agency_timezone"], needed=False, lenient=True)]
    for zone in zones:
        with contextlib.suppress(ValueError):
            return check_timezone(zone)
    found = f"gives the time zone {zones[0]!r}, which is none" if zones else "gives no time zone"
    notes.warn(f"agency.txt {found}. UTC is written; put in a name such as Europe/Paris.")
    return "UTC"


def import_gtfs(request: Request, out: Path) -> tuple[str, Line, Notes]:
    """The line file's text, the line that it holds, and notes on all that was chosen, assumed or changed."""
    feed = open_feed(request.feed, request.routes)
    notes = feed.notes
    notes.insert(0, f"Imported from the GTFS feed {request.feed.name}, route {', '.join(request.routes)}.")
    routes = _chosen_routes(feed, request.routes, notes)
    listed = list_trips(feed, request.routes)
    # Naming the services is the way round a calendar that cannot be read.
    calendar = {} if request.services else services_by_date(feed, {trip.service for trip in listed.values()})
    usual = choose_services(feed, listed, calendar, request.services, request.day, notes)
    feed_trips = read_trips(feed, listed, usual, notes)
    places = read_places(feed, feed_trips)
    one_way = list(one_way_trips(feed_trips, places))
    if len(one_way) > len(feed_trips):
        notes.append(
            f"Trips that turn back or go round again are split there, which makes {len(one_way)} of {len(feed_trips)}."
        )
    stations, layout = _lay_out(feed, one_way, places.values(), notes)
    aliases: dict[str, list[str]] = defaultdict(list)
    for stop, place in sorted(places.items()):
        aliases[place.id] += [stop] * (stop != place.id)
    stations = [replace(station, aliases=tuple(aliases[station.id][:100])) for station in stations]
    ascii_id = unicodedata.normalize("NFKD", "-".join(request.routes)).encode("ascii", "ignore").decode().lower()
    heading = (
        re.sub(r"\W+", "-", ascii_id).strip("-")[:60] or "line",
        routes[0].name[:250] or routes[0].id,
        _timezone(feed, notes),
    )
    voltage_v = request.voltage_v or (1500 if routes[0].kind == 2 or 100 <= routes[0].kind < 200 else 750)
    trips, cut = _on_line(one_way, _load(line_text(heading, [], stations, layout, voltage_v, 80, ""), out))
    if (lost := len(one_way) - len(trips)) or cut:
        text = f"{cut} trips are cut to their stretch on the line; {lost} have none and are left out."
        notes.warn(text, cut + lost > MUCH * len(one_way))
    if len(once := _once_each(trips)) < len(trips):
        twins = sorted({trip.id for trip in trips} - {trip.id for trip in once})
        notes.warn(f"Left out {len(twins)} duplicate trips, which have another's stops and times: {some(twins)}.")
        trips = once
    rounded = all(time_s % 60 == 0 for trip in trips for time_s in np.nan_to_num(trip.arrival_s + trip.departure_s))

    options = []
    for top_kmh in _TOP_SPEEDS_KMH:  # the slowest train that keeps the usual trip's end-to-end time
        model = Model(_load(line_text(heading, [], stations, layout, voltage_v, top_kmh, ""), out))
        legs = {*model.line.run_s, *(leg for trip in trips for leg in trip.legs)}
        minimum_s = {leg: model.course(leg).fastest.time_s for leg in legs}
        mended = [fitted(trip, minimum_s, rounded) for trip in trips]
        options.append(
            (
                max(float(np.median([moved_s for _, moved_s in mended])) - 45 * rounded, 0) + top_kmh,
                top_kmh,
                minimum_s,
                mended,
            )
        )
    _, top_kmh, minimum_s, mended = min(options, key=lambda option: option[:2])
    notes.append(f"Assumed: the {voltage_v} V train and supply, {top_kmh} km/h throughout, and level, straight track.")
    if no_dwell := sum(not trip.dwell_s(i) > 0 for trip in trips for i in range(1, len(trip.legs))):
        notes.append(f"{no_dwell} calls have no dwell. Up to {ASSUMED_DWELL_S:g} s is taken from the run before each.")
    if moves_s := [moved_s for _, moved_s in mended if moved_s > 0]:
        why = "Times are rounded to the minute, so some" if rounded else "Some"
        notes.warn(
            f"{why} runs were too quick for the train. Times in {len(moves_s)} trips moved, by at most "
            f"{max(moves_s):.0f} s (in {max(mended, key=lambda each: each[1])[0].id}); first departures did not.",
            max(moves_s) > _MOVED_MUCH_S,
        )
    in_order = sorted((trip for trip, _ in mended), key=lambda trip: trip.departure_s[0])
    dwell_s, service = _service(model.line, in_order, minimum_s)
    stations = [replace(station, dwell_s=dwell_s[station.id]) for station in stations]
    if not (request.services or request.day):
        try:
            model = Model(_load(line_text(heading, [], stations, layout, voltage_v, top_kmh, ""), out))
            service += _other_days(feed, listed, calendar, usual, feed_trips, model, rounded, notes)
        except InputError as error:
            notes.warn(f"Every day gets these trips, since the other days cannot be read: {error}")
    text = line_text(heading, notes, stations, layout, voltage_v, top_kmh, service)
    line, warnings = complete(draft_of(parse_yaml(text, out), out))
    for warning in warnings:
        notes.warn(f"{warning.cause}.")
    return text, line, notes
