"""Notices a train that does not take what it was declared to, from where its arrivals fall."""

import math

from protocols.messages import Takes

_TELLING_S = 4.0  # a leg shows something only if the advised arrival is this far from the timetable's
_KEPT_S, _ON_TIME_S = 2.5, 1.5
_ASTRAY_S = 4.0
_BLIND_SCATTER = 0.03  # of its run time, by which a level may be off for the train's load alone
_GAIN, _RAISED, _CLEARED = 0.25, 0.6, 0.3
_RETRY_S = 3600.0


class Uptake:
    def __init__(self, declared: Takes) -> None:
        self.declared = declared
        self._missed = {"phases": 0.0, "arrivals": 0.0}  # shares of the recent legs
        self._raised = dict.fromkeys(self._missed, False)
        self._kept = 0  # telling legs on which it arrived as advised, since the last that it missed
        self._as_times_until_s = -math.inf

    def takes(self, now_s: float) -> Takes:
        """What it is advised as."""
        return "times" if now_s < self._as_times_until_s else self.declared

    @property
    def keeps_times(self) -> bool:
        return not self._raised["arrivals"]

    def fault(self, now_s: float) -> str:
        if self.takes(now_s) != self.declared and self.keeps_times:
            return "it keeps the advised times but not the phases, so it is advised as `times`"
        misses = self._raised["phases"] if self.takes(now_s) == "phases" else not self.keeps_times
        return f"it was declared to take `{self.declared}`, and does not drive as advised" * misses

    def _note(self, what: str, missed: bool) -> None:
        self._missed[what] += _GAIN * (missed - self._missed[what])
        self._raised[what] = self._missed[what] > (_CLEARED if self._raised[what] else _RAISED)

    def arrived(self, off_advice_s: float, off_timetable_s: float, is_learnt: bool, run_s: float, now_s: float) -> bool:
        """By how much it missed each. Until its ATO `is_learnt`, any time but the timetable's may be how it obeys.

        Says whether the leg shows what the ATO makes of advice.
        """
        astray_s = max(_ASTRAY_S, _BLIND_SCATTER * run_s * (self.declared == "levels"))
        telling = abs(off_advice_s - off_timetable_s) > _TELLING_S
        ignored = telling and abs(off_timetable_s) < _ON_TIME_S and abs(off_advice_s) > astray_s - 0.5
        missed = ignored or (is_learnt and abs(off_advice_s) > astray_s)
        if telling or missed:
            self._note("arrivals", missed)
            self._kept = 0 if missed else self._kept + (abs(off_advice_s) < _KEPT_S)
        if self._raised["phases"] and self._kept >= 2:
            self._as_times_until_s = now_s + _RETRY_S
            self._missed["phases"], self._raised["phases"] = _CLEARED, False
        return self.keeps_times

    def drove(self, ignored_phases: bool) -> None:
        self._note("phases", ignored_phases)
