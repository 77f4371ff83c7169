"""What every train did in every second."""

from array import array

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints

LOGGED = 5  # position, speed, mass, the power asked for and the voltage


class MotionLog:
    """The log has a row for each train and second.

    It is packed, since an array for each second would take twice the memory.
    """

    def __init__(self) -> None:
        self._seconds, self._trains = array("q"), array("q")
        self._stretches, self._rows = bytearray(), bytearray()

    def add(self, second: int, stretches: Ints, rows: Floats) -> None:
        self._seconds.append(second)
        self._trains.append(len(stretches))
        self._stretches += stretches.tobytes()
        self._rows += rows.tobytes()

    def columns(self) -> tuple[Ints, Ints, Floats]:
        """Returns each row's second and stretch, and the rows.

        The rows are a view, and nothing can be added while it exists.
        """
        stretches = np.frombuffer(self._stretches, dtype=np.int64).copy()
        return np.repeat(self._seconds, self._trains), stretches, np.frombuffer(self._rows).reshape(-1, LOGGED)
