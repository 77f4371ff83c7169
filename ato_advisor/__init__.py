"""Wayside driving advice for a DC metro. The names in `__all__` are the whole Python API; see docs/python-api.md."""

from importlib import import_module
from typing import TYPE_CHECKING

from ato_advisor.runtime.errors import InputError, RunError

if TYPE_CHECKING:
    from ato_advisor.api import Advisor, Line, load_line

__all__ = ["Advisor", "InputError", "Line", "RunError", "load_line"]


def __getattr__(name: str) -> object:
    """Loads the kernels on first use, so that `--help` stays quick."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("ato_advisor.api"), name)
