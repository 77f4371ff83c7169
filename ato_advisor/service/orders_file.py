"""Keeps the orders in force on disk. A command is answered only once it would survive a crash."""

import os
import queue
from collections.abc import Callable
from pathlib import Path

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.orders import Orders
from ato_advisor.store.database import set_aside

log = structlog.get_logger()


class OrdersFile:
    """In a small file beside the plan store, so that orders outlive a store that is damaged or locked."""

    def __init__(self, store: Path | None, line_id: str, report: Callable[[Trouble, bool], None]) -> None:
        name = "".join(c if c.isalnum() or c in "-_" else f"%{ord(c):x}" for c in line_id)[:100]
        self._path = store and store.with_name(f"{store.name}.{name}.orders.json")
        self._report = report
        self._waiting: queue.SimpleQueue[tuple[str, Callable[[], None]] | None] = queue.SimpleQueue()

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

    def keep(self, text: str, then: Callable[[], None]) -> None:
        self._waiting.put((text, then))

    def stop(self) -> None:
        self._waiting.put(None)

    def run(self) -> None:
        while item := self._waiting.get():
            try:
                if self._path:
                    self._write(self._path, item[0])
                self._report(Trouble.ORDERS_UNSAVED, False)
            except OSError as error:
                log.warning(Trouble.ORDERS_UNSAVED.code, reason=Trouble.ORDERS_UNSAVED.wording, cause=str(error))
                self._report(Trouble.ORDERS_UNSAVED, True)
            self._report(Trouble.ORDERS_LOST, False)
            item[1]()

    @staticmethod
    def _write(path: Path, text: str) -> None:
        draft = path.with_suffix(f".{os.getpid()}.new")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
