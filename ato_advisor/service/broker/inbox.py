"""Messages on their way from the event loop to the advisor's thread, in bounded memory."""

import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_KEPT_FOR_A_TRAIN = 3
_MOST_TOPICS = 4000
_MOST_OTHERS = 2000


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    arrived_s: float | None = None  # these three are of a command; this one is on the monotonic clock
    waited_s: float | None = None  # at most, before it arrived; None if it has just been sent
    settle: Callable[[], None] | None = None  # lets the broker forget it. Any thread may call it


class Inbox:
    """Under a flood each train keeps only its newest reports, so a noisy train cannot crowd out a quiet one."""

    def __init__(self) -> None:
        self._arrived = threading.Condition()
        self._reports: dict[str, deque[Received]] = {}
        self._others: deque[object] = deque()
        self._shed = 0

    def put_report(self, message: Received) -> None:
        with self._arrived:
            queue = self._reports.get(message.topic)
            if queue is None:
                if len(self._reports) >= _MOST_TOPICS:
                    self._shed += len(self._reports.pop(next(iter(self._reports))))
                queue = self._reports[message.topic] = deque(maxlen=_KEPT_FOR_A_TRAIN)
            self._shed += len(queue) == _KEPT_FOR_A_TRAIN
            queue.append(message)
            self._arrived.notify()

    def put(self, item: object) -> None:
        """Anything but a report. Only messages can be refused, and then only past a limit that no ATS reaches."""
        with self._arrived:
            if len(self._others) < _MOST_OTHERS or not isinstance(item, Received):
                self._others.append(item)
            self._arrived.notify()

    def take(self, timeout_s: float) -> tuple[list[object], list[Received], int]:
        """The other items, the reports, and how many reports were shed."""
        with self._arrived:
            if not self._reports and not self._others:
                self._arrived.wait(timeout_s)
            taken = list(self._others), [message for queue in self._reports.values() for message in queue], self._shed
            self._others.clear()
            self._reports, self._shed = {}, 0
        return taken
