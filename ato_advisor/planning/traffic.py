"""Trains laid out second by second, as the load flow needs them.

Departures that are still to come are uncertain. Rather than solve several futures, a mixed path takes second t from
future t mod FUTURES; a moving average over the results then gives the expectation for the price of one.
"""

from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints, kernel
from ato_advisor.planning.library import Singles
from ato_advisor.power.series import Loads
from ato_advisor.railway.layout import Route

FUTURES = 4


class Traffic(NamedTuple):
    """Row i is a train's path from second `start_s[i]`. It is laid by position, and then `settle`d.

    Its place is NaN while it is not on the line.
    """

    start_s: Ints
    track: Ints
    place_m: Floats
    power_w: Floats


def empty_traffic(trains: int, seconds: int) -> Traffic:
    start_s, track = np.zeros((2, trains), dtype=np.int64)
    return Traffic(start_s, track, np.full((trains, seconds), np.nan), np.zeros((trains, seconds)))


@kernel
def lay_wait(
    traffic: Traffic, row: int, future: int, from_s: int, until_s: int, position_m: float, auxiliary_w: float
) -> None:
    """A train stands still. A `future` of -1 writes every second."""
    start_s = traffic.start_s[row]
    for second in range(max(from_s, start_s), min(until_s, start_s + traffic.power_w.shape[1])):
        if future < 0 or second % FUTURES == future:
            traffic.place_m[row, second - start_s], traffic.power_w[row, second - start_s] = position_m, auxiliary_w


@kernel
def lay_run(
    traffic: Traffic, row: int, future: int, from_s: int, origin_m: float, distance_m: Singles, power_w: Singles
) -> None:
    """A train runs from `origin_m`, for as many seconds as `power_w` holds."""
    start_s, sign = traffic.start_s[row], 1 - 2 * traffic.track[row]
    for second in range(max(from_s, start_s), min(from_s + len(power_w), start_s + traffic.power_w.shape[1])):
        if future < 0 or second % FUTURES == future:
            traffic.place_m[row, second - start_s] = origin_m + sign * distance_m[second - from_s]
            traffic.power_w[row, second - start_s] = power_w[second - from_s]


def settle(traffic: Traffic, row: int, route: Route) -> None:
    """Turns a row's positions into places."""
    traffic.place_m[row] = route.places_m(traffic.place_m[row])


@kernel
def _gather(traffic: Traffic, rows: Ints, from_s: int, first: Ints, columns: Floats) -> None:
    start_s, track, place_m, power_w = traffic
    filled = first.copy()
    for row in rows:
        for step in range(max(start_s[row] - from_s, 0), min(start_s[row] + power_w.shape[1] - from_s, len(first) - 1)):
            i = step + from_s - start_s[row]
            if not np.isnan(place_m[row, i]):
                if columns.shape[1]:
                    columns[0, filled[step]], columns[1, filled[step]] = place_m[row, i], track[row]
                    columns[2, filled[step]] = power_w[row, i]
                    filled[step] += 1
                else:
                    first[step + 1] += 1


def loads_of(traffic: Traffic, rows: Ints, from_s: int, seconds: int) -> Loads:
    first = np.zeros(seconds + 1, dtype=np.int64)
    _gather(traffic, rows, from_s, first, np.empty((3, 0)))  # counts
    first = np.cumsum(first)
    columns = np.empty((3, first[-1]))
    if first[-1]:
        _gather(traffic, rows, from_s, first, columns)
    return Loads(first, columns[0], columns[1], columns[2])
