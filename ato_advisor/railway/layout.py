"""Places and routes: the one model of where things are on a line with branches and loops.

A line is made of branches, each a stretch of double track with a chainage of its own. The first is the main line.

- A *place* is one number: the chainage, plus BRANCH_M for each branch before its own. All that is fixed has a place.
- A *route* is a way through the joins, going up; down trains take it backwards. A loop's route comes round again.
- A *position* runs on along a route without a jump. Trains move in positions, so a route is driven like a plain line.

On a plain line all three are the same.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats

BRANCH_M = 2.0**26
MAIN = "main"
MAX_ROUTES = 100
FOULING_M = 30.0  # a train that waits this far short of a junction is clear of the other way in
_FAR_M = BRANCH_M / 2
_NEAR_M = 100.0  # no loop is so short that the other way round could be nearer


def branch_of(place_m: float) -> int:
    return round(place_m / BRANCH_M)


def chainage_m(place_m: float) -> float:
    return place_m - branch_of(place_m) * BRANCH_M


class Branch(NamedTuple):
    """A branch. Each end is the place at which it joins another, or infinite at a terminus."""

    id: str
    low_m: float = -math.inf
    high_m: float = math.inf


class Join(NamedTuple):
    """Going up, track that reaches the place `from_m` goes on from the place `to_m`."""

    from_m: float
    to_m: float


class Stretch(NamedTuple):
    """A range of positions, over which the place, or the position on another route, is less by `shift_m`."""

    from_m: float
    to_m: float
    shift_m: float


@dataclass(frozen=True, eq=False)
class Route:
    number: int = 0
    pieces: tuple[Stretch, ...] = (Stretch(-_FAR_M, _FAR_M, 0.0),)  # one for each time that it runs on a branch
    low_m: float = -math.inf  # its stations lie between these; round a loop, the pieces go on for a lap at each end
    high_m: float = math.inf

    def place_m(self, position_m: float) -> float:
        for piece in self.pieces:
            if position_m < piece.to_m:
                break
        return position_m - piece.shift_m

    def places_m(self, position_m: Floats) -> Floats:
        if len(self.pieces) == 1 and not self.pieces[0].shift_m:
            return position_m
        _, to_m, shift_m = np.array(self.pieces).T
        return np.asarray(position_m - shift_m[np.searchsorted(to_m[:-1], position_m, side="right")])

    def positions_m(self, place_m: float) -> list[float]:
        """Returns the position of a place for each time that the route passes it."""
        return [place_m + shift_m for from_m, to_m, shift_m in self.pieces if from_m <= place_m + shift_m < to_m]

    def over(self, from_m: float, to_m: float) -> list[Stretch]:
        """Returns the stretches of the route that lie between two places."""
        cut = (Stretch(max(from_m + s, low_m), min(to_m + s, high_m), s) for low_m, high_m, s in self.pieces)
        return [stretch for stretch in cut if stretch.from_m < stretch.to_m]


@lru_cache(maxsize=4096)
def common_track(own: Route, other: Route, sign: int) -> tuple[Stretch, ...]:
    """Returns the track that two routes share, as distances along `own` that rise in the direction `sign`.

    Each stretch's `shift_m` is how much less the distance along `other` is.
    """
    found: list[Stretch] = []
    pairs = (
        (round(ours.shift_m - shift_m, 3), ours.from_m, ours.to_m)
        for from_m, to_m, shift_m in other.pieces
        for ours in own.over(from_m - shift_m, to_m - shift_m)
    )
    for shift_m, from_m, to_m in sorted(pair for pair in pairs if pair[2] - pair[1] > 1e-3):
        goes_on = found and found[-1].shift_m == shift_m and from_m < found[-1].to_m + 1e-3
        found.append(Stretch(found.pop().from_m if goes_on else from_m, to_m, shift_m))
    return tuple(Stretch(min(sign * a, sign * b), max(sign * a, sign * b), sign * s) for a, b, s in found)


@dataclass(frozen=True)
class Layout:
    branches: tuple[Branch, ...] = (Branch(MAIN),)
    joins: tuple[Join, ...] = ()  # each branch is joined to earlier ones

    @property
    def loop_m(self) -> float | None:
        """The main line's length, if it is closed."""
        main = self.branches[0]
        return main.high_m - main.low_m if math.isfinite(main.high_m) else None

    def branch_number(self, name: str) -> int | None:
        return next((i for i, branch in enumerate(self.branches) if branch.id == name), None)

    def branch_name(self, place_m: float) -> str | None:
        """Returns the id of the branch that a place is on, or None on a line without branches."""
        return self.branches[branch_of(place_m)].id if len(self.branches) > 1 else None

    def describe(self, place_m: float) -> str:
        return f"{chainage_m(place_m):.0f} m" + (f" on {name}" if (name := self.branch_name(place_m)) else "")

    def _walk(self, starts: list[tuple[float, float]], at_m: float, used: set[Join]) -> Iterator[tuple[Floats, float]]:
        """Yields each way onward, as rows of each piece's start and shift, and where its stations end."""
        branch, shift_m = self.branches[branch_of(at_m)], starts[-1][1]
        if branch.high_m == math.inf:
            yield np.array(starts), math.inf
        ahead = [join for join in self.joins if branch_of(join.from_m) == branch_of(at_m) and join.from_m >= at_m]
        for join in sorted(ahead, reverse=True):
            onward = [*starts, (join.from_m + shift_m, join.from_m + shift_m - join.to_m)]
            if join in used and join.from_m == branch.high_m:  # two laps hold any trip of one
                yield np.array(onward), onward[-1][0]
            else:
                yield from self._walk(onward, join.to_m, used | {join})

    @cached_property
    def usual_shifts_m(self) -> list[float]:
        """The usual difference between position and place on each branch.

        Routes that agree on it share the stations there.
        """
        shifts_m = [0.0]
        for number in range(1, len(self.branches)):
            a_m, b_m = next(sorted(j) for j in self.joins if branch_of(max(j)) == number)
            shifts_m.append(shifts_m[branch_of(a_m)] + a_m - b_m)
        return shifts_m

    def _routes(self) -> Iterator[tuple[Floats, float, float]]:
        usual_m, main = self.usual_shifts_m, self.branches[0]
        if self.loop_m:
            for rows, high_m in self._walk([(-_FAR_M, -self.loop_m), (main.low_m, 0.0)], main.low_m, set()):
                yield rows, main.low_m, high_m
        for number in (i for i, branch in enumerate(self.branches) if branch.low_m == -math.inf):
            for rows, high_m in self._walk([(-_FAR_M, usual_m[number])], number * BRANCH_M - _FAR_M + 1, set()):
                branches = [branch_of(-shift_m) for shift_m in rows[:, 1]]
                by_m = usual_m[min(branches)] - rows[branches.index(min(branches)), 1]
                yield rows + by_m, -math.inf, high_m + by_m

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """The routes, of which the first keeps to the main line.

        The list stops one past MAX_ROUTES, to show an excess.
        """
        routes = []
        for number, (rows, low_m, high_m) in enumerate(islice(self._routes(), MAX_ROUTES + 1)):
            starts_m, shifts_m = rows[1:, 0].round(6).tolist(), rows[:, 1].round(6).tolist()
            pieces = tuple(map(Stretch, [-_FAR_M, *starts_m], [*starts_m, _FAR_M], shifts_m))
            routes.append(Route(number, pieces, low_m, float(high_m)))
        return tuple(routes)

    def through_joins(self, place_m: float) -> float:
        """Converts a place that lies past a joined end of its branch to the same place on the track beyond."""
        branch = self.branches[branch_of(place_m)]
        if place_m >= branch.high_m:
            return next(place_m - a_m + b_m for a_m, b_m in self.joins if a_m == branch.high_m)
        if place_m < branch.low_m:
            return next(place_m - b_m + a_m for a_m, b_m in self.joins if b_m == branch.low_m)
        return place_m

    def between_m(self, from_m: float, to_m: float) -> float:
        """Returns the shortest distance between two places, positive going up.

        It is infinite if a train would have to reverse.
        """
        if not self.joins or abs(to_m - from_m) < _NEAR_M:
            return to_m - from_m
        ways_m = (b - a for route in self.routes for a in route.positions_m(from_m) for b in route.positions_m(to_m))
        return min(ways_m, key=abs, default=math.inf)
