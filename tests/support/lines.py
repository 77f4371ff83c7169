"""A small line of our own, with a hill, a curve, a tunnel and a local limit."""

import copy

import yaml

from ato_advisor.loading.line import load_line

SMALL = yaml.safe_load("""
format: ato-line/1
id: small
name: Small line
timezone: Europe/Berlin
stations:
  - {id: A, name: Alder, position_m: 0, dwell_s: 30}
  - {id: B, name: Birch, position_m: 1200, dwell_s: 30}
  - {id: C, name: Cedar, position_m: 2200, dwell_s: 25}
  - {id: D, name: Damson, position_m: 3700, dwell_s: 30}
speed_limits: [{from_m: 0, kmh: 80}, {from_m: 2700, kmh: 55}, {from_m: 2900, kmh: 80}]
gradients: [{from_m: 0, permille: 0}, {from_m: 1400, permille: 12.5},
  {from_m: 1900, permille: -8}, {from_m: 2500, permille: 0}]
curves: [{from_m: 0, radius_m: 0}, {from_m: 2700, radius_m: 350}, {from_m: 2900, radius_m: 0}]
tunnels: [{from_m: 1300, to_m: 2100}]
train:
  mass_t: 200
  rotary_allowance: 0.1
  length_m: 100
  max_speed_kmh: 80
  max_traction_kn: 260
  max_traction_kw: 2600
  max_regen_kn: 240
  max_regen_kw: 4000
  regen_min_kmh: 5
  max_accel_mps2: 1.0
  service_decel_mps2: 1.0
  resistance: {a_kn: 4, b_kn_per_kmh: 0.02, c_kn_per_kmh2: 0.001}
  traction_efficiency: 0.88
  regen_efficiency: 0.88
  auxiliary_kw: 80
supply:
  nominal_voltage_v: 1500
  track_resistance_ohm_per_km: [0.04, 0.04]
  train_limits: {u_min_v: 1000, u_knee_v: 1350, u_max1_v: 1750, u_max2_v: 1800}
  substations:
    - {id: S1, position_m: 0, no_load_voltage_v: 1650, internal_resistance_ohm: 0.03}
    - {id: S2, position_m: 2200, no_load_voltage_v: 1650, internal_resistance_ohm: 0.03}
    - {id: S3, position_m: 3700, no_load_voltage_v: 1650, internal_resistance_ohm: 0.03}
service:
  supplement_pct: 14
  load_t: [10, 40, 20]
  periods: [{from: "07:00", to: "08:00", headway_s: 180}]
""")
FEW = [{"from": "07:00", "to": "07:01", "headway_s": 300}]  # periods that are quick to plan
# Changes for `line_data`. 27 March 2026 is a Friday, and the clocks go forward that Sunday.
DAYS = {
    "service__periods": [{"from": "07:00", "to": "07:10", "headway_s": 180}],
    "service__days": [
        {
            "id": "saturday",
            "weekdays": ["sat"],
            "periods": [
                {"from": start, "to": end, "headway_s": 600} for start, end in (("07:05", "07:06"), ("24:10", "24:11"))
            ],
        },
        {"id": "sunday", "weekdays": "Sunday", "trips": [{"id": "late", "direction": "up", "departure": "09:00"}]},
        {"id": "closed", "dates": ["2026-03-31"]},
    ],
}

_FEEDER = {"no_load_voltage_v": 1650, "internal_resistance_ohm": 0.03}
# Past Birch, the branch north leaves for Elm and Fir. Its chainage starts again at 0.
FORK = {
    "branches": [{"id": "north", "leaves_m": 1500, "from_m": 0}],
    "stations": [
        *SMALL["stations"],
        {"id": "E", "name": "Elm", "branch": "north", "position_m": 900},
        {"id": "F", "name": "Fir", "branch": "north", "position_m": 2000},
    ],
    "speed_limits": [
        *SMALL["speed_limits"],
        {"branch": "north", "from_m": 0, "kmh": 45},
        {"branch": "north", "from_m": 200, "kmh": 80},
    ],
    "gradients": [*SMALL["gradients"], {"branch": "north", "from_m": 0, "permille": -5}],
    "supply__substations": [
        *SMALL["supply"]["substations"],
        {"id": "S4", "branch": "north", "position_m": 2000, **_FEEDER},
    ],
    "service__periods": [
        {"from": "07:00", "to": "08:00", "headway_s": 300},
        {"from": "07:02:30", "to": "08:00", "headway_s": 300, "between": ["A", "F"]},
    ],
}
# From Damson it is 1,100 m on to Alder.
LOOP = {"loop": {"to_m": 4800}, "service__load_t": [10, 40, 20, 30]}
SHORT_TRAIN = {
    "id": "short",
    "mass_t": 110,
    "length_m": 55,
    "max_traction_kn": 150,
    "max_traction_kw": 1500,
    "max_regen_kn": 130,
    "resistance": {"a_kn": 2.2, "b_kn_per_kmh": 0.012, "c_kn_per_kmh2": 0.0008},
    "auxiliary_kw": 45,
}


def line_data(**changes):
    """Each keyword replaces a top-level key; train__mass_t reaches one level down. None removes the key."""
    data = copy.deepcopy(SMALL)
    for key, value in changes.items():
        *parents, name = key.split("__")
        holder = data.setdefault(parents[0], {}) if parents else data
        holder.pop(name, None) if value is None else holder.update({name: value})
    return data


def write_line(folder, **changes):
    path = folder / "line.yaml"
    path.write_text(yaml.safe_dump(line_data(**changes), sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def changed_line(folder, **changes):
    return load_line(write_line(folder, **changes))
