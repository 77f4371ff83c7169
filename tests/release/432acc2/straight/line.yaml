# The line of the folder above, without its curve.
format: ato-line/1
id: "tiny"
name: "Tiny line"
timezone: "Europe/Berlin"

stations:
  - {id: "W", name: "West", position_m: 0, dwell_s: 28, lat: 48.0, lon: 11.0}
  - {id: "M", name: "Märkt", position_m: 700, dwell_s: 25, min_dwell_s: 22, lat: 48.0063, lon: 11.0}
  - {id: "E", name: "East", position_m: "K1+500", dwell_s: 32, lat: 48.0135, lon: 11.0}
speed_limits: [{from_m: 0, kmh: 72}, {from_m: 1000, kmh: 54}, {from_m: 1150, kmh: 72}]
gradients:  # assumed
  - {from_m: 0, permille: 0}
  - {from_m: 800, permille: 8}
tunnels: [{from_m: 200, to_m: 500, drag_factor: 1.5}]

train:
  mass_t: 200
  rotary_allowance: 0.08
  length_m: 100
  max_speed_kmh: 72
  max_traction_kn: 250
  max_traction_kw: 2700
  traction_curve: [{kmh: 0, kn: 260}, {kmh: 36, kn: 245}, {kmh: 72, kn: 130}]
  max_regen_kn: 220
  max_regen_kw: 4050
  regen_curve: [{kmh: 0, kn: 230}, {kmh: 72, kn: 190}]
  regen_min_kmh: 9
  max_friction_brake_kn: 300
  max_accel_mps2: 1.1
  service_decel_mps2: 0.9
  resistance: {a_kn: 4.0, b_kn_per_kmh: 0.03, c_kn_per_kmh2: 0.001}
  traction_efficiency: 0.87
  regen_efficiency: 0.85
  auxiliary_kw: 90

supply:
  nominal_voltage_v: 750
  track_resistance_ohm_per_km: [0.025, 0.026]
  train_limits: {u_min_v: 500, u_knee_v: 600, u_max1_v: 900, u_max2_v: 950}
  substations:
    - {id: S1, position_m: 0, no_load_voltage_v: 825, internal_resistance_ohm: 0.015}
    - {id: S2, position_m: 700, no_load_voltage_v: 820, internal_resistance_ohm: 0.016}
    - {id: S3, position_m: 1500, no_load_voltage_v: 825, internal_resistance_ohm: 0.015}
    - {id: S4, position_m: 1200, no_load_voltage_v: 825, internal_resistance_ohm: 0.015, in_service: false}
  paralleling_posts: [{id: P1, position_m: 350}]
  inverters: [{id: I1, position_m: 0, trigger_voltage_v: 880, resistance_ohm: 0.02, rated_power_kw: 300}]
  storage:
    - {id: B1, position_m: 1500, capacity_kwh: 2, rated_power_kw: 250, efficiency: 0.9, charge_voltage_v: 850,
       discharge_voltage_v: 800, resistance_ohm: 0.01, min_soc: 0.1, max_soc: 0.9, initial_soc: 0.2}

tolerances:
  live: {hold_s: 4, early_s: 2, late_s: 3}
  timetable: {run_s: 1, dwell_s: 2, headway_s: 10, shift_s: 20}

service:
  run_s: [66, 76]
  run_s_down: [75, 67]
  load_t: [30, 50]
  load_t_down: [40, 20]
  min_headway_s: 100
  min_turnaround_s: 110
  down_offset_s: 40
  periods:
    - {from: "07:00", to: "07:06", headway_s: 180}
  trips:
    - {id: short, from: M, to: E, departure: "07:08", block: "7"}
    - id: back
      block: "7"
      stops: [{station: E, departure: "07:12:00"}, {station: M, arrival: "07:13:15"}]
