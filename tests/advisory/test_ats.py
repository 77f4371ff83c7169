"""Under an ATS, through the public API on five-stations.yaml: targets, regulation, holds and edits of trips."""

import pytest
import yaml

from ato_advisor import Advisor, InputError, load_line
from protocols import PositionReport
from protocols.commands import COMMAND_ADAPTER
from tests.support.scenes import FIVE_STATIONS, LENGTH_M, A, B, C, D, E, Stage, at

B_TO_C_S = 95  # in the timetable, in which up-070000 leaves B at 07:01:55


@pytest.fixture
def eco(store):
    return Advisor(load_line(FIVE_STATIONS), mode="eco", store=store)


def target(station, clock, run_s, **more):
    return {"station": station, "depart_s": at(clock), "arrive_s": at(clock) + run_s, **more}


def refusal(stage, **fields):
    result, _ = stage.advisor.command(COMMAND_ADAPTER.validate_python({"id": "x"} | fields), stage.now_s)
    assert not result.accepted
    return result.reason


@pytest.mark.parametrize("takes", ["phases", "times", "levels"])
@pytest.mark.parametrize("trip_id", ["up-070000", "X17", None])
def test_a_train_four_minutes_late_runs_to_its_target_and_not_flat_out(advisor, takes, trip_id):
    window = {"latest_depart_s": at("07:06:05"), "earliest_arrive_s": at("07:07:28"), "latest_arrive_s": at("07:07:36")}
    stage = Stage(advisor, "07:05:25", trip_id=trip_id, takes=takes, target=target("B", "07:05:55", B_TO_C_S, **window))
    given = stage.stand(B, 20, ready=False) + stage.stand(B, 10, ready=True)
    assert given and all(at("07:05:55") <= each.depart_s <= at("07:06:05") for each in given)
    assert at("07:07:27.5") <= stage.latest.arrive_s <= at("07:07:36.5") and "cannot" not in stage.latest.reason
    assert advisor.target("T").latest_arrive_s == at("07:07:36") and advisor.troubles == {}


def test_a_target_holds_until_the_stop_after_and_may_come_a_leg_ahead(eco):
    stage = Stage(eco, "07:05:50", trip_id="up-070000")
    stage.stand(B, 1, target=target("B", "07:05:55", 100))
    stage.stand(B, 5)
    assert (stage.latest.depart_s, stage.latest.arrive_s) == pytest.approx((at("07:05:55"), at("07:07:35")), abs=0.3)
    stage.run(B, C, target=target("C", "07:08:30", 90))
    assert eco.target("T").arrive_s == at("07:07:35")
    stage.stand(C, 3)
    assert (stage.latest.next_station, stage.latest.depart_s) == ("D", at("07:08:30"))
    stage.now_s = at("07:08:25")
    stage.stand(C, 6)
    stage.run(C, D)
    stage.stand(D, 3)
    assert "recovering delay" in stage.latest.reason.lower()  # the timetable applies again


def test_a_new_target_replaces_the_advice_at_once(advisor):
    stage = Stage(advisor, "07:01:50", trip_id="up-070000", ready=True)
    stage.stand(B, 25)
    (advice,) = stage.stand(B, 1, target=target("B", "07:03:00", 100))
    assert 0 <= advice.depart_s - at("07:03:00") <= 15


def test_a_window_that_cannot_be_met_gets_the_nearest_advice_and_says_so(advisor):
    stage = Stage(advisor, "07:01:50", ready=True, target=target("B", "07:01:55", 50))
    (advice,) = stage.stand(B, 1)
    assert advice.depart_s == at("07:01:55") and 80 < advice.run_s < 88 and "window cannot be met" in advice.reason


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"station": "E"}, "target.station"),
        ({"depart_s": "soon"}, "target.depart_s"),
        ({"depart_s": 25_000, "arrive_s": 25_090}, "target.depart_s"),
        ({"arrive_s": at("07:00:00")}, "target.arrive_s"),
        ({"earliest_depart_s": at("07:04:00")}, "target.earliest_depart_s"),
        ({"earliest_arrive_s": at("07:04:40"), "latest_arrive_s": at("07:04:30")}, "target.latest_arrive_s"),
        ({"last_station": "Z"}, "target.last_station"),
    ],
)
def test_a_bad_target_is_ignored_with_an_alarm_that_names_the_field(eco, change, field):
    stage = Stage(eco, "07:01:30", trip_id="up-070000", target=target("B", "07:03:00", 95) | change)
    stage.stand(B, 5)
    (alarm,) = eco.status(stage.now_s).alarms
    assert (alarm.code, alarm.train_id, field in alarm.cause) == ("bad_target", "T", True)
    assert stage.latest.depart_s == at("07:01:55") and eco.troubles == {"bad_target": 1}


def test_a_renumbered_train_at_a_terminus_follows_its_target(advisor):
    stage = Stage(advisor, "07:04:50", "down", trip_id="X9", ready=True, target=target("E", "07:05:00", 110))
    (advice,) = stage.stand(E, 1)
    assert 0 <= advice.depart_s - at("07:05:00") <= 15 and advice.trip_id is None


def test_a_train_that_is_turned_short_is_not_sent_on(advisor):
    stage = Stage(advisor, "07:01:55", trip_id="up-070000", target=target("B", "07:01:55", 95, last_station="C"))
    stage.stand(B, 1)
    stage.run(B, C)
    stage.sends["target"] = None
    assert stage.stand(C, 40, ready=True) == []
    stage.sends = {"direction": "down", "trip_id": "X1", "target": target("C", "07:06:00", 100)}
    (advice,) = stage.stand(C - LENGTH_M, 1)
    assert advice.next_station == "B" and 0 <= advice.depart_s - at("07:06:00") <= 15


@pytest.mark.parametrize("trip_id", ["up-070000", None])
def test_the_timetable_can_be_shifted(advisor, trip_id):
    stage = Stage(advisor, "07:05:30", trip_id=trip_id)
    stage.command(kind="regulate", by="timetable", shift_s=240)
    (advice,) = stage.stand(B, 1)
    assert advice.trip_id == "up-070000" and 0 <= advice.depart_s - at("07:05:55") <= 15
    assert -5.5 <= advice.arrive_s - at("07:05:55") - B_TO_C_S <= 10.5


def test_by_targets_a_train_without_one_gets_no_advice_and_no_trip(advisor):
    stage = Stage(advisor, "07:01:30")
    stage.command(kind="regulate", by="targets")
    assert stage.stand(B, 10) == [] and advisor.target("T") is None
    (advice,) = stage.stand(B, 1, target=target("B", "07:01:55", 95))
    assert advice.trip_id is None and advisor.status(stage.now_s).regulation == "targets"


def test_off_withdraws_advice_and_sends_only_holds(advisor):
    stage = Stage(advisor, "07:01:30", target=target("B", "07:01:55", 95))
    stage.stand(B, 2)
    (withdrawal,) = stage.command(kind="regulate", by="off")
    assert withdrawal.valid_until_s < stage.now_s + 1 and stage.stand(B, 30) == []
    stage.command(kind="hold", train_id="T")
    stage.stays_held(B, 200)
    (released,) = stage.command(kind="release", train_id="T")
    assert not released.held and released.valid_until_s < stage.now_s + 1 and stage.stand(B, 30) == []


@pytest.mark.parametrize(("written", "by"), [("off", "off"), ("targets", "targets"), ({"by": "headway"}, "headway")])
@pytest.mark.slow
def test_the_line_file_sets_the_default(tmp_path, written, by):
    data = yaml.safe_load(FIVE_STATIONS.read_text()) | {"regulation": written}
    (tmp_path / "line.yaml").write_text(yaml.safe_dump(data))
    assert Advisor(load_line(tmp_path / "line.yaml"), mode="eco").status(at("07:00:00")).regulation == by
    (tmp_path / "line.yaml").write_text(yaml.safe_dump(data | {"regulation": {"by": by, "shift_s": 60}}))
    with pytest.raises(InputError, match="shift_s"):
        load_line(tmp_path / "line.yaml")


@pytest.mark.parametrize(("headway_s", "behind_m", "held_s"), [(200, None, 60), (None, A - 5, None), (None, None, 0)])
def test_under_headway_regulation_a_train_that_is_close_behind_another_is_held(eco, headway_s, behind_m, held_s):
    stage = Stage(eco, "12:00:00")
    stage.command(kind="regulate", by="headway", headway_s=headway_s)
    for second, (position_m, speed_mps) in enumerate([(C, 0), (C, 0), (C + 0.5, 1), (C + 2, 2)]):
        fields = {"direction": "up", "position_m": position_m, "speed_mps": speed_mps}
        eco.report(
            PositionReport(train_id="ahead", seq=second, time_s=stage.now_s + second, **fields), stage.now_s + second
        )
    stage.now_s += 15
    stage.stand(B, 1, ready=True)
    stage.others = {"behind": {"direction": "up", "position_m": behind_m, "speed_mps": 0}} if behind_m else {}
    stage.run(B, C)
    stage.stand(C, 1)
    usual_s, made = stage.now_s - 1 + 30, eco.target("T")
    if held_s is None:  # the train behind has yet to leave A, so the gap behind is the wider
        assert made.depart_s > usual_s + 6
    else:
        assert made.depart_s == pytest.approx(at("12:00:01") + 200 if held_s else usual_s, abs=6)
    assert stage.latest.depart_s == made.depart_s


def test_trains_that_are_slow_to_move_off_keep_the_headway_that_was_ordered(eco):
    stage, left_s = Stage(eco, "12:00:00"), []
    stage.command(kind="regulate", by="headway", headway_s=200)
    for _ in range(4):
        stage.run(B + 1100, C)
        stage.stand(C, 1)
        stage.stand(C, round(stage.latest.depart_s - stage.now_s) + 5)
        left_s.append(stage.now_s)
        stage.run(C, D)
        stage.command(kind="train_gone", train_id="T")
    assert left_s[-1] - left_s[-2] == pytest.approx(200, abs=1)


@pytest.mark.parametrize("timed", [False, True])
def test_a_hold_moves_the_target_until_the_ats_says_otherwise(eco, timed):
    stage = Stage(eco, "07:01:50", trip_id="up-070000", ready=True)
    stage.stand(B, 2)
    stage.command(kind="hold", train_id="T", until_s=at("07:03:55") if timed else None)
    stage.stand(B, int(at("07:03:55") - stage.now_s))
    stage.stand(B, 1) if timed else stage.command(kind="release", train_id="T")
    assert stage.latest.arrive_s == pytest.approx(at("07:03:55") + B_TO_C_S, abs=0.5)
    stage.run(B, C)
    stage.stand(C, 2)
    assert stage.latest.depart_s == at("07:06:00")  # two minutes after the timetable's
    (advice,) = stage.command(kind="regulate", by="timetable")
    assert "recovering delay" in advice.reason.lower()


def late_line(advisor, clock, names, seconds=12):
    """T stands at B, and two others at C and D, under those trip ids."""
    stage = Stage(advisor, clock, trip_id=names[0])
    places = zip(("U", "V"), (C, D), names[1:], strict=False)
    stage.others = {n: {"direction": "down", "position_m": m, "speed_mps": 0, "trip_id": t} for n, m, t in places}
    stage.stand(B, seconds)
    return stage


def test_a_line_that_has_left_the_timetable_raises_an_alarm_and_gets_no_advice_until_the_ats_speaks(advisor):
    stage = late_line(advisor, "07:09:00", ["up-070000", "down-070000", "down-070000"])
    status = advisor.status(stage.now_s)
    assert status.state == "degraded" and [alarm.code for alarm in status.alarms] == ["off_timetable"]
    assert stage.latest.valid_until_s < stage.now_s and stage.stand(B, 20) == []
    (advice,) = stage.stand(B, 1, target=target("B", "07:10:00", 95))
    assert 0 <= advice.depart_s - at("07:10:00") <= 15
    stage.command(kind="regulate", by="headway")
    assert advisor.status(stage.now_s).state == "online" and advisor.target("U") is not None


def test_renumbering_counts_only_where_trains_used_to_name_their_trips(eco, store):
    stage = late_line(eco, "07:01:30", ["X1", "X2", "X3"])
    assert "off_timetable" not in eco.troubles
    other = Advisor(load_line(FIVE_STATIONS), mode="eco", store=store)
    stage = Stage(other, "07:01:30", trip_id="up-070000")
    stage.others = {"U": {"direction": "down", "position_m": D, "speed_mps": 0, "trip_id": "down-070000"}}
    stage.stand(B, 10)
    assert "off_timetable" not in other.troubles
    stage.sends["trip_id"], stage.others["U"]["trip_id"] = "X1", "X2"
    stage.stand(B, 10)
    assert other.troubles["off_timetable"] == 1
    stage.sends["trip_id"], stage.others["U"]["trip_id"] = "up-070000", "down-070000"
    stage.stand(B, 10)
    assert other.status(stage.now_s).state == "online" and stage.latest.valid_until_s > stage.now_s + 60


def test_one_late_train_is_not_a_line_off_its_timetable(advisor):
    stage = late_line(advisor, "07:09:00", ["up-070000"], 30)
    assert advisor.troubles == {} and "recovering delay" in stage.latest.reason.lower()


def test_a_trip_is_cancelled_and_reinstated(eco):
    stage = Stage(eco, "07:01:30", trip_id="up-070000")
    stage.stand(B, 2)
    assert "not cancelled" in refusal(stage, kind="reinstate_trip", trip_id="up-070000")
    assert [each.trip_id for each in stage.command(kind="cancel_trip", trip_id="up-070000")] == [None]
    (advice,) = stage.command(kind="reinstate_trip", trip_id="up-070000")
    assert (advice.trip_id, advice.depart_s) == ("up-070000", at("07:01:55"))


def test_the_remaining_stops_are_retimed_alone_and_a_run_that_is_a_little_too_quick_is_driven_flat_out(eco):
    stage = Stage(eco, "07:01:30", trip_id="up-070000")
    stage.stand(B, 2)
    stops = [{"station": "B", "departure_s": at("07:02:30")}, {"station": "C", "arrival_s": at("07:03:50")}]
    (advice,) = stage.command(kind="retime_trip", trip_id="up-070000", stops=stops)
    assert advice.depart_s == at("07:02:30") and 80 < advice.run_s < 88
    stage.now_s = at("07:02:30")
    stage.run(B, C)
    stage.stand(C, 2)
    assert eco.target("T").depart_s == at("07:04:20")  # the later stops have moved with C
    stops[1]["arrival_s"] = at("07:03:00")
    assert "not 30 s" in refusal(stage, kind="retime_trip", trip_id="up-070000", stops=stops)


def test_a_trip_is_cut_short_sent_on_again_and_renumbered(eco):
    stage = Stage(eco, "07:01:55", trip_id="up-070000")
    stage.stand(B, 1)
    stage.command(kind="retime_trip", trip_id="up-070000", last_station="C")
    assert eco.target("T").last_station == "C"
    stage.run(B, C)
    assert stage.stand(C, 10) == []
    stage.command(kind="retime_trip", trip_id="up-070000", last_station="E", new_trip_id="X5")
    stage.sends["trip_id"] = "X5"
    stage.stand(C, 2)
    assert (stage.latest.trip_id, stage.latest.next_station, stage.latest.depart_s) == ("X5", "D", at("07:04:00"))
    assert [each.trip_id for each in stage.command(kind="cancel_trip", trip_id="X5")] == [None]
    assert "unknown_trip" not in eco.troubles
