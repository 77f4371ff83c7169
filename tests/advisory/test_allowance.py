"""What counts against the allowance of lateness, as the price of a second late shows it."""

import pytest

from ato_advisor import load_line
from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.planning.plan import build_plan
from protocols import Advice
from tests.support.scenes import FIVE_STATIONS, A, B, C, D, Stage, at, run_between


class Priced:
    """An advisor for a `Stage`, that shows its prices."""

    def __init__(self, line, plan):
        self.core = AdvisoryCore(line, plan)

    def report(self, report, now_s):
        return [each for each in self.core.on_report(report, now_s) if isinstance(each, Advice)]

    @property
    def late_w(self):
        return self.core.snapshot().prices.late_w


@pytest.fixture(scope="module")
def stage_at():
    line = load_line(FIVE_STATIONS)
    plan = build_plan(line, "eco")

    def stage_at(clock, **sends):
        advisor = Priced(line, plan)
        for minute in range(10, 50, 5):  # punctual legs, which bring the price down from its ceiling
            leave_s = at(f"06:{minute}:29")
            target = {"station": "B", "depart_s": leave_s, "arrive_s": leave_s + 95}
            dwell_and_run(Stage(advisor, leave_s - 29, takes="times", ready=False, target=target), B, C)
            advisor.core.forget("T")
        return Stage(advisor, clock, takes="times", ready=False, **sends)

    return stage_at


def dwell_and_run(stage, from_m, to_m, top_mps=17.0):
    """Returns the factor by which that leg raises the price."""
    before_w = stage.advisor.late_w
    stage.stand(from_m, 28)
    stage.stand(from_m, 1, ready=True)
    for state in run_between(from_m, to_m, top_mps):
        stage.report(*state, ready=None)
    stage.stand(to_m, 1)
    return stage.advisor.late_w / before_w


def test_a_train_that_names_its_trip_only_when_it_is_late_was_not_made_late_by_advice(stage_at):
    def rise(first_name):
        stage = stage_at("07:20:30", trip_id=first_name)
        stage.run(A + 500, B)
        stage.stand(B, 1)
        stage.sends["trip_id"] = "up-070000"
        return dwell_and_run(stage, B, C)

    assert rise("X1") == pytest.approx(rise("up-070000"), rel=0.02)


def test_a_wait_for_the_train_ahead_is_not_the_doing_of_advice(stage_at):
    stage = stage_at("06:59:31", trip_id="up-070000")
    dwell_and_run(stage, A, B)
    stage.stand(B, 28)
    stage.others = {"ahead": {"direction": "up", "position_m": B + 200, "speed_mps": 0}}
    stage.stand(B, 120, ready=True)
    stage.others["ahead"]["in_service"] = False
    stage.stand(B, 4, ready=True)
    stage.run(B, C, ready=None)
    stage.stand(C, 1)
    assert dwell_and_run(stage, C, D, top_mps=22.0) < 1.25  # the most that a leg can count for gives 1.36


def test_seconds_that_the_ats_hurries_a_train_to_make_up_count_until_they_are_made_up(stage_at):
    def rise(first_run_s):
        target = {"station": "B", "depart_s": at("12:00:29"), "arrive_s": at("12:00:29") + first_run_s}
        stage = stage_at("12:00:00", target=target)
        dwell_and_run(stage, B, C)  # in 95 s
        stage.sends["target"] = {"station": "C", "depart_s": stage.now_s + 29, "arrive_s": stage.now_s + 29 + 64}
        return dwell_and_run(stage, C, D)

    assert rise(87) > 1.05 * rise(95)
