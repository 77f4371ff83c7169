"""A command that the broker took is applied once and answered, whatever happens to the daemon."""

import os
import shutil
import signal
import time

import pytest

from ato_advisor.service.persistence.orders_file import OrdersFile
from sim_harness.links.processes import free_port
from tests.support.chaos import run_chaos
from tests.support.trains import SEVEN_S
from tests.support.wire import RESTRICTION, Peer, advised, daemon, eventually, get, is_restricted, log_lines

LIFT = {"id": "lift", "kind": "lift", "restriction_id": "tsr"}


def answers(peer, *ids):
    found = {}
    while len(found) < len(ids):
        result = peer.expect("ats/result", lambda result: result["id"] in ids, 120)
        found.setdefault(result["id"], result)
    return [found[name] for name in ids]


@pytest.mark.slow
def test_commands_wait_through_a_restart_but_reports_do_not(tmp_path, mosquitto, line_file, store):
    start = line_file, mosquitto.url, tmp_path / "log", "--store", store, "--no-optimiser"
    with Peer(mosquitto.address) as peer:
        with daemon(*start) as process:
            peer.expect_state("online")
            process.kill()
        peer.expect_state("offline")
        report = {"train_id": "old", "seq": 1, "time_s": time.time() + 4, "direction": "up", "speed_mps": 0}
        peer.send("train/old/position", report | {"position_m": 0}, qos=1)
        peer.send("ats/command", RESTRICTION, qos=1)
        peer.send("ats/command", RESTRICTION | {"id": "over", "until_s": time.time() + 0.5}, qos=1)
        peer.send("ats/command", RESTRICTION | {"id": "aged", "issued_s": time.time() - 601}, qos=1)
        for n in range(30):  # more than the broker has in flight
            peer.send(
                "ats/command", {"id": f"s{n}", "kind": f"substation_{['out', 'in'][n % 2]}", "substation": "S1"}, qos=1
            )
        with daemon(*start) as process:
            taken, over, aged, last = answers(peer, "tsr", "over", "aged", "s29")
            assert taken["accepted"] and last["accepted"] and is_restricted(advised(peer))
            assert all(not each["accepted"] and "stale" in each["reason"] for each in (over, aged))
            assert peer.command(**LIFT)["accepted"]
            process.kill()
        with daemon(*start):
            peer.expect_state("online")
            assert peer.command(**LIFT)["accepted"] and peer.command(**RESTRICTION)["accepted"]
            assert not is_restricted(advised(peer, "U"))
    assert "train/old/advice" not in {topic for topic, _ in peer.seen}


@pytest.mark.slow
def test_a_command_sent_while_starting_or_just_before_a_takeover_is_answered(tmp_path, mosquitto, line_file, store):
    http, second = free_port(), shutil.copy(store, tmp_path / "second.db")
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "a", "--store", store) as active:
        eventually(lambda: log_lines(tmp_path / "a", "connected"))
        peer.send("ats/command", RESTRICTION, qos=1)
        assert answers(peer, "tsr")[0]["accepted"]
        with daemon(line_file, mosquitto.url, tmp_path / "b", "--store", second, "--standby", "--http", http):
            eventually(lambda: get(http, "/readyz")[0] == 200, 300)
            active.send_signal(signal.SIGSTOP)
            peer.send("ats/command", LIFT, qos=1)
            assert answers(peer, "lift")[0]["accepted"] and not is_restricted(advised(peer))
            active.kill()


@pytest.mark.slow
def test_skips_and_cancellations_survive_a_restart(tmp_path, mosquitto, line_file, store):
    start = line_file, mosquitto.url, tmp_path / "log", "--store", store, "--no-optimiser", "--clock", "messages"
    with Peer(mosquitto.address) as peer:
        with daemon(*start) as process:
            peer.expect_state("online")
            peer.report("T", 300.0, 17.0, time_s=SEVEN_S + 25)
            peer.expect("train/T/advice")
            assert peer.command(id="skip", kind="skip_stop", train_id="T", station="B")["accepted"]
            assert peer.command(id="cancel", kind="cancel_trip", trip_id="down-070000")["accepted"]
            process.kill()
        peer.expect_state("offline")
        with daemon(*start):
            peer.expect_state("online")
            peer.report("T", 400.0, 17.0, time_s=SEVEN_S + 31)
            assert peer.expect("train/T/advice")["next_station"] == "C"
            peer.report("D", 3300.0, 17.0, time_s=SEVEN_S + 31, direction="down", trip_id="down-070000")
            assert peer.expect("train/D/advice")["trip_id"] is None


def test_the_orders_file_and_its_folder_are_synced_before_the_answer(tmp_path, monkeypatch):
    steps, file = [], OrdersFile(tmp_path / "p.db", "x", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda fd: steps.append(os.path.samestat(os.fstat(fd), tmp_path.stat())))
    file.keep("{}", lambda: steps.append("answer"))
    file.stop()
    file.run()
    assert steps == [False, True, "answer"]


@pytest.mark.slow
def test_random_commands_among_faults_give_the_orders_of_a_run_without_any(tmp_path, mosquitto, line, line_file, store):
    run_chaos(tmp_path, line, line_file, store, commands=200, faults=8, seed=1)
