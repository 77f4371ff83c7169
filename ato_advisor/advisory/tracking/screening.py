"""Refuses reports that cannot be true, and finds the position of the rest."""

from typing import NamedTuple

from ato_advisor.advisory.faults import Event, Trouble, troubled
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
    position_m: float
    jumped: bool = False


class Screen:
    def __init__(self, line: Line) -> None:
        self._sections = {section.id: section for section in line.sections}
        self._low_m, self._high_m = line.ends_m()
        self._top_mps = 1.25 * line.train.max_speed_mps + 2.0
        self._length_m = line.train.length_m
        self._last: dict[str, Reading] = {}
        self._jumps: dict[str, int] = {}  # in a row

    def forget(self, train_id: str) -> None:
        self._last.pop(train_id, None)
        self._jumps.pop(train_id, None)

    def beyond_m(self, position_m: float) -> float:
        return position_m - self._high_m if position_m > self._high_m else self._low_m - position_m

    def _position_m(self, report: PositionReport) -> float | str:
        """Or else why it has none."""
        if report.position_m is not None:
            return report.position_m
        section, offset_m = self._sections.get(report.section or ""), report.offset_m or 0.0
        if section is None:
            return f"section: the line file has no section {report.section!r}"
        length_m = abs(section.to_m - section.from_m)
        if not -_OFFSET_SLACK_M <= offset_m <= length_m + _OFFSET_SLACK_M:
            return f"offset_m: is outside the {length_m:g} m of section {section.id!r}"
        return section.from_m + (offset_m if section.to_m > section.from_m else -offset_m)

    def plausible(self, report: PositionReport, leaving_service: bool) -> Reading | Event:
        """Refuses what cannot be true at any time."""
        name, position_m = report.train_id, self._position_m(report)
        if report.time_s > _YEAR_5000_S:
            return troubled(Trouble.MILLISECONDS, name, cause="time_s: is not in seconds")
        if isinstance(position_m, str):
            return troubled(Trouble.UNKNOWN_SECTION, name, cause=position_m)
        reach_m = _DEPOT_M if leaving_service or report.in_service is False else BEYOND_TERMINUS_M
        if self.beyond_m(position_m) > reach_m:
            return troubled(Trouble.OFF_LINE, name, cause=f"position_m: is over {reach_m:g} m beyond a terminus")
        if report.speed_mps > self._top_mps:
            return troubled(
                Trouble.IMPOSSIBLE_SPEED, name, cause=f"speed_mps: is over {self._top_mps:.1f}; is it in km/h?"
            )
        sign = DIRECTION_SIGN[report.direction]
        return Reading(report, sign, track_of(sign) if report.track is None else report.track, position_m)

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
            if abs(reading.position_m - last.position_m) > reach_m:
                self._jumps[name] = self._jumps.get(name, 0) + 1
                if self._jumps[name] < _JUMPS_BELIEVED or self.beyond_m(reading.position_m) > _DEPOT_M / 10:
                    return troubled(Trouble.JUMP, name, seq=report.seq)
                reading = reading._replace(jumped=True)
            self._jumps.pop(name, None)
        self._last[name] = reading
        return reading
