"""Paper 1's tables 4, 5 and 7 and its figures 10 to 15."""

from collections.abc import Mapping

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import UP, sign_of, times_taken
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.studies import figures
from sim_harness.studies.finding import SIDES
from sim_harness.studies.integrated.search import IntegratedResult
from sim_harness.studies.overlaps import overlaps_s, phases_of
from sim_harness.studies.workings import Metered, Working

HUNTING, CLEAN = "Original, hunting", "Original, clean"
TRAJECTORY, TIMETABLE = "Trajectory optimised", "Timetable optimised"
OUR_PROFILES, OURS = "Our profiles on that timetable", "Ours"

_PUBLISHED_4 = (80, 119, 136, 108, 135, 142, 138, 219, 196, 292, 369, 570)
_PUBLISHED_5 = ((5561, None, 746_974, 6190, None, 742_200, 4), (5876, None, 857_088, 1474, None, 234_114, 3))
_PUBLISHED_7 = {
    HUNTING: (46_588.0, 93_447.0, 50_813.0),
    TRAJECTORY: (35_943.0, 72_811.0, 39_914.0),
    TIMETABLE: (34_732.0, 74_376.0, 43_153.0),
}


def _table_4(line: Line, papers_own: bool, searched: IntegratedResult, ours: Working) -> ReportTable:
    genome, runs_s = searched.genome, times_taken(ours.trips)[0]
    our_leave_s = {trip.id: trip.departure_s[0] for trip in ours.trips}
    gaps_s = np.hstack(
        [np.diff([[t.departure_s[0] for t in way], [our_leave_s[t.id] for t in way]]) for way in genome.ways]
    )
    published = iter(_PUBLISHED_4 if papers_own else ())
    quantities = [
        (f"Run {line.leg_name(leg)}", line.run_s[leg], runs_s[leg], sign_of(leg) == UP) for leg in genome.legs
    ]
    quantities += [
        (f"Headway {i}", float(s), gaps_s[1, gaps_s[0] == s].tolist(), True) for i, s in enumerate(genome.headways_s, 1)
    ]
    rows = [
        (
            name,
            round(s),
            next(published, None) if in_paper else None,
            round(s) + change_s,
            float(np.mean(own_s)) if own_s else None,
        )
        for (name, s, own_s, in_paper), change_s in zip(quantities, searched.evolved.best.tolist(), strict=True)
    ]
    return ReportTable(
        "table-4", ["Seconds", "Scheduled", *SIDES[:2], "Ours, mean"], rows, "Table 4: run times and headways"
    )


def synchronisation(line: Line, working: Working) -> list[int]:
    """The figures of table 5.

    They are the number of overlaps, their seconds and their weighted seconds: first of braking with motoring, then of
    motoring with motoring. The last is the largest number of trains that motor at once.
    """
    motoring, braking = phases_of(line, working)
    figures_ = []
    for first in (braking, motoring):
        a, b, seconds = overlaps_s(first, motoring)
        weights = len(line.stations) / np.maximum(np.abs(first.station[a] - motoring.station[b]), 1)
        figures_ += [len(seconds), int(seconds.sum()), round(float(seconds @ weights))]
    ended = np.searchsorted(np.sort(motoring.start_s + motoring.length_s), motoring.start_s, side="right")
    return [*figures_, int((np.arange(1, len(ended) + 1) - ended).max(initial=0))]


def _table_5(line: Line, workings: Mapping[str, Working]) -> ReportTable:
    names = [
        f"{kind} synchronised {what}"
        for kind in ("Braking", "Motoring")
        for what in ("groups", "time, s", "time, weighted")
    ]
    columns = [synchronisation(line, workings[name]) for name in (TRAJECTORY, TIMETABLE, OURS)]
    header = ["Quantity", *(f"{side}, {which}" for side in SIDES[:2] for which in ("scheduled", "optimal")), "Ours"]
    rows = list(zip([*names, "Most trains motoring at once"], *_PUBLISHED_5, *columns, strict=True))
    return ReportTable("table-5", header, rows, "Table 5: synchronisation")


def _table_7(metered: Mapping[str, Metered]) -> ReportTable:
    rows = [
        (
            name,
            *_PUBLISHED_7.get(name, (None,) * 3),
            m.ledger.substation_kwh,
            m.ledger.traction_kwh,
            m.reused_kwh,
            m.ledger.burnt_kwh,
        )
        for name, m in metered.items()
    ]
    header = ["Operation, kWh", *(f"Published {name}" for name in ("substation", "traction", "regenerated"))]
    return ReportTable(
        "table-7", [*header, "Substation", "Traction", "Reused", "Rheostatic loss"], rows, "Table 7: energy"
    )


def _profiles(line: Line, searched: IntegratedResult, workings: Mapping[str, Working]) -> list[Plot]:
    def speeds(figure: int, which: str, colours: Mapping[str, str]) -> Plot:
        middle, title = len(line.trips) // 2, f"Figure {figure}: the {which} trajectory"
        along = [figures.speed_along(name, line, workings[name], middle, colour) for name, colour in colours.items()]
        return Plot(f"figure-{figure}", title, along, axes("Position (m)", "Speed (km/h)"), wide=True)

    curves = [
        figures.curve(
            line.leg_name(leg),
            np.array(list(drives)) - line.run_s[leg],
            [(drive.power_w - line.train.auxiliary_w).clip(0).sum() / J_PER_KWH for drive in drives.values()],
        )
        for leg, drives in searched.genome.database.items()
        if sign_of(leg) == UP
    ]
    return [
        speeds(10, "original", {HUNTING: charts.PURPLE, CLEAN: figures.BASELINE}),
        speeds(11, "optimal", {TIMETABLE: figures.METHOD, OURS: figures.OURS}),
        Plot(
            "figure-12",
            "Figure 12: the database's energy against run time",
            curves,
            axes("Run time over the scheduled one (s)", "Traction (kWh)"),
        ),
        figures.convergence("Figure 15: the genetic search", searched.evolved, J_PER_KWH, "Substation energy (kWh)"),
    ]


def sections(
    line: Line,
    papers_own: bool,
    searched: IntegratedResult,
    workings: Mapping[str, Working],
    metered: Mapping[str, Metered],
) -> list[ReportSection]:
    profiles = _profiles(line, searched, workings)
    shown = {
        "Scheduled": (workings[TRAJECTORY], figures.BASELINE),
        "Reproduced": (workings[TIMETABLE], figures.METHOD),
        "Ours": (workings[OURS], figures.OURS),
    }
    return [
        ReportSection("Energy", tables=[_table_7(metered)]),
        ReportSection(
            "Profiles", "The speed profiles are those of the day's middle trip.", profiles, figures.points_of(profiles)
        ),
        ReportSection(
            "Timetable",
            "An overlap's weight is the number of stations on the line, divided by how many stations apart the two "
            "trains are. The paper does not define it for trains at the same station, so they count as neighbours.",
            [
                figures.running_diagram(f"diagram-{i}", f"Figures 13 and 14: {name.lower()}", line, {name: own}, 2700)
                for i, (name, own) in enumerate(shown.items())
            ],
            [
                _table_4(line, papers_own, searched, workings[OURS]),
                _table_5(line, workings),
                figures.timetables(line, {name: working for name, (working, _) in shown.items()}),
            ],
        ),
    ]
