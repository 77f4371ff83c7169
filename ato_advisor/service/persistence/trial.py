"""Follows a trial's schedule, and logs which arm was in force while trains were running."""

import csv
from collections.abc import Callable
from datetime import datetime
from zoneinfo import ZoneInfo

import structlog

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.faults import Trouble
from ato_advisor.formats.csv_output import writing
from ato_advisor.formats.trial_files import ARM_NAMES, FORMAT, LOG_HEADER, format_day_start
from ato_advisor.service.settings import TrialSettings

_LOG_EVERY_S = 3600.0

log = structlog.get_logger()


class Trial:
    def __init__(self, settings: TrialSettings, report: Callable[[Trouble, bool], None]) -> None:
        self._settings, self._report = settings, report
        self._logged: object = None
        with writing(settings.log):  # an unwritable log is refused now, not on the trial's first day
            self._append(())
            self._widen_header()

    def _widen_header(self) -> None:
        """Adds the last two columns to the header of a log that release c75ec9e began. Its rows are unchanged."""
        path = self._settings.log
        header, _, rows = path.read_bytes().partition(b"\n")
        if header.strip() == ",".join(LOG_HEADER[:-2]).encode():
            draft = path.with_name(f"{path.name}.new")
            draft.write_bytes(",".join(LOG_HEADER).encode() + b"\r\n" + rows)
            draft.replace(path)

    def _append(self, row: tuple[object, ...]) -> None:
        with self._settings.log.open("a", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([LOG_HEADER] * (file.tell() == 0) + [row] * bool(row))

    def advises(self, advisor: AdvisoryCore, now_s: float, leading: bool) -> bool:
        """Says whether advice is on now, and logs that. A day that the schedule lacks is advised, and not logged."""
        changeover = self._settings.changeover
        day, trains = changeover.day_at(now_s), len(advisor.train_ids)
        on = self._settings.arms.get(day)
        if on is not None and leading and trains and (day, now_s // _LOG_EVERY_S) != self._logged:
            self._logged = day, now_s // _LOG_EVERY_S
            time = datetime.fromtimestamp(round(now_s), ZoneInfo(changeover.timezone)).isoformat()
            starts = format_day_start(changeover.clock_s)
            try:
                self._append((day, ARM_NAMES[on], time, trains, FORMAT, changeover.timezone, starts))
                self._report(Trouble.TRIAL_UNLOGGED, False)
            except OSError as error:
                log.warning(Trouble.TRIAL_UNLOGGED.code, reason=Trouble.TRIAL_UNLOGGED.wording, cause=str(error))
                self._report(Trouble.TRIAL_UNLOGGED, True)
        return on is not False
