"""A command that the broker took is applied once and answered, whatever happens to the daemon."""

import contextlib
import json
import os
import shutil
import signal
import tempfile
import time

import pytest

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.service.broker.election import Election
from ato_advisor.service.broker.gateway import Gateway, shortened
from ato_advisor.service.broker.inbox import Received
from ato_advisor.service.persistence.orders_file import OrdersFile
from ato_advisor.service.persistence.state_files import StateFiles
from ato_advisor.service.settings import Address, Settings
from protocols import Heartbeat
from sim_harness.links.processes import free_port
from tests.support.chaos import FAULTS, run_chaos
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
    steps, files = [], StateFiles("x", Settings(Address("127.0.0.1", 1), tmp_path / "p.db"))
    file = OrdersFile(files, steps.extend, lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda fd: steps.append(os.path.samestat(os.fstat(fd), tmp_path.stat())))
    file.keep("{}", [("answer", True)])
    file.stop()
    file.run()
    files.close()
    assert steps == [False, True, "answer"]


def test_a_standby_that_was_frozen_listens_again_before_it_takes_over():
    election = Election("standby", standby=False)
    election.connection_changed(True, 0.0)
    election.hear(Heartbeat(issuer="active", epoch=1, active=True), 10.0)
    active = []
    for now_s in (10.0, 15.0, 15.8, 16.6):
        election.tick(now_s, SEVEN_S, fit=True)
        active.append(election.active)
    assert active == [False, False, False, True]


def test_orders_are_kept_by_line_and_broker_and_a_simulator_s_not_at_all(state_folder):
    def claim(line_id="red", port=1883, **settings):
        files = StateFiles(line_id, Settings(Address("127.0.0.1", port), **settings))
        stack.callback(files.close)
        return files

    with contextlib.ExitStack() as stack:
        first, second, *others = claim(), claim(), claim("blue"), claim(port=1884)
        assert len({files.orders for files in (first, second, *others)}) == 4
        for files in (first, second, *others):
            assert files.orders.parent == state_folder / "ato-advisor"
            files.orders.touch()
        assert set(first.all_orders()) == {first.orders, second.orders}
        for files in (claim(clock="messages"), claim(keep_orders=False)):
            assert (files.orders, files.all_orders()) == (None, [])


def test_orders_that_went_among_the_temporary_files_are_found_again(tmp_path, state_folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    state_folder.touch()  # so that no folder can be made there
    for _ in range(2):
        files = StateFiles("red", Settings(Address("127.0.0.1", 1883)))
        files.orders.touch()
        files.close()
        assert [path.parents[1] for path in files.all_orders() if state_folder not in path.parents] == [tmp_path]
        if state_folder.is_file():
            state_folder.unlink()
    assert state_folder in files.orders.parents


@pytest.mark.parametrize(
    "payload",
    [b'{"id": "x", "kind": "hold", "train_', json.dumps({"stops": ["A"] * 9000, "id": "x"}).encode()],
    ids=["cut off", "oversized"],
)
def test_an_answer_has_its_id_whatever_is_wrong_with_the_command(line, plan_for, payload):
    message = shortened(Received("ato/v1/small/ats/command", payload), is_command=True)
    result = Gateway(AdvisoryCore(line, plan_for("eco"))).on_command(message, SEVEN_S).outputs[-1]
    assert (result.id, result.accepted) == ("x", False)


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["default", "shipped"])
def test_whatever_is_accepted_among_faults_binds_the_advice(tmp_path, mosquitto, settings):
    """Each kind of fault comes once, but for those that take longest, which have tests of their own."""
    faults = [fault for fault in FAULTS if fault not in ("edit", "clone", "kill both")][settings == "default" :: 2]
    run_chaos(tmp_path, 80, faults, seed=1, shipped=settings == "shipped", options=["--no-optimiser", "--mode", "eco"])
