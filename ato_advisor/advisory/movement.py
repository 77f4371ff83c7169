"""A run laid on the clock, as the rooms hand it to each other. Distances rise in the direction of travel."""

from dataclasses import dataclass

from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.profiles import Profile


@dataclass(frozen=True, slots=True)
class Movement:
    """A profile that starts at a time."""

    profile: Profile
    start_s: float

    @property
    def arrive_s(self) -> float:
        return self.start_s + self.profile.time_s

    def at(self, time_s: float) -> tuple[float, float]:
        """Distance and speed."""
        trace = self.profile.trace
        x = min(max(time_s - self.start_s, 0.0), trace.shape[1] - 1.001)
        i = int(x)
        before_mps, after_mps = trace.item(SPEED_MPS, i), trace.item(SPEED_MPS, i + 1)
        before_m, after_m = trace.item(DISTANCE_M, i), trace.item(DISTANCE_M, i + 1)
        return before_m + (x - i) * (after_m - before_m), before_mps + (x - i) * (after_mps - before_mps)
