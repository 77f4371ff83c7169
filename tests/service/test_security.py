"""The shipped Mosquitto configuration, with only its paths and its listeners' addresses changed."""

import queue
import shutil
import ssl
import time

import paho.mqtt.client as paho
import pytest

from sim_harness.links.processes import free_port
from tests.support.commands import advisor
from tests.support.shipped import make_credentials, shipped_broker, with_certificate
from tests.support.wire import Peer, advised, daemon, eventually, log_lines, metric


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")
    for name in ("ours", "strangers"):
        make_credentials(folder / name, "T1", "T2")
    with shipped_broker(folder) as broker:
        yield broker


def with_password(secured, user, password):
    def setup(client):
        client.tls_set(secured.folder / "ours/ca.crt")
        client.username_pw_set(user, password)

    return setup


def admitted(address, setup, client_id=""):
    answers, client = queue.Queue(), paho.Client(paho.CallbackAPIVersion.VERSION2, client_id)
    client.on_connect = lambda _c, _d, _f, reason, _p: answers.put(not reason.is_failure)
    setup(client)
    try:
        client.connect(address.host, address.port)
        deadline = time.monotonic() + 10
        while answers.empty() and client.loop(0.2) == 0 and time.monotonic() < deadline:
            pass
    except (ssl.SSLError, ConnectionError):
        return False
    client.disconnect()
    return not answers.empty() and answers.get()


def test_only_our_certificates_and_passwords_get_in(secured):
    password = (secured.folder / "ours/T1/password").read_text().strip()
    assert admitted(secured.by_certificate, with_certificate(secured, "T1"))
    assert admitted(secured.by_password, with_password(secured, "T1", password))
    assert not admitted(secured.by_certificate, with_certificate(secured, "T1", "strangers"))
    assert not admitted(secured.by_certificate, with_password(secured, "T1", password))
    assert not admitted(secured.by_password, with_password(secured, "T2", password))
    assert not admitted(secured.by_password, with_password(secured, None, None))
    assert not admitted(secured.by_password, lambda client: client.username_pw_set("T1", password))  # without TLS


@pytest.mark.slow
def test_each_party_can_do_its_own_part_and_no_other(tmp_path, secured, line_file, store):
    own, address = secured.folder / "ours/advisor", secured.by_certificate
    options = "--ca-file", own / "ca.crt", "--cert-file", own / "advisor.crt", "--key-file", own / "advisor.key"
    one, two, ats = (Peer(address, setup=with_certificate(secured, user)) for user in ("T1", "T2", "ats"))
    with one, two, ats, daemon(line_file, address.url, tmp_path / "log", "--store", store, *options):
        ats.expect_state("online")
        one.report("T2", 2200.0)
        one.send("ats/command", {"id": "sneak", "kind": "substation_out", "substation": "S1"})
        one.send("train/T2/advice", {"forged": True})
        one.send("status", {"state": "offline"})
        one.report("T1", 0.0)
        one.expect("train/T1/advice")
        two.report("T2", 1200.0)
        assert two.expect("train/T2/advice")["next_station"] == "C"
        assert ats.command(id="real", kind="substation_out", substation="S3")["accepted"]
        for peer in (one, two):
            peer.poll("", 0.5)
    assert [{topic for topic, _ in peer.seen} for peer in (one, two)] == [{"train/T1/advice"}, {"train/T2/advice"}]
    assert [body["id"] for topic, body in ats.seen if topic == "ats/result"] == ["real"]
    assert not any(body.get("forged") or body.get("state") == "offline" for _, body in ats.seen[-6:])


@pytest.mark.parametrize(("authority", "event"), [("ours", "connected"), ("strangers", "broker_lost")])
@pytest.mark.slow
def test_the_daemon_verifies_the_broker_and_logs_no_password(tmp_path, secured, line_file, store, authority, event):
    secret, log = secured.folder / "ours/advisor/password", tmp_path / "log"
    options = "--ca-file", secured.folder / authority / "ca.crt", "--username", "advisor", "--password-file", secret
    with daemon(line_file, secured.by_password.url, log, "--store", store, "--log-level", "debug", *options):
        (line, *_) = eventually(lambda: log_lines(log, event))
    assert event == "connected" or ("CERTIFICATE_VERIFY_FAILED" in line["cause"] and not log_lines(log, "connected"))
    assert secret.read_text().strip() not in log.read_text()


def test_a_password_in_the_address_is_refused_without_being_repeated(line_file):
    assert "hunter2" not in advisor("serve", line_file, "--broker", "mqtt://me:hunter2@127.0.0.1:1", status=2).stderr


@pytest.mark.parametrize("listener", ["by_certificate", "by_password", "wayside"])
def test_a_train_cannot_throw_another_off_by_its_client_id(secured, listener):
    password = (secured.folder / "ours/T1/password").read_text().strip()
    intruder = with_password(secured, "T1", password) if listener == "by_password" else with_certificate(secured, "T1")
    victim = paho.Client(paho.CallbackAPIVersion.VERSION2, "T2")
    with_certificate(secured, "T2")(victim)
    victim.connect(secured.by_certificate.host, secured.by_certificate.port)
    eventually(lambda: victim.loop(0.1) or victim.is_connected())
    assert admitted(getattr(secured, listener), intruder, "T2") == (listener != "wayside")
    assert [victim.loop(0.1) for _ in range(3)] == [0, 0, 0] and victim.is_connected()
    victim.disconnect()


@pytest.mark.slow
def test_a_new_authority_issues_every_certificate_anew(tmp_path):
    make_credentials(tmp_path / "ours", "T1")
    (tmp_path / "ours/ca.key").unlink()
    make_credentials(tmp_path / "ours")
    with shipped_broker(tmp_path) as broker:
        assert all(admitted(broker.by_certificate, with_certificate(broker, user)) for user in ("T1", "advisor"))


@pytest.mark.slow
def test_a_user_that_is_removed_gets_in_by_neither_old_nor_renewed_certificate_nor_password(tmp_path):
    make_credentials(tmp_path / "ours", "T1", "T2")
    shutil.copytree(tmp_path / "ours/T1", tmp_path / "old/T1")
    make_credentials("--renew", tmp_path / "ours", "T1")
    shutil.copytree(tmp_path / "ours/T1", tmp_path / "renewed/T1")
    assert (tmp_path / "old/T1/T1.crt").read_text() != (tmp_path / "renewed/T1/T1.crt").read_text()
    make_credentials("--remove", tmp_path / "ours", "T1")
    make_credentials(tmp_path / "ours")
    with shipped_broker(tmp_path) as broker:
        assert admitted(broker.by_certificate, with_certificate(broker, "T2"))
        assert admitted(broker.wayside, with_certificate(broker, "ats"))
        assert not any(admitted(broker.by_certificate, with_certificate(broker, "T1", s)) for s in ("old", "renewed"))
        assert not admitted(
            broker.by_password, with_password(broker, "T1", (tmp_path / "old/T1/password").read_text().strip())
        )


@pytest.mark.slow
def test_the_daemon_takes_up_a_renewed_certificate_and_shows_its_time_left(tmp_path, line_file, store, monkeypatch):
    monkeypatch.setenv("DAYS", "10")
    make_credentials(tmp_path / "ours")
    own, http, log = tmp_path / "ours/advisor", free_port(), tmp_path / "daemon"
    options = "--ca-file", own / "ca.crt", "--cert-file", own / "advisor.crt", "--key-file", own / "advisor.key"

    def days_left():
        return round(metric(http, 'ato_certificate_seconds_left{of="client"}') / 86400)

    with (
        shipped_broker(tmp_path) as broker,
        Peer(broker.by_certificate, setup=with_certificate(broker, "ats")) as ats,
        daemon(line_file, broker.by_certificate.url, log, "--store", store, "--http", http, "--no-optimiser", *options),
    ):
        ats.expect_state("online")
        assert days_left() == 10
        monkeypatch.delenv("DAYS")
        make_credentials(tmp_path / "ours")  # which renews what is about to expire
        eventually(lambda: days_left() == 825, 20)
        assert advised(ats) and not any(body.get("state") == "offline" for _, body in ats.seen)
