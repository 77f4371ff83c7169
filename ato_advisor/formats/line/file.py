"""Reads a line file as far as that needs no physics. Sections are checked separately, so that every fault is found."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ato_advisor.formats.cells import doubt_of
from ato_advisor.formats.faults import Faults, dotted
from ato_advisor.formats.line import plausibility, schema
from ato_advisor.formats.line.ato_schema import AtoSection, build_ato, level_rows
from ato_advisor.formats.line.legs import by_leg, leg_rows
from ato_advisor.formats.line.places import MAX_BRANCHES, BranchRow, LoopSection, Placer, build_layout
from ato_advisor.formats.line.stations import build_stations
from ato_advisor.formats.line.supply_schema import SupplySection, build_supply
from ato_advisor.formats.line.tables import inline_table
from ato_advisor.formats.line.tariff_schema import SeasonRow, TariffSection, build_seasons, build_tariff
from ato_advisor.formats.line.track import build_sections, build_steps, build_tunnels, rises
from ato_advisor.formats.other_formats import refuse_other_formats
from ato_advisor.formats.yaml_document import Document, KeyPath, read_yaml
from ato_advisor.kernels.numeric import GRAVITY_MPS2, KMH_PER_MPS
from ato_advisor.railway.layout import MAIN, Layout
from ato_advisor.railway.line import Allowance, Line, LiveTolerances, Regulation, TimetableTolerances
from ato_advisor.railway.stations import Stops
from ato_advisor.railway.supply import Supply, VoltageLimits
from ato_advisor.railway.timetable import Leg
from ato_advisor.railway.track import Track
from ato_advisor.railway.train import ForceCurve, Train, TrainType
from ato_advisor.runtime.errors import Fault, refuse

EXAMPLES = Path(__file__).parents[2] / "examples"
_T = TypeVar("_T")
_NO_SUPPLY = Supply(0, (0, 0), VoltageLimits(0, 0, 0, 0), ())  # stands in for a faulty one while the rest is checked


@dataclass
class Draft:
    """A line that lacks its trips and default run times, with the faults found so far."""

    line: Line | None
    service: schema.ServiceSection
    faults: Faults
    gradient_rows: list[tuple[float, float]]  # place and rise per metre of each row, in the file's order
    level_rows: dict[Leg, list[int]]  # the row of each level
    run_paths: dict[Leg, KeyPath]  # where in the file each given run time is

    @property
    def files(self) -> tuple[Path, ...]:
        """The line file, and the tables that it names."""
        return Path(self.faults.file), *self.faults.tables


def example_ids() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def locate(line: str | Path) -> Path:
    """Returns the file that a path, or the id of a bundled example, stands for."""
    path = Path(line)
    if str(line) in example_ids() and not path.is_file():
        return EXAMPLES / f"{line}.yaml"
    if not path.suffix and len(str(line)) < 255 and not path.exists():
        raise refuse(line, "", f"no such file or bundled example; the examples are {', '.join(example_ids())}")
    return path


def _force_curve(kn: float | None, kw: float | None, points: list[schema.CurvePoint]) -> ForceCurve:
    return ForceCurve(
        math.inf if kn is None else kn * 1e3,
        math.inf if kw is None else kw * 1e3,
        tuple((point.kmh / KMH_PER_MPS, point.kn * 1e3) for point in points),
    )


def build_train(section: schema.TrainSection) -> Train:
    davis = section.resistance
    return Train(
        mass_kg=section.mass_t * 1e3,
        rotary_allowance=section.rotary_allowance,
        length_m=section.length_m,
        max_speed_mps=section.max_speed_kmh / KMH_PER_MPS,
        traction=_force_curve(section.max_traction_kn, section.max_traction_kw, section.traction_curve),
        regen=_force_curve(section.max_regen_kn, section.max_regen_kw, section.regen_curve),
        regen_min_mps=section.regen_min_kmh / KMH_PER_MPS,
        friction_brake_n=(section.max_friction_brake_kn or 0.2 * GRAVITY_MPS2 * section.mass_t) * 1e3,
        max_accel_mps2=section.max_accel_mps2,
        service_decel_mps2=section.service_decel_mps2,
        davis=(davis.a_kn * 1e3, davis.b_kn_per_kmh * 1e3 * KMH_PER_MPS, davis.c_kn_per_kmh2 * 1e3 * KMH_PER_MPS**2),
        traction_efficiency=section.traction_efficiency,
        regen_efficiency=section.regen_efficiency,
        auxiliary_w=section.auxiliary_kw * 1e3,
    )


class _Reader:
    def __init__(self, document: Document, path: Path) -> None:
        self.data: dict[str, Any] = document.data
        self.folder = path.parent
        self.faults = Faults(str(path), document.lines)
        self.gradient_rows: list[tuple[float, float]] = []
        self.place = Placer()

    def section(self, kind: type[_T], key: str, default: object = None) -> _T | None:
        value = default if self.data.get(key) is None else self.data[key]
        if value is None:
            self.faults.add((key,), "is missing" + ("; there is no substation" if key == "supply" else ""))
            return None
        return self.faults.validated(kind, value, (key,))

    def rows(self, kind: type[list[_T]], key: str) -> list[_T] | None:
        value = inline_table(self.data.get(key), self.folder, self.faults, (key,))
        return None if value is None else self.faults.validated(kind, value, (key,))

    def heading(self) -> schema.Heading | None:
        for key in self.data:
            if key not in schema.LineFile.model_fields:
                self.faults.unknown_key((key,), set(schema.LineFile.model_fields))
        own = {key: value for key, value in self.data.items() if key in schema.Heading.model_fields}
        return self.faults.validated(schema.Heading, own)

    def layout(self, first: schema.StationRow | None, chainage: str | None) -> Layout | None:
        """Reads the branches and the loop, and sets `place` for the rows that are read afterwards."""
        rows = self.section(list[BranchRow], "branches", [])
        if rows and len(rows) > MAX_BRANCHES:
            raise refuse(self.faults.file, "branches", f"more than the limit of {MAX_BRANCHES} branches")
        loop = None if self.data.get("loop") is None else self.section(LoopSection, "loop")
        names = [MAIN, *(row.id for row in rows or ())]
        self.place = Placer(names, first.position_m if first and chainage == "falling" else None)
        if rows is None or (loop is None and self.data.get("loop") is not None):
            return None
        return build_layout(rows, loop, self.place, (), self.faults)

    def placed(self, kind: type[list[_T]], key: str) -> list[_T]:
        rows = self.rows(kind, key) or []
        self.place.check(rows, (key,), self.faults)
        return rows

    def tracks(self, heading: schema.Heading) -> tuple[Track, Track]:
        limits = self.placed(list[schema.LimitRow], "speed_limits")
        gradients = self.placed(list[schema.GradientRow], "gradients")
        curves, place = self.placed(list[schema.CurveRow], "curves"), self.place
        plausibility.check_limits(limits, self.faults)
        slopes = rises(gradients, heading, place, self.faults)
        self.gradient_rows = [
            (min(place(end_m, row.branch) for end_m in (row.from_m, row.to_m) if end_m is not None), slope)
            for row, slope in zip(gradients, slopes, strict=True)
        ]
        for i, curve in enumerate(curves):
            if 0 < abs(curve.radius_m) < 10:
                self.faults.add(("curves", i, "radius_m"), "is under 10 m; write 0 for straight track")
        curvatures = [1 / abs(row.radius_m) if row.radius_m else 0.0 for row in curves]
        up, down = map(
            Track,
            build_steps(limits, [row.kmh / KMH_PER_MPS for row in limits], "speed_limits", place, self.faults),
            build_steps(gradients, slopes, "gradients", place, self.faults),
            build_steps(curves, curvatures, "curves", place, self.faults),
            build_tunnels(self.placed(list[schema.TunnelRow], "tunnels"), place, self.faults),
        )
        return up, down

    def with_table(self, kind: type[_T], key: str, table: str) -> _T:
        """Reads an optional section, one of whose lists may be given as a table."""
        self.data[key] = self._inlined(self.data.get(key), (key, table))
        return self.section(kind, key, {}) or kind()

    def _inlined(self, value: Any, path: KeyPath) -> Any:
        if not (isinstance(value, dict) and path[-1] in value):
            return value
        return value | {path[-1]: inline_table(value[path[-1]], self.folder, self.faults, path) or []}

    def service(self) -> schema.ServiceSection:
        value = self.data.get("service")
        if isinstance(value, dict) and isinstance(value.get("days"), list):
            days = [self._inlined(day, ("service", "days", i, "trips")) for i, day in enumerate(value["days"])]
            self.data["service"] = value | {"days": days}
        return self.with_table(schema.ServiceSection, "service", "trips")

    def train_types(self, usual: schema.TrainSection) -> tuple[TrainType, ...]:
        listed = self.faults.validated(list[dict[str, Any]], self.data.get("train_types") or [], ("train_types",)) or []
        if len(listed) >= schema.MAX_TYPES:
            self.faults.add(("train_types",), f"more than the limit of {schema.MAX_TYPES} types")
            return ()
        plausibility.check_train(usual, ("train",), usual.model_fields_set, self.faults)
        types, common = [TrainType(usual.id, build_train(usual))], usual.model_dump(exclude={"id"})
        for i, own in enumerate(listed):
            row = self.faults.validated(schema.TrainTypeRow, common | own, ("train_types", i))
            if row and row.id in (each.id for each in types):
                self.faults.add(("train_types", i, "id"), f"the id {row.id!r} is used twice")
            elif row:
                plausibility.check_train(row, ("train_types", i), own, self.faults)
                share = row.length_m / usual.length_m if row.load_share is None else row.load_share
                types.append(TrainType(row.id, build_train(row), share))
        return tuple(types) if listed else ()


def _warn_of_doubts(value: Any, path: KeyPath, faults: Faults) -> None:
    if isinstance(value, str) and str(path[-1]).endswith("_m") and (doubt := doubt_of(value)):
        faults.warn(path, doubt)
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        if key != "service":
            _warn_of_doubts(inner, (*path, key), faults)


def draft_of(document: Document, path: Path) -> Draft:
    if not isinstance(document.data, dict):
        raise refuse(path, "line 1", f"is not a line file: it should start with `format: {schema.FORMAT}`")
    stated = str(document.data.get("format"))
    if stated.startswith("ato-line/") and stated != schema.FORMAT:
        raise refuse(path, "format", f"this version reads {schema.FORMAT}, not {stated}")
    reader = _Reader(document, path)
    faults = reader.faults
    _warn_of_doubts(document.data, (), faults)
    heading = reader.heading() or schema.Heading(format="ato-line/1", id="faulty")
    station_rows = reader.rows(list[schema.StationRow], "stations")
    layout = reader.layout(station_rows[0] if station_rows else None, heading.chainage)
    if layout is None:  # nothing else can be placed
        return Draft(None, schema.ServiceSection(), faults, [], {}, {})
    place = reader.place
    place.check(station_rows or (), ("stations",), faults)
    stations = None if station_rows is None else build_stations(station_rows, heading.chainage, place, layout, faults)
    track, track_down = reader.tracks(heading)
    sections = build_sections(reader.placed(list[schema.SectionRow], "sections"), place, faults)
    train = reader.section(schema.TrainSection, "train")
    train_types = reader.train_types(train) if train else ()
    supply_section = reader.section(SupplySection, "supply")
    supply = build_supply(supply_section, faults, ("supply",), place, layout) if supply_section else _NO_SUPPLY
    if supply_section:
        plausibility.check_supply(supply_section, faults)
    if supply.substations and not any(substation.in_service for substation in supply.substations):
        faults.add(("supply", "substations"), "no substation is in service")
    service = reader.service()
    ato = reader.with_table(AtoSection, "ato", "levels")
    regulation = reader.section(schema.RegulationSection, "regulation", {}) or schema.RegulationSection()
    tolerances = reader.section(schema.TolerancesSection, "tolerances", {}) or schema.TolerancesSection()
    tariff = None if reader.data.get("tariff") is None else reader.section(TariffSection, "tariff")
    season_rows = reader.section(list[SeasonRow], "seasons", []) or []
    seasons, priced = build_seasons(season_rows, faults), build_tariff(tariff, season_rows, faults) if tariff else None
    if stations is None or train is None:
        return Draft(None, service, faults, [], {}, {})
    plausibility.check_service(station_rows or (), service, train, faults)
    stops = Stops(stations, layout)
    rows = leg_rows(service, stations, stops, faults)
    load_t, run_s = (by_leg(service, key, stops, rows, faults) for key in ("load_t", "run_s"))
    levels = level_rows(ato, stations, stops, faults)
    line = Line(
        id=heading.id,
        name=heading.name or heading.id,
        timezone=heading.timezone,
        stations=stations,
        track=track,
        train=build_train(train),
        supply=supply,
        load_kg={leg: load_t[leg][0] * 1e3 if leg in load_t else 0.0 for leg in stops.legs},
        run_s={leg: time_s for leg, (time_s, _) in run_s.items()},
        trips=(),
        min_headway_s=service.min_headway_s,
        min_turnaround_s=service.min_turnaround_s,
        live=LiveTolerances(**tolerances.live.model_dump()),
        timetable=TimetableTolerances(**tolerances.timetable.model_dump()),
        assumed=tuple(map(dotted, document.assumed)),
        remarks=document.remarks[:2000],
        sections=sections,
        ato=build_ato(ato, levels),
        allowance=Allowance(**tolerances.allowance.model_dump()),
        layout=layout,
        track_down=None if track_down == track else track_down,
        train_types=train_types,
        tariff=priced,
        seasons=seasons,
        regulation=Regulation(**regulation.model_dump()),
        gtfs_clock=service.clock == "gtfs",
        falls_from_m=place.falls_from_m,
    )
    return Draft(line, service, faults, reader.gradient_rows, levels, {leg: at for leg, (_, at) in run_s.items()})


def read_draft(line: str | Path) -> Draft:
    path = locate(line)
    refuse_other_formats(path)
    warnings: list[Fault] = []
    draft = draft_of(read_yaml(path, warnings.append), path)
    draft.faults.warnings[:0] = warnings
    return draft
