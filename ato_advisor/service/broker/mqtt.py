"""The one adapter to the MQTT client. It stays connected, and says whether it is."""

import asyncio
import contextlib
import math
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import aiomqtt
import structlog
from paho.mqtt.client import MQTTMessage
from pydantic import BaseModel

from ato_advisor.advisory.faults import Trouble
from ato_advisor.runtime.errors import InputError
from ato_advisor.service.broker.certificates import Certificates
from ato_advisor.service.broker.inbox import Received
from ato_advisor.service.broker.session import Session
from ato_advisor.service.monitoring.logs import Throttle
from ato_advisor.service.settings import Settings
from protocols.topics import Channel

_KEEPALIVE_S = 3
_ANSWER_S = 3.0  # a broker that takes longer is taken to be frozen
_BACKOFF_S = (0.1, 1.0)
_MOST_WAITING = 5000
_AT_ONCE = 20
_READ_AHEAD_BYTES = 65_536
_ASK_AGAIN_S = 5.0
_BACKLOG_GAP_S = 0.2

log = structlog.get_logger()


def acknowledge_at_once(connection: object) -> None:
    """A broker without TCP_NODELAY, such as the embedded one, holds its next message until we acknowledge the last."""
    if isinstance(connection, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def _read_ahead(paho: Any) -> None:
    """Takes all that has come in one call. paho makes several for each message, and each hands over the interpreter."""
    receive, read_packet, ahead, may_fill = paho._sock_recv, paho.loop_read, bytearray(), True

    def take(size: int) -> bytes:
        nonlocal may_fill
        if not ahead:
            if not may_fill:  # or a flood would keep the event loop here
                raise BlockingIOError
            may_fill = False
            ahead.extend(receive(_READ_AHEAD_BYTES))
        taken = bytes(ahead[:size])
        del ahead[:size]
        return taken

    def read_packets() -> int:
        nonlocal may_fill
        may_fill = True
        while (code := read_packet()) == 0 and ahead:
            pass
        acknowledge_at_once(paho.socket())
        return int(code)

    paho._sock_recv, paho.loop_read = take, read_packets


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool = False
    expires_s: float = math.inf  # on the monotonic clock; after it the message is not worth sending
    then: Callable[[], None] | None = None  # once the broker has it


def outgoing(topic: str, message: BaseModel, channel: Channel, keeps_s: float = math.inf) -> Outgoing:
    return Outgoing(
        topic, message.model_dump_json().encode(), channel.qos, channel.retained, time.monotonic() + keeps_s
    )


class Subscriptions(NamedTuple):
    retained: Sequence[str]  # whose last message stands until the next, and so must never be missed
    passing: Sequence[str]
    commands: str


class Listener(Protocol):
    def will(self) -> Outgoing | None: ...
    def receive(self, message: Received) -> None: ...
    def connection_changed(self) -> None: ...


class Connection:
    """Commands alone are taken at QoS 1, wait in the session, and are acknowledged only when they are settled."""

    def __init__(self, settings: Settings, session: Session, wanted: Subscriptions, to: Listener) -> None:
        self._settings, self._session, self._to = settings, session, to
        self._topics, self._retained = [*wanted.retained, *wanted.passing], wanted.retained
        self._commands = wanted.commands
        self._waiting: deque[Outgoing] = deque(maxlen=_MOST_WAITING)
        self._wake, self._closing = asyncio.Event(), asyncio.Event()
        self._renewing = self._given_up = False
        self._unsettled: set[tuple[object, bool]] = set()
        self._backlog_until_s = math.inf
        self._resumed_s: float | None = None  # when the broker resumed the session for this connection
        self._carries_on = self._clear_of_stale = False
        self.certificates = Certificates(settings)
        self.connected = self.has_will = False
        self.refused: list[str] = []
        self.losses = 0

    def publish(self, messages: Sequence[Outgoing]) -> None:
        """Nothing is kept for a later connection, since by then it would be stale."""
        if self.connected:
            self._waiting.extend(messages)
            self._wake.set()

    def renew(self) -> None:
        """Connects anew without a break that shows: the only way to change the will, or the certificate."""
        self._renewing = self.connected
        self._wake.set()

    def give_up(self) -> None:
        self._given_up = True
        self._wake.set()

    def close(self) -> None:
        """Makes `run` publish the will, disconnect and return."""
        self._closing.set()
        self._wake.set()

    def note_present(self) -> None:
        if self.connected and not self._unsettled and time.monotonic() > self._backlog_until_s:
            self._session.note_present()

    def _client(self, will: Outgoing | None) -> aiomqtt.Client:
        # A new client each time: one that is reused would resend what it had in flight.
        broker, credentials = self._settings.broker, self._settings.credentials
        self.certificates.take_up()
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=self._session.client_id,
            clean_session=False,
            will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retain) if will else None,
            username=credentials.username,
            password=credentials.password(),
            tls_context=credentials.tls_context(broker),
            keepalive=_KEEPALIVE_S,
            timeout=_ANSWER_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

        def on_connect(paho: Any, data: Any, flags: Any, *rest: Any) -> None:
            self._resumed_s = time.monotonic() if flags.session_present else None
            self._unsettled, self._backlog_until_s = set(), math.inf
            self._carries_on = self._clear_of_stale = self.connected and flags.session_present
            client._on_connect(paho, data, flags, *rest)

        client._client.on_connect = on_connect
        # Past the client's queue, which takes several turns of the loop for each message, and grows under a flood.
        client._client.on_message = lambda _paho, _data, message: self._receive(client, message)
        client._client.manual_ack_set(True)
        _read_ahead(client._client)
        return client

    async def run(self) -> None:
        wait_s, throttle = _BACKOFF_S[0], Throttle()
        while not self._closing.is_set():
            renewed, self._resumed_s = False, None
            try:
                async with self._client(will := self._to.will()) as client:
                    try:
                        await self._serve(client, will is not None)
                        renewed = not self._closing.is_set()
                    finally:
                        if not renewed:
                            await self._say_goodbye(client)
            except* (aiomqtt.MqttError, TimeoutError, OSError, InputError) as errors:
                renewed, trouble, cause = False, Trouble.BROKER_LOST, repr(errors.exceptions[0])
                self.losses += self.connected or not self.losses
                self._session.note_loss(None if self._resumed_s is None else time.monotonic() - self._resumed_s)
                if self.connected or throttle.admit("lost") is not None:
                    log.warning(trouble.code, reason=trouble.wording, broker=str(self._settings.broker), cause=cause)
                wait_s = min(2 * (_BACKOFF_S[0] if self.connected else wait_s), _BACKOFF_S[1])
            if renewed:
                continue
            self.connected = self.has_will = False
            self._waiting.clear()
            self._to.connection_changed()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._closing.wait()

    async def _say_goodbye(self, client: aiomqtt.Client) -> None:
        """Leaving the client disconnects cleanly, and then the broker sends no will."""
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(0.5):
                if will := self._to.will():
                    await self._send(client, will)

    async def _subscribe(self, client: aiomqtt.Client, topics: Sequence[str]) -> None:
        codes: Sequence[Any] = await client.subscribe([(topic, int(topic == self._commands)) for topic in topics])
        refused = [topic for topic, code in zip(topics, codes, strict=True) if getattr(code, "value", code) >= 0x80]
        refused = sorted({*self.refused} - {*topics} | {*refused})
        if refused and refused != self.refused:
            trouble = Trouble.SUBSCRIPTION_REFUSED
            log.warning(trouble.code, reason=trouble.wording, cause=", ".join(refused))
        self.refused = refused

    async def _serve(self, client: aiomqtt.Client, has_will: bool) -> None:
        self._given_up = False
        async with asyncio.TaskGroup() as tasks:
            helpers = [tasks.create_task(self._until_lost(client)), tasks.create_task(self._ask_again(client))]
            if not self._carries_on:
                # Some brokers keep reports for a session too; they come before this is answered.
                if self._resumed_s is not None:
                    await client.unsubscribe(self._topics)
                self._clear_of_stale = True
                await self._subscribe(client, [*self._topics, self._commands])
            self._backlog_until_s, self.has_will, self._renewing = 0.0, has_will, False
            if not self.connected:
                log.info("connected", broker=str(self._settings.broker))
                self.connected = True
                self._to.connection_changed()
            if self._carries_on:  # at QoS 0, what came between the two connections was not kept for us
                await self._subscribe(client, self._retained)
            await self._transmit(client)
            for helper in helpers:
                helper.cancel()

    async def _ask_again(self, client: aiomqtt.Client) -> None:
        while True:
            await asyncio.sleep(_ASK_AGAIN_S)
            if self.refused:
                await self._subscribe(client, self.refused)

    def _as_command(self, client: aiomqtt.Client, message: MQTTMessage, received: Received) -> Received:
        """The broker sends only so many at once, so its backlog goes on for as long as that is being settled."""
        now_s, loop, unsettled = time.monotonic(), asyncio.get_running_loop(), self._unsettled
        backlog = now_s < self._backlog_until_s or any(waited for _, waited in unsettled)
        ticket = object(), backlog
        if message.qos:
            unsettled.add(ticket)

        def acknowledge() -> None:
            if unsettled is self._unsettled and ticket in unsettled:
                unsettled.remove(ticket)
                client._client.ack(message.mid, message.qos)
                self._backlog_until_s = max(self._backlog_until_s, time.monotonic() + _BACKLOG_GAP_S * backlog)

        def settle() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(acknowledge)

        return received._replace(arrived_s=now_s, waited_s=self._session.away_s() if backlog else None, settle=settle)

    def _receive(self, client: aiomqtt.Client, message: MQTTMessage) -> None:
        received = Received(message.topic, bytes(message.payload), bool(message.retain))
        if received.topic == self._commands:
            self._to.receive(self._as_command(client, message, received))
            return
        if message.qos:
            client._client.ack(message.mid, message.qos)
        if self._clear_of_stale:
            self._to.receive(received)

    @staticmethod
    async def _until_lost(client: aiomqtt.Client) -> None:
        """No message comes this way, but the loss of the connection is raised."""
        await anext(client.messages)

    @staticmethod
    async def _send(client: aiomqtt.Client, message: Outgoing) -> None:
        # The client's own timeout swallows cancellation, so callers bring theirs.
        await client.publish(message.topic, message.payload, message.qos, message.retain, timeout=math.inf)

    async def _transmit(self, client: aiomqtt.Client) -> None:
        while True:
            while self._waiting:
                batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _AT_ONCE))]
                sends = [self._send(client, each) for each in batch if each.expires_s > time.monotonic()]
                async with asyncio.timeout(_ANSWER_S):
                    await (sends[0] if len(sends) == 1 else asyncio.gather(*sends))
                for then in filter(None, (each.then for each in batch)):
                    then()
            if self._given_up:
                raise TimeoutError("nothing comes from the broker")
            if self._renewing or self._closing.is_set():
                return
            await self._wake.wait()
            self._wake.clear()
