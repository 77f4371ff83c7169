"""From the simulated days and windows to a year: energy, money, CO2 and what it costs passengers.

An option's day is the whole day without advice, scaled in each stratum by the ratio of the two in its window. Both
meet the same dwells there, so most of the noise cancels: a ratio estimator.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.planning.timetabling.check import trains_needed
from ato_advisor.power.billing import MeteredDay, bill_of_days
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import format_clock
from sim_harness.appraisal.calendar import Sample
from sim_harness.appraisal.jobs import Measured, Result
from sim_harness.appraisal.metering import CASES
from sim_harness.appraisal.options import TODAY, Option, Prices

_J_PER_MWH = 1e3 * J_PER_KWH


def _day(measured: Measured, sample: Sample, season: int, case: int) -> MeteredDay:
    own, base, (bought_j, exported_j, _) = measured
    km = (bought_j.sum(axis=1) - exported_j) / base.net_j[sample.stratum, 0, 0]
    net_j, returned_j = (km * each[sample.stratum, season, case] for each in (own.net_j, own.exported_j))
    shares = bought_j * (own.bought_j[:, season, case] / np.maximum(base.bought_j[:, 0, 0], 1.0))[sample.stratum]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    return MeteredDay(shares * (net_j + returned_j)[:, None], float(returned_j.sum()))


def _year(result: Result, samples: Sequence[Sample], case: int) -> dict[date, MeteredDay]:
    days = {}
    for sample, measured in zip(samples, result.days, strict=True):
        alike: dict[tuple[int, float], MeteredDay] = {}
        for on, share in sample.dates.items():
            if (key := (sample.seasons.index(result.line.season_on(on)), share)) not in alike:
                alike[key] = _day(measured, sample, key[0], case).times(share)
            days[on] = alike[key]
    return days


def _totals(result: Result, samples: Sequence[Sample], prices: Prices, run_share: float) -> Floats:
    """By case: the net energy in MWh, and the bill, which is NaN without a price."""
    totals, tariff = [], result.line.tariff
    for case in range(len(CASES)):
        days = _year(result, samples, case)
        net_mwh = run_share * sum(day.net_j for day in days.values()) / _J_PER_MWH
        if tariff and prices.per_kwh is None:
            bill = bill_of_days(tariff, days)
            totals.append((net_mwh, run_share * (bill.energy - bill.export) + bill.demand))
        else:
            totals.append((net_mwh, np.nan if prices.per_kwh is None else 1e3 * net_mwh * prices.per_kwh))
    return np.array(totals)


def _service_s(result: Result, samples: Sequence[Sample]) -> Floats:
    """The mean lateness and the mean run time of a leg, over the year."""
    found, weights = [], []
    for sample, (own, base, day) in zip(samples, result.days, strict=True):
        traffic = np.bincount(sample.stratum, result.line.traffic_kg(result.line.timetables[sample.kind], 60))
        found.append(day.service_s + np.average(own.service_s - base.service_s, axis=0, weights=traffic))
        weights.append(traffic.sum() * sum(sample.dates.values()))
    return np.asarray(np.average(found, axis=0, weights=weights))


def _rounded(value: float | None, decimals: int = 1) -> float | None:
    return None if value is None or np.isnan(value) else round(float(value), decimals) + 0.0


def _new_sites(line: Line, today: Line) -> list[str]:
    names = [each.id for each in line.supply.inverters[len(today.supply.inverters) :]]
    names += [each.id for each in line.supply.storage[len(today.supply.storage) :]]
    return [name.partition(" at ")[2] for name in names]


def figures_of(
    results: Mapping[Option, Result], samples: Sequence[Sample], prices: Prices, days_per_year: int | None
) -> dict[str, Any]:
    line, days = results[TODAY].line, sum(len(sample.dates) for sample in samples)
    totals = {option: _totals(own, samples, prices, (days_per_year or days) / days) for option, own in results.items()}
    today_s, rows = _service_s(results[TODAY], samples), []
    for option, result in results.items():
        (saved_mwh, saved), (later_s, slower_s) = (
            (totals[TODAY] - totals[option]).T,
            (_service_s(result, samples) - today_s).round(2),
        )
        limits_kept, capital = all(day.own.limits_kept.all() for day in result.days), prices.capital_of(option)
        rows.append(
            {
                "id": option.id,
                "title": option.title,
                "line_file": result.file.name,
                "mode": option.mode,
                "takes": result.line.ato.takes,
                "energy_mwh": _rounded(totals[option][0, 0]),
                "saving_mwh": _rounded(saved_mwh[0]),
                "saving_low_mwh": _rounded(saved_mwh.min()),
                "saving_high_mwh": _rounded(saved_mwh.max()),
                "saving_pct": _rounded(100 * saved_mwh[0] / totals[TODAY][0, 0], 2),
                "saving_by_case_mwh": dict(zip(CASES, map(_rounded, saved_mwh), strict=True)),
                "bill": _rounded(totals[option][0, 1], 0),
                "saving_money": _rounded(saved[0], 0),
                "saving_low_money": _rounded(saved.min(), 0),
                "saving_high_money": _rounded(saved.max(), 0),
                "saving_co2_t": None
                if prices.co2_kg_per_kwh is None
                else _rounded(saved_mwh[0] * prices.co2_kg_per_kwh),
                "capital_cost": capital,
                "payback_years": _rounded(capital / saved[0]) if capital is not None and saved[0] > 0 else None,
                "extra_mean_late_s": _rounded(later_s, 2),
                "extra_mean_run_s": _rounded(slower_s, 2),
                "limits_kept": limits_kept,
                "service_kept": bool(
                    limits_kept and later_s <= line.allowance.late_s and slower_s <= line.allowance.run_s
                ),
                "trains": max(trains_needed(line, result.line.timetables[sample.kind]) for sample in samples),
                "sites": _new_sites(result.line, line),
                "is_changed": option.measure != "timetable" or result.line.timetables != line.timetables,
            }
        )
    return {
        "format": "ato-appraisal/1",
        "line": line.id,
        "year": samples[0].on.year,
        "days_in_calendar": days,
        "days_per_year": days_per_year or days,
        "currency": prices.currency or (line.tariff.currency if line.tariff else ""),
        "price_per_kwh": prices.per_kwh,
        "today_mean_late_s": _rounded(today_s[0], 2),
        "days": [
            {
                "id": sample.kind,
                "date": str(sample.on),
                "stands_for_days": len(sample.dates),
                "windows": [list(map(format_clock, each)) for each in sample.windows_s if np.isfinite(each).all()],
            }
            for sample in samples
        ],
        "options": rows,
    }
