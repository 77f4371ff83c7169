"""The verdict of a comparison: what was saved, against what, and whether service was kept."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sim_harness.report.modes import meaning_of, phrase_of
from sim_harness.report.page import Verdict, number
from sim_harness.report.tariff import ReportPrices, money
from sim_harness.runs.comparison import headline_of

Comparison = Mapping[str, Any]

_ENOUGH_TRIPS = 100  # over all seeds; with fewer, chance can move the mean lateness past its limit
NOT_RETIMED = (
    "No retimed timetable did better than the published one, so optimised advice ran on the published timetable."
)


def rounded_up(value: float, decimals: int = 2) -> float:
    """So that a figure which is over its limit is never shown as equal to it."""
    return float(math.ceil(round(value * 10**decimals, 6)) / 10**decimals)


def kwh(value: float) -> str:
    return f"{number(value, int(abs(value) < 100))} kWh"


def energy_and_share(saving_kwh: float, saving_pct: float) -> str:
    """Without a sign: the sentence says whether it is a saving or a loss."""
    return f"{kwh(abs(saving_kwh))} ({abs(saving_pct):.1f} %)"


def is_retimed(comparison: Comparison) -> bool:
    """False only if `optimised` was run and kept the published timetable."""
    runs = comparison["modes"].get("optimised", {}).get("runs", ())
    return all(run.get("retimed", True) for run in runs)


def ceiling(comparison: Comparison) -> list[str]:
    """The caveat for trains that take phases, if any of them were advised."""
    advised = set(comparison["modes"]) - {"cruise", "unadvised"}
    return [
        "The trains here take phases (when to motor, cruise, coast and brake). No known ATO takes those, so the "
        "figures are a ceiling. Use --takes times or --takes levels for an ATO that exists."
    ] * bool(advised and "phases" in comparison["takes"])


def _cause(fault: Mapping[str, Any], baseline: str) -> str:
    value, limit, than = rounded_up(fault["value"]), fault["limit"], f"than with {phrase_of(baseline)}"
    return {
        "late_s": f"Trains arrive on average {value:.2f} s later {than}; the limit is {limit:g} s.",
        "run_s": f"A run between stations takes on average {value:.2f} s longer {than}; the limit is {limit:g} s.",
        "headway_sd_pct": f"Headways vary {value:.2f} % more {than}; the limit is {limit:g} %.",
        "train_km_pct": f"The trains run {value:.2f} % fewer train-km {than}; the limit is {limit:g} %.",
        "over_speed_mps": f"A train exceeded a speed limit by {3.6 * fault['value']:.1f} km/h.",
        "stop_error_m": f"A train missed its stopping point by {value:.2f} m; the limit is {limit:g} m.",
        "overlap_m": "A train ran into the space that the train ahead occupied.",
    }[fault["of"]]


def _remedy(fault: str, mode: str, comparison: Comparison) -> str:
    if fault in ("over_speed_mps", "stop_error_m"):
        return "Check train.service_decel_mps2 against the line file's gradients and speed limits."
    if fault == "overlap_m":
        return "Check the line file's headways and turnaround times."
    if fault in ("headway_sd_pct", "train_km_pct"):
        if comparison["ats"] == "silent":
            return "Let the ATS send the advisor its targets (--ats targets)."
        return "Lower tolerances.live.hold_s, so that advice holds trains less."
    if mode in ("unadvised", "eco"):  # these spend no allowance, so only the timetable can give way
        return "Give the trains more running time in service.run_s or service.supplement_pct."
    keys = "tolerances.live.hold_s and tolerances.live.late_s" if fault == "late_s" else "tolerances.live.late_s"
    keys += " and tolerances.timetable.run_s" * (mode == "optimised" and fault == "run_s")
    levels = " Run levels that lie closer together also help (ato-advisor levels)." * ("levels" in comparison["takes"])
    return f"Lower {keys} to restrict the advice, or raise tolerances.allowance.{fault} if that is acceptable.{levels}"


def why_not_kept(faults: Sequence[Mapping[str, Any]], mode: str, baseline: str, comparison: Comparison) -> list[str]:
    """The causes, and then what to change."""
    remedies = list(dict.fromkeys(_remedy(fault["of"], mode, comparison) for fault in faults))
    is_small = comparison["trips"] * len(comparison["seeds"]) < _ENOUGH_TRIPS
    if is_small and comparison["disturbance"] not in ("none", "as recorded") and faults[0]["of"] in ("late_s", "run_s"):
        remedies.insert(0, "With so few trips this may be chance, so first try a longer window or more --seeds.")
    return [" ".join(_cause(fault, baseline) for fault in faults), " ".join(remedies)]


def why_timetable_fails(comparison: Comparison, mode: str) -> list[str]:
    """The evidence from that mode's runs, and then what to change."""
    own = comparison["modes"][mode]
    evidence = (
        f"With {phrase_of(mode)}, trains arrive on average {number(own['mean_late_s']['mean'])} s late, and one "
        f"arrival in twenty is at least {number(own['p95_late_s']['mean'])} s late."
    )
    if comparison["disturbance"] == "as recorded":
        return [evidence, "The line file's train cannot keep the recorded times. Fit it with ato-sim calibrate."]
    remedy = (
        "Lengthen the headways, run times or layovers under service in the line file, or check the train's "
        "performance and the supply voltage."
    )
    if comparison["disturbance"] != "none":
        remedy += " A run with --disturbance none shows whether the timetable works when nothing goes wrong."
    return [evidence, remedy]


def _value(against: Mapping[str, Any], comparison: Comparison, mode: str, prices: ReportPrices) -> list[str]:
    said = [f"That is {worth}." for worth in [prices.worth(abs(against["saving_kwh"]["mean"]))] if worth]
    if against["bill_cut_pct"] and prices.price_per_kwh is None:
        cut, currency = against["bill_cut"]["mean"], comparison["modes"][mode]["runs"][0]["bill"]["currency"]
        amount = f"{money(abs(cut), currency)} ({abs(against['bill_cut_pct']['mean']):.1f} %)"
        said.append(f"At the line's tariff, the bill {'falls' if cut >= 0 else 'rises'} by {amount}.")
    return said


def _counted(comparison: Comparison, mode: str, baseline: str, prices: ReportPrices) -> Verdict:
    own, seeds = comparison["modes"][mode], len(comparison["seeds"])
    against, allowance = own["against"][baseline], comparison["allowance"]
    saving, pct = against["saving_kwh"], against["saving_pct"]
    amount, subject = energy_and_share(saving["mean"], pct["mean"]), phrase_of(mode).capitalize()
    distance = " for the same train-km" * bool(comparison["ats"])
    if saving["mean"] >= 0:
        statement = f"{subject} saves {amount} against {phrase_of(baseline)}{distance}, and service is kept."
    else:
        statement = f"{subject} uses {amount} more than {phrase_of(baseline)}{distance}: a loss. Service is kept."
    energy = _value(against, comparison, mode, prices)
    if seeds > 1:
        energy.append(
            f"The figure is the mean of {seeds} seeds, whose savings run from {kwh(saving['min'])} to "
            f"{kwh(saving['max'])} ({number(pct['min'], 1)} to {number(pct['max'], 1)} %)."
        )
    later_s, slower_s = (rounded_up(against[key]["mean"]) for key in ("extra_mean_late_s", "extra_mean_run_s"))
    service = (
        f"On average, trains arrive {abs(later_s):.2f} s {'later' if later_s >= 0 else 'less late'} and a run between "
        f"stations takes {abs(slower_s):.2f} s {'longer' if slower_s >= 0 else 'less'}. The limits are "
        f"{allowance['late_s']:g} s later and {allowance['run_s']:g} s longer."
    )
    return Verdict(statement, [*[" ".join(energy)] * bool(energy), service], "good" if saving["mean"] > 0 else "bad")


def _judged(comparison: Comparison, mode: str, baseline: str | None, prices: ReportPrices) -> Verdict:
    if not comparison["modes"][baseline or mode]["timetable_met"]:
        statement = "The line cannot run its timetable, so no saving counts."
        return Verdict(statement, why_timetable_fails(comparison, baseline or mode), "bad")
    own = comparison["modes"][mode]
    if baseline is None:
        return Verdict(
            f"With {phrase_of(mode)} the line uses {kwh(own['net_kwh']['mean'])}. No baseline was run, so no saving "
            "is given.",
            [f"Trains arrive on average {own['mean_late_s']['mean']:.1f} s late."],
        )
    against = own["against"][baseline]
    if against["service_kept"]:
        return _counted(comparison, mode, baseline, prices)
    saving_kwh = against["saving_kwh"]["mean"]
    amount = f"{energy_and_share(saving_kwh, against['saving_pct']['mean'])} {'less' if saving_kwh >= 0 else 'more'}"
    return Verdict(
        f"{phrase_of(mode).capitalize()} does not keep the service, so no saving counts.",
        [
            *why_not_kept(against["service_faults"], mode, baseline, comparison),
            f"It used {amount} than {phrase_of(baseline)}, but for a worse service.",
        ],
        "bad",
    )


def verdict_of(comparison: Comparison, prices: ReportPrices, also: Sequence[str] = ()) -> Verdict:
    """`also` holds further sentences of the caller's."""
    mode, baseline = headline_of(comparison)
    verdict = _judged(comparison, mode, baseline, prices)
    meanings = " ".join(meaning_of(each) for each in (mode, baseline) if each)
    published = [NOT_RETIMED] * (mode == "optimised" and not is_retimed(comparison))
    return Verdict(
        verdict.statement, [*verdict.details, *also, *published, *ceiling(comparison), meanings], verdict.tone
    )
