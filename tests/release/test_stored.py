"""What users stored with a release opens whole."""

import contextlib
import csv
import dataclasses
import json
import shutil
import sqlite3
import zlib
from collections import Counter

import pytest

from ato_advisor import Advisor, InputError, load_line
from protocols import PositionReport
from tests.release.stored import LINE, RECORDING, STORE, unpack
from tests.support.commands import advisor_json, sim
from tests.support.wire import Peer, daemon

SEVEN_S = 1_767_592_800.0  # 07:00 on 5 January 2026 in Berlin


@pytest.fixture
def kept(tmp_path):
    return unpack(tmp_path)


@pytest.fixture
def straight(kept):
    """Only a line without curves is still served from the release's plans."""
    shutil.copy(next(kept.glob("*.orders.json")), kept / "straight")
    return kept / "straight"


def query(store, statement, *values):
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def row_counts(store):
    return [query(store, f"SELECT count(*) FROM {table}")[0][0] for table in ("plans", "shelves", "profiles")]


def leaves(value, path=""):
    """Lengths are among them, so that a list may not grow, though a record may."""
    if isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, list | tuple):
        parts = [("length", len(value)), *enumerate(value)]
    else:
        return {path: value}
    return {name: leaf for key, part in parts for name, leaf in leaves(part, f"{path}/{key}").items()}


def assert_holds(found, released):
    found, released = leaves(found), leaves(released)
    wanted = {path: pytest.approx(v, rel=1e-12) if isinstance(v, float) else v for path, v in released.items()}
    assert {path: found.get(path, "missing") for path in released} == wanted


def read_table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def test_the_line_has_all_its_values(kept):
    released = json.loads((kept / "line-values.json").read_text(encoding="utf-8"))
    assert_holds(dataclasses.asdict(load_line(kept / LINE)), released)


def test_the_plans_are_listed(kept):
    listed = advisor_json("plans", "--store", kept / STORE)
    assert [(row["version"], row["line"], row["mode"], row["note"], row["in_force"]) for row in listed] == [
        (1, "tiny", "eco", "planned", True),
        (2, "tiny", "coordinated", "planned", False),
        (3, "tiny", "optimised", "planned", True),
        (4, "tiny", "coordinated", "restored from 2", True),
    ]


@pytest.mark.parametrize(("mode", "version"), [("eco", 1), ("coordinated", 4), ("optimised", 3)])
def test_advice_comes_from_the_stored_plan(straight, mode, version):
    advisor, now_s = Advisor(load_line(straight / LINE), mode=mode, store=straight / STORE), SEVEN_S - 25
    report = PositionReport(train_id="T1", seq=1, time_s=now_s, direction="up", position_m=0, speed_mps=0)
    (advice,) = advisor.report(report, now_s)
    assert (advice.plan_version, advice.trip_id, advice.next_station) == (version, "up-070000", "M")
    assert row_counts(straight / STORE) == [4, 4, 475]


@pytest.mark.parametrize("leg", ["WM", "ME", "EM", "MW"])
def test_the_stored_profiles_are_the_ones_read(straight, leg):
    """A leg whose key had changed would be solved again without a trace, and its damage would go unseen."""
    shelf = "SELECT key FROM shelves WHERE from_station = ? AND to_station = ?"
    query(straight / STORE, f"UPDATE profiles SET shape = shape + 1 WHERE shelf = ({shelf})", *leg)
    with pytest.raises(InputError, match="damaged"):
        Advisor(load_line(straight / LINE), store=straight / STORE)


def test_planning_finds_every_profile_and_trip_in_the_store(straight):
    result = advisor_json("plan", straight / LINE, "--store", straight / STORE, "--csv", straight / "now.csv")
    assert_holds(result, {"profiles": 475, "plan_versions": {"coordinated": 4, "optimised": 3}})
    assert_holds(read_table(straight / "now.csv"), read_table(straight / "optimised.csv"))
    assert row_counts(straight / STORE) == [4, 4, 475]


def test_a_plan_that_is_restored_loses_nothing(straight):
    def contents(version):
        ((settings, policies),) = query(
            straight / STORE, "SELECT settings, policies FROM plans WHERE version = ?", version
        )
        return {"settings": json.loads(settings), "policies": zlib.decompress(policies)}

    released = contents(3)
    assert advisor_json("restore", straight / LINE, "--store", straight / STORE, "--version", 3)["plan_version"] == 5
    assert_holds(contents(5), released)
    assert row_counts(straight / STORE) == [5, 4, 475]


def test_the_plans_of_a_line_with_a_curve_are_rebuilt_and_the_old_ones_kept(kept):
    """The release had the branches of Röckl's formula swapped. Only two of the four legs have the curve."""
    released = [query(kept / STORE, f"SELECT * FROM {table}") for table in ("plans", "shelves", "profiles")]
    assert advisor_json("plan", kept / LINE, "--store", kept / STORE)["plan_versions"] == {
        "coordinated": 5,
        "optimised": 6,
    }
    for table, rows in zip(("plans", "shelves", "profiles"), released, strict=True):
        assert set(rows) < set(query(kept / STORE, f"SELECT * FROM {table}"))
    assert row_counts(kept / STORE)[:2] == [6, 6]


def top_kmh_between(advice, from_m, to_m):
    """Of a run up from rest at 0 m. Between phase ends, squared speed is taken as linear in distance."""
    a_m, a_mps, squares = 0.0, 0.0, []
    for b_m, b_mps in ((phase["until_m"], phase["speed_mps"]) for phase in advice["phases"]):
        for at_m in (max(a_m, from_m), min(b_m, to_m)) if max(a_m, from_m) < min(b_m, to_m) else ():
            squares.append(a_mps**2 + (b_mps**2 - a_mps**2) * (at_m - a_m) / (b_m - a_m))
        a_m, a_mps = b_m, b_mps
    return 3.6 * max(squares) ** 0.5


def test_the_orders_are_in_force_in_a_daemon_started_beside_them(straight, mosquitto):
    options = "--store", straight / STORE, "--no-optimiser", "--clock", "messages"
    noon_s = 1_797_764_400.0  # of the day on which they were given; there is no trip for a train to wait for
    with Peer(mosquitto.address, "tiny") as peer, daemon(straight / LINE, mosquitto.url, straight / "log", *options):
        status = peer.status_reaches(lambda status: status["state"] in ("online", "degraded"), 300)
        assert (status["state"], status["plan_version"]) == ("online", 4)
        peer.report("free", 0, time_s=noon_s)
        assert 25 < top_kmh_between(peer.expect("train/free/advice"), 300, 450) < 30.1
        peer.report("held", 1500, time_s=noon_s, direction="down")
        held = peer.expect("train/held/advice")
        assert held["depart_s"] - held["issued_s"] > 90
        forecast = peer.expect("power/forecast", lambda body: max(body["substations"][0]["demand_kw"]) > 500)
        assert [max(each["demand_kw"]) for each in forecast["substations"] if each["id"] == "S2"] == [0]
        # Each is refused unless the order is known under the name that it was given.
        assert peer.command(id="a", kind="lift", restriction_id="tsr-1")["accepted"]
        assert peer.command(id="b", kind="release", train_id="held")["accepted"]
    assert row_counts(straight / STORE) == [4, 4, 475]


def test_the_recording_replays_whole_and_every_train_is_advised_again(kept):
    """The advice itself may differ from one release to the next."""
    done = sim("replay", kept / LINE, kept / RECORDING, "--json")
    summary = json.loads(done.stdout)
    assert_holds(summary, {"inputs": 975, "recorded": 8, "plan_swaps": 1, "warnings": []})
    assert "warning" not in done.stderr
    assert len(summary["differences"]) == summary["differing"]  # or the count below would miss some
    advised = Counter({"up-070000": 2, "down-070040": 3, "up-070300": 3})
    for row in summary["differences"]:
        if row["field"] == "advice":
            advised[row["train_id"]] += 1 if row["replayed"] == "given" else -1
    assert min(advised.values()) > 0 and advised.total() == summary["replayed"]
