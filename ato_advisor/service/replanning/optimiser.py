"""The background optimiser's own process. It has a low priority, and shares nothing with the daemon but a pipe."""

import contextlib
import os
import signal
import time
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path

from ato_advisor.planning.plan import Plan, plan_key
from ato_advisor.planning.refresh import Observed, refresh, wanted_conditions
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.service.settings import Settings
from ato_advisor.store.plans import PlanStore, obtain_day_plans

_RESTORED_STANDS_S = 3600.0  # unless the conditions change


@dataclass(frozen=True)
class Setup:
    """The first message to the optimiser, which is sent again when the line has changed."""

    line: Line
    plans: tuple[Plan, ...]
    settings: Settings


@dataclass(frozen=True)
class OptimiserRequest:
    day: str  # a kind of day; if it has no plan yet, one is made
    seen: Observed | None  # None only asks whether the store has a newer plan


@dataclass(frozen=True)
class OptimiserAnswer:
    plan: Plan | None  # its library holds only the legs that changed
    note: str


class _Optimiser:
    """The optimiser of one kind of day."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self.line, self.plan, self.path = setup.line.of_day(plan.service_day), plan, setup.settings.store
        self.key = plan_key(self.line, setup.settings.mode, setup.settings.peaks)
        self.tried_version, self.pinned_until_s = 0, 0.0

    def _from_store(self, path: Path) -> Plan | None:
        """Returns a newer plan that someone else put in force, such as one that was restored."""
        with PlanStore(path) as store:
            version = store.version_in_force(self.key) or 0
            if version <= max(self.plan.version, self.tried_version):
                return None
            self.tried_version = version
            plan = store.load(self.line, version, self.plan.library)
        self.pinned_until_s = time.monotonic() + _RESTORED_STANDS_S
        return plan if plan.day.trips == self.plan.day.trips else None

    def answer(self, seen: Observed | None) -> OptimiserAnswer:
        new, note = None, ""
        # A plan that cannot be stored is still better than one for other conditions. The daemon repairs the store.
        with contextlib.suppress(InputError, RunError):
            if self.path and seen is None:
                new, note = self._from_store(self.path), "taken from the store"
            elif seen is not None:
                unchanged = wanted_conditions(self.plan, seen.conditions) == self.plan.conditions
                if unchanged and time.monotonic() < self.pinned_until_s:
                    return OptimiserAnswer(None, "a restored plan stands")
                new, note = refresh(self.line, self.plan, seen)
                if new and self.path:
                    with PlanStore(self.path) as store:
                        new = store.save(self.line, self.key, new, note, self.plan.version + 1)
        if new is None:
            return OptimiserAnswer(None, note)
        changed = new.library.changed_from(self.plan.library)
        self.plan = replace(new, service_day=self.plan.service_day, version=max(new.version, self.plan.version + 1))
        return OptimiserAnswer(replace(self.plan, library=changed), note)


def _first_plan(setup: Setup, day: str) -> Plan:
    wanted = setup.line, [day], setup.settings.mode, setup.settings.peaks
    try:
        return obtain_day_plans(*wanted, setup.settings.store)[0]
    except (InputError, RunError):
        return obtain_day_plans(*wanted, None)[0]


def work(pipe: Connection) -> None:
    """Answers requests until the daemon's end of the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(AttributeError, OSError):
        os.nice(19)
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    with contextlib.suppress(EOFError, OSError):
        while True:
            asked: Setup | OptimiserRequest = pipe.recv()
            if isinstance(asked, Setup):
                setup, days = asked, {plan.service_day: _Optimiser(asked, plan) for plan in asked.plans}
            elif asked.day in days:
                pipe.send(days[asked.day].answer(asked.seen))
            else:
                plan = _first_plan(setup, asked.day)
                days[asked.day] = _Optimiser(setup, plan)
                pipe.send(OptimiserAnswer(plan, "a day that is coming"))
