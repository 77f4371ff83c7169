"""Weekdays, months and dates, as a line file may write them."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ato_advisor.railway.timetable import WEEKDAYS

WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


def _weekday(name: Any) -> Any:
    """Turns a name such as Monday or MON into mon."""
    text = str(name).lower()
    return next((short for short, long in zip(WEEKDAYS, WEEKDAY_NAMES, strict=True) if text in (short, long)), name)


def _month(name: Any) -> int:
    for number, long in enumerate(_MONTH_NAMES, 1):
        if str(name).lower().lstrip("0") in (str(number), long, long[:3]):
            return number
    raise ValueError(f"{name!r} is not a month; write 1 to 12, or jan to dec")


def _date(text: Any) -> date:
    try:
        return date.fromisoformat(str(text))
    except ValueError:
        raise ValueError(f"{text!r} is not a date; write YYYY-MM-DD") from None


_Weekday = Annotated[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"], BeforeValidator(_weekday)]
Weekdays = Annotated[list[_Weekday], AS_LIST]
Months = Annotated[list[Annotated[int, BeforeValidator(_month, json_schema_input_type=int | str)]], AS_LIST]
Dates = Annotated[list[Annotated[date, BeforeValidator(_date)]], AS_LIST]
