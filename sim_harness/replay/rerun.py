"""Reruns recorded operations with advice. Each train's recorded times are its targets, as if an ATS had sent them."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.library import build_library
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import Plan, build_plan
from ato_advisor.railway.layout import chainage_m
from ato_advisor.railway.line import Line, Regulation
from ato_advisor.railway.timetable import DIRECTION_NAME, Trip, format_clock, times_taken
from protocols import Advice, PositionReport, ReportedTarget
from protocols.messages import PlainReport
from sim_harness.links.in_process import InProcessLink
from sim_harness.plant.disturbances import NONE, draw
from sim_harness.plant.fleet import topic_safe
from sim_harness.plant.outfit import Outfit
from sim_harness.plant.railway import Railway
from sim_harness.replay.intake import POSITION, SPEED, TIME, TRIP
from sim_harness.replay.operations import Operations
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.runner import RunMode, about_trains, drive, fitted, note_advisor

_MOST_OFF_TIMETABLE_S = 1800.0
_RUN_TIME_SPREAD_S = 20.0  # of recorded runs about their median, which the profile library then covers


def trips_on_the_timetable(operations: Operations) -> int:
    """How many runs name one of the line's own trips, by their trip or train id, and keep roughly to it."""
    trips, names, found = {trip.id: trip for trip in operations.line.trips}, list(operations.intake.trip_ids), 0
    for run in operations.runs:
        named = trips.get(
            names[Counter(run.samples[:, TRIP].astype(int).tolist()).most_common(1)[0][0]] or run.train_id
        )
        if named and named.stations == run.trip.stations:
            found += abs(run.trip.departure_s[0] - operations.midnight_s - named.departure_s[0]) < _MOST_OFF_TIMETABLE_S
    return found


def advisor_line(operations: Operations) -> Line:
    """The line without trips, so that the advisor cannot foresee the day. Its usual times are the recorded medians."""
    line, (runs_s, dwells_s) = operations.line, times_taken(operations.as_run())
    dwell_s = [float(np.median(dwells_s[i] or [each.dwell_s]).round()) for i, each in enumerate(line.stations)]
    return replace(
        line,
        stations=tuple(replace(each, dwell_s=dwell_s[i]) for i, each in enumerate(line.stations)),
        run_s={leg: float(math.ceil(np.median(runs_s.get(leg) or [usual_s]))) for leg, usual_s in line.run_s.items()},
        trips=(),
        days=(),
        timetable=replace(line.timetable, run_s=_RUN_TIME_SPREAD_S),
        regulation=Regulation("targets"),
    )


def _targets(line: Line, trip: Trip, origin_s: float) -> list[ReportedTarget | None]:
    """The target at each stop. A leg that runs through stations gets none."""
    names, last = [line.stations[station].id for station in trip.stations], line.stations[trip.stations[-1]].id
    times_s = ((origin_s + trip.departure_s[i], origin_s + trip.arrival_s[i + 1]) for i in range(len(trip.legs)))
    targets = [
        ReportedTarget(station=name, depart_s=depart_s, arrive_s=arrive_s, last_station=last)
        if leg in line.run_s
        else None
        for name, leg, (depart_s, arrive_s) in zip(names, trip.legs, times_s, strict=False)
    ]
    return [*targets, None]


def _simulate(operations: Operations, outfit: Outfit, link: InProcessLink | None, mode: str) -> Outcome:
    """Each train needs its recorded dwells, and leaves no sooner than it was recorded to."""
    line = replace(operations.line, trips=tuple(operations.as_run()))
    draws = [
        replace(
            draw(trip, NONE, 0), needs_s=tuple(trip.dwell_s(i) * (mode != "as run") for i in range(len(trip.stations)))
        )
        for trip in line.trips
    ]
    railway = Railway(line, line.trips, draws, operations.midnight_s, fitted(outfit, line))
    targets = [_targets(line, trip, operations.midnight_s) for trip in line.trips]

    def exchange(now_s: float, reports: list[PlainReport]) -> list[Advice]:
        assert link
        runners = (railway.units[report.train_id].runner for report in reports)
        sent = (targets[runner.index][runner.stop] for runner in runners)
        return link.exchange(now_s, [each._replace(target=own) for each, own in zip(reports, sent, strict=True)])

    outcome = drive(railway, exchange if link else None)
    if link:
        note_advisor(outcome, link, railway)
    times_s = [trip.departure_s[0] for trip in line.trips]
    window = {"from": format_clock(min(times_s)), "to": format_clock(max(times_s))}
    outcome.about |= {"mode": mode, **window, "disturbance": "as recorded", "seed": 0, **about_trains(line, outfit)}
    return outcome


def rerun(
    operations: Operations, line: Line, outfit: Outfit, identified: Identified, modes: Sequence[RunMode]
) -> tuple[Outcome, dict[str, Outcome], Plan]:
    """The run as recorded; the reruns in closed loop; and the plan of the last. `line` is the advisor's."""
    library = build_library(Model(line))
    plans = {mode: build_plan(line, mode, None, library, identified) for mode in modes if mode != "cruise"}
    outcomes: dict[str, Outcome] = {
        mode: _simulate(operations, outfit, None if mode == "cruise" else InProcessLink(line, plans[mode]), mode)
        for mode in modes
    }
    return _simulate(operations, outfit, None, "as run"), outcomes, list(plans.values())[-1]


def advice_for(operations: Operations, line: Line, plan: Plan) -> Iterator[Advice]:
    """The advice that the daemon would have given for the recorded reports. The trains did not follow it."""
    advisor, runs = AdvisoryCore(line, plan), operations.runs
    rows = np.concatenate(
        [np.column_stack([run.samples[:, :TRIP], np.full(len(run.samples), i)]) for i, run in enumerate(runs)]
    )
    targets = [_targets(line, run.trip, 0.0) for run in runs]
    following: dict[str, int] = {}
    ticked_s = -math.inf
    for seq, row in enumerate(rows[np.argsort(rows[:, TIME], kind="stable")]):
        run = runs[int(row[TRIP])]
        name, place_m = topic_safe(run.train_id), line.stops.route(run.trip.stations).place_m(row[POSITION])
        report = PositionReport(
            train_id=name,
            seq=seq,
            time_s=row[TIME],
            direction=DIRECTION_NAME[run.trip.sign],
            position_m=chainage_m(place_m),
            branch=line.layout.branch_name(place_m),
            speed_mps=row[SPEED],
            trip_id=run.trip.id[:256],
            advice_seq=following.get(name),
            target=targets[int(row[TRIP])][max(bisect_right(run.trip.arrival_s, row[TIME]) - 1, 0)],
        )
        if report.time_s - ticked_s >= 1:
            ticked_s = report.time_s
            advisor.on_tick(ticked_s)
        for advice in advisor.on_report(report, report.time_s):
            if isinstance(advice, Advice):
                following[name] = advice.seq
                yield advice
