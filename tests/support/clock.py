"""A wall clock that a test can step. Run as a script, it is `ato-advisor` on such a clock, whose file comes first."""

import mmap
import runpy
import sys
import time
from pathlib import Path

_system_s = time.time


class SteppedClock:
    def __init__(self, path):
        self.path = path
        if not path.exists():
            path.write_bytes(bytes(8))
        with path.open("r+b") as file:
            self._offset_s = memoryview(mmap.mmap(file.fileno(), 8)).cast("d")

    def __call__(self):
        return _system_s() + self._offset_s[0]

    def step(self, by_s):
        self._offset_s[0] += by_s

    @property
    def program(self):
        return sys.executable, "-P", __file__, self.path


if __name__ == "__main__":
    time.time = SteppedClock(Path(sys.argv.pop(1)))
    runpy.run_module("ato_advisor", run_name="__main__", alter_sys=True)
