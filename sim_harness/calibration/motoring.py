"""Fits the auxiliaries from standing trains, and the traction efficiency and resistance from motoring and coasting.

gained in speed and height = efficiency * (drawn - auxiliaries * time) - running resistance * distance
"""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, KMH_PER_MPS, Flags, Floats
from ato_advisor.railway.train import Train
from sim_harness.calibration.figures import (
    LEAST_STRETCHES,
    WIDEST_EFFICIENCY,
    Bootstrap,
    FittedFigure,
    figure_of,
)
from sim_harness.calibration.steps import Steps

AT_REST_MPS = 0.05
BRAKING_MPS2 = 0.15  # a train that slows by more than its resistance and this is braking
LEAST_EFFICIENCY = 0.5
DISCRETISATION = 0.002  # an efficiency's error from taking speed as linear between rows; the bootstrap misses it
_KEYS = ("traction_efficiency", "resistance.a_kn", "resistance.b_kn_per_kmh", "resistance.c_kn_per_kmh2")
_SCALES = np.array([1.0, 1e-3, 1e-3 / KMH_PER_MPS, 1e-3 / KMH_PER_MPS**2])  # from SI to those keys' units
_MOVING_MPS, _STRETCH_S = 2.0, 12.0
_JUMP = 0.25  # of the greatest power
_LEAST_AUXILIARY_W_PER_KG = 0.03  # trains have five times as much and more
_LEAST_RESISTANCE_N, _MOST_RESISTANCE = 50.0, 0.025  # the second is of the weight; rubber tyres reach 0.015
_POOR_FIT = 0.2  # of the power, both as RMS
_FREE_TERMS = ([0, 1, 2, 3], [0, 1, 3], [0, 1], [1, 3], [0], [1])  # to try in turn, by their place in _KEYS


class UnsoundFitError(Exception):
    """Says why no figure of a fit can be trusted."""


class Standing(NamedTuple):
    figure: FittedFigure
    drives_only: bool  # the meter does not see the auxiliaries
    draws_w: Floats  # the bootstrap draws of the auxiliary power that the meter sees
    noise_w: float

    def net_j(self, steps: Steps) -> Floats:
        """Returns the energy that the drives took, without the auxiliaries."""
        return np.asarray(steps.drawn_j - self.draws_w[0] * steps.step_s)

    def regenerates(self, steps: Steps) -> Flags:
        return np.asarray(self.net_j(steps) < -(4 * self.noise_w + 0.02 * self.draws_w[0] + 1e3) * steps.step_s)


class Motoring(NamedTuple):
    figures: list[FittedFigure]
    efficiency: float
    davis_draws: Floats

    @property
    def davis(self) -> Floats:
        return np.asarray(self.davis_draws[0])


def figures_as_they_are(train: Train) -> list[FittedFigure]:
    values = np.array([train.traction_efficiency, *train.davis]) * _SCALES
    return [FittedFigure(key, float(f"{value:.6g}")) for key, value in zip(_KEYS, values, strict=True)]


def specific_force_mps2(steps: Steps, davis: Floats) -> Floats:
    """Returns the force of the drives and the brakes per kilogram, smoothed."""
    return steps.smoothed((steps.gained_j + steps.davis @ davis) / np.maximum(steps.gone_m * steps.mass_kg, 1.0))


def is_steady(steps: Steps) -> Flags:
    """Flags the steps at which the power does not jump.

    A sampled or shifted reading does not show just when it jumped.
    """
    power_w = steps.drawn_j / steps.step_s
    kinks = 3 * np.abs(steps.smoothed(power_w) - power_w) > _JUMP * np.percentile(power_w, 98)
    return np.asarray(~kinks)


def fit_standing(bootstrap: Bootstrap, train: Train) -> Standing:
    steps, key, was = bootstrap.steps, "auxiliary_kw", train.auxiliary_w / 1e3
    rests, power_w = steps.inside(np.maximum(steps.from_mps, steps.to_mps) <= AT_REST_MPS), steps.drawn_j / steps.step_s
    if rests.sum() < LEAST_STRETCHES:
        raise UnsoundFitError("no train stands for long enough to show its auxiliaries, on which the rest depends")
    rests &= power_w < 3 * abs(np.percentile(power_w[rests], 90)) + 1e4
    sums = bootstrap.stretches(rests, 60.0)
    draws_w = sums.counts @ sums.total(steps.drawn_j) / np.maximum(sums.counts @ sums.total(steps.step_s), 1e-9)
    noise_w, least_w = float(power_w[rests].std()), _LEAST_AUXILIARY_W_PER_KG * train.mass_kg
    if draws_w[0] < -least_w:
        cause = f"the fit is poor: a standing train gives {-draws_w[0] / 1e3:.0f} kW to the line"
        raise UnsoundFitError(f"{cause}. Check the log's times, and the meter's zero")
    if draws_w[0] < least_w:
        why = f"a standing train reads {draws_w[0] / 1e3:.1f} kW, so the meter seems to leave out the auxiliaries"
        return Standing(FittedFigure(key, was, why_not=why), True, draws_w, noise_w)
    figure = figure_of(key, was, draws_w[0] / 1e3, bootstrap.half_width(draws_w) / 1e3, 0.3 * draws_w[0] / 1e3)
    return Standing(figure, False, draws_w, noise_w)


class _Balance:
    """The train's energy balance over stretches of motoring and coasting."""

    def __init__(self, bootstrap: Bootstrap, standing: Standing, known: Floats, davis: Floats) -> None:
        steps, self._known, self._auxiliary_w = bootstrap.steps, known, standing.draws_w
        self._bootstrap = bootstrap
        self.unbraked = steps.inside((specific_force_mps2(steps, davis) > -BRAKING_MPS2) & ~standing.regenerates(steps))
        self._sums = sums = bootstrap.stretches(
            self.unbraked & is_steady(steps) & (steps.speed_mps > _MOVING_MPS), _STRETCH_S
        )
        if sums.number < LEAST_STRETCHES:
            raise UnsoundFitError("the fit is poor: too few stretches show a train that motors or coasts")
        self._terms = np.column_stack([sums.total(each) for each in (standing.net_j(steps), *-steps.davis.T)])
        self._gained_j, self._seconds = sums.total(steps.gained_j), sums.total(steps.step_s)

    def draws(self, free: list[int]) -> tuple[Floats, Floats]:
        """Fits the free terms. Returns all four terms by draw, and half the width of each one's interval."""
        terms, known, net_j = self._terms, self._known, np.abs(self._terms[:, 0]) + 1.0
        rest_j = self._gained_j - np.delete(terms, free, axis=1) @ np.delete(known, free)
        sizes = np.abs(terms[:, free]).mean(axis=0) + 1e-9
        own, weights = terms[:, free] / sizes, np.ones(len(rest_j))
        powered = net_j >= 0.2 * np.percentile(net_j, 95)
        for _ in range(4):  # the noise has a floor, and a part that grows with the power
            solver = np.linalg.pinv(own * weights[:, None]) * weights
            misfit_j = rest_j - own @ (solver @ rest_j)
            floor_j = 0.7 * np.percentile(np.abs(misfit_j[net_j <= np.percentile(net_j, 30)]), 80)
            spread_j = np.hypot(floor_j + 1e3, np.median(np.abs(misfit_j[powered]) / net_j[powered]) * net_j)
            weights = (np.abs(misfit_j) <= 6 * spread_j) / spread_j
        # The draws are linearised, so that one which lacks some kind of stretch does not become an outlier.
        more_j = known[0] * np.outer(self._auxiliary_w - self._auxiliary_w[0], self._seconds)
        draws = np.tile(known, (len(more_j), 1))
        draws[:, free] = (rest_j + more_j + (self._sums.counts - 1) * misfit_j) @ solver.T / sizes
        # A few clusters may agree by chance, so the interval is never narrower than independent noise would make it.
        reach = np.array([self._bootstrap.half_width(column) for column in draws.T])
        reach[free] = np.maximum(reach[free], 3 * np.linalg.norm(solver * spread_j, axis=1) / sizes)
        return draws, reach


def _check(bootstrap: Bootstrap, standing: Standing, unbraked: Flags, draws: Floats, powers: Floats) -> None:
    steps, efficiency, resistance_n = bootstrap.steps, draws[0, 0], draws[:, 1:] @ powers
    net_j, sums = standing.net_j(steps), bootstrap.stretches(unbraked & (steps.speed_mps > 0), 5.0)
    work_j = sums.total(steps.gained_j + steps.davis @ draws[0, 1:])
    misfit_j = np.abs(work_j - efficiency * sums.total(net_j))
    misfit_j = misfit_j.clip(max=np.percentile(misfit_j, 98))  # a few spikes are no poor fit, and were left out
    if efficiency <= 0 or not np.linalg.norm(misfit_j) <= _POOR_FIT * efficiency * np.linalg.norm(sums.total(net_j)):
        raise UnsoundFitError(
            "the fit is poor: the power does not follow the motion. Check the log's times, and the line's gradients"
        )
    advice = "which cannot be. Check the train's mass, the log's units, and that the meter sees the whole train"
    if not LEAST_EFFICIENCY <= efficiency <= 1 + bootstrap.half_width(draws[:, 0]) + DISCRETISATION:
        raise UnsoundFitError(f"the efficiency of traction comes out at {efficiency:.3g}, {advice}")
    reach_n, most_n = bootstrap.half_width(resistance_n), _MOST_RESISTANCE * GRAVITY_MPS2 * steps.mass_kg.mean()
    if not -reach_n <= resistance_n[0] <= most_n + reach_n:
        raise UnsoundFitError(
            f"the running resistance comes out at {resistance_n[0] / 1e3:.3g} kN, which cannot be. Check the gradients"
        )


def fit_motoring(bootstrap: Bootstrap, standing: Standing, train: Train) -> Motoring:
    steps, known = bootstrap.steps, np.array([train.traction_efficiency, *train.davis])
    # A first fit finds the true resistance, which is needed to tell coasting from braking.
    first = _Balance(bootstrap, standing, known, known[1:]).draws([0, 1, 3])[0][0]
    balance = _Balance(bootstrap, standing, known, first[1:])
    powers = np.vander([np.average(steps.speed_mps, weights=steps.gone_m)], 3, increasing=True)[0].astype(np.float64)
    all_free, free_reach = balance.draws(_FREE_TERMS[0])
    _check(bootstrap, standing, balance.unbraked, all_free, powers)
    # A term is determined if its interval is narrow beside the whole resistance at a usual speed.
    widest = np.array([WIDEST_EFFICIENCY, *(0.35 * max(float(all_free[0, 1:] @ powers), _LEAST_RESISTANCE_N) / powers)])
    apart = "the log cannot tell it apart from the other terms"
    figures = [figure._replace(why_not=apart) for figure in figures_as_they_are(train)]
    was = [figure.was for figure in figures]
    # The term in speed is much like the other two together, so it is fitted only if the line file's is refuted.
    for free in _FREE_TERMS[int(abs(all_free[0, 2] - known[2]) <= 1.5 * free_reach[2]) :]:
        draws, reach = balance.draws(free)
        # Holding a term at the line file's value must not make the efficiency look surer than it is.
        reach[0] = math.hypot(free_reach[0], draws[0, 0] - all_free[0, 0], DISCRETISATION)
        values = np.append(min(draws[0, 0], 1.0), draws[0, 1:])
        own = {
            i: figure_of(_KEYS[i], was[i], *(_SCALES[i] * each[i] for each in (values, reach, widest))) for i in free
        }
        holds_the_efficiency = 0 in free or abs(known[0] - all_free[0, 0]) <= reach[0]
        if holds_the_efficiency and all(figure.value is not None for figure in own.values()):
            figures = [own.get(i, figure) for i, figure in enumerate(figures)]
            break
        if 0 in free and own[0].value is None:
            figures[0] = own[0]
    # The fit of braking uses the best estimate of the resistance, whether or not its terms can be told apart.
    return Motoring(figures, float(all_free[0, 0]), all_free[:, 1:])
