"""Keeps the orders in force on disk. A command is answered only once it would survive a crash."""

import os
import queue
import sys
from collections.abc import Callable
from pathlib import Path

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.service.monitoring.logs import Throttle
from ato_advisor.store.database import set_aside

log = structlog.get_logger()


def _sync_folder(folder: Path) -> None:
    """Or a power cut could undo the rename."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def beside_store(store: Path, line_id: str, ending: str) -> Path:
    name = "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):x}" for c in line_id)[:100]
    return store.with_name(f"{store.name}.{name}.{ending}")


class OrdersFile:
    """In a small file beside the plan store, so that orders outlive a store that is damaged or locked."""

    def __init__(self, store: Path | None, line_id: str, report: Callable[[Trouble, bool], None]) -> None:
        self._path = store and beside_store(store, line_id, "orders.json")
        self._report, self._throttle = report, Throttle()
        self._waiting: queue.SimpleQueue[tuple[str | None, Callable[[], None]] | None] = queue.SimpleQueue()

    def load(self) -> Orders:
        if self._path is None or not self._path.exists():
            return Orders()
        try:
            return Orders.from_json(self._path.read_bytes())
        except (ValueError, OSError) as error:
            trouble = Trouble.ORDERS_LOST
            log.error(trouble.code, reason=trouble.wording, cause=str(error)[:300], kept_as=str(set_aside(self._path)))
            self._report(trouble, True)
            return Orders()

    def keep(self, text: str | None, then: Callable[[], None]) -> None:
        """Without a text, `then` only waits its turn."""
        self._waiting.put((text, then))

    def mended(self) -> None:
        """The ATS has begun to send its orders again."""
        self._report(Trouble.ORDERS_LOST, False)

    def stop(self) -> None:
        self._waiting.put(None)

    def run(self) -> None:
        while item := self._waiting.get():
            if item[0] is not None:
                self._save(item[0])
            item[1]()

    def _save(self, text: str) -> None:
        try:
            if self._path:
                self._write(self._path, text)
            self._report(Trouble.ORDERS_UNSAVED, False)
        except OSError as error:
            if self._throttle.admit("unsaved") is not None:
                log.warning(Trouble.ORDERS_UNSAVED.code, reason=Trouble.ORDERS_UNSAVED.wording, cause=str(error))
            self._report(Trouble.ORDERS_UNSAVED, True)

    @staticmethod
    def _write(path: Path, text: str) -> None:
        draft = path.with_suffix(f".{os.getpid()}.new")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
            _sync_folder(path.parent)
        finally:
            draft.unlink(missing_ok=True)
