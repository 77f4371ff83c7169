"""The ATS's orders that are in force on the line, and the answers to the commands that gave them.

No single reading of the clock ends an order. One whose time is up becomes dormant: it leaves its table, but is still
stored, and returns if the clock goes back. It is deleted only once trains' reports confirm the time. A forward step of
the clock does not count towards its life. An order that the line file no longer fits is dormant too.
"""

import hashlib
import math
from collections.abc import Collection
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, Field, PrivateAttr, model_validator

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
_RISING = ("changed_s", "silent_version", "epoch", "seq")
OrderKey = tuple[str, str]  # a table, and a key in it


class RejectedError(Exception):
    """The command cannot take effect, and has changed nothing."""


def digest_of(command: Command) -> str:
    """One that is sent again may bear a new time."""
    return hashlib.sha256(command.model_dump_json(exclude={"issued_s"}, exclude_none=True).encode()).hexdigest()[:12]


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
    arrival_s: float | None = None  # when it would have ended; releases up to c75ec9e did not store this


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
    given_s: float | None = None  # by the clock, which `at_s` may be ahead of


def _end_s(order: object) -> float:
    if isinstance(order, Cancellation | ChangedTrip):
        return order.midnight_s + 3 * DAY_S
    return order.until_s if isinstance(order, Restrict | Hold | Skip) and order.until_s is not None else math.inf


def has_run(order: Cancellation | ChangedTrip, now_s: float) -> bool:
    """Whether that working is over, allowing for an hour's delay."""
    if isinstance(order, ChangedTrip):
        return now_s > order.midnight_s + order.arrival_s[-1] + 3600
    return now_s > (order.arrival_s or order.midnight_s + DAY_S) + 3600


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
    # The rest is no order, but has to outlive a daemon in the same way. The daemon that leads keeps it up.
    silent: dict[str, str] = Field(default_factory=dict)  # trains that fell silent on the line, and where
    silent_version: int = Field(0, ge=0, lt=2**62)
    epoch: int = Field(0, ge=0, lt=2**62)  # no advice has had a higher one
    seq: int = Field(0, ge=0, lt=2**62)  # nor a higher number

    _dormant: dict[OrderKey, Any] = PrivateAttr(default_factory=dict)
    _unfit: frozenset[OrderKey] = PrivateAttr(frozenset())
    _stepped_s: dict[OrderKey, float] = PrivateAttr(default_factory=dict)  # the clock's steps during each one's life
    _last_step_s: float = PrivateAttr(-math.inf)  # when it was
    _recent_steps_s: float = PrivateAttr(0.0)  # their sum, since the clock was last steady
    # `review` has nothing to do between these times, as long as the trains' confirmation stays the same.
    _reviewed: tuple[float, float, bool] | None = PrivateAttr(None)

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
            given_s=now_s,
        )
        while len(self.answers) > MOST_ANSWERS:
            self.forgotten_s = self.answers.pop(next(iter(self.answers))).at_s
        if subject:
            self._dormant.pop(subject, None)
            self._stepped_s[subject], self._reviewed = 0.0, None

    def forget_old_answers(self, now_s: float) -> None:
        """So that their ids can be used again."""
        before_s = now_s - REMEMBERED_S - (0.0 if self._is_steady(now_s) else max(self._recent_steps_s, 0.0))
        old_s = [each.at_s for each in self.answers.values() if (each.given_s or each.at_s) < before_s]
        if old_s:
            self.forgotten_s = old_s[-1]
            self.answers = {name: each for name, each in self.answers.items() if each.at_s > self.forgotten_s}

    def may_have_forgotten(self, waited_s: float) -> bool:
        return waited_s > (self.changed_s - self.forgotten_s if len(self.answers) >= MOST_ANSWERS else REMEMBERED_S)

    def merged(self, other: "Orders") -> "Orders":
        """Each order as the copy has it that knows the latest command about it. So neither copy need be the newer."""
        copies, forgotten_s = (self.whole(), other.whole()), max(self.forgotten_s, other.forgotten_s)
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
        rising = {name: max(getattr(copy, name) for copy in copies) for name in _RISING}
        silent = max(copies, key=lambda copy: (copy.silent_version, sorted(copy.silent.items()))).silent
        return Orders.model_validate(
            {"answers": answers, "forgotten_s": forgotten_s, "silent": silent, **rising, **tables}
        )

    def take_in(self, other: "Orders") -> None:
        """Every order is then in its table, until the next `review`."""
        before, merged = self.by_key(), self.merged(other)
        after = merged.by_key()
        self._stepped_s = {key: by_s for key, by_s in self._stepped_s.items() if before.get(key) == after.get(key)}
        self._dormant, self._reviewed = {}, None
        for name, value in merged:
            setattr(self, name, value)

    def by_key(self) -> dict[OrderKey, Any]:
        """The dormant ones too."""
        in_force = {(table, key): each for table in get_args(_Table) for key, each in getattr(self, table).items()}
        return self._dormant | in_force

    def count(self) -> int:
        """With the dormant ones."""
        return len(self._dormant) + sum(len(getattr(self, table)) for table in get_args(_Table))

    def dormant_keys(self) -> frozenset[OrderKey]:
        return frozenset(self._dormant)

    def whole(self) -> "Orders":
        """As they are stored and shared: with the dormant ones in their tables."""
        fields: dict[str, Any] = dict(self) | {table: {} for table in get_args(_Table)}
        for (table, key), order in self.by_key().items():
            fields[table][key] = order
        return Orders.model_construct(**fields)

    def to_json(self) -> str:
        return self.whole().model_dump_json()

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
        return self._ends_s(("holds", train_id), self.holds[train_id]) if train_id in self.holds else None

    def conditions(self, layout: Layout, fleet: Fit) -> Conditions:
        limits = tuple(each for order in self.restrictions.values() for each in restrictions_of(order, layout))
        return Conditions(limits, tuple(sorted(self.in_service.items())), fleet)

    def _ends_s(self, key: OrderKey, order: object) -> float:
        return _end_s(order) + max(self._stepped_s.get(key, 0.0), 0.0)

    def _is_steady(self, now_s: float) -> bool:
        """For a day after a step no order is deleted for its age, as the step may yet be undone."""
        return now_s - self._last_step_s > DAY_S

    def step_clock(self, step_s: float, now_s: float) -> None:
        self._stepped_s = {key: by_s + step_s for key, by_s in self._stepped_s.items()}
        self._recent_steps_s = step_s + (0.0 if self._is_steady(now_s - step_s) else self._recent_steps_s)
        self._last_step_s, self._reviewed = now_s, None

    def start_again(self) -> None:
        """For a simulator's new run. What is over, and what belongs to the last run's trains and trips, goes."""
        self.skips, self.cancelled, self.trips, self.silent = {}, {}, {}, {}
        self._dormant = {key: order for key, order in self._dormant.items() if key[0] == "in_service"}
        self._stepped_s, self._last_step_s, self._reviewed = {}, -math.inf, None

    def suspend(self, unfit: Collection[OrderKey]) -> None:
        """These, and no others, from the next `review`."""
        self._unfit, self._reviewed = frozenset(unfit), None

    def review(self, now_s: float, confirmed: bool) -> bool:
        """Says whether an order left its table or returned to it. `confirmed` is whether trains agree on the time."""
        if (last := self._reviewed) and last[0] <= now_s < last[1] and confirmed == last[2]:
            return False
        dormant, unfit, orders, changed = self._dormant, self._unfit, self.by_key(), False
        ends_s = {key: self._ends_s(key, order) for key, order in orders.items()}
        for key, end_s in ends_s.items():
            table, applies = getattr(self, key[0]), end_s > now_s and key not in unfit
            changed = changed or applies != (key[1] in table)
            if applies and key in dormant:
                table[key[1]] = dormant.pop(key)
            elif not applies and key[1] in table:
                dormant[key] = table.pop(key[1])
        over = sorted((key for key in dormant if ends_s[key] <= now_s), key=ends_s.__getitem__)
        for key in over if confirmed and self._is_steady(now_s) else over[: -len(get_args(_Table)) * MAX_ORDERS]:
            del dormant[key]
        # Steps count for an order that was taken in only once the clock is known to have been right for it.
        stepped_s = self._stepped_s
        self._stepped_s = {key: stepped_s.get(key, 0.0) for key in orders if confirmed or key in stepped_s}
        self._reviewed = now_s, min((end_s for end_s in ends_s.values() if end_s > now_s), default=math.inf), confirmed
        return changed
