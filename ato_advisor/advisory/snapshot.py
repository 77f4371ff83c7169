"""Read-only views of the advisor, for the service and the simulator."""

from collections.abc import Mapping
from typing import NamedTuple

from ato_advisor.advisory.decision import Decision, TrainEstimate
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.policy import TimePrices
from protocols import Advice


class Snapshot(NamedTuple):
    trains: Mapping[str, TrainState]
    prices: TimePrices
    planned_prices: TimePrices
    start_lag_s: int
    auxiliary_w: float
    saved_j: float  # against eco driving, since the start; an estimate
    saved_share: float
    counted_s: float  # how much running that estimate covers


class TrainSnapshot(NamedTuple):
    state: TrainState
    targets: tuple[Target, ...]  # of its present leg and of those after it
    station: int  # at which it stands, or to which it comes next
    lateness_s: float  # so far
    estimate: TrainEstimate
    decision: Decision | None
    expected: Trajectory | None
    advice: Advice | None
