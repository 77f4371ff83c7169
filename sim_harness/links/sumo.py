"""The simulated railway with SUMO moving the trains.

The onboard control asks for a speed ten times a second, since SUMO has no coasting and overruns downhill stops
unaided. SUMO's Rail model grants what traction, resistance, slope, limits and the moving block allow. Power follows
from the motion that results, and is metered on our load flow: SUMO's own has reversible substations.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.runtime.errors import RunError
from sim_harness.links.sumo_network import build_network, build_types
from sim_harness.plant import motion
from sim_harness.plant import onboard as ob
from sim_harness.plant.fleet import Runner
from sim_harness.plant.railway import Railway


class SumoMover:
    def __init__(self, sumo: Any, railway: Railway, starts_m: list[Floats]) -> None:
        self._sumo, self._railway, self._starts_m = sumo, railway, starts_m
        self._inside: dict[str, tuple[float, float]] = {}  # by SUMO's id: where the train was put in, and its mass

    def _insert(self, runner: Runner, train: Floats) -> None:
        name, track, at_m = str(runner.index), int(train[ob.TRACK]), train[ob.DISTANCE_M]
        starts_m = self._starts_m[track]
        edge = int(np.searchsorted(starts_m, at_m, side="right")) - 1
        self._sumo.route.add(f"r{name}", [f"e{track}_{i}" for i in range(edge, len(starts_m))])
        self._sumo.vehicle.add(name, f"r{name}", f"t{name}", departPos=str(at_m - starts_m[edge]), departSpeed="0")
        self._sumo.vehicle.setSpeed(name, 0.0)
        self._inside[name] = at_m, train[ob.MASS_KG]

    def __call__(self, runners: list[Runner], fleet: Floats, phases: Floats, now_s: float) -> Floats:
        vehicles, world = self._sumo.vehicle, self._railway.world
        ((ground, vehicle),) = world.types
        names, rows = [str(runner.index) for runner in runners], np.array([runner.row for runner in runners])
        for name in set(self._inside) - set(names):
            vehicles.remove(name)
            del self._inside[name]
        for name, runner in zip(names, runners, strict=True):
            if name not in self._inside:
                self._insert(runner, fleet[runner.row])
            elif self._inside[name][1] != fleet[runner.row, ob.MASS_KG]:
                self._inside[name] = self._inside[name][0], fleet[runner.row, ob.MASS_KG]
                vehicles.setMass(name, self._inside[name][1])
        log = np.full((len(rows), 5), np.nan)
        log[:, 0] = (1 - 2 * fleet[rows, ob.TRACK]) * fleet[rows, ob.DISTANCE_M]
        log[:, 1:3], log[:, 3] = fleet[rows][:, [ob.SPEED_MPS, ob.MASS_KG]], vehicle.auxiliary_w
        for step in range(motion.STEPS):
            at_s = now_s + step * motion.STEP_S
            clear_m = motion.rears_ahead_m(world.routing, fleet, rows)
            wanted_mps = motion.wanted_speeds(ground, vehicle, fleet, phases, rows, clear_m, at_s)
            for name, speed_mps in zip(names, wanted_mps.tolist(), strict=True):
                vehicles.setSpeed(name, speed_mps)
            self._sumo.simulationStep()
            # Until SUMO finds space to insert a train, its distance and speed read as large negative numbers.
            moved = [
                (self._inside[name][0] + max(vehicles.getDistance(name), 0), max(vehicles.getSpeed(name), 0))
                for name in names
            ]
            log[:, 3] += motion.take_motion(ground, vehicle, fleet, rows, np.array(moved, dtype=np.float64), at_s)
        return log


@contextlib.contextmanager
def moved_by_sumo(railway: Railway, folder: Path) -> Iterator[None]:
    try:
        with contextlib.redirect_stdout(None):  # it prints advice about its environment
            import libsumo
    except ImportError:
        raise RunError("SUMO is not installed; install the extra `sumo`") from None
    folder.mkdir(parents=True, exist_ok=True)
    network, starts_m = build_network(railway.line, folder)
    files = [
        "-n",
        str(network),
        "-a",
        str(build_types(railway.line, railway.runners, folder)),
        "--error-log",
        str(folder / "sumo.log"),
    ]
    stepping = ["--step-length", str(motion.STEP_S), "--time-to-teleport", "-1"]
    libsumo.start(
        [
            "sumo",
            *files,
            *stepping,
            "--railsignal-moving-block",
            "--no-step-log",
            "--no-warnings",
            "--xml-validation",
            "never",
        ]
    )
    railway.mover = SumoMover(libsumo, railway, starts_m)
    try:
        yield
    finally:
        libsumo.close()
