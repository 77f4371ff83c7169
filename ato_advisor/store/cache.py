"""The user's cache of plans, for commands that are given no plan store. All that it holds can be computed again."""

import contextlib
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from ato_advisor.kernels.source_digest import source_digest
from ato_advisor.planning.plan import Mode, PeakSettings, Plan, line_key
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.store.plans import OnReady, obtain_plans

MAX_BYTES = 500_000_000
_PATTERN = "plans-*.sqlite*"


def cache_folder() -> Path | None:
    """Returns the cache's folder, or None if the cache is switched off or the user has no home folder."""
    if chosen := os.environ.get("ATO_CACHE_DIR"):
        return None if chosen == "off" else Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ato-advisor")
    except RuntimeError:
        return None


def prune(most_bytes: int = MAX_BYTES) -> int:
    """Deletes the least recently used files until the cache fits its size. Returns the bytes that are left."""
    folder, kept_bytes = cache_folder(), 0
    with contextlib.suppress(OSError):
        files = [(file.stat(), file) for file in folder.glob(_PATTERN)] if folder else []
        for stat, file in sorted(files, key=lambda each: -each[0].st_mtime):
            if most_bytes and kept_bytes + stat.st_size <= most_bytes:
                kept_bytes += stat.st_size
            else:
                file.unlink(missing_ok=True)
    return kept_bytes


def plans_for(
    line: Line,
    modes: Sequence[Mode],
    peaks: PeakSettings,
    store: Path | None,
    pool: Executor | None = None,
    window: range | None = None,
    on_ready: OnReady | None = None,
) -> dict[Mode, Plan]:
    """Returns plans from `store`, or else from the cache. A plan store holds whole days, whatever the `window`.

    The cache has a file for each line and each version of the planner's code.
    """
    if store or (folder := cache_folder()) is None:
        return obtain_plans(line, modes, peaks, store, pool, window=None if store else window, on_ready=on_ready)
    path = folder / f"plans-{line_key(line)[:16]}-{source_digest(obtain_plans.__module__)}.sqlite"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        plans = obtain_plans(line, modes, peaks, path, pool, lambda _: None, window, on_ready)
        os.utime(path)
    except (OSError, InputError, RunError):
        return obtain_plans(line, modes, peaks, None, pool, window=window, on_ready=on_ready)
    prune()
    return {mode: replace(plan, version=1) for mode, plan in plans.items()}
