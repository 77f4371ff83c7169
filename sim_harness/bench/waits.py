"""Where the user waits, beside an earlier release. The two take turns, so that both meet the same noise."""

import itertools
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import yaml

from ato_advisor.formats.line.file import locate
from sim_harness.bench.commands import Timed, timed_command
from sim_harness.bench.timing import Figure

_SMALL, _USUAL = "xian-two-trains", "guangzhou-7"
_COPIES = 10
_AND_THEIRS = "; the release "


def end_to_end(line: str, copies: int) -> str:
    """The text of a plain line's file, repeated that many times with the same headways."""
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


class _Pair:
    """Runs a command of ours, and the same of the release if there is one."""

    def __init__(self, release: Path | None, folder: str) -> None:
        self.sources, self.folder, self._count = [None, *[release] * bool(release)], folder, itertools.count()

    def fresh(self) -> Path:
        return Path(self.folder, str(next(self._count)))

    def times(self, command: Callable[[], Sequence[object]], repeats: int = 1, cold: bool = False) -> list[Timed]:
        """The quickest of each."""

        def once(source: Path | None) -> Timed:
            return timed_command(*command(), source=source, env={"NUMBA_CACHE_DIR": str(self.fresh())} if cold else {})

        turns = [[once(source) for source in self.sources] for _ in range(repeats)]
        return [min(own) for own in zip(*turns, strict=True)]


def _beside(name: str, timed: list[Timed], faster: float, note: str = "") -> Iterator[Figure]:
    ours_s, *release_s = (each.took_s for each in timed)
    yield Figure(name, ours_s, "s", note=note)
    ratio, told = (release_s[0] / ours_s, f"it took {release_s[0]:.1f} s") if release_s else (None, "needs --release")
    yield Figure(f"{name}, against the release", ratio, "times as fast", f">= {faster}", told)


def _saving(timed: Timed) -> str:
    return f"{json.loads(timed.output)['modes']['coordinated']['against']['eco']['saving_pct']['mean']:.1f} %"


def _expected(timed: Timed) -> str:
    expected = json.loads(timed.output)["expected"]
    return " and ".join(f"{expected[mode]['substation_kwh']:.0f}" for mode in ("coordinated", "optimised")) + " kWh"


def _compare(pair: _Pair, quick: bool) -> Iterator[Figure]:
    small = ["sim_harness", "compare", _SMALL, "--json"]
    short = small if quick else ["sim_harness", "compare", _USUAL, "--from", "08:00", "--to", "08:20", "--json"]
    timed = pair.times(small.copy, 1 if quick else 2)
    if not quick:
        both = zip(pair.times(small.copy, 2, cold=True), timed, strict=True)
        compiling = [first._replace(took_s=first.took_s - later.took_s) for first, later in both]
        yield from _beside("Compiling", compiling, 2, f"a first `compare {_SMALL}`, less a later one")
        timed = pair.times(short.copy, 2)
    yield from _beside("A short compare", timed, 3, "coordinated saves " + _AND_THEIRS.join(map(_saving, timed)))
    cache = {"ATO_CACHE_DIR": str(pair.fresh())}
    _, again = (timed_command(*short, env=cache) for _ in range(2))
    yield Figure("The same again", again.took_s, "s", note="from the cache of plans")


def _plan(pair: _Pair, quick: bool) -> Iterator[Figure]:
    line = _SMALL if quick else _USUAL
    timed = pair.times(lambda: ["ato_advisor", "plan", line, "--store", pair.fresh(), "--json"], 1 if quick else 2)
    yield from _beside(f"plan {line}", timed, 3, "expects " + _AND_THEIRS.join(map(_expected, timed)))
    if not quick:
        (path := pair.fresh().with_suffix(".yaml")).write_text(end_to_end(line, _COPIES), encoding="utf-8")
        long = timed_command("ato_advisor", "plan", path, "--store", pair.fresh())
        name = f"plan, {_COPIES} times end to end"
        yield Figure(name, long.took_s / timed[0].took_s, "times as long", f"<= {_COPIES}", f"{long.took_s:.0f} s")
        yield Figure("Its memory, workers included", long.memory_mb, "MB", "<= 1000")


def bench_waits(quick: bool, release: Path | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder:
        pair = _Pair(release, folder)
        yield from _compare(pair, quick)
        yield from _plan(pair, quick)


def bench_day(quick: bool, release: Path | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(prefix="ato-bench-") as folder:
        pair = _Pair(release, folder)

        def run(line: str) -> list[Timed]:
            return pair.times(lambda: ["sim_harness", "run", line, "--mode", "coordinated", "--out", pair.fresh()])

        run(_SMALL)  # compiles
        day = run(_SMALL if quick else _USUAL)
        yield from _beside("Whole-day coordinated run", day, 2, "with its planning, baselines, files and report")
        yield Figure("Its memory", day[0].memory_mb, "MB", "<= 1000", "workers included")
