"""The load flow of one instant, in time linear in the size of the line.

Trains form chains between nodes. Each Newton step reduces every chain to its two nodes (star to mesh), eliminates the
nodes likewise, and substitutes back. Working with resistances keeps that exact for trains at the same place.

The fast method stops each device just past any knee of its law that a step would jump. If that does not converge, a
descent from the highest possible voltage does: with slopes that bound the laws from above it never passes a solution.
An answer counts as converged only when Kirchhoff's current law holds at every node.

All data is in one work array, so that a solve allocates nothing. The fast method keeps its voltages and currents in a
`state` with the same columns: the work array itself, or lanes, for several cases with the trains at the same places.
"""

import numpy as np

from ato_advisor.kernels.lanes import Number, anywhere, where
from ato_advisor.kernels.numeric import Floats, inner_kernel, kernel, long_running
from ato_advisor.power.network import CAP_W, SIEMENS, SIGN, TRIGGER_V, Network
from ato_advisor.power.wiring import FIRST_FILL, FIRST_LINK, LEFT, LINK, OHM_PER_M, RIGHT
from ato_advisor.power.wiring import SIEMENS as SPAN_SIEMENS

# A row of the work array holds train i, node i, link i, span i and device i.
(
    PLACE_M, TRACK, ASKED_W, TRAIN_V, TRAIN_A, FED,
    _LEFT, _RIGHT, _OWN_LINK, _ORDER, _NEXT, _GAP_OHM, _AFTER_OHM, _AT_V, _SLOPE, _OFFSET, _FROM_LEFT, _FROM_NEXT, _OWN,
    NODE_V, _SHUNT, _SOURCE, _EXTRA, _NODE_BEFORE_V, _LIGHT_SHUNT, _LIGHT_SOURCE,
    _LINK, _SHARE, _BARE_LINK,
    _HEAD, _HEAD_OF_TRACK_1,
    DEVICE_CAP_W, DEVICE_A, _DEVICE_AT_V, _DEVICE_SLOPE, _DEVICE_OFFSET,
    _COLUMNS,
) = range(37)  # fmt: skip

EXACT_A = 1e-4  # the current that may be unaccounted for at any node
_OPEN_OHM = 1e12
_TOUCHING_OHM = 1e-11
_PAST_KNEE_V = 1e-3
_LEAST_PIVOT_S = 1e-4
_FAST_STEPS = 30
_SAFE_STEPS = 5000


@kernel
def workspace(network: Network, trains: int) -> Floats:
    rows = max(len(network.cut_m), len(network.nodes), len(network.links), len(network.devices))
    work = np.zeros((max(trains, rows), _COLUMNS))
    for d in range(len(network.devices)):
        work[d, DEVICE_CAP_W] = network.devices[d, CAP_W]
    return work


@inner_kernel
def _train_law(asked_w: Number, v: Number, limits: tuple[float, float, float, float]) -> tuple[Number, Number]:
    """Returns the current that a train draws, and its derivative by voltage."""
    pulls, per_v = asked_w > 0.0, 1.0 / v
    zero_v, full_a = where(pulls, limits[0], limits[3]), asked_w * per_v
    whole = (v - where(pulls, limits[1], limits[2])) * asked_w >= 0.0
    ramp = full_a * where(pulls, 1.0 / (limits[1] - limits[0]), 1.0 / (limits[2] - limits[3]))
    ramp = where((v - zero_v) * asked_w < 0.0, 0.0, ramp)
    return where(whole, full_a, ramp * (v - zero_v)), where(whole, -full_a, ramp * zero_v) * per_v


@inner_kernel
def _device_law(sign: float, trigger_v: float, siemens: float, cap_w: float, v: Number) -> tuple[Number, Number]:
    siemens = siemens if cap_w > 0.0 else 0.0
    current_a = sign * siemens * (v - trigger_v)
    current_a, slope = max(current_a, 0.0), where(current_a < 0.0, 0.0, siemens)
    if cap_w < np.inf:
        capped, most_a = current_a * v > cap_w, cap_w / v
        current_a, slope = where(capped, most_a, current_a), where(capped, -sign * most_a / v, slope)
    return sign * current_a, slope


@inner_kernel
def _cap_knee_v(sign: float, trigger_v: float, siemens: float, cap_w: float) -> float:
    """Returns the voltage at which a device reaches its rated power, or its trigger voltage if it never does."""
    square = trigger_v * trigger_v + 4.0 * sign * cap_w / siemens if siemens > 0.0 and cap_w < np.inf else -1.0
    return 0.5 * (trigger_v + np.sqrt(square)) if square > 0.0 else trigger_v


@inner_kernel
def _onto_ramp(from_v: Number, to_v: Number, low_v: Number, high_v: Number) -> Number:
    """Returns `to_v`, unless the step enters the steep part of a law from outside. It then stops just inside."""
    at_v = where(min(from_v - high_v, high_v - to_v) > 0.0, high_v - _PAST_KNEE_V, to_v)
    return where(min(low_v - from_v, to_v - low_v) > 0.0, low_v + _PAST_KNEE_V, at_v)


@inner_kernel
def _span_at(cut_m: Floats, place_m: float) -> int:
    span, width = 0, len(cut_m) - 1
    while width > 1:
        span += width // 2 if cut_m[span + width // 2] < place_m else 0
        width -= width // 2
    return span


@inner_kernel
def clear_light_loads(network: Network, work: Floats) -> None:
    for n in range(len(network.nodes) - 1):
        work[n, _LIGHT_SHUNT] = work[n, _LIGHT_SOURCE] = 0.0


@inner_kernel
def add_light_load(network: Network, work: Floats, place_m: float, track: int, power_w: float) -> None:
    """Shares a small load between the two nodes beside it, linearised at a usual voltage. It serves only estimates."""
    cut_m, usual_v = network.cut_m, 0.5 * (network.devices[0, TRIGGER_V] + network.max1_v)
    span = _span_at(cut_m, place_m)
    left, right = network.spans[span, track, LEFT], network.spans[span, track, RIGHT]
    along = (place_m - cut_m[span]) / (cut_m[span + 1] - cut_m[span]) if min(left, right) >= 0 else 1.0 * (left < 0)
    for node, share in ((left, 1.0 - along), (right, along)):
        if node >= 0:
            work[node, _LIGHT_SHUNT] -= share * power_w / (usual_v * usual_v)
            work[node, _LIGHT_SOURCE] -= 2.0 * share * power_w / usual_v


@inner_kernel
def place(network: Network, work: Floats, trains: int) -> None:
    """Links the trains, whose PLACE_M and TRACK must be set, into chains between the nodes."""
    cut_m, spans, conductors = network.cut_m, network.spans, network.conductors
    for t in range(len(cut_m)):
        work[t, _HEAD] = work[t, _HEAD_OF_TRACK_1] = -1
    for link in range(len(network.links)):
        work[link, _BARE_LINK] = 0.0  # through the spans that hold no train
    for i in range(trains):
        place_m = work[i, PLACE_M]
        row, column = _span_at(cut_m, place_m), _HEAD + int(work[i, TRACK])
        while work[row, column] >= 0 and work[int(work[row, column]), PLACE_M] <= place_m:
            row, column = int(work[row, column]), _NEXT
        work[i, _NEXT], work[row, column] = work[row, column], i
    placed = 0
    for t in range(len(cut_m) - 1):
        for track in range(2):
            i, link = int(work[t, _HEAD + track]), spans[t, track, LINK]
            if i < 0:
                work[link, _BARE_LINK] += conductors[t, track, SPAN_SIEMENS]
                continue
            left, right, ohm_per_m = spans[t, track, LEFT], spans[t, track, RIGHT], conductors[t, track, OHM_PER_M]
            gap_ohm = (work[i, PLACE_M] - cut_m[t]) * ohm_per_m + _TOUCHING_OHM if left >= 0 else _OPEN_OHM
            while i >= 0:
                after = int(work[i, _NEXT])
                after_m = cut_m[t + 1] if after < 0 else work[after, PLACE_M]
                reaches = after >= 0 or right >= 0
                work[i, _AFTER_OHM] = (after_m - work[i, PLACE_M]) * ohm_per_m + _TOUCHING_OHM if reaches else _OPEN_OHM
                work[i, _LEFT] = left if left >= 0 else max(right, 0)
                work[i, _RIGHT] = right if right >= 0 else max(left, 0)
                work[i, _OWN_LINK], work[i, FED] = link, max(left, right) >= 0
                work[i, _GAP_OHM], work[placed, _ORDER] = gap_ohm, i
                i, placed, gap_ohm = after, placed + 1, -1.0  # only a chain's first train has a gap to its node


@inner_kernel
def _solve_nodes(network: Network, state: Number) -> None:
    """Solves for the nodes' voltages, from their shunts, sources and links."""
    nodes, links, fills = network.nodes, network.links, network.fills
    for n in range(len(nodes) - 1):
        first, last, linked = nodes[n, FIRST_LINK], nodes[n + 1, FIRST_LINK], 0.0
        for link in range(first, last):
            linked += state[link, _LINK]
        # With every rectifier blocked the voltage is undetermined. A small tie to its last value makes it solvable.
        extra = max(_LEAST_PIVOT_S - 0.9 * linked - state[n, _SHUNT], 0.0)
        shunt, source = state[n, _SHUNT] + extra, state[n, _SOURCE] + extra * state[n, NODE_V]
        inverse = 1.0 / (linked + shunt)
        state[n, _EXTRA], state[n, _NODE_BEFORE_V], state[n, _SOURCE] = extra, state[n, NODE_V], source * inverse
        for link in range(first, last):
            share = state[link, _SHARE] = state[link, _LINK] * inverse
            state[links[link], _SHUNT] += shunt * share
            state[links[link], _SOURCE] += source * share
        for fill in range(nodes[n, FIRST_FILL], nodes[n + 1, FIRST_FILL]):
            state[fills[fill, 2], _LINK] += state[fills[fill, 0], _LINK] * state[fills[fill, 1], _SHARE]
    for n in range(len(nodes) - 2, -1, -1):
        v = state[n, _SOURCE]
        for link in range(nodes[n, FIRST_LINK], nodes[n + 1, FIRST_LINK]):
            v += state[link, _SHARE] * state[links[link], NODE_V]
        state[n, NODE_V] = v


@inner_kernel
def _linear_solve(network: Network, work: Floats, state: Number, trains: int) -> None:
    """Solves for the voltages, with every device linearised to draw SLOPE * V + OFFSET."""
    device_node = network.device_node
    for row in range(max(len(network.nodes) - 1, len(network.links))):
        state[row, _SHUNT], state[row, _SOURCE] = work[row, _LIGHT_SHUNT], work[row, _LIGHT_SOURCE]
        state[row, _LINK] = work[row, _BARE_LINK]
    for d in range(len(device_node)):
        state[device_node[d], _SHUNT] += state[d, _DEVICE_SLOPE]
        state[device_node[d], _SOURCE] -= state[d, _DEVICE_OFFSET]
    left_ohm = shunt = source = after_v = 0.0
    for j in range(trains):
        i = int(work[j, _ORDER])
        left = int(work[i, _LEFT])
        if work[i, _GAP_OHM] >= 0.0:
            left_ohm, shunt, source = work[i, _GAP_OHM], 0.0, 0.0
        right_ohm = work[i, _AFTER_OHM]
        shunt += state[i, _SLOPE]
        # A load that is past the nose of its power-voltage curve has its voltage held instead.
        held = where(shunt * left_ohm * right_ohm < -0.9 * (left_ohm + right_ohm), shunt, 0.0)
        shunt, source = shunt - held, source - state[i, _OFFSET] - held * state[i, _AT_V]
        through_ohm = left_ohm + right_ohm + shunt * left_ohm * right_ohm
        per_ohm = 1.0 / through_ohm
        to_left, to_next = right_ohm * per_ohm, left_ohm * per_ohm
        state[i, _FROM_LEFT], state[i, _FROM_NEXT], state[i, _OWN] = to_left, to_next, source * left_ohm * to_left
        state[left, _SHUNT] += shunt * to_left
        state[left, _SOURCE] += source * to_left
        left_ohm, shunt, source = through_ohm, shunt * to_next, source * to_next
        if work[i, _NEXT] < 0.0:
            state[int(work[i, _RIGHT]), _SHUNT] += shunt
            state[int(work[i, _RIGHT]), _SOURCE] += source
            state[int(work[i, _OWN_LINK]), _LINK] += per_ohm
    _solve_nodes(network, state)
    for j in range(trains - 1, -1, -1):
        i = int(work[j, _ORDER])
        after_v = state[int(work[i, _RIGHT]), NODE_V] if work[i, _NEXT] < 0.0 else after_v
        from_left_v = state[i, _FROM_LEFT] * state[int(work[i, _LEFT]), NODE_V]
        after_v = state[i, TRAIN_V] = from_left_v + state[i, _FROM_NEXT] * after_v + state[i, _OWN]


@inner_kernel
def _relinearise(network: Network, work: Floats, state: Number, trains: int) -> Number:
    """Linearises each device at its new voltage. Returns the largest error in current of the old linearisation."""
    limits = (network.min_v, network.knee_v, network.max1_v, network.max2_v)
    devices, device_node = network.devices, network.device_node
    missed_a = 0.0
    for t in range(len(network.nodes) - 1):
        v = state[t, NODE_V]
        within_v = state[t, NODE_V] = min(max(v, limits[0]), limits[3])
        tied_a = state[t, _EXTRA] * abs(v - state[t, _NODE_BEFORE_V])
        missed_a = where(abs(v - within_v) < 1e-6, max(missed_a, tied_a), np.inf)
    for i in range(trains):
        asked_w, v = state[i, ASKED_W] * work[i, FED], min(max(state[i, TRAIN_V], limits[0]), limits[3])
        current_a, slope = _train_law(asked_w, v, limits)
        missed_a = max(missed_a, abs(current_a - state[i, _SLOPE] * state[i, TRAIN_V] - state[i, _OFFSET]))
        state[i, TRAIN_A], pulls = current_a, asked_w > 0.0
        at_v = _onto_ramp(state[i, _AT_V], v, where(pulls, limits[0], limits[2]), where(pulls, limits[1], limits[3]))
        if anywhere(at_v != v):
            current_a, slope = _train_law(asked_w, at_v, limits)
        state[i, _AT_V], state[i, _SLOPE], state[i, _OFFSET] = at_v, slope, current_a - slope * at_v
    for d in range(len(device_node)):
        sign, trigger_v, siemens = devices[d, SIGN], devices[d, TRIGGER_V], devices[d, SIEMENS]
        cap_w, v = work[d, DEVICE_CAP_W], state[device_node[d], NODE_V]
        current_a, slope = _device_law(sign, trigger_v, siemens, cap_w, v)
        missed_a = max(missed_a, abs(current_a - state[d, _DEVICE_SLOPE] * v - state[d, _DEVICE_OFFSET]))
        state[d, DEVICE_A] = current_a
        if 0.0 < cap_w < np.inf:
            knee_v = _cap_knee_v(sign, trigger_v, siemens, cap_w)
            v = _onto_ramp(state[d, _DEVICE_AT_V], v, min(trigger_v, knee_v), max(trigger_v, knee_v))
            current_a, slope = _device_law(sign, trigger_v, siemens, cap_w, v)
        state[d, _DEVICE_AT_V], state[d, _DEVICE_SLOPE], state[d, _DEVICE_OFFSET] = v, slope, current_a - slope * v
    return missed_a


@inner_kernel
def _start_at(network: Network, state: Number, trains: int, v: float) -> None:
    for t in range(len(network.nodes) - 1):
        state[t, NODE_V], state[t, _EXTRA] = v, 0.0
    for i in range(trains):
        state[i, TRAIN_V] = state[i, _AT_V] = v
    for d in range(len(network.devices)):
        state[d, _DEVICE_AT_V] = v


@inner_kernel
def _bound_slopes(network: Network, work: Floats, trains: int, reach_v: float) -> None:
    """Linearises each device by a line through its present point that lies below its law for `reach_v` volts down."""
    limits = (network.min_v, network.knee_v, network.max1_v, network.max2_v)
    devices = network.devices
    for i in range(trains):
        asked_w, v = work[i, ASKED_W] * work[i, FED], work[i, TRAIN_V]
        current_a, slope = _train_law(asked_w, v, limits)
        for lower_v in (max(v - reach_v, limits[0]), limits[0], limits[2]):
            if v - reach_v <= lower_v < v - 1e-9:
                slope = max(slope, (current_a - _train_law(asked_w, lower_v, limits)[0]) / (v - lower_v))
        work[i, _AT_V], work[i, _SLOPE], work[i, _OFFSET] = v, slope, current_a - slope * v
    for d in range(len(devices)):
        sign = devices[d, SIGN]
        trigger_v = devices[d, TRIGGER_V]
        siemens = devices[d, SIEMENS]
        cap_w = work[d, DEVICE_CAP_W]
        v = work[network.device_node[d], NODE_V]
        current_a, slope = _device_law(sign, trigger_v, siemens, cap_w, v)
        for lower_v in (v - reach_v, trigger_v, _cap_knee_v(sign, trigger_v, siemens, cap_w)):
            if max(v - reach_v, 1.0) <= lower_v < v - 1e-9:
                slope = max(
                    slope, (current_a - _device_law(sign, trigger_v, siemens, cap_w, lower_v)[0]) / (v - lower_v)
                )
        work[d, _DEVICE_AT_V], work[d, _DEVICE_SLOPE], work[d, _DEVICE_OFFSET] = v, slope, current_a - slope * v


@inner_kernel
@long_running
def descend(network: Network, work: Floats, trains: int, tolerance_a: float) -> bool:
    """Solves by descent from the highest voltage. It is slow but reliable, and finds the highest solution."""
    _start_at(network, work, trains, network.max2_v)
    reach_v = 50.0
    for _ in range(_SAFE_STEPS):
        _bound_slopes(network, work, trains, reach_v)
        _linear_solve(network, work, work, trains)
        fall_v = 0.0
        for t in range(len(network.nodes) - 1):
            fall_v = max(fall_v, abs(work[t, _NODE_BEFORE_V] - work[t, NODE_V]))
        for i in range(trains):
            fall_v = max(fall_v, abs(work[i, _AT_V] - work[i, TRAIN_V]))
        if fall_v > reach_v:
            share = reach_v / fall_v
            for t in range(len(network.nodes) - 1):
                work[t, NODE_V] += (1.0 - share) * (work[t, _NODE_BEFORE_V] - work[t, NODE_V])
            for i in range(trains):
                work[i, TRAIN_V] += (1.0 - share) * (work[i, _AT_V] - work[i, TRAIN_V])
        elif _relinearise(network, work, work, trains) < tolerance_a:
            return True
        reach_v = max(min(2.0 * min(fall_v, reach_v), 200.0), 1e-6)
    return False


@inner_kernel
@long_running
def try_fast(network: Network, work: Floats, state: Number, trains: int, tolerance_a: float) -> Number:
    """Solves by Newton's method, for placed trains with ASKED_W set in `state`. Returns the residual current."""
    start_v = network.max2_v
    for d in range(network.rectifiers):
        if network.devices[d, SIEMENS] > 0.0:
            start_v = min(start_v, network.devices[d, TRIGGER_V])
    _start_at(network, state, trains, start_v)
    missed_a = _relinearise(network, work, state, trains)
    for _ in range(_FAST_STEPS):
        _linear_solve(network, work, state, trains)
        missed_a = _relinearise(network, work, state, trains)
        if not anywhere(missed_a >= tolerance_a):
            break
    return missed_a


@inner_kernel
def solve(network: Network, work: Floats, trains: int, tolerance_a: float) -> bool:
    """Solves for placed trains with ASKED_W set. Says whether it converged."""
    return try_fast(network, work, work, trains, tolerance_a) < tolerance_a or descend(
        network, work, trains, tolerance_a
    )


@inner_kernel
def line_loss_w(network: Network, work: Floats, trains: int) -> float:
    """Returns the loss in the conductors. It is computed from their voltage drops, so it checks the power balance."""
    nodes, loss_w = network.nodes, 0.0
    for n in range(len(nodes) - 1):
        for link in range(nodes[n, FIRST_LINK], nodes[n + 1, FIRST_LINK]):
            loss_w += (work[n, NODE_V] - work[network.links[link], NODE_V]) ** 2 * work[link, _BARE_LINK]
    for i in range(trains):
        after = int(work[i, _NEXT])
        if work[i, _GAP_OHM] >= 0.0:
            loss_w += (work[int(work[i, _LEFT]), NODE_V] - work[i, TRAIN_V]) ** 2 / work[i, _GAP_OHM]
        after_v = work[int(work[i, _RIGHT]), NODE_V] if after < 0 else work[after, TRAIN_V]
        loss_w += (work[i, TRAIN_V] - after_v) ** 2 / work[i, _AFTER_OHM]
    return loss_w
