"""`ato-sim appraise`, checked as its page says: by `compare` on the line files that it writes."""

import json
import shutil

import pytest

from ato_advisor.formats.level_files import rows_of, with_levels
from ato_advisor.formats.tables import TableOptions
from ato_advisor.loading.line import load_line
from sim_harness.appraisal.calendar import samples_of
from sim_harness.appraisal.logged import logged_levels
from sim_harness.replay.learning import learn_from
from sim_harness.replay.operations import read_operations
from tests.support.commands import sim, sim_json
from tests.support.lines import DAYS, changed_line, write_line

SHORT = [{"from": "07:00", "to": "07:15", "headway_s": 180}]
PRICES = "--price-per-kwh", 0.2, "--co2-kg-per-kwh", 0.5, "--cost", "daemon=1000", "--cost", "storage=500"


@pytest.fixture(scope="module")
def appraised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("appraisal")
    file = write_line(folder, name="<b>Small</b>", ato={"takes": "times"}, service__periods=SHORT)
    arguments = "appraise", file, "--out", folder / "out", "--inverters", 1, "--levels", 3, *PRICES
    return arguments, folder / "out", {row["id"]: row for row in sim_json(*arguments)["options"]}


@pytest.mark.slow
def test_each_row_is_a_year_of_its_line_file_and_a_stopped_study_goes_on(appraised):
    arguments, out, rows = appraised
    measures = "levels", "timetable", "inverters", "storage"
    assert list(rows) == ["today", "daemon", *measures, *(f"{each}+daemon" for each in measures)]
    for name in ("today", "timetable", "inverters", "storage+daemon"):
        row = rows[name]
        (run,) = sim_json("compare", out / row["line_file"], "--mode", row["mode"])["modes"][row["mode"]]["runs"]
        assert row["energy_mwh"] == pytest.approx(0.365 * run["net_kwh"], abs=0.06)
    for row in rows.values():
        assert row["saving_low_mwh"] <= row["saving_mwh"] <= row["saving_high_mwh"]
        assert row["saving_mwh"] == pytest.approx(rows["today"]["energy_mwh"] - row["energy_mwh"], abs=0.11)
        assert row["saving_money"] == pytest.approx(200 * row["saving_mwh"], abs=11)
        assert row["saving_co2_t"] == pytest.approx(0.5 * row["saving_mwh"], abs=0.1)
        assert row["id"] == "today" or row["saving_mwh"] > 0
    both = rows["storage+daemon"]
    assert both["payback_years"] == pytest.approx(1500 / both["saving_money"], abs=0.06)
    assert rows["inverters"]["payback_years"] is None and len(rows["inverters"]["sites"]) == 1
    assert "<b>Small" not in (out / "report.html").read_text(encoding="utf-8")
    newest = max((out / "work").iterdir(), key=lambda path: path.stat().st_mtime)
    newest.write_bytes(newest.read_bytes()[:100])
    again = sim(*arguments, "--json")
    assert again.stderr.count("kept from an earlier run") == 21 and "22/22" in again.stderr
    assert json.loads(again.stdout)["options"] == list(rows.values())


def test_the_year_follows_the_calendar(tmp_path):
    """2026 has 261 workdays, of which the file closes one, and 52 of each other day."""
    samples = samples_of(changed_line(tmp_path, **DAYS), 2026)
    assert [(sample.kind, len(sample.dates)) for sample in samples] == [("", 260), ("saturday", 104)]
    assert sorted(set(samples[1].dates.values())) == [0.25, 1.0]  # a Sunday has one of a Saturday's four trips


def test_each_level_of_traffic_gets_a_window_of_whole_headways():
    (sample,) = samples_of(load_line("guangzhou-7"), 2026)
    window = {hour: sample.windows_s[sample.stratum[60 * hour]] for hour in (8, 13, 18, 22)}
    assert window[8] == window[18]
    for hour, headway_s, hours in ((8, 200, [(7, 9), (17, 19)]), (13, 360, [(10, 17)]), (22, 600, [(20, 24.4)])):
        from_s, to_s = window[hour]
        assert (to_s - from_s) % headway_s == 0
        # A period's last trips take 22 minutes, so the line stays nearly as full for some time after it.
        assert any(3600 * start < from_s < to_s < 3600 * end + 660 for start, end in hours)


@pytest.mark.slow
def test_today_is_driven_as_a_log_shows(tmp_path):
    """The file says that the ATO coasts, and the log shows one that holds its speed."""
    file = write_line(tmp_path, ato={"takes": "times"}, service__periods=SHORT, service__supplement_pct=25)
    logged = sim_json(
        "run", file, "--mode", "unadvised", "--ato", "cruise", "--no-baselines", "--out", tmp_path / "log"
    )
    line = load_line(file)
    identified, _ = learn_from(read_operations(tmp_path / "log/trace.csv", line, TableOptions(), ()), {})
    (tmp_path / "today.yaml").write_text(
        with_levels(file, line, rows_of(line, logged_levels(line, identified)), tmp_path)
    )
    declared, today = (
        sim_json("run", each, "--mode", "unadvised", "--no-baselines", "--out", tmp_path / "run")["traction_kwh"]
        for each in (file, tmp_path / "today.yaml")
    )
    assert today == pytest.approx(logged["traction_kwh"], rel=0.015) and declared < 0.97 * logged["traction_kwh"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--cost", "flywheel=5"), "the option is one of daemon, levels"),
        (("--cost", "daemon=1,000"), "without separators"),
        (("--cost", "daemon=1000"), "payback needs a price"),
    ],
)
def test_a_bad_cost_is_refused_before_any_work(tmp_path, line_file, arguments, message):
    assert message in sim("appraise", line_file, "--out", tmp_path / "out", *arguments, status=2).stderr


def test_the_line_file_is_never_written_over(tmp_path, line_file):
    shutil.copy(line_file, tmp_path / "today.yaml")
    assert (
        "would replace the line file"
        in sim("appraise", tmp_path / "today.yaml", "--out", tmp_path, "--force", status=2).stderr
    )
