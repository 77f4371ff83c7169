"""How a time is measured and a figure reported."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float | None  # None if it could not be measured
    unit: str
    target: str = ""  # such as ">= 50"
    note: str = ""

    @property
    def met(self) -> bool | None:
        if not self.target or self.value is None:
            return None
        bound = float(self.target.split()[1])
        return self.value >= bound if self.target.startswith(">") else self.value <= bound


def least_s(job: Callable[[], object], repeats: int) -> float:
    """Returns the quickest of several repeats, after one that warms up, since noise only ever adds time."""
    job()
    times_s = []
    for _ in range(repeats):
        started_s = time.perf_counter()
        job()
        times_s.append(time.perf_counter() - started_s)
    return min(times_s)
