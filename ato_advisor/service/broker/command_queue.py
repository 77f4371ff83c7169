"""Commands between their arrival and their answer, in order.

Only the daemon that speaks for the line carries them out. Another keeps each for a while, in case it has to take over
before the command is answered; the record of answers in the orders then tells it which were.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.service.broker.inbox import Received
from protocols import Command, Hold, SkipStop, parse_command

Role = Literal["carry out", "follow", "wait"]

_KEPT_S, _KEPT_ANSWERED_S = 120.0, 10.0  # the first outlasts a daemon that hangs before it makes way
_MOST_KEPT = 5000
# After connecting, how long a command waits for its train to report: one that has waited anyway, and a new one.
_TRAINS_HEARD_S, _SOME_HEARD_S = 6.0, 3.0


@dataclass(slots=True)
class _Waiting:
    message: Received
    command: Command | None
    arrived_s: float
    held_over: bool = False
    settled: bool = False


class CommandQueue:
    """Times are on the monotonic clock."""

    def __init__(self, advisor: AdvisoryCore) -> None:
        self._advisor = advisor
        self._waiting: deque[_Waiting] = deque(maxlen=_MOST_KEPT)
        self._first_s = math.inf

    def put(self, message: Received, now_s: float) -> None:
        try:
            command = parse_command(message.payload)
        except ValueError:
            command = None
        self._waiting.append(_Waiting(message, command, message.arrived_s or now_s))

    def due(self, duty: Callable[[], Role], connected_s: float, now_s: float) -> Iterator[Received]:
        """Those to carry out now, each with how long it may have waited."""
        self._first_s = min(self._first_s, now_s)
        while (
            self._waiting and duty() == "carry out" and not self._lacks_its_train(self._waiting[0], connected_s, now_s)
        ):
            first = self._waiting.popleft()
            message = first.message._replace(settle=None) if first.settled else first.message
            if first.held_over or message.waited_s is not None or first.arrived_s < self._first_s:
                message = message._replace(waited_s=(message.waited_s or 0.0) + now_s - first.arrived_s)
            yield message
        following = bool(self._waiting) and duty() == "follow"
        for each in reversed(self._waiting):
            if each.held_over:
                break
            each.held_over = True
        for each in self._waiting if following and not self._waiting[-1].settled else ():
            if each.message.settle and not each.settled:
                each.message.settle()
            each.settled = True
        while following and self._waiting and self._is_done_with(self._waiting[0], now_s):
            self._waiting.popleft()

    def _lacks_its_train(self, waiting: _Waiting, connected_s: float, now_s: float) -> bool:
        command, advisor = waiting.command, self._advisor
        if not isinstance(command, Hold | SkipStop) or command.id in advisor.orders.answers:
            return False
        has_waited = waiting.message.waited_s is not None or waiting.arrived_s < connected_s + _SOME_HEARD_S
        patience_s = _TRAINS_HEARD_S if has_waited else _SOME_HEARD_S
        return command.train_id not in advisor.train_ids and now_s < connected_s + patience_s

    def _is_done_with(self, waiting: _Waiting, now_s: float) -> bool:
        answered = waiting.command is None or waiting.command.id in self._advisor.orders.answers
        return now_s - waiting.arrived_s > (_KEPT_ANSWERED_S if answered else _KEPT_S)
