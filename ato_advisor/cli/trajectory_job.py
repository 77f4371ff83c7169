"""Turns the options of `trajectory` into courses, and solves them."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from ato_advisor.cli.shell import open_line, warn
from ato_advisor.formats.ttobench import read_track, read_train
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.motion.dynamics import Shape, dynamics
from ato_advisor.motion.phases import MODE, MODE_NAMES, extract
from ato_advisor.motion.profiles import Profiler
from ato_advisor.motion.runs import Course, NoRunError, Objective, Run, credit_of
from ato_advisor.motion.split import best_split
from ato_advisor.motion.way import build_way
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg, sign_of, track_of
from ato_advisor.railway.track import Track
from ato_advisor.railway.train import Train
from ato_advisor.runtime.errors import refuse

_CURVE_MARGINS = (0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5)
_LONGEST_S = 86_400.0
_ON_TIME_S, _NO_TRACTION_J = 0.1, 0.01 * J_PER_KWH


@dataclass(frozen=True)
class TrackAndTrain:
    source: str
    track: Track
    train: Train
    names: list[str]
    stops_m: list[float]  # used only when there is no line file
    line: Line | None = None

    def stop(self, text: str, option: str) -> int:
        if text in self.names:
            return self.names.index(text)
        if text.isdecimal() and int(text) < len(self.names):
            return int(text)
        raise refuse(self.source, option, f"there is no stop {text!r}; the stops are {', '.join(self.names)}")

    def name(self, stop: int) -> str:
        return self.line.stations[stop].id if self.line else self.names[stop]

    def calls(self, origin: int, goal: int | None) -> Sequence[int]:
        """Returns the stops from `origin` to `goal`. Without a goal it is the next stop, going up if possible."""
        if self.line is None:
            goal = (origin + 1 if origin + 1 < len(self.names) else origin - 1) if goal is None else goal
            return range(origin, goal + sign_of((origin, goal)), sign_of((origin, goal)))
        stops = self.line.stops
        if goal is None:
            return max((leg for leg in stops.distinct_legs if self.name(leg[0]) == self.names[origin]), key=sign_of)
        names = self.names[origin], self.names[goal]
        if (ends := stops.calls(names)) is None:
            raise refuse(self.source, "--to", stops.why_not(names)[1])
        return stops.all_between(ends)


def open_route(line: str | None, track: Path | None, train: Path | None, train_type: str | None) -> TrackAndTrain:
    if line and not (track or train):
        loaded = open_line(line)
        if (number := loaded.type_number(train_type) if train_type else 0) is None:
            raise refuse(line, "--train-type", f"there is no {train_type!r} among train_types")
        loaded = loaded.fleet[number]
        return TrackAndTrain(line, loaded.track, loaded.train, [s.id for s in loaded.stops.distinct], [], loaded)
    if line or train_type or not (track and train):
        raise refuse("", "", "give either a LINE, or both --track and --train")
    (rails, stops_m), (stock, warnings) = read_track(track), read_train(train)
    warn(warnings)
    return TrackAndTrain(str(track), rails, stock, [str(i) for i in range(len(stops_m))], stops_m)


@dataclass(frozen=True)
class Solution:
    runs: list[Run]  # one for each leg
    solve_s: float
    asked_s: float = 0.0


@dataclass
class Job:
    route: TrackAndTrain
    shape: Shape
    objective: Objective
    max_changes: int | None
    legs: list[Leg] = field(default_factory=list)
    courses: list[Course] = field(default_factory=list)
    min_time_s: float = 0.0

    def lay(
        self, first: str, last: str | None, split: bool, end_mps: float, start_m: float | None, start_mps: float | None
    ) -> None:
        route = self.route
        origin = route.stop(first, "--from")
        goal = route.stop(last, "--to") if last else None
        if origin == goal:
            raise refuse(route.source, "--to", "is the same stop as --from")
        stops = route.calls(origin, goal)
        if math.isnan(end_mps + (start_mps or 0) + sum(self.shape)):
            raise refuse("", "", "a speed or a cap is not a number")
        self.legs = list(pairwise(stops)) if split else [(stops[0], stops[-1])]
        line, sign = route.line, sign_of(self.legs[0])
        way = build_way(
            line.rails(line.stops.route(tuple(stops)), track_of(sign)) if line else route.track, route.train, sign
        )
        for leg in self.legs:
            train = dynamics(route.train, route.line.mass_kg(leg) if route.line else None, self.shape)
            from_m, to_m = route.line.marks_m(leg) if route.line else (route.stops_m[stop] for stop in leg)
            self.courses.append(Course(train, way, sign, sign * from_m, sign * to_m, end_mps, end_mps))
        start = self.courses[0]
        start_m = self._as_position_m(start_m, start) if start_m is not None else None
        if start_m is not None and not start.start_m <= sign * start_m <= start.end_m - 1:
            raise refuse(route.source, "--start-position", f"{start_m:g} m is not on the leg")
        self.courses[0] = replace(
            start,
            start_m=start.start_m if start_m is None else sign * start_m,
            start_mps=end_mps if start_mps is None else start_mps,
        )
        self.min_time_s = sum(run.time_s for run in self.fastest().runs)

    def _as_position_m(self, chainage_m: float, course: Course) -> float:
        """Converts the file's chainage, on the branch of the leg's last station, to a position.

        A position as the messages give it is accepted too.
        """
        if (line := self.route.line) is None:
            return chainage_m
        station = line.stations[self.legs[0][1]]
        shift_m = station.mark_m(course.sign) - station.chainage_m(course.sign)
        both_m = line.mirrored_m(chainage_m) + shift_m, chainage_m + shift_m
        on_leg = [course.start_m <= course.sign * at_m <= course.end_m - 1 for at_m in both_m]
        if line.falls_from_m is not None and on_leg[1] and both_m[0] != both_m[1]:
            what = "the line file's chainage" if on_leg[0] else f"metres from {line.stations[0].name}, not as chainage"
            warn([f"--start-position {chainage_m:g} is read as {what}"])
        return both_m[not on_leg[0]]

    def fastest(self) -> Solution:
        try:
            return Solution([course.fastest for course in self.courses], 0.0)
        except NoRunError as error:
            raise refuse(self.route.source, self._name(), str(error)) from None

    def _name(self) -> str:
        return f"from {self.route.name(self.legs[0][0])} to {self.route.name(self.legs[-1][1])}"

    def default_times_s(self) -> list[float]:
        """Returns the line's own run time, if the train can keep it."""
        planned_s = sum(self.route.line.run_s.get(leg, math.nan) for leg in self.legs) if self.route.line else math.nan
        return [planned_s] if planned_s >= self.min_time_s and self.courses[0].start_mps == 0 else []

    def _comfortable(self, course: Course, time_s: float, credit: float) -> Run:
        profile = Profiler(course, course.train, credit, max_changes=self.max_changes).taking(time_s)
        if profile.time_s > time_s + 1e-3 or profile.mode_changes > (self.max_changes or 0):
            raise NoRunError(f"no run of {time_s:g} s with at most {self.max_changes} changes of mode was found")
        # The marginal energy of run time is known only for the optimum. It is close for a run derived from that.
        return replace(profile.run, time_price_w=course.least_energy(time_s, credit).time_price_w)

    def _runs(self, time_s: float) -> list[Run]:
        courses = [replace(course) for course in self.courses]  # with nothing cached, so that all the work is timed
        credit = credit_of(courses[0].train, self.objective)
        runs = best_split(courses, time_s, credit) if len(courses) > 1 else [courses[0].least_energy(time_s, credit)]
        if self.max_changes is None:
            return runs
        times_s = [run.time_s for run in runs] if len(runs) > 1 else [time_s]
        return [self._comfortable(course, leg_s, credit) for course, leg_s in zip(courses, times_s, strict=True)]

    def solve(self, time_s: float) -> Solution:
        if not 0 < time_s <= _LONGEST_S:
            raise refuse(self.route.source, "--time", f"{time_s:g} s is not between 0 and {_LONGEST_S:g} s")
        try:
            self._runs(time_s)  # loads the compiled kernels, which must not count as solving time
            started_s = time.perf_counter()
            return Solution(self._runs(time_s), time.perf_counter() - started_s, time_s)
        except NoRunError as error:
            raise refuse(self.route.source, f"--time {time_s:g} {self._name()}", str(error)) from None

    def phases(self, run: Run) -> Floats:
        return extract(
            run.train,
            dynamics(self.route.train)._replace(inertia_kg=run.train.inertia_kg),
            run.grid,
            run.e,
            run.metered,
        )

    def _ends(self, leg: Leg) -> dict[str, Any]:
        return {"from": self.route.name(leg[0]), "to": self.route.name(leg[1])}

    def describe(self, solution: Solution) -> dict[str, Any]:
        legs: list[dict[str, Any]] = [
            self._ends(leg)
            | {
                "time_s": run.time_s,
                "energy_kwh": run.energy_j(self.objective) / J_PER_KWH,
                "traction_wheel_kwh": run.energy_j("wheel") / J_PER_KWH,
                "kwh_per_s": run.time_price_w
                / J_PER_KWH
                / (run.train.traction_efficiency if self.objective == "net" else 1),
                "modes": " ".join(MODE_NAMES[int(mode)] for mode, _ in groupby(self.phases(run)[:, MODE])),
            }
            for leg, run in zip(self.legs, solution.runs, strict=True)
        ]
        totals = {key: sum(leg[key] for leg in legs) for key in ("time_s", "energy_kwh", "traction_wheel_kwh")}
        return totals | {"solve_s": solution.solve_s, "legs": legs, "note": self.why_early(solution)}

    def why_early(self, solution: Solution) -> str | None:
        early_s = solution.asked_s - sum(run.time_s for run in solution.runs)
        if early_s < _ON_TIME_S:
            return None
        if sum(run.energy_j("wheel") for run in solution.runs) < _NO_TRACTION_J:
            why = "it needs no traction, so a slower run would only brake sooner"
        elif self.max_changes is not None:
            why = f"no slower run with at most {self.max_changes} changes of mode was found that takes less energy"
        else:
            why = "a slower run would take no less energy"
        return f"the run for --time {solution.asked_s:g} arrives {early_s:.1f} s early: {why}"

    def curves(self) -> list[dict[str, Any]]:
        curves = []
        for leg, course in zip(self.legs, self.courses, strict=True):
            credit = credit_of(course.train, self.objective)
            times_s = [course.fastest.time_s * (1 + margin) for margin in _CURVE_MARGINS]
            energies_j = [course.least_energy(time_s, credit).energy_j(self.objective) for time_s in times_s]
            points = [
                {"time_s": t, "energy_kwh": energy_j / J_PER_KWH}
                for t, energy_j in zip(times_s, energies_j, strict=True)
            ]
            curves.append(self._ends(leg) | {"points": points})
        return curves
