"""Modes side by side on the same seeds. A saving is never given without its baseline and its lateness."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.line import Allowance
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import ComparedMode, Scenario

MODES: tuple[ComparedMode, ...] = ("cruise", "unadvised", "eco", "solo", "coordinated", "optimised")
BASELINES = ("eco", "solo", "unadvised", "cruise")
_OVER_SPEED_MPS, _STOP_ERROR_M = 0.03, 0.5  # a tenth of a km/h is rounding
_AVERAGED = ("substation_kwh", "burnt_kwh", "peak_kw", "demand_15min_kw", "mean_late_s", "p95_late_s", "mean_run_s")
_BILLED = ("billed_demand_kw", "rms_a")
_BY_SUBSTATION = {"kwh": "energy", "demand_kw": "demand", "rms_a": "RMS current"}
_WORSE_PCT = 0.5
_SERVICE = ("headway_sd_s", "mean_wait_s", "train_km", "kwh_per_train_km")
_MOST_HEADWAY_SD, _LEAST_TRAIN_KM = 1.15, 0.985  # under an ATS, as shares of the baseline's
_ATS_SENDS = {
    "targets": "An ATS regulates the trains, and sends the advisor its targets.",
    "silent": "An ATS regulates the trains, and tells the advisor nothing.",
    "headway": "The advisor has no timetable, and an ATS keeps even headways among the trains without advice.",
}


def usual_modes(scenario: Scenario) -> list[ComparedMode]:
    """Those that are run unless others are asked for."""
    return [mode for mode in MODES if mode != "unadvised" or scenario.ats_in_force]


@dataclass(frozen=True)
class Score:
    """What a comparison keeps of a run."""

    summary: dict[str, Any]
    total_w: Floats  # of all substations, by second
    allowance: Allowance

    @staticmethod
    def of(outcome: Outcome) -> "Score":
        return Score(outcome.summary(), outcome.substation_w.sum(axis=1), outcome.line.allowance)

    @property
    def limits_kept(self) -> bool:
        summary = self.summary
        apart = summary["least_gap_m"] is None or summary["least_gap_m"] > 0
        return bool(apart and summary["over_speed_mps"] <= _OVER_SPEED_MPS and summary["stop_error_m"] <= _STOP_ERROR_M)


def _spread(values: Iterable[float]) -> dict[str, float]:
    array = np.array(list(values))
    figures = {
        "mean": array.mean(),
        "sd": array.std(ddof=1) if len(array) > 1 else 0.0,
        "min": array.min(),
        "max": array.max(),
    }
    return {name: round(float(figure), 3) + 0.0 for name, figure in figures.items()}


def _spread_if_known(values: Sequence[float | None]) -> dict[str, float] | None:
    known = [value for value in values if value is not None]
    return _spread(known) if len(known) == len(values) else None


def substation_means(runs: Sequence[Mapping[str, Any]]) -> Floats:
    """Over the seeds: energy, demand and RMS current, by substation."""
    return np.asarray(np.mean([[[s[key] for key in _BY_SUBSTATION] for s in r["substations"]] for r in runs], axis=0))


def _worse(scores: Sequence[Score], baselines: Sequence[Score]) -> list[dict[str, Any]]:
    own, base = (substation_means([score.summary for score in each]) for each in (scores, baselines))
    return [
        {"id": substation["id"], "of": key, "more_pct": round(more_pct, 1)}
        for substation, row in zip(scores[0].summary["substations"], 100 * (own - base) / base.clip(1), strict=True)
        for key, more_pct in zip(_BY_SUBSTATION, row.tolist(), strict=True)
        if more_pct > _WORSE_PCT
    ]


def _against(scores: Sequence[Score], baselines: Sequence[Score]) -> dict[str, Any]:
    pairs = list(zip(scores, baselines, strict=True))

    def more(key: str) -> list[float]:
        return [own.summary[key] - base.summary[key] for own, base in pairs]

    def cut_pct(own: Score, base: Score) -> float:
        threshold_w = np.percentile(base.total_w, 95)
        return 100 * (1 - int((own.total_w > threshold_w).sum()) / max(int((base.total_w > threshold_w).sum()), 1))

    def less_pct(figure: Callable[[dict[str, Any]], float]) -> dict[str, float]:
        return _spread(100 * (1 - figure(own.summary) / max(figure(base.summary), 1e-9)) for own, base in pairs)

    def saving_kwh(own: dict[str, Any], base: dict[str, Any]) -> float:
        """An ATS cancels and shortens trips, so the baseline's energy is taken for as many train-km."""
        share = own["train_km"] / base["train_km"] if has_ats else 1.0
        return float(share * base["substation_kwh"] - own["substation_kwh"])

    def total(runs: Sequence[Score], key: str) -> float:
        return float(sum(score.summary[key] or 0.0 for score in runs))

    def ratio(key: str) -> float | None:
        return round(total(scores, key) / total(baselines, key), 4) if total(baselines, key) else None

    has_ats, sd_ratio, km_ratio = bool(scores[0].summary.get("ats")), ratio("headway_sd_s"), ratio("train_km")
    is_regular = (sd_ratio or 0.0) <= _MOST_HEADWAY_SD and (km_ratio or 0.0) >= _LEAST_TRAIN_KM
    later_s, slower_s, allowance = more("mean_late_s"), more("mean_run_s"), scores[0].allowance
    return {
        "saving_kwh": _spread(saving_kwh(own.summary, base.summary) for own, base in pairs),
        "saving_pct": less_pct(lambda summary: summary["substation_kwh"] / (summary["train_km"] if has_ats else 1.0)),
        "billed_demand_cut_pct": less_pct(itemgetter("billed_demand_kw")),
        "rms_cut_pct": less_pct(itemgetter("rms_a")),
        "bill_cut_pct": less_pct(lambda summary: summary["bill"]["total"]) if scores[0].summary["bill"] else None,
        "worse_substations": _worse(scores, baselines),
        "time_above_p95_cut_pct": _spread(cut_pct(own, base) for own, base in pairs),
        "extra_mean_late_s": _spread(later_s),
        "extra_p95_late_s": _spread(more("p95_late_s")),
        "extra_mean_run_s": _spread(slower_s),
        "headway_sd_ratio": sd_ratio,
        "train_km_ratio": km_ratio,
        "service_kept": bool(np.mean(later_s) <= allowance.late_s and np.mean(slower_s) <= allowance.run_s)
        and (is_regular or not has_ats)
        and all(score.limits_kept for score in scores),
    }


def compare_scores(scores: Mapping[str, Sequence[Score]]) -> dict[str, Any]:
    """`scores` holds each mode's runs, for the same seeds in the same order."""
    modes = {}
    for mode, own in scores.items():
        earlier = [name for name in BASELINES if name in scores and MODES.index(name) < MODES.index(mode)]
        modes[mode] = {
            **{key: _spread(score.summary[key] for score in own) for key in _AVERAGED + _BILLED},
            **{key: _spread_if_known([score.summary[key] for score in own]) for key in _SERVICE},
            "bill": _spread(score.summary["bill"]["total"] for score in own) if own[0].summary["bill"] else None,
            "against": {name: _against(own, scores[name]) for name in earlier},
            "runs": [score.summary for score in own],
        }
    runs = next(iter(scores.values()))
    setting = {
        key: runs[0].summary.get(key) for key in ("line", "date", "from", "to", "disturbance", "ats", "takes", "trips")
    }
    setting["ato"] = next((ato for own in scores.values() if (ato := own[0].summary.get("ato"))), None)
    return {
        "format": "ato-comparison/1",
        **setting,
        "allowance": asdict(runs[0].allowance),
        "seeds": [score.summary.get("seed") for score in runs],
        "modes": modes,
    }


def terms_of(comparison: Mapping[str, Any]) -> list[str]:
    """What the trains take, and when a saving counts."""
    (takes, *others), allowance = comparison["takes"].split(","), comparison["allowance"]
    shares = "".join(f"; {float(share):.0%} take {other}" for other, share in (each.split("=") for each in others))
    ato = f" Their ATO is the simulator's `{comparison['ato']}`." if comparison["ato"] else ""
    terms = [
        f"The trains take {takes}{shares}.{ato}",
        f"Service is kept if trains are at most {allowance['late_s']:g} s later and {allowance['run_s']:g} s a leg "
        "slower than with eco, and no limit is broken.",
    ]
    if ats := comparison["ats"]:
        terms.append(
            f"{_ATS_SENDS[ats]} Savings are per train-km, and lateness is against the ATS's targets. For service to be "
            f"kept, the s.d. of headways may also be at most {_MOST_HEADWAY_SD - 1:.0%} above eco's, and train-km must "
            f"be at least {_LEAST_TRAIN_KM:.1%} of eco's."
        )
    return terms


def cautions_of(comparison: Mapping[str, Any]) -> list[str]:
    """The substations that get worse, those that pass a limit, and advice that goes against the ATS."""
    said = []
    for name, mode in comparison["modes"].items():
        baseline, against = next(iter(mode["against"].items()), ("", None))  # eco, if that was run
        if against and against["worse_substations"]:
            rows = (f"{s['id']} {_BY_SUBSTATION[s['of']]} +{s['more_pct']:g} %" for s in against["worse_substations"])
            said.append(f"Worse with {name} than with {baseline}: {', '.join(rows)}.")
        if over := dict.fromkeys(s["id"] for run in mode["runs"] for s in run["substations"] if not s["within_limits"]):
            said.append(f"Past its limit with {name}: {', '.join(over)}.")
        outside = sum(run.get("departures_outside_window", 0) for run in mode["runs"])
        if outside and comparison["ats"] == "targets":
            said.append(f"Departures advised outside a window that could be met, with {name}: {outside}.")
    return said


def table_of(
    comparison: Mapping[str, Any], price_per_kwh: float | None = None, currency: str = ""
) -> tuple[list[str], list[list[str]]]:
    """Money is by the line's tariff, or else at `price_per_kwh`."""
    several, bill = len(comparison["seeds"]) > 1, next(iter(comparison["modes"].values()))["runs"][0]["bill"]
    priced = bool(bill) or price_per_kwh is not None
    shown = ["cruise", "unadvised", "eco", "solo"]
    shown = [b for b in shown if b in ("cruise", "eco") or any(b in m["against"] for m in comparison["modes"].values())]

    def saving(mode: Mapping[str, Any], baseline: str) -> str:
        if baseline not in mode["against"]:
            return ""
        pct = mode["against"][baseline]["saving_pct"]
        return f"{pct['mean']:.1f} ± {pct['sd']:.1f}" if several else f"{pct['mean']:.1f}"

    def kept(mode: Mapping[str, Any]) -> str:
        against = next(iter(mode["against"].values()), None)  # eco, if that was run
        return "" if against is None else "yes" if against["service_kept"] else "NO"

    header = [
        "Mode",
        "Energy\nkWh",
        *(f"% below\n{baseline}" for baseline in shown),
        "Billed\nkW",
        "RMS\nA",
        *[f"Bill\n{bill['currency'] if bill else currency}".strip()] * priced,
        "Peak\nkW",
        "Mean\nlate s",
        "p95\nlate s",
        "Mean\nrun s",
        "Service\nkept",
    ]
    rows = [
        [name, f"{mode['substation_kwh']['mean']:,.0f}", *(saving(mode, baseline) for baseline in shown)]
        + [f"{mode[key]['mean']:,.0f}" for key in _BILLED]
        + [f"{mode['bill']['mean'] if bill else mode['substation_kwh']['mean'] * (price_per_kwh or 0):,.0f}"] * priced
        + [f"{mode['peak_kw']['mean']:,.0f}"]
        + [f"{mode[key]['mean']:.1f}" for key in ("mean_late_s", "p95_late_s", "mean_run_s")]
        + [kept(mode)]
        for name, mode in comparison["modes"].items()
    ]
    return header, rows


def service_table_of(comparison: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """What passengers got."""
    header = ["Mode", "Headway\ns.d. s", "Mean\nwait s", "Train-km", "kWh per\ntrain-km"]
    formats = dict(zip(_SERVICE, (".1f", ".1f", ",.0f", ".2f"), strict=True))
    return header, [
        [name, *(format(mode[key]["mean"], spec) if mode[key] else "" for key, spec in formats.items())]
        for name, mode in comparison["modes"].items()
    ]
