"""Accounts for a replay: what became of each recorded run, and the energy of each run and each day."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ato_advisor.formats.trial_files import Changeover
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.railway.timetable import DIRECTION_NAME
from sim_harness.replay.intake import POSITION, POWER, TIME
from sim_harness.replay.operations import DAY_STARTS_S, Operations
from sim_harness.replay.reconstruct import RecordedTrip
from sim_harness.runs.outcome import Outcome


def daily_energy(operations: Operations, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    """A row for each service day on which a trip left. The date is None if the recording has no dates."""
    changeover = Changeover(operations.line.timezone, DAY_STARTS_S)
    leaving_s = np.array([run.trip.departure_s[0] for run in operations.runs])
    days = sorted({changeover.day_at(time_s) for time_s in leaving_s[: None if operations.first_day else 1].tolist()})
    later_starts_s = [changeover.start_s(day) for day in days[1:]]
    net_kwh = {
        mode: np.bincount(
            np.searchsorted(later_starts_s, outcome.seconds + operations.midnight_s, "right"),
            (outcome.substation_w.sum(axis=1) - outcome.exported_w) / J_PER_KWH,
            len(days),
        )
        for mode, outcome in outcomes.items()
    }
    by_day = np.split(leaving_s, np.searchsorted(leaving_s, later_starts_s))
    return [
        {
            "date": str(day) if operations.first_day else None,
            "first_departure": f"{operations.local(own_s[0]):%H:%M}",
            "last_departure": f"{operations.local(own_s[-1]):%H:%M}",
            "trips": len(own_s),
            "net_kwh": {mode: round(float(own[n]), 1) for mode, own in net_kwh.items()},
        }
        for n, (day, own_s) in enumerate(zip(days, by_day, strict=True))
    ]


def _drawn_kwh(operations: Operations, as_run: Outcome) -> dict[str, tuple[float, float]]:
    """By trip: the energy that the train recorded drawing, and the model's over the same intervals.

    Regenerated energy is left out, because a logger may meter it before or after the braking resistor.
    """
    trace, found = as_run.trace, {}
    ends = np.cumsum(np.bincount(trace.train, minlength=len(trace.trip_ids)))[:-1]
    rows_of = dict(zip(trace.trip_ids, np.split(np.argsort(trace.train, kind="stable"), ends), strict=True))
    for run in operations.runs:
        time_s, power_w = run.samples[:, TIME] - operations.midnight_s, run.samples[:-1, POWER]
        known, rows = np.isfinite(power_w) & ~operations.gaps(run.samples), rows_of[run.trip.id]
        if known.any():
            edges_s = np.append(trace.time_s[rows], trace.time_s[rows[-1]] + 1)
            modelled_j = np.diff(np.interp(time_s, edges_s, np.append(0.0, trace.asked_w[rows].clip(0).cumsum())))
            recorded_j = power_w.clip(0) * np.diff(time_s)
            found[run.trip.id] = float(recorded_j[known].sum()) / J_PER_KWH, float(modelled_j[known].sum()) / J_PER_KWH
    return found


def _shortfalls(operations: Operations, run: RecordedTrip) -> list[str]:
    """What keeps a run from having been replayed just as it was recorded."""
    names, said = [operations.line.stations[i].name for i in run.trip.stations], []
    # Many feeds send nothing while a train stands, and such a gap hides nothing.
    gaps = operations.gaps(run.samples) & (np.abs(np.diff(run.samples[:, POSITION])) > operations.line.longest_m)
    from_s, to_s = run.samples[:-1, TIME][gaps], run.samples[1:, TIME][gaps]
    if gaps.any():
        count = f"{len(from_s)} gaps, in all" if len(from_s) > 1 else "a gap of"
        said.append(f"The recording has {count} {(to_s - from_s).sum():.0f} s.")
    # Sparse samples miss many a stop, which the report's chart shows. Only those in a gap are worth naming.
    trip, of_events = run.trip, operations.intake.stop_events
    unseen = [n for n in run.unseen if of_events or ((from_s < trip.departure_s[n]) & (trip.arrival_s[n] < to_s)).any()]
    if unseen:
        said.append(f"Its times at {', '.join(names[n] for n in unseen)} were not recorded, and are estimated.")
    for cut_m, where in zip(run.cut_m, (f"before {names[0]}", f"after {names[-1]}"), strict=True):
        if cut_m:
            said.append(f"The {cut_m:,.0f} m {where} are left out, because they are not a whole run between stations.")
    return said


def run_accounts(operations: Operations, as_run: Outcome) -> list[dict[str, Any]]:
    """A row for each recorded run, whether it was replayed or left out, in order of time."""
    drawn_kwh, stations = _drawn_kwh(operations, as_run), operations.line.stations

    def row(train_id: str, time_s: float, sign: int, outcome: str) -> dict[str, Any]:
        start = operations.local(time_s)
        return {
            "train_id": train_id,
            "start": f"{start:%Y-%m-%d %H:%M:%S}" if operations.first_day else f"{start:%H:%M:%S}",
            "direction": DIRECTION_NAME[sign] if sign else None,
            **dict.fromkeys(("from", "to", "recorded_kwh", "modelled_kwh")),
            "replayed": False,
            "whole": False,
            "outcome": outcome,
        }

    rows = [
        (each.time_s, row(each.train_id, each.time_s, each.sign, f"Left out, because {each.cause}."))
        for each in operations.intake.left_out
    ]
    for run in operations.runs:
        trip, shortfalls = run.trip, _shortfalls(operations, run)
        own = row(run.train_id, trip.departure_s[0], trip.sign, " ".join(["Replayed.", *shortfalls]))
        own |= {"from": stations[trip.stations[0]].name, "to": stations[trip.stations[-1]].name}
        own |= {"replayed": True, "whole": not shortfalls}
        if trip.id in drawn_kwh:
            own["recorded_kwh"], own["modelled_kwh"] = (round(each, 2) for each in drawn_kwh[trip.id])
        rows.append((trip.departure_s[0], own))
    return [own for _, own in sorted(rows, key=lambda pair: pair[0])]


def recorded_energy(runs: list[dict[str, Any]]) -> dict[str, float] | None:
    """The totals of `run_accounts`; None if the recording has no power readings."""
    metered = [run for run in runs if run["recorded_kwh"] is not None]
    totals = {key: round(sum(run[key] for run in metered), 1) for key in ("recorded_kwh", "modelled_kwh")}
    return totals if metered else None
