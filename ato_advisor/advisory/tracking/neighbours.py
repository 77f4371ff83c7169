"""Which trains are in one another's way: on the same track, or about to be."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ato_advisor.advisory.tracking.states import State
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.railway.layout import FOULING_M, Stretch, common_track
from ato_advisor.railway.line import Line


class Neighbour(NamedTuple):
    """Another train, in our distances."""

    train: Train
    front_m: float
    length_m: float  # by which its nearer end is short of its front: 0 if it comes towards us
    common: Stretch  # the track that we share

    @property
    def merging(self) -> bool:
        return self.front_m < self.common.from_m


class Neighbours(NamedTuple):
    ahead: Neighbour | None  # whichever way it goes
    behind: Neighbour | None
    merging: list[Neighbour]  # those that come by another way to a junction that we pass on this leg


def neighbours_of(line: Line, train: Train, others: Iterable[Train]) -> Neighbours:
    ahead = behind = route = None
    ahead_m, behind_m, merging, sign, own_m = math.inf, math.inf, [], train.sign, train.distance_m
    for other in others:
        if other.track != train.track or other.state is State.OUT_OF_SERVICE or other.id == train.id:
            continue
        if other.route is not route:
            route, shared = other.route, common_track(train.route, other.route, sign)
        for common in shared:
            front_m = sign * other.sign * other.distance_m + common.shift_m
            if front_m < common.from_m:
                if train.on_trip and other.on_trip and other.sign == sign and _meet(line, train, other, common):
                    merging.append(_seen(line, train, other, front_m, common))
            elif 0 < front_m - own_m < ahead_m and own_m < common.to_m:
                seen = _seen(line, train, other, front_m, common)
                if front_m - seen.length_m < common.to_m:
                    ahead, ahead_m = seen, front_m - own_m
            elif 0 < own_m - front_m < behind_m and other.sign == sign and front_m < common.to_m:
                behind, behind_m = _seen(line, train, other, front_m, common), own_m - front_m
    return Neighbours(ahead, behind, merging)


def _seen(line: Line, train: Train, other: Train, front_m: float, common: Stretch) -> Neighbour:
    return Neighbour(other, front_m, line.fleet[other.train_type].train.length_m * (other.sign == train.sign), common)


def _meet(line: Line, train: Train, other: Train, common: Stretch) -> bool:
    fouling_m, last_m = (
        common.from_m - FOULING_M,
        line.stop_m(other.duty.trip.stations[-1], other.sign) + common.shift_m,
    )
    return train.distance_m < common.from_m and fouling_m < min(line.stop_m(train.leg[1], train.sign), last_m)
