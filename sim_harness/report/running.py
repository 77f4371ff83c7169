"""Punctuality, the time-distance diagram, and how each leg was driven."""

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
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP, track_of
from sim_harness.report.energy import colour_of
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes, branch_marks, clock_axis, station_axis
from sim_harness.runs.outcome import Outcome

_MOST_TRAIN_POINTS = 200_000  # keeps a whole day's page to a few megabytes
_MOST_POWER_POINTS = 8000
_MOST_ROUTES = 4
_SELECTED = {"name": "Selected train", "mode": "lines", "line": {"color": charts.VERMILION, "width": 2.5}}


def _rows_by_train(outcome: Outcome) -> list[Ints]:
    order = np.argsort(outcome.trace.train, kind="stable")
    return np.split(order, np.cumsum(np.bincount(outcome.trace.train, minlength=len(outcome.trace.trip_ids)))[:-1])


def _way_name(sign: int, route: int) -> str:
    return DIRECTION_NAME[sign] + f"-{route}" * bool(route)


def train_data(outcome: Outcome) -> list[dict[str, Any]]:
    trace, step_s = outcome.trace, math.ceil(len(outcome.trace.time_s) / _MOST_TRAIN_POINTS)
    drawing = Drawing(outcome.line)
    return [
        {
            "id": name if trip_id == name else f"{trip_id} ({name})",
            "way": _way_name(DOWN if track else UP, route),
            "from_s": int(trace.time_s[rows[0]]),
            "step_s": step_s,
            "position_m": trace.position_m[rows[::step_s]].round().astype(int).tolist(),
            **({"drawn_m": drawing.curve(trace.place_m[rows[::step_s]])} if drawing.joins_m else {}),
            "speed_kmh": (trace.speed_mps[rows[::step_s]] * KMH_PER_MPS).round(1).tolist(),
            "power_kw": (trace.asked_w[rows[::step_s]] / 1e3).round().astype(int).tolist(),
        }
        for name, track, route, trip_id, rows in zip(
            trace.train_ids, trace.tracks, trace.routes, trace.trip_ids, _rows_by_train(outcome), strict=True
        )
        if trip_id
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
    ticks = {"tickvals": list(range(len(stations))), "ticktext": [label(station.name) for station in stations]}
    has_ats = any(outcome.dispatching is not None for outcome in outcomes.values())
    against = "the ATS's targets" if has_ats else "the timetable in force"
    return ReportSection(
        "Punctuality",
        f"Lateness is that of arrivals against {against}; early counts as on time.",
        [
            Plot(
                "lateness",
                "Arrivals by lateness",
                [{"name": mode, "x": s, "y": shares, "line": {"color": colour_of(mode)}} for mode, s in curves.items()],
                axes("At most this late (s)", "Share of arrivals (%)"),
            ),
            Plot(
                "station-lateness",
                "Mean lateness by station",
                [
                    {"type": "bar", "name": mode, "y": s, "marker": {"color": colour_of(mode)}}
                    for mode, s in means.items()
                ],
                axes("", "Lateness (s)", xaxis=ticks),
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
    """The longest trip nearest the middle of the run, as each mode drove it."""
    first = next(iter(outcomes.values()))
    spans = {
        i: round(np.ptp(first.trace.position_m[rows]))
        for i, rows in enumerate(_rows_by_train(first))
        if first.trace.tracks[i] == track_of(sign) and first.trace.routes[i] == route.number and first.trace.trip_ids[i]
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
            "name": "Limit",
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
            "line": {"color": charts.VERMILION, "dash": "dot", "width": 2},
        }
    )
    layout = axes("Position (m)", "Speed (km/h)", xaxis={"range": [sign * end_m for end_m in ends_m]})
    return Plot(
        f"profiles-{_way_name(sign, route.number)}", f"Each leg going {direction}: {name}", lines, layout, wide=True
    ), table


def running_section(outcomes: Mapping[str, Outcome], mode: str) -> ReportSection:
    line = outcomes[mode].line
    step_s, times_s, series = _power_over_time(outcomes)
    # A whole day is too dense to read, so the charts open on the two hours around the middle trip.
    middle_s = int(np.median(outcomes[mode].trace.time_s))
    shown_s = (times_s[0], times_s[-1]) if times_s[-1] - times_s[0] < 10_800 else (middle_s - 3600, middle_s + 3600)
    clock, ticks = clock_axis(*shown_s), station_axis(line)
    apart_m = np.diff(np.sort(ticks["tickvals"]))  # so that the nearest two stations' names do not overlap
    tall = {"height": int(np.clip(120 + 13 * apart_m.sum() / max(apart_m.min(), 1.0), 340, 900))}
    paths = {
        "name": "Trains",
        "meta": "paths",
        "mode": "lines",
        "hoverinfo": "x+y",
        "line": {"color": colour_of(mode), "width": 1},
    }
    power: list[charts.Chart] = [
        {
            "name": name,
            "x0": 1000 * times_s[0],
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
    power_title = "Power of all substations" + (f", the highest in each {step_s} s" if step_s > 1 else "")
    return ReportSection(
        "How the trains ran",
        "Drag to zoom and double-click to see all; the charts over time move together.",
        [
            Plot(
                "time-distance",
                f"Time and distance, {mode}",
                [paths, {**_SELECTED, "meta": "position"}],
                axes("Time of day", "", xaxis=clock, yaxis=ticks, **branch_marks(line, "y"), **tall),
                wide=True,
            ),
            Plot(
                "power",
                power_title,
                [*power, {**_SELECTED, "meta": "power"}],
                axes("Time of day", "Power (MW)", xaxis=clock),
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
