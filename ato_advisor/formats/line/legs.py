"""Run times and loads by leg, from the `service` of a line file."""

from itertools import pairwise

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.schema import ServiceSection
from ato_advisor.formats.yaml_document import KeyPath
from ato_advisor.railway.stations import Station, Stops
from ato_advisor.railway.timetable import DOWN, UP, Leg

Given = dict[Leg, tuple[float, KeyPath]]  # each value with its place in the file


def leg_rows(service: ServiceSection, stations: tuple[Station, ...], stops: Stops, faults: Faults) -> dict[Leg, int]:
    """Returns the row of `service.legs` for each leg that has one."""
    rows: dict[Leg, int] = {}
    for i, row in enumerate(service.legs):
        if unknown := [name for name in (row.first, row.last) if all(station.id != name for station in stations)]:
            faults.add(("service", "legs", i), f"there is no station {unknown[0]!r}")
        elif (leg := stops.leg(row.first, row.last)) not in stops.legs:
            faults.add(("service", "legs", i), f"{row.last} is not the next stop after {row.first}")
        elif leg and rows.setdefault(leg, i) != i:
            faults.add(("service", "legs", i), f"{row.first}–{row.last} is given twice")
    return rows


def by_leg(service: ServiceSection, key: str, stops: Stops, rows: dict[Leg, int], faults: Faults) -> Given:
    """Collects a value for each leg, from the main line's up and down lists and from `service.legs`.

    A leg without a value takes that of the opposite direction.
    """
    given: Given = {}
    for name, sign in ((key, UP), (f"{key}_down", DOWN)):
        listed, legs = getattr(service, name), list(pairwise(stops.all_between(stops.ends(sign))))
        if listed is not None and len(listed) != len(legs):
            faults.add(("service", name), f"lists {len(listed)} legs, but the line has {len(legs)}")
        elif listed is not None:
            given |= {stops.original(leg): (listed[i], ("service", name, i)) for i, leg in enumerate(legs)}
    for leg, i in rows.items():
        if (value := getattr(service.legs[i], key)) is not None:
            given[leg] = value, ("service", "legs", i, key)
    given = {stops.original((last, first)): each for (first, last), each in given.items()} | given
    return {leg: given[stops.original(leg)] for leg in stops.legs if stops.original(leg) in given}
