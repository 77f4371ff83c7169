"""The advisor as a library for another program, with no broker. This interface is stable, so it hides the core."""

import math
from collections import Counter
from pathlib import Path
from typing import get_args

from ato_advisor.advisory import core
from ato_advisor.advisory.faults import DEGRADING, Event
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import Mode, PeakSettings
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import refuse
from ato_advisor.service.monitoring.alarms import Alarms
from ato_advisor.store.plans import obtain_day_plans
from protocols import Advice, Command, CommandResult, PositionReport, PowerForecast, ReportedTarget, Status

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
        self._ticked_s, self._alarms = -math.inf, Alarms()

    @property
    def troubles(self) -> dict[str, int]:
        """How often each fault of the runbook has come up, by its code."""
        return dict(self._troubles)

    @property
    def saving_kwh(self) -> float:
        """The energy saved against eco driving since the start. It is an estimate that lags by about ten minutes."""
        return self._core.snapshot().saved_j / J_PER_KWH

    def target(self, train_id: str) -> ReportedTarget | None:
        """Returns the target that a train is advised to, whether the ATS sent it or the regulation in force set it."""
        targets = (
            self._core.train_snapshot(train_id, self._ticked_s).targets if train_id in self._core.train_ids else ()
        )
        if not targets or not targets[0].advised or targets[0].is_shunt:
            return None
        stations, own = self._core.line.stations, targets[0]
        times_s = {name: getattr(own, name) for name in ReportedTarget.model_fields if name.endswith("_s")}
        return ReportedTarget(station=stations[own.leg[0]].id, last_station=stations[targets[-1].leg[1]].id, **times_s)

    def status(self, now_s: float) -> Status:
        """Returns the status as the daemon would publish it.

        Its alarms are the faults that are present, or arose in the last minute.
        """
        present = self._core.present_faults(_checked(now_s))
        degrading = sorted(
            {each.trouble.wording for each in present if each.trouble and each.trouble.effect in DEGRADING}
        )
        return Status(
            state="degraded" if degrading else "online",
            reasons=degrading,
            plan_version=self._core.plan.version,
            mode=self._core.plan.mode,
            alarms=self._alarms.present(present, now_s),
            regulation=self._core.regulation.by,
        )

    def report(self, report: PositionReport, now_s: float) -> list[Advice]:
        """Takes a position report, and returns the advice to send now.

        The list is empty if nothing has changed. It has advice for other trains too if an order has expired.
        """
        return self._advice([*self._tick(now_s), *self._core.on_report(report, now_s)])

    def command(self, command: Command, now_s: float) -> tuple[CommandResult, list[Advice]]:
        """Takes an ATS command, and returns the answer and new advice for the trains that it concerns."""
        outputs = [*self._tick(now_s), *self._core.on_command(command, now_s)]
        return next(output for output in outputs if isinstance(output, CommandResult)), self._advice(outputs)

    def forecast(self, now_s: float) -> PowerForecast:
        """Returns the power forecast for the next 300 s."""
        return self._core.forecast(_checked(now_s))

    def _tick(self, now_s: float) -> list[core.Output]:
        if abs(_checked(now_s) - self._ticked_s) < 1:
            return []
        self._ticked_s = now_s
        return self._core.on_tick(now_s)

    def _advice(self, outputs: list[core.Output]) -> list[Advice]:
        for event in (output for output in outputs if isinstance(output, Event) and output.trouble):
            self._troubles[event.kind] += 1
            self._alarms.note(event, self._ticked_s)
        return [output for output in outputs if isinstance(output, Advice)]


def _checked(now_s: float) -> float:
    if not 0 <= now_s < 1e11:
        raise refuse("", "now_s", f"{now_s} is not a time in Unix seconds")
    return now_s
