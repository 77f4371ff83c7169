"""Finds the best sites for inverters and for storage: greedily and then by exchanges, on the trains' recorded power.

An inverter needs a substation's connection to the grid. Storage may also stand at a station.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ato_advisor.formats.line.supply_schema import StorageRow, build_storage
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.power.ledger import exported_w
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Loads, solve_series, substation_w
from ato_advisor.railway.layout import branch_of, chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.supply import Inverter, Supply
from sim_harness.appraisal.calendar import Sample
from sim_harness.appraisal.options import Study

# These are assumed, and are written into the option's line file, where they can be changed.
INVERTER_EFFICIENCY, STORAGE_EFFICIENCY = 0.97, 0.93  # the second is one way
INVERTER_STANDBY, STORAGE_STANDBY = 0.002, 0.005  # shares of the rating, for controls, cooling and self-discharge
_RESISTANCE_OHM = 0.005
_LOWEST_TRIGGER, _TRIGGERS = 1.01, 6  # the first is of the highest no-load voltage
_APART_M = 200.0  # a station this near to a substation is the same site
_MOST_SITES = 24  # on a long line, only these are kept after the first round


class Site(NamedTuple):
    name: str
    place_m: float


class Siting(NamedTuple):
    sites: list[Site]
    trigger_v: float | None  # of inverters; None for storage


def _candidates(line: Line, storage: bool) -> list[Site]:
    sites = [Site(each.id, each.position_m) for each in line.supply.substations if each.in_service]
    cuts_m = [each.position_m for each in line.supply.insulators]
    for station in line.stops.distinct if storage else ():
        if all(abs(station.place_m() - at_m) > _APART_M for at_m in [*cuts_m, *(site.place_m for site in sites)]):
            sites.append(Site(station.id, station.place_m()))
    return sites


def _triggers_v(supply: Supply) -> list[float]:
    """From just above the no-load voltage, to below that at which the trains' resistors take over."""
    lowest_v = _LOWEST_TRIGGER * max(each.no_load_v for each in supply.substations)
    highest_v = max(supply.limits.max1_v, lowest_v)
    return [round(each_v, 1) for each_v in np.linspace(lowest_v, highest_v, _TRIGGERS, endpoint=False).tolist()]


def _storage_keys(study: Study) -> dict[str, Any]:
    sizes = {"capacity_kwh": study.storage_j / J_PER_KWH, "rated_power_kw": study.storage_w / 1e3}
    return sizes | {"efficiency": STORAGE_EFFICIENCY}


def _fitted(supply: Supply, siting: Siting, study: Study) -> Supply:
    if siting.trigger_v is None:
        row = StorageRow(id="new", position_m=0, **_storage_keys(study))
        new = (build_storage(row, at_m, [each.no_load_v for each in supply.substations]) for _, at_m in siting.sites)
        return replace(supply, storage=(*supply.storage, *new))
    rating = siting.trigger_v, _RESISTANCE_OHM, study.inverter_w, INVERTER_EFFICIENCY
    return replace(supply, inverters=(*supply.inverters, *(Inverter(*site, *rating) for site in siting.sites)))


def best_sites(line: Line, sample: Sample, rows: Floats, storage: bool, study: Study) -> Siting:
    """`rows` are the loads of the sample's windows."""
    first = np.flatnonzero(np.diff(rows[:, :2], axis=0, prepend=-1).any(axis=1))
    loads, window = Loads(np.append(first, len(rows)), *rows[:, 2:].T.copy()), rows[first, 0].astype(np.int64)
    served_s = 60 * np.bincount(sample.stratum, line.traffic_kg(line.timetables[sample.kind], 60) > 0)
    weights = (served_s / np.bincount(window))[window]

    triggers_v = [None] if storage else _triggers_v(line.supply)

    def net_j(sites: list[Site], trigger_v: float | None = triggers_v[0], export_worth: float = 1.0) -> float:
        supply = _fitted(line.supply, Siting(sites, trigger_v), study)
        network = build_network(supply)
        flows = solve_series(network, loads, initial_soc(supply), clock_s=rows[first, 1])
        return float(weights @ (substation_w(network, flows).sum(axis=1) - export_worth * exported_w(supply, flows)))

    def best_with(kept: list[Site]) -> Site:
        return min((site for site in ranked if site not in kept), key=lambda site: net_j([*kept, site]))

    count = study.stores if storage else study.inverters
    ranked = sorted(_candidates(line, storage), key=lambda site: net_j([site]))[: max(_MOST_SITES, count)]
    chosen = ranked[:1]
    while len(chosen) < min(count, len(ranked)):
        chosen.append(best_with(chosen))
    for place in range(len(chosen) - 1):
        chosen[place] = best_with(chosen[:place] + chosen[place + 1 :])
    # A low trigger also exports power that a distant train would have used, which loses money if export pays less.
    worth = line.tariff.export_per_j / line.tariff.price_per_j if line.tariff else 1.0
    return Siting(sorted(chosen, key=lambda site: site.place_m), min(triggers_v, key=lambda v: net_j(chosen, v, worth)))


def supply_rows(line: Line, siting: Siting, study: Study) -> dict[str, list[dict[str, Any]]]:
    """What the line file's `supply` gains. Standby power is a fixed load beside each device."""
    sites, trigger_v = siting
    if trigger_v is None:
        key, kind, standby_w, keys = "storage", "storage", STORAGE_STANDBY * study.storage_w, _storage_keys(study)
    else:
        key, kind, standby_w = "inverters", "inverter", INVERTER_STANDBY * study.inverter_w
        keys = {"trigger_voltage_v": trigger_v, "resistance_ohm": _RESISTANCE_OHM}
        keys |= {"rated_power_kw": study.inverter_w / 1e3, "efficiency": INVERTER_EFFICIENCY}

    def row(site: Site, what: str) -> dict[str, Any]:
        branch = branch_of(site.place_m)
        at = {"branch": line.layout.branches[branch].id} if branch else {}
        return {"id": f"{what} at {site.name}"} | at | {"position_m": float(line.mirrored_m(chainage_m(site.place_m)))}

    return {
        key: [row(site, f"new {kind}") | keys for site in sites],
        "loads": [row(site, f"standby of the {kind}") | {"power_kw": standby_w / 1e3} for site in sites],
    }
