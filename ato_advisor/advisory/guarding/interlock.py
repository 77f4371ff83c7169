"""Binds advice to the ATS's holds and to the timetable, whatever the estimator believes.

It reads the raw reports for itself, and takes a train to be standing unless they show otherwise twice over. A held
train that it has once seen standing at a platform gets nothing but a hold until it is released.
"""

from dataclasses import dataclass

from ato_advisor.advisory.tracking.estimator import PAST_M, SHORT_M
from ato_advisor.advisory.tracking.screening import Reading
from ato_advisor.advisory.tracking.tracker import FIRST_SEEN_STANDING_MPS
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.railway.line import Line
from protocols import Advice

_MOVING_MPS = 0.3
_BORNE_OUT = 0.3  # of the distance that its speed claims
_PROOFS = 2
_ROUNDING_S = 0.01


@dataclass(slots=True)
class _Watch:
    reading: Reading
    proofs: int  # reports in a row that show it moving
    first_seen_running: bool  # between stations, and ever since; such a train may be ahead of its time
    latched: bool = False


class Interlock:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._watches: dict[str, _Watch] = {}

    def forget(self, train_id: str) -> None:
        self._watches.pop(train_id, None)

    def see(self, reading: Reading, held: bool) -> None:
        report, watch = reading.report, self._watches.get(reading.report.train_id)
        if watch is None:  # a first report has nothing to be checked against
            running = report.speed_mps > FIRST_SEEN_STANDING_MPS
            self._watches[report.train_id] = _Watch(
                reading, _PROOFS * running, running and not self._in_a_platform(reading)
            )
        else:
            last, watch.reading = watch.reading, reading
            claimed_m = min(report.speed_mps, last.report.speed_mps) * (report.time_s - last.report.time_s)
            gone_m = reading.sign * self._line.layout.between_m(last.place_m, reading.place_m)
            gone_m = 0.0 if reading.jumped else gone_m
            moving = report.speed_mps > _MOVING_MPS and gone_m > _BORNE_OUT * claimed_m and gone_m > _MOVING_MPS / 10
            watch.proofs = watch.proofs + 1 if moving else 0
            watch.first_seen_running = watch.first_seen_running and moving
        self.order(report.train_id, held)

    def order(self, train_id: str, held: bool) -> None:
        watch = self._watches[train_id]
        watch.latched = held and (watch.latched or (watch.proofs < _PROOFS and self._in_a_platform(watch.reading)))

    def _in_a_platform(self, reading: Reading) -> bool:
        line, sign = self._line, reading.sign
        past_m = (sign * line.layout.between_m(each.place_m(sign), reading.place_m) for each in line.stops.distinct)
        return any(-SHORT_M <= each_m <= line.longest_m + PAST_M for each_m in past_m)

    def is_latched(self, train_id: str) -> bool:
        return self._watches[train_id].latched

    def must_hold(self, train: Train, hold_s: float | None) -> bool:
        """Whether the only advice that this train may have is a hold."""
        watch = self._watches[train.id]
        return hold_s is not None and (watch.latched or watch.proofs < _PROOFS or not train.under_way)

    def not_before_s(self, station: str, train: Train) -> float:
        """The timetable's departure from the last stop before `station`, wherever the train seems to be."""
        if self._watches[train.id].first_seen_running:
            return 0.0
        stations = train.duty.trip.stations
        named = (stop for stop, each in enumerate(stations) if self._line.stations[each].id == station)
        goal = min(named, key=lambda stop: abs(stop - train.target))  # a lap has it at both ends
        calls = [stop for stop in range(goal) if stations[stop] not in train.skips]
        return train.duty.departure_s(calls[-1]) if calls else 0.0

    def objection(self, advice: Advice, train: Train, hold_s: float | None) -> str | None:
        watch, depart_s = self._watches[train.id], advice.depart_s or 0.0
        if hold_s is not None and self.must_hold(train, hold_s):
            if not advice.held or depart_s < min(hold_s, advice.valid_until_s) - _ROUNDING_S:
                return "the ATS holds it"
            watch.latched = watch.latched or train.at_platform
        early = max(depart_s, advice.issued_s) < self.not_before_s(advice.next_station, train) - _ROUNDING_S
        return "it is not yet due to leave" if early else None
