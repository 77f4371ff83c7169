"""Builds stations and track from the rows of a line file."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line_schema import MAX_LINE_M, MAX_STATIONS, SectionRow, StationRow, StepRow, TunnelRow
from ato_advisor.formats.supply_schema import check_unique
from ato_advisor.railway.line import Section, Station, Steps, Tunnel
from ato_advisor.railway.timetable import DOWN

MIN_LEG_M = 20.0
_MARKS_APART_M = 1000.0  # of one station: the longest train
_SAME_PLACE_M = 0.51  # surveyed ends and starts are rounded separately

Place = Callable[[float], float]


def placer(rows: Sequence[StationRow] | None, chainage: str | None) -> Place:
    """Turns the file's chainage into a position."""
    if chainage == "falling" and rows:
        origin_m = rows[0].position_m
        return lambda chainage_m: round(origin_m - chainage_m, 6)
    return lambda chainage_m: chainage_m


def _check_down_marks(stations: list[Station], listed: list[str], faults: Faults) -> None:
    for i, station in enumerate(stations):
        if station.position_down_m is None:
            continue
        path, down_m = ("stations", listed.index(station.id), "position_down_m"), station.position_down_m
        others = [(side, stations[i + side]) for side in (-1, 1) if 0 <= i + side < len(stations)]
        if abs(down_m - station.position_m) > _MARKS_APART_M:
            faults.add(path, f"is more than {_MARKS_APART_M:g} m from position_m; it is a position, not an offset")
        elif near := [other.id for side, other in others if side * (other.mark_m(DOWN) - down_m) < MIN_LEG_M]:
            faults.add(path, f"is past the down mark of {near[0]}, or less than {MIN_LEG_M:g} m from it")


def build_sections(rows: Sequence[SectionRow], place: Place, faults: Faults) -> tuple[Section, ...]:
    """They may overlap, since each track has its own."""
    check_unique([row.id for row in rows], faults, ("sections",))
    for i, row in enumerate(rows):
        if row.from_m == row.to_m:
            faults.add(("sections", i, "to_m"), "equals from_m, so an offset has no direction")
    return tuple(Section(row.id, place(row.from_m), place(row.to_m)) for row in rows)


def build_stations(rows: list[StationRow], chainage: str | None, faults: Faults) -> tuple[Station, ...] | None:
    """Stations that are out of order are noted and still returned, so that the other legs get checked."""
    if not 2 <= len(rows) <= MAX_STATIONS:
        faults.add(("stations",), f"a line has 2 to {MAX_STATIONS} stations, not {len(rows)}")
        return None
    check_unique([row.id for row in rows], faults, ("stations",))
    place = placer(rows, chainage)
    downs_m = [None if row.position_down_m is None else place(row.position_down_m) for row in rows]
    stations = [
        Station(r.id, r.name or r.id, place(r.position_m), r.dwell_s, r.min_dwell_s, r.lat, r.lon, down_m)
        for r, down_m in zip(rows, downs_m, strict=True)
    ]
    for i, row in enumerate(rows):
        if row.min_dwell_s is not None and row.min_dwell_s > row.dwell_s:
            faults.add(("stations", i, "min_dwell_s"), f"is longer than dwell_s, {row.dwell_s:g} s")
    if all(b.position_m < a.position_m for a, b in pairwise(stations)) and chainage != "falling":
        if chainage is None:
            cause = (
                "stations out of order: the chainage falls from the first to the last, so `up` is ambiguous. Add "
                "`chainage: falling` if up runs from the first station to the last, or `chainage: rising` if it runs "
                "the other way"
            )
            faults.add(("stations", 1, "position_m"), cause)
            return None
        stations.reverse()
    for i, (before, station) in enumerate(pairwise(stations), 1):
        if station.position_m <= before.position_m:
            cause = (
                f"stations out of order: {station.id} at {rows[i].position_m:g} m is not past "
                f"{before.id} at {rows[i - 1].position_m:g} m"
            )
            faults.add(("stations", i, "position_m"), cause)
        elif station.position_m - before.position_m < MIN_LEG_M:
            cause = f"{station.id} is less than {MIN_LEG_M:g} m from {before.id}; are the positions in km?"
            faults.add(("stations", i, "position_m"), cause)
    _check_down_marks(stations, [row.id for row in rows], faults)
    if max(s.position_m for s in stations) - min(s.position_m for s in stations) > MAX_LINE_M:
        faults.add(("stations",), f"the line is longer than the limit of {MAX_LINE_M / 1000:g} km")
        return None
    return tuple(stations)


def _from_spans(spans: list[tuple[float, float, float, int]], key: str, faults: Faults) -> Steps:
    """Rows of start, value and end, in any order. Track between curves is straight; other gaps have no value."""
    spans.sort()
    straight = key == "curves"
    steps = [(spans[0][0] - 1, 0.0)] if straight else []
    for n, (start_m, end_m, value, i) in enumerate(spans):
        next_m = spans[n + 1][0] if n + 1 < len(spans) else None
        steps.append((start_m, value))
        if next_m is not None and next_m < end_m - _SAME_PLACE_M:
            faults.add((key, i, "to_m"), f"overlaps the next row by {end_m - next_m:g} m")
        elif next_m is None or next_m > end_m + _SAME_PLACE_M:
            if straight:
                steps.append((end_m, 0.0))
            elif next_m is not None:
                faults.add((key, i, "to_m"), f"no row covers the {next_m - end_m:g} m after this one; add one")
    return tuple(steps)


def build_steps(rows: Sequence[StepRow], values: Sequence[float], key: str, place: Place, faults: Faults) -> Steps:
    starts = [place(row.from_m) for row in rows]
    ends = [None if row.to_m is None else place(row.to_m) for row in rows]
    if any(end is not None for end in ends):
        filled = [[*starts, starts[-1] + MAX_LINE_M][i + 1] if end is None else end for i, end in enumerate(ends)]
        spans = [(min(a, b), max(a, b), values[i], i) for i, (a, b) in enumerate(zip(starts, filled, strict=True))]
        spans = [span for span in spans if span[1] > span[0]]
        return _from_spans(spans, key, faults) if spans else ()
    for i, (before_m, start_m) in enumerate(pairwise(starts), 1):
        if start_m <= before_m:
            cause = (
                f"out of order: {rows[i].from_m:g} m follows {rows[i - 1].from_m:g} m. Rows run in the direction up; "
                "in any other order it is ambiguous which side a row holds on, unless each has a to_m"
            )
            faults.add((key, i, "from_m"), cause)
            return ()
    return tuple(zip(starts, values, strict=True))


def build_tunnels(rows: Sequence[TunnelRow], place: Place, faults: Faults) -> tuple[Tunnel, ...]:
    spans = sorted((*sorted((place(row.from_m), place(row.to_m))), row.drag_factor, i) for i, row in enumerate(rows))
    for before, span in pairwise(spans):
        if span[0] < before[1]:
            faults.add(("tunnels", int(span[3])), "overlaps another tunnel")
    return tuple(Tunnel(*span[:3]) for span in spans)
