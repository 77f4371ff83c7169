"""Where the energy went, and what the substations and the line saw."""

from collections.abc import Mapping

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.formats.charts import label
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.timetable import format_clock
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes, branch_marks, station_axis
from sim_harness.runs.outcome import Outcome

COLOURS = {
    "cruise": charts.GREY,
    "unadvised": charts.VERMILION,
    "eco": charts.ORANGE,
    "solo": charts.PURPLE,
    "coordinated": charts.BLUE,
    "optimised": charts.GREEN,
}
# EN 50163 by nominal voltage: the lowest permanent, the highest permanent and the highest non-permanent voltage.
_EN_50163_V = {600: (400, 720, 800), 750: (500, 900, 1000), 1500: (1000, 1800, 1950), 3000: (2000, 3600, 3900)}
_SHARES_PCT = np.concatenate([[0, 0.1, 0.2, 0.5], np.arange(1.0, 101)])
_QUARTER_S = 900
_VOLTAGE_BINS = 150


def colour_of(mode: str) -> str:
    return COLOURS.get(mode, charts.PURPLE)


def energy_section(outcomes: Mapping[str, Outcome]) -> ReportSection:
    ledgers = [outcome.ledger for outcome in outcomes.values()]
    uses = {
        "Traction": [x.traction_kwh for x in ledgers],
        "Auxiliaries": [x.auxiliary_kwh for x in ledgers],
        "Lost in line and rectifiers": [x.loss_kwh for x in ledgers],
        "Fixed loads": [x.fixed_load_kwh for x in ledgers],
        "Returned or stored": [x.inverted_kwh + x.stored_kwh for x in ledgers],
        "Braking energy reused": [x.regenerated_kwh - x.burnt_kwh for x in ledgers],
        "Braking energy burnt": [x.burnt_kwh for x in ledgers],
        "From the substations": [x.substation_kwh for x in ledgers],
    }
    uses = {name: kwh for name, kwh in uses.items() if any(kwh) or name not in ("Fixed loads", "Returned or stored")}
    bars = [
        {
            "type": "bar",
            "name": mode,
            "x": list(uses),
            "y": [round(kwh[i]) for kwh in uses.values()],
            "marker": {"color": colour_of(mode)},
        }
        for i, mode in enumerate(outcomes)
    ]
    rows = [[mode, *(round(kwh[i], 1) for kwh in uses.values())] for i, mode in enumerate(outcomes)]
    return ReportSection(
        "Where the energy went",
        "The substations supply traction, auxiliaries and losses, less the braking energy that is reused.",
        [Plot("energy", "Energy by use", bars, axes("", "Energy (kWh)"), wide=True)],
        [ReportTable("energy", ["Mode", *(f"{name}\nkWh" for name in uses)], rows, "The ledger")],
    )


def _duration_kw(power_w: np.ndarray) -> list[float]:
    return list((np.percentile(power_w, 100 - _SHARES_PCT) / 1e3).round(1).tolist())


def substation_section(outcomes: Mapping[str, Outcome], mode: str) -> ReportSection:
    own, shares = outcomes[mode], _SHARES_PCT.tolist()
    names = [substation.id for substation in own.line.supply.substations]
    totals = {name: _duration_kw(outcome.substation_w.sum(axis=1)) for name, outcome in outcomes.items()}
    curves = [_duration_kw(power_w) for power_w in own.substation_w.T]
    quarters, index = np.unique(own.seconds // _QUARTER_S, return_inverse=True)
    demands = [(np.bincount(index, power_w) / _QUARTER_S / 1e3).round(1).tolist() for power_w in own.substation_w.T]
    starts = [format_clock(quarter * _QUARTER_S)[:5] for quarter in quarters]
    dashes = [("solid", "dash", "dot")[i // len(charts.PALETTE) % 3] for i in range(len(names))]
    duration = "Share of the time with more (%)", "Power (kW)"
    heat = {
        "type": "heatmap",
        "x": starts,
        "y": [label(name) for name in names],
        "z": demands,
        "colorscale": "Cividis",
        "colorbar": {"title": {"text": "kW"}},
    }
    by_category = {"type": "category", "nticks": 24}
    return ReportSection(
        "Substations",
        "Power is no-load voltage times current, so it includes each rectifier's own loss.",
        [
            Plot(
                "total-duration",
                "Load duration, all substations together",
                [
                    {"name": name, "x": shares, "y": kw, "line": {"color": colour_of(name)}}
                    for name, kw in totals.items()
                ],
                axes(*duration),
            ),
            Plot(
                "duration",
                f"Load duration of each substation, {mode}",
                [
                    {"name": label(name), "x": shares, "y": kw, "line": {"dash": dash}}
                    for name, kw, dash in zip(names, curves, dashes, strict=True)
                ],
                axes(*duration),
            ),
            Plot(
                "demand",
                f"Quarter-hour demand of each substation, {mode}",
                [heat],
                axes("Quarter hour from", "", xaxis=by_category, yaxis=by_category, showlegend=False),
                wide=True,
            ),
        ],
        [
            ReportTable(
                "load-duration",
                ["time_pct", *(f"total {name} kW" for name in totals), *(f"{name} kW" for name in names)],
                list(zip(shares, *totals.values(), *curves, strict=True)),
            ),
            ReportTable(
                "quarter-hour-demand",
                ["from", *(f"{name} kW" for name in names)],
                list(zip(starts, *demands, strict=True)),
            ),
        ],
    )


def voltage_section(outcome: Outcome, mode: str) -> ReportSection:
    line, fed = outcome.line, outcome.flows.train_v > 0  # but in a dead section
    position_m, voltage_v = Drawing(line).all_m(outcome.trace.place_m[fed]), outcome.flows.train_v[fed]
    width_m = (np.ptp(position_m) + 1) / _VOLTAGE_BINS
    bins, index = np.unique((position_m - position_m.min()) // width_m, return_inverse=True)
    lowest_v, highest_v = np.full(len(bins), np.inf), np.zeros(len(bins))
    np.minimum.at(lowest_v, index, voltage_v)
    np.maximum.at(highest_v, index, voltage_v)
    at_m = (position_m.min() + (bins + 0.5) * width_m).round().tolist()
    low = lowest_v.round().tolist()
    high = highest_v.round().tolist()
    gaps = np.flatnonzero(np.diff(bins) > 2) + 1  # between branches

    def broken(values: list[float]) -> list[float | None]:
        return list(np.insert(np.array(values, dtype=object), gaps, np.array(None)))

    lines: list[charts.Chart] = [
        {"name": "Highest", "x": broken(at_m), "y": broken(high), "line": {"color": charts.VERMILION}},
        {"name": "Lowest", "x": broken(at_m), "y": broken(low), "line": {"color": charts.BLUE}},
    ]
    nominal_v = outcome.line.supply.nominal_v
    text = f"Trains saw from {min(low):.0f} to {max(high):.0f} V. "
    if limits := _EN_50163_V.get(round(nominal_v)):
        for name, limit_v, dash in zip(("Umin1", "Umax1", "Umax2"), limits, ("solid", "dash", "dot"), strict=True):
            style = {"color": "black", "dash": dash, "width": 1}
            lines.append(
                {
                    "name": f"{name} {limit_v} V",
                    "x": [at_m[0], at_m[-1]],
                    "y": [limit_v] * 2,
                    "mode": "lines",
                    "line": style,
                }
            )
        verdict = "within" if limits[0] <= min(low) and max(high) <= limits[2] else "OUTSIDE"
        text += (
            f"That is {verdict} the {limits[0]} to {limits[2]} V of EN 50163; above {limits[1]} V is allowed only "
            "briefly."
        )
    else:
        text += f"EN 50163 has no limits for {nominal_v:g} V."
    layout = axes("Position (m)", "Voltage (V)")
    if line.layout.branches[1:]:
        layout = axes("", "Voltage (V)", xaxis=station_axis(line), **branch_marks(line, "x"))
    plot = Plot("voltage", f"Voltage at the trains, {mode}", lines, layout, wide=True)
    drawing, named = Drawing(line), slice(not line.layout.branches[1:], None)
    rows = [(*drawing.chainage_at(m), *volts)[named] for m, *volts in zip(at_m, low, high, strict=True)]
    return ReportSection(
        "Voltage",
        text,
        [plot],
        [ReportTable("voltage", ["branch", "position_m", "lowest_v", "highest_v"][named], rows)],
    )
