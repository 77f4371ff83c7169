import csv
import json
import random
import re
from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from ato_advisor.formats.tables import TableOptions
from ato_advisor.planning.identification import AtoKey
from ato_advisor.planning.model import Model
from ato_advisor.railway.timetable import DAY_S
from ato_advisor.runtime.errors import InputError
from ato_advisor.store.plans import stored_parameters
from sim_harness.plant.disturbances import NONE
from sim_harness.plant.outfit import Outfit
from sim_harness.replay.operations import read_operations
from sim_harness.replay.rerun import advisor_line, rerun, trips_on_the_timetable
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.audit import read_rows
from tests.support.commands import sim, sim_json
from tests.support.trains import MIDNIGHT_S


@pytest.fixture(scope="module")
def truth(line):
    return run_in_process(Scenario(line, to_s=7.4 * 3600), None)


def samples(truth, every_s):
    trace = truth.trace
    ends = np.zeros(len(trace.train), dtype=bool)
    ends[[np.flatnonzero(trace.train == i)[-1] for i in range(len(trace.train_ids))]] = True
    rows = ((trace.time_s + 7 * trace.train) % every_s == 0) | ends
    return [
        (MIDNIGHT_S + t, trace.train_ids[i], m)
        for t, i, m in zip(trace.time_s[rows], trace.train[rows], trace.position_m[rows], strict=True)
    ]


def write(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def departure_errors_s(operations, truth):
    true_s = {(call.trip_id, call.station): call.departure_s for call in truth.calls}
    stations = operations.line.stations
    return np.array(
        [
            trip.departure_s[i] - true_s[run.train_id, stations[leg[0]].id]
            for run, trip in zip(operations.runs, operations.as_run(), strict=True)
            for i, leg in enumerate(trip.legs)
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("every_s", "within_s", "within"), [(1, 1.5, 0.02), (25, 4, 0.08)])
def test_times_and_energy_are_recovered_from_positions_alone(tmp_path, line, truth, every_s, within_s, within):
    operations = read_operations(
        write(tmp_path / "p.csv", ["time", "train_id", "position_m"], samples(truth, every_s)), line, TableOptions(), ()
    )
    assert len(operations.runs) == 16 and np.abs(departure_errors_s(operations, truth)).mean() < within_s
    planned, own_trips = advisor_line(operations), trips_on_the_timetable(operations)
    as_run, outcomes, _ = rerun(operations, planned, Outfit(), {}, ["cruise", "eco", "coordinated"])
    assert own_trips == 16 and as_run.ledger.substation_kwh == pytest.approx(truth.ledger.substation_kwh, rel=within)
    assert outcomes["coordinated"].ledger.substation_kwh < outcomes["eco"].ledger.substation_kwh


def test_messy_rows_are_dropped_with_reasons_and_change_nothing(tmp_path, line, truth):
    clean = samples(truth, 10)
    rows = [
        (f"{t * 1000:.0f}", name, f"K{m // 1000:.0f}+{m % 1000:07.3f}" if m >= 0 else m, "ours") for t, name, m in clean
    ]
    rows += [*rows[:5], ("soon", "T", 5, "ours"), (rows[0][0], "T", "x", "ours"), (rows[0][0], "T", 9e4, "ours")]
    rows += [(f"{clean[40][0] * 1000 + 500:.0f}", clean[40][1], (clean[40][2] + 1800) % 3700, "ours")] + [
        (rows[0][0], "bus", 5e4, "other")
    ] * 7
    random.Random(1).shuffle(rows)
    options = TableOptions(columns={"time": "时间", "train_id": "车次", "position_m": "里程"})
    messy = read_operations(write(tmp_path / "m.csv", ["时间", "车次", "里程", "route"], rows), line, options, ())
    tidy = read_operations(
        write(tmp_path / "c.csv", ["time", "train_id", "position_m"], clean), line, TableOptions(), ()
    )
    data = messy.data_summary()
    assert messy.as_run() == tidy.as_run() and data["rows"] == len(rows) == data["rows_used"] + sum(
        data["rows_dropped"].values()
    )
    causes = ("repeats a time", "another route", "off the line", "an impossible jump", "a value is not a number")
    assert [data["rows_dropped"][cause] for cause in causes] == [5, 7, 1, 1, 1]


def test_gtfs_realtime_with_coordinates(tmp_path, line, truth):
    for i, (time_s, name, position_m) in enumerate(samples(truth, 15)):
        feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": int(time_s)})
        position = {"latitude": 48 + position_m / 111195, "longitude": 11.0001}
        feed.entity.add(id="e", vehicle={"vehicle": {"id": name}, "position": position, "trip": {"route_id": "R"}})
        (tmp_path / f"{i}.pb").write_bytes(feed.SerializeToString())
    (tmp_path / "broken.pb").write_bytes(b"\xff\xff\xff")
    with pytest.raises(InputError, match="needs lat and lon"):
        read_operations(tmp_path, line, TableOptions(), ())
    located = replace(line, stations=tuple(replace(s, lat=48 + s.position_m / 111195, lon=11.0) for s in line.stations))
    operations = read_operations(tmp_path, located, TableOptions(), ())
    assert len(operations.runs) == 16 and np.abs(departure_errors_s(operations, truth)).mean() < 6
    assert operations.intake.dropped["a file is not GTFS-Realtime"] == 1


def test_an_archive_of_json_messages_loses_only_the_broken_ones(tmp_path, line, truth):
    located = replace(line, stations=tuple(replace(s, lat=48 + s.position_m / 111195, lon=11.0) for s in line.stations))
    rows = []
    for time_s, name, position_m in samples(truth, 15):
        vehicle = {"vehicle": {"id": name}, "position": {"latitude": 48 + position_m / 111195, "longitude": 11}}
        rows.append(json.dumps({"header": {"timestamp": int(time_s)}, "entity": [{"id": "e", "vehicle": vehicle}]}))

    def read(text):
        (tmp_path / "archive.json").write_text(text)
        return read_operations(tmp_path / "archive.json", located, TableOptions(), ())

    array, cut = read("[\n" + ",\n".join(rows) + "]"), read("\n".join([rows[0], "502", *rows[1:], rows[-1][:30]]))
    assert len(array.runs) == 16 and np.abs(departure_errors_s(array, truth)).mean() < 6
    assert cut.as_run() == array.as_run() and cut.intake.lost == array.intake.lost + 2
    assert f"archive.json: of its {len(rows) + 2} messages, left out number 2, {len(rows) + 2}." in cut.intake.notes
    with pytest.raises(InputError, match="no whole GTFS-Realtime message"):
        read(rows[0][:-1])


def test_a_file_of_another_line_is_refused_with_why(tmp_path, line):
    with pytest.raises(InputError, match=r"no row is on the line small \(1 rows: off the line"):
        read_operations(
            write(tmp_path / "p.csv", ["time", "train_id", "position_m"], [(1.7e9, "T", 9e4)]), line, TableOptions(), ()
        )


@pytest.mark.slow
def test_the_mbta_blue_line_replays(tmp_path, shared):
    files = shared / "lines/mbta-blue.yaml", shared / "real/mbta/positions-2023-05-08.csv"
    summary = sim_json("replay", *files, "--mode", "coordinated", "--out", tmp_path)
    data, advice = summary["data"], (tmp_path / "advice.jsonl").read_text().splitlines()
    assert data["routes"] == ["Blue"] and data["rows"] - data["rows_dropped"]["another route"] == 2192
    assert data["rows_used"] > 1200 and 20 <= data["median_interval_s"] <= 35 and 30 <= data["trips"] <= 70
    assert len(advice) == summary["advice"] > 300 and json.loads(advice[0])["next_station"].startswith("place-")
    assert "as run, estimated" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_three_days_with_power_readings_a_gap_and_runs_that_are_cut_short(tmp_path, line, line_file):
    """One trip from Alder to Damson on each day. The second loses its stop at Birch, and the third ends past Cedar."""
    trace = run_in_process(Scenario(replace(line, trips=line.trips[:1]), disturbance=NONE), None).trace
    trip = np.column_stack([trace.time_s, trace.position_m, trace.speed_mps, trace.asked_w / 1e3])
    at_m = trip[:, 1]
    logs = {"whole": trip, "gap": trip[abs(at_m - 1200) > 200], "short": trip[at_m < 2900], "stub": trip[at_m < 600]}
    later_s = {"whole": 0, "gap": DAY_S, "short": 2 * DAY_S, "stub": 2 * DAY_S + 1200}
    rows = [(MIDNIGHT_S + later_s[name] + t, name, *rest) for name, log in logs.items() for t, *rest in log.tolist()]
    log = write(tmp_path / "log.csv", ["time", "train_id", "position_m", "speed_mps", "power_kw"], rows)
    said = sim("replay", line_file, log, "--mode", "eco", "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")

    first = datetime.fromtimestamp(MIDNIGHT_S, ZoneInfo(line.timezone)).date()
    dates = [str(first + timedelta(n)) for n in range(3)]
    assert [(day["date"], day["first_departure"], day["trips"]) for day in summary["days"]] == [
        (each, "07:00", 1) for each in dates
    ]
    by_day_kwh = [day["net_kwh"]["eco"] for day in summary["days"]]
    assert sum(by_day_kwh) == pytest.approx(summary["rerun"]["modes"]["eco"]["net_kwh"]["mean"], abs=0.2)
    assert by_day_kwh[2] < 0.8 * by_day_kwh[0] and f"3 days, from {dates[0]} to {dates[2]}" in said
    assert "Mean wait s" not in read_rows(tmp_path / "tables/service.csv")[0]  # it would be half a day

    runs = {row["Train"]: row for row in read_rows(tmp_path / "tables/runs.csv")}
    outcomes = {name: row["What became of it"] for name, row in runs.items()}
    assert outcomes["whole"] == "Replayed." and "times at Birch were not recorded" in outcomes["gap"]
    assert "m after Cedar are left out" in outcomes["short"] and outcomes["stub"].startswith("Left out")
    drawn_kwh = trip[at_m > 0, 3].clip(0).sum() / 3600
    assert float(runs["whole"]["Recorded kWh"]) == pytest.approx(drawn_kwh, rel=0.02)
    for name in ("whole", "gap"):
        assert float(runs[name]["Modelled kWh"]) == pytest.approx(float(runs[name]["Recorded kWh"]), rel=0.06)
    assert "The trains recorded drawing" in said and "Train stub" in said

    plots = json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page)[1])["plots"]
    traces = {each["name"]: each["y"] for each in plots["recorded"]["data"]}
    assert traces["Stop, estimated only"] == [1, 1, None]  # Birch is the second station
    assert traces["Recorded, going up"].count(None) == 5  # after each of the four runs, and at the gap


@pytest.mark.parametrize("time", ["45335.291666667", "02/03/2024 07:00:00"])
def test_a_time_that_can_be_read_in_two_ways_is_refused(tmp_path, line, time):
    with pytest.raises(InputError, match=r"row 2, column time.*two ways"):
        read_operations(
            write(tmp_path / "p.csv", ["time", "train_id", "position_m"], [(time, "T", 5)]), line, TableOptions(), ()
        )


@pytest.mark.slow
def test_the_ato_is_learnt_from_a_log_and_kept_in_the_store(tmp_path, line_file, line):
    """A log written by hand: level 2 starts at 0.8 m/s², holds 16 m/s and brakes at 0.8, which takes 95 s."""
    rows = []
    for train in range(6):
        for second in range(-20, 116):
            t = min(max(second, 0), 95)
            at_m = 0.4 * t**2 if t < 20 else 16 * (t - 10) if t < 75 else 1200 - 0.4 * (95 - t) ** 2
            rows.append(
                (MIDNIGHT_S + 25200 + 180 * train + second, f"T{train}", at_m, min(0.8 * t, 16, 0.8 * (95 - t)), 2)
            )
    log = write(tmp_path / "log.csv", ["time", "train_id", "position_m", "speed_mps", "level"], rows)
    (learnt,) = sim_json("replay", line_file, log, "--takes", "levels", "--store", tmp_path / "p.db")["ato"]["learnt"]
    assert [learnt[key] for key in ("leg", "level", "drives")] == ["A–B", 2, "holds a speed"]
    declared_s = 1.07 * Model(line).course((0, 1)).fastest.time_s
    assert learnt["brake_mps2"] == pytest.approx(0.8, abs=0.03)
    assert learnt["overrun_s"] == pytest.approx(95 - declared_s, abs=1.5)
    assert stored_parameters(line, tmp_path / "p.db")[AtoKey("levels", (0, 1), 2)].studied == 6
