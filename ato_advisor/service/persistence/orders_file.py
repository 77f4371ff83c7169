"""Keeps the orders in force on disk. A command is answered "accepted" only once it would survive a crash."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import structlog

from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.regulate.orders import MOST_ANSWERS, Orders
from ato_advisor.service.broker.mqtt import Outgoing
from ato_advisor.service.monitoring.logs import Throttle
from ato_advisor.service.persistence.state_files import StateFiles
from ato_advisor.store.database import set_aside

_RETRY_S = 0.5

log = structlog.get_logger()


def _sync_folder(folder: Path) -> None:
    """Flushes a folder to disk, so that a power cut cannot undo a rename in it."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class OrdersFile:
    """The orders have a small file of their own, so that they survive a plan store that is damaged or locked."""

    def __init__(
        self,
        files: StateFiles,
        publish: Callable[[Sequence[Outgoing]], None],
        report: Callable[[Trouble, bool], None],
    ) -> None:
        self._files, self._publish, self._report, self._throttle = files, publish, report, Throttle()
        self._changed = threading.Condition()
        self._text: str | None = None  # the newest that the writer has not yet seen
        self._answers: list[tuple[Outgoing, bool]] = []
        self._stopping = False

    def load(self) -> Orders:
        orders = Orders()
        for path in self._files.all_orders():
            try:
                orders = orders.merged(Orders.from_json(path.read_bytes()))
            except (ValueError, OSError) as error:
                trouble, kept_as = Trouble.ORDERS_LOST, path
                with contextlib.suppress(OSError):
                    kept_as = set_aside(path)
                log.error(trouble.code, reason=trouble.wording, cause=str(error)[:300], kept_as=str(kept_as))
                self._report(trouble, True)
        return orders

    def keep(self, text: str | None, answers: Sequence[tuple[Outgoing, bool]] = ()) -> None:
        """Queues the orders to be saved, and answers to be sent, each with whether it accepts its command.

        An acceptance is sent only once everything that was queued up to now is saved.
        """
        with self._changed:
            self._text = text or self._text
            self._answers += answers
            self._changed.notify()

    def mended(self) -> None:
        """Clears the alarm for lost orders, once another copy is found or the ATS begins to send them again."""
        self._report(Trouble.ORDERS_LOST, False)

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()

    def run(self) -> None:
        unsaved, stopping = None, False
        withheld: dict[bytes, Outgoing] = {}  # one for each answer, however often its command is sent again
        while not stopping:
            with self._changed:
                self._changed.wait_for(lambda: self._text or self._answers or self._stopping, unsaved and _RETRY_S)
                unsaved, answers, stopping = self._text or unsaved, self._answers, self._stopping
                self._text, self._answers = None, []
            if unsaved is None or self._save(unsaved):
                self._publish([*withheld.values(), *(answer for answer, _ in answers)])
                unsaved, withheld = None, {}
                continue
            self._publish([answer for answer, accepts in answers if not accepts])
            for answer in (answer for answer, accepts in answers if accepts):
                withheld[answer.payload] = answer._replace(then=None)
                if answer.then:  # the broker lets only so many commands go unacknowledged, and holds back the rest
                    answer.then()
            withheld = dict(list(withheld.items())[-MOST_ANSWERS:])

    def _save(self, text: str) -> bool:
        try:
            if self._files.orders:
                self._write(self._files.orders, text)
        except OSError as error:
            if self._throttle.admit("unsaved") is not None:
                log.warning(Trouble.ORDERS_UNSAVED.code, reason=Trouble.ORDERS_UNSAVED.wording, cause=str(error))
            self._report(Trouble.ORDERS_UNSAVED, True)
            return False
        self._report(Trouble.ORDERS_UNSAVED, False)
        return True

    @staticmethod
    def _write(path: Path, text: str) -> None:
        draft = path.with_suffix(f".{os.getpid()}.new")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
            _sync_folder(path.parent)
        finally:
            draft.unlink(missing_ok=True)
