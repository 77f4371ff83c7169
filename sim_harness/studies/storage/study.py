"""Runs paper 5's MILP and ours on some trips, and tries its three devices over an hour."""

from dataclasses import replace

import numpy as np

from ato_advisor.loading.line import load_line
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line, TimetableTolerances
from sim_harness.studies.finding import ComparedFigure, Effort, Finding, Setting, Study, below_pct
from sim_harness.studies.ours import Freedom, our_timetable
from sim_harness.studies.stopwatch import timed
from sim_harness.studies.storage import report
from sim_harness.studies.storage.devices import Device, equipped, trial
from sim_harness.studies.storage.search import StorageParameters, search
from sim_harness.studies.workings import REGULAR_SERVICE, alike, meter, regular

_HOUR_S = 3600


def _busiest_hour(line: Line) -> Line:
    leave_s = np.array([trip.departure_s[0] for trip in line.trips])
    ends = np.searchsorted(leave_s, leave_s + _HOUR_S)
    first = int(np.argmax(ends - np.arange(len(ends))))
    return replace(line, trips=line.trips[first : ends[first]])


def run(setting: Setting, parameters: StorageParameters) -> Finding:
    pool, line = setting.pool, _busiest_hour(regular(setting.line))
    allowed = TimetableTolerances(parameters.run_s, parameters.dwell_s, 2 * parameters.shift_s, parameters.shift_s)
    line = equipped(replace(line, trips=line.trips[: parameters.trips], timetable=allowed), "resistor", 0, 0)
    jobs = {n: pool.submit(timed, search, line, parameters, n, setting.seed) for n in parameters.section_substations}
    our_job = pool.submit(timed, our_timetable, line, Freedom())
    hour = _busiest_hour(setting.line)
    library, kinds = build_library(Model(hour)), list[Device](("inverter", "storage"))
    devices: list[tuple[Device, float]] = [
        ("resistor", 0.0),
        *((kind, kw) for kind in kinds for kw in sorted(parameters.sizes_kw)),
    ]
    tries = {
        each: pool.submit(trial, equipped(hour, *each, parameters.store_s), library, setting.seed) for each in devices
    }
    searches, ours = {n: job.result() for n, job in jobs.items()}, our_job.result()
    trials = {each: job.result() for each, job in tries.items()}
    ledgers = {n: meter(line, each.result.working).ledger for n, each in searches.items()}
    best = min(ledgers, key=lambda n: ledgers[n].substation_kwh)
    searched, levels = searches[best], searches[best].result.levels
    published = alike(line.trips, {leg: own[0] for leg, own in levels.items()})
    before, after = meter(line, published).ledger, (ledgers[best], meter(line, ours.result).ledger)
    return Finding(
        f"Substation energy of {len(line.trips)} trips",
        Effort(after[0].substation_kwh, searched.took_s),
        Effort(after[1].substation_kwh, ours.took_s),
        [
            ComparedFigure(
                "Energy on the published timetable, kWh", None, before.substation_kwh, before.substation_kwh
            ),
            ComparedFigure("Energy after, kWh", None, *(each.substation_kwh for each in after)),
            ComparedFigure(
                "Energy, % less", None, *(below_pct(each.substation_kwh, before.substation_kwh) for each in after)
            ),
            ComparedFigure(
                "Regenerated, % of traction", 42.0, *(100 * each.regenerated_kwh / each.traction_kwh for each in after)
            ),
            *(
                ComparedFigure(f"Sections of {n}: {what}", None, figure, None)
                for n, each in searches.items()
                for what, figure in (
                    ("energy, % less", below_pct(ledgers[n].substation_kwh, before.substation_kwh)),
                    ("the MILP's gap to its bound, %", below_pct(each.result.bound_kwh, each.result.net_kwh)),
                )
            ),
        ],
        [
            f"The MILP takes {len(line.trips)} trips of the busiest hour, in steps of {parameters.step_s} "
            "s. Its "
            f"{parameters.levels} levels span ±{parameters.run_s} s of run time. A time may move by "
            f"{parameters.shift_s} s and a dwell by {parameters.dwell_s} s, and no trip takes or runs longer. "
            "Ours keeps "
            f"the same bounds, with its own library. The MILP stops after {parameters.most_nodes} nodes.",
            "The paper lets braking energy be reused only within one substation's section. On the load flow it goes "
            "further, so a timetable that is better by sections can be worse. The MILP is therefore also given wider "
            "sections, and the reproduced figure is the best.",
            REGULAR_SERVICE,
            f"The devices are tried in closed loop instead, on the {len(hour.trips)} trips of that hour under the "
            "typical "
            f"disturbance. Each substation gets one. A storage unit holds {parameters.store_s:g} s of its rated "
            "power, and starts empty; an inverter works from the voltage at which the storage charges.",
        ],
        [
            "The paper is a survey with no case of its own, so there is no published saving, and the line, the levels "
            "and the bounds are all assumed. Its 42 % is a general figure; the share depends on the efficiencies and "
            "on how much of a train's speed is coasted away."
        ],
        report.sections(line, levels, (published, searched.result.working, ours.result), trials),
    )


STUDY = Study(
    "storage",
    "Gao and Yang's survey of energy saving in urban rail transit (2019): a space-time network, and storage",
    lambda: load_line("guangzhou-7"),
    StorageParameters,
    {"trips": 2, "shift_s": 5, "most_nodes": 10, "sizes_kw": (500,)},
    run,
)
