"""The efficiency of regeneration and the limits of the electric brake, from a meter at the pantograph.

    regenerated = efficiency * min(braking work, the electric brake's limit), above the cut-off speed

The meter sees only what the line took, so each reading is a lower bound. It is the true value while the voltage is
below that at which the train starts to use its braking resistor. Without a voltage, the upper envelope is fitted.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ato_advisor.formats.notes import Notes
from ato_advisor.kernels.numeric import KMH_PER_MPS, Flags, Floats
from ato_advisor.railway.supply import VoltageLimits
from ato_advisor.railway.train import ForceCurve, Train
from sim_harness.calibration.envelope import upper_envelope
from sim_harness.calibration.figures import (
    LEAST_STRETCHES,
    WIDEST_EFFICIENCY,
    Bootstrap,
    FittedFigure,
    figure_of,
)
from sim_harness.calibration.motoring import (
    DISCRETISATION,
    LEAST_EFFICIENCY,
    Motoring,
    Standing,
    UnsoundFitError,
    is_steady,
    specific_force_mps2,
)
from sim_harness.calibration.steps import Steps

_KEYS = ("regen_min_kmh", "regen_efficiency", "max_regen_kn", "max_regen_kw")
_FIRM_MPS2, _SLOW_MPS = 0.3, 3.0  # gentler or slower braking shows little beside the noise
_LONGEST_STRETCH_S, _QUIET = 5.0, 0.012  # a stretch is lengthened until its noise is that share
_LEAST_NOISE = 0.003
_FLICKERS = 1.4  # times the power's flicker in motoring; more than that is caused by the line
_AS_NOISE, _AS_NOISE_BELOW_THE_LIMIT = 1.3, 2.5  # scatter, over that of the noise, that needs no other cause
_ON_THE_ENVELOPE = 0.2  # the least share of the readings
_WIDEST_ON_AN_ENVELOPE = 0.03  # narrower than otherwise, since it depends on how the losses are distributed
_LEAST_BESIDE_TRACTION = 0.87  # of the efficiency of traction: the same motors and converters do both
_GRID, _CLEARLY = 24, 0.9  # a limit counts only if it cuts the squared misfit to that share
_FADING_MPS = 12.0
_SPEED_STEP_KMH = 0.5  # logs round speed to this step, an error that the bootstrap cannot show


class Braking(NamedTuple):
    figures: list[FittedFigure]
    train: Train  # with the fitted figures


def figures_as_they_are(train: Train) -> list[FittedFigure]:
    limits = (each / 1e3 if math.isfinite(each) else None for each in (train.regen.max_n, train.regen.max_w))
    was = round(train.regen_min_mps * KMH_PER_MPS, 6), train.regen_efficiency, *limits
    return [FittedFigure(key, own) for key, own in zip(_KEYS, was, strict=True)]


def electric_j(steps: Steps, braking_j: Floats, brake: ForceCurve, least_mps: float = 0.0) -> Floats:
    """Returns the part of each step's braking work that the electric brake does."""
    fall = np.maximum(steps.from_mps**2 - steps.to_mps**2, 1e-6)
    above = ((steps.from_mps**2 - least_mps**2) / fall).clip(0, 1)
    return np.asarray(np.minimum(braking_j, brake.at(steps.speed_mps.clip(0.01)) * steps.gone_m.clip(1e-3)) * above)


def _below_the_limit(steps: Steps, regenerates: Flags, limits: VoltageLimits) -> Flags | None:
    """Flags the steps whose voltage is below that at which rheostatic braking starts.

    It returns None without a voltage, or with one that does not rise in braking and so was not measured at the train.
    """
    known = steps.voltage_v > 0
    if (known & regenerates).sum() < regenerates.sum() / 2 or np.ptp(steps.voltage_v[known]) < 0.005 * limits.max1_v:
        return None
    below = known & (steps.voltage_v < limits.max1_v)
    # A voltage may be of one instant of its row, so the rows beside a high one are in doubt too.
    sure = steps.inside(below)
    return sure if (sure & regenerates).sum() > (below & regenerates).sum() / 3 else below


def _flicker(steps: Steps, net_j: Floats, rows: Flags) -> float:
    """Returns how far the power usually is from the mean of its neighbours, as a share."""
    power_w = net_j / steps.step_s
    return float(np.median(1.5 * np.abs(steps.smoothed(power_w)[rows] / power_w[rows] - 1)))


class _Brakings:
    """Stretches of firm electric braking, each with the noise that a stretch of motoring of the same length shows."""

    def __init__(self, bootstrap: Bootstrap, standing: Standing, motoring: Motoring, wanted: Flags) -> None:
        self.bootstrap, self.steps, steps = bootstrap, bootstrap.steps, bootstrap.steps
        self.work_j, net_j = -(steps.gained_j + steps.davis @ motoring.davis), standing.net_j(steps)
        force_mps2, row_s = specific_force_mps2(steps, motoring.davis), float(np.median(steps.step_s))
        pulls = steps.inside(force_mps2 > _FIRM_MPS2) & is_steady(steps) & (steps.speed_mps > _SLOW_MPS) & (net_j > 0)
        noises: list[float] = []
        while not noises or (noises[-1] > _QUIET and (len(noises) + 1) * row_s <= _LONGEST_STRETCH_S):
            sums = bootstrap.stretches(pulls, (len(noises) + 1) * row_s)
            whole = sums.total(np.ones(len(pulls))) == len(noises) + 1
            if whole.sum() < LEAST_STRETCHES / 2:
                break
            misfit = (sums.total(-self.work_j) / sums.total(net_j))[whole] / motoring.efficiency
            misfit -= np.median(misfit)
            noises.append(math.sqrt(np.mean(misfit[np.abs(misfit) <= 3 * np.percentile(np.abs(misfit), 90)] ** 2)))
        firm = steps.inside(standing.regenerates(steps)) & (force_mps2 < -_FIRM_MPS2) & (steps.to_mps > _SLOW_MPS)
        self.sums = sums = bootstrap.stretches(firm & wanted, len(noises) * row_s)
        if not noises or sums.number < LEAST_STRETCHES / 2:
            raise UnsoundFitError("too little braking energy is regenerated")
        rows = sums.total(np.ones(len(pulls)))
        gentler = (np.median(force_mps2[pulls]) * rows / sums.total(-force_mps2)).clip(1.0)
        self.noise = np.hypot(np.array(noises)[rows.astype(np.int64) - 1] * gentler, _LEAST_NOISE)
        self.fed_j, self.gone_m, self.seconds = (sums.total(each) for each in (-net_j, steps.gone_m, steps.step_s))
        self.needed_j = sums.total(self.work_j).clip(1.0)
        self.flickers = _flicker(steps, net_j, firm) > _FLICKERS * _flicker(steps, net_j, pulls) + _LEAST_NOISE
        resisted_j = motoring.davis_draws @ steps.davis[sums.of >= 0].sum(axis=0)
        self.resistance_reach = bootstrap.half_width(resisted_j) / self.needed_j.sum()  # as a share
        # How fast the power falls, as a share: the error in the efficiency for each second of error in the offset.
        self.falls_per_s = float(np.abs(sums.total(steps.from_mps - steps.to_mps)).sum() / self.gone_m.sum())

    def electric_j(self, brake: ForceCurve) -> Floats:
        most_j = brake.at(self.steps.speed_mps.clip(0.01)) * self.steps.gone_m.clip(1e-3)
        return np.asarray(np.minimum(self.needed_j, self.sums.total(most_j)))

    def ratio(self, brake: ForceCurve) -> tuple[Floats, float]:
        """Returns the ratio estimate of the efficiency by draw, and the scatter about it relative to the noise."""
        model_j = self.electric_j(brake)
        misfit = (self.fed_j / model_j / np.median(self.fed_j / model_j) - 1) / self.noise
        kept = np.abs(misfit) <= np.maximum(np.percentile(np.abs(misfit), 50) * 5, 3.5)
        weights = kept / (self.gone_m * self.noise**2)
        ratio = weights @ self.fed_j / (weights @ model_j)
        draws = ratio + self.sums.counts @ (weights * (self.fed_j - ratio * model_j)) / (weights @ model_j)
        return draws, math.sqrt(np.mean(np.minimum(misfit**2, np.percentile(misfit**2, 97))))

    def limits(self, table: ForceCurve) -> list[Floats | None]:
        """Fits the greatest force and power by least squares on a grid, by draw.

        A limit that is never reached is None.
        """
        free_j, counts = self.electric_j(table), self.sums.counts

        def best(grids: Sequence[Floats], draws: int | None = 1) -> tuple[Floats, float]:
            pairs = np.array(list(product(*grids)))
            models = np.minimum(free_j, np.minimum(pairs[:, :1] * self.gone_m, pairs[:, 1:] * self.seconds))
            across, square = counts[:draws] @ (models * self.fed_j).T, counts[:draws] @ (models**2).T
            misfit = (counts[:draws] @ self.fed_j**2)[:, None] - across**2 / np.maximum(square, 1e-9)
            return pairs[misfit.argmin(axis=1)], float(misfit[0].min())

        none, sizes = np.array([np.inf]), (self.gone_m, self.seconds)
        spans = (np.percentile(free_j / each, [5, 99]) for each in sizes)
        grids = [np.append(np.geomspace(low, high, _GRID), none) for low, high in spans]
        (rough,), misfit = best(grids)
        # A limit shows only between braking that is plainly below it and braking that plainly needs more. Otherwise
        # it trades off against the efficiency, or merely trims the noise.
        caps_j, margin = rough[:, None] * sizes, 1 + 3 * self.noise
        below = (free_j * margin < caps_j.min(axis=0)).sum()
        beyond = ((free_j > caps_j * margin) & (caps_j == caps_j.min(axis=0))).sum(axis=1)
        shown = [
            misfit < _CLEARLY * best(others)[1] and min(below, own) >= LEAST_STRETCHES / 2
            for others, own in zip(((none, grids[1]), (grids[0], none)), beyond.tolist(), strict=True)
        ]
        fine = [own * np.linspace(0.9, 1.1, 41) if seen else none for own, seen in zip(rough, shown, strict=True)]
        return [draws if seen else None for draws, seen in zip(best(fine, None)[0].T, shown, strict=True)]


class _Efficiency(NamedTuple):
    value: float
    half_width: float
    limits: list[Floats | None]
    on_envelope: bool


def _as_metered(brakings: _Brakings, brake: ForceCurve, most_scatter: float, notes: Notes) -> _Efficiency | None:
    """Fits the efficiency directly, if the readings scatter no more than the noise and the brake's limits explain."""
    table = replace(brake, max_n=math.inf, max_w=math.inf)
    unlimited = min((ForceCurve(), table), key=lambda each: brakings.ratio(each)[1])
    limits: list[Floats | None] = [None, None]
    if brakings.ratio(unlimited)[1] > _AS_NOISE:
        limits = brakings.limits(unlimited)
    force_n, power_w = (math.inf if draws is None else float(draws[0]) for draws in limits)
    draws, scatter = brakings.ratio(replace(unlimited, max_n=force_n, max_w=power_w))
    if limits[0] is None and limits[1] is None:
        stated, stated_scatter = brakings.ratio(brake)
        if stated_scatter <= max(scatter, _AS_NOISE) and draws[0] + 0.01 < stated[0] <= 1:
            notes.warn(
                "By the line file the electric brake is at its limit, which the log can neither confirm nor "
                "refute. The efficiency of regeneration rests on it."
            )
            draws, scatter = stated, stated_scatter
    reach = max(brakings.bootstrap.half_width(draws), 2 * draws[0] / np.linalg.norm(1 / brakings.noise).item())
    return _Efficiency(float(draws[0]), reach, limits, False) if scatter <= most_scatter else None


def _on_the_envelope(brakings: _Brakings, brake: ForceCurve, why_not: str) -> _Efficiency:
    model_j = brakings.electric_j(brake)
    free = model_j >= brakings.needed_j  # so that the line file's limits, which may be wrong, do not count
    own = free if free.mean() > 1 / 3 else np.ones(len(free), dtype=np.bool_)
    found = upper_envelope((brakings.fed_j / model_j)[own], brakings.noise[own], brakings.sums.counts[:, own])
    if found.share < _ON_THE_ENVELOPE or found.share * own.sum() < LEAST_STRETCHES / 2:
        raise UnsoundFitError(why_not)
    reach = max(found.half_width, brakings.bootstrap.half_width(found.draws))
    return _Efficiency(float(found.draws[0]), reach, [None, None], True)


def _cut_off(brakings: _Brakings, standing: Standing, train: Train, was: FittedFigure, below: Flags) -> FittedFigure:
    """Fits the speed below which nothing is regenerated, from the stops at which the line was receptive down to it."""
    steps, net_j, regenerates = brakings.steps, standing.net_j(brakings.steps), standing.regenerates(brakings.steps)
    full_j = train.regen_efficiency * electric_j(steps, brakings.work_j, train.regen)
    short = ~below | (regenerates & np.roll(regenerates, -1) & (steps.smoothed(-net_j) < 0.7 * steps.smoothed(full_j)))
    slow = (steps.from_mps < _FADING_MPS) & (steps.from_mps > steps.to_mps + 0.2 * steps.step_s)
    stops, rows = brakings.bootstrap.stretches(slow, 1e3), np.arange(len(slow))
    last = np.full(stops.number + 1, -1)
    np.maximum.at(last, stops.of[regenerates], rows[regenerates])
    near = slow & (last[stops.of] >= 0) & (rows >= last[stops.of] - 2)
    sound = np.append(stops.total(near * short * 1.0) == 0, False)
    own = near & sound[stops.of]
    if len(np.unique(stops.of[own])) < 4:
        return was._replace(why_not="the line took the braking power of too few trains until they stopped")
    speeds_mps, some = np.arange(0, _FADING_MPS - 2, 0.05), steps.only(own)
    models_j = [train.regen_efficiency * electric_j(some, brakings.work_j[own], train.regen, v) for v in speeds_mps]
    draws_kmh = KMH_PER_MPS * speeds_mps[(stops.counts[:, stops.of[own]] @ ((models_j + net_j[own]) ** 2).T).argmin(1)]
    reach_kmh = brakings.bootstrap.half_width(draws_kmh) + _SPEED_STEP_KMH
    return figure_of(was.key, was.was, float(draws_kmh[0]), reach_kmh, 5.0)


def _limit(brakings: _Brakings, found: _Efficiency, which: int, was: FittedFigure) -> FittedFigure:
    if found.on_envelope:
        return was._replace(why_not="the log cannot tell it from power that the line did not take")
    if (draws := found.limits[which]) is None:
        most = np.percentile(brakings.fed_j / found.value / (brakings.gone_m, brakings.seconds)[which], 90)
        return was._replace(why_not=f"braking never reaches it; it is at least {most / 1e3:,.0f}")
    reach = math.hypot(brakings.bootstrap.half_width(draws), draws[0] * max(found.half_width / found.value, 0.005))
    return figure_of(was.key, was.was, draws[0] / 1e3, reach / 1e3, 0.15 * draws[0] / 1e3)


def fit_braking(
    bootstrap: Bootstrap,
    standing: Standing,
    motoring: Motoring,
    train: Train,
    voltage: VoltageLimits,
    offset_reach_s: float,
    notes: Notes,
) -> Braking:
    steps, (cut_off, efficiency, *limits) = bootstrap.steps, figures_as_they_are(train)
    regenerates = standing.regenerates(steps)
    if (regenerates & (steps.drawn_j < -4 * standing.noise_w * steps.step_s)).sum() < LEAST_STRETCHES:
        raise UnsoundFitError("no power is regenerated: the line took none, or the meter counts only one way")
    below, every = _below_the_limit(steps, regenerates, voltage), np.ones(len(regenerates), dtype=np.bool_)
    try:
        brakings = _Brakings(bootstrap, standing, motoring, every if below is None else below)
    except UnsoundFitError:
        if below is None:
            raise
        limit = f"{voltage.max1_v:g} V (u_max1_v)"
        raise UnsoundFitError(f"the line seldom took all the braking power: too little is below {limit}") from None
    why_not = "the line seldom took all the braking power, so the meter shows only part of it"
    if below is not None:
        why_not = "the fit of braking is poor, even below u_max1_v; check that, and the line's gradients"
    elif brakings.flickers and np.median(brakings.noise) > _QUIET:  # a stretch's mean would hide it
        raise UnsoundFitError(why_not)
    found = _as_metered(brakings, train.regen, _AS_NOISE if below is None else _AS_NOISE_BELOW_THE_LIMIT, notes)
    found = found or _on_the_envelope(brakings, train.regen, why_not)
    inherited = math.hypot(brakings.falls_per_s * offset_reach_s, brakings.resistance_reach)
    reach = math.hypot(found.half_width, found.value * inherited, DISCRETISATION)
    least = max(LEAST_EFFICIENCY, _LEAST_BESIDE_TRACTION * motoring.efficiency * (below is None))
    if found.value > 1 + reach:
        raise UnsoundFitError(f"the efficiency comes out at {found.value:.3g}, which cannot be; check the mass")
    if found.value < least:
        raise UnsoundFitError(
            f"the meter shows at most {found.value:.0%} of the braking work, so the line may never have taken it all"
        )
    widest = _WIDEST_ON_AN_ENVELOPE if found.on_envelope and below is None else WIDEST_EFFICIENCY
    efficiency = figure_of(efficiency.key, efficiency.was, min(found.value, 1.0), reach, widest)
    if efficiency.value is None:
        raise UnsoundFitError(
            "the line did not take all the braking power, and " * found.on_envelope + efficiency.why_not
        )
    limits = [_limit(brakings, found, which, was) for which, was in enumerate(limits)]
    stated_w = train.regen.max_w
    force_n, power_w = (1e3 * (figure.value or figure.was or math.inf) for figure in limits)
    train = replace(train, regen_efficiency=efficiency.value, regen=replace(train.regen, max_n=force_n, max_w=power_w))
    cut_off = _cut_off(brakings, standing, train, cut_off, every if below is None else below)
    if cut_off.value is not None:
        train = replace(train, regen_min_mps=cut_off.value / KMH_PER_MPS)
    if below is None:
        # A loss that is as small as the noise cannot be told from it.
        high = min(math.hypot(reach, 2 * found.value * np.median(brakings.noise)) + found.value, 1.0)
        efficiency = efficiency._replace(high=round(high, 4))
        notes.append(
            "The log has no voltage that varies, so regen_efficiency is that of the best brakings. If the line never "
            "took all of the power, it is too low."
        )
        if power_w < 0.95 * stated_w:
            notes.warn("Without voltage_v, max_regen_kw may be a limit of what the line takes, and not the brake's.")
    return Braking([cut_off, efficiency, *limits], train)
