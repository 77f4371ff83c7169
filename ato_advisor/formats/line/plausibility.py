"""Warns of values that are valid but far outside what DC railways have, and names the unit that they are likely in.

The ranges are wide enough for trams and for suburban trains. Nothing is converted.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ato_advisor.formats.faults import Faults, dotted
from ato_advisor.formats.line.schema import DayRow, LimitRow, ServiceSection, StationRow, TrainSection
from ato_advisor.formats.line.supply_schema import SupplySection
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.kernels.numeric import GRAVITY_MPS2, KMH_PER_MPS


class UsualRange(NamedTuple):
    unit: str
    low: float
    high: float
    mistaken: Mapping[str, float]  # other units in which it is often given, each with its size in ours
    holds_for: str = "railways have"

    def likely_unit(self, value: float) -> str | None:
        """Returns the unit that brings the value nearest to the middle of the range, on a logarithmic scale."""
        fitting = [unit for unit, size in self.mistaken.items() if self.low <= value * size <= self.high]
        middle = math.sqrt(self.low * self.high)
        return min(fitting, key=lambda unit: abs(math.log(value * self.mistaken[unit] / middle)), default=None)


_TRACK_RESISTANCE = UsualRange("Ω/km", 0.004, 0.5, {"mΩ/km": 1e-3, "Ω/m": 1e3})
_SOURCE_RESISTANCE = UsualRange("Ω", 0.0005, 0.5, {"mΩ": 1e-3, "kΩ": 1e3})
_VOLTAGE = UsualRange("V", 400, 4000, {"kV": 1e3}, "DC railways have")
_RATED_POWER = UsualRange("kW", 30, 50_000, {"MW": 1e3, "W": 1e-3})
_CAPACITY = UsualRange("kWh", 0.2, 5000, {"MWh": 1e3, "Wh": 1e-3})
_CURRENT = UsualRange("A", 50, 30_000, {"kA": 1e3})
_TOP_SPEED = UsualRange("km/h", 35, 400, {"m/s": KMH_PER_MPS})
_RATE = UsualRange("m/s²", 0.2, 1.9, {"km/h/s": 1 / KMH_PER_MPS})
_DWELL = UsualRange("s", 4, 3600, {"minutes": 60})
_INTERVAL = UsualRange("s", 25, 86_400, {"minutes": 60})
_PASSENGER_T = 0.07

Values = Iterable[tuple[KeyPath, float | None]]


def _check(values: Values, usual: UsualRange, faults: Faults) -> None:
    """Warns once for a whole list, since its values share a unit. Zero is accepted, as it is the same in any unit."""
    odd = [(path, value) for path, value in values if value and not usual.low <= value <= usual.high]
    if not odd:
        return
    path, value = odd[0]
    unit, bound = (
        usual.likely_unit(value),
        f"{usual.low:.3g} or more" if value < usual.low else f"at most {usual.high:g}",
    )
    faults.warn(
        path,
        f"{value:g} {usual.unit} is far outside what {usual.holds_for} ({bound})"
        + (f"; is it in {unit}? Then write {value * usual.mistaken[unit]:.4g}" if unit else "; check its unit")
        + (f". The same goes for {dotted(odd[1][0])}" if odd[1:] else "")
        + f" and {len(odd) - 2} more" * (len(odd) > 2),
    )


def _column(rows: Sequence[object], path: KeyPath, key: str) -> Values:
    return [((*path, i, key), getattr(row, key)) for i, row in enumerate(rows)]


def check_train(train: TrainSection, path: KeyPath, given: Collection[str], faults: Faults) -> None:
    """Checks the keys that are `given` at `path`. Forces, powers and resistance are judged against the mass."""
    mass_t, of_its_mass = train.mass_t, f"a train of {train.mass_t:g} t has"

    def by_mass(unit: str, low: float, high: float, mistaken: Mapping[str, float]) -> UsualRange:
        return UsualRange(unit, round(low * mass_t, 6), round(high * mass_t, 6), mistaken, of_its_mass)

    def resistance(per: str, power: int) -> dict[str, float]:
        sizes_kn = {"daN/t or N/kN": mass_t / 100, "N/t": mass_t / 1e3, "N": 1e-3, "daN": 1e-2}
        by_mps = {f"kN{per.replace('km/h', 'm/s')}": KMH_PER_MPS**-power} if power else {}
        return {unit + per: size for unit, size in sizes_kn.items()} | by_mps

    force = by_mass("kN", 0.2, 4, {"tonnes-force": GRAVITY_MPS2, "MN": 1e3})
    power = by_mass("kW", 2, 80, {"MW": 1e3, "W": 1e-3})
    ranges = {
        "mass_t": UsualRange("t", 10, 2000, {"kN": 1 / GRAVITY_MPS2}),
        "length_m": UsualRange("m", 10, 450, {"ft": 0.3048}),
        "max_speed_kmh": _TOP_SPEED,
        "max_traction_kn": force,
        "max_regen_kn": force,
        "max_friction_brake_kn": force,
        "max_traction_kw": power,
        "max_regen_kw": power,
        "max_accel_mps2": _RATE,
        "service_decel_mps2": _RATE,
        "auxiliary_kw": by_mass("kW", 0.02, 4, {"MW": 1e3, "W": 1e-3}),
    }
    for key in (key for key in ranges if key in given):
        _check([((*path, key), getattr(train, key))], ranges[key], faults)
    for key in (key for key in ("traction_curve", "regen_curve") if key in given):
        forces = _column(getattr(train, key), (*path, key), "kn")
        _check(sorted(forces, key=lambda each: each[1] or 0)[-1:], force, faults)
    davis = {
        "a_kn": by_mass("kN", 0.007, 0.08, resistance("", 0)),
        "b_kn_per_kmh": by_mass("kN per km/h", 2e-6, 0.002, resistance(" per km/h", 1)),
        "c_kn_per_kmh2": UsualRange("kN per (km/h)²", 5e-5, 0.006, resistance(" per (km/h)²", 2)),
    }
    for key, usual in davis.items() if "resistance" in given else ():
        _check([((*path, "resistance", key), getattr(train.resistance, key))], usual, faults)


def check_supply(supply: SupplySection, faults: Faults) -> None:
    _check([(("supply", "nominal_voltage_v"), supply.nominal_voltage_v)], _VOLTAGE, faults)
    key = "track_resistance_ohm_per_km"
    conductors = [(("supply", key), supply.track_resistance_ohm_per_km)]
    stretches = [
        (("supply", "stretches", i, key), row.track_resistance_ohm_per_km) for i, row in enumerate(supply.stretches)
    ]
    ohms = [(path, ohm) for path, both in (*conductors, *stretches) for ohm in dict.fromkeys(both)]
    _check(ohms, _TRACK_RESISTANCE, faults)
    for rows, key, usual in (
        ("substations", "internal_resistance_ohm", _SOURCE_RESISTANCE),
        ("substations", "max_demand_kw", _RATED_POWER),
        ("substations", "max_rms_a", _CURRENT),
        ("inverters", "resistance_ohm", _SOURCE_RESISTANCE),
        ("inverters", "rated_power_kw", _RATED_POWER),
        ("storage", "resistance_ohm", _SOURCE_RESISTANCE),
        ("storage", "rated_power_kw", _RATED_POWER),
        ("storage", "capacity_kwh", _CAPACITY),
    ):
        _check(_column(getattr(supply, rows), ("supply", rows), key), usual, faults)


def check_limits(limits: Sequence[LimitRow], faults: Faults) -> None:
    """Checks only the highest speed limit, since any line has some low ones."""
    speeds = sorted((row.kmh, i) for i, row in enumerate(limits))
    _check([(("speed_limits", i, "kmh"), kmh) for kmh, i in speeds[-1:]], _TOP_SPEED, faults)


def check_service(stations: Sequence[StationRow], service: ServiceSection, train: TrainSection, faults: Faults) -> None:
    _check(_column(stations, ("stations",), "dwell_s"), _DWELL, faults)
    for key in ("min_headway_s", "min_turnaround_s"):
        _check([(("service", key), getattr(service, key))], _INTERVAL, faults)
    days: list[tuple[KeyPath, DayRow | ServiceSection]] = [(("service",), service)]
    days += [(("service", "days", i), day) for i, day in enumerate(service.days)]
    headways = [each for at, day in days for each in _column(day.periods, (*at, "periods"), "headway_s")]
    _check(headways, _INTERVAL._replace(low=45), faults)
    loads: list[tuple[KeyPath, float | None]] = [*_column(service.legs, ("service", "legs"), "load_t")]
    for key in ("load_t", "load_t_down"):
        loads += [(("service", key, i), load_t) for i, load_t in enumerate(getattr(service, key) or ())]
    carried = f"a train of {train.mass_t:g} t carries"
    _check(loads, UsualRange("t", 1e-3, train.mass_t, {"passengers": _PASSENGER_T}, carried), faults)
