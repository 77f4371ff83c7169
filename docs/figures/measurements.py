"""The commands whose output the docs quote. Each is run as a user would run it, with --json."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

from ato_advisor.formats.line.copies import with_values
from ato_advisor.formats.line.file import locate

FOLDER = Path(__file__).parents[2] / "build/results"
MAIN = "guangzhou-7"
REAL = "times", "levels"
SAVINGS = (*product((MAIN, "changping", "hilly"), REAL), (MAIN, "phases"))
UNDER_ATS = tuple(product(("targets", "silent", "headway"), (MAIN, "hilly"), REAL))
APPRAISED = {MAIN: "levels", "changping": "times", "hilly": "levels"}
OFFSETS_S = {MAIN: range(-180, 180, 30), "changping": range(-240, 240, 40), "hilly": range(-90, 90, 15)}
ALLOWANCES_S = 0, 1, 6
WINDOWS = ("11:00", "11:20"), ("12:00", "12:20"), ("13:00", "13:20"), ("11:00", "14:00")
HOURS = "--from", "07:00", "--to", "13:00", "--seeds", 3
BENCHES = "trajectory", "loadflow", "startup", "day", "service", "recovery"

Key = Arguments = tuple[object, ...]


def run(key: Key, package: str, *arguments: object) -> Any:
    """Its JSON document, with the seconds that it took."""
    path = FOLDER / f"{'-'.join(map(str, key))}.json"
    if not path.exists():
        started_s, command = time.monotonic(), [sys.executable, "-m", package, *map(str, arguments), "--json"]
        settings = os.environ | {"ATO_CACHE_DIR": str(FOLDER / "cache")}
        done = subprocess.run(command, capture_output=True, text=True, env=settings, check=False)
        if done.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
        path.write_text(json.dumps(json.loads(done.stdout) | {"took_s": time.monotonic() - started_s}))
        print(f"{time.monotonic() - started_s:5.0f} s  {path.stem}", flush=True)
    return json.loads(path.read_text())


def _changed(line: object, name: str, values: dict[str, Any], section: str) -> Path:
    path = FOLDER / f"{name}.yaml"
    path.write_text(with_values(locate(str(line)), FOLDER, values, section), encoding="utf-8")
    return path


def _comparisons(lines: dict[str, object]) -> dict[Key, Arguments]:
    """The arguments of each `ato-sim compare`."""
    found: dict[Key, Arguments] = {}
    for ats, line, takes in UNDER_ATS:
        disrupted = "--disturbance", "disrupted", "--ats", ats, "--mode", "unadvised,eco,coordinated"
        found[ats, line, takes] = lines[line], "--takes", takes, *HOURS, *disrupted
    for line, takes in SAVINGS:
        modes = "unadvised,eco,coordinated" + ",solo" * (line == MAIN)
        found["field", line, takes] = lines[line], "--takes", takes, *HOURS, "--mode", modes
    found["range",] = MAIN, "--takes", "levels", "--from", "11:00", "--to", "12:00", "--sensitivity"
    for mode in ("solo", "coordinated"):
        found["designed", mode] = FOLDER / f"levels-{mode}.yaml", *HOURS, "--mode", f"eco,{mode}"
    for number, (first, last) in enumerate(WINDOWS):
        found["window", number] = (
            lines["hilly"],
            "--from",
            first,
            "--to",
            last,
            "--seeds",
            3,
            "--mode",
            "eco,coordinated",
        )
    for late_s in ALLOWANCES_S:
        file = _changed(MAIN, f"allowance-{late_s}", {"allowance": {"late_s": late_s}}, "tolerances")
        found["allowance", late_s] = file, "--takes", "levels", *HOURS[:4], "--mode", "eco,coordinated"
    for line, offsets_s in OFFSETS_S.items():
        for offset_s in offsets_s:
            file = _changed(lines[line], f"{line}-offset{offset_s}", {"down_offset_s": offset_s}, "service")
            found["offset", line, offset_s] = file, "--takes", APPRAISED[line], "--mode", "unadvised"
    return found


def _checks(appraisal: Any) -> dict[Key, Arguments]:
    """Whole days of the line files that `appraise` wrote."""
    found: dict[Key, Arguments] = {
        ("day", row["id"]): (FOLDER / MAIN / row["line_file"], "--mode", row["mode"])
        for row in reversed(appraisal["options"])
    }
    return found | {
        ("repeating", line): (FOLDER / line / "timetable.yaml", "--mode", "unadvised") for line in APPRAISED
    }


def _side_by_side(commands: dict[Key, Arguments]) -> dict[Key, Any]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(commands, pool.map(lambda key: run(key, *commands[key]), commands), strict=True))


def _compared(arguments: dict[Key, Arguments]) -> dict[Key, Arguments]:
    return {key: ("sim_harness", "compare", *own, "--workers", 1) for key, own in arguments.items()}


def measure_all(data: Path) -> dict[Key, Any]:
    """What is timed runs alone, and the rest a command to a core."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    lines: dict[str, object] = {MAIN: MAIN, "changping": "changping"}
    lines |= {name: data / f"lines/{name}.yaml" for name in ("hilly", "mbta-blue")}
    run(("compiling",), "sim_harness", "compare", "xian-two-trains")
    first: dict[Key, Arguments] = {
        ("levels", mode): ("ato_advisor", "levels", MAIN, "--mode", mode, "--out", FOLDER / f"levels-{mode}.yaml")
        for mode in ("solo", "coordinated")
    }
    replay = "sim_harness", "replay", lines["mbta-blue"], data / "real/mbta/positions-2023-05-08.csv"
    first |= {("replay", takes): (*replay, "--takes", takes, "--mode", "coordinated") for takes in REAL}
    found = _side_by_side(first) | _side_by_side(_compared(_comparisons(lines)))
    for line, takes in APPRAISED.items():
        arguments = "appraise", lines[line], "--takes", takes, "--out", FOLDER / line
        found["appraise", line] = run(("appraise", line), "sim_harness", *arguments)
    found |= _side_by_side(_compared(_checks(found["appraise", MAIN])))
    for part in BENCHES:
        found["bench", part] = run(("bench", part), "sim_harness", "bench", part, "--data", data)[part]
    return found
