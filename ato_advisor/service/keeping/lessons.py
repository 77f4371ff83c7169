"""Writes what the advisor has learnt of the ATO to the plan store: once a minute if it has changed, and at the end."""

import threading
from collections.abc import Callable
from pathlib import Path

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.faults import Trouble
from ato_advisor.runtime.errors import InputError, RunError
from ato_advisor.store.plans import PlanStore

_EVERY_WALL_S = 60.0


class LessonKeeper:
    def __init__(self, advisor: Advisor, store: Path, fault: Callable[[Trouble, str], None]) -> None:
        self._advisor, self._store, self._fault = advisor, store, fault
        self._kept = dict(advisor.learner.driving.lessons)
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.wait(_EVERY_WALL_S):
            self._keep()
        self._keep()

    def _keep(self) -> None:
        line = self._advisor.line  # the advisor's thread goes on meanwhile, and may take up another
        lessons = self._advisor.learner.driving.lessons.copy()
        if line is self._advisor.line and (
            changed := {subject: lesson for subject, lesson in lessons.items() if self._kept.get(subject) != lesson}
        ):
            try:
                with PlanStore(self._store) as store:
                    store.keep_lessons(line, changed)
                self._kept |= changed
            except (InputError, RunError) as error:
                self._fault(Trouble.STORE_FAULT, str(error))
