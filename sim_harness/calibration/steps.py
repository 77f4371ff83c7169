"""A log as steps from each row to the next, with the terms of the train's balance of energy over each."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import GRAVITY_MPS2, Flags, Floats, Ints
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import track_of
from sim_harness.replay.intake import MASS, POSITION, POWER, SPEED, TIME, TRAIN_TYPE, VOLTAGE
from sim_harness.replay.journeys import Journey

LONGEST_STEP_S = 5.0
_SHORTEST_STEP_S = 0.75  # over a shorter step, the resolution of the speed reading swamps its change


class Steps(NamedTuple):
    train: Ints
    journey: Ints
    leg: Ints  # the same for every run between two stations in one direction
    time_s: Floats
    step_s: Floats
    from_mps: Floats
    to_mps: Floats
    drawn_j: Floats  # as the meter has it
    voltage_v: Floats  # NaN where it is not logged
    gained_j: Floats  # kinetic and potential energy, with the work against curve resistance
    drag: Floats  # the factor on air resistance in a tunnel
    mass_kg: Floats
    weighed: Flags
    place_m: Floats
    track: Ints
    moved_m: Floats  # the distance by the logged positions
    usual: Flags  # of the line's usual train, and not in a dead section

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

    @property
    def follows(self) -> Flags:
        """Whether each step comes straight after the one before it."""
        ends_s = np.concatenate([[-np.inf], (self.time_s + self.step_s)[:-1]])
        return np.asarray((np.abs(self.time_s - ends_s) < 1e-3) & (np.diff(self.journey, prepend=-1) == 0))

    @staticmethod
    def smoothed(values: Floats) -> Floats:
        """The mean of each step's value and its two neighbours'."""
        return np.asarray((np.roll(values, 1) + values + np.roll(values, -1)) / 3)

    @staticmethod
    def inside(wanted: Flags) -> Flags:
        """Flags the wanted steps whose two neighbours are wanted too."""
        return np.asarray(wanted & np.roll(wanted, 1) & np.roll(wanted, -1))

    def only(self, rows: Flags | Ints) -> "Steps":
        return Steps._make(column[rows] for column in self)

    def stretches(self, wanted: Flags, most_s: float) -> Ints:
        """Groups consecutive wanted steps into numbered stretches of at most `most_s`. Other steps get -1.

        Over a stretch the speeds in the middle cancel, and their noise with them.
        """
        follows, rows = wanted & np.roll(wanted, 1) & self.follows, np.arange(len(wanted))
        most = max(round(most_s / float(np.median(self.step_s))), 1)
        fresh = (rows - np.maximum.accumulate(np.where(follows, 0, rows))) % most == 0
        return np.where(wanted, np.cumsum(fresh & wanted) - 1, -1)


def _thinned(track: Floats) -> Floats:
    """Thins a fast log to a row a second, each with the mean power and the highest voltage until the next."""
    step_s = np.diff(track[:, TIME], append=track[-1, TIME] + 1)
    if np.median(step_s) >= _SHORTEST_STEP_S:
        return track
    rows = np.flatnonzero(np.diff(np.floor(track[:, TIME] + 1e-3), prepend=0) + (step_s > LONGEST_STEP_S) > 0)
    thinned = track[rows]
    thinned[:, POWER] = np.add.reduceat(track[:, POWER] * step_s, rows) / np.add.reduceat(step_s, rows)
    thinned[:, VOLTAGE] = np.maximum.reduceat(track[:, VOLTAGE], rows)
    return np.asarray(thinned)


def _without_spikes(power_w: Floats) -> Floats:
    """Replaces a spike with NaN. A spike is further from both its neighbours than nearly any reading is from zero."""
    if not np.isfinite(power_w).any():
        return power_w
    middle_w = np.median([np.roll(power_w, 1), power_w, np.roll(power_w, -1)], axis=0)
    return np.where(np.abs(power_w - middle_w) > np.nanpercentile(np.abs(power_w), 95), np.nan, power_w)


def _steps(train: int, number: int, journey: Journey, model: Model) -> Steps:
    line, track, sign = model.line, _thinned(journey.track), journey.sign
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
    live = np.searchsorted(way.dead_m, at_m[:-1]) % 2 == 0
    steps = Steps(
        train=np.full(len(gone_m), train),
        journey=np.full(len(gone_m), number),
        leg=2 * np.array(stops)[legs] + track_of(sign),
        time_s=time_s[:-1],
        step_s=np.diff(time_s),
        from_mps=speed_mps[:-1],
        to_mps=speed_mps[1:],
        drawn_j=_without_spikes(track[:, POWER])[:-1] * np.diff(time_s),
        voltage_v=track[:-1, VOLTAGE],
        gained_j=inertia_kg * np.diff(speed_mps**2) / 2 + mass_kg * GRAVITY_MPS2 * climb_m,
        drag=drag_m / (gone_m + 1e-3),
        mass_kg=mass_kg,
        weighed=weighed,
        place_m=journey.route.places_m(track[:-1, POSITION]),
        track=np.full(len(gone_m), track_of(sign)),
        moved_m=np.diff(at_m),
        usual=(track[:-1, TRAIN_TYPE] == 0) & live,
    )
    return steps.only((steps.step_s <= LONGEST_STEP_S) & np.isfinite(steps.drawn_j))


def steps_of(journeys: Sequence[Journey], line: Line) -> Steps:
    """Returns the steps of all journeys, ordered by train and then by time."""
    model, trains = Model(line), {name: n for n, name in enumerate(sorted({j.train_id for j in journeys}))}
    moving = sorted((j for j in journeys if j.route and len(j.track) > 2), key=lambda j: (j.train_id, j.track[0, TIME]))
    parts = [_steps(trains[journey.train_id], n, journey, model) for n, journey in enumerate(moving)]
    return Steps._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
