"""Runs many simulations in parallel."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import replace
from pathlib import Path

from ato_advisor.planning.plan import PeakSettings, Plan
from ato_advisor.runtime.workers import executor, on_cores
from sim_harness.runs.comparison import BASELINES, MODES, Score, usual_modes
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import ComparedMode, Progress, Scenario, advisor_mode, run_in_process


def score_run(
    scenario: Scenario, plan: Plan | None, whole: bool, mode: ComparedMode = "cruise"
) -> tuple[Score, Outcome | None]:
    outcome = run_in_process(scenario, plan, mode=mode)
    return Score.of(outcome), replace(outcome) if whole else None  # the copy drops the cached results


def _baselines(scenario: Scenario, modes: Sequence[ComparedMode]) -> dict[str, Outcome]:
    eco = scenario.plans(["eco"], PeakSettings())["eco"] if "eco" in modes else None
    return {mode: replace(run_in_process(scenario, eco if mode == "eco" else None, mode=mode)) for mode in modes}


@contextlib.contextmanager
def baselines_beside(scenario: Scenario, mode: ComparedMode) -> Iterator[Callable[[], dict[str, Outcome]]]:
    """Runs a mode's baselines while the caller runs the mode itself. Yields a function that waits for them."""
    modes = [each for each in usual_modes(scenario) if each != "solo" and each in BASELINES]
    modes = [each for each in modes if MODES.index(each) < MODES.index(mode)]
    if "eco" not in modes:  # the others are too quick to be worth a process
        yield lambda: _baselines(scenario, modes)
        return
    with on_cores(1) as pool:
        yield pool.submit(_baselines, scenario, modes).result


def run_modes(
    scenario: Scenario,
    modes: Sequence[ComparedMode],
    seeds: int,
    peaks: PeakSettings,
    store: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> tuple[dict[str, list[Score]], dict[str, Outcome]]:
    """Returns each mode's scores, from the scenario's seed on, and its whole outcome for the first seed."""
    with executor(workers, len(modes) * seeds, scheduler) as pool:
        futures: dict[tuple[ComparedMode, int], Future[tuple[Score, Outcome | None]]] = {}

        def start(mode: ComparedMode, plan: Plan | None) -> None:
            for i in range(seeds):
                futures[mode, i] = pool.submit(score_run, replace(scenario, seed=scenario.seed + i), plan, i == 0, mode)

        for mode in modes:
            if not advisor_mode(mode):  # it needs no plan, so it runs while the library is built
                start(mode, None)
        scenario.plans([planned for mode in modes if (planned := advisor_mode(mode))], peaks, store, pool, start)
        for done, _ in enumerate(as_completed(futures.values()), 1):
            progress(done / len(futures))
        results = {key: future.result() for key, future in futures.items()}
    scores: dict[str, list[Score]] = {mode: [results[mode, i][0] for i in range(seeds)] for mode in modes}
    return scores, {mode: outcome for mode in modes if (outcome := results[mode, 0][1])}
