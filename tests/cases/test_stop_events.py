"""Logs with a row for each stop, and logs of one train that do not name it."""

import csv
import gzip
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ato_advisor.formats.tables import TableOptions
from ato_advisor.loading.line import load_line
from ato_advisor.railway.timetable import format_clock
from ato_advisor.runtime.errors import InputError
from sim_harness.replay.operations import read_operations
from tests.support.commands import sim_json
from tests.support.lines import FORK, LOOP, changed_line
from tests.support.trains import MIDNIGHT_S


def names(line, trip):
    return "".join(line.stations[i].id for i in trip.stations)


def test_a_log_without_a_train_id_is_of_one_train(cases):
    folder = cases / "replay-no-train-id"
    found = read_operations(folder / "unit7.csv", line := load_line(folder / "line.yaml"), TableOptions(), ())
    assert [(run.train_id, names(line, run.trip)) for run in found.runs] == [("unit7", "ABCDE")]
    assert not found.intake.notes.warnings


def test_stop_events_replay_at_their_recorded_times(cases):
    folder = cases / "replay-stop-events"
    line = load_line(folder / "line.yaml")
    trips = read_operations(folder / "events.csv", line, TableOptions(), ()).as_run()
    assert [(names(line, trip), trip.departure_s[0]) for trip in trips] == [("ABCDE", 25200), ("ABCDE", 25380)]
    for trip in trips:
        assert [(trip.dwell_s(i), trip.run_s(i)) for i in range(4)] == [(30, 85), (30, 95), (30, 80), (30, 105)]


@pytest.mark.slow
def test_stop_events_are_rerun_and_advised(cases):
    folder = cases / "replay-stop-events"
    summary = sim_json("replay", folder / "line.yaml", folder / "events.csv", "--mode", "eco")
    assert (summary["data"]["rows"], summary["data"]["rows_used"], summary["warnings"]) == (10, 10, [])
    assert summary["as_run_estimate"]["mean_run_s"] == pytest.approx(365 / 4, abs=1) and summary["advice"] >= 8


def calls_of(route, leaves_s=86_000):
    """One vehicle's, across midnight: runs of 150 s and dwells of 30 s."""
    return [(stop, leaves_s + 180 * n - 30, leaves_s + 180 * n) for n, stop in enumerate(route)]


def read(folder, line, header, rows, **options):
    random.Random(1).shuffle(rows := list(rows))
    with (folder / "unit.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return read_operations(folder / "unit.csv", line, TableOptions(**options), ())


def clock(time_s):
    return format_clock(time_s % 86400)


def stamp(time_s):
    return datetime.fromtimestamp(MIDNIGHT_S + time_s, ZoneInfo("UTC")).isoformat()


STATIONS = {"A": "Alder", "B": "BIRCH", "C": "Cedar", "D": "Damson"}
FORMS = {
    "train,stop_id,arrival,departure": lambda stop, a, d: [("7", stop, stamp(a), stamp(d))],
    "Station,Arrival Time,Departure Time": lambda stop, a, d: [(STATIONS[stop], clock(a), clock(d))],
    "service_date,stop,arr,dep": lambda stop, a, d: [("20260105", stop, clock(a), clock(d))],
    "date,stop,arrival_s,departure_s": lambda stop, a, d: [("2026-01-05", stop, a, d)],
    "stop,arrival,departure": lambda stop, a, d: [(stop, stamp(a), ""), (stop, "", stamp(d))],
    "stop,arrival,actual_arrival,actual_departure": lambda stop, a, d: [(stop, stamp(a - 99), stamp(a), stamp(d))],
    "stop_id,parent_station,move_timestamp,stop_timestamp": lambda stop, a, _: [
        ("70001", stop, MIDNIGHT_S + a - 150, MIDNIGHT_S + a)
    ],
}


@pytest.mark.parametrize("header", FORMS)
def test_stop_events_in_any_usual_form_give_the_same_trips(tmp_path, line, header):
    found = read(tmp_path, line, header, (row for call in calls_of("ABCDCBA") for row in FORMS[header](*call)))
    assert [(names(line, trip), trip.departure_s, trip.arrival_s[1:]) for trip in found.as_run()] == [
        ("ABCD", (86000, 86180, 86360, 86510), (86150, 86330, 86510)),
        ("DCBA", (86540, 86720, 86900, 87050), (86690, 86870, 87050)),
    ]
    assert not found.intake.notes.warnings


@pytest.mark.parametrize(
    ("changes", "route", "trips"),
    [(FORK, "ABEFEBCD", ["ABEF", "FEB", "BCD"]), (LOOP, "CDABCDADC", ["CDABC", "CDA", "ADC"])],
    ids=["fork", "loop"],
)
def test_a_vehicle_s_calls_are_cut_where_it_turns_or_starts_a_lap(tmp_path, changes, route, trips):
    line = changed_line(tmp_path, **changes)
    found = read(tmp_path, line, "stop,arrival,departure", calls_of(route, 30_000))
    assert [names(line, trip) for trip in found.as_run()] == trips


def test_what_is_doubtful_in_stop_events_is_said(tmp_path, line):
    rows = [("A", "", "07:00:00"), ("B", "07:00:20", "07:02:00"), ("Ceder", "07:03:30", ""), ("D", "07:06:00", "")]
    found = read(tmp_path, line, "Halt,An,Ab", rows, columns={"stop_id": "Halt", "arrival": "An", "departure": "Ab"})
    (trip,), said = found.as_run(), " ".join(found.intake.notes.warnings)
    assert trip.run_s(0) > 1200 / (80 / 3.6) and trip.departure_s[1] == 7 * 3600 + 120
    assert "1 of 4 recorded times leave too short a run" in said and "alias 'Ceder'" in said
    with pytest.raises(InputError, match="need a column 'arrival'; name yours with --column arrival=HEADER"):
        read(tmp_path, line, "stop,An,Ab", rows)


@pytest.mark.slow
def test_the_blue_line_s_whole_day_is_read_as_recorded(shared):
    path, line = shared / "real/mbta/stop-events-2024-02-07.csv.gz", load_line(shared / "lines/mbta-blue.yaml")
    found, recorded = read_operations(path, line, TableOptions(), ()), {}
    with gzip.open(path, "rt") as file:
        for row in sorted(csv.DictReader(file), key=lambda row: int(row["stop_sequence"])):
            if row["route_id"] == "Blue":
                recorded.setdefault(row["trip_id"], []).append(row)
    expected = sorted(
        (float(rows[1]["move_timestamp"]), [row["parent_station"] for row in rows])
        for rows in recorded.values()
        if rows[1:] and rows[1]["move_timestamp"]
    )
    trips = [(run.trip.departure_s[0], [line.stations[i].id for i in run.trip.stations]) for run in found.runs]
    assert len(trips) == sum(len(rows) > 1 for rows in recorded.values()) == 338
    assert all(each in trips for each in expected) and found.intake.routes == ["Blue"]
