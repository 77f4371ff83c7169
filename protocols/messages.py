"""Reports, advice, forecasts and status. Times are Unix seconds; power is negative when regenerating."""

from datetime import datetime
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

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
    """Readers ignore unknown fields, so that later versions can add some."""

    model_config = ConfigDict(extra="ignore", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


_ROLLING_BACK_MPS = 0.5  # a speed this far below zero is a sensor's noise, or a train settling on its brakes


def _unix_s(text: str) -> float | str:
    """Of an ISO 8601 time. Other text is left to the field's own check."""
    try:
        moment = datetime.fromisoformat(text) if text[4:5] == "-" else None
    except ValueError:
        return text
    if moment and moment.tzinfo is None:
        raise ValueError("time_s: an ISO time needs its offset from UTC, such as Z or +01:00")
    return moment.timestamp() if moment else text


# For each of a target's times, those that it may not precede. Of several, the first that is given counts.
_NOT_BEFORE = {
    "arrive_s": ("depart_s",),
    "latest_depart_s": ("earliest_depart_s", "depart_s"),
    "latest_arrive_s": ("earliest_arrive_s",),
}


class ReportedTarget(Message):
    """The times that the ATS sets for one leg. It holds until it is replaced, or the train ends that leg."""

    station: Name = Field(description="The platform that the train stands at, or stops at next")
    depart_s: float = Field(description="When the ATS wants it to leave there")
    arrive_s: float = Field(description="When the ATS wants it to reach the stop after")
    earliest_depart_s: float | None = Field(None, description="Default: `depart_s`")
    latest_depart_s: float | None = Field(None, description="Default: `depart_s` plus `tolerances.live.hold_s`")
    earliest_arrive_s: float | None = Field(None, description="Default: `arrive_s` less `tolerances.live.early_s`")
    latest_arrive_s: float | None = Field(None, description="Default: `arrive_s` plus `tolerances.live.late_s`")
    last_station: Name | None = Field(None, description="Where it will turn back or leave service")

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
    """A report's fields `target` and `target_fault`. A malformed target must not cost the train's position."""
    try:
        return {"target": None if sent is None else ReportedTarget.model_validate(sent), "target_fault": None}
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(["target", *map(str, first["loc"])])
        cause = first["msg"].removeprefix("Value error, ").removeprefix("time_s: ")
        return {"target": None, "target_fault": f"{field}: {cause}"}


class PositionReport(Message):
    """Where a train is, and how fast it goes. It gives `position_m`, or `section` and `offset_m`."""

    train_id: TrainId
    seq: Count = Field(description="Rises with each report of this train")
    time_s: float = Field(description="When position and speed were measured")
    direction: Direction = Field(description="`up` is the direction of rising position")
    position_m: float | None = Field(None, description="Chainage of the train's front")
    speed_mps: float = Field(ge=0)
    trip_id: Name | None = Field(None, description="Without it the advisor matches the train to a trip")
    ready: bool | None = Field(None, description="At a platform: doors are closed and the train could leave")
    mass_t: float | None = Field(None, gt=0, description="With passengers")
    voltage_v: float | None = Field(None, description="At the collector")
    power_kw: float | None = Field(None, description="At the collector, auxiliaries included")
    advice_seq: Count | None = Field(None, description="`seq` of the advice being followed")
    section: Name | None = Field(None, description="One of the line file's `sections`, in which the front is")
    offset_m: float | None = Field(None, description="From that section's `from_m` towards its `to_m`")
    in_service: bool | None = Field(None, description="False: off the running line, so it blocks no one")
    track: int | None = Field(None, ge=0, le=1, description="When not the usual one: 0 for up, 1 for down")
    takes: Takes | None = Field(None, description="What its ATO can be told, if not what the line file says")
    branch: Name | None = Field(None, description="On a line with branches: whose chainage `position_m` is")
    train_type: Name | None = Field(None, description="On a line with several. Default: that of its trip")
    target: ReportedTarget | None = Field(None, description="From the ATS. One that is malformed is ignored")
    # Why the target that was sent is ignored, as "target.arrive_s: is before depart_s". Never on the wire.
    target_fault: SkipJsonSchema[str | None] = Field(None, exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, data: Any) -> Any:
        """Reads the forms that onboard software really sends, where their meaning is plain."""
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
    until_m: float = Field(description="In the chainage of `next_station`, carried back through any junction")
    speed_mps: float = Field(ge=0)
    effort: float = Field(ge=0, le=1, description="Share of full tractive force, or of full service braking")


class Advice(Message):
    """How to drive to the next platform. It replaces all earlier advice to this train."""

    train_id: TrainId
    seq: Count = Field(description="Rises with each new advice to this train; a repeat keeps its number")
    based_on_seq: Count = Field(description="`seq` of the newest report that was known")
    issued_s: float
    valid_until_s: float = Field(description="After this the train drives its default profile")
    plan_version: int
    next_station: Name
    depart_s: float | None = Field(description="Null once moving")
    arrive_s: float
    reason: str = Field(description="Why, in an operator's words")
    phases: tuple[Phase, ...] = Field(min_length=1, description="The last one ends at the platform at rest")
    trip_id: Name | None = Field(None, description="The trip that the train was taken to run")
    expected_gain_kwh: float = Field(0.0, description="Against eco driving: substation energy, and the peak surcharge")
    issuer: str | None = Field(None, description="The daemon that made it")
    epoch: Count = Field(0, description="Rises when a daemon takes over. The highest epoch, then `seq`, is current")
    run_s: float | None = Field(
        None, description="From moving off to the stop, leaving at `depart_s` or now if later; null once moving"
    )
    dwell_s: float | None = Field(None, description="In all, from the train's stop to `depart_s`, if that was seen")
    held: bool = Field(False, description="By the ATS. `depart_s` is then never null, and never comes due")
    level: int | None = Field(None, ge=1, description="The run level, 1 being the fastest; null unless it takes levels")
    expected_saving_kwh: float = Field(0.0, description="Against eco driving: substation energy alone")


class SectionForecast(Message):
    """The line between two neighbouring substations, one value for each step."""

    from_substation: str
    to_substation: str
    demand_kw: list[float]
    regeneration_kw: list[float]
    burnt_kw: list[float]
    voltage_v: list[float] = Field(description="The lowest in the section")


class SubstationForecast(Message):
    """One substation, one value for each step. Regeneration and burnt power are those of the trains nearest it."""

    id: str
    demand_kw: list[float] = Field(description="No-load voltage times current")
    regeneration_kw: list[float]
    burnt_kw: list[float]
    voltage_v: list[float] = Field(description="At the busbar")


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

    code: str = Field(description="As in the runbook")
    train_id: str | None = None
    cause: str = Field(description="For a rejected report, with the field")


class Status(Message):
    """Whether the daemon is advising, and if not fully, why."""

    state: State
    reasons: list[str] = []
    plan_version: int = 0
    mode: str | None = Field(None, description="`eco`, `solo`, `coordinated` or `optimised`")
    clock: str | None = Field(None, description="`wall` or `messages`")
    issuer: str | None = Field(None, description="The daemon that this is about")
    epoch: Count = 0
    alarms: list[Alarm] = []
    regulation: RegulatedBy | None = Field(None, description="What trains without a target run to")


class Heartbeat(Message):
    """Between the daemons of one line."""

    issuer: Name
    epoch: int = Field(ge=0, lt=2**62)
    active: bool = Field(description="False for one that stands by")


class Sync(Message):
    """From a simulator that runs faster than real time: answer once this step's reports are dealt with."""

    id: Count
    time_s: float = Field(description="The simulator's clock")
    reports: Count = Field(description="Position reports published since the previous request")


class Synced(Message):
    """The answer to a `Sync`."""

    id: Count
    advice: Count = Field(description="Advice messages published since the previous answer")
