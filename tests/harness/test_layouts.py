"""Closed-loop runs on a fork, a loop and a mixed fleet, judged from their files."""

from itertools import pairwise

import numpy as np
import pytest

from ato_advisor.formats.tables import TableOptions
from ato_advisor.loading.powerflow_trace import meter_trace
from ato_advisor.planning.plan import build_plan
from ato_advisor.runtime.errors import InputError
from sim_harness.plant.disturbances import FIELD, NONE
from sim_harness.replay.operations import read_operations
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.files import write_run
from sim_harness.runs.runner import Scenario, refuse_unless_plain, run_in_process
from tests.support.audit import by, read_rows
from tests.support.lines import FORK, LOOP, SHORT_TRAIN, changed_line

HALF_HOUR = {"from": "07:00", "to": "07:30", "headway_s": 200}
MIXED = {
    "train_types": [SHORT_TRAIN],
    "service__periods": [HALF_HOUR | {"train_type": ["usual", "short"]}],
    "supply__dead_sections": [{"id": "G", "from_m": 560, "to_m": 600}],
    "supply__loads": [
        {"id": "depot", "position_m": 3000, "periods": [{"from": "07:10", "to": "07:16", "power_kw": 500}]}
    ],
}
LINES = {
    "fork": FORK | {"service__periods": [period | {"to": "07:30"} for period in FORK["service__periods"]]},
    "loop": LOOP | {"service__periods": [HALF_HOUR]},
    "mixed": MIXED,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_service_is_kept_and_the_trace_meters_and_replays(tmp_path, name):
    line = changed_line(tmp_path, **LINES[name])
    eco = build_plan(line, "eco")
    outcomes = {
        plan.mode: run_in_process(Scenario(line, disturbance=FIELD), plan)
        for plan in (eco, build_plan(line, "coordinated", library=eco.library))
    }
    against = compare_scores({mode: [Score.of(each)] for mode, each in outcomes.items()})["modes"]["coordinated"]
    assert against["against"]["eco"]["service_kept"] and against["against"]["eco"]["saving_pct"]["mean"] > 2
    summary = against["runs"][0]
    assert not {"refused", "withheld", "untrusted", "jump", "overlap", "stale"} & set(summary["troubles"])
    write_run(tmp_path, outcomes["coordinated"])
    assert meter_trace(line, tmp_path / "trace.csv")["substation_kwh"] == pytest.approx(summary["substation_kwh"], 1e-4)
    runs = read_operations(tmp_path / "trace.csv", line, TableOptions(), ()).runs

    def calls(trips):
        return sorted((trip.train_type, [line.stations[i].id for i in trip.stations]) for trip in trips)

    assert calls(run.trip for run in runs) == calls(line.trips)
    if name == "mixed":
        dead = [row for row in read_rows(tmp_path / "trace.csv") if 560 < float(row["position_m"]) < 600]
        assert {float(row["voltage_v"]) for row in dead} == {0} and min(float(row["speed_mps"]) for row in dead) > 5
        assert summary["fixed_load_kwh"] == pytest.approx(500 * 0.1, rel=0.01)
    with pytest.raises(InputError, match="SUMO cannot take"):
        refuse_unless_plain(line, "SUMO")


@pytest.mark.parametrize("mode", [None, "coordinated"])
@pytest.mark.slow
def test_two_trains_that_are_timed_into_a_junction_together_pass_it_one_by_one(tmp_path, mode):
    trips = [
        {"id": "main", "from": "C", "to": "A", "departure": "07:00:10"},
        {"id": "north", "from": "E", "to": "A", "departure": "07:00:00"},
    ]
    line = changed_line(tmp_path, **FORK | {"service__periods": None}, service__trips=trips)
    write_run(tmp_path, run_in_process(Scenario(line, disturbance=NONE), mode and build_plan(line, mode)))
    rows = [row for row in read_rows(tmp_path / "trace.csv") if row["branch"] == "main"]
    trunk = by((row for row in rows if float(row["position_m"]) < 1500), "time_s").values()
    gaps_m = [b - a for own in trunk for a, b in pairwise(sorted(float(row["position_m"]) for row in own))]
    assert len(gaps_m) > 30 and np.min(gaps_m) > line.train.length_m
