"""Presets, against hand calculation and against the plant, which drives them with its own code."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ato_advisor.motion.presets import Driver, Style
from ato_advisor.motion.sweep import SPEED
from ato_advisor.motion.way import CEILING
from ato_advisor.planning.ato_models import driver_for
from ato_advisor.planning.model import Model
from ato_advisor.railway.ato import Level, Preset
from protocols import Advice, Phase
from sim_harness.plant.disturbances import NONE
from sim_harness.plant.outfit import Outfit
from sim_harness.runs.runner import Scenario, drive
from tests.support.lines import changed_line


@pytest.fixture(scope="module")
def frictionless(tmp_path_factory):
    changes = {"train__resistance": {"a_kn": 0}, "train__max_traction_kw": None, "gradients": None, "curves": None}
    return Driver(Model(changed_line(tmp_path_factory.mktemp("flat"), **changes)).course((0, 1)), 0.0, 1.0, 0.0)


def test_by_hand(frictionless):
    # 1200 m: to 15 m/s at 0.5 m/s² is 30 s and 225 m; from it at 0.75 is 20 s and 150 m; the rest is 55 s.
    rates = Preset(accel_mps2=0.5, brake_mps2=0.75)
    assert frictionless.drive(rates._replace(top_mps=15.0))[1] == pytest.approx(105, abs=0.1)
    assert frictionless.drive(rates._replace(coast_after_m=225.0))[1] == pytest.approx(105, abs=0.1)
    assert frictionless.taking(Style(0.0, rates=rates), 105).top_mps == pytest.approx(15, abs=0.03)
    assert frictionless.taking(Style(1.0, rates=rates), 105).coast_after_m == pytest.approx(225, abs=1)


STYLES = st.floats(0, 1).map(Style) | st.floats(0.7, 6).map(lambda band_mps: Style(0.0, band_mps))


@given(st.sampled_from([(0, 1), (1, 2), (2, 3), (3, 2), (2, 1)]), STYLES, st.floats(1.01, 1.35))
def test_every_style_keeps_its_time_and_the_limits(line, leg, style, slower):
    driver = driver_for(line, leg, Model(line).course(leg))
    profile = driver.trajectory(driver.taking(style._replace(rates=Preset(brake_mps2=0.8)), slower * driver.least_s))
    assert profile.time_s == pytest.approx(slower * driver.least_s, abs=0.6)
    assert (profile.run.e <= driver.grid[CEILING] + 1e-9).all() and profile.run.metered[SPEED, -1] == 0


PRESETS = [
    Preset(20.0, math.inf, 400.0),
    Preset(22.0, math.inf, 700.0, traction_w=1.3e6, brake_w=1.2e6),
    Preset(18.0, 16.0, accel_mps2=0.7, brake_mps2=0.6),
]


@pytest.mark.parametrize("preset", PRESETS)
def test_the_plant_drives_a_preset_in_the_same_time_and_energy(line, preset):
    trip = line.trips[0] if line.trips[0].sign > 0 else line.trips[1]
    alone = replace(line.taking("levels"), trips=(trip,))
    outfit = Outfit(levels={leg: [Level(1.0, preset)] for leg in trip.legs})
    railway = Scenario(alone, disturbance=NONE, outfit=outfit).railway(None)

    def level_one(now_s, reports):
        stop = Phase(mode="brake", until_m=0, speed_mps=0, effort=1)
        common = {"based_on_seq": 0, "issued_s": now_s, "valid_until_s": now_s + 9, "plan_version": 1, "reason": ""}
        return [
            Advice(
                train_id=trip.id,
                seq=int(now_s),
                next_station=s,
                depart_s=0,
                arrive_s=0,
                phases=[stop],
                level=1,
                **common,
            )
            for s in "BCD"
        ]

    outcome, model = drive(railway, level_one), Model(line)
    expected = [driver_for(line, leg, model.course(leg)).trajectory(preset) for leg in trip.legs]
    took_s = [b.arrival_s - a.departure_s for a, b in zip(outcome.calls, outcome.calls[1:], strict=False)]
    assert took_s == pytest.approx([profile.time_s for profile in expected], rel=0.025)
    traction_j = sum(profile.run.energy_j("wheel") for profile in expected) / line.train.traction_efficiency
    assert outcome.ledger.traction_kwh == pytest.approx(traction_j / 3.6e6, rel=0.04)
    assert outcome.safety.stop_error_m < 0.1 and outcome.safety.over_speed_mps < 0.03
