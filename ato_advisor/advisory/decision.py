"""What is chosen for a train. The guard makes a message of it; the other rooms compare the train with it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ato_advisor.advisory.movement import Movement
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.phases import MODE, UNTIL
from ato_advisor.railway.ato import Preset


class PriceTable(NamedTuple):
    """The price of a train's power, by level and second."""

    watts: Floats
    from_s: int
    made_s: float
    weight: float = 1.0  # what the bill makes of a joule there and then


@dataclass(frozen=True, slots=True)
class Decision:
    movement: Movement  # from when the train is expected to move
    target: int  # the stop of the trip at which it ends
    shape: int
    reason: str
    gain_j: float = 0.0
    prices: PriceTable | None = None  # on which it was chosen at the platform
    punctual: bool = False  # made for the planned time alone, not by price
    eased: bool = False  # slowed for the train ahead
    leave_s: float = -math.inf  # when a standing train is told to go, which is before it moves
    start_lag_s: float = 0.0
    provisional: bool = False  # it only keeps a held train standing, and lapses before it comes due
    level: int | None = None
    preset: Preset | None = None  # what an ATO that takes no phases is expected to make of it
    overrun_s: float | None = None  # for one that takes a time: how much later it arrives than it is told to

    def mode_at(self, distance_m: float) -> tuple[int, float]:
        """The advised mode, and the distance at which it began."""
        since_m, mode = -math.inf, -1
        from_m = -math.inf
        for phase in self.movement.profile.phases.tolist():
            if phase[MODE] != mode:
                since_m, mode = from_m, int(phase[MODE])
            from_m = phase[UNTIL]
            if from_m > distance_m:
                break
        return mode, since_m


def slowest_run_s(fastest_s: float) -> float:
    """A train that is far too early waits at the next platform rather than crawling there."""
    return 3 * fastest_s + 30
