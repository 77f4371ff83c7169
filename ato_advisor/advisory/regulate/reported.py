"""The targets that the ATS sends in one train's reports."""

import math

from ato_advisor.advisory.regulate.target import Target
from ato_advisor.planning.policy import eco_choices
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S
from protocols import ReportedTarget

_SAME_RUN_S = 2.0
_LONGEST_RUN_S = 3600.0


class ReportedTargets:
    """At most one for the leg that the train is on, and one for the next."""

    def __init__(self) -> None:
        self.by_station: dict[str, ReportedTarget] = {}
        self.newest: ReportedTarget | None = None
        self.heard_s = -math.inf
        self._sent: object = None

    def is_new(self, sent: object) -> bool:
        """An ATS may repeat a target, or its fault, in every report."""
        new, self._sent = sent is not None and sent != self._sent, sent
        return new

    def take(
        self, line: Line, target: ReportedTarget, stations: list[str], left: str | None, now_s: float
    ) -> str | None:
        """Or else says why not. `stations` are those that it may name, and `left` the one whose leg has just ended."""
        if target.station not in stations:
            wanted = " or ".join(map(repr, stations)) or "none"
            return (
                None
                if target.station == left
                else f"target.station: is {target.station!r}, but the train's is {wanted}"
            )
        if target.last_station is not None and line.station_index(target.last_station) is None:
            return f"target.last_station: there is no station {target.last_station!r}"
        if abs(target.depart_s - now_s) > DAY_S / 2:
            return "target.depart_s: is over 12 hours away; times are in Unix seconds"
        if target.arrive_s - target.depart_s > _LONGEST_RUN_S:
            return "target.arrive_s: is over an hour after depart_s"
        depart_s, latest_depart_s, arrive_s, latest_arrive_s = _window_s(line, target)
        if depart_s > latest_depart_s or arrive_s > latest_arrive_s:
            side = "depart" if depart_s > latest_depart_s else "arrive"
            return f"target.earliest_{side}_s: is after latest_{side}_s"
        self.by_station[target.station], self.newest, self.heard_s = target, target, now_s
        return None

    def keep_only(self, stations: list[str]) -> None:
        self.by_station = {name: each for name, each in self.by_station.items() if name in stations}


def _window_s(line: Line, sent: ReportedTarget) -> tuple[float, float, float, float]:
    """The earliest and the latest departure, and the same of the arrival."""
    given_s = sent.earliest_depart_s, sent.latest_depart_s, sent.earliest_arrive_s, sent.latest_arrive_s
    live = line.live
    usual_s = sent.depart_s, sent.depart_s + live.hold_s, sent.arrive_s - live.early_s, sent.arrive_s + live.late_s
    a, b, c, d = (default_s if own_s is None else own_s for own_s, default_s in zip(given_s, usual_s, strict=True))
    return a, b, c, d


def as_target(line: Line, sent: ReportedTarget, usual: Target, present_s: float) -> Target:
    """`usual` is the target that the leg would otherwise have. A wanted time outside its window is moved into it."""
    earliest_depart_s, latest_depart_s, earliest_arrive_s, latest_arrive_s = _window_s(line, sent)
    depart_s = min(max(sent.depart_s, earliest_depart_s), latest_depart_s)
    arrive_s = min(max(sent.arrive_s, earliest_arrive_s), latest_arrive_s)
    same_run = abs(arrive_s - depart_s - (usual.arrive_s - usual.depart_s)) <= _SAME_RUN_S
    return usual._replace(
        depart_s=depart_s,
        earliest_depart_s=earliest_depart_s,
        latest_depart_s=latest_depart_s,
        arrive_s=arrive_s,
        earliest_arrive_s=earliest_arrive_s,
        latest_arrive_s=latest_arrive_s,
        source="ats",
        present_s=depart_s - usual.boarding_s if usual.starts_trip else present_s,
        choices=usual.choices if same_run else eco_choices(round(arrive_s - depart_s)),
    )
