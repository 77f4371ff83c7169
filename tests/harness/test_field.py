"""The plant under `field`, judged from its files and its messages."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import build_plan
from protocols import PositionReport
from sim_harness.plant.diagrams import draw_up_turns
from sim_harness.plant.disturbances import FIELD, draw
from sim_harness.plant.ground import lay_ground
from sim_harness.plant.onboard import DISTANCE_M, SPEED_MPS
from sim_harness.runs.files import write_run
from sim_harness.runs.runner import Scenario, drive, run_in_process
from tests.support.audit import audit_motion, by, read_rows
from tests.support.lines import SMALL, changed_line

PERIODS = [{"from": "07:00", "to": "07:20", "headway_s": 180}, {"from": "07:20", "to": "08:00", "headway_s": 480}]


@pytest.mark.slow
@pytest.mark.parametrize("down_marks", [False, True])
def test_vehicles_work_trip_after_trip_and_keep_every_limit(tmp_path, down_marks):
    stations = [s | ({"position_down_m": s["position_m"] - 100} if down_marks else {}) for s in SMALL["stations"]]
    line = changed_line(tmp_path, stations=stations, service__periods=PERIODS)
    assert {turn.place for turn in draw_up_turns(line, line.trips).values()} == {"platform", "siding"}
    outcome = run_in_process(Scenario(line, disturbance=FIELD), build_plan(line, "coordinated"))
    write_run(tmp_path, outcome)
    trace, stops = read_rows(tmp_path / "trace.csv"), read_rows(tmp_path / "stops.csv")
    audit_motion(line, [row | {"train_id": row["trip_id"]} for row in trace if row["trip_id"]])
    vehicles = by(trace, "train_id")
    assert len(vehicles) < 10 < len(by(stops, "trip_id")) == len(line.trips)
    for rows in vehicles.values():
        for a, b in pairwise(rows):
            moved_m = abs(float(b["position_m"]) - float(a["position_m"]))
            expected_m = (
                100 if a["direction"] != b["direction"] else (float(a["speed_mps"]) + float(b["speed_mps"])) / 2
            )
            assert int(b["time_s"]) == int(a["time_s"]) + 1 and moved_m == pytest.approx(expected_m, abs=0.2)
    assert Counter(row["power_kw"] for row in trace if not row["trip_id"]).most_common(1)[0][0] == "80.0"
    at = {(row["trip_id"], int(row["time_s"])): float(row["position_m"]) for row in trace}
    for stop in stops:
        if stop["departure_s"]:
            assert float(stop["departure_s"]) >= max(float(stop["ready_s"]), float(stop["planned_departure_s"])) + 0.5
        if stop["arrival_s"]:
            mark_m = line.stations[line.station_index(stop["station"])].position_m
            mark_m -= 100 * (down_marks and stop["trip_id"].startswith("down"))
            assert abs(at[stop["trip_id"], int(np.ceil(float(stop["arrival_s"])))] - mark_m) < 10.5
    assert not {"refused", "withheld", "untrusted", "noisy", "not_paying"} & set(outcome.about["troubles"])


def test_delay_carries_over_to_a_block_s_next_trip(tmp_path):
    trips = [
        {"id": "out", "direction": "up", "departure": "07:00:00", "block": "1"},
        {"id": "back", "direction": "down", "departure": "07:07:40", "block": "1"},
    ]
    line = changed_line(tmp_path, service__periods=None, service__trips=trips)
    calls = run_in_process(Scenario(line, disturbance=replace(FIELD, signal_stops=1.0)), None).calls
    arrival, departure = calls[3], calls[4]
    assert arrival.arrival_s > arrival.planned_arrival_s + 60
    assert departure.departure_s - arrival.arrival_s == pytest.approx(120, abs=15)


def test_the_draws_are_those_of_the_contract(line):
    draws = [draw(line.trips[0], FIELD, seed) for seed in range(5000)]
    legs = [leg for each in draws for leg in each.legs]
    lag_s, overrun_m, red_s = (
        np.array([getattr(leg, key) for leg in legs]) for key in ("start_lag_s", "overrun_m", "signal_red_s")
    )
    assert np.mean([(d.sends_trip_id, d.sends_ready) for d in draws], axis=0) == pytest.approx(0.8, abs=0.02)
    assert (lag_s.min(), lag_s.mean(), lag_s.max()) == pytest.approx((0.5, 1.75, 3), abs=0.02)
    assert np.percentile(abs(overrun_m), 67) == pytest.approx(0.3, abs=0.02) and 9 < abs(overrun_m).max() <= 10
    assert (abs(overrun_m) > 1.5).mean() == pytest.approx(0.02 * 0.85, abs=0.004)
    assert (red_s > 0).mean() == pytest.approx(0.003, abs=0.001) and 20 <= red_s[red_s > 0].min() < red_s.max() <= 120


def test_the_reports_are_those_of_the_contract(line):
    railway, pairs = Scenario(line, disturbance=FIELD).railway(None), []

    def exchange(_, reports):
        pairs.extend((r, railway.fleet[railway.units[r.train_id].runner.row][[DISTANCE_M, SPEED_MPS]]) for r in reports)
        return []

    drive(railway, exchange)
    assert all(dict(PositionReport(**r._asdict())) == r._asdict() for r, _ in pairs[::7])
    drift_m = np.array([r.position_m * (1 if r.direction == "up" else -1) - true[0] for r, true in pairs])
    steps = np.array([r.speed_mps for r, _ in pairs]) * 3.6 / 0.5
    assert 2 < abs(drift_m).max() <= 3.01 and abs(steps - steps.round()).max() < 0.01
    assert steps[[true[1] == 0 for _, true in pairs]].mean() == pytest.approx(0.02, abs=0.006)


@pytest.mark.parametrize(("radius_m", "share"), [(150, 0.5 / 120), (400, 0.65 / 345)])
def test_the_plant_s_curves_follow_roeckl(tmp_path, radius_m, share):
    ground = lay_ground(changed_line(tmp_path, gradients=None, curves=[{"from_m": 0, "radius_m": radius_m}]))
    assert ground.slope[:, 1000] == pytest.approx([share, share])


@pytest.mark.slow
def test_a_leg_with_far_too_much_time_is_not_crawled_and_pays_for_no_other(tmp_path):
    """As the last leg of many GTFS trips, which holds the layover. Its fastest run takes 96 s."""
    line = changed_line(tmp_path, service__run_s=[90, 82, 400], service__run_s_down=[110, 82, 90])
    scenario, library = Scenario(line, to_s=7.5 * 3600, disturbance=FIELD), build_library(Model(line))
    eco, solo = (run_in_process(scenario, build_plan(line, mode, library=library)) for mode in ("eco", "solo"))
    early_s = [
        np.mean([c.planned_arrival_s - c.arrival_s for c in own.calls if c.station == "D" and c.arrival_s])
        for own in (eco, solo)
    ]
    assert early_s[0] > 60 and early_s[1] == pytest.approx(early_s[0], abs=8)
    assert solo.summary()["mean_run_s"] < eco.summary()["mean_run_s"] + 1
