"""Forecasts an ATO that coasts and pulls again between two speeds.

A coasting train loses so little speed that an error of 1 km/h in the lower speed puts the next pull out by its whole
length. So each run's own pulls correct the two speeds.
"""

from dataclasses import dataclass

from ato_advisor.railway.ato import Preset

_PULLING_MPS2 = 0.16  # more than one step of a speedometer in a second
_NEAR_LIMIT_MPS = 0.7
_NEAR_RESUME_MPS = 1.2
_STEADY_MPS, _STEADY_S = 0.1, (6.0, 9.0)  # by then a train that coasts has lost more
_NARROWEST_MPS = 1.3

Reading = tuple[float, float]  # time and speed


def hunts(preset: Preset) -> bool:
    return preset.resume_mps < preset.top_mps


def evened(preset: Preset, limit_mps: float) -> Preset:
    """Pulls within a narrow band, as under a speed limit, are too short to be timed. Their mean is expected instead."""
    top_mps = min(preset.top_mps, limit_mps)
    if not 0 < top_mps - preset.resume_mps < _NARROWEST_MPS:
        return preset
    mean_mps = (top_mps + preset.resume_mps) / 2
    return preset._replace(top_mps=mean_mps, resume_mps=mean_mps)


def _holds_speed(since: Reading, now: Reading) -> bool:
    return _STEADY_S[0] < now[0] - since[0] < _STEADY_S[1] and abs(now[1] - since[1]) < _STEADY_MPS


@dataclass(slots=True)
class Pulls:
    """What one run has shown so far."""

    _reached_mps: float = 0.0  # by the pull that it is making; 0 while it coasts
    _last_end: Reading | None = None

    def corrected(self, preset: Preset, before: Reading, now: Reading, limit_mps: float) -> Preset:
        (before_s, before_mps), (now_s, now_mps) = before, now
        last_end, near_resume = self._last_end, abs(before_mps - preset.resume_mps) < _NEAR_RESUME_MPS
        if now_mps - before_mps > _PULLING_MPS2 * (now_s - before_s):
            resumed, self._reached_mps = last_end and not self._reached_mps, now_mps
            return preset._replace(resume_mps=before_mps) if resumed and near_resume else preset
        if self._reached_mps:
            peak_mps, band_mps = max(self._reached_mps, now_mps), preset.top_mps - preset.resume_mps
            self._reached_mps, self._last_end = 0.0, (now_s, peak_mps)
            if not last_end and abs(peak_mps - preset.top_mps) < band_mps and peak_mps < limit_mps - _NEAR_LIMIT_MPS:
                return preset._replace(top_mps=peak_mps, resume_mps=peak_mps - band_mps)
        elif last_end and near_resume and _holds_speed(last_end, now):  # the whole band lies above the limit
            return preset._replace(resume_mps=preset.top_mps)
        return preset
