"""Wires the daemon together, starts its threads, and stops them."""

import asyncio
import contextlib
import gc
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import structlog

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Effect, Trouble, troubled
from ato_advisor.formats.text import MB
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.service.broker.inbox import Inbox
from ato_advisor.service.broker.presence import Presence
from ato_advisor.service.engine import Engine, EngineLinks
from ato_advisor.service.monitoring.metrics import Metrics
from ato_advisor.service.monitoring.view.frames import Frames
from ato_advisor.service.persistence.orders_file import OrdersFile
from ato_advisor.service.persistence.recorder import Recorder
from ato_advisor.service.persistence.store_keeper import StoreKeeper
from ato_advisor.service.persistence.trial import Trial
from ato_advisor.service.replanning.background import Background
from ato_advisor.service.replanning.reloading import Reloader
from ato_advisor.service.replanning.startup import first_plans
from ato_advisor.service.settings import Settings
from ato_advisor.service.warmup import warm_up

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
        self._wiring = EngineLinks(
            inbox,
            presence,
            OrdersFile(presence.files, presence.publish, presence.report),
            metrics,
            Recorder(settings.record, line, file_bytes, settings.record_files, presence.report)
            if settings.record
            else None,
            Frames(line) if settings.http else None,
            Trial(settings.trial, presence.report) if settings.trial else None,
        )
        metrics.watch(presence)
        self._reloader = None
        if source := settings.source:  # now, so that a change while the first plan is made is not missed
            self._reloader = Reloader(line, source, settings, self._now_s, inbox.put, presence.report)

    def _now_s(self) -> float | None:
        return self._engine.now_s() if self._engine else None

    def _healthy(self) -> bool:
        return self._engine is None or time.monotonic() - self._engine.alive_wall_s < _HUNG_S

    def _on_store_fault(self, trouble: Trouble, cause: str | None) -> None:
        """Without a cause, the fault is over."""
        if trouble.effect is not Effect.DEGRADED:
            self._wiring.inbox.put(lambda engine: engine.note(troubled(trouble, cause=cause)))
            return
        if cause and trouble not in self._presence.troubles:
            log.warning(trouble.code, reason=trouble.wording, cause=cause)
        self._presence.report(trouble, cause is not None)

    def _prepare(self) -> list[Plan]:
        now_s = time.time() if self.settings.clock == "wall" else None
        plans = first_plans(self.line, self.settings, now_s, self._on_store_fault)
        warm_up(self.line, plans[0])
        gc.collect()
        gc.freeze()  # a full collection over the library would stall advice
        return plans

    async def run(self) -> None:
        """Until `stopping` is set."""
        settings, presence, wiring = self.settings, self._presence, self._wiring
        log.info(
            "starting",
            line=self.line.id,
            mode=settings.mode,
            clock=settings.clock,
            issuer=presence.election.name,
            orders=presence.files.orders and str(presence.files.orders),
        )
        async with contextlib.AsyncExitStack() as stack:
            if settings.http and wiring.frames:
                from ato_advisor.service.monitoring.http import serve_http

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
                presence.files.close()
        for failure in filter(None, failures):
            raise failure
        log.info("stopped")

    async def _advise(self, plans: list[Plan], ends: "list[asyncio.Task[Any]]") -> None:
        wiring, settings = self._wiring, self.settings
        engine = Engine(AdvisoryCore(self.line, *plans), settings.clock, wiring)
        engine.orders.load()
        # In the order in which they stop: the writers last, so that they get all that the engine made.
        wanted = (
            self._reloader,
            Background(engine.advisor, settings, wiring.inbox.put, self._presence.report)
            if settings.optimiser
            else None,
            engine,
            wiring.orders_file,
            StoreKeeper(engine.advisor, settings.store, settings.peaks, self._on_store_fault)
            if settings.store
            else None,
            wiring.recorder,
        )
        parts = [part for part in wanted if part]
        threads = [_in_thread(part.run) for part in parts]
        self._engine = engine
        log.info("ready", plan_version=plans[0].version)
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
