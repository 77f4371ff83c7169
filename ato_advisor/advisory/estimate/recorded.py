"""The estimator for one recorded train, so that a replay finds its stops just as the daemon would."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.platforms import locate
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import Route
from ato_advisor.railway.train import Train
from protocols.messages import PlainReport


def estimates(rows: Sequence[Sequence[float]], standing: bool, platforms: Floats, stock: Train) -> Iterator[TrainState]:
    """One for each row of time, distance and speed. A train that starts beyond the last platform is out of service."""
    fleet, (time_s, at_m, speed_mps) = Fleet(len(platforms)), rows[0]
    fleet.restart(PlainReport("", 0, time_s, "up", at_m, speed_mps), 1, Route(), at_m, standing, jumped=False)
    if where := locate(platforms, at_m, standing):
        fleet.put_on("", platforms, where[0], 0, stock)
    yield fleet.state("")
    table = np.array(rows)
    batch = np.full((len(rows), 7), math.nan)
    batch[:, 0], batch[:, 1], batch[1:, 2], batch[:, 3], batch[:, 6] = (
        0,
        table[:, 0],
        np.diff(table[:, 1]),
        table[:, 2],
        1,
    )
    for i in range(1, len(rows)):
        fleet.attended("", math.inf)
        fleet.step(batch, i, 0.0)
        yield fleet.state("")
