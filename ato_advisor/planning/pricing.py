"""What a train's power costs at the substations, second by second, given what all the others do.

The cost is not linear in the power: a neighbour's braking covers the first megawatts for nothing, and then no more.
So a table holds it for several levels of power, each from a load flow, as the change against standing still.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ato_advisor.motion.dynamics import REGEN, TABLE_STEP_MPS, TRACTION, dynamics
from ato_advisor.numeric import Floats, Ints, inner_kernel, kernel
from ato_advisor.planning.library import Singles
from ato_advisor.planning.model import Model
from ato_advisor.planning.traffic import FUTURES, Traffic
from ato_advisor.planning.weights import Surcharges, Weigher, Weights
from ato_advisor.power import newton
from ato_advisor.power.network import EFFICIENCY, TRIGGER_V, Network, build_network
from ato_advisor.power.series import limit_stores, switch_loads
from ato_advisor.railway.line import Line

_PULLING_LEVELS = 4
_MOST_FEEDING_LEVELS = 8
_TOLERANCE_A = 2.0  # a few kW in a price of megawatts
_REACH_M = 12_000.0  # trains further away than this hardly change the price
_WINDOW_STEP_M = 4000.0
_FAR_LOAD = 1.1  # substation power for each watt of net demand out of reach
# What power costs on a usual day, for a train whose neighbours are not known.
_BLIND_PULLING, _BLIND_FEEDING = 1.0, 0.5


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
    reach_w: Floats  # the least and the most that it might draw in each second; only that range is solved
    stride_s: int = 1  # between the seconds that are solved; odd, so that they take the futures in turn


ANY_POWER_W = np.array([[-np.inf], [np.inf]])  # a reach that leaves nothing out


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
    extra_w: float  # that each train's auxiliaries draw beyond the line file's


@inner_kernel
def _cost_w(window: Window, work: Floats, far_w: float, minute: int) -> float:
    network, (linear, square, export) = window.network, window.weights
    devices, device_node, peak_w = network.devices, network.device_node, window.substation_peak_w
    supplied_w = cost_w = over_w = returned_w = 0.0
    for d in range(network.rectifiers):
        power_w, column = -work[d, newton.DEVICE_A] * devices[d, TRIGGER_V], window.columns[d]
        supplied_w += power_w
        cost_w += power_w * (linear[minute, column] + square[minute, column] * power_w)
        over_w += max(power_w - peak_w[d], 0.0)
    for d in range(network.rectifiers, network.first_load):
        power_w = work[d, newton.DEVICE_A] * work[device_node[d], newton.NODE_V]
        store = (d - network.rectifiers - network.inverters) // 2
        # What a store takes comes back later, less its losses; what it gives now is not there later.
        worth = export[minute] if store < 0 else network.stores[store, EFFICIENCY] ** 2 if power_w > 0.0 else 1.0
        returned_w += worth * power_w
    over_w += max(supplied_w + far_w - window.line_peak_w, 0.0)
    return cost_w - returned_w + window.peak_price * over_w


@inner_kernel
def _set_others(window: Window, traffic: Traffic, rows: Ints, second: int, work: Floats) -> tuple[int, float]:
    """Puts the trains of one second into `work` from row 1. Returns the rows used, and the demand out of reach."""
    start_s, track, place_m, power_w = traffic
    trains, far_w = 1, 0.0
    for row in rows:
        i = second - start_s[row]
        if 0 <= i < power_w.shape[1] and not np.isnan(place_m[row, i]):
            if window.low_m <= place_m[row, i] <= window.high_m:
                work[trains, newton.PLACE_M], work[trains, newton.TRACK] = place_m[row, i], track[row]
                work[trains, newton.ASKED_W] = power_w[row, i] + window.extra_w
                trains += 1
            else:
                far_w += _FAR_LOAD * power_w[row, i]
    return trains, max(far_w, 0.0)


@kernel
def _tabulate(window: Window, traffic: Traffic, rows: Ints, path: PricedPath, levels: Levels, soc: Floats) -> Floats:
    from_s, clock_s, own_track, own_m, reach_w, stride_s = path
    network, seconds = window.network, len(own_m)
    raw = np.zeros((levels.total, seconds))
    work, idle = newton.workspace(network, len(rows) + 1), newton.workspace(network, len(rows) + 1)
    limit_stores(network, work, soc, 1.0)
    for step in range(0, seconds, stride_s):
        trains, far_w = _set_others(window, traffic, rows, from_s + step, work)
        work[0, newton.PLACE_M], work[0, newton.TRACK], work[0, newton.ASKED_W] = (
            own_m[step],
            own_track,
            levels.idle_w + window.extra_w,
        )
        newton.place(network, work, trains)
        switch_loads(network, work, clock_s + step)
        sound = newton.solve(network, work, trains, _TOLERANCE_A)
        minute = int((clock_s + step) // 60.0) % len(window.weights.export)
        idle_w = _cost_w(window, work, far_w, minute)
        newton.copy_solution(network, work, trains, idle)
        for way in (1, -1):
            saturated = False
            for level in range(levels.idle + way, levels.total if way > 0 else -1, way):
                asked_w = levels.idle_w + (level - levels.idle) * levels.step_w
                if saturated:
                    raw[level, step] = raw[level - way, step]
                    continue
                work[0, newton.ASKED_W] = asked_w + window.extra_w
                wanted = (
                    way * (asked_w - reach_w[(way + 1) // 2, min(step, reach_w.shape[1] - 1)]) < 0.95 * levels.step_w
                )
                if not (wanted and sound and newton.resolve(network, work, trains, _TOLERANCE_A)):
                    blind = _BLIND_PULLING if way > 0 else -_BLIND_FEEDING
                    raw[level, step] = raw[level - way, step] + blind * levels.step_w
                    continue
                # Power that the line cannot give has to be drawn later, so it is not free.
                short_w = max(asked_w + window.extra_w - work[0, newton.TRAIN_A] * work[0, newton.TRAIN_V], 0.0)
                raw[level, step] = _cost_w(window, work, far_w, minute) - idle_w + 2.0 * short_w
                saturated = way < 0 and raw[level - way, step] - raw[level, step] < 0.04 * levels.step_w
            newton.copy_solution(network, idle, trains, work)
    table, last = np.zeros_like(raw), (seconds - 1) // stride_s * stride_s
    for level in range(levels.total):
        for step in range(seconds if stride_s > 1 else 0):
            before, share = step - step % stride_s, step % stride_s / stride_s
            raw[level, step] = (1.0 - share) * raw[level, before] + share * raw[level, min(before + stride_s, last)]
        for step in range(seconds):
            for offset in range(-(FUTURES // 2), FUTURES // 2 + 1):
                weight = (0.5 if abs(offset) == FUTURES // 2 else 1.0) / FUTURES
                table[level, step] += weight * raw[level, min(max(step + offset, 0), seconds - 1)]
    return table


@kernel
def run_costs(table: Floats, levels: Levels, power_w: Singles, first: int, departures: int) -> Floats:
    """The cost in joules of each row of `power_w`, for each of the departures from column `first` of the table."""
    costs = np.zeros((len(power_w), departures))
    for run in range(len(power_w)):
        cost = costs[run]
        for second in range(min(power_w.shape[1], table.shape[1] - first)):
            level = levels.idle + (power_w[run, second] - levels.idle_w) / levels.step_w
            if abs(level - levels.idle) > 1e-4:
                below = min(max(int(level), 0), levels.total - 2)
                share = level - below
                # Unsigned, so that no index can wrap round and the loop vectorises.
                column = np.uint64(first + second)
                for d in range(np.uint64(min(departures, table.shape[1] - first - second))):
                    cost[d] += (1.0 - share) * table[below, column + d] + share * table[below + 1, column + d]
    return costs


def trace_cost_j(table: Floats, levels: Levels, first: int, power_w: Floats) -> float:
    """Of one run that starts at column `first`. What lies before the table is past, and costs nothing."""
    return float(run_costs(table, levels, power_w[None, max(-first, 0) :].astype(np.float32), max(first, 0), 1)[0, 0])


def _most_w(line: Line) -> tuple[float, float]:
    """That its train can draw, and feed."""
    train = line.train
    force_n = dynamics(train).force_n
    speed_mps = np.clip(np.arange(-1, force_n.shape[1] - 1) * TABLE_STEP_MPS, 0, train.max_speed_mps)
    heaviest_kg = train.mass_kg * (1 + train.rotary_allowance) + max(line.load_kg.values())
    pulling_w = (force_n[TRACTION] * speed_mps).max() / train.traction_efficiency
    feeding_w = (np.minimum(force_n[REGEN], heaviest_kg * train.service_decel_mps2) * speed_mps).max()
    return float(pulling_w), float(feeding_w * train.regen_efficiency)


class Pricer:
    """With `curve_w`, a price for each level, it is `blind`: that is its `blind_table`, and no other is wanted."""

    def __init__(self, model: Model, peaks: PeakLimits, curve_w: Sequence[float] | None = None) -> None:
        self.model = model
        self.blind = curve_w is not None
        self.peaks = peaks
        self.weigher = Weigher(model.line, peaks.surcharges)
        self._windows: dict[tuple[float, float], tuple[Window, Ints]] = {}
        pulling_w, feeding_w = map(max, zip(*map(_most_w, model.line.fleet), strict=True))
        step_w = pulling_w / _PULLING_LEVELS
        feeding = int(np.clip(np.ceil(feeding_w / step_w), 1, _MOST_FEEDING_LEVELS))
        self.levels = Levels(float(model.line.train.auxiliary_w), step_w, feeding, feeding + 1 + _PULLING_LEVELS)
        extra_w = (np.arange(self.levels.total) - feeding) * step_w
        usual_w = extra_w * np.where(extra_w > 0, _BLIND_PULLING, _BLIND_FEEDING)
        self._curve_w = usual_w if curve_w is None else np.array(curve_w)

    def surcharge(self, surcharges: Surcharges) -> None:
        self.peaks = replace(self.peaks, surcharges=surcharges)
        self.weigher.plan(surcharges)

    def of(self, train_type: int) -> "Pricer":
        """The types share their levels above standing still, so that one curve serves them all."""
        if not train_type:
            return self
        own, model = copy(self), self.model.of(train_type)
        own.model, own.levels = model, self.levels._replace(idle_w=float(model.line.train.auxiliary_w))
        return own

    def _window(self, from_m: float, to_m: float) -> tuple[Window, Ints]:
        """For a train between two places, with the indices of the stores within reach. Only a plain line is cut."""
        supply = self.model.supply
        live_m = [
            substation.position_m for substation in supply.substations if substation.in_service and not supply.joins
        ]
        low_m = max((m for m in live_m if m <= (from_m - _REACH_M) // _WINDOW_STEP_M * _WINDOW_STEP_M), default=-np.inf)
        high_m = min(
            (m for m in live_m if m >= -((-to_m - _REACH_M) // _WINDOW_STEP_M) * _WINDOW_STEP_M), default=np.inf
        )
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
            window = Window(build_network(near), low_m, high_m, *priced, float(self.model.conditions.extra_auxiliary_w))
            self._windows[low_m, high_m] = window, np.array(stores, dtype=np.int64)
        return self._windows[low_m, high_m]

    def table(self, traffic: Traffic, rows: Ints, path: PricedPath, soc: Floats | None = None) -> Floats:
        """Watts by level and second, among the mixed paths in `rows`. Stores are half full unless `soc` is known."""
        ends_m = path.place_m[0], path.place_m[-1]
        window, stores = self._window(min(ends_m), max(ends_m))
        if soc is None:
            soc = np.array([(store.min_soc + store.max_soc) / 2 for store in self.model.supply.storage])
        return _tabulate(window, traffic, rows, path, self.levels, soc[stores])

    def blind_table(self, seconds: int) -> Floats:
        return np.repeat(self._curve_w[:, None], seconds, axis=1)
