"""Vehicle diagrams: which vehicle works which trip, and where it turns back."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip

ALIGHTING_S = CHANGING_ENDS_S = 20.0
PAST_PLATFORM_M = 40.0  # from the mark to the rear of a train in the siding
_SHUNTING_MPS, _STARTING_AND_STOPPING_S = 5.0, 8.0
LONGEST_LAYOVER_S = 1200.0  # for longer, a vehicle goes to the depot and is switched off


class Turn(NamedTuple):
    to: int  # the index of the vehicle's next trip
    place: Literal["platform", "siding", "depot"]  # round a loop, it runs on from the platform


def shunting_s(distance_m: float) -> float:
    return distance_m / _SHUNTING_MPS + _STARTING_AND_STOPPING_S


def _siding_s(line: Line, trip: Trip) -> float:
    """Returns the least time from an arrival to this trip's departure, by way of the siding."""
    station = line.stations[trip.stations[0]]
    back_m = PAST_PLATFORM_M + trip.sign * (station.mark_m(trip.sign) - station.mark_m(-trip.sign))
    shunts_s = shunting_s(line.fleet[trip.train_type].train.length_m + PAST_PLATFORM_M) + shunting_s(max(back_m, 0.0))
    return ALIGHTING_S + CHANGING_ENDS_S + shunts_s + trip.dwell_s(0)


def draw_up_turns(line: Line, trips: Sequence[Trip]) -> dict[int, Turn]:
    """Returns each turnback by the index of the trip that ends.

    Without blocks, a trip takes the last vehicle that came in time.
    """
    leaving_s: dict[tuple[str, int], list[float]] = defaultdict(list)
    arriving: dict[tuple[str, int], list[tuple[float, int]]] = defaultdict(list)
    for i, trip in enumerate(trips):
        for stop, time_s in enumerate(trip.departure_s):
            leaving_s[line.platform(trip, stop)].append(time_s)
        arriving[line.platform(trip, -1)] += [] if trip.block else [(trip.arrival_s[-1], i)]
    for times_s in leaving_s.values():
        times_s.sort()
    for came in arriving.values():
        came.sort()

    def turn(before: Trip, index: int) -> Turn:
        trip, there_s = trips[index], before.arrival_s[-1]
        times_s, (station, sign) = leaving_s[line.platform(trip, 0)], line.platform(before, -1)
        onward = sign if line.runs_on(before) and trip.sign == sign else -sign
        if line.platform(trip, 0) != (station, onward) or before.train_type != trip.train_type:
            return Turn(index, "depot")
        if trip.departure_s[0] - there_s > LONGEST_LAYOVER_S:
            return Turn(index, "depot")
        in_the_way = bisect_left(times_s, trip.departure_s[0]) - bisect_right(times_s, there_s)
        return Turn(index, "platform" if in_the_way <= 0 else "depot" if onward == sign else "siding")

    turns: dict[int, Turn] = {}
    last_of: dict[str, int] = {}
    for index, trip in sorted(enumerate(trips), key=lambda item: item[1].departure_s[0]):
        if trip.block:
            if trip.block in last_of:
                turns[last_of[trip.block]] = turn(trips[last_of[trip.block]], index)
            last_of[trip.block] = index
            continue
        station = line.stations[trip.stations[0]]
        laps = bool(line.layout.loop_m) and not station.branch and bool(arriving[station.id, trip.sign])
        came, needs_s = arriving[station.id, trip.sign if laps else -trip.sign], 0.0 if laps else line.min_turnaround_s
        for there_s, before in reversed(came[: bisect_right(came, (trip.departure_s[0] - needs_s, len(trips)))]):
            if trips[before].train_type != trip.train_type:
                continue
            found = turn(trips[before], index)
            if found.place == "depot":
                break
            if before not in turns and (
                found.place == "platform" or there_s + _siding_s(line, trip) <= trip.departure_s[0]
            ):
                turns[before] = found
                break
    return turns
