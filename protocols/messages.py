"""Reports, advice, forecasts and status. Times are Unix seconds; power is negative when regenerating."""

from datetime import datetime
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from protocols.faults import cause_of

Direction = Literal["up", "down"]
DrivingMode = Literal["traction", "cruise", "coast", "brake"]
Takes = Literal["phases", "times", "levels", "nothing"]
RegulatedBy = Literal["timetable", "headway", "targets", "off"]
State = Literal["starting", "online", "degraded", "offline"]

# One MQTT topic level: no separator, wildcard or control character.
TOPIC_LEVEL = r"^[^/+#\x00-\x1f\x7f-\x9f]+$"
TrainId = Annotated[str, Field(min_length=1, max_length=128, pattern=TOPIC_LEVEL)]
Name = Annotated[str, Field(min_length=1, max_length=256)]
Count = Annotated[int, Field(ge=0, lt=2**63)]


class Message(BaseModel):
    """The base of all messages. Readers ignore unknown fields, so that later versions can add some."""

    model_config = ConfigDict(extra="ignore", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


_ROLLING_BACK_MPS = 0.5  # a speed this far below zero is a sensor's noise, or a train settling on its brakes


def _unix_s(text: str) -> float | str:
    """Converts an ISO 8601 time to Unix seconds. Any other text is left for the field's own check."""
    try:
        moment = datetime.fromisoformat(text) if text[4:5] == "-" else None
    except ValueError:
        return text
    if moment and moment.tzinfo is None:
        raise ValueError("time_s: an ISO time needs its offset from UTC, such as Z or +01:00")
    return moment.timestamp() if moment else text


# Each time of a target, with the times that it may not precede. Of several, the first that is given counts.
_NOT_BEFORE = {
    "arrive_s": ("depart_s",),
    "latest_depart_s": ("earliest_depart_s", "depart_s"),
    "latest_arrive_s": ("earliest_arrive_s",),
}


class ReportedTarget(Message):
    """The times that the ATS sets for one leg. They apply until they are replaced, or the train ends that leg."""

    station: Name = Field(description="The platform that the train stands at, or stops at next")
    depart_s: float = Field(description="When the ATS wants the train to leave that platform")
    arrive_s: float = Field(description="When the ATS wants the train to reach the following stop")
    earliest_depart_s: float | None = Field(
        None, description="The earliest departure that may be advised. Default: `depart_s`"
    )
    latest_depart_s: float | None = Field(
        None, description="The latest departure that may be advised. Default: `depart_s` plus `tolerances.live.hold_s`"
    )
    earliest_arrive_s: float | None = Field(
        None, description="The earliest arrival that may be advised. Default: `arrive_s` less `tolerances.live.early_s`"
    )
    latest_arrive_s: float | None = Field(
        None, description="The latest arrival that may be advised. Default: `arrive_s` plus `tolerances.live.late_s`"
    )
    last_station: Name | None = Field(
        None, description="The station at which the train will turn back or leave service"
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str):
            return value
        return None if value == "" else _unix_s(value) if str(info.field_name).endswith("_s") else value

    @field_validator(*_NOT_BEFORE)
    @classmethod
    def _in_order(cls, time_s: float | None, info: ValidationInfo) -> float | None:
        first = next((name for name in _NOT_BEFORE[str(info.field_name)] if info.data.get(name) is not None), None)
        if time_s is not None and first and time_s < info.data[first]:
            raise ValueError(f"is before {first}")
        return time_s


def _read_target(sent: Any) -> dict[str, Any]:
    """Returns a report's `target` and `target_fault`, so that a malformed target does not reject the whole report."""
    try:
        return {"target": None if sent is None else ReportedTarget.model_validate(sent), "target_fault": None}
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(["target", *map(str, first["loc"])])
        cause = cause_of(first).removeprefix("time_s: ")
        return {"target": None, "target_fault": f"{field}: {cause}"}


class PositionReport(Message):
    """A train's position and speed. The position is given as `position_m`, or as `section` and `offset_m`."""

    train_id: TrainId
    seq: Count = Field(description="A number that rises with each report of this train")
    time_s: float = Field(description="When position and speed were measured")
    direction: Direction = Field(description="`up` is the direction of rising position")
    position_m: float | None = Field(None, description="Chainage of the train's front")
    speed_mps: float = Field(ge=0)
    trip_id: Name | None = Field(
        None, description="The trip that the train is running. Without it, the advisor matches the train to a trip"
    )
    ready: bool | None = Field(
        None, description="True when, at a platform, the doors are closed and the train could leave"
    )
    mass_t: float | None = Field(None, gt=0, description="The train's mass with its passengers")
    voltage_v: float | None = Field(None, description="The line voltage at the current collector")
    power_kw: float | None = Field(None, description="The power at the current collector, auxiliaries included")
    advice_seq: Count | None = Field(None, description="The `seq` of the advice that the train is following")
    section: Name | None = Field(
        None, description="The track section that the train's front is in, from the line file's `sections`"
    )
    offset_m: float | None = Field(
        None, description="The distance of the front from that section's `from_m`, towards its `to_m`"
    )
    in_service: bool | None = Field(
        None, description="False if the train is off the running line, where it blocks no other"
    )
    track: int | None = Field(
        None, ge=0, le=1, description="The track, if it is not the usual one: 0 is the up track, 1 the down"
    )
    takes: Takes | None = Field(
        None, description="The kind of advice that the train's ATO accepts, if it differs from the line file's"
    )
    branch: Name | None = Field(
        None, description="On a line with branches, the branch on which `position_m` is measured"
    )
    train_type: Name | None = Field(
        None, description="The type of train, on a line with several. Default: that of its trip"
    )
    target: ReportedTarget | None = Field(
        None, description="The times that the ATS has set for this leg. A malformed target is ignored"
    )
    # Why the target that was sent is ignored, such as "target.arrive_s: is before depart_s". It is never transmitted.
    target_fault: SkipJsonSchema[str | None] = Field(None, exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, data: Any) -> Any:
        """Accepts the variants that onboard software sends in practice, where their meaning is unambiguous."""
        if not isinstance(data, dict):
            return data
        direction, time_s, speed_mps = data.get("direction"), data.get("time_s"), data.get("speed_mps")
        data = {name: value for name, value in data.items() if value != ""} if "" in data.values() else data
        if direction not in ("up", "down") and isinstance(direction, str):
            data = data | {"direction": direction.strip().lower()}
        if isinstance(takes := data.get("takes"), str) and not takes.islower():
            data = data | {"takes": takes.strip().lower()}
        if isinstance(time_s, str):
            data = data | {"time_s": _unix_s(time_s)}
        if isinstance(speed_mps, float) and -_ROLLING_BACK_MPS <= speed_mps < 0:
            data = data | {"speed_mps": 0.0}
        if data.get("mass_t") == 0:
            data = data | {"mass_t": None}
        if data.get("position_m") is None and (data.get("section") is None or data.get("offset_m") is None):
            raise ValueError("position_m: is missing, and so is section or offset_m")
        if "target" in data or "target_fault" in data:
            data = data | _read_target(data.get("target"))
        return data


class PlainReport(NamedTuple):
    """The fields of a `PositionReport`, unchecked, for a report that never leaves the process that made it."""

    train_id: str
    seq: int
    time_s: float
    direction: Direction
    position_m: float | None = None
    speed_mps: float = 0.0
    trip_id: str | None = None
    ready: bool | None = None
    mass_t: float | None = None
    voltage_v: float | None = None
    power_kw: float | None = None
    advice_seq: int | None = None
    section: str | None = None
    offset_m: float | None = None
    in_service: bool | None = None
    track: int | None = None
    takes: Takes | None = None
    branch: str | None = None
    train_type: str | None = None
    target: ReportedTarget | None = None
    target_fault: str | None = None


Report = PositionReport | PlainReport


class Phase(Message):
    """Drive in `mode` until `until_m`, reaching `speed_mps` there."""

    mode: DrivingMode
    until_m: float = Field(
        description="Where the phase ends, in the chainage of `next_station`, extended back through any junction"
    )
    speed_mps: float = Field(ge=0)
    effort: float = Field(ge=0, le=1, description="The share of full tractive force, or of full service braking")


class Advice(Message):
    """How to drive to the next platform. It replaces all earlier advice to this train."""

    train_id: TrainId
    seq: Count = Field(description="A number that rises with each new advice to this train; a repeat keeps its number")
    based_on_seq: Count = Field(description="The `seq` of the newest report that the advisor had received")
    issued_s: float
    valid_until_s: float = Field(description="After this time the train drives its default profile")
    plan_version: int
    next_station: Name
    depart_s: float | None = Field(description="The advised departure time; null once the train is moving")
    arrive_s: float
    reason: str = Field(description="The reason for this advice, in an operator's words")
    phases: tuple[Phase, ...] = Field(
        min_length=1, description="The driving phases in order. The last ends with the train at rest at the platform"
    )
    trip_id: Name | None = Field(None, description="The trip that the advisor takes the train to be running")
    expected_gain_kwh: float = Field(
        0.0, description="The expected gain against eco driving, counting substation energy and the peak surcharge"
    )
    issuer: str | None = Field(None, description="The daemon that issued the advice")
    epoch: Count = Field(
        0,
        description="A number that rises when a daemon takes over. The advice with the highest epoch, and then the "
        "highest `seq`, is current",
    )
    run_s: float | None = Field(
        None,
        description="The run time from moving off to stopping, leaving at `depart_s` or now if that is later; "
        "null once the train is moving",
    )
    dwell_s: float | None = Field(
        None, description="The whole dwell, from the train's stop to `depart_s`, if the advisor saw it stop"
    )
    held: bool = Field(
        False, description="True while the ATS holds the train. `depart_s` is then never null, and never comes due"
    )
    level: int | None = Field(
        None, ge=1, description="The run level, 1 being the fastest; null unless the train's ATO takes levels"
    )
    expected_saving_kwh: float = Field(
        0.0, description="The expected saving against eco driving, in substation energy alone"
    )


class SectionForecast(Message):
    """The forecast for the line between two neighbouring substations. Each list has one value for each step.

    `burnt_kw` is the rheostatic loss.
    """

    from_substation: str
    to_substation: str
    demand_kw: list[float]
    regeneration_kw: list[float]
    burnt_kw: list[float]
    voltage_v: list[float] = Field(description="The lowest line voltage in the section")


class SubstationForecast(Message):
    """The forecast for one substation. Each list has one value for each step.

    The regeneration and the rheostatic loss (`burnt_kw`) are those of the trains nearest to it.
    """

    id: str
    demand_kw: list[float] = Field(description="The no-load voltage times the current")
    regeneration_kw: list[float]
    burnt_kw: list[float]
    voltage_v: list[float] = Field(description="The voltage at the DC busbar")


class PowerForecast(Message):
    """The expected power flow; value i holds from `start_s + i * step_s`."""

    issued_s: float
    start_s: float
    step_s: float
    plan_version: int
    peak_threshold_kw: float | None = None
    sections: list[SectionForecast]
    substations: list[SubstationForecast]


class Alarm(Message):
    """A fault that is present, or that came up within the last minute."""

    code: str = Field(description="The fault's code, as the runbook lists it")
    train_id: str | None = None
    cause: str = Field(description="What is wrong. For a rejected report it names the field")


class Status(Message):
    """Whether the daemon is advising, and if not fully, why."""

    state: State
    reasons: list[str] = []
    plan_version: int = 0
    mode: str | None = Field(None, description="The advice mode: `eco`, `solo`, `coordinated` or `optimised`")
    clock: str | None = Field(None, description="The source of the daemon's time: `wall` or `messages`")
    issuer: str | None = Field(None, description="The daemon whose status this is")
    epoch: Count = 0
    alarms: list[Alarm] = []
    regulation: RegulatedBy | None = Field(None, description="How trains without an ATS target are regulated")


class Heartbeat(Message):
    """The heartbeat by which the daemons of one line watch each other."""

    issuer: Name
    epoch: int = Field(ge=0, lt=2**62)
    active: bool = Field(description="False for a standby daemon")


class Sync(Message):
    """A request from a simulator that runs faster than real time.

    The daemon answers it once it has handled this step's reports.
    """

    id: Count
    time_s: float = Field(description="The simulator's clock")
    reports: Count = Field(description="The number of position reports published since the previous request")


class Synced(Message):
    """The answer to a `Sync`."""

    id: Count
    advice: Count = Field(description="The number of advice messages published since the previous answer")
