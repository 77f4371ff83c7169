"""The genetic search. A gene is the change of one leg's run time, for every train, or of one of the headways."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from ato_advisor.kernels.numeric import Ints
from ato_advisor.planning.model import Model
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import Loads, solve_series, substation_w
from ato_advisor.railway.line import Line, default_trip
from ato_advisor.railway.timetable import DOWN, UP, Leg, Trip, sign_of
from sim_harness.studies.drives import Drive
from sim_harness.studies.evolution import Evolved, Population, evolve, remembering, with_elite
from sim_harness.studies.finding import Parameters
from sim_harness.studies.integrated.database import enumerate_leg, sections_of
from sim_harness.studies.overlaps import spelt_out
from sim_harness.studies.workings import Working, alike

Database = dict[Leg, dict[int, Drive]]
_SETTLED_SHARE, _SETTLED_GENERATIONS = 1e-4, 50
_REPAIRS = 100


class IntegratedParameters(Parameters):
    sections: int = Field(10, ge=3, le=13)
    run_s: int = Field(5, ge=0, le=30)
    headway_s: int = Field(30, ge=0, le=120)
    headways: int = Field(4, ge=0, le=20)
    generations: int = Field(100, ge=0, le=10_000)
    elite: int = Field(10, ge=1, le=1000)
    crossed: int = Field(64, ge=2, le=10_000, multiple_of=2)
    mutated: int = Field(16, ge=0, le=10_000)
    replaced: int = Field(10, ge=0, le=10_000)
    hunting_kmh: float = Field(2.0, ge=0, le=10)
    hunting_mps2: float = Field(0.1, gt=0, le=0.5)


class Genome:
    """The bounds of the genes, and the timetable that they stand for."""

    def __init__(self, line: Line, database: Database, parameters: IntegratedParameters) -> None:
        self.line, self.database, self.legs = line, database, list(line.run_s)
        self.ways = [trips for sign in (UP, DOWN) if (trips := [trip for trip in line.trips if trip.sign == sign])]
        self._gaps_s = [np.diff([trip.departure_s[0] for trip in trips]).astype(np.int64) for trips in self.ways]
        common = Counter(np.concatenate(self._gaps_s).tolist()).most_common(parameters.headways)
        self.headways_s = np.sort([gap_s for gap_s, _ in common]).astype(np.int64)
        self._uses = [(gaps_s[:, None] == self.headways_s).astype(np.int64) for gaps_s in self._gaps_s]
        self._most_s = parameters.headway_s
        quickest_s = [max(min(database[leg]) - round(line.run_s[leg]), -parameters.run_s) for leg in self.legs]
        self.low = np.r_[quickest_s, self._least_change_s(self.headways_s)].astype(np.int64)
        self.high = np.repeat([parameters.run_s, parameters.headway_s], [len(self.legs), len(self.headways_s)])

    def _least_change_s(self, gaps_s: Ints) -> Ints:
        return np.asarray(np.clip(math.ceil(self.line.min_headway_s) - gaps_s, -self._most_s, 0))

    def _last_gaps_s(self, changes_s: Ints) -> list[tuple[int, int, Ints]]:
        """Returns, for each direction, the change in its last gap that ends the day on time.

        With it come the least change allowed, and how often each headway is used before that gap.
        """
        return [
            (-int(uses[:-1].sum(axis=0) @ changes_s), int(self._least_change_s(gaps_s)[-1]), uses[:-1].sum(axis=0))
            for gaps_s, uses in zip(self._gaps_s, self._uses, strict=True)
            if len(gaps_s)
        ]

    def repaired(self, genes: Ints, random: np.random.Generator) -> Ints:
        """Repairs the genes so that each direction's running time, and the length of the day, are as published."""
        genes, count = genes.copy(), len(self.legs)
        for sign in (UP, DOWN):
            own = np.flatnonzero([sign_of(leg) == sign for leg in self.legs])
            while extra_s := genes[own].sum():
                bound = self.low if extra_s > 0 else self.high
                genes[random.choice(own[genes[own] != bound[own]])] -= np.sign(extra_s)
        for _ in range(_REPAIRS):
            wrong = [last for last in self._last_gaps_s(genes[count:]) if not last[1] <= last[0] <= self._most_s]
            if not wrong:
                return genes
            change_s, _, uses = wrong[0]
            i = random.choice(np.flatnonzero(uses))
            genes[count + i] = np.clip(genes[count + i] + round(change_s / uses[i]), self.low[count + i], self._most_s)
        genes[count:] = 0
        return genes

    def departures_s(self, genes: Ints) -> list[Ints]:
        """Returns the first departure of each trip, by direction."""
        found = []
        for trips, uses in zip(self.ways, self._uses, strict=True):
            later_s = np.r_[0, np.cumsum(uses @ genes[len(self.legs) :])]
            later_s[-1] = 0
            found.append(np.array([round(trip.departure_s[0]) for trip in trips]) + later_s)
        return found

    def working(self, genes: Ints, starts: list[tuple[Trip, int]] | None = None) -> Working:
        """Returns the working of the whole day, or of some trips with given first departures."""
        run_s = {leg: self.line.run_s[leg] + int(change_s) for leg, change_s in zip(self.legs, genes, strict=False)}
        if starts is None:
            ways = zip(self.ways, self.departures_s(genes), strict=True)
            leave_s = {t.id: s for trips, times_s in ways for t, s in zip(trips, times_s.tolist(), strict=True)}
            starts = [(trip, leave_s[trip.id]) for trip in self.line.trips]
        line = replace(self.line, run_s=run_s)
        trips = tuple(default_trip(line, t.id, t.stations, float(s)) for t, s in starts)
        return alike(trips, {leg: self.database[leg][round(run_s[leg])] for leg in self.legs})


class DayMeter:
    """The whole day's substation energy. Seconds with the trains in the same places are solved once, which is exact."""

    def __init__(self, genome: Genome) -> None:
        self._genome, self._network = genome, Model(genome.line).network
        longest_s = max(round(trip.arrival_s[-1] - trip.arrival_s[0]) for trip in genome.line.trips)
        self._tags = np.random.default_rng(0).integers(2**63, size=(2, longest_s), dtype=np.uint64)

    def __call__(self, genes: Ints) -> float:
        genome = self._genome
        paths = genome.working(genes, [(trips[0], 0) for trips in genome.ways]).traffic(genome.line)
        starts_s = [
            times_s + start_s for times_s, start_s in zip(genome.departures_s(genes), paths.start_s, strict=True)
        ]
        way, start_s = np.repeat(np.arange(len(starts_s)), list(map(len, starts_s))), np.concatenate(starts_s)
        start_s -= start_s.min()
        lengths_s = np.isfinite(paths.place_m).sum(axis=1)[way]
        tags = np.zeros((start_s + lengths_s).max(), dtype=np.uint64)
        for own, from_s, length_s in zip(way.tolist(), start_s.tolist(), lengths_s.tolist(), strict=True):
            tags[from_s : from_s + length_s] += self._tags[own, :length_s]
        soc = initial_soc(genome.line.supply)
        if len(soc):  # energy storage ties each second to the one before
            tags = np.arange(len(tags), dtype=np.uint64)
        _, seconds, repeats = np.unique(tags, return_index=True, return_counts=True)
        order = np.argsort(seconds)
        seconds, repeats = seconds[order], repeats[order]
        trip, step = spelt_out(np.searchsorted(seconds, start_s), np.searchsorted(seconds, start_s + lengths_s))
        order = np.argsort(step, kind="stable")
        trip, step = trip[order], step[order]
        at = way[trip], seconds[step] - start_s[trip]
        first = np.searchsorted(step, np.arange(len(seconds) + 1))
        loads = Loads(first, paths.place_m[at], paths.track[at[0]].astype(np.float64), paths.power_w[at])
        return float(repeats @ substation_w(self._network, solve_series(self._network, loads, soc)).sum(axis=1))


@dataclass(frozen=True)
class IntegratedResult:
    genome: Genome
    evolved: Evolved


def _settled(best_j: list[float]) -> bool:
    return len(best_j) > _SETTLED_GENERATIONS and 1 - best_j[-1] / best_j[-1 - _SETTLED_GENERATIONS] < _SETTLED_SHARE


def search(line: Line, parameters: IntegratedParameters, seed: int) -> IntegratedResult:
    model, random = Model(line), np.random.default_rng(seed)
    database = {
        leg: enumerate_leg(sections_of(model, leg, parameters.sections), round(run_s) + parameters.run_s)
        for leg, run_s in line.run_s.items()
    }
    genome = Genome(line, database, parameters)
    crossed, mutated, size = parameters.crossed, parameters.mutated, len(genome.low)

    def anew(count: int) -> Ints:
        return random.integers(genome.low, genome.high + 1, (count, size))

    def repaired(genes: Ints) -> Ints:
        return np.array([genome.repaired(row, random) for row in genes])

    def breed(population: Population) -> Ints:
        ranked = population.genes[np.argsort(population.costs, kind="stable")]
        mates = random.permutation(ranked[:crossed]).reshape(2, -1, size)
        swapped = random.random((crossed // 2, size)).argsort(axis=1) < 2
        mutants = np.where(np.arange(size) == random.integers(size, size=(mutated, 1)), anew(mutated), ranked[:mutated])
        return repaired(np.vstack([*np.where(swapped, mates[::-1], mates), mutants, anew(parameters.replaced)]))

    first = repaired(anew(parameters.elite + crossed + mutated + parameters.replaced))
    cost = remembering(DayMeter(genome))
    return IntegratedResult(
        genome, evolve(first, cost, breed, with_elite(parameters.elite), parameters.generations, _settled)
    )
