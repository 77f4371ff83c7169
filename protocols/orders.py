"""The orders in force, as the ATS can read them back."""

from pydantic import Field

from protocols.commands import Hold, Regulate, Restrict, TripStop
from protocols.messages import Direction, Message, Name, TrainId


class _Listed(Message):
    id: str | None = Field(None, description="Of the command that gave the order; null once its answer is forgotten")


class SkippedStop(_Listed):
    """A station that a train has still to run through."""

    train_id: TrainId
    station: Name


class CancelledTrip(_Listed):
    """One working of a trip."""

    trip_id: Name
    date: str = Field(description="Its service day, as 2026-01-05")


class AmendedTrip(_Listed):
    """A working that was added or retimed, with the times that it now has."""

    trip_id: Name
    date: str = Field(description="Its service day, as 2026-01-05")
    added: bool
    direction: Direction | None = None
    stops: list[TripStop]
    block: Name | None = None
    train_type: Name | None = None
    new_trip_id: Name | None = None


class SwitchedSubstation(_Listed):
    """One whose state differs from the line file's."""

    substation: Name
    in_service: bool


class OrdersInForce(Message):
    """Every order that has been accepted and has not ended. It replaces the last such message."""

    restrictions: list[Restrict]
    holds: list[Hold]
    skips: list[SkippedStop]
    cancelled: list[CancelledTrip]
    trips: list[AmendedTrip]
    substations: list[SwitchedSubstation]
    regulation: Regulate | None = Field(None, description="The last `regulate`; null while the line file's applies")
