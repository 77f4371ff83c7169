"""The load flow of the expected paths, by section and by substation."""

from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.context import PlanningContext
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.planning.traffic import Traffic, loads_of
from ato_advisor.power.series import Flows, Loads, solve_series, substation_w
from protocols import PowerForecast, SectionForecast, SubstationForecast


@dataclass(frozen=True)
class Flow:
    context: PlanningContext
    start_s: int
    loads: Loads
    flows: Flows
    substation_w: Floats  # by second and substation


def expected_flow(
    context: PlanningContext, traffic: Traffic, rows: Ints, soc: Floats, now_s: float, seconds: int
) -> Flow:
    loads = loads_of(traffic, rows, int(now_s), seconds)
    clock_s = context.line.clock_s(now_s) + np.arange(seconds)
    flows = solve_series(context.model.network, loads, soc, threads=1, clock_s=clock_s)
    return Flow(context, int(now_s), loads, flows, substation_w(context.model.network, flows))


def _by_place(flow: Flow, places: Ints, count: int) -> list[list[list[float]]]:
    """Demand, regeneration and rheostatic loss in kW, by place and second."""
    loads, seconds = flow.loads, len(flow.substation_w)
    cells = places * seconds + np.repeat(np.arange(seconds), np.diff(loads.first))
    burnt_w = np.where(loads.asked_w < 0, flow.flows.train_v * flow.flows.train_a - loads.asked_w, 0.0)
    return [
        (np.bincount(cells, power_w, count * seconds).reshape(count, seconds) / 1e3).round().clip(0).tolist()
        for power_w in (np.maximum(loads.asked_w, 0.0), np.maximum(-loads.asked_w, 0.0), burnt_w)
    ]


def section_demand_kw(flow: Flow) -> list[list[float]]:
    feeding = flow.context.line.feeding
    return _by_place(flow, feeding.at(flow.loads.place_m)[0], len(feeding.sections))[0]


def as_message(flow: Flow, now_s: float) -> PowerForecast:
    context = flow.context
    substations, feeding, train_v = context.line.supply.substations, context.line.feeding, flow.flows.train_v
    order, ends, (section, nearest) = feeding.order, feeding.sections, feeding.at(flow.loads.place_m)
    busbar_v = flow.flows.node_v[:, context.model.network.device_node[: len(substations)]].T
    lowest_v = busbar_v[np.array(ends)].min(axis=1)
    seconds = np.repeat(np.arange(busbar_v.shape[1]), np.diff(flow.loads.first))
    np.minimum.at(lowest_v, (section, seconds), np.where(train_v > 0, train_v, np.inf))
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
    _, regeneration, burnt = _by_place(flow, nearest, len(order))
    threshold_w = context.plan.peaks.line_w
    return PowerForecast(
        issued_s=now_s,
        start_s=flow.start_s,
        step_s=1.0,
        plan_version=context.plan.version,
        peak_threshold_kw=round(threshold_w / 1e3) if np.isfinite(threshold_w) else None,
        sections=sections,
        substations=[
            SubstationForecast(
                id=substations[index].id,
                demand_kw=(flow.substation_w[:, index] / 1e3).round().tolist(),
                regeneration_kw=regeneration[i],
                burnt_kw=burnt[i],
                voltage_v=busbar_v[index].round().tolist(),
            )
            for i, index in enumerate(order)
        ],
    )
