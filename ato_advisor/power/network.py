"""A supply as the load-flow kernels see it.

Every wayside device follows one law,
    current drawn = sign * min(max(0, sign * (V - trigger) / resistance), cap / V),
with sign -1 for a source and +1 for a load. An energy storage unit is two devices, one of each sign.
"""

import math
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.power.wiring import build_wiring
from ato_advisor.railway.supply import Supply

SIGN, TRIGGER_V, SIEMENS, CAP_W = range(4)  # columns of `devices`
CAPACITY_J, RATED_W, EFFICIENCY, MIN_SOC, MAX_SOC = range(5)  # columns of `stores`


class Network(NamedTuple):
    cut_m: Floats  # these six are those of `Wiring`
    spans: Ints
    conductors: Floats
    nodes: Ints
    links: Ints
    fills: Ints
    device_node: Ints
    devices: Floats  # rectifiers, inverters, each storage unit's charger and discharger, then fixed loads
    stores: Floats
    periods: Floats  # of fixed loads: the device, from and to a time of day, and its power then
    rectifiers: int
    inverters: int
    first_load: int
    min_v: float
    knee_v: float
    max1_v: float
    max2_v: float


def build_network(supply: Supply) -> Network:
    wiring, limits = build_wiring(supply), supply.limits
    rows = [(s.position_m, 0, -1, s.no_load_v, s.in_service / s.resistance_ohm, math.inf) for s in supply.substations]
    rows += [(i.position_m, 0, 1, i.trigger_v, 1 / i.resistance_ohm, i.rated_w) for i in supply.inverters]
    for s in supply.storage:
        siemens = 1 / s.resistance_ohm
        rows.append((s.position_m, 0, 1, s.charge_v, siemens, s.rated_w * (s.initial_soc < s.max_soc)))
        rows.append((s.position_m, 0, -1, s.discharge_v, siemens, s.rated_w * (s.initial_soc > s.min_soc)))
    first_load, periods = len(rows), []
    for load in supply.fixed_loads:  # like a train, it gets its full power above the knee voltage
        most_a = max([load.power_w, *(power_w for _, _, power_w in load.periods)]) / limits.knee_v
        periods += [(len(rows), *period) for period in load.periods]
        rows.append(
            (load.position_m, load.track, 1, limits.min_v, most_a / (limits.knee_v - limits.min_v), load.power_w)
        )
    stores = [(s.capacity_j, s.rated_w, s.efficiency, s.min_soc, s.max_soc) for s in supply.storage]
    return Network(
        *wiring,
        np.array([wiring.node_at(*row[:2]) for row in rows], dtype=np.int64),
        np.array([row[2:] for row in rows], dtype=np.float64).reshape(-1, 4),
        np.array(stores, dtype=np.float64).reshape(-1, 5),
        np.array(periods, dtype=np.float64).reshape(-1, 4),
        len(supply.substations),
        len(supply.inverters),
        first_load,
        float(limits.min_v),
        float(limits.knee_v),
        float(limits.max1_v),
        float(limits.max2_v),
    )


def initial_soc(supply: Supply) -> Floats:
    return np.array([store.initial_soc for store in supply.storage], dtype=np.float64)
