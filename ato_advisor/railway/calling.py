"""Cuts a train's calls, as a feed or a log lists them, into stretches that a trip can run on the line."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP


class OneWayStretch(NamedTuple):
    calls: slice  # of those that were listed
    stations: tuple[int, ...]


def _sign(line: Line, first: str, second: str) -> int | None:
    """Returns the direction from one station to another. Round a loop, it is the one that passes fewer stations."""
    ways = [
        (len(line.stops.all_between(leg)), -sign)
        for sign in (UP, DOWN)
        if (leg := line.stops.calls((first, second), sign))
    ]
    return -min(ways)[1] if ways and first != second else None


def _laps(line: Line, stations: tuple[int, ...]) -> bool:
    passed = list(pairwise(line.stations[i].id for i in line.stops.all_between(stations)))
    return len(set(passed)) < len(passed)


def one_way_stretches(line: Line, names: Sequence[str]) -> Iterator[OneWayStretch]:
    """Yields stretches that each run until the train turns back, starts another lap, or has no track to follow.

    `names` are ids of stations. A stretch starts where the last one ended, unless the leg between is not on the line.
    """
    signs, start = [_sign(line, *leg) for leg in pairwise(names)], 0
    while start < len(signs):
        end, stations, sign = start, None, signs[start]
        while sign and end < len(signs) and signs[end] == sign:
            longer = line.stops.calls(names[start : end + 2], sign)
            if longer is None or _laps(line, longer):
                break
            end, stations = end + 1, longer
        if stations:
            yield OneWayStretch(slice(start, end + 1), stations)
        start = max(end, start + 1)
