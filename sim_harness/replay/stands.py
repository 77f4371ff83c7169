"""Finds where a recorded train stood, with the daemon's estimator, and checks that against the platforms."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.kalman import AT_REST_MPS
from ato_advisor.advisory.estimate.platforms import FROM_M, MARK_M, SHORT_M, TO_M, platforms_at
from ato_advisor.advisory.estimate.recorded import estimates
from ato_advisor.formats.notes import some
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN, UP
from ato_advisor.runtime.errors import refuse
from sim_harness.replay.intake import POSITION, SPEED, TIME, Intake
from sim_harness.replay.journeys import Journey

NEAR_M = {"chainage": SHORT_M, "stops": SHORT_M, "coordinates": 60.0}  # to a mark, for a train that may be standing
_CLOSE_S = 6.0  # samples further apart do not show what a train did between them
_STILL_M, _STAND_S = 2.0, 8.0
_MOST_JOURNEYS = 200  # that are checked against the stations


@dataclass
class Calls:
    """Stops count from the first of the journey's stations."""

    standing: Ints  # for each sample: the stop at which it stands, or -1
    berths_m: dict[int, float] = field(default_factory=dict)  # where it was seen at rest
    arrivals_s: dict[int, float] = field(default_factory=dict)  # these two where close samples with speeds show them
    departures_s: dict[int, float] = field(default_factory=dict)
    passed: set[int] = field(default_factory=set)  # seen to run through


def _platforms(journey: Journey, line: Line, near_m: float) -> Floats:
    platforms = platforms_at([line.stop_m(station, journey.sign) for station in journey.stations], line.longest_m)
    platforms[:, FROM_M] -= near_m - SHORT_M
    return platforms


def _readings(journey: Journey, marks_m: Sequence[float], near_m: float) -> list[list[float]]:
    """Time, distance and speed. A lone sample near a mark, whose speed nothing shows, is taken to be at rest."""
    time_s, at_m, speed_mps = journey.track[:, TIME], journey.sign * journey.track[:, POSITION], journey.track[:, SPEED]
    step_s, step_m = np.diff(time_s, prepend=-np.inf), np.diff(at_m, prepend=at_m[0])
    shown_mps = np.abs(step_m) / step_s
    if len(at_m) > 1:
        shown_mps[0], step_s[0] = shown_mps[1], step_s[1]
    stays = np.abs(np.diff(at_m, append=np.inf)) < _STILL_M
    near = np.abs(at_m[:, None] - np.array([*marks_m, np.inf])).min(axis=1) <= near_m
    shown_mps[(step_s > _CLOSE_S) & (near | stays)] = 0.0
    rows: list[list[float]] = np.column_stack(
        [time_s, at_m, np.where(np.isnan(speed_mps), shown_mps, speed_mps)]
    ).tolist()
    return rows


def find_calls(journey: Journey, line: Line, near_m: float) -> Calls:
    platforms = _platforms(journey, line, near_m)
    rows, calls = _readings(journey, platforms[:, MARK_M].tolist(), near_m), Calls(np.full(len(journey.track), -1))
    recorded, unseen_m = np.isfinite(journey.track[:, SPEED]).tolist(), rows[0][1]
    for i, train in enumerate(estimates(rows, rows[0][2] <= 10 * AT_REST_MPS, platforms, line.train)):
        evidence, close, stop, at_m = train.evidence, 0 < train.step_s <= _CLOSE_S, train.stop, rows[i][1]
        unseen_m = unseen_m if close else at_m
        if train.state == states.OUT_OF_SERVICE:
            break
        if evidence & states.RUNS_THROUGH and unseen_m < platforms[stop - 1, FROM_M]:
            calls.passed.add(stop - 1)
        if evidence & states.MOVES_OFF and recorded[i] and train.departed_s is not None:
            calls.departures_s[stop - 1] = train.departed_s
        if (
            not train.speed_mps
            and train.state in (states.AT_PLATFORM, states.TURNING)
            and at_m <= platforms[stop, TO_M]
        ):
            still = i > 0 and abs(at_m - rows[i - 1][1]) < (0.15 * _STILL_M if close else _STILL_M)
            calls.standing[i - still : i + 1] = stop
            if recorded[i] or still:
                calls.berths_m[stop] = train.distance_m
            if evidence & states.COMES_TO_REST and close and recorded[i] and train.arrived_s is not None:
                calls.arrivals_s[stop] = train.arrived_s
    return calls


def stands_m(journey: Journey, line: Line) -> list[float]:
    """The distances at which it stood for a while, wherever they are."""
    rows, found = _readings(journey, (), 0.0), {}
    for before, train in pairwise(estimates(rows, rows[0][2] <= AT_REST_MPS, np.empty((0, 3)), line.train)):
        still = abs(train.reported_m - before.reported_m) < _STILL_M + 4 * train.noise_m
        if not train.speed_mps and still and train.time_s - train.since_s >= _STAND_S:
            found[round(train.distance_m / 50)] = train.distance_m
    return list(found.values())


class PlatformMatch:
    """How well the places where trains stand match the line's platforms."""

    def __init__(self, found: Sequence[Journey], line: Line, near_m: float) -> None:
        self._line, self._near_m = line, near_m
        moving = [journey for journey in found if journey.stations and len(journey.track) > 1]
        self._stands = [
            (journey, at_m, platforms)
            for journey in moving[:: math.ceil(len(moving) / _MOST_JOURNEYS) or 1]
            for platforms in [_platforms(journey, line, near_m)]
            for at_m in stands_m(journey, line)
            if platforms[0, MARK_M] - 2 * line.longest_m < at_m < platforms[-1, MARK_M] + line.longest_m
        ]

    def astray(self, shifts_m: dict[int, float]) -> list[tuple[Journey, float]]:
        return [
            (journey, at_m)
            for journey, at_m, platforms in self._stands
            if not any(p[FROM_M] <= at_m + shifts_m.get(journey.sign, 0.0) <= p[TO_M] for p in platforms)
        ]

    def share(self, shifts_m: dict[int, float]) -> float:
        """Of the stands that are in a platform; a half if there are none."""
        return 1 - len(self.astray(shifts_m)) / len(self._stands) if self._stands else 0.5

    def _shift_m(self, sign: int) -> float:
        """The shift that brings most of one direction's stops onto stopping marks, at two stations or more; or 0."""
        own = [platforms[:, MARK_M] - at_m for j, at_m, platforms in self._stands if j.sign == sign]
        own = own[:: math.ceil(len(own) / 60) or 1]

        def votes(by_m: float) -> list[tuple[int, float]]:
            nearest = ((int(np.abs(offs_m - by_m).argmin()), offs_m) for offs_m in own)
            return [(n, offs_m[n]) for n, offs_m in nearest if abs(offs_m[n] - by_m) < self._near_m / 2]

        best = max(
            map(votes, sorted({round(m / 5) * 5 for offs_m in own for m in offs_m}, key=abs)), key=len, default=[]
        )
        enough = len(best) >= 0.6 * len(own) and len({n for n, _ in best}) > 1
        return float(np.median([off_m for _, off_m in best])) if enough else 0.0

    def _places(self, stands: list[tuple[Journey, float]], least: int) -> str:
        line, counts = self._line, Counter((j.route.place_m(round(j.sign * m, -1))) for j, m in stands if j.route)
        places_m = sorted(place_m for place_m, count in counts.items() if count >= least)
        return some(
            line.layout.describe(m) if line.falls_from_m is None else f"{line.mirrored_m(m):.0f} m" for m in places_m
        )

    def mended(self, found: list[Journey], path: Path, intake: Intake) -> list[Journey]:
        """The journeys, shifted if the log does not give the trains' fronts. Refuses a log that fits no stations."""
        shifts_m: dict[int, float] = {}
        for sign in (UP, DOWN) if self.share({}) < 0.9 else ():
            by_m = self._shift_m(sign)
            if self.share(shifts_m | {sign: by_m}) > self.share(shifts_m) + 0.1:
                shifts_m[sign] = by_m
        offs = " and ".join(
            f"{abs(m):.0f} m {'short of' if m > 0 else 'past'} the marks going {DIRECTION_NAME[sign]}"
            for sign, m in shifts_m.items()
        )
        if any(abs(by_m) > self._line.longest_m + self._near_m for by_m in shifts_m.values()):
            raise refuse(
                path, "", f"its trains stand {offs}; does its chainage start where that of the line file does?"
            )
        if shifts_m:
            intake.notes.warn(
                f"Trains stand {offs}, so their positions are moved by that. Does the log give the front of the train?"
            )
        astray = self.astray(shifts_m)
        if len(astray) > 3 and self.share(shifts_m) < 0.4:
            cause = f"its trains stand at {self._places(astray, 1)}, where {self._line.id} has no platform"
            raise refuse(path, "", f"{cause}; are its positions in metres along this line? A header may give a unit")
        journeys = len({id(journey) for journey, _, _ in self._stands})
        marks_m = {id(journey): (own[0, MARK_M], own[-1, MARK_M]) for journey, _, own in self._stands}
        # Beyond a terminus, trains stand to turn back.
        between = [(j, m) for j, m in astray if marks_m[id(j)][0] < m < marks_m[id(j)][1]]
        if places := self._places(between, max(2, journeys // 5)):
            intake.notes.warn(f"Trains often stand at {places}, where the line has no platform.")
        return [self._moved(journey, shifts_m.get(journey.sign, 0.0)) for journey in found]

    @staticmethod
    def _moved(journey: Journey, by_m: float) -> Journey:
        if not (by_m and journey.route):
            return journey
        track: Floats = journey.track.copy()
        track[:, POSITION] += journey.sign * by_m
        return replace(journey, track=track)
