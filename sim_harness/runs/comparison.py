"""Modes side by side on the same seeds. A saving is never given without its baseline and its lateness."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ato_advisor.numeric import Floats
from ato_advisor.railway.line import Allowance
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import RunMode

MODES: tuple[RunMode, ...] = ("cruise", "eco", "solo", "coordinated", "optimised")
BASELINES = ("eco", "solo", "cruise")
_OVER_SPEED_MPS, _STOP_ERROR_M = 0.03, 0.5  # a tenth of a km/h is rounding
_AVERAGED = ("substation_kwh", "burnt_kwh", "peak_kw", "demand_15min_kw", "mean_late_s", "p95_late_s", "mean_run_s")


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


def _against(scores: Sequence[Score], baselines: Sequence[Score]) -> dict[str, Any]:
    pairs = list(zip(scores, baselines, strict=True))

    def more(key: str) -> list[float]:
        return [own.summary[key] - base.summary[key] for own, base in pairs]

    def cut_pct(own: Score, base: Score) -> float:
        threshold_w = np.percentile(base.total_w, 95)
        return 100 * (1 - int((own.total_w > threshold_w).sum()) / max(int((base.total_w > threshold_w).sum()), 1))

    later_s, slower_s, allowance = more("mean_late_s"), more("mean_run_s"), scores[0].allowance
    return {
        "saving_kwh": _spread(-kwh for kwh in more("substation_kwh")),
        "saving_pct": _spread(
            100 * (1 - own.summary["substation_kwh"] / max(base.summary["substation_kwh"], 1e-9)) for own, base in pairs
        ),
        "time_above_p95_cut_pct": _spread(cut_pct(own, base) for own, base in pairs),
        "extra_mean_late_s": _spread(later_s),
        "extra_p95_late_s": _spread(more("p95_late_s")),
        "extra_mean_run_s": _spread(slower_s),
        "service_kept": bool(np.mean(later_s) <= allowance.late_s and np.mean(slower_s) <= allowance.run_s)
        and all(score.limits_kept for score in scores),
    }


def compare_scores(scores: Mapping[str, Sequence[Score]]) -> dict[str, Any]:
    """`scores` holds each mode's runs, for the same seeds in the same order."""
    modes = {}
    for mode, own in scores.items():
        earlier = [name for name in BASELINES if name in scores and MODES.index(name) < MODES.index(mode)]
        modes[mode] = {
            **{key: _spread(score.summary[key] for score in own) for key in _AVERAGED},
            "against": {name: _against(own, scores[name]) for name in earlier},
            "runs": [score.summary for score in own],
        }
    runs = next(iter(scores.values()))
    setting = {
        key: runs[0].summary.get(key) for key in ("line", "date", "from", "to", "disturbance", "takes", "ato", "trips")
    }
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
    return [
        f"The trains take {takes}{shares}.{ato}",
        f"Service is kept if trains are at most {allowance['late_s']:g} s later and {allowance['run_s']:g} s a leg "
        "slower than with eco, and no limit is broken.",
    ]


def table_of(comparison: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    several = len(comparison["seeds"]) > 1
    with_solo = any("solo" in mode["against"] for mode in comparison["modes"].values())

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
        "% below\ncruise",
        "% below\neco",
        *["% below\nsolo"] * with_solo,
        "Burnt\nkWh",
        "Peak\nkW",
        "Mean\nlate s",
        "p95\nlate s",
        "Mean\nrun s",
        "Service\nkept",
    ]
    rows = [
        [name, f"{mode['substation_kwh']['mean']:,.0f}", saving(mode, "cruise"), saving(mode, "eco")]
        + [saving(mode, "solo")] * with_solo
        + [f"{mode[key]['mean']:,.0f}" for key in ("burnt_kwh", "peak_kw")]
        + [f"{mode[key]['mean']:.1f}" for key in ("mean_late_s", "p95_late_s", "mean_run_s")]
        + [kept(mode)]
        for name, mode in comparison["modes"].items()
    ]
    return header, rows
