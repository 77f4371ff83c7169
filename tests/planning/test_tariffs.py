"""Tariffs with weekdays, seasons and several demand charges, and which days and windows bear those."""

from datetime import date, timedelta

import numpy as np
import pytest

from ato_advisor.planning.weights import Weigher, no_surcharges
from ato_advisor.power.billing import MeteredDay, bill_of_days
from ato_advisor.runtime.errors import InputError
from sim_harness.plant.disturbances import NONE
from sim_harness.runs.runner import Scenario, run_in_process
from tests.support.commands import sim_json
from tests.support.lines import changed_line, write_line

WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
SEASONS = [{"id": "summer", "months": ["jun", 7, "August"], "auxiliary_kw": 200}]
TARIFF = {
    "price_per_kwh": 0.10,
    "periods": [
        {"from": "17:00", "to": "19:00", "weekdays": WORKDAYS, "price_per_kwh": 0.20},
        {"from": "17:00", "to": "19:00", "weekdays": WORKDAYS, "seasons": "summer", "price_per_kwh": 0.30},
    ],
    "export_price_per_kwh": 0.05,
    "demand": [
        {"price_per_kw": 4},
        {"price_per_kw": 10, "from": "17:00", "to": "19:00", "weekdays": WORKDAYS, "seasons": ["summer"]},
    ],
}
PEAK_AND_LULL = [{"from": "07:00", "to": "08:00", "headway_s": 150}, {"from": "08:00", "to": "10:00", "headway_s": 400}]
WEEKEND = [
    {"id": "weekend", "weekdays": ["sat", "sun"], "periods": [{"from": "07:00", "to": "08:00", "headway_s": 400}]}
]


def day_of(*spells, exported_kwh=0.0):
    """Spells of from and to an hour, and kilowatts."""
    bought_j = np.zeros((2880, 3))
    for start, end, kw in spells:
        bought_j[60 * start : 60 * end, 0] = 60e3 * kw
    return MeteredDay(bought_j, exported_kwh * 3.6e6)


def test_a_year_with_seasons_and_two_demand_charges_is_billed_as_by_hand(tmp_path):
    """2027 has 261 workdays, 66 of them from June to August, and 104 days of weekends."""
    tariff = changed_line(tmp_path, tariff=TARIFF, seasons=SEASONS).tariff
    workday, weekend = day_of((7, 9, 3000), (9, 17, 1000), (17, 19, 2000), exported_kwh=100), day_of((17, 19, 2500))
    year = [date(2027, 1, 1) + timedelta(n) for n in range(365)]
    bill = bill_of_days(tariff, {on: workday if on.weekday() < 5 else weekend for on in year})
    assert bill.energy == pytest.approx(261 * 14_000 * 0.10 + 4000 * (195 * 0.20 + 66 * 0.30) + 104 * 5000 * 0.10)
    assert bill.demand == pytest.approx(12 * 3000 * 4 + 3 * 2000 * 10)  # the weekend's 2,500 kW is outside its days
    assert bill.total == pytest.approx(652_600 + 204_000 - 261 * 100 * 0.05)


def test_hours_past_midnight_belong_to_the_day_on_which_they_begin_and_a_holiday_is_a_sunday(tmp_path):
    night = {"from": "22:00", "to": "06:00", "weekdays": "fri", "price_per_kwh": 0.5}
    tariff = changed_line(tmp_path, tariff={"price_per_kwh": 0.1, "periods": [night], "holidays": "2027-01-01"}).tariff
    hours = 3600.0 * np.array([5, 23, 25])
    prices = {day: 3.6e6 * tariff.on(date(2027, 1, day)).prices_per_j(hours) for day in (1, 8, 9)}
    assert np.allclose([prices[1], prices[8], prices[9]], [[0.1, 0.1, 0.1], [0.1, 0.5, 0.5], [0.5, 0.1, 0.1]])
    assert 3.6e6 * tariff.prices_per_j(hours) == pytest.approx(0.1 + 0.4 / 7)


def test_the_daemon_weighs_power_by_the_prices_of_the_day(tmp_path):
    line = changed_line(tmp_path, tariff=TARIFF, seasons=SEASONS)
    weigher, ratios = Weigher(line, no_surcharges(line)), []
    for on in (date(2027, 1, 4), date(2027, 7, 5), date(2027, 7, 4)):
        weigher.follow(on)
        ratios.append(weigher.weights.linear[18 * 60, 0] / weigher.weights.linear[12 * 60, 0])
    assert ratios == pytest.approx([2, 3, 1])


@pytest.mark.parametrize(
    ("arguments", "share"),
    [
        ((), 1),
        (("--from", "07:00", "--to", "07:30"), 0.5),
        (("--from", "09:00", "--to", "09:30"), 0),
        (("--date", "2027-01-02"), 0),
    ],
)
def test_only_the_peak_hours_bear_the_demand_charge(tmp_path, arguments, share):
    tariff = {"price_per_kwh": 0.1, "demand": {"price_per_kw": 30}}
    file = write_line(tmp_path, tariff=tariff, service__periods=PEAK_AND_LULL, service__days=WEEKEND)
    (run,) = sim_json("compare", file, "--mode", "cruise", *arguments)["modes"]["cruise"]["runs"]
    assert run["bill"]["demand"] == pytest.approx(share * run["billed_demand_kw"], abs=0.01)


def test_auxiliaries_follow_the_season_and_passengers_the_period(tmp_path):
    trips = [{"id": name, "direction": "up", "departure": due} for name, due in (("full", "07:00"), ("thin", "09:00"))]
    loads = [{"from": "08:30", "to": "16:00", "load_pct": 25}]
    line = changed_line(
        tmp_path, seasons=SEASONS, service__periods=None, service__trips=trips, service__load_periods=loads
    )
    for on, auxiliary_kw in ((date(2027, 1, 4), 80), (date(2027, 7, 5), 200)):
        outcome = run_in_process(Scenario(line.on(on), disturbance=NONE), None)
        assert outcome.ledger.auxiliary_kwh == pytest.approx(auxiliary_kw * len(outcome.seconds) / 3600)
    assert [outcome.trace.mass_kg[outcome.trace.train == n].max() for n in (0, 1)] == [240e3, 210e3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tariff": TARIFF}, r"periods\[1\]\.seasons: there is no 'summer'"),
        ({"seasons": [{"id": "hot", "months": [13]}]}, "is not a month"),
        ({"seasons": [*SEASONS, {"id": "hot", "months": [7], "auxiliary_kw": 1}]}, "month 7 has its auxiliary_kw"),
        (
            {"tariff": {"price_per_kwh": 1, "demand": [{"price_per_kw": 1}, {"price_per_kw": 1, "minutes": 30}]}},
            "same `minutes`",
        ),
    ],
)
def test_a_faulty_season_or_charge_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        changed_line(tmp_path, **changes)
