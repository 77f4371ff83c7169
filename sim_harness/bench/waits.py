"""How long the user waits for whole commands, and what a whole day costs."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import yaml

from ato_advisor.formats.line.file import locate
from sim_harness.bench.commands import CommandCost, timed_command
from sim_harness.bench.timing import Figure

_SMALL, _USUAL = "xian-two-trains", "guangzhou-7"
_COPIES = 10


def end_to_end(line: str, copies: int) -> str:
    """Returns the text of a plain line's file, with the line repeated end to end and the same headways."""
    document = yaml.safe_load(locate(line).read_text(encoding="utf-8"))
    length_m = document["stations"][-1]["position_m"] - document["stations"][0]["position_m"]
    for holder, key in ((document, "stations"), (document["supply"], "substations")):
        holder[key] = holder[key] + [
            row | {"id": f"{row['id']}-{copy}", "position_m": row["position_m"] + copy * length_m}
            for copy in range(1, copies)
            for row in holder[key][1:]
        ]
    document["service"]["run_s"] *= copies
    return yaml.safe_dump(document)


def _fresh(folder: str) -> Path:
    return Path(tempfile.mkdtemp(dir=folder))


def _saving(timed: CommandCost) -> str:
    return f"{json.loads(timed.output)['modes']['coordinated']['against']['eco']['saving_pct']['mean']:.1f} %"


def _expected(timed: CommandCost) -> str:
    expected = json.loads(timed.output)["expected"]
    return " and ".join(f"{expected[mode]['substation_kwh']:.0f}" for mode in ("coordinated", "optimised")) + " kWh"


def _compare(folder: str, quick: bool) -> Iterator[Figure]:
    small, repeats = ["sim_harness", "compare", _SMALL, "--json"], range(1 if quick else 2)
    short = small if quick else ["sim_harness", "compare", _USUAL, "--from", "08:00", "--to", "08:20", "--json"]
    timed = min(timed_command(*small) for _ in repeats)
    if not quick:
        first = min(timed_command(*small, env={"NUMBA_CACHE_DIR": str(_fresh(folder))}) for _ in repeats)
        yield Figure(
            "Compiling", first.took_s - timed.took_s, "s", note=f"a first `compare {_SMALL}`, less a later one"
        )
        timed = min(timed_command(*short) for _ in repeats)
    yield Figure("A short compare", timed.took_s, "s", note=f"coordinated saves {_saving(timed)}")
    cache = {"ATO_CACHE_DIR": str(_fresh(folder))}
    _, again = (timed_command(*short, env=cache) for _ in range(2))
    yield Figure("The same again", again.took_s, "s", note="from the cache of plans")


def _plan(folder: str, quick: bool) -> Iterator[Figure]:
    def plan(line: object) -> CommandCost:
        return timed_command("ato_advisor", "plan", line, "--store", _fresh(folder) / "plans.db", "--json")

    line = _SMALL if quick else _USUAL
    timed = min(plan(line) for _ in range(1 if quick else 2))
    yield Figure(f"plan {line}", timed.took_s, "s", note=f"expects {_expected(timed)}")
    if not quick:
        (path := Path(folder, "long.yaml")).write_text(end_to_end(line, _COPIES), encoding="utf-8")
        long, name = plan(path), f"plan, {_COPIES} times end to end"
        yield Figure(name, long.took_s / timed.took_s, "times as long", f"<= {_COPIES}", f"{long.took_s:.0f} s")
        yield Figure("Its memory, workers included", long.memory_mb, "MB", "<= 1000")


def bench_waits(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder:
        yield from _compare(folder, quick)
        yield from _plan(folder, quick)


def bench_day(quick: bool) -> Iterator[Figure]:
    line = _SMALL if quick else _USUAL
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder:
        run = ["sim_harness", "run", line, "--mode", "coordinated", "--no-baselines", "--out", folder]
        run += ["--store", str(Path(folder, "plans.db"))]
        timed_command(*run, *([] if quick else ["--from", "08:00", "--to", "08:05"]))  # compiles, and stores the plan
        day = timed_command(*run)
    note = f"from a stored plan, without baselines, with its files and report; {day.took_s:.1f} s by the clock"
    yield Figure(f"A whole coordinated day of {line}", day.cpu_s, "CPU s", note=note)
    yield Figure("Its peak memory", day.memory_mb, "MB", "<= 1000", "workers included")
