"""The sentences that say what a comparison ran, how it was judged, and what to watch."""

from ato_advisor.railway.line import Line
from sim_harness.report.modes import phrase_of
from sim_harness.report.verdict import NOT_RETIMED, Comparison, is_retimed
from sim_harness.runs.comparison import MOST_HEADWAY_SD_PCT, MOST_TRAIN_KM_PCT, headline_of

_ATS_SENDS = {
    "targets": "An ATS regulates the trains, and sends the advisor its targets.",
    "silent": "An ATS regulates the trains, and tells the advisor nothing.",
    "headway": "The advisor has no timetable, and an ATS keeps even headways among the trains without advice.",
}
_TAKEN = {
    "phases": "a list of driving phases",
    "times": "a departure time and an arrival time",
    "levels": "a departure time and a run level",
    "nothing": "no advice",
}
_DISTURBANCES = {
    "none": "every train and dwell is nominal",
    "typical": "dwells, masses and running resistance vary, and a few messages are lost",
    "rough": "dwells vary and some run minutes over, and messages are lost or delayed",
    "field": "dwells and trains vary, sensors err, signals stop a few trains, and delays carry over to the next trip",
    "disrupted": "trains are blocked for minutes at a time, on top of the disturbances of an ordinary day",
}
_FIGURES = {"kwh": "energy", "demand_kw": "demand", "rms_a": "RMS current"}


def period_of(comparison: Comparison) -> str:
    first, last = (text and text.removesuffix(":00") for text in (comparison["from"], comparison["to"]))
    if not (first or last):
        return "over the whole day"
    return f"from {first or 'the start of service'} to {last or 'the end of service'}"


def setting_of(comparison: Comparison) -> str:
    seeds = comparison["seeds"]
    drawn = f"Figures are means of {len(seeds)} seeds." if len(seeds) > 1 else f"The seed is {seeds[0]}."
    return (
        f"A simulation of {comparison['trips']:,} trips {period_of(comparison)}, with the disturbance "
        f'"{comparison["disturbance"]}". {drawn}'
    )


def terms_of(comparison: Comparison) -> list[str]:
    """What the trains take, what disturbs them, and when a saving counts."""
    (takes, *others), allowance = comparison["takes"].split(","), comparison["allowance"]
    shares = "".join(f"; {float(share):.0%} take {other}" for other, share in (each.split("=") for each in others))
    ato = f' The simulator drives them with its "{comparison["ato"]}" ATO.' if comparison["ato"] else ""
    reference = phrase_of(headline_of(comparison)[1] or "eco")
    terms = [f"The trains take {takes}{shares}. To take {takes} means that the ATO accepts {_TAKEN[takes]}.{ato}"]
    if (name := comparison["disturbance"]) in _DISTURBANCES:
        terms.append(f'The disturbance "{name}" means that {_DISTURBANCES[name]}.')
    terms.append(
        "Savings are of net energy, which is the energy bought less any that inverters export. A saving counts only "
        f"if service is kept: against {reference}, mean lateness may rise by {allowance['late_s']:g} s and the mean "
        f"run between stations by {allowance['run_s']:g} s, and no train may overspeed or miss its stopping point."
    )
    if ats := comparison["ats"]:
        terms.append(
            f"{_ATS_SENDS[ats]} Energy is therefore compared per train-km, and lateness is measured against the ATS's "
            f"targets. For service to be kept, the standard deviation of headways may also rise by at most "
            f"{MOST_HEADWAY_SD_PCT:g} %, and train-km may fall by at most {MOST_TRAIN_KM_PCT:g} %."
        )
    if comparison.get("sliced"):
        terms.append(
            "The window is a slice of the running service. Net energy allows for what the moving trains and any "
            "storage hold at its edges. It bears a demand charge only for its share of the peak hours."
        )
    return terms + [NOT_RETIMED] * (not is_retimed(comparison) and headline_of(comparison)[0] != "optimised")


def worse_substations(comparison: Comparison) -> list[str]:
    """Those that carry more load in the verdict's mode than in its baseline."""
    mode, baseline = headline_of(comparison)
    if not (baseline and (worse := comparison["modes"][mode]["against"][baseline]["worse_substations"])):
        return []
    rises = ", ".join(f"{each['id']} ({_FIGURES[each['of']]} +{each['more_pct']:g} %)" for each in worse)
    return [f"The load is higher with {phrase_of(mode)} than with {phrase_of(baseline)} at {rises}."]


def warnings_of(comparison: Comparison) -> list[str]:
    """Substations that exceed a rating, and advice that goes against the ATS."""
    said = []
    for name, mode in comparison["modes"].items():
        if over := dict.fromkeys(s["id"] for run in mode["runs"] for s in run["substations"] if not s["within_limits"]):
            said.append(f"With {phrase_of(name)}, the limit on demand or RMS current is exceeded at {', '.join(over)}.")
        outside = sum(run.get("departures_outside_window", 0) for run in mode["runs"])
        if outside and comparison["ats"] == "targets":
            said.append(
                f"With {phrase_of(name)}, {outside} departures were advised outside an ATS window that the train "
                "could have met."
            )
    return said


def assumptions(line: Line) -> list[str]:
    marked = f"The line file marks these keys as wholly or partly assumed: {', '.join(line.assumed)}."
    remarks = [f"The line file says: {line.remarks}"] if line.remarks else []
    return [marked if line.assumed else "The line file marks no key as assumed.", *remarks]
