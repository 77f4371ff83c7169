"""Kinds of day, and trips that the ATS adds or retimes."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.runtime.errors import InputError
from ato_advisor.store.plans import obtain_day_plans
from tests.support.commands import advisor_json, sim, sim_json
from tests.support.lines import DAYS, changed_line, write_line
from tests.support.trains import NOON_S, SEVEN_S, Desk


def at(day, hour, minute=0):
    return datetime(2026, 3, day, hour, minute, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    line = changed_line(tmp_path_factory.mktemp("week"), **DAYS)
    return line, obtain_day_plans(line, list(line.timetables), "coordinated", PeakSettings(), None)


def leaves(desk, now_s, **more):
    desk.take(desk.advisor.on_tick(now_s))
    advice = desk.report(f"T{now_s}", now_s, 0.0, **more)
    return advice.trip_id, advice.depart_s


@pytest.mark.parametrize("planned", [1, 4])
def test_each_day_has_its_own_trips_whether_or_not_its_plan_is_ready(week, planned):
    desk = Desk(week[0], *week[1][:planned])
    for now_s, trip_id, departure_s in (
        (at(27, 6, 58), "up-070000", at(27, 7)),  # Friday
        (at(28, 6, 58), "up-070500", at(28, 7, 5)),
        (at(29, 0, 8), "up-241000", at(29, 0, 10)),  # still Saturday's
        (at(29, 8, 58), "late", at(29, 9)),  # the clocks have gone forward
        (at(30, 6, 58), "up-070000", at(30, 7)),
    ):
        found, depart_s = leaves(desk, now_s)
        assert found == trip_id and 0 <= depart_s - departure_s <= 15
    assert leaves(desk, at(31, 6, 58), trip_id="up-070000")[0] is None  # a date beats its weekday, and has no trips
    assert desk.advisor.unplanned_days(at(27, 12)) == ["saturday"] * (planned == 1)


def test_the_plan_changes_shortly_before_the_day_s_first_trip(week):
    desk, in_force = Desk(week[0], *week[1]), []
    for now_s in (at(27, 12), at(28, 6, 45), at(28, 6, 55), at(29, 0, 30), at(29, 8, 50), at(30, 7)):
        desk.advisor.on_tick(now_s)
        in_force.append(desk.advisor.plan.service_day)
    assert in_force == ["", "", "saturday", "saturday", "sunday", ""]


def test_the_commands_take_the_busiest_day_or_a_date(tmp_path):
    path = write_line(tmp_path, **DAYS)
    summary = advisor_json("check", path)
    assert (summary["trips"], [day["trips"] for day in summary["days"]]) == (8, [4, 1, 0])
    assert [sim_json("compare", path, "--mode", "cruise", *on)["trips"] for on in ((), ("--date", "2026-03-28"))] == [
        8,
        4,
    ]
    assert "no trips" in sim("compare", path, "--date", "2026-03-31", status=2).stderr


@pytest.mark.parametrize(
    ("days", "cause"),
    [
        ([{"id": "a"}], "needs weekdays or dates"),
        ([{"id": "a", "weekdays": ["sat"]}, {"id": "b", "weekdays": ["Saturday"]}], "sat belongs to 'a' already"),
        ([{"id": "a", "dates": ["03/04/2026"]}], "write YYYY-MM-DD"),
        (
            [{"id": "a", "weekdays": ["sun"], "trips": [{"id": "x", "from": "A", "to": "Z", "departure": "7:00"}]}],
            "'Z'",
        ),
    ],
)
def test_a_fault_in_a_day_is_named(tmp_path, days, cause):
    with pytest.raises(InputError) as raised:
        changed_line(tmp_path, service__days=days)
    assert "service.days[" in raised.value.faults[0].place and cause in raised.value.faults[0].cause


@pytest.fixture
def desk(line, plan_for):
    return Desk(line, plan_for("coordinated"))


EXPRESS = [{"station": "A", "departure_s": NOON_S + 60}, {"station": "C", "arrival_s": NOON_S + 220}]


def test_an_added_trip_is_forecast_matched_and_kept_over_a_restart(desk, line, plan_for):
    assert not any(desk.advisor.forecast(NOON_S, 90).sections[0].demand_kw)
    assert desk.command(NOON_S, kind="add_trip", trip_id="x", stops=EXPRESS)[0].accepted
    assert max(desk.advisor.forecast(NOON_S, 90).sections[0].demand_kw[60:]) > 2000
    assert desk.command(NOON_S, kind="add_trip", trip_id="y", departure_s=NOON_S + 40, direction="down")[0].accepted
    desk.advisor, saved = AdvisoryCore(line, plan_for("coordinated")), desk.advisor.orders.to_json()
    desk.advisor.resume(Orders.from_json(saved))
    advice = desk.report("T", NOON_S + 30, 0.0, trip_id="x")
    assert (advice.trip_id, advice.next_station) == (
        "x",
        "C",
    ) and 0 <= advice.depart_s - NOON_S - 60 <= line.live.hold_s
    assert -line.live.early_s <= advice.arrive_s - NOON_S - 220 <= line.live.late_s
    assert desk.report("U", NOON_S + 30, 3700.0, direction="down").trip_id == "y"
    assert [each.trip_id for each in desk.command(NOON_S + 31, kind="cancel_trip", trip_id="y")[1]] == [None]
    desk.advisor.on_tick(NOON_S + 86_400)
    assert desk.report("V", NOON_S + 86_430, 0.0, trip_id="x").trip_id is None  # it was for one day


def test_a_retimed_trip_takes_effect_at_once_and_for_that_day_alone(desk):
    assert desk.report("T", SEVEN_S - 20, 0.0, ready=True).depart_s <= SEVEN_S + 15
    result, (advice,) = desk.command(SEVEN_S - 19, id="r", kind="retime_trip", trip_id="up-070000", shift_s=70)
    assert result.reason == "up-070000 leaves A at 07:01:10" and 70 <= advice.depart_s - SEVEN_S <= 85
    assert desk.command(SEVEN_S - 18, id="r", kind="retime_trip", trip_id="up-070000", shift_s=70)[1] == []
    _, (advice,) = desk.command(SEVEN_S - 17, kind="retime_trip", trip_id="up-070000", departure_s=SEVEN_S + 30)
    assert 30 <= advice.depart_s - SEVEN_S <= 45 and advice.trip_id == "up-070000"
    assert leaves(desk, SEVEN_S + 86_380)[1] <= SEVEN_S + 86_415


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ({"kind": "add_trip", "trip_id": "up-070000", "stops": EXPRESS}, "already"),
        ({"kind": "add_trip", "trip_id": "x", "departure_s": 43_200, "direction": "up"}, "Unix seconds"),
        ({"kind": "add_trip", "trip_id": "x", "departure_s": NOON_S, "from_station": "A", "to_station": "Z"}, "'Z'"),
        ({"kind": "add_trip", "trip_id": "x", "stops": [EXPRESS[0], EXPRESS[1] | {"station": "D"}]}, "not 160 s"),
        (
            {"kind": "add_trip", "trip_id": "x", "stops": [*EXPRESS, {"station": "B", "arrival_s": NOON_S + 400}]},
            "one way",
        ),
        ({"kind": "retime_trip", "trip_id": "x", "shift_s": 5}, "no trip"),
        ({"kind": "retime_trip", "trip_id": "up-070000", "stops": EXPRESS}, "not those of the trip"),
        ({"kind": "retime_trip", "trip_id": "up-070000", "shift_s": 1e9}, "36 hours"),
    ],
)
def test_a_trip_that_cannot_be_run_is_refused(desk, command, cause):
    result, _ = desk.command(NOON_S, **command)
    assert not result.accepted and cause in result.reason and not desk.advisor.orders.trips


def test_a_trip_needs_one_way_of_giving_its_times(desk):
    for fields in (
        {"kind": "add_trip", "departure_s": NOON_S},
        {"kind": "retime_trip", "shift_s": 1, "stops": EXPRESS},
    ):
        with pytest.raises(ValidationError, match="needs"):
            desk.command(NOON_S, trip_id="x", **fields)
