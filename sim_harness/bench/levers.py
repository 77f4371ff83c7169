"""Measures what each feature adds to the saving, by whole days in closed loop with one more feature each time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.loading.line import load_line
from ato_advisor.planning.dayplan import Day, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.library import Library, build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings, Plan, build_plan
from ato_advisor.planning.pricing import PeakLimits, Pricer
from ato_advisor.railway.line import Line
from ato_advisor.runtime.workers import executor
from sim_harness.bench.timing import Figure
from sim_harness.runs.batch import score_run
from sim_harness.runs.comparison import compare_scores
from sim_harness.runs.runner import Scenario


def _unplanned(line: Line, library: Library) -> Plan:
    """Returns a plan for live decisions only, with no day plan and no price on peaks."""
    model, dwells = Model(line), Dwells(len(line.stations))
    day = Day(Pricer(model, PeakLimits()), library, dwells, line.trips)
    blind = plan_day(day, first_prices(model, library), eco_day(model, library, dwells).service(), 0)
    return Plan("coordinated", model.conditions, library, blind, PeakLimits(), re_optimises=False)


def bench_levers(quick: bool) -> Iterator[Figure]:
    line = load_line("xian-two-trains" if quick else "guangzhou-7")
    eco = build_plan(line, "eco")
    library = eco.library
    full_only = {
        profiles.key: [entry for entry in profiles.entries if entry.shape == 0] for profiles in library.values()
    }
    planned = build_plan(line, "coordinated", PeakSettings(enabled=False), library)
    plans = {
        "eco": eco,
        "solo: all that can be done blind to the other trains": build_plan(line, "solo", library=library),
        "Holds and run times": _unplanned(line, build_library(Model(line), full_only.__getitem__)),
        "+ softened shapes": _unplanned(line, library),
        "+ the day's choices planned ahead": replace(planned, re_optimises=False),
        "+ runs re-optimised for each second": planned,
        "+ peak control (coordinated)": build_plan(line, "coordinated", library=library),
        "+ timetable (optimised)": build_plan(line, "optimised", library=library),
    }
    with executor(None, len(plans)) as pool:
        futures = {name: pool.submit(score_run, Scenario(line), plan, False) for name, plan in plans.items()}
        scores = {name: future.result()[0] for name, future in futures.items()}
    baseline = scores.pop("eco")
    for name, score in scores.items():
        against = compare_scores({"eco": [baseline], "coordinated": [score]})["modes"]["coordinated"]["against"]["eco"]
        late_s, run_s, cut_pct = (
            against[key]["mean"] for key in ("extra_mean_late_s", "extra_mean_run_s", "time_above_p95_cut_pct")
        )
        note = f"takes {line.ato.takes}, late {late_s:+.1f} s, run {run_s:+.1f} s, time above p95 cut {cut_pct:.0f} %"
        yield Figure(name, against["saving_pct"]["mean"], "% below eco", note=note)
    ledger, eco_kwh = baseline.summary, float(np.sum(baseline.total_w)) / J_PER_KWH
    yield Figure("Bound: eco with nothing burnt", 100 * ledger["burnt_kwh"] / eco_kwh, "% below eco")
    yield Figure("Bound: and nothing lost", 100 * (ledger["burnt_kwh"] + ledger["loss_kwh"]) / eco_kwh, "% below eco")
