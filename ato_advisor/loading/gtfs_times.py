"""Adjusts a feed's times so that a train can keep them."""

from dataclasses import replace

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import DAY_S, Leg, Trip

ASSUMED_DWELL_S = 20.0
_MARGIN, _ROUNDED_MARGIN = 1.03, 1.08  # over the minimum, for a run that has to be lengthened


def _nearest_rising(values: Floats) -> Floats:
    """Returns the rising sequence nearest to `values` in least squares, by pooling neighbours that fall."""
    pools: list[list[float]] = []
    for value in values.tolist():
        pools.append([value, 1])
        while len(pools) > 1 and pools[-2][0] / pools[-2][1] > pools[-1][0] / pools[-1][1]:
            total, count = pools.pop()
            pools[-1] = [pools[-1][0] + total, pools[-1][1] + count]
    return np.repeat([total / count for total, count in pools], [int(count) for _, count in pools])


def fitted(trip: Trip, minimum_s: dict[Leg, float], rounded: bool) -> tuple[Trip, float]:
    """Fills in a trip's missing times and dwells, and lengthens runs that are too quick.

    It returns the trip, and the most by which a departure had to move.
    """
    least_s = np.array([minimum_s[leg] for leg in trip.legs])
    departures = np.array(trip.departure_s)
    dwells = np.nan_to_num(np.subtract(trip.departure_s, trip.arrival_s)) % DAY_S
    known, along_s = np.isfinite(departures), np.concatenate([[0.0], np.cumsum(1.1 * least_s + ASSUMED_DWELL_S)])
    wraps = np.diff(departures[known], prepend=departures[known][0]) < -DAY_S / 2  # 00:01 after 23:59
    departures[known] += DAY_S * np.cumsum(wraps)
    departures = (along_s + np.interp(along_s, along_s[known], (departures - along_s)[known])).round()
    dwells[dwells > DAY_S / 2] = 0
    departures[-1], dwells[-1] = departures[-1] - dwells[-1], 0
    need_s = np.ceil(least_s * (_ROUNDED_MARGIN if rounded else _MARGIN) + 1)
    spare_s = np.diff(departures) - np.ceil(least_s * _ROUNDED_MARGIN + 1)
    wanted_s = ASSUMED_DWELL_S if rounded else np.clip(spare_s[:-1], 0, ASSUMED_DWELL_S)
    dwells[1:-1] = np.where(dwells[1:-1] == 0, wanted_s, dwells[1:-1])
    if not rounded:  # a run that can be kept at all stays as published
        need_s = np.where(
            np.diff(departures) - dwells[1:] >= least_s, np.minimum(need_s, np.diff(departures) - dwells[1:]), need_s
        )
    earliest_s = np.concatenate([[0.0], np.cumsum(need_s + dwells[1:])])
    slack_s = np.maximum(_nearest_rising((departures - earliest_s)[1:]).round(), departures[0])
    moved = earliest_s + np.concatenate([departures[:1], slack_s])
    return replace(trip, arrival_s=tuple(moved - dwells), departure_s=tuple(moved)), float(
        np.abs(moved - departures).max()
    )
