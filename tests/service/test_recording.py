import json
import shutil

import pytest

from ato_advisor.runtime.errors import InputError
from ato_advisor.service.settings import parse_broker
from sim_harness.links.brokers import local_broker
from sim_harness.links.mqtt import MqttLink
from sim_harness.replay.messages import replay_to_core
from sim_harness.runs.runner import Scenario, drive
from tests.support.commands import sim_json
from tests.support.lines import changed_line
from tests.support.wire import Peer, daemon


@pytest.fixture(scope="module")
def recording(tmp_path_factory, line, line_file, built_store):
    """A live run over MQTT with bad messages, an outage, and the plan swap that follows it."""
    folder = tmp_path_factory.mktemp("recording")
    options = (
        "--store",
        shutil.copy(built_store, folder / "p.db"),
        "--clock",
        "messages",
        "--record",
        folder / "r",
        "--record-file-mb",
        0.3,
    )
    with (
        local_broker() as broker,
        Peer(broker.address) as peer,
        daemon(line_file, broker.url, folder / "log", *options),
    ):
        peer.expect_state("online")
        with MqttLink(parse_broker(broker.url), "small") as link:

            def exchange(now_s, reports):
                if now_s % 3600 == 300:
                    peer.send("train/x/position", b"\xff not JSON")
                    peer.command(id="out", kind="substation_out", substation="S2")
                    peer.status_reaches(lambda status: status["plan_version"] > 1)
                return link.exchange(now_s, reports)

            drive(Scenario(line, to_s=7.2 * 3600).railway(None), exchange)
    return folder / "r"


@pytest.mark.slow
def test_a_live_run_with_a_plan_swap_replays_to_the_same_advice(tmp_path, recording, line_file):
    summary = sim_json("replay", line_file, recording, "--out", tmp_path)
    assert len(list(recording.iterdir())) > 2 and summary["plan_swaps"] >= 1 and summary["warnings"] == []
    assert summary["recorded"] == summary["same"] >= 8 * 3 and summary["differing"] == 0


def test_a_recording_that_is_cut_off_opens_up_to_the_cut(tmp_path, recording, line):
    data = min(recording.iterdir()).read_bytes()
    cut = data.rindex(b'"kind": "in"') + 20
    (tmp_path / "cut.jsonl").write_bytes(data[:cut])
    found = replay_to_core(tmp_path / "cut.jsonl", line)
    assert (
        "cut off" in found.warnings[0]
        and found.inputs == data.count(b'"kind": "in"') - 1
        and found.same == found.recorded > 0
    )


def test_advice_that_differs_is_shown(tmp_path, recording, line):
    records = [json.loads(text) for text in min(recording.iterdir()).read_text().splitlines()]
    first = next(record for record in records if record.get("topic", "").endswith("/advice"))
    advice = json.loads(first["payload"])
    first["payload"] = json.dumps(advice | {"depart_s": advice["depart_s"] + 1})
    (tmp_path / "r.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    (shown,) = replay_to_core(tmp_path / "r.jsonl", line).shown
    assert (shown["field"], shown["replayed"]) == ("depart_s", advice["depart_s"])


def test_a_later_file_opens_alone_and_another_line_or_version_is_refused(tmp_path, recording, line):
    found = replay_to_core(sorted(recording.iterdir())[-2], line)
    assert "what went before is missing" in found.warnings[0] and found.replayed > 0
    with pytest.raises(InputError, match="another line file"):
        replay_to_core(recording, changed_line(tmp_path, train__mass_t=201))
    (tmp_path / "new.jsonl").write_text('{"kind": "start", "format": "ato-recording/2"}\n')
    with pytest.raises(InputError, match="reads ato-recording/1"):
        replay_to_core(tmp_path / "new.jsonl", line)


@pytest.mark.slow
def test_a_recording_goes_through_a_broker(mosquitto, recording, line_file):
    summary = sim_json("replay", line_file, min(recording.iterdir()), "--broker", mosquitto.url, "--speed", 400)
    assert summary["recorded"] > 5 and summary["same"] >= 0.8 * summary["recorded"]
