"""The load flow of one case, device by device, in the units of the files."""

from collections import defaultdict
from typing import Any

import numpy as np

from ato_advisor.formats.powerflow_cases import Case
from ato_advisor.power.network import CAP_W, SIEMENS, SIGN, TRIGGER_V, Network, build_network, initial_soc
from ato_advisor.power.series import Flows, Loads, solve_series
from ato_advisor.power.wiring import LINK, Wiring, build_wiring, islands


def loads_of(case: Case) -> Loads:
    return Loads(
        np.array([0, len(case.trains)]),
        np.array(case.places_m, dtype=np.float64),
        np.array([train.track for train in case.trains], dtype=np.float64),
        np.array([train.requested_power_kw * 1e3 for train in case.trains], dtype=np.float64),
    )


def _at_most_source_voltage(case: Case, wiring: Wiring, network: Network, flows: Flows) -> Flows:
    """Limits the voltage in each electrical island to that of its highest source, or to 0 V if it has none.

    Where no current flows, the rectifiers block and any higher voltage solves the equations as well.
    """
    sets, source_v = islands(wiring), defaultdict[object, float](float)
    spans = np.searchsorted(wiring.cut_m, case.places_m) - 1
    train_nodes = [int(wiring.spans[span, t.track, :LINK].max()) for span, t in zip(spans, case.trains, strict=True)]
    sources = [
        (node, device[TRIGGER_V])
        for node, device in zip(network.device_node.tolist(), network.devices.tolist(), strict=True)
        if device[SIGN] < 0 and device[SIEMENS] > 0 and device[CAP_W] > 0
    ]
    sources += [
        (node, network.max2_v) for node, t in zip(train_nodes, case.trains, strict=True) if t.requested_power_kw < 0
    ]
    for node, volts in sources:
        source_v[sets.find(node)] = max(source_v[sets.find(node)], volts)
    return flows._replace(
        node_v=np.minimum(flows.node_v, [source_v[sets.find(node)] for node in range(flows.node_v.shape[1])]),
        train_v=np.minimum(flows.train_v, [source_v[sets.find(node)] for node in train_nodes]),
    )


def solve_case(case: Case) -> dict[str, Any]:
    """Solves one case, in which fixed loads draw their usual power.

    Energy storage is solved over one second. Its current and power are positive when it charges.
    """
    supply = case.supply
    network = build_network(supply)
    flows = solve_series(network, loads_of(case), initial_soc(supply), highest=True)
    wiring = build_wiring(supply)
    flows = _at_most_source_voltage(case, wiring, network, flows)

    def voltage_v(position_m: float, track: int = 0) -> float:
        return float(flows.node_v[0, wiring.node_at(position_m, track)])

    def busbar(name: str, position_m: float, current_a: float, track: int = 0) -> dict[str, Any]:
        v = voltage_v(position_m, track)
        return {"id": name, "voltage_v": v, "current_a": current_a + 0.0, "power_kw": v * current_a / 1e3 + 0.0}

    trains = []
    for train, v, current_a in zip(case.trains, flows.train_v.tolist(), flows.train_a.tolist(), strict=True):
        delivered_kw = v * current_a / 1e3
        short_kw = round(abs(train.requested_power_kw - delivered_kw), 6)
        trains.append(
            {
                "id": train.id,
                "voltage_v": v,
                "current_a": current_a,
                "delivered_power_kw": delivered_kw,
                "burnt_power_kw": short_kw if train.requested_power_kw < 0 else 0.0,
                "curtailed_power_kw": short_kw if train.requested_power_kw > 0 else 0.0,
            }
        )
    drawn_a = iter(flows.device_a[0].tolist())
    return {
        "trains": trains,
        "substations": [busbar(s.id, s.position_m, -next(drawn_a)) for s in supply.substations],
        "inverters": [busbar(i.id, i.position_m, next(drawn_a)) for i in supply.inverters],
        "storage": [
            busbar(s.id, s.position_m, next(drawn_a) + next(drawn_a)) | {"soc": float(soc)}
            for s, soc in zip(supply.storage, flows.soc[0], strict=True)
        ],
        "loads": [busbar(f.id, f.position_m, next(drawn_a), f.track) for f in supply.fixed_loads],
        "paralleling_posts": [{"id": p.id, "voltage_v": voltage_v(p.position_m)} for p in supply.posts],
        "line_loss_kw": float(flows.line_loss_w[0]) / 1e3,
    }
