"""The values that pass between the stages: what is known of a train, and what has been decided for it."""

import math
from typing import NamedTuple

from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.regulate.target import Target
from ato_advisor.kernels.numeric import Floats
from ato_advisor.motion.runs import Course
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.planning.ato_models import AtoModel, Instruction
from ato_advisor.planning.model import Fit


class GainShares(NamedTuple):
    """Of a decision's own gain: what the line saves in energy, and the same with the surcharge on peaks."""

    energy: float = 0.0
    priced: float = 0.0


class TrainEstimate(NamedTuple):
    """What has been learnt of one train."""

    fit: Fit
    ato: AtoModel  # as which it is advised
    drives_as: AtoModel  # and forecast: an ATO that takes nothing, if it does not follow its advice
    pays: bool  # coordination has been saving energy on it
    shares: GainShares  # that may be stated

    @property
    def follows(self) -> bool:
        return self.drives_as.advised

    def course(self, train: TrainState, target: Target, start: tuple[float, float] | None = None) -> Course:
        """To the target's platform, from where the train is or from a distance and a speed."""
        model = self.ato.model
        way = model.way(train.route, train.sign, train.track)
        return model.course(target.leg, self.fit, start or (train.distance_m, train.speed_mps), way)


class PriceTable(NamedTuple):
    """The marginal substation energy of a train's power, by level of power and by second."""

    watts: Floats
    from_s: int
    made_s: float
    stride_s: int = 0  # between the seconds for which the load flow was solved; 0 if it is blind to the others
    weight: float = 1.0  # what the bill makes of a joule there and then


class Decision(NamedTuple):
    instruction: Instruction  # its trajectory starts when the train is expected to move
    target: Target
    reason: str
    leave_s: float = -math.inf  # when a standing train is told to go, which is before it moves
    start_lag_s: float = 0.0
    gain_j: float = 0.0  # against the baseline run
    prices: PriceTable | None = None  # None if it was made for the target's time alone
    re_optimised: bool = False
    eased: bool = False  # slowed for the train ahead
    provisional: bool = False  # it only keeps a held train standing, and lapses before it comes due

    @property
    def trajectory(self) -> Trajectory:
        return self.instruction.trajectory
