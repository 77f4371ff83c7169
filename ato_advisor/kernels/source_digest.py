"""A digest of a module's source and of all that it imports from this project, which names its compiled kernels.

numba notices a change only in a kernel's own file. Without this an upgrade would keep running old kernels, or fail on
a cached type that no longer exists.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from ((?:ato_advisor|sim_harness)[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def _imports(module: str) -> list[str]:
    """Lists the project's modules that a module imports. An imported name may itself be a module."""
    return [
        name.decode()
        for origin, names in _IMPORT.findall(_source(module))
        for name in ([origin] if _source(origin.decode()) else [origin + b"." + n for n in re.findall(rb"\w+", names)])
    ]


@cache
def source_digest(module: str) -> str:
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(name)
    return hashlib.sha256(b"".join(map(_source, sorted(reached)))).hexdigest()[:12]
