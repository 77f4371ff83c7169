"""The one evolutionary loop. The three genetic methods differ only in how they breed and in who survives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints


class Population(NamedTuple):
    genes: Ints  # a row for each individual
    costs: Floats


class Evolved(NamedTuple):
    best: Ints
    best_costs: list[float]  # by generation, from the first population
    mean_costs: list[float]


Cost = Callable[[Ints], Floats]
Breed = Callable[[Population], Ints]
Survive = Callable[[Population, Population, int], Population]  # takes parents, children and the generation


def with_elite(count: int) -> Survive:
    """The children replace all but the best `count` parents."""

    def survive(parents: Population, children: Population, _: int) -> Population:
        elite = np.argsort(parents.costs, kind="stable")[:count]
        return Population(
            np.vstack([parents.genes[elite], children.genes]), np.r_[parents.costs[elite], children.costs]
        )

    return survive


def remembering(cost_of: Callable[[Ints], float]) -> Cost:
    """Caches an expensive cost, since a population that has converged asks for the same individuals again and again."""
    known: dict[bytes, float] = {}

    def cost(genes: Ints) -> Floats:
        for row in genes:
            if row.tobytes() not in known:
                known[row.tobytes()] = cost_of(row)
        return np.array([known[row.tobytes()] for row in genes])

    return cost


def evolve(
    genes: Ints,
    cost: Cost,
    breed: Breed,
    survive: Survive,
    generations: int,
    settled: Callable[[list[float]], bool] = lambda _: False,
) -> Evolved:
    """Runs the search. `survive` has to keep the best, and `settled` is given the best costs so far and may end it."""
    population = Population(genes, cost(genes))
    best, mean = [float(population.costs.min())], [float(population.costs.mean())]
    while len(best) <= generations and not settled(best):
        children = breed(population)
        population = survive(population, Population(children, cost(children)), len(best))
        best.append(float(population.costs.min()))
        mean.append(float(population.costs.mean()))
    return Evolved(population.genes[population.costs.argmin()], best, mean)
