"""Shares a trip's running time among its legs, so that one more second would save the same on each."""

from collections.abc import Sequence

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.runs import Course, NoRunError, Run

_ROUNDS = 5
_LEAST_PRICE_W = 1.0


def best_split(
    courses: Sequence[Course], total_s: float, credit: float, bounds_s: Sequence[tuple[float, float]] | None = None
) -> list[Run]:
    """Each leg's energy falls ever more slowly with time, so its price of time can be inverted by interpolation.

    `bounds_s` holds each leg's shortest and longest time.
    """
    shortest_s, longest_s = np.array(bounds_s or [(0.0, np.inf)] * len(courses)).T
    minimum_s = np.maximum([course.fastest.time_s for course in courses], shortest_s)
    spare_s = total_s - minimum_s.sum()
    if spare_s < 0:
        raise NoRunError(f"{total_s:g} s is below the minimum running time of {minimum_s.sum():.3f} s")
    room_s = np.clip(longest_s - minimum_s, 0.0, spare_s)
    if spare_s < 0.1 * len(courses) or room_s.sum() <= spare_s:
        times_s = minimum_s + room_s * spare_s / max(room_s.sum(), spare_s, 1e-9)
        return [course.least_energy(time_s, credit) for course, time_s in zip(courses, times_s, strict=True)]
    prices: list[dict[float, float]] = [{} for _ in courses]  # by leg and spare time: the logarithm of the price

    def sample(leg: int, extra_s: float) -> Run:
        run = courses[leg].least_energy(minimum_s[leg] + extra_s, credit)
        if run.time_price_w > 0:
            prices[leg][extra_s] = float(np.log(max(run.time_price_w, _LEAST_PRICE_W)))
        return run

    def extras_at(log_price: float) -> Floats:
        curves = [np.array(sorted(points.items(), reverse=True)) for points in prices]
        extras_s = [np.interp(log_price, np.maximum.accumulate(curve[:, 1]), curve[:, 0]) for curve in curves]
        return np.asarray(np.minimum(extras_s, room_s))

    for leg in range(len(courses)):
        for extra_s in np.geomspace(0.05, max(room_s[leg], 0.1), 10):
            sample(leg, extra_s)
    for _ in range(_ROUNDS):
        low, high = -1.0, 30.0
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if extras_at(middle).sum() > spare_s else (low, middle)
        extras_s = extras_at(high)
        extras_s = np.minimum(extras_s * spare_s / extras_s.sum(), room_s)
        runs = [sample(leg, extra_s) for leg, extra_s in enumerate(extras_s)]
    return runs
