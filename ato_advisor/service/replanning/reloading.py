"""Reloads a changed line file or table. Another process checks it and plans for it, while advice goes on."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.formats.line.file import read_draft
from ato_advisor.loading.line import complete
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.service.engine import Engine, Job
from ato_advisor.service.replanning.startup import first_plans
from ato_advisor.service.settings import Settings, Source

_LOOK_EVERY_S = 0.5

log = structlog.get_logger()


class _Loaded(NamedTuple):
    files: tuple[Path, ...]
    said: list[str]  # the warnings, or else why the line was refused
    line: Line | None = None
    plans: tuple[Plan, ...] = ()  # empty if the line is the one in force


def _load(source: Source, old: Line, settings: Settings, now_s: float | None) -> _Loaded:
    files = source.files
    try:
        draft = read_draft(files[0])
        files = draft.files
        line, warnings = complete(draft)
        line = line.taking(source.takes or line.ato.takes)
        if line.id != old.id:
            return _Loaded(files, [f"{files[0]}: id: is no longer {old.id!r}; another line needs a restart"])
        plans = () if line == old else first_plans(line, settings, now_s, lambda *_: None)
        return _Loaded(files, list(map(str, warnings)), line, tuple(plans))
    except (InputError, RunError) as error:
        return _Loaded(files, str(error).splitlines()[:20])


def _work(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    with contextlib.suppress(EOFError, OSError):
        pipe.send(_load(*pipe.recv()))


def _stamps(files: Iterable[Path]) -> dict[Path, tuple[int, int, int] | None]:
    stamps: dict[Path, tuple[int, int, int] | None] = dict.fromkeys(files)
    for file in stamps:
        with contextlib.suppress(OSError):
            found = file.stat()
            stamps[file] = found.st_mtime_ns, found.st_size, found.st_ino
    return stamps


class Reloader:
    def __init__(
        self,
        line: Line,
        source: Source,
        settings: Settings,
        now_s: Callable[[], float | None],
        submit: Callable[[Job], None],
        report: Callable[[Trouble, bool, str], None],
    ) -> None:
        self._line, self._source, self._settings = line, source, settings
        self._now_s, self._submit, self._report = now_s, submit, report
        self._tried = _stamps(source.files)
        self._stopping = threading.Event()
        self._process: BaseProcess | None = None

    def stop(self) -> None:
        self._stopping.set()
        if self._process:
            self._process.kill()

    def run(self) -> None:
        last = self._tried
        while not self._stopping.wait(_LOOK_EVERY_S):
            before, last = last, _stamps(self._tried)
            if last == self._tried or last != before:  # nothing has changed, or a file is still being written
                continue
            loaded = self._in_a_process()
            self._tried = _stamps(loaded.files) | last
            if _stamps(last) == last and not self._stopping.is_set():
                self._take_up(loaded)

    def _in_a_process(self) -> _Loaded:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(theirs,), name="ato-reloader", daemon=True)
        try:
            with ours, theirs:
                process.start()
                self._process = process
                theirs.close()
                ours.send((self._source, self._line, self._settings, self._now_s()))
                loaded: _Loaded = ours.recv()
        except (EOFError, OSError) as error:
            loaded = _Loaded(self._source.files, [f"the process that checks it failed ({error!r})"])
        if process.pid is not None:
            process.join()
        return loaded

    def _take_up(self, loaded: _Loaded) -> None:
        trouble, line = Trouble.LINE_REFUSED, loaded.line
        self._report(trouble, line is None, loaded.said[0] if line is None else "")
        if line is None:
            log.warning(trouble.code, reason=trouble.wording, cause=loaded.said)
        elif loaded.plans:
            self._line = line

            def swap(engine: Engine) -> None:
                engine.take_up(line, loaded.plans)
                log.info("line_taken_up", plan_version=engine.advisor.plan.version, warnings=loaded.said)

            self._submit(swap)
