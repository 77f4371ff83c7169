import json
import subprocess
import sys

import jsonschema
import pytest
from pydantic import ValidationError

from protocols import PositionReport, Restrict, Topics, parse_command
from protocols.documents import message_schemas
from protocols.messages import PlainReport

REPORT = {"train_id": "T1", "seq": 3, "time_s": 1.7e9, "direction": "up", "position_m": 12.5, "speed_mps": 4}
TARGET = {"station": "B", "depart_s": 1000, "arrive_s": 1090}


def test_a_plain_report_has_the_fields_of_a_position_report():
    assert PlainReport._fields == tuple(PositionReport.model_fields)
    assert PlainReport(**REPORT)._asdict() == dict(PositionReport(**REPORT))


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


def test_a_target_crosses_the_wire_as_it_was_sent_and_as_the_schema_says():
    sent = REPORT | {"target": TARGET | {"latest_depart_s": 1000, "earliest_arrive_s": 1085, "last_station": "D"}}
    report, schema = PositionReport.model_validate_json(json.dumps(sent)), message_schemas()["position"]
    assert json.loads(report.model_dump_json(exclude_none=True)) == sent and report.target_fault is None
    jsonschema.validate(sent, schema)
    assert schema["$defs"]["ReportedTarget"]["required"] == list(TARGET) and "target_fault" not in schema["properties"]


def test_a_target_is_read_as_it_is_meant():
    sent = {"station": 7, "depart_s": "1970-01-01T01:16:40+01:00", "arrive_s": "1090", "last_station": ""}
    report = PositionReport(**REPORT, target=sent, target_fault="not the sender's to say")
    assert report.target.model_dump(exclude_none=True) == TARGET | {"station": "7"} and report.target_fault is None


@pytest.mark.parametrize(
    ("target", "field"),
    [
        ("soon", "target"),
        ({"station": "B", "depart_s": 1000}, "target.arrive_s"),
        (TARGET | {"station": ""}, "target.station"),
        (TARGET | {"depart_s": float("nan")}, "target.depart_s"),
        (TARGET | {"depart_s": "2026-01-05T07:00:00"}, "target.depart_s"),
        (TARGET | {"arrive_s": 999}, "target.arrive_s"),
        (TARGET | {"latest_depart_s": 999}, "target.latest_depart_s"),
        (TARGET | {"earliest_depart_s": 1010, "latest_depart_s": 1005}, "target.latest_depart_s"),
        (TARGET | {"earliest_arrive_s": 1095, "latest_arrive_s": 1085}, "target.latest_arrive_s"),
    ],
)
def test_a_malformed_target_is_named_and_the_report_survives(target, field):
    report = PositionReport.model_validate_json(json.dumps(REPORT | {"target": target}))
    assert (report.position_m, report.target, report.target_fault.partition(": ")[0]) == (12.5, None, field)
    assert "target_fault" not in report.model_dump_json()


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
