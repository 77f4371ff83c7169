"""A comparison's figures, verdict and tables. The summaries are those of one real run, with figures changed by hand."""

from dataclasses import replace

import pytest

from ato_advisor.railway.supply import Inverter
from sim_harness.report import tables
from sim_harness.report.energy import energy_section
from sim_harness.report.page import write_report
from sim_harness.report.runs import runs_report
from sim_harness.report.scales import StationRows
from sim_harness.report.sensitivity import sensitivity_verdict
from sim_harness.report.tariff import ReportPrices
from sim_harness.report.terms import setting_of, terms_of
from sim_harness.report.verdict import NOT_RETIMED, verdict_of
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.audit import read_rows
from tests.support.commands import sim_json
from tests.support.lines import FORK, LOOP, SMALL, changed_line

STORE = {"id": "W", "position_m": 1200, "capacity_kwh": 10, "rated_power_kw": 1500}


def run(line):
    return run_in_process(Scenario(replace(line, trips=line.trips[:4])), None)


@pytest.fixture(scope="module")
def outcome(line):
    return run(line)


@pytest.fixture(scope="module")
def compared(outcome):
    """Takes each mode's changes to a summary of 1,000 kWh, 2 s of lateness and runs of 90 s."""
    score = Score.of(outcome)
    usual = score.summary | {"net_kwh": 1000.0, "mean_late_s": 2.0, "mean_run_s": 90.0}
    return lambda **modes: compare_scores({mode: [replace(score, summary=usual | own)] for mode, own in modes.items()})


def said(comparison):
    return " ".join(verdict_of(comparison, ReportPrices()).sentences)


def test_the_verdict_is_about_the_daemon_s_default_mode(compared):
    comparison = compared(
        cruise={"net_kwh": 1100.0}, eco={}, coordinated={"net_kwh": 880.0}, optimised={"net_kwh": 800}
    )
    verdict = verdict_of(comparison, ReportPrices(0.25, "EUR", 0.5))
    assert verdict.statement == "Coordinated advice saves 120 kWh (12.0 %) against eco driving, and service is kept."
    assert verdict.details[0] == "That is 30.00 EUR (at 0.25 EUR a kWh) and 60 kg of CO₂ (at 0.5 kg a kWh)."
    assert verdict.tone == "good" and "optimised" not in " ".join(verdict.sentences).lower()


def test_a_loss_is_called_one(compared):
    verdict = verdict_of(compared(eco={}, coordinated={"net_kwh": 1016.0}), ReportPrices())
    assert "uses 16.0 kWh (1.6 %) more than eco driving: a loss" in verdict.statement and verdict.tone == "bad"


@pytest.mark.parametrize(
    ("change", "cause", "remedy"),
    [
        ({"mean_run_s": 91.004}, "1.01 s longer than with eco driving; the limit is 1 s", "tolerances.allowance.run_s"),
        ({"mean_late_s": 5.5}, "3.50 s later than with eco driving; the limit is 3 s", "tolerances.live.hold_s"),
        ({"over_speed_mps": 0.5}, "exceeded a speed limit by 1.8 km/h", "train.service_decel_mps2"),
        ({"stop_error_m": 2.0}, "missed its stopping point by 2.00 m", "train.service_decel_mps2"),
        ({"least_gap_m": 0.0}, "the train ahead", "headways"),
    ],
)
def test_service_that_is_not_kept_has_its_cause_and_what_to_change(compared, change, cause, remedy):
    verdict = verdict_of(compared(eco={}, coordinated={"net_kwh": 900.0, **change}), ReportPrices(0.25, "EUR"))
    assert verdict.statement == "Coordinated advice does not keep the service, so no saving counts."
    assert cause in verdict.details[0] and remedy in verdict.details[1] and "EUR" not in " ".join(verdict.details)


@pytest.mark.parametrize(
    ("change", "cause"), [({"headway_sd_s": 12.0}, "vary 20.00 % more"), ({"train_km": 97.0}, "3.00 % fewer train-km")]
)
def test_under_an_ats_headways_and_train_km_are_causes_too(compared, change, cause):
    usual = {"ats": "silent", "headway_sd_s": 10.0, "train_km": 100.0}
    text = said(compared(eco=usual, coordinated=usual | change))
    assert cause in text and "--ats targets" in text


def test_a_baseline_that_is_minutes_late_is_not_service_kept(compared):
    comparison = compared(eco={"mean_late_s": 190.0}, coordinated={"net_kwh": 900.0, "mean_late_s": 191.0})
    assert said(comparison).startswith("The line cannot run its timetable") and "190 s late" in said(comparison)
    assert tables.savings_table(comparison).rows[0][-1] == "NO: timetable not met"


@pytest.mark.parametrize(("takes", "is_ceiling"), [("phases", True), ("times,phases=0.5", True), ("levels", False)])
def test_a_saving_with_phases_is_called_a_ceiling(compared, takes, is_ceiling):
    text = said(compared(eco={"takes": takes}, coordinated={"takes": takes}))
    assert ("ceiling" in text, "--takes times" in text) == (is_ceiling, is_ceiling)


def test_a_timetable_that_was_not_retimed_is_mentioned(compared):
    assert NOT_RETIMED in said(compared(eco={}, optimised={"retimed": False}))
    assert NOT_RETIMED in terms_of(compared(eco={}, coordinated={}, optimised={"retimed": False}))
    assert NOT_RETIMED not in said(compared(eco={}, optimised={"retimed": True}))


def test_a_window_with_one_end_is_not_called_the_day(compared):
    assert "from 07:30 to the end of service" in setting_of(compared(eco={"from": "07:30:00"}))


def test_what_inverters_export_is_a_saving_and_the_substations_add_up_to_it(line, outcome):
    inverter = Inverter("I", 1200.0, 1700.0, 0.02, 2e6)
    fitted = run(replace(line, supply=replace(line.supply, inverters=(inverter,))))
    comparison = compare_scores({"eco": [Score.of(outcome)], "coordinated": [Score.of(fitted)]})
    before, after = outcome.ledger, fitted.ledger
    saving_kwh = before.substation_kwh - after.substation_kwh + after.inverted_kwh
    assert after.substation_kwh > before.substation_kwh - 0.1 * after.inverted_kwh > 0 and saving_kwh > 5
    own = comparison["modes"]["coordinated"]
    assert own["against"]["eco"]["saving_kwh"]["mean"] == pytest.approx(saving_kwh, abs=0.01)
    assert own["against"]["eco"]["saving_pct"]["mean"] == pytest.approx(100 * saving_kwh / before.net_kwh, abs=0.01)
    assert own["substation_kwh"]["mean"] == pytest.approx(after.substation_kwh, abs=0.01)
    *parts, whole = tables.substation_savings_table(comparison).rows
    assert [row[0] for row in parts] == ["S1", "S2", "S3", "Exported by inverters"]
    assert (sum(row[3] for row in parts), whole[3]) == pytest.approx((saving_kwh, saving_kwh), abs=0.5)


def test_storage_is_shown_with_what_went_in_and_what_came_out(tmp_path):
    stored = run(changed_line(tmp_path, supply__storage=[STORE]))
    kwh = dict(energy_section({"eco": stored}).tables[0].rows)
    assert kwh["Charged into storage"] > kwh["Discharged from storage"] > 5
    assert kwh["Lost or left in storage"] == pytest.approx(stored.ledger.stored_kwh, abs=0.05)


def test_the_tables_hold_plain_numbers_and_bill_nothing_without_a_tariff(tmp_path, compared, outcome):
    comparison = compared(eco={"net_kwh": 2230.0}, coordinated={"net_kwh": 2265.68})
    write_report(tmp_path, runs_report(comparison, {"eco": outcome, "coordinated": outcome}, ReportPrices()))
    (eco, _), (saving,) = (read_rows(tmp_path / f"tables/{name}.csv") for name in ("modes", "savings"))
    assert (eco["Net energy kWh"], saving["Saving %"]) == ("2230.0", "-1.6")
    assert "billed" not in (tmp_path / "report.html").read_text(encoding="utf-8").partition("<script>")[0].lower()


@pytest.mark.parametrize(
    ("failing", "statement"),
    [
        ((), "saves 30.0 kWh (3.0 %) against eco driving. Service is kept in all 5 cases."),
        ((4,), "saves 25.0 kWh (2.5 %) against eco driving. Service is kept in 4 of 5 cases."),
        ((1, 2, 3, 4), "does not keep the service in 4 of 5 cases, so no range of savings is given."),
        ((0,), "in 1 of 5 cases, including the line as written, so no range of savings is given."),
    ],
)
def test_the_range_is_only_of_cases_that_keep_the_service(compared, failing, statement):
    cases = [
        {
            "assumption": "auxiliaries",
            "change": f"× {n}",
            "saving_pct": {"eco": n + 1},
            "saving_kwh": {"eco": 10 * n + 10},
        }
        | {"timetable_met": True, "service_kept": n not in failing}
        | {"service_faults": [{"of": "run_s", "value": 1.2, "limit": 1.0}] * (n in failing)}
        for n in range(5)
    ]
    found = {"sensitivity": {"mode": "coordinated", "cases": cases}}
    verdict = sensitivity_verdict(compared(eco={}, coordinated={}) | found)
    assert verdict.statement.endswith(statement) and ("1.20 s longer" in " ".join(verdict.details)) == bool(failing)


def test_stations_are_evenly_spaced_and_named_in_full(tmp_path):
    names = [f"National Airport, platform {n}" for n in range(4)]
    stations = [station | {"name": name} for station, name in zip(SMALL["stations"], names, strict=True)]
    loop = StationRows(changed_line(tmp_path, **LOOP, stations=stations))
    assert loop.layout()["yaxis"]["ticktext"] == [*names, names[0]] and loop.row(1700.0) == 1.5
    fork = StationRows(changed_line(tmp_path, **FORK)).layout()["yaxis"]
    assert (fork["tickvals"], fork["ticktext"][-2:]) == ([0, 1, 2, 3, 5, 6], ["Elm", "Fir"])  # 4 is the junction


def test_compare_runs_under_field_unless_told_otherwise(line_file):
    assert sim_json("compare", line_file, "--mode", "cruise", "--to", "07:03")["disturbance"] == "field"
