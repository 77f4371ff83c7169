"""The rest of a run, as the parametric ATO would drive it from a train's newest report."""

import math

from ato_advisor.advisory.estimate.fleet import UNDER_WAY_MPS
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.motion.presets import Driver
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.motion.way import CEILING
from ato_advisor.planning.ato_models import outline
from ato_advisor.railway.ato import Preset

_MOTORING_MPS2 = 0.08
_COASTS_EARLY_S = 8.0  # a train that has cut off this near its coasting point will not motor again
_NEAR_LIMIT_MPS = 0.7
_NARROWEST_BAND_MPS = 1.3


def _anchored(driver: Driver, preset: Preset, train: TrainState, limit_mps: float) -> Preset:
    """For a train that has cut off its traction. Where it did so, and at what speed, correct the preset."""
    if driver.mark_m + preset.coast_after_m < train.distance_m + _COASTS_EARLY_S * train.speed_mps:
        return preset._replace(coast_after_m=0.0)
    here_mps = math.sqrt(2 * driver.grid.item(CEILING, 1))
    if math.isinf(preset.top_mps) or train.peak_mps > min(limit_mps, here_mps) - _NEAR_LIMIT_MPS:
        return preset  # a speed limit made it cut off
    band_mps = max(preset.top_mps - preset.resume_mps, 0.0)
    return preset._replace(top_mps=train.peak_mps, resume_mps=min(train.peak_mps - band_mps, train.speed_mps))


def by_preset(driver: Driver, preset: Preset, train: TrainState, start_s: float) -> Trajectory:
    motoring = train.speed_mps - train.before_mps > _MOTORING_MPS2 * train.step_s or train.speed_mps < UNDER_WAY_MPS
    limit_mps = math.sqrt(2 * driver.grid[CEILING].max())
    if not motoring:
        preset = _anchored(driver, preset, train, limit_mps)
    top_mps = min(preset.top_mps, limit_mps)
    if 0 < top_mps - preset.resume_mps < _NARROWEST_BAND_MPS:  # its spells of traction are too short to be timed
        mean_mps = (top_mps + preset.resume_mps) / 2
        preset = preset._replace(top_mps=mean_mps, resume_mps=mean_mps)
    return outline(driver, preset, motoring).starting(start_s)
