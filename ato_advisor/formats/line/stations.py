"""Builds the stations from the rows of a line file."""

from itertools import pairwise

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.places import Placer, check_unique
from ato_advisor.formats.line.schema import MAX_LINE_M, MAX_STATIONS, StationRow
from ato_advisor.railway.layout import FOULING_M, Layout, branch_of
from ato_advisor.railway.stations import Station, Stops, laid_out
from ato_advisor.railway.timetable import DIRECTION_NAME, DIRECTION_SIGN, DOWN, UP

MIN_LEG_M = 20.0
_MARKS_APART_M = 1000.0  # of one station: the longest train

Numbered = list[tuple[int, Station]]  # with their rows; their positions are still places


def _station(row: StationRow, place: Placer) -> Station:
    up_m, serves = place(row.position_m, row.branch), DIRECTION_SIGN.get(row.direction or "", 0)
    down_m = None if row.position_down_m is None else place(row.position_down_m, row.branch)
    return Station(
        row.id,
        row.name or row.id,
        up_m,
        row.dwell_s,
        row.min_dwell_s,
        row.lat,
        row.lon,
        down_m,
        0.0,
        serves,
        tuple(row.aliases),
    )


def _check_order(own: Numbered, rows: list[StationRow], faults: Faults) -> None:
    for (n, before), (i, station) in pairwise(own):
        opposite = before.serves * station.serves < 0
        if station.position_m < before.position_m or (station.position_m == before.position_m and not opposite):
            cause = (
                f"stations out of order: {station.id} at {rows[i].position_m:g} m is not past "
                f"{before.id} at {rows[n].position_m:g} m"
            )
            faults.add(("stations", i, "position_m"), cause)
        elif station.position_m - before.position_m < MIN_LEG_M and not opposite:
            cause = f"{station.id} is less than {MIN_LEG_M:g} m from {before.id}; are the positions in km?"
            faults.add(("stations", i, "position_m"), cause)


def _check_down_marks(own: Numbered, faults: Faults) -> None:
    own = [(i, station) for i, station in own if station.serves != UP]
    for n, (i, station) in enumerate(own):
        if station.position_down_m is None:
            continue
        path, down_m = ("stations", i, "position_down_m"), station.position_down_m
        others = [(side, own[n + side][1]) for side in (-1, 1) if 0 <= n + side < len(own)]
        if abs(down_m - station.position_m) > _MARKS_APART_M:
            faults.add(path, f"is more than {_MARKS_APART_M:g} m from position_m; it is a position, not an offset")
        elif near := [other.id for side, other in others if side * (other.mark_m(DOWN) - down_m) < MIN_LEG_M]:
            faults.add(path, f"is past the down mark of {near[0]}, or less than {MIN_LEG_M:g} m from it")


def _check_junctions(stations: Numbered, layout: Layout, faults: Faults) -> None:
    junctions_m = [end_m for join in layout.joins if branch_of(join.from_m) != branch_of(join.to_m) for end_m in join]
    for i, station in stations:
        (name, low_m, high_m), path = layout.branches[branch_of(station.position_m)], ("stations", i, "position_m")
        marks_m = sorted(station.mark_m(sign) for sign in (UP, DOWN))
        if near_m := [m for m in junctions_m if marks_m[0] - FOULING_M < m < marks_m[1] + FOULING_M]:
            cause = f"{station.id} is within {FOULING_M:g} m of the junction at {layout.describe(near_m[0])}"
            faults.add(path, f"{cause}; give the branch the position of the points, clear of the station")
        elif not low_m <= station.position_m < high_m:
            faults.add(
                path, f"is not between the ends of {name}" + "; list a station once" * (station.position_m == high_m)
            )


def _check_main_line(stations: tuple[Station, ...], layout: Layout, faults: Faults) -> None:
    stops, least = Stops(stations, layout), 3 if layout.loop_m else 2
    for sign in (UP, DOWN):
        going = [stations[i] for i in stops.on(layout.routes[0], sign)]
        if len({station.id for station in going}) < least:
            faults.add(
                ("stations",), f"the main line needs {least} stations that are served going {DIRECTION_NAME[sign]}"
            )
            return
        for a, b in pairwise(going):
            if a.shift_m != b.shift_m and sign * (b.mark_m(sign) - a.mark_m(sign)) < MIN_LEG_M:
                faults.add(("loop", "to_m"), f"leaves less than {MIN_LEG_M:g} m between {a.id} and {b.id}")
                return


def build_stations(
    rows: list[StationRow], chainage: str | None, place: Placer, layout: Layout, faults: Faults
) -> tuple[Station, ...] | None:
    """Builds the stations.

    Any that are out of order are reported but still returned, so that other legs are checked.
    """
    if not 2 <= len(rows) <= MAX_STATIONS:
        faults.add(("stations",), f"a line has 2 to {MAX_STATIONS} stations, not {len(rows)}")
        return None
    known, stations = len(faults.found), []
    check_unique([row.id for row in rows], faults, ("stations",))
    for i, row in enumerate(rows):
        if row.min_dwell_s is not None and row.min_dwell_s > row.dwell_s:
            faults.add(("stations", i, "min_dwell_s"), f"is longer than dwell_s, {row.dwell_s:g} s")
    for number, branch in enumerate(layout.branches):
        own = [(i, _station(row, place)) for i, row in enumerate(rows) if place.number(row.branch) == number]
        if not own:
            faults.add(("branches", number - 1) if number else ("stations",), f"no station is on {branch.id}")
            return None
        if own[1:] and all(b.position_m < a.position_m for (_, a), (_, b) in pairwise(own)):
            if chainage is None and not number:
                cause = (
                    "stations out of order: the chainage falls from the first to the last, so `up` is ambiguous. Add "
                    "`chainage: falling` if up runs from the first station to the last, or `chainage: rising` if it "
                    "runs the other way"
                )
                faults.add(("stations", own[1][0], "position_m"), cause)
                return None
            own = own[::-1] if number or chainage == "rising" else own
        _check_order(own, rows, faults)
        _check_down_marks(own, faults)
        stations += own
    _check_junctions(stations, layout, faults)
    if layout.joins and len(faults.found) > known:
        return None
    laid = laid_out([station for _, station in stations], layout)
    if max(s.position_m for s in laid) - min(s.position_m for s in laid) > MAX_LINE_M * (2 if layout.loop_m else 1):
        faults.add(("stations",), f"the line is longer than the limit of {MAX_LINE_M / 1000:g} km")
        return None
    known = len(faults.found)
    _check_main_line(laid, layout, faults)
    return laid if len(faults.found) == known else None
