"""Line files with branches, a loop, tracks that differ, several types of train, and the supply as it is built."""

from datetime import date

import pytest

from ato_advisor.formats.gtfs.export import write_gtfs
from ato_advisor.loading.gtfs_import import Request, import_gtfs
from ato_advisor.planning.model import Model
from ato_advisor.runtime.errors import InputError
from tests.support.lines import FORK, LOOP, SHORT_TRAIN, SMALL, changed_line


def names(line, trip):
    return "".join(line.stations[i].id for i in trip.stations)


def length_m(line, first, last):
    from_m, to_m = line.marks_m(line.stops.leg(first, last))
    return abs(to_m - from_m)


def least_s(line, first, last, train_type=0):
    return Model(line).of(train_type).course(line.stops.leg(first, last)).fastest.time_s


def test_a_branch_has_its_own_chainage_and_trips(tmp_path):
    line = changed_line(tmp_path, **FORK)
    assert {names(line, trip) for trip in line.trips} == {"ABCD", "DCBA", "ABEF", "FEBA"}
    assert (length_m(line, "B", "E"), length_m(line, "F", "E"), line.length_m) == (300 + 900, 1100, 3700 + 2000)


def test_a_branch_runs_as_the_same_track_would_on_a_plain_line(tmp_path):
    plain = changed_line(
        tmp_path,
        stations=[*SMALL["stations"][:2], {"id": "E", "position_m": 2400}, {"id": "F", "position_m": 3500}],
        speed_limits=[{"from_m": m, "kmh": kmh} for m, kmh in ((0, 80), (1500, 45), (1700, 80))],
        gradients=[{"from_m": m, "permille": rise} for m, rise in ((0, 0), (1400, 12.5), (1500, -5))],
        curves=None,
        tunnels=[{"from_m": 1300, "to_m": 1500}],
        service__load_t=None,
    )
    fork = changed_line(tmp_path, **FORK, service__load_t=None)
    for leg in ("BE", "EB", "EF"):
        assert least_s(fork, *leg) == pytest.approx(least_s(plain, *leg), abs=0.01)


def test_a_loop_s_trips_go_once_round_or_across_its_seam(tmp_path):
    trips = [
        {"id": "across", "from": "D", "to": "B", "direction": "up", "departure": "09:00"},
        {"id": "lap", "from": "C", "direction": "down", "departure": "09:10"},
    ]
    line = changed_line(tmp_path, **LOOP, service__trips=trips)
    assert {names(line, trip) for trip in line.trips} == {"ABCDA", "ADCBA", "DAB", "CBADC"}
    assert (length_m(line, "D", "A"), line.length_m) == (1100, 4800)


def test_each_track_has_its_own_limits_and_a_station_may_serve_one(tmp_path, line):
    slow = [*SMALL["speed_limits"], {"from_m": 0, "to_m": 1200, "kmh": 36, "direction": "down"}]
    own = changed_line(tmp_path, speed_limits=slow)
    assert least_s(own, "A", "B") == least_s(line, "A", "B")
    assert least_s(own, "B", "A") == pytest.approx(1200 / 10 + 10, abs=0.2)  # 10 m/s, at 1 m/s² each way
    stations = [s | ({"direction": "up"} if s["id"] == "C" else {}) for s in SMALL["stations"]]
    own = changed_line(tmp_path, stations=stations, service__load_t=None)
    assert {names(own, trip) for trip in own.trips} == {"ABCD", "DBA"}


def test_types_of_train_take_turns_and_keep_what_they_do_not_change(tmp_path):
    periods = [{"from": "07:00", "to": "07:09", "headway_s": 180, "train_type": ["usual", "short"]}]
    line = changed_line(tmp_path, train_types=[SHORT_TRAIN], service__periods=periods)
    assert [trip.train_type for trip in line.trips if trip.sign > 0] == [0, 1, 0]
    assert line.fleet[1].mass_kg((1, 2)) == pytest.approx(110e3 + 40e3 * 0.55)
    assert line.fleet[1].train.regen_efficiency == 0.88 and least_s(line, "A", "B", 1) != least_s(line, "A", "B")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (FORK | {"branches": [{"id": "north", "leaves_m": 1210, "from_m": 0}]}, "B is within 30 m of the junction"),
        (FORK | {"branches": [{"id": "south", "leaves_m": 1500}]}, "'north' is not among the branches"),
        (FORK | {"service__trips": [{"id": "x", "from": "D", "to": "F", "departure": "9:00"}]}, "without turning back"),
        (LOOP | {"loop": {"to_m": 4.8}}, "is it in km"),
        ({"service__trips": [{"id": "x", "direction": "up", "departure": "9:00", "train_type": "z"}]}, "no 'z' among"),
        ({"supply__dead_sections": [{"id": "G", "from_m": 1190, "to_m": 1195}]}, "stands at B going up could be in"),
        ({"supply__insulators": [{"id": f"I{m}", "position_m": m} for m in (500, 900)]}, "none .* feeds 700 m"),
    ],
)
def test_a_line_that_cannot_be_built_is_refused_with_why(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        changed_line(tmp_path, **changes)


@pytest.mark.parametrize("changes", [FORK, LOOP], ids=["fork", "loop"])
def test_export_and_import_keep_every_trip_and_every_leg(tmp_path, changes):
    line = changed_line(tmp_path, **changes)
    write_gtfs(tmp_path / "out.zip", line, line.trips)
    back = import_gtfs(Request(tmp_path / "out.zip", ["small"]), tmp_path / "back.yaml")[1]

    def timetable(own):
        return {
            (t.id, names(own, t), t.departure_s, *(length_m(own, *leg) for leg in legs_of(own, t))) for t in own.trips
        }

    def legs_of(own, trip):
        return [[own.stations[i].id for i in leg] for leg in trip.legs]

    assert timetable(back) == timetable(line) and back.layout.loop_m == line.layout.loop_m


@pytest.mark.slow
def test_los_angeles_shares_a_trunk_and_madrid_is_a_loop(tmp_path, shared):
    feeds = {path.stem.split("-")[0]: path for path in (shared / "real/networks").glob("*.zip")}
    trunk = import_gtfs(Request(feeds["los"], ["802", "805"], day=date(2026, 8, 24)), tmp_path / "a.yaml")
    assert (len(trunk[1].stops.distinct), len(trunk[1].trips), len(trunk[1].layout.branches)) == (19, 412, 2)
    ring = import_gtfs(Request(feeds["madrid"], ["4--6---"], ["4-I14"]), tmp_path / "b.yaml")
    assert ring[1].layout.loop_m == pytest.approx(23_500, rel=0.05)  # the operator gives 23.5 km and 28 stations
    assert {len(trip.stations) for trip in ring[1].trips} == {29}
    assert not any("cut" in note for note in trunk[2] + ring[2])
