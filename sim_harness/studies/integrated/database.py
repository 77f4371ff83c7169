"""For each whole second of run time, the sequence of modes that takes the least traction, by trying them all."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel
from ato_advisor.motion import sweep
from ato_advisor.motion.way import S
from ato_advisor.planning.model import Model
from ato_advisor.railway.timetable import Leg
from sim_harness.studies.drives import Drive, Sections, cut_up_as_planned, spent, unchecked

MOTORING, CRUISING, COASTING, BRAKING = range(4)
_OVER_MEAN = 1.2  # the top speed of a slow run, over its mean


@inner_kernel
def _run_section(leg: Sections, section: int, mode: int, e: Floats) -> tuple[float, float]:
    """Fills `e`. Returns the time and the traction work; the time is infinite if the train stops short."""
    train, grid, envelope, first, _ = leg
    time_s = work_j = 0.0
    effort = 0.0 if mode == COASTING else -1.0 if mode == BRAKING else 1.0
    for k in range(first[section], first[section + 1]):
        free = unchecked(train, grid, k, e[k], effort)
        free = min(free, e[k]) if mode == CRUISING else free
        if free <= 0.0:
            return np.inf, 0.0
        e[k + 1] = min(free, envelope[k + 1])
        step_s, step_j = spent(train, grid, k, e[k], e[k + 1])
        time_s, work_j = time_s + step_s, work_j + step_j
    return time_s, work_j


@kernel
def _enumerate(leg: Sections, least_left_s: Floats, longest_s: int) -> Floats:
    """Returns e along the best run that is no later than each whole second, or zeros.

    Runs that must be late are pruned.
    """
    count, nodes = len(leg.first) - 1, len(leg.envelope)
    best_j, best_e, e = np.full(longest_s + 1, np.inf), np.zeros((longest_s + 1, nodes)), np.zeros(nodes)
    modes, time_s, work_j = np.full(count, -1), np.full(count + 1, leg.delay_s), np.zeros(count + 1)
    depth = 0
    while depth >= 0:
        modes[depth] += 1
        if modes[depth] > BRAKING:
            modes[depth], depth = -1, depth - 1
            continue
        step_s, step_j = _run_section(leg, depth, modes[depth], e)
        time_s[depth + 1], work_j[depth + 1] = time_s[depth] + step_s, work_j[depth] + step_j
        if time_s[depth + 1] + least_left_s[depth + 1] > longest_s:
            continue
        if depth + 1 < count:
            depth += 1
            continue
        second = int(np.ceil(time_s[count]))
        while second <= longest_s and work_j[count] < best_j[second]:
            best_j[second] = work_j[count]
            for k in range(nodes):
                best_e[second, k] = e[k]
            second += 1
    return best_e


def sections_of(model: Model, leg: Leg, count: int) -> Sections:
    """Cuts up a leg.

    The end of motoring decides the run time, so most cuts lie where the train passes the speeds it may need.
    """
    course = model.course(leg)
    fastest, length_m = course.fastest, course.end_m - course.start_m
    reached_mps = np.maximum.accumulate(fastest.metered[sweep.SPEED])
    speeds_mps = np.linspace(_OVER_MEAN * length_m / model.line.run_s[leg], reached_mps[-1], count - count // 3)
    early = (
        fastest.grid[S, np.searchsorted(reached_mps, np.minimum(speeds_mps, reached_mps[-1]))] - course.start_m
    ) / length_m
    return cut_up_as_planned(
        model, leg, np.unique(np.r_[0.0, early, np.linspace(early[-1], 1.0, count // 3 + 1)].round(4))
    )


def enumerate_leg(leg: Sections, longest_s: int) -> dict[int, Drive]:
    fastest = np.empty_like(leg.envelope)
    sweep.sweep(leg.train, leg.grid, 0.0, 0.0, fastest)
    passing_s = sweep.meter(leg.train, leg.grid, fastest)[sweep.TIME, leg.first]
    best_e = _enumerate(leg, passing_s[-1] - passing_s, longest_s)
    return {second: leg.drive(e) for second, e in enumerate(best_e) if e.any()}
