"""What lateness at a terminus costs: it comes out of the turnaround, and then delays the vehicle's next trip."""

import math
from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise

from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Timetable


def turnaround_slack_s(line: Line, trips: Timetable) -> list[float]:
    """For each trip, how late it may end before its vehicle's next one is delayed; infinite if there is none.

    Without blocks that is the first trip back, or on round a loop, that the vehicle is in time for.
    """
    slack_s = [math.inf] * len(trips)
    blocks, leaving_s = defaultdict(list), defaultdict(list)
    for i, trip in sorted(enumerate(trips), key=lambda item: item[1].departure_s[0]):
        if trip.block:
            blocks[trip.block].append(i)
        else:
            leaving_s[line.platform(trip, 0)].append(trip.departure_s[0])
    for before, after in (turn for block in blocks.values() for turn in pairwise(block)):
        needs_s = line.min_turnaround_s if trips[after].sign != trips[before].sign else trips[after].dwell_s(0)
        slack_s[before] = max(trips[after].departure_s[0] - trips[before].arrival_s[-1] - needs_s, 0.0)
    for i, trip in enumerate(trips):
        station = line.stations[trip.stations[-1]]
        sign, needs_s = (trip.sign, station.dwell_s) if line.runs_on(trip) else (-trip.sign, line.min_turnaround_s)
        times_s, free_s = leaving_s[station.id, sign], trip.arrival_s[-1] + needs_s
        if not trip.block and (first := bisect_left(times_s, free_s)) < len(times_s):
            slack_s[i] = times_s[first] - free_s
    return slack_s
