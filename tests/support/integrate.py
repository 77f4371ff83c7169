"""The equation of motion of a point train, integrated in time by scipy from the raw track and train."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from ato_advisor.motion.sweep import FORCE, SPEED


def held(steps, position_m, default=0.0):
    return steps[max(bisect_right(steps, (position_m, np.inf)) - 1, 0)][1] if steps else default


def replay_forces(track, train, run):
    """Applies a run's forces by position. Returns its time, its work, its worst over-speed and its last speed."""
    inertia = train.mass_kg * (1 + train.rotary_allowance)
    a, b, c = train.davis
    corners = np.array([row[0] for row in track.gradients + track.curvatures_per_m])
    state, over_mps, pull_j, fed_j = [0.0, run.metered[SPEED, 0] ** 2], -np.inf, 0.0, 0.0
    for from_m, to_m, force in zip(run.grid[0, :-1], run.grid[0, 1:], run.metered[FORCE], strict=False):
        started_s = state[0]
        cuts = [from_m, *sorted(set(corners[(corners > from_m + 1e-6) & (corners < to_m - 1e-6)])), to_m]
        for start_m, end_m in pairwise(cuts):
            middle_m = (start_m + end_m) / 2
            k = held(track.curvatures_per_m, middle_m)
            a_m, b_m = track.curve_law[0 if k <= 1 / 300 else 1]
            curve = a_m * k / (1 - b_m * k)
            net_n = force - train.mass_kg * 9.81 * (held(track.gradients, middle_m) + curve)

            def motion(_, y, net_n=net_n):
                return y[1], (net_n - a - b * y[1] - c * y[1] ** 2) / inertia

            def there(_, y, end_m=end_m):
                return y[0] - end_m if y[1] > 0 else 1.0

            there.terminal = True
            done = solve_ivp(motion, (0, 1e4), [start_m, state[1] ** 0.5], events=there, rtol=1e-7, first_step=0.3)
            state = [state[0] + done.t[-1], done.y[1, -1] ** 2]
            limit_mps = min(held(track.limits_mps, middle_m, np.inf), train.max_speed_mps)
            over_mps = max(over_mps, done.y[1].max() - limit_mps)
        mean_mps = np.array([(to_m - from_m) / (state[0] - started_s)])
        assert force <= 1.005 * train.traction.at(mean_mps)[0]
        assert -force <= 1.005 * (train.regen.at(mean_mps)[0] + train.friction_brake_n)
        pull_j += max(force, 0) * (to_m - from_m)
        fed_j += min(max(-force, 0), train.regen.at(mean_mps)[0]) * (to_m - from_m)
    return state[0], pull_j, fed_j, over_mps, state[1] ** 0.5
