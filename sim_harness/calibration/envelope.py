"""The upper envelope of readings of which some are censored: a zero-inefficiency stochastic frontier.

    reading = envelope * (1 - loss + noise)

The loss is zero where the line took all the power, and otherwise spread over wide bins. The size of the noise is
given, so only a peak as narrow as the noise counts as the envelope. The bins' weights are fitted by the EM algorithm,
and the envelope by profile likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats

_LOSS_EDGES = np.array([0.0, 0.1, 0.25, 0.5, 1.0])
_STRAY = 0.005  # the density of readings that nothing explains
_MOST_READINGS, _GRID, _ITERATIONS = 1500, 50, 60
_Z = np.linspace(-8, 8, 641)
_NORMAL_CDF = np.array([(1 + math.erf(z / math.sqrt(2))) / 2 for z in _Z.tolist()])


class Envelope(NamedTuple):
    draws: Floats
    share: float  # of the readings that lie on it
    half_width: float  # of the profile likelihood's 95 % interval


def _densities(readings: Floats, noise: Floats, envelopes: Floats) -> Floats:
    """Returns the probability densities by envelope, reading and kind of loss."""
    loss = 1 - readings / envelopes[:, None]
    below = np.interp((_LOSS_EDGES - loss[..., None]) / noise[:, None], _Z, _NORMAL_CDF)
    on_it = np.exp(-0.5 * (loss / noise) ** 2) / (noise * math.sqrt(2 * math.pi))
    kinds = np.concatenate([on_it[..., None], np.diff(below, axis=-1) / np.diff(_LOSS_EDGES)], axis=-1)
    return np.asarray(kinds / envelopes[:, None, None] + _STRAY)


def upper_envelope(readings: Floats, noise: Floats, counts: Floats) -> Envelope:
    """Fits the envelope.

    `noise` is each reading's, as a share, and `counts` says how often each bootstrap draw takes it.
    """
    some = slice(None, None, len(readings) // _MOST_READINGS + 1)
    readings, noise, counts = readings[some], noise[some], counts[:, some]
    top, usual = float(np.percentile(readings, 97)), float(np.median(noise))
    envelopes = top * np.linspace(1 - 3 * usual - 0.005, 1 + 2 * usual + 0.01, _GRID)
    densities = _densities(readings, noise, envelopes)
    weights = np.full((_GRID, densities.shape[-1], 1), 1 / densities.shape[-1])
    for _ in range(_ITERATIONS):
        weights *= np.swapaxes(densities, 1, 2) @ (1 / (densities @ weights)) / len(readings)
    likelihoods = counts @ np.log(densities @ weights)[..., 0].T  # by draw and envelope
    best = likelihoods.argmax(axis=1)
    allowed = envelopes[likelihoods[0] > likelihoods[0].max() - 1.92]
    return Envelope(envelopes[best], float(weights[best[0], 0, 0]), float(np.abs(allowed - envelopes[best[0]]).max()))
