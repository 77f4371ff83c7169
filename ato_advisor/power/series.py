"""The load flow over time, with the state of charge carried from step to step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel, kernel, long_running
from ato_advisor.power import newton
from ato_advisor.power.network import CAP_W, CAPACITY_J, EFFICIENCY, MAX_SOC, MIN_SOC, RATED_W, TRIGGER_V, Network
from ato_advisor.railway.timetable import DAY_S
from ato_advisor.runtime.errors import RunError
from ato_advisor.runtime.workers import cores, in_threads

_STEPS_WORTH_A_THREAD = 2000


class Loads(NamedTuple):
    """Trains over time, a row for each train and step. Step i has the rows from first[i] up to first[i + 1]."""

    first: Ints
    place_m: Floats
    track: Floats
    asked_w: Floats


class Flows(NamedTuple):
    train_v: Floats  # by row of the loads; 0 in a dead section
    train_a: Floats
    node_v: Floats  # by step and node
    device_a: Floats  # by step and device, drawn from the line
    line_loss_w: Floats  # by step; NaN where the flow did not converge
    soc: Floats  # by step and storage unit, at the step's end


@inner_kernel
def limit_stores(network: Network, work: Floats, soc: Floats, step_s: float) -> None:
    """Limits each storage unit's power so that its state of charge stays in range over a step."""
    stores = network.stores
    for s in range(len(stores)):
        charger = network.rectifiers + network.inverters + 2 * s
        per_soc_w, efficiency = stores[s, CAPACITY_J] / step_s, stores[s, EFFICIENCY]
        room_w, held_w = (stores[s, MAX_SOC] - soc[s]) * per_soc_w, (soc[s] - stores[s, MIN_SOC]) * per_soc_w
        work[charger, newton.DEVICE_CAP_W] = min(stores[s, RATED_W], room_w / efficiency if room_w > 1.0 else 0.0)
        work[charger + 1, newton.DEVICE_CAP_W] = min(stores[s, RATED_W], held_w * efficiency if held_w > 1.0 else 0.0)


@inner_kernel
def switch_loads(network: Network, work: Floats, clock_s: float) -> None:
    """Sets each fixed load's power for a time of day. If the time is NaN, each gets its usual power."""
    periods = network.periods
    for d in range(network.first_load, len(network.devices)):
        work[d, newton.DEVICE_CAP_W] = network.devices[d, CAP_W]
    for p in range(len(periods)):
        if (clock_s - periods[p, 1]) % DAY_S < periods[p, 2] - periods[p, 1]:
            work[int(periods[p, 0]), newton.DEVICE_CAP_W] = periods[p, 3]


@inner_kernel
def charge_stores(network: Network, work: Floats, soc: Floats, step_s: float) -> None:
    stores = network.stores
    for s in range(len(stores)):
        charger = network.rectifiers + network.inverters + 2 * s
        in_a, out_a = work[charger, newton.DEVICE_A], work[charger + 1, newton.DEVICE_A]
        gain_a = in_a * stores[s, EFFICIENCY] + out_a / stores[s, EFFICIENCY]
        soc[s] += gain_a * work[network.device_node[charger], newton.NODE_V] * step_s / stores[s, CAPACITY_J]


@kernel
@long_running
def _solve_steps(
    network: Network,
    loads: Loads,
    flows: Flows,
    soc: Floats,
    clock_s: Floats,
    step_s: float,
    part: tuple[int, int],
    highest: bool,
) -> None:
    begin, end = part
    first, place_m, track, asked_w = loads
    train_v, train_a, node_v, device_a, line_loss_w, socs = flows
    most = 0
    for step in range(begin, end):
        most = max(most, first[step + 1] - first[step])
    work = newton.workspace(network, most)
    for step in range(begin, end):
        row, trains = first[step], first[step + 1] - first[step]
        for i in range(trains):
            work[i, newton.PLACE_M], work[i, newton.TRACK] = place_m[row + i], track[row + i]
            work[i, newton.ASKED_W] = asked_w[row + i]
        newton.place(network, work, trains)
        limit_stores(network, work, soc, step_s)
        switch_loads(network, work, clock_s[step])
        converged = highest and newton.descend(network, work, trains, newton.EXACT_A)
        converged = converged or newton.solve(network, work, trains, newton.EXACT_A)
        charge_stores(network, work, soc, step_s)
        line_loss_w[step] = newton.line_loss_w(network, work, trains) if converged else np.nan
        for i in range(trains):
            train_v[row + i], train_a[row + i] = work[i, newton.TRAIN_V] * work[i, newton.FED], work[i, newton.TRAIN_A]
        for t in range(node_v.shape[1]):
            node_v[step, t] = work[t, newton.NODE_V]
        for d in range(device_a.shape[1]):
            device_a[step, d] = work[d, newton.DEVICE_A]
        for s in range(len(soc)):
            socs[step, s] = soc[s]


def solve_series(
    network: Network,
    loads: Loads,
    soc: Floats,
    step_s: float = 1.0,
    threads: int | None = None,
    highest: bool = False,
    clock_s: ArrayLike | None = None,
) -> Flows:
    """Solves every step, or raises. Threads share the steps, unless energy storage ties each to the one before.

    Where braking just covers the demand there can be two solutions, a few kilowatts apart at the substations.
    `highest` picks the higher one, at several times the cost. `clock_s` is each step's time of day, for timed loads.
    """
    steps, rows = len(loads.first) - 1, len(loads.asked_w)
    if not (np.isfinite(loads.place_m).all() and np.isfinite(loads.asked_w).all()):
        raise RunError("the load flow was given a position or a power that is not a number")
    flows = Flows(
        np.empty(rows),
        np.empty(rows),
        np.empty((steps, len(network.nodes) - 1)),
        np.empty((steps, len(network.devices))),
        np.empty(steps),
        np.empty((steps, len(soc))),
    )
    threads = 1 if len(soc) else max(1, min(threads or cores(), steps // _STEPS_WORTH_A_THREAD))
    times_s = np.full(steps, np.nan) if clock_s is None else np.array(clock_s, dtype=np.float64)

    def solve_part(part: int) -> None:
        own = steps * part // threads, steps * (part + 1) // threads
        _solve_steps(network, loads, flows, soc.copy(), times_s, step_s, own, highest)

    in_threads(solve_part, range(threads))
    if np.isnan(flows.line_loss_w).any():
        raise RunError(f"the load flow did not converge in step {np.argmax(np.isnan(flows.line_loss_w))}")
    return flows


def substation_w(network: Network, flows: Flows) -> Floats:
    """Returns the power by step and substation.

    It is no-load voltage times current, so it includes the rectifier's loss.
    """
    return -flows.device_a[:, : network.rectifiers] * network.devices[: network.rectifiers, TRIGGER_V] + 0.0


def device_w(network: Network, flows: Flows) -> Floats:
    """Returns the power that each device draws at its busbar, by step."""
    return flows.device_a * flows.node_v[:, network.device_node]
