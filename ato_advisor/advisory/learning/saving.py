"""Keeps the stated gain honest: it meters the legs as they were driven, and their eco twins, on two load flows.

A decision's own gain takes the other trains as given, though they too were advised to suit it; summed over the trains,
that counts much twice. So each is scaled by what the line as a whole is found to save.

The twin is a model, so where the model is less thrifty than the ATO, the difference would pass for a saving. The legs
are therefore also metered as the model would have driven them, and the lesser of the two savings is stated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.learning.leg_log import SAMPLE_S
from ato_advisor.advisory.learning.payoff import Sample
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.motion.runs import Course
from ato_advisor.planning.library import LegProfiles
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import Loads, solve_series, substation_w

_WINDOW_S = 120
_SETTLED_S = 480  # by then the legs that ran in a window have ended
_MEMORY_S = 7200.0
_FIRST_SHARE, _FIRST_CLAIM_J = 0.5, 60 * J_PER_KWH
_MOST_SHARE = 4.0
_OFF_THE_MARK_M = 15.0


class Shares(NamedTuple):
    """Of a decision's own gain: what the line saves in energy, and the same with the surcharge on peaks."""

    energy: float = 0.0
    priced: float = 0.0


class Passage(NamedTuple):
    """A dwell and the run after it, second by second."""

    from_s: int
    track: int
    place_m: Floats
    power_w: Floats

    @property
    def until_s(self) -> int:
        return self.from_s + len(self.power_w)


def passage(course: Course, train: Train, there_s: float, samples: Sequence[Sample], power_w: Floats) -> Passage:
    """From the arrival at `there_s`, by way of a run with those samples and that power."""
    time_s, at_m, _ = np.array(samples).T
    left_s = round(time_s[0])
    from_s = min(max(round(there_s), left_s - _SETTLED_S), left_s)
    power_w = np.concatenate([np.full(left_s - from_s, course.train.auxiliary_w), power_w])
    position_m = course.sign * np.interp(from_s + np.arange(len(power_w)), time_s, at_m)
    return Passage(from_s, train.track, train.route.places_m(position_m), power_w)


def modelled_samples(
    course: Course, runs: LegProfiles, shape: int, run: tuple[float, float], from_m: float
) -> list[Sample]:
    """What a run, a start and a run time, would have reported: so that its power is rebuilt with a train's errors."""
    row = runs.row(shape, run[1])
    short_m = max(from_m - course.start_m - runs.runs.distance_m.item(row, 0), 0.0)
    if short_m > _OFF_THE_MARK_M:  # it had less far to go, and so that much time in hand
        row = runs.row(shape, run[1] + short_m / float(runs.runs.speed_mps[row].max()))
    seconds = np.append(np.arange(0, runs.runs.time_s[row] - 1, SAMPLE_S), math.ceil(runs.runs.time_s[row])).astype(int)
    at_m, speed_mps = course.start_m + runs.runs.distance_m[row, seconds], runs.runs.speed_mps[row, seconds]
    return list(zip((run[0] + seconds).tolist(), at_m.tolist(), speed_mps.tolist(), strict=True))


def _cost_j(basis: Basis, passages: list[Passage], from_s: int) -> Floats:
    """Of one window: energy, and energy with the surcharge."""
    rows = [
        np.column_stack(
            [np.arange(p.from_s, p.until_s) - from_s, p.place_m, np.full(len(p.power_w), p.track), p.power_w]
        )
        for p in passages
        if p.from_s < from_s + _WINDOW_S
    ]
    table = np.concatenate([np.empty((0, 4)), *rows])
    table = table[(table[:, 0] >= 0) & (table[:, 0] < _WINDOW_S)]
    second, place_m, track, power_w = np.ascontiguousarray(table[table[:, 0].argsort(kind="stable")].T)
    loads = Loads(
        np.searchsorted(second, np.arange(_WINDOW_S + 1)),
        place_m,
        track,
        power_w + basis.model.conditions.extra_auxiliary_w,
    )
    network, peaks = basis.model.network, basis.plan.peaks
    soc, clock_s = initial_soc(basis.line.supply), basis.line.clock_s(from_s) + np.arange(_WINDOW_S)
    supplied_w = substation_w(network, solve_series(network, loads, soc, threads=1, clock_s=clock_s))
    total_w = np.nan_to_num(supplied_w).sum(axis=1)
    return np.array([total_w.sum(), total_w.sum() + peaks.price * (total_w - peaks.line_w).clip(0).sum()])


class Versions(NamedTuple):
    """Of one leg."""

    twin: Passage
    driven: Passage
    modelled: Passage  # the model's run of the level or the time that was driven


class Tally:
    def __init__(self) -> None:
        self.shares = Shares(_FIRST_SHARE, _FIRST_SHARE)
        self._legs: list[tuple[Versions, float]] = []
        self._from_s = -math.inf
        self._total_j = np.zeros(3)  # substation energy of each version, since it began
        self._saved_j, self._claimed_j = np.zeros((2, 2)), 0.0  # as driven and as modelled; then as `Shares`

    @property
    def estimate(self) -> tuple[float, float]:
        """What has been saved against eco, in joules and as a share."""
        eco_j, spent_j = self._total_j.item(0), float(self._total_j[1:].max())
        return eco_j - spent_j, 1 - spent_j / eco_j if eco_j else 0.0

    def book(self, leg: Versions, claimed_j: float) -> None:
        self._legs.append((leg, claimed_j))

    def tick(self, basis: Basis, now_s: float) -> None:
        if not self._legs or now_s < self._from_s + _WINDOW_S + _SETTLED_S:
            return
        legs = [leg for leg, _ in self._legs]
        from_s = int(max(self._from_s, min(leg.driven.from_s for leg in legs), now_s - 2 * _SETTLED_S))
        self._from_s = from_s
        if now_s < from_s + _WINDOW_S + _SETTLED_S:
            return
        twins, driven, modelled = map(list, zip(*legs, strict=True))
        kept, until_s = 1 - _WINDOW_S / _MEMORY_S, from_s + _WINDOW_S
        eco_j, driven_j = _cost_j(basis, twins, from_s), _cost_j(basis, driven, from_s)
        same = all(leg.modelled is leg.driven for leg in legs)
        costs_j = np.array([eco_j, driven_j, driven_j if same else _cost_j(basis, modelled, from_s)])
        self._saved_j = kept * self._saved_j + eco_j - costs_j[1:]
        self._total_j += costs_j[:, 0]
        self._claimed_j *= kept
        for (_, own, _), claimed_j in self._legs:
            self._claimed_j += (
                claimed_j * max(min(own.until_s, until_s) - max(own.from_s, from_s), 0) / len(own.power_w)
            )
        saved_j = self._saved_j.min(axis=0)
        shares = (saved_j + _FIRST_SHARE * _FIRST_CLAIM_J) / (max(self._claimed_j, 0.0) + _FIRST_CLAIM_J)
        self.shares = Shares(*shares.clip(0.0, _MOST_SHARE).tolist())
        self._legs = [booked for booked in self._legs if max(each.until_s for each in booked[0]) > until_s]
        self._from_s = until_s
