"""Reads recorded operations as trips, each with its samples."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.formats.line.schema import MAX_TRIPS
from ato_advisor.formats.notes import MUCH, some
from ato_advisor.formats.tables import TableOptions
from ato_advisor.kernels.numeric import Flags, Floats
from ato_advisor.planning.model import Model
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, Trip, midnight_s
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.replay.intake import POSITION, SIGN, SPEED, TIME, Intake, LeftOutRun
from sim_harness.replay.journeys import Journey, journeys, without_coupled
from sim_harness.replay.reconstruct import Reconstructor, RecordedTrip
from sim_harness.replay.samples import read_samples
from sim_harness.replay.stands import NEAR_M, PlatformMatch
from sim_harness.replay.stop_events import holds_stop_events, read_stop_events
from sim_harness.replay.stop_runs import runs_of
from sim_harness.replay.tracks import gather
from sim_harness.replay.vehicles import sound_tracks

DAY_STARTS_S = 3 * 3600
_MOST_DAYS = 31
_GAP_INTERVALS, _LEAST_GAP_S = 4, 15.0  # a gap is longer than so many usual intervals, and than this


@dataclass
class Operations:
    line: Line
    intake: Intake
    journeys: list[Journey]  # as recorded
    runs: list[RecordedTrip]
    midnight_s: float
    intervals_s: np.ndarray
    had_speed: bool

    def local(self, time_s: float) -> datetime:
        """The line's local time at a Unix time."""
        return datetime.fromtimestamp(time_s, ZoneInfo(self.line.timezone))

    @property
    def first_day(self) -> date | None:
        """None if the recording has only times of day."""
        return None if self.intake.undated else self.local(self.midnight_s + DAY_S / 2).date()

    @property
    def clocks_change(self) -> bool:
        times_s = self.midnight_s + DAY_S / 2, self.runs[-1].trip.arrival_s[-1]
        return len({self.local(time_s).utcoffset() for time_s in times_s}) > 1

    @cached_property
    def _gap_s(self) -> float:
        usual_s = np.inf if self.intake.stop_events else float(np.median(self.intervals_s))
        return max(_GAP_INTERVALS * usual_s, _LEAST_GAP_S)

    def gaps(self, track: Floats) -> Flags:
        """For each step from one sample to the next, whether the recording has a gap there."""
        return np.asarray(np.diff(track[:, TIME]) > self._gap_s)

    def as_run(self) -> list[Trip]:
        """The trips, with their times in seconds since the first day's midnight."""
        return [
            replace(
                t,
                arrival_s=tuple(s - self.midnight_s for s in t.arrival_s),
                departure_s=tuple(s - self.midnight_s for s in t.departure_s),
            )
            for t in (run.trip for run in self.runs)
        ]

    def data_summary(self) -> dict[str, Any]:
        median_s, p95_s = np.percentile(self.intervals_s, [50, 95]).round(1).tolist()
        return {
            "rows": self.intake.rows,
            "rows_used": self.intake.rows - self.intake.dropped.total()
            if self.intake.stop_events
            else sum(len(run.samples) for run in self.runs),
            "stop_events": self.intake.stop_events,
            "rows_dropped": dict((+self.intake.dropped).most_common()),
            "routes": list(self.intake.routes),
            "trips": len(self.runs),
            "median_interval_s": median_s,
            "p95_interval_s": p95_s,
            "positions_from": self.intake.positions_from,
            "speeds": "recorded" if self.had_speed else "estimated",
            "notes": self.intake.notes,
        }


class _Reading(NamedTuple):
    intake: Intake
    journeys: list[Journey]
    fit: PlatformMatch

    @property
    def merit(self) -> tuple[float, int, float]:
        """How well it fits the stations, the directions that the log states, and the ends of the line."""
        stated = sum(int(journey.sign * journey.track[:, SIGN].sum()) for journey in self.journeys)
        return round(self.fit.share({}), 1), int(np.sign(stated)), -round(self.intake.lost / self.intake.rows, 1)


def _read(path: Path, line: Line, options: TableOptions, routes: Sequence[str]) -> _Reading:
    intake = Intake()
    tracks = sound_tracks(gather(read_samples(path, line, options, intake), line, path, routes, intake), line, intake)
    found = [journey for name, track in tracks.items() for journey in journeys(name, track, line)]
    found = without_coupled(found, line, intake)
    return _Reading(intake, found, PlatformMatch(found, line, NEAR_M[intake.positions_from]))


def _read_either_way(path: Path, line: Line, options: TableOptions, routes: Sequence[str]) -> _Reading:
    """On a line whose chainage falls, a log may give that chainage or the distance from the first station."""
    readings, refusals = {}, []
    for way, own in (("chainage", line), ("distance", replace(line, falls_from_m=None))):
        try:
            readings[way] = _read(path, own, options, routes)
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    way, best = max(readings.items(), key=lambda item: item[1].merit)
    if best.intake.positions_from == "chainage":
        what = "the line file's chainage" if way == "chainage" else f"metres from {line.stations[0].name}"
        tied = len({each.merit for each in readings.values()}) < len(readings)
        other = " They would fit as well the other way round; say which with --positions."
        best.intake.notes.warn(f"Its positions are read as {what}.{other * tied}", serious=tied)
    return best


def _warn_of_losses(intake: Intake, found: Sequence[Journey], runs: Sequence[RecordedTrip], line: Line) -> None:
    kept = sum(len(journey.track) for journey in found)
    if intake.lost > MUCH * (intake.lost + kept):
        intake.notes.warn(f"{intake.lost:,} rows could not be used, beside {kept:,} that could; see the causes.")
    moved_m = sum(np.ptp(journey.track[:, POSITION]) for journey in found if journey.route and len(journey.track))
    if (share := sum(np.ptp(run.samples[:, POSITION]) for run in runs) / moved_m) < 1 - 2 * MUCH:
        intake.notes.warn(f"Only {share:.0%} of the distance that was recorded is in whole legs between stations.")
    skipped = Counter(
        line.stations[i].name for r in runs for i in line.stops.all_between(r.trip.stations) if i not in r.trip.stations
    )
    if skipped:
        names = some(f"{name} ({count})" for name, count in skipped.most_common())
        intake.notes.warn(
            f"Trips ran through stations without stopping: {names}.", max(skipped.values()) > len(runs) / 4
        )


def _from_positions(
    path: Path, line: Line, options: TableOptions, routes: Sequence[str], positions: str | None
) -> tuple[Intake, list[Journey], list[RecordedTrip]]:
    if line.falls_from_m is not None and positions is None:
        intake, found, fit = _read_either_way(path, line, options, routes)
    else:
        intake, found, fit = _read(
            path, replace(line, falls_from_m=None) if positions == "distance" else line, options, routes
        )
    rebuild, runs, numbers = Reconstructor(Model(line), NEAR_M[intake.positions_from]), [], Counter[str]()
    found = fit.mended(found, path, intake)
    for journey in found:
        numbers[journey.train_id] += 1
        run = rebuild(journey, f"{journey.train_id}.{numbers[journey.train_id]}")
        intake.dropped["not between a trip's first and last platform"] += len(journey.track) - (
            len(run.samples) if run else 0
        )
        if run:
            runs.append(run)
        elif len(journey.track):
            cause = "it does not cover a whole run between two stations" if journey.sign else "the train hardly moved"
            intake.left_out.append(LeftOutRun(journey.train_id, float(journey.track[0, TIME]), journey.sign, cause))
    if not runs:
        causes = "; ".join(f"{count} rows: {cause}" for cause, count in (+intake.dropped).items())
        cause = f"no vehicle runs a whole leg of {line.id} ({causes}); are its positions in metres along this line?"
        raise refuse(path, "", f"{cause} A header may give a unit, as in position_km")
    return intake, found, runs


def read_operations(
    path: Path,
    line: Line,
    options: TableOptions,
    routes: Sequence[str],
    positions: Literal["chainage", "distance"] | None = None,
) -> Operations:
    if holds_stop_events(path, options):
        intake = Intake()
        found, runs = runs_of(read_stop_events(path, line, options, routes, intake), line, path, intake)
    else:
        intake, found, runs = _from_positions(path, line, options, routes, positions)
    _warn_of_losses(intake, found, runs, line)
    runs.sort(key=lambda run: run.trip.departure_s[0])
    first_s = runs[0].trip.departure_s[0]
    if len(runs) > MAX_TRIPS or runs[-1].trip.departure_s[0] - first_s > _MOST_DAYS * DAY_S:
        raise refuse(path, "", f"holds more than the limit of {MAX_TRIPS:,} trips or {_MOST_DAYS} days")
    day = datetime.fromtimestamp(first_s - DAY_STARTS_S, ZoneInfo(line.timezone)).date()
    intervals_s = np.concatenate([np.diff(run.samples[:, TIME]) for run in runs])
    had_speed = intake.positions_from != "stops" and any(np.isfinite(j.track[:, SPEED]).any() for j in found)
    return Operations(
        line.of_day(line.day_on(day)), intake, found, runs, midnight_s(day, line.timezone), intervals_s, had_speed
    )
