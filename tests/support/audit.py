"""Audits a run from its files and the line alone, as an outside engineer would."""

import csv
import json
from collections import defaultdict
from itertools import pairwise

import numpy as np

from ato_advisor.power.series import Loads
from sim_harness.bench.circuits import circuit_of, scipy_newton


def read_rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def by(rows, key):
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return groups


def audit_motion(line, trace):
    length_m, train = line.train.length_m, line.train
    for rows in by(trace, "train_id").values():
        sign = 1 if rows[0]["direction"] == "up" else -1
        time_s, front_m, speed = (
            np.array([float(row[key]) for row in rows]) for key in ("time_s", "position_m", "speed_mps")
        )
        assert (np.diff(time_s) == 1).all()
        assert np.abs(sign * np.diff(front_m) - (speed[1:] + speed[:-1]) / 2).max() < 0.2
        assert (
            -1.02 * train.service_decel_mps2 < np.diff(speed).min()
            and np.diff(speed).max() < 1.02 * train.max_accel_mps2
        )
        low_m = np.minimum(front_m, front_m - sign * length_m)
        assert speed.max() <= train.max_speed_mps + 0.01
        for zone in line.track.speed_zones():
            assert (speed[(low_m + length_m > zone.from_m) & (low_m < zone.to_m)] <= zone.speed_mps + 0.01).all()
    for rows in by(trace, "time_s").values():
        for same_way in by(rows, "direction").values():
            assert all(b - a > length_m for a, b in pairwise(sorted(float(row["position_m"]) for row in same_way)))


def audit_stops(line, trace, stops, summary):
    at = {(row["train_id"], int(row["time_s"])): row for row in trace}
    platform_m = {station.id: station.position_m for station in line.stations}
    late_s = []
    for stop in stops:
        if stop["departure_s"]:
            assert float(stop["departure_s"]) >= max(float(stop["ready_s"]), float(stop["planned_departure_s"])) - 1e-3
        if stop["arrival_s"]:
            row = at[stop["trip_id"], int(np.ceil(float(stop["arrival_s"])))]
            assert abs(float(row["position_m"]) - platform_m[stop["station"]]) < 0.5
            late_s.append(max(float(stop["arrival_s"]) - float(stop["planned_arrival_s"]), 0))
    assert abs(np.mean(late_s) - summary["mean_late_s"]) < 0.01


def audit(line, folder):
    trace, summary = read_rows(folder / "trace.csv"), json.loads((folder / "summary.json").read_text())
    audit_motion(line, trace)
    audit_stops(line, trace, read_rows(folder / "stops.csv"), summary)
    used = sum(summary[f"{key}_kwh"] for key in ("traction", "auxiliary", "burnt", "loss", "inverted", "stored"))
    assert abs(summary["substation_kwh"] + summary["regenerated_kwh"] - used) < 1e-3 * summary["substation_kwh"]
    return summary


def substation_kwh(line, trace):
    """By a plain nodal Newton, or where that fails by a slow descent; not by the product's load flow."""
    supply, total_j = line.supply, 0.0
    for rows in by(trace, "time_s").values():
        columns = np.array(
            [(float(r["position_m"]), r["direction"] == "down", float(r["power_kw"]) * 1e3) for r in rows]
        )
        circuit = circuit_of(supply, Loads(np.array([0, len(rows)]), *columns.T))
        voltage_v = scipy_newton(circuit)
        if voltage_v is None:
            assert columns[:, 2].sum() < 0.1 * np.abs(columns[:, 2]).sum()  # braking covers the demand
            continue
        limits, asked_w = supply.limits, columns[:, 2]
        draws = (voltage_v - limits.min_v) / (limits.knee_v - limits.min_v)
        feeds = (limits.max2_v - voltage_v) / (limits.max2_v - limits.max1_v)
        total_j += (
            supply.substations[0].no_load_v
            * (asked_w * np.where(asked_w > 0, draws, feeds).clip(0, 1) / voltage_v).sum()
        )
    return total_j / 3.6e6
