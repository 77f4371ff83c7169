"""Builds a SUMO network and train types from a line. Each direction is a track of its own."""

import subprocess
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DOWN, UP, track_of
from ato_advisor.runtime.errors import RunError
from sim_harness.plant.fleet import Runner

_BEYOND_M = 200.0
_BRAKE_RESERVE = 1.3  # the ATO does the braking; SUMO's own is the protection behind it


def _write(root: Element, path: Path) -> Path:
    ElementTree(root).write(path, encoding="utf-8")
    return path


def _held(steps: Sequence[tuple[float, float]], position_m: float, default: float) -> float:
    return next(
        (value for start_m, value in reversed(steps) if start_m <= position_m), steps[0][1] if steps else default
    )


def build_network(line: Line, folder: Path) -> tuple[Path, list[Floats]]:
    """Writes the network. Returns its file and, for each track, the distance at which each of its edges starts."""
    import sumo

    margin_m, (route,) = line.train.length_m + _BEYOND_M, line.layout.routes
    low_m, high_m = line.ends_m(route)[0] - margin_m, line.ends_m(route)[1] + margin_m
    nodes, edges, starts_m = Element("nodes"), Element("edges"), []
    for sign in (UP, DOWN):
        side, track = track_of(sign), line.rails(route, track_of(sign))
        cuts_m = sorted({low_m, high_m, *(m for m, _ in track.limits_mps if low_m + 1 < m < high_m - 1)})
        corners_m = np.array(sorted({*cuts_m, *(m for m, _ in track.gradients if low_m < m < high_m)}))
        rises_m = ((b - a) * _held(track.gradients, (a + b) / 2, 0.0) for a, b in pairwise(corners_m))
        heights_m, ordered_m = np.cumsum([0.0, *rises_m]), cuts_m[::sign]
        for i, at_m in enumerate(ordered_m):
            # Only between signals does SUMO let a second train on to the track.
            kind = "rail_signal" if 0 < i < len(ordered_m) - 1 else "dead_end"
            SubElement(
                nodes,
                "node",
                id=f"n{side}_{i}",
                x=str(at_m),
                y=str(50 * side),
                z=str(np.interp(at_m, corners_m, heights_m)),
                type=kind,
            )
        for i, (a, b) in enumerate(pairwise(ordered_m)):
            inside = (corners_m >= min(a, b)) & (corners_m <= max(a, b))
            shape = " ".join(
                f"{x},{50 * side},{z}" for x, z in list(zip(corners_m[inside], heights_m[inside], strict=True))[::sign]
            )
            speed = min(_held(track.limits_mps, (a + b) / 2, np.inf), line.train.max_speed_mps)
            ends = {"from": f"n{side}_{i}", "to": f"n{side}_{i + 1}"}
            SubElement(
                edges,
                "edge",
                ends,
                id=f"e{side}_{i}",
                speed=str(speed),
                length=str(abs(b - a)),
                shape=shape,
                allow="rail",
            )
        starts_m.append(sign * np.array(ordered_m[:-1]))
    path = folder / "line.net.xml"
    command = [
        Path(sumo.SUMO_HOME, "bin", "netconvert"),
        "-n",
        _write(nodes, folder / "line.nod.xml"),
        "-e",
        _write(edges, folder / "line.edg.xml"),
    ]
    flags = ["-o", path, "--no-internal-links", "--no-turnarounds", "--precision", "4", "--xml-validation", "never"]
    done = subprocess.run([str(part) for part in (*command, *flags)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RunError(f"netconvert failed: {done.stderr[-500:]}")
    return path, starts_m


def build_types(line: Line, runners: Sequence[Runner], folder: Path) -> Path:
    """Writes a SUMO vehicle type for each train, with its own mass and resistance. Forces are in kN."""
    train, root = line.train, Element("additional")
    speed_mps = np.arange(0, train.max_speed_mps + 1, 0.5)

    def table(values: Floats) -> str:
        return " ".join(f"{value:.4f}" for value in values)

    for runner in runners:
        mass_kg = line.mass_kg(runner.trip.legs[0]) * runner.draw.mass_ratio
        figures = {
            "mass": mass_kg,
            "massFactor": 1 + train.rotary_allowance * train.mass_kg / mass_kg,
            "length": train.length_m,
            "maxSpeed": train.max_speed_mps,
            "decel": _BRAKE_RESERVE * train.service_decel_mps2,
            "emergencyDecel": 2 * _BRAKE_RESERVE * train.service_decel_mps2,
            "speedTable": table(speed_mps),
            "tractionTable": table(train.traction.at(speed_mps) / 1e3),
            "resistanceTable": table(runner.draw.resistance_ratio * np.polyval(train.davis[::-1], speed_mps) / 1e3),
        }
        model = {"vClass": "rail", "carFollowModel": "Rail", "trainType": "custom", "speedDev": "0", "sigma": "0"}
        SubElement(root, "vType", model | {key: str(value) for key, value in figures.items()}, id=f"t{runner.index}")
    return _write(root, folder / "trains.add.xml")
