"""The keys of the format ato-line/1, with their units, ranges and defaults."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ato_advisor.formats.faults import Strict
from ato_advisor.formats.line.ato_schema import AtoSection, LevelRow
from ato_advisor.formats.line.dates import AS_LIST, Dates, Weekdays
from ato_advisor.formats.line.places import Branches, Id, LoopSection, OnBranch, Position
from ato_advisor.formats.line.supply_schema import Clock, Efficiency, Kilowatts, Period, SupplySection
from ato_advisor.formats.line.tariff_schema import SeasonRow, TariffSection
from ato_advisor.formats.tables import TableOptions
from protocols import Topics
from protocols.messages import RegulatedBy

FORMAT = "ato-line/1"
MAX_STATIONS = 200
MAX_TRIPS = 10_000  # a day
MAX_DAYS = 50
MAX_TYPES = 10
MAX_LINE_M = 500_000
MAX_RUN_S = 3600


def check_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Paris") from None
    return name


def _topic_level(name: str) -> str:
    Topics(name)
    return name


def _direction(text: Any) -> Any:
    name = text.strip().lower() if isinstance(text, str) else text
    return None if name == "both" else name


Way = Annotated[Literal["up", "down"] | None, BeforeValidator(_direction)]
Kmh = Annotated[float, Field(ge=5, le=400)]
Kilonewtons = Annotated[float, Field(gt=0, le=1e4)]
Dwell = Annotated[float, Field(ge=0, le=3600)]
RunTime = Annotated[float, Field(gt=0, le=MAX_RUN_S)]
Load = Annotated[float, Field(ge=0, le=5000)]


class TableFile(TableOptions):
    """A CSV or xlsx table in place of a list."""

    file: str = Field(description="The table's path, relative to the line file")


class StationRow(OnBranch):
    id: Id
    direction: Way = Field(None, description="The direction in which trains call, if it is only one")
    name: Id | None = None
    position_m: Position = Field(description="Where the front of an up train stops")
    position_down_m: Position | None = Field(
        None, description="Where the front of a down train stops. Default: position_m"
    )
    dwell_s: Dwell = 30
    min_dwell_s: Dwell | None = Field(None, description="The shortest dwell that the optimiser may plan")
    lat: float | None = Field(None, ge=-90, le=90)
    lon: float | None = Field(None, ge=-180, le=180)
    aliases: Annotated[list[Id], AS_LIST] = Field(
        [], max_length=100, description="The ids of the station's platforms in a feed"
    )


class SectionRow(OnBranch):
    id: Id = Field(description="The section's name in position reports")
    from_m: Position = Field(description="The chainage at which the offset is 0")
    to_m: Position = Field(description="The chainage towards which the offset runs")


class TrackRow(OnBranch):
    direction: Way = Field(None, description="The direction whose track the row applies to. Default: both")


class StepRow(TrackRow):
    from_m: Position
    to_m: Position | None = Field(None, description="Where the row ends. Default: the next row's from_m")


class LimitRow(StepRow):
    kmh: Kmh


class GradientRow(StepRow):
    permille: float = Field(ge=-1000, le=1000, description="The gradient, positive if it climbs in the up direction")


class CurveRow(StepRow):
    radius_m: float = Field(description="The radius, or 0 for straight track. Its sign is ignored")


class TunnelRow(TrackRow):
    from_m: Position
    to_m: Position
    drag_factor: float = Field(
        2.0, ge=1, le=10, description="The factor on the aerodynamic term of the running resistance"
    )


class CurvePoint(Strict):
    kmh: float = Field(ge=0, le=500)
    kn: float = Field(ge=0, le=1e4)


def _rising(points: list[CurvePoint]) -> list[CurvePoint]:
    if any(b.kmh <= a.kmh for a, b in pairwise(points)):
        raise ValueError("the speeds must rise from point to point")
    return points


ForcePoints = Annotated[list[CurvePoint], Field(max_length=1000), AfterValidator(_rising)]


class Resistance(Strict):
    a_kn: float = Field(ge=0, le=1000)
    b_kn_per_kmh: float = Field(0, ge=0, le=10)
    c_kn_per_kmh2: float = Field(0, ge=0, le=1)


class TrainSection(Strict):
    id: Id = Field("usual", description="The name of this type of train among `train_types`")
    mass_t: float = Field(ge=1, le=10_000)
    rotary_allowance: float = Field(0, ge=0, le=0.5)
    length_m: float = Field(gt=0, le=1000)
    max_speed_kmh: Kmh
    max_traction_kn: Kilonewtons | None = None
    max_traction_kw: Kilowatts | None = None
    traction_curve: ForcePoints = []
    max_regen_kn: float | None = Field(None, ge=0, le=1e4)
    max_regen_kw: float | None = Field(None, ge=0, le=1e6)
    regen_curve: ForcePoints = []
    regen_min_kmh: float = Field(0, ge=0, le=100, description="The speed below which only the friction brake works")
    max_friction_brake_kn: Kilonewtons | None = Field(
        None, description="The greatest force of the friction brake. Default: a fifth of the train's weight"
    )
    max_accel_mps2: float = Field(1.0, ge=0.1, le=3)
    service_decel_mps2: float = Field(1.0, ge=0.1, le=3)
    resistance: Resistance
    traction_efficiency: Efficiency
    regen_efficiency: float = Field(ge=0, le=1)
    auxiliary_kw: float = Field(0, ge=0, le=10_000)

    @model_validator(mode="after")
    def _forces(self) -> Self:
        if self.max_traction_kn is None and not self.traction_curve:
            raise ValueError("needs max_traction_kn or a traction_curve")
        if self.max_regen_kn is None and not self.regen_curve:
            raise ValueError("needs max_regen_kn (0 for no electric brake) or a regen_curve")
        return self


class TrainTypeRow(TrainSection):
    """Another type of train. A key that is left out is that of `train`."""

    id: Id
    load_share: float | None = Field(
        None,
        ge=0,
        le=10,
        description="The factor on the line's passenger loads. Default: in proportion to the train's length",
    )


class PatternRow(Strict):
    """The times of a period's trips in one direction, where they are not the line's."""

    shift_s: float = Field(0, ge=-3600, le=3600, description="How many seconds later the trips leave")
    run_s: list[RunTime] | None = Field(None, description="The run time of each leg, in running order")
    dwell_s: list[Dwell] | None = Field(
        None, description="The dwell at each intermediate stop. Passengers still need the station's own dwell"
    )


class PeriodRow(Period):
    headway_s: float = Field(ge=10, le=86400)
    between: list[Id] = Field(
        [], max_length=MAX_STATIONS, description="The two ends of the trips, and any station on the way"
    )
    train_type: Annotated[list[Id], AS_LIST] = Field(
        [], max_length=100, description="The type of train. If several are listed, they take turns"
    )
    up: PatternRow | None = None
    down: PatternRow | None = None


class LegRow(Strict):
    """The run time and load of one leg. They apply in the other direction too, unless that has its own row."""

    first: Id = Field(alias="from")
    last: Id = Field(alias="to")
    run_s: RunTime | None = None
    load_t: Load | None = None


class StopRow(Strict):
    station: Id
    arrival: Clock | None = None
    departure: Clock | None = None
    boarding_s: Dwell | None = Field(None, description="The dwell that passengers need. Default: the planned one")


class TripRow(Strict):
    """A trip, given by every stop with its times, or by one departure and the line's run times and dwells."""

    id: Id
    block: Id | None = Field(None, description="Trips of one block are run by one train")
    stops: list[StopRow] = []
    departure: Clock | None = None
    direction: Way = None
    first: Id | None = Field(None, alias="from")
    last: Id | None = Field(None, alias="to")
    via: Annotated[list[Id], AS_LIST] = Field(
        [], max_length=MAX_STATIONS, description="Stations that the trip runs through, where it has a choice of route"
    )
    train_type: Id | None = None


class LoadPeriod(Period):
    load_pct: float = Field(
        ge=0, le=1000, description="The load of the trips that leave in the period, in percent of `load_t`"
    )


LoadPeriods = Annotated[
    list[LoadPeriod],
    Field(
        max_length=200, description="The passenger load by time of day. Where periods overlap, the later one applies"
    ),
]


class DayRow(Strict):
    """A kind of day with trips of its own; with neither periods nor trips, nothing runs on it."""

    id: Id
    weekdays: Weekdays = []
    dates: Dates = Field([], description="Dates of this kind of day. A date takes precedence over a weekday")
    load_periods: LoadPeriods | None = Field(
        None, description="The passenger load by time of day. Default: that of `service`"
    )
    periods: list[PeriodRow] = []
    trips: list[TripRow] = Field([], max_length=MAX_TRIPS)


class ServiceSection(Strict):
    run_s: list[RunTime] | None = Field(None, description="The run time of each leg of the main line, going up")
    run_s_down: list[RunTime] | None = Field(None, description="The run time of each leg going down, in running order")
    supplement_pct: float = Field(
        10, ge=0, le=300, description="The supplement on the minimum run time, for legs without run_s"
    )
    load_t: list[Load] | None = Field(None, description="The passenger load on each leg going up")
    load_t_down: list[Load] | None = Field(
        None, description="The passenger load on each leg going down, in running order"
    )
    legs: list[LegRow] = Field(
        [], max_length=4 * MAX_STATIONS, description="The run time and load of any leg, named by its stations"
    )
    load_periods: LoadPeriods = []
    min_headway_s: float = Field(90, gt=0, le=3600)
    min_turnaround_s: float = Field(120, ge=0, le=3600)
    clock: Literal["local", "gtfs"] = Field(
        "local",
        description="With gtfs, times count from noon less 12 hours, which matters when the clocks change",
    )
    down_offset_s: float = Field(0, ge=-86400, le=86400)
    periods: list[PeriodRow] = []
    trips: list[TripRow] = Field([], max_length=MAX_TRIPS)
    days: list[DayRow] = Field(
        [], max_length=MAX_DAYS, description="Kinds of day with their own trips. Any other day runs the trips above"
    )


class LiveSection(Strict):
    hold_s: float = Field(15, ge=0, le=120)
    early_s: float = Field(10, ge=0, le=120)
    late_s: float = Field(10, ge=0, le=120)


class TimetableSection(Strict):
    run_s: float = Field(5, ge=0, le=60)
    dwell_s: float = Field(5, ge=0, le=60)
    headway_s: float = Field(30, ge=0, le=600)
    shift_s: float = Field(180, ge=0, le=1800)


class AllowanceSection(Strict):
    """The delay that advice may add for passengers, against eco driving and as a mean over all legs."""

    late_s: float = Field(3, ge=0, le=30)
    run_s: float = Field(1, ge=0, le=30)


class TolerancesSection(Strict):
    allowance: AllowanceSection = Field(default_factory=AllowanceSection)
    live: LiveSection = Field(default_factory=LiveSection)
    timetable: TimetableSection = Field(default_factory=TimetableSection)


class RegulationSection(Strict):
    """How trains without an ATS target are regulated. The section may be written as the value of `by` alone."""

    by: RegulatedBy | None = Field(
        None, description="The kind of regulation. Default: timetable, or headway on a line without trips"
    )
    shift_s: float | None = Field(None, ge=-43200, le=43200)
    headway_s: float | None = Field(None, ge=30, le=1800)

    @model_validator(mode="before")
    @classmethod
    def _by_alone(cls, data: Any) -> Any:
        return data if isinstance(data, dict) else {"by": data}

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.shift_s and self.by != "timetable") or (self.headway_s and self.by != "headway"):
            raise ValueError("shift_s needs `by: timetable`, and headway_s needs `by: headway`")
        return self


class Heading(Strict):
    format: Literal["ato-line/1"]
    id: Annotated[Id, AfterValidator(_topic_level)] = Field(
        description="The line's id, which is the {line} of the MQTT topics"
    )
    name: Id | None = None
    timezone: Annotated[str, AfterValidator(check_timezone)] = "UTC"
    chainage: Literal["rising", "falling"] | None = Field(
        None, description="With falling, positions are measured from the first station, against the file's chainage"
    )
    gradient_sign: Literal["up", "rows"] | None = Field(
        None, description="Which way a positive gradient climbs: going up, or from its row's from_m to its to_m"
    )


class _DayInFile(DayRow):
    trips: list[TripRow] | TableFile | str = []  # type: ignore[assignment]


class _ServiceInFile(ServiceSection):
    days: list[_DayInFile] = []  # type: ignore[assignment]
    trips: list[TripRow] | TableFile | str = []  # type: ignore[assignment]


class _AtoInFile(AtoSection):
    levels: list[LevelRow] | TableFile | str = []  # type: ignore[assignment]


_TypeInFile = Annotated[
    dict[str, Any], Field(description="`id`, `load_share`, and the keys in which it differs from `train`")
]


class LineFile(Heading):
    """A line for ato-advisor."""

    branches: Branches = []
    loop: LoopSection | None = None
    stations: list[StationRow] | TableFile | str
    speed_limits: list[LimitRow] | TableFile | str = []
    gradients: list[GradientRow] | TableFile | str = []
    curves: list[CurveRow] | TableFile | str = []
    tunnels: list[TunnelRow] | TableFile | str = []
    sections: list[SectionRow] | TableFile | str = []
    train: TrainSection
    train_types: list[_TypeInFile] = []
    ato: _AtoInFile | None = None
    supply: SupplySection
    service: _ServiceInFile | None = None
    seasons: list[SeasonRow] = []
    tariff: TariffSection | None = None
    tolerances: TolerancesSection = Field(default_factory=TolerancesSection)
    regulation: RegulationSection | RegulatedBy = Field(default_factory=RegulationSection)
