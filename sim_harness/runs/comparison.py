"""The figures that compare modes on the same seeds. `sim_harness.report` puts them into words.

A saving is of net energy: what is bought less what inverters export. It never comes without its effect on the service.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.line import Allowance
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import ComparedMode, Scenario

MODES: tuple[ComparedMode, ...] = ("cruise", "unadvised", "eco", "solo", "coordinated", "optimised")
BASELINES = ("eco", "solo", "unadvised", "cruise")  # service is judged against the first of these that was run
MOST_HEADWAY_SD_PCT, MOST_TRAIN_KM_PCT = 15.0, 1.5  # under an ATS: above the baseline's, and below it
_OVER_SPEED_MPS, _STOP_ERROR_M = 0.03, 0.5  # a tenth of a km/h is rounding
# The mean lateness beyond which the timetable is not met. Disturbances with long incidents are meant to cause delay.
_MOST_LATE_S, _MOST_LATE_WITH_INCIDENTS_S, _WITH_INCIDENTS = 60.0, 300.0, ("rough", "disrupted")
_ENERGY = ("net_kwh", "substation_kwh", "inverted_kwh", "burnt_kwh")
_POWER = ("peak_kw", "demand_15min_kw", "billed_demand_kw", "rms_a")
_TIMEKEEPING = ("mean_late_s", "p95_late_s", "mean_run_s")
_SERVICE = ("headway_sd_s", "mean_wait_s", "train_km", "kwh_per_train_km")
_BY_SUBSTATION = ("kwh", "demand_kw", "rms_a")
_WORSE_PCT = 0.5


def headline_mode(modes: Collection[str]) -> str:
    """The mode that a verdict is about: the daemon's default if that was run, or else the last."""
    return "coordinated" if "coordinated" in modes else list(modes)[-1]


def headline_of(comparison: Mapping[str, Any]) -> tuple[str, str | None]:
    """That mode and its baseline, if it has one."""
    mode = headline_mode(comparison["modes"])
    return mode, next(iter(comparison["modes"][mode]["against"]), None)


def usual_modes(scenario: Scenario) -> list[ComparedMode]:
    """The modes that are run unless the user names others."""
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
        return not _limits_broken([self])


def _exceeded(figures: Mapping[str, tuple[float, float]]) -> list[dict[str, Any]]:
    """Of figures that each have an upper limit."""
    rounded = ((name, round(float(value), 3), limit) for name, (value, limit) in figures.items())
    return [{"of": name, "value": value, "limit": limit} for name, value, limit in rounded if value > limit]


def _limits_broken(scores: Sequence[Score]) -> list[dict[str, Any]]:
    limits = {"over_speed_mps": _OVER_SPEED_MPS, "stop_error_m": _STOP_ERROR_M}
    broken = _exceeded({key: (max(score.summary[key] for score in scores), most) for key, most in limits.items()})
    gap_m = min((gap_m for score in scores if (gap_m := score.summary["least_gap_m"]) is not None), default=np.inf)
    return broken + [{"of": "overlap_m", "value": -gap_m, "limit": 0.0}] * bool(gap_m <= 0)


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
    """The mean over the seeds of each substation's energy, demand and RMS current."""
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

    def energies_kwh(figure: Callable[[dict[str, Any]], float]) -> dict[str, float]:
        return {
            "baseline_kwh": round(float(np.mean([scale(own, base) * figure(base.summary) for own, base in pairs])), 3),
            "kwh": round(float(np.mean([figure(own.summary) for own in scores])), 3),
        }

    def bought_at(number: int) -> dict[str, float]:
        return energies_kwh(lambda summary: summary["substations"][number]["kwh"])

    def km(summary: dict[str, Any]) -> float:
        return float(summary["train_km"]) if per_km else 1.0

    def scale(own: Score, base: Score) -> float:
        return km(own.summary) / km(base.summary)

    def total(runs: Sequence[Score], key: str) -> float:
        return float(sum(score.summary[key] or 0.0 for score in runs))

    def ratio(key: str) -> float | None:
        return round(total(scores, key) / total(baselines, key), 4) if total(baselines, key) else None

    has_ats, sd_ratio, km_ratio = bool(scores[0].summary.get("ats")), ratio("headway_sd_s"), ratio("train_km")
    # An ATS cancels and shortens trips, and a retimed day moves some across a window's edges. The baseline's energy is
    # then scaled to the same train-km.
    per_km = has_ats or (scores[0].summary.get("sliced") and scores[0].summary.get("retimed"))
    later_s, slower_s, allowance = more("mean_late_s"), more("mean_run_s"), scores[0].allowance
    limited = {
        "late_s": (float(np.mean(later_s)), allowance.late_s),
        "run_s": (float(np.mean(slower_s)), allowance.run_s),
    }
    if has_ats:
        limited["headway_sd_pct"] = 100 * ((sd_ratio or 0.0) - 1), MOST_HEADWAY_SD_PCT
        limited["train_km_pct"] = 100 * (1 - (km_ratio or 0.0)), MOST_TRAIN_KM_PCT
    faults, is_billed = _exceeded(limited) + _limits_broken(scores), bool(scores[0].summary["bill"])
    bills = (scale(own, base) * base.summary["bill"]["total"] - own.summary["bill"]["total"] for own, base in pairs)
    return {
        "saving_kwh": _spread(
            scale(own, base) * base.summary["net_kwh"] - own.summary["net_kwh"] for own, base in pairs
        ),
        "saving_pct": less_pct(lambda summary: summary["net_kwh"] / km(summary)),
        "billed_demand_cut_pct": less_pct(itemgetter("billed_demand_kw")),
        "rms_cut_pct": less_pct(itemgetter("rms_a")),
        "bill_cut": _spread(bills) if is_billed else None,
        "bill_cut_pct": less_pct(lambda summary: summary["bill"]["total"] / km(summary)) if is_billed else None,
        "by_substation": [
            {"id": each["id"], **bought_at(n)} for n, each in enumerate(scores[0].summary["substations"])
        ],
        "exported": energies_kwh(itemgetter("inverted_kwh")),
        "worse_substations": _worse(scores, baselines),
        "time_above_p95_cut_pct": _spread(cut_pct(own, base) for own, base in pairs),
        "extra_mean_late_s": _spread(later_s),
        "extra_p95_late_s": _spread(more("p95_late_s")),
        "extra_mean_run_s": _spread(slower_s),
        "headway_sd_ratio": sd_ratio,
        "train_km_ratio": km_ratio,
        "service_kept": not faults,
        "service_faults": faults,
    }


def _timetable_met(scores: Sequence[Score]) -> bool:
    """Whether the trains keep roughly to time. `service_kept` says only that they do no worse than the baseline's."""
    most_s = _MOST_LATE_WITH_INCIDENTS_S if scores[0].summary.get("disturbance") in _WITH_INCIDENTS else _MOST_LATE_S
    return bool(np.mean([score.summary["mean_late_s"] for score in scores]) <= most_s)


def compare_scores(scores: Mapping[str, Sequence[Score]]) -> dict[str, Any]:
    """`scores` holds each mode's runs, for the same seeds in the same order."""
    modes = {}
    for mode, own in scores.items():
        earlier = [name for name in BASELINES if name in scores and MODES.index(name) < MODES.index(mode)]
        modes[mode] = {
            **{key: _spread(score.summary[key] for score in own) for key in _ENERGY + _POWER + _TIMEKEEPING},
            **{key: _spread_if_known([score.summary[key] for score in own]) for key in _SERVICE},
            "bill": _spread(score.summary["bill"]["total"] for score in own) if own[0].summary["bill"] else None,
            "timetable_met": _timetable_met(own),
            "against": {name: _against(own, scores[name]) for name in earlier},
            "runs": [score.summary for score in own],
        }
    runs = next(iter(scores.values()))
    setting = {
        key: runs[0].summary.get(key)
        for key in ("line", "date", "from", "to", "disturbance", "sliced", "ats", "takes", "trips")
    }
    setting["ato"] = next((ato for own in scores.values() if (ato := own[0].summary.get("ato"))), None)
    return {
        "format": "ato-comparison/1",
        **setting,
        "allowance": asdict(runs[0].allowance),
        "seeds": [score.summary.get("seed") for score in runs],
        "modes": modes,
    }
