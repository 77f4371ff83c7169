"""Scenes in which two parts of the advisor could disagree about a train, through the public API."""

from pathlib import Path

import pytest

from ato_advisor import Advisor, load_line
from ato_advisor.planning.plan import PeakSettings
from protocols import PositionReport
from protocols.commands import COMMAND_ADAPTER
from sim_harness.plant.disturbances import FIELD
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.scenes import FIVE_STATIONS, A, B, C, Stage, at, run_between


@pytest.mark.parametrize(("clock", "trip_id"), [("05:58:00", "up-070000"), ("06:28:00", None)])
def test_a_train_that_is_switched_on_long_before_its_trip_waits_for_it(advisor, clock, trip_id):
    stage = Stage(advisor, clock, trip_id=trip_id, ready=True)
    while stage.now_s < at("06:59:50"):
        stage.report(A)
        stage.now_s += 9
    assert all(each.trip_id == "up-070000" and 0 <= each.depart_s - at("07:00:00") <= 15 for each in stage.advice)
    assert stage.latest.valid_until_s > at("07:01:00")


def test_a_train_that_names_a_trip_before_it_is_added_runs_it(advisor):
    stage = Stage(advisor, "12:00:00", trip_id="x1")
    stage.stand(A, 10)
    (advice,) = stage.command(kind="add_trip", trip_id="x1", departure_s=at("12:05:00"), direction="up")
    assert advice.trip_id == "x1" and 0 <= advice.depart_s - at("12:05:00") <= 15


@pytest.mark.parametrize("ready", [False, None])
def test_the_run_time_of_a_late_train_counts_from_moving_off(advisor, ready):
    stage = Stage(advisor, "07:01:04", trip_id="up-070000", takes="times")
    stage.run(A, B)
    arrived_s, before = stage.now_s, len(stage.advice)
    stage.stand(B, 40, ready=ready)
    given = stage.advice[before:]
    fastest_s = given[0].run_s
    assert 80 < fastest_s < 88 and given[0].depart_s >= arrived_s + 14  # the least dwell is 15 s
    for advice in given:
        assert advice.run_s == pytest.approx(fastest_s, abs=0.2)
        assert advice.arrive_s == pytest.approx(max(advice.depart_s, advice.issued_s) + advice.run_s, abs=0.2)


@pytest.mark.parametrize("takes", ["phases", "times"])
@pytest.mark.parametrize("silent_s", [5, 62])
def test_a_restriction_ahead_of_a_silent_train_ends_its_advice_at_once(advisor, takes, silent_s):
    stage = Stage(advisor, "07:01:55", trip_id="up-070000", takes=takes)
    stage.stand(B, 1, ready=True)
    for state in list(run_between(B, C))[:12]:
        stage.report(*state)
    stage.now_s += silent_s
    assert stage.latest.valid_until_s > stage.now_s + 10
    (advice,) = stage.command(kind="restrict", from_m=1900, to_m=2100, speed_kmh=25)
    assert advice.valid_until_s < stage.now_s + 1 and "restriction" in advice.reason


def test_a_restriction_behind_a_silent_train_leaves_its_advice(advisor):
    stage = Stage(advisor, "07:01:55", trip_id="up-070000", takes="times")
    stage.stand(B, 1, ready=True)
    for state in list(run_between(B, C))[:50]:
        stage.report(*state)
    stage.now_s += 5
    assert stage.command(kind="restrict", from_m=1300, to_m=1400, speed_kmh=25) == []


def test_the_hold_of_a_silent_train_is_renewed_for_as_long_as_it_stands(advisor):
    stage = Stage(advisor, "07:01:25", trip_id="up-070000")
    stage.stand(B, 5)
    stage.command(kind="hold", train_id="T")
    latest = stage.latest
    for second in range(0, 1800, 5):
        now_s = stage.now_s + second
        other = PositionReport(
            train_id="U", seq=second, time_s=now_s, direction="up", position_m=A, speed_mps=0, in_service=False
        )
        latest = [latest, *advisor.report(other, now_s)][-1]
        assert latest.held and min(latest.depart_s, latest.valid_until_s) > now_s + 30
    _, (ended,) = advisor.command(
        COMMAND_ADAPTER.validate_python({"id": "r", "kind": "release", "train_id": "T"}), now_s
    )
    assert not ended.held and ended.seq > latest.seq


def test_a_train_that_runs_through_a_station_raises_a_fault_and_runs_on_at_a_usual_speed(advisor):
    stage = Stage(advisor, "07:00:00", trip_id="up-070000")
    stage.stand(A, 1)
    for position_m, speed_mps in run_between(A, C):
        if position_m > B + 200:
            break
        stage.report(position_m, speed_mps)
    assert advisor.troubles["missed_stop"] == 1 and stage.latest.next_station == "C"
    assert (C - B - 200) / (stage.latest.arrive_s - stage.now_s) > 30 / 3.6


@pytest.mark.slow
def test_far_more_trains_than_the_line_holds_are_advised_blind_and_forecast(store):
    advisor, now_s, given = Advisor(load_line(FIVE_STATIONS), store=store), at("07:01:00"), []
    for n in range(800):
        place = {"direction": ("up", "down")[n % 2], "position_m": 4900 * n / 800, "speed_mps": 0}
        given.append(advisor.report(PositionReport(train_id=f"T{n}", seq=1, time_s=now_s, **place), now_s))
    assert any(given[100:]) and not any("while other trains" in each.reason for own in given[100:] for each in own)
    assert len(advisor.forecast(now_s).sections[0].demand_kw) == 300


@pytest.mark.slow
def test_service_is_kept_in_a_short_window_on_a_steep_line():
    line = load_line(Path(__file__).with_name("hilly.yaml"))
    scenarios = [Scenario(line, 11 * 3600, 11.5 * 3600, FIELD, seed) for seed in range(1, 5)]
    plans = scenarios[0].plans(["eco", "solo", "coordinated"], PeakSettings())
    scores = {mode: [Score.of(run_in_process(each, plan)) for each in scenarios] for mode, plan in plans.items()}
    modes = compare_scores(scores)["modes"]
    assert [modes[mode]["against"]["eco"]["service_kept"] for mode in ("solo", "coordinated")] == [True, True]
