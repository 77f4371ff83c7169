"""Makes a line file from a GTFS feed, with times that the preset train can keep."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from ato_advisor.errors import InputError, refuse
from ato_advisor.formats.gtfs.calendar import Services, kinds_of_day
from ato_advisor.formats.gtfs.distances import leg_lengths_m
from ato_advisor.formats.gtfs.feed import Feed
from ato_advisor.formats.gtfs.layout import Place, main_line, read_places, stretch_on
from ato_advisor.formats.gtfs.selection import (
    FeedTrip,
    Route,
    choose_services,
    list_trips,
    read_routes,
    read_trips,
    services_by_date,
)
from ato_advisor.formats.line_file import draft_of
from ato_advisor.formats.line_schema import MAX_STATIONS, MAX_TRIPS
from ato_advisor.formats.line_writer import line_text, listed_day, listed_trips
from ato_advisor.formats.yaml_document import parse_yaml
from ato_advisor.loading.line import complete
from ato_advisor.numeric import Floats
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, Station
from ato_advisor.railway.timetable import DAY_S, Leg, Trip, times_taken

ASSUMED_DWELL_S = 20.0
_MOST_OTHER_CALLS = 100_000  # keeps the file within a line file's limits
_TOP_SPEEDS_KMH = (80, 100, 120, 160)
_MARGIN, _ROUNDED_MARGIN = 1.03, 1.08  # over the minimum, for a run that has to be lengthened


@dataclass(frozen=True)
class Request:
    feed: Path
    routes: Sequence[str]
    services: Sequence[str] = ()
    day: date | None = None
    voltage_v: int | None = None


def _on_line(trips: list[FeedTrip], places: dict[str, Place], line: list[str], notes: list[str]) -> list[Trip]:
    """Each trip's stretch on the main line. Times may still be NaN."""
    kept, cut = [], 0
    for trip in trips:
        groups = [(name, list(calls)) for name, calls in groupby(trip.calls, key=lambda call: places[call.stop].id)]
        stretch = stretch_on(line, [name for name, _ in groups])
        on = groups[stretch.start : stretch.stop]
        times_s = np.array([(calls[0].arrival_s, calls[-1].departure_s) for _, calls in on]).reshape(-1, 2).T
        times_s = np.where(np.isnan(times_s), times_s[::-1], times_s)
        arrivals, departures = times_s
        if len(on) > 1 and np.isfinite(departures).any():
            cut += len(on) < len(groups)
            kept.append(
                Trip(
                    trip.id,
                    tuple(line.index(name) for name, _ in on),
                    tuple(arrivals.tolist()),
                    tuple(departures.tolist()),
                    trip.block or None,
                )
            )
    if left_out := sorted({place.name for place in places.values() if place.id not in line}):
        notes.append(f"The route branches. This is its main branch; left out are {', '.join(left_out)}.")
    if cut or len(kept) < len(trips):
        notes.append(
            f"{cut} trips that branch off, loop or turn back are cut to their stretch on the line; "
            f"{len(trips) - len(kept)} have none and are left out."
        )
    return kept


def _nearest_rising(values: Floats) -> Floats:
    """The rising sequence nearest to `values` in least squares: neighbours that fall are pooled."""
    pools: list[list[float]] = []
    for value in values.tolist():
        pools.append([value, 1])
        while len(pools) > 1 and pools[-2][0] / pools[-2][1] > pools[-1][0] / pools[-1][1]:
            total, count = pools.pop()
            pools[-1] = [pools[-1][0] + total, pools[-1][1] + count]
    return np.repeat([total / count for total, count in pools], [int(count) for _, count in pools])


def _fitted(trip: Trip, minimum_s: dict[Leg, float], rounded: bool) -> tuple[Trip, float]:
    """With blanks filled, dwells where there were none, and no run too quick; and how far a departure had to move."""
    least_s = np.array([minimum_s[leg] for leg in trip.legs])
    departures = np.array(trip.departure_s)
    dwells = np.nan_to_num(np.subtract(trip.departure_s, trip.arrival_s)) % DAY_S
    known, along_s = np.isfinite(departures), np.concatenate([[0.0], np.cumsum(1.1 * least_s + ASSUMED_DWELL_S)])
    wraps = np.diff(departures[known], prepend=departures[known][0]) < -DAY_S / 2  # 00:01 after 23:59
    departures[known] += DAY_S * np.cumsum(wraps)
    departures = (along_s + np.interp(along_s, along_s[known], (departures - along_s)[known])).round()
    dwells[dwells > DAY_S / 2] = 0
    departures[-1], dwells[-1] = departures[-1] - dwells[-1], 0
    need_s = np.ceil(least_s * (_ROUNDED_MARGIN if rounded else _MARGIN) + 1)
    spare_s = np.diff(departures) - np.ceil(least_s * _ROUNDED_MARGIN + 1)
    wanted_s = ASSUMED_DWELL_S if rounded else np.clip(spare_s[:-1], 0, ASSUMED_DWELL_S)
    dwells[1:-1] = np.where(dwells[1:-1] == 0, wanted_s, dwells[1:-1])
    if not rounded:  # a run that can be kept at all stays as published
        need_s = np.where(
            np.diff(departures) - dwells[1:] >= least_s, np.minimum(need_s, np.diff(departures) - dwells[1:]), need_s
        )
    earliest_s = np.concatenate([[0.0], np.cumsum(need_s + dwells[1:])])
    slack_s = np.maximum(_nearest_rising((departures - earliest_s)[1:]).round(), departures[0])
    moved = earliest_s + np.concatenate([departures[:1], slack_s])
    return replace(trip, arrival_s=tuple(moved - dwells), departure_s=tuple(moved)), float(
        np.abs(moved - departures).max()
    )


def _service(stations: Sequence[Station], trips: list[Trip], minimum_s: dict[Leg, float]) -> tuple[list[Station], str]:
    (runs_s, dwells_s), leaving_s = times_taken(trips), defaultdict(list)
    for trip in trips:
        for i, leg in enumerate(trip.legs):
            leaving_s[leg].append(trip.departure_s[i])
    legs = list(pairwise(range(len(stations))))
    up, down = (
        [math.ceil(np.median(runs_s[leg] or [1.1 * minimum_s[leg]])) for leg in each]
        for each in (legs, [leg[::-1] for leg in legs[::-1]])
    )
    headway_s = min([90.0, *(float(np.diff(sorted(times)).min()) for times in leaving_s.values() if len(times) > 1)])
    stations = [
        replace(s, dwell_s=min(round(np.median(dwells_s[i] or [ASSUMED_DWELL_S])), 600)) for i, s in enumerate(stations)
    ]
    head = (
        f"  run_s: {up}\n  run_s_down: {down}\n  min_headway_s: {max(headway_s, 30):g}  # assumed\n  "
        "min_turnaround_s: 120  # assumed\n"
    )
    return stations, head + listed_trips(stations, trips)


def _other_days(
    feed: Feed,
    listed: dict[str, FeedTrip],
    usual: Services,
    usual_trips: list[FeedTrip],
    model: Model,
    rounded: bool,
    notes: list[str],
) -> str:
    """The text of `service.days`, on the stations that the usual day has."""
    said: list[str] = []
    kinds, stations = kinds_of_day(services_by_date(feed, listed), usual, said), model.line.stations
    more = Services().union(*(kind.services for kind in kinds)) - usual
    feed_trips = [*usual_trips, *(read_trips(feed, listed, more, said) if more else ())]
    by_id, places = {trip.id: trip for trip in feed_trips}, read_places(feed, feed_trips)
    on_line = _on_line(feed_trips, places, [station.id for station in stations], [])
    minimum_s = {leg: model.course(leg).fastest.time_s for leg in {leg for trip in on_line for leg in trip.legs}}
    trips = sorted((_fitted(trip, minimum_s, rounded)[0] for trip in on_line), key=lambda trip: trip.departure_s[0])
    text, calls = "", 0
    for kind in kinds:
        own = [trip for trip in trips if by_id[trip.id].service in kind.services]
        calls += sum(len(trip.stations) for trip in own)
        if len(own) > MAX_TRIPS or calls > _MOST_OTHER_CALLS:
            said.append(f"Left out the day {kind.id}, for its size; import it with --date.")
            continue
        cut = sum(len(trip.stations) < len(by_id[trip.id].calls) for trip in own)
        lost = sum(trip.service in kind.services for trip in feed_trips) - len(own)
        dates = f", and {len(kind.dates)} listed dates" if kind.dates else ""
        said.append(
            f"Day {kind.id}{dates}: {len(own)} trips"
            + f"; {cut} are cut to the line and {lost} left out" * bool(cut or lost)
            + "."
        )
        text += listed_day(kind.id, kind.weekdays, kind.dates, listed_trips(stations, own) if own else "")
    notes += said
    return text and f"  days:\n{text}"


def _load(text: str, path: Path) -> Line:
    return complete(draft_of(parse_yaml(text, path), path))[0]


def _chosen_routes(feed: Feed, names: Sequence[str], notes: list[str]) -> list[Route]:
    routes = {route.id: route for route in read_routes(feed)}
    if unknown := [name for name in names if name not in routes]:
        rail = ", ".join(repr(route.id) for route in routes.values() if route.is_rail)[:2000] or "none"
        raise refuse(
            feed.path, "--route", f"there is no route {', '.join(map(repr, unknown))}; the rail routes are {rail}"
        )
    notes += [
        f"Route {name} is not a rail route (its type is {routes[name].kind})."
        for name in names
        if not routes[name].is_rail
    ]
    return [routes[name] for name in names]


def import_gtfs(request: Request, out: Path) -> tuple[str, Line, list[str]]:
    """The line file's text, the line that it holds, and notes on all that was chosen, assumed or changed."""
    feed = Feed(request.feed)
    notes = [f"Imported from the GTFS feed {request.feed.name}, route {', '.join(request.routes)}."]
    routes = _chosen_routes(feed, request.routes, notes)
    listed = list_trips(feed, request.routes)
    usual = choose_services(feed, listed, request.services, request.day, notes)
    feed_trips = read_trips(feed, listed, usual, notes)
    places = read_places(feed, feed_trips)
    names, by_id = main_line(feed_trips, places), {place.id: place for place in places.values()}
    if not 2 <= len(names) <= MAX_STATIONS:
        raise refuse(
            feed.path, "stop_times.txt", f"the route has {len(names)} stations; a line has 2 to {MAX_STATIONS}"
        )
    row = [by_id[name] for name in names]
    positions_m = (
        np.concatenate([[0.0], np.cumsum(leg_lengths_m(feed, feed_trips, places, row, notes))]).round(1).tolist()
    )
    stations = [
        Station(
            p.id, p.name, at_m, ASSUMED_DWELL_S, None, *(p.lat_lon if math.isfinite(sum(p.lat_lon)) else (None, None))
        )
        for p, at_m in zip(row, positions_m, strict=True)
    ]
    trips = _on_line(feed_trips, places, names, notes)
    zones = [agency["agency_timezone"] for agency in feed.records("agency", ["agency_timezone"], needed=False)]
    ascii_id = unicodedata.normalize("NFKD", "-".join(request.routes)).encode("ascii", "ignore").decode().lower()
    heading = (
        re.sub(r"\W+", "-", ascii_id).strip("-")[:60] or "line",
        routes[0].name[:250] or routes[0].id,
        zones[0] if zones else "UTC",
    )
    voltage_v = request.voltage_v or (1500 if routes[0].kind == 2 or 100 <= routes[0].kind < 200 else 750)
    rounded = all(time_s % 60 == 0 for trip in trips for time_s in np.nan_to_num(trip.arrival_s + trip.departure_s))

    options = []
    for top_kmh in _TOP_SPEEDS_KMH:  # the slowest train that keeps the usual trip's end-to-end time
        model = Model(_load(line_text(heading, [], stations, voltage_v, top_kmh, ""), out))
        legs = {*model.line.run_s, *(leg for trip in trips for leg in trip.legs)}
        minimum_s = {leg: model.course(leg).fastest.time_s for leg in legs}
        fitted = [_fitted(trip, minimum_s, rounded) for trip in trips]
        options.append(
            (
                max(float(np.median([moved_s for _, moved_s in fitted])) - 45 * rounded, 0) + top_kmh,
                top_kmh,
                minimum_s,
                fitted,
            )
        )
    _, top_kmh, minimum_s, fitted = min(options, key=lambda option: option[:2])
    notes.append(f"Assumed: the {voltage_v} V train and supply, {top_kmh} km/h throughout, and level, straight track.")
    if no_dwell := sum(not trip.dwell_s(i) > 0 for trip in trips for i in range(1, len(trip.legs))):
        notes.append(f"{no_dwell} calls have no dwell. Up to {ASSUMED_DWELL_S:g} s is taken from the run before each.")
    if moves_s := [moved_s for _, moved_s in fitted if moved_s > 0]:
        why = "Times are rounded to the minute, so some" if rounded else "Some"
        notes.append(
            f"{why} runs were too quick for the train. Times in {len(moves_s)} trips moved, by at most "
            f"{max(moves_s):.0f} s; first departures did not."
        )
    stations, service = _service(
        stations, sorted((trip for trip, _ in fitted), key=lambda trip: trip.departure_s[0]), minimum_s
    )
    if not (request.services or request.day):
        try:
            model = Model(_load(line_text(heading, [], stations, voltage_v, top_kmh, ""), out))
            service += _other_days(feed, listed, usual, feed_trips, model, rounded, notes)
        except InputError as error:
            notes.append(f"Every day gets these trips, since the other days cannot be read: {error}")
    text = line_text(heading, notes, stations, voltage_v, top_kmh, service)
    return text, _load(text, out), notes
