"""Refuses reports that cannot be true, and finds the place of the rest."""

from collections.abc import Callable
from typing import NamedTuple

from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.railway.layout import BRANCH_M, Route, branch_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_SIGN, track_of
from protocols import PositionReport

MAX_TRAINS = 1000
STALE_S = 60.0
MAX_AGE_S, MAX_LEAD_S = 15.0, 5.0  # of a report against the advisor's clock
BEYOND_TERMINUS_M = 500.0
JUMP_SLACK_M = 50.0
_DEPOT_M = 50_000.0  # how far beyond a terminus a train may be that is out of service
_YEAR_5000_S = 1e11
_JUMPS_BELIEVED = 3  # a train that insists has had its position corrected
_OFFSET_SLACK_M = 5.0


class Reading(NamedTuple):
    """A sound report, as it was sent."""

    report: PositionReport
    sign: int
    track: int
    place_m: float
    train_type: int | None  # if it says
    jumped: bool = False


class Screen:
    def __init__(self, line: Line, routes_of: Callable[[str | None], list[Route]]) -> None:
        """`routes_of` gives those that a trip of some name takes."""
        self._line, self._routes_of = line, routes_of
        self._sections = {section.id: section for section in line.sections}
        self._top_mps = 1.25 * max(each.train.max_speed_mps for each in line.fleet) + 2.0
        self._length_m = line.longest_m
        self._last: dict[str, Reading] = {}
        self._jumps: dict[str, int] = {}  # in a row

    def forget(self, train_id: str) -> None:
        self._last.pop(train_id, None)
        self._jumps.pop(train_id, None)

    def _branch(self, report: PositionReport, chainage_m: float) -> int | str:
        """Or else why it has none. One that is not named follows from the chainage, or from the trip."""
        line, names = self._line, [branch.id for branch in self._line.layout.branches]
        if report.branch is not None:
            known = line.layout.branch_number(report.branch)
            return f"branch: {report.branch!r} is not among {', '.join(names)}" if known is None else known
        places_m = line.places_at(chainage_m, self._routes_of(report.trip_id))
        if len(places_m) > 1:
            return f"branch: is missing, and {' and '.join(names[branch_of(m)] for m in places_m)} have this chainage"
        return branch_of(places_m[0])

    def _place_m(self, report: PositionReport) -> float | Event:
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

    def plausible(self, report: PositionReport, leaving_service: bool) -> Reading | Event:
        """Refuses what cannot be true at any time."""
        line, name, place_m, train_type = self._line, report.train_id, self._place_m(report), None
        if report.time_s > _YEAR_5000_S:
            return troubled(Trouble.MILLISECONDS, name, cause="time_s: is not in seconds")
        if isinstance(place_m, Event):
            return place_m
        if line.layout.joins and line.beyond_m(place_m) <= BEYOND_TERMINUS_M:
            place_m = line.layout.through_joins(place_m)
        reach_m = _DEPOT_M if leaving_service or report.in_service is False else BEYOND_TERMINUS_M
        if line.beyond_m(place_m) > reach_m or (line.layout.joins and line.layout.through_joins(place_m) != place_m):
            cause = f"position_m: is over {reach_m:g} m beyond a terminus"
            hint = "" if line.falls_from_m is None else f"; it is {line.falls_from_m:g} m less the chainage"
            return troubled(Trouble.OFF_LINE, name, cause=cause + hint)
        if report.speed_mps > self._top_mps:
            return troubled(
                Trouble.IMPOSSIBLE_SPEED, name, cause=f"speed_mps: is over {self._top_mps:.1f}; is it in km/h?"
            )
        if report.train_type and line.train_types and (train_type := line.type_number(report.train_type)) is None:
            cause = f"train_type: {report.train_type!r} is not among {', '.join(each.id for each in line.train_types)}"
            return troubled(Trouble.UNKNOWN_TYPE, name, cause=cause)
        sign = DIRECTION_SIGN[report.direction]
        return Reading(report, sign, track_of(sign) if report.track is None else report.track, place_m, train_type)

    def admit(self, reading: Reading, now_s: float) -> Reading | Event:
        """Refuses what cannot be true now. Order is by time, so a train may restart its `seq`."""
        report, name = reading.report, reading.report.train_id
        if not -MAX_LEAD_S <= now_s - report.time_s <= MAX_AGE_S:
            cause = f"time_s: is over {MAX_AGE_S:g} s old" if now_s > report.time_s else "time_s: is in the future"
            return troubled(Trouble.WRONG_CLOCK, name, cause=cause, seq=report.seq)
        last = self._last.get(name)
        if last is None and len(self._last) >= MAX_TRAINS:
            return troubled(Trouble.TOO_MANY_TRAINS, name, seq=report.seq)
        if last is not None:
            if (report.time_s, report.seq) <= (last.report.time_s, last.report.seq):
                trouble = Trouble.DUPLICATE if report.seq == last.report.seq else Trouble.OUT_OF_ORDER
                return troubled(trouble, name, seq=report.seq)
            reach_m = self._top_mps * (report.time_s - last.report.time_s) + JUMP_SLACK_M
            reach_m += self._length_m * (reading.sign != last.sign)  # the other cab is now the front
            if abs(self._line.layout.between_m(last.place_m, reading.place_m)) > reach_m:
                self._jumps[name] = self._jumps.get(name, 0) + 1
                if self._jumps[name] < _JUMPS_BELIEVED or self._line.beyond_m(reading.place_m) > _DEPOT_M / 10:
                    return troubled(Trouble.JUMP, name, seq=report.seq)
                reading = reading._replace(jumped=True)
            self._jumps.pop(name, None)
        self._last[name] = reading
        return reading
