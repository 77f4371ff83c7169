"""The kinds of chart that several papers have."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.line import Line
from sim_harness.report.page import Plot, ReportTable, axes
from sim_harness.report.scales import Clock, StationRows
from sim_harness.studies.evolution import Evolved
from sim_harness.studies.workings import Working

BASELINE, METHOD, OURS = charts.GREY, charts.ORANGE, charts.BLUE


def curve(name: str, x: Iterable[Any], y: Iterable[Any], colour: str | None = None, **style: Any) -> charts.Chart:
    """Returns one curve of a chart, in which a NaN leaves a gap."""
    xs, ys = ([None if value != value else round(float(value), 3) for value in values] for values in (x, y))
    line = ({"color": colour} if colour else {}) | {"width": 1.6} | style
    return {"name": charts.label(name), "x": xs, "y": ys, "mode": "lines", "line": line}


def points_of(plots: Iterable[Plot]) -> list[ReportTable]:
    """The tables behind charts that are made of curves."""
    return [
        ReportTable(
            plot.name,
            ["curve", *(plot.layout[axis]["title"]["text"] for axis in ("xaxis", "yaxis"))],
            [(each["name"], *point) for each in plot.data for point in zip(each["x"], each["y"], strict=True)],
        )
        for plot in plots
    ]


def convergence(title: str, evolved: Evolved, per_unit: float, y_title: str, **y_axis: Any) -> Plot:
    generations = range(len(evolved.best_costs))
    curves = [
        curve("Best", generations, np.array(evolved.best_costs) / per_unit, METHOD),
        curve("Mean", generations, np.array(evolved.mean_costs) / per_unit, BASELINE),
    ]
    return Plot("convergence", title, curves, axes("Generation", y_title, yaxis=y_axis))


def speed_along(name: str, line: Line, working: Working, index: int, colour: str) -> charts.Chart:
    trip, drives = working.trips[index], working.drives[index]
    at_m = [line.marks_m(leg)[0] + trip.sign * d.distance_m for leg, d in zip(trip.legs, drives, strict=True)]
    return curve(name, np.concatenate(at_m), np.concatenate([d.speed_mps for d in drives]) * KMH_PER_MPS, colour)


def running_diagram(
    name: str, title: str, line: Line, workings: Mapping[str, tuple[Working, str]], shown_s: float
) -> Plot:
    """Draws a time-distance diagram.

    It opens on `shown_s` from the middle trip's departure, or on all if that is less.
    """
    curves, clock, stations = [], Clock(), StationRows(line)
    for label, (working, colour) in workings.items():
        points = [
            point
            for trip in working.trips
            for point in (
                *(
                    (clock.ms(time_s), stations.row(line.stations[station].place_m()))
                    for station, *times_s in zip(trip.stations, trip.arrival_s, trip.departure_s, strict=True)
                    for time_s in times_s
                ),
                (np.nan, np.nan),
            )
        ]
        times_ms, rows = np.array(points).T
        curves.append(curve(label, times_ms, rows, colour, width=1) | {"hoverinfo": "x+name"})
    from_s, to_s = line.trips[0].arrival_s[0], max(trip.arrival_s[-1] for trip in line.trips)
    from_s = max(from_s, min(line.trips[len(line.trips) // 2].arrival_s[0], to_s - shown_s))
    layout = axes("Time of day", "", xaxis=clock.axis(from_s, min(from_s + shown_s, to_s)), **stations.layout())
    return Plot(name, title, curves, layout, wide=True)


def timetables(line: Line, workings: Mapping[str, Working]) -> ReportTable:
    rows = [
        (name, trip.id, line.stations[station].id, arrival_s, departure_s)
        for name, working in workings.items()
        for trip in working.trips
        for station, arrival_s, departure_s in zip(trip.stations, trip.arrival_s, trip.departure_s, strict=True)
    ]
    return ReportTable("timetables", ["timetable", "trip_id", "station", "arrival_s", "departure_s"], rows)
