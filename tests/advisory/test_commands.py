import pytest

from tests.support.trains import NOON_S, SEVEN_S, Desk, top_speed_between

RESTRICTION = {"kind": "restrict", "from_m": 700, "to_m": 900, "speed_kmh": 25}


@pytest.fixture(params=["eco", "coordinated"])
def desk(request, line, plan_for):
    return Desk(line, plan_for(request.param))


def test_a_restriction_changes_advice_at_once_and_ends_when_lifted(desk):
    free = desk.report("T", NOON_S, 300.0, 17.0)
    result, (advice,) = desk.command(NOON_S, id="tsr", **RESTRICTION)
    assert result.accepted and "25 km/h restriction" in advice.reason
    assert (
        top_speed_between(advice, (300, 17), 700, 1000)
        <= 25 / 3.6 + 0.01
        < top_speed_between(free, (300, 17), 700, 1000)
    )
    result, (advice,) = desk.command(NOON_S, kind="lift", restriction_id="tsr")
    assert result.accepted and advice.arrive_s == pytest.approx(free.arrive_s, abs=0.5)


def test_a_restriction_binds_departures_before_the_library_has_caught_up(desk):
    desk.command(NOON_S, **RESTRICTION, until_s=NOON_S + 100)
    assert top_speed_between(desk.report("T", NOON_S, 0.0), (0, 0), 700, 1000) <= 25 / 3.6 + 0.01
    desk.take(desk.advisor.on_tick(NOON_S + 101))
    assert top_speed_between(desk.report("U", NOON_S + 101, 0.0), (0, 0), 700, 1000) > 12


def test_a_restriction_for_the_other_direction_changes_nothing(desk):
    desk.report("T", NOON_S, 300.0, 17.0)
    assert desk.command(NOON_S, **RESTRICTION, direction="down")[1] == []


def test_a_hold_lasts_until_its_release(desk):
    desk.report("T", NOON_S, 0.0, ready=True)
    desk.command(NOON_S, kind="hold", train_id="T")
    for second in range(1, 400):
        desk.report("T", NOON_S + second, 0.0, ready=True)
        assert desk.latest["T"].depart_s > NOON_S + second + 60 and "Held by the ATS" in desk.latest["T"].reason
    _, (advice,) = desk.command(NOON_S + 400, kind="release", train_id="T")
    assert advice.depart_s == NOON_S + 400


def test_a_hold_on_a_moving_train_applies_at_its_next_platform(desk):
    desk.report("T", NOON_S, 1100.0, 10.0)
    assert desk.command(NOON_S, kind="hold", train_id="T", until_s=NOON_S + 200)[1] == []
    assert desk.report("T", NOON_S + 20, 1200.0).depart_s >= NOON_S + 200


def test_a_skipped_stop_is_run_through(desk):
    desk.report("T", NOON_S, 300.0, 17.0)
    _, (advice,) = desk.command(NOON_S, kind="skip_stop", train_id="T", station="B")
    assert (
        advice.next_station == "C" and "Birch" in advice.reason and top_speed_between(advice, (300, 17), 1199, 1201) > 5
    )
    desk.report("T", NOON_S + 70, 1300.0, 13.0)
    assert desk.latest["T"].next_station == "C"
    assert desk.report("T", NOON_S + 170, 2200.0).next_station == "D"


def test_a_cancelled_trip_leaves_the_forecast_and_its_train_runs_unscheduled(desk):
    def demand_kw():
        return sum(desk.advisor.forecast(SEVEN_S - 40, 90).sections[0].demand_kw)

    assert demand_kw() > 10_000
    assert desk.command(SEVEN_S - 40, kind="cancel_trip", trip_id="up-070000")[0].accepted and demand_kw() == 0
    assert desk.report("T", SEVEN_S + 170, 0.0).trip_id == "up-070300"
    _, (advice,) = desk.command(SEVEN_S + 170, kind="cancel_trip", trip_id="up-070300")
    assert advice.trip_id is None


def test_a_substation_that_is_out_supplies_nothing(desk):
    def supplied_kw():
        return [max(substation.demand_kw) for substation in desk.advisor.forecast(NOON_S, 60).substations]

    desk.report("T", NOON_S, 0.0, ready=True)
    before = supplied_kw()
    desk.command(NOON_S, kind="substation_out", substation="S1")
    assert supplied_kw()[0] == 0 and supplied_kw()[1] > 2 * before[1]
    desk.command(NOON_S, kind="substation_in", substation="S1")
    assert supplied_kw() == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ({"kind": "hold", "train_id": "ghost"}, "no train"),
        ({"kind": "release", "train_id": "T"}, "not held"),
        ({"kind": "lift", "restriction_id": "x"}, "no restriction"),
        ({"kind": "skip_stop", "train_id": "T", "station": "D"}, "before the end"),
        ({"kind": "skip_stop", "train_id": "T", "station": "Z"}, "not a stop"),
        ({"kind": "cancel_trip", "trip_id": "x"}, "no trip"),
        ({"kind": "substation_out", "substation": "x"}, "no substation"),
        (RESTRICTION | {"from_m": 9000, "to_m": 9900}, "no stretch"),
        (RESTRICTION | {"until_s": 5}, "is past"),
    ],
)
def test_a_command_that_cannot_take_effect_is_answered_with_why(line, plan_for, command, cause):
    desk = Desk(line, plan_for("eco"))
    desk.report("T", NOON_S, 0.0)
    result, advice = desk.command(NOON_S, **command)
    assert not result.accepted and cause in result.reason and advice == []


def test_a_command_sent_twice_takes_effect_once(desk):
    desk.command(NOON_S, id="a", **RESTRICTION)
    desk.command(NOON_S, kind="lift", restriction_id="a")
    assert desk.command(NOON_S, id="a", **RESTRICTION)[0].accepted and not desk.advisor.orders.restrictions
    assert not desk.command(NOON_S, id="a", kind="substation_out", substation="S1")[0].accepted
