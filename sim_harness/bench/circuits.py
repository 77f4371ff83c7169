"""Reference solvers for the load flow: a scipy.sparse Newton and ngspice, on one plain list of nodes and branches."""

import math
import re
import subprocess
import tempfile
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.power.series import Loads
from ato_advisor.railway.layout import branch_of
from ato_advisor.railway.supply import Supply

_TOUCHING_OHM = 1e-7


@dataclass(frozen=True)
class Circuit:
    """A circuit whose nodes are the substations, trains, fixed loads and then joints.

    It has no inverters or energy storage.
    """

    supply: Supply
    asked_w: Floats  # of the trains and the fixed loads
    ends: Ints  # of each branch
    ohm: Floats


def _ohm(supply: Supply, track: int, from_m: float, to_m: float) -> float:
    """Returns the resistance between two neighbouring points of one track, which is infinite if no current passes."""
    cuts = [(d.from_m, d.to_m, d.track) for d in supply.dead_sections]
    cuts += [(i.position_m, i.position_m, i.track) for i in supply.insulators]
    if branch_of(from_m) != branch_of(to_m) or any(a < to_m and from_m < b and t in (None, track) for a, b, t in cuts):
        return math.inf
    usual = supply.track_ohm_per_m[track]
    overlaps = ((min(to_m, c.to_m) - max(from_m, c.from_m), c.ohm_per_m[track]) for c in supply.conductors)
    return (to_m - from_m) * usual + sum(max(length_m, 0.0) * (own - usual) for length_m, own in overlaps)


def circuit_of(supply: Supply, loads: Loads) -> Circuit:
    """Builds the circuit point by point, independently of the load flow's own wiring."""
    drawing = [*zip(loads.place_m.tolist(), loads.track.tolist(), loads.asked_w.tolist(), strict=True)]
    drawing += [(load.position_m, load.track, load.power_w) for load in supply.fixed_loads]
    numbers = count(len(supply.substations) + len(drawing))
    ties = [(substation.position_m, i) for i, substation in enumerate(supply.substations)]
    ties += [(post.position_m, next(numbers)) for post in supply.posts]
    ends, ohm = [], []
    for track in (0, 1):
        points = [(m, i) for i, (m, own, _) in enumerate(drawing, len(supply.substations)) if own == track]
        points += [(end_m, node) for join, node in zip(supply.joins, numbers, strict=False) for end_m in join]
        for (from_m, a), (to_m, b) in pairwise(sorted(ties + points)):
            if a != b and math.isfinite(between_ohm := _ohm(supply, track, from_m, to_m)):
                ends.append((a, b))
                ohm.append(max(between_ohm, _TOUCHING_OHM))
    return Circuit(supply, np.array([power_w for _, _, power_w in drawing]), np.array(ends), np.array(ohm))


def scipy_newton(circuit: Circuit) -> Floats | None:
    """Newton's method with a line search, from the no-load voltage, on a plain line.

    Returns the trains' voltages, or None if it fails.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    limits, substations, asked_w = circuit.supply.limits, circuit.supply.substations, circuit.asked_w
    ties, (a, b), g = len(substations), circuit.ends.T, 1 / circuit.ohm
    no_load_v, siemens = np.array([(s.no_load_v, 1 / s.resistance_ohm) for s in substations]).T
    matrix = sparse.csc_matrix(
        (np.concatenate([g, g, -g, -g]), (np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a])))
    )
    diagonal = matrix.diagonal()
    zero_v = np.where(asked_w > 0, limits.min_v, limits.max2_v)
    full_v = np.where(asked_w > 0, limits.knee_v, limits.max1_v)

    def mismatch(v: Floats) -> tuple[Floats, Floats]:
        train_v = v[ties:]
        share = np.clip((train_v - zero_v) / (full_v - zero_v), 0, 1)
        slope = asked_w * (((share > 0) & (share < 1)) / (full_v - zero_v) / train_v - share / train_v**2)
        conducts = siemens * (v[:ties] <= no_load_v)
        drawn_a = np.concatenate([conducts * (v[:ties] - no_load_v), asked_w * share / train_v])
        return matrix @ v + drawn_a, np.concatenate([conducts, slope])

    v = np.full(matrix.shape[0], no_load_v.min())
    jacobian, (missed_a, slopes) = matrix.copy(), mismatch(v)
    for _ in range(50):
        if np.abs(missed_a).max() < 1e-4:
            return v[ties:]
        jacobian.setdiag(diagonal + slopes)
        step_v, before = spsolve(jacobian, -missed_a), np.linalg.norm(missed_a)
        for share in 0.5 ** np.arange(12):
            trial_v = np.clip(v + share * step_v, limits.min_v, limits.max2_v)
            missed_a, slopes = mismatch(trial_v)
            if np.linalg.norm(missed_a) < before:
                break
        v = trial_v
    return None


def _netlist(circuit: Circuit, repeats: int) -> str:
    limits, substations = circuit.supply.limits, circuit.supply.substations
    lines = ["load flow", ".options reltol=1e-6"]
    lines += [
        f"R{i} n{a} n{b} {ohm:.9g}" for i, ((a, b), ohm) in enumerate(zip(circuit.ends, circuit.ohm, strict=True))
    ]
    lines += [f"BS{i} 0 n{i} I=max(0,({s.no_load_v}-V(n{i}))/{s.resistance_ohm})" for i, s in enumerate(substations)]
    for node, asked_w in enumerate(circuit.asked_w, len(substations)):
        zero_v, full_v = (limits.min_v, limits.knee_v) if asked_w > 0 else (limits.max2_v, limits.max1_v)
        lines.append(
            f"BT{node} n{node} 0 "
            f"I=({asked_w:.9g})*min(1,max(0,(V(n{node})-{zero_v})/({full_v - zero_v})))/max(V(n{node}),1)"
        )
    start_v = min(substation.no_load_v for substation in substations) - 1
    nodes = sorted({*range(len(substations) + len(circuit.asked_w)), *circuit.ends.ravel().tolist()})
    lines += [f"RG{node} n{node} 0 1e12" for node in nodes] * bool(
        circuit.supply.insulators or circuit.supply.dead_sections
    )
    lines += [f".nodeset V(n{node})={start_v}" for node in nodes]
    control = ["set numdgt=9", f"repeat {repeats}", "destroy all", "op", "end", "print all", "rusage time"]
    return "\n".join([*lines, ".control", *control, ".endc", ".end", ""])


def ngspice(circuit: Circuit, repeats: int) -> tuple[Floats | None, float]:
    """Returns the trains' voltages, and ngspice's time for one analysis without start-up or reading the netlist."""
    with tempfile.TemporaryDirectory(prefix="ato-ngspice-") as folder:
        path = Path(folder, "line.cir")
        path.write_text(_netlist(circuit, repeats))
        try:
            command, patience_s = ["ngspice", "-b", str(path)], 3 + 0.1 * repeats
            output = subprocess.run(command, capture_output=True, text=True, timeout=patience_s, check=False).stdout
        except subprocess.TimeoutExpired:  # on a few networks it never converges
            return None, np.nan
    voltages = {int(node): float(v) for node, v in re.findall(r"^n(\d+) = (\S+)", output, re.MULTILINE)}
    took = re.search(r"Total analysis time \(seconds\) = (\S+)", output)
    nodes = range(len(circuit.supply.substations), len(circuit.supply.substations) + len(circuit.asked_w))
    if not took or not voltages:
        return None, np.nan
    return np.array([voltages[node] for node in nodes]), float(took[1]) / repeats
