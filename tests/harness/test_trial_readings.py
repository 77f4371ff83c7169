"""Sixty days with a true saving of 8 %, metered hour by hour and then recorded as railways record them."""

import csv
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ato_advisor.formats.trial_files import write_schedule
from sim_harness.trial.schedule import schedule_of
from tests.support.commands import sim, sim_json
from tests.support.lines import write_line

START = date(2026, 3, 2)
HOURLY = [0.5, 0.1, 0.1, 0.1, 0.2, 2, 5, 9, 10, 7, 5, 5, 5, 5, 5, 6, 8, 10, 9, 6, 5, 4, 3, 2]  # MW


class Metro:
    """The arms change at 03:00. It is metered for three days before the trial and after it."""

    def __init__(self, folder, zone="Asia/Shanghai", start=START, hourly=HOURLY, saving=0.08, seed=1):
        self.folder, self.zone, self.start, self.arms = folder, ZoneInfo(zone), start, schedule_of(start, 60, seed)
        write_schedule(folder / "s.csv", self.arms, seed, zone)
        random, seconds, power_kw = np.random.default_rng(seed), [], []
        for n in range(-3, 64):
            day = start + timedelta(n)
            level = (0.7 if day.weekday() > 4 else 1) * random.normal(1, 0.015) * (1 - saving * self.arms.get(day, 0))
            for at_s in range(self.at_s(n, 3), self.at_s(n + 1, 3), 3600):
                seconds.append(at_s)
                power_kw.append(1e3 * level * hourly[datetime.fromtimestamp(at_s, self.zone).hour])
        self._seconds, self._kwh = seconds, np.cumsum([0, *power_kw[:-1]])

    def at_s(self, day, hours):
        return round((datetime.combine(self.start, time(), self.zone) + timedelta(day, hours=hours)).timestamp())

    def register(self, time_s):
        return 4e6 + np.interp(time_s, self._seconds, self._kwh)

    def rows(self, kind, every, in_utc=False, hour=0.0, days=(-1, 62)):
        if every == "day":
            edges_s = [self.at_s(n, hour) for n in range(days[0], days[1] + 1)]
        else:
            edges_s = list(range(self.at_s(days[0], hour), self.at_s(days[1], hour) + 1, every))
        values = self.register(edges_s) if kind == "register" else np.diff(self.register(edges_s))
        form, zone = ("%Y-%m-%dT%H:%M:%SZ", UTC) if in_utc else ("%Y-%m-%d %H:%M", self.zone)
        stamps = (datetime.fromtimestamp(at_s, zone).strftime(form) for at_s in edges_s[kind == "end" :])
        return [[stamp, value] for stamp, value in zip(stamps, values.round(1).tolist(), strict=False)]

    def arguments(self, rows, header=("timestamp", "kWh")):
        with (self.folder / "r.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header, *rows])
        return "trial", "evaluate", self.folder / "s.csv", self.folder / "r.csv"


def assert_found(result, within=1.0):
    low, high = result["interval_pct"]
    assert low < 8 < high and high - low < 5 and result["saving_pct"] == pytest.approx(8, abs=within)


@pytest.fixture
def metro(tmp_path):
    return Metro(tmp_path)


@pytest.mark.parametrize("kind", ["register", "start", "end"])
@pytest.mark.parametrize("every", ["day", pytest.param(900, marks=pytest.mark.slow)])
@pytest.mark.parametrize("in_utc", [False, True])
def test_the_saving_is_found_however_the_readings_are_stamped(metro, kind, every, in_utc):
    result = sim_json(*metro.arguments(metro.rows(kind, every, in_utc)))
    assert_found(result)
    assert result["days_on"] + result["days_off"] == 60 and result["warnings"] == []


@pytest.mark.parametrize(("hour", "hourly"), [(23 + 59 / 60, HOURLY), (23 + 59 / 60, [5] * 24), (8, HOURLY)])
def test_a_register_that_is_read_at_another_hour_is_shared_among_the_days(tmp_path, hour, hourly):
    metro = Metro(tmp_path, hourly=hourly)
    assert_found(sim_json(*metro.arguments(metro.rows("register", "day", hour=hour))), within=1.5)


def test_a_register_with_dates_alone_may_be_read_as_each_day_ends(metro):
    rows = [[stamp[:10], kwh] for stamp, kwh in metro.rows("register", "day", hour=23.9)]
    assert_found(sim_json(*metro.arguments(rows)))


@pytest.mark.parametrize("start", [START, date(2026, 10, 1)])
@pytest.mark.parametrize("kind", ["register", "start", "end"])
def test_a_day_on_which_the_clocks_change_is_whole(tmp_path, start, kind):
    metro = Metro(tmp_path, "Europe/Berlin", start, [5] * 24)
    result = sim_json(*metro.arguments(metro.rows(kind, 3600)), *["--stamps", kind] * (kind != "register"))
    true_kwh = np.diff(metro.register([metro.at_s(n, 3) for n in range(61)]))
    assert [day["energy"] for day in result["days"]] == pytest.approx(true_kwh, abs=2)


def test_utc_needs_the_line_s_time_zone(metro):
    write_schedule(metro.folder / "s.csv", metro.arms, 1)
    arguments = metro.arguments(metro.rows("start", 3600, in_utc=True))
    assert "give --timezone or --line" in sim(*arguments, status=2).stderr
    assert_found(sim_json(*arguments, "--timezone", "Asia/Shanghai"))


def test_utc_that_is_not_marked_shows_by_its_quiet_hours(metro):
    rows = [[stamp.rstrip("Z"), kwh] for stamp, kwh in metro.rows("start", 3600, in_utc=True)]
    assert "--readings-timezone" in sim(*metro.arguments(rows), status=2).stderr
    assert_found(sim_json(*metro.arguments(rows), "--readings-timezone", "UTC"))
    assert_found(sim_json(*metro.arguments(rows, ("Timestamp (UTC)", "kWh"))))


@pytest.mark.parametrize("gap", [None, "", 0])
def test_days_that_lack_peak_hours_are_left_out_and_named(metro, gap):
    days = [str(day) for day, on in metro.arms.items() if on][3:6]
    rows = [
        [stamp, gap if stamp[:10] in days and stamp[11:13] in ("07", "08") else kwh]
        for stamp, kwh in metro.rows("start", 3600)
    ]
    result = sim_json(*metro.arguments([row for row in rows if row[1] is not None]))
    assert_found(result)
    assert result["days_on"] == 27 and all(day in " ".join(result["notes"]) for day in days)


@pytest.mark.parametrize("kind", ["register", "start"])
def test_a_line_that_is_mostly_idle_loses_no_day_to_its_zeros(tmp_path, kind):
    metro = Metro(tmp_path, hourly=[0] * 7 + [5] * 3 + [0] * 14)
    result = sim_json(*metro.arguments(metro.rows(kind, 7200), ("timestamp", "K Wh")))
    assert_found(result)
    assert len(result["days"]) == 60 and result["saving_kwh_a_day"] == pytest.approx(0.08 * 15e3 * 6.4 / 7, rel=0.1)


def test_hours_that_are_never_exported_cost_no_day(metro):
    rows = [row for row in metro.rows("start", 3600) if not "01" <= row[0][11:13] <= "04"]
    assert len(sim_json(*metro.arguments(rows))["days"]) == 60


def test_a_register_that_is_misread_or_skipped_costs_only_the_days_beside_it(metro):
    rows = metro.rows("register", "day", hour=3)
    rows[20][1] = 0
    del rows[40]
    result = sim_json(*metro.arguments(rows))
    assert_found(result)
    assert len(result["days"]) == 55 and result["warnings"] == []


def test_a_meter_is_one_whatever_its_case_and_a_misspelt_one_is_named(metro):
    rows = [[*row, meter] for row in metro.rows("start", "day", hour=3) for meter in ("north", "south")]
    rows[20][2] = "North"
    result = sim_json(*metro.arguments(rows, ("timestamp", "kWh", "meter")))
    assert len(result["days"]) == 60 and "'north' and 'North'" in " ".join(result["notes"])
    rows[20][2] = "nroth"
    refusal = sim(*metro.arguments(rows, ("timestamp", "kWh", "meter")), status=2).stderr
    assert "'nroth' has 1" in refusal and "'north'" in refusal


def test_a_table_may_give_both_ends_of_each_interval(metro):
    starts, ends = metro.rows("start", 3600), metro.rows("end", 3600)
    rows = [[start[:10], start[11:], end[11:], kwh] for (start, kwh), (end, _) in zip(starts, ends, strict=True)]
    result = sim_json(*metro.arguments(rows, ("Date", "From", "To", "Energy (kWh)")))
    assert result["days"][0]["energy"] == pytest.approx(
        np.ptp(metro.register([metro.at_s(n, 3) for n in (0, 1)])), abs=2
    )


def test_stamps_that_nothing_explains_widen_the_interval_and_are_warned_of(metro):
    """Without weekends, and with a saving too small to show which day it fell on."""
    noise = np.random.default_rng(4).normal(1e5, 2e3, 63)
    rows = [
        [f"{START + timedelta(n - 1)} 03:00", kwh * (1 - 0.005 * metro.arms.get(START + timedelta(n - 1), 0))]
        for n, kwh in enumerate(noise)
    ]
    result, told = (sim_json(*metro.arguments(rows), *option) for option in ((), ("--stamps", "start")))
    assert "--stamps" in " ".join(result["warnings"]) and told["warnings"] == []
    assert np.ptp(result["interval_pct"]) > np.ptp(told["interval_pct"])


def test_the_saving_is_given_in_money_at_the_tariff_s_hours(metro):
    periods = [{"from": "07:00", "to": "10:00", "price_per_kwh": 1.5}]
    line = write_line(metro.folder, tariff={"currency": "CNY", "price_per_kwh": 0.5, "periods": periods})
    arguments = metro.arguments(metro.rows("start", 3600))
    result, price = sim_json(*arguments, "--line", line), 0.5 + sum(HOURLY[7:10]) / sum(HOURLY)
    assert result["money"]["saving_a_day"] == pytest.approx(price * result["saving_kwh_a_day"], rel=0.005)
    low, high = result["money"]["interval_a_day"]
    assert low < 0.08 * price * 1e3 * sum(HOURLY) * (5 + 2 * 0.7) / 7 < high
    assert " EUR a day" in sim(*arguments, "--price-per-kwh", 0.2, "--currency", "EUR").stdout


def test_the_evaluation_changes_day_when_the_schedule_does(tmp_path):
    options = "--start", START, "--days", 20, "--day-starts", "04:30", "--line", write_line(tmp_path)
    sim("trial", "design", *options, "--out", tmp_path / "d.csv")
    assert (tmp_path / "d.csv").read_text().splitlines()[1].endswith("ato-trial/1,Europe/Berlin,04:30")
    metro = Metro(tmp_path, "Europe/Berlin")
    result = sim_json("trial", "evaluate", tmp_path / "d.csv", metro.arguments(metro.rows("register", 1800, True))[-1])
    true_kwh = np.diff(metro.register([metro.at_s(n, 4.5) for n in range(21)]))
    assert [day["energy"] for day in result["days"]] == pytest.approx(true_kwh, abs=1)


def test_an_earlier_release_s_log_that_changed_arms_at_noon_is_not_read_as_if_at_night(metro):
    arguments = metro.arguments(metro.rows("start", 3600))
    rows = [
        f"{day},{'on' if on else 'off'},{datetime.combine(day, time(11, 45), metro.zone) + timedelta(hours=n)}\n"
        for day, on in metro.arms.items()
        for n in range(24)
    ]
    (metro.folder / "s.csv").write_text("date,arm,time\n" + "".join(rows))
    assert "at about 11:45, not at 03:00" in sim(*arguments, status=2).stderr
    assert sim_json(*arguments, "--day-starts", "11:45")["day_starts"] == "11:45"
