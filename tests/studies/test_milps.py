"""Each MILP against exhaustive search, and the overlap formulas against counting seconds."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from sim_harness.studies.integrated.report import synchronisation
from sim_harness.studies.overlap import search as overlap
from sim_harness.studies.overlaps import overlap_s
from sim_harness.studies.storage import search as space_time

SECTION_OF = {0: 0, 1: 1, 2: 1, 3: 2}  # Birch is nearer to S2 at Cedar than to S1 at Alder


def test_the_six_cases_agree_with_counting():
    for first_s, second_s in product(range(1, 7), repeat=2):
        counted = [len(set(range(first_s)) & set(range(s, s + second_s))) for s in range(-9, 10)]
        assert overlap_s(np.arange(-9, 10), first_s, second_s).tolist() == counted


def seconds_of(line, trip, drives, offsets_s=(0, 0, 0)):
    """The trip's (section, second)s of motoring, and of braking, read off its speeds and powers."""
    motoring, braking = set(), set()
    for i, drive in enumerate(drives):
        for t, change_mps in enumerate(np.diff(drive.speed_mps)):
            extra_w, second = drive.power_w[t] - line.train.auxiliary_w, trip.departure_s[i] + offsets_s[i] + t
            if change_mps > 0.03 and extra_w > 1e3:
                motoring.add((SECTION_OF[trip.stations[i]], second))
            if change_mps < -0.03 and extra_w < -1e3:
                braking.add((SECTION_OF[trip.stations[i + 1]], second))
    return motoring, braking


def counted_s(trips):
    pairs = list(combinations(trips, 2))
    return sum(len(a[0] & b[0]) for a, b in pairs), sum(len(a[0] & b[1]) + len(a[1] & b[0]) for a, b in pairs)


def test_a_timetable_s_overlap_times_agree_with_counting(few):
    line, working = few((1, 0), (-1, 10), (1, 100), (-1, 135), (1, 230))
    trips = [seconds_of(line, trip, drives) for trip, drives in zip(working.trips, working.drives, strict=True)]
    assert overlap.overlap_times_s(line, working) == counted_s(trips) and min(counted_s(trips)) > 20
    anywhere = [[{second for _, second in kind} for kind in trip] for trip in trips]
    _, braking_s, _, _, motoring_s, _, most = synchronisation(line, working)
    assert (motoring_s, braking_s) == counted_s(anywhere)
    assert most == max(Counter(second for motoring, _ in anywhere for second in motoring).values())


@pytest.mark.parametrize("weights", [(1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("starts", [((1, 0), (-1, -10), (1, 91)), ((1, 0), (-1, -22), (-1, 69))])
def test_the_overlap_milp_agrees_with_exhaustive_search(few, starts, weights):
    line, original = few(*starts)
    moves = [m for m in product(range(-2, 3), repeat=3) if abs(m[1] - m[0]) <= 1 and abs(m[2] - m[1]) <= 1]
    options = [[seconds_of(line, *each, m) for m in moves] for each in zip(line.trips, original.drives, strict=True)]
    costs = np.zeros((len(moves),) * 3)
    for a, b in combinations(range(3), 2):
        pair = np.array(
            [[np.dot(counted_s([x, y]), [weights[0], -weights[1]]) for y in options[b]] for x in options[a]]
        )
        if starts[a][0] == starts[b][0]:
            headways_s = starts[b][1] - starts[a][1] + (np.array(moves) - np.array(moves)[:, None]).min(axis=2)
            pair = np.where(headways_s < line.min_headway_s, np.inf, pair)
        costs = costs + np.expand_dims(pair, 3 - a - b)
    line = replace(line, timetable=replace(line.timetable, dwell_s=1))
    parameters = overlap.OverlapParameters(shift_s=2, window_s=9999, step_s=9999, most_nodes=10**6)
    found = overlap.search(line, original, overlap.OverlapWeights(*weights), parameters, 1)
    chosen = [
        moves.index(tuple(np.subtract(new.departure_s, old.departure_s)[:-1]))
        for old, new in zip(line.trips, found.working.trips, strict=True)
    ]
    assert costs[tuple(chosen)] == costs.min() < costs[(moves.index((0, 0, 0)),) * 3] and found.proven == 1


def test_rolling_windows_keep_the_bounds(few):
    line, original = few(*((sign, 92 * n + 20 * sign) for n in range(4) for sign in (1, -1)))
    found = overlap.search(
        line, original, overlap.OverlapWeights(1, 1), overlap.OverlapParameters(window_s=90, step_s=60), 1
    )
    before, after = (np.array([trip.departure_s[:-1] for trip in w.trips]) for w in (original, found.working))
    assert np.abs(after - before).max() <= 15 and np.abs(np.diff(after - before)).max() == 5
    assert (after[2:] - after[:-2]).min() >= line.min_headway_s
    assert np.diff(overlap.overlap_times_s(line, found.working)) > np.diff(overlap.overlap_times_s(line, original))


def paths_of(line, trip, levels):
    """Every lawful path, with the kWh that it draws and feeds by section and 5 s step."""
    for offsets_s in product((-5, 0, 5), repeat=6):
        runs_s, dwells_s = np.diff(offsets_s)[::2], np.diff(offsets_s)[1::2]
        lawful = offsets_s[0] == offsets_s[-1] and runs_s.sum() <= 0 and np.abs(dwells_s).max() <= 5
        if lawful and all(change_s in levels[leg] for leg, change_s in zip(trip.legs, runs_s, strict=True)):
            kwh = np.zeros((2, 3, 400))
            for i, leg in enumerate(trip.legs):
                drive = levels[leg][runs_s[i]]
                at_m = line.stations[leg[0]].position_m + trip.sign * drive.distance_m
                steps = (int(trip.departure_s[i]) + offsets_s[2 * i] + np.arange(len(at_m))) // 5
                extra = (drive.power_w.astype(float) - line.train.auxiliary_w) / 3.6e6
                np.add.at(kwh, (1 * (extra < 0), np.digitize(at_m, [1100, 2950]), steps), np.abs(extra))
            yield offsets_s, kwh


@pytest.mark.parametrize("later_s", [-45, 15])
def test_the_space_time_milp_agrees_with_exhaustive_search(few, later_s):
    line, _ = few((1, 0), (-1, later_s))
    parameters = space_time.StorageParameters(levels=3, shift_s=5, reused_share=0.9, most_nodes=10**6)
    found = space_time.search(line, parameters, 1, 1)
    up, down = (list(paths_of(line, trip, found.levels)) for trip in line.trips)
    costs = {
        (a, b): (x + y)[0].sum() - np.minimum((x + y)[0], 0.9 * (x + y)[1]).sum()
        for (a, x), (b, y) in product(up, down)
    }
    chosen = tuple(
        tuple(
            np.column_stack(
                [np.subtract(new.departure_s, old.departure_s)[:-1], np.subtract(new.arrival_s, old.arrival_s)[1:]]
            ).ravel()
        )
        for old, new in zip(line.trips, found.working.trips, strict=True)
    )
    assert len(costs) > 1000 and min(costs.values()) < costs[(0,) * 6, (0,) * 6] - 0.5
    assert [found.net_kwh, costs[chosen]] == pytest.approx([min(costs.values())] * 2, abs=1e-3)
