"""Measures what sensor errors cost, by running a whole day under `field` with exact sensors to set beside `compare`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from sim_harness.bench.timing import Figure
from sim_harness.plant.disturbances import FIELD
from sim_harness.runs.batch import run_modes
from sim_harness.runs.comparison import compare_scores
from sim_harness.runs.runner import Scenario


def bench_field(quick: bool, data: Path | None) -> Iterator[Figure]:
    outside = [data / "lines/yizhuang.yaml"] if data else []
    for source in ["xian-two-trains"] if quick else ["guangzhou-7", "changping", *outside]:
        scenario = Scenario(load_line(str(source)), disturbance=replace(FIELD, sensors=None))
        scores, _ = run_modes(scenario, ["eco", "coordinated"], 1, PeakSettings(), None, None, None, lambda _: None)
        against = compare_scores(scores)["modes"]["coordinated"]["against"]["eco"]
        late_s, run_s = (against[key]["mean"] for key in ("extra_mean_late_s", "extra_mean_run_s"))
        note = f"seed 1, late {late_s:+.1f} s, run {run_s:+.1f} s"
        yield Figure(f"{scenario.line.id}, true sensors", against["saving_pct"]["mean"], "% below eco", note=note)
