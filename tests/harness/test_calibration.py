"""Calibration is told only the line file; the log comes from a plant whose train is another."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from ato_advisor.loading.line import load_line
from sim_harness.plant.disturbances import FIELD
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import sim, sim_json
from tests.support.lines import changed_line, write_line

TRUE = {"train__auxiliary_kw": 160, "train__regen_efficiency": 0.748, "train__traction_efficiency": 0.83}


def write_log(path, trace, columns=("time", "train_id", "position_m", "speed_mps", "power_kw", "mass_t"), sign=1):
    noisy_w = sign * trace.asked_w * np.random.default_rng(1).normal(1, 0.03, len(trace.asked_w))
    values = {
        "time": trace.time_s,
        "train_id": trace.train,
        "position_m": trace.position_m.round(1),
        "speed_mps": (trace.speed_mps * 7.2).round() / 7.2,
        "power_kw": (noisy_w / 1e3).round(1),
        "mass_t": (trace.mass_kg / 1e3).round(1),
    }
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*(values[name].tolist() for name in columns), strict=True)])
    return path


def traced(folder, **changes):
    return run_in_process(Scenario(changed_line(folder, **changes), disturbance=FIELD), None).trace


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    return traced(tmp_path_factory.mktemp("true"), **TRUE)


def calibrated(folder, log):
    result = sim_json("calibrate", write_line(folder), log, "--out", folder / "fit.yaml")
    return result, {figure["key"]: figure for figure in result["figures"]}, load_line(folder / "fit.yaml").train


@pytest.mark.slow
def test_auxiliaries_and_efficiencies_are_found(tmp_path, trace):
    result, figures, train = calibrated(tmp_path, write_log(tmp_path / "log.csv", trace))
    assert train.auxiliary_w == pytest.approx(160e3, rel=0.05)
    assert (train.traction_efficiency, train.regen_efficiency) == pytest.approx((0.83, 0.748), abs=0.02)
    assert all(f["low"] <= f["value"] <= f["high"] for f in figures.values() if f["value"] is not None)
    assert result["misfit_kw"]["after"] < result["misfit_kw"]["before"] / 2
    assert "measured power against modelled" in (tmp_path / "fit-fit.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_limit_of_the_brake_is_fitted_only_if_it_is_reached(tmp_path):
    log = write_log(tmp_path / "log.csv", traced(tmp_path, train__max_regen_kw=2000, train__max_regen_kn=400))
    _, figures, train = calibrated(tmp_path, log)
    assert train.regen.max_w == pytest.approx(2000e3, rel=0.05)
    assert figures["max_regen_kn"]["value"] is None and "never reaches" in figures["max_regen_kn"]["why_not"]
    assert train.regen.max_n == 240e3


@pytest.mark.slow
def test_a_log_that_shows_no_regeneration_leaves_it_alone(tmp_path, trace):
    metered = replace(trace, asked_w=trace.asked_w.clip(0))  # a meter that counts one way
    _, figures, train = calibrated(tmp_path, write_log(tmp_path / "log.csv", metered))
    assert figures["regen_efficiency"]["value"] is None and train.regen_efficiency == 0.88
    assert train.traction_efficiency == pytest.approx(0.83, abs=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"columns": ("time", "train_id", "position_m")}, "has no power_kw"), ({"sign": -1}, "has to be positive")],
)
@pytest.mark.slow
def test_a_log_without_usable_power_is_refused(tmp_path, line_file, trace, options, cause):
    log = write_log(tmp_path / "log.csv", trace, **options)
    assert cause in sim("calibrate", line_file, log, "--out", tmp_path / "fit.yaml", status=2).stderr
    assert not (tmp_path / "fit.yaml").exists()


@pytest.mark.slow
def test_seconds_with_a_mark_between_the_thousands_are_not_fractions(tmp_path, trace):
    log = write_log(tmp_path / "log.csv", trace)
    log.write_text(re.sub(r"(?m)^(\d\d)(\d{3}),", r'"\1,\2",', log.read_text()))
    result, _, train = calibrated(tmp_path, log)
    assert train.traction_efficiency == pytest.approx(0.83, abs=0.02) and result["warnings"] == []


def test_power_that_is_out_of_step_with_the_motion_is_warned_of(tmp_path, trace):
    log = write_log(tmp_path / "log.csv", replace(trace, asked_w=np.roll(trace.asked_w, 101)))
    assert "The fit is poor" in " ".join(calibrated(tmp_path, log)[0]["warnings"])
