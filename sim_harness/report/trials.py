"""The report of an on/off trial."""

from collections.abc import Callable, Mapping
from typing import Any

from ato_advisor.formats import charts
from sim_harness.report.modes import colour_of
from sim_harness.report.page import Plot, Report, ReportSection, ReportTable, Verdict, axes, number
from sim_harness.report.verdict import kwh

_ARMS = (("off", colour_of("unadvised"), "square"), ("on", colour_of("coordinated"), "circle"))


def _change(saving_pct: float) -> str:
    return f"{abs(saving_pct):.1f} % {'less' if saving_pct >= 0 else 'more'}"


def _in_money(money: Mapping[str, Any]) -> str:
    def change(amount: float) -> str:
        return " ".join(
            filter(None, (number(abs(amount)), money["currency"], "a day", "less" if amount >= 0 else "more"))
        )

    least, most = money["interval_a_day"]
    return (
        f"At the tariff, energy costs {change(money['saving_a_day'])}. The interval runs from {change(least)} to "
        f"{change(most)}."
    )


def trial_verdict(result: Mapping[str, Any]) -> Verdict:
    pct, saving_kwh, (low, high) = result["saving_pct"], result["saving_kwh_a_day"], result["interval_pct"]
    amount = f"{abs(pct):.1f} %" if saving_kwh is None else f"{kwh(abs(saving_kwh))} a day ({abs(pct):.1f} %)"
    found = f"used {amount} {'less' if pct >= 0 else 'more'} energy with advice than without"
    details = [f"The 95 % interval runs from {_change(low)} to {_change(high)} energy."]
    if low > 0:
        statement = f"The trial shows a saving: the line {found}."
    elif high < 0:
        statement = f"The trial shows a loss: the line {found}."
        details.append("Check the line file against a recording with ato-sim calibrate before giving advice again.")
    else:
        statement = f"The trial shows neither a saving nor a loss. The line {found}, which may be chance."
        details.append("A longer trial narrows the interval; ato-sim trial design says how many days are needed.")
    if saving_kwh is None:
        details.append("No energy is given, because the readings have no unit. Add (kWh) or (MWh) to their header.")
    if result["money"]:
        details.append(_in_money(result["money"]))
    left_out = len(result["days_left_out"])
    details += [
        f"This compares {result['days_on']} days with advice and {result['days_off']} without, allowing for "
        f"{', '.join(result['covariates']) or 'no other influence'}."
        + f" {left_out} other {'day was' if left_out == 1 else 'days were'} left out."
        * bool(left_out),
        "Meter readings cannot show whether service was kept. Compare the ATS's punctuality records for the two sets "
        "of days.",
    ]
    return Verdict(statement, details, "good" if low > 0 else "bad" if high < 0 else "neutral", "measured")


def left_out_table(result: Mapping[str, Any]) -> ReportTable:
    rows = [[day["date"], day["arm"], day["reason"]] for day in result["days_left_out"]]
    return ReportTable("days-left-out", ["Date", "Advice", "Reason"], rows, "The days that were left out")


def scatter_note(result: Mapping[str, Any]) -> str:
    return (
        f"What the regression does not explain varies by {result['scatter_pct']:.1f} % from day to day, with a "
        f"correlation of {result['correlation']:g} between neighbouring days."
    )


def trial_report(result: Mapping[str, Any]) -> Report:
    days, left_out = result["days"], left_out_table(result)
    unit = "the meter's unit" if result["saving_kwh_a_day"] is None else "kWh"

    def by_arm(value: Callable[[Mapping[str, Any]], float]) -> list[charts.Chart]:
        return [
            {"name": f"Measured, advice {arm}", "mode": "markers"}
            | {"marker": {"color": colour, "symbol": symbol, "size": 8}}
            | {"x": [d["date"] for d in days if d["arm"] == arm], "y": [value(d) for d in days if d["arm"] == arm]}
            for arm, colour, symbol in _ARMS
        ]

    expected: charts.Chart = {"name": "Modelled, without advice", "mode": "lines"}
    expected["line"] = {"color": charts.GREY, "width": 1, "dash": "dash"}
    expected |= {"x": [d["date"] for d in days], "y": [d["expected_off"] for d in days]}
    plots = [
        Plot(
            "energy",
            "Each day's energy",
            [expected, *by_arm(lambda day: day["energy"])],
            axes("Service day", f"Energy ({unit})"),
        ),
        Plot(
            "adjusted",
            "Each day against what the regression expects without advice",
            by_arm(lambda day: round(100 * (day["energy"] / day["expected_off"] - 1), 2)),
            axes("Service day", "Energy above the expected (%)"),
        ),
    ]
    used = ReportTable("days", list(days[0]), [list(day.values()) for day in days])
    return Report(
        "On/off trial",
        f"Meter readings from {days[0]['date']} to {days[-1]['date']}.",
        trial_verdict(result),
        sections=[
            ReportSection("The days that were used", plots=plots, tables=[used]),
            *[ReportSection("The other days", tables=[left_out])] * bool(left_out.rows),
        ],
        notes=[scatter_note(result), *(note for note in result["notes"] if note not in result["warnings"])],
        warnings=result["warnings"],
    )
