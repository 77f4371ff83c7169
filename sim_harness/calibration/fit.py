"""Fits the train in three stages, each on the steps that show its figures: standing, pulling or coasting, and braking.

Intervals come from fitting again on journeys drawn with replacement, so they allow for trains that differ.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Flags, Floats, Ints
from ato_advisor.railway.train import Train
from sim_harness.calibration.steps import Steps

_DRAWS, _LEAST_JOURNEYS, _LEAST_STRETCHES = 200, 5, 20
_AT_REST_MPS, _MOVING_MPS = 0.05, 2.0
_PULLING_S, _BRAKING_S = 20.0, 4.0  # of a stretch
_COASTING_MPS2 = 0.15  # a train that slows by more than its resistance and this is braking
_FADING_MPS = 12.0
_SPEED_STEP_KMH = 0.5  # to which logs round, and which drawing journeys again does not show
_OUTLIER = 5.0  # times the usual misfit
_GRID = 24
_CLEARLY = 0.9  # a limit has to cut the squared misfit to this
_LEAST_RESISTANCE_N = 50.0


class FittedParameter(NamedTuple):
    key: str  # of `train`
    was: float | None
    value: float | None = None  # None where the log does not determine it
    low: float | None = None
    high: float | None = None
    why_not: str = ""


class _Sums(NamedTuple):
    """Of stretches, with how often each draw takes each. Draw 0 is the log itself."""

    of: Ints  # each step's stretch, or -1
    counts: Floats  # by draw and stretch

    def total(self, values: Floats) -> Floats:
        own = self.of >= 0
        return np.asarray(np.bincount(self.of[own], values[own], self.counts.shape[1]), dtype=np.float64)


def _inliers(misfit: Floats) -> Flags:
    return np.asarray(np.abs(misfit) <= _OUTLIER * 1.5 * np.median(np.abs(misfit)) + 1e-9)


def _figure(
    key: str, was: float | None, draws: Floats, most_width: float, bounds: tuple[float, float]
) -> FittedParameter:
    low, high = np.percentile(draws[1:], [2.5, 97.5]).tolist()
    value = float(draws[0])
    if not high - low <= most_width:
        return FittedParameter(key, was, why_not=f"the log allows anything from {low:.3g} to {high:.3g}")
    if not bounds[0] <= value <= bounds[1]:
        return FittedParameter(
            key, was, why_not=f"it comes out at {value:.3g}, which cannot be; check the mass and the units"
        )
    value, low, high = (float(f"{each:.4g}") for each in (value, min(low, value), max(high, value)))
    return FittedParameter(key, was, value, low, high)


class Fitter:
    def __init__(self, steps: Steps, train: Train) -> None:
        self.steps, self.train = steps, train
        journeys, self._journey = np.unique(steps.journey, return_inverse=True)
        count = len(journeys)
        if count < _LEAST_JOURNEYS:  # too few to draw from, so minutes stand in for them
            minutes, self._journey = np.unique(self._journey * 10**8 + steps.time_s // 60, return_inverse=True)
            count = len(minutes)
        drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)
        self._counts = np.vstack([np.ones(count), drawn])
        # The file's figures stand until a stage replaces them.
        self.auxiliary_w, self._noise_w = train.auxiliary_w, 0.05 * train.auxiliary_w
        self.traction, self.regen, self.davis = train.traction_efficiency, train.regen_efficiency, np.array(train.davis)
        self.regen_min_mps, self._cap_n = train.regen_min_mps, train.regen.at(steps.speed_mps.clip(0.01))
        self._auxiliary_draws_w = np.full(_DRAWS + 1, self.auxiliary_w)

    def _sums(self, wanted: Flags, most_s: float) -> _Sums:
        of = self.steps.stretches(wanted, most_s)
        first = np.flatnonzero(wanted)[np.unique(of[wanted], return_index=True)[1]]
        return _Sums(of, self._counts[:, self._journey[first]])

    @property
    def _net_j(self) -> Floats:
        return self.steps.drawn_j - self.auxiliary_w * self.steps.step_s

    @property
    def _work_j(self) -> Floats:
        return np.asarray(self.steps.gained_j + self.steps.davis @ self.davis)

    def _auxiliaries(self) -> FittedParameter:
        steps, key, was = self.steps, "auxiliary_kw", self.train.auxiliary_w / 1e3
        rests = (steps.from_mps <= _AT_REST_MPS) & (steps.to_mps <= _AT_REST_MPS)
        rests &= np.roll(rests, -1)
        if rests.sum() < _LEAST_STRETCHES:
            return FittedParameter(key, was, why_not="no train stands for long enough")
        power_w, journey = (steps.drawn_j / steps.step_s)[rests], self._journey[rests]
        kept = power_w < 3 * np.percentile(power_w, 90) + 1e3
        sums, counts = (
            np.bincount(journey[kept], each[kept], self._counts.shape[1]) for each in (power_w, power_w * 0 + 1)
        )
        draws_w = self._counts @ sums / np.maximum(self._counts @ counts, 1e-9)
        figure = _figure(key, was, draws_w / 1e3, 0.3 * draws_w[0] / 1e3 + 1, (0.001, 1e4))
        if figure.value is not None:
            self.auxiliary_w, self._noise_w, self._auxiliary_draws_w = draws_w[0], float(power_w[kept].std()), draws_w
        return figure

    def _pulling(self) -> Iterator[FittedParameter]:
        """The work that moved the train is the efficiency times what it drew, less the running resistance."""
        steps, (a, b, c), net_j = self.steps, self.train.davis, self._net_j
        slowing_mps2 = -self._work_j / np.maximum(steps.gone_m * steps.mass_kg, 1.0)
        feeds = net_j < -(4 * self._noise_w + 0.02 * self.auxiliary_w) * steps.step_s
        brakes = feeds | (np.convolve(slowing_mps2, np.ones(3) / 3, "same") > _COASTING_MPS2)
        sums = self._sums(
            (steps.speed_mps > _MOVING_MPS) & ~(brakes | np.roll(brakes, 1) | np.roll(brakes, -1)), _PULLING_S
        )
        scales = np.array([1.0, 1e-3, 1e-3 / KMH_PER_MPS, 1e-3 / KMH_PER_MPS**2])
        keys = ["traction_efficiency", "resistance.a_kn", "resistance.b_kn_per_kmh", "resistance.c_kn_per_kmh2"]
        known = np.array([self.traction, a, b, c])
        was = [float(f"{each:.6g}") for each in known * scales]
        if sums.counts.shape[1] < _LEAST_STRETCHES:
            yield from (
                FittedParameter(k, w, why_not="too few trains pull or coast") for k, w in zip(keys, was, strict=True)
            )
            return
        terms = np.column_stack([sums.total(net_j), *(-sums.total(column) for column in steps.davis.T)])
        gained_j, seconds = sums.total(steps.gained_j), sums.total(steps.step_s)
        # A term is determined if its interval is narrow beside the whole resistance at a usual speed.
        usual_mps = float(np.average(steps.speed_mps, weights=steps.gone_m))
        powers = usual_mps ** np.arange(3)

        def fitted(free: list[int]) -> list[FittedParameter]:
            rest_j = gained_j - np.delete(terms, free, axis=1) @ np.delete(known, free)
            own, weights = terms[:, free], np.ones(len(rest_j))
            for _ in range(4):
                misfit_j = rest_j - own @ np.linalg.lstsq(own * weights[:, None], rest_j * weights, rcond=None)[0]
                quiet = np.abs(terms[:, 0]) <= np.median(np.abs(terms[:, 0]))
                floor_j = np.median(np.abs(misfit_j[quiet])) + 1.0
                spread_j = np.hypot(
                    floor_j, np.median(np.abs(misfit_j) / np.maximum(np.abs(terms[:, 0]), floor_j)) * 0.3 * terms[:, 0]
                )
                weights = _inliers(misfit_j / spread_j) / spread_j
            draws = np.tile(known, (_DRAWS + 1, 1))
            for row, counts, auxiliary_w in zip(draws, sums.counts, self._auxiliary_draws_w, strict=True):
                shifted, scale = own.copy(), weights * np.sqrt(counts)
                shifted[:, 0] -= (auxiliary_w - self.auxiliary_w) * seconds * (free[0] == 0)
                row[free] = np.linalg.lstsq(shifted * scale[:, None], rest_j * scale, rcond=None)[0]
            whole_n = max(float(draws[0, 1:] @ powers), _LEAST_RESISTANCE_N)
            widths = np.array([0.05, *(0.35 * whole_n / powers)]) * scales
            bounds = [(0.5, 1.0), (0.0, 1e3), (0.0, 10.0), (0.0, 1.0)]
            return [_figure(keys[i], was[i], draws[:, i] * scales[i], widths[i], bounds[i]) for i in free]

        found: dict[str, FittedParameter] = {}
        for free in ([0, 1, 2, 3], [0, 1, 3], [0, 1], [1, 3], [0], [1]):
            figures = fitted(free)
            if all(figure.value is not None for figure in figures):
                found |= {figure.key: figure for figure in figures}
                known[free] = [
                    figure.value / scales[i]
                    for i, figure in zip(free, figures, strict=True)
                    if figure.value is not None
                ]
                break
            found |= {f.key: f for f in figures if f.value is None and f.key not in found}
        self.traction, self.davis = known[0], known[1:]
        apart = "the log cannot tell it apart from the other terms"
        yield from (
            found.get(key) or FittedParameter(key, own, why_not=apart) for key, own in zip(keys, was, strict=True)
        )

    def _above(self, least_mps: float) -> Floats:
        """The share of each step's braking that is above that speed."""
        steps = self.steps
        fall = np.maximum(steps.from_mps**2 - steps.to_mps**2, 1e-6)
        return np.asarray(((steps.from_mps**2 - least_mps**2) / fall).clip(0, 1))

    def _fading(self, braking: Flags) -> FittedParameter:
        """The speed below which nothing is fed back."""
        steps, key, was = self.steps, "regen_min_kmh", self.train.regen_min_mps * KMH_PER_MPS
        slow = braking & (steps.from_mps < _FADING_MPS) & (steps.from_mps > steps.to_mps + 0.2 * steps.step_s)
        if slow.sum() < _LEAST_STRETCHES or not (self._net_j[slow] < -4 * self._noise_w).any():
            return FittedParameter(key, was, why_not="too few trains are seen to brake to a stop")
        speeds_mps, fed = np.arange(0, _FADING_MPS - 2, 0.05), (-self._net_j / steps.gone_m.clip(1e-3))[slow]
        force_n = np.minimum(-self._work_j / steps.gone_m.clip(1e-3), self._cap_n)
        models = np.array([(force_n * self._above(v))[slow] for v in speeds_mps])
        weights = self._counts[:, self._journey[slow]] * steps.gone_m[slow] ** 2
        explained = (weights @ (models * fed).T) ** 2 / np.maximum(weights @ (models**2).T, 1e-9)
        figure = _figure(
            key, was, speeds_mps[explained.argmax(axis=1)] * KMH_PER_MPS, 4.0, (0, 3.6 * (_FADING_MPS - 2.1))
        )
        if figure.value is None or figure.low is None or figure.high is None:
            return figure
        self.regen_min_mps = figure.value / KMH_PER_MPS
        low, high = max(figure.low - _SPEED_STEP_KMH, 0.0), figure.high + _SPEED_STEP_KMH
        return figure._replace(low=round(low, 2), high=round(high, 2))

    def _braking(self) -> Iterator[FittedParameter]:
        """What is fed back is the efficiency times the braking work, up to the electric brake's force and power."""
        steps, brake, net_j, work_j = self.steps, self.train.regen, self._net_j, self._work_j
        keys = "regen_efficiency", "max_regen_kn", "max_regen_kw"
        was = [self.regen, *(each / 1e3 if math.isfinite(each) else None for each in (brake.max_n, brake.max_w))]
        braking = (steps.from_mps > _AT_REST_MPS) & (net_j < (4 * self._noise_w + 1e3) * steps.step_s) & (work_j < 0)
        if (steps.drawn_j < 0).sum() < _LEAST_STRETCHES:
            why = "no power is fed back; does the meter count only one way?"
            yield FittedParameter("regen_min_kmh", self.train.regen_min_mps * KMH_PER_MPS, why_not=why)
            yield from (FittedParameter(k, w, why_not=why) for k, w in zip(keys, was, strict=True))
            return
        yield self._fading(braking)
        feeds = net_j < -(4 * self._noise_w + 0.02 * self.auxiliary_w) * steps.step_s
        sums = self._sums(feeds & np.roll(feeds, 1) & (steps.to_mps > self.regen_min_mps + 1), _BRAKING_S)
        if sums.counts.shape[1] < _LEAST_STRETCHES:
            yield from (
                FittedParameter(k, w, why_not="too little braking is fed back") for k, w in zip(keys, was, strict=True)
            )
            return
        fed_j, needed_j, gone_m, seconds = map(sums.total, (-net_j, -work_j, steps.gone_m, steps.step_s))
        weights = sums.counts
        reach = [np.percentile(needed_j / each, [10, 99]) for each in (gone_m, seconds)]

        def best(forces_n: Floats, powers_w: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            """By draw: the efficiency, the two limits, and the squared misfit."""
            pairs = [(force_n, power_w) for force_n in forces_n for power_w in powers_w]
            models = np.array(
                [
                    np.minimum(needed_j, sums.total(np.minimum(f * steps.gone_m.clip(1e-3), p * steps.step_s)))
                    for f, p in pairs
                ]
            )
            across, square = weights @ (models * fed_j).T, np.maximum(weights @ (models**2).T, 1e-9)
            misfit = (weights @ fed_j**2)[:, None] - across**2 / square
            rows, chosen = np.arange(len(misfit)), misfit.argmin(axis=1)
            limits = np.array(pairs)[chosen]
            return (across / square)[rows, chosen], limits[:, 0], limits[:, 1], misfit[rows, chosen]

        none = np.array([1e12])
        grids = [np.append(np.geomspace(max(low, 1.0), max(high, 2.0), _GRID), none) for low, high in reach]
        _, *rough, misfit = best(*grids)
        shown = [misfit[0] < _CLEARLY * best(*each)[3][0] for each in ((none, grids[1]), (grids[0], none))]
        fine = [own[0] * np.linspace(0.9, 1.1, 41) if seen else none for own, seen in zip(rough, shown, strict=True)]
        efficiency, *limits, _ = best(*fine)
        figures = [_figure(keys[0], was[0], efficiency, 0.05, (0.0, 1.0))]
        for key, own, draws, seen, (_, most) in zip(keys[1:], was[1:], limits, shown, reach, strict=True):
            unseen = FittedParameter(key, own, why_not=f"braking never reaches it; it is at least {most / 1e3:,.0f}")
            figures.append(_figure(key, own, draws / 1e3, 0.15 * draws[0] / 1e3, (1, 1e6)) if seen else unseen)
        self.regen = self.regen if figures[0].value is None else figures[0].value
        force_n, power_w = (1e3 * (figure.value or figure.was or math.inf) for figure in figures[1:])
        self._cap_n = replace(brake, max_n=force_n, max_w=power_w).at(steps.speed_mps.clip(0.01))
        yield from figures

    def fit(self) -> list[FittedParameter]:
        auxiliaries = self._auxiliaries()
        list(self._pulling())  # once to tell coasting from braking by the true resistance
        self.traction = self.train.traction_efficiency
        return [auxiliaries, *self._pulling(), *self._braking()]

    def modelled_j(self) -> Floats:
        """For each step, by the figures as they now stand."""
        steps, work_j = self.steps, self._work_j
        fed_j = np.minimum(-work_j, self._cap_n * steps.gone_m) * self._above(self.regen_min_mps) * self.regen
        return np.asarray(self.auxiliary_w * steps.step_s + np.where(work_j > 0, work_j / self.traction, -fed_j))
