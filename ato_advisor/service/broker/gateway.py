"""Between bytes on topics and the advisory core. Like the core it does no I/O, so that replay can use it too."""

import contextlib
import json
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pydantic import ValidationError
from pydantic_core import from_json

from ato_advisor.advisory.core import AdvisoryCore, Output
from ato_advisor.advisory.faults import Trouble, troubled
from ato_advisor.service.broker.inbox import Received
from protocols import CommandResult, PositionReport, Topics, parse_command
from protocols.faults import cause_of

MAX_MESSAGE_BYTES = 8192


class Handled(NamedTuple):
    now_s: float | None  # the time that the core was given, if the message reached it
    outputs: list[Output]


def _first_error(error: ValidationError) -> str:
    first = error.errors(include_url=False)[0]
    text = ": ".join(filter(None, (".".join(map(str, first["loc"])), cause_of(first))))
    return text[:300].encode(errors="replace").decode()


def command_id(payload: bytes) -> str | None:
    """Even of one that is malformed or cut off, as long as the id itself can be read."""
    for read in (json.loads, partial(from_json, allow_partial=True)):
        with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
            if (name := read(payload)["id"]) is not None:
                return str(name)[:256].encode(errors="replace").decode()
    return None


def shortened(message: Received, is_command: bool) -> Received:
    """An oversized message stays oversized, in little memory. A command keeps its id, for the answer."""
    if len(message.payload) <= MAX_MESSAGE_BYTES:
        return message
    kept = json.dumps({"id": command_id(message.payload)}).encode() if is_command else message.payload
    return message._replace(payload=kept[: MAX_MESSAGE_BYTES + 1].ljust(MAX_MESSAGE_BYTES + 1))


def _unfit(message: Received) -> Trouble | None:
    if len(message.payload) > MAX_MESSAGE_BYTES:
        return Trouble.OVERSIZED
    return Trouble.RETAINED if message.retained else None


class Gateway:
    def __init__(self, advisor: AdvisoryCore) -> None:
        self.advisor = advisor
        self.topics = Topics(advisor.line.id)

    def on_report(self, message: Received, clock: Callable[[PositionReport], float]) -> Handled:
        train_id = self.topics.train_of(message.topic)
        if trouble := _unfit(message):
            return Handled(None, [troubled(trouble, train_id)])
        try:
            report = PositionReport.model_validate_json(message.payload)
        except ValidationError as error:
            return Handled(None, [troubled(Trouble.MALFORMED, train_id, cause=_first_error(error))])
        if report.train_id != train_id:
            return Handled(None, [troubled(Trouble.WRONG_TOPIC, train_id)])
        if refusal := self.advisor.refusal(report):  # before it can touch the clock
            return Handled(None, [refusal])
        now_s = clock(report)
        return Handled(now_s, self.advisor.on_report(report, now_s))

    def on_command(self, message: Received, now_s: float) -> Handled:
        """Every command is answered, a bad one with why."""
        if trouble := _unfit(message):
            name = command_id(message.payload)
            return Handled(None, [troubled(trouble), CommandResult(id=name, accepted=False, reason=trouble.wording)])
        try:
            command = parse_command(message.payload)
        except ValidationError as error:
            result = CommandResult(id=command_id(message.payload), accepted=False, reason=_first_error(error))
            return Handled(None, [troubled(Trouble.MALFORMED, cause=result.reason), result])
        return Handled(now_s, self.advisor.on_command(command, now_s, message.waited_s))
