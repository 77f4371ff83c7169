"""The daemon's side of the background optimiser: starts it, feeds it, restarts it, and swaps in what it finds."""

import multiprocessing
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.observing import observe
from ato_advisor.planning.plan import Plan, plan_key
from ato_advisor.planning.refresh import Observed, wanted_conditions
from ato_advisor.railway.line import Line
from ato_advisor.service.engine import Engine, Job
from ato_advisor.service.optimiser import Answer, Request, work
from ato_advisor.service.settings import Settings

REFRESH_EVERY_S = 600.0
_LEAST_WALL_BETWEEN_S = 20.0  # a simulator's clock can run hundreds of times too fast
_POLL_S = 0.25
_HUNG_S = 900.0
_RESTART_S = (1.0, 60.0)

log = structlog.get_logger()


class Background:
    def __init__(
        self,
        line: Line,
        plan: Plan,
        settings: Settings,
        submit: Callable[[Job], None],
        report: Callable[[Trouble, bool], None],
        swapped: Callable[[int], None],
    ) -> None:
        self._line, self._plan, self._settings = line, plan, settings
        self._submit, self._report, self._swapped = submit, report, swapped
        self._stopping = threading.Event()
        self._process: BaseProcess | None = None
        self._refreshed: tuple[float, float] | None = None  # the advisor's time, and the wall's
        self._tried = plan.conditions
        self._store_stamp: int | None = None

    def stop(self) -> None:
        self._stopping.set()
        if self._process:
            self._process.kill()

    def run(self) -> None:
        wait_s, context = _RESTART_S[0], multiprocessing.get_context("spawn")
        while not self._stopping.is_set():
            ours, theirs = context.Pipe()
            process = context.Process(target=work, args=(theirs,), name="ato-optimiser", daemon=True)
            started_s = time.monotonic()
            try:
                process.start()
                self._process = process
                theirs.close()
                log.info("optimiser_started", pid=process.pid)
                self._converse(ours)
            except (EOFError, OSError) as error:
                if not self._stopping.is_set():
                    log.warning(Trouble.OPTIMISER_DOWN.code, reason=Trouble.OPTIMISER_DOWN.wording, cause=repr(error))
                    self._report(Trouble.OPTIMISER_DOWN, True)
            ours.close()
            if process.pid is not None:
                process.kill()
                process.join()
            wait_s = _RESTART_S[0] if time.monotonic() - started_s > _RESTART_S[1] else min(2 * wait_s, _RESTART_S[1])
            self._stopping.wait(wait_s)

    def _converse(self, pipe: Connection) -> None:
        settings = self._settings
        pipe.send((self._line, self._plan, settings.store, plan_key(self._line, settings.mode, settings.peaks)))
        self._ask(pipe, None)
        self._report(Trouble.OPTIMISER_DOWN, False)
        while not self._stopping.wait(_POLL_S):
            if pipe.poll():  # it says nothing unasked, so it has gone
                raise EOFError
            if (seen := self._due()) is not None:
                self._ask(pipe, seen)
                self._tried = seen.conditions
            elif self._store_changed():
                self._ask(pipe, None)

    def _store_changed(self) -> bool:
        try:
            stamp = self._settings.store.stat().st_mtime_ns if self._settings.store else None
        except OSError:
            return False
        changed, self._store_stamp = stamp != self._store_stamp, stamp
        return changed

    def _due(self) -> Observed | None:
        """What has been observed, if it is time for a new plan."""
        answers: queue.SimpleQueue[Observed | None] = queue.SimpleQueue()

        def look(engine: Engine) -> None:
            now_s, advisor = engine.now_s(), engine.advisor
            conditions = wanted_conditions(self._plan, advisor.conditions())
            due = conditions != self._plan.conditions and conditions != wanted_conditions(self._plan, self._tried)
            if now_s is not None and advisor.tracker.trains:
                at_s, wall_s = self._refreshed = self._refreshed or (now_s, time.monotonic())
                due = due or (
                    abs(now_s - at_s) >= REFRESH_EVERY_S and time.monotonic() - wall_s >= _LEAST_WALL_BETWEEN_S
                )
            if due and now_s is not None:
                self._refreshed = now_s, time.monotonic()
            answers.put(observe(advisor, now_s or 0.0) if due else None)

        self._submit(look)
        try:
            return answers.get(timeout=5)
        except queue.Empty:
            return None

    def _ask(self, pipe: Connection, seen: Observed | None) -> None:
        pipe.send(Request(seen))
        if not pipe.poll(_HUNG_S):
            raise TimeoutError("no answer")
        answer: Answer = pipe.recv()
        if answer.store_fault:
            log.warning(Trouble.STORE_FAULT.code, reason=Trouble.STORE_FAULT.wording, cause=answer.store_fault)
        if answer.store_fault or answer.plan:
            self._report(Trouble.STORE_FAULT, answer.store_fault is not None)
        if answer.plan is None:
            if seen is not None:
                log.info("plan_kept", plan_version=self._plan.version, reason=answer.note)
            return
        plan = self._plan = replace(answer.plan, library={**self._plan.library, **answer.plan.library})
        self._tried = plan.conditions

        def swap(engine: Engine) -> None:
            engine.adopt(plan)
            log.info("plan_swapped", plan_version=plan.version, reason=answer.note)
            self._swapped(plan.version)

        self._submit(swap)
