"""Paper 2's table 1 and its figures 5 to 10."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import J_PER_KWH, KMH_PER_MPS
from ato_advisor.railway.line import Line
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.studies import figures
from sim_harness.studies.evolution import Evolved
from sim_harness.studies.finding import below_pct
from sim_harness.studies.workings import Metered, Working

_NAMES = ("Basic case", "From random efforts", "Helped", "Ours")
_COLOURS = (figures.BASELINE, charts.PURPLE, figures.METHOD, figures.OURS)
_DASHES = ("dash", "solid")  # by track
_PAPERS_OFFSET_S = 60


@dataclass(frozen=True)
class OffsetCase:
    """The runs at one offset: the basic case, the paper's method from each of its two starts, and ours."""

    workings: tuple[Working, ...]
    metered: tuple[Metered, ...]
    evolved: Evolved
    method_s: float
    our_s: float

    @property
    def kwh(self) -> list[float]:
        return [each.ledger.substation_kwh for each in self.metered]

    @property
    def compared_kwh(self) -> tuple[float, float]:
        """The method's better result, and ours."""
        return min(self.kwh[1:3]), self.kwh[3]


def _speeds(figure: int, offset_s: int, case: OffsetCase) -> Plot:
    curves = [
        figures.curve(
            f"{name}, {trip.id}",
            trip.departure_s[0] + np.arange(len(drive.speed_mps)),
            drive.speed_mps * KMH_PER_MPS,
            colour,
            dash=_DASHES[trip.track],
        )
        for name, colour, working in zip(_NAMES, _COLOURS, case.workings, strict=True)
        for trip, (drive,) in zip(working.trips, working.drives, strict=True)
    ]
    return Plot(
        f"speeds-{offset_s}",
        f"Figure {figure}: speeds at an offset of {offset_s} s",
        curves,
        axes("Time (s)", "Speed (km/h)"),
    )


def _voltages(offset_s: int, case: OffsetCase) -> Plot:
    curves = [
        figures.curve(
            f"{name}, {way}",
            each.seconds[each.loads.track == track],
            each.flows.train_v[each.loads.track == track],
            colour,
            dash=_DASHES[track],
        )
        for name, colour, each in zip(_NAMES, _COLOURS, case.metered, strict=True)
        for track, way in enumerate(("up", "down"))
    ]
    return Plot(
        "voltage", f"Figure 7: line voltage at the trains, at {offset_s} s", curves, axes("Time (s)", "Voltage (V)")
    )


def sections(line: Line, cases: Mapping[int, OffsetCase]) -> list[ReportSection]:
    shown_s = min(cases, key=lambda offset_s: abs(offset_s - _PAPERS_OFFSET_S))
    kwh, offset_title = np.array([case.kwh for case in cases.values()]).T, "Offset between the departures (s)"
    over_offsets = [
        Plot(
            "energy",
            "Figure 8: energy against the offset",
            [figures.curve(n, cases, e, c) for n, e, c in zip(_NAMES, kwh, _COLOURS, strict=True)],
            axes(offset_title, "Substation energy (kWh)"),
        ),
        Plot(
            "saving",
            "Figure 9: the saving against the offset",
            [figures.curve(_NAMES[i], cases, map(below_pct, kwh[i], kwh[0]), _COLOURS[i]) for i in (1, 2, 3)],
            axes(offset_title, "Saving against the basic case (%)"),
        ),
    ]
    rows = [
        (
            offset_s,
            name,
            each.ledger.substation_kwh,
            each.ledger.burnt_kwh,
            *(drive.time_s for (drive,) in working.drives),
            *(float(of(each.flows.train_v)) for of in (np.min, np.max)),
        )
        for offset_s, case in cases.items()
        for name, working, each in zip(_NAMES, case.workings, case.metered, strict=True)
    ]
    header = [
        "Offset s",
        "Driving",
        "Substation kWh",
        "Rheostatic loss kWh",
        "Up run s",
        "Down run s",
        "Lowest V",
        "Highest V",
    ]
    details = [
        _speeds(6, shown_s, cases[shown_s]),
        _voltages(shown_s, cases[shown_s]),
        figures.convergence(
            f"Figure 5: both searches in turn from random efforts, at {shown_s} s",
            cases[shown_s].evolved,
            J_PER_KWH,
            "Energy plus the penalty for lateness (kWh)",
            type="log",
        ),
        *(
            _speeds(10, offset_s, case)
            for offset_s, case in cases.items()
            if offset_s != shown_s and 50 <= offset_s <= 90
        ),
    ]
    return [
        ReportSection("Energy", plots=over_offsets, tables=figures.points_of(over_offsets)),
        ReportSection(
            "How the trains ran",
            f"The up train leaves {line.stations[0].name} first.",
            details,
            figures.points_of(details),
        ),
        ReportSection("Each offset", tables=[ReportTable("table-1", header, rows, "Table 1, for every offset")]),
    ]
