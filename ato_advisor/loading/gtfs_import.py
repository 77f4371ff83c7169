"""Makes a line file from a GTFS feed, with times that the preset train can keep."""

import contextlib
import copy
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ato_advisor.formats.gtfs.calendar import KindOfDay, Services, kinds_of_day, read_calendar
from ato_advisor.formats.gtfs.distances import leg_lengths_m
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.layout import JUNCTION_M, lay_out
from ato_advisor.formats.gtfs.patterns import by_station, station_graph
from ato_advisor.formats.gtfs.places import Place, read_places
from ato_advisor.formats.gtfs.selection import (
    FeedRoute,
    FeedTrip,
    choose_services,
    list_trips,
    open_feed,
    read_routes,
    read_trips,
)
from ato_advisor.formats.line.file import draft_of
from ato_advisor.formats.line.schema import MAX_RUN_S, MAX_STATIONS, MAX_TRIPS, check_timezone
from ato_advisor.formats.line.writer import line_text, listed_day, listed_trips, quoted
from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.yaml_document import Document, parse_yaml
from ato_advisor.loading.gtfs_times import ASSUMED_DWELL_S
from ato_advisor.loading.gtfs_trips import is_rounded, note_slow_runs, on_line, once_each, outruns, retimed, runnable
from ato_advisor.loading.line import complete
from ato_advisor.planning.model import Model
from ato_advisor.railway.layout import Layout
from ato_advisor.railway.line import Line
from ato_advisor.railway.stations import Station
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP, Leg, Trip, sign_of
from ato_advisor.runtime.errors import Fault, InputError, refuse

_MOST_OTHER_CALLS = 100_000  # keeps the file within a line file's limits
_TOP_SPEEDS_KMH = (80, 100, 120, 160)


@dataclass(frozen=True)
class Request:
    feed: Path
    routes: Sequence[str]
    services: Sequence[str] = ()
    day: date | None = None
    voltage_v: int | None = None


class _PresetTrain(NamedTuple):
    top_kmh: int
    line: Line
    minimum_s: dict[Leg, float]


def _service(line: Line, trips: list[Trip], minimum_s: dict[Leg, float]) -> tuple[dict[str, float], str]:
    """Returns each station's usual dwell, and the text of the `service` section."""
    runs_s, leaving_s = defaultdict(list), defaultdict(list)
    dwells_s: dict[str, list[float]] = defaultdict(list)
    for trip in trips:
        for i, leg in enumerate(map(line.stops.original, trip.legs)):
            runs_s[leg].append(trip.run_s(i))
            leaving_s[leg].append(trip.departure_s[i])
            dwells_s[line.stations[leg[0]].id] += [trip.dwell_s(i)] if i else []
    usual_s = {
        leg: math.ceil(np.median(runs_s[leg] or [min(1.1 * minimum_s[leg], MAX_RUN_S)]))
        for leg in line.stops.distinct_legs
    }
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
    head += "  clock: gtfs  # times count from noon less 12 hours, which matters when the clocks change\n"
    dwell_s: dict[str, float] = {
        s.id: min(round(np.median(dwells_s[s.id] or [ASSUMED_DWELL_S])), 600) for s in line.stations
    }
    return dwell_s, head + listed_trips(line.stations, trips)


def _legs(trip: FeedTrip) -> set[tuple[str, str]]:
    return set(pairwise(call.stop for call in trip.calls))


def _lay_out(
    feed: Feed, usual: Sequence[FeedTrip], others: Sequence[FeedTrip], places: Iterable[Place], notes: Notes
) -> tuple[list[Station], Layout]:
    graph = station_graph(usual, others, by_id := {place.id: place for place in places})
    if not 2 <= len(graph.calls) <= MAX_STATIONS:
        raise refuse(
            feed.name, "stop_times.txt", f"the route has {len(graph.calls)} stations; a line has 2 to {MAX_STATIONS}"
        )
    edges = [(first, last) for first in graph.calls for last in sorted(graph.after[first])]
    measured = set().union(*map(_legs, usual))  # so that a leg has the same length with and without the other days
    trips = [*usual, *(trip for trip in others if _legs(trip) - measured)]
    lengths_m = leg_lengths_m(feed, trips, [(by_id[first], by_id[last]) for first, last in edges], notes)
    stations, layout = lay_out(graph, dict(zip(edges, lengths_m.tolist(), strict=True)), by_id, ASSUMED_DWELL_S)
    notes += [f"The line is a closed loop, measured from {stations[0].name}."] * bool(layout.loop_m)
    if branches := ", ".join(branch.id for branch in layout.branches[1:]):
        notes.append(f"Branches: {branches}. Each junction is assumed {JUNCTION_M:g} m from the last shared station.")
    if one_way := ", ".join(f"{s.name} ({DIRECTION_NAME[s.serves]})" for s in stations if s.serves):
        notes.append(f"Served in one direction only: {one_way}. Both tracks are given one length there.")
    served = {call.stop for trip in usual for call in trip.calls}
    if seldom := [station.name for station in stations if station.id not in served]:
        notes.append(f"Served only on other days than the usual one: {some(seldom, 20)}.")
    if left_out := sorted(place.name for name, place in by_id.items() if all(s.id != name for s in stations)):
        notes.warn(f"Left out, since no track is seen to join them to the line: {', '.join(left_out)}.")
    return stations, layout


def _other_days(
    kinds: Sequence[KindOfDay], trips_of: Callable[[Services], list[Trip]], line: Line, notes: Notes
) -> str:
    """Returns the text of `service.days`."""
    text, calls = "", 0
    for kind in kinds:
        listed = trips_of(kind.services)
        own = once_each(listed)
        own_calls = sum(len(trip.stations) for trip in own)
        if len(own) > MAX_TRIPS or calls + own_calls > _MOST_OTHER_CALLS:
            notes.warn(f"Left out the day {kind.id}, for its size; import it with --date.")
            continue
        calls += own_calls
        dates = f", and {len(kind.dates)} listed dates" if kind.dates else ""
        duplicates = f", without {len(listed) - len(own)} duplicates" * (len(own) < len(listed))
        notes.append(f"Day {kind.id}{dates}: {len(own)} trips{duplicates}.")
        text += listed_day(kind.id, kind.weekdays, kind.dates, listed_trips(line.stations, own) if own else "")
    return text and f"  days:\n{text}"


def _in_feed_terms(fault: Fault, data: Any, feed: Feed) -> Fault:
    """Restates a fault of the line file, which is not written yet, by the day, trip and stop that it concerns."""
    named = []
    for key, index in re.findall(r"(\w+)(?:\[(\d+)])?", fault.place):
        data = data.get(key) if isinstance(data, dict) else None
        if index and isinstance(data, list) and isinstance(data := data[int(index)], dict):
            what = {"days": "day", "trips": "trip", "stops": "stop", "stations": "stop", "branches": "branch"}.get(key)
            named += [f"{what} {data.get('id') or data.get('station')}"] if what else []
    return Fault(feed.name, ", ".join(named), fault.cause)


def _load(text: str, out: Path, feed: Feed, with_trips: bool) -> tuple[Line, list[Fault]]:
    """Loads the text as a line. Without trips it is not checked against the train, which may yet prove too slow."""
    parsed = parse_yaml(text, feed.name)
    try:
        draft = draft_of(Document(parsed.data, {}, parsed.assumed, parsed.remarks), out)
        draft.faults.raise_any()
        assert draft.line
        line, warnings = complete(draft) if with_trips else (draft.line, [])
    except InputError as error:
        raise InputError(_in_feed_terms(fault, parsed.data, feed) for fault in error.faults) from None
    return line, [_in_feed_terms(warning, parsed.data, feed) for warning in warnings]


def _slowest_train(line_at: Callable[[int], Line], usual: list[Trip], trips: list[Trip], rounded: bool) -> _PresetTrain:
    """Chooses the slowest preset train that can run the most trips, and then that keeps the typical trip's times."""

    def preset(top_kmh: int) -> _PresetTrain:
        model = Model(line := line_at(top_kmh))
        legs = {*line.stops.legs, *(leg for trip in trips for leg in trip.legs)}
        return _PresetTrain(top_kmh, line, {leg: model.course(leg).fastest.time_s for leg in legs})

    def misfit(train: _PresetTrain) -> tuple[int, float]:
        beyond = sum(least_s > MAX_RUN_S for least_s in train.minimum_s.values())
        moved_s = float(np.median([each.moved_s for each in retimed(usual, train.minimum_s, rounded)]))
        outrun = sum(outruns(trip, train.line, rounded) for trip in trips)
        return beyond + outrun, max(moved_s - 45 * rounded, 0) + train.top_kmh

    return min(map(preset, _TOP_SPEEDS_KMH), key=misfit)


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
    """Returns the feed's time zone, which all its agencies share."""
    try:
        rows = list(feed.records("agency", ["agency_timezone"], needed=False, lenient=True))
    except InputError as error:
        feed.leave_out("agency", error)
        rows = []
    zones = [row["agency_timezone"] for row in rows]
    for zone in zones:
        with contextlib.suppress(ValueError):
            return check_timezone(zone)
    found = f"gives the time zone {zones[0]!r}, which is unknown" if zones else "gives no time zone"
    notes.warn(f"agency.txt {found}. UTC is written; put in a name such as Europe/Paris.")
    return "UTC"


def _line_file(
    feed: Feed,
    request: Request,
    route: FeedRoute,
    usual: Sequence[FeedTrip],
    others: Sequence[FeedTrip],
    kinds: Sequence[KindOfDay],
    out: Path,
) -> tuple[str, Line]:
    """Returns the line file's text and its line, with one set of stations for the trips of every kind of day."""
    notes, places = feed.notes, read_places(feed, usual, others)
    usual, others = ([by_station(trip, places) for trip in trips] for trips in (usual, others))
    stations, layout = _lay_out(feed, usual, others, places.values(), notes)
    aliases: dict[str, list[str]] = defaultdict(list)
    for stop, place in sorted(places.items()):
        aliases[place.id] += [stop] * (stop != place.id)
    stations = [replace(station, aliases=tuple(aliases[station.id][:100])) for station in stations]
    ascii_id = unicodedata.normalize("NFKD", "-".join(request.routes)).encode("ascii", "ignore").decode().lower()
    name = re.sub(r"\W+", "-", ascii_id).strip("-")[:60] or "line"
    heading = name, route.name[:250] or route.id, _timezone(feed, notes)
    voltage_v = request.voltage_v or (1500 if route.kind == 2 or 100 <= route.kind < 200 else 750)

    def line_at(top_kmh: int) -> Line:
        return _load(line_text(heading, [], stations, layout, voltage_v, top_kmh, ""), out, feed, with_trips=False)[0]

    parts = on_line([*usual, *others], line_at(_TOP_SPEEDS_KMH[0]), notes)
    listed = [part for trip in usual for part in parts[trip.id]]
    every = [part for own in parts.values() for part in own]
    if not (once := once_each(listed)):
        raise refuse(feed.name, "stop_times.txt", f"no trip runs a leg of the line: {some(trip.id for trip in usual)}")
    if twins := sorted({trip.id for trip in listed} - {trip.id for trip in once}):
        notes.warn(f"Left out {len(twins)} duplicate trips, which have another's stops and times: {some(twins)}.")
    top_kmh, line, minimum_s = _slowest_train(line_at, once, every, rounded := is_rounded(once))
    notes.append(f"Assumed: the {voltage_v} V train and supply, {top_kmh} km/h throughout, and level, straight track.")
    if far := [leg for leg in line.stops.distinct_legs if minimum_s[leg] > MAX_RUN_S]:
        raise refuse(feed.name, f"stops {line.leg_name(far[0])}", f"are more than the limit of {MAX_RUN_S} s apart")
    mended = runnable(every, minimum_s, rounded, notes)

    def in_order(trips: Iterable[Trip]) -> list[Trip]:
        return sorted((mended[trip.id] for trip in trips if trip.id in mended), key=lambda trip: trip.departure_s[0])

    def trips_of(services: Services) -> list[Trip]:
        return in_order(part for trip in (*usual, *others) if trip.service in services for part in parts[trip.id])

    if not (trips := in_order(once)):
        cause = f"every trip has a run of more than the limit of {MAX_RUN_S} s: {some(trip.id for trip in once)}"
        raise refuse(feed.name, "stop_times.txt", cause)
    note_slow_runs(trips, minimum_s, notes)
    dwell_s, service = _service(line, trips, minimum_s)
    service += _other_days(kinds, trips_of, line, notes)
    stations = [replace(station, dwell_s=dwell_s[station.id]) for station in stations]
    line, warnings = _load(
        line_text(heading, [], stations, layout, voltage_v, top_kmh, service), out, feed, with_trips=True
    )
    for _, day, cause in warnings:
        sentence = f"On the {day}, {cause}" if day.startswith("day ") else cause[0].upper() + cause[1:]
        notes.warn(sentence + "." * (not cause.endswith("?")))
    return line_text(heading, notes, stations, layout, voltage_v, top_kmh, service), line


def import_gtfs(request: Request, out: Path) -> tuple[str, Line, Notes]:
    """Returns the line file's text, the line that it holds, and notes on all that was chosen, assumed or changed."""
    feed = open_feed(request.feed, request.routes)
    notes = feed.notes
    notes.insert(0, f"Imported from the GTFS feed {request.feed.name}, route {', '.join(request.routes)}.")
    route = _chosen_routes(feed, request.routes, notes)[0]
    listed = list_trips(feed, request.routes)
    calendar = [] if request.services else read_calendar(feed, {trip.service for trip in listed.values()})
    services = choose_services(feed, listed, calendar, request.services, request.day, notes)
    usual = read_trips(feed, listed, services, notes)
    feed.notes = copy.deepcopy(notes)
    if kinds := [] if request.day else kinds_of_day(calendar, services, feed.notes):
        more = Services().union(*(kind.services for kind in kinds)) - services
        try:
            others = read_trips(feed, listed, more, feed.notes) if more else []
            return *_line_file(feed, request, route, usual, others, kinds, out), feed.notes
        except InputError as error:  # if the usual day has the fault too, it is raised below
            feed.notes = notes
            notes.warn(f"Every day gets the usual day's trips, since the others cannot be read: {error}")
    return *_line_file(feed, request, route, usual, [], [], out), feed.notes
