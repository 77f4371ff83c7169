"""The units that people write in a header, a cell or a cell's format, and those of our own column names."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    quantity: str
    size: float  # in SI; NaN if the unit is not a multiple of the SI unit


METRES, FEET = Unit("m", "length", 1.0), Unit("ft", "length", 0.3048)
KILOMETRES = Unit("km", "length", 1000.0)
ONE_IN, _DEGREES = Unit("1 in N", "gradient", math.nan), Unit("degrees", "gradient", math.nan)
RATIO = Unit("m/m", "gradient", 1.0)
_SPELLINGS = {
    METRES: "metre|metres|meter|meters|米|м",
    KILOMETRES: "kilometre|kilometres|kilometer|kilometers|公里|千米|км",
    FEET: "feet|foot",
    Unit("yd", "length", 0.9144): "yds|yard|yards",
    Unit("chains", "length", 20.1168): "chains",
    Unit("mi", "length", 1609.344): "mile|miles",
    Unit("m/s", "speed", 1.0): "mps|米/秒",
    Unit("km/h", "speed", 1 / 3.6): "kmh|kph|kmph|km/hr|km_h|公里/小时|千米/小时|км/ч",
    Unit("mph", "speed", 0.44704): "mi/h",
    Unit("ft/s", "speed", 0.3048): "fps",
    Unit("‰", "gradient", 1e-3): "permille|per mille|permil|promille|o/oo|0/00|mm/m|m/km",
    Unit("%", "gradient", 1e-2): "pct|percent|per cent",
    RATIO: "ft/ft|ratio|fraction",
    ONE_IN: "1 in|1 in n|1 in x|1:n|1:x|1/n|1/x|1_in|1_in_n|one in|one_in",
    _DEGREES: "deg|°",
    Unit("s", "time", 1.0): "sec|secs|seconds|秒",
    Unit("minutes", "time", 60.0): "min|mins|分钟",
    Unit("kW", "power", 1e3): "kilowatts",
    Unit("W", "power", 1.0): "watts",
    Unit("MW", "power", 1e6): "megawatts",
    Unit("kWh", "energy", 3.6e6): "kw h|k wh|k_wh",
    Unit("MWh", "energy", 3.6e9): "mw h|m wh|m_wh",
    Unit("Wh", "energy", 3.6e3): "watt hours",
    Unit("V", "voltage", 1.0): "volt|volts",
    Unit("kV", "voltage", 1e3): "kilovolts|k v|k_v",
    Unit("A", "current", 1.0): "amp|amps|amperes",
    Unit("kA", "current", 1e3): "kiloamperes|k a|k_a",
    Unit("t", "mass", 1e3): "tonnes",
    Unit("kg", "mass", 1.0): "kilograms",
    Unit("m/s²", "acceleration", 1.0): "mps2|m/s2|m/s^2|m/s/s",
    Unit("km/h/s", "acceleration", 1 / 3.6): "kmhps",
    Unit("mph/s", "acceleration", 0.44704): "mphps",
}
_UNITS = {text: unit for unit, texts in _SPELLINGS.items() for text in (unit.name.lower(), *texts.split("|"))}
_ANY = "|".join(map(re.escape, sorted(_UNITS, key=len, reverse=True)))
_IN_BRACKETS = re.compile(rf"[(\[]\s*(?:[^()\[\]]*,\s*|in\s+)?({_ANY})\.?\s*[)\]]")
_AT_THE_END = re.compile(rf"(?:^|[\s_,/](?:in\s)?|(?=[%‰]))({_ANY})\.?$")
_AFTER_A_NUMBER = re.compile(rf"(.*\d\)?)\s*({_ANY})\.?")
_ONE_IN = re.compile(r"([-+−–]?)\s*1\s*(?:in|:|/)\s*([-+−–]?)([\d.,]+)")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def unit_named(text: str) -> Unit | None:
    return _UNITS.get(_plain(text).strip("()[] ."))


def split_header(header: str) -> tuple[str, Unit | None, bool]:
    """Splits a header into its name and its unit. Also says whether the unit is in brackets, which makes it certain."""
    text = _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header))
    if match := _IN_BRACKETS.search(text):
        return text[: match.start()] + text[match.end() :], _UNITS[match[1]], True
    if (match := _AT_THE_END.search(text)) and match[1] != "min":  # which may be a minimum
        return text[: match.start()], _UNITS[match[1]], False
    return text, None, False


def split_cell(cell: str) -> tuple[str, Unit | None]:
    """Splits a cell into its number and its unit, if it has one."""
    text = _plain(cell)
    if match := _ONE_IN.fullmatch(text):
        return (match[1] or match[2]) + match[3], ONE_IN
    if text in ("level", "flat"):
        return "0", RATIO
    match = _AFTER_A_NUMBER.fullmatch(text)
    return (match[1], _UNITS[match[2]]) if match else (cell, None)


def convert(value: float, unit: Unit, to: Unit) -> float:
    """Converts a value between units. Raises ValueError if they measure different quantities."""
    if unit.quantity != to.quantity:
        raise ValueError(f"is in {unit.name}, which is not a unit of {to.quantity}")
    if unit == to or not math.isfinite(value):
        return value
    if unit == ONE_IN:
        value, unit = 1 / value if value else 0.0, RATIO  # level track is written as 0
    elif unit == _DEGREES:
        value, unit = math.tan(math.radians(value)), RATIO
    return float(f"{value * unit.size / to.size:.12g}")
