"""Paper 4's tables 2 to 4, and its sketches drawn from numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.railway.line import Line
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.studies import figures
from sim_harness.studies.finding import below_pct
from sim_harness.studies.overlap.search import overlap_times_s
from sim_harness.studies.overlaps import nearest_substation, overlap_s, phases_of
from sim_harness.studies.workings import Metered, Working, meter

_SHOWN_S = 600
# For each of the paper's tables: its hours, and for its four timetables t_ab, t_aa, energy, reuse and time at peak.
_PUBLISHED = {
    2: (
        (-math.inf, math.inf),
        (
            (28630, 12816, 486554, 27, 11730),
            (23993, 2584, 477535, 30, 3568),
            (76251, 14684, 422191, 48, 11594),
            (72683, 7056, 417299, 50, 3984),
        ),
    ),
    3: (
        (7, 8),
        (
            (1693, 1543, 34103, 31, 1425),
            (1537, 323, 32122, 40, 446),
            (4566, 1798, 30107, 49, 1423),
            (4120, 882, 29496, 52, 498),
        ),
    ),
    4: (
        (14, 15),
        ((970, 40, 18553, 17, 28), (812, 0, 19086, 12, 0), (3030, 24, 15982, 41, 17), (3030, 0, 15982, 41, 0)),
    ),
}


class Indices(NamedTuple):
    braking_overlap_s: int
    accelerating_overlap_s: int
    energy_kwh: float
    reused_pct: float
    at_peak_s: int
    section_kwh: float  # these three by the paper's own model
    section_reused_pct: float
    section_at_peak_s: int


class Peaks(NamedTuple):
    substation_w: float
    section_w: float


def peaks_of(line: Line, working: Working, over_train: float) -> Peaks:
    """The thresholds of a peak: `over_train` times the highest power of one train alone on the line."""
    alone = meter(line, Working(working.trips[:1], working.drives[:1]))
    return Peaks(over_train * float(alone.substation_w.max()), over_train * float(alone.loads.asked_w.max()))


def _section_w(line: Line, metered: Metered) -> Floats:
    """The total power that the trains of each section demand, by second."""
    power_w = np.zeros((len(metered.loads.first) - 1, len(line.supply.substations)))
    cells = (metered.seconds - metered.from_s).astype(np.int64), nearest_substation(line, metered.loads.place_m)
    np.add.at(power_w, cells, metered.loads.asked_w)
    return power_w


def indices(line: Line, working: Working, peaks: Peaks, from_s: float = -math.inf, to_s: float = math.inf) -> Indices:
    metered, (accelerating_s, braking_s) = (
        meter(line, working, from_s, to_s),
        overlap_times_s(line, working, from_s, to_s),
    )
    power_w = _section_w(line, metered)
    return Indices(
        braking_s,
        accelerating_s,
        metered.ledger.substation_kwh,
        below_pct(metered.ledger.burnt_kwh, metered.ledger.regenerated_kwh),
        int((metered.substation_w > peaks.substation_w).sum()),
        float(power_w.clip(0).sum()) / J_PER_KWH,
        below_pct(float(power_w.clip(max=0).sum()), float(metered.loads.asked_w.clip(max=0).sum())),
        int((power_w > peaks.section_w).sum()),
    )


def _table(number: int, title: str, found: Mapping[str, Indices], published: Sequence[Sequence[int]]) -> ReportTable:
    papers = {f"Published: {name}": (*row, *row[2:]) for name, row in zip(found, published, strict=False)}
    rows = [
        (name, *row[:3], below_pct(row[2], next(iter(side.values()))[2]), *row[3:])
        for side in (papers, found)
        for name, row in side.items()
    ]
    header = [
        "Timetable",
        "t_ab s",
        "t_aa s",
        "Energy kWh",
        "% less",
        "Reused %",
        "At peak s",
        "By sections kWh",
        "By sections reused %",
        "By sections at peak s",
    ]
    return ReportTable(f"table-{number}", header, rows, f"Table {number}: {title}")


def _plots(line: Line, workings: Mapping[str, Working], peaks: Peaks) -> list[Plot]:
    names, from_s = list(workings), round(line.trips[len(line.trips) // 8].departure_s[0])
    shown = {names[0]: figures.BASELINE, names[3]: figures.METHOD, names[4]: figures.OURS}
    power_w = {name: _section_w(line, meter(line, workings[name], from_s, from_s + _SHOWN_S)) for name in shown}
    section = int(power_w[names[0]].max(axis=0).argmax())
    powers = [figures.curve(name, range(len(w)), w[:, section] / 1e3, shown[name]) for name, w in power_w.items()]
    powers.append(figures.curve("Peak", (0, _SHOWN_S), [peaks.section_w / 1e3] * 2, "black", dash="dash", width=1))
    starting_s, braking_s = (
        int(np.median(p.length_s)) if len(p.length_s) else 0 for p in phases_of(line, workings[names[0]])
    )
    later_s = np.arange(-starting_s - 10, max(starting_s, braking_s) + 11)
    overlaps = [
        figures.curve(f"{name} of {length_s} s", later_s, overlap_s(later_s, length_s, starting_s))
        for name, length_s in (("t_aa, with an acceleration", starting_s), ("t_ab, with a braking phase", braking_s))
    ]
    return [
        Plot(
            "figure-1",
            "Figure 1: the trains' power demand in the busiest section",
            powers,
            axes("Time (s)", "Power (kW)"),
        ),
        Plot(
            "figure-3",
            "Figures 3 and 4: the overlap with an accelerating train, through the paper's six cases",
            overlaps,
            axes("Delay of the accelerating train (s)", "Overlap (s)"),
        ),
    ]


def sections(
    line: Line, papers_own: bool, workings: Mapping[str, Working], day: Mapping[str, Indices], peaks: Peaks
) -> list[ReportSection]:
    tables = []
    for number, ((first, last), published) in _PUBLISHED.items():
        span_s = first * 3600, last * 3600
        if number == 2:
            tables.append(_table(number, "all the trips", day, published if papers_own else ()))
        elif any(span_s[0] <= trip.departure_s[0] < span_s[1] for trip in line.trips):
            found = {name: indices(line, working, peaks, *span_s) for name, working in workings.items()}
            tables.append(_table(number, f"{first:02}:00 to {last:02}:00", found, published if papers_own else ()))
    plots = _plots(line, workings, peaks)
    return [
        ReportSection(
            "The timetables",
            "t_ab is the time for which accelerating overlaps braking, and t_aa the time for which two trains "
            "accelerate together. Each saving is worked out from the energies; the paper's table 3 prints larger "
            "savings than its own energies give.",
            tables=[*tables, figures.timetables(line, workings)],
        ),
        ReportSection("Overlap and power", plots=plots, tables=figures.points_of(plots)),
    ]
