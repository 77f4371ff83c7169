"""The real daemon, on each kind of broker."""

import asyncio
import os
import signal
import threading
import time

import pytest

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.service.daemon import Daemon
from ato_advisor.service.settings import Settings
from protocols import Advice
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.audit import audit
from tests.support.commands import advisor, advisor_json, sim, sim_json
from tests.support.trains import SEVEN_S, top_speed_between
from tests.support.wire import Peer, daemon, eventually, log_lines


@pytest.mark.slow
def test_a_bare_client_gets_advice_standing_or_mid_run(tmp_path, broker, line_file):
    log = tmp_path / "log"
    with Peer(broker.address) as peer, daemon(line_file, broker.url, log, "--store", tmp_path / "new.db") as process:
        peer.expect_state("starting")
        assert peer.expect_state("online")["plan_version"] == 1
        peer.report("standing", 1200.0, seq=7)
        standing = peer.expect("train/standing/advice")
        peer.report("moving", 3000.0, 12.0, direction="down")
        moving = peer.expect("train/moving/advice")
        assert (standing["based_on_seq"], standing["next_station"], standing["phases"][-1]["until_m"]) == (7, "C", 2200)
        assert (moving["depart_s"], moving["next_station"], moving["phases"][-1]["speed_mps"]) == (None, "C", 0)
        forecast = peer.expect("power/forecast", lambda f: any(f["sections"][0]["demand_kw"]))
        assert max(forecast["substations"][1]["demand_kw"]) > 0
        with Peer(broker.address) as late:
            assert late.expect("status")["state"] == "online" and late.poll("train/standing/advice", 0.3) is None
        process.send_signal(signal.SIGTERM)
        peer.expect_state("offline", 10)
        assert process.wait(10) == 0
    assert [line["train_id"] for line in log_lines(log, "advice")] == ["standing", "moving"]


@pytest.mark.slow
def test_the_will_says_offline_after_a_kill(tmp_path, broker, line_file, store):
    with Peer(broker.address) as peer, daemon(line_file, broker.url, tmp_path / "log", "--store", store) as process:
        peer.expect_state("online")
        process.kill()
        assert peer.expect_state("offline", 15)["state"] == "offline"


@pytest.mark.slow
def test_a_run_over_mqtt_uses_the_same_energy_as_in_process(tmp_path, broker, line, line_file, store, plan_for):
    window = "--to", "07:06", "--no-baselines", "--store", store
    summary = sim_json("run", line_file, "--mode", "coordinated", *window, "--broker", broker.url, "--out", tmp_path)
    direct = run_in_process(Scenario(line, to_s=7.1 * 3600), plan_for("coordinated")).summary()
    assert audit(line, tmp_path)["link"] == "mqtt"
    assert summary["substation_kwh"] == pytest.approx(direct["substation_kwh"], rel=0.01)


@pytest.mark.slow
def test_a_run_uses_a_daemon_that_is_there_if_it_fits(tmp_path, mosquitto, line_file, store):
    log = tmp_path / "log"
    run = ("run", line_file, "--to", "07:01", "--broker", mosquitto.url, "--out", tmp_path, "--no-baselines")
    with (
        Peer(mosquitto.address) as peer,
        daemon(line_file, mosquitto.url, log, "--store", store, "--clock", "messages"),
    ):
        peer.expect_state("online")
        assert "needs --mode eco" in sim(*run, "--mode", "eco", status=1).stderr
        energies = [sim_json(*run, "--mode", "coordinated")["substation_kwh"] for _ in range(2)]
    assert len(log_lines(log, "advice")) >= 12 and energies[1] == pytest.approx(energies[0], rel=0.01)


@pytest.mark.slow
def test_a_restriction_and_an_outage_mid_run(tmp_path, mosquitto, line_file, store):
    log = tmp_path / "log"
    with (
        Peer(mosquitto.address) as peer,
        daemon(line_file, mosquitto.url, log, "--store", store, "--clock", "messages"),
    ):
        peer.expect_state("online")
        # The optimiser is frozen while it has work to do, and advice goes on.
        optimiser = eventually(lambda: log_lines(log, "optimiser_started"))[0]["pid"]
        os.kill(optimiser, signal.SIGSTOP)
        peer.report("T", 300.0, 17.0, time_s=SEVEN_S + 25)
        free = Advice(**peer.expect("train/T/advice"))
        assert peer.command(id="tsr", kind="restrict", from_m=700, to_m=900, speed_kmh=25)["accepted"]
        while len(given := [body for topic, body in peer.seen if topic == "train/T/advice"]) < 2:
            peer.expect("train/T/advice")  # the advice and the answer may come in either order
        slowed = Advice(**given[1])
        assert top_speed_between(slowed, (300, 17), 700, 1000) < 7 < top_speed_between(free, (300, 17), 700, 1000)
        assert peer.command(id="out", kind="substation_out", substation="S2")["accepted"]
        forecast = peer.expect("power/forecast", lambda f: not any(f["substations"][1]["demand_kw"]))
        assert any(forecast["substations"][0]["demand_kw"])
        peer.report("U", 3700.0, time_s=SEVEN_S + 26, direction="down")
        meanwhile = peer.expect("train/U/advice")
        assert (meanwhile["next_station"], meanwhile["plan_version"]) == ("C", 1)
        os.kill(optimiser, signal.SIGCONT)
        version = peer.status_reaches(lambda status: status["plan_version"] > 1)["plan_version"]
        peer.report("V", 0.0, time_s=SEVEN_S + 27)
        advice = Advice(**peer.expect("train/V/advice"))
        assert advice.plan_version >= version and top_speed_between(advice, (0, 0), 700, 1000) < 7
        assert "conditions changed" in advisor_json("plans", "--store", store)[1]["note"]
        assert "the kind dance is unknown" in peer.command(id="bad", kind="dance")["reason"]


@pytest.mark.slow
def test_a_restored_plan_is_swapped_in_and_a_dead_optimiser_is_replaced(tmp_path, mosquitto, line_file, store):
    log = tmp_path / "log"
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, log, "--store", store):
        peer.expect_state("online")
        advisor("restore", line_file, "--store", store, "--version", 1)
        peer.status_reaches(lambda status: status["plan_version"] == 2)
        optimiser = log_lines(log, "optimiser_started")[0]["pid"]
        assert os.getpriority(os.PRIO_PROCESS, optimiser) == 19
        os.kill(optimiser, signal.SIGKILL)
        assert "optimiser is not running" in peer.expect_state("degraded", 30)["reasons"][0]
        peer.report("T", 0.0)
        assert peer.expect("train/T/advice")["plan_version"] == 2
        peer.expect_state("online", 90)


async def test_the_event_loop_runs_while_the_advisor_is_stuck(broker, line, store, monkeypatch):
    entered, release = threading.Event(), threading.Event()
    on_report = AdvisoryCore.on_report

    def stuck(self, report, now_s):
        if report.train_id == "T":
            entered.set()
            assert release.wait(60)
        return on_report(self, report, now_s)

    monkeypatch.setattr(AdvisoryCore, "on_report", stuck)
    served = Daemon(line, Settings(broker.address, store, optimiser=False))
    running = asyncio.create_task(served.run())
    with Peer(broker.address) as peer:
        await asyncio.to_thread(peer.expect_state, "online")
        peer.report("T", 0.0, time_s=time.time())
        assert await asyncio.to_thread(entered.wait, 30)  # this could not return if the advisor ran on the loop
        release.set()
        await asyncio.to_thread(peer.expect, "train/T/advice")
        served.stopping.set()
        await running
        await asyncio.to_thread(peer.expect_state, "offline")
