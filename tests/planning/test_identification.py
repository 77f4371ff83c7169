"""The parameters of an ATO are found again from runs that were driven with them."""

import numpy as np
import pytest

from ato_advisor.motion.presets import Style
from ato_advisor.motion.way import S
from ato_advisor.planning.ato_models import driver_for
from ato_advisor.planning.identification import AtoKey, Estimate, learn_style, style_of
from ato_advisor.planning.model import Model
from ato_advisor.railway.ato import Preset

LEG = (2, 3)
SUBJECT = AtoKey("times", LEG)
RATES = Preset(accel_mps2=0.8, brake_mps2=0.75)
SUPPLEMENTS = (1.12, 1.16, 1.2, 1.24)  # of the least run time


@pytest.fixture(scope="module")
def driver(line):
    return driver_for(line, LEG, Model(line).course(LEG))


def reported(driver, preset, seed=0):
    """Each second, with a speed sensor's noise."""
    at_m, speed_mps = driver.grid[S], np.sqrt(2 * driver.drive(preset)[0])
    passed_s = np.append(0, np.cumsum(2 * np.diff(at_m) / (speed_mps[1:] + speed_mps[:-1])))
    time_s = np.append(np.arange(0, passed_s[-1]), passed_s[-1])
    noise_mps = np.pad(np.random.default_rng(seed).normal(0, 0.03, len(time_s) - 2), 1)
    speeds_mps = np.interp(time_s, passed_s, speed_mps) + noise_mps
    time_s, places_m = time_s + driver.delay_s * (time_s > 0), np.interp(time_s, passed_s, at_m)
    return np.column_stack([time_s, places_m, speeds_mps])


def taught(driver, style, supplements=SUPPLEMENTS, identified=None, declared=None):
    identified = {} if identified is None else identified
    for seed, supplement in enumerate(supplements):
        samples = reported(driver, driver.taking(style, supplement * driver.least_s), seed)
        learn_style(identified, SUBJECT, driver, declared, samples)
    return identified


def found(driver, identified, drives="coast", has_preset=False, subject=SUBJECT):
    return style_of(identified, subject, drives, driver.course, has_preset)


@pytest.mark.parametrize("drives", ["coast", "cruise"])
@pytest.mark.parametrize("coasting", [0.0, 0.37, 0.62, 1.0])
def test_the_coasting_share_and_the_rates_are_found_whatever_was_declared(driver, coasting, drives):
    style = found(driver, taught(driver, Style(coasting, 0.0, RATES)), drives)
    assert style[:2] == (pytest.approx(coasting, abs=0.06 if 0 < coasting < 1 else 0), 0)
    assert style.rates.accel_mps2 == pytest.approx(RATES.accel_mps2, abs=0.07)
    assert style.rates.brake_mps2 == pytest.approx(RATES.brake_mps2, abs=0.02)


@pytest.mark.parametrize("band_mps", [0.85, 1.2, 1.6, 2.4])
def test_the_band_is_found(driver, band_mps):
    style = found(driver, taught(driver, Style(0.0, band_mps, RATES)))
    assert style[:2] == (0, pytest.approx(band_mps, rel=0.06))


@pytest.mark.parametrize(("drives", "coasting"), [("coast", 1), ("cruise", 0)])
def test_flat_out_runs_leave_the_style_as_it_was_declared(driver, drives, coasting):
    assert found(driver, taught(driver, Style(1.0 - coasting), [1.0] * 4), drives)[:2] == (coasting, 0)


def test_flat_out_runs_do_not_dilute_what_slower_ones_showed(driver):
    identified = taught(driver, Style(0.4))
    before = found(driver, identified).coasting
    assert found(driver, taught(driver, Style(0.4), [1.0] * 12, identified)).coasting == pytest.approx(before, abs=0.02)


def test_a_level_keeps_its_own_preset_unless_it_is_driven_otherwise(driver):
    declared, identified = Preset(20.0, coast_after_m=700.0, traction_w=1.3e6), {}
    learn_style(identified, SUBJECT, driver, declared, reported(driver, declared))
    assert found(driver, identified, has_preset=True) is None
    identified = taught(driver, Style(0.0, 2.0), declared=declared)
    assert found(driver, identified, has_preset=True).band_mps == pytest.approx(2.0, rel=0.06)


def test_a_leg_without_runs_leans_on_the_others_that_take_the_same(driver):
    identified = taught(driver, Style(0.0))
    assert found(driver, identified, subject=AtoKey("times", (0, 1))).coasting == 0
    assert found(driver, identified, subject=AtoKey("levels", LEG, 2)).coasting == 1


def test_an_ato_that_is_changed_is_identified_anew(driver):
    identified = taught(driver, Style(0.0), SUPPLEMENTS * 40)
    assert found(driver, taught(driver, Style(1.0), SUPPLEMENTS * 25, identified), "cruise").coasting == 1


def test_the_recursion_gives_the_weighted_mean():
    estimate = Estimate()
    for count, run in enumerate([Estimate(9.0, 0.0), Estimate(1.0, 3.0), Estimate(5.0, 1.0)], 1):
        estimate = estimate.updated(run, 1 / count)
    assert estimate == pytest.approx(((3 * 1 + 1 * 5) / 4, 4 / 3))
