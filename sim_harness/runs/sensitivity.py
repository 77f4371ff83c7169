"""Repeats a comparison with each of the line file's assumptions changed in turn, to give the saving's range."""

from collections.abc import Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import replace
from typing import Any

import numpy as np

from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, build_plan
from sim_harness.runs.assumptions import AS_WRITTEN, OFFSET, SensitivityCase, shifted, trains_needed
from sim_harness.runs.comparison import Score, compare_scores, headline_mode
from sim_harness.runs.runner import ComparedMode, Progress, Scenario, advisor_mode, run_in_process


def compare_case(scenario: Scenario, modes: Sequence[ComparedMode], seeds: int, peaks: PeakSettings) -> dict[str, Any]:
    library, scores = build_library(Model(scenario.advisor_line)), {}
    for mode in modes:
        planned = advisor_mode(mode)
        plan = build_plan(scenario.advisor_line, planned, peaks, library) if planned else None
        scores[str(mode)] = [
            Score.of(run_in_process(replace(scenario, seed=scenario.seed + i), plan, mode=mode)) for i in range(seeds)
        ]
    return compare_scores(scores)


def _range(rows: Sequence[dict[str, Any]], baseline: str) -> dict[str, float]:
    pct = [row["saving_pct"][baseline] for row in rows]
    return {"median": round(float(np.median(pct)), 2), "min": min(pct), "max": max(pct)}


def _row(case: SensitivityCase, comparison: dict[str, Any], mode: str) -> dict[str, Any]:
    against = comparison["modes"][mode]["against"]
    return {
        "assumption": case.assumption,
        "change": case.change,
        "offset_s": case.offset_s,
        "kwh": {name: each["net_kwh"]["mean"] for name, each in comparison["modes"].items()},
        "saving_pct": {name: each["saving_pct"]["mean"] for name, each in against.items() if name != "cruise"},
        "saving_kwh": {name: each["saving_kwh"]["mean"] for name, each in against.items() if name != "cruise"},
        "extra_mean_late_s": against["eco"]["extra_mean_late_s"]["mean"],
        "extra_mean_run_s": against["eco"]["extra_mean_run_s"]["mean"],
        "service_kept": against["eco"]["service_kept"],
        "service_faults": against["eco"]["service_faults"],
        "timetable_met": comparison["modes"]["eco"]["timetable_met"],
    }


def _best_offset(scenario: Scenario, rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The best offset for each mode that needs no daemon. The trains needed are counted over the whole day."""
    line, found = scenario.line, {}
    for mode in ("cruise", "eco"):
        best = min(rows, key=lambda row: row["kwh"][mode])
        found[mode] = {
            "offset_s": best["offset_s"],
            "saving_pct": round(100 * (1 - best["kwh"][mode] / rows[0]["kwh"][mode]), 2),
            "saving_kwh": round(rows[0]["kwh"][mode] - best["kwh"][mode], 3),
            "trains": trains_needed(line, shifted(line.trips, best["offset_s"])),
            "trains_as_written": trains_needed(line, line.trips),
            "advice_then_saves_pct": best["saving_pct"]["eco"],
        }
    return found


def sensitivity(
    scenario: Scenario,
    cases: Sequence[SensitivityCase],
    modes: Sequence[ComparedMode],
    seeds: int,
    peaks: PeakSettings,
    pool: Executor,
    progress: Progress,
) -> dict[str, Any]:
    """The comparison of the line as written, with the key `sensitivity` added. `modes` must include eco."""
    futures, mode = [], headline_mode(modes)
    for case in cases:
        own: list[ComparedMode] = ["cruise", *modes] if case.assumption in (AS_WRITTEN, OFFSET) else [*modes]
        futures.append(pool.submit(compare_case, case.scenario, own, seeds, peaks))
        progress(sum(future.done() for future in futures) / len(cases))
    for done, _ in enumerate(as_completed(futures), 1):
        progress(done / len(cases))
    rows = [_row(case, future.result(), mode) for case, future in zip(cases, futures, strict=True)]
    groups = {
        case.assumption: [r for r in rows if r["assumption"] in (AS_WRITTEN, case.assumption)] for case in cases[1:]
    }
    ranked: list[dict[str, Any]] = [{"assumption": name, **_range(own, "eco")} for name, own in groups.items()]
    window = {key: scenario.about(None)[key] for key in ("from", "to")}
    ranked.sort(key=lambda each: each["min"] - each["max"])
    found = {
        "mode": mode,
        "saving_pct": {baseline: _range(rows, baseline) for baseline in rows[0]["saving_pct"]},
        "assumptions": ranked,
        "best_offset": _best_offset(scenario, groups[OFFSET]) if OFFSET in groups else None,
        "cases": rows,
    }
    return futures[0].result() | window | {"sensitivity": found}
