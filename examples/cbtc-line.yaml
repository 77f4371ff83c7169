# A made-up line for cbtc_gateway.py. Its trains report sections, and take a dwell and one of four levels.
format: ato-line/1
id: cbtc-line

stations:
  - {id: W, name: West, position_m: 0}
  - {id: M, name: Market, position_m: 1150}
  - {id: C, name: Central, position_m: 2300}
sections:
  - {id: T01, from_m: -200, to_m: 400}
  - {id: T02, from_m: 400, to_m: 900}
  - {id: T03, from_m: 900, to_m: 1500}
  - {id: T04, from_m: 1500, to_m: 2600}

train:
  mass_t: 200
  length_m: 100
  max_speed_kmh: 80
  max_traction_kn: 250
  max_traction_kw: 4200
  max_regen_kn: 220
  max_accel_mps2: 0.9
  resistance: {a_kn: 4, c_kn_per_kmh2: 0.001}
  traction_efficiency: 0.87
  regen_efficiency: 0.87
  auxiliary_kw: 90

ato:
  takes: levels
  drives: cruise
  levels_pct: [102, 107.5, 114.5, 121.5]

supply:
  nominal_voltage_v: 1500
  track_resistance_ohm_per_km: [0.04, 0.04]
  train_limits: {u_min_v: 1000, u_knee_v: 1350, u_max1_v: 1750, u_max2_v: 1800}
  substations:
    - {id: S1, position_m: 0, no_load_voltage_v: 1650, internal_resistance_ohm: 0.03}
    - {id: S2, position_m: 2300, no_load_voltage_v: 1650, internal_resistance_ohm: 0.03}

service:
  run_s: [86, 86]
  periods:
    - {from: "07:00", to: "08:00", headway_s: 240}
