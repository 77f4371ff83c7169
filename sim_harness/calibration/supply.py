"""The line's load flow in the hours of a log, for comparison with what was measured."""

import math
from datetime import datetime
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats, Ints
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Flows, Loads, solve_series, substation_w
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S
from sim_harness.calibration.fit import Calibration
from sim_harness.replay.operations import Operations
from sim_harness.runs.runner import Scenario, run_in_process

_MOST_TRIPS = 0.9  # of the timetable's, for a log to stand for the whole line


class SimulatedSupply(NamedTuple):
    trains: Literal["log", "timetable"]
    time_s: Ints  # Unix seconds
    substation_w: Floats  # by second and substation
    receptivity: float | None

    def kwh(self, from_s: Floats, to_s: Floats) -> Floats:
        """Returns each substation's energy over those intervals."""
        total_j = np.vstack([np.zeros(self.substation_w.shape[1]), self.substation_w.cumsum(axis=0)])
        first, after = np.searchsorted(self.time_s, [from_s, to_s])
        return np.asarray((total_j[after] - total_j[first]).sum(axis=0) / J_PER_KWH)


def logged_span_s(calibration: Calibration) -> tuple[float, float]:
    """Returns the start and the end of the log, cut to at most its first day."""
    from_s = float(calibration.steps.time_s.min())
    return from_s, min(float((calibration.steps.time_s + calibration.steps.step_s).max()), from_s + DAY_S)


def has_every_train(operations: Operations) -> bool:
    leaves_s = [trip.departure_s[0] for trip in operations.as_run() if trip.departure_s[0] < 1.25 * DAY_S]
    due = sum(min(leaves_s) - 60 <= trip.departure_s[0] <= max(leaves_s) for trip in operations.line.trips)
    return len({run.train_id for run in operations.runs}) > 1 and len(leaves_s) >= _MOST_TRIPS * due


def rough_substation_w(operations: Operations, calibration: Calibration) -> float:
    """Estimates a substation's load from the logged trains' mean power and the trains logged or timetabled."""
    steps, line = calibration.steps, operations.line
    from_s, to_s = (each - operations.midnight_s for each in logged_span_s(calibration))
    due_s = sum(max(min(t.arrival_s[-1], to_s) - max(t.departure_s[0], from_s), 0.0) for t in line.trips)
    trains = max(
        due_s / (to_s - from_s), steps.step_s[steps.time_s < operations.midnight_s + to_s].sum() / (to_s - from_s)
    )
    return float(max(trains * steps.drawn_j.sum() / steps.step_s.sum() / len(line.supply.substations), 1.0))


def _receptivity(loads: Loads, flows: Flows, time_s: Ints, span_s: tuple[float, float]) -> float | None:
    at_s = np.repeat(time_s, np.diff(loads.first))
    offers = (loads.asked_w < 0) & (at_s >= span_s[0]) & (at_s < span_s[1])
    return float((flows.train_v * flows.train_a)[offers].sum() / loads.asked_w[offers].sum()) if offers.any() else None


def of_logged_trains(line: Line, calibration: Calibration, midnight_s: float) -> SimulatedSupply:
    steps, span_s = calibration.steps, logged_span_s(calibration)
    first_s = np.ceil(steps.time_s - 1e-3).astype(np.int64)
    seconds = (np.ceil(steps.time_s + steps.step_s - 1e-3).astype(np.int64) - first_s) * (steps.time_s < span_s[1])
    rows = np.repeat(np.arange(len(seconds)), seconds)
    at_s = first_s[rows] + np.arange(len(rows)) - np.repeat(seconds.cumsum() - seconds, seconds)
    rows, at_s = rows[np.argsort(at_s, kind="stable")], np.sort(at_s)
    time_s = np.arange(at_s[0], at_s[-1] + 1)
    asked_w = (calibration.asked_j / steps.step_s)[rows]
    first = np.append(np.searchsorted(at_s, time_s), len(at_s))
    loads, network = (
        Loads(first, steps.place_m[rows], steps.track[rows].astype(np.float64), asked_w),
        build_network(line.supply),
    )
    flows = solve_series(network, loads, initial_soc(line.supply), clock_s=time_s - midnight_s)
    return SimulatedSupply("log", time_s, substation_w(network, flows), _receptivity(loads, flows, time_s, span_s))


def of_the_timetable(
    line: Line, midnight_s: float, span_s: tuple[float, float], logged_s: tuple[float, float]
) -> SimulatedSupply | None:
    """Simulates the timetable without advice, or returns None if no trip runs then.

    The receptivity covers `logged_s`.
    """
    day = datetime.fromtimestamp(midnight_s + DAY_S / 2, ZoneInfo(line.timezone)).date()
    line, (from_s, to_s) = line.of_day(line.day_on(day)), (each - midnight_s for each in span_s)
    leaves_s = [t.departure_s[0] for t in line.trips if t.arrival_s[-1] > from_s and t.arrival_s[0] < to_s]
    if not leaves_s:
        return None
    outcome = run_in_process(Scenario(line, min(leaves_s), math.nextafter(max(leaves_s), math.inf), on=day), None)
    time_s = outcome.seconds + round(midnight_s)
    receptivity = _receptivity(outcome.loads, outcome.flows, time_s, logged_s)
    return SimulatedSupply("timetable", time_s, outcome.substation_w, receptivity)
