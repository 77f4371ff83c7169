"""A folder of this user's own among the temporary files, for when there is nowhere better to write."""

import os
import stat
import tempfile
from pathlib import Path


def private_folder() -> Path | None:
    """Returns the folder, or None if it cannot be made or if someone else could have put files in it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        folder = Path(tempfile.gettempdir(), f"ato-advisor-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    ours = user is None or (found.st_uid == user and not found.st_mode & 0o077)
    return folder if ours and stat.S_ISDIR(found.st_mode) else None
