"""The sections on the power supply: the energy balance, the substations' load and the line voltage."""

from collections.abc import Mapping

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.formats.charts import label
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.power.network import build_network
from ato_advisor.power.series import device_w
from ato_advisor.railway.layout import BRANCH_M
from sim_harness.report.modes import colour_of, phrase_of
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes, number
from sim_harness.report.scales import Clock, rows_height_px
from sim_harness.runs.outcome import Outcome

# EN 50163 by nominal voltage: the lowest permanent, the highest permanent and the highest non-permanent voltage.
_EN_50163_V = {600: (400, 720, 800), 750: (500, 900, 1000), 1500: (1000, 1800, 1950), 3000: (2000, 3600, 3900)}
_SHARES_PCT = np.concatenate([[0, 0.1, 0.2, 0.5], np.arange(1.0, 101)])
_QUARTER_S = 900
_VOLTAGE_BINS = 150
_STORAGE = "Charged into storage", "Discharged from storage", "Lost or left in storage"
_ONLY_IF_FITTED = ("Fixed loads", *_STORAGE, "Bought at the substations", "Exported by inverters")
_CHARTED = ("Traction", "Auxiliaries", "Line and rectifier losses", "Braking energy reused", "Rheostatic loss")


def _balance_kwh(outcome: Outcome) -> dict[str, float]:
    ledger, network = outcome.ledger, build_network(outcome.line.supply)
    storage_w = device_w(network, outcome.flows)[:, network.rectifiers + network.inverters : network.first_load]
    charged_kwh = float(storage_w.clip(0).sum()) / J_PER_KWH
    return {
        "Traction": ledger.traction_kwh,
        "Auxiliaries": ledger.auxiliary_kwh,
        "Line and rectifier losses": ledger.loss_kwh,
        "Fixed loads": ledger.fixed_load_kwh,
        "Braking energy reused": ledger.regenerated_kwh - ledger.burnt_kwh,
        "Rheostatic loss": ledger.burnt_kwh,
        **dict(zip(_STORAGE, (charged_kwh, charged_kwh - ledger.stored_kwh, ledger.stored_kwh), strict=True)),
        "Bought at the substations": ledger.substation_kwh * bool(network.inverters),
        "Exported by inverters": ledger.inverted_kwh,
        "Net energy": ledger.net_kwh,
    }


def energy_section(outcomes: Mapping[str, Outcome]) -> ReportSection:
    balances = {mode: _balance_kwh(outcome) for mode, outcome in outcomes.items()}
    rows = [[name, *(round(own[name], 1) for own in balances.values())] for name in next(iter(balances.values()))]
    rows = [row for row in rows if any(row[1:]) or row[0] not in _ONLY_IF_FITTED]
    bars = [
        {"type": "bar", "name": mode, "x": _CHARTED, "y": [round(own[name]) for name in _CHARTED]}
        | {"marker": {"color": colour_of(mode)}}
        for mode, own in balances.items()
    ]
    storage = (
        "The energy lost or left in storage is what was charged less what was discharged. It is stored_kwh in "
        "summary.json."
    )
    return ReportSection(
        "Where the energy went",
        "The substations supply traction, auxiliaries and losses, less the braking energy that is reused. The "
        "rheostatic loss is braking energy that the line could not accept, and that the trains' resistors dissipated.",
        [Plot("energy", "Energy by use", bars, axes("", "Energy (kWh)"), wide=True)],
        [ReportTable("energy", ["Item", *(f"{mode}\nkWh" for mode in outcomes)], rows, "The energy balance")],
        [storage] * any(row[0] in _STORAGE for row in rows),
    )


def _duration_kw(power_w: Floats) -> list[float]:
    return list((np.percentile(power_w, 100 - _SHARES_PCT) / 1e3).round(1).tolist())


def substation_section(outcomes: Mapping[str, Outcome], mode: str, clock: Clock) -> ReportSection:
    own, shares = outcomes[mode], _SHARES_PCT.tolist()
    names = [substation.id for substation in own.line.supply.substations]
    totals = {name: _duration_kw(outcome.substation_w.sum(axis=1)) for name, outcome in outcomes.items()}
    curves = [_duration_kw(power_w) for power_w in own.substation_w.T]
    quarters, index = np.unique(own.seconds // _QUARTER_S, return_inverse=True)
    demands = [(np.bincount(index, power_w) / _QUARTER_S / 1e3).round(1).tolist() for power_w in own.substation_w.T]
    starts = [clock.text(quarter * _QUARTER_S) for quarter in quarters]
    dashes = [("solid", "dash", "dot", "dashdot")[i // len(charts.PALETTE) % 4] for i in range(len(names))]
    duration, many = ("Share of the time above this power (%)", "Power (kW)"), len(names) > len(charts.PALETTE)
    heat = {
        "type": "heatmap",
        "x": starts,
        "y": [label(name) for name in names],
        "z": demands,
        "colorscale": "Cividis",
        "colorbar": {"title": {"text": "kW"}},
        "hovertemplate": "%{y} from %{x}: %{z:,.0f} kW<extra></extra>",
    }
    categories = {"xaxis": {"type": "category", "nticks": 12}, "yaxis": {"type": "category", "dtick": 1}}
    return ReportSection(
        "Substations",
        "A substation's power is its no-load voltage times its current, so it includes the rectifier's own loss. "
        "The demand of a quarter of an hour reads low if only part of it was simulated.",
        [
            Plot(
                "total-duration",
                "Load duration of all substations together",
                [
                    {"name": name, "x": shares, "y": kw, "line": {"color": colour_of(name)}}
                    for name, kw in totals.items()
                ],
                axes(*duration),
                wide=many,
            ),
            Plot(
                "duration",
                f"Load duration of each substation with {phrase_of(mode)}",
                [
                    {"name": label(name), "x": shares, "y": kw, "line": {"dash": dash, "width": 1.5}}
                    for name, kw, dash in zip(names, curves, dashes, strict=True)
                ],
                axes(*duration, height=440 if many else None),
                wide=many,
            ),
            Plot(
                "demand",
                f"Quarter-hour demand of each substation with {phrase_of(mode)}",
                [heat],
                axes("Quarter of an hour from", "", showlegend=False, height=rows_height_px(len(names)), **categories),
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


def _envelope(at_m: Floats, voltage_v: Floats) -> list[tuple[float, float, float]]:
    """Position, lowest voltage and highest voltage, for each short stretch that a train passed."""
    width_m = (np.ptp(at_m) + 1) / _VOLTAGE_BINS
    bins, index = np.unique((at_m - at_m.min()) // width_m, return_inverse=True)
    lowest_v, highest_v = np.full(len(bins), np.inf), np.zeros(len(bins))
    np.minimum.at(lowest_v, index, voltage_v)
    np.maximum.at(highest_v, index, voltage_v)
    columns = at_m.min() + (bins + 0.5) * width_m, lowest_v, highest_v
    return list(zip(*(each.round().tolist() for each in columns), strict=True))


def voltage_section(outcome: Outcome, mode: str) -> ReportSection:
    """Each branch has its own chart, over the line file's own chainage."""
    line, fed = outcome.line, outcome.flows.train_v > 0  # a train in a dead section has no voltage
    place_m, voltage_v = outcome.trace.place_m[fed], outcome.flows.train_v[fed]
    branch, has_branches = (place_m / BRANCH_M).round().astype(np.int64), bool(line.layout.branches[1:])
    limits_v = _EN_50163_V.get(round(line.supply.nominal_v), ())
    plots, rows = [], []
    for own in np.unique(branch).tolist():
        found = _envelope(place_m[branch == own] - own * BRANCH_M, voltage_v[branch == own])
        at_m, low_v, high_v = zip(*((line.mirrored_m(m), *volts) for m, *volts in found), strict=True)
        lines: list[charts.Chart] = [
            {
                "name": "Highest",
                "x": at_m,
                "y": high_v,
                "mode": "lines",
                "line": {"color": colour_of(mode), "width": 1},
            },
            {
                "name": "Lowest",
                "x": at_m,
                "y": low_v,
                "mode": "lines",
                "line": {"color": colour_of(mode), "width": 2.5},
            },
        ]
        for name, limit_v, dash in zip(("Umin1", "Umax1", "Umax2"), limits_v, ("solid", "dash", "dot"), strict=False):
            style = {"mode": "lines", "line": {"color": "black", "dash": dash, "width": 1}}
            lines.append({"name": f"{name} {limit_v} V", "x": [at_m[0], at_m[-1]], "y": [limit_v] * 2, **style})
        name = line.layout.branches[own].id
        where = (f", on the branch {name}" if own else ", on the main line") * has_branches
        title, layout = f"Voltage at the trains with {phrase_of(mode)}{where}", axes("Chainage (m)", "Voltage (V)")
        plots.append(Plot("voltage" + f"-{own}" * bool(own), title, lines, layout, wide=True))
        rows += [(name, *row)[not has_branches :] for row in zip(at_m, low_v, high_v, strict=True)]
    lowest_v, highest_v = round(float(voltage_v.min())), round(float(voltage_v.max()))
    text = f"The voltage at the trains was between {number(lowest_v)} and {number(highest_v)} V. "
    if limits_v:
        within = "within" if limits_v[0] <= lowest_v and highest_v <= limits_v[2] else "OUTSIDE"
        low, lasting, high = map(number, limits_v)
        text += f"That is {within} the {low} to {high} V of EN 50163, which allows over {lasting} V only briefly."
    else:
        text += f"EN 50163 has no limits for a nominal {line.supply.nominal_v:g} V."
    header = ["branch", "position_m", "lowest_v", "highest_v"][not has_branches :]
    return ReportSection("Voltage", text, plots, [ReportTable("voltage", header, rows)])
