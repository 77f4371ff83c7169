import csv
import json
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook
from statsmodels.regression.linear_model import GLS

from ato_advisor.formats.tables import TableOptions
from ato_advisor.formats.trial_files import read_schedule, write_schedule
from sim_harness.meters.stamps import StampContext
from sim_harness.trial import statistics
from sim_harness.trial.observations import read_tables
from sim_harness.trial.regression import samples_of, usable_days
from sim_harness.trial.schedule import draw_arms, schedule_of
from tests.support.audit import read_rows
from tests.support.commands import sim, sim_json

START = date(2026, 3, 2)
ARMS = schedule_of(START, 28, seed=3)


@pytest.fixture
def schedule(tmp_path):
    write_schedule(tmp_path / "schedule.csv", ARMS, 3)
    return tmp_path / "schedule.csv"


def kwh(day):
    """Exactly a tenth less with advice, and a little that nothing explains."""
    return 48_000 * (0.7 if day.weekday() > 4 else 1) * (0.9 if ARMS[day] else 1) + 48 * (day.day * 7 % 5)


def write(path, header, rows, **dialect):
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file, **dialect).writerows([header, *rows])
    return path


@pytest.mark.slow
def test_on_a_real_metro_that_switched_nothing_the_interval_holds_zero_as_often_as_it_says(shared):
    file = shared / "real/mbta/daily-energy.csv"
    tables = read_tables([file], TableOptions(), StampContext(None, START, 0.0))
    observed = tables.observed("start")
    (days,) = samples_of(tables, observed, usable_days(tables, observed))
    numbers, energy, columns = days.numbers, days.energy, days.columns
    assert len(energy) == 90 and set(observed.covariates) == {"temperature", "ridership"}
    schedules = [draw_arms(90, seed) for seed in range(1000)]
    found = np.array([statistics.estimate(numbers, energy, on, columns)[:3] for on in schedules])
    assert 0.93 <= np.mean((found[:, 1] <= 0) & (found[:, 2] >= 0)) <= 0.97
    planted = [statistics.estimate(numbers, energy * (1 - 0.05 * on), on, columns).saving_pct for on in schedules[:300]]
    assert np.mean(planted) == pytest.approx(5.0, abs=0.1)


@pytest.mark.parametrize("block_days", [1, 7])
def test_a_trial_of_the_designed_length_shows_the_saving_four_times_in_five(block_days):
    scatter, random, shown = statistics.Scatter(0.04, 0.6), np.random.default_rng(5), []
    days = statistics.days_needed(2.5, scatter, block_days)
    correlations = 0.6 ** np.abs(np.subtract.outer(np.arange(days), np.arange(days)))
    for seed, noise in enumerate(random.multivariate_normal(np.zeros(days), 0.04**2 * correlations, 200)):
        on = draw_arms(days, seed, block_days)
        covariates = np.column_stack([np.ones(days), random.normal(size=(days, 5))])
        found = statistics.estimate(np.arange(days), np.exp(noise) * (1 - 0.025 * on), on, covariates)
        shown.append(found.low_pct > 0)
    assert 0.72 <= np.mean(shown) <= 0.9


@pytest.mark.parametrize("block_days", [14, *(pytest.param(days, marks=pytest.mark.slow) for days in (1, 7, 28))])
def test_the_interval_holds_the_truth_under_slow_drift_whatever_the_blocks(block_days):
    """The drift is a swing of the seasons and a trend, which the regression's model has neither of."""
    random, day, held = np.random.default_rng(block_days), np.arange(60), []
    for seed in range(300):
        drift = 0.03 * np.sin(2 * np.pi * (day / random.uniform(40, 150) + random.random())) + 0.0005 * day
        on = draw_arms(60, seed, block_days)
        energy = np.exp(drift + random.normal(0, 0.02, 60)) * (1 - 0.08 * on)
        found = statistics.estimate(day, energy, on, np.ones((60, 1)))
        held.append(found.low_pct < 8 < found.high_pct)
    assert np.mean(held) >= 0.925  # two standard errors below 95 %


def test_the_estimate_is_generalised_least_squares_as_statsmodels_has_it():
    day, random = np.arange(200), np.random.default_rng(2)
    covariance = 0.03**2 * 0.5 ** np.abs(np.subtract.outer(day, day)) + 0.02**2 * np.minimum.outer(day, day)
    on = draw_arms(200, 1)
    logarithm = random.multivariate_normal(np.log(1 - 0.08 * on), covariance)
    found = statistics.estimate(day, np.exp(logarithm), on, np.ones((200, 1)))
    theirs = GLS(logarithm, np.column_stack([on, np.ones(200)]), covariance).fit()
    assert found[:3] == pytest.approx(100 * (1 - np.exp([theirs.params[0], *theirs.conf_int()[0][::-1]])), abs=0.1)


def test_a_schedule_repeats_from_its_seed_and_is_never_overwritten(tmp_path):
    options = "trial", "design", "--start", START, "--days", 28, "--seed", 3, "--out", tmp_path / "s.csv"
    assert sim_json(*options)["days"] == 28
    assert read_schedule(tmp_path / "s.csv") == ARMS and sum(ARMS.values()) == 14
    assert "a trial may be following it" in sim(*options, status=2).stderr


def daily(folder):
    return [write(folder / "r.csv", ["Date", "Energy (kWh)"], [(day, kwh(day)) for day in ARMS])]


def german(folder):
    rows = [(f"{day:%d.%m.%Y}", f"{kwh(day) / 1e3:.3f}0".replace(".", ",")) for day in ARMS]
    return [write(folder / "r.csv", ["Datum", "Energy (MWh)"], [*rows, ("Summe", "1000,0")], delimiter=";")]


def half_hours(folder):
    """Of two meters. A service day runs from 03:00 to 03:00."""
    rows = [
        (datetime.combine(day, datetime.min.time()) + timedelta(hours=3 + n / 2), meter, share * kwh(day) / 48)
        for day in ARMS
        for n in range(48)
        for meter, share in (("S1", 0.25), ("S2", 0.75))
    ]
    return [write(folder / "r.csv", ["timestamp", "meter", "kWh"], rows[::-1])]


def register(folder):
    totals = np.cumsum([1e6, *map(kwh, ARMS)])
    rows = [(f"{START + timedelta(n):%d/%m/%Y}", total) for n, total in enumerate(totals)]
    return [write(folder / "r.csv", ["date", "reading_kwh"], rows)]


def workbook(folder):
    book = Workbook()
    for row in [("Traction meter",), ("Day", "kWh"), *((day, kwh(day)) for day in ARMS)]:
        book.active.append(row)
    book.save(folder / "r.xlsx")
    weather = [(day, 50 + day.day * 3 % 11) for day in ARMS]
    return [folder / "r.xlsx", write(folder / "weather.csv", ["DATE", "TAVG"], weather)]


@pytest.mark.parametrize("saved", [daily, german, half_hours, register, workbook])
def test_readings_as_people_save_them_give_the_same_saving(tmp_path, schedule, saved):
    result = sim_json("trial", "evaluate", schedule, *saved(tmp_path))
    assert (result["days_on"], result["days_off"]) == (14, 14) and result["warnings"] == []
    assert [day["energy"] for day in result["days"]] == pytest.approx([kwh(day) for day in ARMS])
    assert result["saving_pct"] == pytest.approx(10, abs=0.2)


def test_days_with_gaps_or_both_arms_are_left_out_and_named(tmp_path):
    both, gap = START + timedelta(3), START + timedelta(9)
    arms = [*((day, "on" if on else "off") for day, on in ARMS.items()), (both, "off" if ARMS[both] else "on")]
    readings = write(tmp_path / "r.csv", ["date", "kWh"], [(day, "n/a" if day == gap else kwh(day)) for day in ARMS])
    result = sim_json("trial", "evaluate", write(tmp_path / "log.csv", ["date", "arm"], arms), readings)
    assert len(result["days"]) == 26 and all(str(day) in " ".join(result["notes"]) for day in (both, gap))


def test_every_day_that_is_left_out_has_its_reason_however_many_there_are(tmp_path):
    arms = schedule_of(START, 70, seed=3)
    unlogged, unread = list(arms)[5:8], list(arms)[20:43]
    log = [(day, "on" if on else "off") for day, on in arms.items() if day not in unlogged]
    rows = [(day, 1000 - 50 * on + day.day % 3) for day, on in arms.items() if day not in unread]
    files = write(tmp_path / "log.csv", ["date", "arm"], log), write(tmp_path / "r.csv", ["date", "kWh"], rows)
    said = sim("trial", "evaluate", *files, "--out", tmp_path).stdout
    reasons = {row["Date"]: row["Reason"] for row in read_rows(tmp_path / "tables/days-left-out.csv")}
    assert reasons == dict.fromkeys(map(str, unlogged), "the schedule or the daemon's log has no row for the day") | (
        dict.fromkeys(map(str, unread), "readings are missing for energy")
    )
    assert all(day in said for day in reasons) and "26 other days were left out" in said


@pytest.mark.parametrize(
    ("more_kwh", "verdict"),
    [
        (-50, "a saving: the line used 50.0 kWh a day (5.0 %) less"),
        (34, "a loss: the line used 34.0 kWh a day (3.4 %) more"),
    ],
)
def test_a_loss_is_called_one(tmp_path, schedule, more_kwh, verdict):
    rows = [(day, 1000 + more_kwh * on + 0.01 * (day.day % 3)) for day, on in ARMS.items()]
    said = sim(
        "trial", "evaluate", schedule, write(tmp_path / "r.csv", ["date", "kWh"], rows), "--out", tmp_path
    ).stdout
    assert verdict in said and verdict in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        (["date", "power"], [(START, 1)], "--column energy_kwh=HEADER"),
        (["date", "kWh"], [(START, 1), ("soon", 2)], "row 3, column date"),
        (["date", "kWh"], [(START, "much")], "row 2, column energy_kwh"),
        (["date", "kWh"], [("03/04/2026", 1), ("04/04/2026", 2)], "YYYY-MM-DD"),
        (["date", "kWh"], [(day, kwh(day)) for day in list(ARMS)[:5]], "only 5 days"),
    ],
)
def test_bad_readings_are_refused_with_the_cause(tmp_path, schedule, header, rows, cause):
    assert cause in sim("trial", "evaluate", schedule, write(tmp_path / "r.csv", header, rows), status=2).stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_simulated_trial_holds_the_metered_saving(tmp_path, line_file):
    schedule, readings = tmp_path / "s.csv", tmp_path / "r.csv"
    sim("trial", "design", "--start", START, "--days", 16, "--out", schedule)
    options = "--to", "07:10", "--scatter-pct", 1, "--out", readings
    true_pct = sim_json("trial", "simulate", line_file, schedule, *options)["metered_saving_pct"]
    sim("trial", "evaluate", schedule, readings, "--out", tmp_path / "out")
    low_pct, high_pct = json.loads((tmp_path / "out/summary.json").read_text())["interval_pct"]
    assert 0 < low_pct < true_pct < high_pct
    assert "95 % interval" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y", "%d %B %Y"])
def test_a_schedule_that_a_spreadsheet_saved_again_is_the_same(tmp_path, form):
    rows = [(day.strftime(form), "ON" if on else "Off") for day, on in ARMS.items()]
    assert read_schedule(write(tmp_path / "s.csv", ["Date", "Arm"], rows)) == ARMS
