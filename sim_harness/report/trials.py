"""The report of an on/off trial."""

from collections.abc import Mapping
from typing import Any

from ato_advisor.formats import charts
from sim_harness.report.page import Headline, Plot, Report, ReportSection, ReportTable, axes


def verdict(result: Mapping[str, Any]) -> list[str]:
    low, high = result["interval_pct"]
    kwh = (
        ""
        if result["saving_kwh_a_day"] is None
        else f" That is {result['saving_kwh_a_day']:,.0f} kWh on a day with advice."
    )
    if money := result["money"]:
        least, most = money["interval_a_day"]
        amount = f"{money['saving_a_day']:,.0f} {money['currency']}".strip()
        kwh += f" At the tariff it is {amount} a day ({least:,.0f} to {most:,.0f})."
    return [
        f"With advice the line took {result['saving_pct']:.1f} % less energy than without; the 95 % interval is "
        f"{low:.1f} to {high:.1f} %.{kwh}" + " That holds zero, so no saving is shown." * (low <= 0 <= high),
        f"From {result['days_on']} days on and {result['days_off']} off, allowing for "
        f"{', '.join(result['covariates']) or 'no covariate'}. Days then differ by {result['scatter_pct']:.1f} %, and "
        f"neighbouring ones have a correlation of {result['correlation']:g}.",
    ]


def trial_report(result: Mapping[str, Any]) -> Report:
    days, (low, high) = result["days"], result["interval_pct"]

    def by_arm(value: Any) -> list[charts.Chart]:
        return [
            {"name": f"Advice {arm}", "mode": "markers", "marker": {"color": colour, "symbol": symbol, "size": 8}}
            | {"x": [d["date"] for d in days if d["arm"] == arm], "y": [value(d) for d in days if d["arm"] == arm]}
            for arm, colour, symbol in (("off", charts.ORANGE, "square"), ("on", charts.BLUE, "circle"))
        ]

    expected = {"name": "Expected without advice", "mode": "lines", "line": {"color": charts.GREY, "width": 1}}
    expected |= {"x": [d["date"] for d in days], "y": [d["expected_off"] for d in days]}
    less = by_arm(lambda day: round(100 * (day["energy"] / day["expected_off"] - 1), 2))
    plots = [
        Plot("energy", "Each day's energy", [expected, *by_arm(lambda day: day["energy"])], axes("", "Energy")),
        Plot("adjusted", "The same, once the covariates are allowed for", less, axes("", "Above the expected (%)")),
    ]
    return Report(
        "On/off trial",
        f"{days[0]['date']} to {days[-1]['date']}, from meter readings.",
        [
            Headline(
                f"{result['saving_pct']:.1f} %",
                "less energy with advice than without",
                [f"95 % interval: {low:.1f} to {high:.1f} %"],
                "The interval holds zero, so no saving is shown." * (low <= 0 <= high),
            )
        ],
        [*verdict(result), *result["notes"]],
        [
            ReportSection(
                "The days", "", plots, [ReportTable("days", list(days[0]), [list(day.values()) for day in days])]
            )
        ],
    )
