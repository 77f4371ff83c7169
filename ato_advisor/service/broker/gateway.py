"""Between bytes on topics and the advisory core. Like the core it does no I/O, so that replay can use it too."""

import json
from collections.abc import Callable
from typing import NamedTuple

from pydantic import ValidationError

from ato_advisor.advisory.core import AdvisoryCore, Output
from ato_advisor.advisory.faults import Trouble, troubled
from ato_advisor.service.broker.inbox import Received
from protocols import CommandResult, PositionReport, Topics, parse_command

MAX_MESSAGE_BYTES = 8192


class Handled(NamedTuple):
    now_s: float | None  # the time that the core was given, if the message reached it
    outputs: list[Output]


def _first_error(error: ValidationError) -> str:
    first = error.errors(include_url=False, include_input=False)[0]
    return ": ".join(filter(None, (".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, "))))[:300]


def _command_id(payload: bytes) -> str | None:
    try:
        return str(json.loads(payload)["id"])[:256].encode(errors="replace").decode()
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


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
            name = _command_id(message.payload) if trouble is Trouble.RETAINED else None
            return Handled(None, [troubled(trouble), CommandResult(id=name, accepted=False, reason=trouble.wording)])
        try:
            command = parse_command(message.payload)
        except ValidationError as error:
            result = CommandResult(id=_command_id(message.payload), accepted=False, reason=_first_error(error))
            return Handled(None, [troubled(Trouble.MALFORMED, cause=result.reason), result])
        return Handled(now_s, self.advisor.on_command(command, now_s, message.waited_s))
