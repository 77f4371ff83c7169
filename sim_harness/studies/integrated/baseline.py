"""The paper's original operation, in which a train motors to one speed and holds it, steadily or hunting around it."""

import numpy as np

from ato_advisor.kernels.numeric import Floats, kernel
from ato_advisor.motion.way import S
from sim_harness.studies.drives import Drive, Sections, unchecked


@kernel
def _steady(leg: Sections, speed_mps: float, swing_mps: float, swing_mps2: float) -> Floats:
    train, grid, envelope, _, _ = leg
    e, reached, way = np.zeros(len(envelope)), False, 1.0
    for k in range(len(e) - 1):
        high = min(0.5 * (speed_mps + swing_mps) ** 2, envelope[k + 1])
        low = 0.5 * max(np.sqrt(2.0 * high) - 2.0 * swing_mps, 1.0) ** 2
        way = -1.0 if e[k] >= high - 1e-9 else 1.0 if e[k] <= low + 1e-9 else way
        reached = e[k] >= low - 1e-9 and (reached or way < 0.0)
        e[k + 1] = min(unchecked(train, grid, k, e[k], 1.0), high)
        if reached:
            e[k + 1] = min(e[k + 1], max(e[k] + way * swing_mps2 * (grid[S, k + 1] - grid[S, k]), low))
    return e


def steady_drive(leg: Sections, run_s: float, swing_mps: float = 0.0, swing_mps2: float = 0.0) -> Drive:
    """Drives a leg at the lowest speed that keeps time. A leg with too little time for hunting is run without it."""
    low_mps, high_mps = 1.0, float(np.sqrt(2.0 * leg.envelope.max()))
    best = leg.drive(_steady(leg, high_mps, swing_mps, swing_mps2))
    if swing_mps and best.time_s > run_s:
        return steady_drive(leg, run_s)
    for _ in range(20):
        speed_mps = (low_mps + high_mps) / 2
        trial = leg.drive(_steady(leg, speed_mps, swing_mps, swing_mps2))
        if trial.time_s <= run_s:
            best, high_mps = trial, speed_mps
        else:
            low_mps = speed_mps
    return best
