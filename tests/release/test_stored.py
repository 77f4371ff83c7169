"""What users stored with a release opens whole. Its plans are rebuilt, and the advice may differ."""

import contextlib
import dataclasses
import json
import sqlite3
from collections import Counter
from datetime import date

import numpy as np
import pytest

from ato_advisor import Advisor, load_line
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.formats.trial_files import read_arms, read_schedule
from ato_advisor.planning.identification import AtoKey, overrun_s, style_of
from ato_advisor.planning.model import Model
from ato_advisor.store.plans import PlanStore, stored_parameters
from ato_advisor.store.recording import plan_of, read_records
from protocols import PositionReport
from tests.release.stored import LATER_RELEASE, LINE, RECORDING, RELEASE, STORE, unpack
from tests.support.commands import advisor, advisor_json, sim
from tests.support.wire import Peer, daemon

SEVEN_S = 1_767_592_800.0  # 07:00 on 5 January 2026 in Berlin


@pytest.fixture
def kept(tmp_path):
    return unpack(tmp_path)


@pytest.fixture
def later(tmp_path):
    return unpack(tmp_path, LATER_RELEASE)


@pytest.fixture(params=[RELEASE, LATER_RELEASE], ids=lambda release: release.name)
def either(request, tmp_path):
    return unpack(tmp_path, request.param)


def query(store, statement, *values):
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def rows_of(store):
    tables = query(store, "SELECT name FROM sqlite_master WHERE type = 'table' AND name != 'sqlite_sequence'")
    return {(table, row) for (table,) in tables for row in query(store, f"SELECT * FROM {table}")}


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


def first_advice(folder, **options):
    advisor, now_s = Advisor(load_line(folder / LINE), store=folder / STORE, **options), SEVEN_S - 25
    report = PositionReport(train_id="T1", seq=1, time_s=now_s, direction="up", position_m=0, speed_mps=0)
    (advice,) = advisor.report(report, now_s)
    return advice


def test_the_line_has_all_its_values(either):
    released = json.loads((either / "line-values.json").read_text(encoding="utf-8"))
    found = dataclasses.asdict(load_line(either / LINE))
    if tariff := found["tariff"]:  # in the shape that the release gave it
        assert not tariff["charges"] and not any(hours.weekdays or hours.months for hours, _ in tariff["periods"])
        periods = [(hours.from_s, hours.to_s, per_j) for hours, per_j in tariff["periods"]]
        tariff |= {"periods": periods, "demand_per_w": 0.0, "by_substation": False}
    assert_holds(found, released)


@pytest.mark.parametrize(
    ("release", "modes", "last_note"),
    [
        (RELEASE, ["eco", "coordinated", "optimised", "coordinated"], "restored from 2"),
        (LATER_RELEASE, ["coordinated", "optimised"] * 2, "planned"),
    ],
)
def test_the_plans_are_listed_though_none_is_in_force(tmp_path, release, modes, last_note):
    listed = advisor_json("plans", "--store", unpack(tmp_path, release) / STORE)
    assert [(row["version"], row["mode"]) for row in listed] == list(enumerate(modes, 1))
    assert listed[-1]["note"] == last_note and not any(row["in_force"] for row in listed)


def test_a_train_is_advised_from_a_rebuilt_plan_and_all_that_was_stored_stays(either):
    released, advice = rows_of(either / STORE), first_advice(either)
    assert (advice.plan_version, advice.trip_id, advice.next_station) == (5, "up-070000", "M")
    assert released < rows_of(either / STORE)


def test_a_plan_that_is_restored_is_rebuilt_and_put_in_force(kept):
    released = rows_of(kept / STORE)
    assert "rebuilt" in advisor("restore", kept / LINE, "--store", kept / STORE, "--version", 1).stdout
    newest = advisor_json("plans", "--store", kept / STORE)[-1]
    assert_holds(newest, {"version": 5, "mode": "eco", "note": "restored from 1, and rebuilt", "in_force": True})
    assert first_advice(kept, mode="eco").plan_version == 5 and released < rows_of(kept / STORE)


def test_a_plan_is_restored_for_its_own_kind_of_day(later):
    restored = advisor_json("restore", later / LINE, "--store", later / STORE, "--version", 3)
    assert restored == {"restored": 3, "plan_version": 5, "rebuilt": True}
    assert first_advice(later).plan_version == 6  # it is a Monday, and plan 3 was the weekend's
    assert len(advisor_json("plans", "--store", later / STORE)) == 6


def assert_is_the_release_s_ato(identified, line):
    """The simulator's ATO drove the times in a band of 9 km/h. It coasted through the levels that have no profile."""

    def style(takes, leg, level=0, has_preset=False):
        return style_of(identified, AtoKey(takes, leg, level), "cruise", Model(line).course(leg), has_preset)

    assert Counter(subject.takes for subject in identified) == {"times": 8, "nothing": 8, "levels": 8}
    assert style("times", (0, 1))[:2] == (0, pytest.approx(2.5, abs=0.35))
    assert style("times", (0, 1)).rates.brake_mps2 == pytest.approx(0.85, abs=0.01)
    assert style("levels", (1, 2), 3)[:2] == (1, 0)
    assert style("levels", (0, 1), 2, has_preset=True) is None


def test_what_was_learnt_of_the_ato_carries_over_and_is_added_to(later):
    line, subject = load_line(later / LINE), AtoKey("levels", (0, 1), 2, train_type=1)
    identified, released = stored_parameters(line, later / STORE), rows_of(later / STORE)
    assert_is_the_release_s_ato(identified, line)
    assert identified[subject].studied == 3 and 0 < overrun_s(identified, subject, np.array([84.0])).item() < 0.44
    more = {subject: identified[subject]._replace(studied=4.0)}
    with PlanStore(later / STORE) as store:
        store.keep_identified(line, more)
        assert store.identified(line) == identified | more
    assert released < rows_of(later / STORE)


def test_a_recording_s_plan_has_what_was_learnt_of_the_ato(later):
    line, records = load_line(later / LINE), (record for *_, record in read_records(later / RECORDING, []))
    plan = plan_of(next(record for record in records if record["kind"] == "plan"), line, None)
    assert_is_the_release_s_ato(plan.identified, line)


def test_the_orders_have_all_their_values(either):
    released = next(either.glob("*.orders.json")).read_text()
    assert_holds(Orders.from_json(released).model_dump(mode="json"), json.loads(released))


def test_a_trial_s_schedule_and_its_log_of_arms_are_read(later):
    schedule = read_schedule(later / "schedule.csv")
    assert list(schedule) == [date(2026, 1, day) for day in range(5, 19)] and sum(schedule.values()) == 7
    assert read_arms(later / f"{STORE}.later.arms.csv") == {date(2026, 1, 5): True, date(2026, 1, 6): False}


def top_kmh_between(advice, from_m, to_m):
    """Of a run up from rest at 0 m. Between phase ends, squared speed is taken as linear in distance."""
    a_m, a_mps, squares = 0.0, 0.0, []
    for b_m, b_mps in ((phase["until_m"], phase["speed_mps"]) for phase in advice["phases"]):
        for at_m in (max(a_m, from_m), min(b_m, to_m)) if max(a_m, from_m) < min(b_m, to_m) else ():
            squares.append(a_mps**2 + (b_mps**2 - a_mps**2) * (at_m - a_m) / (b_m - a_m))
        a_m, a_mps = b_m, b_mps
    return 3.6 * max(squares) ** 0.5


@pytest.mark.slow
def test_the_orders_are_in_force_in_a_daemon_started_beside_them(kept, mosquitto):
    options = "--store", kept / STORE, "--no-optimiser", "--clock", "messages"
    noon_s = 1_797_764_400.0  # of the day on which they were given; there is no trip for a train to wait for
    with Peer(mosquitto.address, "tiny") as peer, daemon(kept / LINE, mosquitto.url, kept / "log", *options):
        status = peer.status_reaches(lambda status: status["state"] in ("online", "degraded"), 300)
        assert (status["state"], status["plan_version"]) == ("online", 5)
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


@pytest.mark.slow
def test_changed_trips_are_in_force_in_a_daemon_started_beside_them_which_follows_the_trial(later, mosquitto):
    options = "--store", later / STORE, "--no-optimiser", "--clock", "messages", "--trial", later / "schedule.csv"
    with Peer(mosquitto.address, "later") as peer, daemon(later / LINE, mosquitto.url, later / "log", *options):
        peer.status_reaches(lambda status: status["state"] in ("online", "degraded"), 300)
        peer.report("T", 0, time_s=SEVEN_S + 1780)
        advice = peer.expect("train/T/advice")
        assert advice["trip_id"] == "extra" and advice["level"]
        assert peer.command(id="a", kind="lift", restriction_id="tsr-1")["accepted"]
    assert (later / f"{STORE}.later.arms.csv").read_text().count("2026-01-05,on") == 3  # two are the release's


@pytest.mark.parametrize(
    ("release", "inputs", "plan_swaps", "recorded"),
    [(RELEASE, 975, 1, (2, 3, 3)), (LATER_RELEASE, 1064, 0, (2, 2, 2))],
)
def test_the_recording_replays_whole_and_every_train_is_advised_again(tmp_path, release, inputs, plan_swaps, recorded):
    unpack(tmp_path, release)
    summary = json.loads(sim("replay", tmp_path / LINE, tmp_path / RECORDING, "--json").stdout)
    assert_holds(summary, {"inputs": inputs, "recorded": sum(recorded), "plan_swaps": plan_swaps})
    assert ["from an earlier release" in warning for warning in summary["warnings"]] == [True]
    assert len(summary["differences"]) == summary["differing"]  # or the count below would miss some
    advised = Counter(dict(zip(("up-070000", "down-070040", "up-070300"), recorded, strict=True)))
    for row in summary["differences"]:
        if row["field"] == "advice":
            advised[row["train_id"]] += 1 if row["replayed"] == "given" else -1
    assert min(advised.values()) > 0 and advised.total() == summary["replayed"]


@pytest.mark.parametrize(
    ("was", "now"),
    [('id: "tiny"', 'id: "other"'), ("offset_s: 40", "offset_s: 50"), ("700, dwell_s", "720, dwell_s")],
    ids=["its id", "its timetable", "a stopping mark"],
)
def test_a_recording_is_refused_with_a_line_file_that_plainly_is_another(kept, was, now):
    (kept / LINE).write_text((kept / LINE).read_text(encoding="utf-8").replace(was, now), encoding="utf-8")
    assert "another line file" in sim("replay", kept / LINE, kept / RECORDING, status=2).stderr
