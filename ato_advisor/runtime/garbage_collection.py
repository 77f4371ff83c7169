"""The garbage collector's setting for commands and their helpers. A program that imports the package keeps its own."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # little here is cyclic, and a collection walks all that numba holds


def collect_seldom() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the final collections would take a third of a second, for no benefit
