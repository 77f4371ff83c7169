"""Feeds as agencies really publish them: the shared cases, and ours rewritten in the same ways."""

import csv
import io
import random
import zipfile
from datetime import date, timedelta

import pytest

from ato_advisor.formats.gtfs.export import write_gtfs
from ato_advisor.loading.gtfs_import import Request, import_gtfs
from ato_advisor.railway.timetable import DOWN, UP, format_clock, parse_clock
from ato_advisor.runtime.errors import InputError
from tests.support.commands import advisor
from tests.support.lines import changed_line


def imported(path, route="M", **options):
    return import_gtfs(Request(path, [route], **options), path.parent / "x.yaml")[1:]


def test_duplicate_trips_are_one(cases):
    line, notes = imported(cases / "gtfs-duplicate-trips/feed")
    assert len(line.trips) == 4 and "4 duplicate trips" in notes.warnings[0]


def test_frequencies_run_on_past_midnight(cases):
    line, _ = imported(cases / "gtfs-frequency-midnight/feed")
    assert len(line.trips) == 2 * (16 * 6 + 10) and line.trips[-1].departure_s[0] == 24.25 * 3600
    line, notes = imported(cases / "gtfs-frequency-midnight/feed-equal")
    assert len(line.trips) == 12 and any("Row 3 of frequencies.txt" in note for note in notes)


def test_messages_name_the_real_cause(cases):
    with pytest.raises(InputError, match="ends on 2026-12-31"):
        imported(cases / "gtfs-messages/feed", day=date(2027, 3, 1))
    line, notes = imported(cases / "gtfs-messages/feed-tz")
    assert line.timezone == "UTC" and "agency.txt gives the time zone 'GMT+1'" in notes.warnings[0]
    line, notes = imported(cases / "gtfs-messages/feed-backwards")
    assert len(line.trips) == 3 and "runs backwards: u" in notes.warnings[0] and "too quick" not in " ".join(notes)


def test_a_fault_in_another_route_s_row_is_passed_over(cases):
    line, notes = imported(cases / "gtfs-other-route-comma/feed")
    assert (len(line.stations), len(line.trips), notes.warnings) == (6, 4, [])


def test_a_passing_point_is_no_stop(cases):
    line, notes = imported(cases / "gtfs-passing-point/feed")
    assert len(line.stations) == 6 and line.run_s[1, 2] == 80 and "too quick" not in " ".join(notes)


def test_of_several_feeds_the_one_with_the_route_is_read_or_they_are_named(cases):
    line, notes = imported(cases / "gtfs-several-feeds/two.zip")
    assert len(line.trips) == 4 and notes[1] == "Of the feeds 1-bus, 2-metro, 2-metro is read."
    with pytest.raises(InputError, match=r"google_bus.zip, google_rail.zip, and 2 of them have that route; unpack one"):
        imported(cases / "gtfs-several-feeds/outer.zip")


@pytest.mark.parametrize("name", ["feed", "feed-one-way"])
def test_staggered_platforms_are_no_branch(cases, name):
    line, _ = imported(cases / "gtfs-staggered-platforms" / name)
    assert [len(trip.legs) for trip in line.trips] == [5] * 4 and not line.layout.joins


def past_midnight(feed, _):
    for row in feed["stop_times"]:
        row |= {key: format_clock(parse_clock(row[key]) % 86400) for key in ("arrival_time", "departure_time")}


def duplicated(feed, random):
    name = random.choice(feed["trips"])["trip_id"]
    for table in ("trips", "stop_times"):
        feed[table] += [row | {"trip_id": "twin"} for row in feed[table] if row["trip_id"] == name]


def with_passing_point(feed, _):
    feed["stops"].append(feed["stops"][0] | {"stop_id": "J"})
    for row in [row for row in feed["stop_times"] if row["stop_id"] == "B"]:
        feed["stop_times"].append(row | {"stop_id": "J", "stop_sequence": row["stop_sequence"] + ".5"})
    for row in feed["stop_times"]:
        row["pickup_type"] = row["drop_off_type"] = int(row["stop_id"] == "J")


def down_in_feet(feed, _):
    for row in (row for row in feed["stop_times"] if row["trip_id"].startswith("down")):
        row["shape_dist_traveled"] = float(row["shape_dist_traveled"]) / 0.3048


def down_with_a_detour(feed, _):
    for row in (row for row in feed["stop_times"] if row["trip_id"].startswith("down") and row["stop_id"] in "AB"):
        row["shape_dist_traveled"] = float(row["shape_dist_traveled"]) + 900
    return "Birch to Cedar is 1,000 or 1,900 m"


def misplaced_stop(feed, _):
    feed["stops"][-1]["stop_lat"] = 20.05
    return "Cedar to Damson is 1,500 m in the feed"


def out_and_back(feed, _):
    """The first trip up and the last trip down are listed as one."""
    first, last = feed["trips"][0]["trip_id"], feed["trips"].pop()["trip_id"]
    for row in (row for row in feed["stop_times"] if row["trip_id"] == last):
        row |= {"trip_id": first, "stop_sequence": 10 + int(row["stop_sequence"])}


def stray_quote(feed, _):
    feed["stops"].insert(0, feed["stops"][0] | {"stop_id": "bus", "stop_name": "QUOTEThe Crown"})


def rewritten(folder, path, change, seed):
    with zipfile.ZipFile(path) as archive:
        feed = {n[:-4]: list(csv.DictReader(io.StringIO(archive.read(n).decode()))) for n in archive.namelist()}
    said = change(feed, draws := random.Random(seed))
    draws.shuffle(feed["stop_times"])
    folder.mkdir()
    for name, rows in feed.items():
        writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
        (folder / f"{name}.txt").write_text(text.getvalue().replace("QUOTE", '"'), encoding="utf-8")
    return said


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    line = changed_line(folder, service__periods=[{"from": "23:40", "to": "23:59", "headway_s": 540}])
    write_gtfs(folder / "feed.zip", line, line.trips)
    return line, folder / "feed.zip"


WAYS = [past_midnight, duplicated, with_passing_point, down_in_feet, down_with_a_detour, misplaced_stop, out_and_back]


@pytest.mark.parametrize(("seed", "change"), list(enumerate([*WAYS, stray_quote])))
def test_our_own_feed_rewritten_reads_back_the_same(tmp_path, exported, seed, change):
    line, path = exported
    said = rewritten(tmp_path / "feed", path, change, seed)
    back, notes = imported(tmp_path / "feed", "small")
    assert [s.position_m for s in back.stations] == [s.position_m for s in line.stations]
    assert sorted((t.stations, t.arrival_s[1:], t.departure_s) for t in back.trips) == sorted(
        (t.stations, t.arrival_s[1:], t.departure_s) for t in line.trips
    )
    assert said in notes.warnings[0] if said else change is duplicated or not notes.warnings


def test_an_exported_stop_is_far_from_the_origin_and_the_poles(exported):
    with zipfile.ZipFile(exported[1]) as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read("stops.txt").decode())))
    assert all(1 < abs(float(row[key])) < 89 for row in rows for key in ("stop_lat", "stop_lon"))


def test_a_feed_can_be_told_its_encoding_and_a_missing_column_has_no_false_remedy(tmp_path, exported):
    rewritten(folder := tmp_path / "feed", exported[1], lambda feed, _: feed["stops"][0].update(stop_name="Ольха"), 0)
    (folder / "stops.txt").write_bytes((folder / "stops.txt").read_text(encoding="utf-8").encode("cp1251"))
    command = "import", "gtfs", folder, "--route", "small", "--out", tmp_path / "x.yaml"
    advisor(*command, "--encoding", "cp1251")
    assert "Ольха" in (tmp_path / "x.yaml").read_text(encoding="utf-8")
    (folder / "trips.txt").write_text("route_id,trip_id\nsmall,t\n")
    with pytest.raises(InputError, match=r"no column 'service_id' among route_id, trip_id; GTFS requires it$"):
        imported(folder, "small")


def legs_run(trips):
    return {trip.id: len(trip.legs) for trip in trips}


def test_broken_shapes_give_way_to_straight_lines(cases):
    line, notes = imported(cases / "gtfs-broken-shapes/feed")
    assert (len(line.stations), len(line.trips)) == (5, 4) and line.length_m == pytest.approx(4400, abs=1)
    assert "Left out shapes.txt" in notes.warnings[0] and "row 2" in notes.warnings[0]


def test_a_calendar_of_two_years_holds_on_every_date(cases):
    line, notes = imported(cases / "gtfs-calendar-two-years/feed")
    for day in (date(2025, 12, 1) + timedelta(days) for days in range(800)):
        assert len(line.timetables[line.day_on(day)]) == (2 if day.weekday() > 4 or day == date(2027, 12, 27) else 4)
    assert not notes.warnings


def test_a_long_express_gets_a_faster_train(cases):
    line, _ = imported(cases / "gtfs-long-express/feed")
    assert line.train.max_speed_mps == pytest.approx(120 / 3.6)
    assert [trip.run_s(0) for trip in line.trips if trip.id == "x"] == [2975]


def test_a_one_way_pair_is_one_track(cases):
    line, _ = imported(cases / "gtfs-one-way-pair/feed")
    assert (len(line.stations), line.length_m, line.layout.joins) == (7, 3421.65, ())
    assert {s.name: s.serves for s in line.stations if s.serves} == {"Pine": UP, "Yew": DOWN, "Oak": DOWN}
    assert legs_run(line.trips) == {"u0": 4, "u1": 4, "d0": 5, "d1": 5}


def test_other_days_have_the_usual_day_s_stations(cases):
    line, notes = imported(cases / "gtfs-other-day-platforms/feed")
    assert legs_run(line.days[0].trips) == {"su": 4, "sd": 4, "sturn": 2}
    assert len(line.stations) == 5 and not notes.warnings


def test_a_loop_with_a_tail_keeps_each_trip_whole(cases):
    line, notes = imported(cases / "gtfs-six-shaped/feed")
    assert legs_run(line.trips) == dict.fromkeys(["u0", "u1", "d0", "d1"], 9) and not notes.warnings


def test_overtaking_is_named_by_import_and_by_check(cases, tmp_path):
    command = "import", "gtfs", cases / "gtfs-overtaking/feed", "--route", "M", "--out", tmp_path / "x.yaml"
    for done in (advisor(*command), advisor("check", tmp_path / "x.yaml")):
        assert "rapid passes local at Cedar, but overtaking is not modelled" in done.stderr
