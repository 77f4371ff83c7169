from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings, build_plan
from ato_advisor.store.cache import plans_for
from sim_harness.links.in_process import InProcessLink
from sim_harness.plant.disturbances import DISTURBANCES, NONE, ROUGH, draw
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.files import write_run
from sim_harness.runs.runner import Scenario, drive, run_in_process
from tests.support.audit import audit, read_rows, substation_kwh
from tests.support.commands import advisor_json, sim, sim_json
from tests.support.lines import SMALL, changed_line

H = 3600


@pytest.mark.parametrize("disturbance", ["none", "typical", pytest.param("rough", marks=pytest.mark.slow)])
@pytest.mark.parametrize("mode", ["cruise", "eco", "coordinated", pytest.param("optimised", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_every_mode_keeps_every_limit(tmp_path, line, plan_for, mode, disturbance):
    write_run(
        tmp_path,
        run_in_process(
            Scenario(line, disturbance=DISTURBANCES[disturbance]), None if mode == "cruise" else plan_for(mode)
        ),
    )
    summary = audit(line, tmp_path)
    assert summary["trips"] == 40 and not {"refused", "no_run"} & set(summary.get("troubles", ()))
    assert disturbance != "none" or mode not in ("cruise", "eco") or summary["p95_late_s"] < 1


@pytest.mark.parametrize(
    "name",
    [
        "guangzhou-7",
        "xian-two-trains",
        *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("changping", "yizhuang")),
    ],
)
@pytest.mark.slow
def test_the_shared_lines_run_cleanly(tmp_path, shared, name):
    line = load_line(shared / "lines" / f"{name}.yaml")
    line = replace(line, trips=tuple(trip for trip in line.trips if 8 * H <= trip.departure_s[0] < 8.3 * H))
    eco = build_plan(line, "eco")
    for plan in (None, eco, build_plan(line, "coordinated", library=eco.library)):
        write_run(tmp_path, run_in_process(Scenario(line), plan))
        audit(line, tmp_path)


@pytest.mark.slow
def test_the_command_writes_files_from_which_the_energy_can_be_recomputed(tmp_path, line, line_file):
    summary = sim_json("run", line_file, "--mode", "coordinated", "--from", "7:03", "--to", "07:12", "--out", tmp_path)
    assert summary == audit(line, tmp_path) and summary["trips"] == 6
    assert substation_kwh(line, read_rows(tmp_path / "trace.csv")) == pytest.approx(summary["substation_kwh"], rel=1e-3)
    metered = advisor_json("powerflow", tmp_path / "trace.csv", "--line", line_file)
    assert metered.pop("seconds") == len({row["time_s"] for row in read_rows(tmp_path / "trace.csv")})
    assert "substation_kwh" in metered and metered == {key: summary[key] for key in metered}
    assert "with coordinated advice against eco driving" in (tmp_path / "report.html").read_text()
    assert (
        "no trip leaves"
        in sim("run", line_file, "--mode", "eco", "--from", "11:00", "--out", tmp_path, status=2).stderr
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_morning_peak_of_guangzhou_7():
    line = load_line("guangzhou-7")
    plans = {"cruise": None, **plans_for(line, ["eco", "coordinated"], PeakSettings(), None)}
    scores = {mode: [Score.of(run_in_process(Scenario(line, 7 * H, 8 * H), plan))] for mode, plan in plans.items()}
    modes = compare_scores(scores)["modes"]
    for against, documented_pct in (
        (modes["eco"]["against"]["cruise"], 3.3),
        (modes["coordinated"]["against"]["eco"], 6.9),
    ):
        assert against["saving_pct"]["mean"] == pytest.approx(documented_pct, abs=1) and against["service_kept"]
    assert against["time_above_p95_cut_pct"]["mean"] >= 70
    assert all(
        row["forecast_kw"] < 0.5 * row["no_change_kw"] for row in scores["coordinated"][0].summary["forecast_error"]
    )


@pytest.mark.slow
def test_compare_ranks_the_modes_on_the_same_seeds(tmp_path, line_file):
    result = sim_json("compare", line_file, "--disturbance", "typical", "--seeds", 2, "--out", tmp_path)
    energies = {name: mode["substation_kwh"]["mean"] for name, mode in result["modes"].items()}
    assert sorted(energies, key=energies.get) == ["optimised", "coordinated", "solo", "eco", "cruise"]
    assert (result["seeds"], result["takes"]) == ([1, 2], "phases") and "Coordinated advice saves" in (
        tmp_path / "report.html"
    ).read_text()
    assert all(result["modes"][mode]["against"]["eco"]["service_kept"] for mode in ("coordinated", "optimised"))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mixed_fleet_on_an_optimised_timetable_is_named_beside_its_saving(tmp_path, line, line_file):
    fleet = "--takes", "levels,times=0.25,nothing=0.25", "--ato", "band"
    said = sim("run", line_file, "--mode", "optimised", *fleet, "--out", tmp_path).stdout
    summary = audit(line, tmp_path)
    assert "take levels; 25% take times; 25% take nothing" in " ".join(said.split()) and summary["ato"] == "band"
    assert "and service is kept" in said and summary["troubles"] == {}
    assert "not a share" in sim("compare", line_file, "--takes", "times,nothing=25", status=2).stderr


def test_demand_is_the_highest_quarter_of_an_hour_on_the_clock(line):
    outcome = run_in_process(Scenario(line, to_s=7.5 * H), None)
    power_kw, quarters = outcome.substation_w.sum(axis=1) / 1e3, range(6 * H, 9 * H, 900)
    by_hand_kw = max(power_kw[(outcome.seconds >= s) & (outcome.seconds < s + 900)].sum() / 900 for s in quarters)
    assert outcome.summary()["demand_15min_kw"] == pytest.approx(by_hand_kw, abs=0.01)


def test_the_trace_file_holds_each_number_as_python_prints_it_and_each_name_as_text(tmp_path):
    names = ['a,"b"', "=1+1", "列车 7"]
    trips = [{"id": name, "direction": "up", "departure": f"07:0{3 * i}:00"} for i, name in enumerate(names)]
    stations = [s | {"position_m": s["position_m"] - 600} for s in SMALL["stations"]]
    line = changed_line(tmp_path, stations=stations, service__periods=None, service__trips=trips)
    outcome = run_in_process(Scenario(line), None)
    write_run(tmp_path, outcome)
    rows, trace = read_rows(tmp_path / "trace.csv"), outcome.trace
    assert {row["trip_id"] for row in rows} == {'a,"b"', "'=1+1", "列车 7"}
    for key, values in {
        "time_s": trace.time_s,
        "position_m": trace.position_m,
        "speed_mps": trace.speed_mps,
        "mass_t": trace.mass_kg / 1e3,
        "power_kw": trace.asked_w / 1e3,
        "voltage_v": outcome.flows.train_v.round(2),
    }.items():
        assert [row[key] for row in rows] == list(map(str, values.tolist()))


def test_a_saving_with_late_trains_does_not_count(line):
    base = Score.of(run_in_process(Scenario(line, to_s=7.1 * H), None))
    for change in (
        {"mean_late_s": base.summary["mean_late_s"] + 3.1},
        {"mean_run_s": base.summary["mean_run_s"] + 1.1},
        {"over_speed_mps": 0.1},
    ):
        scores = {"eco": [base], "coordinated": [replace(base, summary=base.summary | change)]}
        assert not compare_scores(scores)["modes"]["coordinated"]["against"]["eco"]["service_kept"]


def test_all_modes_meet_the_same_dwells(line, plan_for):
    def needs_s(plan):
        calls = run_in_process(Scenario(line, to_s=7.2 * H), plan).calls
        return [call.ready_s - call.arrival_s for call in calls if call.ready_s and call.arrival_s]

    assert needs_s(None) == pytest.approx(needs_s(plan_for("coordinated")))


@pytest.mark.slow
def test_the_disturbances_are_those_of_the_contract(line):
    def needs_s(disturbance):
        return np.array([draw(line.trips[0], DISTURBANCES[disturbance], seed).needs_s[1] for seed in range(4000)])

    typical, rough = needs_s("typical"), needs_s("rough")
    assert (typical.mean(), typical.std()) == pytest.approx((27, 6), abs=0.3)
    assert (rough >= 60).mean() == pytest.approx(0.044, abs=0.01) and rough.min() == 15
    assert draw(line.trips[0], NONE, 1).needs_s[1] == 27
    delays = [draw(line.trips[0], ROUGH, 1).uplink]
    delays = [delays[0].delay_s() for _ in range(5000)]
    assert delays.count(None) / 5000 == pytest.approx(0.05, abs=0.01) and set(delays) == {None, 0, 1, 2}


def test_the_plant_s_energy_matches_its_motion(tmp_path):
    line = changed_line(tmp_path, gradients=None, curves=None, tunnels=None, speed_limits=None, service__load_t=None)
    trace = run_in_process(Scenario(line, to_s=7 * H + 1, disturbance=NONE), None).trace
    rows = np.flatnonzero(trace.train == 0)[:80]
    speed = trace.speed_mps[rows]
    mean = (speed[1:] + speed[:-1]) / 2
    work_j = 0.5 * 220e3 * speed[-1] ** 2 + ((4e3 + 72 * mean + 12.96 * mean**2) * mean).sum()
    assert (trace.asked_w[rows[:-1]] - 80e3).sum() * 0.88 == pytest.approx(work_j, rel=2e-3)
    assert np.abs(np.diff(speed, 2)).max() <= 0.8  # the jerk limit


def test_a_train_short_of_voltage_gets_less_force(tmp_path, line):
    weak = changed_line(
        tmp_path, supply__substations=[SMALL["supply"]["substations"][0] | {"internal_resistance_ohm": 0.3}]
    )
    strong, starved = (run_in_process(Scenario(each, to_s=7 * H + 1, disturbance=NONE), None) for each in (line, weak))
    assert strong.ledger.curtailed_kwh < 1e-6 and starved.ledger.curtailed_kwh > 5 and starved.ledger.imbalance < 1e-6
    at_20_s = [o.trace.speed_mps[(o.trace.train == 0) & (o.trace.time_s == 7 * H + 15)][0] for o in (strong, starved)]
    assert at_20_s[1] < 0.8 * at_20_s[0]


@pytest.mark.slow
def test_protection_has_the_last_word_over_reckless_advice(tmp_path, line, plan_for):
    link = InProcessLink(line, plan_for("eco"))

    def reckless(now_s, reports):
        flat_out = {"mode": "traction", "speed_mps": 40.0, "effort": 1.0}
        return [
            a.model_copy(update={"phases": (a.phases[-1].model_copy(update=flat_out),), "depart_s": None})
            for a in link.exchange(now_s, reports)
        ]

    write_run(tmp_path, drive(Scenario(line, disturbance=ROUGH, seed=3).railway(None), reckless))
    assert audit(line, tmp_path)["least_gap_m"] < 100


@pytest.fixture(scope="module")
def watched(line, plan_for):
    """A coordinated run, with each train's advice, the mode it was in each second, and what was learnt of it."""
    railway, link = Scenario(line).railway(None), InProcessLink(line, plan_for("coordinated"))
    advice, modes, fits = defaultdict(list), defaultdict(list), {}

    def exchange(now_s, reports):
        given = link.exchange(now_s, reports)
        for each in given:
            advice[each.train_id].append(each)
        for report in reports:
            sign = 1 if report.direction == "up" else -1
            ahead = (
                [p.mode for p in advice[report.train_id][-1].phases if sign * (p.until_m - report.position_m) > 0]
                if advice[report.train_id]
                else []
            )
            modes[report.train_id].append(ahead[0] if ahead and report.speed_mps > 0.05 else "stand")
        fits.update(
            {
                name: link.advisor.train_snapshot(name, now_s).estimate.fit
                for name, train in link.advisor.snapshot().trains.items()
                if train.on_trip
            }
        )
        return given

    drive(railway, exchange)
    return railway, advice, modes, fits


def test_advice_is_stable_and_drivable(watched):
    _, advice, modes, _ = watched
    changes = [(a, b) for own in modes.values() for a, b in pairwise(own) if a != b and "stand" not in (a, b)]
    assert {"traction", "brake"} not in map(set, changes)
    assert len(changes) / 120 < 4
    assert sum(each.depart_s is None for own in advice.values() for each in own) / 120 < 1.5


def test_advice_keeps_the_live_tolerances(line, watched):
    railway, advice, _, _ = watched
    for runner in railway.runners:
        calls = {call.station: (before, call) for before, call in pairwise(runner.calls)}
        for each in advice[runner.id]:
            before, call = calls[each.next_station]
            late_s = each.arrive_s - railway.midnight_s - call.planned_arrival_s
            assert late_s >= -line.live.early_s - 3.5  # a train that is ready sooner than expected may go
            assert late_s <= line.live.late_s + 1 or "recovering" in each.reason
            if each.depart_s is not None:
                assert (
                    each.depart_s
                    <= max(railway.midnight_s + before.planned_departure_s + line.live.hold_s, each.issued_s) + 0.01
                )


def test_mass_and_resistance_are_learnt_from_the_reports(watched):
    railway, _, _, fits = watched
    true = np.array([(runner.draw.mass_ratio, runner.draw.resistance_ratio) for runner in railway.runners])
    errors = np.abs(np.array([fits[runner.id] for runner in railway.runners]) - true).mean(axis=0)
    blind = np.abs(true - 1).mean(axis=0)
    assert errors[0] < 0.3 * blind[0] and errors[1] < 0.7 * blind[1]


def test_the_same_inputs_give_the_same_run(line, plan_for):
    first, second = (
        run_in_process(Scenario(line, to_s=7.2 * H, disturbance=ROUGH), plan_for("coordinated")) for _ in range(2)
    )
    assert np.array_equal(first.trace.asked_w, second.trace.asked_w)


@pytest.mark.slow
@pytest.mark.parametrize("supplement_pct", [0, 200])
def test_a_climb_steeper_than_the_brakes_into_a_platform_and_a_crest_at_a_crawl(tmp_path, supplement_pct):
    gradients = [
        {"from_m": m, "permille": p} for m, p in ((0, 0), (700, 45), (1300, -40), (1700, 35), (2000, -30), (2500, 0))
    ]
    changes = {"train__service_decel_mps2": 0.4, "service__supplement_pct": supplement_pct}
    line = changed_line(
        tmp_path, gradients=gradients, service__periods=[{"from": "7:00", "to": "7:01", "headway_s": 600}], **changes
    )
    write_run(tmp_path, run_in_process(Scenario(line, disturbance=NONE), build_plan(line, "coordinated")))
    summary = audit(line, tmp_path)
    assert summary["troubles"] == {} and summary["mean_late_s"] < 8


def test_eco_does_not_pull_hard_just_before_braking_to_win_back_a_second():
    line = load_line("xian-two-trains")
    trace = run_in_process(Scenario(line), build_plan(line, "eco")).trace
    assert trace.asked_w[(trace.train == 0) & (trace.position_m > 1000)].max() < 1e3
