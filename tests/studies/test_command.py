import json

import pytest

from tests.support.commands import sim, sim_json
from tests.support.lines import write_line


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_study_runs_at_a_small_size_and_ours_takes_no_more_energy(tmp_path):
    summaries = sim_json("study", "all", "--quick", "--out", tmp_path)
    assert {name: set(summary["tables"]) for name, summary in summaries.items()} == {
        "integrated": {"table-4", "table-5", "table-7"},
        "two-trains": {"table-1"},
        "mpga": {"table-10"},
        "overlap-milp": {"table-2"},
        "storage": {"devices"},
    }
    for name, summary in summaries.items():
        assert json.loads((tmp_path / name / "summary.json").read_text()) == summary
        assert 0.6 < summary["energy_ratio"] < 1 and (tmp_path / name / "report.html").exists()
    assert all(row["ours"] > row["reproduced"] for row in summaries["two-trains"]["side_by_side"][:2])
    assert summaries["mpga"]["tables"]["table-10"][-1]["Published Es kWh"] == 114.33
    resistor, inverter, storage = summaries["storage"]["tables"]["devices"]
    for mode in ("cruise", "eco", "coordinated"):
        assert inverter[f"{mode} kWh"] < storage[f"{mode} kWh"] < resistor[f"{mode} kWh"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["overlap"], "not among integrated, two-trains"),
        (["mpga", "--set", "generation=3"], "no such parameter; they are section_m, generations"),
        (["two-trains", "--set", "offsets_s=20,soon"], "offsets_s of two-trains"),
        (["integrated", "--from", "03:00", "--to", "04:00"], "no trip leaves in that window"),
    ],
)
def test_bad_input_is_refused_before_anything_is_run(tmp_path, arguments, cause):
    assert (
        cause in sim("study", *arguments, "--out", tmp_path / "out", status=2).stderr
        and not (tmp_path / "out").exists()
    )


def test_a_line_with_only_short_trips_is_refused_by_the_timetable_studies(tmp_path):
    trips = [{"id": "short", "from": "B", "to": "D", "departure": "07:00"}]
    path = write_line(tmp_path, service__periods=None, service__trips=trips)
    assert "call at every station" in sim("study", "all", "--line", path, "--out", tmp_path, status=2).stderr
