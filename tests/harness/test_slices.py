"""A window of `compare` is a slice of the running service."""

from dataclasses import replace

import pytest

from sim_harness.plant.disturbances import FIELD, NONE
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.lines import changed_line

SEVEN_S = 7 * 3600
INVERTER = {"id": "I", "position_m": 2200, "trigger_voltage_v": 1700, "resistance_ohm": 0.01, "rated_power_kw": 2000}


def sliced(line, from_s, to_s, disturbance=NONE):
    return run_in_process(Scenario(line, SEVEN_S + from_s, SEVEN_S + to_s, disturbance, sliced=True), None)


def test_one_headway_of_a_punctual_service_takes_a_fifth_of_the_energy_of_five(line):
    one, five = sliced(line, 1230, 1410).summary(), sliced(line, 1800, 2700).summary()
    for key in ("net_kwh", "burnt_kwh", "train_km"):
        assert one[key] == pytest.approx(five[key] / 5, rel=0.002)
    assert one["train_km"] == pytest.approx(2 * 3.7, rel=0.002)
    assert one["demand_15min_kw"] == pytest.approx(five["demand_15min_kw"], rel=0.002)


def test_a_slice_is_what_the_whole_day_has_in_those_seconds(line):
    whole, own = run_in_process(Scenario(line, disturbance=FIELD), None), sliced(line, 1500, 2100, FIELD)
    inside = (whole.seconds >= SEVEN_S + 1500) & (whole.seconds < SEVEN_S + 2100)
    assert own.substation_w.sum() == pytest.approx(whole.substation_w[inside].sum(), rel=0.005)
    assert len(own.trace.time_s) == pytest.approx(
        whole.loads.first[1:][inside][-1] - whole.loads.first[:-1][inside][0], abs=5
    )


def test_what_a_train_gains_in_speed_is_carried_over(tmp_path):
    """One train of 210 t with 20 t of rotary mass, 50 s after it has left on level track."""
    trips = [{"id": "only", "direction": "up", "departure": "07:00"}]
    line = changed_line(tmp_path, gradients=None, curves=None, service__periods=None, service__trips=trips)
    whole, own = run_in_process(Scenario(line, disturbance=NONE), None), sliced(line, -10, 50)
    (speed_mps,) = whole.trace.speed_mps[whole.trace.time_s == SEVEN_S + 50]
    assert own.summary()["carried_over_kwh"] == pytest.approx(0.5 * 230e3 * speed_mps**2 / 3.6e6, abs=0.001)
    assert own.net_kwh == pytest.approx(own.ledger.substation_kwh - own.summary()["carried_over_kwh"], abs=0.001)


def test_an_inverter_lowers_the_net_energy_less_its_own_loss(tmp_path, line):
    plain = sliced(line, 1200, 1560)
    fitted = (changed_line(tmp_path, supply__inverters=[INVERTER | {"efficiency": e}]) for e in (1.0, 0.9))
    ideal, real = (replace(plain, line=each).ledger for each in fitted)
    assert ideal.substation_kwh >= plain.ledger.substation_kwh > ideal.net_kwh
    assert real.inverted_kwh == pytest.approx(0.9 * ideal.inverted_kwh) and real.imbalance < 1e-6
