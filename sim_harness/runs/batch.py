"""Many runs at once."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import replace
from pathlib import Path

from ato_advisor.planning.plan import PeakSettings, Plan
from ato_advisor.runtime.workers import executor, on_cores
from sim_harness.runs.comparison import Score
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import Progress, RunMode, Scenario, run_in_process


def score_run(scenario: Scenario, plan: Plan | None, whole: bool) -> tuple[Score, Outcome | None]:
    outcome = run_in_process(scenario, plan)
    return Score.of(outcome), replace(outcome) if whole else None  # the copy leaves behind what can be recomputed


def _baselines(scenario: Scenario, with_eco: bool) -> dict[str, Outcome]:
    plans = {
        "cruise": None,
        **({"eco": scenario.plans(["eco"], PeakSettings())["eco"]} if with_eco else {}),
    }
    return {mode: replace(run_in_process(scenario, plan)) for mode, plan in plans.items()}


@contextlib.contextmanager
def baselines_beside(scenario: Scenario, mode: RunMode) -> Iterator[Callable[[], dict[str, Outcome]]]:
    """Runs a mode's baselines while the caller runs the mode. Gives a function that waits for them."""
    if mode in ("cruise", "eco"):  # cruise is too quick to be worth a process
        yield lambda: _baselines(scenario, with_eco=False) if mode == "eco" else {}
        return
    with on_cores(1) as pool:
        yield pool.submit(_baselines, scenario, True).result


def run_modes(
    scenario: Scenario,
    modes: Sequence[RunMode],
    seeds: int,
    peaks: PeakSettings,
    store: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> tuple[dict[str, list[Score]], dict[str, Outcome]]:
    """Each mode's scores, from the scenario's seed on, and its whole outcome for the first seed."""
    with executor(workers, len(modes) * seeds, scheduler) as pool:
        futures: dict[tuple[RunMode, int], Future[tuple[Score, Outcome | None]]] = {}

        def start(mode: RunMode, plan: Plan | None) -> None:
            for i in range(seeds):
                futures[mode, i] = pool.submit(score_run, replace(scenario, seed=scenario.seed + i), plan, i == 0)

        if "cruise" in modes:  # it needs no plan, so it runs while the library is built
            start("cruise", None)
        scenario.plans([mode for mode in modes if mode != "cruise"], peaks, store, pool, start)
        for done, _ in enumerate(as_completed(futures.values()), 1):
            progress(done / len(futures))
        results = {key: future.result() for key, future in futures.items()}
    scores: dict[str, list[Score]] = {mode: [results[mode, i][0] for i in range(seeds)] for mode in modes}
    return scores, {mode: outcome for mode in modes if (outcome := results[mode, 0][1])}
