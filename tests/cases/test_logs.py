"""Logs as operators really have them: the shared cases, and ours rewritten in the same ways."""

import csv
import gzip
import random
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf.json_format import MessageToJson
from google.transit.gtfs_realtime_pb2 import FeedMessage

from ato_advisor.formats.tables import TableOptions
from ato_advisor.loading.line import load_line
from ato_advisor.railway.timetable import format_clock
from ato_advisor.runtime.errors import InputError
from sim_harness.plant.disturbances import FIELD
from sim_harness.replay.operations import read_operations
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import sim_json
from tests.support.lines import SMALL, changed_line
from tests.support.trains import MIDNIGHT_S


def read(folder, name):
    return read_operations(folder / name, load_line(folder / "line.yaml"), TableOptions(), ())


def times(operations):
    trips = sorted(operations.as_run(), key=lambda trip: (trip.sign, trip.departure_s))
    return [trip.stations for trip in trips], np.array([t.arrival_s[1:] + t.departure_s[:-1] for t in trips])


def assert_alike(one, other, within_s=0):
    assert times(one)[0] == times(other)[0] and np.abs(times(one)[1] - times(other)[1]).max() <= within_s


def test_trains_that_stand_short_of_the_mark_keep_their_dwells_and_their_saving(cases):
    folder = cases / "replay-stops-short"
    assert_alike(short := read(folder, "short3m.csv"), read(folder, "ok.csv"))
    assert [trip.dwell_s(1) for trip in short.as_run()] == pytest.approx([25, 25], abs=1)
    summary = sim_json("replay", folder / "line.yaml", folder / "short3m.csv", "--mode", "eco")
    assert summary["as_run_estimate"]["substation_kwh"] == pytest.approx(63, abs=1.5)
    assert summary["as_run_estimate"]["mean_run_s"] == pytest.approx(88, abs=1) and summary["warnings"] == []


def test_coupled_units_are_one_train(cases):
    assert_alike(read(cases / "replay-coupled-units", "units.csv"), read(cases / "replay-coupled-units", "unit1.csv"))


def test_a_folder_of_tables(cases):
    assert_alike(read(cases / "replay-folder-of-csv", "csvs"), read(cases / "replay-stops-short", "ok.csv"))


def test_speeds_are_checked_against_the_positions(cases):
    kmh, ok = (read(cases / "replay-speed-kmh", name) for name in ("kmh.csv", "ok.csv"))
    assert kmh.runs[0].samples[:, :3] == pytest.approx(ok.runs[0].samples[:, :3], abs=0.02)
    assert "3.6 times" in kmh.intake.notes.warnings[0] and not ok.intake.notes.warnings


def test_the_forms_of_gtfs_realtime(cases):
    folder = cases / "replay-realtime-forms"
    for name in ("gz", "js", "ms"):
        assert_alike(read(folder, name), read(folder, "pb"))
    by_stops = read(folder, "nopos")
    assert len(by_stops.runs) == 2 and "stops but no coordinates" in by_stops.intake.notes.warnings[0]
    with pytest.raises(InputError, match="no vehicle runs a whole leg"):  # it is read, and holds one instant
        read(folder, "one.gtfsrt")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A line, and its trains' rows every 2 s around midnight. They miss their marks."""
    stations = [
        s | {"lat": 48 + s["position_m"] / 111195, "lon": 11, "aliases": s["id"] + "-1"} for s in SMALL["stations"]
    ]
    periods = [{"from": "23:52", "to": "24:04", "headway_s": 240}]
    line = changed_line(tmp_path_factory.mktemp("night"), stations=stations, service__periods=periods)
    trace = run_in_process(Scenario(line, disturbance=replace(FIELD, turns_back=False)), None).trace
    columns = trace.time_s.tolist(), trace.train, trace.position_m.tolist(), trace.speed_mps.tolist()
    rows = [
        {"time": MIDNIGHT_S + t, "train_id": f"V{i}", "trip_id": trace.trip_ids[i], "position_m": m, "speed_mps": v}
        for t, i, m, v in zip(*columns, strict=True)
        if t % 2 == 0 or v == 0
    ]
    return line, rows


def table(path, rows):
    with gzip.open(path, "wt", newline="") if path.suffix == ".gz" else path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def renamed(row, old, new, value):
    return {key: each for key, each in row.items() if key != old} | {new: value}


def sign(row):
    return 1 if row["trip_id"].startswith("up") else -1


WAYS = {
    "clock": lambda r: [r | {"time": format_clock((r["time"] - MIDNIGHT_S) % 86400)}],
    "dated": lambda r: [r | {"date": "20260105", "time": format_clock(r["time"] - MIDNIGHT_S)}],
    "feet": lambda r: [renamed(r, "position_m", "Position (ft)", r["position_m"] / 0.3048)],
    "mph": lambda r: [renamed(r, "speed_mps", "speed", r["speed_mps"] / 0.44704)],
    "rear": lambda r: [r | {"position_m": r["position_m"] - 100 * sign(r)}],
    "coupled": lambda r: [r, r | {"train_id": r["train_id"] + "b", "position_m": r["position_m"] - 50 * sign(r)}],
    "one id": lambda r: [r | {"train_id": "0"}],
    "no id": lambda r: [renamed(r, "train_id", "note", "")],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_our_own_log_rewritten_reads_back_the_same(tmp_path, night, way):
    line, rows = night
    changed = [each for row in rows for each in WAYS[way](row)]
    random.Random(way).shuffle(changed)
    clean, other = (
        read_operations(table(tmp_path / name, own), line, TableOptions(), ())
        for name, own in (("a.csv", rows), ("b.csv.gz", changed))
    )
    assert times(clean)[0] == [(3, 2, 1, 0)] * 3 + [(0, 1, 2, 3)] * 3
    assert_alike(other, clean, within_s=1)
    assert not clean.intake.notes.warnings and bool(other.intake.notes.warnings) == (way in ("mph", "rear", "one id"))


@pytest.mark.parametrize("in_chainage", [True, False])
def test_a_log_of_a_falling_line_is_read_as_its_stops_show(tmp_path, night, in_chainage):
    line, rows = night
    changed = [row | {"position_m": 3700 - row["position_m"]} for row in rows] if in_chainage else rows
    falling = read_operations(table(tmp_path / "a.csv", changed), replace(line, falls_from_m=3700), TableOptions(), ())
    assert_alike(falling, read_operations(table(tmp_path / "b.csv", rows), line, TableOptions(), ()))


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda m: m + 400, "stand 400 m past the marks going up"), (lambda m: m * 0.7, "where small has no platform")],
)
def test_a_log_whose_trains_do_not_stand_at_the_stations_is_refused(tmp_path, night, change, cause):
    line, rows = night
    path = table(tmp_path / "a.csv", [row | {"position_m": change(row["position_m"])} for row in rows])
    with pytest.raises(InputError, match=cause):
        read_operations(path, line, TableOptions(), ())


def test_a_station_that_a_train_runs_through_is_no_stop(tmp_path, line):
    """At 1 m/s² to 15 m/s, and down again: 2,200 m take 162 s."""
    gone_m = [
        t**2 / 2 if t < 15 else 15 * t - 112.5 if t < 147 else 2200 - max(161.7 - t, 0) ** 2 / 2 for t in range(175)
    ]
    rows = [{"time": 25200 + t, "train": "T", "position_m": m} for t, m in enumerate(gone_m)]
    (trip,) = read_operations(table(tmp_path / "a.csv", rows), line, TableOptions(), ()).as_run()
    assert trip.stations == (0, 2) and trip.run_s(0) == pytest.approx(162, abs=3)


@pytest.mark.parametrize("by_stops", [False, True])
def test_a_feed_without_vehicle_ids_or_routes_among_buses(tmp_path, night, by_stops):
    line, rows = night
    ends = {row["trip_id"]: row for row in rows}.values()  # the feed shows each for a while at its last stop
    rows = rows + [row | {"time": row["time"] + later_s} for row in ends for later_s in range(1, 20)]
    for time_s in range(int(rows[0]["time"]), int(rows[-1]["time"]) + 30, 10):
        feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": int(time_s * 1000)})
        for row in (row for row in rows if row["time"] == time_s):
            ahead = (
                s
                for s in line.stations[:: sign(row)]
                if sign(row) * (s.position_m - row["position_m"]) > -11 * (not row["speed_mps"])
            )
            place = {
                "stop_id": next(ahead, line.stations[:: sign(row)][-1]).aliases[0],
                "current_status": 2 if row["speed_mps"] else 1,
            }
            place = place if by_stops else {"position": {"latitude": 48 + row["position_m"] / 111195, "longitude": 11}}
            feed.entity.add(id=str(len(feed.entity)), vehicle={"trip": {"trip_id": row["trip_id"]}, **place})
        for bus in range(9):
            place = {"stop_id": "kerb"} if by_stops else {"position": {"latitude": 48.01, "longitude": 11 + bus / 50}}
            feed.entity.add(id=f"b{bus}", vehicle={"trip": {"trip_id": f"bus{bus}"}, **place})
        (tmp_path / f"{time_s:.0f}").write_bytes(MessageToJson(feed).encode() if by_stops else feed.SerializeToString())
    found = read_operations(tmp_path, line, TableOptions(), ())
    assert_alike(found, read_operations(table(tmp_path / "a.csv", rows), line, TableOptions(), ()), within_s=15)
