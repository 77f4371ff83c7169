"""The space-time network as a MILP. Each train takes one path of running and waiting arcs.

It minimises traction less, in each section and time step, the lesser of what trains draw and what they regenerate.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.planning.model import Model
from ato_advisor.planning.timetabling.rules import dwell_changes_s, moved
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, Trip
from sim_harness.studies.drives import Drive, driven
from sim_harness.studies.finding import Parameters, Share
from sim_harness.studies.milp import Programme
from sim_harness.studies.overlaps import nearest_substation
from sim_harness.studies.workings import Working

Levels = dict[Leg, dict[int, Drive]]  # by the change of run time
Terms = list[tuple[int, float]]


class StorageParameters(Parameters):
    trips: int = Field(40, ge=1, le=200)
    levels: int = Field(5, ge=1, le=9)
    step_s: int = Field(5, ge=1, le=15)  # of time, and between levels
    shift_s: int = Field(10, ge=0, le=60)
    dwell_s: int = Field(5, ge=0, le=30)
    section_substations: tuple[Annotated[int, Field(ge=1)], ...] = Field((1, 3), min_length=1, max_length=5)
    reused_share: Share = 1.0
    most_nodes: int = Field(100, ge=1, le=10**9)
    sizes_kw: tuple[Annotated[float, Field(gt=0, le=1e5)], ...] = Field(
        (250, 500, 1000, 2000), min_length=1, max_length=20
    )
    store_s: float = Field(30.0, gt=0, le=36_000)  # the storage capacity, in seconds at its rated power

    @property
    def run_s(self) -> int:
        return self.levels // 2 * self.step_s


def running_levels(line: Line, parameters: StorageParameters) -> Levels:
    """The least-energy profile for each level that the train can keep."""
    model, levels = Model(line), dict[Leg, dict[int, Drive]]()
    for leg, run_s in line.run_s.items():
        profiler, levels[leg] = model.profiler(model.course(leg)), {}
        for change_s in range(-parameters.run_s, parameters.run_s + 1, parameters.step_s)[: parameters.levels]:
            profile = profiler.taking(run_s + change_s)
            profile = profile if profile.time_s <= run_s + change_s else profiler.fastest
            if profile.time_s <= run_s + change_s:
                levels[leg][change_s] = driven(profile)
    return levels


class _Arc(NamedTuple):
    """A run over one leg; both times are offsets from the timetable."""

    variable: int
    leave_s: int
    arrive_s: int


class _Network:
    def __init__(self, line: Line, levels: Levels, parameters: StorageParameters, joined: int) -> None:
        self.joined = joined  # substations in a section
        self.line, self.levels, self.parameters, self.programme = line, levels, parameters, Programme()
        reach = parameters.shift_s // parameters.step_s
        self.offsets_s = [parameters.step_s * n for n in range(-reach, reach + 1)]
        self.published: set[int] = set()
        # By section and time step: the kWh that each arc draws, and that it regenerates.
        self.cells: dict[tuple[int, int], tuple[Terms, Terms]] = defaultdict(lambda: ([], []))
        self.arcs = [[self._runs(trip, i) for i in range(len(trip.legs))] for trip in line.trips]
        for trip, arcs in zip(line.trips, self.arcs, strict=True):
            self._path(trip, arcs)
        self._headways()
        self._reuse()

    def _runs(self, trip: Trip, i: int) -> list[_Arc]:
        line, leg, arcs = self.line, trip.legs[i], []
        for leave_s, (change_s, drive) in product(self.offsets_s, self.levels[leg].items()):
            if leave_s + change_s not in self.offsets_s:
                continue
            kwh = (drive.power_w.astype(np.float64) - np.float32(line.train.auxiliary_w)) / J_PER_KWH
            usual = leave_s == change_s == 0
            arcs.append(
                _Arc(self.programme.variable(0, 1, usual, kwh.clip(0).sum(), True), leave_s, leave_s + change_s)
            )
            self.published |= {arcs[-1].variable} if usual else set()
            sections = nearest_substation(line, line.marks_m(leg)[0] + trip.sign * drive.distance_m)
            sections //= self.joined
            steps = (round(trip.departure_s[i]) + leave_s + np.arange(len(kwh))) // self.parameters.step_s
            totals: dict[tuple[int, int, bool], float] = defaultdict(float)
            for section, step, own_kwh in zip(sections.tolist(), steps.tolist(), kwh.tolist(), strict=True):
                totals[section, step, own_kwh < 0] += abs(own_kwh)
            for (section, step, feeds), total_kwh in totals.items():
                self.cells[section, step][feeds].extend([(arcs[-1].variable, total_kwh)] * (total_kwh > 1e-6))
        return arcs

    def _path(self, trip: Trip, arcs: list[list[_Arc]]) -> None:
        """Requires one unit of flow for a trip, whose journey time and running time are no longer than published."""
        programme = self.programme
        programme.require([(arc.variable, 1) for arc in arcs[0]], 1, 1)
        for stop, (arriving, leaving) in enumerate(pairwise(arcs), 1):
            low_s, high_s = dwell_changes_s(self.line, trip, stop)
            waits = {
                (a, d): programme.variable(0, 1, a == d == 0)
                for a, d in product(self.offsets_s, repeat=2)
                if low_s <= d - a <= high_s
            }
            for at_s in self.offsets_s:
                ins, outs = [a for a in arriving if a.arrive_s == at_s], [a for a in leaving if a.leave_s == at_s]
                for end, runs in enumerate((ins, outs)):
                    waiting = [(wait, -1) for ends_s, wait in waits.items() if ends_s[end] == at_s]
                    programme.require([*((arc.variable, 1) for arc in runs), *waiting], 0, 0)
        longer_s: dict[int, float] = defaultdict(float, {arc.variable: -arc.leave_s for arc in arcs[0]})
        for arc in arcs[-1]:
            longer_s[arc.variable] += arc.arrive_s
        programme.require(longer_s.items(), 0, 0)
        programme.require([(arc.variable, arc.arrive_s - arc.leave_s) for leg in arcs for arc in leg], high=0)

    def _headways(self) -> None:
        platforms = defaultdict(list)
        for trip, arcs in zip(self.line.trips, self.arcs, strict=True):
            for i, leg in enumerate(trip.legs):
                platforms[leg].append((trip.departure_s[i], arcs[i]))
        for (before_s, before), (after_s, after) in (pair for runs in platforms.values() for pair in pairwise(runs)):
            for end in (1, 2):  # leaving, then arriving
                terms = [*((arc.variable, arc[end]) for arc in after), *((arc.variable, -arc[end]) for arc in before)]
                self.programme.require(terms, min(self.line.min_headway_s - after_s + before_s, 0))

    def _reuse(self) -> None:
        for drawn, fed in self.cells.values():
            sides = drawn, [(arc, self.parameters.reused_share * kwh) for arc, kwh in fed]
            if all(sides):
                start = min(sum(kwh for arc, kwh in side if arc in self.published) for side in sides)
                reused = self.programme.variable(0, math.inf, start, -1.0)
                for side in sides:
                    self.programme.require([*side, (reused, -1)], 0)


@dataclass(frozen=True)
class StorageResult:
    working: Working
    levels: Levels
    net_kwh: float  # the MILP's own objective
    bound_kwh: float


def search(line: Line, parameters: StorageParameters, joined: int, seed: int) -> StorageResult:
    network = _Network(line, running_levels(line, parameters), parameters, joined)
    solution = network.programme.solve(parameters.most_nodes, seed)
    trips, drives = [], []
    for trip, arcs in zip(line.trips, network.arcs, strict=True):
        path = [max(leg, key=lambda arc: solution.values[arc.variable]) for leg in arcs]
        trips.append(moved(trip, np.array([arc[1:] for arc in path]).ravel()))
        drives.append([network.levels[leg][a.arrive_s - a.leave_s] for leg, a in zip(trip.legs, path, strict=True)])
    return StorageResult(Working(tuple(trips), drives), network.levels, solution.cost, solution.bound)
