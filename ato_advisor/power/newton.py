"""The load flow of one instant, in time linear in the size of the line.

Trains hang on chains between nodes. Each Newton step folds every chain into its two nodes (star to mesh), eliminates
the nodes likewise, and unfolds. Working with resistances keeps that exact for trains at the same place.

The fast try stops each device just past any knee of its law that a step would jump. If that does not settle, a
descent from the highest possible voltage does: with slopes that bound the laws from above it never passes a solution.
An answer counts as converged only when Kirchhoff's current law holds at every node.

Everything lives in one work array, so that a solve allocates nothing and can start from the one before.
"""

import numpy as np

from ato_advisor.numeric import Floats, inner_kernel, kernel
from ato_advisor.power.network import CAP_W, SIEMENS, SIGN, TRIGGER_V, Network
from ato_advisor.power.wiring import FIRST_FILL, FIRST_LINK, LEFT, LINK, OHM_PER_M, RIGHT
from ato_advisor.power.wiring import SIEMENS as SPAN_SIEMENS

# A row of the work array holds train i, node i, link i, span i and device i.
(
    PLACE_M, TRACK, ASKED_W, TRAIN_V, TRAIN_A, FED,
    _LEFT, _RIGHT, _OWN_LINK, _ORDER, _NEXT, _GAP_OHM, _AFTER_OHM, _AT_V, _SLOPE, _OFFSET, _FROM_LEFT, _FROM_NEXT, _OWN,
    NODE_V, _SHUNT, _SOURCE, _EXTRA, _NODE_BEFORE_V,
    _LINK, _SHARE, _BARE_LINK,
    _HEAD, _HEAD_OF_TRACK_1,
    DEVICE_CAP_W, DEVICE_A, _DEVICE_AT_V, _DEVICE_SLOPE, _DEVICE_OFFSET,
    _COLUMNS,
) = range(35)  # fmt: skip

EXACT_A = 1e-4  # of current that is unaccounted for at any node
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


@kernel
def _train_law(asked_w: float, v: float, limits: tuple[float, float, float, float]) -> tuple[float, float]:
    """Current drawn, and its slope by voltage."""
    zero_v, full_v = (limits[0], limits[1]) if asked_w > 0.0 else (limits[3], limits[2])
    per_v = 1.0 / v
    if (v - full_v) * asked_w >= 0.0:
        return asked_w * per_v, -asked_w * per_v * per_v
    if (v - zero_v) * asked_w < 0.0:
        return 0.0, 0.0
    ramp = asked_w / (full_v - zero_v) * per_v
    return ramp * (v - zero_v), ramp * zero_v * per_v


@kernel
def _device_law(sign: float, trigger_v: float, siemens: float, cap_w: float, v: float) -> tuple[float, float]:
    current_a = sign * (v - trigger_v) * siemens
    if current_a < 0.0 or cap_w <= 0.0:
        return 0.0, 0.0
    if current_a * v > cap_w:
        return sign * cap_w / v, -sign * cap_w / (v * v)
    return sign * current_a, siemens


@kernel
def _cap_knee_v(sign: float, trigger_v: float, siemens: float, cap_w: float) -> float:
    """Where a device reaches its rated power; its trigger if it never does."""
    square = trigger_v * trigger_v + 4.0 * sign * cap_w / siemens if siemens > 0.0 and cap_w < np.inf else -1.0
    return 0.5 * (trigger_v + np.sqrt(square)) if square > 0.0 else trigger_v


@kernel
def _onto_ramp(from_v: float, to_v: float, one_v: float, other_v: float) -> float:
    """`to_v`, unless the move starts off the steep part of a law and enters it: then just inside."""
    low_v, high_v = min(one_v, other_v), max(one_v, other_v)
    if from_v > high_v > to_v:
        return high_v - _PAST_KNEE_V
    if from_v < low_v < to_v:
        return low_v + _PAST_KNEE_V
    return to_v


@inner_kernel
def place(network: Network, work: Floats, trains: int) -> None:
    """Chains up the trains whose PLACE_M and TRACK are set."""
    cut_m, spans, conductors = network.cut_m, network.spans, network.conductors
    for t in range(len(cut_m)):
        work[t, _HEAD] = work[t, _HEAD_OF_TRACK_1] = -1
    for link in range(len(network.links)):
        work[link, _BARE_LINK] = 0.0  # through the spans that hold no train
    for i in range(trains):
        place_m = work[i, PLACE_M]
        span, width = 0, len(cut_m) - 1
        while width > 1:
            span += width // 2 if cut_m[span + width // 2] < place_m else 0
            width -= width // 2
        row, column = span, _HEAD + int(work[i, TRACK])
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
def _solve_nodes(network: Network, work: Floats) -> None:
    """Their voltages, from their shunts, sources and links."""
    nodes, links, fills = network.nodes, network.links, network.fills
    for n in range(len(nodes) - 1):
        first, last, linked = nodes[n, FIRST_LINK], nodes[n + 1, FIRST_LINK], 0.0
        for link in range(first, last):
            linked += work[link, _LINK]
        # With every rectifier blocked nothing holds the voltage. A small tie to its last value picks the way to go.
        extra = max(_LEAST_PIVOT_S - 0.9 * linked - work[n, _SHUNT], 0.0)
        shunt, source = work[n, _SHUNT] + extra, work[n, _SOURCE] + extra * work[n, NODE_V]
        inverse = 1.0 / (linked + shunt)
        work[n, _EXTRA], work[n, _NODE_BEFORE_V], work[n, _SOURCE] = extra, work[n, NODE_V], source * inverse
        for link in range(first, last):
            share = work[link, _SHARE] = work[link, _LINK] * inverse
            work[links[link], _SHUNT] += shunt * share
            work[links[link], _SOURCE] += source * share
        for fill in range(nodes[n, FIRST_FILL], nodes[n + 1, FIRST_FILL]):
            work[fills[fill, 2], _LINK] += work[fills[fill, 0], _LINK] * work[fills[fill, 1], _SHARE]
    for n in range(len(nodes) - 2, -1, -1):
        v = work[n, _SOURCE]
        for link in range(nodes[n, FIRST_LINK], nodes[n + 1, FIRST_LINK]):
            v += work[link, _SHARE] * work[links[link], NODE_V]
        work[n, NODE_V] = v


@inner_kernel
def _linear_solve(network: Network, work: Floats, trains: int) -> None:
    """Voltages for devices that draw SLOPE * V + OFFSET."""
    device_node = network.device_node
    for row in range(max(len(network.nodes) - 1, len(network.links))):
        work[row, _SHUNT] = work[row, _SOURCE] = 0.0
        work[row, _LINK] = work[row, _BARE_LINK]
    for d in range(len(device_node)):
        work[device_node[d], _SHUNT] += work[d, _DEVICE_SLOPE]
        work[device_node[d], _SOURCE] -= work[d, _DEVICE_OFFSET]
    left_ohm = shunt = source = 0.0
    for j in range(trains):
        i = int(work[j, _ORDER])
        left = int(work[i, _LEFT])
        if work[i, _GAP_OHM] >= 0.0:
            left_ohm, shunt, source = work[i, _GAP_OHM], 0.0, 0.0
        right_ohm = work[i, _AFTER_OHM]
        shunt += work[i, _SLOPE]
        source -= work[i, _OFFSET]
        if shunt * left_ohm * right_ohm < -0.9 * (left_ohm + right_ohm):  # past the nose: hold its voltage instead
            source -= shunt * work[i, _AT_V]
            shunt = 0.0
        through_ohm = left_ohm + right_ohm + shunt * left_ohm * right_ohm
        per_ohm = 1.0 / through_ohm
        to_left, to_next = right_ohm * per_ohm, left_ohm * per_ohm
        work[i, _FROM_LEFT], work[i, _FROM_NEXT], work[i, _OWN] = to_left, to_next, source * left_ohm * to_left
        work[left, _SHUNT] += shunt * to_left
        work[left, _SOURCE] += source * to_left
        left_ohm, shunt, source = through_ohm, shunt * to_next, source * to_next
        if work[i, _NEXT] < 0.0:
            work[int(work[i, _RIGHT]), _SHUNT] += shunt
            work[int(work[i, _RIGHT]), _SOURCE] += source
            work[int(work[i, _OWN_LINK]), _LINK] += per_ohm
    _solve_nodes(network, work)
    after_v = 0.0
    for j in range(trains - 1, -1, -1):
        i = int(work[j, _ORDER])
        after_v = work[int(work[i, _RIGHT]), NODE_V] if work[i, _NEXT] < 0.0 else after_v
        after_v = (
            work[i, _FROM_LEFT] * work[int(work[i, _LEFT]), NODE_V] + work[i, _FROM_NEXT] * after_v + work[i, _OWN]
        )
        work[i, TRAIN_V] = after_v


@inner_kernel
def _relinearise(network: Network, work: Floats, trains: int) -> float:
    """Moves each device's tangent to the new voltage. Returns the most current that the old tangents missed."""
    limits = (network.min_v, network.knee_v, network.max1_v, network.max2_v)
    devices, device_node = network.devices, network.device_node
    missed_a = 0.0
    for t in range(len(network.nodes) - 1):
        missed_a = max(missed_a, work[t, _EXTRA] * abs(work[t, NODE_V] - work[t, _NODE_BEFORE_V]))
        if not limits[0] - 1e-6 <= work[t, NODE_V] <= limits[3] + 1e-6:
            missed_a, work[t, NODE_V] = np.inf, min(max(work[t, NODE_V], limits[0]), limits[3])
    for i in range(trains):
        asked_w, v = work[i, ASKED_W] * work[i, FED], min(max(work[i, TRAIN_V], limits[0]), limits[3])
        current_a, slope = _train_law(asked_w, v, limits)
        missed_a = max(missed_a, abs(current_a - work[i, _SLOPE] * work[i, TRAIN_V] - work[i, _OFFSET]))
        work[i, TRAIN_A] = current_a
        ramp = (limits[0], limits[1]) if asked_w > 0.0 else (limits[2], limits[3])
        at_v = _onto_ramp(work[i, _AT_V], v, ramp[0], ramp[1])
        if at_v != v:
            current_a, slope = _train_law(asked_w, at_v, limits)
        work[i, _AT_V], work[i, _SLOPE], work[i, _OFFSET] = at_v, slope, current_a - slope * at_v
    for d in range(len(device_node)):
        sign = devices[d, SIGN]
        trigger_v = devices[d, TRIGGER_V]
        siemens = devices[d, SIEMENS]
        cap_w = work[d, DEVICE_CAP_W]
        v = work[device_node[d], NODE_V]
        current_a, slope = _device_law(sign, trigger_v, siemens, cap_w, v)
        missed_a = max(missed_a, abs(current_a - work[d, _DEVICE_SLOPE] * v - work[d, _DEVICE_OFFSET]))
        work[d, DEVICE_A] = current_a
        if 0.0 < cap_w < np.inf:
            v = _onto_ramp(work[d, _DEVICE_AT_V], v, trigger_v, _cap_knee_v(sign, trigger_v, siemens, cap_w))
            current_a, slope = _device_law(sign, trigger_v, siemens, cap_w, v)
        work[d, _DEVICE_AT_V], work[d, _DEVICE_SLOPE], work[d, _DEVICE_OFFSET] = v, slope, current_a - slope * v
    return missed_a


@inner_kernel
def _start_at(network: Network, work: Floats, trains: int, v: float) -> None:
    for t in range(len(network.nodes) - 1):
        work[t, NODE_V], work[t, _EXTRA] = v, 0.0
    for i in range(trains):
        work[i, TRAIN_V] = work[i, _AT_V] = v
    for d in range(len(network.devices)):
        work[d, _DEVICE_AT_V] = v


@inner_kernel
def _bound_slopes(network: Network, work: Floats, trains: int, reach_v: float) -> None:
    """Lines through each device's present point that lie below its law for `reach_v` volts downwards."""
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
def descend(network: Network, work: Floats, trains: int, tolerance_a: float) -> bool:
    """The slow, sure way, which finds the highest solution."""
    _start_at(network, work, trains, network.max2_v)
    reach_v = 50.0
    for _ in range(_SAFE_STEPS):
        _bound_slopes(network, work, trains, reach_v)
        _linear_solve(network, work, trains)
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
        elif _relinearise(network, work, trains) < tolerance_a:
            return True
        reach_v = max(min(2.0 * min(fall_v, reach_v), 200.0), 1e-6)
    return False


@inner_kernel
def solve(network: Network, work: Floats, trains: int, tolerance_a: float) -> bool:
    """Solves for placed trains with ASKED_W set. Says whether it converged."""
    start_v = network.max2_v
    for d in range(network.rectifiers):
        if network.devices[d, SIEMENS] > 0.0:
            start_v = min(start_v, network.devices[d, TRIGGER_V])
    _start_at(network, work, trains, start_v)
    return resolve(network, work, trains, tolerance_a)


@inner_kernel
def resolve(network: Network, work: Floats, trains: int, tolerance_a: float) -> bool:
    """The same, starting from the last solution."""
    _relinearise(network, work, trains)
    for _ in range(_FAST_STEPS):
        _linear_solve(network, work, trains)
        if _relinearise(network, work, trains) < tolerance_a:
            return True
    return descend(network, work, trains, tolerance_a)


@inner_kernel
def copy_solution(network: Network, source: Floats, trains: int, target: Floats) -> None:
    """Copies what a warm start needs."""
    for i in range(trains):
        target[i, TRAIN_V], target[i, _AT_V] = source[i, TRAIN_V], source[i, _AT_V]
    for t in range(len(network.nodes) - 1):
        target[t, NODE_V] = source[t, NODE_V]
    for d in range(len(network.devices)):
        target[d, _DEVICE_AT_V] = source[d, _DEVICE_AT_V]


@inner_kernel
def line_loss_w(network: Network, work: Floats, trains: int) -> float:
    """Heat in the conductors, from the voltage across each piece; so it checks the balance of power."""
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
