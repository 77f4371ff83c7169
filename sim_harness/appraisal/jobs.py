"""Designs and runs every option, on a pool. Each result is kept in a folder, so that a stopped study goes on."""

import asyncio
import io
import json
import zipfile
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ato_advisor.formats.csv_output import writing
from ato_advisor.formats.level_files import rows_of, with_levels
from ato_advisor.formats.line.copies import with_values, written
from ato_advisor.formats.line.timetables import with_timetables
from ato_advisor.kernels.source_digest import source_digest
from ato_advisor.loading.line import load_line
from ato_advisor.planning.keys import digest
from ato_advisor.planning.levels.design import DesignMode, design_levels
from ato_advisor.planning.plan import PeakSettings, line_key
from ato_advisor.planning.repeating.design import design_timetable
from ato_advisor.railway.ato import Level
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg
from protocols.messages import Takes
from sim_harness.appraisal.calendar import Sample
from sim_harness.appraisal.devices import best_sites, supply_rows
from sim_harness.appraisal.metering import WholeDay, Windows, run_whole_day, run_windows
from sim_harness.appraisal.options import DAEMON, OPTIONS, TODAY, Option, Study

_T = TypeVar("_T")
_Arrays = TypeVar("_Arrays", Windows, WholeDay)
WORK = "work"


class Measured(NamedTuple):
    """An option on one kind of day, beside the same timetable without advice."""

    own: Windows
    base: Windows
    base_day: WholeDay


class Result(NamedTuple):
    file: Path
    line: Line
    days: list[Measured]  # by sample


def _levels(line: Line, count: int, mode: DesignMode) -> dict[Leg, list[Level]]:
    return {leg: [each.level for each in own] for leg, own in design_levels(line, count, PeakSettings(), mode).items()}


def steps_of(samples: Sequence[Sample]) -> int:
    """The designs, every option's windows, and for each timetable its whole day and its windows without advice."""
    return len(OPTIONS) - 2 + len(samples) * (len(OPTIONS) + 4)


@dataclass
class Appraisal:
    today: Path  # its line file, in the folder of the results
    takes: Takes  # from the daemon
    samples: Sequence[Sample]
    study: Study
    pool: Executor
    save: Callable[[Path, str], None]  # writes a line file
    done: Callable[[str], None]  # is told each step

    def __post_init__(self) -> None:
        self._folder, self._tasks = self.today.parent, dict[object, asyncio.Future[Any]]()

    async def _run(self, job: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.wrap_future(self.pool.submit(job, *arguments))

    def _once(self, key: object, make: Callable[[], Awaitable[_T]]) -> Awaitable[_T]:
        if key not in self._tasks:
            self._tasks[key] = asyncio.ensure_future(make())
        return self._tasks[key]

    async def _kept(self, step: str, inputs: object, make: Callable[[], Awaitable[bytes]]) -> bytes:
        """Under a hash of the inputs and of the code, so that nothing stale is taken."""
        path = self._folder / WORK / digest([step, inputs, source_digest(__name__)])
        if not (is_old := path.is_file() and zipfile.is_zipfile(path)):  # it is not if the writing was cut off
            content = await make()
            with writing(path), zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("result", content)
        self.done(step + " (kept from an earlier run)" * is_old)
        with zipfile.ZipFile(path) as archive:
            return archive.read("result")

    async def _arrays(self, kind: type[_Arrays], step: str, line: Line, sample: Sample, *job: Any) -> _Arrays:
        async def make() -> bytes:
            np.savez(buffer := io.BytesIO(), *await self._run(*job))
            return buffer.getvalue()

        inputs = line_key(line.on(sample.on)), sample.windows_s, sample.seasons, self.study.disturbance, self.study.seed
        step += f", {sample.kind or 'usual day'}" * (len(self.samples) > 1)
        with np.load(io.BytesIO(await self._kept(step, inputs, make))) as arrays:
            return kind(*arrays.values())

    async def _windows(self, option: Option, advised: bool, sample: Sample) -> Windows:
        line, step = (
            (await self._line(option))[1],
            f"{option.id}: windows" + " without advice" * (option.advised != advised),
        )
        job = run_windows, line, sample, advised, self.study
        return await self._once((step, sample.kind), lambda: self._arrays(Windows, step, line, sample, *job))

    async def _whole_day(self, option: Option, sample: Sample) -> WholeDay:
        line, step = (await self._line(option))[1], f"{option.id}: a whole day without advice"
        job = run_whole_day, line, sample, self.study
        return await self._once((step, sample.kind), lambda: self._arrays(WholeDay, step, line, sample, *job))

    async def _designed(self, option: Option, source: Path, line: Line) -> str:
        """The text of its line file, from that of `today` or of `daemon`."""
        usual = self.samples[0]
        if option.measure == "levels":
            levels = await self._run(_levels, line.on(usual.on), self.study.levels, option.mode)
            return with_levels(source, line, rows_of(line, levels), self._folder)
        if option.measure == "timetable":
            designs = (self._run(design_timetable, line.on(each.on), option.advised) for each in self.samples)
            pairs = zip(self.samples, await asyncio.gather(*designs), strict=True)
            return with_timetables(source, line, {each.kind: own.trips for each, own in pairs}, self._folder)
        loads = (await self._windows(Option(None, option.advised), option.advised, usual)).loads
        siting = await self._run(best_sites, line, usual, loads, option.measure == "storage", self.study)
        rows, supply = supply_rows(line, siting, self.study), written(source)["supply"]
        return with_values(
            source, self._folder, {key: [*(supply.get(key) or ()), *rows[key]] for key in rows}, "supply"
        )

    def _line(self, option: Option) -> Awaitable[tuple[Path, Line]]:
        async def make() -> tuple[Path, Line]:
            path = self._folder / f"{option.id}.yaml"
            if option == DAEMON:
                self.save(path, with_values(self.today, self._folder, {"takes": self.takes}, "ato"))
            elif option != TODAY:
                source, line = await self._line(Option(None, option.advised))

                async def design() -> bytes:
                    return (await self._designed(option, source, line)).encode()

                inputs = (
                    source.read_text("utf-8"),
                    line_key(line),
                    self.study,
                    json.dumps([str(s.on) for s in self.samples]),
                )
                self.save(path, (await self._kept(f"{option.id}: design", inputs, design)).decode())
            return path, load_line(path)

        return self._once(option, make)

    async def _result(self, option: Option) -> Result:
        base = option if option.measure == "timetable" else TODAY

        async def measured(sample: Sample) -> Measured:
            own, beside = self._windows(option, option.advised, sample), self._windows(base, False, sample)
            return Measured(*await asyncio.gather(own, beside, self._whole_day(base, sample)))

        return Result(*await self._line(option), await asyncio.gather(*map(measured, self.samples)))

    def results(self) -> dict[Option, Result]:
        async def every() -> dict[Option, Result]:
            longest_first = sorted(OPTIONS, key=lambda option: not option.advised)
            return dict(zip(longest_first, await asyncio.gather(*map(self._result, longest_first)), strict=True))

        found = asyncio.run(every())
        return {option: found[option] for option in OPTIONS}
