"""What real trains do, through the public API. Each of these can lead to wrong advice with no fault raised."""

import json

import pytest
import yaml
from pydantic import ValidationError

from ato_advisor import Advisor, load_line
from protocols import PositionReport
from tests.support.scenes import FIVE_STATIONS, LENGTH_M, A, B, C, D, E, Stage, at, run_between


def changed(tmp_path, change):
    data = yaml.safe_load(FIVE_STATIONS.read_text())
    change(data)
    (tmp_path / "line.yaml").write_text(yaml.safe_dump(data))
    return Advisor(load_line(tmp_path / "line.yaml"), mode="eco")


def test_a_held_train_stays_held_after_a_blip_of_speed(advisor):
    stage = Stage(advisor, "07:01:25", trip_id="up-070000")
    stage.stand(B, 5)
    stage.command(kind="hold", train_id="T")
    stage.stays_held(B, 10)
    stage.stays_held(B, 1, 0.14)
    stage.stays_held(B, 400)
    (advice,) = stage.command(kind="release", train_id="T")
    assert not advice.held and advice.depart_s == stage.now_s and "ATS" not in advice.reason


def test_a_held_train_that_stops_past_the_mark_is_at_the_platform_and_held(advisor):
    stage = Stage(advisor, "07:00:00", trip_id="up-070000")
    for second, state in enumerate(run_between(A, B + 5)):
        stage.report(*state)
        if second == 30:
            stage.command(kind="hold", train_id="T")
    assert {advice.next_station for advice in stage.advice} == {"B"}
    stage.stays_held(B + 5, 300, ready=False)
    assert stage.latest.next_station == "C" and advisor.troubles == {}


def test_a_train_that_reads_a_steady_creep_is_standing(advisor):
    stage = Stage(advisor, "07:01:25", trip_id="up-070000")
    given = stage.stand(B, 90, 0.1, ready=False)
    assert given and all(advice.next_station == "C" and advice.depart_s >= at("07:01:55") for advice in given)


def test_a_train_that_stops_short_of_each_mark_is_at_the_platform(advisor):
    stage = Stage(advisor, "06:59:35", trip_id="up-070000")
    legs = [(A, B, "B", "07:00:00"), (B, C, "C", "07:01:55"), (C, D, "D", "07:04:00"), (D, E, "E", "07:05:50")]
    for from_m, to_m, station, clock in legs:
        stage.stand(from_m - 15, 3)
        assert stage.latest.next_station == station and 0 <= stage.latest.depart_s - at(clock) <= 15
        stage.stand(from_m - 15, int(at(clock) - stage.now_s) + 1)
        stage.run(from_m - 15, to_m - 15)
    assert advisor.troubles == {}


@pytest.mark.parametrize("names_it", ["on turning", "on arriving", "late", "never"])
def test_a_train_that_changes_ends_in_the_platform_leaves_at_its_time(advisor, names_it):
    stage = Stage(advisor, "07:06:00", trip_id="up-070000")
    stage.run(D, E)
    stage.stand(E, 5)
    stage.sends["trip_id"] = "down-071200" if names_it == "on arriving" else "up-070000"
    stage.stand(E, int(at("07:09:05" if names_it in ("late", "never") else "07:08:05") - stage.now_s))
    stage.sends = {"direction": "down", "trip_id": {"late": "up-070000", "never": None}.get(names_it, "down-071200")}
    given = stage.stand(E - LENGTH_M, 20, ready=False)
    stage.sends["trip_id"] = None if names_it == "never" else "down-071200"
    given += stage.stand(E - LENGTH_M, int(at("07:11:55") - stage.now_s), ready=False)
    assert given and all(each.trip_id == "down-071200" and 0 <= each.depart_s - at("07:12:00") <= 15 for each in given)
    assert max(phase.speed_mps for phase in stage.latest.phases) > 12 and advisor.troubles == {}


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.slow
def test_a_down_train_a_length_from_the_up_mark_is_at_the_platform(tmp_path, marked):
    def mark(data):
        for station in data["stations"] if marked else ():
            station["position_down_m"] = station["position_m"] - LENGTH_M

    stage = Stage(changed(tmp_path, mark), "07:02:15", "down", trip_id="down-070000")
    assert {advice.next_station for advice in stage.run(D - LENGTH_M, C - LENGTH_M)} == {"C"}
    given = stage.stand(C - LENGTH_M, 20)
    assert given and all(advice.next_station == "B" and advice.depart_s >= at("07:04:05") for advice in given)
    assert stage.latest.phases[-1].until_m == B - LENGTH_M * marked and stage.advisor.troubles == {}


def test_a_trip_id_that_the_timetable_lacks_is_counted_and_the_first_trip_taken(advisor):
    stage = Stage(advisor, "06:50:00", trip_id="ATS-4711")
    given = stage.stand(A, 590)
    assert all(advice.trip_id == "up-070000" and 0 <= advice.depart_s - at("07:00:00") <= 15 for advice in given)
    assert given and advisor.troubles == {"unknown_trip": 1}


@pytest.mark.parametrize("says_so", [None, False])
@pytest.mark.parametrize("first_seen", ["on its trip", "in the siding"])
def test_a_vehicle_without_trip_ids_that_turns_through_a_siding_waits_for_the_next_free_trip(
    advisor, says_so, first_seen
):
    stage = Stage(advisor, "07:05:50")
    if first_seen == "on its trip":
        stage.run(D, E)
        stage.stand(E, 15)
        stage.run(E, E + 200, in_service=says_so)
    stage.now_s, stage.sends, before = at("07:08:50"), {"direction": "down"}, len(stage.advice)
    stage.stand(E + 200 - LENGTH_M, 18, in_service=says_so)
    stage.run(E + 200 - LENGTH_M, E)
    stage.stand(E, 140)
    leaving = [advice for advice in stage.advice[before:] if advice.next_station == "D"]
    assert leaving and all(each.trip_id == "down-071200" and each.depart_s >= at("07:12:00") for each in leaving)
    assert not {"stalled", "jump", "untrusted"} & set(advisor.troubles)


def test_a_late_vehicle_without_trip_ids_works_the_trip_that_waits_for_it(advisor):
    stage = Stage(advisor, "07:10:40", trip_id="up-070000")
    stage.run(D, E)
    stage.stand(E, 20)
    stage.sends = {"direction": "down"}
    stage.stand(E - LENGTH_M, 2, ready=True)
    assert stage.latest.trip_id == "down-071200" and stage.latest.depart_s <= stage.now_s


@pytest.mark.parametrize("ready", [True, None])
def test_a_departure_that_has_come_due_stays(advisor, ready):
    stage = Stage(advisor, "07:01:25", trip_id="up-070000")
    stage.stand(B, 1, ready=ready)
    while stage.now_s <= stage.latest.depart_s:
        stage.report(B, ready=ready)
    due_s = stage.latest.depart_s
    assert at("07:01:55") <= due_s <= at("07:02:10")
    assert all(advice.depart_s == due_s for advice in stage.stand(B, 60, ready=ready))


def test_a_train_stopped_by_a_signal_is_stalled_and_the_forecast_and_reason_are_true(advisor):
    stage = Stage(advisor, at("07:01:55") + 1, trip_id="up-070000")
    stage.run(B, 1800.0)
    stage.stand(1800.0, 15)
    for _ in range(19):
        stage.stand(1800.0, 20)
        advice, late_s = stage.latest, stage.latest.arrive_s - at("07:03:30")
        assert "Stalled between stations" in advice.reason and "on time" not in advice.reason
        assert advice.valid_until_s > advice.arrive_s > stage.now_s + 35
        assert late_s < 1.5 or f"at least {late_s:.0f} s late" in advice.reason
    assert advisor.troubles == {"stalled": 1}


def test_the_forecast_shows_no_start_of_a_stalled_train_until_it_moves(advisor):
    stage = Stage(advisor, "12:00:00")
    stage.run(B, 1800.0)
    stage.stand(1800.0, 400)
    assert advisor.troubles == {"stalled": 1} and max(advisor.forecast(stage.now_s).sections[0].demand_kw) == 120
    for state in list(run_between(1800.0, C))[:4]:
        stage.report(*state)
    assert max(advisor.forecast(stage.now_s).sections[0].demand_kw[:20]) > 1500


@pytest.mark.parametrize(
    ("other", "harmless"),
    [({"direction": "up", "in_service": None}, {"in_service": False}), ({"direction": "up"}, {"track": 1})],
    ids=["in a pocket track", "on the other track"],
)
@pytest.mark.slow
def test_a_train_that_is_not_in_the_way_is_passed(store, other, harmless):
    def advice_beside(fields):
        stage = Stage(Advisor(load_line(FIVE_STATIONS), store=store), "07:01:35", trip_id="up-070000")
        stage.others = {"other": {"position_m": 1700, "speed_mps": 0, **fields}} if fields else {}
        stage.stand(B, 19)
        return stage.latest, stage.advisor.troubles

    (free, _), (passing, _), (_, troubles) = advice_beside(None), advice_beside(other | harmless), advice_beside(other)
    assert passing.arrive_s == pytest.approx(free.arrive_s, abs=6) and "Ease" not in passing.reason
    assert troubles["blocked"]


def test_a_train_that_comes_the_wrong_way_on_our_track_is_in_the_way(advisor):
    stage = Stage(advisor, "07:01:35", trip_id="up-070000")
    stage.others = {"other": {"direction": "down", "track": 0, "position_m": 2000, "speed_mps": 0}}
    stage.stand(B, 19)
    assert advisor.troubles["blocked"]


def test_a_train_out_of_service_gets_no_advice_and_draws_its_auxiliaries(advisor):
    stage = Stage(advisor, "12:00:00", in_service=False)
    assert stage.stand(1700.0, 30) == [] and advisor.troubles == {}
    assert set(advisor.forecast(stage.now_s).sections[0].demand_kw) == {120}


def test_a_train_that_runs_on_to_the_depot_leaves_service_quietly(advisor):
    stage = Stage(advisor, "07:05:50", trip_id="up-070000")
    stage.run(D, E)
    assert stage.stand(E, 30) + stage.run(E, E + 600) + stage.stand(E + 600, 100) == []
    stage.now_s += 100
    stage.sends = {"direction": "down", "in_service": False}
    assert stage.stand(E + 600, 5) == [] and advisor.troubles == {}


REPORT = {"train_id": "T", "seq": 1, "time_s": at("06:59:40"), "direction": "up", "position_m": 0, "speed_mps": 0}


@pytest.mark.parametrize(
    "form",
    [
        {"time_s": "2026-01-05T06:59:40+01:00"},
        {"time_s": "2026-01-05T05:59:40.000Z"},
        {"direction": "UP"},
        {"speed_mps": -0.05},
        {"trip_id": ""},
        {"mass_t": 0},
    ],
)
def test_a_report_whose_meaning_is_plain_is_read(form):
    assert PositionReport.model_validate_json(json.dumps(REPORT | form)) == PositionReport(**REPORT)


@pytest.mark.parametrize(
    "form", [{"time_s": "2026-01-05T06:59:40"}, {"speed_mps": -3.0}, {"direction": "north"}, {"position_m": None}]
)
def test_a_report_whose_meaning_is_not_plain_is_refused_with_its_field(form):
    with pytest.raises(ValidationError, match=next(iter(form))):
        PositionReport.model_validate_json(json.dumps(REPORT | form))


@pytest.mark.parametrize(
    ("day", "written", "local"),
    [
        ("2026-10-25", "01:00", "01:00"),
        ("2026-10-25", "25:00", "01:00"),
        ("2026-10-25", "28:00", "04:00"),
        ("2026-03-29", "01:00", "01:00"),
        ("2026-03-29", "03:30", "03:30"),
    ],
)
@pytest.mark.slow
def test_a_night_trip_leaves_at_its_local_time_when_the_clocks_change(tmp_path, day, written, local):
    def at_night(data):
        data["service"] |= {"periods": [], "trips": [{"id": "night", "direction": "up", "departure": written}]}

    stage = Stage(changed(tmp_path, at_night), at(f"{local}:00", day) - 20, trip_id="night")
    assert [(each.trip_id, each.depart_s) for each in stage.stand(A, 1)] == [("night", at(f"{local}:00", day))]


def test_a_position_may_be_a_section_and_an_offset(tmp_path):
    def with_sections(data):
        data["sections"] = [{"id": "U1", "from_m": 1000, "to_m": 1500}, {"id": "D1", "from_m": 2500, "to_m": 2000}]

    stage = Stage(changed(tmp_path, with_sections), "12:00:00")
    (advice,) = stage.report(None, section="U1", offset_m=100)
    assert advice.next_station == "C" and advice.depart_s == at("12:00:30")
    stage.now_s, stage.sends = at("13:00:00"), {"direction": "down"}
    (advice,) = stage.report(None, section="D1", offset_m=100)
    assert advice.next_station == "B" and advice.depart_s == at("13:00:30")
    assert stage.report(None, section="X", offset_m=0) + stage.report(None, section="D1", offset_m=600) == []
    assert stage.advisor.troubles["unknown_section"] == 2
