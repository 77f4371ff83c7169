"""The daemon's lasting session at the broker, in which commands wait for it while it is away.

Its client id is kept in a file beside the plan store. The file is locked, so that daemons which share a store take one
each; and its time says when the daemon last had no command waiting.
"""

import contextlib
import hashlib
import os
import re
import secrets
import sys
import time
from itertools import count
from pathlib import Path
from typing import BinaryIO

from ato_advisor.runtime.private_folder import private_folder
from ato_advisor.service.persistence.orders_file import beside_store
from ato_advisor.service.settings import Settings

_NOTED_EVERY_S = 5.0


def _lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _claim(stem: Path) -> BinaryIO:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for slot in count():
        file = Path(f"{stem}-{slot}").open("a+b", buffering=0)  # noqa: SIM115 (its lock lasts while it is open)
        if _lock(file):
            break
        file.close()
    return file


class Session:
    def __init__(self, line_id: str, settings: Settings) -> None:
        self.client_id = f"ato-advisor-{secrets.token_hex(5)}"
        self._file: BinaryIO | None = None
        self._present_s = self._noted_s = time.time()
        stems = [beside_store(settings.store, line_id, "session")] if settings.store else []
        name = hashlib.sha256(f"{settings.broker} {line_id}".encode()).hexdigest()[:16]
        for stem in (*stems, None):
            with contextlib.suppress(OSError):
                if stem := stem or ((folder := private_folder()) and folder / f"session-{name}"):
                    self._take_up(_claim(stem))
                    return

    def _take_up(self, file: BinaryIO) -> None:
        """A copy of the folder, as for a standby, must not share the session; so the file names its own inode."""
        self._file, found = file, os.fstat(file.fileno())
        file.seek(0)
        kept = re.fullmatch(rb"(ato-advisor-\w{10}) (\d+)\n", file.read(100))
        if kept and int(kept[2]) == found.st_ino:
            self.client_id, self._present_s = kept[1].decode(), min(found.st_mtime, self._present_s)
        else:
            file.truncate(0)
            file.write(f"{self.client_id} {found.st_ino}\n".encode())

    def away_s(self) -> float:
        """The longest that a command can have waited in the session."""
        return max(time.time() - self._present_s, 0.0)

    def note_present(self) -> None:
        self._present_s = time.time()
        if self._file and abs(self._present_s - self._noted_s) >= _NOTED_EVERY_S:
            self._noted_s = self._present_s
            with contextlib.suppress(OSError):
                os.utime(self._file.name)

    def close(self) -> None:
        if self._file:
            self._file.close()
