"""The departure inhibit: no advice lets a train go that is held or not yet due, whatever the estimator believes.

It reads the raw reports for itself, and takes a train to be standing unless they show otherwise twice over. A held
train that it has once seen standing at a platform gets nothing but a hold until it is released.
"""

from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.platforms import FIRST_SEEN_STANDING_MPS, PAST_M, SHORT_M
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import Reading
from ato_advisor.railway.line import Line
from protocols import Advice

_MOVING_MPS = 0.3
_BORNE_OUT = 0.3  # of the distance that its speed claims
_PROOFS = 2
_ROUNDING_S = 0.01


class DepartureInhibit:
    """Of one train."""

    __slots__ = ("_first_seen_running", "_line", "_proofs", "latched", "reading")

    def __init__(self, line: Line, first: Reading) -> None:
        running = first.report.speed_mps > FIRST_SEEN_STANDING_MPS  # a first report has nothing to be checked against
        self._line, self.reading, self.latched = line, first, False
        self._proofs = _PROOFS * running  # reports in a row that show it moving
        self._first_seen_running = running and not self.platforms()  # such a train may be ahead of its time

    def see(self, reading: Reading) -> None:
        last, report, gone_m, self.reading = self.reading.report, reading.report, reading.gone_m, reading
        claimed_m = min(report.speed_mps, last.speed_mps) * (report.time_s - last.time_s)
        if report.speed_mps > _MOVING_MPS and gone_m > _BORNE_OUT * claimed_m and gone_m > _MOVING_MPS / 10:
            self._proofs += 1
        else:
            self._proofs, self._first_seen_running = 0, False

    def order(self, held: bool) -> None:
        self.latched = held and (self.latched or (self._proofs < _PROOFS and bool(self.platforms())))

    def platforms(self) -> list[str]:
        """The stations in whose platforms its last report lies."""
        line, (_, sign, place_m, *_) = self._line, self.reading
        past_m = ((each.id, sign * line.layout.between_m(each.place_m(sign), place_m)) for each in line.stops.distinct)
        return [name for name, each_m in past_m if -SHORT_M <= each_m <= line.longest_m + PAST_M]

    def must_hold(self, train: TrainState) -> bool:
        """Whether the only advice that this train may have, if it is held, is a hold."""
        under_way = train.speed_mps > 0 and train.state != states.LEAVING and not train.doubt
        return self.latched or self._proofs < _PROOFS or not under_way

    def not_before_s(self, depart_s: float) -> float:
        """From the target's earliest departure."""
        return 0.0 if self._first_seen_running else max(depart_s, 0.0)

    def objection(self, advice: Advice, train: TrainState, due_s: float, held_until_s: float | None) -> str | None:
        depart_s = advice.depart_s or 0.0
        if held_until_s is not None and self.must_hold(train):
            if not advice.held or depart_s < min(held_until_s, advice.valid_until_s) - _ROUNDING_S:
                return "the ATS holds it"
            self.latched = self.latched or train.at_platform
        return (
            "it is not yet due to leave"
            if max(depart_s, advice.issued_s) < self.not_before_s(due_s) - _ROUNDING_S
            else None
        )
