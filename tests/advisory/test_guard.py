"""The interlock is given an estimate that is wrong on purpose, and the estimator hostile reports."""

import random
from pathlib import Path

import pytest

from ato_advisor.advisory.guarding.interlock import Interlock
from ato_advisor.advisory.tracking.estimator import Estimator, platforms_at
from ato_advisor.advisory.tracking.odometry import Odometer
from ato_advisor.advisory.tracking.screening import Reading
from ato_advisor.advisory.tracking.states import TRANSITIONS, Evidence, State, state_diagram
from protocols import PositionReport
from tests.support.trains import NOON_S, SEVEN_S, Desk


@pytest.fixture
def standing(line, plan_for):
    """An interlock that has seen T stand at A, with T as a deluded estimator might see it, and advice to go now."""
    desk, interlock = Desk(line, plan_for("eco")), Interlock(line)
    advice = desk.report("T", SEVEN_S - 20, 0.0, trip_id="up-070000")
    train = desk.advisor.tracker.trains["T"]
    interlock.see(Reading(train.report, 1, 0, 0.0, None), held=False)
    deluded = train._replace(state=State.RUNNING, at_platform=False, stop=1, distance_m=300.0, speed_mps=15.0)
    return interlock, deluded, advice


def test_no_train_is_let_go_before_its_time_whatever_the_estimate(standing):
    interlock, train, advice = standing
    assert interlock.objection(advice, train, None) is None
    for depart_s in (None, SEVEN_S - 1):
        assert "not yet due" in interlock.objection(advice.model_copy(update={"depart_s": depart_s}), train, None)


def test_no_held_train_is_let_go_whatever_the_estimate_or_its_later_reports(standing):
    interlock, train, advice = standing
    interlock.order("T", held=True)
    for second in range(1, 6):
        fields = {"time_s": SEVEN_S + second, "position_m": 200.0 + 15 * second, "speed_mps": 15.0}
        report = PositionReport(train_id="T", seq=second, direction="up", **fields)
        interlock.see(Reading(report, 1, 0, report.position_m, None), held=True)
        for change in ({}, {"depart_s": None, "issued_s": report.time_s}, {"held": True}):
            assert interlock.objection(advice.model_copy(update=change), train, float("inf")) == "the ATS holds it"
    assert (
        interlock.objection(
            advice.model_copy(update={"held": True, "depart_s": advice.valid_until_s}), train, float("inf")
        )
        is None
    )


def test_a_hold_reaches_a_train_that_cannot_be_advised_and_is_renewed_without_reports(line, plan_for):
    desk = Desk(line, plan_for("coordinated"))
    desk.report("T", NOON_S, 0.0, ready=True)
    for second in range(1, 20):
        desk.report("stalled ahead", NOON_S + second, 400.0)
        desk.report("T", NOON_S + second, 0.0, ready=True)
    _, (held,) = desk.command(NOON_S + 20, kind="hold", train_id="T")
    assert "blocked" in desk.troubles and held.held and held.valid_until_s <= held.depart_s
    *_, renewed = [each for second in range(21, 79) for each in desk.take(desk.advisor.on_tick(NOON_S + second))]
    assert renewed.held and renewed.depart_s > held.depart_s + 40
    desk.take(desk.advisor.on_tick(NOON_S + 100))
    _, (ended,) = desk.command(NOON_S + 101, kind="release", train_id="T")
    assert not ended.held and ended.valid_until_s < NOON_S + 102


def test_a_hold_does_not_keep_a_train_between_stations(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    for second in range(30):
        desk.report("T", NOON_S + second, 600.0)
    assert desk.command(NOON_S + 30, kind="hold", train_id="T")[1] == [] and not desk.latest["T"].held


def test_a_departure_is_undone_when_the_train_only_drew_up_to_the_mark(line, plan_for):
    desk, states = Desk(line, plan_for("eco")), []
    path = [(1185.0, 0.0)] * 3 + [
        (1186.0, 2.0),
        (1189.0, 3.0),
        (1193.0, 4.0),
        (1197.0, 3.0),
        (1199.5, 1.0),
        (1200.0, 0.0),
    ]
    for second, (position_m, speed_mps) in enumerate(path):
        desk.report("T", SEVEN_S + 90 + second, position_m, speed_mps, trip_id="up-070000")
        states.append(desk.advisor.tracker.trains["T"].state)
        assert desk.latest["T"].depart_s == SEVEN_S + 118
    assert states[2:4] == [State.AT_PLATFORM, State.LEAVING] and states[-1] is State.AT_PLATFORM


def test_two_trains_on_one_stretch_of_track_raise_an_alarm(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    desk.report("ahead", NOON_S, 650.0)
    desk.report("T", NOON_S, 600.0)
    assert desk.troubles == ["overlap"]


@pytest.mark.parametrize("seed", range(5))
def test_any_reports_at_all_lead_through_the_table_alone(line, seed):
    dice, seen = random.Random(seed), set()
    for _ in range(200):
        platforms = platforms_at([0.0, dice.choice((20.0, 300.0)), 600.0], line.train.length_m)
        odometer, time_s, at_m = Odometer(0.0, 0.0, 0.0, True), 0.0, 0.0
        estimator = Estimator(platforms, 0, line.train, odometer)
        while True:
            state = estimator.state
            for evidence in estimator.advance(dice.choice((None, True, False))):
                seen.add(evidence)
                state = TRANSITIONS[state][evidence]
            assert state is estimator.state and 0 <= estimator.stop < 3
            if state is State.OUT_OF_SERVICE:
                break
            time_s, at_m = time_s + dice.choice((0.2, 1, 11)), at_m + dice.choice((0, 0, 0, -20, 0.1, 10, 60))
            odometer.read(time_s, at_m, dice.choice((0.0, 0.0, 0.14, 10.0)))
    assert seen == set(Evidence)


def test_the_manual_s_diagram_is_drawn_from_the_table():
    assert state_diagram() in (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")


def test_advice_to_go_is_taken_back_when_the_train_names_a_later_trip_and_no_other_can_be_given(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    assert desk.report("T", SEVEN_S - 20, 0.0, trip_id="up-070000").depart_s == SEVEN_S
    for second in range(-19, -5):
        desk.report("stalled ahead", SEVEN_S + second, 150.0, trip_id="up-070600")
    advice = desk.report("T", SEVEN_S - 5, 0.0, trip_id="up-070300")
    assert advice.valid_until_s < SEVEN_S and advice.depart_s == SEVEN_S + 180
