"""A recorded position as it is read, and what became of a recording's rows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ato_advisor.formats.notes import Notes
from ato_advisor.runtime.errors import Fault

# Columns of a track. POSITION holds a place until the track is cut into journeys.
TIME, POSITION, SPEED, TRIP, LEVEL, TRAIN_TYPE, SIGN, TOWARDS, POWER, MASS, VOLTAGE = range(11)
COLUMNS = VOLTAGE + 1


class Sample(NamedTuple):
    train_id: str
    time_s: float
    position_m: float = math.nan
    lat: float = math.nan
    lon: float = math.nan
    speed_mps: float = math.nan
    route: str = ""
    trip_id: str = ""
    level: int = 0  # the ATO's run level, if it is given
    branch: str = ""
    train_type: str = ""
    sign: int = 0
    stop: str = ""  # where it stands, or the next that it comes to
    stopped: bool = False
    power_w: float = math.nan
    mass_kg: float = math.nan
    voltage_v: float = math.nan


class LeftOutRun(NamedTuple):
    train_id: str
    time_s: float  # of its first row
    sign: int  # 0 if its direction is not known
    cause: str  # completes "Left out, because ..."


@dataclass
class Intake:
    dropped: Counter[str] = field(default_factory=Counter)
    notes: Notes = field(default_factory=Notes)
    left_out: list[LeftOutRun] = field(default_factory=list)
    rows: int = 0
    lost: int = 0  # how many of the dropped rows were, or may have been, from this line's trains
    routes: Sequence[str] = ()
    positions_from: Literal["chainage", "coordinates", "stops"] = "chainage"
    ends_s: float = -math.inf  # the time of its last row
    stop_events: bool = False  # a row is a call at a station, and not a position
    undated: bool = False  # its times are times of day
    trip_ids: dict[str, int] = field(default_factory=lambda: {"": 0})

    def warn(self, fault: Fault) -> None:
        self.notes.warn(str(fault))

    def lose(self, cause: str, rows: int = 1) -> None:
        self.dropped[cause] += rows
        self.lost += rows
