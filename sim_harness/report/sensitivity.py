"""The report of `compare --sensitivity`: the saving's range, and the assumptions ranked by their effect on it."""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from ato_advisor.railway.line import Line
from sim_harness.report.modes import colour_of, meaning_of, phrase_of
from sim_harness.report.page import Plot, Report, ReportSection, ReportTable, Verdict, axes, number
from sim_harness.report.tables import modes_table, savings_table
from sim_harness.report.terms import assumptions, setting_of, terms_of, warnings_of
from sim_harness.report.verdict import (
    Comparison,
    ceiling,
    energy_and_share,
    kwh,
    rounded_up,
    why_not_kept,
    why_timetable_fails,
)
from sim_harness.runs.assumptions import AS_WRITTEN, OFFSET

_Case = Mapping[str, Any]


def _counts(case: _Case) -> bool:
    return bool(case["service_kept"] and case["timetable_met"])


def _name(case: _Case) -> str:
    return f"{case['assumption']} {case['change']}".strip()


def _saving(case: _Case) -> str:
    return f"{kwh(case['saving_kwh']['eco'])} ({number(case['saving_pct']['eco'], 1)} %)"


def _why_not(comparison: Comparison, failed: Sequence[_Case]) -> list[str]:
    """From the first case that fails, which is the line as written if that does."""
    case, mode = failed[0], comparison["sensitivity"]["mode"]
    if case["timetable_met"]:
        cause, remedy = why_not_kept(case["service_faults"], mode, "eco", comparison)
    else:
        cause, remedy = (
            "The line cannot run its timetable even with eco driving.",
            why_timetable_fails(comparison, "eco")[1],
        )
    return [f'Take the case "{_name(case)}". {cause}', remedy]


def _judged(comparison: Comparison) -> Verdict:
    cases, subject = comparison["sensitivity"]["cases"], phrase_of(comparison["sensitivity"]["mode"]).capitalize()
    kept = sorted(filter(_counts, cases), key=lambda case: case["saving_pct"]["eco"])
    failed = [case for case in cases if not _counts(case)]
    if not cases[0]["timetable_met"]:
        statement = "The line cannot run its timetable, so no saving counts and no range is given."
        return Verdict(statement, why_timetable_fails(comparison, "eco"), "bad")
    if not _counts(cases[0]) or len(failed) >= len(kept):
        written = ", including the line as written" * (not _counts(cases[0]))
        statement = f"{subject} does not keep the service in {len(failed)} of {len(cases)} cases{written}"
        return Verdict(f"{statement}, so no range of savings is given.", _why_not(comparison, failed), "bad")
    middle_kwh, middle_pct = (median(case[key]["eco"] for case in kept) for key in ("saving_kwh", "saving_pct"))
    amount = energy_and_share(middle_kwh, middle_pct)
    result = f"saves {amount} against" if middle_pct >= 0 else f"makes a loss: it uses {amount} more than"
    share = f"{len(kept)} of {len(cases)}" if failed else f"all {len(cases)}"
    details = [
        f"Over the cases that keep the service, the saving runs from {_saving(kept[0])} to {_saving(kept[-1])}. For "
        f"the line as written it is {_saving(cases[0])}."
    ]
    if failed:
        details.append(f"These cases do not keep the service, and are left out: {'; '.join(map(_name, failed))}.")
        details += _why_not(comparison, failed)
    return Verdict(
        f"In the median case, {subject.lower()} {result} eco driving. Service is kept in {share} cases.",
        details,
        "bad" if middle_pct <= 0 else "neutral" if failed else "good",
    )


def sensitivity_verdict(comparison: Comparison) -> Verdict:
    verdict, meanings = _judged(comparison), f"{meaning_of(comparison['sensitivity']['mode'])} {meaning_of('eco')}"
    return Verdict(verdict.statement, [*verdict.details, *ceiling(comparison), meanings], verdict.tone)


def ranking(found: Mapping[str, Any]) -> ReportTable:
    rows = []
    for each in found["assumptions"]:
        own = [case for case in found["cases"] if case["assumption"] in (AS_WRITTEN, each["assumption"])]
        own.sort(key=lambda case: case["saving_pct"]["eco"])
        ends = [case[key]["eco"] for case in (own[0], own[-1]) for key in ("saving_kwh", "saving_pct")]
        rows.append([each["assumption"], *ends, f"{sum(map(_counts, own))} of {len(own)}"])
    header = ["Assumption", "Least\nkWh", "Least\n%", "Most\nkWh", "Most\n%", "Cases with\nservice kept"]
    caption = f"Energy below eco driving with {phrase_of(found['mode'])}; the widest range comes first"
    return ReportTable("assumptions", header, rows, caption)


def offset_findings(found: Mapping[str, Any]) -> list[str]:
    """What a better offset between the directions would save with no daemon."""
    said = []
    for mode, best in (found["best_offset"] or {}).items():
        start, by_s = f"With {phrase_of(mode)} and no daemon", best["offset_s"]
        if not by_s:
            said.append(f"{start}, no offset between the directions did better than the timetable's own.")
            continue
        said.append(
            f"{start}, starting the down trips {abs(by_s):g} s {'later' if by_s > 0 else 'earlier'} uses "
            f"{energy_and_share(best['saving_kwh'], best['saving_pct'])} less. The day then needs {best['trains']} "
            f"trains, against {best['trains_as_written']} now."
        )
        case = next(case for case in found["cases"] if case["offset_s"] == by_s)
        if _counts(case):
            said[-1] += f" At that offset, {phrase_of(found['mode'])} saves {_saving(case)} against eco driving."
    return said


def _ranking_plot(found: Mapping[str, Any]) -> Plot:
    cases, ranked = found["cases"], found["assumptions"][::-1]
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [each["assumption"] for each in ranked],
        "base": [each["min"] for each in ranked],
        "x": [each["max"] - each["min"] for each in ranked],
        "marker": {"color": colour_of(found["mode"]), "opacity": 0.3},
        "hoverinfo": "skip",
        "showlegend": False,
    }
    points = [
        {
            "name": name,
            "mode": "markers",
            "y": [case["assumption"] for case in own],
            "x": [case["saving_pct"]["eco"] for case in own],
            "text": [case["change"] for case in own],
            "marker": {"color": "black", "symbol": symbol, "size": 8},
        }
        for name, symbol, counts in (("Service kept", "circle", True), ("Service not kept", "x-thin-open", False))
        if (own := [case for case in cases[1:] if _counts(case) == counts])
    ]
    at_pct = cases[0]["saving_pct"]["eco"]
    written = {"type": "line", "x0": at_pct, "x1": at_pct, "yref": "paper", "y0": 0, "y1": 1}
    written["line"] = {"dash": "dot", "width": 1}
    layout = axes("Energy below eco driving (%)", "", shapes=[written])
    return Plot("ranking", "What to measure first; the dotted line is the line as written", [bars, *points], layout)


def _offset_plot(cases: Sequence[_Case]) -> Plot:
    own = sorted((case for case in cases if case["assumption"] in (AS_WRITTEN, OFFSET)), key=lambda c: c["offset_s"])
    curves = [
        {"name": mode, "x": [case["offset_s"] for case in own], "y": [case["kwh"][mode] for case in own]}
        | {"line": {"color": colour_of(mode)}}
        for mode in cases[0]["kwh"]
    ]
    layout = axes("Down trips start later by (s)", "Net energy (kWh)")
    return Plot("offsets", "Energy against the offset between the directions", curves, layout)


def _cases_table(found: Mapping[str, Any]) -> ReportTable:
    added = {"Added\nlateness s": "extra_mean_late_s", "Added\nrun time s": "extra_mean_run_s"}
    rows = [
        [
            case["assumption"],
            case["change"],
            case["saving_kwh"]["eco"],
            case["saving_pct"]["eco"],
            *(rounded_up(case[key]) for key in added.values()),
            "yes" if _counts(case) else "NO" if case["timetable_met"] else "NO: timetable not met",
        ]
        for case in found["cases"]
    ]
    header = ["Assumption", "Change", "Below eco\nkWh", "Below eco\n%", *added, "Service\nkept"]
    caption = f"{phrase_of(found['mode']).capitalize()} against eco driving"
    return ReportTable("cases", header, rows, caption, dict.fromkeys(added, 2))


def sensitivity_report(line: Line, comparison: Comparison) -> Report:
    found = comparison["sensitivity"]
    return Report(
        line.name,
        f"{setting_of(comparison)} Each case changes one assumption, in the simulator and the advisor alike.",
        sensitivity_verdict(comparison),
        sections=[
            ReportSection(
                "What the saving depends on",
                "The ranges are not probabilities: each assumption is changed by as much as the line file may well "
                "be wrong. They include the cases that do not keep the service.",
                [_ranking_plot(found), _offset_plot(found["cases"])],
                [ranking(found)],
                offset_findings(found),
            ),
            ReportSection("Each case", tables=[_cases_table(found)]),
            ReportSection("The line as written", tables=[savings_table(comparison), modes_table(comparison)]),
        ],
        notes=[*terms_of(comparison), *assumptions(line)],
        warnings=warnings_of(comparison),
    )
