"""The daemon's face on the broker: its status, its heartbeat, and whether what it makes may go out."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Sequence

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.orders import Orders
from ato_advisor.service.election import BEAT_S, Election
from ato_advisor.service.gateway import MAX_MESSAGE_BYTES
from ato_advisor.service.inbox import Inbox, Received
from ato_advisor.service.mqtt import Connection, Outgoing, outgoing
from ato_advisor.service.settings import Settings
from protocols import Alarm, Heartbeat, Status, Topics
from protocols import topics as channels
from protocols.messages import State

_TICK_S = 0.1
_LONGEST_TOPIC = 2000
_SHADOW = "shadow mode: advice is computed and not sent"

log = structlog.get_logger()


class Presence:
    """Its methods run on the event loop, but for `publish`, `report` and `show`, which any thread may call."""

    def __init__(self, line_id: str, settings: Settings, inbox: Inbox, fit: Callable[[], bool]) -> None:
        self.election = Election(secrets.token_hex(4), settings.standby)
        self.plan_version = 0  # none until the daemon is ready
        self.troubles: frozenset[Trouble] = frozenset()
        self._alarms: tuple[list[Alarm], frozenset[Trouble]] = [], frozenset()
        self._settings, self._inbox, self._fit = settings, inbox, fit
        self._loop = asyncio.get_running_loop()
        self._announced: Status | None = None
        topics = self._topics = Topics(line_id)
        wanted = [
            (topics.orders, 1),
            (topics.status, 1),
            (topics.heartbeat, 0),
            (topics.all_positions, 0),
            (topics.command, 1),
        ]
        wanted += [(topics.sync, 0)] * (settings.clock == "messages")
        self.connection = Connection(settings, wanted, self._will, self._receive, self._connection_changed)

    def status(self, state: State | None = None) -> Status:
        alarms, degrading = self._alarms
        troubles = (
            self.troubles | degrading | ({Trouble.BROKER_LOST} if not (state or self.connection.connected) else set())
        )
        if state is None:
            state = (
                "offline"
                if not self.connection.connected
                else "starting"
                if not self.ready
                else "degraded"
                if troubles
                else "online"
            )
        settings, election = self._settings, self.election
        reasons = sorted(trouble.wording for trouble in troubles) + [_SHADOW] * settings.shadow
        return Status(
            state=state,
            reasons=reasons,
            plan_version=self.plan_version,
            mode=settings.mode,
            clock=settings.clock,
            issuer=election.name,
            epoch=election.epoch,
            alarms=[] if state == "offline" else alarms,
        )

    @property
    def role(self) -> str:
        return "shadow" if self._settings.shadow else "active" if self.election.active else "standby"

    @property
    def ready(self) -> bool:
        """It advises, or would if it were not for another daemon or for shadow mode."""
        settled = self.election.active or self._settings.shadow or self.election.other_leads(time.monotonic())
        return bool(self.plan_version) and self.connection.connected and settled

    def _speaks(self) -> bool:
        """For the line: as its active daemon, or while it has none."""
        now_s = time.monotonic()
        return self.election.active or (self.election.has_listened(now_s) and not self.election.other_leads(now_s))

    def _will(self, goodbye: bool) -> Outgoing | None:
        if goodbye and not self._speaks():
            return None
        return outgoing(self._topics.status, self.status("offline"), channels.STATUS)

    def _soon(self, function: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(function)

    def report(self, trouble: Trouble, present: bool) -> None:
        self._soon(
            lambda: setattr(self, "troubles", self.troubles | {trouble} if present else self.troubles - {trouble})
        )

    def show(self, alarms: list[Alarm], degrading: frozenset[Trouble]) -> None:
        self._alarms = alarms, degrading

    def publish(self, messages: Sequence[Outgoing]) -> None:
        self._soon(lambda: self._publish(messages))

    def _publish(self, messages: Sequence[Outgoing]) -> None:
        if self.election.may_publish(time.monotonic()):
            self.connection.publish(messages)
        elif self._settings.shadow and self._speaks():
            self.connection.publish([message for message in messages if self._topics.train_of(message.topic) is None])

    def _connection_changed(self) -> None:
        self._announced = None
        self.election.connection_changed(self.connection.connected, time.monotonic())
        if self.election.active and self.connection.connected:
            self._inbox.put(lambda engine: engine.readvise())

    def _receive(self, message: Received) -> None:
        topics = self._topics
        if message.topic in (topics.status, topics.heartbeat, topics.orders):
            with contextlib.suppress(ValueError):
                self._from_a_daemon(message)
        elif len(message.topic) <= _LONGEST_TOPIC:
            message = message._replace(payload=message.payload[: MAX_MESSAGE_BYTES + 1])
            (self._inbox.put if message.topic in (topics.command, topics.sync) else self._inbox.put_report)(message)

    def _from_a_daemon(self, message: Received) -> None:
        if message.topic == self._topics.orders:
            orders = Orders.from_json(message.payload)
            self._inbox.put(lambda engine: engine.resume(orders))
        elif message.topic == self._topics.heartbeat and not message.retained:
            self.election.hear(Heartbeat.model_validate_json(message.payload), time.monotonic())
        elif message.topic == self._topics.status:
            status = Status.model_validate_json(message.payload)
            self.election.saw_epoch(status.epoch)
            if status.issuer != self.election.name and status.state == "offline" and not message.retained:
                self.election.gone(status.issuer)
            if status.issuer != self.election.name and (self.election.active or status.state == "offline"):
                self._announced = None  # another's word, such as a standby's will, has replaced ours

    async def run(self) -> None:
        beat_s, election, role = 0.0, self.election, self.role
        while True:
            now_s = time.monotonic()
            election.tick(now_s, time.time(), self._fit() and not self._settings.shadow)
            if role != self.role:
                role, beat_s, self._announced = self.role, 0.0, None
                log.info("role", role=role, issuer=election.name, epoch=election.epoch)
                if election.active:
                    self._inbox.put(lambda engine: engine.readvise())
            if now_s >= beat_s and not self._settings.shadow:
                beat_s = now_s + BEAT_S - _TICK_S / 2
                beat = Heartbeat(issuer=election.name, epoch=election.epoch, active=election.active)
                self.connection.publish([outgoing(self._topics.heartbeat, beat, channels.HEARTBEAT, BEAT_S)])
            if self._speaks() and (status := self.status()) != self._announced:
                self._announced = status
                self.connection.publish([outgoing(self._topics.status, status, channels.STATUS)])
            await asyncio.sleep(_TICK_S)
