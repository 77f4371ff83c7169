"""Levels in the line file, and the command that designs them."""

import csv
import sqlite3
from dataclasses import replace

import pytest

from ato_advisor.formats.line.file import read_draft
from ato_advisor.loading.line import complete, load_line
from ato_advisor.planning.identification import AtoKey, AtoParameters
from ato_advisor.planning.plan import PeakSettings, build_plan
from ato_advisor.planning.turnarounds import turnaround_slack_s
from ato_advisor.railway.ato import Level, Preset
from ato_advisor.runtime.errors import InputError
from ato_advisor.store.plans import PlanStore, obtain_plan
from sim_harness.plant.disturbances import NONE
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import advisor, advisor_json, sim_json
from tests.support.lines import changed_line, write_line


def rows(*levels, **more):
    return [{"from": "A", "to": "B", "level": level, "run_s": run_s} | more for level, run_s in levels]


def test_levels_come_from_rows_a_table_or_percentages(tmp_path):
    (tmp_path / "levels.csv").write_text("From;To;Level;run_s;top_kmh\nA;B;2;90,5;60\nA;B;1;82;\n")
    line, (warning,) = complete(read_draft(write_line(tmp_path, ato={"takes": "levels", "levels": "levels.csv"})))
    assert line.ato.levels_of((0, 1), 78) == (Level(82), Level(90.5, Preset(pytest.approx(60 / 3.6))))
    assert [level.run_s for level in line.ato.levels_of((1, 0), 100)] == [102, 107, 111, 117, 123]
    assert "no rows for 5 legs, such as B–C" in warning.cause
    assert changed_line(tmp_path, ato={"levels_pct": [100, 110]}).ato.levels_of((0, 1), 80) == (Level(80), Level(88))


@pytest.mark.parametrize(
    ("ato", "place", "cause"),
    [
        ({"takes": "level"}, "ato.takes", "'levels'"),
        ({"levels_pct": [110, 105]}, "ato.levels_pct", "must rise"),
        ({"levels_pct": [2, 7]}, "ato.levels_pct[0]", "100"),
        ({"levels": rows((1, 60))}, "ato.levels[0].run_s", "below the minimum"),
        ({"levels": rows((1, 90), (2, 85))}, "ato.levels[1].run_s", "has to be the fastest"),
        ({"levels": rows((1, 85), (3, 90))}, "ato.levels[1]", "has no level 2"),
        ({"levels": rows((1, 85), (1, 90))}, "ato.levels[1].level", "given twice"),
        ({"levels": rows((1, 85), to="X")}, "ato.levels[0].to", "no station 'X'"),
        ({"levels": rows((1, 85), brake_mps2=0.5)}, "ato.levels[0]", "needs top_kmh or coast_after_m"),
    ],
)
def test_a_fault_in_the_levels_is_named(tmp_path, ato, place, cause):
    with pytest.raises(InputError) as raised:
        changed_line(tmp_path, ato=ato)
    assert raised.value.faults[0].place.endswith(place) and cause in raised.value.faults[0].cause


def test_a_misspelt_station_is_one_fault(tmp_path):
    with pytest.raises(InputError) as raised:
        changed_line(tmp_path, ato={"levels": rows((1, 85), to="X") + rows((2, 90))})
    assert [fault.cause for fault in raised.value.faults] == ["there is no station 'X'"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_designed_levels_load_from_anywhere_and_beat_the_default_ones(tmp_path, line, plan_for):
    (tmp_path / "limits.csv").write_text("from_m,kmh\n0,80\n2700,55\n2900,80\n")
    source = write_line(tmp_path, speed_limits="limits.csv", ato={"takes": "times", "levels_pct": [105]})
    source.write_text(
        "# Our notes.\n" + source.read_text().replace("timezone: Europe/Berlin", "timezone: Europe/Berlin  # assumed")
    )
    out = tmp_path / "supplier" / "new.yaml"
    result = advisor_json("levels", source, "--count", 4, "--out", out)
    new = load_line(out)
    assert replace(new, ato=line.ato, remarks="", assumed=()) == line
    assert (new.ato.takes, new.remarks, new.assumed) == ("levels", "Our notes.", ("timezone",))
    least_s = {(leg["from"], leg["to"]): leg["min_run_s"] for leg in advisor_json("check", out)["legs"]}
    table = list(csv.DictReader((out.parent / "new-levels.csv").read_text().splitlines()))
    assert len(table) == len(result["levels"]) == 4 * 6 and "Level 4" in (out.parent / "new-levels.html").read_text()
    assert all(0 < float(r["run_s"]) - least_s[r["from"], r["to"]] < 2 for r in table if r["level"] == "1")
    assert (
        min(float(row["traction_kw"]) for row in table) < 2000 and min(float(row["brake_kw"]) for row in table) < 2500
    )
    assert changed_line(out.parent, ato={"takes": "levels", "levels": "new-levels.csv"}).ato == new.ato
    default_kwh, designed_kwh = (
        run_in_process(
            Scenario(each), build_plan(each, "coordinated", library=plan_for("eco").library)
        ).ledger.substation_kwh
        for each in (line.taking("levels"), new)
    )
    assert designed_kwh < 0.98 * default_kwh
    assert "--force" in advisor("levels", source, "--out", source, status=2).stderr


def test_lessons_are_kept_until_their_level_or_leg_changes(tmp_path, line):
    parameters, path = AtoParameters(3.0, overruns=((85, 2.0, 1.5),)), tmp_path / "p.db"
    identified = dict.fromkeys(
        [AtoKey("levels", (0, 1), 2), AtoKey("times", (0, 1)), AtoKey("times", (2, 3))], parameters
    )
    with PlanStore(path) as store:
        store.keep_identified(line, identified)
        assert set(store.identified(changed_line(tmp_path, ato={"levels_pct": [102, 109]}))) == set(
            list(identified)[1:]
        )
        moved = replace(line, stations=(*line.stations[:3], replace(line.stations[3], position_m=3800.0)))
        assert set(store.identified(moved)) == set(list(identified)[:2])
    assert obtain_plan(line, "eco", PeakSettings(), path).identified == identified
    connection = sqlite3.connect(path, isolation_level=None)
    connection.execute("UPDATE ato_parameters SET parameters = replace(parameters, '1.5', '9.5')")
    connection.close()
    with pytest.raises(InputError, match="damaged"):
        obtain_plan(line, "eco", PeakSettings(), path)


def test_lateness_at_the_terminus_costs_more_the_tighter_the_turnaround(line, plan_for):
    up = next(trip for trip in line.trips if trip.sign > 0)
    slack_s = turnaround_slack_s(line, line.trips)
    assert slack_s[line.trips.index(up)] == -(up.arrival_s[-1] + 120 - 7 * 3600) % 180 and slack_s[-1] == float("inf")

    def ten_seconds_j(spare_s):
        tight = replace(line, min_turnaround_s=120 + slack_s[line.trips.index(up)] - spare_s, trips=line.trips[:12])
        day = build_plan(tight, "solo", library=plan_for("eco").library).day
        values_j = day.policies[line.trips.index(up)].values_j[-1]
        return (values_j[40] - values_j[30]) / day.prices.late_w

    assert ten_seconds_j(0) == pytest.approx(25) and 5 < ten_seconds_j(90) < 7


@pytest.mark.slow
def test_passengers_board_no_faster_in_a_shortened_dwell(line, plan_for):
    plan, published = plan_for("optimised"), {trip.id: trip for trip in line.trips}
    assert any(new.dwell_s(1) < published[new.id].dwell_s(1) for new in plan.day.trips)
    calls = run_in_process(Scenario(line, disturbance=NONE), plan).calls
    needs_s = {(c.station, round(c.ready_s - c.arrival_s, 6)) for c in calls if c.ready_s and c.arrival_s}
    assert needs_s == {("B", 27), ("C", 22)}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["unadvised", pytest.param("solo", marks=pytest.mark.exhaustive)])
def test_levels_that_are_designed_for_a_mode_beat_the_usual_ones_in_it(tmp_path, mode):
    hours = [{"from": "07:00", "to": "11:00" if mode == "solo" else "08:00", "headway_s": 180}]
    source = write_line(tmp_path, ato={"takes": "levels"}, service__periods=hours)
    advisor("levels", source, "--mode", mode, "--out", tmp_path / "new.yaml")
    usual, new, eco = (
        sim_json("compare", file, "--mode", each)["modes"][each]["runs"][0]
        for file, each in ((source, mode), (tmp_path / "new.yaml", mode), (tmp_path / "new.yaml", "eco"))
    )
    assert new["net_kwh"] < 0.98 * usual["net_kwh"]
    baseline = usual if mode == "unadvised" else eco
    assert new["mean_late_s"] < baseline["mean_late_s"] + 3 and new["mean_run_s"] < baseline["mean_run_s"] + 1


def test_a_retimed_day_that_does_not_win_is_not_offered(tmp_path):
    """Two trains that never meet, and whose run times and dwells may not change, gain nothing by moving."""
    trips = [{"id": due, "direction": "up", "departure": due} for due in ("07:00", "07:30")]
    fixed = {"timetable": {"run_s": 0, "dwell_s": 0}}
    file = write_line(tmp_path, ato={"takes": "levels"}, tolerances=fixed, service__periods=None, service__trips=trips)
    modes = sim_json("compare", file, "--mode", "coordinated,optimised")["modes"]
    assert modes["optimised"]["runs"][0]["retimed"] is False
    assert modes["optimised"]["net_kwh"] == modes["coordinated"]["net_kwh"]


def test_new_users_start_from_an_ato_that_exists(tmp_path, line_file):
    advisor("init", tmp_path / "new.yaml")
    assert advisor_json("check", tmp_path / "new.yaml")["ato"]["takes"] == "times"
    assert "No known ATO" not in advisor("check", tmp_path / "new.yaml").stdout
    assert "No known ATO takes phases" in advisor("check", line_file).stdout
