"""Keeps the plan store intact, and up to date with the plans in force and the identified ATO parameters."""

import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Trouble
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.plan import PeakSettings, plan_key
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.store.database import DamagedStoreError, set_aside
from ato_advisor.store.plans import PlanStore

_LOOK_EVERY_S, _RETRY_S, _KEEP_EVERY_S = 1.0, 5.0, 60.0


class StoreKeeper:
    """Checks the plan store when its file or a plan has changed, once a minute, and at shutdown."""

    def __init__(
        self, advisor: AdvisoryCore, store: Path, peaks: PeakSettings, fault: Callable[[Trouble, str | None], None]
    ) -> None:
        self._advisor, self._path, self._peaks, self._fault = advisor, store, peaks, fault
        self._kept: Identified = advisor.identified()
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def _state(self) -> object:
        versions = [plan.version for plan in list(self._advisor.plans.values())]
        with contextlib.suppress(OSError):
            found = self._path.stat()
            return versions, found.st_mtime_ns, found.st_size, found.st_ino
        return versions

    def run(self) -> None:
        seen, due_s = None, 0.0
        while not self._stopping.wait(_LOOK_EVERY_S):
            if (state := self._state()) != seen or time.monotonic() > due_s:
                kept = self._attend()
                # A write that fails changes the file's time too, which is no reason to try again sooner.
                seen, due_s = state if kept else self._state(), time.monotonic() + (_KEEP_EVERY_S if kept else _RETRY_S)
        self._attend()

    def _attend(self) -> bool:
        try:
            try:
                self._keep()
            except DamagedStoreError as error:
                self._fault(Trouble.STORE_DAMAGED, f"{error}; it is kept as {set_aside(self._path)}")
                self._kept = {}
                self._keep()
        except (InputError, RunError, OSError) as error:
            self._fault(Trouble.STORE_FAULT, str(error))
            return False
        self._fault(Trouble.STORE_FAULT, None)
        return True

    def _keep(self) -> None:
        advisor = self._advisor
        line, plans, identified = advisor.line, list(advisor.plans.values()), advisor.identified()
        if line is not advisor.line:  # the advisor's thread has meanwhile adopted another line
            return
        with PlanStore(self._path) as store:
            store.identified(line)  # reading the parameters verifies their checksums
            for plan in sorted(plans, key=lambda plan: plan.version):
                day = line.of_day(plan.service_day)
                if (version := store.version_in_force(key := plan_key(day, plan.mode, self._peaks))) is not None:
                    store.check(version)
                if (version or 0) < plan.version:
                    store.save(day, key, plan, "saved again by the daemon", plan.version)
                    self._kept = {} if version is None else self._kept
            if changed := {subject: each for subject, each in identified.items() if self._kept.get(subject) != each}:
                store.keep_identified(line, changed)
        self._kept = identified
