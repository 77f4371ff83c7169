"""The degraded modes of a train, or of the line. Each is entered when a CUSUM of its evidence reaches a limit."""

import math
from enum import Enum

from ato_advisor.advisory.cusum import cusum
from ato_advisor.advisory.faults import Trouble


class Degraded(Enum):
    """The limit, how long the mode lasts, its fault, and its cause. With no duration, it lasts until the sum is 0."""

    # The evidence is what was lost against the baseline run, in legs' worth of traction energy. Advice is then eco.
    TRAIN_NOT_PAYING = 1.5, 900.0, Trouble.NOT_PAYING, ""
    LINE_NOT_PAYING = 4.0, 1800.0, Trouble.NOT_PAYING, ""
    # A second that was lent to a train costs dear to win back if it then has to be left to itself. Advice is eco.
    LATELY_UNTRUSTED = 1.0, 600.0, None, ""
    # The evidence is a count of legs.
    IGNORES_PHASES = 4.0, None, Trouble.NOT_TAKING, "it was declared to take `{}`, and does not drive as advised"
    MISSES_ARRIVALS = 3.9, None, Trouble.NOT_TAKING, "it was declared to take `{}`, and does not drive as advised"
    KEEPS_ONLY_TIMES = (
        3.0,
        3600.0,
        Trouble.NOT_TAKING,
        "it keeps the advised times but not the phases, so it is advised as `times`",
    )

    def __init__(self, limit: float, lasts_s: float | None, trouble: Trouble | None, cause: str) -> None:
        self.limit, self.lasts_s, self.trouble, self.cause = limit, lasts_s, trouble, cause


MISSED, KEPT = 1.0, -1.4  # of a leg: the sum rises while more than about six legs in ten are missed


class DegradedModes:
    def __init__(self) -> None:
        self._sums: dict[Degraded, float] = {}
        self._until_s: dict[Degraded, float] = {}

    def active(self, now_s: float) -> list[Degraded]:
        return [mode for mode, until_s in self._until_s.items() if now_s < until_s]

    def end(self, mode: Degraded) -> None:
        self._sums.pop(mode, None)
        self._until_s.pop(mode, None)

    def note(self, mode: Degraded, evidence: float, now_s: float) -> bool:
        """Says whether that began the mode."""
        active = now_s < self._until_s.get(mode, -math.inf)
        if active and mode.lasts_s:
            return False
        total = self._sums[mode] = cusum(self._sums.get(mode, 0.0), float(evidence), mode.limit)
        if total >= mode.limit:
            self._until_s[mode] = now_s + (mode.lasts_s or math.inf)
            self._sums[mode] = 0.0 if mode.lasts_s else total
        elif total == 0:
            self.end(mode)
        return total >= mode.limit and not active
