"""Runs paper 3's method and ours on one trip going up."""

import math

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.loading.line import load_line
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import Run
from ato_advisor.motion.split import best_split
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.model import Model
from ato_advisor.railway.timetable import UP, sign_of
from sim_harness.studies.finding import ComparedFigure, Effort, Finding, Setting, Study, below_pct
from sim_harness.studies.mpga import report
from sim_harness.studies.mpga.search import MpgaParameters, MpgaProblem, most_changes, search
from sim_harness.studies.stopwatch import timed

_PUBLISHED_BOUNDS_S = ((308, 370), (159, 191), (206, 247), (123, 148), (119, 143), (316, 379))
_LONGEST_OVER_SHORTEST = 1.2
_CUT_TO_PHASES_S = 0.25  # a profile may be this much quicker than asked


def our_trip(problem: MpgaProblem) -> list[Trajectory]:
    """Finds the best split of the running time, with each leg reduced to the allowed number of phases."""
    bounds_s = [
        (min(low_s + _CUT_TO_PHASES_S * (low_s > course.fastest.time_s), high_s), high_s)
        for course, (low_s, high_s) in zip(problem.courses, problem.bounds_s, strict=True)
    ]
    profiles, spare_s = [], 0.0
    for course, run, (_, high_s) in zip(
        problem.courses, best_split(problem.courses, problem.total_s, 0.0, bounds_s), bounds_s, strict=True
    ):
        profiler = Profiler(course, course.train, max_changes=most_changes(course))
        profiles.append(profiler.taking(min(run.time_s + spare_s, high_s)))
        spare_s += run.time_s - profiles[-1].time_s
    return profiles


def _kwh(runs: list[Run]) -> float:
    return sum(run.energy_j("wheel") for run in runs) / J_PER_KWH


def run(setting: Setting, parameters: MpgaParameters) -> Finding:
    line, model, pool = setting.line, Model(setting.line), setting.pool
    legs = [leg for leg in line.run_s if sign_of(leg) == UP]
    courses, practical_s = [model.course(leg) for leg in legs], [line.run_s[leg] for leg in legs]
    bounds_s = [
        (c.fastest.time_s, max(math.floor(_LONGEST_OVER_SHORTEST * c.fastest.time_s), s))
        for c, s in zip(courses, practical_s, strict=True)
    ]
    free = MpgaProblem(courses, _PUBLISHED_BOUNDS_S if setting.papers_own else bounds_s, sum(practical_s))
    alone = [MpgaProblem([course], [(run_s, run_s)], run_s) for course, run_s in zip(courses, practical_s, strict=True)]
    searches = [pool.submit(timed, search, each, parameters, setting.seed) for each in (free, *alone)]
    our_jobs = [pool.submit(timed, our_trip, each) for each in (free, *alone)]
    (after, *before), (our_after, *our_before) = [job.result() for job in searches], [job.result() for job in our_jobs]
    runs = [
        [each.result.runs[0] for each in before],
        after.result.runs,
        [each.result[0].run for each in our_before],
        [profile.run for profile in our_after.result],
    ]
    before_kwh, after_kwh, our_before_kwh, our_after_kwh = map(_kwh, runs)
    too_many = sum(p.mode_changes > most_changes(c) for p, c in zip(our_after.result, courses, strict=True))
    return Finding(
        "Traction work of one trip, at the wheel",
        Effort(after_kwh, after.took_s),
        Effort(our_after_kwh, our_after.took_s),
        [
            ComparedFigure("On the practical run times, kWh", 121.83, before_kwh, our_before_kwh),
            ComparedFigure("On optimised run times, kWh", 114.33, after_kwh, our_after_kwh),
            ComparedFigure(
                "% below its own energy on the practical times",
                6.16,
                below_pct(after_kwh, before_kwh),
                below_pct(our_after_kwh, our_before_kwh),
            ),
            ComparedFigure(
                "% below the method's energy on the practical times",
                6.16,
                below_pct(after_kwh, before_kwh),
                below_pct(our_after_kwh, before_kwh),
            ),
            ComparedFigure("Running time, s", 1349.0, *(sum(run.time_s for run in runs[i]) for i in (1, 3))),
            ComparedFigure("Sections in which a limit had to be enforced", None, float(after.result.broken), 0.0),
            ComparedFigure("Legs whose limits call for more changes of mode", None, None, float(too_many)),
        ],
        [
            f"One train runs every leg going up in {free.total_s:g} s in all, with each leg's own load. Each run time "
            + (
                "lies within the paper's table 5."
                if setting.papers_own
                else "lies between the minimum and 1.2 times that, or the line's own if longer."
            ),
            "The practical energy is that of optimising each leg alone, for the line's own run time.",
            "Traction never meets braking, and a leg has at most 3, 5 or 7 changes of mode by its length; past 5 km, "
            "where the paper's table ends, two more for each 2 km. Ours keeps these rules, and may also cruise, which "
            "counts as a change.",
            "The paper does not say how it keeps children within the rules. Here their shortest spells are dropped. "
            "Its penalties have no unit, and are taken to be in joules.",
        ],
        [
            "The paper's gradients and curves are shown only as pictures, so the line is level here. That changes each "
            "leg's energy, and what a second is worth on it.",
            f"The saving comes from moving seconds between legs. Between exact optima it is "
            f"{below_pct(our_after_kwh, our_before_kwh):.1f} % on this model. Between two genetic searches it "
            "also holds "
            f"their own errors, here {-below_pct(before_kwh, our_before_kwh):.1f} % and "
            f"{-below_pct(after_kwh, our_after_kwh):.1f} % above ours, and so it varies with the seed.",
        ],
        report.sections(line, legs, setting.papers_own, runs, after.result.evolved),
    )


STUDY = Study(
    "mpga",
    "Huang, Ma, Su and Tang (2015): several interstations by a multi-population genetic algorithm",
    lambda: load_line("changping"),
    MpgaParameters,
    {"generations": 40, "individuals": 40, "populations": 2},
    run,
)
