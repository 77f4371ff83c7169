import json
import random
from collections import Counter
from pathlib import Path

import pytest

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Event, fault_table
from ato_advisor.service.broker.election import Election
from ato_advisor.service.broker.gateway import Gateway
from ato_advisor.service.broker.inbox import Inbox, Received
from ato_advisor.service.clock import MessageClock
from protocols import Advice, CommandResult, Heartbeat
from tests.support.trains import NOON_S

ODD = [
    None,
    True,
    "",
    "x",
    "up",
    "T",
    "B",
    "S1",
    [],
    {},
    -1,
    0,
    1e-320,
    0.06,
    5,
    27,
    1199.99,
    3700,
    1e9,
    1e11,
    1e308,
    -1e308,
    2**70,
    float("nan"),
    float("inf"),
    "\ud800",
]
COMMANDS = [
    {"kind": "restrict", "from_m": 700, "to_m": 900, "speed_kmh": 25, "until_s": None},
    {"kind": "hold", "train_id": "T", "until_s": None},
    {"kind": "release", "train_id": "T"},
    {"kind": "skip_stop", "train_id": "T", "station": "B"},
    {"kind": "cancel_trip", "trip_id": "up-070000"},
    {"kind": "substation_out", "substation": "S1"},
]


@pytest.mark.slow
def test_100_000_bad_messages_crash_nothing(line, plan_for):
    dice = random.Random(6)
    gateway = Gateway(AdvisoryCore(line, plan_for("coordinated")))
    clock = MessageClock()
    outcomes = Counter()
    for count in range(100_000):
        wall_s, is_command = count / 500, count % 25 == 0
        body = {
            "train_id": "T",
            "seq": count,
            "time_s": NOON_S + wall_s,
            "direction": "up",
            "position_m": 0,
            "speed_mps": 0,
        }
        body |= dict.fromkeys(("trip_id", "ready", "mass_t", "voltage_v", "power_kw", "advice_seq"))
        body = {"id": count} | dice.choice(COMMANDS) if is_command else body
        for key in dice.sample(list(body), dice.randint(1, 2)):
            body[key] = dice.choice(ODD)
        payload = json.dumps(body).encode()
        if dice.random() < 0.2:
            at = dice.randrange(len(payload))
            payload = payload[:at] + dice.randbytes(dice.randint(0, 3)) + payload[at + dice.randint(0, 30) :]
        if is_command:
            outputs = gateway.on_command(Received(gateway.topics.command, payload), clock.now_s or 0.0).outputs
            assert sum(isinstance(output, CommandResult) for output in outputs) == 1
        else:
            message = Received(gateway.topics.position("T"), payload)
            outputs = gateway.on_report(
                message, lambda r, wall_s=wall_s: clock.hear(r.train_id, r.time_s, wall_s)
            ).outputs
        for output in outputs:
            outcomes[output.kind if isinstance(output, Event) else type(output).__name__] += 1
            if isinstance(output, Advice):
                assert Advice.model_validate_json(output.model_dump_json()).valid_until_s > output.issued_s
    assert outcomes["malformed"] > 30_000 and outcomes["Advice"] > 10 and outcomes["off_line"] > 100


def test_one_train_cannot_move_the_clock_for_the_others():
    clock = MessageClock()
    for second in range(100):
        for name in "AB":
            assert clock.hear(name, NOON_S + second, second) == NOON_S + second
        for bad_s in (NOON_S + 4 * second, NOON_S + 1500, NOON_S + 86400, 5.0):
            clock.hear("bad", bad_s, second + 0.1)
        assert clock.now_s == NOON_S + second


def test_the_clock_follows_a_simulator_that_starts_again():
    clock = MessageClock()
    clock.hear("A", NOON_S, 0.0)
    assert [clock.hear(name, NOON_S - 7200, 2.0) for name in "AB"] == [NOON_S, NOON_S - 7200]


def test_the_inbox_sheds_a_train_s_oldest_reports():
    inbox = Inbox()
    inbox.put_report(Received("quiet", b"0"))
    for seq in range(10):
        inbox.put_report(Received("noisy", b"%d" % seq))
    _, reports, shed = inbox.take(0)
    assert [report.payload for report in reports] == [b"0", b"7", b"8", b"9"] and shed == 7


def test_of_two_active_daemons_the_older_gives_way():
    old, new = Election("old", False), Election("new", False)
    for election, unix_s in ((old, 100), (new, 200)):
        election.connection_changed(True, 0.0)
        election.tick(2.0, unix_s, True)
    beats = [Heartbeat(issuer=each.name, epoch=each.epoch, active=each.active) for each in (new, old)]
    assert old.active and new.active
    for election, beat in zip((old, new), beats, strict=True):
        election.hear(beat, 2.1)
    assert (old.active, new.active) == (False, True)


def test_the_runbook_holds_the_table_of_faults():
    assert fault_table() in (Path(__file__).parents[2] / "docs/operations.md").read_text(encoding="utf-8")
