"""The line along one axis, for charts: the main line, and after it each branch, with a gap between."""

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import BRANCH_M, branch_of
from ato_advisor.railway.line import Line

_GAP = 0.06  # of the line's length
JUMP_M = 400.0  # no train goes so far between two points of a curve


class Drawing:
    def __init__(self, line: Line) -> None:
        gap_m, (_, end_m), shifts_m = max(_GAP * line.length_m, 2 * JUMP_M), line.extents_m[0], [0.0]
        for low_m, high_m in line.extents_m[1:]:
            shifts_m.append(round(end_m + gap_m - low_m))
            end_m = high_m + shifts_m[-1]
        self._shifts_m = np.array(shifts_m)
        self.stations_m = [self.at_m(station.place_m()) for station in line.stops.distinct]
        self.branches: list[tuple[str, float, float]] = [
            (b.id, self.at_m(low_m), self.at_m(high_m))
            for b, (low_m, high_m) in zip(line.layout.branches, line.extents_m, strict=True)
        ]
        self.joins_m = [(self.at_m(from_m), self.at_m(to_m)) for from_m, to_m in line.layout.joins]

    def at_m(self, place_m: float) -> float:
        return round(place_m + float(self._shifts_m[branch_of(place_m)]), 3)

    def chainage_at(self, at_m: float) -> tuple[str, float]:
        """With its branch."""
        offs_m = [max(from_m - at_m, at_m - to_m) for _, from_m, to_m in self.branches]
        number = offs_m.index(min(offs_m))
        return self.branches[number][0], round(at_m - float(self._shifts_m[number]) - number * BRANCH_M, 3)

    def all_m(self, place_m: Floats) -> Floats:
        return np.asarray(place_m + self._shifts_m[(place_m / BRANCH_M).round().astype(np.int64)])

    def curve(self, place_m: Floats) -> list[float | None]:
        """In whole metres. The point after a join is left out, which breaks the curve there."""
        at_m = self.all_m(place_m).round()
        jumps = np.abs(np.diff(at_m, prepend=at_m[:1])) > (JUMP_M if self.joins_m else np.inf)
        return [None if jump else int(each_m) for each_m, jump in zip(at_m.tolist(), jumps.tolist(), strict=True)]
