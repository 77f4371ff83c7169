"""Sorts a feed's dates into kinds of day, as `service.days` has them."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import date, timedelta
from typing import NamedTuple

from ato_advisor.formats.notes import Notes
from ato_advisor.railway.timetable import WEEKDAYS

MOST_KINDS = 20
_MOST_DAYS = 800

Services = frozenset[str]
ServicesByDate = Mapping[date, Services]


class Kind(NamedTuple):
    id: str
    services: Services
    weekdays: list[str]
    dates: list[date]


def kinds_of_day(running: ServicesByDate, usual: Services, notes: Notes) -> list[Kind]:
    """The rows that a line needs besides its own trips, which are those of `usual`.

    Each weekday goes to the kind that runs on it most often, and the dates that differ are listed.
    """
    known = sorted(day for day, services in running.items() if services)
    anchor = next((day for day in known if running[day] == usual), None)
    if anchor is None:
        return []
    first = max(known[0], anchor - timedelta(_MOST_DAYS // 2))
    span = [first + timedelta(days) for days in range(min((known[-1] - first).days + 1, _MOST_DAYS))]
    on = {day: running.get(day, Services()) for day in span}
    by_weekday = [
        Counter(on[day] for day in span if day.weekday() == number) or Counter([usual]) for number in range(7)
    ]
    ordinary = [max(counts, key=lambda each: (counts[each], each == usual, len(each))) for counts in by_weekday]
    weekdays: dict[Services, list[str]] = defaultdict(list)
    dates: dict[Services, list[date]] = defaultdict(list)
    for name, services in zip(WEEKDAYS, ordinary, strict=True):
        weekdays[services] += [name] * (services != usual)
    for day, services in on.items():
        dates[services] += [day] * (services != ordinary[day.weekday()])
    needed = [each for each in dict.fromkeys(on.values()) if weekdays[each] or dates[each]]
    needed.sort(key=lambda each: (-len(weekdays[each]), -len(dates[each])))
    if left_out := sorted(day for each in needed[MOST_KINDS:] for day in dates[each]):
        notes.append(
            f"The feed has {len(needed)} other kinds of day, and {MOST_KINDS} are kept. {len(left_out)} dates from "
            f"{left_out[0]} on get their weekday's trips; import one with --date."
        )
    return [
        Kind("-".join(weekdays[each]) or str(dates[each][0]), each, weekdays[each], dates[each])
        for each in needed[:MOST_KINDS]
    ]
