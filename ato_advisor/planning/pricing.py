"""What a train's power costs at the substations, second by second, given what all the others do.

The cost is not linear in the power: a neighbour's braking covers the first megawatts for nothing, and then no more.
So a table holds it for several levels of power, each from a load flow, as the change against standing still.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ato_advisor.kernels.lanes import LANES, Number, as_lanes, lane, lanes_at, where
from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel, long_running
from ato_advisor.motion.dynamics import REGEN, TABLE_STEP_MPS, TRACTION, dynamics
from ato_advisor.planning.library import Singles
from ato_advisor.planning.model import Model
from ato_advisor.planning.traffic import FUTURES, Traffic
from ato_advisor.planning.weights import Surcharges, Weigher, Weights
from ato_advisor.power import newton
from ato_advisor.power.network import EFFICIENCY, TRIGGER_V, Network, build_network
from ato_advisor.power.series import limit_stores, switch_loads
from ato_advisor.railway.line import Line

_MOTORING_LEVELS = 4
_MOST_REGENERATING_LEVELS = 8  # all levels have to fit into the lanes
_TOLERANCE_A = 4.0  # a few kW in a price of megawatts
_LIGHT_LEVELS = 0.3  # above standing still; most trains draw less, and need no place of their own in the load flow
_REACH_M = 12_000.0  # trains further away than this hardly change the price
_WINDOW_STEP_M = 4000.0
_FAR_LOAD = 1.1  # substation power for each watt of net demand out of reach
# What power costs on a usual day, for a train whose neighbours are not known.
_BLIND_MOTORING, _BLIND_REGENERATING = 1.0, 0.5


@dataclass(frozen=True)
class PeakLimits:
    """Power above a threshold costs `price` times its energy on top."""

    line_w: float = np.inf
    substation_w: dict[str, float] = field(default_factory=dict)
    price: float = 0.5
    surcharges: Surcharges | None = field(default=None, compare=False)  # if the bill is minimised, and not energy


class Levels(NamedTuple):
    """Level i is `idle_w + (i - idle) * step_w`."""

    idle_w: float
    step_w: float
    idle: int
    total: int


class PricedPath(NamedTuple):
    """Whose power is priced, from when."""

    from_s: int
    clock_s: float  # the time of day then
    track: int
    place_m: Floats  # for each second of the table
    stride_s: int = 1  # between the seconds that are solved; odd, so that they take the futures in turn


Indices = NDArray[np.int32]


class Window(NamedTuple):
    """The part of the supply that is solved, and what its power costs."""

    network: Network
    low_m: float
    high_m: float
    line_peak_w: float
    substation_peak_w: Floats
    peak_price: float
    weights: Weights
    columns: Ints  # of the weights, for its substations


@inner_kernel
def _cost_w(window: Window, state: Number, far_w: float, minute: int) -> Number:
    network, (linear, square, export) = window.network, window.weights
    devices, device_node, peak_w = network.devices, network.device_node, window.substation_peak_w
    supplied_w = cost_w = over_w = 0.0
    for d in range(network.rectifiers):
        power_w, column = -state[d, newton.DEVICE_A] * devices[d, TRIGGER_V], window.columns[d]
        supplied_w += power_w
        cost_w += power_w * (linear[minute, column] + square[minute, column] * power_w)
        over_w += max(power_w - peak_w[d], 0.0)
    for d in range(network.rectifiers, network.first_load):
        power_w = state[d, newton.DEVICE_A] * state[device_node[d], newton.NODE_V]
        store = (d - network.rectifiers - network.inverters) // 2
        # What a store takes comes back later, less its losses; what it gives now is not there later.
        efficiency = network.stores[store, EFFICIENCY] if store >= 0 else 1.0
        cost_w -= power_w * (export[minute] if store < 0 else where(power_w > 0.0, efficiency * efficiency, 1.0))
    over_w += max(supplied_w + far_w - window.line_peak_w, 0.0)
    # Power that the line cannot give has to be drawn later, so it is not free.
    short_w = max(state[0, newton.ASKED_W] - state[0, newton.TRAIN_A] * state[0, newton.TRAIN_V], 0.0)
    return cost_w + window.peak_price * over_w + 2.0 * short_w


@inner_kernel
def _set_others(
    window: Window, traffic: Traffic, rows: Ints, second: int, light_w: float, work: Floats
) -> tuple[int, float]:
    """Puts the trains of one second into `work` from row 1. Returns the rows used, and the demand out of reach."""
    start_s, track, place_m, power_w = traffic
    trains, far_w = 1, 0.0
    newton.clear_light_loads(window.network, work)
    for row in rows:
        i = second - start_s[row]
        if 0 <= i < power_w.shape[1] and not np.isnan(place_m[row, i]):
            asked_w = power_w[row, i]
            if not window.low_m <= place_m[row, i] <= window.high_m:
                far_w += _FAR_LOAD * asked_w
            elif 0.0 <= asked_w <= light_w:
                newton.add_light_load(window.network, work, place_m[row, i], track[row], asked_w)
            else:
                work[trains, newton.PLACE_M], work[trains, newton.TRACK] = place_m[row, i], track[row]
                work[trains, newton.ASKED_W] = asked_w
                trains += 1
    return trains, max(far_w, 0.0)


@inner_kernel
@long_running
def _tabulate(
    window: Window,
    traffic: Traffic,
    rows: Ints,
    path: PricedPath,
    levels: Levels,
    soc: Floats,
    work: Floats,
    singles: Singles,
    costs_w: Floats,
) -> None:
    """Fills `costs_w`, by solved second and level; NaN where the load flow fails. Each level has a lane."""
    network, state, light_w = window.network, as_lanes(singles), levels.idle_w + _LIGHT_LEVELS * levels.step_w
    for level in range(LANES):
        above_w = (min(level, levels.total - 1) - levels.idle) * levels.step_w
        singles[0, newton.ASKED_W, level] = levels.idle_w + above_w
    limit_stores(network, work, soc, 1.0)
    for row in range(len(costs_w)):
        step = row * path.stride_s
        trains, far_w = _set_others(window, traffic, rows, path.from_s + step, light_w, work)
        work[0, newton.PLACE_M], work[0, newton.TRACK] = path.place_m[step], path.track
        for i in range(1, trains):
            state[i, newton.ASKED_W] = work[i, newton.ASKED_W]
        newton.place(network, work, trains)
        switch_loads(network, work, path.clock_s + step)
        missed_a = newton.try_fast(network, work, state, trains, _TOLERANCE_A)
        minute = int((path.clock_s + step) // 60.0) % len(window.weights.export)
        cost_w = _cost_w(window, state, far_w, minute)
        for level in range(levels.total):
            costs_w[row, level] = lane(cost_w, level)
            if not (lane(missed_a, level) < _TOLERANCE_A and abs(costs_w[row, level]) < np.inf):
                work[0, newton.ASKED_W] = singles[0, newton.ASKED_W, level]
                sound = newton.solve(network, work, trains, _TOLERANCE_A)
                costs_w[row, level] = _cost_w(window, work, far_w, minute) if sound else np.nan


@inner_kernel
def _smooth(costs_w: Floats, levels: Levels, stride_s: int, raw_w: Floats, table: Floats) -> None:
    """Takes each cost against standing still, fills the seconds between, and averages over the futures."""
    seconds = table.shape[1]
    for level in range(levels.total):
        above_w = (level - levels.idle) * levels.step_w
        for row in range(len(costs_w)):
            cost_w = costs_w[row, level] - costs_w[row, levels.idle]
            cost_w = cost_w if cost_w == cost_w else above_w * (_BLIND_MOTORING if above_w > 0 else _BLIND_REGENERATING)
            before_w = raw_w[max(row - 1, 0) * stride_s]
            for step in range(max((row - 1) * stride_s + 1, 0), row * stride_s):
                raw_w[step] = cost_w + (before_w - cost_w) * (row - step / stride_s)
            for step in range(row * stride_s, min((row + 1) * stride_s, seconds)):
                raw_w[step] = cost_w
        for step in range(seconds):
            total_w = 0.0
            for offset in range(-(FUTURES // 2), FUTURES // 2 + 1):
                total_w += (0.5 if abs(offset) == FUTURES // 2 else 1.0) * raw_w[
                    min(max(step + offset, 0), seconds - 1)
                ]
            table[level, step] = total_w / FUTURES


@inner_kernel
@long_running
def _sum_costs(
    table: Singles, levels: Levels, power_w: Singles, wanted: Ints, cells: Indices, shares: Singles, costs_j: Floats
) -> None:
    """Each departure has a lane. `table` holds each level's costs and then their rises, wide enough for every lane."""
    width, top = np.int32(table.shape[2]), np.float32(levels.total - 2)
    idle, idle_w, per_w = np.float32(levels.idle), np.float32(levels.idle_w), np.float32(1.0 / levels.step_w)
    for run in range(len(power_w)):
        for second in range(len(cells) if wanted[run] > 0 else 0):
            above = (power_w[run, second] - idle_w) * per_w
            below = np.floor(min(max(idle + above, np.float32(0.0)), top))
            cell = np.int32(np.int32(below) * np.int32(2 * width) + np.int32(second))
            cells[second], shares[second] = (
                cell if abs(above) > np.float32(1e-4) else np.int32(-1),
                idle + above - below,
            )
        count = 0
        for second in range(len(cells) if wanted[run] > 0 else 0):
            cell = cells[second]
            cells[count], shares[count], count = cell, shares[second], count + (cell >= 0)
        for first in range(0, wanted[run], LANES):
            low_j = rise_j = 0.0
            for i in range(count):
                low_j += lanes_at(table, cells[i] + first)
                rise_j += shares[i] * lanes_at(table, cells[i] + first + width)
            for d in range(min(LANES, wanted[run] - first)):
                costs_j[run, first + d] = lane(low_j + rise_j, d)
        for d in range(max(wanted[run], 0), costs_j.shape[1]):
            costs_j[run, d] = np.inf


def run_costs(
    table: Floats, levels: Levels, power_w: Singles, first: int, departures: int, wanted: Ints | None = None
) -> Floats:
    """The cost in joules of each row of `power_w`, for each of the departures from column `first` of the table.

    `wanted` is how many departures each row needs; its later ones are infinite. Seconds past the table cost nothing.
    """
    runs, seconds = power_w.shape
    padded = np.zeros((len(table) - 1, 2, seconds + departures + LANES), dtype=np.float32)
    known, costs_j = table[:, first : first + padded.shape[2]], np.empty((runs, departures))
    padded[:, 0, : known.shape[1]], padded[:, 1, : known.shape[1]] = known[:-1], known[1:] - known[:-1]
    wanted = np.full(runs, departures) if wanted is None else np.minimum(wanted, departures)
    _sum_costs(padded, levels, power_w, wanted, np.empty(seconds, np.int32), np.empty(seconds, np.float32), costs_j)
    return costs_j


@inner_kernel
def trace_cost_j(table: Floats, levels: Levels, first: int, power_w: Floats) -> float:
    """Of one run that starts at column `first`. What lies outside the table costs nothing."""
    cost_j = 0.0
    for second in range(max(-first, 0), min(len(power_w), table.shape[1] - first)):
        level = levels.idle + (power_w[second] - levels.idle_w) / levels.step_w
        below = min(max(int(level), 0), levels.total - 2)
        low_w = table[below, first + second]
        cost_j += low_w + (level - below) * (table[below + 1, first + second] - low_w)
    return cost_j


def _most_w(line: Line) -> tuple[float, float]:
    """That its train can draw, and regenerate."""
    train = line.train
    force_n = dynamics(train).force_n
    speed_mps = np.clip(np.arange(-1, force_n.shape[1] - 1) * TABLE_STEP_MPS, 0, train.max_speed_mps)
    heaviest_kg = train.mass_kg * (1 + train.rotary_allowance) + max(line.load_kg.values())
    motoring_w = (force_n[TRACTION] * speed_mps).max() / train.traction_efficiency
    regenerating_w = (np.minimum(force_n[REGEN], heaviest_kg * train.service_decel_mps2) * speed_mps).max()
    return float(motoring_w), float(regenerating_w * train.regen_efficiency)


class Pricer:
    """With `curve_w`, a price for each level, it is `blind`: that is its `blind_table`, and no other is wanted."""

    def __init__(self, model: Model, peaks: PeakLimits, curve_w: Sequence[float] | None = None) -> None:
        self.model = model
        self.blind = curve_w is not None
        self.peaks = peaks
        self.weigher = Weigher(model.line, peaks.surcharges)
        live_m = [each.position_m for each in model.supply.substations if each.in_service and not model.supply.joins]
        self._cuts_m = [-np.inf, *sorted(live_m), np.inf]
        self._windows: dict[tuple[float, float], tuple[Window, Ints]] = {}
        motoring_w, regenerating_w = map(max, zip(*map(_most_w, model.line.fleet), strict=True))
        step_w = motoring_w / _MOTORING_LEVELS
        regenerating = int(np.clip(np.ceil(regenerating_w / step_w), 1, _MOST_REGENERATING_LEVELS))
        self.levels = Levels(float(model.train.auxiliary_w), step_w, regenerating, regenerating + 1 + _MOTORING_LEVELS)
        extra_w = (np.arange(self.levels.total) - regenerating) * step_w
        usual_w = extra_w * np.where(extra_w > 0, _BLIND_MOTORING, _BLIND_REGENERATING)
        self._curve_w = usual_w if curve_w is None else np.array(curve_w)

    def surcharge(self, surcharges: Surcharges) -> None:
        self.peaks = replace(self.peaks, surcharges=surcharges)
        self.weigher.plan(surcharges)

    def of(self, train_type: int) -> "Pricer":
        """The types share their levels above standing still, so that one curve serves them all."""
        if not train_type:
            return self
        own, model = copy(self), self.model.of(train_type)
        own.model, own.levels = model, self.levels._replace(idle_w=float(model.train.auxiliary_w))
        return own

    def _window(self, from_m: float, to_m: float) -> tuple[Window, Ints]:
        """For a train between two places, with the indices of the stores within reach. Only a plain line is cut."""
        supply = self.model.supply
        first_m = (from_m - _REACH_M) // _WINDOW_STEP_M * _WINDOW_STEP_M
        last_m = -((-to_m - _REACH_M) // _WINDOW_STEP_M) * _WINDOW_STEP_M
        cuts_m = self._cuts_m
        low_m, high_m = cuts_m[bisect_right(cuts_m, first_m) - 1], cuts_m[bisect_left(cuts_m, last_m)]
        if (low_m, high_m) not in self._windows:
            stores = [i for i, store in enumerate(supply.storage) if low_m <= store.position_m <= high_m]
            near = replace(
                supply,
                substations=tuple(s for s in supply.substations if low_m <= s.position_m <= high_m),
                posts=tuple(post for post in supply.posts if low_m <= post.position_m <= high_m),
                inverters=tuple(i for i in supply.inverters if low_m <= i.position_m <= high_m),
                storage=tuple(supply.storage[i] for i in stores),
                fixed_loads=tuple(load for load in supply.fixed_loads if low_m <= load.position_m <= high_m),
            )
            limits_w = np.array([self.peaks.substation_w.get(s.id, np.inf) for s in near.substations])
            columns = np.array([supply.substations.index(each) for each in near.substations], dtype=np.int64)
            priced = float(self.peaks.line_w), limits_w, self.peaks.price, self.weigher.weights, columns
            window = Window(build_network(near), low_m, high_m, *priced)
            self._windows[low_m, high_m] = window, np.array(stores, dtype=np.int64)
        return self._windows[low_m, high_m]

    def table(self, traffic: Traffic, rows: Ints, path: PricedPath, soc: Floats | None = None) -> Floats:
        """Watts by level and second, among the mixed paths in `rows`. Stores are half full unless `soc` is known."""
        ends_m = path.place_m[0], path.place_m[-1]
        window, stores = self._window(float(min(ends_m)), float(max(ends_m)))
        if soc is None:
            soc = np.array([(store.min_soc + store.max_soc) / 2 for store in self.model.supply.storage])
        work, levels, seconds = newton.workspace(window.network, len(rows) + 1), self.levels, len(path.place_m)
        singles = np.zeros((*work.shape, LANES), dtype=np.float32)
        costs_w, table = np.empty((-(-seconds // path.stride_s), levels.total)), np.empty((levels.total, seconds))
        _tabulate(window, traffic, rows, path, levels, soc[stores], work, singles, costs_w)
        _smooth(costs_w, levels, path.stride_s, np.empty(seconds), table)
        return table

    def blind_table(self, seconds: int) -> Floats:
        return np.repeat(self._curve_w[:, None], seconds, axis=1)
