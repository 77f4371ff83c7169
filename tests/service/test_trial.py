import csv
from datetime import date, datetime

import pytest

from ato_advisor.formats.trial_files import read_arms, read_trial, write_schedule
from ato_advisor.service.settings import parse_broker
from sim_harness.links.mqtt import MqttLink
from sim_harness.links.processes import free_port
from sim_harness.replay.messages import replay_to_core
from sim_harness.runs.runner import Scenario, drive
from tests.support.lines import write_line
from tests.support.wire import Peer, daemon, eventually, metric

ARMS = {date(2026, 1, 5): False, date(2026, 1, 6): True}


@pytest.mark.slow
def test_the_daemon_follows_the_schedule_logs_it_and_estimates_the_saving(tmp_path, mosquitto, line, line_file, store):
    write_schedule(tmp_path / "s.csv", ARMS, 1)
    port, log, advice = free_port(), tmp_path / "arms.csv", {day: [] for day in ARMS}
    options = "--store", store, "--clock", "messages", "--http", port, "--record", tmp_path / "r", "--no-optimiser"
    with (
        Peer(mosquitto.address) as peer,
        daemon(line_file, mosquitto.url, tmp_path / "log", *options, "--trial", tmp_path / "s.csv", "--trial-log", log),
    ):
        peer.expect_state("online")
        assert metric(port, "ato_advising") == 1  # no day is known yet
        with MqttLink(parse_broker(mosquitto.url), "small") as link:
            for day, on in ARMS.items():

                def exchange(now_s, reports, day=day):
                    advice[day] += (sent := link.exchange(now_s, reports))
                    if now_s % 60 == 0 or sent:  # from the day's first step, however fast the clock runs
                        assert metric(port, "ato_advising") == ARMS[day]
                    return sent

                drive(Scenario(line, to_s=(7.25 if on else 7.05) * 3600, on=day).railway(None), exchange)
                # The saving is measured just before each forecast, and the second of these is sure to be a new one.
                peer.poll("", 0)
                for _ in range(2):
                    peer.expect("power/forecast")
                assert metric(port, "ato_advising") == on
                assert on or metric(port, "ato_estimated_saving_kwh") == 0
        eventually(lambda: 0.02 < metric(port, "ato_estimated_saving_ratio") < 0.3)
    off, on = advice.values()
    assert off == [] and len(on) >= 30
    assert read_arms(log) == ARMS
    assert all(int(row["trains"]) > 0 for row in csv.DictReader(log.read_text().splitlines()))
    replayed = replay_to_core(tmp_path / "r", line)
    assert replayed.same == replayed.recorded == len(on)


@pytest.mark.slow
def test_the_arms_change_at_the_schedule_s_hour_on_a_line_without_trips(tmp_path, mosquitto):
    write_schedule(tmp_path / "s.csv", ARMS, 1, "Asia/Shanghai", 4.5 * 3600)  # the line is in Berlin
    port, log = free_port(), tmp_path / "arms.csv"
    log.write_text("date,arm,time,trains,format\n2026-01-05,off,2026-01-05T07:00:00+01:00,1,ato-trial/1\n")
    options = "--clock", "messages", "--http", port, "--no-optimiser", "--trial", tmp_path / "s.csv", "--trial-log", log
    line_file, changes_s = (
        write_line(tmp_path, service=None),
        datetime.fromisoformat("2026-01-06T04:30+08:00").timestamp(),
    )
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "log", *options):
        peer.expect_state("online")
        peer.report("T", 0.0, time_s=changes_s - 20)
        eventually(lambda: metric(port, "ato_advising") == 0)
        for after_s in range(-19, 3):
            peer.report("T", 0.0, time_s=changes_s + after_s)
        assert peer.expect("train/T/advice")["issued_s"] >= changes_s
        eventually(lambda: "2026-01-06,on" in log.read_text())
    assert read_trial(log)[:3] == (ARMS, "Asia/Shanghai", 4.5 * 3600)
