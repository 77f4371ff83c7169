"""Every fault that the advisor knows, with its effect and its wording.

Status, logs, metrics and docs come from here.
"""

from enum import Enum
from typing import Any, NamedTuple


class Effect(Enum):
    DROPPED = "The message is dropped and counted"
    SILENT = "That train gets no new advice; it drives its last until that expires, then its default profile"
    NOTED = "Advice goes on; it is counted and shown"
    AT_REST = "That train is advised only while it stands, and nothing is learnt from it, until 3 quiet minutes"
    DISTRUSTED = "That train gets no advice but a hold, and the status is `degraded`, until its reports add up again"
    ECO = "Advice is eco, and the status is `degraded`, for 15 minutes for a train or 30 for the line"
    UNREGULATED = "Trains without a target get no advice but a hold, and the status is `degraded`"
    AS_SEEN = "That train is forecast by what it does, and no gain is stated for advice that it ignores"
    FORGOTTEN = "After a minute the train leaves the forecast. The alarm lasts until it reports, or `train_gone` comes"
    SUSPENDED = "The status is `degraded`, until the order ends or the line file fits it again"
    DEGRADED = "Advice goes on; the status is `degraded`"
    REBUILT = "The file is kept under another name, and built anew"
    OFFLINE = "No advice goes out; the status is `offline`"


class Trouble(Enum):
    MALFORMED = ("the message is not JSON, or a field of it is wrong", Effect.DROPPED)
    OVERSIZED = ("the message is too large", Effect.DROPPED)
    RETAINED = ("the message is an old one that the broker retained", Effect.DROPPED)
    WRONG_TOPIC = ("the train id differs from the topic's", Effect.DROPPED)
    MILLISECONDS = ("the time is in milliseconds, not seconds", Effect.DROPPED)
    WRONG_CLOCK = ("the report's time is far from the advisor's clock", Effect.DROPPED)
    OFF_LINE = ("the position is off the line", Effect.DROPPED)
    UNKNOWN_SECTION = ("the section or the offset is not in the line file", Effect.DROPPED)
    UNKNOWN_BRANCH = ("the branch is not in the line file, or is needed and not given", Effect.DROPPED)
    UNKNOWN_TYPE = ("the type of train is not in the line file", Effect.DROPPED)
    IMPOSSIBLE_SPEED = ("the speed is more than the train can reach", Effect.DROPPED)
    JUMP = ("the train cannot have moved that far since its last report", Effect.DROPPED)
    DUPLICATE = ("the report was received before", Effect.DROPPED)
    OUT_OF_ORDER = ("a newer report was received before", Effect.DROPPED)
    TOO_MANY_TRAINS = ("more trains report than the limit allows", Effect.DROPPED)
    SHED = ("reports arrive faster than they can be handled; a newer one of the train replaced this", Effect.DROPPED)
    NO_RUN = ("no run to the next platform is possible", Effect.SILENT)
    BLOCKED = ("no run keeps clear of the train ahead", Effect.SILENT)
    REFUSED = ("the guard refused the advice", Effect.SILENT)
    WITHHELD = ("the advice would let a train leave that is held, or not yet due", Effect.SILENT)
    INTERNAL = ("the advisor failed on a message", Effect.SILENT)
    UNKNOWN_TRIP = ("the timetable has no such trip; the train is matched to one by its place and time", Effect.NOTED)
    OVERLAP = ("two trains report the same stretch of one track; neither is kept clear of the other", Effect.NOTED)
    BAD_TARGET = ("the target is ignored; the rest of the report is used", Effect.NOTED)
    MISSED_STOP = ("the train ran through a station at which it was to call", Effect.NOTED)
    STALLED = ("the train stands between stations", Effect.NOTED)
    CLOCK_STEP = ("the clock has stepped; orders and the numbering of advice carry on", Effect.NOTED)
    NOISY = ("a train's speed or position is noisy", Effect.AT_REST)
    UNTRUSTED = ("a train's reports cannot be trusted", Effect.DISTRUSTED)
    NOT_PAYING = ("advice is costing more energy than eco would", Effect.ECO)
    OFF_TIMETABLE = ("the line has left the timetable, and the ATS has not said what it runs to", Effect.UNREGULATED)
    NOT_TAKING = ("a train does not take what it was declared to", Effect.AS_SEEN)
    STALE = ("the train has stopped reporting", Effect.FORGOTTEN)
    ORDER_UNFIT = ("an order names something that the line file no longer has", Effect.SUSPENDED)
    CLOCK_DISPUTED = (
        "the system clock has stepped and the trains' clocks have not; their time is kept",
        Effect.DEGRADED,
    )
    OPTIMISER_DOWN = ("the background optimiser is not running; the present plan stays", Effect.DEGRADED)
    STORE_FAULT = ("the plan store cannot be written; new plans are used but not kept", Effect.DEGRADED)
    STORE_DAMAGED = ("the plan store is damaged", Effect.REBUILT)
    ORDERS_UNSAVED = (
        "the orders in force cannot be saved; commands take effect, and are answered once they are saved",
        Effect.DEGRADED,
    )
    ORDERS_LOST = ("the saved orders could not be read; the ATS should send them again", Effect.DEGRADED)
    NOT_RECORDING = ("the recording cannot be written", Effect.DEGRADED)
    TRIAL_UNLOGGED = ("the log of a trial's arms cannot be written", Effect.DEGRADED)
    SUBSCRIPTION_REFUSED = ("the broker refuses a subscription, so those messages do not arrive", Effect.DEGRADED)
    PEERS_UNHEARD = ("the broker does not pass on daemon/#, so a standby does not get the orders", Effect.DEGRADED)
    LINE_REFUSED = ("the changed line file has a fault; the one before stays in force", Effect.DEGRADED)
    BROKER_LOST = ("the connection to the broker is lost", Effect.OFFLINE)

    def __init__(self, wording: str, effect: Effect) -> None:
        self.wording = wording
        self.effect = effect

    @property
    def code(self) -> str:
        return self.name.lower()


DEGRADING = (Effect.DISTRUSTED, Effect.ECO, Effect.UNREGULATED, Effect.SUSPENDED)
# The advisor can say when these end.
LASTING = (
    Trouble.STALLED,
    Trouble.NOISY,
    Trouble.UNTRUSTED,
    Trouble.NOT_PAYING,
    Trouble.NOT_TAKING,
    Trouble.OFF_TIMETABLE,
    Trouble.STALE,
    Trouble.ORDER_UNFIT,
)


class Event(NamedTuple):
    """Something to log: a decision, or a trouble."""

    kind: str
    train_id: str | None
    detail: dict[str, Any]
    trouble: Trouble | None = None


def troubled(trouble: Trouble, train_id: str | None = None, **detail: Any) -> Event:
    return Event(trouble.code, train_id, {"reason": trouble.wording, **detail}, trouble)


def fault_table() -> str:
    """In Markdown, as it stands in the runbook: grouped by effect."""
    rows = ["| Code | Fault |", "|---|---|"]
    for effect in Effect:
        rows.append(f"| | **{effect.value}** |")
        rows += [f"| `{trouble.code}` | {trouble.wording} |" for trouble in Trouble if trouble.effect is effect]
    return "\n".join(rows)
