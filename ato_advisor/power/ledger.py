"""The energy balance of a run. Each entry is metered separately, so the balance is a real check."""

from dataclasses import asdict, dataclass

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.power.network import build_network
from ato_advisor.power.series import Flows, Loads, device_w, substation_w
from ato_advisor.railway.supply import Supply


@dataclass(frozen=True)
class Ledger:
    """substation + regenerated = traction + auxiliary + rheostatic loss + loss + inverted + stored + fixed loads."""

    substation_kwh: float  # no-load voltage times current
    regenerated_kwh: float  # all that the electric brakes gave, at the trains
    traction_kwh: float
    auxiliary_kwh: float
    burnt_kwh: float  # the rheostatic loss, in the trains' braking resistors
    loss_kwh: float  # in conductors, rectifiers and inverters
    inverted_kwh: float  # returned to the grid
    stored_kwh: float  # taken by wayside energy storage, less what it gave back
    curtailed_kwh: float  # demanded, but withheld because of low voltage; outside the balance
    fixed_load_kwh: float = 0.0

    @property
    def net_kwh(self) -> float:
        """The energy bought less the energy exported. Savings are stated in this measure."""
        return self.substation_kwh - self.inverted_kwh

    @property
    def imbalance(self) -> float:
        """The energy that is unaccounted for, as a share of the substation energy."""
        used = self.traction_kwh + self.auxiliary_kwh + self.burnt_kwh + self.loss_kwh + self.fixed_load_kwh
        gap = self.substation_kwh + self.regenerated_kwh - used - self.inverted_kwh - self.stored_kwh
        return abs(gap) / max(self.substation_kwh, 1e-9)

    def as_dict(self) -> dict[str, float]:
        return asdict(self)


def exported_w(supply: Supply, flows: Flows) -> Floats:
    """Returns the power that the inverters return to the grid in each step, after their own losses."""
    first = len(supply.substations)
    absorbed_w = device_w(build_network(supply), flows)[:, first : first + len(supply.inverters)]
    return np.asarray(absorbed_w @ np.array([inverter.efficiency for inverter in supply.inverters]))


def draw_up(supply: Supply, loads: Loads, flows: Flows, auxiliary_w: float | Floats, step_s: float = 1.0) -> Ledger:
    """Draws up the ledger. `auxiliary_w` is one value for every train, or one for each row of the loads."""

    def kwh(power_w: Floats) -> float:
        return float(power_w.sum()) * step_s / J_PER_KWH

    network = build_network(supply)
    drawn_w = flows.train_v * flows.train_a
    short_w = np.where(loads.asked_w > 0, loads.asked_w - drawn_w, 0.0)
    asked_traction_w = np.maximum(loads.asked_w - auxiliary_w, 0.0)
    traction_w = np.maximum(asked_traction_w - short_w, 0.0)  # traction gives way before the auxiliaries do
    busbar_w = device_w(network, flows)
    stores = network.rectifiers + network.inverters
    supplied_kwh, exported_kwh = kwh(substation_w(network, flows)), kwh(exported_w(supply, flows))
    return Ledger(
        substation_kwh=supplied_kwh,
        regenerated_kwh=kwh(np.maximum(auxiliary_w - loads.asked_w, 0.0)),
        traction_kwh=kwh(traction_w),
        auxiliary_kwh=kwh(auxiliary_w - (short_w - (asked_traction_w - traction_w))),
        burnt_kwh=kwh(np.where(loads.asked_w < 0, drawn_w - loads.asked_w, 0.0)),
        loss_kwh=kwh(flows.line_loss_w) + supplied_kwh + kwh(busbar_w[:, :stores]) - exported_kwh,
        inverted_kwh=exported_kwh,
        stored_kwh=kwh(busbar_w[:, stores : network.first_load]),
        curtailed_kwh=kwh(short_w),
        fixed_load_kwh=kwh(busbar_w[:, network.first_load :]),
    )
