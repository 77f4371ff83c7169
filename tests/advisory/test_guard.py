"""The departure inhibit is given an estimate that is wrong on purpose, and the estimator hostile reports."""

import random
from itertools import pairwise
from pathlib import Path

import pytest

from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.platforms import platforms_at
from ato_advisor.advisory.estimate.recorded import estimates
from ato_advisor.advisory.estimate.screening import Reading
from ato_advisor.advisory.guard.inhibit import DepartureInhibit
from protocols import PositionReport
from tests.support.trains import NOON_S, SEVEN_S, Desk


@pytest.fixture
def standing(line, plan_for):
    """An inhibit that has seen T stand at A, with T as a deluded estimator might see it, and advice to go at seven."""
    desk = Desk(line, plan_for("eco"))
    advice = desk.report("T", SEVEN_S - 20, 0.0, trip_id="up-070000")
    train = desk.advisor.snapshot().trains["T"]
    deluded = train._replace(state=states.RUNNING, at_platform=False, stop=1, distance_m=300.0, speed_mps=15.0)
    return DepartureInhibit(line, Reading(train.declared, 1, 0.0, 0.0, False, False)), deluded, advice


def test_no_train_is_let_go_before_its_time_whatever_the_estimate(standing):
    inhibit, train, advice = standing
    assert inhibit.objection(advice, train, SEVEN_S, None) is None
    for depart_s in (None, SEVEN_S - 1):
        assert "not yet due" in inhibit.objection(
            advice.model_copy(update={"depart_s": depart_s}), train, SEVEN_S, None
        )


def test_no_held_train_is_let_go_whatever_the_estimate_or_its_later_reports(standing):
    inhibit, train, advice = standing

    def objection(**change):
        return inhibit.objection(advice.model_copy(update=change), train, SEVEN_S, float("inf"))

    inhibit.order(held=True)
    for second in range(1, 6):
        fields = {"time_s": SEVEN_S + second, "position_m": 200.0 + 15 * second, "speed_mps": 15.0}
        report = PositionReport(train_id="T", seq=second, direction="up", **fields)
        inhibit.see(Reading(report, 1, report.position_m, 15.0, False, False))
        inhibit.order(held=True)
        for change in ({}, {"depart_s": None, "issued_s": report.time_s}, {"held": True}):
            assert objection(**change) == "the ATS holds it"
    assert objection(held=True, depart_s=advice.valid_until_s) is None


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
    desk, passed = Desk(line, plan_for("eco")), []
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
        passed.append(desk.advisor.snapshot().trains["T"].state)
        assert desk.latest["T"].depart_s == SEVEN_S + 118
    assert passed[2:4] == [states.AT_PLATFORM, states.LEAVING] and passed[-1] == states.AT_PLATFORM


def test_two_trains_on_one_stretch_of_track_raise_an_alarm(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    desk.report("ahead", NOON_S, 650.0)
    desk.report("T", NOON_S, 600.0)
    assert desk.troubles == ["overlap"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_any_reports_at_all_lead_through_the_table_alone(line, seed):
    dice, seen = random.Random(seed), 0
    for _ in range(200):
        platforms, rows = platforms_at([0.0, dice.choice((20.0, 300.0)), 600.0], line.train.length_m), [(0.0, 0.0, 0.0)]
        while rows[-1][1] < 900:
            step = dice.choice((0.2, 1, 11)), dice.choice((0, 0, 0, -20, 0.1, 10, 60))
            rows.append((rows[-1][0] + step[0], rows[-1][1] + step[1], dice.choice((0.0, 0.0, 0.14, 10.0))))
        for before, train in pairwise(estimates(rows, True, platforms, line.train)):
            reached, seen = {before.state}, seen | before.evidence | train.evidence
            for _ in states.TRANSITIONS:
                reached |= {to for state, bit, to, _ in states.TRANSITIONS if state in reached and train.evidence & bit}
            assert train.state in reached and 0 <= train.stop < 3
        assert train.state == states.OUT_OF_SERVICE
    assert [words for _, bit, _, words in states.TRANSITIONS if not seen & bit] == ["says that it is ready"]


def test_the_manual_s_diagram_is_drawn_from_the_table():
    assert states.state_diagram() in (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")


def test_advice_to_go_is_taken_back_when_the_train_names_a_later_trip_and_no_other_can_be_given(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    assert desk.report("T", SEVEN_S - 20, 0.0, trip_id="up-070000").depart_s == SEVEN_S
    for second in range(-19, -5):
        desk.report("stalled ahead", SEVEN_S + second, 150.0, trip_id="up-070600")
    advice = desk.report("T", SEVEN_S - 5, 0.0, trip_id="up-070300")
    assert advice.valid_until_s < SEVEN_S and advice.depart_s == SEVEN_S + 180
