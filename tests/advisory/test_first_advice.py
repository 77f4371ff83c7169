from itertools import pairwise

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ato_advisor.planning.plan import build_plan
from tests.support.lines import changed_line
from tests.support.trains import MIDNIGHT_S, NOON_S, SEVEN_S, Desk, top_speed_between


@pytest.fixture
def desk(line, plan_for):
    return Desk(line, plan_for("coordinated"))


@settings(max_examples=300)
@given(
    st.floats(-300, 4000),
    st.floats(0, 22) | st.just(0.0),
    st.sampled_from(["up", "down"]),
    st.floats(0, 5000),
    st.sampled_from(["eco", "coordinated"]),
)
@pytest.mark.slow
def test_any_sound_first_report_gets_advice_to_the_next_platform(
    line, plan_for, position_m, speed_mps, direction, after_s, mode
):
    sign = 1 if direction == "up" else -1
    gaps_m = {station.id: sign * (station.position_m - position_m) for station in line.stations}
    in_platform = any(-130 <= gap_m <= 30 for gap_m in gaps_m.values())  # its length, and 30 m either way
    standing = speed_mps <= (2.5 if in_platform else 0.05)
    ahead = {name: gap_m for name, gap_m in gaps_m.items() if gap_m > (30 if standing else 0.05)}
    assume(ahead and speed_mps**2 / 2 < min(ahead.values()) and min(ahead.values()) > 0.5)
    desk = Desk(line, plan_for(mode))
    advice = desk.report("T", SEVEN_S + after_s, position_m, speed_mps, direction)
    assert advice, desk.troubles
    station = min(ahead, key=ahead.get)
    assert advice.next_station == station and advice.phases[-1].speed_mps == 0
    assert advice.phases[-1].until_m == pytest.approx(position_m + sign * ahead[station], abs=0.01)
    # One that may still be in a platform is given the timetable's departure until that has passed.
    assert advice.depart_s if standing else advice.depart_s is None or (in_platform and advice.trip_id)
    assert (
        advice.issued_s
        <= (advice.depart_s if standing else advice.issued_s) + 0.01
        < advice.arrive_s
        < advice.valid_until_s
    )
    assert all({a.mode, b.mode} != {"traction", "brake"} for a, b in pairwise(advice.phases))


def test_a_train_without_a_trip_id_is_matched_to_the_trip_that_is_due(line, desk):
    advice = desk.report("T", SEVEN_S + 170, 0.0)
    assert advice.trip_id == "up-070300"
    assert 0 <= advice.depart_s - (SEVEN_S + 180) <= line.live.hold_s
    assert abs(advice.arrive_s - (SEVEN_S + 180 + line.run_s[0, 1])) <= 10.5
    assert desk.report("U", SEVEN_S + 171, 3700.0, direction="down").trip_id == "down-070300"


def test_eco_leaves_and_arrives_on_time(line, plan_for):
    advice = Desk(line, plan_for("eco")).report("T", SEVEN_S - 20, 0.0, trip_id="up-070000")
    assert (advice.depart_s, advice.arrive_s) == pytest.approx((SEVEN_S, SEVEN_S + line.run_s[0, 1]), abs=0.3)
    assert [phase.mode for phase in advice.phases] == ["traction", "coast", "brake"] and advice.expected_gain_kwh == 0


def test_a_very_late_train_goes_at_once_and_flat_out(line, plan_for, desk):
    advice = desk.report("T", SEVEN_S + 100, 0.0, trip_id="up-070000", ready=True)
    assert advice.depart_s == SEVEN_S + 100 and "recovering delay" in advice.reason
    assert advice.arrive_s - advice.depart_s == pytest.approx(plan_for("eco").library[0, 1].runs.time_s[0], abs=0.1)


def test_a_line_without_trips_is_advised_on_its_default_times(tmp_path):
    line = changed_line(tmp_path, service__periods=None)
    advice = Desk(line, build_plan(line, "coordinated")).report("T", NOON_S, 1200.0)
    assert advice.trip_id is None and 30 <= advice.depart_s - NOON_S <= 45
    assert advice.arrive_s == pytest.approx(NOON_S + 30 + line.run_s[1, 2], abs=10.5)


def test_a_trip_after_midnight_belongs_to_the_day_before(tmp_path):
    line = changed_line(tmp_path, service__periods=[{"from": "24:10", "to": "24:11", "headway_s": 600}])
    advice = Desk(line, build_plan(line, "eco")).report("T", MIDNIGHT_S + 590, 0.0)
    assert (advice.trip_id, advice.depart_s) == ("up-241000", MIDNIGHT_S + 600)


def test_a_train_too_fast_to_stop_gets_no_advice_and_a_reason(desk):
    assert desk.report("T", NOON_S, 1150.0, 20.0) is None and desk.troubles == ["no_run"]


def test_a_train_over_a_limit_is_told_to_brake_to_it(desk):
    advice = desk.report("T", NOON_S, 2710.0, 21.0)
    assert advice.phases[0].mode == "brake" and top_speed_between(advice, (2710, 21), 2830, 3000) <= 55 / 3.6 + 0.01


def test_advice_that_is_not_acknowledged_is_sent_again_and_other_advice_is_not(desk):
    first = desk.report("T", NOON_S, 0.0)
    assert [desk.report("T", NOON_S + second, 0.0) for second in (1, 2, 3)] == [None] * 3
    again = desk.report("T", NOON_S + 4, 0.0, advice_seq=None)
    assert again.seq > first.seq and again.phases == first.phases


def test_the_forecast_is_the_load_flow_of_the_advice(desk):
    advice = desk.report("T", NOON_S, 0.0, ready=True)
    forecast = desk.advisor.forecast(NOON_S, 120)
    first, second = forecast.sections
    leaves = round(advice.depart_s - NOON_S)
    assert (first.from_substation, first.to_substation, len(first.demand_kw)) == ("S1", "S2", 120)
    assert (
        max(first.demand_kw[: leaves + 1]) < 200
        and max(first.demand_kw[leaves : leaves + 30]) > 900
        and max(second.demand_kw) == 0
    )
    assert max(first.regeneration_kw) > 500 and first.burnt_kw == first.regeneration_kw  # there is no other train
    for step in range(120):
        supplied_kw = sum(substation.demand_kw[step] for substation in forecast.substations)
        assert supplied_kw == pytest.approx(first.demand_kw[step] * 1650 / first.voltage_v[step], abs=4)
