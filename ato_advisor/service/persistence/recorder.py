"""Writes the recording on a thread of its own, so that a slow or full disk never delays advice."""

import contextlib
import json
import queue
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.formats.csv_output import writing
from ato_advisor.planning.plan import Plan, line_key
from ato_advisor.railway.line import Line
from ato_advisor.store.recording import FORMAT, PATTERN, Record, plan_record

_MOST_WAITING = 100_000
_RETRY_S = 5.0

log = structlog.get_logger()


class Recorder:
    def __init__(
        self, folder: Path, line: Line, file_bytes: int, kept_files: int, report: Callable[[Trouble, bool], None]
    ) -> None:
        with writing(folder):
            folder.mkdir(exist_ok=True)
        self._folder, self._file_bytes, self._kept_files, self._report = folder, file_bytes, kept_files, report
        self._start: Record = {"kind": "start", "format": FORMAT, "line": line.id, "line_key": line_key(line)}
        self._waiting: queue.Queue[Record | Plan | Line | None] = queue.Queue()
        self._in_force: dict[str, Record] = {}  # the plans and the orders, which open each file
        self._file: BinaryIO | None = None
        self._size = self._files = 0
        self._unbroken = True
        self._retry_s = 0.0

    def put(self, item: Record | Plan | Line) -> None:
        if self._waiting.qsize() < _MOST_WAITING or not isinstance(item, dict):
            self._waiting.put(item)
        else:
            self._unbroken = False

    def stop(self) -> None:
        self._waiting.put(None)

    def run(self) -> None:
        while (item := self._waiting.get()) is not None:
            if isinstance(item, Line):  # a file is of one line
                self._start["line_key"], self._unbroken = line_key(item), False
                self._in_force = {name: each for name, each in self._in_force.items() if name in ("orders", "arm")}
                continue
            record = plan_record(item) if isinstance(item, Plan) else item
            opens = record["kind"] == "plan" and not any(name.startswith("plan") for name in self._in_force)
            try:
                if time.monotonic() >= self._retry_s and not opens:  # the first plan is written as the file opens
                    self._write(record)
            except OSError as error:
                log.warning(Trouble.NOT_RECORDING.code, reason=Trouble.NOT_RECORDING.wording, cause=str(error))
                self._report(Trouble.NOT_RECORDING, True)
                self._unbroken, self._retry_s = False, time.monotonic() + _RETRY_S
            if record["kind"] == "plan":
                self._in_force[f"plan {record['service_day']}"] = record
            elif record["kind"] in ("orders", "kept"):
                self._in_force["orders"] = record | {"kind": "kept"}
            elif record["kind"] == "arm":
                self._in_force["arm"] = record
        self._close()

    def _close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None

    def _rotate(self) -> BinaryIO:
        self._close()
        files = sorted(self._folder.glob(PATTERN))
        last = max((int(file.stem[-8:]) for file in files if file.stem[-8:].isdecimal()), default=0)
        file = self._file = (self._folder / PATTERN.replace("*", f"{last + 1:08d}")).open("xb")
        # `follows` tells a replay that the advisor's state carries over from the file before.
        start = self._start | {
            "number": last + 1,
            "follows": self._files > 0 and self._unbroken,
            "fresh": self._files == 0,
        }
        self._size, self._files, self._unbroken = 0, self._files + 1, True
        opening = sorted(self._in_force.values(), key=lambda record: record["kind"] != "plan")
        try:
            file.writelines(json.dumps(record).encode() + b"\n" for record in (start, *opening))
            file.flush()
        except OSError:
            Path(file.name).unlink(missing_ok=True)  # or a full disk would rotate the good files away
            raise
        for old in files[: max(len(files) + 1 - self._kept_files, 0)]:
            old.unlink(missing_ok=True)
        self._report(Trouble.NOT_RECORDING, False)
        return file

    def _write(self, record: Record) -> None:
        full = self._size >= self._file_bytes and record["kind"] != "out"  # an answer stays with its question
        file = self._rotate() if self._file is None or full or not self._unbroken else self._file
        self._size += file.write(json.dumps(record).encode() + b"\n")
        if self._waiting.empty():
            file.flush()
