"""The daemon, reached through a broker in lockstep, so that a run may go faster than real time."""

import contextlib
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import ValidationError

from ato_advisor.runtime.errors import RunError
from ato_advisor.service.broker.inbox import Received
from ato_advisor.service.broker.mqtt import acknowledge_at_once
from ato_advisor.service.configuration import configure
from ato_advisor.service.settings import Address
from protocols import Advice, PositionReport, Status, Sync, Synced, Topics
from protocols.messages import PlainReport
from sim_harness.links.processes import child, last_words

_STATUS_S = 3.0  # a daemon that is there has shown its status by then
_START_S = 900.0
_ANSWER_S = 2.0
_SILENT_S = 60.0


def payload_of(report: PlainReport) -> str:
    return PositionReport(**report._asdict()).model_dump_json(exclude_none=True)


class MqttLink:
    def __init__(self, broker: Address, line_id: str) -> None:
        self.broker = broker
        self.status: Status | None = None
        self._topics = Topics(line_id)
        self._advice: list[Advice] = []
        self._synced: Synced | None = None
        self._step = 0
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _client, _data, message: self._receive(message)
        credentials = configure({}).credentials  # from ATO_CA_FILE and so on
        self._client.username_pw_set(credentials.username, credentials.password())
        if context := credentials.tls_context(broker):
            self._client.tls_set_context(context)
        try:
            self._client.connect(broker.host, broker.port, keepalive=600)
        except OSError as error:
            raise RunError(f"cannot reach the broker at {broker}: {error}") from None
        connection = self._client.socket()
        assert isinstance(connection, socket.socket)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Advice is taken at QoS 0: in lockstep nothing is lost, and some brokers delay what follows an acknowledgement.
        self._client.subscribe([(self._topics.all_advice, 0), (self._topics.synced, 0), (self._topics.status, 0)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()

    def _receive(self, message: MQTTMessage) -> None:
        with contextlib.suppress(ValidationError):
            if message.topic == self._topics.status:
                self.status = Status.model_validate_json(message.payload)
            elif message.topic == self._topics.synced:
                self._synced = Synced.model_validate_json(message.payload)
            else:
                self._advice.append(Advice.model_validate_json(message.payload))

    def wait(self, done: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = time.monotonic() + timeout_s
        while not done():
            if time.monotonic() > deadline_s:
                return False
            acknowledge_at_once(self._client.socket())
            if self._client.loop(0.1):
                raise RunError(f"the broker at {self.broker} closed the connection")
        return True

    @property
    def online(self) -> bool:
        return self.status is not None and self.status.state in ("online", "degraded")

    def ask(self, report: PositionReport, timeout_s: float) -> bool:
        """Publishes one report without lockstep, and says whether any advice follows."""
        self._client.publish(self._topics.position(report.train_id), report.model_dump_json())
        return self.wait(lambda: bool(self._advice), timeout_s)

    def exchange(self, now_s: float, reports: list[PlainReport]) -> list[Advice]:
        messages = [Received(self._topics.position(r.train_id), payload_of(r).encode()) for r in reports]
        return self.exchange_raw(now_s, messages)

    def exchange_raw(self, now_s: float, messages: Sequence[Received]) -> list[Advice]:
        """Publishes reports and commands, and returns the advice once the daemon has dealt with them."""
        for message in messages:
            self._client.publish(message.topic, message.payload)
        self._step += 1
        self._synced = None
        request = Sync(
            id=self._step, time_s=now_s, reports=sum(m.topic != self._topics.command for m in messages)
        ).model_dump_json()
        for _ in range(int(_SILENT_S / _ANSWER_S)):
            self._client.publish(self._topics.sync, request)
            if self.wait(lambda: self._synced is not None and self._synced.id == self._step, _ANSWER_S):
                break
        else:
            raise RunError(f"the daemon has not answered for {_SILENT_S:.0f} s")
        self.wait(lambda: self._synced is None or len(self._advice) >= self._synced.advice, _ANSWER_S)
        advice, self._advice = self._advice, []
        return advice


@contextlib.contextmanager
def own_daemon(link: MqttLink, arguments: Sequence[object], log: Path | None = None) -> Iterator[int]:
    """Starts `ato-advisor serve` as a process of its own, waits until it is online, and gives its process id."""
    with tempfile.TemporaryDirectory(prefix="ato-daemon-") as folder:
        log = log or Path(folder, "log")
        command = [sys.executable, "-m", "ato_advisor", "serve", "--broker", link.broker.url, *arguments]
        command.append("--no-keep-orders")  # a run must not meet the orders of the last
        with child(command, log) as process:
            if not link.wait(lambda: link.online or process.poll() is not None, _START_S) or not link.online:
                raise RunError(f"the daemon did not come online: {last_words(log)}")
            yield process.pid


def finds_daemon(link: MqttLink, mode: str) -> bool:
    """Says whether a daemon already serves the line. Raises if that daemon cannot serve this run."""
    link.wait(lambda: link.status is not None and link.status.state != "offline", _STATUS_S)
    link.wait(lambda: link.status is None or link.status.state != "starting", _START_S)
    if link.status is None or not link.online:
        return False
    if (link.status.mode, link.status.clock) != (mode, "messages"):
        raise RunError(
            f"the daemon on this broker runs with --mode {link.status.mode} --clock {link.status.clock}; "
            f"this run needs --mode {mode} --clock messages"
        )
    return True
