"""Advice on branches, round a loop, for several types of train, and near a dead section."""

import pytest

from ato_advisor.planning.plan import build_plan
from tests.support.lines import FEW, FORK, LOOP, SHORT_TRAIN, changed_line
from tests.support.trains import NOON_S, SEVEN_S, Desk, top_speed_between


def desk_for(folder, **changes):
    line = changed_line(folder, **changes)
    return Desk(line, build_plan(line, "eco"))


@pytest.fixture(scope="module")
def fork_plan(tmp_path_factory):
    line = changed_line(tmp_path_factory.mktemp("fork"), **FORK)
    return line, build_plan(line, "eco")


@pytest.fixture
def fork(fork_plan):
    return Desk(*fork_plan)


def test_a_train_s_trip_says_which_way_it_takes_at_the_fork(fork):
    main = fork.report("T", SEVEN_S + 110, 1200.0, trip_id="up-070000")
    assert (main.next_station, main.phases[-1].until_m) == ("C", 2200)
    fork.advisor.forget("T")
    north = fork.report("U", SEVEN_S + 260, 1200.0, trip_id="up-070230-A-F", branch="main")
    assert (north.next_station, north.phases[-1].until_m) == ("E", 900)
    assert top_speed_between(north, (-300, 0), 0, 300) <= 45 / 3.6 + 0.01


def test_a_chainage_that_two_branches_have_needs_a_branch_or_a_trip(fork):
    assert fork.report("T", NOON_S, 1800.0, 10.0) is None and fork.report("T", NOON_S, 1800.0, branch="x") is None
    assert fork.troubles == ["unknown_branch"] * 2
    assert fork.report("T", NOON_S, 1800.0, 10.0, branch="north").next_station == "F"
    assert fork.report("U", NOON_S, 1800.0, 10.0, branch="main").next_station == "C"


def test_a_restriction_holds_on_its_own_branch(fork):
    fork.command(NOON_S, kind="restrict", from_m=1700, to_m=1800, speed_kmh=20, branch="north")
    north = fork.report("T", NOON_S, 1400.0, 10.0, branch="north")
    main = fork.report("U", NOON_S, 1600.0, 14.0, branch="main")
    assert top_speed_between(north, (1400, 10), 1700, 1800) < 5.6 < top_speed_between(main, (1600, 14), 1700, 1800)


def test_a_train_that_merges_is_advised_behind_the_one_on_the_other_branch(fork_plan):
    alone, together = Desk(*fork_plan), Desk(*fork_plan)
    together.report("first", NOON_S, 1750.0, 12.0, "down", branch="main")
    second = [desk.report("T", NOON_S, 800.0, 10.0, "down", branch="north") for desk in (alone, together)]
    assert second[1].arrive_s > second[0].arrive_s + 5
    assert second[1].arrive_s > together.latest["first"].arrive_s + 30  # the dwell at Birch


def test_round_a_loop_the_last_station_leads_to_the_first(tmp_path):
    desk = desk_for(tmp_path, **LOOP, service__periods=FEW)
    advice = desk.report("T", NOON_S, 3700.0)
    assert (advice.next_station, advice.phases[-1].until_m) == ("A", 0)
    for second in range(12):
        desk.report("U", NOON_S + second, -0.4 * second**2 % 4800, 0.8 * second, "down")
    assert desk.latest["U"].next_station == "D" and not desk.troubles


def test_a_train_is_advised_as_the_type_that_it_reports(tmp_path):
    slow = SHORT_TRAIN | {"max_speed_kmh": 45}
    desk = desk_for(tmp_path, train_types=[slow], service__periods=FEW, service__run_s=[90, 90, 120])
    assert max(p.speed_mps for p in desk.report("T", NOON_S, 0.0, train_type="short").phases) <= 12.5
    assert max(p.speed_mps for p in desk.report("U", NOON_S, 1200.0, direction="down").phases) > 14
    assert desk.report("V", NOON_S, 2200.0, train_type="long") is None and desk.troubles == ["unknown_type"]


def test_no_train_is_told_to_pull_in_a_dead_section(tmp_path):
    gap = {"id": "G", "from_m": 60, "to_m": 110}
    stations = [{"id": name, "position_m": m} for name, m in zip("ABC", (-140, 1200, 2200), strict=True)]
    desk = desk_for(
        tmp_path,
        stations=stations,
        supply__dead_sections=[gap | {"track": 0}],
        service__periods=FEW,
        service__load_t=None,
        service__supplement_pct=2,
    )
    phases = desk.report("T", NOON_S, -140.0).phases
    starts_m = [-140, *(phase.until_m for phase in phases)]
    inside = [p for p, from_m in zip(phases, starts_m, strict=False) if from_m < 109 and p.until_m > 61]
    assert [p.mode for p in inside] == ["coast"] and inside[0].speed_mps > 10
    assert phases[phases.index(inside[0]) + 1].mode == "traction"
