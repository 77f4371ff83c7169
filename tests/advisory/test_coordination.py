from dataclasses import replace

import numpy as np
import pytest

from ato_advisor.advisory.guard.limits import Limits
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import build_plan
from ato_advisor.planning.pricing import PeakLimits, PricedPath, Pricer
from ato_advisor.planning.traffic import empty_traffic
from ato_advisor.railway.track import Restriction
from tests.support.lines import changed_line
from tests.support.trains import NOON_S, SEVEN_S, Desk


def prices(line, neighbour_w, peaks=None):
    """Of the first level of power drawn, and of the first fed, beside a neighbour at Birch."""
    traffic = empty_traffic(1, 10)
    traffic.place_m[:], traffic.power_w[:], traffic.track[:] = 1200.0, neighbour_w, 1
    pricer = Pricer(Model(line), peaks or PeakLimits())
    table = pricer.table(traffic, np.array([0]), PricedPath(0, 0.0, 0, np.full(10, 1200.0)))
    levels = pricer.levels
    return table[levels.idle + 1, 5] / levels.step_w, -table[levels.idle - 1, 5] / levels.step_w


def test_power_is_free_while_a_neighbour_would_burn_it_and_dear_in_a_peak(line):
    assert prices(line, -3e6) == pytest.approx((0, 0), abs=0.01)
    drawn, fed = prices(line, 3e6)
    assert 1.0 < fed < drawn < 1.1  # each watt also costs its losses
    assert prices(line, 3e6, PeakLimits(line_w=1e6, price=2.0))[0] == pytest.approx(3 * drawn, rel=0.01)
    assert drawn < prices(line, 3e6, PeakLimits(substation_w={"S2": 1e6}, price=2.0))[0] < 2.5 * drawn


def test_inverters_and_storage_give_braking_a_price(tmp_path, line):
    device = {"id": "X", "position_m": 1200, "rated_power_kw": 3000}
    inverter = changed_line(tmp_path, supply__inverters=[device | {"trigger_voltage_v": 1690, "resistance_ohm": 0.005}])
    store = changed_line(tmp_path, supply__storage=[device | {"capacity_kwh": 50, "efficiency": 0.8}])
    assert prices(line, 0.0)[1] < 0.15 and prices(inverter, 0.0)[1] > 0.95 and 0.6 < prices(store, 0.0)[1] < 0.72


def test_a_start_is_held_for_a_train_that_is_about_to_brake(line, plan_for):
    alone = Desk(line, plan_for("coordinated")).report("T", NOON_S, 1200.0, ready=True)
    desk = Desk(line, plan_for("coordinated"))
    desk.report("other", NOON_S, 1640.0, 18.0, "down")
    advice = desk.report("T", NOON_S, 1200.0, ready=True)
    assert alone.depart_s == NOON_S and advice.depart_s >= NOON_S + 4
    assert "Hold" in advice.reason and "while other trains brake" in advice.reason and advice.expected_gain_kwh > 1


def test_a_train_eases_off_behind_one_that_is_held_in_the_platform(line, plan_for):
    free = Desk(line, plan_for("coordinated")).report("T", NOON_S, 300.0, 17.0)
    desk = Desk(line, plan_for("coordinated"))
    desk.report("ahead", NOON_S, 1200.0)
    _, (held,) = desk.command(NOON_S, kind="hold", train_id="ahead", until_s=NOON_S + 90)
    advice = desk.report("T", NOON_S, 300.0, 17.0)
    assert free.arrive_s < held.depart_s < advice.arrive_s - 25 < held.depart_s + 80
    assert "Ease off for ahead" in advice.reason and min(phase.speed_mps for phase in advice.phases[:-1]) > 1
    assert advice.valid_until_s <= NOON_S + 20


def test_a_train_right_behind_another_gets_no_advice_to_move_up(line, plan_for):
    desk = Desk(line, plan_for("coordinated"))
    desk.report("ahead", NOON_S, 1200.0)
    desk.command(NOON_S, kind="hold", train_id="ahead", until_s=NOON_S + 3000)
    assert desk.report("T", NOON_S, 1000.0, 5.0) is None and desk.troubles == ["blocked"]


def test_the_train_ahead_of_a_delayed_one_waits_to_even_the_headway(line, plan_for):
    def lateness(with_delayed_follower):
        desk, trip = Desk(line, plan_for("coordinated")), line.trips[0]
        now_s = SEVEN_S - 7 * 3600 + trip.departure_s[2] - 1
        if with_delayed_follower:
            desk.command(now_s, kind="retime_trip", trip_id="up-070300", shift_s=-120)
            desk.report("behind", now_s, 0.0, trip_id="up-070300", ready=False)
        advice = desk.report("T", now_s, 2200.0, trip_id=trip.id, ready=True)
        return advice.arrive_s - (SEVEN_S - 7 * 3600 + trip.arrival_s[3]), advice.reason

    (usual_s, _), (evened_s, reason) = lateness(False), lateness(True)
    assert usual_s + 3 < evened_s <= line.live.late_s + 0.5 and "even out the headways" in reason.lower()


def test_a_train_that_ignores_advice_is_forecast_by_what_it_does(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    for second in range(30):
        desk.report("T", NOON_S + second, 100.0 + 8 * second, 8.0)
    seen = desk.advisor.train_snapshot("T", NOON_S + 29)
    expected = seen.expected
    assert not seen.estimate.follows
    assert expected.arrive_s == pytest.approx(NOON_S + 1100 / 8 + 4.5, abs=2)
    assert desk.latest["T"].arrive_s < expected.arrive_s - 20


def test_no_tolerance_means_no_hold(tmp_path):
    line = changed_line(tmp_path, tolerances__live={"hold_s": 0, "early_s": 1, "late_s": 1}, service__periods=None)
    desk = Desk(line, build_plan(line, "coordinated"))
    desk.report("other", NOON_S, 1640.0, 18.0, "down")
    advice = desk.report("T", NOON_S, 1200.0, ready=True)
    assert advice.depart_s == NOON_S and advice.arrive_s == pytest.approx(NOON_S + line.run_s[1, 2], abs=1.3)


def test_the_guard_refuses_each_kind_of_bad_advice(line, plan_for):
    desk = Desk(line, plan_for("eco"))
    good = desk.report("T", NOON_S, 0.0, ready=True)
    trace = desk.advisor.train_snapshot("T", NOON_S).decision.trajectory.trace

    def objection(advice=good, restrictions=(), rear_m=None):
        return Limits(line, restrictions, line.layout.routes[0], 1, 0).objection(advice, (trace[1], trace[2]), rear_m)

    def with_phase(index, **changes):
        phases = list(good.phases)
        phases[index] = phases[index].model_copy(update=changes)
        return good.model_copy(update={"phases": tuple(phases)})

    assert objection() is None
    assert "at the platform" in objection(with_phase(-1, until_m=1205))
    assert "over the limit" in objection(with_phase(0, speed_mps=23))
    assert "service braking" in objection(with_phase(-2, until_m=1190))
    assert "out of order" in objection(with_phase(0, until_m=1199))
    assert "over the limit" in objection(restrictions=[Restriction(500, 510, 10)])
    assert objection(restrictions=[replace(Restriction(500, 510, 10), sign=-1)]) is None
    assert "too close" in objection(rear_m=np.full(300, 1100.0))
