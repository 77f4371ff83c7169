"""How a file says where things are: its branches, its loop, and the chainage of each row."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ato_advisor.formats.cells import chainage_m
from ato_advisor.formats.faults import Faults, Strict
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.railway.layout import BRANCH_M, MAIN, MAX_ROUTES, Branch, Join, Layout

MAX_BRANCHES = 20
_LEAST_M = 500.0  # the shortest loop


def _position(value: Any) -> Any:
    chainage = chainage_m(value) if isinstance(value, str) and "+" in value else None
    return value if chainage is None else chainage


Position = Annotated[float, Field(ge=-1e7, le=1e7), BeforeValidator(_position, json_schema_input_type=float | str)]
Id = Annotated[str, Field(min_length=1, max_length=256)]


class OnBranch(Strict):
    branch: Id | None = Field(None, description="The branch on which the chainage is measured. Default: the main line")


class LoopSection(Strict):
    """Closes the main line into a loop, on which `from_m` and `to_m` are the same place."""

    from_m: Position = 0
    to_m: Position


class BranchRow(Strict):
    """A branch. In the up direction it leaves another line, or joins one, or both."""

    id: Id
    leaves_m: Position | None = Field(
        None, description="Where the branch leaves the other line, in that line's chainage"
    )
    joins_m: Position | None = Field(None, description="Where the branch joins the other line, in that line's chainage")
    leaves: Id = Field(MAIN, description="The line that it leaves: the main line, or a branch that is listed earlier")
    joins: Id = MAIN
    from_m: Position | None = Field(None, description="The branch's own chainage where it leaves. Default: leaves_m")
    to_m: Position | None = Field(None, description="The branch's own chainage where it joins. Default: joins_m")

    @model_validator(mode="after")
    def _joined(self) -> Self:
        if self.leaves_m is None and self.joins_m is None:
            raise ValueError("needs leaves_m or joins_m: where it leaves the main line going up, or joins it")
        for at, keys in (("leaves_m", {"leaves", "from_m"}), ("joins_m", {"joins", "to_m"})):
            if getattr(self, at) is None and (given := keys & self.model_fields_set):
                raise ValueError(f"gives {min(given)}, so it needs {at}")
        return self


Branches = Annotated[list[BranchRow], Field(max_length=MAX_BRANCHES)]


def check_unique(ids: list[str], faults: Faults, path: KeyPath) -> None:
    seen: Counter[str] = Counter()
    for i, name in enumerate(ids):
        seen[name] += 1
        if seen[name] > 1:
            faults.add((*path, i, "id"), f"the id {name!r} is used twice")


@dataclass(frozen=True)
class Placer:
    """Turns the file's chainage into a place. A chainage that falls going up is measured from `falls_from_m`."""

    names: Sequence[str] = (MAIN,)
    falls_from_m: float | None = None

    def number(self, branch: str | None) -> int:
        return self.names.index(branch) if branch in self.names else 0

    def __call__(self, chainage: float, branch: str | None) -> float:
        along_m = chainage if self.falls_from_m is None else round(self.falls_from_m - chainage, 6)
        return along_m + self.number(branch) * BRANCH_M

    def check(self, rows: Sequence[object], path: KeyPath, faults: Faults) -> None:
        for i, row in enumerate(rows):
            if isinstance(row, OnBranch) and row.branch not in (None, *self.names):
                faults.add((*path, i, "branch"), f"{row.branch!r} is not among the branches: {', '.join(self.names)}")


def build_layout(
    rows: Sequence[BranchRow], loop: LoopSection | None, place: Placer, path: KeyPath, faults: Faults
) -> Layout | None:
    known, branches, joins = len(faults.found), [Branch(MAIN)], []
    check_unique([row.id for row in rows], faults, (*path, "branches"))
    if loop:
        low_m, high_m = sorted(place(end_m, None) for end_m in (loop.from_m, loop.to_m))
        branches, joins = [Branch(MAIN, low_m, high_m)], [Join(high_m, low_m)]
        if high_m - low_m < _LEAST_M:
            faults.add((*path, "loop", "to_m"), f"the loop is shorter than {_LEAST_M:g} m; is it in km?")
    for i, row in enumerate(rows):
        ends_m, at = [-math.inf, math.inf], (*path, "branches", i)
        sides = ("leaves", row.leaves, row.leaves_m, row.from_m), ("joins", row.joins, row.joins_m, row.to_m)
        for side, (key, name, there_m, own_m) in enumerate(sides):
            other = next((branch for branch in branches if branch.id == name), None)
            if other is None:
                faults.add((*at, key), f"{name!r} is neither {MAIN} nor a branch that is listed earlier")
            elif there_m is not None and not other.low_m < place(there_m, name) < other.high_m:
                faults.add((*at, f"{key}_m"), f"is not between the ends of {name}")
            elif there_m is not None:
                ends_m[side] = place(there_m if own_m is None else own_m, row.id)
                joins.append(Join(*(place(there_m, name), ends_m[side])[:: -1 if side else 1]))
        if row.id == MAIN:
            faults.add((*at, "id"), f"{MAIN!r} is the name of the main line")
        elif ends_m[1] <= ends_m[0]:
            faults.add(
                at, "its own chainage has to run up from where it leaves to where it joins; give from_m and to_m"
            )
        branches.append(Branch(row.id, *ends_m))
    layout = Layout(tuple(branches), tuple(joins))
    if len(faults.found) == known and len(layout.routes) > MAX_ROUTES:
        faults.add((*path, "branches"), f"there are more than the limit of {MAX_ROUTES} ways through the junctions")
    return layout if len(faults.found) == known else None
