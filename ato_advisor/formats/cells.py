"""Numbers as people write them in tables: decimal commas, digit groups, typographic minus, chainage."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime

from ato_advisor.formats.units import FEET, KILOMETRES, METRES, Unit

_CHAINAGE = re.compile(r"(?i)([a-z]{0,3}k|km|ch\.?|sta\.?)?(\d+)\+(\d{1,3})([.,]\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1.234 is a fraction in one country, a thousand in another
_OTHER = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{_OTHER[mark]}\d{{3}})+(?:\{mark}\d*)?") for mark in ".,"}
_PLAIN = {mark: re.compile(rf"[-+]?(?:\d+\{mark}?\d*|\{mark}\d+)(?:[eE][-+]?\d+)?") for mark in ".,"}


class AmbiguousError(ValueError):
    """A cell that can be read in two ways."""


class DecimalMarkError(AmbiguousError):
    """A number that would be unambiguous if the decimal mark were known."""


def tidy(text: str) -> str:
    """Strips surrounding spaces and invisible marks."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def _bare(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lstrip("'")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))| *(?=\+)|(?<=\+) +|(?<=[a-zA-Z.]) +", "", text)
    text = re.sub("^[−–] ?", "-", text)
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", lambda match: f"-{match[1] or match[2]}", text)


def chainage_m(text: str, unit: Unit | None = None) -> float | None:
    """Reads a chainage such as K12+345 as 12345.0, and returns None for other text. `unit` is the column's."""
    if not (match := _CHAINAGE.fullmatch(_bare(text))):
        return None
    whole, digits, rest = int(match[2]), len(match[3]), float(match[3] + (match[4] or "").replace(",", "."))
    in_km = "k" in (match[1] or "").lower()
    if unit == FEET and not in_km and digits > 1:
        return round((whole * 10.0**digits + rest) * FEET.size, 6)
    if not in_km and unit not in (None, METRES, KILOMETRES):
        raise AmbiguousError(f"{text!r} is not a plain number, so its unit is in doubt; write it as one")
    if digits < 3 and not in_km and (whole or rest):
        raise AmbiguousError(
            f"{text!r} could be {whole * 1000 + rest:g} m, or {whole * 100 + rest:g} m or feet; write three digits "
            "after the plus, or end the column's header with (ft)"
        )
    return whole * 1000 + rest


def doubt_of(text: str) -> str | None:
    """Returns a warning for a chainage with under three digits of metres, which may have lost a zero at either end."""
    match = _CHAINAGE.fullmatch(_bare(text)) if "+" in text else None
    if match and "k" in (match[1] or "").lower() and len(match[3]) < 3 and int(match[3]):
        return f"{text!r} is read as {chainage_m(text):g} m; write three digits after the plus"
    return None


def _reads(text: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Returns the decimal mark that these numbers show, or None if they show neither mark or both."""
    proved = set()
    for text in map(_bare, cells):
        marks = [mark for mark in ".," if _reads(text, mark)]
        if len(marks) == 1:
            proved.add(marks[0])
    return proved.pop() if len(proved) == 1 else None


def parse_number(cell: str, mark: str | None, point_is_usual: bool) -> float:
    """Reads a number, or raises ValueError with the cause.

    Without a `mark`, 1.234 is a fraction only if `point_is_usual`.
    """
    text = _bare(cell)
    if mark is None:
        either = _EITHER.fullmatch(text)
        if either and not (either[1] == "." and point_is_usual):
            fraction, whole = text.replace(",", "."), text.replace(either[1], "")
            raise DecimalMarkError(f"{cell!r} could be {fraction} or {whole}")
        mark = "." if _reads(text, ".") else ","
    if not _reads(text, mark):
        raise ValueError(f"{cell[:60]!r} is not a number")
    return float(text.replace(_OTHER[mark], "").replace(mark, "."))


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Says whether a column of dates puts the day first, as 13/01/2026 shows. Returns None if no date shows it."""
    pairs = [(int(m[1]), int(m[2])) for text in texts if (m := re.match(r"(\d\d?)[/-](\d\d?)[/-]\d{4}", text))]
    return next((first > 12 for first, second in pairs if max(first, second) > 12), None)


def parse_date(text: str, day_first: bool | None = None) -> date:
    """Reads a date, or raises ValueError with the cause. 01/02/2026 is read only if `day_first` is known."""
    parts = re.fullmatch(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:[T ]00:00(?::00)?)?", text.strip())
    try:
        if named := re.fullmatch(r"(\d\d?)[ -]([a-z]{3})[a-z]*[ -](\d{4})", text.strip().lower()):
            return datetime.strptime(" ".join(named.groups()), "%d %b %Y").date()
        if not parts:
            return date.fromisoformat(text.strip())
        first, middle, last = int(parts[1]), int(parts[3]), int(parts[4])
        if len(parts[1]) == 4:
            return date(first, middle, last)
        if len(parts[4]) == 4:
            day_first = True if parts[2] == "." or first > 12 else False if middle > 12 else day_first
            if day_first is not None or first == middle:
                return date(last, middle, first) if day_first else date(last, first, middle)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a date; write YYYY-MM-DD") from None
    raise AmbiguousError(f"{text!r} can be read in two ways; write YYYY-MM-DD")
