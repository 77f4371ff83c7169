"""Reads the tracks and trains of TTOBench, in which every quantity names its unit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

from ato_advisor.formats.line.schema import MAX_LINE_M
from ato_advisor.formats.other_formats import refuse_other_formats
from ato_advisor.formats.text import read_json
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.track import ROECKL, Steps, Track
from ato_advisor.railway.train import ForceCurve, Train
from ato_advisor.runtime.errors import Fault, refuse

_LENGTH = {"m": 1.0, "km": 1e3}
_SPEED = {"m/s": 1.0, "km/h": 1 / KMH_PER_MPS}
_MASS = {"kg": 1.0, "t": 1e3}
_FORCE = {"N": 1.0, "kN": 1e3}
_POWER = {"W": 1.0, "kW": 1e3, "MW": 1e6}
_SHARE = {"%": 0.01, "-": 1.0}
_SLOPE = {"permil": 1e-3, "permille": 1e-3, "%": 0.01}
_ACCEL = {"m/s^2": 1.0}
_DAMPING = {f"{f}/({v})": _FORCE[f] / _SPEED[v] for f in _FORCE for v in _SPEED}
_DRAG = {f"{f}/({v})^2": _FORCE[f] / _SPEED[v] ** 2 for f in _FORCE for v in _SPEED}
_UNBOUNDED_MPS2 = 10.0  # more than any wheel can give


@contextmanager
def _reading(path: Path, key: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise refuse(path, key, f"{error} is missing") from None
    except ValueError as error:
        raise refuse(path, key, str(error)) from None
    except (TypeError, IndexError, AttributeError, ArithmeticError):
        raise refuse(path, key, "is not laid out as in TTOBench") from None


def _number(value: Any) -> float:
    try:
        return float(value)
    except ValueError:
        raise ValueError(f"{value!r} is not a number") from None


def _si(value: Any, unit: str, units: dict[str, float]) -> float:
    if unit not in units:
        raise ValueError(f"unknown unit {unit!r}; use {' or '.join(units)}")
    if not math.isfinite(_number(value)):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value) * units[unit]


def _rising(positions_m: list[float]) -> None:
    for before_m, position_m in pairwise(positions_m):
        if position_m <= before_m:
            raise ValueError(f"positions out of order: {position_m:g} m follows {before_m:g} m")


def _steps(section: Any, values: list[float]) -> Steps:
    positions_m = [_si(row[0], section["units"]["position"], _LENGTH) for row in section["values"]]
    _rising(positions_m)
    return tuple(zip(positions_m, values, strict=True))


def _curvature(radius: Any, unit: str) -> float:
    return 0.0 if math.isinf(_number(radius)) or float(radius) == 0 else 1 / _si(radius, unit, _LENGTH)


def read_track(path: Path) -> tuple[Track, list[float]]:
    """Returns the track and the positions of its stops."""
    refuse_other_formats(path)
    data = read_json(path)
    with _reading(path, "stops"):
        stops_m = [_si(value, data["stops"]["unit"], _LENGTH) for value in data["stops"]["values"]]
        _rising(stops_m)
        if len(stops_m) < 2 or stops_m[-1] - stops_m[0] > MAX_LINE_M:
            raise ValueError(f"needs at least two stops, within {MAX_LINE_M / 1000:g} km")
    with _reading(path, "speed limits"):
        section = data["speed limits"]
        limits = _steps(section, [_si(row[1], section["units"]["velocity"], _SPEED) for row in section["values"]])
        if any(limit_mps < 1 for _, limit_mps in limits):
            raise ValueError("a limit is under 1 m/s")
    gradients: Steps = ()
    curvatures: Steps = ()
    with _reading(path, "gradients"):
        if section := data.get("gradients"):
            gradients = _steps(section, [_si(row[1], section["units"]["slope"], _SLOPE) for row in section["values"]])
    with _reading(path, "curvatures"):
        if section := data.get("curvatures"):
            start, end = section["units"]["radius at start"], section["units"]["radius at end"]
            # A transition curve takes the mean of its signed ends.
            means = [abs(_curvature(row[1], start) + _curvature(row[2], end)) / 2 for row in section["values"]]
            curvatures = _steps(section, means)
    # TTOBench's reference optima were made with the two branches of Röckl's formula swapped.
    return Track(limits, gradients, curvatures, curve_law=(ROECKL[1], ROECKL[0])), stops_m


def read_train(path: Path) -> tuple[Train, list[Fault]]:
    """Returns the train, as a point mass without auxiliaries, and warnings about how it was read."""
    refuse_other_formats(path)
    data = read_json(path)
    warnings: list[Fault] = []

    def quantity(key: str, units: dict[str, float], default: float | None = None, positive: bool = False) -> float:
        with _reading(path, key):
            if default is not None and key not in data:
                return default
            value = _si(data[key]["value"], data[key]["unit"], units)
            value = abs(value) if key == "max deceleration" else value
            if value < 0 or (positive and value == 0):
                raise ValueError("must be above zero" if positive else "must not be negative")
            return value

    def efficiency(key: str) -> float:
        share = quantity(key, _SHARE, 1.0, positive=key == "efficiency traction")
        if 0 < share <= 0.01:
            warnings.append(Fault(str(path), key, f"{share * 100:g} % is read as {share * 1e4:g} %"))
            share *= 100
        if share > 1:
            raise refuse(path, key, "is above 100 %")
        return share

    train = Train(
        mass_kg=quantity("mass", _MASS, positive=True),
        rotary_allowance=quantity("rho", _SHARE, 0.0),
        length_m=0.0,
        max_speed_mps=min(quantity("max speed", _SPEED, positive=True), 200.0),
        traction=ForceCurve(
            quantity("max traction force", _FORCE, positive=True),
            quantity("max traction power", _POWER, math.inf, positive=True),
        ),
        regen=ForceCurve(
            quantity("max reg braking force", _FORCE, 0.0), quantity("max reg braking power", _POWER, math.inf)
        ),
        regen_min_mps=0.0,
        friction_brake_n=quantity("max pn braking force", _FORCE, 0.0),
        max_accel_mps2=quantity("max acceleration", _ACCEL, _UNBOUNDED_MPS2, positive=True),
        service_decel_mps2=quantity("max deceleration", _ACCEL, _UNBOUNDED_MPS2, positive=True),
        davis=(
            quantity("rolling resistance r0", _FORCE),
            quantity("rolling resistance r1", _DAMPING),
            quantity("rolling resistance r2", _DRAG),
        ),
        traction_efficiency=efficiency("efficiency traction"),
        regen_efficiency=efficiency("efficiency reg brake"),
        auxiliary_w=0.0,
    )
    return train, warnings
