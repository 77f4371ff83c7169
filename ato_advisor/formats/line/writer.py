"""Writes line files for people to read and edit, with a preset train and supply that are marked as assumed."""

import json
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

from ato_advisor.railway.layout import BRANCH_M, Layout, branch_of, chainage_m
from ato_advisor.railway.stations import Station
from ato_advisor.railway.timetable import DIRECTION_NAME, Trip, format_clock


class VoltagePreset(NamedTuple):
    """Round figures that are usual for a metro at this voltage. They are not those of any real system."""

    mass_t: int
    length_m: int
    traction_kw: int
    auxiliary_kw: int
    no_load_v: int
    substation_ohm: float
    spacing_m: int
    track_ohm_per_km: float
    limits_v: tuple[int, int, int, int]


PRESETS = {
    600: VoltagePreset(170, 90, 2100, 70, 660, 0.012, 1200, 0.025, (400, 480, 720, 780)),
    750: VoltagePreset(200, 100, 2700, 90, 825, 0.015, 1700, 0.025, (500, 600, 900, 950)),
    1500: VoltagePreset(290, 120, 3900, 120, 1650, 0.03, 2400, 0.04, (1000, 1350, 1750, 1800)),
}


def quoted(text: str) -> str:
    """Quotes text for YAML. A JSON string is valid YAML once the characters that YAML cannot print are escaped."""
    plain = json.dumps(text, ensure_ascii=False)
    return re.sub("[\x7f-\xa0\u2028\u2029\ufeff\ufffe\uffff#]", lambda match: f"\\u{ord(match[0]):04x}", plain)


def _at(place_m: float, layout: Layout, key: str = "position_m") -> str:
    branch = f"branch: {quoted(layout.branches[branch_of(place_m)].id)}, " * bool(branch_of(place_m))
    return f"{branch}{key}: {round(chainage_m(place_m), 3):.10g}"


def _station(station: Station, layout: Layout) -> str:
    names = f"id: {quoted(station.id)}, name: {quoted(station.name)}"
    where = "" if station.lat is None else f", lat: {station.lat}, lon: {station.lon}"
    way = f", direction: {DIRECTION_NAME[station.serves]}" if station.serves else ""
    also = f", aliases: [{', '.join(map(quoted, station.aliases))}]" if station.aliases else ""
    return f"  - {{{names}, {_at(station.position_m, layout)}, dwell_s: {station.dwell_s:g}{where}{way}{also}}}"


def _layout(layout: Layout) -> list[str]:
    lines = [f"loop: {{from_m: 0, to_m: {layout.loop_m:.10g}}}  # these two are one place"] if layout.loop_m else []
    lines += ["branches:  # assumed: where each junction lies between its stations"] * bool(layout.branches[1:])
    for branch in layout.branches[1:]:
        keys = [f"id: {quoted(branch.id)}"]
        for from_m, to_m in layout.joins:
            if to_m == branch.low_m or from_m == branch.high_m:
                verb, end, there_m, own_m = (
                    ("leaves", "from", from_m, to_m) if to_m == branch.low_m else ("joins", "to", to_m, from_m)
                )
                there, own = (f"{round(chainage_m(m), 3):.10g}" for m in (there_m, own_m))
                keys += [f"{verb}: {quoted(layout.branches[branch_of(there_m)].id)}"] * bool(branch_of(there_m))
                keys += [f"{verb}_m: {there}", *([f"{end}_m: {own}"] if own != there else [])]
        lines.append(f"  - {{{', '.join(keys)}}}")
    return lines


def _spaced_m(stations: Sequence[Station], layout: Layout, spacing_m: float) -> Iterator[float]:
    """Spaces substations evenly along each branch, with one at a terminus but none where it joins another branch."""
    for number, (_, low_m, high_m) in enumerate(layout.branches):
        own_m = [station.position_m for station in stations if branch_of(station.position_m) == number]
        from_m, to_m = low_m if math.isfinite(low_m) else own_m[0], high_m if math.isfinite(high_m) else own_m[-1]
        count = math.ceil((to_m - from_m) / spacing_m)
        for i in range(bool(number) and math.isfinite(low_m), count + math.isinf(high_m)):
            at_m = from_m + i * (to_m - from_m) / count
            yield round(at_m) if low_m <= round(at_m) < high_m else at_m


def _equipment(voltage_v: int, top_kmh: int, stations: Sequence[Station], layout: Layout) -> str:
    preset = PRESETS[voltage_v]
    substations = "\n".join(
        f"    - {{id: S{i}, {_at(place_m, layout)}, no_load_voltage_v: {preset.no_load_v}, "
        f"internal_resistance_ohm: {preset.substation_ohm}}}"
        for i, place_m in enumerate(_spaced_m(stations, layout, preset.spacing_m), 1)
    )
    speeds = "\n".join(
        f"  - {{{_at(n * BRANCH_M, layout, 'from_m')}, kmh: {top_kmh}}}" for n in range(len(layout.branches))
    )
    limits = "u_min_v: {}, u_knee_v: {}, u_max1_v: {}, u_max2_v: {}".format(*preset.limits_v)
    return f"""\
# Each row holds from from_m to the next row. Any of these lists may be the path of a CSV or xlsx table instead.
speed_limits:  # assumed
{speeds}
gradients: []  # assumed level; rows of from_m and permille, positive uphill going up
curves: []  # assumed straight; rows of from_m and radius_m, 0 for straight track
tunnels: []  # assumed none; rows of from_m and to_m

train:  # assumed: the preset for {voltage_v} V. Forces and powers are at the wheel
  mass_t: {preset.mass_t}
  rotary_allowance: 0.08  # the share of mass_t that turning parts add to the inertia
  length_m: {preset.length_m}
  max_speed_kmh: {top_kmh}
  max_traction_kn: {round(1.25 * preset.mass_t)}  # or traction_curve: rows of kmh and kn
  max_traction_kw: {preset.traction_kw}
  max_regen_kn: {round(1.1 * preset.mass_t)}  # or regen_curve
  max_regen_kw: {round(1.5 * preset.traction_kw)}
  regen_min_kmh: 5
  max_accel_mps2: 1.1
  service_decel_mps2: 1.0
  resistance: {{a_kn: {0.02 * preset.mass_t:.1f}, b_kn_per_kmh: 0.03, c_kn_per_kmh2: 0.001}}
  traction_efficiency: 0.87
  regen_efficiency: 0.87
  auxiliary_kw: {preset.auxiliary_kw}

ato:  # assumed
  takes: times  # what the trains can be told: times, levels, phases or nothing. The saving depends on it

supply:  # assumed: the preset for {voltage_v} V, with evenly spaced substations
  nominal_voltage_v: {voltage_v}
  track_resistance_ohm_per_km: [{preset.track_ohm_per_km}, {preset.track_ohm_per_km}]  # with the return
  train_limits: {{{limits}}}
  substations:  # paralleling_posts, inverters and storage may follow
{substations}

tolerances:  # assumed
  allowance: {{late_s: 3, run_s: 1}}  # what advice may add to the mean lateness, and to the mean run time of a leg
  live: {{hold_s: 15, early_s: 10, late_s: 10}}  # how far advice may depart from the timetable
  timetable: {{run_s: 5, dwell_s: 5, headway_s: 30, shift_s: 180}}  # how far the optimiser may move it
"""


def listed_trips(stations: Sequence[Station], trips: Sequence[Trip]) -> str:
    ids, lines = [quoted(station.id) for station in stations], ["  trips:"]
    for trip in trips:
        lines += [
            f"    - id: {quoted(trip.id)}",
            *([f"      block: {quoted(trip.block)}"] if trip.block else []),
            "      stops:",
        ]
        for station, arrival_s, departure_s in zip(trip.stations, trip.arrival_s, trip.departure_s, strict=True):
            times = f'arrival: "{format_clock(max(arrival_s, 0))}", departure: "{format_clock(departure_s)}"'
            lines.append(f"        - {{station: {ids[station]}, {times}}}")
    return "\n".join(lines) + "\n"


def listed_day(name: str, weekdays: Sequence[str], dates: Sequence[date], trips: str) -> str:
    """Returns the text of a row of `service.days`. `trips` is the text from `listed_trips`."""
    claims = [
        f"      {key}: [{', '.join(map(str, own))}]\n" for key, own in (("weekdays", weekdays), ("dates", dates)) if own
    ]
    return f"    - id: {quoted(name)}\n" + "".join(claims) + textwrap.indent(trips, "    ")


def line_text(
    heading: tuple[str, str, str],
    notes: Sequence[str],
    stations: Sequence[Station],
    layout: Layout,
    voltage_v: int,
    top_kmh: int,
    service: str,
) -> str:
    """Returns the text of a line file.

    `heading` is its id, name and time zone, and the stations' positions are places.
    """
    comments = [
        line for note in notes for line in textwrap.wrap("".join(c if c.isprintable() else " " for c in note), 117)
    ]
    return "\n".join(
        [
            *(f"# {line}" for line in comments),
            "format: ato-line/1",
            *(f"{key}: {quoted(value)}" for key, value in zip(("id", "name", "timezone"), heading, strict=True)),
            "",
            *_layout(layout),
            "stations:  # by rising position, which is the direction `up`; a position is where the train's front stops",
            *(_station(station, layout) for station in stations),
            _equipment(voltage_v, top_kmh, stations, layout),
            "service:",
            service,
        ]
    )


def starter_text(voltage_v: int) -> str:
    places = [("West", 0), ("Market", 1150), ("Central", 2100), ("Park", 3500), ("East", 4700)]
    service = """\
  supplement_pct: 10  # over the minimum run time; or give run_s, one for each leg going up
  load_t: [30, 50, 50, 30]  # assumed: passengers, leg by leg
  min_headway_s: 90
  min_turnaround_s: 120
  periods:  # a trip from both ends every headway_s; or list `trips`, or name a table of them
    - {from: "06:00", to: "07:00", headway_s: 360}
    - {from: "07:00", to: "09:00", headway_s: 180}
"""
    notes = [
        "A made-up line to start from. Put in your own figures, and take the word off each comment that calls "
        "one assumed."
    ]
    stations = [Station(name[0], name, position_m, 30) for name, position_m in places]
    return line_text(("my-line", "My line", "UTC"), notes, stations, Layout(), voltage_v, 80, service)
