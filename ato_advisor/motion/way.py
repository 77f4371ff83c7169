"""The track as a train of some length feels it in one direction, and grids laid along it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.railway.track import CurveLaw, Restriction, Steps, Track
from ato_advisor.railway.train import Train

# Rows of a grid. Column k holds node k, and the interval that starts there.
# They are distance, greatest e, rise per metre with curves, the factor on the Davis c term, and 0 in a dead section.
S, CEILING, SLOPE, DRAG, LIVE = range(5)

_FAR_M = 2e7  # beyond any position that a file may hold
_SMOOTH_KNOTS = 8  # samples over a train's length, where it moves on to another gradient
_TIGHTEST_CURVATURE_PER_M = 1 / 80  # the formula has a pole not far below
_SHARP_CORNER = 0.005
_SAME_NODE_M = 1e-3
_END_GROWTH = 0.25


class Way(NamedTuple):
    limit_from_m: Floats  # for the train's front, so each limit lasts until the rear has left it
    limit_mps: Floats
    knots_m: Floats
    climb_m: Floats  # running integrals of SLOPE and DRAG at the knots
    drag_m: Floats
    corners_m: Floats  # where the gradient changes at once, as it does under a train of no length
    dead_m: Floats  # rising: where each dead section begins and ends


def _curve_resistance(curvature_per_m: Floats, law: CurveLaw) -> Floats:
    """As a share of the weight."""
    k = np.minimum(curvature_per_m, _TIGHTEST_CURVATURE_PER_M)
    wide, tight = (a_m * k / (1 - b_m * k) for a_m, b_m in law)
    return np.asarray(np.where(k <= 1 / 300, wide, tight))


def _step_values(steps: Steps, position_m: Floats, default: float) -> Floats:
    if not steps:
        return np.full(len(position_m), default)
    table = np.array(steps)
    return np.asarray(table[np.maximum(np.searchsorted(table[:, 0], position_m, side="right") - 1, 0), 1])


def _pieces(edges_m: Iterable[float], sign: int) -> tuple[Floats, Floats]:
    """The edges as distances, closed at both ends, and a position inside each piece."""
    edges = np.unique([-_FAR_M, _FAR_M, *(sign * edge for edge in edges_m)])
    return edges, sign * (edges[:-1] + edges[1:]) / 2


def _limits(track: Track, train: Train, sign: int, restrictions: list[Restriction]) -> tuple[Floats, Floats]:
    ends_m = [end for restriction in restrictions for end in (restriction.from_m, restriction.to_m)]
    edges, inside_m = _pieces([*(start for start, _ in track.limits_mps[1:]), *ends_m], sign)
    limit = np.minimum(_step_values(track.limits_mps, inside_m, np.inf), train.max_speed_mps)
    for restriction in restrictions:
        within = (inside_m > restriction.from_m) & (inside_m < restriction.to_m)
        limit[within] = np.minimum(limit[within], restriction.speed_mps)
    fronts = np.unique(np.concatenate([edges, edges[1:-1] + train.length_m]))
    middle = (fronts[:-1] + fronts[1:]) / 2
    first, last = np.searchsorted(edges, middle - train.length_m) - 1, np.searchsorted(edges, middle)
    lowest = np.array([limit[i:j].min() for i, j in zip(first, last, strict=True)])
    changes = np.concatenate([[True], np.diff(lowest) != 0])
    return fronts[:-1][changes], lowest[changes]


def _integral(edges: Floats, values: Floats, knots: Floats, length_m: float) -> Floats:
    """The running integral of a step function, averaged over the train."""
    total = np.concatenate([[0.0], np.cumsum(values * np.diff(edges))])
    behind = (np.arange(_SMOOTH_KNOTS) + 0.5) / _SMOOTH_KNOTS * length_m
    return np.asarray(np.interp(knots[:, None] - behind, edges, total - total[1]).mean(axis=1))


def build_way(track: Track, train: Train, sign: int, restrictions: Iterable[Restriction] = ()) -> Way:
    tunnel_ends_m = [end for tunnel in track.tunnels for end in (tunnel.from_m, tunnel.to_m)]
    edges, inside_m = _pieces(
        [0.0, *(row[0] for row in track.gradients + track.curvatures_per_m), *tunnel_ends_m], sign
    )
    slope = sign * _step_values(track.gradients, inside_m, 0.0)
    slope += _curve_resistance(_step_values(track.curvatures_per_m, inside_m, 0.0), track.curve_law)
    drag = np.ones_like(slope)
    for tunnel in track.tunnels:
        drag[(inside_m > tunnel.from_m) & (inside_m < tunnel.to_m)] = tunnel.drag_factor
    offsets = (np.arange(_SMOOTH_KNOTS) + 0.5) / _SMOOTH_KNOTS * train.length_m
    knots = np.unique(np.concatenate([(edges[1:-1, None] + offsets).ravel(), [-0.9 * _FAR_M, 0.9 * _FAR_M]]))
    return Way(
        *_limits(track, train, sign, [r for r in restrictions if r.sign in (0, sign)]),
        knots,
        _integral(edges, slope, knots, train.length_m),
        _integral(edges, drag, knots, train.length_m),
        edges[1:-1][np.abs(np.diff(slope)) > (_SHARP_CORNER if train.length_m == 0 else np.inf)],
        np.sort([sign * end_m for section in track.dead_m for end_m in section]).astype(np.float64),
    )


@kernel
def lay_grid(way: Way, start_m: float, end_m: float, step_m: float, end_step_m: float, cuts_m: Floats) -> Floats:
    """Nodes at most `step_m` apart, closer near the ends, with one at each change of limit or supply and each cut."""
    limit_from_m, limit_mps, knots_m, climb_m, drag_m, _, dead_m = way
    piece = 0
    while piece + 1 < len(limit_from_m) and limit_from_m[piece + 1] <= start_m + _SAME_NODE_M:
        piece += 1
    knot, above = 0, len(knots_m) - 1
    while above - knot > 1:
        middle = (knot + above) // 2
        knot, above = (middle, above) if knots_m[middle] <= start_m else (knot, middle)
    grid = np.empty((5, int((end_m - start_m) / step_m) + len(limit_from_m) + len(cuts_m) + len(dead_m) + 200))
    s, n, cut, dead, before_mps, climb, drag = start_m, 0, 0, 0, np.inf, 0.0, 0.0
    while True:
        while knots_m[knot + 1] < s:
            knot += 1
        share = (s - knots_m[knot]) / (knots_m[knot + 1] - knots_m[knot])
        next_climb = climb_m[knot] + share * (climb_m[knot + 1] - climb_m[knot])
        next_drag = drag_m[knot] + share * (drag_m[knot + 1] - drag_m[knot])
        if n > 0:
            grid[SLOPE, n - 1] = (next_climb - climb) / (s - grid[S, n - 1])
            grid[DRAG, n - 1] = (next_drag - drag) / (s - grid[S, n - 1])
        climb, drag = next_climb, next_drag
        while piece + 1 < len(limit_from_m) and limit_from_m[piece + 1] <= s + _SAME_NODE_M:
            piece += 1
        while cut < len(cuts_m) and cuts_m[cut] <= s + _SAME_NODE_M:
            cut += 1
        while dead < len(dead_m) and dead_m[dead] <= s + _SAME_NODE_M:
            dead += 1
        grid[S, n], grid[SLOPE, n], grid[DRAG, n], grid[LIVE, n] = s, 0.0, 1.0, 1 - dead % 2
        grid[CEILING, n] = 0.5 * (before_mps if s >= end_m else min(before_mps, limit_mps[piece])) ** 2
        before_mps = limit_mps[piece]
        n += 1
        if s >= end_m:
            break
        goal = limit_from_m[piece + 1] if piece + 1 < len(limit_from_m) else end_m
        goal = min(goal, cuts_m[cut]) if cut < len(cuts_m) else goal
        goal = min(goal, dead_m[dead]) if dead < len(dead_m) else goal
        goal = end_m if goal > end_m - _SAME_NODE_M else goal
        step = min(step_m, end_step_m + _END_GROWTH * min(s - start_m, 0.8 * (end_m - s)))
        count = np.ceil((goal - s) / step - 1e-9)
        s = goal if count <= 1 or n + 2 >= grid.shape[1] else s + (goal - s) / count
        s = end_m if n + 1 >= grid.shape[1] else s
    tight = np.empty((5, n))
    for row in range(5):
        for k in range(n):
            tight[row, k] = grid[row, k]
    return tight
