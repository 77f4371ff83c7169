"""The reports of replays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.timetable import DIRECTION_NAME
from sim_harness.replay.intake import SPEED, TIME
from sim_harness.replay.operations import Operations
from sim_harness.report.page import (
    Headline,
    Plot,
    Report,
    ReportSection,
    ReportTable,
    axes,
    branch_marks,
    clock_axis,
    station_axis,
)
from sim_harness.report.runs import runs_report
from sim_harness.report.tariff import ReportPrices
from sim_harness.runs.outcome import Outcome

_MOST_POINTS = 100_000


def caveats(summary: Mapping[str, Any]) -> list[str]:
    data = summary["data"]
    own = data["trips_on_the_line_s_timetable"]
    return [
        "The recording has arrivals and departures, and nothing of how the trains ran between stations."
        if data["stop_events"]
        else f"The recording has a position every {data['median_interval_s']:g} s ({data['p95_interval_s']:g} s or "
        "less in 95 % "
        f"of cases), from {data['positions_from']}; speeds are {data['speeds']}. Arrivals and departures are estimated "
        "from these, and are about as uncertain as that interval.",
        "No energy was recorded. The energy as run is an estimate: the line file's train keeps the estimated times at "
        "a steady speed between stations, on the line file's supply.",
        "In the reruns each train needs its recorded dwells, and its recorded times are its targets. Lateness is "
        f"against those. {own} of {data['trips']} trips were on the line's own timetable.",
    ]


def _recorded_plots(operations: Operations) -> list[Plot]:
    """The samples as they were placed on the line, and the stops that were made of them."""
    line, drawing, traces, speeds = operations.line, Drawing(operations.line), [], []
    step = math.ceil(sum(len(journey.track) for journey in operations.journeys) / _MOST_POINTS)
    for sign, colour in zip(DIRECTION_NAME, (charts.BLUE, charts.ORANGE), strict=True):
        own = [j for j in operations.journeys if j.sign == sign]
        times_ms = [t for j in own for t in (*((j.track[::step, TIME] - operations.midnight_s) * 1e3).tolist(), None)]
        at_m = [m for j in own for m in (*drawing.curve(j.places_m[::step]), None)]
        kmh = [v for j in own for v in (*(j.track[::step, SPEED] * KMH_PER_MPS).round(1).tolist(), math.nan)]
        style = {"name": f"Recorded, {DIRECTION_NAME[sign]}", "mode": "lines", "line": {"color": colour, "width": 1}}
        traces.append(style | {"x": times_ms, "y": at_m})
        speeds.append(style | {"x": at_m, "y": [None if math.isnan(v) else v for v in kmh]})
    trips = operations.as_run()
    calls = [
        (t.arrival_s[n], t.departure_s[n], line.stations[i].place_m(t.sign))
        for t in trips
        for n, i in enumerate(t.stations)
    ]
    traces.append(
        {
            "name": "Stops, as understood",
            "mode": "lines+markers",
            "x": [time_ms for from_s, to_s, _ in calls for time_ms in (1e3 * from_s, 1e3 * to_s, None)],
            "y": [m for _, _, place_m in calls for m in (drawing.at_m(place_m),) * 2 + (None,)],
            "line": {"color": "black", "width": 3},
            "marker": {"size": 3},
        }
    )
    from_s = trips[0].arrival_s[0]
    opening = clock_axis(from_s, min(float(np.max([trip.arrival_s[-1] for trip in trips])) + 30, from_s + 3600))
    layout = axes("", "", xaxis=opening, yaxis=station_axis(line), **branch_marks(line, "y"))
    across = axes("", "Speed (km/h)", xaxis=station_axis(line), **branch_marks(line, "x"))
    return [Plot("recorded", "The recorded runs, over the line's stations", traces, layout, wide=True)] + [
        Plot(
            "recorded-speed", "Recorded speeds, which should fall to nothing at the stations", speeds, across, wide=True
        )
    ] * operations.had_speed


def operations_report(
    operations: Operations,
    summary: Mapping[str, Any],
    as_run: Outcome,
    outcomes: Mapping[str, Outcome],
    tariff: ReportPrices,
) -> Report:
    data = summary["data"]
    report = runs_report(summary["rerun"], {"as run": as_run, **outcomes}, tariff)
    details = [
        f"{data['rows_used']:,} of {data['rows']:,} rows used",
        f"{summary['advice']:,} advice messages would have been sent",
    ]
    report.headlines[-1] = Headline(f"{as_run.ledger.substation_kwh:,.0f} kWh", "as run, estimated", details)
    report.notes[:0] = [*data["notes"], *caveats(summary)]
    rows = [
        ("used", data["rows_used"]),
        *((f"dropped: {cause}", count) for cause, count in data["rows_dropped"].items()),
    ]
    report.sections.insert(
        1,
        ReportSection(
            "The recording",
            "",
            _recorded_plots(operations),
            [ReportTable("rows", ["Rows", "Count"], rows, "What became of its rows")],
        ),
    )
    return report


def differences_report(name: str, summary: Mapping[str, Any]) -> Report:
    rows = [[str(value)[:200] for value in row.values()] for row in summary["differences"]]
    table = ReportTable(
        "differences", ["Unix time", "Train", "Field", "Recorded", "Replayed"], rows, f"The first {len(rows)}"
    )
    details = [
        f"{summary['inputs']:,} messages in, {summary['plan_swaps']} plan swaps",
        f"{summary['same']:,} are the same",
    ]
    return Report(
        name,
        "The daemon's own recording, replayed.",
        [
            Headline(
                f"{summary['differing']:,}", f"differences in {summary['recorded']:,} recorded advice messages", details
            )
        ],
        summary["warnings"],
        [ReportSection("Differences", tables=[table])] if rows else [],
    )
