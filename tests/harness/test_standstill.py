"""A simulated train that has to stop stands still, and then runs on at a sensible speed."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import pytest

from ato_advisor.loading.line import load_line
from protocols import Advice, Phase
from sim_harness.plant.disturbances import FIELD, NONE, draw
from sim_harness.plant.outfit import Outfit
from sim_harness.plant.railway import Railway
from sim_harness.runs.runner import Scenario, drive, fitted, run_in_process
from tests.support.lines import changed_line

HILLY = Path(__file__).parents[1] / "advisory" / "hilly.yaml"
RED_S = 150
WALKING_MPS = 1.0


def spells_s(trace, stretch, chosen):
    """How long each spell of the chosen seconds lasts."""
    return [len(list(seconds)) for is_chosen, seconds in groupby(chosen[trace.train == stretch]) if is_chosen]


def longest_crawl_s(trace):
    crawling = (trace.speed_mps > 0) & (trace.speed_mps < WALKING_MPS)
    return max(max(spells_s(trace, stretch, crawling), default=0) for stretch in set(trace.train.tolist()))


def test_a_signal_on_a_steep_descent_stops_a_train_for_as_long_as_it_is_red():
    scenario = Scenario(load_line(HILLY), 7 * 3600, 7.5 * 3600, FIELD)
    outcome = run_in_process(scenario, None)
    trace, trip = outcome.trace, next(trip for trip in scenario.trips(None) if trip.id == "up-070600")
    red_s = draw(trip, FIELD, scenario.seed).legs[4].signal_red_s
    standing = (trace.speed_mps == 0) & (trace.position_m > 4900) & (trace.position_m < 6000)
    assert 20 <= red_s <= 120
    assert spells_s(trace, trace.trip_ids.index(trip.id), standing) == [pytest.approx(red_s, abs=2)]
    assert longest_crawl_s(trace) <= 5 and outcome.late_s.mean() < 10


def advising_once():
    """Each train is told, as it stands at its first platform, to motor for 150 m and coast. It hears no more."""
    phases = (
        Phase(mode="traction", until_m=150, speed_mps=16, effort=1),
        Phase(mode="coast", until_m=1080, speed_mps=15, effort=0),
        Phase(mode="brake", until_m=1200, speed_mps=0, effort=0.9),
    )
    common = {"seq": 1, "based_on_seq": 1, "plan_version": 1, "next_station": "B", "depart_s": None, "reason": ""}

    def exchange(now_s, reports):
        times_s = {"issued_s": now_s, "valid_until_s": now_s + 3600, "arrive_s": now_s + 130}
        return [Advice(train_id=r.train_id, phases=phases, level=2, **common, **times_s) for r in reports if r.seq == 1]

    return exchange


@pytest.mark.parametrize("permille", [-40, -3, 0, 35])
@pytest.mark.parametrize(
    ("takes", "ato"),
    [
        ("nothing", None),
        ("phases", None),
        *((takes, ato) for takes in ("times", "levels") for ato in ("coast", "band", "cruise")),
    ],
)
def test_no_train_creeps_to_a_signal_to_the_train_ahead_or_to_its_mark(tmp_path, permille, takes, ato):
    line = changed_line(
        tmp_path,
        gradients=[{"from_m": 0, "permille": permille}],
        service__periods=None,
        service__trips=[{"id": f"t{i}", "from": "A", "to": "B", "departure": f"07:0{2 * i}:00"} for i in range(2)],
        ato={"takes": takes, "levels_pct": [100, 115]},
    )
    first, second = (draw(trip, NONE, 1) for trip in line.trips)
    first = replace(first, legs=(replace(first.legs[0], signal_at=0.6, signal_red_s=RED_S),))
    railway = Railway(line, line.trips, [first, second], 0.0, fitted(Outfit(ato), line))
    outcome = drive(railway, advising_once())
    trace = outcome.trace
    standing = (trace.speed_mps == 0) & (trace.position_m > 1) & (trace.position_m < 1199)
    assert spells_s(trace, 0, standing) == [pytest.approx(RED_S, abs=2)]
    assert len(spells_s(trace, 1, standing)) == 1
    assert longest_crawl_s(trace) <= 12 and outcome.safety.least_gap_m > 19 and outcome.safety.stop_error_m < 0.1
