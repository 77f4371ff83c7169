"""The tables of a comparison, for the page and for the terminal."""

from collections.abc import Callable, Mapping
from typing import Any

from sim_harness.report.modes import phrase_of
from sim_harness.report.page import ReportTable
from sim_harness.report.verdict import Comparison, rounded_up
from sim_harness.runs.comparison import headline_of, substation_means

_Mode = Mapping[str, Any]
_Column = tuple[Callable[[_Mode], float | None], int]  # its figure, and how many decimals are shown


def _mean(key: str) -> Callable[[_Mode], float | None]:
    return lambda mode: mode[key] and mode[key]["mean"]


def _by_mode(name: str, caption: str, comparison: Comparison, columns: Mapping[str, _Column]) -> ReportTable:
    """A column that is empty for every mode is left out."""
    modes = comparison["modes"].values()
    columns = {title: each for title, each in columns.items() if any(each[0](mode) is not None for mode in modes)}
    rows = [[name, *(figure(mode) for figure, _ in columns.values())] for name, mode in comparison["modes"].items()]
    return ReportTable(name, ["Mode", *columns], rows, caption, {title: each for title, (_, each) in columns.items()})


def _bill_of(comparison: Comparison) -> Mapping[str, Any] | None:
    bill: Mapping[str, Any] | None = next(iter(comparison["modes"].values()))["runs"][0]["bill"]
    return bill


def _kept(comparison: Comparison, mode: _Mode) -> str:
    """Service is judged against the mode's first baseline, which is eco if that was run."""
    baseline, against = next(iter(mode["against"].items()))
    if not comparison["modes"][baseline]["timetable_met"]:
        return "NO: timetable not met"
    return "yes" if against["service_kept"] else "NO"


def savings_table(comparison: Comparison) -> ReportTable:
    """Each mode against each of its baselines, starting with the verdict's."""
    several, first = len(comparison["seeds"]) > 1, headline_of(comparison)[0]
    header = ["Mode", "Against", "Saving\nkWh", "Saving\n%", *["S.d. of seeds\n% points"] * several, "Service\nkept"]
    rows = [
        [name, baseline, against["saving_kwh"]["mean"], against["saving_pct"]["mean"]]
        + [against["saving_pct"]["sd"]] * several
        + [_kept(comparison, mode)]
        for name, mode in sorted(comparison["modes"].items(), key=lambda item: item[0] != first)
        for baseline, against in mode["against"].items()
    ]
    return ReportTable("savings", header, rows, "Savings of net energy; a negative one is a loss")


def modes_table(comparison: Comparison) -> ReportTable:
    columns: dict[str, _Column] = {"Net energy\nkWh": (_mean("net_kwh"), 0)}
    if any(mode["inverted_kwh"]["max"] for mode in comparison["modes"].values()):
        columns |= {"Bought\nkWh": (_mean("substation_kwh"), 0), "Exported\nkWh": (_mean("inverted_kwh"), 0)}
    columns["Rheostatic\nloss kWh"] = _mean("burnt_kwh"), 0
    if bill := _bill_of(comparison):
        columns[f"Bill\n{bill['currency']}".strip()] = _mean("bill"), 0
        columns["Billed\ndemand kW"] = _mean("billed_demand_kw"), 0
    else:
        columns["15-minute\ndemand kW"] = _mean("demand_15min_kw"), 0
    columns |= {"Peak\nkW": (_mean("peak_kw"), 0), "Highest RMS\ncurrent A": (_mean("rms_a"), 0)}
    return _by_mode("modes", "Energy and power", comparison, columns)


def service_table(comparison: Comparison) -> ReportTable:
    baseline = headline_of(comparison)[1]

    def added(key: str) -> Callable[[_Mode], float | None]:
        return lambda mode: rounded_up(mode["against"][baseline][key]["mean"]) if baseline in mode["against"] else None

    columns: dict[str, _Column] = {
        "Mean\nlate s": (_mean("mean_late_s"), 1),
        f"Added to\n{baseline} s": (added("extra_mean_late_s"), 2),
        "95th pct\nlate s": (_mean("p95_late_s"), 1),
        "Mean\nrun s": (_mean("mean_run_s"), 1),
        f"Run added\nto {baseline} s": (added("extra_mean_run_s"), 2),
        "Headway\ns.d. s": (_mean("headway_sd_s"), 1),
        "Mean\nwait s": (_mean("mean_wait_s"), 1),
        "Train-km": (_mean("train_km"), 0),
        "kWh per\ntrain-km": (_mean("kwh_per_train_km"), 2),
    }
    return _by_mode("service", "The service that passengers got", comparison, columns)


def substation_savings_table(comparison: Comparison) -> ReportTable | None:
    """The verdict's saving by substation. The rows add up to it."""
    mode, baseline = headline_of(comparison)
    if baseline is None:
        return None
    against = comparison["modes"][mode]["against"][baseline]
    before, after = (substation_means(comparison["modes"][each]["runs"]).round(1).tolist() for each in (baseline, mode))

    def energies(was_kwh: float, kwh: float) -> list[float | None]:
        share_pct = round(100 * (1 - kwh / was_kwh), 2) if was_kwh > 0 else None
        return [round(was_kwh, 1), round(kwh, 1), round(was_kwh - kwh, 1), share_pct]

    rows: list[list[object]] = [
        [each["id"], *energies(each["baseline_kwh"], each["kwh"]), was[1], now[1], was[2], now[2]]
        for each, was, now in zip(against["by_substation"], before, after, strict=True)
    ]
    if any((exported := against["exported"]).values()):
        rows.append(["Exported by inverters", *energies(-exported["baseline_kwh"], -exported["kwh"]), *[None] * 4])
    net_kwh = comparison["modes"][mode]["net_kwh"]["mean"]
    total = energies(net_kwh + against["saving_kwh"]["mean"], net_kwh)[:3]
    rows.append(["Whole line", *total, against["saving_pct"]["mean"], *[None] * 4])
    energy, demand, current = (
        [f"{what}\n{each}\n{unit}" for each in (baseline, mode)]
        for what, unit in (("Energy", "kWh"), ("Demand", "kW"), ("RMS", "A"))
    )
    return ReportTable(
        "substation-savings",
        ["Substation", *energy, "Saving\nkWh", "Saving\n%", *demand, *current],
        rows,
        f"Each substation, with {phrase_of(mode)} against {phrase_of(baseline)}",
        dict.fromkeys([*energy, *demand, *current], 0),
    )


def substations_table(comparison: Comparison) -> ReportTable:
    """Of every mode; for the CSV file only."""
    rows = [
        [substation["id"], name, *means]
        for name, mode in comparison["modes"].items()
        for substation, means in zip(
            mode["runs"][0]["substations"], substation_means(mode["runs"]).round(1).tolist(), strict=True
        )
    ]
    return ReportTable("substations", ["Substation", "Mode", "Energy kWh", "Demand kW", "RMS A"], rows)


def forecast_table(comparison: Comparison) -> ReportTable | None:
    errors = comparison["modes"][headline_of(comparison)[0]]["runs"][0].get("forecast_error")
    if not errors:
        return None
    return ReportTable(
        "forecast-error",
        ["Seconds ahead", "Forecast kW", "Assuming no change kW"],
        [[row[key] for key in ("ahead_s", "forecast_kw", "no_change_kw")] for row in errors],
        "Mean error of the advisor's forecast of a substation's power",
    )
