"""The trajectory solver against outside reference energies, and against IPOPT."""

import csv
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ato_advisor.formats.text import read_text
from ato_advisor.formats.ttobench import read_track, read_train
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.loading.line import load_line
from ato_advisor.motion.dynamics import dynamics
from ato_advisor.motion.runs import Course, Objective, Run, credit_of
from ato_advisor.motion.way import build_way
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.railway.train import Train
from sim_harness.bench.timing import Figure, least_s


@dataclass(frozen=True)
class TrajectoryProblem:
    name: str
    course: Course
    train: Train
    time_s: float
    objective: Objective
    expected: dict[str, float]  # empty without reference data

    def solve(self) -> Run:
        """Solves from cold, which includes the grid, the fastest run and the optimum."""
        return replace(self.course).least_energy(self.time_s, credit_of(self.course.train, self.objective))

    def error_pct(self, energy_kwh: float) -> float:
        return 100 * abs(energy_kwh - self.expected["energy_kwh"]) / self.expected["traction_wheel_kwh"]


def reference_problems(folder: Path) -> Iterator[TrajectoryProblem]:
    for row in csv.DictReader(read_text(folder / "expected.csv").splitlines()):
        track, stops_m = read_track(folder / "tracks" / f"{row['track']}.json")
        train, _ = read_train(folder / "trains" / f"{row['train']}.json")
        ends_m = stops_m[int(row["from_stop"])], stops_m[int(row["to_stop"])]
        course = Course(dynamics(train), build_way(track, train, 1), 1, *ends_m, 1.0, 1.0)
        expected = {key: float(row[key]) for key in ("energy_kwh", "traction_wheel_kwh", "min_time_s")}
        yield TrajectoryProblem(
            row["track"], course, train, float(row["time_s"]), "net" if row["objective"] == "net" else "wheel", expected
        )


def _example_problems() -> list[TrajectoryProblem]:
    line = load_line("guangzhou-7")
    courses = {
        leg: replace(Model(line).course(leg), start_mps=1.0, end_mps=1.0) for leg in line.run_s if leg[0] < leg[1]
    }
    return [
        TrajectoryProblem(line.id, course, line.train, line.run_s[leg], "wheel", {}) for leg, course in courses.items()
    ]


def _accuracy(problems: list[TrajectoryProblem]) -> Iterator[Figure]:
    runs = [problem.solve() for problem in problems]
    errors = [p.error_pct(run.energy_j(p.objective) / J_PER_KWH) for p, run in zip(problems, runs, strict=True)]
    yield Figure("Energy error, median", float(np.median(errors)), "%", "<= 0.15", f"{len(problems)} reference runs")
    yield Figure("Energy error, worst", max(errors), "%", "<= 0.5")
    yield Figure(
        "Minimum time error, worst",
        max(abs(p.course.fastest.time_s - p.expected["min_time_s"]) for p in problems),
        "s",
        "<= 0.1",
    )
    yield Figure(
        "Lateness, worst", max(run.time_s - p.time_s for p, run in zip(problems, runs, strict=True)), "s", "<= 0"
    )


def _speed(problems: list[TrajectoryProblem]) -> Iterator[Figure]:
    if find_spec("casadi") is None:
        yield Figure("Solve, median", 1e3 * float(np.median([least_s(p.solve, 5) for p in problems])), "ms")
        yield Figure("Faster than IPOPT", None, "x", ">= 50", "install the extra `bench`")
        return
    from sim_harness.bench.ipopt import Shooting

    rows = []
    for problem in problems:
        peer = partial(Shooting(problem.course, problem.train, problem.objective == "net").solve, problem.time_s)
        energy_kwh, peer_s = min(peer(), peer(), key=lambda result: result[1])
        run = problem.solve()
        apart_pct = 100 * abs(energy_kwh * J_PER_KWH - run.energy_j(problem.objective)) / run.energy_j("wheel")
        rows.append((least_s(problem.solve, 5), peer_s, apart_pct))
    own_s, peer_s, apart_pct = np.array(rows).T
    yield Figure("Solve, median", 1e3 * float(np.median(own_s)), "ms", note=f"{len(rows)} runs on {problems[0].name}")
    yield Figure(
        "IPOPT's solve, median", 1e3 * float(np.median(peer_s)), "ms", note=f"{np.isnan(apart_pct).sum()} failed"
    )
    yield Figure("IPOPT's energy differs, median", float(np.nanmedian(apart_pct)), "%", "<= 0.15")
    yield Figure("Faster than IPOPT", float(np.median(peer_s) / np.median(own_s)), "x", ">= 50")


def bench_trajectory(data: Path | None, quick: bool) -> Iterator[Figure]:
    problems = list(reference_problems(data / "reference" / "trajectory")) if data else _example_problems()
    if data:
        yield from _accuracy(problems)
        problems = [problem for problem in problems if "Yizhuang" in problem.name]
    yield from _speed(problems[:2] if quick else problems)
    build_library(Model(load_line("xian-two-trains")))
    model = Model(
        load_line("xian-two-trains" if quick else data / "lines" / "yizhuang.yaml" if data else "guangzhou-7")
    )
    started_s = time.perf_counter()
    profiles = sum(len(each.entries) for each in build_library(model).values())
    yield Figure(
        "Library, all shapes",
        time.perf_counter() - started_s,
        "s",
        "<= 20",
        f"{profiles} profiles of {model.line.id}, one core",
    )
