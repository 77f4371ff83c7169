"""Where a train's front may be while it stands at each platform of a row. Distances rise in the direction of travel."""

from collections.abc import Sequence

import numpy as np

from ato_advisor.kernels.numeric import Floats

SHORT_M = 30.0  # a train that stands this far short of the mark is at the platform,
PAST_M = 30.0  # and so is one whose rear is this far past it, as after changing ends
FIRST_SEEN_STANDING_MPS = 2.5  # in a platform; one reading is no evidence that a train has left
FROM_M, MARK_M, TO_M = range(3)


def platforms_at(marks_m: Sequence[float], length_m: float) -> Floats:
    """A row for each stopping mark."""
    legs_m = np.diff(marks_m, prepend=-np.inf, append=np.inf)
    short_m, past_m = np.minimum(SHORT_M, legs_m[:-1] / 4), np.minimum(length_m + PAST_M, legs_m[1:] / 2)
    return np.column_stack([marks_m - short_m, marks_m, marks_m + past_m])


def locate(platforms: Floats, distance_m: float, standing: bool) -> tuple[int, bool] | None:
    """For a train that is first seen: the stop that it stands at or comes to, and whether it stands there."""
    # One that is moving on the mark itself is leaving it.
    stop = int(platforms[:, TO_M if standing else MARK_M].searchsorted(distance_m + 0.05 * (not standing)))
    return None if stop == len(platforms) else (stop, standing and distance_m >= platforms.item(stop, FROM_M))
