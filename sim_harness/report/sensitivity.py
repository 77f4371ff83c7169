"""The saving's range in words, as a table, and as a chart that ranks the assumptions."""

from collections.abc import Mapping
from typing import Any

from ato_advisor.formats import charts
from ato_advisor.railway.line import Line
from sim_harness.report.page import Headline, Plot, Report, ReportSection, ReportTable, axes
from sim_harness.report.runs import assumptions
from sim_harness.runs.assumptions import AS_WRITTEN, OFFSET
from sim_harness.runs.comparison import table_of, terms_of


def ranking(found: Mapping[str, Any]) -> ReportTable:
    rows = [
        [each["assumption"], *(float(each[key]) for key in ("min", "median", "max"))] for each in found["assumptions"]
    ]
    header = ["Assumption", "Least %", "Median %", "Most %"]
    return ReportTable("assumptions", header, rows, f"{found['mode']} below eco; what matters most comes first")


def findings(found: Mapping[str, Any]) -> list[str]:
    said = [
        f"Over {len(found['cases'])} cases, {found['mode']} is a median {pct['median']:.1f} % below {baseline}, "
        f"from {pct['min']:.1f} to {pct['max']:.1f} %."
        for baseline, pct in found["saving_pct"].items()
    ]
    if late := [f"{row['assumption']} {row['change']}".strip() for row in found["cases"] if not row["service_kept"]]:
        said.append(f"Service was not kept with: {'; '.join(late)}.")
    for mode, best in (found["best_offset"] or {}).items():
        said.append(
            f"With no daemon and {mode} driving, the best offset (down trips {best['offset_s']:+g} s) saves "
            f"{best['saving_pct']:.1f} %. The day then needs {best['trains']} trains, against "
            f"{best['trains_as_written']}; advice would save "
            f"{best['advice_then_saves_pct']:.1f} % of eco's energy there."
        )
    return said


def _plots(found: Mapping[str, Any]) -> list[Plot]:
    cases, ranked = found["cases"], found["assumptions"][::-1]
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [each["assumption"] for each in ranked],
        "base": [each["min"] for each in ranked],
        "x": [each["max"] - each["min"] for each in ranked],
        "marker": {"color": charts.SKY},
        "hoverinfo": "skip",
    }
    points = {
        "mode": "markers",
        "y": [row["assumption"] for row in cases[1:]],
        "x": [row["saving_pct"]["eco"] for row in cases[1:]],
        "text": [row["change"] for row in cases[1:]],
        "marker": {"color": "black"},
    }
    at = cases[0]["saving_pct"]["eco"]
    written = {
        "type": "line",
        "x0": at,
        "x1": at,
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "line": {"dash": "dot", "width": 1},
    }
    layout = axes("Energy below eco (%); dotted: as written", "", shapes=[written], showlegend=False)
    offsets = sorted(
        (row for row in cases if row["assumption"] in (AS_WRITTEN, OFFSET)), key=lambda row: row["offset_s"]
    )
    curves = [
        {"name": mode, "x": [row["offset_s"] for row in offsets], "y": [row["kwh"][mode] for row in offsets]}
        for mode in cases[0]["kwh"]
    ]
    return [
        Plot("ranking", "What to go and measure first", [bars, points], layout),
        Plot("offsets", "Energy by the offset between the directions", curves, axes("Down trips later by (s)", "kWh")),
    ]


def sensitivity_report(line: Line, comparison: Mapping[str, Any]) -> Report:
    found = comparison["sensitivity"]
    keys = "extra_mean_late_s", "extra_mean_run_s"
    cases = [
        [
            row["assumption"],
            row["change"],
            row["saving_pct"]["eco"],
            *(row[key] for key in keys),
            "yes" if row["service_kept"] else "NO",
        ]
        for row in found["cases"]
    ]
    header = ["Assumption", "Change", "% below eco", "Later s", "Slower s a leg", "Service kept"]
    return Report(
        line.name,
        f"{comparison['trips']} trips from {comparison['from'] or 'the start'} to {comparison['to'] or 'the end'}; "
        f"disturbance: {comparison['disturbance']}. Each case changes one assumption, "
        "in the simulator and the advisor alike.",
        [
            Headline(
                f"{pct['median']:.1f} %",
                f"less energy with {found['mode']} than with {baseline}, in the median case",
                [f"From {pct['min']:.1f} to {pct['max']:.1f} %"],
            )
            for baseline, pct in found["saving_pct"].items()
        ],
        [*findings(found), *terms_of(comparison), *assumptions(line)],
        [
            ReportSection("What the saving depends on", "", _plots(found), [ranking(found)]),
            ReportSection("Each case", tables=[ReportTable("cases", header, cases, f"{found['mode']} against eco")]),
            ReportSection("As written", tables=[ReportTable("modes", *table_of(comparison), "The modes")]),
        ],
    )
