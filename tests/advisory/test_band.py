from itertools import pairwise

import pytest

from ato_advisor.advisory.forecasting.band import Pulls, evened
from ato_advisor.railway.ato import Preset

GUESS = Preset(top_mps=19.0, resume_mps=17.0)
START = [0.8 * second for second in range(23)]  # to 17.6 m/s


def after(speeds_mps, preset=GUESS, limit_mps=25.0):
    pulls = Pulls()
    for before, now in pairwise(enumerate(speeds_mps)):
        preset = pulls.corrected(preset, before, now, limit_mps)
    return preset[:2]


def coasting(from_mps, seconds):
    return [from_mps - 0.05 * second for second in range(seconds + 1)]


def test_the_first_peak_moves_the_band_and_the_next_pull_its_lower_speed():
    run = START + coasting(18.4, 36)
    assert after(run) == pytest.approx((18.4, 16.4))
    assert after([*run, 17.2, 17.8]) == pytest.approx((18.4, 16.6))


def test_a_pull_that_a_limit_ended_shows_nothing():
    assert after(START + coasting(18.0, 12), limit_mps=18.0) == (19.0, 17.0)


def test_a_train_that_keeps_to_the_limit_is_not_expected_to_coast():
    assert after(START + [18.0] * 12, limit_mps=18.0) == (19.0, 19.0)


def test_only_a_narrow_band_is_evened():
    assert evened(GUESS, 18.0)[:2] == (17.5, 17.5)
    assert evened(GUESS, 25.0) == evened(GUESS, 16.0) == GUESS
    assert evened(Preset(), 18.0) == Preset()
