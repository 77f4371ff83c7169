"""Writes what the advisor has learnt of the ATO to the plan store: once a minute if it has changed, and at the end."""

import threading
from collections.abc import Callable
from pathlib import Path

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Trouble
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.store.plans import PlanStore

_EVERY_WALL_S = 60.0


class ParameterWriter:
    def __init__(self, advisor: AdvisoryCore, store: Path, fault: Callable[[Trouble, str], None]) -> None:
        self._advisor, self._store, self._fault = advisor, store, fault
        self._kept = advisor.identified()
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.wait(_EVERY_WALL_S):
            self._keep()
        self._keep()

    def _keep(self) -> None:
        line = self._advisor.line  # the advisor's thread goes on meanwhile, and may take up another
        identified = self._advisor.identified()
        if line is self._advisor.line and (
            changed := {
                subject: parameters
                for subject, parameters in identified.items()
                if self._kept.get(subject) != parameters
            }
        ):
            try:
                with PlanStore(self._store) as store:
                    store.keep_identified(line, changed)
                self._kept |= changed
            except (InputError, RunError) as error:
                self._fault(Trouble.STORE_FAULT, str(error))
