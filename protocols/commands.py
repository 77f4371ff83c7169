"""What the ATS can tell the advisor. Each command has an id and is answered with a `CommandResult`."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from protocols.messages import Direction, Message, Name, TrainId


class _Command(Message):
    id: Name = Field(description="Chosen by the ATS. A command that is sent twice takes effect once")
    issued_s: float | None = Field(None, description="When it was first sent. After 10 minutes it is refused as stale")


class Restrict(_Command):
    """A temporary speed restriction, in force until it is lifted or `until_s` passes."""

    kind: Literal["restrict"] = "restrict"
    from_m: float
    to_m: float
    speed_kmh: float = Field(ge=5)
    direction: Direction | None = Field(None, description="Both if left out")
    until_s: float | None = None


class Lift(_Command):
    """Ends a restriction."""

    kind: Literal["lift"] = "lift"
    restriction_id: Name = Field(description="The id of the command that set it")


class Hold(_Command):
    """Keeps a train at its present or next platform, until it is released or `until_s` passes."""

    kind: Literal["hold"] = "hold"
    train_id: TrainId
    until_s: float | None = None


class Release(_Command):
    """Ends a hold."""

    kind: Literal["release"] = "release"
    train_id: TrainId


class SkipStop(_Command):
    """The train runs through a station, once."""

    kind: Literal["skip_stop"] = "skip_stop"
    train_id: TrainId
    station: Name


class CancelTrip(_Command):
    """The trip is no longer expected. A train that is on it is advised as one without a timetable."""

    kind: Literal["cancel_trip"] = "cancel_trip"
    trip_id: Name


class SubstationOut(_Command):
    """A substation's rectifier is out of service."""

    kind: Literal["substation_out"] = "substation_out"
    substation: Name


class SubstationIn(_Command):
    """A substation's rectifier is back in service."""

    kind: Literal["substation_in"] = "substation_in"
    substation: Name


Command = Annotated[
    Restrict | Lift | Hold | Release | SkipStop | CancelTrip | SubstationOut | SubstationIn,
    Field(discriminator="kind"),
]
COMMAND_ADAPTER: TypeAdapter[Command] = TypeAdapter(Command)


def parse_command(payload: bytes | str) -> Command:
    """Reads a command from JSON; raises pydantic's `ValidationError`."""
    return COMMAND_ADAPTER.validate_json(payload)


class CommandResult(Message):
    """Whether a command took effect."""

    id: str | None = Field(description="The command's id; null if none could be read")
    accepted: bool
    reason: str
