"""The target: all that the later stages know of what the railway wants from a train."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ato_advisor.planning.library import Singles
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import Leg

OPEN_HOLD_S = 120.0  # a hold with no end is advised this far ahead, and renewed


class Target(NamedTuple):
    """A wanted departure and arrival for one leg, each with the window within which advice may move it."""

    leg: Leg  # before a trip's first platform, it starts from a station that does not exist
    depart_s: float  # minus infinity before the first platform
    earliest_depart_s: float
    latest_depart_s: float
    arrive_s: float
    earliest_arrive_s: float
    latest_arrive_s: float
    trip_id: str | None  # None for a train that runs on the line's usual times
    starts_trip: bool
    # The dwell before the leg.
    present_s: float  # when the train is due at that platform
    boarding_s: float  # as published: passengers board no faster because a timetable says so
    least_dwell_s: float
    published_run_s: float
    # What the day plan advises for each delay, and what the rest of the trip then costs for each arrival offset.
    choices: NDArray[np.int16]
    onward_j: Singles
    passes: tuple[int, ...] = ()  # the stations that it runs through, on the ATS's order or of its own accord
    held_until_s: float | None = None  # at its present or next platform; infinite until it is released
    headway_offset_s: float = 0.0  # how late it should run to be midway between its neighbours

    @property
    def times_s(self) -> tuple[object, ...]:
        return self[1:7]

    @property
    def is_shunt(self) -> bool:
        """To a trip's first platform."""
        return self.depart_s == -math.inf

    def boarded_s(self, arrived_s: float | None) -> float:
        """When the published dwell is over. Boarding for a trip does not start early."""
        if arrived_s is None or (self.starts_trip and arrived_s < self.present_s):
            return self.present_s + self.boarding_s
        return arrived_s + self.boarding_s


class ComingTrip(NamedTuple):
    """One that is due to start, and that no train has taken up yet."""

    route: Route
    sign: int
    train_type: int
    targets: list[Target]
