"""Holds, alarms and fallbacks, through Mosquitto and the real daemon."""

import json

import pytest

from ato_advisor.advisory.faults import Trouble, troubled
from ato_advisor.service.monitoring.alarms import Alarms
from sim_harness.links.processes import free_port
from tests.support.trains import SEVEN_S
from tests.support.wire import Peer, daemon, metric


class Lockstep:
    """One report a second of the simulator's clock, each dealt with before the next."""

    def __init__(self, peer, port):
        self.peer, self.port, self.now_s = peer, port, SEVEN_S + 80

    def report(self, position_m, speed_mps=0.0, seconds=1, **more):
        for _ in range(seconds):
            self.now_s += 1
            self.peer.report("T", position_m, speed_mps, int(self.now_s), self.now_s, trip_id="up-070000", **more)
            self.peer.sync(self.now_s, 1)

    def advice(self):
        self.peer.sync(self.now_s)
        return [body for topic, body in self.peer.seen if topic == "train/T/advice"]


@pytest.fixture
def train(tmp_path, mosquitto, line_file, store):
    port = free_port()
    arguments = "--store", store, "--clock", "messages", "--no-optimiser", "--http", port
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "log", *arguments):
        peer.expect_state("online")
        yield Lockstep(peer, port)


def assert_always_held(advice, until_s):
    ends_s = [each["issued_s"] for each in advice[1:]] + [until_s]
    assert len(advice) > 5
    assert all(each["held"] and each["depart_s"] > end_s + 30 for each, end_s in zip(advice, ends_s, strict=True))


@pytest.mark.slow
def test_a_held_train_stays_held_after_a_blip_of_speed(train):
    train.report(1200.0, seconds=3)
    before = len(train.advice())
    assert train.peer.command(id="h", kind="hold", train_id="T")["accepted"]
    train.report(1200.0, seconds=10)
    train.report(1200.0, 0.14)
    train.report(1200.0, seconds=300)
    assert_always_held(train.advice()[before:], train.now_s)
    train.peer.command(id="r", kind="release", train_id="T")
    assert (train.advice()[-1]["held"], train.advice()[-1]["depart_s"]) == (False, train.now_s)


@pytest.mark.slow
def test_a_held_train_that_stops_past_the_mark_is_held_there(train):
    for speed_mps in range(10, 0, -1):
        train.report(1205 - speed_mps**2 / 2, speed_mps)
        if speed_mps == 8:
            assert train.peer.command(id="h", kind="hold", train_id="T")["accepted"]
    train.report(1205.0, seconds=200, ready=False)
    assert_always_held([each for each in train.advice() if each["next_station"] != "B"], train.now_s)


@pytest.mark.slow
def test_status_and_metrics_tell_of_an_untrusted_train_until_it_mends_and_of_rejected_reports(train):
    train.report(1200.0, seconds=2)
    train.report(1200.0, 9.0, seconds=10)
    status = train.peer.status_reaches(lambda status: status["state"] == "degraded")
    assert [(alarm["code"], alarm["train_id"]) for alarm in status["alarms"]] == [("untrusted", "T")]
    assert metric(train.port, 'ato_faults_present{code="untrusted"}') == 1
    train.report(1200.0, seconds=30)
    train.peer.status_reaches(lambda status: status["state"] == "online" and not status["alarms"])
    train.peer.report("U", 0.0, time_s=train.now_s, direction="north")
    (alarm,) = train.peer.status_reaches(lambda status: status["alarms"])["alarms"]
    assert (alarm["code"], alarm["train_id"]) == ("malformed", "U") and "direction: should be 'up' or 'down'" in alarm[
        "cause"
    ]
    assert metric(train.port, 'ato_trains_by_state{state="at_platform"}') == 1


def test_a_flood_of_one_fault_hides_no_other_and_alarms_end():
    alarms = Alarms()
    alarms.note(troubled(Trouble.WRONG_CLOCK, "\ud800" * 999), 0.0)
    for number in range(5000):
        alarms.note(troubled(Trouble.DUPLICATE, str(number)), 1.0)
    shown = alarms.present([], 2.0)
    assert len(shown) == 50 and shown[-1].code == "wrong_clock" and json.loads(shown[-1].model_dump_json())
    assert alarms.present([], 62.0) == []
