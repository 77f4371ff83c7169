"""The sections on running: punctuality, the time-distance diagram and the speed profiles."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.formats.charts import label
from ato_advisor.kernels.numeric import KMH_PER_MPS, Ints
from ato_advisor.planning.model import Model
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP, track_of
from sim_harness.report.modes import colour_of, phrase_of
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.report.scales import Clock, StationRows, rows_height_px
from sim_harness.runs.outcome import Outcome

_MOST_TRAIN_POINTS = 200_000  # keeps a whole day's page to a few megabytes
_MOST_POWER_POINTS = 8000
_MOST_ROUTES = 4
_FEW_STATIONS = 12  # whose chart is no taller than the one beside it
_SELECTED = {"name": "Selected train", "mode": "lines", "line": {"color": "black", "width": 2}}


def _rows_by_trip(outcome: Outcome) -> dict[int, Ints]:
    """The trace's rows, for each stretch that is a trip and has any."""
    trace = outcome.trace
    ends = np.cumsum(np.bincount(trace.train, minlength=len(trace.trip_ids)))[:-1]
    split = np.split(np.argsort(trace.train, kind="stable"), ends)
    return {i: rows for i, rows in enumerate(split) if trace.trip_ids[i] and len(rows)}


def _way_name(sign: int, route: int) -> str:
    return DIRECTION_NAME[sign] + f"-{route}" * bool(route)


def train_data(outcome: Outcome, clock: Clock) -> list[dict[str, Any]]:
    """What the page's script needs in order to draw any trip."""
    trace, step_s = outcome.trace, math.ceil(len(outcome.trace.time_s) / _MOST_TRAIN_POINTS)
    stations = StationRows(outcome.line)
    return [
        {
            "id": name,
            "label": label(name),
            "way": _way_name(DOWN if trace.tracks[i] else UP, trace.routes[i]),
            "from_ms": clock.ms(trace.time_s[rows[0]]),
            "step_s": step_s,
            "position_m": trace.position_m[rows[::step_s]].round().astype(int).tolist(),
            "station_row": stations.rows(trace.place_m[rows[::step_s]]),
            "speed_kmh": (trace.speed_mps[rows[::step_s]] * KMH_PER_MPS).round(1).tolist(),
            "power_kw": (trace.asked_w[rows[::step_s]] / 1e3).round().astype(int).tolist(),
        }
        for i, rows in _rows_by_trip(outcome).items()
        for name in [f"{trace.trip_ids[i]}" + f" ({trace.train_ids[i]})" * (trace.trip_ids[i] != trace.train_ids[i])]
    ]


def punctuality_section(outcomes: Mapping[str, Outcome]) -> ReportSection:
    shares = np.arange(0, 100.5, 0.5).tolist()
    curves = {mode: np.percentile(outcome.late_s, shares).round(1).tolist() for mode, outcome in outcomes.items()}
    stations = next(iter(outcomes.values())).line.stops.distinct
    means = {}
    for mode, outcome in outcomes.items():
        late_s = defaultdict(list)
        for call in outcome.calls:
            if call.late_s is not None:
                late_s[call.station].append(call.late_s)
        means[mode] = [round(float(np.mean(late_s[s.id])), 2) if late_s[s.id] else None for s in stations]
    names = [label(station.name) for station in stations]
    ticks = {"tickvals": list(range(len(names))), "ticktext": names, "range": [-0.5, len(names) - 0.5]}
    dots = {"mode": "markers", "text": names, "hovertemplate": "%{text}: %{x:.1f} s"}
    has_ats = any(outcome.dispatching is not None for outcome in outcomes.values())
    against = "the ATS's targets" if has_ats else "the timetable in force"
    return ReportSection(
        "Punctuality",
        f"Lateness is measured at each arrival, against {against}. An early arrival counts as on time.",
        [
            Plot(
                "lateness",
                "Arrivals by lateness",
                [{"name": mode, "x": s, "y": shares, "line": {"color": colour_of(mode)}} for mode, s in curves.items()],
                axes("At most this late (s)", "Share of arrivals (%)"),
                wide=len(names) > _FEW_STATIONS,
            ),
            Plot(
                "station-lateness",
                "Mean lateness by station",
                [
                    dots | {"name": mode, "x": s, "marker": {"color": colour_of(mode), "size": 8}}
                    for mode, s in means.items()
                ],
                axes(
                    "Mean lateness (s)",
                    "",
                    xaxis={"rangemode": "tozero"},
                    yaxis=ticks | {"zeroline": False},
                    height=rows_height_px(len(names)),
                ),
                wide=len(names) > _FEW_STATIONS,
            ),
        ],
        [
            ReportTable(
                "lateness",
                ["arrivals_pct", *(f"{mode} s" for mode in curves)],
                list(zip(shares, *curves.values(), strict=True)),
            ),
            ReportTable(
                "lateness-by-station",
                ["station", *(f"{mode} s" for mode in means)],
                list(zip([s.name for s in stations], *means.values(), strict=True)),
            ),
        ],
    )


def _power_over_time(outcomes: Mapping[str, Outcome]) -> tuple[int, list[int], dict[str, list[float]]]:
    from_s, to_s = min(o.seconds[0] for o in outcomes.values()), max(o.seconds[-1] for o in outcomes.values())
    step_s = math.ceil((to_s - from_s + 1) / _MOST_POWER_POINTS)
    times_s, series = np.arange(from_s, to_s + 1, step_s), {}
    for mode, outcome in outcomes.items():
        highest_w = np.zeros(len(times_s))
        np.maximum.at(highest_w, (outcome.seconds - from_s) // step_s, outcome.substation_w.sum(axis=1))
        series[mode] = (highest_w / 1e6).round(2).tolist()
    return step_s, times_s.tolist(), series


def _profiles(outcomes: Mapping[str, Outcome], route: Route, sign: int) -> tuple[Plot, list[tuple[object, ...]]] | None:
    """One of the longest trips, from the middle of the run, as each mode drove it."""
    first = next(iter(outcomes.values()))
    spans = {
        i: round(np.ptp(first.trace.position_m[rows]))
        for i, rows in _rows_by_trip(first).items()
        if first.trace.tracks[i] == track_of(sign) and first.trace.routes[i] == route.number
    }
    if not spans:
        return None
    longest = [i for i, span in spans.items() if span >= max(spans.values()) - 5]
    chosen = longest[len(longest) // 2]
    name, line = first.trace.trip_ids[chosen], first.line.fleet[first.trace.train_types[chosen]]
    way, run_m = (
        Model(line).way(route, sign, track_of(sign)),
        sign * first.trace.position_m[first.trace.train == chosen],
    )
    stops = line.stops.on(route, sign)
    ends_m = [run_m.min(), run_m.max()] if line.layout.joins else [line.stop_m(stops[i], sign) for i in (0, -1)]
    edges_m = np.array(
        [ends_m[0], *way.limit_from_m[(way.limit_from_m > ends_m[0]) & (way.limit_from_m < ends_m[1])], ends_m[1]]
    )
    limits_kmh = way.limit_mps[np.searchsorted(way.limit_from_m, edges_m, side="right") - 1] * KMH_PER_MPS
    limit_style = {"color": "black", "dash": "dash", "shape": "hv", "width": 1}
    lines: list[charts.Chart] = [
        {
            "name": "Speed limit",
            "mode": "lines",
            "x": (sign * edges_m).tolist(),
            "y": limits_kmh.round(1).tolist(),
            "line": limit_style,
        }
    ]
    table: list[tuple[object, ...]] = []
    for mode, outcome in outcomes.items():
        if name in outcome.trace.trip_ids:
            rows = outcome.trace.train == outcome.trace.trip_ids.index(name)
            at_m = outcome.trace.position_m[rows].round(1).tolist()
            kmh = (outcome.trace.speed_mps[rows] * KMH_PER_MPS).round(1).tolist()
            lines.append(
                {"name": mode, "mode": "lines", "x": at_m, "y": kmh, "line": {"color": colour_of(mode), "width": 1.5}}
            )
            table += [(name, mode, *point) for point in zip(at_m, kmh, strict=True)]
    direction = DIRECTION_NAME[sign]
    lines.append(
        {
            **_SELECTED,
            "meta": _way_name(sign, route.number),
            "line": {"color": "black", "dash": "dot", "width": 1.5},
        }
    )
    is_chainage = not line.layout.joins and line.falls_from_m is None
    along = "Chainage (m)" if is_chainage else "Distance along the route (m)"
    layout = axes(along, "Speed (km/h)", xaxis={"range": [sign * end_m for end_m in ends_m]})
    title = f"Speed of trip {name}, going {direction} towards {line.stations[stops[-1]].name}"
    return Plot(f"profiles-{_way_name(sign, route.number)}", title, lines, layout, wide=True), table


def running_section(outcomes: Mapping[str, Outcome], mode: str, clock: Clock) -> ReportSection:
    line = outcomes[mode].line
    step_s, times_s, series = _power_over_time(outcomes)
    # A whole day is too dense to read, so the charts open on the two hours around its middle.
    middle_s = int(np.median(outcomes[mode].trace.time_s))
    shown_s = (times_s[0], times_s[-1]) if times_s[-1] - times_s[0] < 10_800 else (middle_s - 3600, middle_s + 3600)
    shown_s = max(shown_s[0], times_s[0]), min(shown_s[1], times_s[-1])
    paths = {
        "name": "Trains",
        "meta": "paths",
        "mode": "lines",
        "hoverinfo": "x+text",
        "line": {"color": colour_of(mode), "width": 1},
    }
    power: list[charts.Chart] = [
        {
            "name": name,
            "x0": clock.ms(times_s[0]),
            "dx": 1000 * step_s,
            "y": mw,
            "mode": "lines",
            "line": {"color": colour_of(name), "width": 1},
            "visible": name in (mode, "eco") or "legendonly",
        }
        for name, mw in series.items()
    ]
    ways = product([line.layout.routes[n] for n in np.unique(outcomes[mode].trace.routes)[:_MOST_ROUTES]], (UP, DOWN))
    profiles = [found for route, sign in ways if (found := _profiles(outcomes, route, sign))]
    power_title = "Power of all substations" + (f": the highest in each {step_s} s" if step_s > 1 else "")
    return ReportSection(
        "How the trains ran",
        "The time-distance diagram spaces the stations evenly, so the slope of a path is not its speed.",
        [
            Plot(
                "time-distance",
                f"Time-distance diagram with {phrase_of(mode)}",
                [paths, {**_SELECTED, "meta": "position", "hoverinfo": "x+name"}],
                axes("Time of day", "", xaxis=clock.axis(*shown_s), **StationRows(line).layout()),
                wide=True,
            ),
            Plot(
                "power",
                power_title,
                [*power, {**_SELECTED, "meta": "power"}],
                axes("Time of day", "Power (MW)", xaxis=clock.axis(*shown_s)),
                wide=True,
            ),
            *(plot for plot, _ in profiles),
        ],
        [
            ReportTable(
                "power",
                ["time_s", *(f"{name} MW" for name in series)],
                list(zip(times_s, *series.values(), strict=True)),
            ),
            ReportTable(
                "profiles",
                ["train", "mode", "position_m", "speed_kmh"],
                [row for _, table in profiles for row in table],
            ),
            ReportTable(
                "time-distance",
                ["trip_id", "station", "arrival_s", "departure_s"],
                [
                    (
                        c.trip_id,
                        c.station,
                        c.arrival_s and round(c.arrival_s, 1),
                        c.departure_s and round(c.departure_s, 1),
                    )
                    for c in outcomes[mode].calls
                ],
            ),
        ],
        train_picker=True,
    )
