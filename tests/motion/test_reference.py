"""Against optimal energies from an independent solver, and against integration in time."""

import numpy as np
import pytest

from ato_advisor.formats.ttobench import read_track, read_train
from sim_harness.bench.trajectories import reference_problems
from tests.support.commands import advisor, advisor_json
from tests.support.integrate import replay_forces


@pytest.fixture(scope="module")
def solved(shared):
    return [(problem, problem.solve()) for problem in reference_problems(shared / "reference/trajectory")]


def test_all_reference_energies_and_minimum_times(solved):
    errors_pct = [problem.error_pct(run.energy_j(problem.objective) / 3.6e6) for problem, run in solved]
    assert len(errors_pct) == 174 and max(errors_pct) < 0.5 and np.median(errors_pct) < 0.15
    assert all(abs(problem.course.fastest.time_s - problem.expected["min_time_s"]) < 0.1 for problem, _ in solved)
    assert all(run.time_s <= problem.time_s for problem, run in solved)


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_each_profile_integrated_in_time_keeps_its_limits_time_and_energy(shared, solved, every):
    for problem, run in solved[::every]:
        track, _ = read_track(shared / "reference/trajectory/tracks" / f"{problem.name}.json")
        train = problem.train
        time_s, pull_j, fed_j, over_mps, end_mps = replay_forces(track, train, run)
        energy_j = (
            pull_j
            if problem.objective == "wheel"
            else pull_j / train.traction_efficiency - train.regen_efficiency * fed_j
        )
        assert time_s == pytest.approx(run.time_s, abs=0.05)
        assert energy_j == pytest.approx(run.energy_j(problem.objective), abs=1e-3 * pull_j)
        assert over_mps < 0.02 and end_mps == pytest.approx(1.0, abs=0.05)


def test_efficiencies_given_as_fractions_of_a_per_cent_are_read_with_a_warning(shared):
    train, warnings = read_train(shared / "reference/trajectory/trains/CH_Stadler_KISS.json")
    assert train.traction_efficiency == pytest.approx(0.9) and "read as 90 %" in warnings[0].cause


def test_the_command_gives_the_reference_figures(shared):
    folder = shared / "reference/trajectory"
    files = (
        "--track",
        folder / "tracks/CN_Songjiazhuang_Yizhuang.json",
        "--train",
        folder / "trains/CN_Beijing_Subway.json",
    )
    result = advisor_json(
        "trajectory",
        *files,
        "--from",
        0,
        "--to",
        1,
        "--time",
        156.86,
        "--time",
        179.27,
        "--objective",
        "net",
        "--end-speed",
        1,
    )
    assert result["min_time_s"] == pytest.approx(149.388, abs=0.01)
    assert [run["energy_kwh"] for run in result["runs"]] == pytest.approx([24.7134, 18.6871], rel=1e-3)
    assert "below the minimum" in advisor("trajectory", *files, "--time", 100, status=2).stderr
    assert "no stop '99'" in advisor("trajectory", *files, "--to", 99, status=2).stderr
