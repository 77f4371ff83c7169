"""The three genetic methods keep their papers' rules, and are metered truly."""

from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ato_advisor.motion.runs import Course
from ato_advisor.planning.model import Model
from ato_advisor.planning.timetabling.check import timetable_objections
from ato_advisor.railway.line import TimetableTolerances
from ato_advisor.runtime.errors import RunError
from sim_harness.studies.drives import cut_up
from sim_harness.studies.evolution import evolve, with_elite
from sim_harness.studies.integrated import search as integrated
from sim_harness.studies.integrated.baseline import steady_drive
from sim_harness.studies.integrated.database import enumerate_leg, sections_of
from sim_harness.studies.mpga import search as mpga
from sim_harness.studies.mpga.study import our_trip
from sim_harness.studies.ours import Freedom, our_timetable
from sim_harness.studies.storage.devices import equipped
from sim_harness.studies.workings import Working, meter, regular
from tests.motion.test_runs import IDEAL, course
from tests.support.lines import changed_line


def test_the_loop_keeps_its_best_and_finds_a_known_optimum():
    random, goal = np.random.default_rng(0), np.arange(6)

    def breed(population):
        return population.genes[population.costs.argmin()] + random.integers(-1, 2, (20, 6))

    def cost(genes):
        return np.abs(genes - goal).sum(axis=1)

    found = evolve(random.integers(-9, 9, (20, 6)), cost, breed, with_elite(1), 999, lambda best: best[-1] == 0)
    assert (found.best == goal).all() and 2 < len(found.best_costs) < 999 and (np.diff(found.best_costs) <= 0).all()


def traction_j(drive, line):
    return float((drive.power_w - line.train.auxiliary_w).clip(0).sum()) * line.train.traction_efficiency


def test_the_enumeration_finds_what_is_worked_by_hand():
    """With no resistance, and 1 m/s² up to v and down again, 1000 m take 1000 / v + v seconds."""
    database = enumerate_leg(cut_up(course(1000, IDEAL), np.array([0, 0.05, 0.1, 0.2, 1])), 111)
    top_mps = {second: round(float(drive.speed_mps.max()), 2) for second, drive in database.items()}
    # At 84 s the best pulls over the first and third sections only, to √300 m/s.
    assert min(top_mps) in (70, 71) and [top_mps[s] for s in (84, 85, 109, 111)] == [17.32, 14.14, 14.14, 10.0]
    assert database[111].time_s == pytest.approx(110, abs=0.01)


@pytest.mark.slow
def test_the_database_lies_between_the_optimum_and_the_baselines(plain):
    leg, run_s = sections_of(Model(plain), (2, 3), 10), plain.run_s[2, 3]
    drives = enumerate_leg(leg, int(run_s))[run_s], steady_drive(leg, run_s), steady_drive(leg, run_s, 0.5, 0.1)
    least_j = (
        Course(leg.train, Model(plain).course((2, 3)).way, 1, 2200, 3700)
        .least_energy(run_s - leg.delay_s)
        .energy_j("wheel")
    )
    energies_j = [0.99 * least_j, *(traction_j(drive, plain) for drive in drives)]
    assert energies_j == sorted(energies_j) and all(run_s - 3 < drive.time_s <= run_s for drive in drives)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    periods = [{"from": "07:00", "to": "07:20", "headway_s": 100}, {"from": "07:20", "to": "08:00", "headway_s": 240}]
    line = regular(changed_line(tmp_path_factory.mktemp("day"), service__periods=periods, service__down_offset_s=30))
    return replace(line, timetable=TimetableTolerances(5, 0, 30, 86400))


def keeps_paper_1_s_bounds(line, trips):
    objections = [each for each in timetable_objections(line, trips) if each != "it needs more trains"]
    ends = [trips[i].departure_s[0] - line.trips[i].departure_s[0] for i in (0, 1, -2, -1)]
    return not objections and ends == [0, 0, 0, 0] and trips != line.trips


@pytest.mark.parametrize("device", ["resistor", "storage"])
def test_every_individual_keeps_the_bounds_and_its_fitness_is_the_day_s_load_flow(day, device):
    line, random = equipped(day, device, 500, 30), np.random.default_rng(2)
    genome = integrated.search(
        line, integrated.IntegratedParameters(sections=6, generations=0, crossed=2, mutated=0), 1
    ).genome
    for _ in range(5):
        genes = genome.repaired(random.integers(genome.low, genome.high + 1), random)
        working = genome.working(genes)
        assert keeps_paper_1_s_bounds(line, working.trips)
        assert integrated.DayMeter(genome)(genes) / 3.6e6 == pytest.approx(
            meter(line, working).ledger.substation_kwh, rel=1e-6
        )


@pytest.mark.slow
def test_ours_keeps_the_same_bounds_and_a_late_working_is_refused(day):
    ours = our_timetable(day, Freedom(ends=False))
    assert keeps_paper_1_s_bounds(day, ours.trips)
    ledger = meter(day, ours).ledger
    on_line_s = sum(trip.arrival_s[-1] - trip.arrival_s[0] for trip in day.trips)
    assert ledger.auxiliary_kwh == pytest.approx(80 * on_line_s / 3600) and ledger.imbalance < 1e-6
    with pytest.raises(RunError, match="late"):
        Working(day.trips, ours.drives)


@given(st.lists(st.integers(1, 3), min_size=3, max_size=60), st.sampled_from([3, 5, 7]))
def test_any_child_is_brought_within_the_rules_for_changes_of_mode(modes, most):
    genes = np.array([modes])
    mpga._obey_rules(genes, most)
    spells = [mode for mode, _ in groupby(genes[0])]
    assert (
        (spells[0], spells[-1]) == (1, 3)
        and len(spells) - 1 <= most
        and all(abs(a - b) == 1 for a, b in pairwise(spells))
    )
    again = genes.copy()
    mpga._obey_rules(again, most)
    assert (again == genes).all()


def test_the_mpga_and_ours_keep_the_times_and_ours_takes_less():
    problem = mpga.MpgaProblem([course(900), course(2500)], [(80, 90), (170, 200)], 270)
    parameters = mpga.MpgaParameters(generations=60, populations=3, individuals=60)
    found, ours = mpga.search(problem, parameters, 1), our_trip(problem)
    for runs in (found.runs, [profile.run for profile in ours]):
        assert sum(run.time_s for run in runs) == pytest.approx(270, abs=0.3) and 79.9 < runs[0].time_s < 90.1
    method_j, our_j = (sum(run.energy_j("wheel") for run in runs) for runs in (found.runs, [p.run for p in ours]))
    assert our_j < method_j < 1.2 * our_j and found.broken == 0
    assert [mpga.most_changes(course(m)) for m in (1000, 1001, 3000, 5000, 5441)] == [3, 5, 5, 7, 9]
    assert (mpga.search(problem, parameters, 1).evolved.best == found.evolved.best).all()
