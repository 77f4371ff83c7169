"""The report of one or more modes on the same trips: the verdict first, then the evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sim_harness.report import tables
from sim_harness.report.energy import energy_section, substation_section, voltage_section
from sim_harness.report.modes import meaning_of, phrase_of
from sim_harness.report.page import Card, Report, ReportSection, number
from sim_harness.report.running import punctuality_section, running_section, train_data
from sim_harness.report.scales import Clock
from sim_harness.report.tariff import ReportPrices
from sim_harness.report.terms import assumptions, setting_of, terms_of, warnings_of, worse_substations
from sim_harness.report.verdict import Comparison, energy_and_share, kwh, verdict_of
from sim_harness.runs.comparison import headline_of
from sim_harness.runs.outcome import Outcome

_TIMES_OF_DAY = Clock()


def _cards(comparison: Comparison) -> list[Card]:
    mode, baseline = headline_of(comparison)
    is_billed = comparison["modes"][mode]["bill"] is not None

    def card(key: str, decimals: int, unit: str, meaning: str) -> Card:
        def figure(of: str) -> str:
            return f"{number(comparison['modes'][of][key]['mean'], decimals)} {unit}"

        beside = [f"{figure(baseline)} with {phrase_of(baseline)}"] if baseline else []
        return Card(figure(mode), f"{meaning} with {phrase_of(mode)}", beside)

    return [
        card("kwh_per_train_km", 2, "kWh", "per train-km")
        if comparison["ats"]
        else card("net_kwh", 0, "kWh", "net energy"),
        card("mean_late_s", 1, "s", "mean lateness"),
        card("p95_late_s", 1, "s", "95th-percentile lateness"),
        card("billed_demand_kw", 0, "kW", "billed demand")
        if is_billed
        else card("demand_15min_kw", 0, "kW", "15-minute demand"),
    ]


def _side_by_side(comparison: Comparison, modes: Sequence[str]) -> ReportSection:
    shown = [tables.savings_table(comparison), tables.modes_table(comparison), tables.service_table(comparison)]
    return ReportSection(
        "The modes side by side",
        "Every mode runs the same trips with the same disturbances."
        + " The charts and the energy balance further down show the first seed only." * (len(comparison["seeds"]) > 1),
        tables=[table for table in shown if table.rows],
        notes=[
            *map(meaning_of, modes),
            "Demand is the highest mean power over one metering interval, which is 15 minutes of the clock unless the "
            "tariff sets another. The RMS current is that of the most loaded substation in its worst interval.",
            "A run is the time from one station to the next. The headway s.d. is the standard deviation of the "
            "differences from the planned headways. The mean wait is that of passengers who arrive at random.",
        ],
    )


def sumo_sentence(built_in: Comparison) -> str:
    """For the verdict of a run in SUMO. `built_in` compares the same modes in the built-in simulator."""
    mode, baseline = headline_of(built_in)
    own = built_in["modes"][mode]
    found = kwh(own["net_kwh"]["mean"])
    if baseline:
        saving_kwh, saving_pct = (own["against"][baseline][key]["mean"] for key in ("saving_kwh", "saving_pct"))
        amount = f"{energy_and_share(saving_kwh, saving_pct)} {'less' if saving_kwh >= 0 else 'more'}"
        found = f"{amount} than {phrase_of(baseline)}"
    return f"SUMO moved the trains. In the built-in simulator, {phrase_of(mode)} uses {found}."


def runs_report(
    comparison: Comparison,
    outcomes: Mapping[str, Outcome],
    prices: ReportPrices,
    also: Sequence[str] = (),
    clock: Clock = _TIMES_OF_DAY,
) -> Report:
    """`outcomes` holds the first seed of each mode, and `also` further sentences for the verdict."""
    mode = headline_of(comparison)[0]
    line, substations = outcomes[mode].line, substation_section(outcomes, mode, clock)
    by_substation = tables.substation_savings_table(comparison), tables.forecast_table(comparison)
    substations = replace(
        substations,
        tables=[*filter(None, by_substation), tables.substations_table(comparison), *substations.tables],
        notes=worse_substations(comparison),
    )
    return Report(
        line.name,
        setting_of(comparison),
        verdict_of(comparison, prices, also),
        _cards(comparison),
        [
            _side_by_side(comparison, list(outcomes)),
            energy_section(outcomes),
            substations,
            voltage_section(outcomes[mode], mode),
            punctuality_section(outcomes),
            running_section(outcomes, mode, clock),
        ],
        [*terms_of(comparison), *assumptions(line)],
        warnings_of(comparison),
        train_data(outcomes[mode], clock),
    )
