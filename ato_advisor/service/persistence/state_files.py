"""Where a daemon keeps its orders and its broker session: beside the plan store, or else in the user's state folder.

Daemons that share a place each lock a numbered slot in it, so that none writes over another's files.
"""

import contextlib
import glob
import os
import sys
from itertools import count
from pathlib import Path
from typing import BinaryIO

import structlog

from ato_advisor.runtime.private_folder import private_folder
from ato_advisor.service.settings import Settings

log = structlog.get_logger()


def _file_name(text: str) -> str:
    return "".join(c if c.isalnum() or c in "-_." else f"%{ord(c):x}" for c in text)[:100]


def _state_folder() -> Path | None:
    """Returns the user's state folder, or None if there is no home folder."""
    chosen = os.environ.get("XDG_STATE_HOME") or (os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None)
    try:
        return Path(chosen or Path.home() / ".local" / "state", "ato-advisor")
    except RuntimeError:
        return None


def _stems(line_id: str, settings: Settings) -> list[Path]:
    """Returns the start of the files' paths in each possible folder, the preferred folder first."""
    line, broker = _file_name(line_id).replace(".", "%2e")[:100], settings.broker
    stems = [settings.store.with_name(f"{settings.store.name}.{line}")] if settings.store else []
    if settings.clock == "wall":  # a simulator's run leaves nothing there for the next, nor for a real railway
        host = "127.0.0.1" if broker.host == "localhost" else broker.host
        name = f"{_file_name(host)}-{broker.port}.{line}"
        stems += [folder / name for folder in (_state_folder(), private_folder()) if folder]
    return stems if settings.keep_orders else []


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


def _claim(stem: Path) -> tuple[Path, BinaryIO]:
    """Claims the first free slot.

    Returns its orders file, and its session file, which stays locked while it is open.
    """
    stem.parent.mkdir(parents=True, exist_ok=True)
    for slot in count():
        file = Path(f"{stem}.session-{slot}").open("a+b", buffering=0)  # noqa: SIM115
        if _lock(file):
            break
        file.close()
    return Path(f"{stem}.orders{f'-{slot}' if slot else ''}.json"), file


class StateFiles:
    """The orders file and the session file of one daemon. Both are None for a daemon that is to keep nothing."""

    def __init__(self, line_id: str, settings: Settings) -> None:
        self._stems = _stems(line_id, settings)
        self.orders = Path(f"{self._stems[0]}.orders.json") if self._stems else None
        self.session: BinaryIO | None = None
        for stem in self._stems:
            try:
                self.orders, self.session = _claim(stem)
                break
            except OSError as error:
                log.warning("state_unwritable", folder=str(stem.parent), cause=str(error))

    def all_orders(self) -> list[Path]:
        """Lists the orders files of every slot in every folder, since the last daemon may have used another."""
        found: list[Path] = []
        for stem in self._stems:
            with contextlib.suppress(OSError):
                found += sorted(stem.parent.glob(f"{glob.escape(stem.name)}.orders*.json"))
        return found

    def close(self) -> None:
        if self.session:
            self.session.close()
