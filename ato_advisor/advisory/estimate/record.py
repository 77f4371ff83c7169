"""What is known of one train: a row of the fleet's array for the kernels, and a read-only copy for the later stages.

Distances rise in the direction of travel.
"""

from typing import NamedTuple, get_type_hints

import numpy as np

from ato_advisor.railway.layout import Route
from protocols.messages import Report

# The values of `doubt`.
TRUSTED, JUMPED, CONTRADICTED, TOO_NOISY = range(4)
DOUBTS = (
    "",
    "its position has jumped",
    "its speed does not agree with how far it moves",
    "its speed or position is too noisy",
)
NOT_READY, SAYS_NOTHING, READY = -1, 0, 1


class TrainState(NamedTuple):
    id: str
    declared: Report  # a recent report, for what seldom changes: its trip, its mass and what its ATO takes
    route: Route  # along which its distances are measured
    arrived_s: float | None  # these three are of its last platform; None where it was not seen
    ready_s: float | None
    departed_s: float | None
    time_s: float  # of its last report
    sign: int
    track: int
    train_type: int
    state: int
    at_platform: bool  # these two follow from the state, and are asked for often
    on_trip: bool  # neither turning nor out of service
    stop: int  # among its platforms: the one at which it stands, or the next that it comes to
    evidence: int  # what its reports have shown since it was last attended to
    readiness: int  # as its last report has it
    distance_m: float
    speed_mps: float  # 0 exactly when it stands
    reported_m: float
    reported_mps: float
    before_mps: float  # at the report before
    step_s: float  # since that report
    since_s: float  # when it last came to rest, or moved off
    peak_mps: float  # since it left its last platform
    noise_m: float
    noise_mps: float
    noisy: bool  # too much so to be advised on the move
    suspect: bool  # its last reports did not add up
    doubt: int  # why its reports are not trusted
    unsound: bool  # since it last arrived, its reports have been noisy, untrusted or far apart

    @property
    def position_m(self) -> float:
        return self.sign * self.distance_m + 0.0

    @property
    def place_m(self) -> float:
        return self.route.place_m(self.position_m)


_SHOWN = [(name, kind if kind in (int, bool) else float) for name, kind in get_type_hints(TrainState).items()][3:]
_FILTER = ("filtered_m", "filtered_mps", "variance_m2", "covariance_m2ps", "variance_m2ps2")
_NOISE = ("noise_count", "residual_m", "residual_mps", "slope_mps2", "noisy_s")
_TRUST = ("contradicted_s", "doubted_s", "probation_s")
_STANDSTILL = ("still_s", "still_m", "rests", "rolls")
_BERTH = ("berth_m", "accel_mps2", "decel_mps2")
_WATCH = ("review_s", "silence_s", "expected_from_s", "unwatched_from_s", "unwatched_until_s")
_COUNTS = ("route", "stops", "berth", "expected", "logged")
RECORD = np.dtype(
    [
        *_SHOWN,
        ("standing", bool),
        *((name, float) for name in (*_FILTER, *_NOISE, *_TRUST, *_STANDSTILL, *_BERTH, *_WATCH)),
        *((name, int) for name in _COUNTS),
    ],
    align=True,
)
SHOWN_FIELDS = [name for name, _ in _SHOWN]
