"""How long two trains' phases overlap. Papers 1 and 4 both take it as their stand-in for energy and for peaks."""

from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Ints
from ato_advisor.railway.line import Line
from sim_harness.studies.workings import Working


class Phases(NamedTuple):
    """Phases of motoring or of braking, in the order in which they start."""

    start_s: Ints
    length_s: Ints
    station: Ints  # the station that the train leaves when it motors, or approaches when it brakes
    trip: Ints
    leg: Ints  # of the trip

    def only(self, rows: np.ndarray) -> "Phases":
        return Phases(*(column[rows] for column in self))


def overlap_s(later_s: Ints, first_s: Ints | int, second_s: Ints | int) -> Ints:
    """Returns the overlap of two phases of these lengths, the second `later_s` later, by paper 4's six cases."""
    early, ends_within = later_s <= 0, later_s + second_s <= first_s
    cases = (
        (later_s + second_s <= 0, 0),
        (early & ends_within, later_s + second_s),
        (ends_within, second_s),
        (early, first_s),
        (later_s <= first_s, first_s - later_s),
    )
    return np.select([holds for holds, _ in cases], [seconds for _, seconds in cases], 0)


def phases_of(line: Line, working: Working) -> tuple[Phases, Phases]:
    """Returns the phases of motoring, and those of braking."""
    rows: tuple[list[tuple[int, ...]], ...] = ([], [])
    for index, (trip, drives) in enumerate(zip(working.trips, working.drives, strict=True)):
        for i, (leg, drive) in enumerate(zip(trip.legs, drives, strict=True)):
            for kind, spells in enumerate(drive.phases_s(line.train.auxiliary_w)):
                leave_s = round(trip.departure_s[i])
                rows[kind].extend(
                    (leave_s + from_s, length_s, leg[kind], index, i) for from_s, length_s in spells.tolist()
                )
    motoring, braking = (Phases(*np.array(sorted(each), dtype=np.int64).reshape(-1, 5).T) for each in rows)
    return motoring, braking


def spelt_out(low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Lists every pair of a row and a number from that row's `low` up to its `high`."""
    counts = high - low
    return np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum()) + np.repeat(
        high - np.cumsum(counts), counts
    )


def near_pairs(first: Phases, second: Phases, slack_s: int = 0) -> tuple[Ints, Ints]:
    """Returns the rows of two trains' phases that overlap, or would if one moved by `slack_s`. Each pair comes once."""
    low = np.searchsorted(second.start_s, first.start_s - second.length_s.max(initial=0) - slack_s)
    a, b = spelt_out(low, np.searchsorted(second.start_s, first.start_s + first.length_s + slack_s))
    near = (second.start_s[b] + second.length_s[b] + slack_s > first.start_s[a]) & (first.trip[a] != second.trip[b])
    near &= (first is not second) | (a < b)
    return a[near], b[near]


def overlaps_s(first: Phases, second: Phases) -> tuple[Ints, Ints, Ints]:
    """Returns the rows of each pair that overlaps, and the length of the overlap."""
    a, b = near_pairs(first, second)
    return a, b, overlap_s(second.start_s[b] - first.start_s[a], first.length_s[a], second.length_s[b])


def nearest_substation(line: Line, position_m: np.ndarray) -> Ints:
    """Returns each position's section. Papers 4 and 5 give each substation one, and let no power pass between them."""
    at_m = np.sort([substation.position_m for substation in line.supply.substations if substation.in_service])
    return np.searchsorted((at_m[1:] + at_m[:-1]) / 2, position_m)
