"""The plans that a daemon begins with."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

from ato_advisor.advisory.faults import Trouble
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.service.settings import Settings
from ato_advisor.store.database import UnwritableStoreError
from ato_advisor.store.plans import obtain_day_plans, stored_days


def first_plans(
    line: Line, settings: Settings, now_s: float | None, fault: Callable[[Trouble, str], None]
) -> list[Plan]:
    """Returns today's plan, and any others that are stored.

    The optimiser makes the rest; without it, all are made now.
    """
    days = list(line.timetables)
    if settings.optimiser and line.days:
        days = stored_days(line, settings.mode, settings.peaks, settings.store)
        today = line.day_on(datetime.fromtimestamp(now_s, ZoneInfo(line.timezone)).date()) if now_s else None
        days = days or [line.busiest_day] if today is None else list(dict.fromkeys([today, *days]))
    obtain = partial(obtain_day_plans, line, days, settings.mode, settings.peaks)
    try:
        return obtain(settings.store, partial(fault, Trouble.STORE_DAMAGED))
    except UnwritableStoreError as error:
        fault(Trouble.STORE_FAULT, str(error))
        return obtain(None)
