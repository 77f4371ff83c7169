"""What each part of `field` costs: whole days at two steps between `typical` and it, which `compare` gives."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import build_plan
from ato_advisor.workers import executor
from sim_harness.bench.timing import Figure
from sim_harness.plant.disturbances import FIELD, TYPICAL
from sim_harness.runs.batch import score_run
from sim_harness.runs.comparison import compare_scores
from sim_harness.runs.runner import Scenario

_STEPS = {
    "typical, turning back": replace(TYPICAL, turns_back=True),
    "field, with true sensors": replace(FIELD, sensors=None),
}


def bench_field(quick: bool, data: Path | None) -> Iterator[Figure]:
    outside = [data / "lines/yizhuang.yaml"] if data else []
    for source in ["xian-two-trains"] if quick else ["guangzhou-7", "changping", *outside]:
        line = load_line(str(source))
        eco = build_plan(line, "eco")
        plans = {"eco": eco, "coordinated": build_plan(line, "coordinated", library=eco.library)}
        with executor(None, 2 * len(_STEPS)) as pool:
            futures = {
                (step, mode): pool.submit(score_run, Scenario(line, disturbance=disturbance), plans[mode], False)
                for mode in reversed(plans)  # the slowest first
                for step, disturbance in _STEPS.items()
            }
            scores = {key: future.result()[0] for key, future in futures.items()}
        for step in _STEPS:
            modes = compare_scores({mode: [scores[step, mode]] for mode in plans})["modes"]
            against = modes["coordinated"]["against"]["eco"]
            late_s, run_s, kwh = (
                against[key]["mean"] for key in ("extra_mean_late_s", "extra_mean_run_s", "saving_kwh")
            )
            note = f"{kwh:,.0f} kWh, late {late_s:+.1f} s, run {run_s:+.1f} s"
            yield Figure(f"{line.id}: {step}", against["saving_pct"]["mean"], "% below eco", note=note)
