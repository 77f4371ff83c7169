"""`calibrate --substations`. The meters are those of a simulated railway, which the line file describes."""

from datetime import UTC, datetime

import numpy as np
import pytest

from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import sim, sim_json
from tests.support.lines import changed_line, write_line
from tests.support.pantograph import START_S, write_columns

PERIODS = [{"from": "07:00", "to": "07:30", "headway_s": 180}]
IDS, EDGES_S = ("S1", "S2", "S3"), 7 * 3600 + np.arange(0, 1801, 600)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    line = changed_line(tmp_path_factory.mktemp("true"), service__periods=PERIODS, train__auxiliary_kw=160)
    return run_in_process(Scenario(line, seed=5), None)


def registers_kwh(outcome):
    return outcome.substation_w.cumsum(axis=0)[np.searchsorted(outcome.seconds, EDGES_S) - 1] / 3.6e6


def stamp(clock_s):
    return f"2026-01-05 {clock_s // 3600}:{clock_s // 60 % 60:02d}"


def arguments(folder, outcome, header, rows, trains=np.s_[:]):
    trace, flows = outcome.trace, outcome.flows
    columns = {
        "time": trace.time_s + START_S - 7 * 3600,
        "train_id": trace.train,
        "position_m": trace.position_m,
        "speed_mps": trace.speed_mps,
        "voltage_v": flows.train_v.round(1),
        "current_a": flows.train_a.round(1),
        "mass_t": trace.mass_kg / 1e3,
    }
    log = write_columns(folder / "log.csv", {name: values[trains] for name, values in columns.items()})
    (folder / "meters.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in (header, *rows)))
    line = write_line(folder, service__periods=PERIODS)
    return "calibrate", line, log, "--out", folder / "fit.yaml", "--substations", folder / "meters.csv"


def registers(kwh):
    rows = [
        (stamp(s), name.lower(), 7e6 + own[i])
        for s, own in zip(EDGES_S, kwh, strict=True)
        for i, name in enumerate(IDS)
    ]
    return ("timestamp", "substation", "kWh"), rows


def a_column_each_in_utc(kwh):
    stamps = (datetime.fromtimestamp(START_S + s - 7 * 3600, UTC).isoformat() for s in EDGES_S[1:])
    return ("Interval end", *(f"{name} (MWh)" for name in IDS)), [
        (at, *own / 1e3) for at, own in zip(stamps, np.diff(kwh, axis=0), strict=True)
    ]


@pytest.mark.parametrize("saved", [registers, pytest.param(a_column_each_in_utc, marks=pytest.mark.slow)])
def test_each_substation_and_the_receptivity_agree_with_the_model(tmp_path, outcome, saved):
    kwh = registers_kwh(outcome)
    result = sim_json(*arguments(tmp_path, outcome, *saved(kwh)))
    assert [row["metered_kwh"] for row in result["substations"]] == pytest.approx(kwh[-1] - kwh[0], abs=0.1)
    assert all(abs(row["difference_pct"]) < 1.5 for row in result["substations"]) and result["warnings"] == []
    brakes = outcome.trace.asked_w < 0
    true_pct = 100 * (outcome.flows.train_v * outcome.flows.train_a)[brakes].sum() / outcome.trace.asked_w[brakes].sum()
    assert list(result["receptivity_pct"].values()) == pytest.approx([true_pct] * 2, abs=1.5)


@pytest.mark.slow
def test_a_substation_that_differs_is_named_and_one_train_s_log_takes_the_timetable(tmp_path, outcome):
    header, rows = registers(registers_kwh(outcome) * [1, 1.4, 1])
    done = sim(*arguments(tmp_path, outcome, header, rows, np.isin(outcome.trace.train, (0, 5, 10, 15, 19))))
    assert "differ by over 10% at S2." in done.stderr and "the timetable's trains" in done.stdout


@pytest.mark.slow
def test_two_readings_that_happen_to_rise_are_no_register_and_a_total_needs_no_time(tmp_path, outcome):
    few = outcome.trace.train < 4
    rows = [(at, name, kwh) for at, kwh in (("07:00", 100), ("07:03", 103)) for name in IDS]
    result = sim_json(*arguments(tmp_path, outcome, ("time", "meter", "kWh"), rows, few), "--stamps", "start")
    assert [row["metered_kwh"] for row in result["substations"]] == [203] * 3
    result = sim_json(*arguments(tmp_path, outcome, ("substation", "kWh"), [("S1", 77)], few), "--force")
    assert result["substations"][0]["metered_kwh"] == 77 and "S2, S3" in " ".join(result["warnings"])


def test_readings_of_other_substations_or_hours_are_refused(tmp_path, outcome):
    few = outcome.trace.train < 2
    for row, cause in (("07:10", "North", 5), "are S1, S2, S3"), (("2026-02-05 07:10", "S1", 5), "hours of the log"):
        assert cause in sim(*arguments(tmp_path, outcome, ("time", "meter", "kWh"), [row], few), status=2).stderr
