"""How long a method took."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from numba.core.event import install_timer

_T = TypeVar("_T")


@dataclass(frozen=True)
class Timed(Generic[_T]):
    result: _T
    took_s: float


def timed(job: Callable[..., _T], *arguments: Any) -> Timed[_T]:
    """Times a job by the wall clock, less the time spent compiling or loading kernels."""
    compiling_s: list[float] = []
    started_s = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling_s.append):
        result = job(*arguments)
    return Timed(result, max(time.perf_counter() - started_s - sum(compiling_s), 1e-6))
