"""Refuses reports that cannot be true, and finds the place of the rest."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.railway.layout import BRANCH_M, Route, branch_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_SIGN
from protocols.messages import Report

MAX_TRAINS = 1000
STALE_S = 60.0
MAX_AGE_S, MAX_LEAD_S = 15.0, 5.0  # of a report against the advisor's clock
BEYOND_TERMINUS_M = 500.0
_JUMP_SLACK_M = 50.0
_DEPOT_M = 50_000.0  # how far beyond a terminus a train may be that is out of service
_YEAR_5000_S = 1e11
_JUMPS_BELIEVED = 3  # a train that insists has had its position corrected
_OFFSET_SLACK_M = 5.0
_declared = attrgetter("trip_id", "in_service", "track", "takes", "train_type", "target", "target_fault")


class Reading(NamedTuple):
    """A sound report, as it was sent."""

    report: Report
    sign: int
    place_m: float
    gone_m: float  # since the last; NaN if it does not follow from that, as when the train is new or has changed ends
    jumped: bool
    notable: bool  # it declares something else than the last, or has passed a junction


class Screen:
    def __init__(self, line: Line, routes_of: Callable[[str | None], list[Route]]) -> None:
        """`routes_of` gives those that a trip of some name takes."""
        self._line, self._routes_of = line, routes_of
        self._sections = {section.id: section for section in line.sections}
        self._types = {each.id for each in line.train_types}
        self._junctions_m = [place_m for join in line.layout.joins for place_m in join]
        self._top_mps = 1.25 * max(each.train.max_speed_mps for each in line.fleet) + 2.0
        # On a plain line, a position between these is its place and needs no further check.
        self._low_m, self._high_m = (math.inf, -math.inf) if line.layout.joins else line.extents_m[0]
        self.last: dict[str, Reading] = {}
        self._jumps: dict[str, int] = {}  # in a row

    def forget(self, train_id: str) -> None:
        self.last.pop(train_id, None)
        self._jumps.pop(train_id, None)

    def _branch(self, report: Report, chainage_m: float) -> int | str:
        """Or else why it has none. One that is not named follows from the chainage, or from the trip."""
        line, names = self._line, [branch.id for branch in self._line.layout.branches]
        if report.branch is not None:
            known = line.layout.branch_number(report.branch)
            return f"branch: {report.branch!r} is not among {', '.join(names)}" if known is None else known
        places_m = line.places_at(chainage_m, self._routes_of(report.trip_id))
        if len(places_m) > 1:
            return f"branch: is missing, and {' and '.join(names[branch_of(m)] for m in places_m)} have this chainage"
        return branch_of(places_m[0])

    def _place_m(self, report: Report) -> float | Event:
        name, chainage_m = report.train_id, report.position_m
        if chainage_m is not None:
            # One that is absurd must not land on another branch.
            chainage_m = min(max(chainage_m, -BRANCH_M / 3), BRANCH_M / 3)
            branch = self._branch(report, chainage_m) if len(self._line.layout.branches) > 1 else 0
            if isinstance(branch, str):
                return troubled(Trouble.UNKNOWN_BRANCH, name, cause=branch)
            return chainage_m + branch * BRANCH_M
        section, offset_m = self._sections.get(report.section or ""), report.offset_m or 0.0
        if section is None:
            cause = f"section: the line file has no section {report.section!r}"
            return troubled(Trouble.UNKNOWN_SECTION, name, cause=cause)
        length_m = abs(section.to_m - section.from_m)
        if not -_OFFSET_SLACK_M <= offset_m <= length_m + _OFFSET_SLACK_M:
            cause = f"offset_m: is outside the {length_m:g} m of section {section.id!r}"
            return troubled(Trouble.UNKNOWN_SECTION, name, cause=cause)
        return section.from_m + (offset_m if section.to_m > section.from_m else -offset_m)

    def _on_the_line(self, report: Report, on_trip: Callable[[str], bool | None]) -> float | Event:
        line, place_m = self._line, self._place_m(report)
        if isinstance(place_m, Event):
            return place_m
        if line.layout.joins and line.beyond_m(place_m) <= BEYOND_TERMINUS_M:
            place_m = line.layout.through_joins(place_m)
        reach_m = _DEPOT_M if report.in_service is False or on_trip(report.train_id) is False else BEYOND_TERMINUS_M
        if line.beyond_m(place_m) > reach_m or (line.layout.joins and line.layout.through_joins(place_m) != place_m):
            cause = f"position_m: is over {reach_m:g} m beyond a terminus"
            hint = "" if line.falls_from_m is None else f"; it is {line.falls_from_m:g} m less the chainage"
            return troubled(Trouble.OFF_LINE, report.train_id, cause=cause + hint)
        return place_m

    def plausible(self, report: Report, on_trip: Callable[[str], bool | None]) -> float | Event:
        """Its place, unless it cannot be true at any time. `on_trip` gives None for a train that is not known."""
        name, place_m = report.train_id, report.position_m
        if report.time_s > _YEAR_5000_S:
            return troubled(Trouble.MILLISECONDS, name, cause="time_s: is not in seconds")
        if place_m is None or not self._low_m <= place_m <= self._high_m:
            if isinstance(found := self._on_the_line(report, on_trip), Event):
                return found
            place_m = found
        if report.speed_mps > self._top_mps:
            cause = f"speed_mps: is over {self._top_mps:.1f}; is it in km/h?"
            return troubled(Trouble.IMPOSSIBLE_SPEED, name, cause=cause)
        if self._types and report.train_type and report.train_type not in self._types:
            cause = f"train_type: {report.train_type!r} is not among {', '.join(t.id for t in self._line.train_types)}"
            return troubled(Trouble.UNKNOWN_TYPE, name, cause=cause)
        return place_m

    def admit(self, report: Report, place_m: float, now_s: float) -> Reading | Event:
        """Refuses what cannot be true now. Order is by time, so a train may restart its `seq`."""
        name, time_s, sign = report.train_id, report.time_s, DIRECTION_SIGN[report.direction]
        if not -MAX_LEAD_S <= now_s - time_s <= MAX_AGE_S:
            cause = f"time_s: is over {MAX_AGE_S:g} s old" if now_s > time_s else "time_s: is in the future"
            return troubled(Trouble.WRONG_CLOCK, name, cause=cause, seq=report.seq)
        if name not in self.last:
            if len(self.last) >= MAX_TRAINS:
                return troubled(Trouble.TOO_MANY_TRAINS, name, seq=report.seq)
            reading = self.last[name] = Reading(report, sign, place_m, math.nan, False, True)
            return reading
        before, before_sign, before_m, _, _, _ = self.last[name]
        step_s, gone_m, notable = (
            time_s - before.time_s,
            sign * (place_m - before_m),
            _declared(report) != _declared(before),
        )
        if step_s <= 0 and (step_s < 0 or report.seq <= before.seq):
            return troubled(
                Trouble.DUPLICATE if report.seq == before.seq else Trouble.OUT_OF_ORDER, name, seq=report.seq
            )
        if self._junctions_m:
            along_m, (low_m, high_m) = (
                sign * self._line.layout.between_m(before_m, place_m),
                sorted((before_m, place_m)),
            )
            notable = notable or abs(along_m - gone_m) > 0.5 or any(low_m <= m <= high_m for m in self._junctions_m)
            gone_m = along_m
        turned = sign != before_sign  # the other cab is now the front
        jumped = abs(gone_m) > self._top_mps * step_s + _JUMP_SLACK_M + (self._line.longest_m if turned else 0.0)
        if jumped:
            self._jumps[name] = self._jumps.get(name, 0) + 1
            if self._jumps[name] < _JUMPS_BELIEVED or self._line.beyond_m(place_m) > _DEPOT_M / 10:
                return troubled(Trouble.JUMP, name, seq=report.seq)
        if self._jumps:
            self._jumps.pop(name, None)
        jumped = jumped or (gone_m < -_JUMP_SLACK_M and not turned)
        reading = self.last[name] = Reading(
            report, sign, place_m, math.nan if jumped or turned else gone_m, jumped, notable
        )
        return reading
