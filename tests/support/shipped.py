"""The shipped Mosquitto configuration, with only its paths and its listeners' addresses changed."""

import contextlib
import getpass
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from ato_advisor.service.settings import Address
from sim_harness.links.brokers import find_mosquitto, wait_for_port
from sim_harness.links.processes import child, free_port

DEPLOY = Path(__file__).parents[2] / "deploy"


def make_credentials(*arguments):
    subprocess.run([DEPLOY / "make-credentials.sh", *arguments], check=True, capture_output=True)


@contextlib.contextmanager
def shipped_broker(folder, wayside_port=None, acl="acl"):
    """The credentials are in `folder`/ours."""
    if not find_mosquitto():
        pytest.skip("needs Mosquitto")
    ports = {"8883": free_port(), "8884": free_port(), "8885": wayside_port or free_port()}
    text = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    paths = {"config/acl": DEPLOY / "mosquitto" / acl, "credentials": folder / "ours/broker", "data": folder}
    text = re.sub(rf"/mosquitto/({'|'.join(paths)})", lambda match: str(paths[match[1]]), text)
    text = re.sub(r"listener (\d+) 0.0.0.0", lambda match: f"listener {ports[match[1]]} 127.0.0.1", text)
    (folder / "conf").write_text(f"user {getpass.getuser()}\n{text}")
    with child([find_mosquitto(), "-c", folder / "conf"], folder / "log") as process:
        wait_for_port(process, ports["8885"], folder / "log")
        by_certificate, by_password, wayside = (Address("127.0.0.1", port, True) for port in ports.values())
        yield SimpleNamespace(
            folder=folder, by_certificate=by_certificate, by_password=by_password, wayside=wayside, process=process
        )


def with_certificate(secured, user, authority="ours"):
    own = secured.folder / authority / user
    return lambda client: client.tls_set(secured.folder / "ours/ca.crt", own / f"{user}.crt", own / f"{user}.key")


def daemon_credentials(folder):
    own = folder / "ours/advisor"
    return "--ca-file", own / "ca.crt", "--cert-file", own / "advisor.crt", "--key-file", own / "advisor.key"
