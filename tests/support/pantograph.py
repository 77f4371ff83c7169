"""The log of one train with a meter at its pantograph, by a model that shares nothing with the fit or the simulator.

The train shuttles over a line with one hill. It is integrated in tenths of a second, with a limit on jerk, and is
driven differently on each leg. Its losses are those of `TRUE`, which the line file does not know.
"""

import csv
from functools import cache

import numpy as np

from tests.support.lines import SMALL, write_line

TRUE = {"traction_efficiency": 0.83, "regen_efficiency": 0.86, "auxiliary_kw": 150, "regen_min_kmh": 7.0}
MARKS_M = [station["position_m"] for station in SMALL["stations"]]
START_S = 1_767_592_800  # 07:00 on 5 January 2026, in Berlin
_MASS_KG, _INERTIA_KG, _STEP_S, _HILL_M = 215e3, 235e3, 0.1, (1400, 1900)


def write_its_line(folder, **changes):
    hill = [{"from_m": 0, "permille": 0}, {"from_m": 1400, "permille": 12.5}, {"from_m": 1900, "permille": 0}]
    plain = {"gradients": hill, "curves": None, "tunnels": None, "service__load_t": [15] * 3}
    return write_line(folder, **plain | {"train__max_regen_kn": 300, "train__max_regen_kw": 6000} | changes)


@cache
def _motion(seed, seconds):
    """By tenth of a second: position, speed, the drives' power, and the number of the leg."""
    random, rows, at, sign, leg = np.random.default_rng(seed), [], 0, 1, 0
    while len(rows) * _STEP_S < seconds:
        rows += [(MARKS_M[at], 0.0, 0.0, leg)] * int(random.uniform(200, 400))
        top_mps, rate_mps2, x_m = random.uniform(16, 21), random.uniform(0.6, 0.95), MARKS_M[at]
        v, force_n, phase, at, leg = 0.0, 0.0, "motor", at + sign, leg + 1
        while (left_m := sign * (MARKS_M[at] - x_m)) > 0.01 and (v > 0.02 or phase == "motor"):
            on_hill = max(min(max(x_m, x_m - sign * 100), _HILL_M[1]) - max(min(x_m, x_m - sign * 100), _HILL_M[0]), 0)
            against_n = 4600 + 50 * v + 15 * v * v + sign * _MASS_KG * 9.81 * 0.0125 * on_hill / 100
            phase = (
                "brake" if v * v > 2 * rate_mps2 * left_m else "coast" if v > top_mps and phase == "motor" else phase
            )
            wanted_n = {"motor": min(230e3, 2.6e6 / max(v, 1)), "coast": 0.0}.get(phase)
            wanted_n = against_n - _INERTIA_KG * min(v * v / (2 * left_m), 1.15) if wanted_n is None else wanted_n
            force_n += max(min(wanted_n - force_n, 25e3), -25e3)
            after = max(v + (force_n - against_n) / _INERTIA_KG * _STEP_S, 0.0)
            wheel_w = force_n * (v + after) / 2
            regenerated_w = wheel_w * TRUE["regen_efficiency"] * (3.6 * v > TRUE["regen_min_kmh"])
            rows.append((x_m, v, wheel_w / TRUE["traction_efficiency"] if force_n > 0 else regenerated_w, leg))
            x_m, v = x_m + sign * (v + after) / 2 * _STEP_S, after
        sign = -sign if at in (0, len(MARKS_M) - 1) else sign
    return np.array(rows[: round(seconds / _STEP_S)]).T


def _taken(offered_w, leg, receptivity, kind, random):
    """The share that the line takes at each moment, so that it takes `receptivity` of the whole."""
    if kind == "other trains":  # whose demand changes every few seconds
        demand = np.repeat(random.exponential(size=len(leg)), 70)[: len(leg)] / np.maximum(offered_w, 1.0)
    else:  # "by braking" or "by second"
        periods = leg.astype(int) if kind == "by braking" else np.arange(len(leg)) // 10
        demand = random.uniform(0.05, 1, len(leg))[periods] / 1e6
    low, high = 1e4, 1e10
    for _ in range(30):
        middle = (low * high) ** 0.5
        share = (middle * demand).clip(max=1)
        low, high = (middle, high) if share @ offered_w < receptivity * offered_w.sum() else (low, middle)
    return share if receptivity < 1 else np.ones(len(leg))


def metered(receptivity=1.0, kind="other trains", seed=1, seconds=3600, late_s=0.0, coarse=False, instant=False):
    """Columns of a log. A coarse logger has speed in steps of 0.5 km/h, and 2 % of noise on its power."""
    random, (x_m, v, drives_w, leg) = np.random.default_rng(seed), _motion(seed, seconds)
    asked_w = drives_w + 1e3 * TRUE["auxiliary_kw"]
    share = np.where(asked_w < 0, _taken((-asked_w).clip(0), leg, receptivity, kind, random), 1.0)
    volts = np.where(share < 1, 1800 - 50 * share, 1640 - asked_w * 2.2e-5)
    power_w, volts = (np.roll(each, round(late_s / _STEP_S)).reshape(-1, 10) for each in (asked_w * share, volts))
    power_w, volts = (power_w[:, 0], volts[:, 0]) if instant else (power_w.mean(axis=1), volts[:, 0])
    power_w = power_w * random.normal(1, 0.02 * coarse, seconds) + random.normal(0, 6e3, seconds)
    return {
        "time": START_S + np.arange(seconds),
        "train_id": np.full(seconds, "T1"),
        "position_m": x_m[::10].round(1),
        "speed_mps": ((v[::10] * 7.2).round() / 7.2).round(3) if coarse else v[::10].round(2),
        "power_kw": (power_w / 1e3).round(),
        "mass_t": np.full(seconds, _MASS_KG / 1e3),
        "voltage_v": (volts + random.normal(0, 2, seconds)).round(),
    }


def write_columns(path, columns, without=()):
    kept = {name: values.tolist() for name, values in columns.items() if name not in without}
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([kept, *zip(*kept.values(), strict=True)])
    return path
