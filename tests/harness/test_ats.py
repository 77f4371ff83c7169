"""The simulated ATS and the disturbance `disrupted`, judged from a run's files and messages."""

import json
from collections import defaultdict
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pytest

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.railway.timetable import Trip
from protocols import Advice, Phase, PositionReport
from sim_harness.links.mqtt import payload_of
from sim_harness.plant.disturbances import DISRUPTED, NONE, draw, draw_blockages
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.files import write_run
from sim_harness.runs.runner import Scenario, drive, run_in_process
from tests.support.audit import audit_motion, by, read_rows
from tests.support.commands import sim, sim_json
from tests.support.lines import FORK, LOOP, changed_line

H = 3600
PUNCTUAL = replace(NONE, has_ats=True)
BAD_DAY = replace(DISRUPTED, blockages_per_h=4)


def listened_to(scenario, answer=lambda report: []):
    railway, heard = scenario.railway(None), []

    def exchange(_, reports):
        heard.extend(reports)
        return [advice for report in reports for advice in answer(report)]

    return drive(railway, exchange), heard, railway.midnight_s


@pytest.fixture(scope="module")
def bad_day(line, tmp_path_factory):
    """A seed on which the ATS does all that it can. Gives the stops, the trace, the summary and the reports."""
    folder = tmp_path_factory.mktemp("bad-day")
    outcome, heard, midnight_s = listened_to(Scenario(line, disturbance=BAD_DAY, seed=4))
    write_run(folder, outcome)
    stops = [
        {key: float(text) if text and key.endswith("_s") else text or None for key, text in row.items()}
        for row in read_rows(folder / "stops.csv")
    ]
    return stops, read_rows(folder / "trace.csv"), json.loads((folder / "summary.json").read_text()), heard, midnight_s


def test_the_dwells_are_those_of_the_contract():
    stops = range(10_000)
    trip = Trip("long", tuple(stops), tuple(100.0 * i for i in stops), tuple(100.0 * i + 40 for i in stops))
    needs_s, stands_s = (np.array(draw(trip, replace(DISRUPTED, dwell_spread=k), 1).needs_s) for k in (1, 0))
    noise_s, long_s = needs_s - stands_s, stands_s[stands_s > 37] - 37
    assert (noise_s.mean(), noise_s.std()) == pytest.approx((0, 7.5), abs=0.4)
    assert np.corrcoef(noise_s[:-1], noise_s[1:])[0, 1] == pytest.approx(0.4, abs=0.05)
    assert len(long_s) / stands_s.size == pytest.approx(0.044, abs=0.008)
    assert 30 <= long_s.min() < 33 and long_s.mean() == pytest.approx(120, abs=15)


def test_a_train_is_blocked_once_in_three_hours():
    trips = load_line("guangzhou-7").trips[::4]  # one is always on the line
    hours = (trips[-1].arrival_s[-1] - trips[0].departure_s[0]) / H
    counts = [len(draw_blockages(trips, trips, DISRUPTED, seed)) for seed in range(200)]
    assert hours / np.mean(counts) == pytest.approx(3, rel=0.08)


def test_every_mode_meets_the_same_blockage_for_five_minutes(line):
    scenario = Scenario(line, to_s=7.1 * H, disturbance=replace(PUNCTUAL, blockages_per_h=4), seed=0)
    marks_m, stands = np.array([station.position_m for station in line.stations]), []
    for mode in ("cruise", "unadvised"):
        trace = run_in_process(scenario, None, mode=mode).trace
        rows = (trace.speed_mps == 0) & (abs(trace.position_m[:, None] - marks_m).min(axis=1) > 100)
        first = trace.train == trace.train[rows][0]
        stands.append((trace.trip_ids[trace.train[rows][0]], round(trace.position_m[rows][0])))
        assert (rows & first).sum() == pytest.approx(300, abs=2)
    assert stands[0] == stands[1]


def test_a_dwell_grows_with_the_gap_ahead(line, bad_day):
    needs_s = {trip.id: draw(trip, BAD_DAY, 4).needs_s for trip in line.trips}
    calls = [s for s in bad_day[0] if s["station"] == "B" and s["trip_id"].startswith("up") and s["departure_s"]]
    pairs = [(a, b) for a, b in pairwise(sorted(calls, key=lambda s: s["departure_s"])) if b["arrival_s"]]
    grown_s = [b["ready_s"] - b["arrival_s"] - needs_s[b["trip_id"]][1] for _, b in pairs]
    assert grown_s == pytest.approx([0.1 * max(b["arrival_s"] - a["departure_s"] - 150, 0) for a, b in pairs], abs=0.01)
    assert max(grown_s) > 10


def test_on_a_punctual_day_the_targets_are_the_timetable(line):
    outcome, heard, midnight_s = listened_to(Scenario(line, to_s=7.2 * H, disturbance=PUNCTUAL))
    sent = {(r.trip_id, t.station, t.depart_s, t.arrive_s, t.last_station) for r in heard if (t := r.target)}
    names = [station.id for station in line.stations]
    assert sent == {
        (t.id, names[at], midnight_s + t.departure_s[i], midnight_s + t.arrival_s[i + 1], names[t.stations[-1]])
        for t in line.trips[:8]
        for i, at in enumerate(t.stations[:-1])
    }
    assert len({id(r.target) for r in heard if r.target}) == len(sent)
    summary = outcome.summary()
    assert (summary["headway_sd_s"], summary["mean_wait_s"]) == pytest.approx((0, 90), abs=0.1)
    assert summary["train_km"] == pytest.approx(8 * 3.7) and summary["p95_late_s"] < 1


def test_on_a_bad_day_the_ats_evens_the_headways_renumbers_turns_short_and_goes_back(line, bad_day):
    stops, trace, summary, heard, _ = bad_day
    departures, published = [s for s in stops if s["departure_s"]], {trip.id for trip in line.trips}
    in_turn = [way for way, _ in groupby(s["regulation"] for s in sorted(departures, key=lambda s: s["ready_s"]))]
    assert in_turn[:3] == ["timetable", "headway", "timetable"]
    assert all(s["departure_s"] >= max(s["ready_s"], s["target_departure_s"]) for s in departures)
    assert all(s["target_departure_s"] >= s["planned_departure_s"] for s in departures)
    assert {r.trip_id for r in heard} - published - {None} == {s["reported_trip_id"] for s in stops} - published - {
        None
    }
    assert {r.trip_id for r in heard} - published - {None}
    trips = by(stops, "trip_id")
    assert summary["trips_cancelled"] == len(published) - len(trips) > 0
    assert 2 * summary["short_turns"] == sum(len(own) == 3 for own in trips.values()) > 0
    assert {r.target.last_station for r in heard if r.target} - {"A", "D"}
    audit_motion(line, [row | {"train_id": row["trip_id"]} for row in trace if row["trip_id"]])
    for rows in by(trace, "train_id").values():  # a vehicle is in one place, and only its front jumps as it turns
        assert (np.diff([int(row["time_s"]) for row in rows]) == 1).all()
        assert abs(np.diff([float(row["position_m"]) for row in rows])).max() < line.train.length_m + 0.1


def test_the_summary_follows_from_the_stops(line, bad_day):
    stops, _, summary, *_ = bad_day
    leaving_s, at_m = defaultdict(list), {station.id: station.position_m for station in line.stations}
    for stop in stops:
        leaving_s[stop["station"], stop["trip_id"][0]] += [stop["departure_s"]] if stop["departure_s"] else []
    headways_s = np.concatenate([np.diff(sorted(times_s)) for times_s in leaving_s.values()])
    waits_s = [  # of a passenger who comes in each second
        np.array(own)[np.searchsorted(own, coming_s)] - coming_s
        for own in map(sorted, leaving_s.values())
        if own
        for coming_s in [np.arange(own[0] + 0.5, own[-1])]
    ]
    late_s = [max(s["arrival_s"] - s["target_arrival_s"], 0) for s in stops if s["arrival_s"]]
    run_m = sum(abs(at_m[own[0]["station"]] - at_m[own[-1]["station"]]) for own in by(stops, "trip_id").values())
    assert summary["headway_sd_s"] == pytest.approx(headways_s.std(), abs=0.01)
    assert summary["mean_wait_s"] == pytest.approx(np.concatenate(waits_s).mean(), abs=0.1)
    assert (summary["mean_late_s"], summary["train_km"]) == pytest.approx((np.mean(late_s), run_m / 1e3), abs=0.01)


def test_the_targets_in_the_stops_are_those_that_were_sent(bad_day):
    stops, _, _, heard, midnight_s = bad_day
    sent = [PositionReport.model_validate_json(payload_of(r)) for r in {id(r.target): r for r in heard}.values()]
    times_s = np.array([(r.target.depart_s, r.target.arrive_s) for r in sent if r.target]) - midnight_s
    assert not any(r.target_fault for r in sent)
    for a, b in pairwise(stops):
        if a["departure_s"]:
            assert abs(times_s - (a["target_departure_s"], b["target_arrival_s"])).sum(axis=1).min() < 0.01
            assert a["latest_departure_s"] - a["target_departure_s"] == pytest.approx(15, abs=0.01)


def test_a_silent_ats_regulates_as_ever_and_one_without_a_timetable_names_no_trip(line):
    scenario = Scenario(line, to_s=7.2 * H, disturbance=DISRUPTED)
    told, silent, headway = (listened_to(replace(scenario, ats=ats)) for ats in ("targets", "silent", "headway"))
    assert [r._replace(target=None) for r in told[1]] == silent[1] != told[1]
    assert (
        not any(r.target or r.trip_id for r in headway[1]) and not replace(scenario, ats="headway").advisor_line.trips
    )


@pytest.mark.parametrize(
    ("ats", "advised_s", "leaves_s", "outside"),
    [("targets", -20, 0, 1), ("targets", 9, 9, 0), ("targets", 16, 16, 1), ("headway", -2, -2, 1)],
)
def test_advice_is_obeyed_but_no_train_leaves_before_the_ats_allows(line, ats, advised_s, leaves_s, outside):
    """The train is ready 3 s before its time. Without a timetable, the ATS leaves an advised train to its advice."""
    trip = Trip("t", (0, 1), (970.0, 1090.0), (1000.0, 1090.0))
    scenario = Scenario(replace(line.taking("times"), trips=(trip,)), disturbance=PUNCTUAL, ats=ats)
    phases = [Phase(mode="brake", until_m=1200, speed_mps=0, effort=1)]
    common = {"train_id": "t", "seq": 1, "based_on_seq": 1, "plan_version": 1, "next_station": "B", "reason": ""}

    def answer(report):
        times_s = {"issued_s": 0, "valid_until_s": 200, "depart_s": 30 + advised_s, "arrive_s": 127}
        return [Advice(phases=phases, **common, **{key: report.time_s + s for key, s in times_s.items()})]

    outcome = listened_to(scenario, answer)[0]
    assert outcome.calls[0].departure_s == pytest.approx(1000 + leaves_s, abs=0.11)
    assert outcome.calls[1].arrival_s == pytest.approx(1097, abs=1.5)
    assert (outcome.summary()["departures_advised"], outcome.summary()["departures_outside_window"]) == (1, outside)


@pytest.mark.parametrize("takes", ["phases", "times", "levels"])
def test_unadvised_trains_keep_time_with_their_own_ato(tmp_path, takes):
    line = changed_line(tmp_path, ato={"takes": takes, "levels_pct": [102, 114, 126]})
    scenario = Scenario(line, to_s=7 * H + 1, disturbance=NONE)
    cruise, unadvised = (run_in_process(scenario, None, mode=mode) for mode in ("cruise", "unadvised"))
    assert max(abs(c.arrival_s - c.planned_arrival_s) for c in unadvised.calls if c.arrival_s) < 2
    coasting_s = [((o.trace.speed_mps > 5) & (abs(o.trace.asked_w - 80e3) < 2e3)).sum() for o in (cruise, unadvised)]
    assert coasting_s[1] > 3 * coasting_s[0]


@pytest.mark.parametrize(
    ("factors", "saving_pct", "kept"),
    [
        ({"net_kwh": 0.99, "train_km": 0.99}, 0, True),
        ({"net_kwh": 0.98, "train_km": 0.98}, 0, False),
        ({"net_kwh": 0.9, "headway_sd_s": 1.14}, 10, True),
        ({"net_kwh": 0.9, "headway_sd_s": 1.16}, 10, False),
    ],
)
def test_under_an_ats_a_saving_is_per_train_km_and_needs_even_headways(line, factors, saving_pct, kept):
    base = Score.of(run_in_process(Scenario(line, to_s=7.06 * H, disturbance=DISRUPTED), None))
    own = replace(base, summary=base.summary | {key: base.summary[key] * f for key, f in factors.items()})
    against = compare_scores({"eco": [base], "coordinated": [own]})["modes"]["coordinated"]["against"]["eco"]
    assert (against["saving_pct"]["mean"], against["service_kept"]) == (saving_pct, kept)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [FORK, LOOP], ids=["fork", "loop"])
def test_a_bad_day_ends_safely_on_other_layouts(tmp_path, layout):
    scenario = Scenario(changed_line(tmp_path, **layout), disturbance=BAD_DAY)
    score = Score.of(run_in_process(scenario, None, mode="unadvised"))
    assert score.limits_kept and score.summary["departures_by_headway"] > 0
    assert score.summary["trips"] + score.summary["trips_cancelled"] == len(scenario.line.trips)


@pytest.mark.slow
def test_the_commands_run_a_disrupted_day_and_a_line_without_trips(tmp_path, line_file):
    disrupted = "--disturbance", "disrupted", "--seed", 2, "--out", tmp_path
    said = sim("run", line_file, "--mode", "unadvised", "--ats", "silent", *disrupted).stdout
    assert "tells the advisor nothing" in " ".join(said.split()) and "Train-km" in said
    assert "per train-km with unadvised driving" in (tmp_path / "report.html").read_text()
    modes = "--mode", "unadvised,eco", "--workers", 1
    result = sim_json("compare", line_file, "--ats", "headway", "--to", "07:15", *modes)
    (eco,) = result["modes"]["eco"]["runs"]
    assert result["ats"] == "headway" and eco["departures_advised"] > 0.9 * eco["departures"] > 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_daemon_keeps_headways_nearly_as_even_as_the_ats_on_a_disrupted_day():
    line = load_line("guangzhou-7").taking("times")
    scenario = Scenario(line, 7 * 3600, 11 * 3600, DISRUPTED, ats="headway", sliced=True)
    plan = scenario.plans(["eco"], PeakSettings())["eco"]
    by_ats_s, by_daemon_s = (
        sum(
            run_in_process(replace(scenario, seed=n), own, mode="unadvised").summary()["headway_sd_s"]
            for n in (1, 2, 3)
        )
        for own in (None, plan)
    )
    assert by_daemon_s < 1.3 * by_ats_s
