"""The line file's `ato` section."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from ato_advisor.formats.faults import Faults, Strict
from ato_advisor.formats.line.places import Id
from ato_advisor.formats.line.supply_schema import Kilowatts
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.ato import Ato, Drives, Level, Preset
from ato_advisor.railway.stations import Station, Stops
from ato_advisor.railway.timetable import Leg
from protocols.messages import Takes

MAX_LEVELS = 20
# A preset's columns, in the order of its fields, and the factor from each to SI.
PRESET_COLUMNS = {
    "top_kmh": 1 / KMH_PER_MPS,
    "resume_kmh": 1 / KMH_PER_MPS,
    "coast_after_m": 1.0,
    "accel_mps2": 1.0,
    "traction_kw": 1e3,
    "brake_mps2": 1.0,
    "brake_kw": 1e3,
}


class LevelRow(Strict):
    first: Id = Field(alias="from")
    last: Id = Field(alias="to")
    level: int = Field(ge=1, le=MAX_LEVELS, description="The number of the level; 1 is the fastest")
    run_s: float = Field(gt=0, le=3600)
    top_kmh: float | None = Field(
        None, ge=5, le=400, description="The train motors up to this speed, or the speed limit, and holds it"
    )
    resume_kmh: float | None = Field(
        None,
        ge=5,
        le=400,
        description="If given, the train coasts down to this speed instead of holding, and motors again",
    )
    coast_after_m: float | None = Field(
        None, ge=0, le=5e5, description="The distance from the departure's stopping mark at which coasting starts"
    )
    accel_mps2: float | None = Field(None, ge=0.1, le=3)
    traction_kw: Kilowatts | None = Field(None, description="The limit on traction power at the wheel")
    brake_mps2: float | None = Field(None, ge=0.1, le=3, description="The braking rate for the station stop")
    brake_kw: Kilowatts | None = Field(
        None, description="The limit on braking power at the wheel, for the station stop"
    )

    @model_validator(mode="after")
    def _whole(self) -> Self:
        given = [name for name in PRESET_COLUMNS if getattr(self, name) is not None]
        if given and self.top_kmh is None and self.coast_after_m is None:
            raise ValueError(f"gives {given[0]}, so it needs top_kmh or coast_after_m too")
        if self.resume_kmh is not None and self.resume_kmh > (self.top_kmh or math.inf):
            raise ValueError("resume_kmh is above top_kmh")
        return self

    def preset(self) -> Preset | None:
        values = [getattr(self, name) for name in PRESET_COLUMNS]
        if all(value is None for value in values):
            return None
        return Preset(
            *(math.inf if v is None else v * to_si for v, to_si in zip(values, PRESET_COLUMNS.values(), strict=True))
        )


class AtoSection(Strict):
    takes: Takes = Field(
        "phases", description="The kind of advice that the ATO accepts. A train that differs says so in its reports"
    )
    drives: Drives = Field(
        "coast", description="How the ATO achieves a run time, assumed until the advisor has identified it"
    )
    levels: list[LevelRow] = []
    levels_pct: list[Annotated[float, Field(ge=100, le=300)]] | None = Field(
        None,
        min_length=1,
        max_length=MAX_LEVELS,
        description="The levels' run times in percent of each leg's minimum, for legs that `levels` omits",
    )

    @field_validator("levels_pct")
    @classmethod
    def _rising(cls, pct: list[float] | None) -> list[float] | None:
        if pct and pct != sorted(set(pct)):
            raise ValueError("must rise from level to level; level 1 is the fastest")
        return pct


def level_rows(section: AtoSection, stations: Sequence[Station], stops: Stops, faults: Faults) -> dict[Leg, list[int]]:
    """Returns, for each leg, the index of each level's row."""
    names = {station.id for station in stations}
    found: dict[Leg, dict[int, int]] = defaultdict(dict)
    unplaced = set()  # a row with a fault of its own may be the one that a leg lacks
    for i, row in enumerate(section.levels):
        unknown = [(key, name) for key, name in (("from", row.first), ("to", row.last)) if name not in names]
        for key, name in unknown:
            faults.add(("ato", "levels", i, key), f"there is no station {name!r}")
        if unknown:
            unplaced.add(row.level)
        elif row.first == row.last:
            unplaced.add(row.level)
            faults.add(("ato", "levels", i, "to"), "is the station that it leaves")
        elif (leg := stops.leg(row.first, row.last)) is None:
            unplaced.add(row.level)
            faults.add(("ato", "levels", i, "to"), stops.why_not((row.first, row.last))[1])
        elif found[leg].setdefault(row.level, i) != i:
            faults.add(("ato", "levels", i, "level"), f"level {row.level} of {row.first}–{row.last} is given twice")
    for rows in found.values():
        last = section.levels[rows[max(rows)]]
        if missing := sorted(set(range(1, max(rows))) - set(rows) - unplaced):
            faults.add(("ato", "levels", rows[max(rows)]), f"{last.first}–{last.last} has no level {missing[0]}")
        elif 1 in rows and (
            quicker := [i for i in rows.values() if section.levels[i].run_s < section.levels[rows[1]].run_s]
        ):
            faults.add(("ato", "levels", quicker[0], "run_s"), "is below that of level 1, which has to be the fastest")
    left_out = [leg for leg in stops.distinct_legs if leg not in found]
    if found and left_out and section.levels_pct is None:
        first = "–".join(stations[station].id for station in left_out[0])
        faults.warn(
            ("ato", "levels"),
            f"has no rows for {len(left_out)} legs, such as {first}; they get the default levels. Each direction "
            "needs rows of its own",
        )
    return {leg: [rows[level] for level in sorted(rows)] for leg, rows in sorted(found.items())}


def build_ato(section: AtoSection, rows: dict[Leg, list[int]]) -> Ato:
    levels = [Level(row.run_s, row.preset()) for row in section.levels]
    by_leg = tuple((leg, tuple(levels[i] for i in indices)) for leg, indices in rows.items())
    return Ato(section.takes, section.drives, by_leg, tuple(section.levels_pct or Ato.levels_pct))
