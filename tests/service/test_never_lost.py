"""An accepted order outlasts a step of the clock, a full disk, a restart and a changed line, on the real daemon."""

import contextlib
import json
from types import SimpleNamespace

import pytest

from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.store.plans import KEPT_OUTDATED_PLANS, PlanStore, obtain_day_plans
from sim_harness.links.brokers import local_broker
from sim_harness.links.mqtt import MqttLink, own_daemon
from sim_harness.replay.messages import replay_to_core
from tests.support.chaos import Node, Site
from tests.support.clock import SteppedClock
from tests.support.disk import fill_disk_of, free_disk_of
from tests.support.lines import FEW, SMALL, changed_line, write_line
from tests.support.ordering import LEVEL, Witness
from tests.support.trains import NOON_S
from tests.support.wire import RESTRICTION, Peer, daemon, eventually, log_lines

QUICK = "--no-optimiser", "--mode", "eco"


@pytest.fixture
def alone(tmp_path, mosquitto):
    """One daemon, not yet started, with no store."""
    path = write_line(tmp_path, service__periods=FEW, **LEVEL)
    node = Node(tmp_path / "node", path, SimpleNamespace(address=mosquitto.address))
    with Peer(mosquitto.address) as peer:
        yield node, Witness(peer, SteppedClock(tmp_path / "clock"))
        node.kill()


@pytest.mark.slow
def test_the_regulation_and_a_trip_cut_short_outlast_a_restart_and_are_listed(alone):
    node, ats = alone
    node.start(*QUICK)
    ats.until(ats.is_advised, 300)
    assert ats.status["regulation"] == "timetable" and not ats.listed["regulation"]
    ats.order(id="cut", kind="retime_trip", trip_id="up-070000", last_station="C", new_trip_id="short")
    ats.order(id="r", kind="regulate", by="headway", headway_s=200)
    issuer = ats.status["issuer"]
    node.kill()
    node.start(*QUICK)
    ats.until(lambda: ats.status["issuer"] != issuer and ats.status["state"] == "online" and ats.is_advised(), 300)
    ats.until(lambda: ats.status["regulation"] == "headway" and ats.listed["regulation"]["headway_s"] == 200)
    (trip,) = ats.listed["trips"]
    assert (trip["new_trip_id"], trip["stops"][-1]["station"]) == ("short", "C") and "order_unfit" not in ats.alarms()


@pytest.mark.slow
def test_steps_of_the_clock_raise_an_alarm_and_lose_nothing(tmp_path, alone):
    node, ats = alone
    node.start(*QUICK, "--record", tmp_path / "r")
    ats.until(ats.is_advised, 300)
    ats.order(id="add", kind="add_trip", trip_id="x", direction="up", departure_s=ats.clock() + 4 * 3600)
    ats.order(id="skip", kind="skip_stop", train_id="T2", station="C")

    def step(by_s, *clocks):
        before = dict(ats.current)
        for clock in clocks:
            clock.step(by_s)
        ats.until(lambda: all(ats.current[name].seq > before[name].seq for name in before))

    step(-120, ats.clock, node.clock)
    ats.order(id="hold", kind="hold", train_id="T1", until_s=ats.clock() + 600)
    ats.order(**RESTRICTION | {"from_m": 2500, "to_m": 2700, "until_s": ats.clock() + 600})
    assert ats.current["T1"].held and not ats.breaches()
    ats.until(lambda: "clock_step" in ats.alarms() and ats.lists_all())

    node.clock.step(3600)  # the daemon's alone
    ats.order(id="meanwhile", kind="restrict", from_m=3000, to_m=3100, speed_kmh=30, until_s=ats.clock() + 600)
    ats.until(lambda: "clock_disputed" in ats.alarms())
    ats.order(id="brief", kind="restrict", from_m=100, to_m=200, speed_kmh=30, until_s=ats.clock() + 2)
    ats.until(ats.lists_all)
    del ats.orders["restrictions", "brief"]
    ats.until(ats.lists_all)  # by the trains' time, it has ended and the others have not
    assert ats.status["state"] == "degraded"
    node.clock.step(-3600)
    ats.until(lambda: ats.status["state"] == "online")

    for by_s in (3600, -3600):
        step(by_s, ats.clock, node.clock)
        assert ats.current["T1"].held and ats.current["T1"].depart_s > ats.clock() + 500
    assert ats.lists_all() and not ats.breaches() and ats.is_advised()
    node.process.terminate()
    assert node.process.wait(30) == 0
    stored, found = (
        json.loads(node.file("orders.json").read_text()),
        replay_to_core(tmp_path / "r", load_line(node.line_file)),
    )
    assert all(stored[table] for table in ("trips", "skips", "holds")) and found.same == found.recorded > 6


@pytest.mark.slow
def test_without_a_store_orders_outlast_a_full_disk_and_a_restart_of_daemon_and_broker(alone, mosquitto):
    node, ats = alone
    node.start(*QUICK)
    ats.until(ats.is_advised, 300)
    fill_disk_of(node.process.pid)
    hold = {"id": "hold", "kind": "hold", "train_id": "T2"}
    for command in (*[RESTRICTION] * 30, hold):  # more than the broker lets go unacknowledged
        ats.send(command)
    ats.until(lambda: ats.current["T2"].held and ats.status["state"] == "degraded")
    ats.wait(0.3)
    assert not ats.answers
    free_disk_of(node.process.pid)
    ats.until(lambda: len(ats.answers) == 2 and ats.status["state"] == "online")
    assert len(ats.orders) == 2
    node.kill()
    mosquitto.process.kill()
    mosquitto.process.wait()

    for clock in (ats.clock, node.clock):  # so that it is not the clock that keeps `epoch` and `seq` rising
        clock.step(-120)
    with local_broker("mosquitto", mosquitto.address.port):
        ats.listed, issuer = None, ats.status["issuer"]
        node.start(*QUICK)
        ats.until(lambda: ats.is_advised() and ats.status["issuer"] != issuer and ats.lists_all(), 300)
        assert ats.current["T2"].held and "25 km/h" in ats.current["T1"].reason and not ats.breaches()
        fill_disk_of(node.process.pid)
        ats.send({"id": "late", "kind": "substation_out", "substation": "S2"})
        ats.until(lambda: ats.listed["substations"])
        node.freeze(True)  # so that it is stopped before it would try again
        free_disk_of(node.process.pid)
        node.process.terminate()
        node.freeze(False)
        assert node.process.wait(30) == 0
    assert json.loads(node.file("orders.json").read_text())["in_service"] == {"S2": False}


@pytest.mark.slow
def test_a_renamed_substation_and_a_damaged_store_each_raise_their_own_alarm(tmp_path, alone):
    (node, ats), store = alone, tmp_path / "plans.db"
    node.start(*QUICK, "--store", store)
    ats.until(ats.is_advised, 300)
    ats.order(id="out", kind="substation_out", substation="S2")
    rows = [row | {"id": row["id"].replace("S2", "Cedar")} for row in SMALL["supply"]["substations"]]
    line = changed_line(tmp_path, service__periods=FEW, supply__substations=rows, **LEVEL)
    ats.until(lambda: "order_unfit" in ats.alarms() and not ats.listed["substations"], 300)
    assert ats.status["state"] == "degraded"
    ats.order(id="anew", kind="substation_out", substation="Cedar")
    ats.order(id="in", kind="substation_in", substation="S2")
    ats.until(lambda: ats.status["state"] == "online" and "order_unfit" not in ats.alarms() and ats.lists_all())

    store.write_bytes(store.read_bytes()[:30_000])
    ats.until(lambda: "store_damaged" in ats.alarms())
    node.process.terminate()
    assert node.process.wait(30) == 0 and not log_lines(node.log, "store_fault")
    with PlanStore(store) as rebuilt:
        assert rebuilt.in_force(line, "eco", PeakSettings()).version == ats.status["plan_version"] == 2


@pytest.mark.slow
def test_of_a_daemon_and_a_clone_of_its_disk_one_leads(tmp_path, mosquitto):
    with contextlib.ExitStack() as stack:
        site = Site(stack, tmp_path, shipped=False, options=QUICK)
        site.ats.until(site.is_settled, 300)
        site.ats.order(**RESTRICTION)
        eventually(lambda: all("tsr" in path.read_text() for path in [node.file("orders.json") for node in site.nodes]))
        with site.fault("clone"):
            site.ats.until(lambda: site.is_settled() and site.ats.is_advised() and site.lists_all(), 300)
        assert len({node.file("session-0").read_text().split()[0] for node in site.nodes}) == 2
        assert 0 < sum(len(log_lines(node.log, "broker_lost")) for node in site.nodes) < 8


@pytest.mark.slow
def test_a_silent_train_stays_in_the_status_through_a_restart_until_it_reports_or_has_gone(
    tmp_path, mosquitto, line_file, store
):
    start = line_file, mosquitto.url, tmp_path / "log", "--store", store, "--no-optimiser", "--clock", "messages"

    def silent_are(*names):
        peer.status_reaches(lambda s: s["state"] == "online" and {a["train_id"] for a in s["alarms"]} == set(names))

    with Peer(mosquitto.address) as peer:
        with daemon(*start):
            peer.expect_state("online")
            peer.report("T", 300.0, time_s=NOON_S)
            peer.report("U", 3700.0, time_s=NOON_S, direction="down")
            peer.sync(NOON_S + 100, reports=2)
            silent_are("T", "U")
        peer.expect_state("offline")
        with daemon(*start):
            silent_are("T", "U")
            peer.report("U", 3700.0, time_s=NOON_S + 200, direction="down")
            silent_are("T")
            assert peer.command(id="gone", kind="train_gone", train_id="T")["accepted"]
            silent_are()


@pytest.mark.slow
def test_a_simulator_s_own_daemon_meets_no_order_of_the_last(tmp_path, mosquitto, line_file, store):
    stored = Orders(changed_s=NOON_S, restrictions={"tsr": RESTRICTION}).to_json()
    store.with_name("plans.db.small.orders.json").write_text(stored)
    with Peer(mosquitto.address) as peer, MqttLink(mosquitto.address, "small") as link:
        peer.send("daemon/orders", stored.encode(), qos=1, retain=True).wait_for_publish(30)
        with own_daemon(link, [line_file, "--store", store, "--no-optimiser", "--clock", "messages"]):
            assert not peer.command(id="lift", kind="lift", restriction_id="tsr")["accepted"]
    assert store.with_name("plans.db.small.orders.json").read_text() == stored


@pytest.mark.slow
def test_the_store_stays_bounded_however_often_the_line_file_is_edited(tmp_path, store):
    for edit in range(KEPT_OUTDATED_PLANS + 3):
        line = changed_line(tmp_path, service__periods=[FEW[0] | {"headway_s": 30 + edit}])
        obtain_day_plans(line, [""], "eco", PeakSettings(), store)
    with PlanStore(store) as opened:
        assert [row.version for row in opened.listing()] == list(range(4, KEPT_OUTDATED_PLANS + 5))
