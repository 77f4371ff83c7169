"""Reads load-flow cases. Each is one instant of a DC line: its supply, and the power that each train demands."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.places import Branches, Id, LoopSection, OnBranch, Placer, Position, build_layout
from ato_advisor.formats.line.supply_schema import MAX_DEVICES, SupplySection, build_supply
from ato_advisor.formats.text import read_json
from ato_advisor.railway.layout import MAIN
from ato_advisor.railway.supply import Supply
from ato_advisor.runtime.errors import refuse


class TrainRow(OnBranch):
    id: Id
    track: int = Field(ge=0, le=1)
    position_m: Position
    requested_power_kw: float = Field(ge=-1e6, le=1e6)


class _Case(SupplySection):
    trains: list[TrainRow] = Field([], max_length=MAX_DEVICES)
    branches: Branches = Field([])
    loop: LoopSection | None = None


@dataclass(frozen=True)
class Case:
    supply: Supply
    trains: list[TrainRow]
    places_m: list[float]  # of the trains


def read_cases(path: Path) -> list[Case]:
    """Reads a JSON list of cases, each of which may be wrapped as {"case": ...}."""
    data = read_json(path)
    if isinstance(data, dict):
        data = [data]
    if not isinstance(data, list):
        raise refuse(path, "", "should be a JSON list of cases")
    faults = Faults(str(path))
    cases = []
    for i, item in enumerate(data):
        case = faults.validated(_Case, item.get("case", item) if isinstance(item, dict) else item, (i,))
        place = Placer([MAIN, *(branch.id for branch in case.branches)]) if case else Placer()
        if case and (layout := build_layout(case.branches, case.loop, place, (i,), faults)):
            places_m = [layout.through_joins(place(train.position_m, train.branch)) for train in case.trains]
            cases.append(Case(build_supply(case, faults, (i,), place, layout), case.trains, places_m))
    faults.raise_any()
    return cases
