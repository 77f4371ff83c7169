"""The ATS's orders that are in force on the line, and the answers to the commands that gave them."""

import hashlib
import math
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, Field, model_validator

from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.planning.model import Conditions, Fit
from ato_advisor.railway.layout import BRANCH_M, Layout
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, DIRECTION_SIGN
from ato_advisor.railway.track import Restriction
from protocols import Command, CommandResult, Hold, Regulate, Restrict
from protocols.messages import Direction

MAX_ORDERS = 1000  # of each kind
WHOLE_LINE = "line"
REMEMBERED_S, MOST_ANSWERS = DAY_S, 2000

_Table = Literal["restrictions", "holds", "in_service", "skips", "cancelled", "trips", "regulation"]
OrderKey = tuple[str, str]  # a table, and a key in it


class RejectedError(Exception):
    """The command cannot take effect, and has changed nothing."""


def digest_of(command: Command) -> str:
    """One that is sent again may bear a new time."""
    return hashlib.sha256(command.model_dump_json(exclude={"issued_s"}, exclude_none=True).encode()).hexdigest()[:12]


def _until_s(order: Restrict | Hold) -> float:
    return math.inf if order.until_s is None else order.until_s


def restrictions_of(order: Restrict, layout: Layout) -> list[Restriction]:
    """On the branch that it names; or else, to be safe, on every one."""
    (low_m, high_m), sign = sorted((order.from_m, order.to_m)), DIRECTION_SIGN.get(order.direction or "", 0)
    named = layout.branch_number(order.branch) if order.branch else None
    return [
        Restriction(low_m + number * BRANCH_M, high_m + number * BRANCH_M, order.speed_kmh / KMH_PER_MPS, sign)
        for number in (range(len(layout.branches)) if named is None else [named])
    ]


class Skip(BaseModel):
    train_id: str
    station: str
    direction: Direction
    until_s: float  # a train that is first seen later is on another trip


class Cancellation(BaseModel):
    trip_id: str
    midnight_s: float  # from which that working's times count


class ChangedTrip(BaseModel):
    """One that was added, or a working that was retimed. Its times count from `midnight_s`."""

    trip_id: str
    midnight_s: float
    added: bool
    stations: list[str]
    arrival_s: list[float]
    departure_s: list[float]
    block: str | None
    direction: Direction | None = None
    train_type: str | None = None
    new_trip_id: str | None = None


class Answer(BaseModel):
    digest: str  # of the command
    accepted: bool
    reason: str
    at_s: float  # rises from each answer to the next, whichever daemon gave it
    subject: OrderKey | None  # what it set or ended


class Orders(BaseModel):
    format: Literal["ato-orders/1"] = "ato-orders/1"
    changed_s: float = Field(0.0, allow_inf_nan=False)  # the newest answer's time
    restrictions: dict[str, Restrict] = Field(default_factory=dict)  # by command id
    holds: dict[str, Hold] = Field(default_factory=dict)  # by train id
    in_service: dict[str, bool] = Field(default_factory=dict)  # by substation id, where it differs from the line file
    skips: dict[str, Skip] = Field(default_factory=dict)
    cancelled: dict[str, Cancellation] = Field(default_factory=dict)
    trips: dict[str, ChangedTrip] = Field(default_factory=dict)
    regulation: dict[str, Regulate] = Field(default_factory=dict)  # under the one key `WHOLE_LINE`
    answers: dict[str, Answer] = Field(default_factory=dict)  # by command id, oldest first
    forgotten_s: float = Field(0.0, allow_inf_nan=False)  # answers up to this time are no longer among them

    @model_validator(mode="after")
    def _without_answers(self) -> Self:
        """A stored file may hold no answers."""
        self.forgotten_s = self.forgotten_s if self.answers else self.changed_s
        return self

    def remember(self, command: Command, result: CommandResult, subject: OrderKey | None, now_s: float) -> None:
        self.changed_s = max(now_s, self.changed_s + 1e-3)
        self.answers.pop(command.id, None)
        self.answers[command.id] = Answer(
            digest=digest_of(command),
            accepted=result.accepted,
            reason=result.reason,
            at_s=self.changed_s,
            subject=subject,
        )
        while len(self.answers) > MOST_ANSWERS or next(iter(self.answers.values())).at_s < now_s - REMEMBERED_S:
            self.forgotten_s = self.answers.pop(next(iter(self.answers))).at_s

    def may_have_forgotten(self, waited_s: float) -> bool:
        return waited_s > (self.changed_s - self.forgotten_s if len(self.answers) >= MOST_ANSWERS else REMEMBERED_S)

    def merged(self, other: "Orders") -> "Orders":
        """Each order as the copy has it that knows the latest command about it. So neither copy need be the newer."""
        copies, forgotten_s = (self, other), max(self.forgotten_s, other.forgotten_s)
        answers: dict[str, Answer] = {}
        both = (item for copy in copies for item in copy.answers.items())
        for name, answer in sorted(both, key=lambda item: (not item[1].accepted, item[1].at_s, item[1].reason)):
            answers.setdefault(name, answer)
        answers = dict(sorted(((n, a) for n, a in answers.items() if a.at_s > forgotten_s), key=lambda i: i[1].at_s))
        latest_s = [
            {a.subject: a.at_s for name, a in answers.items() if name in copy.answers and copy.answers[name].accepted}
            for copy in copies
        ]
        tables: dict[str, dict[str, Any]] = {table: {} for table in get_args(_Table)}
        for table, kept in tables.items():
            mine, theirs = (getattr(copy, table) for copy in copies)
            for key in mine | theirs:
                ours_s, others_s = (
                    each.get((table, key), copy.forgotten_s) for each, copy in zip(latest_s, copies, strict=True)
                )
                # Where both know the same, an order that one lacks has run out.
                if (key in mine or ours_s < others_s) and (key in theirs or others_s < ours_s):
                    kept[key] = (mine if ours_s >= others_s else theirs)[key]
        changed_s = max(self.changed_s, other.changed_s)
        return Orders.model_validate({"changed_s": changed_s, "answers": answers, "forgotten_s": forgotten_s, **tables})

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        return cls.model_validate_json(text)

    def regulation_of(self, line: Line) -> Regulate:
        """The one that was ordered, or else the line's own."""
        has_trips = any(line.timetables.values())
        by = line.regulation.by or ("timetable" if has_trips else "headway")
        return self.regulation.get(WHOLE_LINE) or Regulate(
            id="default", by=by, shift_s=line.regulation.shift_s, headway_s=line.regulation.headway_s
        )

    def held_until_s(self, train_id: str) -> float | None:
        return _until_s(self.holds[train_id]) if train_id in self.holds else None

    def conditions(self, layout: Layout, fleet: Fit) -> Conditions:
        limits = tuple(each for order in self.restrictions.values() for each in restrictions_of(order, layout))
        return Conditions(limits, tuple(sorted(self.in_service.items())), fleet)

    def expire(self, now_s: float) -> bool:
        """Says whether a restriction or a hold ended."""
        count = len(self.restrictions) + len(self.holds)
        if not (count or self.skips or self.cancelled or self.trips):
            return False
        self.restrictions = {key: order for key, order in self.restrictions.items() if _until_s(order) > now_s}
        self.holds = {key: order for key, order in self.holds.items() if _until_s(order) > now_s}
        self.skips = {key: skip for key, skip in self.skips.items() if skip.until_s > now_s}
        self.cancelled = {key: each for key, each in self.cancelled.items() if each.midnight_s > now_s - 3 * DAY_S}
        self.trips = {key: each for key, each in self.trips.items() if each.midnight_s > now_s - 3 * DAY_S}
        return len(self.restrictions) + len(self.holds) < count
