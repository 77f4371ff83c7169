import json
import subprocess
import sys

import pytest
from pydantic import ValidationError

from protocols import PositionReport, Restrict, Topics, parse_command
from protocols.messages import PlainReport

REPORT = {"train_id": "T1", "seq": 3, "time_s": 1.7e9, "direction": "up", "position_m": 12.5, "speed_mps": 4}


def test_a_plain_report_has_the_fields_of_a_position_report():
    assert PlainReport._fields == tuple(PositionReport.model_fields)
    assert PlainReport(**REPORT)._asdict() == PositionReport(**REPORT).model_dump()


def test_readers_ignore_unknown_fields():
    assert PositionReport.model_validate_json(json.dumps(REPORT | {"doors": "shut"})).position_m == 12.5


@pytest.mark.parametrize(
    "change",
    [
        {"speed_mps": -1},
        {"position_m": float("nan")},
        {"direction": "left"},
        {"train_id": "a/b"},
        {"train_id": "a\n"},
        {"seq": -1},
    ],
)
def test_an_unsound_report_is_refused(change):
    with pytest.raises(ValidationError):
        PositionReport.model_validate_json(json.dumps(REPORT | change))


def test_topics_follow_the_contract():
    topics = Topics("g7")
    assert topics.position("T1") == "ato/v1/g7/train/T1/position"
    assert topics.advice("列车") == "ato/v1/g7/train/列车/advice"
    assert (topics.command, topics.result) == ("ato/v1/g7/ats/command", "ato/v1/g7/ats/result")
    assert (topics.forecast, topics.status) == ("ato/v1/g7/power/forecast", "ato/v1/g7/status")
    assert topics.train_of("ato/v1/g7/train/T1/position") == "T1"
    assert topics.train_of("ato/v1/other/train/T1/position") is None


@pytest.mark.parametrize("name", ["", "a/b", "+", "#", "a\0"])
def test_a_name_cannot_reach_into_another_topic(name):
    with pytest.raises(ValueError, match="cannot be part of a topic"):
        Topics("g7").advice(name)


def test_a_command_is_read_by_its_kind():
    command = parse_command('{"id": 7, "kind": "restrict", "from_m": 1, "to_m": 90, "speed_kmh": 25}')
    assert command == Restrict(id="7", from_m=1, to_m=90, speed_kmh=25)


def test_protocols_imports_nothing_heavy():
    code = "import sys, protocols; print([m for m in ('numpy', 'ato_advisor', 'paho') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
