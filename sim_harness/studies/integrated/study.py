"""Runs paper 1's method and ours on the paper's problem."""

from dataclasses import replace

from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.loading.line import load_line
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, TimetableTolerances
from ato_advisor.railway.timetable import DAY_S
from sim_harness.studies.finding import ComparedFigure, Effort, Finding, Setting, Study, below_pct
from sim_harness.studies.integrated import report
from sim_harness.studies.integrated.baseline import steady_drive
from sim_harness.studies.integrated.database import sections_of
from sim_harness.studies.integrated.search import IntegratedParameters, search
from sim_harness.studies.ours import Freedom, our_profiles, our_timetable
from sim_harness.studies.stopwatch import timed
from sim_harness.studies.workings import REGULAR_SERVICE, Working, alike, meter, regular


def _original(line: Line, swing_kmh: float, swing_mps2: float) -> Working:
    model = Model(line)
    return alike(
        line.trips,
        {
            leg: steady_drive(sections_of(model, leg, 3), run_s, swing_kmh / KMH_PER_MPS, swing_mps2)
            for leg, run_s in line.run_s.items()
        },
    )


def run(setting: Setting, parameters: IntegratedParameters) -> Finding:
    allowed = TimetableTolerances(parameters.run_s, 0.0, parameters.headway_s, DAY_S)
    line = replace(regular(setting.line), timetable=allowed)
    jobs = (
        setting.pool.submit(timed, search, line, parameters, setting.seed),
        setting.pool.submit(timed, our_timetable, line, Freedom(ends=False)),
    )
    searched, ours = jobs[0].result(), jobs[1].result()
    genome, best = searched.result.genome, searched.result.evolved.best
    found = genome.working(best)
    workings = {
        report.HUNTING: _original(line, parameters.hunting_kmh, parameters.hunting_mps2),
        report.CLEAN: _original(line, 0.0, 0.0),
        report.TRAJECTORY: genome.working(0 * best),
        report.TIMETABLE: found,
        report.OUR_PROFILES: setting.pool.submit(our_profiles, replace(line, trips=found.trips)).result(),
        report.OURS: ours.result,
    }
    metered = {name: meter(line, working) for name, working in workings.items()}
    kwh = {name: each.ledger.substation_kwh for name, each in metered.items()}
    hunting_kwh, clean_kwh, trajectory_kwh, timetable_kwh, profiles_kwh, our_kwh = kwh.values()
    hunting = metered[report.HUNTING].ledger
    return Finding(
        f"Substation energy of {len(line.trips)} trips",
        Effort(timetable_kwh, searched.took_s),
        Effort(our_kwh, ours.took_s),
        [
            ComparedFigure("Energy of the original operation, hunting, kWh", 46_588.0, hunting_kwh, None),
            ComparedFigure("Energy with profiles and timetable, kWh", 34_732.0, timetable_kwh, our_kwh),
            ComparedFigure(
                "Profiles alone: % below the hunting baseline", 23.0, below_pct(trajectory_kwh, hunting_kwh), None
            ),
            ComparedFigure(
                "With the timetable: % below the hunting baseline",
                25.0,
                *(below_pct(e, hunting_kwh) for e in (timetable_kwh, our_kwh)),
            ),
            ComparedFigure(
                "With the timetable: % below the clean baseline",
                None,
                *(below_pct(e, clean_kwh) for e in (timetable_kwh, our_kwh)),
            ),
            ComparedFigure(
                "On the method's own timetable: % below the clean baseline",
                None,
                *(below_pct(e, clean_kwh) for e in (timetable_kwh, profiles_kwh)),
            ),
            ComparedFigure("Computing time, s", 600.0, searched.took_s, ours.took_s),
        ],
        [
            f"Run times may move by {parameters.run_s} s and headways by {parameters.headway_s} s. Dwells, each "
            "trip's length, the number of trips, and the first and last departures stay as published.",
            "The method gives every train the same run times. Ours keeps the same bounds but chooses trip by trip, so "
            "it is also shown on the method's own timetable, where only the profiles are ours.",
            f"The paper's baseline hunts around its cruising speed, by an amount that it does not give. Here it swings "
            f"by ±{parameters.hunting_kmh:g} km/h at {parameters.hunting_mps2:g} m/s², which is assumed. The clean "
            "baseline holds its speed.",
            REGULAR_SERVICE,
        ],
        [
            f"Hunting alone adds {-below_pct(hunting_kwh, clean_kwh):.0f} % to the clean baseline, so any saving "
            "against it depends on the assumed swing.",
            f"The paper's baseline takes 93,447 kWh of traction and regenerates 54 % of that, nearly all of it reused. "
            f"Here it takes {hunting.traction_kwh:,.0f} kWh and reuses "
            f"{metered[report.HUNTING].reused_kwh / hunting.traction_kwh:.0%}, since the line is level, the supply is "
            f"assumed, and {hunting.burnt_kwh:,.0f} kWh is rheostatic loss. "
            f"Auxiliaries add {hunting.auxiliary_kwh:,.0f} kWh, "
            "which the paper's balance leaves out.",
            "Where braking energy is reused anyway, less traction saves less at the substations than at the train.",
            "The paper's synchronised times come to over 130 s a pair, longer than any braking, so they seem to be "
            "weighted. Table 5 gives both plain and weighted times.",
        ],
        report.sections(line, setting.papers_own, searched.result, workings, metered),
    )


STUDY = Study(
    "integrated",
    "Integrated optimisation of trajectories and timetable, on Guangzhou Metro Line 7",
    lambda: load_line("guangzhou-7"),
    IntegratedParameters,
    {"sections": 7, "generations": 4, "elite": 2, "crossed": 8, "mutated": 2, "replaced": 2},
    run,
)
