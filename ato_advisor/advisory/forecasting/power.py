"""The load flow of the expected paths, by section and by substation."""

from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.numeric import Floats, Ints
from ato_advisor.planning.traffic import Traffic, loads_of
from ato_advisor.power.series import Flows, Loads, solve_series, substation_w
from protocols import PowerForecast, SectionForecast, SubstationForecast


@dataclass(frozen=True)
class Flow:
    start_s: int
    loads: Loads
    flows: Flows
    substation_w: Floats  # by second and substation


def expected_flow(basis: Basis, traffic: Traffic, rows: Ints, soc: Floats, now_s: float, seconds: int) -> Flow:
    loads = loads_of(traffic, rows, int(now_s), seconds)
    flows = solve_series(basis.model.network, loads, soc, threads=1)
    return Flow(int(now_s), loads, flows, substation_w(basis.model.network, flows))


def _by_place(flow: Flow, places: Ints, count: int) -> list[list[list[float]]]:
    """Demand, regeneration and burnt power in kW, by place and second."""
    loads, seconds = flow.loads, len(flow.substation_w)
    cells = places * seconds + np.repeat(np.arange(seconds), np.diff(loads.first))
    burnt_w = np.where(loads.asked_w < 0, flow.flows.train_v * flow.flows.train_a - loads.asked_w, 0.0)
    return [
        (np.bincount(cells, power_w, count * seconds).reshape(count, seconds) / 1e3).round().clip(0).tolist()
        for power_w in (np.maximum(loads.asked_w, 0.0), np.maximum(-loads.asked_w, 0.0), burnt_w)
    ]


def _sections(basis: Basis, flow: Flow) -> tuple[Ints, int]:
    """The section of each load, and how many there are. A line with one substation is one section."""
    at_m = sorted(substation.position_m for substation in basis.line.supply.substations)
    count = max(len(at_m) - 1, 1)
    return np.clip(np.searchsorted(at_m, flow.loads.position_m, side="right") - 1, 0, count - 1), count


def section_demand_kw(basis: Basis, flow: Flow) -> list[list[float]]:
    return _by_place(flow, *_sections(basis, flow))[0]


def as_message(basis: Basis, flow: Flow, now_s: float) -> PowerForecast:
    substations, network = basis.line.supply.substations, basis.model.network
    order = sorted(range(len(substations)), key=lambda i: substations[i].position_m)
    at_m = np.array([substations[i].position_m for i in order])
    busbar_v = flow.flows.tie_v[:, network.device_tie[order]].T
    ends = list(zip(order, order[1:] or order, strict=False))
    section, _ = _sections(basis, flow)
    lowest_v = np.minimum(busbar_v[: len(ends)], busbar_v[-len(ends) :])
    np.minimum.at(
        lowest_v, (section, np.repeat(np.arange(busbar_v.shape[1]), np.diff(flow.loads.first))), flow.flows.train_v
    )
    demand, regeneration, burnt = _by_place(flow, section, len(ends))
    sections = [
        SectionForecast(
            from_substation=substations[a].id,
            to_substation=substations[b].id,
            demand_kw=demand[i],
            regeneration_kw=regeneration[i],
            burnt_kw=burnt[i],
            voltage_v=lowest_v[i].round().tolist(),
        )
        for i, (a, b) in enumerate(ends)
    ]
    _, regeneration, burnt = _by_place(
        flow, np.searchsorted((at_m[1:] + at_m[:-1]) / 2, flow.loads.position_m), len(order)
    )
    threshold_w = basis.plan.peaks.line_w
    return PowerForecast(
        issued_s=now_s,
        start_s=flow.start_s,
        step_s=1.0,
        plan_version=basis.plan.version,
        peak_threshold_kw=round(threshold_w / 1e3) if np.isfinite(threshold_w) else None,
        sections=sections,
        substations=[
            SubstationForecast(
                id=substations[index].id,
                demand_kw=(flow.substation_w[:, index] / 1e3).round().tolist(),
                regeneration_kw=regeneration[i],
                burnt_kw=burnt[i],
                voltage_v=busbar_v[i].round().tolist(),
            )
            for i, index in enumerate(order)
        ],
    )
