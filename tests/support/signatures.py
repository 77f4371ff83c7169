"""Advises on a line file, then prints each place where a kernel was given an int for a float.

An int makes numba compile the kernel once more, while trains wait. Only a fresh process shows what one line needs.
"""

import sys
from typing import get_args, get_type_hints

from numba import types
from numba.core.dispatcher import Dispatcher

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import build_plan
from ato_advisor.service.warmup import warm_up


def ints_for_floats(where, wanted, given):
    if wanted is float and isinstance(given, types.Integer):
        yield where
    elif isinstance(given, types.BaseTuple):
        parts = get_type_hints(wanted) if hasattr(wanted, "_fields") else dict(enumerate(get_args(wanted)))
        for (name, part), own in zip(parts.items(), given, strict=False):
            yield from ints_for_floats(f"{where}.{name}", part, own)


def main(line_file):
    line = load_line(line_file)
    warm_up(line, build_plan(line, "coordinated"))
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("ato_advisor.")]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)}
    assert sum(bool(kernel.signatures) for kernel in kernels) > 10
    for kernel in kernels:
        for signature in kernel.signatures:
            for (name, wanted), given in zip(get_type_hints(kernel.py_func).items(), signature, strict=False):
                for where in ints_for_floats(f"{kernel.__name__}: {name}", wanted, given):
                    print(where)


if __name__ == "__main__":
    main(sys.argv[1])
