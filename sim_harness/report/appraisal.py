"""The page of `ato-sim appraise`, for someone who has to decide what to buy."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.line import Line
from sim_harness.appraisal import devices
from sim_harness.appraisal.metering import CASES
from sim_harness.appraisal.options import Study
from sim_harness.report.page import Plot, Report, ReportSection, ReportTable, Verdict, axes, number

Row = Mapping[str, Any]
_LATE_LINE_S = 60.0
_FEW_DAYS = 240


def _saving(row: Row, currency: str) -> str:
    money = "" if row["saving_money"] is None else f" and {number(row['saving_money'])} {currency}".rstrip()
    span = f"{number(row['saving_low_mwh'])} to {number(row['saving_high_mwh'])} MWh"
    return f"{number(row['saving_mwh'])} MWh ({number(row['saving_pct'], 1)} %; range {span}){money} a year"


def _failure(row: Row, line: Line) -> str:
    if not row["limits_kept"]:
        return "a speed limit, a stopping mark or the gap to the train ahead was not kept"
    if row["extra_mean_late_s"] > line.allowance.late_s:
        return (
            f"trains are {row['extra_mean_late_s']:.2f} s later than today, and {line.allowance.late_s:g} s is allowed"
        )
    return f"a leg takes {row['extra_mean_run_s']:.2f} s longer than today, and {line.allowance.run_s:g} s is allowed"


def verdict_of(line: Line, appraisal: Row) -> Verdict:
    (today, *others), currency = appraisal["options"], appraisal["currency"]
    counted = sorted(
        (row for row in others if row["service_kept"] and row["saving_mwh"] > 0), key=lambda row: -row["saving_mwh"]
    )
    details = [f"Today's trains use {number(today['energy_mwh'])} MWh a year. Every saving is against that."]
    alone = next((row for row in counted if row["mode"] == "unadvised"), None)
    if alone and alone is not counted[0]:
        details.append(f"The best option without the daemon is {alone['title'].lower()}: {_saving(alone, currency)}.")
    if others[0] in counted[1:]:
        details.append(f"The daemon alone saves {_saving(others[0], currency)}.")
    if paying := [row for row in counted if row["payback_years"] is not None]:
        first = min(paying, key=lambda row: row["payback_years"])
        details.append(f"The shortest payback is {first['payback_years']:.1f} years, for {first['title'].lower()}.")
    details += [f"{row['title']} does not count: {_failure(row, line)}." for row in others if not row["service_kept"]]
    if not counted:
        return Verdict("No option saves energy while it keeps the service.", details, "bad")
    title, saving = counted[0]["title"].lower(), _saving(counted[0], currency)
    return Verdict(f"The option that saves most and keeps the service is {title}: {saving}.", details, "good")


def warnings_of(line: Line, appraisal: Row) -> Iterator[str]:
    rows = {row["id"]: row for row in appraisal["options"]}
    if rows["daemon"]["takes"] == "phases":
        yield (
            "The daemon's trains take driving phases here, and no known ATO does, so those savings are a ceiling. "
            "Give --takes times or --takes levels for an ATO that exists."
        )
    if rows["daemon"]["takes"] == "nothing":
        yield "These trains take no advice, so the daemon adds nothing but with new run levels."
    if (quicker_s := -rows["daemon"]["extra_mean_run_s"]) > 0.5 and rows["daemon"]["takes"] == "levels":
        yield (
            f"With the daemon a leg is {quicker_s:.1f} s quicker than today, which costs energy. Its allowance counts "
            "from the levels that are punctual, and today's trains take slower ones. Raise "
            "tolerances.allowance.run_s by that much to compare them at the same run time."
        )
    if appraisal["today_mean_late_s"] > _LATE_LINE_S:
        late_s = appraisal["today_mean_late_s"]
        yield f"The line cannot run its timetable: today's trains are {late_s:.0f} s late on average. Mend that first."
    if appraisal["days_per_year"] == appraisal["days_in_calendar"] < _FEW_DAYS:
        yield (
            f"The line file runs trains on only {appraisal['days_in_calendar']} days of {appraisal['year']}. If its "
            "calendar covers a part of the year, give --days-per-year, or another --year."
        )
    if not rows["timetable"]["is_changed"]:
        yield "No repeating timetable was found that does better, so those rows have the published one."


def options_table(appraisal: Row) -> ReportTable:
    rows, money = appraisal["options"], appraisal["currency"] or "money"
    columns = {
        "Energy\nMWh": "energy_mwh",
        "Saving\nMWh": "saving_mwh",
        "Low\nMWh": "saving_low_mwh",
        "High\nMWh": "saving_high_mwh",
        "Saving\n%": "saving_pct",
        f"Saving\n{money}": "saving_money",
        "CO2 saved\nt": "saving_co2_t",
        "Payback\nyears": "payback_years",
        "Later\ns": "extra_mean_late_s",
        "Slower\ns a leg": "extra_mean_run_s",
    }
    shown = {title: key for title, key in columns.items() if any(row[key] is not None for row in rows)}
    return ReportTable(
        "options",
        ["Option", *shown, "Service\nkept"],
        [[row["title"], *(row[key] for key in shown.values()), "yes" if row["service_kept"] else "NO"] for row in rows],
        "A year of each option, against today",
        {title: 0 for title, key in shown.items() if key.endswith(("_mwh", "_money", "_t"))},
    )


def _bars(rows: Sequence[Row]) -> Plot:
    rows = sorted(rows, key=lambda row: row["saving_mwh"])
    above, below = (
        [abs(row[key] - row["saving_mwh"]) for row in rows] for key in ("saving_high_mwh", "saving_low_mwh")
    )
    colours = [charts.PALETTE[row["mode"] == "unadvised"] if row["service_kept"] else "#bbb" for row in rows]
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [row["title"] + " (service not kept)" * (not row["service_kept"]) for row in rows],
        "x": [row["saving_mwh"] for row in rows],
        "error_x": {"type": "data", "array": above, "arrayminus": below},
        "marker": {"color": colours},
    }
    layout = axes("Energy saved in a year (MWh)", "", yaxis={"automargin": True}, showlegend=False)
    return Plot("savings", "The saving, with its range over the assumptions", [bars], layout, wide=True)


def _needs(row: Row, today: Row, study: Study) -> str:
    sites = ", ".join(row["sites"])
    needs = {
        "levels": f"an ATO that can be loaded with {study.levels} new run levels for each leg",
        "timetable": f"new times at the same headways, with {row['trains']} trains (today {today['trains']})",
        "inverters": f"an inverter of {number(study.inverter_w / 1e3)} kW at each of {sites}",
        "storage": f"{number(study.storage_w / 1e3)} kW and {study.storage_j / J_PER_KWH:g} kWh at each of {sites}",
        "daemon": f"the daemon, and trains that take {row['takes']} from it",
    }
    return "; ".join(needs[part] for part in row["id"].split("+") if part in needs) or "nothing"


def _notes(line: Line, appraisal: Row, study: Study) -> Iterator[str]:
    logged = "in the style that the log shows" if appraisal["log"] else "with their own ATO"
    yield (
        f"All figures are simulated, under the disturbance {study.disturbance.name}. Today's trains get no advice, "
        f"and run to the timetable {logged}. Energy is what the substations buy less what inverters return, while "
        "trains are on the line."
    )
    for day in appraisal["days"]:
        windows = ", ".join(" to ".join(each) for each in day["windows"]) or "the whole day"
        yield (
            f"The service of {day['date']} stands for {day['stands_for_days']} days. It was simulated whole without "
            f"advice, and each option beside it in {windows}. A saving that comes from windows may differ by about "
            "one percentage point from that of a whole day."
        )
    yield (
        "The range is over the auxiliary load, the efficiency of regeneration and the track's resistance, one at a "
        "time. It is not a probability. The trains are driven as for the line file's own values."
    )
    yield (
        f"Service is kept if trains are on average at most {line.allowance.late_s:g} s later than today, a leg takes "
        f"at most {line.allowance.run_s:g} s longer, and no limit is broken."
    )
    yield (
        f"Inverters are assumed to be {devices.INVERTER_EFFICIENCY:.0%} efficient, and storage "
        f"{devices.STORAGE_EFFICIENCY:.0%} each way. On standby they draw {devices.INVERTER_STANDBY:.1%} and "
        f"{devices.STORAGE_STANDBY:.1%} of their rating."
    )
    if appraisal["price_per_kwh"] is not None:
        yield f"Money is the net energy at {appraisal['price_per_kwh']:g} a kWh, with no charge for demand."
    elif line.tariff:
        unpaid = "" if line.tariff.export_per_j else " It pays nothing for energy that inverters return."
        yield f"Money is by the line's tariff, with demand charged once in each billing period.{unpaid}"
    else:
        yield "No price is assumed. For money, give the line a tariff, or give --price-per-kwh."
    yield "Payback is the capital cost that --cost gives, over a year's saving. It leaves out interest and upkeep."


def appraisal_report(line: Line, appraisal: Row, study: Study) -> Report:
    rows = appraisal["options"]
    needs = [[row["title"], _needs(row, rows[0], study), f"{row['line_file']} --mode {row['mode']}"] for row in rows]
    by_case = [[row["title"], *row["saving_by_case_mwh"].values()] for row in rows[1:]]
    tables = [
        ReportTable("needs", ["Option", "It needs", "To check it: ato-sim compare"], needs, "What each option is"),
        ReportTable("assumptions", ["Option", *(f"MWh saved, {case}" for case in CASES)], by_case),
    ]
    return Report(
        f"What would save energy on {line.name}",
        f"{line.in_words()}; {appraisal['days_per_year']} days of service, by the calendar of {appraisal['year']}",
        verdict_of(line, appraisal),
        sections=[
            ReportSection("The options", tables=[options_table(appraisal)]),
            ReportSection("Their savings and what they need", plots=[_bars(rows[1:])], tables=tables),
        ],
        notes=list(_notes(line, appraisal, study)),
        warnings=list(warnings_of(line, appraisal)),
    )
