"""The shared logs were made with 180 kW of auxiliaries, efficiencies of 0.82 and 0.80, and a cut-off at 5.4 km/h."""

import pytest

from ato_advisor.loading.line import load_line
from tests.support.commands import sim_json


@pytest.mark.parametrize(
    "log",
    [
        *(f"calibrate-logger-export/{name}.csv" for name in ("volt-amp", "preamble", "speed-only")),
        *(f"calibrate-power-timing/{name}.csv" for name in ("good", "instant")),
        *(f"calibrate-traction-meter/{name}.csv" for name in ("traction-only", "traction-only-40min")),
    ],
)
@pytest.mark.slow
def test_the_train_that_made_the_log_is_found(tmp_path, cases, log):
    result = sim_json("calibrate", (cases / log).with_name("line.yaml"), cases / log, "--out", tmp_path / "fit.yaml")
    train, figures = load_line(tmp_path / "fit.yaml").train, {figure["key"]: figure for figure in result["figures"]}
    for key, true in (("traction_efficiency", 0.82), ("regen_efficiency", 0.80), ("regen_min_kmh", 5.4)):
        assert figures[key]["low"] < true < figures[key]["high"]
    assert (train.traction_efficiency, train.regen_efficiency) == pytest.approx((0.82, 0.80), abs=0.003)
    assert train.davis[0] == pytest.approx(7533, rel=0.05)
    assert result["meter"]["power_late_s"] == pytest.approx(0.5 * ("instant" in log), abs=0.05)
    drives_only = "traction-only" in log
    assert train.auxiliary_w == pytest.approx(120e3 if drives_only else 180e3, rel=0.01)
    assert ("leave out the auxiliaries" in " ".join(result["warnings"])) == drives_only
