from dataclasses import replace

import numpy as np
import pytest

from ato_advisor import Advisor
from ato_advisor.planning.plan import PeakSettings, build_plan, plan_key
from ato_advisor.power.billing import bill_of, demand_of
from ato_advisor.runtime.errors import InputError
from ato_advisor.store.cache import plans_for
from ato_advisor.store.plans import PlanStore
from sim_harness.report.tables import modes_table
from sim_harness.report.terms import warnings_of, worse_substations
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.lines import SMALL, changed_line
from tests.support.scenes import Stage, at

DEMAND = {"price_per_kw": 15, "billing_days": 30}
TARIFF = {
    "currency": "EUR",
    "price_per_kwh": 0.1,
    "periods": [{"from": "23:00", "to": "07:15", "price_per_kwh": 0.04}],
    "export_price_per_kwh": 0.02,
}


@pytest.mark.parametrize(
    ("demand", "billed_kw"), [({}, 1300), ({"per": "substation"}, 1000 + 800), ({"minutes": 30}, 1150)]
)
def test_a_bill_as_by_hand(tmp_path, demand, billed_kw):
    """S1 gives 1,000 kW for a quarter of an hour and 500 for the next. In the second, S2 gives 2,400 for 5 minutes."""
    line = changed_line(tmp_path, tariff=TARIFF | {"demand": DEMAND | demand})
    seconds, power_w = 7 * 3600 + np.arange(1800), np.zeros((1800, 3))
    power_w[:900, 0], power_w[900:, 0], power_w[900:1200, 1] = 1e6, 0.5e6, 2.4e6
    bill = bill_of(line.tariff, seconds, power_w.sum(axis=1), demand_of(line.demand_s, seconds, power_w), 50 * 3.6e6)
    assert bill == pytest.approx((250 * 0.04 + (125 + 200) * 0.1, billed_kw * 0.5, 1.0))
    share = 300 / line.demand_s
    assert demand_of(line.demand_s, seconds, power_w).rms_a(line)[1] == pytest.approx(2.4e6 / 1650 * share**0.5)


def test_a_period_of_demand_that_no_meter_has_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"tariff\.demand\.minutes"):
        changed_line(tmp_path, tariff=TARIFF | {"demand": DEMAND | {"minutes": 20}})


def run(line, plan_for, peaks):
    plan = build_plan(line, "coordinated", peaks, plan_for("eco").library)
    return plan, Score.of(run_in_process(Scenario(line), plan))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_energy_moves_from_the_dear_half_hour_to_the_cheap_and_the_plan_is_stored_whole(tmp_path, plan_for):
    dear = {"price_per_kwh": 0.1, "periods": [{"from": "07:00", "to": "07:30", "price_per_kwh": 0.5}]}
    line = changed_line(tmp_path, tariff=dear)
    (plan, billed), (_, plain) = (run(line, plan_for, PeakSettings(enabled)) for enabled in (True, False))
    assert billed.summary["bill"]["total"] < 0.995 * plain.summary["bill"]["total"]
    eco = Score.of(run_in_process(Scenario(line), plan_for("eco")))
    comparison = compare_scores({"eco": [eco], "coordinated": [billed]})
    assert comparison["modes"]["coordinated"]["against"]["eco"]["service_kept"]
    assert {"Billed\ndemand kW", "Bill"} <= set(modes_table(comparison).header)
    with PlanStore(tmp_path / "plans.db") as store:
        store.save(line, plan_key(line, "coordinated", PeakSettings()), plan, "planned")
    stored = plans_for(line, ["coordinated"], PeakSettings(), tmp_path / "plans.db")["coordinated"].peaks.surcharges
    assert stored.level == plan.peaks.surcharges.level and (stored.values == plan.peaks.surcharges.values).all()


@pytest.fixture(scope="module")
def unlimited(line, plan_for):
    return run(line, plan_for, PeakSettings(enabled=False))[1]


@pytest.mark.parametrize(
    ("key", "figure", "share"), [("max_demand_kw", "demand_kw", 0.95), ("max_rms_a", "rms_a", 0.9)]
)
@pytest.mark.slow
def test_a_limit_that_can_be_met_is_met(tmp_path, plan_for, unlimited, key, figure, share):
    first, middle, last = SMALL["supply"]["substations"]
    limit = share * unlimited.summary["substations"][1][figure]
    line = changed_line(tmp_path, supply__substations=[first, middle | {key: limit}, last])
    own = run(line, plan_for, PeakSettings())[1].summary["substations"][1]
    assert own[figure] <= limit and own["within_limits"]


def test_a_substation_that_gets_worse_or_passes_its_limit_is_named(unlimited):
    first, *others = unlimited.summary["substations"]
    worse = [first | {"demand_kw": 1.19 * first["demand_kw"], "within_limits": False}, *others]
    scores = {
        "eco": [unlimited],
        "coordinated": [replace(unlimited, summary=unlimited.summary | {"substations": worse})],
    }
    comparison = compare_scores(scores)
    assert worse_substations(comparison) + warnings_of(comparison) == [
        "The load is higher with coordinated advice than with eco driving at S1 (demand +19 %).",
        "With coordinated advice, the limit on demand or RMS current is exceeded at S1.",
    ]


def test_power_that_is_cheap_on_the_bill_is_not_said_to_come_from_braking(tmp_path):
    """A lone train, at a fifth of the price of the day's other trip."""
    trips = [{"id": name, "direction": "up", "departure": due} for name, due in (("cheap", "07:00"), ("dear", "09:00"))]
    tariff = {"price_per_kwh": 0.5, "periods": [{"from": "06:00", "to": "08:00", "price_per_kwh": 0.1}]}
    line = changed_line(tmp_path, tariff=tariff, service__periods=None, service__trips=trips)
    stage = Stage(Advisor(line), at("06:59:50"), trip_id="cheap", ready=True)
    stage.stand(0.0, 8)
    assert stage.latest.trip_id == "cheap" and "other trains" not in stage.latest.reason
