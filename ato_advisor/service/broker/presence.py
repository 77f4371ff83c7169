"""The daemon's face on the broker: its status, its heartbeat, and whether what it makes may go out."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Sequence

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.service.broker.command_queue import Role
from ato_advisor.service.broker.election import BEAT_S, Election
from ato_advisor.service.broker.gateway import shortened
from ato_advisor.service.broker.inbox import Inbox, Received
from ato_advisor.service.broker.mqtt import Connection, Outgoing, Subscriptions, outgoing
from ato_advisor.service.broker.session import Session
from ato_advisor.service.monitoring.alarms import MOST_ALARMS
from ato_advisor.service.persistence.state_files import StateFiles
from ato_advisor.service.settings import Settings
from protocols import Alarm, Heartbeat, OrdersInForce, Status, Topics
from protocols import topics as channels
from protocols.messages import RegulatedBy, State

_TICK_S = 0.1
_ECHO_TICKS, _SILENT_TICKS = 12, 25  # for its own heartbeat to come back; and for anything at all to come
_LONGEST_TOPIC = 2000
_SHADOW = "shadow mode: advice is computed and not sent"

log = structlog.get_logger()


class Presence:
    """It runs on the event loop, but any thread may call `publish`, `list_orders`, `report`, `show` and `duty`."""

    def __init__(
        self, line_id: str, settings: Settings, inbox: Inbox, fit: Callable[[], bool], count: Callable[[Trouble], None]
    ) -> None:
        self.election = Election(secrets.token_hex(4), settings.standby)
        self.plan_version = 0  # none until the daemon is ready
        self.regulation: RegulatedBy | None = None
        self.connected_s = time.monotonic()
        self._troubles: frozenset[Trouble] = frozenset()
        self._alarms: tuple[list[Alarm], frozenset[Trouble]] = [], frozenset()
        self._settings, self._inbox, self._fit, self._count = settings, inbox, fit, count
        self._loop = asyncio.get_running_loop()
        self._announced: Status | None = None
        self._in_force: Outgoing | None = None
        self._listed = False  # whether the broker has been given that
        self._hears_itself, self._quiet_ticks, self._connected_ticks = False, 0, 0
        self._echo_judged = settings.shadow  # which sends no heartbeat
        self._losses, self._causes = 0, dict[Trouble, str]()
        topics = self._topics = Topics(line_id)
        passing = [topics.heartbeat, topics.all_positions, *[topics.sync] * (settings.clock == "messages")]
        wanted = Subscriptions([*[topics.orders] * settings.keep_orders, topics.status], passing, topics.command)
        self.files = StateFiles(line_id, settings)
        self.connection = Connection(settings, Session(self.files.session), wanted, self)

    @property
    def troubles(self) -> frozenset[Trouble]:
        """The service's own, that hold now."""
        return self._troubles if self.connection.connected else self._troubles | {Trouble.BROKER_LOST}

    def status(self, state: State | None = None) -> Status:
        alarms, degrading = self._alarms
        troubles = (self._troubles if state else self.troubles) | degrading
        if state is None and self.connection.connected:
            state = "starting" if not self.ready else "degraded" if troubles else "online"
        own = [Alarm(code=trouble.code, cause=cause) for trouble, cause in self._causes.items() if cause]
        alarms = [*own, *alarms][:MOST_ALARMS]
        settings, election = self._settings, self.election
        reasons = sorted(trouble.wording for trouble in troubles) + [_SHADOW] * settings.shadow
        return Status(
            state=state or "offline",
            reasons=reasons,
            plan_version=self.plan_version,
            mode=settings.mode,
            regulation=self.regulation,
            clock=settings.clock,
            issuer=election.name,
            epoch=election.epoch,
            alarms=[] if state in (None, "offline") else alarms,
        )

    @property
    def role(self) -> str:
        return "shadow" if self._settings.shadow else "active" if self.election.active else "standby"

    @property
    def ready(self) -> bool:
        """It advises, or would if it were not for another daemon or for shadow mode."""
        settled = self.election.active or self._settings.shadow or self.election.other_leads(time.monotonic())
        return bool(self.plan_version) and self.connection.connected and self._echo_judged and settled

    def _speaks(self) -> bool:
        """For the line: as its active daemon, or while it has none. A shadow does so only where there is no other."""
        now_s, election = time.monotonic(), self.election
        vacant = election.is_alone(now_s) if self._settings.shadow else not election.other_leads(now_s)
        return election.active or (election.has_listened(now_s) and vacant)

    def duty(self) -> Role:
        """What to do with commands."""
        now_s = time.monotonic()
        if self.election.may_publish(now_s) or (self._settings.shadow and self._speaks()):
            return "carry out"
        return "follow" if self.election.other_leads(now_s) else "wait"

    def will(self) -> Outgoing | None:
        return outgoing(self._topics.status, self.status("offline"), channels.STATUS) if self._speaks() else None

    def _soon(self, function: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(function)

    def report(self, trouble: Trouble, present: bool, cause: str = "") -> None:
        self._soon(lambda: self._set(trouble, present, cause))

    def _set(self, trouble: Trouble, present: bool, cause: str = "") -> None:
        """One with a cause is shown among the alarms."""
        self._causes = {**self._causes, trouble: cause[:300].encode(errors="replace").decode() * present}
        if present and trouble not in self._troubles:
            self._count(trouble)
        self._troubles = self._troubles | {trouble} if present else self._troubles - {trouble}

    def show(self, alarms: list[Alarm], degrading: frozenset[Trouble]) -> None:
        self._alarms = alarms, degrading

    def publish(self, messages: Sequence[Outgoing]) -> None:
        self._soon(lambda: self._publish(messages))

    def _publish(self, messages: Sequence[Outgoing]) -> None:
        """An answer, and the orders behind it, are true whoever leads by the time that they are on the disk."""
        topics, shadow = self._topics, self._settings.shadow
        if not self._settings.keep_orders:
            messages = [message for message in messages if message.topic != topics.orders]
        if self.election.may_publish(time.monotonic()):
            self.connection.publish(messages)
        elif shadow and self._speaks():
            self.connection.publish([message for message in messages if topics.train_of(message.topic) is None])
        else:
            wanted = (topics.result,) if shadow else (topics.result, topics.orders)
            self.connection.publish([message for message in messages if message.topic in wanted])

    def list_orders(self, in_force: OrdersInForce) -> None:
        """For the ATS to read. They go out whenever this daemon is the one that carries out commands."""
        message = outgoing(self._topics.in_force, in_force, channels.IN_FORCE)

        def replace() -> None:
            self._in_force, self._listed = message, self._listed and self._in_force == message
            self._list()

        self._soon(replace)

    def _list(self) -> None:
        if self.duty() != "carry out":
            self._listed = False
        elif self._in_force and not self._listed:
            self._listed = True
            self.connection.publish([self._in_force])

    def connection_changed(self) -> None:
        self._announced, self._listed, self.connected_s = None, False, time.monotonic()
        self._hears_itself, self._quiet_ticks, self._connected_ticks = False, 0, 0
        self.election.connection_changed(self.connection.connected, self.connected_s)
        if self.connection.losses > self._losses:
            self._losses = self.connection.losses
            self._count(Trouble.BROKER_LOST)
        if self.election.active and self.connection.connected:
            self._take_the_lead()

    def _take_the_lead(self) -> None:
        self._inbox.put(lambda engine: engine.readvise())
        self._inbox.put(lambda engine: engine.orders.share())

    def receive(self, message: Received) -> None:
        topics, self._quiet_ticks = self._topics, 0
        if message.topic in (topics.status, topics.heartbeat, topics.orders):
            with contextlib.suppress(ValueError):
                self._from_a_daemon(message)
        elif len(message.topic) <= _LONGEST_TOPIC:
            message = shortened(message, message.topic == topics.command)
            (self._inbox.put if message.topic in (topics.command, topics.sync) else self._inbox.put_report)(message)

    def _from_a_daemon(self, message: Received) -> None:
        election = self.election
        if message.topic == self._topics.orders:
            orders = Orders.from_json(message.payload)
            election.saw_epoch(orders.epoch)
            self._inbox.put(lambda engine: engine.orders.take_in(orders))
        elif message.topic == self._topics.heartbeat and not message.retained:
            beat = Heartbeat.model_validate_json(message.payload)
            self._hears_itself = self._hears_itself or beat.issuer == election.name
            election.hear(beat, time.monotonic())
        elif message.topic == self._topics.status:
            status = Status.model_validate_json(message.payload)
            election.saw_epoch(status.epoch)
            if status.issuer and status.issuer != election.name and not message.retained:
                if status.state == "offline":
                    election.gone(status.issuer)
                elif status.state != "starting" and status.epoch:  # it stands in for a heartbeat that is not passed on
                    election.hear(Heartbeat(issuer=status.issuer, epoch=status.epoch, active=True), time.monotonic())
            if status.state == "offline" or (status.issuer != election.name and election.active):
                self._announced, self._listed = None, False  # a will, or another's word, has replaced ours

    def _mind_the_connection(self, now_s: float) -> None:
        """Patience is counted in ticks, so that a loop which was held up does not blame the broker."""
        connection = self.connection
        self._quiet_ticks, self._connected_ticks = self._quiet_ticks + 1, self._connected_ticks + connection.connected
        if self._hears_itself or self._connected_ticks > _ECHO_TICKS:  # until then the last connection's verdict holds
            self._echo_judged = True
            self._set(Trouble.PEERS_UNHEARD, not (self._hears_itself or self._settings.shadow))
        self._set(Trouble.SUBSCRIPTION_REFUSED, bool(connection.refused), ", ".join(connection.refused))
        connection.note_present()
        if self._hears_itself and self._quiet_ticks > _SILENT_TICKS:
            connection.give_up()
        elif connection.has_will != self._speaks() or connection.certificates.are_renewed(now_s):
            connection.renew()

    async def run(self) -> None:
        beat_s, election, role = 0.0, self.election, self.role
        while True:
            now_s = time.monotonic()
            election.tick(now_s, time.time(), self._fit() and self._echo_judged and not self._settings.shadow)
            if role != self.role:
                role, beat_s, self._announced = self.role, 0.0, None
                log.info("role", role=role, issuer=election.name, epoch=election.epoch)
                if election.active:
                    self._take_the_lead()
            self._mind_the_connection(now_s)
            if now_s >= beat_s and not self._settings.shadow:
                beat_s = now_s + BEAT_S - _TICK_S / 2
                beat = Heartbeat(issuer=election.name, epoch=election.epoch, active=election.active)
                self.connection.publish([outgoing(self._topics.heartbeat, beat, channels.HEARTBEAT, BEAT_S)])
                if election.active and Trouble.PEERS_UNHEARD in self._troubles:
                    self._announced = None
            self._list()
            if self._speaks() and self.connection.has_will and (status := self.status()) != self._announced:
                self._announced = status
                self.connection.publish([outgoing(self._topics.status, status, channels.STATUS)])
            await asyncio.sleep(_TICK_S)
