"""Turns the commands' output into the tables and sentences of the docs."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from docs.figures.measurements import (
    ALLOWANCES_S,
    APPRAISED,
    BENCHES,
    MAIN,
    OFFSETS_S,
    REAL,
    SAVINGS,
    UNDER_ATS,
    WINDOWS,
    Key,
)

Found = Mapping[Key, Any]
_TAKES = {
    "times": "A dwell and a run time",
    "levels": "A dwell and a run level",
    "phases": "Driving phases (the ceiling)",
}
_SERVICE = "Later, mean", "Later, 95th percentile", "Slower, a leg", "Service kept"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def _number(value: float, decimals: int = 1, sign: str = "") -> str:
    return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}".replace("-", "−")


def _against(comparison: Any, baseline: str = "eco", mode: str = "coordinated") -> Any:
    return comparison["modes"][mode]["against"].get(baseline)


def _mwh(comparison: Any, mode: str) -> float:
    return comparison["modes"][mode]["net_kwh"]["mean"] / 1e3


def _saving(comparison: Any, baseline: str = "eco", spread: bool = True) -> str:
    if not (against := _against(comparison, baseline)):
        return ""
    pct, sd = against["saving_pct"], spread and len(comparison["seeds"]) > 1
    share = _number(pct["mean"]) + f" ± {pct['sd']:.1f}" * sd
    return f"{_number(against['saving_kwh']['mean'] / 1e3, 2)} MWh, {share} %"


def _service(comparison: Any, mode: str = "coordinated") -> list[str]:
    against = _against(comparison, mode=mode)
    keys = "extra_mean_late_s", "extra_p95_late_s", "extra_mean_run_s"
    return [
        *(f"{_number(against[key]['mean'], sign='+')} s" for key in keys),
        "yes" if against["service_kept"] else "**no**",
    ]


def _headline(found: Found) -> str:
    days = [(takes, day) for takes in REAL for day in ("field", "targets")] + [("phases", "field")]
    rows = [
        [
            _TAKES[takes],
            "Punctual" if day == "field" else "Disrupted",
            _number(_mwh(own := found[day, MAIN, takes], "eco")) + " MWh",
        ]
        + [_saving(own, baseline, spread=False) for baseline in ("eco", "unadvised")]
        + [" / ".join(_service(own)[:2]), _service(own)[3]]
        for takes, day in days
    ]
    header = "The ATO takes", "Day", "Eco uses", "Saved against eco", "Saved against no advice"
    return _table([*header, "Later than eco, mean / 95th percentile", "Service kept"], rows)


def _option(found: Found, line: str, name: str) -> Any:
    return next(row for row in found["appraise", line]["options"] if row["id"] == name)


def _yearly(found: Found, line: str, name: str, over: str = "today") -> str:
    own, base = (_option(found, line, each) for each in (name, over))
    mwh, pct = (own[key] - base[key] for key in ("saving_mwh", "saving_pct"))
    return f"{_number(mwh, 0)} MWh, {_number(pct)} %"


def _alternatives(found: Found) -> str:
    rows = {
        "The daemon alone": ("daemon",),
        "A better timetable, with no daemon": ("timetable",),
        "What the daemon adds to that timetable": ("timetable+daemon", "timetable"),
        "New run levels, with no daemon": ("levels",),
        "New run levels and the daemon": ("levels+daemon",),
        "Two storage units, with no daemon": ("storage",),
        "What the daemon adds to that storage": ("storage+daemon", "storage"),
    }
    header = ["Saved in a year, against no advice", *(f"{line} (`{takes}`)" for line, takes in APPRAISED.items())]
    return _table(
        header, ([title, *(_yearly(found, line, *names) for line in APPRAISED)] for title, names in rows.items())
    )


def _savings(found: Found) -> str:
    rows = [
        [
            line,
            f"`{takes}`",
            _number(_mwh(own := found["field", line, takes], "coordinated")),
            *(_saving(own, baseline) for baseline in ("eco", "unadvised", "solo")),
            *_service(own),
        ]
        for line, takes in SAVINGS
    ]
    return _table(["Line", "Takes", "Uses, MWh", "Below eco", "Below unadvised", "Below solo", *_SERVICE], rows)


def _disrupted(found: Found) -> str:
    rows = []
    for ats, line, takes in UNDER_ATS:
        own = found[ats, line, takes]
        ratios = [_against(own, each)["headway_sd_ratio"] for each in ("eco", "unadvised")]
        rows.append(
            [
                f"`{ats}`",
                line,
                f"`{takes}`",
                _saving(own),
                _saving(own, "unadvised"),
                "{:.2f}; {:.2f}".format(*ratios),
                f"{_against(own)['train_km_ratio']:.3f}",
                *_service(own)[::3],
            ]
        )
    header = "`--ats`", "Line", "Takes", "Below eco", "Below unadvised", "Headways' s.d. over eco's; over unadvised's"
    return _table([*header, "Train-km over eco's", *_SERVICE[::3]], rows)


def _appraisal(found: Found, line: str) -> str:
    own, rows = found["appraise", line], []
    for row in own["options"][1:]:
        span = f"{_number(row['saving_low_mwh'], 0)} to {_number(row['saving_high_mwh'], 0)}"
        service = (f"{_number(row[key], sign='+')} s" for key in ("extra_mean_late_s", "extra_mean_run_s"))
        rows.append(
            [
                f"`{row['id']}`",
                _yearly(found, line, row["id"]),
                span,
                *service,
                "yes" if row["service_kept"] else "**no**",
            ]
        )
    today = f"{_number(own['options'][0]['energy_mwh'], 0)} MWh a year"
    lead = (
        f"**{line}**, with `--takes {APPRAISED[line]}`. Today it uses {today}. The command took {own['took_s']:.0f} s."
    )
    return f"{lead}\n\n{_table(['Option', 'Saved', 'Range, MWh', 'Later', 'Slower, a leg', 'Service kept'], rows)}"


def _offsets(found: Found) -> str:
    rows = []
    for line, offsets_s in OFFSETS_S.items():
        mwh = {each_s: _mwh(found["offset", line, each_s], "unadvised") for each_s in offsets_s}
        best_s, repeating = min(mwh, key=mwh.__getitem__), _mwh(found["repeating", line], "unadvised")
        saved = (
            f"{_number(mwh[0] - own, 2)} MWh, {_number(100 * (1 - own / mwh[0]))} %" for own in (mwh[best_s], repeating)
        )
        rows.append([line, _number(mwh[0]), f"{_number(best_s, 0, '+')} s", *saved])
    return _table(["Line", "As published, MWh", "Best offset", "It saves", "The repeating timetable saves"], rows)


def _designed(found: Found) -> str:
    usual, solo_mwh = found["field", MAIN, "levels"], _mwh(found["designed", "solo"], "solo")
    rows = [
        [
            levels,
            f"`{mode}`",
            _number(mwh := _mwh(own, mode), 2),
            f"{_number(100 * (1 - mwh / solo_mwh))} %",
            *_service(own, mode),
        ]
        for levels, mode, own in (
            ("The usual five", "solo", usual),
            ("The usual five", "coordinated", usual),
            ("Designed for solo", "solo", found["designed", "solo"]),
            ("Designed for the daemon", "coordinated", found["designed", "coordinated"]),
        )
    ]
    return _table(["Levels", "Mode", "Uses, MWh", "Below solo on its own levels", *_SERVICE], rows)


def _range(found: Found) -> str:
    own = found["range",]["sensitivity"]
    spans = [
        ("All cases", own["saving_pct"]["eco"]),
        *((row["assumption"].capitalize(), row) for row in own["assumptions"]),
    ]
    rows = [[name, *(f"{_number(span[key])} %" for key in ("min", "median", "max"))] for name, span in spans]
    kept = sum(case["service_kept"] for case in own["cases"])
    lead = f"As the file is written, the saving is {_saving(found['range',])}."
    lead += f" Service was kept in {kept} of {len(own['cases'])} cases."
    return f"{lead}\n\n{_table(['Changed', 'Least saving', 'Median', 'Greatest'], rows)}"


def _allowance(found: Found) -> str:
    rows = [[f"{late_s} s", _saving(own := found["allowance", late_s]), *_service(own)] for late_s in ALLOWANCES_S]
    return _table(["`allowance.late_s`", "Below eco", *_SERVICE], rows)


def _windows(found: Found) -> str:
    rows = []
    for number, (first, last) in enumerate(WINDOWS):
        name, own = f"{first} to {last}", found["window", number]
        lost = (
            fmean(run["burnt_kwh"] / run["regenerated_kwh"] for run in mode["runs"]) for mode in own["modes"].values()
        )
        rows.append([name, *(f"{_number(100 * share)} %" for share in lost), _saving(own)])
    return _table(["Window", "Braking energy lost in resistors, eco", "The same, coordinated", "Below eco"], rows)


def _whole_days(found: Found) -> str:
    options = found["appraise", MAIN]["options"]
    mwh = {row["id"]: _mwh(found["day", row["id"]], row["mode"]) for row in options}
    rows = [
        [f"`{row['id']}`", *(_number(each, 2) for each in (row["energy_mwh"] / 365, mwh[row["id"]]))]
        + [f"{_number(each)} %" for each in (row["saving_pct"], 100 * (1 - mwh[row["id"]] / mwh["today"]))]
        for row in options
    ]
    return _table(["Option", "MWh a day, by `appraise`", "By `compare`", "Saving, by `appraise`", "By `compare`"], rows)


def _stated(found: Found) -> str:
    def share(own: Any) -> str:
        stated_kwh = fmean(run["stated_saving_kwh"] for run in own["modes"]["coordinated"]["runs"])
        metered_kwh = _against(own)["saving_kwh"]["mean"]
        return (
            f"{_number(stated_kwh, 0)} of {_number(metered_kwh, 0)} kWh"
            + f" ({100 * stated_kwh / metered_kwh:.0f} %)" * (_against(own)["saving_pct"]["mean"] > 2)
        )

    days = "field", "targets", "silent", "headway"
    rows = [[line, f"`{takes}`", *(share(found[day, line, takes]) for day in days)] for _, line, takes in UNDER_ATS[:4]]
    return _table(["Line", "Takes", "Punctual", *(f"Disrupted, `{day}`" for day in days[1:])], rows)


def _replays(found: Found) -> str:
    reruns = {takes: found["replay", takes]["rerun"] for takes in REAL}
    rows = [[f"`{takes}`", own["trips"], _saving(own), *_service(own)] for takes, own in reruns.items()]
    return _table(["Takes", "Trips", "Below eco", *_SERVICE], rows)


def _benches(found: Found) -> str:
    def measured(figure: Any) -> str:
        value = figure["value"]
        return (
            "not measured"
            if value is None
            else f"{_number(value, 0) if abs(value) >= 100 else f'{value:.3g}'} {figure['unit']}"
        )

    rows = [
        [f"`{part}`", each["name"], measured(each), each["target"] + " (**missed**)" * (each["met"] is False)]
        for part in BENCHES
        for each in found["bench", part]
    ]
    return _table(["Part", "Figure", "Measured", "Target"], rows)


def blocks_of(found: Found) -> dict[str, str]:
    """By the name that a page's marker gives."""
    makers = {
        "headline": _headline,
        "alternatives": _alternatives,
        "savings": _savings,
        "disrupted": _disrupted,
        "offsets": _offsets,
        "designed": _designed,
        "range": _range,
        "allowance": _allowance,
        "windows": _windows,
        "whole-days": _whole_days,
        "stated": _stated,
        "replays": _replays,
        "benches": _benches,
    }
    appraisals = "\n\n".join(_appraisal(found, line) for line in APPRAISED)
    return {name: make(found) for name, make in makers.items()} | {"appraisals": appraisals}
