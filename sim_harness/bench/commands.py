"""How long whole commands take, each as a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ato_advisor.errors import RunError
from sim_harness.bench.timing import Figure

# A process's peak memory starts at that of its parent, so the command is started by a small one.
_LAUNCHER = """
import resource, subprocess, sys, time
started_s = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started_s, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed_command(*arguments: object, cache: str = "off") -> tuple[float, float]:
    """Seconds, and the most memory in MB."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False, env=os.environ | {"ATO_CACHE_DIR": cache})
    if done.returncode:
        raise RunError(f"{' '.join(map(str, arguments))} failed")
    took_s, most = map(float, done.stdout.split())
    return took_s, most / (1e6 if sys.platform == "darwin" else 1e3)


def bench_startup(quick: bool) -> Iterator[Figure]:
    repeats = 1 if quick else 5
    for arguments, target in ((["--help"], "<= 0.5"), (["check", "guangzhou-7"], "<= 2")):
        took_s = min(timed_command("ato_advisor", *arguments)[0] for _ in range(1 + repeats))
        yield Figure(f"ato-advisor {arguments[0]}", took_s, "s", target)


def bench_day(quick: bool) -> Iterator[Figure]:
    line = "xian-two-trains" if quick else "guangzhou-7"
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder:
        timed_command("sim_harness", "run", "xian-two-trains", "--mode", "optimised", "--out", folder)  # compiles
        took_s, _ = timed_command("ato_advisor", "plan", line, "--store", Path(folder, "plans.db"))
        yield Figure(f"plan {line}", took_s, "s", "<= 60", "library, both day plans and the optimised timetable")
        took_s, memory_mb = timed_command("sim_harness", "run", line, "--mode", "coordinated", "--out", folder)
        yield Figure("Whole-day coordinated run", took_s, "s", "<= 120", "with its planning, files and report")
        yield Figure("Its memory", memory_mb, "MB", "<= 1000")
