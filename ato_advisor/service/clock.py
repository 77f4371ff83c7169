"""The advisor's time, from the system clock or, with `--clock messages`, from the reports.

No single train can move it.
"""

import heapq
import time

from ato_advisor.advisory.estimate.screening import MAX_AGE_S, MAX_LEAD_S, STALE_S

_OWN_TIME_S = 1800.0  # a train up to this far ahead is advised by its own time; further is a wrong clock
_LONE_REPORTS = 3  # a train counts as the only one left after this many reports in a row,
_LONE_WALL_S = 1.0  # if the others have been silent for this long
_SYNC_LEADS_WALL_S = 5.0
_PLAUSIBLE_S = (0.0, 1e10)
_MOST_TRAINS = 2000
_STEP_S = 2.0  # a smaller change of the system clock is within what reports may be off anyway
_DECIDED_S = 2.0  # the time after a step by which most trains have reported


class WallClock:
    """The system's time, counted on the monotonic clock so that a step in the system clock can be detected.

    A step is followed unless more of the trains that report are on the old time than on the new. So when the daemon's
    clock alone goes wrong, advice goes on as if it had not.
    """

    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()
        self._heard: dict[str, tuple[float, float]] = {}  # by train: its clock's offset, and when it was heard
        self.disputed_s = 0.0  # a step that is not being followed
        self._agreed_wall_s = time.monotonic()

    def is_undecided(self, wall_s: float) -> bool:
        """Says whether the system clock has just stepped, and the trains have yet to show whether theirs have too."""
        return bool(self.disputed_s) and wall_s - self._agreed_wall_s < _DECIDED_S

    @property
    def now_s(self) -> float:
        return time.monotonic() + self._offset_s

    def hear(self, train_id: str, time_s: float, wall_s: float) -> None:
        self._heard.pop(train_id, None)
        self._heard[train_id] = time_s - wall_s, wall_s
        if len(self._heard) > _MOST_TRAINS:
            del self._heard[next(iter(self._heard))]

    def _trains_on(self, offset_s: float, wall_s: float) -> int:
        recent_s = (own_s for own_s, heard_s in self._heard.values() if wall_s - heard_s < MAX_AGE_S)
        return sum(-MAX_LEAD_S <= offset_s - own_s <= MAX_AGE_S for own_s in recent_s)

    def follow(self) -> float:
        """Reads the system clock. Returns the step that it follows now, or 0."""
        wall_s = time.monotonic()
        offset_s = time.time() - wall_s
        if time.monotonic() - wall_s > _STEP_S / 100:  # the thread was held up between the two readings
            return 0.0
        step_s = offset_s - self._offset_s
        if abs(step_s) < _STEP_S:
            step_s = 0.0
        elif self._trains_on(offset_s, wall_s) < self._trains_on(self._offset_s, wall_s):
            self.disputed_s = step_s
            return 0.0
        self._offset_s, self.disputed_s, self._agreed_wall_s = offset_s, 0.0, wall_s
        return step_s


class MessageClock:
    """The latest time that two trains have reached, or one if it is alone.

    A simulator's `Sync` overrules the trains.
    """

    def __init__(self) -> None:
        self.now_s: float | None = None
        self._heard: dict[str, float] = {}
        self._strangers: dict[str, float] = {}  # trains whose time is far off, since the last report that was not
        self._last_train, self._in_a_row = "", 0
        self._others_wall_s = self._in_time_wall_s = self._synced_wall_s = float("-inf")

    def synchronise(self, time_s: float, wall_s: float) -> None:
        if _PLAUSIBLE_S[0] <= time_s < _PLAUSIBLE_S[1]:
            self.now_s, self._synced_wall_s = time_s, wall_s
            self._heard.clear()

    def hear(self, train_id: str, time_s: float, wall_s: float) -> float:
        """Notes a report's time, and returns the time by which to judge that report."""
        if not _PLAUSIBLE_S[0] <= time_s < _PLAUSIBLE_S[1]:
            return self.now_s or 0.0
        if train_id != self._last_train:
            self._last_train, self._in_a_row, self._others_wall_s = train_id, 0, self._in_time_wall_s
        self._in_a_row += 1
        if self.now_s is None:
            self.now_s = time_s
        if not -MAX_AGE_S <= time_s - self.now_s <= _OWN_TIME_S and not self._jumps(train_id, time_s, wall_s):
            return self.now_s
        self._in_time_wall_s = wall_s
        self._strangers.clear()
        if wall_s - self._synced_wall_s > _SYNC_LEADS_WALL_S:
            self._advance(train_id, time_s, wall_s)
        return max(self.now_s, time_s)

    def _jumps(self, train_id: str, time_s: float, wall_s: float) -> bool:
        """Jumps to a new time if no train is left on the old one, as when a simulator restarts or skips ahead."""
        if len(self._strangers) < _MOST_TRAINS:
            self._strangers[train_id] = time_s
        silent_s = wall_s - max(self._in_time_wall_s, self._synced_wall_s)
        agreeing = sum(abs(other_s - time_s) <= STALE_S for other_s in self._strangers.values())
        if silent_s < _LONE_WALL_S or not (
            agreeing > 1 or self._in_a_row >= _LONE_REPORTS or silent_s > 5 * _LONE_WALL_S
        ):
            return False
        self.now_s = time_s
        self._heard.clear()
        return True

    def _advance(self, train_id: str, time_s: float, wall_s: float) -> None:
        assert self.now_s is not None
        if self._in_a_row >= _LONE_REPORTS and wall_s - self._others_wall_s >= _LONE_WALL_S:
            self._heard.clear()
        if train_id in self._heard or len(self._heard) < _MOST_TRAINS:
            self._heard[train_id] = time_s
        if time_s > self.now_s:
            reached_s = heapq.nlargest(2, self._heard.values())[-1]
            if reached_s > self.now_s:
                self.now_s = reached_s
                self._heard = {name: at_s for name, at_s in self._heard.items() if at_s > reached_s - STALE_S}
