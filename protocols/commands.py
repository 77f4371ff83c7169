"""The commands that the ATS can send to the advisor. Each has an id and is answered with a `CommandResult`."""

from typing import Annotated, Literal, Self

from pydantic import Field, TypeAdapter, model_validator

from protocols.messages import Direction, Message, Name, RegulatedBy, TrainId


class _Command(Message):
    id: Name = Field(description="An id that the ATS chooses. A command that is sent twice takes effect once")
    issued_s: float | None = Field(
        None, description="When the command was first sent. After 10 minutes it is refused as stale"
    )


class Restrict(_Command):
    """A temporary speed restriction, in force until it is lifted or `until_s` passes."""

    kind: Literal["restrict"] = "restrict"
    from_m: float
    to_m: float
    speed_kmh: float = Field(ge=5)
    direction: Direction | None = Field(None, description="The direction that is restricted. Default: both")
    until_s: float | None = None
    branch: Name | None = Field(
        None, description="The branch that is restricted. Default: every branch that has this chainage"
    )


class Lift(_Command):
    """Ends a restriction."""

    kind: Literal["lift"] = "lift"
    restriction_id: Name = Field(description="The id of the command that set the restriction")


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
    """Makes a train run through a station without stopping, once."""

    kind: Literal["skip_stop"] = "skip_stop"
    train_id: TrainId
    station: Name


class CancelTrip(_Command):
    """Cancels a trip. A train that is running it is then advised as a train without a timetable."""

    kind: Literal["cancel_trip"] = "cancel_trip"
    trip_id: Name


class ReinstateTrip(_Command):
    """Undoes `cancel_trip`."""

    kind: Literal["reinstate_trip"] = "reinstate_trip"
    trip_id: Name


class Regulate(_Command):
    """Sets how trains without an ATS target are regulated, until the next such command."""

    kind: Literal["regulate"] = "regulate"
    by: RegulatedBy = Field(
        description="The kind of regulation. With `targets` they get no advice, and with `off` no train does"
    )
    shift_s: float | None = Field(
        None,
        ge=-43200,
        le=43200,
        description="With `timetable`: how many seconds later than the timetable the trains run. Default: 0",
    )
    headway_s: float | None = Field(
        None,
        ge=30,
        le=1800,
        description="With `headway`: the headway to keep. Default: even headways between the trains that are running",
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.shift_s and self.by != "timetable") or (self.headway_s and self.by != "headway"):
            raise ValueError("shift_s is for `timetable`, and headway_s for `headway`")
        return self

    @property
    def in_words(self) -> str:
        return {
            "timetable": "they run to the timetable" + f", {self.shift_s or 0:g} s later" * bool(self.shift_s),
            "headway": f"they keep a headway of {self.headway_s:g} s" if self.headway_s else "they keep even headways",
            "targets": "they get no advice",
            "off": "they get no advice, and nor does any other",
        }[self.by]


class TripStop(Message):
    """One stop of a trip. If only one of its times is given, that is both the arrival and the departure."""

    station: Name
    arrival_s: float | None = None
    departure_s: float | None = None

    @model_validator(mode="after")
    def _timed(self) -> Self:
        if self.arrival_s is None and self.departure_s is None:
            raise ValueError("needs arrival_s or departure_s")
        return self

    @property
    def times_s(self) -> tuple[float, float]:
        given = [time_s for time_s in (self.arrival_s, self.departure_s) if time_s is not None]
        return given[0], given[-1]


Stops = Annotated[tuple[TripStop, ...], Field(min_length=2)]


class AddTrip(_Command):
    """Adds a trip for one day, given by its `stops`, or by `departure_s` and the line's run times and dwells."""

    kind: Literal["add_trip"] = "add_trip"
    trip_id: Name
    stops: Stops | None = None
    departure_s: float | None = None
    direction: Direction | None = None
    from_station: Name | None = Field(None, description="The station at which the trip starts. Default: the terminus")
    to_station: Name | None = Field(None, description="The station at which the trip ends. Default: the terminus")
    block: Name | None = None
    train_type: Name | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        by_departure = self.departure_s is not None and (self.direction or (self.from_station and self.to_station))
        if (self.stops and (self.departure_s is not None or self.from_station or self.to_station)) or not (
            self.stops or by_departure
        ):
            raise ValueError("needs stops; or else departure_s, with direction or with from_station and to_station")
        return self


class RetimeTrip(_Command):
    """Gives one working of a trip new times, a new last station or a new number. The trip may be under way."""

    kind: Literal["retime_trip"] = "retime_trip"
    trip_id: Name
    shift_s: float | None = Field(None, description="Moves all the trip's present times by this many seconds")
    departure_s: float | None = Field(None, description="Moves all the trip's times so that it starts at this time")
    stops: Annotated[tuple[TripStop, ...], Field(min_length=1)] | None = Field(
        None, description="New times for any consecutive stops of the trip. Later stops move with the last of them"
    )
    last_station: Name | None = Field(None, description="Ends the trip short at this station, or extends it again")
    new_trip_id: Name | None = Field(None, description="A new number for the trip")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = sum(each is not None for each in (self.shift_s, self.departure_s, self.stops))
        if ways > 1 or not (ways or self.last_station or self.new_trip_id):
            raise ValueError("needs one of shift_s, departure_s and stops; or last_station, or new_trip_id")
        return self


class SubstationOut(_Command):
    """A substation's rectifier is out of service."""

    kind: Literal["substation_out"] = "substation_out"
    substation: Name


class SubstationIn(_Command):
    """A substation's rectifier is back in service."""

    kind: Literal["substation_in"] = "substation_in"
    substation: Name


class TrainGone(_Command):
    """The train has left the line, so its silence is not a fault. A hold on it stays until it is released."""

    kind: Literal["train_gone"] = "train_gone"
    train_id: TrainId


Command = Annotated[
    Restrict
    | Lift
    | Hold
    | Release
    | SkipStop
    | CancelTrip
    | ReinstateTrip
    | Regulate
    | AddTrip
    | RetimeTrip
    | SubstationOut
    | SubstationIn
    | TrainGone,
    Field(discriminator="kind"),
]
COMMAND_ADAPTER: TypeAdapter[Command] = TypeAdapter(Command)


def parse_command(payload: bytes | str) -> Command:
    """Reads a command from JSON; raises pydantic's `ValidationError`."""
    return COMMAND_ADAPTER.validate_json(payload)


class CommandResult(Message):
    """The answer to a command, which says whether it took effect."""

    id: str | None = Field(description="The command's id; null if none could be read")
    accepted: bool
    reason: str
