"""A log as steps from each row to the next, with the terms of the train's balance of energy over each."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Flags, Floats, Ints
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import track_of
from sim_harness.replay.intake import MASS, POSITION, POWER, SPEED, TIME, TRAIN_TYPE
from sim_harness.replay.journeys import Journey

LONGEST_STEP_S = 5.0


class Steps(NamedTuple):
    journey: Ints
    time_s: Floats
    step_s: Floats
    from_mps: Floats
    to_mps: Floats
    drawn_j: Floats  # at the collector
    gained_j: Floats  # of motion and height, with the curves' resistance
    drag: Floats  # the factor of a tunnel
    mass_kg: Floats
    weighed: Flags

    @property
    def speed_mps(self) -> Floats:
        return (self.from_mps + self.to_mps) / 2

    @property
    def gone_m(self) -> Floats:
        return self.speed_mps * self.step_s

    @property
    def davis(self) -> Floats:
        """Columns that, times the three Davis terms, give the work against the running resistance."""
        terms = np.column_stack([np.ones(len(self.drag)), self.speed_mps, self.drag * self.speed_mps**2])
        return np.asarray(terms * self.gone_m[:, None])

    def only(self, rows: Flags | Ints) -> "Steps":
        return Steps._make(column[rows] for column in self)

    def stretches(self, wanted: Flags, most_s: float) -> Ints:
        """Numbers the wanted steps so that those that follow each other share one, up to so long; the others are -1.

        Over a stretch the speeds in the middle cancel, and their noise with them.
        """
        ends_s = np.concatenate([[-np.inf], (self.time_s + self.step_s)[:-1]])
        follows = (
            wanted
            & np.roll(wanted, 1)
            & (np.abs(self.time_s - ends_s) < 1e-3)
            & (np.diff(self.journey, prepend=-1) == 0)
        )
        began_s = self.time_s[np.maximum.accumulate(np.where(follows, 0, np.arange(len(wanted))))]
        fresh = ~follows | (np.diff((self.time_s - began_s) // most_s, prepend=0) > 0)
        return np.where(wanted, np.cumsum(fresh & wanted) - 1, -1)


def _steps(number: int, journey: Journey, model: Model) -> Steps:
    line, track, sign = model.line, journey.track, journey.sign
    assert journey.route
    time_s, at_m = track[:, TIME], sign * track[:, POSITION]
    speed_mps = np.where(np.isnan(track[:, SPEED]), np.abs(np.gradient(at_m, time_s)), track[:, SPEED])
    stops = line.stops.on(journey.route, sign)
    legs = np.searchsorted([line.stop_m(station, sign) for station in stops], at_m[:-1] + 30).clip(1, len(stops) - 1)
    usual_kg = np.array([0.0, *(line.mass_kg(leg) for leg in pairwise(stops))])[legs]
    weighed = track[:-1, MASS] > 0
    mass_kg, way = np.where(weighed, track[:-1, MASS], usual_kg), model.way(journey.route, sign, track_of(sign))
    gone_m = (speed_mps[1:] + speed_mps[:-1]) / 2 * np.diff(time_s)
    climb_m, drag_m = (
        np.interp(at_m[:-1] + gone_m + 1e-3, way.knots_m, total) - np.interp(at_m[:-1], way.knots_m, total)
        for total in (way.climb_m, way.drag_m)
    )
    inertia_kg = mass_kg + line.train.rotary_allowance * line.train.mass_kg
    steps = Steps(
        np.full(len(gone_m), number),
        time_s[:-1],
        np.diff(time_s),
        speed_mps[:-1],
        speed_mps[1:],
        track[:-1, POWER] * np.diff(time_s),
        inertia_kg * np.diff(speed_mps**2) / 2 + mass_kg * GRAVITY_MPS2 * climb_m,
        drag_m / (gone_m + 1e-3),
        mass_kg,
        weighed,
    )
    live = np.searchsorted(way.dead_m, at_m[:-1]) % 2 == 0
    return steps.only(
        (steps.step_s <= LONGEST_STEP_S) & np.isfinite(steps.drawn_j) & (track[:-1, TRAIN_TYPE] == 0) & live
    )


def steps_of(journeys: Sequence[Journey], line: Line) -> Steps:
    """Of the line's usual train."""
    model = Model(line)
    parts = [_steps(n, j, model) for n, j in enumerate(journeys) if j.route and len(j.track) > 2]
    return Steps._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
