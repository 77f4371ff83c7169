"""Runs paper 2's method and ours at each offset between the two departures."""

from dataclasses import replace

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.loading.line import load_line
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, LiveTolerances, TimetableTolerances
from sim_harness.studies.finding import ComparedFigure, Effort, Finding, Setting, Study, below_pct
from sim_harness.studies.ours import our_profiles, usual_drives
from sim_harness.studies.stopwatch import timed
from sim_harness.studies.two_trains import report
from sim_harness.studies.two_trains.search import LEGS, TwoTrainsParameters, search, with_offset
from sim_harness.studies.workings import alike, meter, whole_seconds

_EARLY_S = 10.0
_PUBLISHED_PCT = {60: 12.0, 80: 15.1}


def _first_leg(line: Line, late_s: int) -> Line:
    line = whole_seconds(line)
    return replace(
        line,
        stations=tuple(replace(station, dwell_s=0.0) for station in line.stations[:2]),
        run_s={leg: line.run_s[leg] + late_s for leg in LEGS},
        load_kg={leg: line.load_kg[leg] for leg in LEGS},
        supply=replace(line.supply, storage=()),
        live=LiveTolerances(hold_s=0.0, early_s=_EARLY_S, late_s=0.0),
        timetable=TimetableTolerances(0.0, 0.0, 0.0, 0.0),
    )


def _at_offset(line: Line, parameters: TwoTrainsParameters, seed: int) -> report.OffsetCase:
    basic = alike(line.trips, usual_drives(line, build_library(Model(line))))
    reference_j = meter(line, basic).ledger.substation_kwh * J_PER_KWH
    plain, helped = (timed(search, line, parameters, reference_j, seed, helped) for helped in (False, True))
    ours = timed(our_profiles, line)
    workings = basic, plain.result.working, helped.result.working, ours.result
    metered = tuple(meter(line, each) for each in workings)
    return report.OffsetCase(workings, metered, plain.result.evolved, min(plain.took_s, helped.took_s), ours.took_s)


def run(setting: Setting, parameters: TwoTrainsParameters) -> Finding:
    line = _first_leg(setting.line, parameters.late_s)
    jobs = {
        s: setting.pool.submit(_at_offset, with_offset(line, s), parameters, setting.seed)
        for s in sorted(parameters.offsets_s)
    }
    cases = {offset_s: job.result() for offset_s, job in jobs.items()}
    rows = [
        ComparedFigure(
            f"At {offset_s} s: % below the basic case",
            _PUBLISHED_PCT.get(offset_s),
            *(below_pct(e, case.kwh[0]) for e in case.compared_kwh),
        )
        for offset_s, case in cases.items()
    ]
    if 60 in cases:
        rows += [
            ComparedFigure("At 60 s: the basic case, kWh", 37.37, cases[60].kwh[0], None),
            ComparedFigure("At 60 s: optimised, kWh", 32.86, *cases[60].compared_kwh),
        ]
    return Finding(
        f"Substation energy, summed over {len(cases)} offsets",
        Effort(sum(case.compared_kwh[0] for case in cases.values()), sum(case.method_s for case in cases.values())),
        Effort(sum(case.compared_kwh[1] for case in cases.values()), sum(case.our_s for case in cases.values())),
        rows,
        [
            f"One train runs {line.leg_name(LEGS[0])}, and another leaves the other way an offset later. There is "
            "no energy storage.",
            f"Each may be {parameters.late_s} s late, in the basic case too; the paper's own arrive 0.8 to 1.6 s "
            "late. In "
            "the basic case each train drives its own least-energy run.",
            "The search is run twice: from random efforts as in the paper, and helped by starting from runs that motor "
            "and then coast. The reproduced figure is the better of the two, and its time that of one.",
            "The paper gives neither the weights of its fitness nor the length of its second search. Here protection "
            "makes the stop, lateness has a price, and the best individual that is not late is taken.",
        ],
        [
            "The paper gives no mass, forces, efficiencies, gradients or rectifier resistance; all are assumed. They "
            "settle when the first train brakes, and so at which offset there is most to gain.",
            "From random efforts the search ends with uneven ones, which cost traction, and mostly stays above the "
            "basic case. So the paper's result could not be reproduced from its description alone.",
            "The helped search finds most where the basic case nearly overlaps already. Ours also has the second train "
            "motor a second time while the first brakes, which pays at the shorter offsets.",
        ],
        report.sections(line, cases),
    )


STUDY = Study(
    "two-trains",
    "Coordinated control of two opposing trains by an enhanced genetic algorithm, on the Xi'an metro",
    lambda: load_line("xian-two-trains"),
    TwoTrainsParameters,
    {"offsets_s": (60, 80), "generations": 30, "second_generations": 10},
    run,
)
