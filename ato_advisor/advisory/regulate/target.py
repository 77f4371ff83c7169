"""The target: all that the later stages know of what the railway wants from a train."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ato_advisor.advisory.regulate.working_timetable import Assignment
from ato_advisor.planning.library import Singles
from ato_advisor.planning.policy import Policy
from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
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
    source: Literal["ats", "timetable", "headway", "usual"]  # the last for a train on the line's usual times
    trip_id: str | None
    starts_trip: bool
    # The dwell before the leg.
    present_s: float  # when the train is due at that platform
    boarding_s: float  # as published: passengers board no faster because a timetable says so
    least_dwell_s: float
    published_run_s: float
    # What the day plan advises for each delay, and what the rest of the trip then costs for each arrival offset.
    choices: NDArray[np.int16]
    onward_j: Singles
    advised: bool = True  # if not, the target only says what the train is expected to do
    passes: tuple[int, ...] = ()  # the stations that it runs through, on the ATS's order or of its own accord
    held_until_s: float | None = None  # at its present or next platform; infinite until it is released
    headway_offset_s: float = 0.0  # how late it should run to be midway between its neighbours

    @property
    def times_s(self) -> tuple[float, ...]:
        return self[1:7]

    @property
    def is_shunt(self) -> bool:
        """To a trip's first platform."""
        return self.depart_s == -math.inf

    def later(self, by_s: float) -> "Target":
        if not by_s:
            return self
        times_s = (each_s + by_s for each_s in self[1:7])
        return Target._make((self.leg, *times_s, *self[7:10], self.present_s + by_s, *self[11:]))

    def arriving_later(self, by_s: float) -> "Target":
        """For a train that is overdue, and is not to make that up."""
        if not by_s:
            return self
        return self.later(by_s)._replace(
            earliest_depart_s=self.earliest_depart_s,
            latest_depart_s=self.latest_depart_s,
            depart_s=self.depart_s,
            present_s=self.present_s,
        )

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


def trip_targets(line: Line, working: Assignment, policy: Policy) -> list[Target]:
    """One for each stop of the trip: that of the leg which ends there."""
    trip, live, targets = working.trip, line.live, []
    for stop, station in enumerate(trip.stations):
        left, arrive_s = max(stop - 1, 0), working.arrival_s(stop)
        depart_s = working.departure_s(left) if stop else -math.inf
        targets.append(
            Target(
                (trip.stations[left] if stop else station - trip.sign, station),
                *(depart_s, depart_s, depart_s + live.hold_s),
                *(arrive_s, arrive_s - live.early_s, arrive_s + live.late_s),
                source="timetable" if working.key else "usual",
                trip_id=trip.id if working.key else None,
                starts_trip=stop == 1,
                present_s=working.arrival_s(left),
                boarding_s=trip.boarding_s(left),
                least_dwell_s=min(line.stations[trip.stations[left]].least_dwell_s, trip.boarding_s(left)),
                published_run_s=(working.published or trip).run_s(left),
                choices=policy.choices[left],
                onward_j=policy.values_j[left],
            )
        )
    return targets


def joined(legs: list[Target], as_sent: bool) -> Target:
    """One run over several legs. It keeps their run times: the dwells that it saves are no reason to crawl."""
    first, last = legs[0], legs[-1]
    through = first._replace(
        leg=(first.leg[0], last.leg[1]), onward_j=last.onward_j, passes=tuple(each.leg[1] for each in legs[:-1])
    )
    if as_sent and first.source == "ats":  # the ATS ordered the skip, so its arrival is that at the next call
        return through
    sooner_s = sum(each.depart_s - each.present_s for each in legs[1:])
    return through._replace(
        arrive_s=last.arrive_s - sooner_s,
        earliest_arrive_s=last.earliest_arrive_s - sooner_s,
        latest_arrive_s=last.latest_arrive_s,
    )
