"""The reference for the trajectory solver: multiple shooting over distance in CasADi, solved by IPOPT."""

import time
from typing import Any

import casadi
import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.motion.runs import Course
from ato_advisor.motion.way import CEILING, DRAG, SLOPE, S, lay_grid
from ato_advisor.railway.train import Train

INTERVALS = 250


class Shooting:
    """States are time and squared speed; controls are traction, electric and friction braking for each kilogram."""

    def __init__(self, course: Course, train: Train, net: bool) -> None:
        own = course.train
        step_m = (course.end_m - course.start_m) / (INTERVALS - 8)
        grid = lay_grid(course.way, course.start_m, course.end_m, step_m, step_m / 3, course.way.corners_m)
        n, lengths_m = grid.shape[1] - 1, np.diff(grid[S])
        w, t = casadi.MX.sym("w", n + 1), casadi.MX.sym("t", n + 1)
        pull, electric, friction = (casadi.MX.sym(name, n) for name in ("pull", "electric", "friction"))
        push = pull - electric - friction

        def slope_of(square: Any) -> Any:
            against = own.r0 + own.r1 * casadi.sqrt(square) + own.r2 * grid[DRAG, :-1] * square
            return 2 * (push - against - own.gravity_mps2 * grid[SLOPE, :-1])

        start, end = w[:-1], w[1:]
        reached = start + lengths_m * (slope_of(start) + slope_of(end)) / 2
        mean_mps = (casadi.sqrt(start) + casadi.sqrt(end)) / 2
        kg, zero, free = own.inertia_kg, np.zeros(n), np.full(n, np.inf)
        rows = [
            (reached - end, zero, zero),
            (t[:-1] + lengths_m / mean_mps - t[1:], zero, zero),
            (pull * mean_mps, -free, zero + train.traction.max_w / kg),
            (electric * mean_mps, -free, zero + train.regen.max_w / kg),
            ((end - start) / (2 * lengths_m), zero - own.decel_mps2, zero + own.accel_mps2),
        ]
        cost = pull / train.traction_efficiency - train.regen_efficiency * electric if net else pull
        problem = {
            "x": casadi.vertcat(w, t, pull, electric, friction),
            "f": casadi.dot(casadi.DM(lengths_m), cost) * kg / J_PER_KWH,
            "g": casadi.vertcat(*(row[0] for row in rows)),
        }
        quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        # As loose a tolerance as still matches the accuracy that is asked of our solver.
        self._solver = casadi.nlpsol("run", "ipopt", problem, {"expand": True, "ipopt.tol": 1e-5, **quiet})
        low_w, high_w = np.full(n + 1, course.end_mps**2), 2 * grid[CEILING]
        high_w[[0, -1]] = course.end_mps**2
        caps = [train.traction.max_n / kg, train.regen.max_n / kg, train.friction_brake_n / kg]
        self._bounds = {
            "lbg": np.concatenate([row[1] for row in rows]),
            "ubg": np.concatenate([row[2] for row in rows]),
            "lbx": np.concatenate([low_w, np.zeros(4 * n + 1)]),
        }
        self._high_w, self._caps, self._along_m = high_w, np.repeat(caps, n), grid[S] - grid[S, 0]

    def solve(self, time_s: float) -> tuple[float, float]:
        """Returns the energy in kWh, and the time that the solve alone took."""
        n, length_m = len(self._along_m) - 1, self._along_m[-1]
        guess = [np.minimum((length_m / time_s) ** 2, self._high_w), time_s * self._along_m / length_m, np.zeros(3 * n)]
        upper = np.concatenate([self._high_w, [0.0], np.full(n, time_s), self._caps])
        started_s = time.perf_counter()
        result = self._solver(x0=np.concatenate(guess), ubx=upper, **self._bounds)
        took_s = time.perf_counter() - started_s
        return float(result["f"]) if self._solver.stats()["success"] else np.nan, took_s
