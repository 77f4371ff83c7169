"""Runs paper 4's MILP with its three weightings, and ours, on the same fixed profiles."""

from dataclasses import replace

from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.railway.line import TimetableTolerances
from sim_harness.studies.finding import ComparedFigure, Effort, Finding, Setting, Study, below_pct
from sim_harness.studies.ours import Freedom, our_timetable, usual_drives
from sim_harness.studies.overlap import report
from sim_harness.studies.overlap.generated import generated_line
from sim_harness.studies.overlap.search import OverlapParameters, OverlapWeights, search
from sim_harness.studies.stopwatch import timed
from sim_harness.studies.workings import REGULAR_SERVICE, alike, regular

_WEIGHTINGS = (OverlapWeights(1, 0), OverlapWeights(0, 1), OverlapWeights(1, 1))


def run(setting: Setting, parameters: OverlapParameters) -> Finding:
    allowed = TimetableTolerances(0.0, parameters.dwell_s, 2 * parameters.shift_s, parameters.shift_s)
    line, pool = replace(regular(setting.line), timetable=allowed), setting.pool
    drives = usual_drives(line, build_library(Model(line)))
    original = alike(line.trips, drives)
    peaks = report.peaks_of(line, original, parameters.peak_over_train)
    control = PeakSettings(substation_w={substation.id: peaks.substation_w for substation in line.supply.substations})
    searches = [pool.submit(timed, search, line, original, each, parameters, setting.seed) for each in _WEIGHTINGS]
    our_jobs = [
        pool.submit(timed, our_timetable, line, Freedom(profiles=free, peaks=control)) for free in (False, True)
    ]
    searched, ours = [job.result() for job in searches], [job.result() for job in our_jobs]
    names = [
        "Original",
        *(f"MILP {each.accelerating}, {each.braking}" for each in _WEIGHTINGS),
        "Ours",
        "Ours, any profile",
    ]
    workings = dict(
        zip(
            names, [original, *(each.result.working for each in searched), *(each.result for each in ours)], strict=True
        )
    )
    day = {name: report.indices(line, working, peaks) for name, working in workings.items()}
    before, both, own = day[names[0]], day[names[3]], day[names[4]]
    best = min(range(len(searched)), key=lambda i: day[names[1 + i]].energy_kwh)
    return Finding(
        f"Substation energy of {len(line.trips)} trips; the method's is that of its best weighting, {names[1 + best]}",
        Effort(day[names[1 + best]].energy_kwh, searched[best].took_s),
        Effort(own.energy_kwh, ours[0].took_s),
        [
            ComparedFigure(
                "Energy, % less", 14.0, *(below_pct(each.energy_kwh, before.energy_kwh) for each in (both, own))
            ),
            ComparedFigure("Braking energy reused before, %", 27.0, before.reused_pct, before.reused_pct),
            ComparedFigure("Braking energy reused after, %", 50.0, both.reused_pct, own.reused_pct),
            ComparedFigure(
                "Time at peak, % less", 66.0, *(below_pct(each.at_peak_s, before.at_peak_s) for each in (both, own))
            ),
            ComparedFigure(
                "Energy by the paper's sections, % less",
                14.0,
                *(below_pct(each.section_kwh, before.section_kwh) for each in (both, own)),
            ),
            ComparedFigure(
                "Reused by the paper's sections before, %", 27.0, before.section_reused_pct, before.section_reused_pct
            ),
            ComparedFigure(
                "Reused by the paper's sections after, %", 50.0, both.section_reused_pct, own.section_reused_pct
            ),
            ComparedFigure(
                "Time at peak by the paper's sections, % less",
                66.0,
                *(below_pct(each.section_at_peak_s, before.section_at_peak_s) for each in (both, own)),
            ),
            ComparedFigure(
                "Windows solved to optimality, %",
                None,
                100 * searched[2].result.proven / searched[2].result.windows,
                None,
            ),
        ],
        [
            f"Run times and profiles are fixed. A departure may move by {parameters.shift_s} s and a dwell by "
            f"{parameters.dwell_s} s; the paper gives no bounds, so these are assumed. Ours also keeps each "
            "trip's length.",
            "MILP a, b weighs the overlap of two starts by a, and that of a start and a braking by b. The reproduced "
            f"figures are those of MILP 1, 1. It is solved {parameters.window_s} s at a time.",
            "A station belongs to its nearest substation. The paper's peak is a substation above "
            f"{parameters.peak_over_train:.2f} times what one train alone takes from it: here "
            f"{peaks.substation_w / 1e3:,.0f} kW, "
            f"or {peaks.section_w / 1e3:,.0f} kW by the paper's sections. Ours is given that threshold for its "
            "peak control.",
            REGULAR_SERVICE,
        ],
        [
            "The paper's line is not published; this one only has its numbers of stations and substations, and its "
            "headways. Its train takes a third of the paper's 15 MW.",
            "The paper lets no power pass between sections and has no losses. On the load flow, braking energy also "
            "reaches trains further away, so much more is reused to begin with and less is left to gain. The MILP "
            "cannot see those trains. The rows by the paper's sections meter the same timetables its way.",
            "Ours optimises the load flow, so by the paper's sections it may be behind the MILP, which optimises "
            "those.",
            "How much any timetable gains depends on how far trains may move, which the paper does not say.",
        ],
        report.sections(line, setting.papers_own, workings, day, peaks),
    )


STUDY = Study(
    "overlap-milp",
    "Scheduling by the overlap of accelerating and braking phases, as a MILP",
    generated_line,
    OverlapParameters,
    {"window_s": 120, "step_s": 90},
    run,
)
