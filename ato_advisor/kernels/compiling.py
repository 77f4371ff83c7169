"""Kernels are compiled once and kept on disk. On a first run several processes share that work."""

import atexit
import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

from ato_advisor.kernels.source_digest import source_digest
from ato_advisor.runtime.garbage_collection import collect_seldom
from ato_advisor.runtime.private_folder import private_folder
from ato_advisor.runtime.workers import cores

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning, since kernels test for them.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_PATIENCE_S = 30.0  # the longest wait for another process, which may be frozen


def _stem(kernel: Any) -> Path | None:
    """Returns the start of the paths of a kernel's cache files, or None if there is no cache."""
    folder, function = kernel.stats.cache_path, kernel.py_func
    return Path(folder, f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}") if folder else None


@contextlib.contextmanager
def _turn_at(stem: Path) -> Iterator[None]:
    """Waits while another process compiles the kernel.

    Locks are taken from caller to callee, so they cannot deadlock.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            file, until_s = stack.enter_context(Path(f"{stem}.lock").open("a")), time.monotonic() + _PATIENCE_S
            while time.monotonic() < until_s:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


def _cached(function: Callable[..., object], decorator: Callable[..., Any]) -> Any:
    from numba import config

    with contextlib.suppress(RuntimeError):
        return decorator(cache=True)(function)
    # Neither the install nor a home folder can be written to.
    config.CACHE_DIR = str(private_folder() or "")
    with contextlib.suppress(RuntimeError):
        return decorator(cache=True)(function)
    return decorator()(function)


def compiled(function: Callable[..., object], **options: bool) -> Any:
    from numba import config, njit, types
    from numba.core.compiler_lock import global_compiler_lock

    function.__qualname__ += f"_{source_digest(function.__module__)}"  # which names its files in the cache
    decorator = partial(njit, error_model="numpy", fastmath=_FAST_MATH, no_cfunc_wrapper=True, **options)
    kernel = _cached(function, decorator)
    if config.DISABLE_JIT:
        return kernel
    load_or_compile, for_call = kernel.compile, kernel.get_call_template

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, _turn_at(stem) if (stem := _stem(kernel)) else contextlib.nullcontext():
            try:
                return load_or_compile(signature)
            except OSError:  # from a full disk; by then numba has the kernel in memory
                return load_or_compile(signature)

    kernel.compile = in_turn
    # Otherwise the kernel would be compiled again for each constant that another kernel passes to it.
    kernel.get_call_template = lambda kinds, named: for_call(tuple(map(types.unliteral, kinds)), named)
    return kernel


def compile_beside(job: Callable[[], None], last: Any) -> None:
    """Runs `job` in a process of its own for as long as this one lives, unless the kernel `last` is in the cache."""
    stem = _stem(last) if hasattr(last, "stats") and cores() > 1 else None
    if stem and not any(stem.parent.glob(f"{stem.name}-*.nbi")):
        calls = "".join(
            f"; from {each.__module__} import {each.__name__} as job; job()" for each in (collect_seldom, job)
        )
        code = f"import sys; sys.path[:] = {sys.path!r}{calls}"
        with contextlib.suppress(OSError):
            helper = subprocess.Popen([sys.executable, "-c", code], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
            atexit.register(helper.kill)
