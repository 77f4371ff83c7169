"""The `supply` of a line file, which is also the network of a load-flow case."""

from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ato_advisor.formats.faults import Faults, Strict
from ato_advisor.formats.line.places import Id, OnBranch, Placer, Position, check_unique
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.layout import Layout, branch_of
from ato_advisor.railway.supply import (
    Conductor,
    DeadSection,
    FixedLoad,
    Insulator,
    Inverter,
    Post,
    Storage,
    Substation,
    Supply,
    VoltageLimits,
)
from ato_advisor.railway.timetable import ends_s, parse_clock

Clock = Annotated[float, BeforeValidator(lambda value: parse_clock(str(value)), json_schema_input_type=str)]
TrackNumber = Annotated[int, Field(ge=0, le=1, description="The track: up trains run on 0, and down trains on 1")]
Volts = Annotated[float, Field(gt=0, le=50_000)]
Ohms = Annotated[float, Field(ge=1e-6, le=100)]
Kilowatts = Annotated[float, Field(gt=0, le=1e6)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.1, le=1)]
MAX_DEVICES = 2000


def _one_for_each_track(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("should be two values, one for each track, such as [0.04, 0.04]")
    return value


OhmsByTrack = Annotated[tuple[Ohms, Ohms], BeforeValidator(_one_for_each_track)]


class PostRow(OnBranch):
    id: Id
    position_m: Position


class SubstationRow(PostRow):
    no_load_voltage_v: Volts
    internal_resistance_ohm: Ohms
    in_service: bool = True
    max_demand_kw: Kilowatts | None = Field(
        None, description="The limit on the substation's mean power over a demand period"
    )
    max_rms_a: float | None = Field(None, gt=0, le=1e6, description="The limit on its RMS current over a demand period")


class InverterRow(PostRow):
    trigger_voltage_v: Volts
    resistance_ohm: Ohms
    rated_power_kw: Kilowatts
    efficiency: Efficiency = Field(
        1.0, description="The efficiency from the DC busbar to the grid, including the transformer"
    )


class StorageRow(PostRow):
    capacity_kwh: float = Field(gt=0, le=1e6)
    rated_power_kw: Kilowatts
    efficiency: Efficiency = Field(0.95, description="The efficiency of charging, and likewise of discharging")
    charge_voltage_v: Volts | None = Field(
        None, description="The voltage above which it charges. Default: 1 % above the highest no-load voltage"
    )
    discharge_voltage_v: Volts | None = Field(
        None, description="The voltage below which it discharges. Default: 0.5 % below the lowest no-load voltage"
    )
    resistance_ohm: Ohms = 0.005
    initial_soc: Share | None = Field(
        None, description="The state of charge at the start. Default: min_soc, so that it starts empty"
    )
    min_soc: Share = 0.0
    max_soc: Share = 1.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        initial = self.min_soc if self.initial_soc is None else self.initial_soc
        if not self.min_soc <= initial <= self.max_soc:
            raise ValueError("initial_soc must lie between min_soc and max_soc")
        return self


class InsulatorRow(PostRow):
    track: TrackNumber | None = Field(None, description="The track that the insulator is in. Default: both")


class _StretchRow(OnBranch):
    from_m: Position
    to_m: Position

    def ends_m(self, place: Placer) -> tuple[float, float]:
        low_m, high_m = sorted(place(end_m, self.branch) for end_m in (self.from_m, self.to_m))
        return low_m, high_m


class ConductorRow(_StretchRow):
    track_resistance_ohm_per_km: OhmsByTrack


class DeadSectionRow(_StretchRow):
    id: Id
    track: TrackNumber | None = Field(None, description="The track that is dead. Default: both")


class Period(Strict):
    """A period of the day, which may run on past midnight."""

    start: Clock = Field(alias="from")
    end: Clock = Field(alias="to")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        self.end = ends_s(self.end, self.start)
        if self.end <= self.start:
            raise ValueError("`to` is not after `from`; write times after midnight as 24:30")
        return self


class LoadPeriod(Period):
    power_kw: float = Field(ge=0, le=1e6)


class LoadRow(PostRow):
    track: TrackNumber = 0
    power_kw: float = Field(0, ge=0, le=1e6, description="The power that the load draws outside its periods")
    periods: list[LoadPeriod] = Field(
        [], max_length=200, description="Daily periods with another power. Where they overlap, the later one applies"
    )


class TrainLimits(Strict):
    u_min_v: Volts
    u_knee_v: Volts
    u_max1_v: Volts
    u_max2_v: Volts

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.u_min_v < self.u_knee_v <= self.u_max1_v < self.u_max2_v:
            raise ValueError("the voltages must rise: u_min_v < u_knee_v <= u_max1_v < u_max2_v")
        return self


class SupplySection(Strict):
    nominal_voltage_v: Volts
    track_resistance_ohm_per_km: OhmsByTrack = Field(
        description="The resistance of the contact line and the return together, for tracks 0 and 1"
    )
    train_limits: TrainLimits
    substations: list[SubstationRow] = Field([], max_length=MAX_DEVICES)
    paralleling_posts: list[PostRow] = Field([], max_length=MAX_DEVICES)
    inverters: list[InverterRow] = Field([], max_length=MAX_DEVICES)
    storage: list[StorageRow] = Field([], max_length=MAX_DEVICES)
    stretches: list[ConductorRow] = Field(
        [], max_length=MAX_DEVICES, description="Stretches of track with another resistance"
    )
    insulators: list[InsulatorRow] = Field([], max_length=MAX_DEVICES)
    dead_sections: list[DeadSectionRow] = Field([], max_length=MAX_DEVICES)
    loads: list[LoadRow] = Field(
        [], max_length=MAX_DEVICES, description="Fixed loads, such as a depot or a neighbouring line"
    )


def build_storage(row: StorageRow, position_m: float, no_load_v: list[float]) -> Storage:
    return Storage(
        row.id,
        position_m,
        capacity_j=row.capacity_kwh * J_PER_KWH,
        rated_w=row.rated_power_kw * 1e3,
        efficiency=row.efficiency,
        charge_v=row.charge_voltage_v or 1.01 * max(no_load_v),
        discharge_v=row.discharge_voltage_v or 0.995 * min(no_load_v),
        resistance_ohm=row.resistance_ohm,
        initial_soc=row.min_soc if row.initial_soc is None else row.initial_soc,
        min_soc=row.min_soc,
        max_soc=row.max_soc,
    )


def _check_stretches(supply: Supply, layout: Layout, faults: Faults, path: KeyPath) -> None:
    listed: dict[str, Sequence[Conductor | DeadSection]] = {
        "stretches": supply.conductors,
        "dead_sections": supply.dead_sections,
    }
    for key, rows in listed.items():
        for i, row in enumerate(rows):
            _, low_m, high_m = layout.branches[branch_of(row.from_m)]
            if row.from_m == row.to_m:
                faults.add(
                    (*path, key, i, "to_m"), "equals from_m" + "; for a cut, list an insulator" * (key != "stretches")
                )
            elif isinstance(row, DeadSection) and (row.from_m < low_m or row.to_m > high_m):
                faults.add((*path, key, i), "runs past the end of its branch; give a row for each side")
        for (_, one), (i, other) in combinations(enumerate(rows), 2):
            apart = {getattr(one, "track", None), getattr(other, "track", None)} == {0, 1}
            if one.from_m < other.to_m and other.from_m < one.to_m and not apart:
                faults.add((*path, key, i), "overlaps an earlier row")


def _check_devices(supply: Supply, layout: Layout, faults: Faults, path: KeyPath) -> None:
    devices: dict[str, Sequence[Substation | Post | Inverter | Storage | FixedLoad | Insulator]] = {
        "substations": supply.substations,
        "paralleling_posts": supply.posts,
        "inverters": supply.inverters,
        "storage": supply.storage,
        "loads": supply.fixed_loads,
        "insulators": supply.insulators,
    }
    cuts = {insulator.position_m: insulator.id for insulator in supply.insulators}
    for key, i, place_m in ((key, i, row.position_m) for key, rows in devices.items() for i, row in enumerate(rows)):
        (name, low_m, high_m), at = layout.branches[branch_of(place_m)], (*path, key, i, "position_m")
        if not low_m <= place_m <= high_m or (layout.loop_m and place_m == layout.branches[0].high_m):
            faults.add(at, f"is not between the ends of {name}")
        elif dead := [each.id for each in supply.dead_sections if each.from_m <= place_m <= each.to_m]:
            faults.add(at, f"is in the dead section {dead[0]}; move it to the side that it is connected to")
        elif place_m in cuts and key != "insulators":
            faults.add(at, f"is that of the insulator {cuts[place_m]}; move it to the side that it is connected to")


def build_supply(section: SupplySection, faults: Faults, path: KeyPath, place: Placer, layout: Layout) -> Supply:
    def at_m(row: PostRow) -> float:
        return place(row.position_m, row.branch)

    limits = section.train_limits
    if not section.substations:
        faults.add((*path, "substations"), "there is no substation; at least one is needed")
    for key, rows in ((key, rows) for key, rows in section if isinstance(rows, list)):
        check_unique([row.id for row in rows if isinstance(row, PostRow | DeadSectionRow)], faults, (*path, key))
        place.check(rows, (*path, key), faults)
    for i, row in enumerate(section.substations):
        if not limits.u_min_v < row.no_load_voltage_v < limits.u_max2_v:
            cause = f"must lie between u_min_v and u_max2_v ({limits.u_min_v:g} and {limits.u_max2_v:g} V)"
            faults.add((*path, "substations", i, "no_load_voltage_v"), cause)
    no_load_v = [row.no_load_voltage_v for row in section.substations] or [section.nominal_voltage_v]
    storage = tuple(build_storage(row, at_m(row), no_load_v) for row in section.storage)
    for i, store in enumerate(storage):
        if not limits.u_min_v < store.discharge_v <= store.charge_v < limits.u_max2_v:
            faults.add((*path, "storage", i), "needs u_min_v < discharge_voltage_v <= charge_voltage_v < u_max2_v")
    for i, inverter in enumerate(section.inverters):
        if inverter.trigger_voltage_v <= limits.u_min_v:
            faults.add((*path, "inverters", i, "trigger_voltage_v"), "must be above u_min_v")
    supply = Supply(
        nominal_v=section.nominal_voltage_v,
        track_ohm_per_m=(section.track_resistance_ohm_per_km[0] / 1e3, section.track_resistance_ohm_per_km[1] / 1e3),
        limits=VoltageLimits(limits.u_min_v, limits.u_knee_v, limits.u_max1_v, limits.u_max2_v),
        substations=tuple(
            Substation(
                s.id,
                at_m(s),
                s.no_load_voltage_v,
                s.internal_resistance_ohm,
                s.in_service,
                s.max_demand_kw and s.max_demand_kw * 1e3,
                s.max_rms_a,
            )
            for s in section.substations
        ),
        posts=tuple(Post(p.id, at_m(p)) for p in section.paralleling_posts),
        inverters=tuple(
            Inverter(i.id, at_m(i), i.trigger_voltage_v, i.resistance_ohm, i.rated_power_kw * 1e3, i.efficiency)
            for i in section.inverters
        ),
        storage=storage,
        conductors=tuple(
            Conductor(
                *s.ends_m(place), (s.track_resistance_ohm_per_km[0] / 1e3, s.track_resistance_ohm_per_km[1] / 1e3)
            )
            for s in section.stretches
        ),
        insulators=tuple(Insulator(i.id, at_m(i), i.track) for i in section.insulators),
        dead_sections=tuple(DeadSection(d.id, *d.ends_m(place), d.track) for d in section.dead_sections),
        fixed_loads=tuple(
            FixedLoad(
                f.id, at_m(f), f.track, f.power_kw * 1e3, tuple((p.start, p.end, p.power_kw * 1e3) for p in f.periods)
            )
            for f in section.loads
        ),
        joins=layout.joins,
    )
    _check_stretches(supply, layout, faults, path)
    _check_devices(supply, layout, faults, path)
    return supply
