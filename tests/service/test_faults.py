"""Each fault with a real Mosquitto and the real process."""

import contextlib
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ato_advisor.store.plans import PlanStore
from protocols import Advice
from sim_harness.links.brokers import local_broker
from sim_harness.links.processes import free_port
from tests.support.commands import advisor
from tests.support.disk import fill_disk_of
from tests.support.lines import write_line
from tests.support.relay import Relay
from tests.support.trains import NOON_S, SEVEN_S
from tests.support.wire import RESTRICTION, Peer, advised, daemon, eventually, get, is_restricted, log_lines, metric


@pytest.mark.slow
def test_a_broker_that_is_absent_restarted_and_frozen(tmp_path, mosquitto, line_file, store):
    port, http, log = free_port(), free_port(), tmp_path / "log"
    with daemon(line_file, f"mqtt://127.0.0.1:{port}", log, "--store", store, "--http", http, "--no-optimiser"):
        eventually(lambda: log_lines(log, "ready"), 300)
        assert get(http, "/healthz")[0] == 200 and get(http, "/readyz")[0] == 503
        with local_broker("mosquitto", port) as broker, Peer(broker.address) as peer:
            advised(peer)
            assert get(http, "/readyz")[0] == 200
        with local_broker("mosquitto", port) as broker, Peer(broker.address) as peer:
            advised(peer)
            broker.process.send_signal(signal.SIGSTOP)
            eventually(lambda: get(http, "/readyz")[0] == 503)
            broker.process.send_signal(signal.SIGCONT)
            advised(peer, "U")
            with Peer(broker.address) as late:
                late.expect_state("online", 20)


@pytest.mark.slow
def test_a_link_that_goes_silent_is_replaced(tmp_path, mosquitto, line_file, store):
    with (
        Relay(mosquitto.address) as link,
        Peer(mosquitto.address) as peer,
        daemon(line_file, link.address.url, tmp_path / "log", "--store", store),
    ):
        peer.expect_state("online")
        link.silence()
        advised(peer)
        time.sleep(1)
        with Peer(mosquitto.address) as late:  # the old connection's will must not be the last word
            late.expect_state("online", 20)
    assert len(log_lines(tmp_path / "log", "connected")) == 2


@pytest.mark.slow
def test_orders_survive_kills_around_a_plan_swap_and_a_damaged_store(tmp_path, mosquitto, line_file, store):
    with (
        Peer(mosquitto.address) as peer,
        daemon(line_file, mosquitto.url, tmp_path / "log", "--store", store) as process,
    ):
        advised(peer, timeout_s=300)
        assert peer.command(**RESTRICTION)["accepted"] and peer.command(id="h", kind="hold", train_id="T")["accepted"]
        process.kill()
    for attempt in range(3):  # each on a new broker, so that only the disk can have kept the orders
        if attempt == 2:
            with contextlib.closing(sqlite3.connect(store)) as connection:  # a kill's journal would undo the cut
                connection.execute("SELECT count(*) FROM plans")
            store.write_bytes(store.read_bytes()[:30_000])
        with (
            local_broker("mosquitto") as broker,
            Peer(broker.address) as peer,
            daemon(line_file, broker.url, tmp_path / "log", "--store", store) as process,
        ):
            advice = advised(peer, timeout_s=120)
            assert is_restricted(advice) and "Held by the ATS" in advice.reason
            if attempt == 0:  # in the middle of the optimiser's write
                optimiser = eventually(lambda: log_lines(tmp_path / "log", "optimiser_started"))[-1]["pid"]
                deadline = time.monotonic() + 20
                while (
                    not store.with_name("plans.db-journal").exists()
                    and time.monotonic() < deadline
                    and advice.plan_version == 1
                ):
                    time.sleep(0.001)
                os.kill(optimiser, signal.SIGKILL)
            process.kill()
    assert (
        len(log_lines(tmp_path / "log", "store_damaged")) == 1
        and store.with_name("plans.db.damaged-1").stat().st_size == 30_000
    )


@pytest.mark.slow
def test_a_store_from_a_newer_version_is_refused_untouched(mosquitto, line_file, store):
    with contextlib.closing(sqlite3.connect(store)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = store.read_bytes()
    assert "newer release" in advisor("serve", line_file, "--broker", mosquitto.url, "--store", store, status=2).stderr
    assert store.read_bytes() == before


@pytest.mark.slow
def test_a_full_disk_degrades_the_status_and_advice_goes_on(tmp_path, mosquitto, line, line_file, store):
    log, options = tmp_path / "log", ("--store", store, "--record", tmp_path / "r", "--clock", "messages")
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, log, *options) as process:
        peer.expect_state("online")
        for pid in (process.pid, eventually(lambda: log_lines(log, "optimiser_started"))[0]["pid"]):
            fill_disk_of(pid)
        peer.sync(SEVEN_S)  # with an hour of trips to plan again
        peer.send("ats/command", RESTRICTION, qos=1)
        peer.orders_reach(lambda orders: orders["restrictions"])
        peer.report("T", 0.0, time_s=SEVEN_S)
        advice = Advice(**peer.expect("train/T/advice"))
        assert is_restricted(advice) and advice.valid_until_s > SEVEN_S
        status = peer.status_reaches(lambda status: len(status["reasons"]) == 3 and status["plan_version"] == 2)
        peer.report("U", 3700.0, time_s=SEVEN_S, direction="down")
        assert status["state"] == "degraded" and peer.expect("train/U/advice")["plan_version"] == 2
        assert "ats/result" not in dict(peer.seen)
    with PlanStore(store) as opened:
        assert [row.version for row in opened.listing()] == [1] and opened.load(line, 1).mode == "coordinated"


WRITER = """
import os, sys, time
from pathlib import Path
from ato_advisor.loading.line import load_line
from ato_advisor.store.plans import PlanStore
line = load_line(sys.argv[1])
with PlanStore(Path(sys.argv[2])) as store:
    key, plan = store.listing()[0].key, store.load(line, 1)
while sys.stdin.readline():
    if (pid := os.fork()) == 0:
        with PlanStore(Path(sys.argv[2])) as store:
            print(os.getpid(), flush=True)
            while True:
                store.save(line, key, plan, "again")
    os.waitpid(pid, 0)
    print("dead", flush=True)
"""


@pytest.mark.slow
def test_the_store_opens_whole_after_each_of_100_kills_during_writes(line, line_file, store, plan_for):
    dice, cut_short = random.Random(1), 0
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, line_file, store], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as writer:
        for _ in range(100):
            print(file=writer.stdin, flush=True)
            pid = int(writer.stdout.readline())
            time.sleep(dice.uniform(0.005, 0.04))
            os.kill(pid, signal.SIGKILL)
            assert writer.stdout.readline() == "dead\n"
            cut_short += store.with_name("plans.db-journal").exists()
            with PlanStore(store) as opened:
                plan = opened.load(line, opened.listing()[-1].version, plan_for("eco").library)
                assert plan.day.trips == line.trips and opened.entries(plan.library[0, 1].key)
    assert cut_short > 0 and plan.version > 1


@pytest.mark.slow
def test_bad_reports_are_counted_and_dropped_and_move_nothing(tmp_path, mosquitto, line_file, store):
    http, log = free_port(), tmp_path / "log"
    with Peer(mosquitto.address) as peer:
        body = {
            "train_id": "old",
            "seq": 1,
            "time_s": NOON_S - 9999,
            "direction": "up",
            "position_m": 0,
            "speed_mps": 0,
        }
        peer.send("train/old/position", body, qos=1, retain=True).wait_for_publish()
        with daemon(line_file, mosquitto.url, log, "--store", store, "--clock", "messages", "--http", http):
            peer.expect_state("online")
            peer.report("good", 0.0, seq=50, time_s=NOON_S)
            peer.expect("train/good/advice")
            good = body | {"train_id": "bad", "time_s": NOON_S}
            faults = [
                ("malformed", "bad", b"{not json"),
                ("malformed", "bad", good | {"position_m": float("nan")}),
                ("oversized", "bad", good | {"pad": "x" * 100_000}),
                ("off_line", "bad", good | {"position_m": 99_000}),
                ("milliseconds", "bad", good | {"time_s": NOON_S * 1000}),
                ("wrong_clock", "bad", good | {"time_s": NOON_S + 3600}),
                ("wrong_clock", "bad", good | {"time_s": NOON_S - 86400}),
                ("wrong_topic", "other", good),
                ("duplicate", "good", good | {"train_id": "good", "seq": 50}),
                ("out_of_order", "good", good | {"train_id": "good", "seq": 49, "time_s": NOON_S - 1}),
                ("jump", "good", good | {"train_id": "good", "seq": 51, "time_s": NOON_S + 1, "position_m": 3000}),
            ]
            for code, name, payload in faults:
                before = metric(http, f'ato_troubles_total{{code="{code}"}}')
                peer.send(f"train/{name}/position", payload)
                eventually(
                    lambda code=code, before=before: metric(http, f'ato_troubles_total{{code="{code}"}}') == before + 1,
                    10,
                )
            peer.report("good", 0.0, seq=0, time_s=NOON_S + 3)  # it has restarted its numbers
            advice = peer.expect("train/good/advice")
            assert (advice["based_on_seq"], advice["issued_s"]) == (0, NOON_S + 3) and metric(
                http, 'ato_troubles_total{code="retained"}'
            ) == 1
            assert {topic for topic, _ in peer.seen if topic.startswith("train")} == {"train/good/advice"}

            peer.sync(NOON_S + 100)  # and then falls silent
            eventually(
                lambda: metric(http, 'ato_troubles_total{code="stale"}') == 1 and metric(http, "ato_trains") == 0
            )
    assert len(log_lines(log, "malformed")) == 1


@pytest.mark.slow
def test_a_flood_is_shed_in_bounded_memory_and_a_quiet_train_is_still_advised(tmp_path, mosquitto, line_file, store):
    http = free_port()
    with (
        Peer(mosquitto.address) as peer,
        Peer(mosquitto.address) as noisy,
        daemon(line_file, mosquitto.url, tmp_path / "log", "--store", store, "--http", http),
    ):
        advised(peer, "first", 300)
        before = metric(http, "process_resident_memory_bytes")
        for seq in range(30_000):
            noisy.report(f"n{seq % 3}", 2200.0, seq=seq, direction="down", pad="x" * 2000)
        advised(peer)
        assert (
            metric(http, 'ato_troubles_total{code="shed"}') > 0
            and metric(http, "process_resident_memory_bytes") < before + 40e6
        )


@pytest.mark.slow
@pytest.mark.parametrize("day", [(2026, 3, 29), (2026, 10, 25)])
def test_midnight_and_a_change_of_the_clocks_pass_cleanly(tmp_path, mosquitto, day):
    periods = [{"from": "07:00", "to": "07:01", "headway_s": 600}, {"from": "23:59", "to": "24:00", "headway_s": 600}]
    path, midnight = write_line(tmp_path, service__periods=periods), datetime(*day, tzinfo=ZoneInfo("Europe/Berlin"))
    with (
        Peer(mosquitto.address) as peer,
        daemon(path, mosquitto.url, tmp_path / "log", "--clock", "messages", "--mode", "eco", "--no-optimiser"),
    ):
        peer.expect_state("online")
        departures = []
        for name, time_s, position_m in (
            ("late", midnight.timestamp() - 70, 0),
            ("late", midnight.timestamp() + 25, 1200),
            ("early", midnight.replace(hour=7).timestamp() - 10, 0),
        ):
            peer.sync(time_s)
            peer.expect("power/forecast", lambda forecast, time_s=time_s: forecast["issued_s"] == time_s)
            peer.report(name, position_m, time_s=time_s)
            advice = peer.expect(f"train/{name}/advice")
            departures.append(
                (advice["trip_id"], f"{datetime.fromtimestamp(advice['depart_s'], midnight.tzinfo):%H:%M}")
            )
    assert departures == [("up-235900", "23:59"), ("up-235900", "00:00"), ("up-070000", "07:00")]


@pytest.mark.slow
@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGSTOP])
def test_the_standby_takes_over_with_the_orders_in_force(tmp_path, mosquitto, line_file, store, death):
    http = free_port()
    with (
        Peer(mosquitto.address) as peer,
        daemon(line_file, mosquitto.url, tmp_path / "a", "--store", store, "--no-optimiser") as active,
    ):
        first = advised(peer, timeout_s=300)
        peer.command(**RESTRICTION)
        with daemon(line_file, mosquitto.url, tmp_path / "b", "--standby", "--http", http, "--no-optimiser"):
            eventually(lambda: get(http, "/readyz")[0] == 200, 300)
            advised(peer, "U")
            assert {body["issuer"] for topic, body in peer.seen if topic.startswith("train") or topic == "status"} == {
                first.issuer
            }
            active.send_signal(death)
            second = advised(peer, wanted=lambda advice: advice["issuer"] != first.issuer)
            assert second.epoch > first.epoch and second.seq > first.seq and is_restricted(second)
            active.send_signal(signal.SIGCONT)
            peer.seen.clear()
            for name in "VWXYZ":
                advised(peer, name)
                peer.poll("", 0.5)
            assert {body["issuer"] for topic, body in peer.seen if topic.startswith("train")} == {second.issuer}


@pytest.mark.slow
def test_shadow_mode_computes_and_records_but_sends_no_advice(tmp_path, mosquitto, line_file, store, monkeypatch):
    (tmp_path / "settings.yaml").write_text(f"shadow: true\nmode: eco\nrecord: {tmp_path / 'r'}\nclock: messages\n")
    monkeypatch.setenv("ATO_MODE", "optimised")
    monkeypatch.setenv("ATO_CLOCK", "wall")
    options = "--config", tmp_path / "settings.yaml", "--mode", "coordinated", "--store", store
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "log", *options):
        status = peer.expect_state("online")
        assert (status["mode"], status["clock"]) == ("coordinated", "wall") and "shadow" in status["reasons"][0]
        peer.report("T", 0.0)
        assert eventually(lambda: log_lines(tmp_path / "log", "advice"))[0]["sent"] is False
        assert peer.poll("train/T/advice", 1) is None
    assert "train/T/advice" in next((tmp_path / "r").iterdir()).read_text()
