import csv
import json
import random
import zipfile
from datetime import date, datetime, timedelta

import jsonschema
import pytest
import yaml

from ato_advisor import Advisor
from ato_advisor.formats.gtfs.export import write_gtfs
from ato_advisor.formats.gtfs.selection import open_feed, read_routes
from ato_advisor.formats.line.file import EXAMPLES
from ato_advisor.loading.gtfs_import import Request, import_gtfs
from ato_advisor.railway.timetable import format_clock, parse_clock
from ato_advisor.runtime.errors import InputError
from protocols import PositionReport
from tests.support.commands import advisor, advisor_json

METRES = {"A": 0, "B": 1000, "C": 2500, "D": 3300}
WEEK = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"


def trip_rows(name, stops, start_s, unit_m=1.0, suffix="", step_s=150, dwell_s=20):
    rows = []
    for i, stop in enumerate(stops):
        leave_s = start_s + i * step_s
        times = [format_clock(time_s).lstrip("0") for time_s in (leave_s - dwell_s, leave_s)]
        gone = "" if unit_m is None or stop not in METRES else (500 + abs(METRES[stop] - METRES[stops[0]])) / unit_m
        rows.append(f"{name},{','.join(times)},{stop}{suffix},{i},{gone}\n")
    return "".join(rows)


def feed(folder, times=None, **files):
    """Four stations due north; the track is 4 % longer than the straight line."""
    stops = "".join(f"{s},Stop {s},{48 + m / 1.04 / 111195},11\n" for s, m in METRES.items()) + "X,Branch,48.02,11.02\n"
    tables = {
        "agency": "agency_timezone\nEurope/Berlin\n",
        "routes": "route_id,route_type,route_long_name\nR,1,Red\nbus,3,Bus\n",
        "calendar": f"service_id,{WEEK},start_date,end_date\nwk,1,1,1,1,1,0,0,20200101,20201231\n",
        "stops": "stop_id,stop_name,stop_lat,stop_lon\n" + stops,
        "trips": "route_id,service_id,trip_id,direction_id,block_id\nR,wk,t1,0,b\nR,wk,t2,1,b\n",
        "stop_times": "trip_id,arrival_time,departure_time,stop_id,stop_sequence,shape_dist_traveled\n"
        + (times or trip_rows("t1", "ABCD", 25200) + trip_rows("t2", "DCBA", 26400)),
    } | files
    for name, text in tables.items():
        if text is not None:
            (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    return folder


def imported(path, routes=("R",), **options):
    _, line, notes = import_gtfs(Request(path, routes, **options), path / "line.yaml")
    return line, " ".join(notes)


def trips_on(line, day):
    return " ".join(trip.id for trip in line.timetables[line.day_on(day)])


@pytest.mark.parametrize(
    ("unit_m", "unit"), [(1.0, "metres"), (1000.0, "kilometres"), (0.3048, "feet"), (1609.344, "miles")]
)
def test_the_unit_of_distance_is_worked_out_and_stated(tmp_path, unit_m, unit):
    line, notes = imported(
        feed(tmp_path, trip_rows("t1", "ABCD", 25200, unit_m) + trip_rows("t2", "DCBA", 26400, unit_m))
    )
    assert {s.id: s.position_m for s in line.stations} == METRES and f"unit is {unit}" in notes
    assert [(t.id, t.block, t.stations, t.departure_s[:3]) for t in line.trips] == [
        ("t1", "b", (0, 1, 2, 3), (25200, 25350, 25500)),
        ("t2", "b", (3, 2, 1, 0), (26400, 26550, 26700)),
    ]
    assert line.timezone == "Europe/Berlin" and {"train", "supply"} <= set(line.assumed)


def test_without_distances_the_shape_is_measured_and_without_a_shape_the_coordinates(tmp_path):
    times = trip_rows("t1", "ABCD", 25200, None)
    line, notes = imported(feed(tmp_path, times))
    assert line.stations[1].position_m == pytest.approx(1000 / 1.04, abs=1) and "straight lines" in notes
    # The shape swings 300 m east between the first two stations.
    points = [(48, 11), (48 + 480.77 / 111195, 11 + 300 / 74400), (48 + 961.54 / 111195, 11), (48.03, 11)]
    shapes = "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n" + "".join(
        f"s,{a},{b},{i}\n" for i, (a, b) in enumerate(points)
    )
    line, notes = imported(
        feed(tmp_path, times, shapes=shapes, trips="route_id,service_id,trip_id,shape_id\nR,wk,t1,s\n")
    )
    assert (
        line.stations[1].position_m == pytest.approx(2 * (480.77**2 + 300**2) ** 0.5, abs=2) and "shapes.txt" in notes
    )


def test_a_route_and_stop_ids_for_each_direction_and_calendar_dates_alone(tmp_path):
    stops = "stop_id,stop_name,stop_lat,stop_lon\n" + "".join(
        f"{s}{way},{s} {way}bound,{48 + m / 1.04 / 111195},{lon}\n"
        for s, m in METRES.items()
        for way, lon in (("N", 11), ("S", 11.0002))
    )
    path = feed(
        tmp_path,
        trip_rows("t1", "ABCD", 97000, suffix="N")
        + trip_rows("t2", "DCBA", 26400, suffix="S")
        + trip_rows("t3", "DC", 26000, suffix="S"),
        stops=stops,
        routes="route_id,route_type\nN,401\nS,401\n",
        trips="route_id,service_id,trip_id\nN,x,t1\nS,x,t2\nS,y,t3\n",
        calendar=None,
        calendar_dates="service_id,date,exception_type\nx,20240103,1\ny,20240104,1\nx,20240106,1\ny,20240106,1\n",
    )
    line, notes = imported(path, ("N", "S"))
    assert (
        len(line.stations) == 4
        and [t.departure_s[0] for t in line.trips] == [26400, 97000]
        and "Wednesday 2024-01-03" in notes
    )
    assert len(imported(path, ("N", "S"), day=date(2024, 1, 6))[0].trips) == 3


def test_codes_that_a_data_frame_wrote_read_like_plain_ones(tmp_path):
    trips = "route_id,service_id,trip_id,direction_id\nR,wk,t1,1.0\nR,wk,t2,0.0\n"
    line, _ = imported(feed(tmp_path, trips=trips, routes="route_id,route_type\nR,1.0\n"))
    assert [station.id for station in line.stations] == list("DCBA")
    line, _ = imported(feed(tmp_path, trips=trips.replace("t1,1", "t1,0").replace("t2,0", "t2,1")))
    assert [station.id for station in line.stations] == list("ABCD")
    times = trip_rows("t1", "ABCD", 25200)
    line, _ = imported(feed(tmp_path, times, trips="route_id,service_id,trip_id,direction_id\nR,wk,t1,1.0\n"))
    assert [station.id for station in line.stations] == list("DCBA")


def test_trips_whose_service_has_no_calendar_are_not_lost_in_silence(tmp_path):
    path = feed(tmp_path, trips="route_id,service_id,trip_id\nR,wk,t1\nR,WK,t2\n")
    _, line, notes = import_gtfs(Request(path, ("R",)), path / "line.yaml")
    assert [trip.id for trip in line.trips] == ["t1"]
    assert any("Left out 1 trips" in warning and "'WK'" in warning for warning in notes.warnings)
    line, notes = imported(path, services=("wk", "WK"))
    assert len(line.trips) == 2 and "Left out" not in notes


def test_an_unknown_kind_of_exception_does_not_cancel_a_day(tmp_path):
    line, notes = imported(feed(tmp_path, calendar_dates="service_id,date,exception_type\nwk,20200501,0\n"))
    assert trips_on(line, date(2020, 5, 1)) == "t1 t2" and "row 2, column exception_type: is neither 1" in notes


def test_a_route_that_forks_keeps_every_trip_whole(tmp_path):
    patterns = ["ABCD", "ABCD", "DCBA", "ABX", "BC"]
    trips = "route_id,service_id,trip_id\n" + "".join(f"R,wk,t{i}\n" for i in range(5))
    line, notes = imported(
        feed(tmp_path, "".join(trip_rows(f"t{i}", p, 25200 + 600 * i) for i, p in enumerate(patterns)), trips=trips)
    )
    assert ["".join(line.stations[i].id for i in trip.stations) for trip in line.trips] == patterns
    assert [branch.id for branch in line.layout.branches] == ["main", "Branch"] and "Branches: Branch" in notes


def test_frequencies_and_times_rounded_to_the_minute(tmp_path):
    times = "t1,0:00:00,0:00:00,A,1,0\nt1,0:02:00,0:02:00,B,2,1000\nt1,,,C,3,2500\nt1,0:06:00,0:06:00,D,4,3300\n"
    times += "t2,7:00:00,7:00:00,D,1,0\nt2,7:00:00,7:00:00,C,2,800\n"
    times += "t2,7:04:00,7:04:00,B,3,2300\nt2,7:06:00,7:06:00,A,4,3300\n"
    line, notes = imported(
        feed(tmp_path, times, frequencies="trip_id,start_time,end_time,headway_secs\nt1,23:50:00,24:10:00,600\n")
    )
    assert [t.departure_s[0] for t in line.trips] == [25200, 85800, 86400] and "rounded to the minute" in notes
    assert line.trips[0].run_s(0) > 55 and line.trips[0].dwell_s(1) == 20 and line.trips[0].arrival_s[-1] == 25560


@pytest.mark.parametrize(
    ("files", "options", "cause"),
    [
        ({}, {"routes": ["Z"]}, "the rail routes are 'R'"),
        ({}, {"services": ["sun"]}, "it has wk"),
        ({}, {"day": date(2020, 1, 4)}, "no trip on 2020-01-04"),
        ({}, {"routes": ["bus"]}, "no trip of bus"),
        ({"stops": None}, {}, "stops.txt: is missing"),
        ({"stops": "stop_id\nA\n"}, {}, "lacks the stops B, C, D"),
        ({"times": "t1,7h,7h,A,1,0\n"}, {}, "row 2, column arrival_time"),
        (
            {"times": trip_rows("t1", "ABCD", 25200, None), "stops": "stop_id\nA\nB\nC\nD\n"},
            {},
            "no distance from A to B",
        ),
    ],
)
def test_there_is_never_an_empty_result_without_a_reason(tmp_path, files, options, cause):
    with pytest.raises(InputError, match=cause):
        imported(feed(tmp_path, **files), **options)


def test_the_command_lists_routes_reads_a_zip_and_keeps_an_edited_file(tmp_path):
    (tmp_path / "feed").mkdir()
    with zipfile.ZipFile(tmp_path / "feed.zip", "w") as archive:
        for file in feed(tmp_path / "feed").iterdir():
            archive.writestr(f"inner/{file.name}", file.read_text().encode("utf-8-sig"))
    command = "import", "gtfs", tmp_path / "feed.zip"
    assert [route["id"] for route in advisor_json(*command)["routes"]] == ["R"]
    assert advisor_json(*command, "--route", "R", "--out", tmp_path / "r.yaml", "--voltage", 1500)["trips"] == 2
    advisor(*command, "--route", "R", "--out", tmp_path / "r.yaml")
    (tmp_path / "r.yaml").write_text((tmp_path / "r.yaml").read_text().replace("mass_t: 200", "mass_t: 210"))
    assert "--force" in advisor(*command, "--route", "R", "--out", tmp_path / "r.yaml", status=2).stderr


@pytest.mark.slow
def test_the_optimised_timetable_survives_export_and_import(tmp_path, line, plan_for):
    trips = plan_for("optimised").day.trips
    assert "made-up" in write_gtfs(tmp_path / "out.zip", line, trips)[1]
    back = import_gtfs(Request(tmp_path / "out.zip", ["small"]), tmp_path / "line.yaml")[1]
    assert [(s.id, s.position_m) for s in back.stations] == [(s.id, s.position_m) for s in line.stations] and set(
        back.trips
    ) == set(trips)


@pytest.mark.slow
def test_the_starter_is_sound_and_the_schema_fits_the_examples(tmp_path):
    advisor("init", tmp_path / "line.yaml")
    assert advisor_json("check", tmp_path / "line.yaml")["trips"] == 100
    schema = json.loads(advisor("schema", "line").stdout)
    for path in (tmp_path / "line.yaml", *EXAMPLES.glob("*.yaml")):
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(path.read_text()) | {"colour": "red"}, schema)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_rail_route_of_the_real_feeds_imports(tmp_path, shared):
    lines = {
        route.id: import_gtfs(Request(path, [route.id]), tmp_path / "line.yaml")[1]
        for path in (shared / "real/gtfs").glob("*.zip")
        for route in read_routes(open_feed(path))
        if route.is_rail
    }
    red = lines["RED"]
    assert len(lines) == 16 and (len(red.trips), len(red.stations)) == (425, 27)
    assert red.stations[-1].position_m == pytest.approx(27956, abs=20)
    with zipfile.ZipFile(shared / "real/gtfs/hyderabad.zip") as archive:
        rows = csv.DictReader(archive.read("stop_times.txt").decode().splitlines())
        firsts = {row["trip_id"]: row["departure_time"] for row in reversed(list(rows))}
    assert all(format_clock(trip.departure_s[0]) == firsts[trip.id] for trip in red.trips)


def test_every_kind_of_day_comes_with_its_exceptions(tmp_path):
    rows = ("wk,1,1,1,1,1,0,0", "sa,0,0,0,0,0,1,0")
    path = feed(
        tmp_path,
        trip_rows("t1", "ABCD", 25200)
        + trip_rows("t2", "DCBA", 26400)
        + trip_rows("s", "ABC", 30000)
        + trip_rows("e", "ABX", 80000),
        calendar=f"service_id,{WEEK},start_date,end_date\n" + "".join(f"{row},20200101,20201231\n" for row in rows),
        calendar_dates="service_id,date,exception_type\nwk,20200501,2\nsa,20200501,1\n"
        "wk,20200607,1\nev,20200610,1\nwk,20201225,2\n",
        trips="route_id,service_id,trip_id\nR,wk,t1\nR,wk,t2\nR,sa,s\nR,ev,e\n",
    )
    line, notes = imported(path)
    expected = {
        (3, 2): "t1 t2",
        (3, 7): "s",
        (3, 8): "",
        (5, 1): "s",
        (6, 7): "t1 t2",
        (6, 10): "t1 t2 e",
        (12, 25): "",
    }
    found = {day: " ".join(trip.id for trip in line.timetables[line.day_on(date(2020, *day))]) for day in expected}
    assert found == expected and "Day sat" in notes
    assert imported(path, day=date(2020, 5, 1))[0].days == ()


def test_a_comma_in_degrees_is_a_decimal_mark(tmp_path):
    latitudes = {"A": "48,000", "B": "48,009", "C": "48,022", "D": "48,029"}
    stops = "stop_id;stop_lat;stop_lon\n" + "".join(f"{name};{lat};11,125\n" for name, lat in latitudes.items())
    shapes = "shape_id;shape_pt_sequence;shape_pt_lat;shape_pt_lon\ns;1;47,999;11,125\ns;2;48,031;11,125\n"
    trips = "route_id,service_id,trip_id,shape_id\nR,wk,t1,s\n"
    line, notes = imported(
        feed(tmp_path, trip_rows("t1", "ABCD", 25200, None), stops=stops, shapes=shapes, trips=trips)
    )
    by_hand_m = [thousandths * 111.195 for thousandths in (0, 9, 22, 29)]
    assert [station.position_m for station in line.stations] == pytest.approx(
        by_hand_m, abs=1
    ) and "shapes.txt" in notes


@pytest.mark.parametrize(
    ("weekly", "dated"), [("", ""), ("", "lost,20200106,2\n"), ("lost,0,0,0,0,0,0,0,20200101,20201231\n", "")]
)
def test_trips_that_run_on_no_day_are_left_out_with_a_warning(tmp_path, weekly, dated):
    tables = {
        "calendar": f"service_id,{WEEK},start_date,end_date\nwk,1,1,1,1,1,0,0,20200101,20201231\n{weekly}",
        "calendar_dates": f"service_id,date,exception_type\n{dated}",
        "trips": "route_id,service_id,trip_id\nR,wk,t1\nR,lost,t2\n",
    }
    line, notes = imported(feed(tmp_path, **tables))
    assert (
        [trip.id for trip in line.trips] == ["t1"] and "Left out 1 trips whose service" in notes and "'lost'" in notes
    )


@pytest.mark.parametrize("last_year", [2023, 9999])
def test_any_calendar_gives_each_date_the_trips_that_gtfs_does(tmp_path, last_year):
    draws, first, trips = random.Random(last_year), date(2020, 1, 1), {"a": "t1", "b": "t2", "c": "t3"}
    weekly = [("a", [1] * 5 + [0, 0], first, date(last_year, 12, 31))]
    for name in "bc":
        start = first + timedelta(draws.randrange(700))
        weekly.append((name, draws.choices([0, 1], k=7), start, start + timedelta(draws.randrange(400, 700))))
    changes = {(draws.choice("abc"), first + timedelta(draws.randrange(1400))): draws.choice([1, 2]) for _ in range(40)}
    path = feed(
        tmp_path,
        "".join(trip_rows(name, "ABCD", 25200 + 600 * n) for n, name in enumerate(trips.values())),
        trips="route_id,service_id,trip_id\n" + "".join(f"R,{service},{name}\n" for service, name in trips.items()),
        calendar=f"service_id,{WEEK},start_date,end_date\n"
        + "".join(f"{name},{','.join(map(str, days))},{a:%Y%m%d},{b:%Y%m%d}\n" for name, days, a, b in weekly),
        calendar_dates="service_id,date,exception_type\n"
        + "".join(f"{name},{day:%Y%m%d},{kind}\n" for (name, day), kind in changes.items()),
    )
    line, _ = imported(path)
    for day in (*(first + timedelta(days) for days in range(1461)), date(last_year, 12, 29)):
        due = [
            trips[name]
            for name, days, a, b in weekly
            if changes.get((name, day), 1 if a <= day <= b and days[day.weekday()] else 2) == 1
        ]
        assert trips_on(line, day) == " ".join(due), day


def test_a_date_of_which_the_feed_says_nothing_is_not_closed(tmp_path):
    rows = "".join(f"wk,1,1,1,1,1,0,0,{span}\n" for span in ("20200101,20200131", "20201201,20201231"))
    line, _ = imported(feed(tmp_path, calendar=f"service_id,{WEEK},start_date,end_date\n{rows}"))
    assert [trips_on(line, date(*day)) for day in ((2020, 6, 1), (2020, 6, 7), (2031, 1, 1))] == ["t1 t2", "", "t1 t2"]
    dates = "".join(f"wk,202001{day:02},1\n" for day in range(1, 32) if day % 7 != 5 and day != 15)  # never a Sunday
    line, _ = imported(feed(tmp_path, calendar=None, calendar_dates=f"service_id,date,exception_type\n{dates}"))
    assert [trips_on(line, date(2020, 1, day)) for day in (12, 15)] == ["", "t1 t2"]


def test_a_station_that_only_another_day_serves_is_on_the_line(tmp_path):
    rows = "".join(f"{row},20200101,20201231\n" for row in ("wk,1,1,1,1,1,0,0", "we,0,0,0,0,0,1,1"))
    line, notes = imported(
        feed(
            tmp_path,
            trip_rows("t1", "ABC", 25200)
            + trip_rows("t2", "CBA", 26400)
            + trip_rows("s", "ABCD", 30000)
            + trip_rows("bus", "BXC", 40000, None),
            calendar=f"service_id,{WEEK},start_date,end_date\n{rows}",
            trips="route_id,service_id,trip_id\nR,wk,t1\nR,wk,t2\nR,we,s\nR,we,bus\n",
        )
    )
    assert line.days[0].trips[0].stations == (0, 1, 2, 3) and "other days than the usual one: Stop D" in notes
    assert {s.id: s.position_m for s in line.stations} == METRES and "not modelled: bus." in notes  # X is far aside


@pytest.mark.parametrize(
    ("day", "clock", "utc"),
    [
        ((2020, 3, 29), "02:30", "2020-03-29T00:30"),  # noon is 10:00 UTC; the local clock skips this time
        ((2020, 10, 24), "27:30", "2020-10-25T01:30"),
        pytest.param((2020, 3, 29), "00:30", "2020-03-28T22:30", marks=pytest.mark.slow),
        pytest.param((2020, 3, 28), "27:30", "2020-03-29T02:30", marks=pytest.mark.slow),
        pytest.param((2020, 10, 25), "00:30", "2020-10-24T23:30", marks=pytest.mark.slow),  # noon is 11:00 UTC
    ],
)
def test_an_imported_trip_runs_when_gtfs_means_on_the_night_the_clocks_change(tmp_path, day, clock, utc):
    tables = {"calendar": None, "calendar_dates": f"service_id,date,exception_type\nwk,{date(*day):%Y%m%d},1\n"}
    line, _ = imported(feed(tmp_path, trip_rows("t1", "AB", parse_clock(clock)).replace(",:", ",0:"), **tables))
    leaves_s = datetime.fromisoformat(f"{utc}Z").timestamp()
    report = PositionReport(train_id="T", seq=1, time_s=leaves_s - 60, direction="up", position_m=0, speed_mps=0)
    (advice,) = Advisor(line, mode="eco").report(report, report.time_s)
    assert advice.trip_id == "t1" and 0 <= advice.depart_s - leaves_s <= 15


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ("agency", "agency_name\nMetro\n"),
        ("calendar", f"service_id,{WEEK},start_date,end_date\nwk,1,1,1,1,1,0,0,soon,later\n"),
        ("calendar", "<html>Not found</html>"),
        ("calendar_dates", "service_id,day\nwk,20200501\n"),
        ("frequencies", "trip_id,start_time,end_time,headway_secs\nt1,7:00:00,8:00:00,5\n"),
        ("frequencies", "\x00\x01\x02\x03" * 9),
    ],
    ids=range(6),
)
def test_a_broken_optional_file_does_not_stop_the_import(tmp_path, table, text):
    _, line, notes = import_gtfs(Request(feed(tmp_path, **{table: text}), ["R"]), tmp_path / "line.yaml")
    assert [trip.id for trip in line.trips] == ["t1", "t2"]
    assert any("Left out" in warning and f"{table}.txt" in warning for warning in notes.warnings)


def test_runs_far_above_the_least_are_named(tmp_path):
    times = trip_rows("t1", "ABCD", 25200, step_s=112) + trip_rows("t2", "DCBA", 26400, step_s=240)
    assert "1 of 2 trips are far above the least, typically 3.1 times it: t2." in imported(feed(tmp_path, times))[1]


def test_a_trip_that_the_line_cannot_hold_is_named_as_the_feed_names_it(tmp_path):
    times = trip_rows("t1", "ABCD", 25200) + trip_rows("t2", "DCBA", 26400, step_s=4000)
    line, notes = imported(feed(tmp_path, times))
    assert len(line.trips) == 1 and "limit of 3600 s: t2" in notes
    late = "trip_id,start_time,end_time,headway_secs\nt1,48:56:00,48:57:00,600\n"
    with pytest.raises(InputError, match=r"trip t1@48:56:00, stop C: .*past 48:00") as raised:
        imported(feed(tmp_path, frequencies=late))
    assert "line.yaml" not in str(raised.value)


def test_a_call_under_a_mistyped_trip_id_is_not_lost_in_silence(tmp_path):
    times = trip_rows("t1", "ABCD", 25200).replace("t1,7:02", "T1,7:02") + trip_rows("t2", "DCBA", 26400)
    assert "Left out the calls of 'T1'" in imported(feed(tmp_path, times))[1]
