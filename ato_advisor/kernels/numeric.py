"""Array types, unit factors and the decorator for compiled kernels."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.compiling import compiled

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

GRAVITY_MPS2 = 9.81
KMH_PER_MPS = 3.6
J_PER_KWH = 3.6e6

_F = TypeVar("_F", bound=Callable[..., object])


def long_running(function: _F) -> _F:
    """Marks a kernel that releases the GIL while it runs. For a short kernel, that would cost more than it gains."""
    function.long_running = True  # type: ignore[attr-defined]
    return function


def kernel(function: _F) -> _F:
    """Compiles a function on first use, and keeps it on disk."""
    return cast(_F, compiled(function, _nrt=True, nogil=hasattr(function, "long_running")))


def inner_kernel(function: _F) -> _F:
    """Compiles a kernel that neither makes nor returns an array.

    It skips reference counting, and is inlined unless it is long-running. For a short kernel, counting references and
    passing arrays would cost more than its work.
    """
    runs_long = hasattr(function, "long_running")
    return cast(_F, compiled(function, _nrt=False, forceinline=not runs_long, nogil=runs_long))
