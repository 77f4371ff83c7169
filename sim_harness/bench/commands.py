"""How long whole commands take, each as a process of its own."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ato_advisor.runtime.errors import RunError
from sim_harness.bench.timing import Figure

# A process's peak memory starts at that of its parent, so the command is started by a small one. Where there is a
# /proc, that also sums the memory of the command and its workers.
_LAUNCHER = """
import contextlib, glob, resource, subprocess, sys, time
def held_kb(root):
    rows = {}
    for path in glob.glob("/proc/[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError), open(path) as file:
            fields = file.read().rpartition(")")[2].split()
            rows[int(path.split("/")[2])] = int(fields[1]), int(fields[21]) * resource.getpagesize() / 1e3
    return sum(kb for pid, (parent, kb) in rows.items() if root in (pid, parent))
started_s, most, command = time.perf_counter(), 0, subprocess.Popen(sys.argv[1:])
while command.returncode is None:
    try:
        command.wait(0.25)
    except subprocess.TimeoutExpired:
        most = max(most, held_kb(command.pid))
took_s, used = time.perf_counter() - started_s, resource.getrusage(resource.RUSAGE_CHILDREN)
print(f"\\n{took_s} {max(most, used.ru_maxrss)} {used.ru_utime + used.ru_stime}")
sys.exit(command.returncode)
"""


class CommandCost(NamedTuple):
    took_s: float
    memory_mb: float  # the most at once
    cpu_s: float  # with that of its workers
    output: str


def timed_command(*arguments: object, env: Mapping[str, str] | None = None) -> CommandCost:
    """Times a `python -m` command, with no cache of plans unless `env` names one."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", *map(str, arguments)]
    settings = {**os.environ, "ATO_CACHE_DIR": "off", **(env or {})}
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False, env=settings, text=True)
    if done.returncode:
        raise RunError(f"{' '.join(map(str, arguments))} failed")
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    took_s, most, cpu_s = map(float, figures.split())
    return CommandCost(took_s, most / (1e6 if sys.platform == "darwin" else 1e3), cpu_s, output)


def bench_startup(quick: bool) -> Iterator[Figure]:
    repeats = 1 if quick else 5
    for arguments, target in ((["--help"], "<= 0.5"), (["check", "guangzhou-7"], "<= 2")):
        took_s = min(timed_command("ato_advisor", *arguments).took_s for _ in range(1 + repeats))
        yield Figure(f"ato-advisor {arguments[0]}", took_s, "s", target)
