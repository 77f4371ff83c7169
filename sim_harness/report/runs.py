"""The report of one or more modes on the same trips: the answer first, then the evidence."""

from collections.abc import Mapping
from typing import Any

from ato_advisor.railway.line import Line
from sim_harness.report.energy import energy_section, substation_section, voltage_section
from sim_harness.report.page import Headline, Report, ReportSection, ReportTable
from sim_harness.report.running import punctuality_section, running_section, train_data
from sim_harness.report.tariff import ReportPrices
from sim_harness.runs.comparison import cautions_of, service_table_of, substation_means, table_of, terms_of
from sim_harness.runs.outcome import Outcome


def _saving(
    mode: str, baseline: str, against: Mapping[str, Any], seeds: int, unit: str, tariff: ReportPrices
) -> Headline:
    pct, kwh = against["saving_pct"], against["saving_kwh"]["mean"]
    spread = (
        f"s.d. {pct['sd']:.2f}, from {pct['min']:.1f} to {pct['max']:.1f} % over {seeds} seeds"
        if seeds > 1
        else "one seed, so no spread"
    )
    later_s, slower_s = against["extra_mean_late_s"]["mean"], against["extra_mean_run_s"]["mean"]
    return Headline(
        f"{abs(pct['mean']):.1f} %",
        f"{'less' if kwh >= 0 else 'MORE'} energy{unit} with {mode} than with {baseline}",
        [
            f"{abs(kwh):,.0f} kWh on these trips ({spread})",
            f"Billed demand {-against['billed_demand_cut_pct']['mean']:+.1f} %, highest RMS current "
            f"{-against['rms_cut_pct']['mean']:+.1f} %"
            + (f", bill {-against['bill_cut_pct']['mean']:+.1f} %" if against["bill_cut_pct"] else ""),
            tariff.yearly(abs(kwh)),
            f"Mean lateness {later_s:+.1f} s, mean run time {slower_s:+.1f} s a leg",
        ],
        "" if against["service_kept"] else "Service was not kept, so this does not count as a saving.",
    )


def assumptions(line: Line) -> list[str]:
    marked = f"Marked as assumed, wholly or in part, in the line file: {', '.join(line.assumed)}."
    remarks = [f"The line file says: {line.remarks}"] if line.remarks else []
    return [marked if line.assumed else "No key of the line file is marked as assumed.", *remarks]


def runs_report(comparison: Mapping[str, Any], outcomes: Mapping[str, Outcome], tariff: ReportPrices) -> Report:
    """`outcomes` holds the first seed of each mode. The last mode is the one that the report is about."""
    mode = list(outcomes)[-1]
    own, line, seeds = comparison["modes"][mode], outcomes[mode].line, comparison["seeds"]
    window = f"{comparison['from']} to {comparison['to']}" if comparison["from"] and comparison["to"] else "the day"
    energy_kwh, unit = own["substation_kwh"]["mean"], " per train-km" if comparison["ats"] else ""
    total = Headline(
        f"{energy_kwh:,.0f} kWh",
        f"from the substations with {mode}",
        [
            tariff.yearly(energy_kwh),
            *([f"Bill {own['bill']['mean']:,.0f} {line.tariff.currency}, by the line's tariff"] if line.tariff else []),
            f"Billed demand {own['billed_demand_kw']['mean']:,.0f} kW",
            f"Highest RMS current {own['rms_a']['mean']:,.0f} A",
            f"Peak {own['peak_kw']['mean']:,.0f} kW",
            f"Mean lateness {own['mean_late_s']['mean']:.1f} s",
        ],
    )
    header, rows = table_of(comparison, tariff.price_per_kwh, tariff.currency)
    tables = [ReportTable("modes", header, rows, "The mean of the seeds" if len(seeds) > 1 else "The modes")]
    tables.append(ReportTable("service", *service_table_of(comparison), "The service that passengers got"))
    by_substation = [
        [each.id, name, *means]
        for i, each in enumerate(line.supply.substations)
        for name, runs in comparison["modes"].items()
        for means in [substation_means(runs["runs"])[i].round(1).tolist()]
    ]
    tables.append(ReportTable("substations", ["Substation", "Mode", "Energy kWh", "Demand kW", "RMS A"], by_substation))
    if errors := own["runs"][0].get("forecast_error"):
        titles = ["Seconds ahead", "Forecast kW", "Assuming no change kW"]
        tables.append(
            ReportTable(
                "forecast-error",
                titles,
                [list(row.values())[: len(titles)] for row in errors],
                "Mean error in each substation's power",
            )
        )
    return Report(
        line.name,
        f"{comparison['trips']} trips of {window}; disturbance: {comparison['disturbance']}; the trains take "
        f"{comparison['takes']}. Simulated, and metered on the simulator's load flow.",
        [*(_saving(mode, name, against, len(seeds), unit, tariff) for name, against in own["against"].items()), total],
        [
            "cruise holds the lowest steady speed that keeps time. eco is each train's least-energy punctual run. solo "
            "is the best that can be done blind to the other trains, with the same allowance of time as coordinated: "
            "what lies below solo is what coordination earns.",
            *["unadvised runs to the ATS's targets, or else the timetable, with each train's own ATO."]
            * ("unadvised" in outcomes),
            "The s.d. of headways is that of their differences from the planned ones. The mean wait is that of "
            "passengers who come at random.",
            *terms_of(comparison),
            *cautions_of(comparison),
            f"Billed demand is the highest mean power over {line.demand_s // 60} minutes of the clock. RMS current "
            "is that of the worst substation in its worst such period."
            + " The bill has one day's share of the demand charge."
            * bool(line.tariff and line.tariff.demand_per_w),
            *assumptions(line),
            tariff.basis(),
        ],
        [
            ReportSection(
                "Side by side", "The charts below show the first seed." if len(seeds) > 1 else "", tables=tables
            ),
            energy_section(outcomes),
            substation_section(outcomes, mode),
            voltage_section(outcomes[mode], mode),
            punctuality_section(outcomes),
            running_section(outcomes, mode),
        ],
        train_data(outcomes[mode]),
    )
