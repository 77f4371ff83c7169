"""The daemon's side of the background optimiser. It starts and restarts it, sends it requests, and adopts its plans."""

import contextlib
import multiprocessing
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import structlog

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Trouble
from ato_advisor.planning.refresh import wanted_conditions
from ato_advisor.service.engine import Engine, Job
from ato_advisor.service.replanning.optimiser import OptimiserAnswer, OptimiserRequest, Setup, work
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
        advisor: AdvisoryCore,
        settings: Settings,
        submit: Callable[[Job], None],
        report: Callable[[Trouble, bool], None],
    ) -> None:
        self._settings, self._submit, self._report = settings, submit, report
        self._stopping = threading.Event()
        self._process: BaseProcess | None = None
        self._refreshed: tuple[float, float] | None = None  # by the advisor's clock and by the monotonic clock
        self._store_stamp: int | None = None
        self._take_from(advisor)

    def _take_from(self, advisor: AdvisoryCore) -> None:
        self._line, self._plans, self._day = advisor.line, dict(advisor.plans), advisor.plan.service_day
        self._tried = advisor.plan.conditions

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
        line = None
        while not self._stopping.is_set():
            if line is not self._line:
                line = self._line
                pipe.send(Setup(line, tuple(self._plans.values()), self._settings))
                self._ask(pipe, OptimiserRequest(self._day, None))
                self._report(Trouble.OPTIMISER_DOWN, False)
            if self._stopping.wait(_POLL_S):
                return
            if pipe.poll():  # the optimiser sends nothing unasked, so it has exited
                raise EOFError
            if request := self._due():
                self._ask(pipe, request)
                self._tried = request.seen.conditions if request.seen else self._tried
            elif line is self._line and self._store_changed():
                self._ask(pipe, OptimiserRequest(self._day, None))

    def _store_changed(self) -> bool:
        try:
            stamp = self._settings.store.stat().st_mtime_ns if self._settings.store else None
        except OSError:
            return False
        changed, self._store_stamp = stamp != self._store_stamp, stamp
        return changed

    def _look(self, engine: Engine) -> OptimiserRequest | None:
        """Decides, on the advisor's thread, what to request. Orders and today's plan come before tomorrow's plan."""
        now_s, advisor = engine.now_s(), engine.advisor
        if advisor.line is not self._line:
            self._take_from(advisor)
            return None
        plan = self._plans[day := advisor.plan.service_day]
        if day != self._day:
            self._day, self._tried = day, plan.conditions
        conditions = wanted_conditions(plan, advisor.conditions())
        due = conditions != plan.conditions and conditions != wanted_conditions(plan, self._tried)
        if not due and now_s is not None and (unplanned := advisor.unplanned_days(now_s)):
            return OptimiserRequest(unplanned[0], None)
        if now_s is not None and advisor.train_ids:
            at_s, wall_s = self._refreshed = self._refreshed or (now_s, time.monotonic())
            due = due or (abs(now_s - at_s) >= REFRESH_EVERY_S and time.monotonic() - wall_s >= _LEAST_WALL_BETWEEN_S)
        if due and now_s is not None:
            self._refreshed = now_s, time.monotonic()
        return OptimiserRequest(day, advisor.observed(now_s or time.time())) if due else None

    def _due(self) -> OptimiserRequest | None:
        """Has the advisor's thread run `_look`, and waits, so that only that thread uses this object meanwhile."""
        answers: queue.SimpleQueue[OptimiserRequest | None] = queue.SimpleQueue()

        def look(engine: Engine) -> None:
            request = None
            try:
                request = self._look(engine)
            finally:
                answers.put(request)

        self._submit(look)
        while not self._stopping.is_set():
            with contextlib.suppress(queue.Empty):
                return answers.get(timeout=_POLL_S)
        return None

    def _ask(self, pipe: Connection, request: OptimiserRequest) -> None:
        pipe.send(request)
        if not pipe.poll(_HUNG_S):
            raise TimeoutError("no answer")
        answer: OptimiserAnswer = pipe.recv()
        if answer.plan is None:
            if request.seen is not None:
                log.info("plan_kept", plan_version=self._plans[request.day].version, reason=answer.note)
            return
        line, old = self._line, self._plans.get(request.day, answer.plan)
        plan = self._plans[request.day] = replace(answer.plan, library=old.library.updated(answer.plan.library))
        self._tried = plan.conditions if request.day == self._day else self._tried

        def swap(engine: Engine) -> None:
            if engine.advisor.line is line:
                engine.adopt(plan)
                log.info("plan_swapped", plan_version=plan.version, day=plan.service_day or None, reason=answer.note)

        self._submit(swap)
