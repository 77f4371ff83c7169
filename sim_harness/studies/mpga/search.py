"""The multi-population algorithm. A gene is the mode of one short section: traction, coasting or braking."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel, kernel
from ato_advisor.motion import sweep
from ato_advisor.motion.runs import Course, Run
from sim_harness.studies.drives import Sections, cut_up, spent, unchecked
from sim_harness.studies.evolution import Evolved, Population, evolve
from sim_harness.studies.finding import Parameters, Share

TRACTION, COASTING, BRAKING = 1, 2, 3
_CRAWL_E = 0.5  # a train that would stop short crawls on at 1 m/s, and breaks a rule


class MpgaParameters(Parameters):
    section_m: float = Field(50.0, ge=5, le=500)
    generations: int = Field(200, ge=0, le=100_000)
    individuals: int = Field(100, ge=10, le=5000)  # in each population
    populations: int = Field(8, ge=1, le=100)
    generation_gap: float = Field(0.8, ge=0.2, le=0.98)
    mutation_rate: Share = 0.008
    insertion_rate: Share = 0.9
    migration_rate: float = Field(0.2, ge=0, le=0.5)
    migration_interval: int = Field(20, ge=1)
    time_penalty_j_per_s: float = Field(1e7, ge=0)
    speed_penalty_j: float = Field(1e7, ge=0)


class MpgaProblem(NamedTuple):
    courses: Sequence[Course]
    bounds_s: Sequence[tuple[float, float]]
    total_s: float


def most_changes(course: Course) -> int:
    """The paper's table 4: 3 up to 1 km, 5 up to 3 km and 7 up to 5 km. It ends there, and is carried on."""
    return 3 + 2 * max(math.ceil((course.end_m - course.start_m - 1000) / 2000), 0)


@kernel
def _obey_rules(genes: Ints, most: int) -> None:
    """Enforces the paper's rules: traction first, braking last, and coasting between the two.

    The shortest spells are dropped until there are at most `most` changes of mode.
    """
    size = genes.shape[1]
    for modes in genes:
        modes[0], modes[-1] = TRACTION, BRAKING
        while True:
            changes, start, shortest, shortest_from = 0, 0, size, 0
            for i in range(1, size):
                if abs(modes[i] - modes[i - 1]) > 1:
                    modes[i if modes[i] == TRACTION or i + 1 < size else i - 1] = COASTING
            for i in range(1, size):
                if modes[i] != modes[i - 1]:
                    droppable = start > 0 and (modes[start] != COASTING or modes[start - 1] == modes[i])
                    if droppable and i - start < shortest:
                        shortest, shortest_from = i - start, start
                    changes, start = changes + 1, i
            if changes <= most:
                break
            for i in range(shortest_from, shortest_from + shortest):
                modes[i] = modes[shortest_from - 1]


@inner_kernel
def _drive(leg: Sections, modes: Ints, e: Floats) -> tuple[float, float, int]:
    """Fills `e`. Returns the time, the traction work, and in how many sections the train had to be kept within bounds.

    The last braking begins where the coasting train meets its curve, since a section is too long to stop by.
    """
    train, grid, envelope, first, _ = leg
    stopping = len(e) - 1
    while stopping > 0 and envelope[stopping - 1] > envelope[stopping] + 1e-9:
        stopping -= 1
    time_s, work_j, broken = 0.0, 0.0, 0
    for section in range(len(modes)):
        kept = True
        for k in range(first[section], first[section + 1]):
            on_curve = k >= stopping and e[k] >= envelope[k]
            free = np.inf if on_curve else unchecked(train, grid, k, e[k], float(COASTING - modes[section]))
            e[k + 1] = min(max(free, _CRAWL_E), envelope[k + 1])
            kept = kept and (
                on_curve or e[k + 1] == free or (k >= stopping and free > 0.0 and modes[section] != TRACTION)
            )
            step_s, step_j = spent(train, grid, k, e[k], e[k + 1])
            time_s, work_j = time_s + step_s, work_j + step_j
        broken += not kept
    return time_s, work_j, broken


@kernel
def _drive_all(leg: Sections, genes: Ints) -> Floats:
    results, e = np.empty((3, len(genes))), np.zeros(len(leg.envelope))
    for row in range(len(genes)):
        results[0, row], results[1, row], results[2, row] = _drive(leg, genes[row], e)
    return results


@dataclass(frozen=True)
class MpgaResult:
    runs: list[Run]
    broken: int  # sections in which protection had to step in
    evolved: Evolved


class _Search:
    def __init__(self, problem: MpgaProblem, parameters: MpgaParameters, seed: int) -> None:
        self.problem, self.parameters, self.random = problem, parameters, np.random.default_rng(seed)
        counts = [max(round((c.end_m - c.start_m) / parameters.section_m), 3) for c in problem.courses]
        self.legs = [
            cut_up(course, np.linspace(0, 1, n + 1)) for course, n in zip(problem.courses, counts, strict=True)
        ]
        self.ends = np.cumsum(counts)[:-1]
        self.children = 2 * round(parameters.generation_gap * parameters.individuals / 2)

    def by_leg(self, genes: Ints) -> list[Ints]:
        return [np.ascontiguousarray(part) for part in np.split(genes, self.ends, axis=-1)]

    def lawful(self, parts: list[Ints]) -> Ints:
        for part, course in zip(parts, self.problem.courses, strict=True):
            _obey_rules(part, most_changes(course))
        return np.hstack(parts)

    def first_population(self) -> Ints:
        """Returns individuals that alternate traction and coasting, with random switching points."""
        count, parts = self.parameters.populations * self.parameters.individuals, []
        for leg, course in zip(self.legs, self.problem.courses, strict=True):
            size, switches = len(leg.first) - 1, most_changes(course) // 2
            starts = np.sort(self.random.random((count, switches)), axis=1) * (np.arange(switches) > 0) * size
            lengths = self.random.random((count, switches)) ** 2 * size / 2
            at = np.arange(size)[None, :, None]
            pulling = ((starts[:, None] <= at) & (at < (starts + lengths)[:, None])).any(axis=2)
            parts.append(np.where(pulling, TRACTION, COASTING))
        return self.lawful(parts)

    def cost(self, genes: Ints) -> Floats:
        results = [_drive_all(leg, part) for leg, part in zip(self.legs, self.by_leg(genes), strict=True)]
        time_s, work_j, broken = np.array(results).transpose(1, 2, 0)
        off_s = np.abs(time_s.sum(axis=1) - self.problem.total_s)
        off_s += np.abs(time_s - np.clip(time_s, *np.transpose(self.problem.bounds_s))).sum(axis=1)
        penalty_j = self.parameters.time_penalty_j_per_s * off_s + self.parameters.speed_penalty_j * broken.sum(axis=1)
        return np.asarray(work_j.sum(axis=1) + penalty_j)

    def _ranks(self, costs: Floats) -> Ints:
        """Returns each population's rows, the best first."""
        by_population = costs.reshape(self.parameters.populations, -1)
        return (
            by_population.argsort(axis=1, kind="stable")
            + by_population.shape[1] * np.arange(len(by_population))[:, None]
        )

    def breed(self, population: Population) -> Ints:
        """Stochastic universal sampling on ranks, discrete recombination, and mutation to a neighbouring mode."""
        random, ranks = self.random, self._ranks(population.costs)
        wheel = np.cumsum(np.linspace(2.0, 0.0, ranks.shape[1]))
        pointers = (random.random((len(ranks), 1)) + np.arange(self.children)) / self.children * wheel[-1]
        chosen = random.permuted(np.take_along_axis(ranks, np.searchsorted(wheel, pointers), axis=1), axis=1)
        parents = population.genes[chosen.reshape(-1, 2)]
        genes = np.where(random.integers(2, size=parents.shape, dtype=np.bool_), parents, parents[:, ::-1]).reshape(
            chosen.size, -1
        )
        mutated = random.integers(genes.size, size=random.binomial(genes.size, self.parameters.mutation_rate))
        genes.flat[mutated] = np.clip(genes.flat[mutated] + random.choice([-1, 1], len(mutated)), TRACTION, BRAKING)
        return self.lawful(self.by_leg(genes))

    def survive(self, parents: Population, children: Population, generation: int) -> Population:
        """The best children replace the worst parents; now and then each population's best go to the next in a ring."""
        parameters, (genes, costs) = self.parameters, parents
        count = min(round(parameters.insertion_rate * self.children), parameters.individuals - 1)
        worst, best = self._ranks(costs)[:, ::-1][:, :count], self._ranks(children.costs)[:, :count]
        genes[worst], costs[worst] = children.genes[best], children.costs[best]
        if generation % parameters.migration_interval == 0:
            count, ranks = int(parameters.migration_rate * parameters.individuals), self._ranks(costs)
            worst, best = ranks[:, ::-1][:, :count], np.roll(ranks[:, :count], 1, axis=0)
            genes[worst], costs[worst] = genes[best], costs[best]
        return Population(genes, costs)


def search(problem: MpgaProblem, parameters: MpgaParameters, seed: int) -> MpgaResult:
    method = _Search(problem, parameters, seed)
    evolved = evolve(method.first_population(), method.cost, method.breed, method.survive, parameters.generations)
    runs, broken = [], 0
    for leg, own in zip(method.legs, method.by_leg(evolved.best), strict=True):
        e = np.zeros(len(leg.envelope))
        broken += _drive(leg, own, e)[2]
        runs.append(Run(leg.grid, e, sweep.meter(leg.train, leg.grid, e), leg.train))
    return MpgaResult(runs, broken, evolved)
