"""`ato-advisor timetable`, judged on the simulated railway."""

from dataclasses import replace
from itertools import pairwise

import pytest

from ato_advisor.loading.line import load_line
from ato_advisor.planning.timetabling.check import trains_needed
from ato_advisor.runtime.errors import InputError
from sim_harness.plant.disturbances import FIELD
from sim_harness.runs.assumptions import shifted
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import advisor, advisor_json
from tests.support.lines import DAYS, FEW, FORK, LOOP, changed_line, write_line

TWO_PERIODS = [{"from": "07:00", "to": "07:40", "headway_s": 180}, {"from": "07:40", "to": "08:40", "headway_s": 300}]
LISTED = [
    {"id": f"{way} #{n}", "direction": way, "departure": f"07:{4 * n:02d}", "block": f"{(n + 3 * (way == 'up')) % 6}"}
    for n in range(8)
    for way in ("up", "down")
]


def designed(folder, *arguments, **changes):
    file = write_line(folder, ato={"takes": "times"}, **changes)
    summary = advisor_json("timetable", file, "--out", folder / "new.yaml", *arguments)
    return load_line(file), load_line(folder / "new.yaml"), summary


def assert_same_service(old, new):
    for day, published in old.timetables.items():
        trips = {trip.id: trip for trip in new.timetables[day]}
        assert trips.keys() == {trip.id for trip in published}
        assert trains_needed(new, new.timetables[day]) <= trains_needed(old, published)
        for before, after in ((trip, trips[trip.id]) for trip in published):
            assert after.arrival_s[-1] - after.departure_s[0] == before.arrival_s[-1] - before.departure_s[0]
            assert all(time_s % 1 == 0 for time_s in after.arrival_s + after.departure_s)
            assert [*map(after.boarding_s, range(len(after.legs)))] == [*map(before.dwell_s, range(len(after.legs)))]


def summary_of(line):
    return run_in_process(Scenario(line, disturbance=FIELD), None, mode="unadvised").summary()


@pytest.mark.slow
def test_it_keeps_the_headways_and_saves_at_least_what_the_best_offset_does(tmp_path):
    old, new, summary = designed(tmp_path, service__periods=TWO_PERIODS)
    assert_same_service(old, new)
    for period, headway_s in enumerate((180, 300)):
        own = [trip for trip in new.trips if trip.period == period and trip.sign == 1]
        assert {b.arrival_s[2] - a.arrival_s[2] for a, b in pairwise(own)} == {headway_s}
    assert [row["headway_s"] for row in summary["periods"]].count(180) == 2
    before, after = summary_of(old), summary_of(new)
    by_offset = [summary_of(replace(old, trips=shifted(old.trips, by_s)))["net_kwh"] for by_s in range(-90, 90, 30)]
    assert after["net_kwh"] <= min(by_offset) and after["net_kwh"] < 0.98 * before["net_kwh"]
    assert after["mean_late_s"] < before["mean_late_s"] + 3 and after["mean_run_s"] < before["mean_run_s"] + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"service__periods": None, "service__trips": LISTED},
        pytest.param(FORK, marks=pytest.mark.exhaustive),
        pytest.param(LOOP, marks=pytest.mark.exhaustive),
        DAYS | {"service__periods": TWO_PERIODS[:1]},
    ],
    ids=["listed", "branch", "loop", "days"],
)
def test_any_shape_of_service_keeps_its_trips_journey_times_and_trains(tmp_path, changes):
    old, new, _ = designed(tmp_path, **changes)
    assert new.trips != old.trips
    assert_same_service(old, new)


def test_a_line_whose_trips_do_not_repeat_is_refused(tmp_path):
    file = write_line(tmp_path, service__periods=FEW)
    assert "no trips repeat" in advisor("timetable", file, "--out", tmp_path / "new.yaml", status=2).stderr


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ({"run_s": [90, 90]}, r"up\.run_s: has 2 values; it needs 3, one for each leg"),
        ({"run_s": [90, 20, 130]}, r"up\.run_s\[1\]: the run time of 20 s for B–C is below"),
    ],
)
def test_a_faulty_pattern_is_named(tmp_path, pattern, message):
    with pytest.raises(InputError, match=message):
        changed_line(tmp_path, service__periods=[FEW[0] | {"up": pattern}])
