"""Trips and their times. A time is in seconds since the service day's midnight, and may pass 24 hours."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time
from itertools import pairwise
from zoneinfo import ZoneInfo

from protocols.messages import Direction

UP, DOWN = 1, -1
DIRECTION_NAME: dict[int, Direction] = {UP: "up", DOWN: "down"}
DIRECTION_SIGN = {"up": UP, "down": DOWN}
DAY_S = 86400
SMALL_HOURS_S = 4 * 3600  # a time before this may belong to the day before
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

Leg = tuple[int, int]  # indices of the station left and the station reached


def sign_of(leg: tuple[int, ...]) -> int:
    return UP if leg[1] > leg[0] else DOWN


def track_of(sign: int) -> int:
    return 0 if sign == UP else 1


@dataclass(frozen=True)
class Trip:
    """A trip's stops and times.

    Its first arrival is when the train takes the platform, and its last departure equals its last arrival.
    """

    id: str
    stations: tuple[int, ...]
    arrival_s: tuple[float, ...]
    departure_s: tuple[float, ...]
    block: str | None = None
    published_dwell_s: tuple[float, ...] | None = field(default=None, compare=False)  # set if the dwells were changed
    train_type: int = 0  # an index into the line's types
    load_share: float = 1.0  # a factor on the line's passenger loads
    period: int | None = field(default=None, compare=False)  # the row of the day's `periods` that it comes from

    @property
    def sign(self) -> int:
        return sign_of(self.stations)

    @property
    def track(self) -> int:
        return track_of(self.sign)

    @property
    def legs(self) -> list[Leg]:
        return list(pairwise(self.stations))

    def run_s(self, leg_index: int) -> float:
        return self.arrival_s[leg_index + 1] - self.departure_s[leg_index]

    def dwell_s(self, stop_index: int) -> float:
        return self.departure_s[stop_index] - self.arrival_s[stop_index]

    def boarding_s(self, stop_index: int) -> float:
        """Returns the time that passengers need, which is the published dwell even if the trip has been retimed."""
        return self.published_dwell_s[stop_index] if self.published_dwell_s else self.dwell_s(stop_index)

    def as_far_as(self, last: int) -> "Trip":
        """Returns the trip cut short at that stop."""
        stops, dwells_s = slice(last + 1), self.published_dwell_s
        departure_s = (*self.departure_s[:last], self.arrival_s[last])
        return replace(
            self,
            stations=self.stations[stops],
            arrival_s=self.arrival_s[stops],
            departure_s=departure_s,
            published_dwell_s=dwells_s and dwells_s[stops],
        )

    def retimed(self, arrival_s: Iterable[float], departure_s: Iterable[float]) -> "Trip":
        new = replace(self, arrival_s=tuple(arrival_s), departure_s=tuple(departure_s), published_dwell_s=None)
        boarding_s = tuple(map(self.boarding_s, range(len(self.stations))))
        changed = any(abs(new.dwell_s(i) - each_s) > 1e-6 for i, each_s in enumerate(boarding_s))
        return replace(new, published_dwell_s=boarding_s) if changed else new


Timetable = tuple[Trip, ...]


@dataclass(frozen=True)
class ServiceDay:
    id: str
    weekdays: tuple[int, ...]  # Monday is 0
    dates: tuple[str, ...]  # as YYYY-MM-DD
    trips: Timetable


def times_taken(trips: Iterable[Trip]) -> tuple[dict[Leg, list[float]], dict[int, list[float]]]:
    """Collects every run time by leg, and every intermediate dwell by station. Any other key gives an empty list."""
    runs_s: dict[Leg, list[float]] = defaultdict(list)
    dwells_s: dict[int, list[float]] = defaultdict(list)
    for trip in trips:
        for i, leg in enumerate(trip.legs):
            runs_s[leg].append(trip.run_s(i))
            dwells_s[leg[0]] += [trip.dwell_s(i)] if i else []
    return runs_s, dwells_s


_CLOCK = re.compile(
    r"(?:(\d) days?, )?(\d{1,2})[:：]([0-5]\d)(?:[:：]([0-5]\d(?:[.,]\d+)?))?(?:\s*([AaPp])\.?[Mm]\.?)?"
)


def parse_clock(text: str) -> float:
    """Reads H:MM or H:MM:SS as seconds since midnight."""
    match = _CLOCK.fullmatch(text.strip())
    if not match or (match[5] and not 1 <= int(match[2]) <= 12):
        raise ValueError(f"{text!r} is not a time of day; write HH:MM or HH:MM:SS")
    hours = int(match[2]) + 24 * int(match[1] or 0)
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "p")
    if hours > 48:
        raise ValueError(f"{text!r} is past 48:00, the end of a service day")
    return hours * 3600 + int(match[3]) * 60 + float((match[4] or "0").replace(",", "."))


def runs_on_s(time_s: float, after_s: float) -> float:
    """Carries a time over midnight, so that 00:01 after 23:59 is 24:01.

    A time that is only a little earlier is unchanged.
    """
    return time_s + DAY_S * (time_s < after_s - DAY_S / 2)


def ends_s(end_s: float, start_s: float) -> float:
    """Carries the end of a period over midnight: 05:00 to 00:30 ends at 24:30, and 22:00 to 06:00 at 30:00."""
    return end_s + DAY_S * (end_s <= start_s - (3600 if end_s < SMALL_HOURS_S else DAY_S / 2))


def format_clock(time_s: float) -> str:
    minutes, seconds = divmod(round(abs(time_s)), 60)
    return f"{'-' if time_s <= -0.5 else ''}{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


def midnight_s(day: date, timezone: str) -> float:
    """Returns the Unix time at which a service day starts.

    It is noon less 12 hours, so that a clock change shifts no trip.
    """
    return datetime.combine(day, time(12), ZoneInfo(timezone)).timestamp() - DAY_S / 2
