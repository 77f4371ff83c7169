"""Starts an MQTT broker on loopback: Mosquitto if it is installed, or else the embedded one."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ato_advisor.runtime.errors import RunError
from ato_advisor.service.settings import Address
from sim_harness.links.processes import LOOPBACK, child, free_port, last_words

BrokerKind = Literal["auto", "mosquitto", "embedded"]

_START_S = 20.0
# iotcore's broker cannot be stopped from within, so it gets a process of its own. By default it listens everywhere.
_EMBEDDED = (
    "import sys; from iotcore import IotCoreBroker; "
    "IotCoreBroker(listen=sys.argv[1], port=int(sys.argv[2]), max_payload_size=4_000_000).run_forever()"
)


@dataclass(frozen=True)
class Broker:
    kind: str
    address: Address
    process: "subprocess.Popen[bytes]"

    @property
    def url(self) -> str:
        return self.address.url


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def wait_for_port(process: "subprocess.Popen[bytes]", port: int, log: Path) -> None:
    deadline_s = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline_s:
        with contextlib.suppress(OSError), socket.create_connection((LOOPBACK, port), 0.2):
            return
        time.sleep(0.02)
    raise RunError(f"the broker did not start: {last_words(log)}")


@contextlib.contextmanager
def local_broker(kind: BrokerKind = "auto", port: int | None = None) -> Iterator[Broker]:
    mosquitto, port = None if kind == "embedded" else find_mosquitto(), port or free_port()
    if kind == "mosquitto" and not mosquitto:
        raise RunError("Mosquitto is not installed")
    with tempfile.TemporaryDirectory(prefix="ato-broker-") as folder:
        config, log = Path(folder, "mosquitto.conf"), Path(folder, "log")
        lines = [f"listener {port} {LOOPBACK}", "allow_anonymous true", "set_tcp_nodelay true", "persistence false"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # a change of user would keep it from ending when we do
            lines.append(f"user {getpass.getuser()}")
        config.write_text("\n".join(lines) + "\n")
        command = [mosquitto, "-c", config] if mosquitto else [sys.executable, "-c", _EMBEDDED, LOOPBACK, port]
        with child(command, log) as process:
            wait_for_port(process, port, log)
            yield Broker("Mosquitto" if mosquitto else "the embedded broker", Address(LOOPBACK, port), process)
