"""The advisor inside another program, with no broker. This is a promise, so it shows nothing of how the core works."""

import math
from collections import Counter
from pathlib import Path
from typing import get_args

from ato_advisor.advisory import core
from ato_advisor.advisory.faults import Event
from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import Mode, PeakSettings
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import refuse
from ato_advisor.store.plans import obtain_day_plans
from protocols import Advice, Command, CommandResult, PositionReport, PowerForecast

__all__ = ["Advisor", "Line", "load_line"]


class Advisor:
    """Answers reports and commands. It reads no clock: each call is given the time, in Unix seconds.

    `mode` is eco, solo, coordinated or optimised. Its plans are built at once, or taken from the plan store `store`.
    There is no background optimiser, and it is for one thread at a time.
    """

    def __init__(self, line: Line, *, mode: Mode = "coordinated", store: str | Path | None = None) -> None:
        if mode not in get_args(Mode):
            raise refuse("", "mode", f"{mode!r} is not among {', '.join(get_args(Mode))}")
        plans = obtain_day_plans(line, list(line.timetables), mode, PeakSettings(), Path(store) if store else None)
        self._core = core.AdvisoryCore(line, *plans)
        self._troubles: Counter[str] = Counter()
        self._ticked_s = -math.inf

    @property
    def troubles(self) -> dict[str, int]:
        """How often each fault of the runbook has come up, by its code."""
        return dict(self._troubles)

    def report(self, report: PositionReport, now_s: float) -> list[Advice]:
        """The advice to send now: none if nothing has changed, and for other trains too if an order has expired."""
        return self._advice([*self._tick(now_s), *self._core.on_report(report, now_s)])

    def command(self, command: Command, now_s: float) -> tuple[CommandResult, list[Advice]]:
        """The answer, and new advice for the trains that the command concerns."""
        outputs = [*self._tick(now_s), *self._core.on_command(command, now_s)]
        return next(output for output in outputs if isinstance(output, CommandResult)), self._advice(outputs)

    def forecast(self, now_s: float) -> PowerForecast:
        """The coming 300 s."""
        return self._core.forecast(_checked(now_s))

    def _tick(self, now_s: float) -> list[core.Output]:
        if abs(_checked(now_s) - self._ticked_s) < 1:
            return []
        self._ticked_s = now_s
        return self._core.on_tick(now_s)

    def _advice(self, outputs: list[core.Output]) -> list[Advice]:
        self._troubles.update(output.kind for output in outputs if isinstance(output, Event) and output.trouble)
        return [output for output in outputs if isinstance(output, Advice)]


def _checked(now_s: float) -> float:
    if not 0 <= now_s < 1e11:
        raise refuse("", "now_s", f"{now_s} is not a time in Unix seconds")
    return now_s
