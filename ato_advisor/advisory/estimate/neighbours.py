"""Which trains are in one another's way: on the same track, or about to be."""

import math
from typing import NamedTuple

from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.railway.layout import FOULING_M, Stretch, common_track
from ato_advisor.railway.line import Line


class Neighbour(NamedTuple):
    """Another train, in our distances."""

    train: TrainState
    front_m: float
    length_m: float  # by which its nearer end is short of its front: 0 if it comes towards us
    common: Stretch  # the track that we share

    def overlaps(self, own: TrainState) -> bool:
        return self.train.sign == own.sign and max(self.front_m - self.length_m, self.common.from_m) <= own.distance_m


class Neighbours(NamedTuple):
    ahead: Neighbour | None  # whichever way it goes
    behind: Neighbour | None
    merging: list[Neighbour]  # those that come by another way to a junction that we pass before `to_m`


def neighbours_of(line: Line, fleet: Fleet, train: TrainState, to_m: float) -> Neighbours:
    sign, own_m, routes = train.sign, train.distance_m, line.layout.routes
    nearest: dict[bool, tuple[float, int, float, float, Stretch]] = {}  # ahead, and behind
    merging, route, shared = [], -1, tuple[Stretch, ...]()
    for slot, other_route, other_sign, other_type, distance_m in fleet.near(train.id, not line.layout.loop_m):
        if other_route != route:
            route, shared = other_route, common_track(train.route, routes[other_route], sign)
        length_m = line.fleet[other_type].train.length_m * (other_sign == sign)
        for common in shared:
            front_m = sign * other_sign * distance_m + common.shift_m
            gap_m, is_ahead = abs(front_m - own_m), front_m > own_m
            if front_m < common.from_m:
                last_m = min(to_m, fleet.last_mark_m(slot) + common.shift_m)
                if other_sign == sign and own_m < common.from_m < last_m + FOULING_M:
                    merging.append(Neighbour(fleet.state(fleet.names[slot]), front_m, length_m, common))
            elif 0 < gap_m < nearest.get(is_ahead, (math.inf,))[0]:
                nearer_end_m = max(front_m - length_m, own_m) if is_ahead else front_m
                if nearer_end_m < common.to_m and (is_ahead or other_sign == sign):
                    nearest[is_ahead] = gap_m, slot, front_m, length_m, common
    found = {side: Neighbour(fleet.state(fleet.names[each[1]]), *each[2:]) for side, each in nearest.items()}
    return Neighbours(found.get(True), found.get(False), [each for each in merging if each.train.on_trip])
