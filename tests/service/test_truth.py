"""The status and the metrics say what the daemon is doing."""

import asyncio
import contextlib
import getpass
import json
import re
import resource
import shutil
import socket
import time
from pathlib import Path

import pytest
import yaml

from ato_advisor.advisory.faults import Trouble
from ato_advisor.service.broker.inbox import Inbox
from ato_advisor.service.broker.presence import Presence
from ato_advisor.service.settings import Address, Settings
from sim_harness.links.brokers import find_mosquitto, wait_for_port
from sim_harness.links.processes import child, free_port
from tests.support.disk import fill_disk_of
from tests.support.relay import Relay
from tests.support.wire import RESTRICTION, Peer, advised, daemon, eventually, get, log_lines, metric

ROOT = Path(__file__).parents[2]


def states(peer):
    return [body["state"] for topic, body in peer.seen if topic == "status"]


@pytest.mark.slow
def test_the_will_of_an_old_connection_is_not_the_last_word_and_faults_are_counted(
    tmp_path, mosquitto, line_file, store
):
    http = free_port()
    with contextlib.ExitStack() as stack:
        peer, link = stack.enter_context(Peer(mosquitto.address)), stack.enter_context(Relay(mosquitto.address))
        options = "--store", store, "--no-optimiser", "--http", http
        process = stack.enter_context(daemon(line_file, link.address.url, tmp_path / "log", *options))
        peer.expect_state("online")
        link.cut_near_end()
        eventually(lambda: len(log_lines(tmp_path / "log", "connected")) == 2)
        peer.poll("", 11)  # by when the broker would have given the old connection up
        assert states(peer)[-1] == "online" and advised(peer)
        assert metric(http, 'ato_troubles_total{code="broker_lost"}') == 1
        fill_disk_of(process.pid)
        peer.send("ats/command", RESTRICTION, qos=1)
        peer.status_reaches(lambda status: status["state"] == "degraded")
        assert metric(http, 'ato_troubles_total{code="orders_unsaved"}') == 1
        assert [metric(http, f'ato_state{{state="{state}"}}') for state in ("degraded", "online")] == [1, 0]
        assert metric(http, 'ato_faults_present{code="orders_unsaved"}') == 1
        exposed = set(re.findall(r"^# TYPE (\w+)", get(http, "/metrics")[1], re.MULTILINE))
    (group,) = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    asked = " ".join(rule["expr"] for rule in group["rules"])
    assert set(re.findall(r"\bato_\w+", asked)) <= exposed
    runbook = (ROOT / "docs/operations.md").read_text().partition("## Runbook")[2].partition("\n## ")[0]
    codes = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)", runbook, re.MULTILINE))))
    assert codes & {trouble.code for trouble in Trouble} <= set(re.findall(r"\w+", asked))


@pytest.mark.slow
@pytest.mark.parametrize("role", ["--standby", "--shadow"])
def test_a_daemon_that_does_not_speak_for_the_line_dies_in_silence(tmp_path, mosquitto, line_file, store, role):
    http, options = free_port(), ("--store", store, "--no-optimiser")
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "a", *options):
        peer.expect_state("online")
        with daemon(line_file, mosquitto.url, tmp_path / "b", *options, role, "--http", http) as other:
            eventually(lambda: get(http, "/readyz")[0] == 200, 300)
            other.kill()
        peer.poll("", 1)
    assert "offline" not in states(peer)


def denying(folder, how):
    """Mosquitto's settings for letting anyone use every topic but the daemons' own."""
    allowed = [f"ato/v1/+/{topic}" for topic in ("status", "train/#", "ats/#", "power/#")]
    if how == "silently":
        (folder / "acl").write_text("".join(f"topic readwrite {topic}\n" for topic in allowed))
        return f"acl_file {folder / 'acl'}"
    plugin = next(Path("/usr").glob("lib*/**/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("needs Mosquitto's dynamic security plugin")
    acls = [{"acltype": "subscribePattern", "topic": topic, "allow": True} for topic in allowed]
    settings = {
        "defaultACLAccess": {
            "publishClientSend": True,
            "publishClientReceive": True,
            "subscribe": False,
            "unsubscribe": True,
        },
        "clients": [],
        "roles": [{"rolename": "r", "acls": acls}],
        "groups": [{"groupname": "g", "roles": [{"rolename": "r"}]}],
        "anonymousGroup": "g",
    }
    (folder / "security.json").write_text(json.dumps(settings))
    return f"plugin {plugin}\nplugin_opt_config_file {folder / 'security.json'}"


@contextlib.contextmanager
def denying_broker(folder, how):
    address = Address("127.0.0.1", free_port())
    head = f"user {getpass.getuser()}\nlistener {address.port} 127.0.0.1\nallow_anonymous true\n"
    (folder / "conf").write_text(f"{head}{denying(folder, how)}\n")
    with child([find_mosquitto(), "-c", folder / "conf"], folder / "broker") as broker:
        wait_for_port(broker, address.port, folder / "broker")
        yield address


@pytest.mark.slow
@pytest.mark.parametrize("upset", ["a loop that is held up", "a new connection"])
def test_a_daemon_whose_heartbeat_is_not_passed_on_is_never_online(tmp_path, mosquitto, upset):
    shown = set()

    async def watch(presence, until, held_s=0.0):
        async with asyncio.timeout(60):
            while not until():
                shown.add(presence.status().state)
                time.sleep(held_s)  # noqa: ASYNC251 (to hold the loop up)
                await asyncio.sleep(0.01)

    async def run(link):
        counted = []
        presence = Presence(
            "small", Settings(link.address, tmp_path / "plans.db"), Inbox(), lambda: True, counted.append
        )
        presence.plan_version, connection = 1, presence.connection
        connecting, ticking = asyncio.create_task(connection.run()), asyncio.create_task(presence.run())
        await watch(presence, lambda: connection.connected)
        await watch(presence, lambda: presence.status().state == "degraded", 0.2 * (upset == "a loop that is held up"))
        if upset == "a new connection":
            await watch(presence, lambda: connection.has_will)
            link.cut_near_end()
            await watch(presence, lambda: connection.losses and connection.connected)
            await watch(presence, lambda: time.monotonic() > presence.connected_s + 2)
        ticking.cancel()
        connection.close()
        await connecting
        presence.files.close()
        return counted

    with denying_broker(tmp_path, "silently") as address, Relay(address) as link:
        counted = asyncio.run(run(link))
    assert "online" not in shown and counted.count(Trouble.PEERS_UNHEARD) == 1


@pytest.mark.slow
@pytest.mark.parametrize("how", ["silently", "by SUBACK"])
def test_daemons_that_cannot_hear_each_other_say_so_and_only_one_advises(tmp_path, mosquitto, line_file, store, how):
    ports = [free_port(), free_port()]
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(denying_broker(tmp_path, how))
        peer = stack.enter_context(Peer(address))
        for port in ports:
            options = "--store", shutil.copy(store, tmp_path / f"{port}.db"), "--no-optimiser", "--http", port
            stack.enter_context(daemon(line_file, address.url, tmp_path / "log", *options))
        eventually(lambda: all(get(port, "/readyz")[0] == 200 for port in ports), 300)
        time.sleep(2)
        assert sorted(json.loads(get(port, "/healthz")[1])["role"] for port in ports) == ["active", "standby"]
        assert advised(peer) and "online" not in states(peer)
        status = peer.status_reaches(lambda status: status["state"] == "degraded")
        assert any("daemon/" in reason for reason in status["reasons"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_idle_and_garbled_http_connections_starve_nothing(tmp_path, mosquitto, line_file, store):
    http, log = free_port(), tmp_path / "log"
    with contextlib.ExitStack() as stack:
        peer = stack.enter_context(Peer(mosquitto.address))
        process = stack.enter_context(
            daemon(line_file, mosquitto.url, log, "--store", store, "--http", http, "--no-optimiser")
        )
        peer.expect_state("online")
        resource.prlimit(process.pid, resource.RLIMIT_NOFILE, (256, 256))
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", http), 20)) for _ in range(300)]
        assert peer.command(**RESTRICTION)["accepted"] and not log_lines(log, "orders_unsaved")
        for _ in range(50):
            with socket.create_connection(("127.0.0.1", http), 20) as garbled:
                garbled.sendall(b"\x16\x03 not HTTP\r\n\r\n")
                garbled.recv(100)
        assert get(http, "/healthz")[0] == 200 and log.stat().st_size < 10_000
        stalled = stack.enter_context(socket.create_connection(("127.0.0.1", http), 20))
        stalled.sendall(b"GET /view/plotly.js HTTP/1.1\r\nHost: x\r\n\r\n")  # and never reads
        time.sleep(0.5)
        later = stack.enter_context(socket.create_connection(("127.0.0.1", http), 20))
        for each in (idle[-1], later):
            with contextlib.suppress(ConnectionResetError):
                assert each.recv(1) == b""  # within its timeout
        # The download has been ended by now, and these take over its descriptor.
        assert [get(http, "/healthz")[0] for _ in range(3)] == [200] * 3 and not log_lines(log, "asyncio")
