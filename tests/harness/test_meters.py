"""Calibration from a meter at the pantograph, which never sees what the braking resistor takes."""

import numpy as np
import pytest

from ato_advisor.loading.line import load_line
from tests.support.commands import sim, sim_json
from tests.support.pantograph import TRUE, metered, write_columns, write_its_line

EFFICIENCIES = "traction_efficiency", "regen_efficiency"


def calibrated(folder, columns, without=(), **changes):
    """On a line without trips, so that none are simulated."""
    log, line = (
        write_columns(folder / "log.csv", columns, without),
        write_its_line(folder, service__periods=None, **changes),
    )
    result = sim_json("calibrate", line, log, "--out", folder / "fit.yaml")
    return result, {figure["key"]: figure for figure in result["figures"]}


def assert_true(figures, keys=EFFICIENCIES):
    for key in keys:
        assert figures[key]["low"] < TRUE[key] < figures[key]["high"]
        assert figures[key]["value"] == pytest.approx(TRUE[key], abs=0.015 if key in EFFICIENCIES else 1.5)


@pytest.mark.parametrize("without", [(), ("voltage_v",)], ids=["with voltage", "without"])
@pytest.mark.parametrize("receptivity", [0.6, *(pytest.param(share, marks=pytest.mark.slow) for share in (0.8, 0.95))])
@pytest.mark.parametrize(
    ("kind", "coarse"), [("other trains", True), pytest.param("by braking", False, marks=pytest.mark.slow)]
)
def test_an_hour_gives_each_efficiency_or_the_reason_why_not(tmp_path, kind, coarse, receptivity, without):
    result, figures = calibrated(tmp_path, metered(receptivity, kind, coarse=coarse), without)
    assert_true(figures, ["traction_efficiency", "auxiliary_kw"])
    assert figures["max_regen_kw"]["value"] is figures["max_regen_kn"]["value"] is None
    if figures["regen_efficiency"]["value"] is None:
        assert without and receptivity == 0.6 and "all the braking power" in figures["regen_efficiency"]["why_not"]
        assert load_line(tmp_path / "fit.yaml").train.regen_efficiency == 0.88
    else:
        assert_true(figures)
        assert result["receptivity_pct"]["measured"] == pytest.approx(100 * receptivity, abs=1.5)


@pytest.mark.parametrize("share", [(0.6, 0.6), (0.8, 0.8), (0.6, 1.0), (0.9, 1.0)])
@pytest.mark.slow
def test_a_line_that_never_takes_it_all_gives_no_figure_of_braking(tmp_path, share):
    columns = metered(coarse=True)
    columns["power_kw"] *= np.where(columns["power_kw"] < 0, np.random.default_rng(1).uniform(*share, 3600), 1)
    _, figures = calibrated(tmp_path, columns, ("voltage_v",))
    assert all(figures[key]["value"] is None for key in figures if "regen" in key)
    assert "the line" in figures["regen_efficiency"]["why_not"]


@pytest.mark.slow
def test_a_train_whose_resistor_starts_below_the_line_file_s_voltage_is_still_fitted(tmp_path):
    columns = metered(0.7)
    assert_true(calibrated(tmp_path, columns | {"voltage_v": columns["voltage_v"] - 80})[1])


@pytest.mark.parametrize("late_s", [-7.3, 2.6])
@pytest.mark.slow
def test_the_offset_between_power_and_speed_is_found(tmp_path, late_s):
    result, figures = calibrated(tmp_path, metered(0.8, late_s=late_s))
    assert result["meter"]["power_late_s"] == pytest.approx(late_s, abs=0.05)
    assert_true(figures, TRUE)


@pytest.mark.slow
def test_each_train_s_logger_may_have_its_own_offset(tmp_path):
    one, other = metered(0.8, late_s=-2), metered(0.8, late_s=3.3)
    other |= {"train_id": np.full(3600, "T2"), "time": other["time"] + 4000}
    result, figures = calibrated(tmp_path, {name: np.append(one[name], other[name]) for name in one})
    assert_true(figures)
    assert "-2.0 to 3.3 s" in " ".join(result["notes"])


@pytest.mark.slow
def test_a_fast_logger_and_spikes_change_nothing(tmp_path):
    columns = metered(0.8, coarse=True)
    columns["power_kw"][::97] = 9999
    fast = {name: np.repeat(values, 2) for name, values in columns.items()}
    for name in ("time", "position_m", "speed_mps"):
        fast[name] = np.interp(np.arange(7200) / 2, np.arange(3600), columns[name]).round(2)
    assert_true(calibrated(tmp_path, fast)[1])


def test_speed_alone_places_a_train_that_starts_anywhere_and_turns_back(tmp_path):
    """Over the hill, the wrong stations or the wrong way would spoil the fit."""
    columns = {name: values[500:] for name, values in metered(0.8).items()}
    result, figures = calibrated(tmp_path, columns, ("position_m",))
    assert_true(figures, TRUE)
    assert result["rows"] > 2900 and result["warnings"] == []


def test_speeds_that_fit_no_stations_are_refused(tmp_path):
    columns = metered()
    log = write_columns(tmp_path / "log.csv", columns | {"speed_mps": columns["speed_mps"] * 1.6}, ("position_m",))
    refusal = sim("calibrate", write_its_line(tmp_path), log, "--out", tmp_path / "fit.yaml", status=2).stderr
    assert "the distances between its stops" in refusal


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda kw: kw / 2, "cannot be"), (lambda kw: kw * 1000, "cannot be"), (lambda kw: np.roll(kw, 40), "poor")],
    ids=["half the train", "watts", "another clock"],
)
@pytest.mark.slow
def test_a_fit_that_is_unphysical_or_poor_changes_nothing(tmp_path, spoil, cause):
    columns = metered(0.8)
    result, figures = calibrated(tmp_path, columns | {"power_kw": spoil(columns["power_kw"])})
    assert all(figure["value"] is None and cause in figure["why_not"] for figure in figures.values())
    assert load_line(tmp_path / "fit.yaml") == load_line(tmp_path / "line.yaml") and result["warnings"]
