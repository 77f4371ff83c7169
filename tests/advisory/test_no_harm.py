"""Sensors fail and orders come at random. Holds still bind, and advice never costs much more than none."""

import random
from dataclasses import replace

import pytest

from ato_advisor.advisory.adapt.budget import Budget
from ato_advisor.loading.line import load_line
from ato_advisor.planning.allowance import Service
from ato_advisor.planning.plan import build_plan
from ato_advisor.planning.policy import TimePrices
from ato_advisor.railway.line import Allowance, LiveTolerances
from sim_harness.links.in_process import InProcessLink
from sim_harness.plant.disturbances import NONE, TYPICAL
from sim_harness.plant.sensors import SensorErrors
from sim_harness.runs.assumptions import shifted
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, drive, run_in_process
from tests.support.faulty import FAULTS, FaultyRun
from tests.support.trains import NOON_S, Desk


def faults_of(seed):
    """Each fault alone, and then two to five at once."""
    dice = random.Random(seed)
    return (FAULTS[seed],) if seed < len(FAULTS) else tuple(dice.sample(FAULTS, dice.randint(2, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(9), *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(9, 14))]
)
def test_no_held_train_is_told_to_leave_and_advice_does_no_harm(line, plan_for, seed):
    advised, alone = (FaultyRun(line, plan, faults_of(seed), seed) for plan in (plan_for("coordinated"), None))
    assert advised.energy_kwh() <= 1.02 * alone.energy_kwh()
    assert advised.wrong == [] and advised.seconds_held > 300 and "refused" not in advised.troubles


def against_eco(line, plan_for, disturbance, seeds=(1, 2)):
    scores = {
        mode: [Score.of(run_in_process(Scenario(line, disturbance=disturbance, seed=s), plan_for(mode))) for s in seeds]
        for mode in ("eco", "coordinated")
    }
    return compare_scores(scores)["modes"]["coordinated"]["against"]["eco"]


@pytest.mark.slow
def test_blips_of_speed_at_rest_cost_nothing(line, plan_for):
    blips = replace(TYPICAL, sensors=SensorErrors(0.0, 0.5 / 3.6, 0.02))
    clean, blipping = (against_eco(line, plan_for, each, seeds=(1,)) for each in (TYPICAL, blips))
    assert blipping["saving_pct"]["mean"] > clean["saving_pct"]["mean"] - 1 and blipping["service_kept"]


@pytest.mark.slow
def test_a_late_start_alone_keeps_service(line, plan_for):
    against = against_eco(line, plan_for, replace(TYPICAL, start_lag_s=(0.0, 4.0)))
    assert against["service_kept"] and against["saving_pct"]["mean"] > 5


@pytest.mark.parametrize("later_s", [0, 20, 28, 60])
def test_two_trains_do_not_hurry_for_seconds_that_nobody_can_spend(later_s):
    line = load_line("xian-two-trains")
    line = replace(line, trips=shifted(line.trips, later_s), live=LiveTolerances(15, 1, 10))
    eco, advised = (
        run_in_process(Scenario(line, disturbance=NONE), build_plan(line, mode)).ledger.substation_kwh
        for mode in ("eco", "coordinated")
    )
    assert advised <= 1.02 * eco


def test_the_prices_of_time_do_not_wind_up_and_come_back():
    budget = Budget(TimePrices(1e5, 1e5), Allowance())
    for _ in range(5000):
        budget.book(Service(60.0, 60.0), 0.0)
    assert budget.prices == pytest.approx((12e5, 16e5))
    for _ in range(5000):
        budget.book(Service(0.0, -1.0), 0.0)
    assert max(budget.prices) < 1e5


def test_a_stuck_speed_is_noticed_and_the_train_comes_back_by_itself(line, plan_for):
    desk = Desk(line, plan_for("coordinated"))
    desk.report("T", NOON_S, 1200.0)
    for second in range(1, 12):
        desk.report("T", NOON_S + second, 1200.0, 9.0)
    (fault,) = desk.advisor.present_faults(NOON_S + 11)
    assert desk.troubles == [fault.kind] == ["untrusted"] and desk.latest["T"].valid_until_s < NOON_S + 11
    for second in range(12, 40):
        desk.report("T", NOON_S + second, 1200.0)
    assert desk.advisor.present_faults(NOON_S + 39) == [] and desk.latest["T"].valid_until_s > NOON_S + 90


@pytest.mark.slow
def test_advice_that_does_not_pay_falls_back_to_eco_and_is_tried_again(line, plan_for):
    """This ATO takes every gentle start for a full one, and holds its top speed where it should coast."""
    link, faults = InProcessLink(line, plan_for("coordinated")), []

    def mangled(phase):
        hard = {"traction": {"effort": 1.0, "speed_mps": 22.0}, "coast": {"mode": "cruise", "speed_mps": 22.0}}
        return phase.model_copy(update=hard.get(phase.mode, {"effort": 1.0}))

    def exchange(now_s, reports):
        given = link.exchange(now_s, reports)
        resting = {fault.train_id for fault in link.advisor.present_faults(now_s) if fault.kind == "not_paying"}
        faults.append((now_s, resting))
        assert all(each.expected_gain_kwh == 0 for each in given if each.train_id in resting and each.run_s)
        return [each.model_copy(update={"phases": tuple(map(mangled, each.phases))}) for each in given]

    drive(Scenario(line, disturbance=replace(TYPICAL, turns_back=True)).railway(None), exchange)
    seconds = [now_s for now_s, resting in faults if "V01" in resting]
    assert link.troubles["not_paying"] >= 4 and seconds
    assert "V01" not in dict(faults)[seconds[0] + 901]


@pytest.mark.slow
def test_advice_that_is_followed_raises_no_alarm(line, plan_for):
    for seed in (1, 2):
        outcome = run_in_process(
            Scenario(line, disturbance=replace(TYPICAL, turns_back=True), seed=seed), plan_for("coordinated")
        )
        assert outcome.about["troubles"] == {}
