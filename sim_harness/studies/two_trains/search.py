"""The enhanced genetic algorithm. A gene is a train's effort over one stretch, in tenths: + motors and - brakes."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from ato_advisor.kernels.numeric import J_PER_KWH, Floats, Ints, kernel
from ato_advisor.motion import drive, sweep
from ato_advisor.motion.way import S
from ato_advisor.planning.model import Model
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import Loads, solve_series, substation_w
from ato_advisor.railway.line import Line, default_trip
from sim_harness.studies.drives import Sections, cut_up_as_planned, unchecked
from sim_harness.studies.evolution import Breed, Evolved, Population, evolve, with_elite
from sim_harness.studies.finding import Parameters, Share
from sim_harness.studies.workings import Working

LEGS = ((0, 1), (1, 0))
_FULL = 10
_CRAWL_E = 0.5  # a train that would stop short crawls on at 1 m/s, and is late
_NEAR_TENTHS = 2.0  # the spread of a mutation in the second search


class TwoTrainsParameters(Parameters):
    offsets_s: tuple[Annotated[int, Field(ge=0, le=3600)], ...] = Field(
        tuple(range(20, 101, 10)), min_length=1, max_length=50
    )
    late_s: int = Field(1, ge=0, le=30)
    genes: int = Field(83, ge=4, le=300)
    population: int = Field(60, ge=4, le=5000, multiple_of=2)
    generations: int = Field(150, ge=0, le=100_000)
    second_generations: int = Field(150, ge=0, le=100_000)
    most_crossover: Share = 0.8
    least_crossover: Share = 0.4
    most_mutation: Share = 0.1
    least_mutation: Share = 0.001
    late_kwh_per_s: float = Field(2.0, gt=0)


def with_offset(line: Line, offset_s: int) -> Line:
    return replace(
        line, trips=(default_trip(line, "up", (0, 1), 0.0), default_trip(line, "down", (1, 0), float(offset_s)))
    )


@kernel
def _driven(leg: Sections, tenths: Ints) -> Floats:
    """Drives a leg with these efforts.

    Protection keeps the limits and makes the stop, so the search need only keep time.
    """
    train, grid, envelope, first, _ = leg
    e = np.zeros(len(envelope))
    for section in range(len(tenths)):
        for k in range(first[section], first[section + 1]):
            e[k + 1] = min(max(unchecked(train, grid, k, e[k], tenths[section] / _FULL), _CRAWL_E), envelope[k + 1])
    return e


@kernel
def _lay(leg: Sections, sign: int, genes: Ints, leave_s: int, position_m: Floats, power_w: Floats) -> Floats:
    """Fills a row of seconds for each individual, and returns their run times."""
    times_s = np.empty(len(genes))
    for row in range(len(genes)):
        metered = sweep.meter(leg.train, leg.grid, _driven(leg, genes[row]))
        trace = drive.trace(leg.train, leg.grid, metered, leg.delay_s)
        times_s[row] = metered[sweep.TIME, -1] + leg.delay_s
        for second in range(power_w.shape[1]):
            i = min(second - leave_s, trace.shape[1] - 1)
            position_m[row, second] = sign * (trace[drive.DISTANCE_M, i] if i >= 0 else leg.grid[S, 0])
            power_w[row, second] = trace[drive.POWER_W, i] if i >= 0 else leg.train.auxiliary_w
    return times_s


class _Fitness:
    """Substation energy, plus a price on each second late. The paper's fitness is its inverse."""

    def __init__(self, line: Line, parameters: TwoTrainsParameters) -> None:
        self._line, self._model, self._late_w = line, Model(line), parameters.late_kwh_per_s * J_PER_KWH
        counts = parameters.genes - parameters.genes // 2, parameters.genes // 2
        self._legs = [
            cut_up_as_planned(self._model, leg, np.linspace(0, 1, n + 1)) for leg, n in zip(LEGS, counts, strict=True)
        ]
        self._own = slice(counts[0]), slice(counts[0], None)
        self.punctual: tuple[float, Ints] | None = None  # the best so far in which neither train is late

    def __call__(self, genes: Ints) -> Floats:
        trips, network = self._line.trips, self._model.network
        seconds = round(max(trip.arrival_s[-1] for trip in trips))
        position_m, power_w = np.empty((2, 2, len(genes), seconds))
        late_s = np.zeros(len(genes))
        for i, trip in enumerate(trips):
            tenths = np.ascontiguousarray(genes[:, self._own[i]])
            times_s = _lay(self._legs[i], trip.sign, tenths, round(trip.departure_s[0]), position_m[i], power_w[i])
            late_s += np.maximum(times_s - trip.run_s(0), 0.0)
        steps = len(genes) * seconds
        loads = Loads(
            2 * np.arange(steps + 1),
            position_m.reshape(2, -1).T.ravel(),
            np.tile([0.0, 1.0], steps),
            power_w.reshape(2, -1).T.ravel(),
        )
        flows = solve_series(network, loads, initial_soc(self._line.supply), threads=1)
        costs_j = substation_w(network, flows).reshape(len(genes), -1).sum(axis=1) + self._late_w * late_s
        best = int(np.argmin(np.where(late_s > 0, np.inf, costs_j)))
        if late_s[best] == 0 and (self.punctual is None or costs_j[best] < self.punctual[0]):
            self.punctual = float(costs_j[best]), genes[best].copy()
        return np.asarray(costs_j)

    def pulling_then_coasting(self, count: int, random: np.random.Generator) -> Ints:
        """Returns runs that motor and then coast.

        The first is each train's most economical on time; the rest motor a little longer.
        """
        halves = []
        for leg, trip in zip(self._legs, self._line.trips, strict=True):
            ramp = _FULL * np.arange(len(leg.first) - 1)
            runs = np.clip(np.arange(ramp[-1] + _FULL + 1)[:, None] - ramp, 0, _FULL)
            least = next(i for i, run in enumerate(runs) if leg.drive(_driven(leg, run)).time_s <= trip.run_s(0))
            halves.append(runs.take(least + np.r_[0, random.integers(2 * _FULL, size=count - 1)], axis=0, mode="clip"))
        return np.hstack(halves)

    def working(self, genes: Ints) -> Working:
        drives = [[leg.drive(_driven(leg, genes[own].copy()))] for leg, own in zip(self._legs, self._own, strict=True)]
        return Working(self._line.trips, drives)


def _breeder(parameters: TwoTrainsParameters, random: np.random.Generator, reference_j: float, near: bool) -> Breed:
    def breed(population: Population) -> Ints:
        count, size = population.genes.shape
        fitness = 1 / population.costs
        # Parents are selected by rank until the search beats two uncoordinated trains, and then by roulette.
        weights = fitness if population.costs.min() < reference_j else fitness.argsort(kind="stable").argsort() + 1.0
        chosen = random.choice(count, (2, count // 2), p=weights / weights.sum())
        fitter = np.clip((fitness[chosen] - fitness.mean()) / max(fitness.max() - fitness.mean(), 1e-30), 0, 1)
        crossing = parameters.most_crossover - fitter.max(axis=0) * (
            parameters.most_crossover - parameters.least_crossover
        )
        mutating = parameters.most_mutation - fitter * (parameters.most_mutation - parameters.least_mutation)
        points = np.sort(random.integers(size + 1, size=(2, count // 2, 1)), axis=0)
        swapped = (
            (points[0] <= np.arange(size))
            & (np.arange(size) < points[1])
            & (random.random(count // 2) < crossing)[:, None]
        )
        children = np.where(swapped, population.genes[chosen[::-1]], population.genes[chosen])
        others = (
            np.clip(children + random.normal(0, _NEAR_TENTHS, children.shape).round().astype(np.int64), -_FULL, _FULL)
            if near
            else random.integers(-_FULL, _FULL + 1, children.shape)
        )
        return np.where(random.random(children.shape) < mutating[..., None], others, children).reshape(count, size)[1:]

    return breed


@dataclass(frozen=True)
class TwoTrainsResult:
    working: Working
    evolved: Evolved  # both searches, one after the other


def search(line: Line, parameters: TwoTrainsParameters, reference_j: float, seed: int, helped: bool) -> TwoTrainsResult:
    """Runs the search from random efforts, as the paper does.

    If `helped`, it starts from runs that motor and then coast.
    """
    fitness, random = _Fitness(line, parameters), np.random.default_rng(seed)
    fitness(np.full((1, parameters.genes), _FULL))  # flat out is on time, so there is always an answer
    genes = random.integers(-_FULL, _FULL + 1, (parameters.population, parameters.genes))
    genes = fitness.pulling_then_coasting(parameters.population, random) if helped else genes
    main = evolve(
        genes, fitness, _breeder(parameters, random, reference_j, False), with_elite(1), parameters.generations
    )
    genes = np.tile(main.best, (parameters.population, 1))
    second = evolve(
        genes, fitness, _breeder(parameters, random, reference_j, True), with_elite(1), parameters.second_generations
    )
    assert fitness.punctual is not None
    both = Evolved(fitness.punctual[1], main.best_costs + second.best_costs, main.mean_costs + second.mean_costs)
    return TwoTrainsResult(fitness.working(both.best), both)
