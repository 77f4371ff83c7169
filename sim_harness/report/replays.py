"""The reports of replays: of operations that were recorded elsewhere, and of the daemon's own recording."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP
from sim_harness.replay.intake import SPEED, TIME
from sim_harness.replay.operations import Operations
from sim_harness.report.modes import AS_RUN, phrase_of
from sim_harness.report.page import Card, Plot, Report, ReportSection, ReportTable, Verdict, axes, number
from sim_harness.report.runs import runs_report
from sim_harness.report.scales import Clock, StationRows
from sim_harness.report.tariff import ReportPrices
from sim_harness.report.verdict import kwh, verdict_of
from sim_harness.runs.comparison import headline_of
from sim_harness.runs.outcome import Outcome

Summary = Mapping[str, Any]

_MOST_POINTS, _MOST_RUNS_SHOWN = 100_000, 150
_AGREES_PCT = 10.0  # between the modelled and the recorded energy
_DIRECTIONS = {UP: "#1b1f23", DOWN: "#8c6d46"}  # colours that no mode has


def setting_of(summary: Summary) -> str:
    days, trips = summary["days"], f"{summary['data']['trips']:,} recorded trips"
    first, last = days[0], days[-1]
    if len(days) > 1:
        return f"A rerun of {trips} on {len(days)} days, from {first['date']} to {last['date']}."
    on = f" on {first['date']}" * bool(first["date"])
    return f"A rerun of {trips}{on}, which left between {first['first_departure']} and {first['last_departure']}."


def _verdict_sentences(summary: Summary) -> list[str]:
    said = ["The figures come from rerunning the recorded trips in the simulator. No advice reached the real trains."]
    if (count := len(summary["days"])) > 1:
        said[0] += f" They are totals for the {count} days, and the table of days gives each day's own."
    if (energy := summary["recorded_energy"]) and energy["recorded_kwh"] > 0:
        off_pct = 100 * (energy["modelled_kwh"] / energy["recorded_kwh"] - 1)
        said.append(
            f"The trains recorded drawing {kwh(energy['recorded_kwh'])}. Over the same intervals the model draws "
            f"{kwh(energy['modelled_kwh'])}, which is {abs(off_pct):.1f} % {'more' if off_pct >= 0 else 'less'}."
            + " Fit the line file's train with ato-sim calibrate before relying on it."
            * (abs(off_pct) > _AGREES_PCT)
        )
    return said


def operations_verdict(summary: Summary, prices: ReportPrices) -> Verdict:
    return verdict_of(summary["rerun"], prices, _verdict_sentences(summary))


def caveats(summary: Summary) -> list[str]:
    data = summary["data"]
    return [
        "The recording has arrivals and departures, and nothing of how the trains ran between stations."
        if data["stop_events"]
        else f"The recording has a position every {data['median_interval_s']:g} s, and 95 % of its intervals are "
        f"{data['p95_interval_s']:g} s or less. Positions come from {data['positions_from']}, and speeds are "
        f"{data['speeds']}. Arrival and departure times are estimated from these, and are uncertain by about one "
        "interval.",
        "The recorded energy is what the trains drew at their collectors, outside gaps in the recording. It leaves "
        "out what they regenerated and the supply's losses, so it is not the substations' energy."
        if summary["recorded_energy"]
        else "The recording has no power readings, so every energy here is modelled.",
        "In the reruns each train needs its recorded dwell times, and lateness is measured against its recorded "
        f"arrival times. Of the {data['trips']} trips, {data['trips_on_the_line_s_timetable']} were in the line "
        "file's timetable.",
    ]


def days_table(summary: Summary) -> ReportTable:
    mode, baseline = headline_of(summary["rerun"])
    energies = {f"{name}\nkWh": name for name in (AS_RUN, baseline, mode) if name}
    rows = []
    for day in summary["days"]:
        was_kwh, now_kwh = (day["net_kwh"][name] for name in (baseline or mode, mode))
        rows.append(
            [
                *(day[key] for key in ("date", "first_departure", "last_departure", "trips")),
                *(day["net_kwh"][name] for name in energies.values()),
                round(was_kwh - now_kwh, 1),
                round(100 * (1 - now_kwh / was_kwh), 2) if was_kwh > 0 else None,
            ]
        )
    header = ["Service day", "First\ndeparture", "Last\ndeparture", "Trips", *energies, "Saving\nkWh", "Saving\n%"]
    caption = f"Modelled net energy by day, and the saving of {phrase_of(mode)} against {phrase_of(baseline or mode)}"
    return ReportTable("days", header, rows, caption, dict.fromkeys(energies, 0))


def runs_table(summary: Summary) -> ReportTable:
    """The runs that were not replayed whole come first."""
    columns = {"Train": "train_id", "Start": "start", "From": "from", "To": "to", "What became of it": "outcome"}
    energies = {"Recorded\nkWh": "recorded_kwh", "Modelled\nkWh": "modelled_kwh"} if summary["recorded_energy"] else {}
    runs = sorted(summary["runs"], key=lambda run: run["whole"])
    rows = [[run[key] for key in (*columns.values(), *energies.values())] for run in runs]
    caption = "Each recorded run" + ", with the energy that the train drew" * bool(energies)
    return ReportTable("runs", [*columns, *energies], rows, caption, most_shown=_MOST_RUNS_SHOWN)


def rows_table(summary: Summary) -> ReportTable:
    data = summary["data"]
    rows = [("Used", data["rows_used"]), *((f"Left out: {why}", count) for why, count in data["rows_dropped"].items())]
    return ReportTable("rows", ["Rows", "Count"], rows, "What became of the recording's rows")


def _joined(parts: Iterable[Iterable[float | None]]) -> list[float | None]:
    """As one curve with a break after each part."""
    return [None if value is None or math.isnan(value) else value for part in parts for value in (*part, None)]


def _stop_traces(operations: Operations, stations: StationRows, clock: Clock) -> list[charts.Chart]:
    traces = []
    for name, estimated, style in (
        ("Stop, recorded", False, {"line": {"color": "black", "width": 3}, "marker": {"size": 3}}),
        (
            "Stop, estimated only",
            True,
            {"line": {"color": "#c00000", "width": 1, "dash": "dot"}, "marker": {"size": 7, "symbol": "circle-open"}},
        ),
    ):
        stops = [
            (trip.arrival_s[n], trip.departure_s[n], stations.row(operations.line.stations[i].place_m(trip.sign)))
            for run, trip in zip(operations.runs, operations.as_run(), strict=True)
            for n, i in enumerate(trip.stations)
            if (n in run.unseen) == estimated
        ]
        x, y = _joined(map(clock.ms, stop[:2]) for stop in stops), _joined((row, row) for *_, row in stops)
        traces += [{"name": name, "mode": "lines+markers", "hoverinfo": "x+name", "x": x, "y": y, **style}] * bool(
            stops
        )
    return traces


def _recorded_plots(operations: Operations, clock: Clock) -> list[Plot]:
    """The samples as they were placed on the line, and the stops. A curve is broken where the recording has a gap."""
    stations, paths, speeds = StationRows(operations.line), [], []
    step = math.ceil(sum(len(journey.track) for journey in operations.journeys) / _MOST_POINTS)
    for sign, colour in _DIRECTIONS.items():
        parts = [
            (journey.track[rows[::step]], stations.rows(places_m[rows[::step]]))
            for journey in operations.journeys
            if journey.sign == sign
            for places_m in [journey.places_m]
            for rows in np.split(np.arange(len(places_m)), np.flatnonzero(operations.gaps(journey.track)) + 1)
        ]
        name, rows_ = f"Recorded, going {DIRECTION_NAME[sign]}", _joined(rows for _, rows in parts)
        style = {"name": name, "mode": "lines", "hoverinfo": "x+name", "line": {"color": colour, "width": 1}}
        times_ms = _joined(map(clock.ms, track[:, TIME] - operations.midnight_s) for track, _ in parts)
        paths.append(style | {"x": times_ms, "y": rows_})
        kmh = _joined((track[:, SPEED] * KMH_PER_MPS).round(1).tolist() for track, _ in parts)
        speeds.append(style | {"x": kmh, "y": rows_})
    trips = operations.as_run()
    from_s = trips[0].arrival_s[0]
    to_s = max(trip.arrival_s[-1] for trip in trips if trip.arrival_s[0] < from_s + 3600) + 30
    layout = axes("Time of day", "", xaxis=clock.axis(from_s, min(to_s, from_s + 3600)), **stations.layout())
    traces = [*paths, *_stop_traces(operations, stations, clock)]
    plots = [Plot("recorded", "The recorded runs and their stops; double-click to see all", traces, layout, wide=True)]
    if operations.had_speed:
        title = "The recorded speeds, which should fall to zero at each station"
        plots.append(Plot("recorded-speed", title, speeds, axes("Speed (km/h)", "", **stations.layout()), wide=True))
    return plots


def _cards(summary: Summary) -> list[Card]:
    data, energy = summary["data"], summary["recorded_energy"]
    rows = f"{data['rows_used']:,} of {data['rows']:,} rows were used"
    advice = f"{summary['advice']:,} advice messages would have been sent"
    cards = [
        Card(f"{data['trips']:,} of {len(summary['runs']):,}", "recorded runs were replayed", [rows], "measured"),
        Card(kwh(summary["as_run_estimate"]["net_kwh"]), "at the substations as run, estimated", [advice], "modelled"),
    ]
    if energy:
        cards += [
            Card(kwh(energy["recorded_kwh"]), "drawn by the trains, as they recorded it", (), "measured"),
            Card(kwh(energy["modelled_kwh"]), "drawn by the model over the same intervals", (), "modelled"),
        ]
    return cards


def operations_report(
    operations: Operations, summary: Summary, as_run: Outcome, outcomes: Mapping[str, Outcome], prices: ReportPrices
) -> Report:
    clock, warnings = Clock(operations.first_day), summary["warnings"]
    report = runs_report(summary["rerun"], {AS_RUN: as_run, **outcomes}, prices, _verdict_sentences(summary), clock)
    recording = ReportSection(
        "The recording",
        "Check this section first: the reruns are only as good as the stops that were found in the recording.",
        _recorded_plots(operations, clock),
        [rows_table(summary)],
        [*(note for note in summary["data"]["notes"] if note not in warnings), *caveats(summary)],
        "measured",
    )
    days, *modelled = (
        replace(section, basis="modelled")
        for section in (ReportSection("Day by day", tables=[days_table(summary)]), *report.sections)
    )
    return replace(
        report,
        subtitle=setting_of(summary),
        cards=_cards(summary),
        sections=[days, recording, *modelled, ReportSection("What became of each run", tables=[runs_table(summary)])],
        notes=[
            *report.notes,
            *["The clocks changed during the recording. The charts keep to the first day's time; the tables do not."]
            * operations.clocks_change,
        ],
        warnings=[*warnings, *report.warnings],
    )


def differences_verdict(summary: Summary) -> Verdict:
    recorded, same, differing = (number(summary[key]) for key in ("recorded", "same", "differing"))
    replayed = f"{summary['inputs']:,} incoming messages and {summary['plan_swaps']} changes of plan were replayed."
    if not summary["differing"]:
        return Verdict(
            f"The replay gives the same advice in all {recorded} recorded messages.", [replayed], "good", None
        )
    return Verdict(
        f"The replay differs from the recording: there are {differing} differences in {recorded} advice messages.",
        [
            f"{replayed} Of the advice messages, {same} came out the same.",
            "Advice repeats only with the release that made the recording, and with the recording whole from its "
            "start. Check both.",
        ],
        "bad",
        None,
    )


def differences_table(summary: Summary, most_characters: int) -> ReportTable:
    rows = [[str(value)[:most_characters] for value in row.values()] for row in summary["differences"]]
    header = ["Unix time", "Train", "Field", "Recorded", "Replayed"]
    return ReportTable("differences", header, rows, "The first differences")


def differences_report(name: str, summary: Summary) -> Report:
    table = differences_table(summary, 200)
    return Report(
        name,
        "A replay of the daemon's own recording.",
        differences_verdict(summary),
        sections=[ReportSection("Differences", tables=[table])] * bool(table.rows),
        warnings=summary["warnings"],
    )
