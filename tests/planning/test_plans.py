from dataclasses import replace

import numpy as np
import pytest

from ato_advisor.formats.timetable_csv import write_timetable
from ato_advisor.planning.dayplan import Day, eco_day
from ato_advisor.planning.dwells import LEAST_EXCESS_S, Dwells
from ato_advisor.planning.library import SHAPES, build_library
from ato_advisor.planning.model import Conditions, Fit, Model
from ato_advisor.planning.plan import PeakSettings, build_plan, plan_key, window_of
from ato_advisor.planning.plan_check import plan_objections
from ato_advisor.planning.refresh import Observed, refresh
from ato_advisor.planning.timetabling.check import timetable_objections, trains_needed
from ato_advisor.planning.timetabling.rules import moved
from ato_advisor.railway.track import Restriction
from tests.support.lines import SMALL, changed_line

SLOW = Conditions((Restriction(500, 700, 25 / 3.6),))


def test_the_library_has_every_whole_second_of_every_leg_in_both_directions(line, plan_for):
    library = plan_for("eco").library
    assert set(library) == {(0, 1), (1, 2), (2, 3), (3, 2), (2, 1), (1, 0)}
    for leg, profiles in library.items():
        full = profiles.runs.shape == 0
        wanted_s = np.arange(np.ceil(profiles.runs.time_s[0] + 0.3), line.run_s[leg] + 15 + 1)
        assert np.abs(wanted_s[:, None] - profiles.runs.time_s[full]).min(axis=1).max() < 0.5
        assert (np.diff(profiles.energy_j[full]) < 0.002 * profiles.energy_j[0]).all()
        assert len(set(profiles.runs.shape)) > len(SHAPES) / 2


def test_a_restriction_rebuilds_only_the_legs_that_it_touches(line, plan_for):
    old = plan_for("eco").library
    new = build_library(Model(line, SLOW), kept=old)
    assert {leg for leg in new if new[leg] is not old[leg]} == {(0, 1), (1, 0)}


def test_the_plan_check_catches_profiles_that_break_a_restriction(line, plan_for):
    plan = plan_for("coordinated")
    assert plan_objections(line, plan) == []
    assert plan_objections(line, replace(plan, conditions=SLOW)) == [
        f"a profile for {leg} breaks a speed limit" for leg in ("A–B", "B–A")
    ]


def test_the_peak_threshold_sits_a_little_under_eco_s_95th_percentile(line, plan_for):
    library = plan_for("eco").library
    p95_w = np.percentile(eco_day(Model(line), library, Dwells(4)).power_w(), 95)
    assert 0.9 * p95_w < plan_for("coordinated").peaks.line_w < p95_w
    assert build_plan(replace(line, trips=()), "coordinated", PeakSettings(line_w=3e6), library).peaks.line_w == 3e6


def test_only_the_optimised_mode_changes_the_published_times(line, plan_for):
    assert plan_for("coordinated").day.trips == line.trips != plan_for("optimised").day.trips
    assert timetable_objections(line, plan_for("optimised").day.trips) == []


@pytest.mark.parametrize(("mode", "leaving_s"), [("coordinated", {0}), ("optimised", {-180, 0, 180})])
@pytest.mark.slow
def test_a_window_of_a_busy_day_is_planned_alone_and_kept_apart(tmp_path, line, monkeypatch, mode, leaving_s):
    """A trip takes between one headway and two."""
    busy = changed_line(tmp_path, service__periods=[{"from": "06:00", "to": "10:00", "headway_s": 180}])
    window, peaks = window_of(busy, 8 * 3600, 8 * 3600 + 60), PeakSettings()
    assert window_of(busy, 0, 86400) is window_of(busy, 0, 60) is window_of(line, 7 * 3600, 7 * 3600 + 60) is None
    assert plan_key(busy, mode, peaks, window) != plan_key(busy, mode, peaks)
    planned, costs = set(), Day.costs
    monkeypatch.setattr(Day, "costs", lambda day, index, *rest: planned.add(index) or costs(day, index, *rest))
    build_plan(busy, mode, window=window)
    assert planned == {i for i, trip in enumerate(busy.trips) if trip.departure_s[0] - 8 * 3600 in leaving_s}


def test_planning_repeats_exactly(line, plan_for):
    again = build_plan(line, "optimised", library=plan_for("eco").library)
    assert again.day.trips == plan_for("optimised").day.trips and again.day.prices == plan_for("optimised").day.prices


@pytest.mark.parametrize(
    ("offsets", "cause"),
    [
        ([0, 6, 6, 3, 3, 0], "run time for A–B"),
        ([0, 0, 6, 3, 3, 0], "dwell at B"),
        ([0, 0, 0, 0, 0, 2], "end-to-end"),
        ([31] * 6, "headway went from 180 to 211"),
        ([181] * 6, "moved too far"),
    ],
)
def test_the_timetable_check_catches_each_broken_constraint(line, offsets, cause):
    trips = list(line.trips)
    trips[10] = moved(trips[10], np.array(offsets))
    assert any(cause in objection for objection in timetable_objections(line, tuple(trips)))


def test_the_timetable_check_counts_trains(tmp_path):
    trips = [
        {"id": "out", "direction": "up", "departure": "07:00:00"},
        {"id": "back", "direction": "down", "departure": "07:08:00"},
    ]
    line = changed_line(tmp_path, service__periods=None, service__run_s=[95, 90, 120], service__trips=trips)
    hurried = (line.trips[0], moved(line.trips[1], np.full(6, -1)))
    assert trains_needed(line, line.trips) == 1 and timetable_objections(line, hurried) == ["it needs more trains"]


def test_blocks_short_turns_and_tight_tolerances_are_kept(tmp_path):
    trips = []
    for n in range(8):
        out, back = (f"07:{minute:02d}" for minute in (4 * n, 4 * n + 8))
        trips += [
            {
                "id": f"u{n}",
                "block": f"b{n}",
                "from": "AB"[n % 2],
                "to": "D",
                "departure": out + (":00" if n % 2 == 0 else ":50"),
            }
        ]
        trips += [{"id": f"d{n}", "block": f"b{n}", "from": "D", "to": "AB"[n % 2], "departure": back}]
    stations = [station | {"min_dwell_s": station["dwell_s"] - 1} for station in SMALL["stations"]]
    tolerances = {"run_s": 2, "dwell_s": 4, "headway_s": 7, "shift_s": 20}
    line = changed_line(
        tmp_path, stations=stations, service__periods=None, service__trips=trips, tolerances__timetable=tolerances
    )
    new = build_plan(line, "optimised").day.trips
    assert new != line.trips and timetable_objections(line, new) == []
    assert min(trip.dwell_s(1) for trip in new if trip.stations[1] == 1) >= 29


def test_the_exported_timetable_reads_back_as_a_line_s_trips(tmp_path, line, plan_for):
    trips = plan_for("optimised").day.trips
    write_timetable(tmp_path / "times.csv", line, trips)
    assert set(changed_line(tmp_path, service__periods=None, service__trips="times.csv").trips) == set(trips)


def observed(plan, conditions=None, weights=None):
    weights = Dwells(4).weights if weights is None else weights
    return Observed(conditions or plan.conditions, weights, plan.day.prices, 7 * 3600 - 1, {})


def test_a_refresh_follows_restrictions_outages_and_a_heavier_fleet(line, plan_for):
    plan = plan_for("coordinated")
    for conditions in (SLOW, Conditions(in_service=(("S2", False),)), Conditions(fleet=Fit(1.06, 1.0))):
        new, note = refresh(line, plan, observed(plan, conditions))
        assert new.conditions == conditions and "conditions changed" in note
    assert new.library[0, 1].runs.time_s[0] > plan.library[0, 1].runs.time_s[0] + 0.2


def test_a_refresh_replans_for_longer_dwells_and_otherwise_only_if_better(line, plan_for):
    plan, weights = plan_for("coordinated"), Dwells(4).weights
    weights[0, 1] = 0
    weights[0, 1, 8 - LEAST_EXCESS_S] = 100  # up trains need 8 s more at Birch
    new, note = refresh(line, plan, observed(plan, weights=weights))
    assert "costs" in note and new.day.trips == plan.day.trips
    assert refresh(line, plan, replace(observed(plan, Conditions(fleet=Fit(1.01, 1.02))), time_s=12 * 3600.0)) == (
        None,
        "no better plan was found",
    )
    for _ in range(6):
        new, last = refresh(line, new, observed(plan, weights=weights))[0], new
        if new is None:
            break
    assert new is None and last is not plan
