"""The dates and times in a table of readings, as Unix time."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.formats.cells import day_comes_first, parse_date
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.timetable import parse_clock
from ato_advisor.runtime.errors import refuse

_STAMP = re.compile(r"(?:(.+?)[T ,]\s*)?(\d\d?:\d\d.*?)\s*(?:(Z|UTC|GMT)|(?:UTC|GMT)?([+-]\d\d(?::?\d\d)?))?")
_UNIX = re.compile(r"\d{10}(\d{3})?")
_ASK_FOR_THE_ZONE = "is in UTC, and the line's time zone is not known; give --timezone or --line"


class StampContext(NamedTuple):
    """What is needed to place a stamp that is not complete."""

    timezone: str | None  # the line's. Without it, local times are taken as they are written
    first_day: date  # for rows without a date
    day_starts_s: float  # for rows without a time
    written_in: str | None = None  # the zone of times without an offset, if it is not the line's


class Stamps(NamedTuple):
    time_s: Floats
    again_s: Floats  # differs in the hour that the clocks repeat
    dates_only: bool


class _Written(NamedTuple):
    day: date
    clock_s: float | None
    zone: tzinfo | None


_date = lru_cache(maxsize=1024)(parse_date)


def _parsed(text: str, day_first: bool | None, first_day: date) -> _Written:
    if _UNIX.fullmatch(text):
        return _Written(date(1970, 1, 1) + timedelta(int(text[:10]) // 86400), int(text[:10]) % 86400, UTC)
    if not (match := _STAMP.fullmatch(text)):
        return _Written(parse_date(text, day_first), None, None)
    offset = "+00" if match[3] else match[4]
    zone = time.fromisoformat(f"00:00{offset}").tzinfo if offset else None
    return _Written(_date(match[1], day_first) if match[1] else first_day, parse_clock(match[2]), zone)


def read_stamps(
    path: Path, column: str, texts: Sequence[tuple[int, str]], context: StampContext, in_utc: bool
) -> Stamps:
    """Converts stamps to Unix time.

    Each text comes with its row number, and `in_utc` is what the column's header says.
    """
    day_first = day_comes_first(text for _, text in texts)
    written: dict[str, _Written] = {}
    for row, text in texts:
        try:
            written[text] = written.get(text) or _parsed(text, day_first, context.first_day)
        except ValueError as error:
            raise refuse(path, f"row {row}, column {column}", str(error)) from None
    dates_only = all(each.clock_s is None for each in written.values())
    local = ZoneInfo(context.timezone or "UTC")
    plain = local if dates_only else ZoneInfo("UTC" if in_utc else context.written_in or local.key)
    if context.timezone is None and not dates_only:
        offsets = {each.zone.utcoffset(None) for each in written.values() if each.zone}
        if in_utc or offsets == {timedelta()}:
            raise refuse(path, f"column {column}", _ASK_FOR_THE_ZONE)
        written = {text: each._replace(zone=None) for text, each in written.items()}

    def both_s(each: _Written) -> tuple[float, float]:
        clock = timedelta(seconds=context.day_starts_s if dates_only else each.clock_s or 0.0)
        moment = datetime.combine(each.day, time(), each.zone or plain) + clock
        return moment.timestamp(), max(moment.timestamp(), moment.replace(fold=not dates_only).timestamp())

    known: Mapping[str, tuple[float, float]] = {text: both_s(each) for text, each in written.items()}
    time_s, again_s = np.array([known[text] for _, text in texts]).reshape(-1, 2).T
    return Stamps(time_s, again_s, dates_only)
