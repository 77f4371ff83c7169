"""Which of a line's daemons advises. The active one beats; when it falls silent, one that stands by takes over.

Each takeover starts a higher epoch, which every advice carries, so a train can always tell whose advice is current.
If two are ever active, as after a network split, the lower epoch gives way at the first beat that it hears.
"""

import math

from protocols import Heartbeat

BEAT_S = 0.4
SILENCE_S = 1.5
_DEFERENCE_S = 0.5  # so that of two that start together, the one marked as standby stays so


class Election:
    """Times are on the monotonic clock."""

    def __init__(self, name: str, standby: bool) -> None:
        self.name = name
        self.epoch = 0
        self.active = False
        self._patience_s = SILENCE_S + _DEFERENCE_S * standby
        self._highest = 0
        self._leader: str | None = None
        self._leader_s = -math.inf
        self._listening_s = math.inf
        self._ticked_s = -math.inf
        self._peer_s = -math.inf

    def other_leads(self, now_s: float) -> bool:
        return now_s - self._leader_s < self._patience_s

    def is_alone(self, now_s: float) -> bool:
        return now_s - self._peer_s > self._patience_s

    def has_listened(self, now_s: float) -> bool:
        """For long enough to have heard an active daemon."""
        return now_s - self._listening_s > 2 * BEAT_S

    def may_publish(self, now_s: float) -> bool:
        """Not after a stall, during which another may have taken over."""
        return self.active and (self._peer_s == -math.inf or now_s - self._ticked_s < SILENCE_S)

    def connection_changed(self, connected: bool, now_s: float) -> None:
        self._listening_s = now_s if connected else math.inf
        self.active = self.active and self._peer_s == -math.inf

    def saw_epoch(self, epoch: int) -> None:
        self._highest = max(self._highest, epoch)

    def hear(self, beat: Heartbeat, now_s: float) -> None:
        if beat.issuer == self.name:
            return
        self._peer_s = now_s
        self.saw_epoch(beat.epoch)
        if beat.active and not (self.active and (self.epoch, self.name) > (beat.epoch, beat.issuer)):
            self.active, self._leader, self._leader_s = False, beat.issuer, now_s

    def gone(self, name: str | None) -> None:
        """The broker has sent a daemon's will, so there is no need to wait out its silence."""
        if name == self._leader:
            self._leader_s = -math.inf

    def tick(self, now_s: float, unix_s: float, fit: bool) -> None:
        """`fit` says whether this daemon could advise."""
        if now_s - self._ticked_s > SILENCE_S - BEAT_S and self._leader_s > -math.inf:
            # After a stall of its own, the leader's beats and orders may be waiting unread.
            self._leader_s = now_s if self.other_leads(self._ticked_s) else self._leader_s
        if not fit or (self.active and not self.may_publish(now_s)):
            self._listening_s = max(self._listening_s, now_s) if self.active else self._listening_s
            self.active = False
        elif not self.active and not self.other_leads(now_s) and now_s - self._listening_s > self._patience_s:
            self.active, self.epoch = True, max(self._highest + 1, self.epoch + 1, int(unix_s))
        self._ticked_s = now_s
