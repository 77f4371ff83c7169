"""An error says what is wanted in the user's terms, whether the value is in a line file, a setting or a message."""

import pytest

from ato_advisor.formats.line.file import read_draft
from ato_advisor.runtime.errors import InputError
from ato_advisor.service.configuration import configure
from protocols import PositionReport
from tests.support.lines import write_line

PAIR = "should be two values, one for each track, such as [0.04, 0.04]"


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("supply__track_resistance_ohm_per_km", 0.04, PAIR),
        ("supply__track_resistance_ohm_per_km", [0.04], PAIR),
        ("supply__track_resistance_ohm_per_km", [0.04] * 3, PAIR),
        ("supply__track_resistance_ohm_per_km", [0.04, 0], "should be at least 0.000001 (found '0')"),
        ("supply__track_resistance_ohm_per_km", [0.04, None], "should be a number, but has no value"),
        ("service__run_s", 90, "should be a list of values (found '90')"),
        ("train__resistance", 4, "should be a set of keys, each with its value (found '4')"),
        ("train__mass_t", "heavy", "should be a number (found 'heavy')"),
        ("train__mass_t", "inf", "should be a number (found 'inf')"),
        ("train__length_m", 0, "should be above 0 (found '0')"),
        ("train__max_traction_kw", 2e6, "should be at most 1000000 (found '2000000.0')"),
        ("ato__levels_pct", [], "has too few values; give at least 1"),
        ("ato__levels_pct", list(range(100, 121)), "has too many values; give at most 20"),
        ("ato__drives", "fast", "should be 'coast' or 'cruise' (found 'fast')"),
        ("name", ["A", "B"], "should be text"),
        ("name", "", "should not be empty"),
        ("name", "x" * 300, f"should have at most 256 characters (found '{'x' * 60}')"),
    ],
)
def test_a_fault_in_a_line_file(tmp_path, key, value, cause):
    assert [fault.cause for fault in read_draft(write_line(tmp_path, **{key: value})).faults.found] == [cause]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("shadow: maybe", "should be true or false (found 'maybe')"),
        ("record_files: 2.5", "should be a whole number (found '2.5')"),
        ("store: [a, b]", "should be the path of a file or a folder"),
    ],
)
def test_a_fault_in_the_daemons_settings(tmp_path, setting, cause):
    (path := tmp_path / "settings.yaml").write_text(setting)
    with pytest.raises(InputError) as caught:
        configure({}, path)
    assert [fault.cause for fault in caught.value.faults] == [cause]


def test_a_fault_in_a_reports_target():
    target = {"station": "B", "depart_s": "soon", "arrive_s": 1090}
    report = PositionReport(train_id="T", seq=1, time_s=0, direction="up", position_m=0, speed_mps=0, target=target)
    assert report.target_fault == "target.depart_s: should be a number (found 'soon')"
