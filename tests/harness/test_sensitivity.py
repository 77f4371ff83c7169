import statistics

import pytest

from sim_harness.runs.assumptions import OFFSET, cases_of, shifted, trains_needed
from sim_harness.runs.runner import Scenario
from tests.support.commands import sim_json
from tests.support.lines import changed_line


def test_the_offsets_go_round_a_whole_headway_and_move_only_the_down_trips(line):
    written, *cases = cases_of(Scenario(line, to_s=7.2 * 3600), 9)
    offsets = [case for case in cases if case.assumption == OFFSET]
    assert [case.offset_s for case in offsets] == [-80, -60, -40, -20, 20, 40, 60, 80]
    leaving_s = {trip.id: trip.departure_s[0] for trip in written.scenario.trips(None)}
    moved_s = {(t.id[:2], t.departure_s[0] - leaving_s[t.id]) for t in offsets[0].scenario.trips(None)}
    assert moved_s == {("up", 0), ("do", -80)} and len(offsets[0].scenario.trips(None)) == 8


@pytest.mark.parametrize(("later_s", "trains"), [(0, 6), (90, 5), (-90, 5), (30, 6)])
def test_trains_are_counted_as_by_hand(tmp_path, later_s, trains):
    """A trip takes 345 s and turning 90 s: 2.42 headways each way, or 4.83 for the round."""
    line = changed_line(tmp_path, service__run_s=[100, 85, 105], service__min_turnaround_s=90)
    assert trains_needed(line, shifted(line.trips, later_s)) == trains


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_range_is_that_of_the_cases_and_the_ranking_is_by_it(tmp_path, line_file):
    options = "--to", "07:04", "--disturbance", "typical"
    found = sim_json("compare", line_file, *options, "--sensitivity", "--out", tmp_path)["sensitivity"]
    cases = {(case["assumption"], case["change"]): case for case in found["cases"]}
    pct = [case["saving_pct"]["eco"] for case in cases.values()]
    assert found["saving_pct"]["eco"] == pytest.approx(
        {"median": statistics.median(pct), "min": min(pct), "max": max(pct)}, abs=0.01
    )
    widths = [each["max"] - each["min"] for each in found["assumptions"]]
    assert widths == sorted(widths, reverse=True) and len(widths) == 8
    # Four trips draw 80 kW more for about six minutes each; a part of that comes from braking.
    assert 15 < cases["auxiliaries", "× 2"]["kwh"]["eco"] - cases["as written", ""]["kwh"]["eco"] < 36
    least_kwh = min(case["kwh"]["eco"] for case in cases.values() if "cruise" in case["kwh"])
    best = found["best_offset"]["eco"]
    assert best["saving_pct"] == pytest.approx(100 * (1 - least_kwh / cases["as written", ""]["kwh"]["eco"]), abs=0.01)
    assert "What to measure first" in (tmp_path / "report.html").read_text(encoding="utf-8")
