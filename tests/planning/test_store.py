import sqlite3
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest

from ato_advisor.planning import library
from ato_advisor.planning.keys import digest
from ato_advisor.planning.plan import PeakSettings, line_key, plan_key
from ato_advisor.railway.line import Line
from ato_advisor.railway.track import ROECKL
from ato_advisor.runtime.errors import InputError
from ato_advisor.store.cache import prune
from ato_advisor.store.plans import KEPT_PLANS, PlanStore, obtain_plan, obtain_plans
from tests.support.commands import advisor, advisor_json, sim_json
from tests.support.lines import FEW, changed_line


def test_a_stored_plan_loads_whole_without_solving_anything(tmp_path, line, plan_for, monkeypatch):
    plan = plan_for("optimised")
    with PlanStore(tmp_path / "p.db") as store:
        store.save(line, plan_key(line, "optimised", PeakSettings()), plan, "test")
    monkeypatch.setattr(library, "_solve", None)
    loaded = obtain_plan(line, "optimised", PeakSettings(), tmp_path / "p.db")
    assert (loaded.day.trips, loaded.day.prices, loaded.peaks) == (plan.day.trips, plan.day.prices, plan.peaks)
    for ours, theirs in zip(loaded.day.policies, plan.day.policies, strict=True):
        assert all(map(np.array_equal, ours, theirs))
    assert all(
        np.array_equal(profiles.runs.power_w, plan.library[leg].runs.power_w)
        for leg, profiles in loaded.library.items()
    )


def test_a_changed_line_is_never_served_from_what_was_stored_for_the_old_one(tmp_path, line):
    def obtain(each):
        return obtain_plan(each, "eco", PeakSettings(), tmp_path / "p.db")

    first = obtain(line)
    assert obtain(changed_line(tmp_path, name="Renamed")).version == first.version
    second = obtain(changed_line(tmp_path, tunnels=[{"from_m": 1300, "to_m": 2050}]))
    assert second.version > first.version
    assert {leg for leg in first.library if first.library[leg].key != second.library[leg].key} == {(1, 2), (2, 1)}


def test_a_new_field_changes_no_key_until_it_is_used(line):
    @dataclass(frozen=True)
    class LaterLine(Line):
        platform_doors: bool = False

    class Row(NamedTuple):
        run_s: float

    class LaterRow(NamedTuple):
        run_s: float
        jerk_mps3: float = 1.0

    later = LaterLine(**{name: getattr(line, name) for name in Line.__dataclass_fields__})
    assert line_key(line) == line_key(later) != line_key(replace(later, platform_doors=True))
    assert digest(Row(90)) == digest(LaterRow(90.0)) != digest(LaterRow(90.0, 0.8))


def test_a_key_has_what_plans_depend_on_and_not_how_input_is_read(line):
    first, *others = line.stations
    read_otherwise = replace(line, stations=(replace(first, aliases=("A-1",)), *others), falls_from_m=9000.0)
    assert line_key(read_otherwise) == line_key(line)
    changed = [
        replace(line, stations=(replace(first, position_down_m=5.0), *others)),
        replace(line, track=replace(line.track, curve_law=ROECKL[::-1])),
        replace(line, load_kg=line.load_kg | {(0, 1): 1.0}),
        line.taking("times"),
    ]
    assert len({line_key(each) for each in (line, *changed)}) == 5


@pytest.mark.slow
def test_a_plan_is_restored_as_it_was_for_its_own_line_and_rebuilt_for_a_changed_one(tmp_path):
    line, peaks = changed_line(tmp_path, service__periods=FEW), PeakSettings()
    taking_times, heavier = line.taking("times"), replace(line, train=replace(line.train, mass_kg=2.3e5))
    obtain_plan(taking_times, "eco", peaks, tmp_path / "p.db")
    with PlanStore(tmp_path / "p.db") as store:
        assert not store.restore(line, 1, peaks).rebuilt and store.in_force(taking_times, "eco", peaks).version == 2
        assert store.restore(heavier, 1, peaks).rebuilt and store.in_force(heavier, "eco", peaks).version == 3
        with pytest.raises(InputError, match="a timetable that this line file does not have"):
            store.restore(replace(line, trips=line.trips[1:]), 1, peaks)
        assert len(store.listing()) == 3


def test_each_plan_is_handed_over_as_it_is_returned_whether_stored_or_new(tmp_path):
    line, path, ready = changed_line(tmp_path, service__periods=FEW), tmp_path / "p.db", []
    obtain_plan(line, "coordinated", PeakSettings(), path)
    plans = obtain_plans(line, ["eco", "coordinated"], PeakSettings(), path, on_ready=lambda *pair: ready.append(pair))
    assert [(mode, plan.version) for mode, plan in ready] == [("eco", 2), ("coordinated", 1)]
    assert all(plan is plans[mode] for mode, plan in ready)


def test_old_plans_are_dropped_but_the_first_and_the_newest_stay(tmp_path, line, plan_for):
    with PlanStore(tmp_path / "p.db") as store:
        for _ in range(KEPT_PLANS + 3):
            store.save(line, "key", plan_for("eco"), "test")
        assert [row.version for row in store.listing()] == [1, *range(4, KEPT_PLANS + 4)]


@pytest.mark.slow
def test_plan_and_restore_from_the_command_line(tmp_path, line, line_file, plan_for):
    path = tmp_path / "p.db"
    result = advisor_json("plan", line_file, "--store", path, "--csv", tmp_path / "times.csv")
    assert result["expected"]["optimised"]["substation_kwh"] < result["expected"]["eco"]["substation_kwh"]
    assert (
        -5 <= result["moved"]["run"]["least_s"] < 0
        and len((tmp_path / "times.csv").read_text().splitlines()) == 1 + 40 * 4
    )
    assert "no earlier plan" in advisor("restore", line_file, "--store", path, status=2).stderr
    plan = plan_for("coordinated")
    with PlanStore(path) as store:
        store.save(line, store.listing()[0].key, replace(plan, peaks=replace(plan.peaks, line_w=1.0)), "worse")
    assert advisor_json("restore", line_file, "--store", path) == {"restored": 1, "plan_version": 4, "rebuilt": False}
    assert [row["version"] for row in advisor_json("plans", "--store", path) if row["in_force"]] == [2, 4]
    with PlanStore(path) as store:
        assert store.in_force(line, "coordinated", PeakSettings()).peaks == plan.peaks


@pytest.mark.parametrize(
    ("statement", "cause"),
    [("PRAGMA user_version = 99", "newer release"), ("PRAGMA application_id = 0", "no plan store")],
)
def test_a_file_that_is_not_ours_to_change_is_refused_untouched(tmp_path, statement, cause):
    path = tmp_path / "p.db"
    with PlanStore(path):
        pass
    connection = sqlite3.connect(path)
    connection.execute(statement)
    connection.close()
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        PlanStore(path)
    assert path.read_bytes() == before


def test_the_cache_spares_a_second_planning_and_is_bounded_and_can_be_cleared(tmp_path, monkeypatch):
    monkeypatch.setenv("ATO_CACHE_DIR", str(tmp_path / "cache"))
    compare = "compare", "xian-two-trains", "--mode", "coordinated"
    first = sim_json(*compare)
    with monkeypatch.context() as patched:
        patched.setattr("ato_advisor.store.plans.build_plan", lambda *_, **__: pytest.fail("it planned again"))
        assert sim_json(*compare) == first
    (store,) = (tmp_path / "cache").iterdir()
    store.write_bytes(b"torn" * 2000)
    assert sim_json(*compare) == first
    assert prune(store.stat().st_size) == store.stat().st_size and list(store.parent.iterdir()) == [store]
    assert "holds 0.0" in advisor("cache", "--clear").stdout and not store.exists()
    monkeypatch.setenv("ATO_CACHE_DIR", "off")
    assert sim_json(*compare) == first
