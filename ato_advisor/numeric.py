"""Array types, unit factors and the decorator for compiled kernels."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ato_advisor.scratch import private_folder
from ato_advisor.sources import source_digest

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

GRAVITY_MPS2 = 9.81
KMH_PER_MPS = 3.6
J_PER_KWH = 3.6e6

_F = TypeVar("_F", bound=Callable[..., object])

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning, since kernels test for them.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def _compiled(function: _F, **options: bool) -> _F:
    from numba import config, njit

    function.__qualname__ += f"_{source_digest(function.__module__)}"  # which names its files in the cache
    decorator = partial(njit, nogil=True, error_model="numpy", fastmath=_FAST_MATH, **options)
    with contextlib.suppress(RuntimeError):
        return cast(_F, decorator(cache=True)(function))
    # Neither the install nor a home folder can be written to.
    config.CACHE_DIR = str(private_folder() or "")
    with contextlib.suppress(RuntimeError):
        return cast(_F, decorator(cache=True)(function))
    return cast(_F, decorator()(function))


def kernel(function: _F) -> _F:
    """Compiles a function on first use, keeps it on disk, and lets it run without the interpreter lock."""
    return _compiled(function, _nrt=True)


def inner_kernel(function: _F) -> _F:
    """A kernel that makes no array and returns none.

    It skips reference counting, which would cost more than its work.
    """
    return _compiled(function, _nrt=False)
