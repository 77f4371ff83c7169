"""What is shipped in deploy/, as far as it can be run without Docker."""

import shutil
import subprocess
from types import SimpleNamespace

import paho.mqtt.client as paho
import pytest
import yaml

from tests.support.shipped import DEPLOY, make_credentials, shipped_broker, with_certificate
from tests.support.wire import RESTRICTION, Peer, eventually


@pytest.fixture(scope="module")
def credentials(tmp_path_factory):
    folder = tmp_path_factory.mktemp("credentials")
    make_credentials(folder, "simulator")
    return folder


@pytest.fixture
def user(tmp_path, credentials):
    (tmp_path / "ours").symlink_to(credentials)
    return lambda name: with_certificate(SimpleNamespace(folder=tmp_path), name)


def listener(broker, setup, topic=None):
    """In a lasting session, as the daemon is."""
    client, got, done = paho.Client(paho.CallbackAPIVersion.VERSION2, "daemon", clean_session=False), [], []
    client.on_message = lambda _c, _d, message: got.append(message.topic)
    client.on_subscribe = lambda *_: done.append(True)
    setup(client)
    client.connect(broker.wayside.host, broker.wayside.port)
    if topic:
        client.subscribe(topic, 1)
        eventually(lambda: client.loop(0.05) or done)
    return client, got


def test_the_broker_keeps_a_waiting_command_and_the_orders_through_a_kill(tmp_path, user):
    with shipped_broker(tmp_path) as broker:
        client, _ = listener(broker, user("advisor"), "ato/v1/small/ats/command")
        client.disconnect()
        with Peer(broker.wayside, setup=user("advisor")) as daemon, Peer(broker.wayside, setup=user("ats")) as ats:
            daemon.send("ats/orders", {"holds": []}, qos=1, retain=True).wait_for_publish(30)
            ats.send("ats/command", RESTRICTION, qos=1).wait_for_publish(30)
            saved = tmp_path / "mosquitto.db"
            eventually(lambda: saved.exists() and b"speed_kmh" in saved.read_bytes(), 10)
            broker.process.kill()
    with shipped_broker(tmp_path) as broker, Peer(broker.wayside, setup=user("ats")) as ats:
        client, got = listener(broker, user("advisor"))
        eventually(lambda: client.loop(0.05) or got, 10)
        client.disconnect()
        assert got == ["ato/v1/small/ats/command"] and ats.expect("ats/orders") == {"holds": []}


@pytest.mark.parametrize(("acl", "heard"), [("acl", ["simulator"]), ("demo.acl", ["T1", "simulator"])])
def test_the_simulator_may_report_for_a_train_on_the_demo_s_broker_alone(tmp_path, user, acl, heard):
    with shipped_broker(tmp_path, acl=acl) as broker, Peer(broker.wayside, setup=user("simulator")) as simulator:
        client, got = listener(broker, user("advisor"), "ato/v1/small/train/+/position")
        for name in ("T1", "simulator"):
            simulator.report(name, 0.0)
        eventually(lambda: client.loop(0.05) or any("simulator" in topic for topic in got), 10)
        client.disconnect()
    assert [topic.split("/")[-2] for topic in got] == heard


def test_nothing_of_the_simulator_is_there_outside_the_demo_profile(tmp_path):
    make_credentials(tmp_path)
    assert {path.name for path in tmp_path.glob("[!.]*/")} == {"advisor", "ats", "broker"}
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        if service.get("profiles") == ["demo"]:
            assert list(service["networks"]) == ["demo"]
        else:
            assert not any(word in str(service) for word in ("simulator", "demo", "messages"))


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus's promtool")
def test_the_alert_rules_fire_when_they_should_and_not_otherwise():
    done = subprocess.run(["promtool", "test", "rules", DEPLOY / "prometheus/alerts_test.yml"], capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
