"""Runs one line file on one kind of day, and meters it in each season and under each assumption.

The trains are driven once. Their power is then put through the load flow again with the other values.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.planning.library import Library
from ato_advisor.planning.plan import build_plan
from ato_advisor.railway.line import Line
from sim_harness.appraisal.calendar import Sample
from sim_harness.appraisal.options import Study
from sim_harness.runs.assumptions import AS_WRITTEN, with_track_resistance, with_trains_scaled
from sim_harness.runs.comparison import Score
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import Scenario, run_in_process

CASES: dict[str, Callable[[Line], Line]] = {
    AS_WRITTEN: lambda line: line,
    "auxiliary load × 0.5": lambda line: with_trains_scaled(line, "auxiliary_w", 0.5),
    "auxiliary load × 2": lambda line: with_trains_scaled(line, "auxiliary_w", 2.0),
    "efficiency of regeneration × 0.85": lambda line: with_trains_scaled(line, "regen_efficiency", 0.85),
    "efficiency of regeneration × 1.05": lambda line: with_trains_scaled(line, "regen_efficiency", 1.05, 0.98),
    "track resistance × 0.7": lambda line: with_track_resistance(line, 0.7),
    "track resistance × 1.3": lambda line: with_track_resistance(line, 1.3),
}


class Windows(NamedTuple):
    """The energies are for a train-km, and are by window, season and case."""

    net_j: Floats
    exported_j: Floats
    bought_j: Floats  # and by substation
    service_s: Floats  # by window: the mean lateness, and the mean run time of a leg
    limits_kept: Floats
    loads: Floats  # rows of the window, the second, and a train's place, track and power


class WholeDay(NamedTuple):
    bought_j: Floats  # by minute and substation
    exported_j: Floats
    service_s: Floats


def _metered_on(outcome: Outcome, line: Line) -> Outcome:
    """The same motion, with that line's auxiliary load, efficiency of regeneration and supply."""
    trace, pairs = outcome.trace, zip(outcome.line.fleet, line.fleet, strict=True)
    shares = np.array([new.train.regen_efficiency / max(old.train.regen_efficiency, 1e-9) for old, new in pairs])
    drives_w = trace.asked_w - outcome.auxiliary_w
    drives_w *= np.where(drives_w < 0, shares[trace.train_types][trace.train], 1.0)
    return replace(outcome, line=line, trace=replace(trace, asked_w=drives_w + replace(outcome, line=line).auxiliary_w))


def _service_s(outcome: Outcome) -> Floats:
    return np.array([outcome.late_s.mean(), outcome.mean_run_s])


def run_windows(line: Line, sample: Sample, advised: bool, study: Study) -> Windows:
    """Each as `compare` would run it."""
    library: Library | None = None
    energies_j, services_s, kept, loads = [], [], [], []
    for number, window_s in enumerate(sample.windows_s):
        scenario = Scenario(line.on(sample.on), *window_s, study.disturbance, study.seed, on=sample.on, sliced=True)
        scenario = scenario.alone() if line.is_billed else scenario
        plan = build_plan(scenario.line, "coordinated", None, library, window=scenario.planned()) if advised else None
        outcome, library = run_in_process(scenario, plan, mode="unadvised"), plan.library if plan else None
        for season in sample.seasons:
            for case in CASES.values():
                own = _metered_on(outcome, case(line.in_season(season)))
                found_j = own.net_kwh * J_PER_KWH, own.exported_w.sum(), *own.substation_w.sum(axis=0)
                energies_j.append(np.divide(found_j, outcome.train_km))
        services_s.append(_service_s(outcome))
        kept.append(float(Score.of(outcome).limits_kept))
        time_s = outcome.trace.time_s
        loads.append(np.column_stack([np.full(len(time_s), number), time_s, *outcome.loads[1:]]))
    by_case = np.reshape(energies_j, (len(sample.windows_s), len(sample.seasons), len(CASES), -1))
    return Windows(
        by_case[..., 0], by_case[..., 1], by_case[..., 2:], np.array(services_s), np.array(kept), np.vstack(loads)
    )


def run_whole_day(line: Line, sample: Sample, study: Study) -> WholeDay:
    """Without advice."""
    scenario = Scenario(line.on(sample.on), disturbance=study.disturbance, seed=study.seed, on=sample.on)
    outcome = run_in_process(scenario, None, mode="unadvised")
    minutes = (outcome.seconds // 60).clip(0, len(sample.stratum) - 1)
    exported_j, *bought_j = (
        np.bincount(minutes, each_w, len(sample.stratum)) for each_w in (outcome.exported_w, *outcome.substation_w.T)
    )
    return WholeDay(np.column_stack(bought_j), exported_j.astype(np.float64), _service_s(outcome))
