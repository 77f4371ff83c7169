"""Decisions that are solved afresh from the train's present state: punctual, eased for the train ahead, or priced."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ato_advisor.advisory.choosing.reasons import explain, explain_easing
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.decision import Decision, PriceTable, slowest_run_s
from ato_advisor.advisory.movement import Movement
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.motion import drive, sweep
from ato_advisor.motion.drive import DISTANCE_M
from ato_advisor.motion.dynamics import Shape
from ato_advisor.motion.phases import BRAKING, COAST_BETWEEN_S, COASTING, CRUISING, MODE, PULLING
from ato_advisor.motion.profiles import MIN_MODE_S, Profile, Profiler, follow
from ato_advisor.motion.runs import Course, NoRunError
from ato_advisor.planning.library import BRAKE_POWERS, SHAPES
from ato_advisor.planning.tailoring import tailored

_EASINGS_S = (2, 5, 9, 14, 20, 28, 38, 50, 65, 85, 110, 150, 200, 280, 400)
_WAITS_S = (5, 10, 20, 40, 80, 160)
_OTHER_ARRIVALS_S = (-3.5, 3.5)
_SHAPES_RETIMED, _SHORTLIST = 1, 2
_WORTH_A_CHANGE_J = 0.08 * J_PER_KWH
_MODE_CHANGE_J = 0.15 * J_PER_KWH
_RESERVE_BRAKE = 1.04  # of the service rate: reports are rounded, so a train on its curve can seem past it


def _present_mode(situation: Situation) -> int | None:
    old, train = situation.old, situation.train
    return old.mode_at(train.distance_m)[0] if old and train.speed_mps > 0 else None


def _taking(situation: Situation, profiler: Profiler, time_s: float) -> Profile:
    """With a short coast first, where the profile would turn traction straight into braking or the reverse."""
    if _present_mode(situation) == PULLING:
        profiler = replace(profiler, pulling=True)
    profile, course = profiler.taking(time_s), profiler.course
    if {_present_mode(situation), int(profile.phases[0, MODE])} != {PULLING, BRAKING}:
        return profile
    later = replace(course, start_m=course.start_m + COAST_BETWEEN_S * course.start_mps)
    if later.start_m < course.end_m - 1:
        try:
            rest = replace(profiler, course=later).taking(time_s - COAST_BETWEEN_S).phases
        except NoRunError:
            return profile
        return follow(course, np.vstack([[COASTING, later.start_m, course.start_mps, 0.0, 0.0], rest])) or profile
    return profile


def _last_resort(course: Course) -> Profile | None:
    """For a train that has to brake at once, with nothing in hand."""
    needed = course.start_mps**2 / (2 * (course.end_m - course.start_m) * course.train.decel_mps2)
    stronger = replace(course, train=course.train._replace(decel_mps2=course.train.decel_mps2 * _RESERVE_BRAKE))
    return follow(stronger, np.array([[BRAKING, course.end_m, 0.0, needed / _RESERVE_BRAKE, 0.0]]))


def _eased(situation: Situation, profiler: Profiler, start_s: float, time_s: float) -> Movement | None:
    for wait_s in (0, *_WAITS_S) if situation.course.start_mps == 0 else (0,):
        for extra_s in _EASINGS_S:
            if situation.course.start_mps == 0 and extra_s > time_s:
                break  # better to wait than to crawl
            try:
                run = profiler.optimum(time_s + extra_s)
                if situation.trace_is_clear(
                    start_s + wait_s, drive.trace(run.train, run.grid, run.metered, profiler.delay_s)
                ):
                    movement = Movement(_taking(situation, profiler, time_s + extra_s), start_s + wait_s)
                    if situation.is_clear(movement):
                        return movement
            except NoRunError:
                break
    return None


def punctual(situation: Situation, start_s: float) -> Decision | None:
    """The least-energy run that is on time, or as near as can be. None if no run keeps clear of the train ahead."""
    profiler = situation.basis.model.profiler(situation.course)
    try:
        time_s = min(max(situation.planned_s - start_s, profiler.min_time_s), slowest_run_s(profiler.min_time_s))
        movement = Movement(_taking(situation, profiler, time_s), start_s)
    except NoRunError as error:
        profile = _last_resort(situation.course) if error.verdict == sweep.TOO_FAST else None
        if profile is None:
            raise
        return Decision(Movement(profile, start_s), situation.train.target, 0, "Brake for the platform")
    if situation.is_clear(movement):
        return Decision(
            movement, situation.train.target, 0, explain(situation, movement, 0, None), punctual=True, leave_s=start_s
        )
    eased = _eased(situation, profiler, start_s, time_s)
    if eased is None:
        return None
    return Decision(
        eased, situation.train.target, 0, explain_easing(situation, eased), eased=True, leave_s=eased.start_s
    )


def _coasting_in(profiler: Profiler) -> Profile | None:
    """No more traction: coast until the shape's braking curve."""
    fastest = profiler.fastest
    mode, first, _, _ = fastest.stretches[-1]
    if mode != BRAKING or first == 0:
        return None
    phases = fastest.phases[first - 1 :].copy()
    phases[0, MODE] = COASTING
    return follow(profiler.course, phases)


def _shapes(situation: Situation, shape: int, wide: bool) -> list[int]:
    if not situation.basis.softens:
        return [0]
    own = SHAPES[shape]
    others = [Shape(own.traction_power, power) for power in BRAKE_POWERS] if wide else [own._replace(brake_power=1.0)]
    return list(dict.fromkeys([shape, *map(SHAPES.index, others), 0]))


def total_j(situation: Situation, table: PriceTable, movement: Movement) -> float:
    """Its priced energy and time, and its changes of mode."""
    stretches = movement.profile.stretches
    changes = len(stretches) - (stretches[0][0] == _present_mode(situation))
    time_j = situation.time_j(movement.start_s, movement.arrive_s)
    return situation.energy_j(table, movement.start_s, movement.profile.trace) + time_j + _MODE_CHANGE_J * changes


def tailor(situation: Situation, table: PriceTable, like: Movement) -> Profile | None:
    basis, mode = situation.basis, _present_mode(situation)
    if not basis.plan.tailors:
        return None
    profiler = replace(basis.model.profiler(situation.course), pulling=mode == PULLING)
    first = round(like.start_s) - table.from_s
    profile = tailored(
        profiler, table.watts / table.weight, basis.pricer.levels, first, like.profile, _WORTH_A_CHANGE_J
    )
    if profile is None or {mode, int(profile.phases[0, MODE])} == {PULLING, BRAKING}:
        return None
    flickers = any(own != COASTING and took_s < MIN_MODE_S for own, _, _, took_s in profile.stretches[1:])
    return None if flickers else profile


def _candidates(
    situation: Situation, table: PriceTable, old: Decision, going: Movement, aims_s: Sequence[float], wide: bool
) -> Iterator[tuple[int, Profile]]:
    """Ranks optimal runs by their price, and makes only the best of them drivable.

    Each shape is tried for the first of `aims_s`, and the best shapes for the others.
    """
    start_s, latest_s = situation.train.time_s, situation.planned_s + situation.basis.line.live.late_s
    if wide and going.start_s == start_s and (profile := tailor(situation, table, going)):
        yield old.shape, profile
    model, ranked = situation.basis.model, dict[tuple[int, float], float]()
    profilers = {
        shape: model.profiler(situation.course, SHAPES[shape]) for shape in _shapes(situation, old.shape, wide)
    }

    def rank(shape: int, aim_s: float) -> None:
        with suppress(NoRunError):
            time_s = max(aim_s - start_s, profilers[shape].min_time_s + 0.3)
            if start_s + time_s <= latest_s + 0.3 and (shape, time_s) not in ranked:
                run = profilers[shape].optimum(time_s)
                cost_j = situation.energy_j(table, start_s, drive.trace(run.train, run.grid, run.metered, 0.0))
                ranked[shape, time_s] = cost_j + situation.time_j(start_s, start_s + run.time_s)

    for shape, profiler in profilers.items():
        with suppress(NoRunError):
            if _present_mode(situation) in (COASTING, CRUISING) and (profile := _coasting_in(profiler)):
                yield shape, profile
        rank(shape, aims_s[0])
    for (shape, _), aim_s in product(sorted(ranked, key=ranked.__getitem__)[:_SHAPES_RETIMED], aims_s[1:]):
        rank(shape, aim_s)
    for shape, time_s in sorted(ranked, key=ranked.__getitem__)[:_SHORTLIST]:
        with suppress(NoRunError):
            yield shape, _taking(situation, profilers[shape], time_s)


def priced(situation: Situation, old: Decision, aim_s: float, going: Movement, wide: bool) -> Decision | None:
    """The cheapest way on from here. Going on as now, which ends as `going`, wins unless another is clearly better."""
    basis, start_s, planned_s = situation.basis, situation.train.time_s, situation.planned_s
    try:
        soonest_s = start_s + basis.model.profiler(situation.course).min_time_s
    except NoRunError:
        return old
    live = basis.line.live
    window_s = (planned_s - live.early_s, planned_s + live.late_s)
    if old.movement.arrive_s < window_s[0] - 2 and going.arrive_s < window_s[1] and situation.is_clear(going):
        return old  # it was sent early rather than crawl
    if soonest_s > window_s[1]:
        return old if going.arrive_s < soonest_s + 1 and situation.is_clear(going) else punctual(situation, start_s)
    seconds = math.ceil(max(window_s[1], going.arrive_s) - start_s) + 2
    distance_m = going.profile.trace[DISTANCE_M, max(int(start_s - going.start_s), 0) :]
    table = situation.price_table(int(start_s), seconds, distance_m, no_older_s=1.0 if wide else 20.0)
    mode = _present_mode(situation)

    # A second's grace for what is already advised: a change of mode to win it back would not be worth it.
    stands = window_s[0] - 2 <= going.arrive_s <= window_s[1] + 1 and situation.is_clear(going)
    best, best_j = None, total_j(situation, table, going) - _WORTH_A_CHANGE_J if stands else math.inf
    aims_s = [min(max(aim_s + d, window_s[0]), window_s[1]) for d in (0.0, *_OTHER_ARRIVALS_S * wide)]
    for shape, profile in _candidates(situation, table, old, going, aims_s, wide):
        movement, (first_mode, _, _, first_s) = Movement(profile, start_s), profile.stretches[0]
        flickers = first_mode != mode and first_s < MIN_MODE_S and first_mode != COASTING
        in_time = window_s[0] - 0.3 <= movement.arrive_s <= window_s[1] + 0.3
        if (
            in_time
            and not flickers
            and (cost_j := total_j(situation, table, movement)) < best_j
            and situation.is_clear(movement)
        ):
            best, best_j = (movement, shape), cost_j
    if best is None:
        return old if stands else punctual(situation, start_s)
    movement, shape = best
    gain_j = situation.energy_j(table, going.start_s, going.profile.trace)
    gain_j -= situation.energy_j(table, start_s, movement.profile.trace)
    return Decision(movement, old.target, shape, explain(situation, movement, shape, table), old.gain_j + gain_j)
