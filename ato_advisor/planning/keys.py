"""Hashes that say what a stored result was computed from.

A field counts by its name, and only where it differs from its default. So a new field with a default changes no key.
A field that is declared with `compare=False` never counts.
"""

import hashlib
import json
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

KEY_LENGTH = 32


def _stated(value: Any) -> dict[str, object]:
    """The fields of a dataclass or a named tuple that are not at their defaults."""
    if is_dataclass(value):
        defaults = {
            each.name: each.default if each.default_factory is MISSING else each.default_factory()
            for each in fields(value)
            if each.compare
        }
    else:
        defaults = dict.fromkeys(value._fields, MISSING) | value._field_defaults
    return {name: getattr(value, name) for name, default in defaults.items() if getattr(value, name) != default}


def _plain(value: object) -> object:
    """For JSON, and alike for equal values: 30 is 30.0, and a mapping has no order."""
    if isinstance(value, int | float):
        return value + 0.0
    if is_dataclass(value) or hasattr(value, "_fields"):
        return {name: _plain(each) for name, each in _stated(value).items()}
    if isinstance(value, dict):
        return _plain(sorted(value.items()))
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:KEY_LENGTH]
