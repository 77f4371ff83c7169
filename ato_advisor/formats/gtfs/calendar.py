"""Reads which services run on which dates, and sorts the dates into kinds of day, as `service.days` has them.

A calendar may span centuries, so dates are held as ranges of ordinals that step by a week.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from ato_advisor.formats.gtfs.feed import Feed, Record
from ato_advisor.formats.line.dates import WEEKDAY_NAMES
from ato_advisor.formats.line.schema import MAX_DAYS
from ato_advisor.formats.notes import Notes
from ato_advisor.railway.timetable import WEEKDAYS

_MOST_DATES = 50_000  # that may be listed for one kind of day

Services = frozenset[str]


class ServiceDates(NamedTuple):
    """Dates of one weekday, a week apart, on which the same services run."""

    ordinals: range
    services: Services

    @property
    def first(self) -> date:
        return date.fromordinal(self.ordinals[0])

    @property
    def last(self) -> date:
        return date.fromordinal(self.ordinals[-1])


FeedCalendar = list[ServiceDates]  # by first date; a date that the feed does not mention is in none of them


class KindOfDay(NamedTuple):
    id: str
    services: Services
    weekdays: list[str]
    dates: list[date]


def _ordinal(row: Record, column: str, default: date | None = None) -> int:
    try:
        return (default if default and not row[column] else date.fromisoformat(row.code(column))).toordinal()
    except ValueError:
        raise row.fault(column, f"{row[column]!r} is not a date; write YYYYMMDD") from None


def _weekly(row: Record) -> tuple[str, range, list[bool]]:
    span = range(_ordinal(row, "start_date", date.min), _ordinal(row, "end_date", date.max) + 1)
    if not span:
        raise row.fault("end_date", f"is before start_date, {row['start_date']}")
    return row["service_id"], span, [bool(row.number(name, 0)) for name in WEEKDAY_NAMES]


def _exception(row: Record) -> tuple[str, int, bool]:
    if (kind := row.number("exception_type")) not in (1, 2):
        raise row.fault("exception_type", "is neither 1, which adds the service, nor 2, which removes it")
    return row["service_id"], _ordinal(row, "date"), kind == 1


def read_calendar(feed: Feed, services: Collection[str]) -> FeedCalendar:
    weekly = feed.optional_rows(
        "calendar", _weekly, services, ["service_id", *WEEKDAY_NAMES], ["start_date", "end_date"]
    )
    if weekly is None:  # the exceptions alone would make a holiday the usual day
        return []
    if any(span[0] == date.min.toordinal() for _, span, _ in weekly):
        feed.notes.warn("calendar.txt lacks dates, so its services are taken to run in every week.")
    changes, columns = defaultdict(list), ["service_id", "date", "exception_type"]
    for name, day, adds in feed.optional_rows("calendar_dates", _exception, services, columns) or ():
        changes[day].append((name, adds))
    cuts = {end for _, span, _ in weekly for end in (span.start, span.stop)} | {*changes, *(day + 1 for day in changes)}
    calendar = []
    for start, stop in pairwise(sorted(cuts)):
        in_force = [(name, runs) for name, span, runs in weekly if start in span]
        for day in range(start, stop)[:7] if in_force or start in changes else ():
            running = {name: True for name, runs in in_force if runs[date.fromordinal(day).weekday()]}
            running |= changes.get(day, ())
            calendar.append(ServiceDates(range(day, stop, 7), Services(name for name, runs in running.items() if runs)))
    return calendar


def services_on(calendar: FeedCalendar, day: date) -> Services:
    return next((each.services for each in calendar if day.toordinal() in each.ordinals), Services())


def _ordinary(calendar: FeedCalendar, usual: Services) -> list[Services]:
    """Returns, for each weekday, the services that run on it most often."""
    counts = [Counter[Services]() for _ in WEEKDAYS]
    for each in calendar:
        counts[each.first.weekday()][each.services] += len(each.ordinals)
    # A list of dates does not name a weekday without service, but shows it by omitting it week after week.
    weeks = (max(each.last for each in calendar) - calendar[0].first).days // 7
    unlisted = Services() if weeks >= 2 and len(calendar) >= weeks else usual
    return [max(own, key=lambda each: (own[each], each == usual, len(each)), default=unlisted) for own in counts]


def kinds_of_day(calendar: FeedCalendar, usual: Services, notes: Notes) -> list[KindOfDay]:
    """Returns the rows of `service.days` that a line needs besides its usual trips, which are those of `usual`.

    Each weekday goes to the kind that runs on it most often, and the dates that differ are listed.
    """
    running = [each for each in calendar if each.services]
    if not running:
        return []
    first, last = running[0].first, max(each.last for each in running)
    if first > date.min:
        notes.append(
            f"The calendar runs from {first} to {last}. A date that it does not cover gets its weekday's trips."
        )
    ordinary = _ordinary(calendar, usual)
    weekdays: dict[Services, list[str]] = defaultdict(list)
    dates: dict[Services, list[range]] = defaultdict(list)
    for name, services in zip(WEEKDAYS, ordinary, strict=True):
        weekdays[services] += [name] * (services != usual)
    for each in calendar:
        dates[each.services] += [each.ordinals] * (each.services != ordinary[each.first.weekday()])
    counts = {each: sum(map(len, dates[each])) for each in [*dates, *weekdays]}
    kinds, left_out = list[KindOfDay](), list[range]()
    for services in sorted(counts, key=lambda each: (-len(weekdays[each]), -counts[each])):
        fits = counts[services] <= _MOST_DATES and len(kinds) < MAX_DAYS
        listed = sorted(date.fromordinal(day) for days in dates[services] for day in days) if fits else []
        left_out += [] if fits else dates[services]
        if (names := weekdays[services]) or listed:
            kinds.append(KindOfDay("-".join(names) or str(listed[0]), services, names, listed))
    if left_out:
        first = date.fromordinal(min(days[0] for days in left_out))
        notes.warn(
            f"A line file holds {MAX_DAYS} kinds of day of {_MOST_DATES:,} dates each, so {sum(map(len, left_out))} "
            f"dates from {first} on get their weekday's trips; import one with --date."
        )
    return kinds
