"""The real daemon over several days, with a line file that changes under it."""

import copy

import pytest

from sim_harness.links.processes import free_port
from sim_harness.replay.messages import replay_to_core
from tests.advisory.test_days import at
from tests.support.lines import DAYS, changed_line, write_line
from tests.support.wire import Peer, daemon, eventually, get, log_lines


@pytest.mark.slow
@pytest.mark.exhaustive
def test_from_friday_to_monday_over_a_clock_change_with_a_new_timetable_on_saturday(tmp_path, mosquitto):
    changes, table, log, http = copy.deepcopy(DAYS), tmp_path / "sunday.csv", tmp_path / "log", free_port()
    changes["service__days"][1]["trips"] = table.name
    table.write_text("trip_id,direction,departure\nlate,up,09:00\n")
    path, options = (
        write_line(tmp_path, **changes),
        ("--store", tmp_path / "p.db", "--record", tmp_path / "r", "--http", http),
    )
    with Peer(mosquitto.address) as peer, daemon(path, mosquitto.url, log, "--clock", "messages", *options):
        peer.expect_state("online")

        def set_clock(now_s):
            peer.sync(now_s)
            peer.expect("power/forecast", lambda forecast: forecast["issued_s"] == now_s)

        def advice_at(now_s, name, **more):
            set_clock(now_s)
            peer.report(name, 0.0, time_s=now_s, **more)
            return peer.expect(f"train/{name}/advice")

        def is_planned(day):
            return any(line["day"] == day for line in log_lines(log, "plan_swapped"))

        friday = advice_at(at(27, 6, 58), "F")
        eventually(lambda: is_planned("saturday"), 300)  # while it is still Friday
        saturday = advice_at(at(28, 7), "S")
        assert (friday["trip_id"], saturday["trip_id"]) == ("up-070000", "up-070500")
        assert saturday["plan_version"] > friday["plan_version"]
        assert peer.command(id="h", kind="hold", train_id="S")["accepted"]

        table.write_text("trip_id,direction,departure\nlate,up,9h30\n")
        alarm = peer.expect_state("degraded")["alarms"][0]
        assert alarm["code"] == "line_refused" and "sunday.csv: row 2" in alarm["cause"]
        peer.report("D", 3700.0, time_s=at(28, 7) + 1, direction="down")
        assert peer.expect("train/D/advice")["trip_id"] == "down-070500"
        edition = get(http, "/view/state")[1].partition('"edition":')[2][:12]
        table.write_text("trip_id,direction,departure\nlater,up,09:30\n")
        changes["service__days"][0]["periods"][0] |= {"from": "07:08", "to": "07:09"}
        write_line(tmp_path, **changes)
        eventually(lambda: log_lines(log, "line_taken_up"), 300)
        peer.status_reaches(lambda status: status["state"] == "online")
        assert get(http, "/view/state")[1].partition('"edition":')[2][:12] != edition
        peer.report("S", 0.0, seq=2, time_s=at(28, 7) + 2)
        held = peer.expect("train/S/advice", lambda advice: advice["based_on_seq"] == 2)
        assert held["held"] and held["trip_id"] == "up-070800" and held["seq"] > saturday["seq"]

        sunday, monday = advice_at(at(29, 9, 28), "U"), advice_at(at(30, 6, 58), "M")
        assert (sunday["trip_id"], monday["trip_id"]) == ("later", "up-070000")
        assert 0 <= sunday["depart_s"] - at(29, 9, 30) <= 15 and 0 <= monday["depart_s"] - at(30, 7) <= 15
        assert not {"offline", "starting"} & set([body["state"] for topic, body in peer.seen if topic == "status"][-3:])
    found = replay_to_core(max((tmp_path / "r").iterdir()), changed_line(tmp_path, **changes))
    assert found.replayed == found.recorded >= 3
