"""The daemon's lasting session at the broker, in which commands wait for it while it is away.

Its client id is kept in a file, whose time says when the daemon last had no command waiting.
"""

import contextlib
import os
import re
import secrets
import time
from typing import BinaryIO

import structlog

_NOTED_EVERY_S = 5.0
# Two daemons with one id throw each other off as fast as they can reconnect. The newcomer counts to two first.
_THROWN_OFF_S, _THROWN_OFF_TIMES = 2.0, 2

log = structlog.get_logger()


class Session:
    """Times are on the monotonic clock."""

    def __init__(self, file: BinaryIO | None) -> None:
        self._file, self._thrown_off = file, 0
        self._present_s = self._noted_s = time.monotonic()
        self.client_id = self._kept_id() or self._new_id()

    def _kept_id(self) -> str | None:
        """A copy of the folder, as for a standby, must not share the session; so the file names its own inode."""
        with contextlib.suppress(OSError):
            if self._file:
                found, _ = os.fstat(self._file.fileno()), self._file.seek(0)
                kept = re.fullmatch(rb"(ato-advisor-\w{10}) (\d+)\n", self._file.read(100))
                if kept and int(kept[2]) == found.st_ino:
                    self._present_s -= max(time.time() - found.st_mtime, 0.0)
                    return kept[1].decode()
        return None

    def _new_id(self) -> str:
        client_id = f"ato-advisor-{secrets.token_hex(5)}"
        with contextlib.suppress(OSError):
            if self._file:
                self._file.truncate(0)
                self._file.write(f"{client_id} {os.fstat(self._file.fileno()).st_ino}\n".encode())
        return client_id

    def note_loss(self, lasted_s: float | None) -> None:
        """`lasted_s` is None unless the broker had resumed the session.

        A clone of the disk has the same inodes, so only its behaviour shows that another daemon has this id.
        """
        self._thrown_off = self._thrown_off + 1 if lasted_s is not None and lasted_s < _THROWN_OFF_S else 0
        if self._thrown_off >= _THROWN_OFF_TIMES:
            self._thrown_off, self.client_id = 0, self._new_id()
            log.warning("session_replaced", cause="another client seems to have its id", client_id=self.client_id)

    def away_s(self) -> float:
        """The longest that a command can have waited in the session."""
        return time.monotonic() - self._present_s

    def note_present(self) -> None:
        self._present_s = time.monotonic()
        if self._file and self._present_s - self._noted_s >= _NOTED_EVERY_S:
            self._noted_s = self._present_s
            with contextlib.suppress(OSError):
                os.utime(self._file.name)
