"""The orders in force, as the ATS can read them back."""

from pydantic import Field

from protocols.commands import Hold, Regulate, Restrict, TripStop
from protocols.messages import Direction, Message, Name, TrainId


class _Listed(Message):
    id: str | None = Field(
        None, description="The id of the command that gave the order; null once the daemon no longer keeps its answer"
    )


class SkippedStop(_Listed):
    """A station that a train has still to run through."""

    train_id: TrainId
    station: Name


class CancelledTrip(_Listed):
    """One working of a trip that has been cancelled."""

    trip_id: Name
    date: str = Field(description="The trip's service day, such as 2026-01-05")


class AmendedTrip(_Listed):
    """A working that was added or retimed, with the times that it now has."""

    trip_id: Name
    date: str = Field(description="The trip's service day, such as 2026-01-05")
    added: bool
    direction: Direction | None = None
    stops: list[TripStop]
    block: Name | None = None
    train_type: Name | None = None
    new_trip_id: Name | None = None


class SwitchedSubstation(_Listed):
    """A substation that is in or out of service contrary to the line file."""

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
    regulation: Regulate | None = Field(
        None, description="The last `regulate` command; null while the line file's regulation applies"
    )
