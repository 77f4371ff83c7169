"""An order ends when its time is really up: not by one reading of the clock, nor by a change of the line file."""

import pytest

from ato_advisor import Advisor
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import build_plan
from protocols import PositionReport
from tests.support.lines import FEW, FORK, SMALL, changed_line
from tests.support.scenes import Stage
from tests.support.trains import NOON_S, SEVEN_S, Desk, top_speed_between
from tests.support.wire import RESTRICTION


@pytest.fixture
def desk(line, plan_for):
    return Desk(line, plan_for("eco"))


def tick(desk, now_s):
    return desk.take(desk.advisor.on_tick(now_s))


def stored(desk):
    return Orders.from_json(desk.advisor.orders.to_json())


def faults(desk, now_s):
    return [(fault.kind, fault.train_id) for fault in desk.advisor.present_faults(now_s)]


def test_a_program_s_clock_that_steps_back_or_leaps_ahead_for_a_moment_loses_nothing(line):
    stage = Stage(Advisor(line, mode="eco"), NOON_S)
    stage.stand(0.0, 2)
    stage.command(kind="add_trip", trip_id="x", direction="up", departure_s=NOON_S + 900)
    stage.command(kind="skip_stop", train_id="T", station="B")
    stage.now_s -= 120
    stage.command(kind="hold", train_id="T", until_s=stage.now_s + 600)
    stage.command(**RESTRICTION, until_s=stage.now_s + 600)
    stage.stays_held(0.0, 2)
    report = PositionReport(train_id="T", seq=9, time_s=stage.now_s, direction="up", position_m=0, speed_mps=0)
    assert stage.advisor.report(report, stage.now_s + 3600) == []
    stage.stays_held(0.0, 2, trip_id="x")
    assert (stage.latest.trip_id, stage.latest.next_station) == ("x", "C")
    assert top_speed_between(stage.latest, (0, 0), 700, 900) < 7 and stage.advisor.troubles["clock_step"] == 2
    numbers = [advice.seq for advice in stage.advice]
    assert numbers == sorted(set(numbers))


def test_a_forward_step_does_not_count_towards_an_order_s_life(desk):
    desk.report("T", NOON_S, 0.0)
    desk.command(NOON_S, **RESTRICTION, until_s=NOON_S + 30)
    desk.advisor.step_clock(3600, NOON_S + 3610)
    for second, in_force in ((3629, True), (3631, False)):
        tick(desk, NOON_S + second)
        assert bool(desk.advisor.orders.restrictions) == in_force


def test_a_daemon_that_starts_on_a_wrong_clock_ends_no_order_for_itself_or_for_another(desk, line, plan_for):
    desk.command(NOON_S, **RESTRICTION, until_s=NOON_S + 600)
    wrong = Desk(line, plan_for("eco"))
    wrong.advisor.resume(stored(desk))
    wrong.report("T", NOON_S, 0.0, now_s=NOON_S + 86_400 * 400)
    tick(wrong, NOON_S + 86_400 * 400)
    assert not wrong.advisor.orders.restrictions and stored(desk).merged(stored(wrong)).restrictions
    wrong.advisor.step_clock(-86_400 * 400, NOON_S)
    tick(wrong, NOON_S + 1)
    assert top_speed_between(wrong.report("T", NOON_S + 1, 0.0), (0, 0), 700, 900) < 7


def test_an_order_whose_end_the_trains_confirm_is_deleted_and_stays_so(desk):
    desk.command(NOON_S, **RESTRICTION, until_s=NOON_S + 30)
    desk.report("T", NOON_S + 31, 0.0)
    tick(desk, NOON_S + 31)
    tick(desk, NOON_S - 100)
    assert not stored(desk).restrictions


def test_an_id_that_is_used_again_the_next_day_is_a_new_command(desk):
    desk.command(NOON_S + 86_400 * 400, id="given on a wrong clock", kind="release", train_id="T")
    desk.command(NOON_S, **RESTRICTION)
    desk.command(NOON_S, kind="lift", restriction_id="tsr")
    assert desk.command(NOON_S + 90_000, **RESTRICTION)[0].accepted and desk.advisor.orders.restrictions


def test_a_command_that_is_sent_again_after_a_leap_of_the_clock_takes_effect_once(desk):
    desk.command(NOON_S, **RESTRICTION)
    desk.command(NOON_S, kind="lift", restriction_id="tsr")
    desk.advisor.step_clock(90_000, NOON_S + 90_000)
    assert desk.command(NOON_S + 90_000, **RESTRICTION)[0].accepted and not desk.advisor.orders.restrictions


def test_a_silent_train_is_a_fault_until_it_reports_or_has_gone(desk):
    for name, position_m in (("T", 0.0), ("U", 1200.0), ("V", 2200.0)):
        desk.report(name, NOON_S, position_m)
    assert desk.command(NOON_S + 5, kind="train_gone", train_id="V")[0].accepted
    for second in (61, 7200):
        tick(desk, NOON_S + second)
        assert faults(desk, NOON_S + second) == [("stale", "T"), ("stale", "U")]
    desk.report("T", NOON_S + 7200, 0.0)
    assert desk.command(NOON_S + 7200, kind="train_gone", train_id="U")[0].accepted
    assert faults(desk, NOON_S + 7200) == []
    assert not desk.command(NOON_S + 7200, kind="train_gone", train_id="W")[0].accepted


def test_after_a_takeover_the_orders_reach_a_silent_train(desk, line, plan_for):
    standby = Desk(line, plan_for("eco"))
    for each in (desk, standby):
        each.report("held", NOON_S, 1200.0)
        each.report("moving", NOON_S, 300.0, 17.0)
        tick(each, NOON_S)
    desk.command(NOON_S, **RESTRICTION)
    desk.command(NOON_S, kind="hold", train_id="held")
    standby.advisor.resume(stored(desk))
    tick(standby, NOON_S + 1)  # a standby's advice is not sent
    standby.advisor.readvise()
    sent = {advice.train_id: advice for second in range(2, 10) for advice in tick(standby, NOON_S + second)}
    assert sent["held"].held and sent["moving"].valid_until_s < NOON_S + 10


def test_the_last_substation_stays_in_service(desk):
    results = [desk.command(NOON_S, kind="substation_out", substation=name)[0] for name in ("S1", "S2", "S3")]
    assert [result.accepted for result in results] == [True, True, False] and "last" in results[-1].reason


def renamed(rows, old, new):
    return [row | {"id": new} if row["id"] == old else row for row in rows]


@pytest.mark.parametrize(
    ("command", "changes", "cause"),
    [
        (
            {"kind": "substation_out", "substation": "S2"},
            {"supply__substations": renamed(SMALL["supply"]["substations"], "S2", "X")},
            "no such substation",
        ),
        (
            {"kind": "substation_out", "substation": "S2"},
            {"supply__substations": SMALL["supply"]["substations"][1:2]},
            "no supply",
        ),
        (
            {"kind": "skip_stop", "train_id": "T", "station": "B"},
            {"stations": renamed(SMALL["stations"], "B", "X")},
            "no station 'B'",
        ),
        (
            {"kind": "add_trip", "trip_id": "x", "direction": "up", "departure_s": SEVEN_S + 600},
            {"stations": renamed(SMALL["stations"], "B", "X")},
            "no station 'B'",
        ),
        ({"kind": "cancel_trip", "trip_id": "up-070000"}, {"service__periods": []}, "no such trip"),
        ({"kind": "retime_trip", "trip_id": "up-070000", "shift_s": 60}, {"service__periods": []}, "no such trip"),
        (RESTRICTION | {"branch": "west"}, FORK | {"service__periods": []}, "holds on every branch"),
    ],
    ids=lambda value: value.get("kind", "") if isinstance(value, dict) else value,
)
@pytest.mark.slow
def test_an_order_that_a_changed_line_does_not_fit_is_an_alarm_until_it_fits_again(
    tmp_path, desk, line, plan_for, command, changes, cause
):
    desk.report("T", SEVEN_S - 60, 0.0)
    assert desk.command(SEVEN_S - 60, **command)[0].accepted
    before, changed = desk.advisor.orders.to_json(), changed_line(tmp_path, **{"service__periods": FEW} | changes)
    plan = build_plan(changed, "eco", library=build_library(Model(changed), kept=plan_for("eco").library))
    restarted = Desk(changed, plan)
    restarted.advisor.resume(stored(desk))
    desk.advisor.take_up(changed, [plan])
    for each in (desk, restarted):
        assert each.report("T", SEVEN_S - 59, 0.0, branch="main")
        tick(each, SEVEN_S - 59)
        (fault,) = each.advisor.present_faults(SEVEN_S - 59)
        assert fault.kind == "order_unfit" and cause in fault.detail["cause"]
    desk.advisor.take_up(line, [plan_for("eco")])
    assert faults(desk, SEVEN_S - 59) == [] and desk.advisor.orders.to_json() == before
