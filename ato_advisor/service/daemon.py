"""Wires the daemon together, starts its threads, and stops them."""

import asyncio
import contextlib
import gc
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import structlog

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.faults import Effect, Trouble
from ato_advisor.formats.text import MB
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.service.background import Background
from ato_advisor.service.engine import Engine, Wiring
from ato_advisor.service.inbox import Inbox
from ato_advisor.service.lessons import LessonKeeper
from ato_advisor.service.metrics import Metrics
from ato_advisor.service.orders_file import OrdersFile
from ato_advisor.service.presence import Presence
from ato_advisor.service.recorder import Recorder
from ato_advisor.service.settings import Settings
from ato_advisor.service.view.frames import Frames
from ato_advisor.service.warmup import warm_up
from ato_advisor.store.database import UnwritableStoreError
from ato_advisor.store.plans import obtain_plan

_HUNG_S = 60.0  # an advisor that is stuck for this long makes way for the standby, and fails its health check

_T = TypeVar("_T")
log = structlog.get_logger()


def _in_thread(function: Callable[[], _T]) -> "asyncio.Future[_T]":
    """On a thread that does not keep the process alive, so that a stop need not wait for a plan to be built."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[_T] = loop.create_future()

    def run() -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            try:
                loop.call_soon_threadsafe(future.set_result, function())
            except Exception as error:
                loop.call_soon_threadsafe(future.set_exception, error)

    threading.Thread(target=run, daemon=True).start()
    return future


async def _first_of(*futures: "asyncio.Future[Any]") -> None:
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


class Daemon:
    def __init__(self, line: Line, settings: Settings) -> None:
        self.line, self.settings = line, settings
        self.stopping = asyncio.Event()
        self._engine: Engine | None = None
        inbox, metrics = Inbox(), Metrics()
        presence = self._presence = Presence(
            line.id, settings, inbox, lambda: self._engine is not None and self._healthy(), metrics.count
        )
        file_bytes = int(settings.record_file_mb * MB)
        self._wiring = Wiring(
            inbox,
            presence.publish,
            presence.duty,
            lambda: presence.connected_s,
            presence.election,
            OrdersFile(settings.store, line.id, presence.report),
            metrics,
            Recorder(settings.record, line, file_bytes, settings.record_files, presence.report)
            if settings.record
            else None,
            Frames(line) if settings.http else None,
            presence.show,
        )
        metrics.watch(presence)

    def _healthy(self) -> bool:
        return self._engine is None or time.monotonic() - self._engine.alive_wall_s < _HUNG_S

    def _swapped(self, version: int) -> None:
        self._presence.plan_version = version

    def _on_store_fault(self, trouble: Trouble, cause: str) -> None:
        log.warning(trouble.code, reason=trouble.wording, cause=cause)
        if trouble.effect is Effect.DEGRADED:
            self._presence.report(trouble, True)
        else:
            self._wiring.metrics.count(trouble)

    def _prepare(self) -> Plan:
        settings = self.settings
        try:
            set_aside = partial(self._on_store_fault, Trouble.STORE_DAMAGED)
            plan = obtain_plan(self.line, settings.mode, settings.peaks, settings.store, warn=set_aside)
        except UnwritableStoreError as error:
            self._on_store_fault(Trouble.STORE_FAULT, str(error))
            plan = obtain_plan(self.line, settings.mode, settings.peaks, None)
        warm_up(self.line, plan)
        gc.collect()
        gc.freeze()  # a full collection over the library would stall advice
        return plan

    async def run(self) -> None:
        """Until `stopping` is set."""
        settings, presence, wiring = self.settings, self._presence, self._wiring
        log.info("starting", line=self.line.id, mode=settings.mode, clock=settings.clock, issuer=presence.election.name)
        async with contextlib.AsyncExitStack() as stack:
            if settings.http and wiring.frames:
                from ato_advisor.service.http import serve_http

                await stack.enter_async_context(
                    serve_http(settings.http, presence, self._healthy, wiring.metrics, wiring.frames)
                )
            connection = asyncio.create_task(presence.connection.run())
            ends = [asyncio.create_task(self.stopping.wait()), asyncio.create_task(presence.run())]
            try:
                preparing = _in_thread(self._prepare)
                await _first_of(preparing, connection, *ends)
                if preparing.done():
                    await self._advise(preparing.result(), [connection, *ends])
            finally:
                failures = [task.exception() for task in ends if task.done()]
                for task in ends:
                    task.cancel()
                presence.connection.close()
                await connection
                presence.session.close()
        for failure in filter(None, failures):
            raise failure
        log.info("stopped")

    async def _advise(self, plan: Plan, ends: "list[asyncio.Task[Any]]") -> None:
        wiring = self._wiring
        engine = Engine(Advisor(self.line, plan), self.settings.clock, wiring)
        engine.resume(wiring.orders_file.load())
        background = Background(self.line, plan, self.settings, wiring.inbox.put, self._presence.report, self._swapped)
        store = self.settings.store
        keeper = LessonKeeper(engine.advisor, store, self._on_store_fault) if store else None
        # In the order in which they stop: the writers last, so that they get all that the engine made.
        parts = [
            part
            for part in (
                background if self.settings.optimiser else None,
                engine,
                wiring.orders_file,
                keeper,
                wiring.recorder,
            )
            if part
        ]
        threads = [_in_thread(part.run) for part in parts]
        self._engine = engine
        self._swapped(plan.version)
        log.info("ready", plan_version=plan.version)
        try:
            await _first_of(*threads, *ends)
        finally:
            for part, thread in zip(parts, threads, strict=True):
                part.stop()
                await asyncio.wait([thread], timeout=2)
        for thread in threads:
            if thread.done():
                thread.result()


def serve(line: Line, settings: Settings) -> None:
    """Runs the daemon until SIGTERM or Ctrl-C."""

    async def main() -> None:
        daemon, loop = Daemon(line, settings), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(daemon.stopping.set))
        await daemon.run()

    sys.setswitchinterval(0.001)  # the event loop gets its turn within a millisecond of the advisor's Python
    # paho needs add_reader, which Windows' default loop lacks.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(main())
